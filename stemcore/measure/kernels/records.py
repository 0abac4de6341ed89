"""The records and array layouts that the kernels of the whole-frame fit take. The scan's rows run along x."""

from typing import NamedTuple

from stemcore.runtime.arrays import Floats, Ints

# A column's parameters.
X, Y, HEIGHT = range(3)
XY = slice(X, Y + 1)
COLUMN_SIZE = 3

# The lanes of a shape's table: its value, its derivatives by the column's x and y, its curvature in y, its second
# derivative by the log width, and from BY_SHAPE on its derivatives by the shape's parameters.
VALUE, BY_X, BY_Y, CURVATURE, BY_WIDTH_TWICE, BY_SHAPE = range(6)
SHAPE_SIZE = 15
OWN_SIZE = 3  # the first parameters of a shape, its log width and ellipse, in which a column may differ from its site
DRAWN_LANES = BY_SHAPE + OWN_SIZE
# The kernels take the derivatives by the free parameters, and then those by these again (the width and the skirt), for
# columns of their site's mean height. See `mean_cell`.
ROUND_PARTS = (0, 3, 4, 5, 6)

# The fields that each scan row has. Where a row runs through the columns' centres, its shift in y can hardly be told,
# and yet dims them: BLUR, which multiplies the curvature, stands for that.
SHIFT_X, SHIFT_Y, GAIN, OFFSET, BLUR = range(5)
ROW_FIELDS = 5

# A box is the fitted pixels with left <= x < right and top <= y < bottom.
LEFT, TOP, RIGHT, BOTTOM = range(4)

# Of the right-hand sides that are solved for, the first is the residuals', which gives the step. The others are those
# of simulated noise, and give draws of the step's errors.
STEP = 0
DRAWN = slice(1, None)

PANEL = 48  # parameters that are eliminated together
TILE = 12  # pixels a side: larger tiles hold more zeros, and smaller ones more overhead


class PlacedColumns(NamedTuple):
    """The columns as they fall on a grid of fitted pixels. Lengths are in steps of their shapes' tables."""

    stride: int  # steps from one fitted pixel to the next
    side: int  # of a table, which is centred
    site: Ints  # (n,)
    table: Ints  # (n,) that each is drawn from
    values: Floats  # (n, 3) x and y from the first fitted pixel, and height
    boxes: Ints  # (n, 4) where each is drawn
    rows: Floats  # (ROW_FIELDS, the grid's rows)


class ColumnDerivatives(NamedTuple):
    """The derivatives of each column's intensity: its table, and what that table's lanes are multiplied by."""

    tables: Floats  # (tables, side, side, 16 or 24 lanes): the derivatives by height, x and y, and then by the shape
    boxes: Ints  # (n, 4) beyond which the derivatives by its own place and shape are zero
    own_factors: Floats  # (n, 2, 8) for its own height, x, y and shape: outside that box, and within it
    own_parts: int  # how many of the OWN_SIZE parts of its own shape are fitted
    shape_factors: Floats  # (n, 3, 8) for its site's shape
    shape_lanes: int  # that each site has


class Splines(NamedTuple):
    """The background's quadratic B-splines along one axis, of which three are not zero at each pixel."""

    first: Ints  # (pixels,) the first of those three knots
    values: Floats  # (pixels, 3)
    knots: int


class Whitened(NamedTuple):
    """A frame's whitened residuals, with the weights and the filter by which the Jacobian must be whitened too."""

    residuals: Floats
    weights: Floats  # 1 / sd
    radius: int
    taps: Floats  # (radius + 1, 2 · radius + 1), with the pixel itself in the middle of the last row
    kept: Ints  # 1 where the filter's whole stencil is usable, or else 0
    noise_bits: Ints  # (rows, pixels, 8) bytes, in which each bit is one simulated draw of white noise


class Waves(NamedTuple):
    """The vibration's waves. Each shifts the probe along one axis, by a cosine along the row."""

    axes: Ints
    values: Floats  # (pixels along a row, waves); or see `add_vibration_equations`


class Front(NamedTuple):
    """A sparse symmetric matrix in frontal form, which `cholesky.factor` turns into its Cholesky factor.

    Its parameters are eliminated panel by panel, and a parameter's place is its turn in that order. Two wings of panels
    run from the frame's ends towards its middle, and share no entry; the middle comes last. A parameter holds a slot in
    the front from when a neighbour is first eliminated, until it is itself.
    """

    place_of: Ints  # by parameter
    slots: Ints  # by place
    firsts: Ints  # the first place of each panel, and then the number of places
    wings: tuple[int, int]  # the panel after each one's last
    widths: Ints  # the slots in use, at each panel
    values: Floats  # [p, slots[q]] for places q >= p
    inverses: Floats  # (places, PANEL) the inverse of the factor's part within each panel
