"""Candidate lattices from the peaks of an image's power spectrum."""

import itertools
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
    """Lattice vectors (two rows) for each crystal in the frame, the strongest first.

    With `spacing`, only cells whose shorter edge is near it are offered.
    """
    frequencies, powers = _bragg_peaks(pixels)
    for _ in range(_MOST_CRYSTALS):
        if not len(cells := _cells_of(frequencies, spacing)):
            return
        vectors, larger = (_best_cell(cells, frequencies, powers, cost) for cost in _COSTS_OF_DOUBLING)
        yield vectors
        if not np.allclose(vectors, larger, rtol=0.01, atol=0.1):
            yield larger
        unexplained = ~_explained(larger, frequencies)
        frequencies, powers = frequencies[unexplained], powers[unexplained]


def _power_spectrum(pixels: Floats) -> tuple[Floats, tuple[int, int]]:
    """Centred on zero frequency and sampled at least twice as finely as a tile resolves, with the tile's shape."""
    height, width = tile = min(pixels.shape[0], _TILE), min(pixels.shape[1], _TILE)
    taper = np.outer(np.hanning(height + 2)[1:-1], np.hanning(width + 2)[1:-1]).astype(np.float32)
    padded = [fft.next_fast_len(2 * side if side < _TILE // 2 else side) for side in tile]
    corners = [
        np.linspace(0, whole - side, min(_MOST_TILES, -(-2 * (whole - side) // side) + 1)).astype(int)
        for whole, side in zip(pixels.shape, tile, strict=True)
    ]

    def power(corner: tuple[int, int]) -> Floats:
        patch = pixels[corner[0] : corner[0] + height, corner[1] : corner[1] + width]
        waves = fft.rfft2((patch - np.average(patch, weights=taper)).astype(np.float32) * taper, padded)
        return np.asarray(waves.real**2 + waves.imag**2)

    half = sum(for_each(power, itertools.product(*corners)), np.zeros((padded[0], padded[1] // 2 + 1)))
    return fft.fftshift(np.hstack([half, half[-np.arange(padded[0]), (padded[1] - 1) // 2 : 0 : -1]])), tile


def _bragg_peaks(pixels: Floats) -> tuple[Floats, Floats]:
    """Frequencies (fx, fy), one of each opposite pair, and their powers, strongest first."""
    power, tile = _power_spectrum(pixels)
    size = np.array(power.shape)
    places = np.argwhere((power == ndimage.maximum_filter(power, 5)) & (power > power.max() * 1e-7))
    frequencies = (places - size // 2) / size
    keep = (np.hypot(*(frequencies * tile).T) >= _FEWEST_CYCLES) & (np.hypot(*frequencies.T) < 1 / _SHORTEST_PERIOD)
    keep &= (frequencies[:, 1] > 0) | ((frequencies[:, 1] == 0) & (frequencies[:, 0] > 0))
    places = places[keep]
    places = places[np.argsort(-power[tuple(places.T)])[:400]]

    def around(steps: Floats | Ints) -> Floats:
        return power[tuple(np.moveaxis((places[:, None] + np.rint(steps).astype(int)) % size, -1, 0))]

    # Scan streaks and the frame's edges draw ridges along the axes, so a peak must clear those lines too.
    reach = np.concatenate([np.arange(3, 13), -np.arange(3, 13)])[:, None] * size / tile
    lines = [reach * direction for direction in ([1, 0], [0, 1], [0.7, 0.7], [0.7, -0.7])]
    floor = np.max([np.median(around(steps), axis=1) for steps in (lines[0], lines[1], np.vstack(lines))], axis=0)
    places = places[power[tuple(places.T)] > _ABOVE_FLOOR * floor]
    if len(places) == 0:
        return np.empty((0, 2)), np.empty(0)

    weights = around(THREE_BY_THREE)
    powers = weights.sum(axis=1)
    frequencies = ((places + weights @ THREE_BY_THREE / powers[:, None] - size // 2) / size)[:, ::-1]
    order = np.argsort(-powers)
    order = order[powers[order] > _WEAKEST * powers.max()][:60]
    return frequencies[order], powers[order]


def _explained(vectors: Floats, frequencies: Floats) -> Flags:
    """For one cell's vectors, or for many cells'."""
    indices = vectors @ frequencies.T
    whole = np.rint(indices)
    return np.asarray((np.abs(indices - whole).max(axis=-2) < _INDEX_TOLERANCE) & whole.any(axis=-2))


def _cells_of(frequencies: Floats, spacing: float | None) -> Floats:
    """Those that two of the strongest peaks span."""
    pairs = np.reshape(list(itertools.combinations(frequencies[:10], 2)), (-1, 2, 2))
    pairs = pairs[np.abs(np.linalg.det(pairs)) > _NOT_COLLINEAR * np.linalg.norm(pairs, axis=2).prod(axis=1)]
    cells = [reduce_basis(inverse.T) for inverse in np.linalg.inv(pairs)]
    if spacing is not None:
        cells += [larger for cell in cells for larger in doubled_cells(cell)]
        cells = [cell for cell in cells if abs(np.log(shortest_edge(cell) / spacing)) < _NEAR_SPACING]
    return np.array(cells)


def _best_cell(cells: Floats, frequencies: Floats, powers: Floats, cost: float) -> Floats:
    # A larger cell also explains superstructure. One that is too small is doubled later, in real space.
    scores = _explained(cells, frequencies) @ powers * np.abs(np.linalg.det(cells)) ** -np.log2(cost)
    return _polished(cells[np.argmax(scores)], frequencies, powers)


def _polished(vectors: Floats, frequencies: Floats, powers: Floats) -> Floats:
    explained = _explained(vectors, frequencies)
    weights = np.sqrt(powers[explained])[:, None]
    indices = np.rint(frequencies[explained] @ vectors.T)
    reciprocal, _, rank, _ = np.linalg.lstsq(indices * weights, frequencies[explained] * weights, rcond=None)
    return reduce_basis(np.linalg.inv(reciprocal).T) if rank == 2 else vectors
