"""Test a candidate lattice against the image, and find the two sites in its cell."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stemcore.data.columns import affine_lattice, find_cells
from stemcore.locate.correlation import SpotMap, correlate_with_spot
from stemcore.locate.geometry import (
    PARITIES,
    cell_size,
    doubled_cells,
    nearest_distance,
    shortest_edge,
)
from stemcore.locate.indexing import lattice_patches
from stemcore.runtime.arrays import Floats, Ints

_CELL_SAMPLES = 24  # along an edge: sites at halves, thirds and quarters all fall on a sample
_MOST_CELLS_AVERAGED = 400  # noise falls twentyfold; more would only cost time
_FAINTEST_SITE = 0.01  # of the main site's response: below this, a clean image shows the spot's own ripples
_SIGNIFICANT = 5.0  # standard errors: chance does not reach it among the mean cell's 576 samples
_FAINTEST_ALTERNATION = 0.01  # in a clean image, pixel sampling alone makes smaller differences significant
# A cell is doubled when its columns alternate in strength by more than this share of its second site's strength:
# that second site is then a light one, such as oxygen, between two heavy ones that are nearly alike.
_ALTERNATION_OVER_SECOND_SITE = 0.3
_NEAREST_SECOND_SITE = 0.3  # of the shorter edge: a nearer maximum is the main column's own shoulder
_FEW_CELLS = np.array([[3, 0], [0, 3]])  # too far to share a column


@dataclass(frozen=True)
class Crystal:
    """The strongest sublattice, indexed, and where the second one sits in its cell."""

    spots: SpotMap
    points: Floats
    cells: Ints
    vectors: Floats
    second_site: Floats | None  # fractional
    second_strength: float = 0.0


def find_crystal(pixels: Floats, vectors: Floats, may_double: bool) -> Crystal | None:
    """None if the image's columns do not follow these lattice vectors."""
    crystal = _index(correlate_with_spot(pixels, cell_size(vectors)), vectors)
    if crystal is None or not may_double:
        return crystal
    # The strongest Fourier peaks of a perovskite are often {110}, whose cell holds one column, A or B alike.
    contrast, parity = _alternation(crystal)
    if contrast > max(_FAINTEST_ALTERNATION, _ALTERNATION_OVER_SECOND_SITE * crystal.second_strength):
        return find_crystal(pixels, doubled_cells(crystal.vectors)[parity], may_double=False) or crystal
    return crystal


def _index(spots: SpotMap, vectors: Floats) -> Crystal | None:
    rows, cells = np.empty(0, int), np.empty((0, 2), int)
    # With bent rows the Fourier peak belongs to one part of the frame; the patch's own mean lattice reaches further.
    for _ in range(3):
        patches = lattice_patches(spots.peaks, vectors, most=4)
        best = max(
            patches, key=lambda patch: len(patch[0]) * spots.response_at(spots.peaks[patch[0]]).sum(), default=None
        )
        if best is None or len(best[0]) <= len(rows):
            break
        rows, cells = best
        vectors = affine_lattice(cells, spots.peaks[rows])[1:]
    # Among many spots, noise alone closes a few cells.
    if len(rows) <= min(len(spots.peaks) / 5, 8 * np.log2(1 + len(spots.peaks) / 50)):
        return None
    points = spots.peaks[rows]
    return Crystal(spots, points, cells, vectors, *_second_site(spots, points, vectors))


def _second_site(spots: SpotMap, points: Floats, vectors: Floats) -> tuple[Floats | None, float]:
    """The strongest other maximum of the mean cell, and its strength beside the main site's."""
    fractions = np.stack(np.meshgrid(*[np.arange(_CELL_SAMPLES) / _CELL_SAMPLES] * 2, indexing="ij"), axis=-1)
    sample = points[:: -(-len(points) // _MOST_CELLS_AVERAGED)]
    steps = ((fractions + 0.5) % 1 - 0.5) @ vectors
    responses = spots.response_at(sample, steps)
    mean, error = responses.mean(axis=0), responses.std(axis=0) / np.sqrt(len(sample))
    clear = (mean == ndimage.maximum_filter(mean, 5, mode="wrap")) & (mean > _SIGNIFICANT * error)
    for i, j in sorted(np.argwhere(clear), key=lambda place: -mean[tuple(place)]):
        strength = float(mean[i, j] / mean[0, 0])
        if (
            nearest_distance(vectors, fractions[i, j]) > _NEAREST_SECOND_SITE * shortest_edge(vectors)
            and strength > _FAINTEST_SITE
        ):
            return fractions[i, j], strength
    return None, 0.0


def _alternation(crystal: Crystal) -> tuple[float, int]:
    """The largest significant difference, in height or in width, between two halves of the lattice; and which."""
    spots, points = crystal.spots, crystal.points
    response, local_mean = spots.response_at(points), spots.sample(spots.local_mean, points)
    between = spots.sample(spots.local_mean, points + crystal.vectors.mean(axis=0))
    strengths = np.array([response / response.mean(), local_mean / np.mean(local_mean - between)])
    contrasts = []
    # A cell that already has two sites can only be the small, centred one; other alternations are superstructure.
    for parity in PARITIES if crystal.second_site is None else PARITIES[:1]:
        step = np.array([1, 0] if parity[0] else [0, 1])
        before, after = (find_cells(crystal.cells, crystal.cells + sign * step) for sign in (-1, 1))
        whole = (before >= 0) & (after >= 0)
        if whole.sum() <= 8:
            return 0.0, 0
        signs = 1 - 2 * (crystal.cells @ parity % 2)
        differences = (signs * (strengths - (strengths[:, before] + strengths[:, after]) / 2))[:, whole]
        # Neighbouring differences share columns, which makes their mean's variance 8/3 of the usual.
        means, errors = np.abs(differences.mean(axis=1)), differences.std(axis=1) / np.sqrt(whole.sum() * 3 / 8)
        means *= means > _SIGNIFICANT * errors
        # An antiphase boundary turns the sign, so also compare each difference with those a few cells away.
        lasting = []
        for later in find_cells(crystal.cells[whole], crystal.cells[whole] + _FEW_CELLS[:, None]):
            products, pairs = np.where(later < 0, 0, differences * differences[:, later]), max(np.sum(later >= 0), 1)
            mean, error = products.sum(axis=1) / pairs, np.linalg.norm(products, axis=1) / pairs
            lasting.append(np.sqrt(np.abs(mean)) * (mean > _SIGNIFICANT * error))
        means = np.maximum(means, np.min(lasting, axis=0))
        contrasts.append(float(means.max()))
    return max(contrasts), int(np.argmax(contrasts))
