"""The sites of a mean cell: the fewest Gaussians that explain it. They are fitted to its Fourier coefficients."""

import itertools
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from stemcore.data.columns import SITE_NAMES
from stemcore.locate.geometry import THREE_BY_THREE, cell_size, distances_between
from stemcore.locate.matching import MeanCell
from stemcore.runtime.arrays import Flags, Floats

_SIGNIFICANT = 5.0  # standard errors: chance does not reach it anywhere in a mean cell
# Of the strongest site's height. A probe's own rings reach a few percent, and gather in the holes of a lattice.
_FAINTEST_SECOND, _FAINTEST_FURTHER = 0.04, 0.09
PLAIN_SITE = 0.3  # the same: a fainter site must have a maximum of its own, and show in single cells
_CLOSEST = 1.7  # widths: two nearer Gaussians are one column with a tail
_NO_DIP = 0.85  # of the lower site
_WORTH_A_SITE = 0.45  # of the misfit, that a site with no maximum of its own must remove
_LOOSE = 0.15  # how little it costs for a site's width, the ellipse and the skirt to depart from the plain ones
_SKIRT_WIDTH = 2.2
_SHARED = 4  # parameters: the width's logarithm, the ellipse and the skirt. A site has a height, a place and a width.


class Sites(NamedTuple):
    """The strongest first."""

    fractions: Floats  # (k, 2) of the lattice vectors
    heights: Floats
    widths: Floats  # px
    misfit: float = 0.0  # the rms that the sites leave of the mean cell, over its own

    def only(self, kept: Flags) -> "Sites":
        return Sites(self.fractions[kept], self.heights[kept], self.widths[kept], self.misfit)

    def distances(self, vectors: Floats) -> Floats:
        """From each site to the nearest other column."""
        return np.asarray(distances_between(vectors, self.fractions).min(axis=1))

    def bridges(self, cell: MeanCell) -> Floats:
        """(n, 2) the steps in px between the pairs of sites that have hardly a dip between them."""
        floor, found = float(cell.values.min()), []
        for first, second in itertools.combinations(self.fractions, 2):
            step = min(second - first + THREE_BY_THREE, key=lambda way: float(np.linalg.norm(way @ cell.vectors)))
            along = cell.at(first + np.linspace(0, 1, 9)[:, None] * step) - floor
            if along[1:-1].min() > _NO_DIP * along[[0, -1]].min() and along.min() > along.max() / 2:
                found.append(step @ cell.vectors)
        return np.reshape(found, (-1, 2))


class _Fit:
    """Parameters are the shared ones, and then four for each site."""

    def __init__(self, cell: MeanCell) -> None:
        self.cell, self.size, count = cell, cell_size(cell.vectors), len(cell.values)
        self.indices = np.moveaxis(np.array(np.meshgrid(*[fft.fftfreq(count, 1 / count)] * 2, indexing="ij")), 0, -1)
        self.waves = 2 * np.pi * self.indices @ np.linalg.inv(cell.vectors).T
        self.observed = fft.fft2(cell.values) / count**2
        self.observed[0, 0] = 0
        self.scale = float(np.ptp(cell.values)) or 1.0
        noise = np.mean(np.abs(fft.fft2(cell.scatter[:60])) ** 2, axis=0) / count**4
        self.noise, power = noise / len(cell.scatter), np.abs(self.observed) ** 2
        clear = (power > 12 * self.noise) & (power > 1e-5 * power.max()) | (power == power.max())
        lengths = np.linalg.norm(self.waves, axis=-1)
        self.used = (lengths > 0) & (lengths < 1.3 * lengths[clear].max()) & (self.indices @ (1, 1e-3) > 0)

    def _terms(self, values: Floats, at: Flags | EllipsisType) -> tuple[Floats, Floats, Floats, np.ndarray]:
        """With the sites along a last axis: the core's exponent, the core, the skirt, and their common factor."""
        (log_width, stretch, shear), sites = values[:3], values[_SHARED:].reshape(-1, 4)
        x, y = np.moveaxis(self.waves[at], -1, 0)
        squares = (1 + stretch) * x**2 + (1 - stretch) * y**2 + 2 * shear * x * y
        variances = np.exp(2 * (log_width + sites[:, 3]))
        exponents = np.maximum(squares, 0)[..., None] * variances / 2
        phases = np.exp(-2j * np.pi * (self.indices[at] @ sites[:, 1:3].T))
        skirts = _SKIRT_WIDTH**2 * np.exp(-(_SKIRT_WIDTH**2) * exponents)
        return exponents, np.exp(-exponents), skirts, phases * (variances * 2 * np.pi / self.size**2)

    def model(self, values: Floats, at: Flags | EllipsisType = ...) -> np.ndarray:
        _, cores, skirts, factors = self._terms(values, at)
        return np.asarray(((cores + values[3] * (skirts - cores)) * factors) @ values[_SHARED::4])

    def slopes(self, values: Floats) -> np.ndarray:
        """(used waves, parameters) of the model."""
        (exponents, cores, skirts, factors), (x, y) = self._terms(values, self.used), self.waves[self.used].T
        (log_width, _, _, skirt), (heights, _, _, log_widths) = values[:_SHARED], values[_SHARED:].reshape(-1, 4).T
        by_height = (cores + skirt * (skirts - cores)) * factors
        by_exponent = -((1 - skirt) * cores + skirt * _SKIRT_WIDTH**2 * skirts) * factors * heights
        by_width = 2 * (by_height * heights + by_exponent * exponents)
        by_square = by_exponent @ np.exp(2 * (log_width + log_widths)) / 2
        by_place = -2j * np.pi * (by_height * heights)[..., None] * self.indices[self.used][:, None]
        by_skirt = ((skirts - cores) * factors) @ heights
        shared = by_width.sum(axis=1), by_square * (x**2 - y**2), by_square * 2 * x * y, by_skirt
        return np.column_stack([*shared, np.dstack([by_height, by_place, by_width]).reshape(len(x), -1)])

    def misfit(self, values: Floats) -> float:
        return float(np.sum(np.abs(self.model(values, self.used) - self.observed[self.used]) ** 2))

    def improved(self, start: Floats) -> Floats:
        count, observed = (len(start) - _SHARED) // 4, self.observed[self.used]
        loose = np.append([0, 1, 1, 1], np.tile([0, 0, 0, 1], count)) * _LOOSE * np.abs(observed).max()
        limits = np.append([0.8, 0.45, 0.45, 0.5], np.tile([np.inf, 0.3, 0.3, 0.45], count))
        middle = start * (loose == 0)

        def residuals(values: Floats) -> Floats:
            misses = self.model(values, self.used) - observed
            return np.concatenate([misses.real, misses.imag, loose * values]) / self.scale

        def jacobian(values: Floats) -> Floats:
            slopes = self.slopes(values)
            return np.vstack([slopes.real, slopes.imag, np.diag(loose)]) / self.scale

        low, high = np.where(np.isinf(limits), 0, middle - limits), middle + limits
        start = np.clip(start, low + 1e-6, high - 1e-6)
        return np.asarray(optimize.least_squares(residuals, start, jacobian, (low, high), max_nfev=25, ftol=1e-3).x)

    def response(self, coefficients: np.ndarray, width: float) -> Floats:
        """The height of a narrow spot at each place, over the level round it."""
        squares = (width * np.linalg.norm(self.waves, axis=-1)) ** 2
        spot = np.exp(-squares / 2) * 2 * np.pi * width**2 / self.size**2
        weights = spot * squares
        return np.asarray(fft.ifft2(coefficients * weights).real * self.observed.size / np.sum(weights * spot))

    def single_cell_noise(self, width: float) -> float:
        return float(np.std(self.response(fft.fft2(self.cell.scatter[:40]) / self.observed.size, width)))

    def peaks(self, coefficients: np.ndarray, width: float) -> Floats:
        """Rows of (height, fractions, 0), the highest first."""
        response = self.response(coefficients, width)
        least = max(
            _SIGNIFICANT * self.single_cell_noise(width) / np.sqrt(len(self.cell.scatter)), 0.02 * response.max()
        )
        places = np.argwhere(
            (response == ndimage.maximum_filter(response, 3, mode="wrap")) & (response >= min(least, response.max()))
        )
        places = places[np.argsort(-response[tuple(places.T)])]
        return np.column_stack([response[tuple(places.T)], places / len(response), np.zeros(len(places))])

    def first_width(self) -> float:
        """From the curvature at the highest point, over its height above the cell's low parts."""
        top = np.unravel_index(self.cell.values.argmax(), self.cell.values.shape)
        kept = self.observed * (self.used | self.used[np.ix_(*[-np.arange(len(self.used))] * 2)])
        curvature = fft.ifft2(kept * (self.waves**2).sum(axis=-1)).real[top] * kept.size
        height = self.cell.values[top] - np.quantile(self.cell.values, 0.1)
        return float(np.clip(np.sqrt(2 * height / max(curvature, 1e-30)), 0.02 * self.size, 0.25 * self.size))


def _as_sites(values: Floats) -> Sites:
    rows = values[_SHARED:].reshape(-1, 4)
    return Sites(rows[:, 1:3] % 1, rows[:, 0], np.exp(values[0] + rows[:, 3]))


def _pruned(fit: _Fit, values: Floats) -> Floats:
    """Without the sites that are too faint or too close, and with the strongest first."""
    while True:
        rows = values[_SHARED:].reshape(-1, 4)
        values = np.append(values[:_SHARED], rows[np.argsort(-rows[:, 0])])
        found = _as_sites(values)
        is_weak = found.heights < found.heights[0] * np.where(
            np.arange(len(rows)) > 1, _FAINTEST_FURTHER, _FAINTEST_SECOND
        )
        is_wrong = is_weak | (found.distances(fit.cell.vectors) < _CLOSEST * found.widths.mean())
        if not is_wrong[1:].any():
            return values
        values = fit.improved(np.delete(values, _SHARED + 4 * np.flatnonzero(is_wrong)[-1] + np.arange(4)))


def _trials(fit: _Fit, values: Floats) -> list[Floats]:
    """One more site: where most is left unexplained, or by splitting one along its long axis."""
    width, rows = float(np.exp(values[0])), values[_SHARED:].reshape(-1, 4)
    left = fit.observed - fit.model(values) * (np.abs(fit.indices).sum(axis=-1) > 0)
    trials = [np.append(values, fit.peaks(left, width)[0])]
    if np.hypot(*values[1:3]) > 0.15:
        angle = np.arctan2(values[2], values[1]) / 2
        step = 0.9 * width * np.array([np.cos(angle), np.sin(angle)]) @ np.linalg.inv(fit.cell.vectors)
        halves = rows[0] * (0.8, 1, 1, 0) + np.outer([1, -1], [0, *step, 0])
        trials.append(np.concatenate([[values[0] - 0.25, 0, 0, 0], halves, rows[1:]], axis=None))
    return trials


def find_sites(cell: MeanCell) -> Sites:
    fit = _Fit(cell)
    width = fit.first_width()
    peaks = fit.peaks(fit.observed, 0.8 * width)
    most = len(SITE_NAMES) + 1  # one more than can be named shows that there are too many
    values = _pruned(fit, fit.improved(np.append([np.log(width), 0, 0, 0], peaks[:most])))
    floor = 3 * fit.noise[fit.used].sum() + 1e-3 * np.sum(np.abs(fit.observed[fit.used]) ** 2)
    while fit.misfit(values) > floor and len(values) < _SHARED + 4 * most:
        best = min((_pruned(fit, fit.improved(trial)) for trial in _trials(fit, values)), key=fit.misfit)
        if len(best) <= len(values) or fit.misfit(best) > (1 - _WORTH_A_SITE) * fit.misfit(values):
            break
        before, after = (np.sum(_as_sites(each).heights < PLAIN_SITE * each[_SHARED]) for each in (values, best))
        if after > before:
            break
        values = best
    misfit = np.sqrt(
        max(fit.misfit(values) - fit.noise[fit.used].sum(), 0) / np.sum(np.abs(fit.observed[fit.used]) ** 2)
    )
    return _as_sites(values)._replace(misfit=float(misfit))
