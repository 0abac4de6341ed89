"""What the kernels of the whole-frame fit take. Lengths are in the image's pixels, and rows run along x."""

from typing import NamedTuple

from stemcore.runtime.arrays import Floats, Ints

# The lanes of a shape's table: its value, its slopes by x and y, its curvature in y, and its slopes by its parameters.
VALUE, BY_X, BY_Y, CURVATURE, BY_SHAPE = range(5)
SHAPE_SIZE = 15
# The kernels take those of the parameters that are free. Then come the slopes by the width and the skirt again, for
# columns of their site's mean height (see `mean_cell`).
ROUND_PARTS = (0, 3, 4, 5, 6)
# What each scan row has. Where a row runs through the columns' centres, its shift in y can hardly be told, and yet
# dims them: BLUR, which multiplies the curvature, stands for that.
SHIFT_X, SHIFT_Y, GAIN, OFFSET, BLUR = range(5)
ROW_FIELDS = 5
# A box is the fitted pixels with left <= k < right and top <= i < bottom.
LEFT, TOP, RIGHT, BOTTOM = range(4)
PANEL = 48  # parameters that are eliminated together
TILE = 12  # pixels a side: larger tiles hold more zeros, and smaller ones more overhead


class Lights(NamedTuple):
    """The columns, as they fall on a grid of fitted pixels. Lengths are in steps of their shapes' tables."""

    stride: int  # steps from one fitted pixel to the next
    side: int  # of a table, which is centred
    site: Ints  # (n,)
    columns: Floats  # (n, 3) x and y from the first fitted pixel, and height
    boxes: Ints  # (n, 4) where each is drawn
    rows: Floats  # (ROW_FIELDS, the grid's rows)


class Slopes(NamedTuple):
    """Of each column's light."""

    tables: Floats  # (sites, side, side, 16 or 24 lanes)
    boxes: Ints  # (n, 4) beyond which those by x and y are zero
    # (n, 5, 8) what the lanes are multiplied by: the first eight, for its own values outside that box and within it;
    # and then all of them, for its site's shape.
    factors: Floats


class Splines(NamedTuple):
    """The background's quadratic B-splines along one axis: three are not zero at each pixel."""

    first: Ints
    values: Floats  # (pixels, 3)
    knots: int


class Pixels(NamedTuple):
    """A frame's residuals, and how they were whitened: weighed, filtered, and kept where the whole stencil is there."""

    whitened: Floats
    weights: Floats  # 1 / sd
    radius: int
    taps: Floats  # (radius + 1, 2 · radius + 1), with the pixel itself in the middle of the last row
    kept: Ints  # 1 or 0
    signs: Ints  # (rows, pixels, 8) bytes, in which each bit is one simulated draw of white noise


class Waves(NamedTuple):
    """Of the vibration. Each shifts the probe along one axis, by a cosine along the row."""

    axes: Ints
    values: Floats  # (pixels along a row, waves); or see `add_vibration_equations`


class Front(NamedTuple):
    """A symmetric matrix whose parameters are eliminated panel by panel, and then its Cholesky factor.

    Two wings of panels run from the frame's ends towards its middle, and share no entry; the middle comes last.
    A parameter holds a slot in the front from when a neighbour is first eliminated, until it is itself.
    """

    place_of: Ints  # each parameter's turn
    slots: Ints  # by place
    firsts: Ints  # the first place of each panel, and then the number of places
    wings: tuple[int, int]  # the panel after each one's last
    widths: Ints  # the slots in use, at each panel
    values: Floats  # [p, slots[q]] for places q >= p
    squares: Floats  # (places, PANEL) the inverse of the factor's part within each panel
