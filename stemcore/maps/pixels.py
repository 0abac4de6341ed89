"""The fit of the whole frame, pixel by pixel: the model image, and the residual that it leaves."""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw
from scipy import ndimage

from stemcore.data.image import Image
from stemcore.locate.geometry import cell_size
from stemcore.locate.light_sites import heavy_site_count
from stemcore.maps.survey import Survey
from stemcore.runtime.arrays import Flags, Floats

_FITTED = 0.9  # of the root of one column's area: how far from a measured column the fit takes pixels
_RIM = 2.0  # widths: the fit leaves out this much of the outline, where its filter of the noise has no neighbours


class FittedPixels(NamedTuple):
    """Two arrays of an image's shape and units, which add up to it. Both are NaN where nothing was fitted."""

    model_image: Floats
    residual: Floats  # also NaN at spikes and at lone masked pixels


def fitted_pixels(image: Image, survey: Survey) -> FittedPixels:
    """Draw the model of the image that was surveyed, and subtract it."""
    measurement = survey.measurement
    part = measurement.region.slices
    model_image = np.full_like(image.pixels, np.nan)
    np.add(*measurement.predicted(), out=model_image[part])
    model_image[image.gaps | ~_on_the_crystal(image, survey)] = np.nan
    residual = np.full_like(model_image, np.nan)
    residual[part] = measurement.residuals(image, expected=model_image[part])
    return FittedPixels(model_image, residual)


def _on_the_crystal(image: Image, survey: Survey) -> Flags:
    """Mark the pixels that are near a column that was measured in this image, and not only in a second detector's."""
    site_count = survey.columns.site_count
    if image.second:
        site_count = heavy_site_count(image, survey.columns) or site_count
    centres = survey.measurement.columns[survey.measurement.site < site_count, :2]
    radius = _FITTED * cell_size(survey.columns.lattice_vectors_px) / np.sqrt(site_count)
    discs = Picture.new("1", image.shape[::-1])
    pen = ImageDraw.Draw(discs)
    for centre in np.rint(centres).tolist():
        pen.circle(centre, int(radius), fill=1)
    part = survey.measurement.region.slices
    rim = math.ceil(_RIM * survey.measurement.widths()[0, :site_count].min())
    # A gap as small as a vacancy's is closed first, or it would be given a rim too.
    closed = ndimage.maximum_filter(np.array(discs)[part], 2 * rim + 1)
    closed = ndimage.minimum_filter(closed, 2 * rim + 1)
    is_fitted = np.zeros(image.shape, bool)
    is_fitted[part] = ndimage.minimum_filter(closed, 2 * rim + 1, mode="constant")
    return is_fitted
