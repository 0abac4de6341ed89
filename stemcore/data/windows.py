"""Square windows of pixels around the columns. No pixel is in two of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stemcore.data.columns import AMPLITUDE, BACKGROUND, A, B, Columns, widths_of
from stemcore.data.image import Image
from stemcore.runtime.arrays import Floats, Ints, freeze_arrays, frozen
from stemcore.runtime.errors import InputError, require_whole

SMALLEST_HALF_WIDTH = 1
LARGEST_HALF_WIDTH = 20


@dataclass(frozen=True, eq=False)
class Windows:
    """Holds the square windows of pixels round the used A and B columns. `place_windows` makes it.

    Parameters
    ----------
    image : Image
        The image that the windows are cut from.
    columns : Columns
        The columns, less any whose window could not be used.
    half_widths : tuple of int
        h for A and for B. A window is 2h + 1 pixels a side.
    fits : tuple of ndarray
        For A and for B, the least-squares fits within the windows, in the order of `columns.rows`.
    located : Columns, optional
        All the columns that the windows were placed on, if some could not be used.
    """

    image: Image
    columns: Columns
    half_widths: tuple[int, int]
    fits: tuple[Floats, Floats]
    located: Columns | None = None

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def centres(self) -> tuple[Ints, Ints]:
        """The x and y of the windows' middle pixels, for A and for B."""
        centres = window_centres(self.columns)
        return frozen(centres[self.columns.rows[A]]), frozen(centres[self.columns.rows[B]])

    def pixels(self, site: int) -> Floats:
        """Cut out the windows of one site.

        Parameters
        ----------
        site : int
            0 for A, or 1 for B.

        Returns
        -------
        ndarray, shape (n, 2h + 1, 2h + 1)
            The pixels, indexed as [column, y, x].
        """
        return cut_squares(self.image.filled, self.centres[site], self.half_widths[site]).astype(float)

    def width(self, site: int) -> float:
        """Return the median width of one site's columns.

        Parameters
        ----------
        site : int
            0 for A, or 1 for B.

        Returns
        -------
        float
            The Gaussian's sd in pixels.
        """
        return float(np.median(widths_of(self.fits[site])))

    def peaks(self, site: int) -> Floats:
        """Return the fitted intensity at the centre of each column of one site.

        Parameters
        ----------
        site : int
            0 for A, or 1 for B.

        Returns
        -------
        ndarray, shape (n,)
            The amplitude plus the background.
        """
        return self.fits[site][:, AMPLITUDE] + self.fits[site][:, BACKGROUND]

    @property
    def pixel_count(self) -> int:
        """The number of pixels in all the windows."""
        return sum(len(fits) * (2 * half + 1) ** 2 for fits, half in zip(self.fits, self.half_widths, strict=True))

    @property
    def pixel_share(self) -> float:
        """The share of the image's pixels that are in a window."""
        return self.pixel_count / self.image.pixels.size

    def __repr__(self) -> str:
        return f"<Windows: half-widths {self.half_widths}, {self.columns.describe()}>"


def window_centres(columns: Columns) -> Ints:
    """Return the x and y of each column's nearest pixel."""
    return np.floor(columns.positions + 0.5).astype(np.int64)


def cut_squares(pixels: np.ndarray, centres: Ints, half_width: int) -> np.ndarray:
    """Cut a square about each centre (x, y), and return them as [square, y, x]."""
    x, y = centres.T
    steps = np.arange(-half_width, half_width + 1)
    return pixels[y[:, None, None] + steps[:, None], x[:, None, None] + steps]


def checked_half_widths(half_widths: Sequence[int]) -> tuple[int, int]:
    """Return a user's half-widths as two integers, or refuse them."""
    if len(half_widths) != 2:
        raise InputError(f"The half-widths are {half_widths}; give two, for A and for B, such as 5,4.")
    for half in half_widths:
        require_whole("A half-width", half, SMALLEST_HALF_WIDTH, LARGEST_HALF_WIDTH)
    return int(half_widths[A]), int(half_widths[B])
