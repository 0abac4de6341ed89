"""The pieces of one crystal in a frame: shifted across a fault, mirrored across a twin, or turned."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import affine_lattice, find_cells
from stemcore.locate.geometry import THREE_BY_THREE, cell_size, equivalent_bases
from stemcore.locate.indexing import STEP_TOLERANCE, first_in_each_cell, fractional_indices, lattice_patches
from stemcore.locate.matching import Detail, MeanCell
from stemcore.runtime.arrays import Flags, Floats, Ints, distinct_rows
from stemcore.runtime.parallel import for_each

FEWEST_CELLS = 16
_SEEDS, _SEED_CELLS = 9, 20  # a mean cell is begun from a few cells, so that it is of one grain
_WEAKEST_MATCH = 0.4  # of a good cell's score, for a peak to be indexed
_GOOD_MATCH = 0.72  # the same, for a further grain as a whole
_POOR_MATCH = 0.95  # the same, for a part of a grain
_MOST_PATCHES = 12
_CLEAR = 4.0  # sds by which another grain must match better, to take cells from one that is already there
_MOST_ROUNDS, _MOST_PATTERNS = 4, 24
_SAME_LATTICE = 0.035  # of a cell at each step, which is a turn of 2°
_ALIKE = 0.96  # a correlation: such patterns cannot tell grains apart
_BETTER = 0.7  # of the mismatch
_BENT = 0.3  # of a cell, between the vectors of two parts of one lattice
_LARGEST_SPECTRUM = 1024  # px a side


@dataclass(frozen=True, eq=False)
class Grain:
    """Its vectors go with the mean cell's, so a site has the same fractions in every grain."""

    points: Floats  # the cells' origins
    cells: Ints
    vectors: Floats
    scores: Floats

    def only(self, kept: Flags | Ints) -> "Grain":
        return replace(self, points=self.points[kept], cells=self.cells[kept], scores=self.scores[kept])

    def around(self) -> Ints:
        return find_cells(self.cells, self.cells[:, None] + THREE_BY_THREE)

    def steady_scores(self) -> Floats:
        near = self.around()
        return np.asarray(
            np.average(self.scores[near], axis=1, weights=(near >= 0) * 0.5 ** np.abs(THREE_BY_THREE).sum(1))
        )

    def expected(self, fraction: Floats) -> tuple[Floats, Floats]:
        """Where a site should be, in the grain and in a ring of cells round it; and how well the cell there matches."""
        wanted = (self.cells[:, None] + THREE_BY_THREE).reshape(-1, 2)
        wanted = wanted[distinct_rows(wanted)[0]]
        near = find_cells(self.cells, wanted[:, None] + THREE_BY_THREE)
        steps = ((fraction + 0.5) % 1 - 0.5 - THREE_BY_THREE) @ self.vectors
        closeness = np.exp(-2 * (steps**2).sum(axis=1) / cell_size(self.vectors) ** 2) + 1e-9
        scores = (near >= 0) * self.scores[near]
        # A cell that matches poorly lies at a boundary, and has been pulled by what is beyond it.
        weights = closeness * scores**4
        points = np.einsum("nk,nkd->nd", weights, self.points[near] + steps) / weights.sum(axis=1)[:, None]
        return points, scores @ closeness / closeness.sum()


def _patches(detail: Detail, cell: MeanCell, vectors: Floats, good: float | None = None) -> list[Grain]:
    """The best first."""
    peaks, scores = detail.matches(cell, vectors)
    if len(peaks) == 0:
        return []
    kept = scores > _WEAKEST_MATCH * (good or np.quantile(scores, 0.95))
    peaks, scores = peaks[kept], scores[kept]
    found = [
        Grain(peaks[rows], cells, affine_lattice(cells, peaks[rows])[1:], scores[rows])
        for rows, cells in lattice_patches(peaks, vectors, _MOST_PATCHES)
        if len(rows) >= FEWEST_CELLS // 2
    ]
    return sorted(found, key=lambda grain: -np.sum(grain.scores**4))


def core_of(grain: Grain) -> Floats:
    """The origins of the cells that match well."""
    scores = grain.steady_scores()
    return grain.points[scores >= 0.85 * np.quantile(scores, 0.8)]


def poorly_matched(grains: list[Grain]) -> float:
    """The share of the inner cells that lie in patches which match the mean cell worse than noise can explain."""
    inner = [grain.only(np.flatnonzero(grain.around().min(axis=1) >= 0)) for grain in grains]
    inner = [grain for grain in inner if len(grain.cells)]
    if not inner:
        return 0.0
    good = np.quantile(np.concatenate([grain.steady_scores() for grain in inner]), 0.8)
    noise = np.median(np.concatenate([np.abs(grain.scores - grain.steady_scores()) for grain in inner]))
    poor = [_in_large_pieces(grain, grain.steady_scores() < _POOR_MATCH * good - 2 * noise) for grain in inner]
    return float(np.concatenate(poor).mean())


def learn_cell(detail: Detail, points: Floats, vectors: Floats) -> tuple[MeanCell, Grain] | None:
    """From points that are on the lattice, though not all on one site or in one grain."""
    tree, middles = KDTree(points), points[np.linspace(0, len(points) - 1, _SEEDS + 2).astype(int)[1:-1]]
    seeds = [
        detail.mean_cell(points[tree.query(middle, k=min(_SEED_CELLS, len(points)))[1]], vectors) for middle in middles
    ]
    cell, grain = max(seeds, key=lambda seed: seed.explained * seed.values.std()), None
    for _ in range(2):
        patches = _patches(detail, cell, cell.vectors)
        if not patches:
            return None
        grain = patches[0]
        cell = detail.mean_cell(core_of(grain), grain.vectors)
    assert grain is not None
    return cell, grain


def find_grains(detail: Detail, cell: MeanCell, first: Grain) -> list[Grain]:
    """The largest first."""
    good, grains, tried = float(np.quantile(first.scores, 0.75)), [first], [cell.vectors]
    pool = _patches(detail, cell, cell.vectors, good)
    for _ in range(_MOST_ROUNDS):
        before = len(grains)
        for patch in sorted(pool, key=lambda grain: -np.quantile(grain.scores, 0.8)):
            grains = _with_patch(grains, patch, good)
        if len(tried) > 1 and len(grains) == before:
            break
        pool = []
        for vectors in _other_orientations(detail, cell, grains, good):
            if len(tried) <= _MOST_PATTERNS and not any(_are_alike(cell, vectors, old) for old in tried):
                tried.append(vectors)
                pool += _patches(detail, cell, vectors, good)
        if not pool:
            break
    if len(grains) > 1:
        grains = _merged(
            cell, sorted((_aligned(detail, cell, grain) for grain in grains), key=lambda one: -len(one.cells))
        )
    return sorted(grains, key=lambda grain: -len(grain.cells))


def _are_alike(cell: MeanCell, first: Floats, second: Floats) -> bool:
    """Whether grains with these vectors look the same, but for a shift."""
    change = first @ np.linalg.inv(second)
    if np.abs(change - np.rint(change)).max() > _SAME_LATTICE:
        return False
    return _best_shift(cell, cell, np.rint(change))[0] > _ALIKE


def _best_shift(cell: MeanCell, other: MeanCell, change: Floats) -> tuple[float, Floats]:
    """The greatest correlation of `cell` with the other in a changed basis, and where its origin then is in that."""
    count = len(cell.values)
    changed = other.at(np.moveaxis(np.indices((count, count)), 0, -1) / count @ change)
    waves = [fft.fft2((values - values.mean()) / values.std()) for values in (changed, cell.values)]
    # Padded, so that the best shift need not be a whole sample.
    products = fft.ifft2(fft.ifftshift(np.pad(fft.fftshift(waves[0] * waves[1].conj()), count))).real * 9 / count**2
    return float(products.max()), (
        np.array(np.unravel_index(products.argmax(), products.shape)) / len(products) + 0.5
    ) % 1 - 0.5


def _aligned(detail: Detail, cell: MeanCell, grain: Grain) -> Grain:
    """Where sites are nearly alike, only a whole grain's mean cell shows which way round it is."""
    own = detail.mean_cell(core_of(grain), grain.vectors)
    changes = equivalent_bases(grain.vectors, cell.vectors) or [np.eye(2)]
    matches = [_best_shift(cell, own, change) for change in changes]
    mismatches = 1 - np.array([match for match, _ in matches])
    # Of those that fit about as well as any, the least turned.
    best = int(np.argmax(_BETTER * mismatches <= mismatches.min() + 0.002))
    return _rebased(grain, changes[best], matches[best][1])


def _rebased(grain: Grain, change: Floats, shift: Floats) -> Grain:
    vectors, cells = change @ grain.vectors, np.rint(grain.cells @ np.linalg.inv(change)).astype(np.int64)
    return Grain(grain.points + shift @ vectors, cells, vectors, grain.scores)


def _merged(cell: MeanCell, grains: list[Grain]) -> list[Grain]:
    """Bent rows, or the twins of a ferroelastic, match different patterns and yet are one lattice."""
    for (place, grain), (later, other) in itertools.combinations(enumerate(grains), 2):
        change = np.rint(grain.vectors @ np.linalg.inv(other.vectors))
        if round(abs(np.linalg.det(change))) == 1:
            match, shift = _best_shift(cell, cell, change)
            other = _rebased(other, change, shift)
            if match > _ALIKE and _continues(grain, other, _BENT):
                rest = [one for number, one in enumerate(grains) if number not in (place, later)]
                return _merged(cell, [_joined(grain, other), *rest])
    return grains


def _with_patch(grains: list[Grain], patch: Grain, good: float) -> list[Grain]:
    """The patch takes the cells that no grain has, and those that it clearly matches better."""
    size, scores = cell_size(patch.vectors), patch.steady_scores()
    points, held = (
        np.vstack([grain.points for grain in grains]),
        np.concatenate([grain.steady_scores() for grain in grains]),
    )
    distances, nearest = KDTree(points).query(patch.points)
    is_free, gaps = distances > 0.9 * size, scores - held[nearest]
    for place, grain in enumerate(grains):
        if _continues(grain, patch):
            return [*grains[:place], _joined(grain, patch.only(is_free)), *grains[place + 1 :]]
    # Where two sites are nearly alike the shifted pattern matches everywhere, a little worse. To win, it must be
    # better by a good part of that much, and by more than chance.
    near = patch.around()[:, 1]
    noise = np.median(np.abs(gaps - gaps[near])[near >= 0]) * 1.5 if (near >= 0).any() else 0
    usual = -np.quantile(gaps[~is_free], 0.2) if (~is_free).any() else 0
    # At a crystal's edge the window is half empty, which favours one shift over another by itself.
    around = patch.around()
    is_clear = (gaps > max(_CLEAR * noise, usual / 2, 0.002)) & (around >= 0).all(axis=1)
    kept = _in_large_pieces(patch, (scores > _GOOD_MATCH * good) & (is_free | is_clear), FEWEST_CELLS // 2)
    if not kept.any():
        return grains
    for _ in range(3):
        kept |= (kept[around] & (around >= 0)).any(axis=1) & (is_free | (gaps > 0))
    if kept.sum() < FEWEST_CELLS:
        return grains
    new, tree = patch.only(kept), KDTree(patch.points[kept])
    left = []
    for grain in grains:
        distances, nearest = tree.query(grain.points)
        stays = (distances > 0.9 * size) | (grain.steady_scores() > scores[kept][nearest])
        left.append(grain.only(_in_large_pieces(grain, stays)))
    return [grain for grain in [*left, new] if len(grain.cells)]


def _in_large_pieces(grain: Grain, chosen: Flags, fewest: int = FEWEST_CELLS) -> Flags:
    places, grid = tuple((grain.cells - grain.cells.min(axis=0)).T), np.zeros(np.ptp(grain.cells, axis=0) + 1, bool)
    grid[places] = chosen
    # A line of cells along a boundary is no grain.
    pieces = ndimage.label(grid)[0]
    solid = ndimage.binary_opening(grid, np.ones((2, 2)))
    return np.asarray(chosen & (np.bincount(pieces[solid], minlength=pieces.max() + 1) >= fewest)[pieces[places]])


def _continues(grain: Grain, patch: Grain, slack: float = 0.1) -> bool:
    """Whether they are of one lattice, where they come closest. Their vectors may differ by `slack` cells."""
    size = cell_size(grain.vectors)
    if np.abs(grain.vectors - patch.vectors).max() > slack * size:
        return False
    distances = KDTree(grain.points).query(patch.points)[0]
    closest = patch.points[distances <= distances.min() + 1.2 * size]
    indices = fractional_indices(closest, grain.points, grain.cells, (grain.vectors + patch.vectors) / 2)
    return bool(
        np.quantile(np.linalg.norm((indices - np.rint(indices)) @ grain.vectors, axis=1), 0.75)
        < 0.6 * STEP_TOLERANCE * size
    )


def _joined(grain: Grain, more: Grain) -> Grain:
    if len(more.cells) == 0:
        return grain
    nearest = int(KDTree(grain.points).query(more.points)[0].argmin())
    index = np.rint(fractional_indices(more.points[[nearest]], grain.points, grain.cells, grain.vectors)).astype(
        np.int64
    )
    cells = np.vstack([grain.cells, more.cells - more.cells[nearest] + index])
    both = Grain(np.vstack([grain.points, more.points]), cells, grain.vectors, np.append(grain.scores, more.scores))
    both = both.only(first_in_each_cell(cells))
    return replace(both, vectors=affine_lattice(both.cells, both.points)[1:])


def _other_orientations(detail: Detail, cell: MeanCell, grains: list[Grain], good: float) -> list[Floats]:
    """The cell's vectors, turned or mirrored to match the waves of the part that is not yet explained."""
    size, free = cell_size(cell.vectors) / detail.binning, np.ones(detail.values.shape, bool)
    matched = np.vstack([grain.points[grain.steady_scores() > 0.93 * good] for grain in grains])
    x, y = np.clip(np.rint(detail.small(matched)).astype(int), 0, np.array(free.shape[::-1]) - 1).T
    free[y, x] = False
    free = ndimage.minimum_filter(free, 2 * round(size) + 1, mode="constant", cval=False)
    if free.sum() < FEWEST_CELLS * size**2 / 3:
        return []
    left = detail.values * ndimage.uniform_filter(free.astype(np.float32), round(size) | 1)
    side = min(max(left.shape), _LARGEST_SPECTRUM)
    tiles = [
        left[top : top + side, start : start + side]
        for top in range(0, len(left), side)
        for start in range(0, left.shape[1], side)
    ]
    power = sum(for_each(lambda tile: np.abs(fft.fft2(tile, (side, side))) ** 2, tiles))
    # Grains differ in strain, so their peaks may be a little off the circle.
    amplitudes = np.sqrt(ndimage.gaussian_filter(power, max(1.0, 0.02 * side / size), mode="wrap"))

    own = np.abs(fft.fft2(cell.values))
    own[0, 0] = 0
    strong = np.argwhere(own > 0.2 * own.max())
    indices, angles = (strong + len(own) // 2) % len(own) - len(own) // 2, np.radians(np.arange(0, 360, 0.5))
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    bases = np.array([cell.vectors @ turns, cell.vectors * (1, -1) @ turns])
    frequencies = side * detail.binning * np.einsum("mapv,kv->pmak", np.linalg.inv(bases), indices)
    strength = ndimage.map_coordinates(amplitudes, frequencies[::-1], order=1, mode="grid-wrap") @ own[tuple(strong.T)]
    level = np.median(strength)
    is_peak = strength == ndimage.maximum_filter1d(strength, 13, mode="wrap")
    chosen = np.argwhere(is_peak & (strength > level + 0.6 * (strength.max() - level)) & (strength > 1.3 * level))
    # The least turned first, since of patterns that are alike only the first is tried.
    return sorted(bases[tuple(chosen.T)], key=lambda vectors: float(np.abs(vectors - cell.vectors).sum()))
