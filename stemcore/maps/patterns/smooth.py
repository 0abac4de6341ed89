"""A map that changes smoothly, and the points that a smooth field of vectors winds round."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.cluster import hierarchy

from stemcore.data.columns import affine_lattice
from stemcore.maps.patterns.sample import FLEXIBLE, TREND, Sample
from stemcore.runtime.arrays import Flags, Floats

DEGREES = (1, 2, TREND, FLEXIBLE)
_CLEAR = 6.0  # sds of the sum of squared scores, whose tail is long
_ENOUGH = 0.8  # of what the most flexible surface explains
_TWO_WAYS = 0.15  # the rms of the vectors across their main direction of change, over that along it
_COVERED = 0.4  # of the weight of a local mean, that must be on columns
_CORE = 2.5  # cells
_CLEAR_OF_ZERO = 3.0  # sds of one column, by which the vectors round a core must differ from zero


class Surface(NamedTuple):
    degree: int  # the lowest that explains most
    fitted: Floats  # (n, components)
    changing: Flags  # for each component
    variance: float  # that it explains
    turns: bool  # its vectors do not change along one line


class Core(NamedTuple):
    x: float
    y: float
    winding: int
    curl: float  # positive is clockwise on the screen
    divergence: float


def find_surface(sample: Sample, smallest: float) -> Surface | None:
    """None unless the map changes smoothly by at least this much, and by more than chance."""
    terms = [sample.surface(degree)[:, 1:] for degree in DEGREES]
    seen = [own.T @ sample.values for own in terms]
    by_chance = [np.tensordot(own.astype(np.float32), sample.nulls, (0, 0)) for own in terms]
    is_clear = np.array(list(map(_is_clear, seen, by_chance)))
    is_large = np.array([_range(own @ found) > smallest for own, found in zip(terms, seen, strict=True)])
    if not (changing := (is_clear & is_large).any(axis=0)).any():
        return None
    # What chance could have explained counts for the simpler surface.
    squares = [np.sum(null[:, changing] ** 2, axis=(0, 1)) for null in by_chance]
    explained = np.array([np.sum(found[:, changing] ** 2) for found in seen]) - np.mean(squares, axis=1)
    doubts = np.array([3 * np.std(squares[-1] - own) for own in squares])
    place = int(np.argmax(is_clear[:, changing].any(axis=1) & (explained + doubts >= _ENOUGH * explained[-1])))
    fitted = sample.values.mean(axis=0) + terms[place] @ seen[place]
    turns = sample.width == 2 and any(map(_turns, seen, by_chance))
    return Surface(DEGREES[place], fitted, changing, float(explained[-1]) / len(fitted), turns)


def find_ramp(sample: Sample, smallest: float) -> Surface | None:
    """A large linear change, whatever the errors. A smooth strain along a scan axis passes for the scan's, and widens
    them until it is hidden.
    """
    linear, flexible = (sample.surface(degree)[:, 1:] for degree in (1, FLEXIBLE))
    seen, every = linear.T @ sample.values, flexible.T @ sample.values
    changing = (_range(linear @ seen) > smallest) & (np.sum(seen**2, axis=0) > _ENOUGH * np.sum(every**2, axis=0))
    fitted = sample.values.mean(axis=0) + linear @ seen
    return Surface(1, fitted, changing, float(np.sum(seen**2)) / len(fitted), False) if changing.any() else None


def _range(values: Floats) -> Floats:
    return np.asarray(np.ptp(np.quantile(values, [0.02, 0.98], axis=0), axis=0))


def _is_clear(seen: Floats, by_chance: Floats) -> Flags:
    variances = np.mean(by_chance**2, axis=-1) + 1e-30
    nulls = np.sum(by_chance**2 / variances[..., None], axis=0)
    return np.asarray(np.sum(seen**2 / variances, axis=0) > nulls.mean(axis=-1) + _CLEAR * nulls.std(axis=-1))


def _turns(seen: Floats, by_chance: Floats) -> bool:
    (minor, major), axes = np.linalg.eigh(seen.T @ seen)
    across = np.einsum("tkd,k->td", by_chance, axes[:, 0])[:, None]
    beyond_chance = minor - np.sum(across**2) / across.shape[-1]
    return bool(beyond_chance > _TWO_WAYS**2 * major and _is_clear(seen @ axes[:, :1], across)[0])


def find_cores(sample: Sample) -> list[Core]:
    """Where the vectors' direction turns by whole turns round a cell; the strongest first."""
    is_main = sample.own.grain == np.bincount(sample.own.grain).argmax()
    cells = sample.own.cells[is_main] - sample.own.cells[is_main].min(axis=0)
    # Local means on a whole grid, since the columns at a core are often flagged or left out.
    grids = np.zeros((3, *cells.max(axis=0) + 1))
    grids[:, *cells.T] = np.column_stack([np.ones(len(cells)), sample.values[is_main]]).T
    weights, x, y = ndimage.gaussian_filter(grids, (0, 1, 1), mode="constant")
    vectors = (x + 1j * y) * (weights > _COVERED)
    corners = np.array([vectors[:-1, :-1], vectors[1:, :-1], vectors[1:, 1:], vectors[:-1, 1:]])
    lattice = affine_lattice(cells, sample.own.points[is_main])
    turns = np.rint(np.angle(np.roll(corners, -1, axis=0) * corners.conj()).sum(axis=0) / (2 * np.pi))
    turns *= corners.all(axis=0) * np.sign(np.linalg.det(lattice[1:]))
    places, turns = lattice[0] + (np.argwhere(turns) + 0.5) @ lattice[1:], turns[turns != 0]
    groups = np.ones(len(turns), int)
    if len(turns) > 1:
        groups = hierarchy.fclusterdata(places, _CORE * sample.cell, "distance")
    cores = [
        _core(sample, places[groups == group].mean(axis=0), winding)
        for group in np.unique(groups)
        if (winding := int(turns[groups == group].sum()))
    ]
    return sorted(filter(None, cores), key=lambda core: -np.hypot(core.curl, core.divergence))


def _core(sample: Sample, place: Floats, winding: int) -> Core | None:
    """Its place is where a plane through the vectors round it is zero."""
    for _ in range(2):
        steps = (sample.own.points - place) / sample.cell
        weights = np.exp(-np.sum(steps**2, axis=1) / _CORE**2)[:, None]
        terms = np.column_stack([np.ones(len(steps)), steps])
        level, *slopes = np.linalg.lstsq(weights * terms, weights * sample.values)[0]
        move = -level @ np.linalg.pinv(np.array(slopes))
        place = place + sample.cell * move * (np.linalg.norm(move) < 1)
    ring = np.abs(np.linalg.norm(steps, axis=1) - 1.5 * _CORE) < 1
    sizes = np.linalg.norm(sample.values[ring], axis=1)
    if not ring.any() or np.quantile(sizes, 0.25) < _CLEAR_OF_ZERO * sample.noise.mean():
        return None
    (xx, yx), (xy, yy) = slopes
    return Core(float(place[0]), float(place[1]), winding, float(yx - xy), float(xx + yy))
