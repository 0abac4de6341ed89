"""How residuals differ with distance, beside the exponential form that the model assumes (figures S2 and S3)."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from stemcore.data.columns import SITE_NAMES, A, B, Columns, find_cells
from stemcore.data.windows import Windows
from stemcore.locate.geometry import shortest_edge
from stemcore.paper.kernels.process_layer import VALUES, make_design
from stemcore.paper.pixels import WindowPixels
from stemcore.runtime.arrays import Floats

_MOST_PIXELS = 100_000
_FARTHEST_CELLS = 10
_GOOD_FIT = 0.1  # root-mean-square misfit, as a share of the largest semivariance


class Semivariances(NamedTuple):
    """Half the mean squared difference between pairs, in bins of their distance."""

    distances: Floats
    values: Floats
    pairs: Floats  # how many are in each bin


@dataclass(frozen=True, eq=False)
class Variogram:
    """Semivariances, with an exponential curve."""

    label: str
    distances: Floats  # px
    semivariances: Floats
    nugget: float
    sill: float  # of the spatial part
    length: float

    def curve(self, distances: Floats) -> Floats:
        return self.nugget - self.sill * np.expm1(-distances / self.length)

    @property
    def misfit(self) -> float:
        """The curve's root-mean-square miss, as a share of the largest semivariance."""
        misses = self.curve(self.distances) - self.semivariances
        return float(np.sqrt(np.mean(misses**2)) / self.semivariances.max())

    @property
    def spatial_share(self) -> float:
        """The curve's rise from the nearest pairs to the farthest, as a share of its height there."""
        near, far = self.curve(self.distances[[0, -1]])
        return float(1 - near / far)


def _half_plane(reach: int) -> list[tuple[int, int]]:
    """List the steps within a square, with only one of each step and its reverse."""
    return [(i, j) for i, j in itertools.product(range(-reach, reach + 1), range(reach + 1)) if j > 0 or i > 0]


def _binned(distances: Floats, squares: Floats, counts: Floats, width: float) -> Semivariances:
    """Pool the steps' sums of squared differences, over `counts` pairs each, in bins of this width."""
    _, bins = np.unique(np.rint(distances / width), return_inverse=True)
    pairs = np.bincount(bins, counts).astype(float)
    is_filled = pairs > 0
    pairs = pairs[is_filled]
    mean_distances = np.bincount(bins, counts * distances)[is_filled] / pairs
    return Semivariances(mean_distances, np.bincount(bins, squares)[is_filled] / (2 * pairs), pairs)


def pixel_semivariances(residuals: Floats, pitch: int) -> Semivariances:
    """Work out the semivariances between the pixels within (n, W, W) windows."""
    side = residuals.shape[1]
    sampled = residuals[:: math.ceil(residuals.size / _MOST_PIXELS)]
    by_pixel = np.ascontiguousarray(np.moveaxis(sampled, 0, -1))
    rows = []
    for dx, dy in _half_plane(side - 1):
        if np.hypot(dx, dy) <= side - 1:
            ends = by_pixel[dy:, max(dx, 0) : side + min(dx, 0)]
            starts = by_pixel[: side - dy, max(-dx, 0) : side - max(dx, 0)]
            changes = ends - starts
            rows.append((pitch * np.hypot(dx, dy), np.vdot(changes, changes), changes.size))
    distances, squares, counts = np.array(rows).T
    return _binned(distances, squares, counts, 0.45 * pitch)


def fitted_variogram(label: str, measured: Semivariances) -> Variogram:
    """Fit a curve by weighted least squares, over a grid of ranges, with a nugget and sill that are not negative."""
    distances = measured.distances
    weights = np.sqrt(measured.pairs / distances)
    weighted = measured.values * weights
    fits = []
    for length in np.geomspace(distances[0] / 3, 5 * distances[-1], 60):
        terms = np.column_stack([np.ones_like(distances), -np.expm1(-distances / length)]) * weights[:, None]
        (nugget, sill), misfit = nnls(terms, weighted)
        fits.append((misfit, nugget, sill, length))
    _, nugget, sill, length = min(fits)
    return Variogram(label, distances, measured.values, float(nugget), float(sill), float(length))


def pixel_variograms(windows: Windows) -> list[Variogram]:
    """Fit each site's variogram of its windows' residuals from a round Gaussian of the typical width."""
    variograms = []
    for site in (A, B):
        pixels = WindowPixels.cut(windows, site, pitch=1)
        positions = windows.fits[site][:, :2]
        amplitudes, _ = pixels.regress(positions, windows.width(site))
        residuals = pixels.values - pixels.columns_drawn(np.column_stack([positions, amplitudes]), windows.width(site))
        variograms.append(fitted_variogram(f"{SITE_NAMES[site]} windows", pixel_semivariances(residuals, pitch=1)))
    return variograms


def line_residuals(regressors: Floats) -> Floats:
    """Give the displacements, (n_A, 2), less one least-squares slope and an intercept for each axis."""
    offsets, displacements = np.hsplit(regressors - regressors.mean(axis=0), 2)
    return displacements - offsets * np.sum(offsets * displacements) / max(np.sum(offsets**2), 1e-300)


def lattice_semivariances(columns: Columns, values: Floats) -> Semivariances:
    """Work out the semivariances of a value at each A column. Pairs come from lattice steps, so the cost is linear."""
    cells = columns.cells[columns.rows[A]]
    vectors = columns.square_vectors
    spacing = shortest_edge(vectors)
    reach = int(np.clip(np.ptp(cells, axis=0).max() // 2, 2, _FARTHEST_CELLS))
    starts = np.arange(0, len(cells), math.ceil(len(cells) / 2000))
    rows = []
    for step in _half_plane(reach):
        distance = np.linalg.norm(step @ vectors)
        if distance <= (reach + 0.2) * spacing:
            ends = find_cells(cells, cells[starts] + step)
            changes = (values[ends] - values[starts])[ends >= 0]
            rows.append((distance, np.sum(changes**2), len(changes)))
    distances, squares, counts = np.array(rows).T
    return _binned(distances, squares, counts, 0.45 * spacing)


def displacement_variograms(windows: Windows) -> list[Variogram]:
    """Fit the variograms in x and y of the displacements that a plain regression leaves."""
    b_columns = np.column_stack([windows.fits[B][:, :2], windows.peaks(B)])
    regressors = make_design(windows.fits[A].copy(), b_columns, windows.columns.neighbours.copy())[VALUES]
    residuals = line_residuals(regressors) * windows.columns.pixel_sides
    return [
        fitted_variogram(f"{axis} displacement", lattice_semivariances(windows.columns, values))
        for axis, values in zip("xy", residuals.T, strict=True)
    ]


def describe_variograms(variograms: list[Variogram], subject: str) -> str:
    """Say how well the exponential curve describes these variograms of the `subject`."""
    worst = max(variograms, key=lambda variogram: variogram.misfit)
    if worst.misfit > _GOOD_FIT:
        return (
            f"The exponential curve misses the variogram of the {worst.label} by {worst.misfit:.0%}, "
            f"so the model describes the {subject} only roughly."
        )
    if max(variogram.spatial_share for variogram in variograms) < 0.1:
        return f"The {subject} are nearly independent of one another, which the model allows for."
    lengths = " and ".join(f"{variogram.length:.3g}" for variogram in variograms)
    return (
        f"Nearby {subject} resemble each other, over about {lengths} px, "
        "and the model's exponential curve follows that well."
    )
