"""Pictures as a microscope's software exports them."""

import numpy as np

from stemcore import Image


def exported(pixels, gamma, clipped=0.0, white=255, inverted=None):
    """Scale between two quantiles, raise to a power and round. A picture inverted "before" or "after" is read so."""
    low, high = np.quantile(pixels, (clipped, 1 - clipped))
    greys = np.clip((pixels - low) / (high - low), 0, 1)
    if inverted == "before":
        greys = 1 - greys
    greys = greys**gamma
    if inverted == "after":
        greys = 1 - greys
    image = Image(np.rint(white * greys).astype(np.float32))
    return image.inverted() if inverted else image
