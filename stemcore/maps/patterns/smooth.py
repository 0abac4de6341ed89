"""A map that changes smoothly, and the points that a smooth field of vectors winds round."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from stemcore.data.columns import affine_lattice
from stemcore.maps.patterns.sample import FLEXIBLE, TREND, Sample
from stemcore.maps.segments import linked_groups
from stemcore.runtime.arrays import Flags, Floats

DEGREES = (1, 2, TREND, FLEXIBLE)
_CLEAR = 6.0  # sds of the sum of squared scores, whose tail is long
_ENOUGH = 0.8  # of what the most flexible surface explains
_TWO_WAYS = 0.15  # the rms of the vectors across their main direction of change, over that along it
_COVERED = 0.4  # of the weight of a local mean, that must be on columns
_CORE = 2.5  # cells
_CLEAR_OF_ZERO = 3.0  # sds of one column, by which the vectors round a core must differ from zero


class Surface(NamedTuple):
    """The polynomial surface that describes a map."""

    degree: int  # the lowest that explains most
    fitted: Floats  # (n, components)
    changing: Flags  # for each component
    variance: float  # that it explains
    turns: bool  # its vectors do not change along one line


class Core(NamedTuple):
    """The centre of a vortex, an antivortex, a source or a sink."""

    x: float
    y: float
    winding: int
    curl: float  # positive is clockwise on the screen
    divergence: float


def find_surface(sample: Sample, smallest: float) -> Surface | None:
    """Find the simplest surface that describes a map, if it changes by at least `smallest` and by more than chance."""
    # Each of these lists has an entry for each of the degrees.
    terms = [sample.surface(degree)[:, 1:] for degree in DEGREES]
    seen = [basis.T @ sample.values for basis in terms]
    by_chance = [np.tensordot(basis.astype(np.float32), sample.nulls, (0, 0)) for basis in terms]
    is_clear = np.array(list(map(_is_clear, seen, by_chance)))
    is_large = np.array([_range(basis @ fit) > smallest for basis, fit in zip(terms, seen, strict=True)])
    changing = (is_clear & is_large).any(axis=0)
    if not changing.any():
        return None

    # What chance could have explained counts for the simpler surface.
    chance_squares = [np.sum(fits[:, changing] ** 2, axis=(0, 1)) for fits in by_chance]
    explained = np.array([np.sum(fit[:, changing] ** 2) for fit in seen]) - np.mean(chance_squares, axis=1)
    doubts = np.array([3 * np.std(chance_squares[-1] - squares) for squares in chance_squares])
    is_enough = is_clear[:, changing].any(axis=1) & (explained + doubts >= _ENOUGH * explained[-1])
    simplest = int(np.argmax(is_enough))
    fitted = sample.values.mean(axis=0) + terms[simplest] @ seen[simplest]
    turns = sample.components == 2 and any(map(_turns, seen, by_chance))
    return Surface(DEGREES[simplest], fitted, changing, float(explained[-1]) / len(fitted), turns)


def find_ramp(sample: Sample, smallest: float) -> Surface | None:
    """Find a linear change of at least `smallest`, whatever the errors.

    A smooth strain along a scan axis passes for the scan's, and widens the errors until it is hidden.
    """
    linear = sample.surface(1)[:, 1:]
    linear_fit = linear.T @ sample.values
    flexible_fit = sample.surface(FLEXIBLE)[:, 1:].T @ sample.values
    is_linear = np.sum(linear_fit**2, axis=0) > _ENOUGH * np.sum(flexible_fit**2, axis=0)
    changing = is_linear & (_range(linear @ linear_fit) > smallest)
    if not changing.any():
        return None
    fitted = sample.values.mean(axis=0) + linear @ linear_fit
    return Surface(1, fitted, changing, float(np.sum(linear_fit**2)) / len(fitted), turns=False)


def _range(values: Floats) -> Floats:
    return np.asarray(np.ptp(np.quantile(values, [0.02, 0.98], axis=0), axis=0))


def _is_clear(seen: Floats, by_chance: Floats) -> Flags:
    """Say for each component whether a fit (terms, components) stands out from those to maps with nothing in them."""
    variances = np.mean(by_chance**2, axis=-1) + 1e-30
    nulls = np.sum(by_chance**2 / variances[..., None], axis=0)
    return np.asarray(np.sum(seen**2 / variances, axis=0) > nulls.mean(axis=-1) + _CLEAR * nulls.std(axis=-1))


def _turns(seen: Floats, by_chance: Floats) -> bool:
    """Say whether fitted vectors also change across their main direction of change."""
    (minor, major), axes = np.linalg.eigh(seen.T @ seen)
    minor_axis = axes[:, 0]
    across = np.einsum("tkd,k->td", by_chance, minor_axis)[:, None]
    beyond_chance = minor - np.sum(across**2) / across.shape[-1]
    return bool(beyond_chance > _TWO_WAYS**2 * major and _is_clear(seen @ minor_axis[:, None], across).all())


def find_cores(sample: Sample) -> list[Core]:
    """Find where the vectors' direction turns by whole turns round a cell, the strongest first."""
    places, windings = _winding_cells(sample)
    cores = []
    for members in linked_groups(places, _CORE * sample.cell):
        winding = int(windings[members].sum())
        core = _fit_core(sample, places[members].mean(axis=0), winding) if winding else None
        if core:
            cores.append(core)
    return sorted(cores, key=lambda core: -np.hypot(core.curl, core.divergence))


def _winding_cells(sample: Sample) -> tuple[Floats, Floats]:
    """Return the middles of the largest grain's cells round which the vectors wind, and their winding numbers."""
    is_main = sample.own.grain == np.bincount(sample.own.grain).argmax()
    cells = sample.own.cells[is_main] - sample.own.cells[is_main].min(axis=0)
    # Local means on a whole grid, since the columns at a core are often flagged or left out.
    grids = np.zeros((3, *cells.max(axis=0) + 1))
    grids[:, *cells.T] = np.column_stack([np.ones(len(cells)), sample.values[is_main]]).T
    weights, x, y = ndimage.gaussian_filter(grids, (0, 1, 1), mode="constant")
    vectors = np.where(weights > _COVERED, x + 1j * y, 0)

    corners = np.array([vectors[:-1, :-1], vectors[1:, :-1], vectors[1:, 1:], vectors[:-1, 1:]])
    windings = np.rint(np.angle(np.roll(corners, -1, axis=0) * corners.conj()).sum(axis=0) / (2 * np.pi))
    windings[~corners.all(axis=0)] = 0
    lattice = affine_lattice(cells, sample.own.points[is_main])
    origin = lattice[0]
    lattice_vectors = lattice[1:]
    windings *= np.sign(np.linalg.det(lattice_vectors))
    return origin + (np.argwhere(windings) + 0.5) @ lattice_vectors, windings[windings != 0]


def _fit_core(sample: Sample, place: Floats, winding: int) -> Core | None:
    """Place a core where a plane through the vectors round it is zero; or return None if they are lost in noise."""
    for _ in range(2):
        steps = (sample.own.points - place) * sample.own.pixel_sides / sample.cell
        weights = np.exp(-np.sum(steps**2, axis=1) / _CORE**2)[:, None]
        terms = np.column_stack([np.ones(len(steps)), steps])
        plane = np.linalg.lstsq(weights * terms, weights * sample.values)[0]
        level = plane[0]
        jacobian = plane[1:]
        move = -level @ np.linalg.pinv(jacobian)
        if np.linalg.norm(move) < 1:
            place = place + sample.cell * move / sample.own.pixel_sides
    in_ring = np.abs(np.linalg.norm(steps, axis=1) - 1.5 * _CORE) < 1
    sizes = np.linalg.norm(sample.values[in_ring], axis=1)
    if not in_ring.any() or np.quantile(sizes, 0.25) < _CLEAR_OF_ZERO * sample.noise.mean():
        return None
    x, y = place.tolist()
    (xx, yx), (xy, yy) = jacobian
    return Core(x, y, winding, curl=float(yx - xy), divergence=float(xx + yy))
