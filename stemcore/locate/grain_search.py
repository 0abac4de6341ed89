"""Find the pieces of one crystal in a frame: shifted across a fault, mirrored across a twin, or turned."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from stemcore.data.columns import find_cells
from stemcore.locate.geometry import cell_size, equivalent_bases, wrapped
from stemcore.locate.grains import FEWEST_CELLS, Grain
from stemcore.locate.indexing import lattice_patches, lattice_vectors
from stemcore.locate.matching import Detail, MeanCell
from stemcore.locate.orientations import other_orientations
from stemcore.runtime.arrays import Flags, Floats

# A mean cell is begun from a few cells, so that it is of one grain.
_SEEDS = 9
_SEED_CELLS = 20
_WEAKEST_MATCH = 0.4  # of a good cell's score, for a peak to be indexed
_GOOD_MATCH = 0.72  # of a good cell's score, for a further grain as a whole
_MOST_PATCHES = 12
_CLEAR = 4.0  # sds by which another grain must match better, to take cells from one that is already there
_MOST_ROUNDS = 4
_MOST_PATTERNS = 24
_SAME_LATTICE = 0.035  # of a cell at each step, which is a turn of 2°
_ALIKE = 0.96  # a correlation: such patterns cannot tell grains apart
_BETTER = 0.7  # of the mismatch
_BENT = 0.3  # of a cell, between the vectors of two parts of one lattice


class _Match(NamedTuple):
    """Says how well one mean cell matches another, at the best shift."""

    correlation: float
    shift: Floats  # fractions


def learn_cell(detail: Detail, points: Floats, vectors: Floats) -> tuple[MeanCell, Grain] | None:
    """Find the mean cell and its first grain, from points on the lattice that need not share a site or a grain."""
    tree = KDTree(points)
    spread_rows = np.linspace(0, len(points) - 1, _SEEDS + 2).astype(int)[1:-1]
    _, clusters = tree.query(points[spread_rows], k=min(_SEED_CELLS, len(points)))
    seeds = [detail.mean_cell(points[cluster], vectors) for cluster in clusters]
    cell = max(seeds, key=lambda seed: seed.explained * seed.values.std())
    for _ in range(2):
        patches = _matching_patches(detail, cell, cell.vectors)
        if not patches:
            return None
        grain = patches[0]
        cell = detail.mean_cell(grain.well_matched_points(), grain.vectors)
    return cell, grain


def find_grains(detail: Detail, cell: MeanCell, first: Grain) -> list[Grain]:
    """Find every grain that shows this mean cell, shifted, turned or mirrored. The largest comes first."""
    good_score = float(np.quantile(first.scores, 0.75))
    grains = [first]
    tried_vectors = [cell.vectors]
    patches = _matching_patches(detail, cell, cell.vectors, good_score)
    for _ in range(_MOST_ROUNDS):
        count_before = len(grains)
        for patch in sorted(patches, key=lambda patch: -np.quantile(patch.scores, 0.8)):
            grains = _with_patch(grains, patch, good_score)
        if len(tried_vectors) > 1 and len(grains) == count_before:
            break
        patches = []
        for vectors in other_orientations(detail, cell, grains, good_score):
            if len(tried_vectors) > _MOST_PATTERNS:
                break
            if not any(_look_alike(cell, vectors, tried) for tried in tried_vectors):
                tried_vectors.append(vectors)
                patches += _matching_patches(detail, cell, vectors, good_score)
        if not patches:
            break
    if len(grains) > 1:
        aligned = [_aligned(detail, cell, grain) for grain in grains]
        grains = _merged(cell, _largest_first(aligned))
    return _largest_first(grains)


def _largest_first(grains: list[Grain]) -> list[Grain]:
    return sorted(grains, key=lambda grain: -len(grain.cells))


def _matching_patches(detail: Detail, cell: MeanCell, vectors: Floats, good_score: float | None = None) -> list[Grain]:
    """Find the pieces of lattice in which the image matches the mean cell on these vectors, the best first."""
    peaks, scores = detail.matches(cell, vectors)
    if len(peaks) == 0:
        return []
    is_strong = scores > _WEAKEST_MATCH * (good_score or np.quantile(scores, 0.95))
    peaks = peaks[is_strong]
    scores = scores[is_strong]
    patches = [
        Grain(peaks[rows], cells, lattice_vectors(cells, peaks[rows]), scores[rows])
        for rows, cells in lattice_patches(peaks, vectors, _MOST_PATCHES)
        if len(rows) >= FEWEST_CELLS // 2
    ]
    return sorted(patches, key=lambda patch: -np.sum(patch.scores**4))


def _with_patch(grains: list[Grain], patch: Grain, good_score: float) -> list[Grain]:
    """Let a patch take the cells that no grain has, and those that it clearly matches better."""
    overlap = 0.9 * cell_size(patch.vectors)  # nearer origins are rivals for one cell
    distances, rivals = KDTree(np.vstack([grain.points for grain in grains])).query(patch.points)
    is_free = distances > overlap
    for number, grain in enumerate(grains):
        if grain.is_continued_by(patch):
            extended = grains.copy()
            extended[number] = grain.joined(patch.only(is_free))
            return extended

    scores = patch.smoothed_scores()
    rival_scores = np.concatenate([grain.smoothed_scores() for grain in grains])[rivals]
    is_won = _cells_won(patch, is_free, scores - rival_scores, scores > _GOOD_MATCH * good_score)
    if is_won.sum() < FEWEST_CELLS:
        return grains
    won_tree = KDTree(patch.points[is_won])
    remaining = []
    for grain in grains:
        distances, rivals = won_tree.query(grain.points)
        stays = (distances > overlap) | (grain.smoothed_scores() > scores[is_won][rivals])
        remaining.append(grain.only(grain.in_large_pieces(stays)))
    return [grain for grain in [*remaining, patch.only(is_won)] if len(grain.cells)]


def _cells_won(patch: Grain, is_free: Flags, gains: Floats, is_good: Flags) -> Flags:
    """Mark the cells of a patch that make a new grain. `gains` are their scores less those of their rivals."""
    # Where two sites are nearly alike the shifted pattern matches everywhere, a little worse. To win, it must be
    # better by a good part of that much, and by more than chance.
    usual_loss = -np.quantile(gains[~is_free], 0.2) if (~is_free).any() else 0
    noise = _scatter_between_neighbours(patch, gains)
    # At a crystal's edge the window is half empty, which favours one shift over another by itself.
    around = patch.around()
    is_interior = (around >= 0).all(axis=1)
    is_clearly_better = is_interior & (gains > max(_CLEAR * noise, usual_loss / 2, 0.002))
    is_won = patch.in_large_pieces(is_good & (is_free | is_clearly_better), FEWEST_CELLS // 2)
    # From that core it spreads over the cells where it is better at all.
    for _ in range(3):
        is_beside_won = (is_won[around] & (around >= 0)).any(axis=1)
        is_won |= is_beside_won & (is_free | (gains > 0))
    return is_won


def _scatter_between_neighbours(patch: Grain, values: Floats) -> float:
    """Return the robust sd of the differences between neighbouring cells, along the vector where it is less.

    A boundary is a real step in the values, which would pass for noise along a vector that crosses it.
    """
    sds = []
    for step in ((1, 0), (0, 1)):
        previous = find_cells(patch.cells, patch.cells - step)
        differences = (values - values[previous])[previous >= 0]
        if len(differences):
            sds.append(1.5 * float(np.median(np.abs(differences))))
    return min(sds, default=0.0)


def _look_alike(cell: MeanCell, first: Floats, second: Floats) -> bool:
    """Say whether grains with these two pairs of vectors look the same, but for a shift."""
    change = first @ np.linalg.inv(second)
    if np.abs(change - np.rint(change)).max() > _SAME_LATTICE:
        return False
    return _best_match(cell, cell, np.rint(change)).correlation > _ALIKE


def _best_match(cell: MeanCell, other: MeanCell, change: Floats) -> _Match:
    """Correlate `cell` with the other in a changed basis. The shift is where its origin lies in that basis."""
    count = len(cell.values)
    changed = other.at(np.moveaxis(np.indices((count, count)), 0, -1) / count @ change)
    changed_spectrum, own_spectrum = (
        fft.fft2((values - values.mean()) / values.std()) for values in (changed, cell.values)
    )
    # The spectrum is padded to three times its side, so that the best shift need not be a whole sample.
    padded = np.pad(fft.fftshift(changed_spectrum * own_spectrum.conj()), count)
    correlations = fft.ifft2(fft.ifftshift(padded)).real * 9 / count**2
    best = np.array(np.unravel_index(correlations.argmax(), correlations.shape))
    return _Match(float(correlations.max()), wrapped(best / len(correlations)))


def _aligned(detail: Detail, cell: MeanCell, grain: Grain) -> Grain:
    """Give a grain the basis and origin that match the mean cell best.

    Where sites are nearly alike, only a whole grain's own mean cell shows which way round it is.
    """
    own_cell = detail.mean_cell(grain.well_matched_points(), grain.vectors)
    changes = equivalent_bases(grain.vectors, cell.vectors) or [np.eye(2)]
    matches = [_best_match(cell, own_cell, change) for change in changes]
    mismatches = 1 - np.array([match.correlation for match in matches])
    is_about_as_good = _BETTER * mismatches <= mismatches.min() + 0.002
    least_turned = int(np.argmax(is_about_as_good))
    return grain.rebased(changes[least_turned], matches[least_turned].shift)


def _merged(cell: MeanCell, grains: list[Grain]) -> list[Grain]:
    """Join the grains that match different patterns and yet are one lattice, as bent rows and ferroelastic twins do."""
    for first, second in itertools.combinations(grains, 2):
        change = np.rint(first.vectors @ np.linalg.inv(second.vectors))
        if round(abs(np.linalg.det(change))) != 1:
            continue
        match = _best_match(cell, cell, change)
        rebased = second.rebased(change, match.shift)
        if match.correlation > _ALIKE and first.is_continued_by(rebased, _BENT):
            others = [grain for grain in grains if grain not in (first, second)]
            return _merged(cell, [first.joined(rebased), *others])
    return grains
