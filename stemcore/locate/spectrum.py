"""Candidate lattices from the peaks of an image's power spectrum."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from stemcore.locate.geometry import THREE_BY_THREE, doubled_cells, reduce_basis, shortest_edge
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.parallel import for_each

_TILE = 640  # spectra of tiles are averaged: peaks split by domains merge, and the noise floor steadies
_MOST_TILES = 6  # along an edge: 36 spectra are steady enough, so larger images cost no more
_FEWEST_CYCLES = 2.5  # across a tile: slower waves are the background and the taper
_SHORTEST_PERIOD = 3.0  # px: shorter waves are the detector's and the scan's, since no cell is that small
_ABOVE_FLOOR = 25.0  # the highest of a million values of pure noise is about 20 times their median
_WEAKEST = 1e-3  # of the strongest peak's power: weaker ones cannot change which cell explains most
# A cell twice as large must explain this many times the power. The second is tried if the first one's cell fails.
_COSTS_OF_DOUBLING = (1.5, 1.1)
_INDEX_TOLERANCE = 0.1  # of a whole index: allows 3% strain at third order, and admits 4% of unrelated peaks
_MOST_CRYSTALS = 3  # a substrate, a film and a cap
_NOT_COLLINEAR = 0.3  # the sine between two peaks: nearer one line, they fix the cell poorly
_NEAR_SPACING = 0.15  # in the logarithm: under half the step of √2 to the next larger or smaller cell


def candidate_lattices(pixels: Floats, spacing: float | None = None) -> Iterator[Floats]:
    """Yield lattice vectors (two rows) for each crystal in the frame, the strongest first.

    With `spacing`, only cells whose shorter edge is near it are offered.
    """
    frequencies, powers = _bragg_peaks(pixels)
    for _ in range(_MOST_CRYSTALS):
        cells = _cells_of(frequencies, spacing)
        if len(cells) == 0:
            return
        vectors, larger = (_best_cell(cells, frequencies, powers, cost) for cost in _COSTS_OF_DOUBLING)
        yield vectors
        if not np.allclose(vectors, larger, rtol=0.01, atol=0.1):
            yield larger
        unexplained = ~_explained(larger, frequencies)
        frequencies = frequencies[unexplained]
        powers = powers[unexplained]


def _power_spectrum(pixels: Floats) -> tuple[Floats, tuple[int, int]]:
    """Return the summed power spectrum of tapered tiles, centred on zero frequency, and a tile's shape.

    A small tile is padded, so that its peaks are sampled twice as finely as it resolves them.
    """
    image_height, image_width = pixels.shape
    height = min(image_height, _TILE)
    width = min(image_width, _TILE)
    taper = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1]).astype(np.float32)
    rows, columns = (fft.next_fast_len(2 * side if side < _TILE // 2 else side) for side in (height, width))

    def power(corner: tuple[int, int]) -> Floats:
        top, left = corner
        tile = pixels[top : top + height, left : left + width]
        centred = (tile - np.average(tile, weights=taper)).astype(np.float32)
        spectrum = fft.rfft2(centred * taper, (rows, columns))
        return np.asarray(spectrum.real**2 + spectrum.imag**2)

    corners = itertools.product(_tile_starts(image_height, height), _tile_starts(image_width, width))
    half = sum(for_each(power, corners), np.zeros((rows, columns // 2 + 1)))
    # A real image has the same power at opposite frequencies.
    other_half = half[-np.arange(rows), (columns - 1) // 2 : 0 : -1]
    return fft.fftshift(np.hstack([half, other_half])), (height, width)


def _tile_starts(image_side: int, tile_side: int) -> Ints:
    """Spread tiles along one axis so that they overlap by half, unless that would take too many."""
    count = math.ceil(2 * (image_side - tile_side) / tile_side) + 1
    return np.linspace(0, image_side - tile_side, min(_MOST_TILES, count)).astype(int)


def _bragg_peaks(pixels: Floats) -> tuple[Floats, Floats]:
    """Return the peaks' frequencies (fx, fy), one of each opposite pair, and their powers, the strongest first."""
    power, tile = _power_spectrum(pixels)
    shape = np.array(power.shape)
    places = _highest_maxima(power, tile)
    places = places[power[tuple(places.T)] > _ABOVE_FLOOR * _noise_floor(power, places, tile)]
    if len(places) == 0:
        return np.empty((0, 2)), np.empty(0)

    around = _power_around(power, places, THREE_BY_THREE)
    powers = around.sum(axis=1)
    centroids = places + around @ THREE_BY_THREE / powers[:, None]
    fy, fx = ((centroids - shape // 2) / shape).T
    order = np.argsort(-powers)
    order = order[powers[order] > _WEAKEST * powers.max()][:60]
    return np.column_stack([fx, fy])[order], powers[order]


def _highest_maxima(power: Floats, tile: tuple[int, int]) -> Ints:
    """Return the (row, column) of the highest local maxima in one half plane, at frequencies that a cell could have."""
    shape = np.array(power.shape)
    places = np.argwhere((power == ndimage.maximum_filter(power, 5)) & (power > power.max() * 1e-7))
    fy, fx = ((places - shape // 2) / shape).T
    height, width = tile
    is_in_range = (np.hypot(fy * height, fx * width) >= _FEWEST_CYCLES) & (np.hypot(fy, fx) < 1 / _SHORTEST_PERIOD)
    is_in_half_plane = (fx > 0) | ((fx == 0) & (fy > 0))
    places = places[is_in_range & is_in_half_plane]
    return places[np.argsort(-power[tuple(places.T)])[:400]]


def _noise_floor(power: Floats, places: Ints, tile: tuple[int, int]) -> Floats:
    """Return the median power about each place.

    Scan streaks and the frame's edges draw ridges along the axes, so the median along either axis counts if higher.
    """
    distances = np.concatenate([np.arange(3, 13), -np.arange(3, 13)])
    steps = distances[:, None] * np.array(power.shape) / tile
    vertical = steps * (1, 0)
    horizontal = steps * (0, 1)
    star = np.vstack([vertical, horizontal, steps * (0.7, 0.7), steps * (0.7, -0.7)])
    medians = [np.median(_power_around(power, places, line), axis=1) for line in (vertical, horizontal, star)]
    return np.asarray(np.max(medians, axis=0))


def _power_around(power: Floats, places: Ints, steps: Floats | Ints) -> Floats:
    """Return the (places, steps) powers at these steps from each place."""
    around = (places[:, None] + np.rint(steps).astype(int)) % power.shape
    rows, columns = np.moveaxis(around, -1, 0)
    return power[rows, columns]


def _explained(vectors: Floats, frequencies: Floats) -> Flags:
    """Mark the frequencies that are reflections of a cell, for one cell's vectors or for an array of them."""
    indices = vectors @ frequencies.T
    whole = np.rint(indices)
    return np.asarray((np.abs(indices - whole).max(axis=-2) < _INDEX_TOLERANCE) & whole.any(axis=-2))


def _cells_of(frequencies: Floats, spacing: float | None) -> Floats:
    """Return the cells that any two of the strongest peaks span; with a spacing, those near it, doubled or not."""
    pairs = np.reshape(list(itertools.combinations(frequencies[:10], 2)), (-1, 2, 2))
    pairs = pairs[np.abs(np.linalg.det(pairs)) > _NOT_COLLINEAR * np.linalg.norm(pairs, axis=2).prod(axis=1)]
    cells = [reduce_basis(inverse.T) for inverse in np.linalg.inv(pairs)]
    if spacing is not None:
        cells += [larger for cell in cells for larger in doubled_cells(cell)]
        cells = [cell for cell in cells if abs(np.log(shortest_edge(cell) / spacing)) < _NEAR_SPACING]
    return np.array(cells)


def _best_cell(cells: Floats, frequencies: Floats, powers: Floats, cost: float) -> Floats:
    """Choose the cell that explains most power, after dividing by `cost` for each doubling of its area."""
    # A larger cell also explains superstructure. One that is too small is doubled later, in real space.
    explained_powers = _explained(cells, frequencies) @ powers
    areas = np.abs(np.linalg.det(cells))
    scores = explained_powers * areas ** -np.log2(cost)
    return _polished(cells[np.argmax(scores)], frequencies, powers)


def _polished(vectors: Floats, frequencies: Floats, powers: Floats) -> Floats:
    """Refit a cell to all the peaks that it explains, by weighted least squares."""
    explained = _explained(vectors, frequencies)
    weights = np.sqrt(powers[explained])[:, None]
    indices = np.rint(frequencies[explained] @ vectors.T)
    reciprocal, _, rank, _ = np.linalg.lstsq(indices * weights, frequencies[explained] * weights, rcond=None)
    return reduce_basis(np.linalg.inv(reciprocal).T) if rank == 2 else vectors
