"""The quantities, as functions of the columns' values.

`values` is (cases, columns, 4): x, y, height and intensity, for the estimates or for any changes to them. A quantity
is (cases, the site's columns), and NaN where it is not defined.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stemcore.maps.bonds import Bonds, bond_values
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints


class Stencil(NamedTuple):
    """The columns through which the lattice round each column is fitted."""

    places: Ints  # (n, k), or -1
    steps: Ints  # (k, 2) between their cells

    @property
    def weights(self) -> Floats:
        """(2, k) that give the two lattice vectors."""
        return np.linalg.pinv(self.steps - self.steps.mean(axis=0))

    @property
    def is_whole(self) -> Flags:
        return np.asarray((self.places >= 0).all(axis=1))


class Baseline(NamedTuple):
    """What the quantities are measured against. A formula is given only the parts that it uses."""

    lattice: tuple[Ints, Floats] | None = None  # places, and the (2, places) weights that give the lattice vectors
    grain: int = 0  # that those are in; any other has the same lattice, turned as it is
    crystal_axes: bool = False
    at_rest: Flags | None = None  # the columns whose mean displacement is taken from all
    has_ideal_place: bool = True  # or else each grain's mean displacement is its geometry, and is taken from it
    stencil: Stencil | None = None
    c_vector: int = 1
    bonds: Bonds = Bonds()


def reference_vectors(values: Floats, baseline: Baseline) -> Floats:
    assert baseline.lattice is not None
    places, weights = baseline.lattice
    return np.asarray(weights @ values[:, places, :2])


def _summing(places: Ints, weights: Floats, columns: int) -> sparse.csr_array:
    """Weighted sums over each row of `places` (n, k). NaN where one of them is missing."""
    factors, starts = np.where(places < 0, np.nan, weights).ravel(), np.arange(0, places.size + 1, places.shape[1])
    return sparse.csr_array((factors, np.maximum(places, 0).ravel(), starts), (len(places), columns))


def _mean_around(values: Floats, own: Sublattice, signs: Floats | float = 1.0) -> Floats:
    matrix = _summing(own.around, np.asarray(signs) / own.around.shape[1], values.shape[1])
    return np.array([matrix @ axis for axis in values.T]).T


def _displacement(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    moves = values[:, own.places, :2] - _mean_around(values[..., :2], own)
    for grain in () if baseline.has_ideal_place else np.unique(own.grain[own.is_surrounded]):
        moves[:, own.grain == grain] -= moves[:, (own.grain == grain) & own.is_surrounded].mean(axis=1, keepdims=True)
    if baseline.at_rest is not None:
        moves -= moves[:, baseline.at_rest].mean(axis=1, keepdims=True)
    edges = own.vectors @ own.turns
    x, y, units = moves[..., 0], moves[..., 1], (edges / np.linalg.norm(edges, axis=-1, keepdims=True))[own.grain]
    along = [x * unit[:, 0] + y * unit[:, 1] for unit in units.swapaxes(0, 1)]
    return dict(zip((f"displacement_{axis}" for axis in "xy12"), (x, y, *along), strict=True))


def _neighbours(values: Floats, own: Sublattice, _: Baseline) -> dict[str, Floats]:
    means, signs = _mean_around(values[..., :3], own), 1.0 - 2 * (own.around_cells.sum(axis=-1) % 2)
    heights = np.where(means[:1, :, 2:] > 0, means[..., 2:], np.nan)  # weights mean nothing unless there is light
    offsets = _mean_around(values[..., :2] * values[..., 2:3], own) / heights - means[..., :2]
    signs[signs.sum(axis=1) != 0] = np.nan  # three neighbours make no checkerboard
    order = _mean_around(values[..., 2:3], own, signs) / heights
    return {
        "offset_x": offsets[..., 0],
        "offset_y": offsets[..., 1],
        "neighbour_height": means[..., 2],
        "order": order[..., 0],
    }


def _lengths(x: Floats, y: Floats) -> Floats:
    """Several times as fast as `np.hypot`."""
    return np.asarray(np.sqrt(x * x + y * y))


def _spacing(values: Floats, own: Sublattice, _: Baseline) -> dict[str, Floats]:
    pairs = [np.column_stack([own.places, np.append(own.places, -1)[at]]) for at in own.nearest.T[:2]]
    steps = (_summing(ends, np.array([-1.0, 1]), values.shape[1]) for ends in pairs)
    first, second = (_lengths(step @ values.T[0], step @ values.T[1]).T for step in steps)
    return {"spacing_1": first, "spacing_2": second}


def _local_vectors(values: Floats, stencil: Stencil) -> list[list[Floats]]:
    """[lattice vector][x or y], each as (cases, n)."""
    # With a neighbour missing, a pattern within the lattice would pass for a large strain along the edges.
    matrices = [_summing(stencil.places, weights, values.shape[1]) for weights in stencil.weights]
    return [[(matrix @ axis).T for axis in values.T[:2]] for matrix in matrices]


def _gradients(local: list[list[Floats]], inverse: Floats) -> list[list[Floats]]:
    """[of x or y][by x or y], from `_local_vectors` and the inverse of the lattice's."""
    return [
        [first * inverse[..., q, 0] + second * inverse[..., q, 1] for q in (0, 1)]
        for first, second in zip(*local, strict=True)
    ]


def _cell(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    assert baseline.stencil is not None
    local = _local_vectors(values, baseline.stencil)
    strains, ((xx, xy), (yx, yy)) = _deformation(local, reference_vectors(values, baseline), own, baseline)
    edges = [_lengths(*vector) for vector in local]
    ratio = edges[baseline.c_vector] / edges[1 - baseline.c_vector] * (1 if own.is_pseudocubic else np.nan)
    return strains | {"ratio": ratio, "rotation_deg": np.arctan2(yx - xy, xx + yy) * (180 / np.pi)}


def _flow(values: Floats, own: Sublattice, baseline: Baseline) -> dict[str, Floats]:
    moves = np.array([along.T for along in _displacement(values, own, baseline).values()][:2]).T
    changes = _local_vectors(moves, Stencil(own.nearest, own.nearest_steps))
    inverse = np.linalg.inv(own.vectors @ own.turns)[None, own.grain]
    (xx, xy), (yx, yy) = _gradients(changes, inverse)
    return {"curl": yx - xy, "divergence": xx + yy}


def _deformation(
    local: list[list[Floats]], reference: Floats, own: Sublattice, baseline: Baseline
) -> tuple[dict[str, Floats], list[list[Floats]]]:
    """The strains, and the gradients that they are of."""
    reference = reference[:, None] @ own.turns[baseline.grain].T @ own.turns
    inverse = np.linalg.inv(reference)[:, own.grain if len(own.turns) > 1 else [0]]
    (xx, xy), (yx, yy) = gradients = _gradients(local, inverse)
    mean, half, shear = (xx + yy) / 2 - 1, (xx - yy) / 2, (xy + yx) / 2
    if baseline.crystal_axes:
        twice = 2 * np.arctan2(reference[..., 0, 1], reference[..., 0, 0])[:, own.grain]
        half, shear = half * np.cos(twice) + shear * np.sin(twice), shear * np.cos(twice) - half * np.sin(twice)
    return {"strain_xx": mean + half, "strain_yy": mean - half, "strain_xy": shear}, gradients


def _light(values: Floats, own: Sublattice, _: Baseline) -> dict[str, Floats]:
    return {"height": values[:, own.places, 2], "intensity": values[:, own.places, 3]}


FORMULAS: dict[str, Callable[[Floats, Sublattice, Baseline], dict[str, Floats]]] = {
    "displacement": _displacement,
    "neighbours": _neighbours,
    "spacing": _spacing,
    "light": _light,
    "cell": _cell,
    "flow": _flow,
    "bonds": lambda values, own, baseline: bond_values(values, own, baseline.bonds),
}
