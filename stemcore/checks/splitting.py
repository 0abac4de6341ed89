"""Split an image into two halves, each with the whole's signal and its own half of the noise."""

from dataclasses import replace

import numpy as np

from stemcore.checks.microscope import microscope_of
from stemcore.data.image import Image
from stemcore.maps.pixels import fitted_pixels
from stemcore.maps.survey import Survey
from stemcore.measure.saturation import saturated_pixels
from stemcore.measure.whole_frame import measure
from stemcore.runtime.arrays import Floats

_SHARED = 0.2  # the noise's correlation from one row to the next, at which they share over half of what moves a column


def has_two_frames(image: Image) -> bool:
    """Say whether the image is the mean of a stack that has both odd and even frames."""
    return image.stack is not None and image.stack.difference.size > 0


def split(image: Image, survey: Survey) -> list[Image]:
    """Return the odd and the even frames of a stack, or rows of one frame; or none, if the rows share their noise."""
    difference = image.stack.difference if image.stack and has_two_frames(image) else _between_rows(image, survey)
    if difference is None:
        return []
    # Neither kind of bad pixel could be recognised once it is changed.
    is_bad = image.masked | saturated_pixels(image.filled, ~image.gaps)
    pixels = np.where(is_bad, np.nan, image.pixels)
    halves = [replace(image, pixels=pixels + sign * difference, stack=None) for sign in (1, -1)]
    if image.second is None:
        return halves
    if not has_two_frames(image.second):
        survey = Survey(survey.columns, measure(image.second, survey.columns))
    seconds = split(image.second, survey)
    return [replace(half, second=second) for half, second in zip(halves, seconds, strict=False)]


def _between_rows(image: Image, survey: Survey) -> Floats | None:
    """Return what the odd rows alone would add to the image, and the even rows take from it.

    A half has the model in place of the other's rows, and twice the residual in its own. The model cancels from any
    two rows together, so the columns come out as from its own rows alone, and the pixels keep their shape.
    Rows, unlike a checkerboard's pixels, stay independent when a slow detector smears the noise along them.
    """
    microscope = microscope_of(survey.measurement, image)
    along_x, along_y = microscope.correlations[:, 1]
    rows_run_along_y = survey.measurement.transposed if microscope.has_rows else along_y > along_x
    between_rows = along_x if rows_run_along_y else along_y
    if between_rows > _SHARED:
        return None
    difference = np.nan_to_num(fitted_pixels(image, survey).residual)
    rows = difference.T if rows_run_along_y else difference
    rows[::2] *= -1
    return difference
