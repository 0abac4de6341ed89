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
    image: Image
    columns: Columns  # less any whose window could not be used
    half_widths: tuple[int, int]
    fits: tuple[Floats, Floats]  # least squares within the windows, for `columns.rows`
    located: Columns | None = None  # all that the windows were placed on, if some could not be used

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def centres(self) -> tuple[Ints, Ints]:
        centres = window_centres(self.columns)
        return frozen(centres[self.columns.rows[A]]), frozen(centres[self.columns.rows[B]])

    def pixels(self, site: int) -> Floats:
        """(n, W, W), as [column, y, x]."""
        return cut_squares(self.image.filled, self.centres[site], self.half_widths[site]).astype(float)

    def width(self, site: int) -> float:
        return float(np.median(widths_of(self.fits[site])))

    def peaks(self, site: int) -> Floats:
        return self.fits[site][:, AMPLITUDE] + self.fits[site][:, BACKGROUND]

    @property
    def pixel_count(self) -> int:
        return sum(len(fits) * (2 * half + 1) ** 2 for fits, half in zip(self.fits, self.half_widths, strict=True))

    @property
    def pixel_share(self) -> float:
        return self.pixel_count / self.image.pixels.size

    def __repr__(self) -> str:
        return f"<Windows: half-widths {self.half_widths}, {self.columns.describe()}>"


def window_centres(columns: Columns) -> Ints:
    return np.floor(columns.positions + 0.5).astype(np.int64)


def cut_squares(pixels: np.ndarray, centres: Ints, half_width: int) -> np.ndarray:
    steps = np.arange(-half_width, half_width + 1)
    return pixels[centres[:, 1, None, None] + steps[:, None], centres[:, 0, None, None] + steps]


def checked_half_widths(half_widths: Sequence[int]) -> tuple[int, int]:
    if len(half_widths) != 2:
        raise InputError(f"The half-widths are {half_widths}; give two, for A and for B, such as 5,4.")
    for half in half_widths:
        require_whole("A half-width", half, SMALLEST_HALF_WIDTH, LARGEST_HALF_WIDTH)
    return int(half_widths[A]), int(half_widths[B])
