"""A copy of an image on square pixels, in which columns are round and a turned grain keeps its cell.

Only the search for columns uses it. The measurement, and so every error bar, is of the image's own pixels.
"""

import numpy as np
from scipy import ndimage

from stemcore.data.columns import ANGLE, WIDTH_LONG, WIDTH_SHORT, XY
from stemcore.data.image import Image
from stemcore.data.pixels import SQUARE, Sides, sides_of
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_MOST_ELONGATED = 2.1  # beyond this, the fit's shapes cannot follow the columns and its error bars are too small


def checked_sides(image: Image) -> Sides:
    """Return the sides of an image's pixels, or refuse an image that cannot be measured with such pixels."""
    sides = sides_of(image.pixel_size_nm)
    if max(sides) > _MOST_ELONGATED * min(sides):
        raise InputError(
            f"Pixels of {image.pixel_size_nm:.4g} nm are over twice as long as they are wide; "
            "give the pixel size if that is wrong, or else bin the image along its finer axis."
        )
    if sides != SQUARE and image.stack and (image.stack.turns % 2).any():
        raise InputError(
            f"Frames at right angles do not lie on one another when pixels are {image.pixel_size_nm:.4g} nm; "
            "use the frames of one direction, or give one pixel size if the pixels are square."
        )
    return sides


def on_square_pixels(pixels: Floats, sides: Sides) -> Floats:
    """Resample pixels so that what lay at (x, y) lies at that times `sides`. Gaps stay NaN."""
    if sides == SQUARE:
        return pixels
    stretches = np.array(sides[::-1])
    shape = tuple(((np.array(pixels.shape) - 1) * stretches).astype(int) + 1)
    is_gap = np.isnan(pixels)
    if is_gap.all():
        return np.full(shape, np.nan)
    filled = np.where(is_gap, np.nanmedian(pixels), pixels)
    square = ndimage.affine_transform(filled, 1 / stretches, output_shape=shape, mode="mirror")
    gap_shares = ndimage.affine_transform(is_gap.astype(np.float32), 1 / stretches, output_shape=shape, order=1)
    return np.where(gap_shares > 0, np.nan, square)


def fits_in_image(fits: Floats, sides: Sides) -> Floats:
    """Take rows of FIT_FIELDS from square pixels to the image's own."""
    if sides == SQUARE:
        return fits
    long = fits[:, WIDTH_LONG]
    short = fits[:, WIDTH_SHORT]
    ellipses = (long - short) / (long + short) * np.exp(2j * np.radians(fits[:, ANGLE]))
    ellipses = stretched_ellipses(ellipses, sides[::-1])
    elongation = np.sqrt((1 + np.abs(ellipses)) / (1 - np.abs(ellipses)))
    moved = fits.copy()
    moved[:, XY] /= sides
    moved[:, WIDTH_LONG] = np.sqrt(long * short) * elongation
    moved[:, WIDTH_SHORT] = np.sqrt(long * short) / elongation
    moved[:, ANGLE] = np.angle(ellipses, deg=True) / 2
    return moved


def stretched_ellipses(ellipses: np.ndarray, stretches: Sides) -> np.ndarray:
    """Stretch ellipses along x and y. Each is (long − short) / (long + short), at twice the long axis's angle."""
    along_x, along_y = stretches
    circle = (along_x - along_y) / (along_x + along_y)  # what becomes of one
    with np.errstate(invalid="ignore"):  # what was not fitted has no ellipse
        return np.asarray((ellipses + circle) / (1 + circle * ellipses))
