"""What was measured on the image's own pixels, as it is on square ones."""

from dataclasses import replace

import numpy as np

from stemcore.data.pixels import SQUARE, Sides
from stemcore.locate.square_pixels import stretched_ellipses
from stemcore.measure.measurement import Measurement
from stemcore.measure.shapes import ELLIPSE
from stemcore.runtime.arrays import Floats


def in_square_pixels(measurement: Measurement, sides: Sides) -> Measurement:
    """Scale the columns' positions and their errors. The model of the frame stays that of the image."""
    if sides == SQUARE:
        return measurement
    scales = np.array([*sides, 1])  # of x, y and the height
    return replace(
        measurement,
        columns=measurement.columns * scales,
        errors=measurement.errors * scales.astype(np.float32),
        own_variances=measurement.own_variances * scales**2,
    )


def shapes_in_square_pixels(shapes: Floats, sides: Sides) -> Floats:
    """Stretch the ellipses of shapes (..., 3). Their widths stay, since a pixel keeps its area."""
    ellipses = stretched_ellipses(shapes[..., ELLIPSE] @ (1, 1j), sides)
    stretched = shapes.copy()
    stretched[..., ELLIPSE] = np.stack([ellipses.real, ellipses.imag], axis=-1)
    return stretched
