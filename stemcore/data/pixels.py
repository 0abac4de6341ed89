"""Pixels that need not be square.

Positions are always in the image's own pixels. Lengths and directions are in square pixels of the same area, so a
position or a step times `pixel_sides` is isotropic, and one number still takes any length to nanometres.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stemcore.runtime.errors import InputError, require_number

Sides = tuple[float, float]  # a pixel's width and height, whose product is 1
GivenSize = float | tuple[float, float]  # in nm: one for square pixels, or those in x and in y
SQUARE = (1.0, 1.0)
SIZE_RANGE = (1e-6, 1e6)  # nm
_ROUNDING = 1e-3  # sizes that differ by less are one size


class RectangularSize(float):
    """The size of a pixel that is not square. As a number, it is the side of the square with the same area.

    It carries both sizes, so an image that is made with another's `pixel_size_nm` keeps them, and prints both.
    """

    x: float
    y: float

    def __new__(cls, x: float, y: float) -> "RectangularSize":
        size = super().__new__(cls, math.sqrt(x * y))
        size.x = x
        size.y = y
        return size

    def __reduce__(self) -> tuple[Any, ...]:
        return RectangularSize, (self.x, self.y)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, float):
            return NotImplemented
        return sizes_of(self) == sizes_of(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash((self.x, self.y))

    def __format__(self, specification: str) -> str:
        return f"{self.x:{specification}} × {self.y:{specification}}"

    def __repr__(self) -> str:
        return format(self)


def pixel_size_from(given: float | Sequence[float]) -> float:
    """Check one size in nm, or those in x and in y, and return the pixel size."""
    if isinstance(given, RectangularSize):
        return given
    sizes = np.ravel(np.asarray(given, object)).tolist()
    if len(sizes) not in (1, 2):
        raise InputError(f"The pixel size has {len(sizes)} numbers; give one, or those in x and in y.")
    for size in sizes:
        require_number("The pixel size in nm", size, *SIZE_RANGE)
    x = float(sizes[0])
    y = float(sizes[-1])
    return x if math.isclose(x, y, rel_tol=_ROUNDING) else RectangularSize(x, y)


def typed_pixel_size(text: str) -> GivenSize:
    """Read one size in nm, or two such as "0.016,0.019" or "0.016 × 0.019"."""
    try:
        sizes = [float(part) for part in text.replace("×", ",").replace("x", ",").split(",")]
    except ValueError:
        raise InputError(f"{text[:30]!r} is not a pixel size; give one in nm, or two such as 0.016,0.019.") from None
    return as_given(pixel_size_from(sizes))


def as_given(size: float) -> GivenSize:
    """Return a pixel size as one plain number or two, as files and scripts hold it."""
    return sizes_of(size) if isinstance(size, RectangularSize) else size


def sizes_of(size: float) -> tuple[float, float]:
    """Return a pixel's sizes in x and in y."""
    return (size.x, size.y) if isinstance(size, RectangularSize) else (size, size)


def are_alike(first: float, second: float, tolerance: float) -> bool:
    """Say whether two pixel sizes agree to this share, in x and in y."""
    return all(math.isclose(*sizes, rel_tol=tolerance) for sizes in zip(sizes_of(first), sizes_of(second), strict=True))


def sides_of(size: float | None) -> Sides:
    """Return a pixel's width and height in square pixels. One of unknown size is taken to be square."""
    if not size:
        return SQUARE
    x, y = sizes_of(size)
    return x / size, y / size


def with_sides(side: float, sides: Sides) -> float:
    """Return the size of a pixel that has this shape, and the area of a square with this side."""
    width, height = sides
    return side if sides == SQUARE else RectangularSize(side * width, side * height)
