"""Which of a nearly square cell's two edges is c. The crystal decides, so turning the image changes nothing."""

from typing import Literal, NamedTuple

import numpy as np

from stemcore.maps.field import Z_95, Field
from stemcore.runtime.arrays import Floats

_REASONS = {
    "film": "that is the film's growth direction",
    "longer": "that is the cell's longer edge",
    "polar": "neither edge is clearly the longer, and the displacements lie along this one",
    "stretched": "neither edge is clearly the longer, and the longest cells lie along this one",
}


class CAxis(NamedTuple):
    """The lattice vector that is c, and why."""

    vector: int  # 0 or 1
    reason: Literal["film", "longer", "polar", "stretched"]

    def describe(self, lattice_vectors: Floats) -> str:
        """Say in a sentence which direction c is."""
        x, y = lattice_vectors[self.vector]
        degrees = round(np.degrees(np.arctan2(y, x))) % 180
        return (
            f"In c/a, c is along lattice vector {self.vector + 1}, at {degrees}° from +x towards +y: "
            f"{_REASONS[self.reason]}."
        )


def c_axis_of_film(lattice_vectors: Floats, growth_direction: Floats) -> CAxis:
    """Take the lattice vector that is nearer to the growth direction, even where the film is compressed along it."""
    return CAxis(int(np.argmax(np.abs(lattice_vectors @ growth_direction))), "film")


def c_axis_of_bulk(spacings: list[Field], displacements: list[Field]) -> CAxis:
    """Take the longer edge; in a cell that is square on average, the polar axis; or else the edge that stretches most.

    Both lists hold a field for each lattice vector.
    """
    longer = _clearly_greater(*(field.values for field in spacings))
    if longer is not None:
        return CAxis(longer, "longer")
    polar = _clearly_greater(*(np.abs(field.values) for field in displacements))
    if polar is not None:
        return CAxis(polar, "polar")
    return CAxis(int(np.argmax([_upper_end(field) for field in spacings])), "stretched")


def _clearly_greater(first: Floats, second: Floats) -> int | None:
    """Return 0 or 1 if that one is greater by more than the difference scatters from cell to cell, or else None.

    The error of the mean would be too small a yardstick: patches of strain make any mean differ from zero.
    """
    differences = second - first
    differences = differences[np.isfinite(differences)]
    if len(differences) == 0 or abs(differences.mean()) <= differences.std():
        return None
    return int(differences.mean() > 0)


def _upper_end(spacing: Field) -> float:
    """Return the upper end of the range that holds 95% of the true spacings, whose errors differ between the axes."""
    if not spacing.defined.any():
        return 0.0
    values = spacing.values[spacing.defined]
    noise_variance = np.mean(spacing.errors[:, spacing.defined] ** 2)
    true_variance = max(values.var() - noise_variance, 0)
    return float(values.mean() + Z_95 * np.sqrt(true_variance))
