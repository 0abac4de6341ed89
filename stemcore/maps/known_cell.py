"""Calibration on a crystal whose cell is known: it gives the pixel size, and takes a steady drift's shear out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError

_SQUARE = (0.04, 3.0)  # in the ratio of its edges, and in degrees: a drift gives a cubic crystal this much
_SAME_SHAPE = (0.1, 6.0)  # the same, beyond which the cell is of another zone axis or another crystal


class KnownCell(NamedTuple):
    pixel_size_nm: float
    shape: complex | None  # the second lattice vector over the first; None if only the scale is known
    shear_deg: float  # that was taken out
    stretch: float  # of the second vector, likewise


def shape_of(vectors: Floats) -> complex:
    first, second = vectors @ (1, 1j)
    return complex(second / first)


def is_like(shape: complex, other: complex, limits: tuple[float, float] = _SAME_SHAPE) -> bool:
    return bool(abs(np.log(abs(shape / other))) < limits[0] and abs(np.angle(shape / other, deg=True)) < limits[1])


def known_cell(vectors: Floats, constants: tuple[float, ...]) -> KnownCell:
    """`vectors` are the reference's, as measured. A cell with one constant is square if it looks nearly so."""
    seen, shape = shape_of(vectors), None
    if len(constants) == 3:
        shape = complex(constants[1] / constants[0] * np.exp(1j * np.radians(constants[2])))
        shape = min(shape, -shape.conjugate(), key=lambda own: abs(own - seen))  # 60° and 120° are one lattice
        if not is_like(seen, shape):
            raise InputError(
                f"The reference's edges are as 1 to {abs(seen):.2f} at {np.angle(seen, deg=True):.0f}°, which is not "
                "the cell that was given; give the lengths along lattice vectors 1 and 2, and the angle between them."
            )
    elif is_like(seen, 1j, _SQUARE):
        shape = 1j
    change = seen / (shape or seen)
    size = constants[0] / 1000 / float(np.linalg.norm(vectors[0]))
    return KnownCell(size, shape, float(np.angle(change, deg=True)), abs(change) - 1)


def on_known_cell(found: Measurement, lattice: tuple[Ints, Floats], cell: KnownCell) -> Measurement:
    """Each draw of the errors is calibrated anew, so every length carries the calibration's uncertainty.

    `lattice` are the places and weights that give the reference's vectors. The first keeps its direction and length.
    """
    places, weights = lattice
    cases = found.columns[:, :2] + np.pad(found.errors[..., :2], ((1, 0), (0, 0), (0, 0)))
    vectors = weights @ cases[:, places]
    first, second = (vectors @ (1, 1j)).T
    wanted = np.column_stack([first, first * cell.shape if cell.shape else second]) * np.abs(first[0] / first)[:, None]
    middle = cases[:, places].mean(axis=1, keepdims=True)
    moved = middle + (cases - middle) @ np.linalg.solve(vectors, np.dstack([wanted.real, wanted.imag]))
    errors = np.dstack([(moved[1:] - moved[0]).astype(np.float32), found.errors[..., 2]])
    return replace(found, columns=np.column_stack([moved[0], found.columns[:, 2]]), errors=errors)
