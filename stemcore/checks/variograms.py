"""How residuals differ with distance, beside the exponential form that the model assumes (figures S2 and S3)."""

import itertools
from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B, Columns, find_cells
from stemcore.data.windows import Windows
from stemcore.locate.geometry import shortest_edge
from stemcore.paper.kernels.process_layer import VALUES, make_design
from stemcore.paper.pixels import WindowPixels
from stemcore.runtime.arrays import Floats

_MOST_PIXELS = 100_000
_FARTHEST_CELLS = 10
_GOOD_FIT = 0.1  # root-mean-square misfit, as a share of the largest semivariance


@dataclass(frozen=True, eq=False)
class Variogram:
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
        return float(
            np.sqrt(np.mean((self.curve(self.distances) - self.semivariances) ** 2)) / self.semivariances.max()
        )

    @property
    def spatial_share(self) -> float:
        """Of the rise from the nearest pairs to the farthest."""
        near, far = self.curve(self.distances[[0, -1]])
        return float(1 - near / far)


def _half_plane(reach: int) -> list[tuple[int, int]]:
    return [(i, j) for i, j in itertools.product(range(-reach, reach + 1), range(reach + 1)) if j > 0 or i > 0]


def _binned(distances: Floats, squares: Floats, counts: Floats, width: float) -> tuple[Floats, Floats, Floats]:
    bins = np.unique(np.rint(distances / width), return_inverse=True)[1]
    pairs = np.bincount(bins, counts).astype(float)
    kept = pairs > 0
    return (
        np.bincount(bins, counts * distances)[kept] / pairs[kept],
        np.bincount(bins, squares)[kept] / (2 * pairs[kept]),
        pairs[kept],
    )


def pixel_semivariances(residuals: Floats, pitch: int) -> tuple[Floats, Floats, Floats]:
    """Distances, semivariances and numbers of pairs, within (n, W, W) windows."""
    residuals, side = residuals[:: -(-residuals.size // _MOST_PIXELS)], residuals.shape[1]
    rows, by_pixel = [], np.ascontiguousarray(np.moveaxis(residuals, 0, -1))
    for dx, dy in _half_plane(side - 1):
        if np.hypot(dx, dy) <= side - 1:
            change = (
                by_pixel[dy:, max(dx, 0) : side + min(dx, 0)] - by_pixel[: side - dy, max(-dx, 0) : side - max(dx, 0)]
            )
            rows.append((pitch * np.hypot(dx, dy), np.vdot(change, change), change.size))
    distances, squares, counts = np.array(rows).T
    return _binned(distances, squares, counts, 0.45 * pitch)


def fitted_variogram(label: str, distances: Floats, semivariances: Floats, pairs: Floats) -> Variogram:
    """Weighted least squares over a grid of ranges, with a nugget and sill that are not negative."""
    weights, fits = np.sqrt(pairs / distances), []
    for length in np.geomspace(distances[0] / 3, 5 * distances[-1], 60):
        terms = np.column_stack([np.ones_like(distances), -np.expm1(-distances / length)]) * weights[:, None]
        for used in ([0, 1], [0], [1]):
            parts = np.zeros(2)
            parts[used] = np.linalg.lstsq(terms[:, used], semivariances * weights, rcond=None)[0]
            if parts.min() >= 0:
                fits.append((np.sum((terms @ parts - semivariances * weights) ** 2), *parts, length))
    return Variogram(label, distances, semivariances, *map(float, min(fits)[1:]))


def pixel_variograms(windows: Windows) -> list[Variogram]:
    """Of each window's residuals from a round Gaussian of the typical width."""
    variograms = []
    for site in (A, B):
        pixels, positions = WindowPixels.cut(windows, site, 1), windows.fits[site][:, :2]
        slopes, _ = pixels.regress(positions, windows.width(site))
        residuals = pixels.values - pixels.columns_drawn(np.column_stack([positions, slopes]), windows.width(site))
        variograms.append(fitted_variogram(f"{SITE_NAMES[site]} windows", *pixel_semivariances(residuals, 1)))
    return variograms


def line_residuals(regressors: Floats) -> Floats:
    """(n_A, 2) displacements less one least-squares slope and an intercept for each axis."""
    offsets, displacements = np.hsplit(regressors - regressors.mean(axis=0), 2)
    return displacements - offsets * np.sum(offsets * displacements) / max(np.sum(offsets**2), 1e-300)


def lattice_semivariances(columns: Columns, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Of one value for each A column. Pairs come from lattice steps, so the cost is linear."""
    cells, vectors = columns.cells[columns.rows[A]], columns.lattice_vectors_px
    spacing, rows = shortest_edge(vectors), []
    reach = int(np.clip(np.ptp(cells, axis=0).max() // 2, 2, _FARTHEST_CELLS))
    starts = np.arange(0, len(cells), -(-len(cells) // 2000))
    for step in _half_plane(reach):
        distance, others = np.linalg.norm(step @ vectors), find_cells(cells, cells[starts] + step)
        if distance <= (reach + 0.2) * spacing:
            rows.append((distance, np.sum((values[others] - values[starts])[others >= 0] ** 2), np.sum(others >= 0)))
    distances, squares, counts = np.array(rows).T
    return _binned(distances, squares, counts, 0.45 * spacing)


def displacement_variograms(windows: Windows) -> list[Variogram]:
    b_columns = np.column_stack([windows.fits[B][:, :2], windows.peaks(B)])
    regressors = make_design(windows.fits[A].copy(), b_columns, windows.columns.neighbours.copy())[VALUES]
    return [
        fitted_variogram(f"{axis} displacement", *lattice_semivariances(windows.columns, values))
        for axis, values in zip("xy", line_residuals(regressors).T, strict=True)
    ]


def describe_variograms(variograms: list[Variogram], subject: str) -> str:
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
