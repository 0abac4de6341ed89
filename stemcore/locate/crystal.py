"""Test a candidate lattice against the image, and find the two sites in its cell."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stemcore.data.columns import find_cells
from stemcore.locate.correlation import SpotMap, correlate_with_spot
from stemcore.locate.geometry import PARITIES, cell_size, doubled_cells, nearest_distance, shortest_edge, wrapped
from stemcore.locate.indexing import Patch, lattice_patches, lattice_vectors
from stemcore.runtime.arrays import Floats, Ints

_CELL_SAMPLES = 24  # along an edge: sites at halves, thirds and quarters all fall on a sample
_MOST_CELLS_AVERAGED = 400  # noise falls twentyfold; more would only cost time
_FAINTEST_SITE = 0.01  # of the main site's response: below this, a clean image shows the spot's own ripples
_SIGNIFICANT = 5.0  # standard errors: chance does not reach it among the mean cell's 576 samples
_FAINTEST_ALTERNATION = 0.01  # in a clean image, pixel sampling alone makes smaller differences significant
# A cell is doubled when its columns alternate in strength by more than this share of its second site's strength:
# that second site is then of a light element, such as oxygen, between two heavy ones that are nearly alike.
_ALTERNATION_OVER_SECOND_SITE = 0.3
_NEAREST_SECOND_SITE = 0.3  # of the shorter edge: a nearer maximum is the main column's own shoulder
_FEW_CELLS = np.array([[3, 0], [0, 3]])  # too far to share a column


@dataclass(frozen=True)
class Crystal:
    """Holds the strongest sublattice, indexed, and where the second one sits in its cell."""

    spots: SpotMap
    points: Floats
    cells: Ints
    vectors: Floats
    second_site: Floats | None  # fractional
    second_strength: float  # its response over the main site's


def find_crystal(pixels: Floats, vectors: Floats, may_double: bool) -> Crystal | None:
    """Index the image's spots on these lattice vectors, or return None if they do not follow them."""
    crystal = _index(correlate_with_spot(pixels, cell_size(vectors)), vectors)
    if crystal is None or not may_double:
        return crystal
    # The strongest Fourier peaks of a perovskite are often {110}, whose cell holds one column, A or B alike.
    contrast, parity = _alternation(crystal)
    if contrast > max(_FAINTEST_ALTERNATION, _ALTERNATION_OVER_SECOND_SITE * crystal.second_strength):
        return find_crystal(pixels, doubled_cells(crystal.vectors)[parity], may_double=False) or crystal
    return crystal


def _index(spots: SpotMap, vectors: Floats) -> Crystal | None:
    """Find the large, bright patch of spots on this lattice, unless chance could explain it."""

    def merit(patch: Patch) -> float:
        return len(patch.rows) * spots.response_at(spots.peaks[patch.rows]).sum()

    patch = Patch(np.empty(0, int), np.empty((0, 2), int))
    # With bent rows the Fourier peak belongs to one part of the frame; the patch's own mean lattice reaches further.
    for _ in range(3):
        best = max(lattice_patches(spots.peaks, vectors, most=4), key=merit, default=None)
        if best is None or len(best.rows) <= len(patch.rows):
            break
        patch = best
        vectors = lattice_vectors(patch.cells, spots.peaks[patch.rows])
    # Among many spots, noise alone closes a few cells.
    by_chance = min(len(spots.peaks) / 5, 8 * np.log2(1 + len(spots.peaks) / 50))
    if len(patch.rows) <= by_chance:
        return None
    points = spots.peaks[patch.rows]
    second_site, second_strength = _second_site(spots, points, vectors)
    return Crystal(spots, points, patch.cells, vectors, second_site, second_strength)


def _second_site(spots: SpotMap, points: Floats, vectors: Floats) -> tuple[Floats | None, float]:
    """Return the place of the mean cell's strongest other maximum, and its response over the main site's."""
    fractions = np.moveaxis(np.indices((_CELL_SAMPLES, _CELL_SAMPLES)), 0, -1) / _CELL_SAMPLES
    sample = points[:: math.ceil(len(points) / _MOST_CELLS_AVERAGED)]
    responses = spots.response_at(sample, wrapped(fractions) @ vectors)
    mean = responses.mean(axis=0)
    error = responses.std(axis=0) / np.sqrt(len(sample))
    is_peak = (mean == ndimage.maximum_filter(mean, 5, mode="wrap")) & (mean > _SIGNIFICANT * error)
    order = np.argsort(-mean[is_peak], kind="stable")
    for fraction, response in zip(fractions[is_peak][order], mean[is_peak][order], strict=True):
        strength = float(response / mean[0, 0])
        is_apart = nearest_distance(vectors, fraction) > _NEAREST_SECOND_SITE * shortest_edge(vectors)
        if is_apart and strength > _FAINTEST_SITE:
            return fraction, strength
    return None, 0.0


def _alternation(crystal: Crystal) -> tuple[float, int]:
    """Return the largest significant contrast between two halves of the lattice, and its place in PARITIES."""
    spots = crystal.spots
    response = spots.response_at(crystal.points)
    local_mean = spots.sample(spots.local_mean, crystal.points)
    mean_between = spots.sample(spots.local_mean, crystal.points + crystal.vectors.mean(axis=0))
    # The first row grows with a column's height, and the second with its width too.
    strengths = np.array([response / response.mean(), local_mean / np.mean(local_mean - mean_between)])
    # A cell that already has two sites can only be the small, centred one; other alternations are superstructure.
    parities = PARITIES if crystal.second_site is None else PARITIES[:1]
    contrasts = []
    for parity in parities:
        step = np.array([1, 0] if parity[0] else [0, 1])  # to the other half
        before = find_cells(crystal.cells, crystal.cells - step)
        after = find_cells(crystal.cells, crystal.cells + step)
        has_both = (before >= 0) & (after >= 0)
        if has_both.sum() <= 8:
            return 0.0, 0
        signs = 1 - 2 * (crystal.cells @ parity % 2)
        differences = signs * (strengths - (strengths[:, before] + strengths[:, after]) / 2)
        differences = differences[:, has_both]
        contrast = np.maximum(_mean_contrast(differences), _local_contrast(differences, crystal.cells[has_both]))
        contrasts.append(float(contrast.max()))
    return max(contrasts), int(np.argmax(contrasts))


def _mean_contrast(differences: Floats) -> Floats:
    """Return the size of each row's mean, or 0 where it is not significant."""
    _, count = differences.shape
    means = np.abs(differences.mean(axis=1))
    # Neighbouring differences share columns, which makes their mean's variance 8/3 of the usual.
    errors = differences.std(axis=1) / np.sqrt(count * 3 / 8)
    return np.where(means > _SIGNIFICANT * errors, means, 0)


def _local_contrast(differences: Floats, cells: Ints) -> Floats:
    """Return each row's contrast from its covariance over a few cells, which survives an antiphase boundary."""
    contrasts = []
    for step in _FEW_CELLS:
        partners = find_cells(cells, cells + step)
        pair_count = max(np.sum(partners >= 0), 1)
        products = np.where(partners < 0, 0, differences * differences[:, partners])
        covariances = products.sum(axis=1) / pair_count
        errors = np.linalg.norm(products, axis=1) / pair_count
        contrasts.append(np.where(covariances > _SIGNIFICANT * errors, np.sqrt(np.abs(covariances)), 0))
    return np.asarray(np.min(contrasts, axis=0))
