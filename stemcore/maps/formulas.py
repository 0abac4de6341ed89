"""The quantities, as functions of the columns' values.

`values` is (cases, columns, 4): x, y, height and intensity, for the estimates or for any changes to them. A quantity
is (cases, the site's columns), and NaN where it is not defined.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stemcore.maps.bonds import Bonds, bond_values
from stemcore.maps.quantities import HEIGHT, INTENSITY, POSITION, X, Y
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints


class Stencil(NamedTuple):
    """The columns through which the lattice round each column is fitted."""

    places: Ints  # (n, k), or -1
    steps: Ints  # (k, 2) between their cells

    @property
    def weights(self) -> Floats:
        """The weights (2, k) that give the two lattice vectors."""
        return np.linalg.pinv(self.steps - self.steps.mean(axis=0))

    @property
    def is_whole(self) -> Flags:
        return np.asarray((self.places >= 0).all(axis=1))


class ReferenceLattice(NamedTuple):
    """The unstrained lattice as weighted sums of columns, so that it has errors like any other quantity."""

    places: Ints
    weights: Floats  # (2, places) that give the lattice vectors
    grain: int  # that those columns are in; any other grain has the same lattice, turned as it is

    def vectors(self, positions: Floats) -> Floats:
        """Return its vectors (..., 2, 2) from the positions (..., columns, 2) of all columns."""
        return np.asarray(self.weights @ positions[..., self.places, :])


class Baseline(NamedTuple):
    """What the quantities are measured against. A formula is given only the parts that it uses."""

    lattice: ReferenceLattice | None = None
    crystal_axes: bool = False
    at_rest: Flags | None = None  # the columns whose mean displacement is taken from all
    has_ideal_place: bool = True  # or else each grain's mean displacement is its geometry, and is taken from it
    stencil: Stencil | None = None
    c_vector: int = 1
    bonds: Bonds = Bonds()


class _Vector(NamedTuple):
    """A vector at each column. Each component is (cases, n)."""

    x: Floats
    y: Floats

    @property
    def length(self) -> Floats:
        # This is several times as fast as `np.hypot`.
        return np.asarray(np.sqrt(self.x * self.x + self.y * self.y))


class _Gradient(NamedTuple):
    """The derivatives of a vector field: `xy` is that of its x component by y."""

    xx: Floats
    xy: Floats
    yx: Floats
    yy: Floats


def _summing_matrix(places: Ints, weights: Floats, columns: int) -> sparse.csr_array:
    """Return the matrix of weighted sums over each row of `places` (n, k). A sum that lacks a column is NaN."""
    factors = np.where(places < 0, np.nan, weights).ravel()
    row_starts = np.arange(0, places.size + 1, places.shape[1])
    return sparse.csr_array((factors, np.maximum(places, 0).ravel(), row_starts), (len(places), columns))


def _summed_vectors(values: Floats, places: Ints, weights: Floats) -> _Vector:
    matrix = _summing_matrix(places, weights, values.shape[1])
    return _Vector((matrix @ values.T[X]).T, (matrix @ values.T[Y]).T)


def _mean_around(values: Floats, own: Sublattice, signs: Floats | float = 1.0) -> Floats:
    matrix = _summing_matrix(own.around, np.asarray(signs) / own.around.shape[1], values.shape[1])
    return np.array([matrix @ axis for axis in values.T]).T


def _moves(values: Floats, own: Sublattice, baseline: Baseline) -> Floats:
    """Return each column's displacement, as (cases, n, 2)."""
    moves = values[:, own.places, POSITION] - _mean_around(values[..., POSITION], own)
    if not baseline.has_ideal_place:
        for grain in np.unique(own.grain[own.is_surrounded]):
            in_grain = own.grain == grain
            moves[:, in_grain] -= moves[:, in_grain & own.is_surrounded].mean(axis=1, keepdims=True)
    if baseline.at_rest is not None:
        moves -= moves[:, baseline.at_rest].mean(axis=1, keepdims=True)
    return np.asarray(moves)


def _displacement(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    moves = _moves(values, own, baseline)
    x = moves[..., X]
    y = moves[..., Y]
    grain_vectors = own.vectors @ own.turns
    directions = grain_vectors / np.linalg.norm(grain_vectors, axis=-1, keepdims=True)
    first, second = directions[own.grain].swapaxes(0, 1)
    return {
        "displacement_x": x,
        "displacement_y": y,
        "displacement_1": x * first[:, X] + y * first[:, Y],
        "displacement_2": x * second[:, X] + y * second[:, Y],
    }


def _neighbours(values: Floats, own: Sublattice, _: Baseline) -> dict[str, Floats]:
    positions = values[..., POSITION]
    heights = values[..., HEIGHT, None]
    mean_heights = _mean_around(heights, own)
    totals = np.where(mean_heights[:1] > 0, mean_heights, np.nan)  # weights mean nothing unless their sum is positive
    offsets = _mean_around(positions * heights, own) / totals - _mean_around(positions, own)

    checkerboard = 1.0 - 2 * (own.around_cells.sum(axis=-1) % 2)
    checkerboard[checkerboard.sum(axis=1) != 0] = np.nan  # three neighbours make none
    order = _mean_around(heights, own, checkerboard) / totals
    return {
        "offset_x": offsets[..., X],
        "offset_y": offsets[..., Y],
        "neighbour_height": mean_heights[..., 0],
        "order": order[..., 0],
    }


def _spacing(values: Floats, own: Sublattice, _: Baseline) -> dict[str, Floats]:
    spacings = {}
    for vector in (0, 1):
        ends = np.column_stack([own.places, own.places_of(own.nearest[:, vector])])
        spacings[f"spacing_{vector + 1}"] = _summed_vectors(values, ends, np.array([-1.0, 1])).length
    return spacings


def _local_vectors(values: Floats, stencil: Stencil) -> list[_Vector]:
    """Return how the values' x and y change over one step along each of the two lattice vectors."""
    # Nothing is fitted where a neighbour is missing, or a pattern within the lattice would pass for a large strain.
    return [_summed_vectors(values, stencil.places, weights) for weights in stencil.weights]


def _gradient(local_vectors: list[_Vector], inverse_lattice: Floats) -> _Gradient:
    first, second = local_vectors
    return _Gradient(
        xx=first.x * inverse_lattice[..., X, 0] + second.x * inverse_lattice[..., X, 1],
        xy=first.x * inverse_lattice[..., Y, 0] + second.x * inverse_lattice[..., Y, 1],
        yx=first.y * inverse_lattice[..., X, 0] + second.y * inverse_lattice[..., X, 1],
        yy=first.y * inverse_lattice[..., Y, 0] + second.y * inverse_lattice[..., Y, 1],
    )


def _cell(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    assert baseline.stencil is not None and baseline.lattice is not None
    edges = _local_vectors(values, baseline.stencil)
    reference = baseline.lattice.vectors(values[..., POSITION])
    grain_references = reference[:, None] @ own.turns[baseline.lattice.grain].T @ own.turns  # (cases, grains, 2, 2)
    grain = own.grain if len(own.turns) > 1 else [0]  # one grain's lattice need not be copied for every column
    deformation = _gradient(edges, np.linalg.inv(grain_references)[:, grain])

    dilatation = (deformation.xx + deformation.yy) / 2 - 1
    elongation: Floats = (deformation.xx - deformation.yy) / 2
    shear: Floats = (deformation.xy + deformation.yx) / 2
    if baseline.crystal_axes:
        first_vector = grain_references[..., 0, :]
        angles = np.arctan2(first_vector[..., Y], first_vector[..., X])
        elongation, shear = _in_turned_axes(elongation, shear, angles[:, grain])
    rotation = np.arctan2(deformation.yx - deformation.xy, deformation.xx + deformation.yy)

    ratio = edges[baseline.c_vector].length / edges[1 - baseline.c_vector].length
    if not own.is_pseudocubic:
        ratio[:] = np.nan
    return {
        "strain_xx": dilatation + elongation,
        "strain_yy": dilatation - elongation,
        "strain_xy": shear,
        "ratio": ratio,
        "rotation_deg": np.degrees(rotation),
    }


def _in_turned_axes(elongation: Floats, shear: Floats, angle: Floats) -> tuple[Floats, Floats]:
    """Return the two parts of a traceless strain along axes that are turned by this angle, as on Mohr's circle."""
    cosine = np.cos(2 * angle)
    sine = np.sin(2 * angle)
    return elongation * cosine + shear * sine, shear * cosine - elongation * sine


def _flow(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    changes = _local_vectors(_moves(values, own, baseline), Stencil(own.nearest, own.nearest_steps))
    gradient = _gradient(changes, np.linalg.inv(own.vectors @ own.turns)[None, own.grain])
    return {"curl": gradient.yx - gradient.xy, "divergence": gradient.xx + gradient.yy}


def _intensity(values: Floats, own: Sublattice, _: Baseline) -> dict[str, Floats]:
    return {"height": values[:, own.places, HEIGHT], "intensity": values[:, own.places, INTENSITY]}


def _bonds(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    return bond_values(values, own, baseline.bonds)


FORMULAS: dict[str, Callable[[Floats, Sublattice, Baseline], dict[str, Floats]]] = {
    "displacement": _displacement,
    "neighbours": _neighbours,
    "spacing": _spacing,
    "intensity": _intensity,
    "cell": _cell,
    "flow": _flow,
    "bonds": _bonds,
}
