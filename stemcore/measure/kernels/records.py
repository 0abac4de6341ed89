"""What the kernels of the whole-frame fit take. Lengths are in the image's pixels, and rows run along x."""

from typing import NamedTuple

from stemcore.runtime.arrays import Floats, Ints

# The lanes of a shape's table: its value, its curvature in y, and its slopes by x, by y and by its own parameters.
VALUE, CURVATURE, BY_X, BY_Y, BY_SHAPE = range(5)
SHAPE_SIZE = 15
# Then come the slopes by the width and the skirt again, for columns of their site's mean height (see `mean_cell`).
ROUND_PARTS = (0, 3, 4, 5, 6)
SLOPES = SHAPE_SIZE + len(ROUND_PARTS)
# What each scan row has. Where a row runs through the columns' centres, its shift in y can hardly be told, and yet
# dims them: BLUR, which multiplies the curvature, stands for that.
SHIFT_X, SHIFT_Y, GAIN, OFFSET, BLUR = range(5)
ROW_FIELDS = 5
# A box is the fitted pixels with left <= k < right and top <= i < bottom.
LEFT, TOP, RIGHT, BOTTOM = range(4)
PANEL = 48


class Lights(NamedTuple):
    """The columns, as they fall on a grid of fitted pixels."""

    pitch: float  # image pixels from one fitted pixel to the next
    site: Ints  # (n,)
    columns: Floats  # (n, 3) x and y from the first fitted pixel, and height
    slope_heights: Floats  # (n, 2) that the slopes by the shapes' parameters are taken at; and the repeated ones
    boxes: Ints  # (n, 4) where each is drawn
    tables: Floats  # (sites, T, T, lanes) float32, centred
    step: float  # of the tables
    rows: Floats  # (ROW_FIELDS, the grid's rows)
    pedestal: float  # the part of the background that changes with the gain


class Splines(NamedTuple):
    """The background's quadratic B-splines along one axis: three are not zero at each pixel."""

    first: Ints
    values: Floats  # (pixels, 3)
    knots: int


class Pixels(NamedTuple):
    """A frame's residuals, and how to whiten them: weigh, filter, and keep those whose whole stencil is there."""

    residuals: Floats
    weights: Floats  # 1 / sd
    lags: Ints  # (taps, 2) rows up, and pixels to the left
    taps: Floats
    kept: Ints  # 1 or 0
    signs: Ints  # each bit is one simulated draw of white noise


class Tiles(NamedTuple):
    """For each tile of pixels, the local parameters that reach it, in the band's order.

    They are numbered as each column's three values, then the background's knots, then each field of the rows.
    """

    boxes: Ints  # (tiles, 4)
    starts: Ints  # (tiles + 1,) into `members`
    members: Ints
    first_knot: int
    first_row: int
    unknowns: int


class Waves(NamedTuple):
    """Of the vibration. Each shifts the probe along one axis, by a cosine along the row."""

    axes: Ints
    values: Floats  # (columns or pixels along a row, waves)


class Band(NamedTuple):
    """A symmetric matrix whose parameters are sorted down the frame, so that it has entries only near its diagonal."""

    place_of: Ints  # each parameter's row
    ends: Ints  # for each panel of PANEL rows, one past the last column that it or an earlier panel reaches
    values: Floats  # [p, q - p] for q >= p
