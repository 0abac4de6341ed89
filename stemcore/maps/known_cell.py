"""Calibration on a crystal whose cell is known: it gives the pixel size, and takes a steady drift's shear out."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.maps.formulas import ReferenceLattice
from stemcore.maps.quantities import HEIGHT, POSITION
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError


class Tolerance(NamedTuple):
    """How far two cells' shapes may differ."""

    log_ratio: float  # of the edges
    degrees: float


_SQUARE = Tolerance(0.04, 3.0)  # a drift gives a cubic crystal this much
_SAME_SHAPE = Tolerance(0.1, 6.0)  # beyond this, the cell is of another zone axis or another crystal


class KnownCell(NamedTuple):
    """What a calibration on the user's lattice constants found."""

    pixel_size_nm: float
    shape: complex | None  # the second lattice vector over the first; None if only the scale is known
    shear_deg: float  # that was taken out
    stretch: float  # of the second vector, likewise


def shape_of(vectors: Floats) -> complex:
    """Return the second lattice vector over the first, with each as x + iy."""
    first, second = vectors @ (1, 1j)
    return complex(second / first)


def shape_of_constants(first: float, second: float, angle_deg: float) -> complex:
    """Return the shape of a cell with these edges and this angle between them."""
    return complex(second / first * np.exp(1j * np.radians(angle_deg)))


def is_like(shape: complex, other: complex, tolerance: Tolerance = _SAME_SHAPE) -> bool:
    change = shape / other
    return bool(abs(np.log(abs(change))) < tolerance.log_ratio and abs(np.angle(change, deg=True)) < tolerance.degrees)


def known_cell(vectors: Floats, constants: tuple[float, ...]) -> KnownCell:
    """Set the reference's measured vectors against its known constants. One makes a nearly square cell square."""
    seen = shape_of(vectors)
    shape = None
    if len(constants) == 3:
        given = shape_of_constants(*constants)
        shape = min(given, -given.conjugate(), key=lambda own: abs(own - seen))  # 60° and 120° are one lattice
        if not is_like(seen, shape):
            raise InputError(
                f"The reference's edges are as 1 to {abs(seen):.2f} at {np.angle(seen, deg=True):.0f}°, which is not "
                "the cell that was given; give the lengths along lattice vectors 1 and 2, and the angle between them."
            )
    elif is_like(seen, 1j, _SQUARE):
        shape = 1j
    change = seen / (shape or seen)
    pixel_size_nm = constants[0] / 1000 / float(np.linalg.norm(vectors[0]))
    return KnownCell(pixel_size_nm, shape, float(np.angle(change, deg=True)), abs(change) - 1)


def on_known_cell(measurement: Measurement, lattice: ReferenceLattice, cell: KnownCell) -> Measurement:
    """Map the positions so that the reference has the known cell. Its first vector keeps its direction and length.

    Each draw of the errors is calibrated anew, so every length carries the calibration's uncertainty.
    """
    changes = np.pad(measurement.errors[..., POSITION], ((1, 0), (0, 0), (0, 0)))
    cases = measurement.columns[:, POSITION] + changes
    vectors = lattice.vectors(cases)
    first, second = (vectors @ (1, 1j)).T
    if cell.shape:
        second = first * cell.shape
    wanted = np.column_stack([first, second]) * np.abs(first[0] / first)[:, None]
    transforms = np.linalg.solve(vectors, np.dstack([wanted.real, wanted.imag]))
    middle = cases[:, lattice.places].mean(axis=1, keepdims=True)
    moved = middle + (cases - middle) @ transforms
    columns = np.column_stack([moved[0], measurement.columns[:, HEIGHT]])
    errors = np.dstack([(moved[1:] - moved[0]).astype(np.float32), measurement.errors[..., HEIGHT]])
    return replace(measurement, columns=columns, errors=errors)
