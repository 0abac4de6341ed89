"""A mean cell as a sum of Gaussians, fitted to its Fourier coefficients.

Every site has the probe's shape: an elliptical core, with a share of its height in a skirt that is a wider Gaussian.
"""

from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from stemcore.locate.geometry import cell_size
from stemcore.locate.matching import MeanCell
from stemcore.runtime.arrays import Flags, Floats

_SIGNIFICANT = 5.0  # standard errors: chance does not reach it anywhere in a mean cell
_PENALTY = 0.15  # of the largest coefficient, for a site's width, the ellipse or the skirt to depart from the plain one
_SKIRT_WIDTH = 2.2  # of the core's


class Probe(NamedTuple):
    """The probe holds the parameters that all sites share."""

    log_width: float  # of the width in px
    stretch: float = 0.0  # the relative excess of the variance along x, and its deficit along y
    shear: float = 0.0  # the same along the diagonals
    skirt: float = 0.0  # the share of the height


class CellModel(NamedTuple):
    """A cell model holds the probe, and each site's own parameters."""

    probe: Probe
    heights: Floats
    fractions: Floats  # (sites, 2) of the lattice vectors
    log_width_ratios: Floats  # of each site's width to the probe's

    @classmethod
    def from_vector(cls, vector: Floats) -> "CellModel":
        """Undo `vector`."""
        probe, sites = np.split(vector, [len(Probe._fields)])
        heights, first, second, log_width_ratios = sites.reshape(-1, 4).T
        return cls(Probe(*probe), heights, np.column_stack([first, second]), log_width_ratios)

    def vector(self) -> Floats:
        """Flatten the parameters for the optimiser: the probe's, then four for each site."""
        return np.append(self.probe, np.column_stack([self.heights, self.fractions, self.log_width_ratios]))

    @property
    def site_count(self) -> int:
        return len(self.heights)

    @property
    def log_widths(self) -> Floats:
        return self.probe.log_width + self.log_width_ratios

    def only(self, sites: np.ndarray) -> "CellModel":
        """Keep the sites that an index array or a mask selects, in that order."""
        return CellModel(self.probe, self.heights[sites], self.fractions[sites], self.log_width_ratios[sites])

    def with_site(self, height: float, fraction: Floats) -> "CellModel":
        """Add a site of the probe's own width."""
        return CellModel(
            self.probe,
            np.append(self.heights, height),
            np.vstack([self.fractions, fraction]),
            np.append(self.log_width_ratios, 0),
        )


class _Terms(NamedTuple):
    """The terms of the model have the wave vectors along their first axes, and the sites along the last."""

    exponents: Floats  # of the core's transform
    cores: Floats
    skirts: Floats
    factors: np.ndarray  # that core and skirt share: the site's phase, and its area over the cell's


class CellSpectrum:
    """Holds a mean cell's Fourier coefficients and their noise, and fits models to them."""

    def __init__(self, cell: MeanCell) -> None:
        samples = len(cell.values)
        orders = fft.fftfreq(samples, 1 / samples)
        self.cell = cell
        self.size = cell_size(cell.vectors)
        self.indices = np.stack(np.meshgrid(orders, orders, indexing="ij"), axis=-1)  # (h, k) of each coefficient
        self.wave_vectors = 2 * np.pi * self.indices @ np.linalg.inv(cell.vectors).T
        self.observed = fft.fft2(cell.values) / samples**2
        self.observed[0, 0] = 0  # the background is not fitted
        single_cell_variances = np.mean(np.abs(fft.fft2(cell.scatter[:60])) ** 2, axis=0) / samples**4
        self.variances = single_cell_variances / len(cell.scatter)
        self.used = self._informative()

    def _informative(self) -> Flags:
        """Choose one coefficient of each conjugate pair, out to a little beyond the last that is above the noise."""
        power = np.abs(self.observed) ** 2
        is_clear = (power > 12 * self.variances) & (power > 1e-5 * power.max())
        is_clear |= power == power.max()
        lengths = np.linalg.norm(self.wave_vectors, axis=-1)
        h, k = np.moveaxis(self.indices, -1, 0)
        is_in_half_plane = (h > 0) | ((h == 0) & (k > 0))
        return np.asarray(is_in_half_plane & (lengths < 1.3 * lengths[is_clear].max()))

    @property
    def power(self) -> float:
        """The sum of squares of the used coefficients."""
        return float(np.sum(np.abs(self.observed[self.used]) ** 2))

    @property
    def noise_power(self) -> float:
        """The part of that sum that noise accounts for."""
        return float(self.variances[self.used].sum())

    def _terms(self, model: CellModel, chosen: Flags | EllipsisType) -> _Terms:
        probe = model.probe
        kx, ky = np.moveaxis(self.wave_vectors[chosen], -1, 0)
        squares = (1 + probe.stretch) * kx**2 + (1 - probe.stretch) * ky**2 + 2 * probe.shear * kx * ky
        variances = np.exp(2 * model.log_widths)
        exponents = np.maximum(squares, 0)[..., None] * variances / 2
        cores = np.exp(-exponents)
        skirts = _SKIRT_WIDTH**2 * np.exp(-(_SKIRT_WIDTH**2) * exponents)
        phases = np.exp(-2j * np.pi * (self.indices[chosen] @ model.fractions.T))
        areas = variances * 2 * np.pi / self.size**2
        return _Terms(exponents, cores, skirts, phases * areas)

    def predicted(self, model: CellModel, chosen: Flags | EllipsisType = ...) -> np.ndarray:
        """Return the model's Fourier coefficients: all of them, or those that are chosen."""
        _, cores, skirts, factors = self._terms(model, chosen)
        shapes = cores + model.probe.skirt * (skirts - cores)
        return np.asarray((shapes * factors) @ model.heights)

    def jacobian(self, model: CellModel) -> np.ndarray:
        """Return the derivatives of the used coefficients (rows) by the entries of `model.vector()` (columns)."""
        exponents, cores, skirts, factors = self._terms(model, self.used)
        kx, ky = self.wave_vectors[self.used].T
        skirt = model.probe.skirt

        by_height = (cores + skirt * (skirts - cores)) * factors
        of_each_site = by_height * model.heights
        by_fraction = -2j * np.pi * of_each_site[..., None] * self.indices[self.used][:, None]
        by_exponent = -((1 - skirt) * cores + skirt * _SKIRT_WIDTH**2 * skirts) * factors * model.heights
        by_log_width = 2 * (of_each_site + by_exponent * exponents)
        by_sites = np.dstack([by_height, by_fraction, by_log_width]).reshape(len(kx), -1)

        by_square = by_exponent @ np.exp(2 * model.log_widths) / 2
        by_stretch = by_square * (kx**2 - ky**2)
        by_shear = by_square * 2 * kx * ky
        by_skirt = ((skirts - cores) * factors) @ model.heights
        return np.column_stack([by_log_width.sum(axis=1), by_stretch, by_shear, by_skirt, by_sites])

    def _residuals(self, model: CellModel) -> np.ndarray:
        return np.asarray(self.predicted(model, self.used) - self.observed[self.used])

    def misfit(self, model: CellModel) -> float:
        """Return the sum of squares that the model leaves of the used coefficients."""
        return float(np.sum(np.abs(self._residuals(model)) ** 2))

    def fitted(self, start: CellModel) -> CellModel:
        """Improve a model by bounded least squares, with a ridge penalty towards round sites of one width."""
        count = start.site_count
        is_penalised = _parameter_vector(Probe(0, 1, 1, 1), count, height=0, fraction=0, log_width_ratio=1)
        penalties = is_penalised * _PENALTY * np.abs(self.observed[self.used]).max()
        scale = float(np.ptp(self.cell.values)) or 1.0

        def residuals(vector: Floats) -> Floats:
            misses = self._residuals(CellModel.from_vector(vector))
            return np.concatenate([misses.real, misses.imag, penalties * vector]) / scale

        def jacobian(vector: Floats) -> Floats:
            derivatives = self.jacobian(CellModel.from_vector(vector))
            return np.vstack([derivatives.real, derivatives.imag, np.diag(penalties)]) / scale

        # A penalised parameter stays within its reach of zero, and any other within reach of its start.
        widest = Probe(log_width=0.8, stretch=0.45, shear=0.45, skirt=0.5)
        reaches = _parameter_vector(widest, count, height=np.inf, fraction=0.3, log_width_ratio=0.45)
        middles = np.where(penalties == 0, start.vector(), 0)
        lower = np.where(np.isinf(reaches), 0, middles - reaches)  # heights are positive
        upper = middles + reaches
        inside = np.clip(start.vector(), lower + 1e-6, upper - 1e-6)
        result = optimize.least_squares(residuals, inside, jacobian, (lower, upper), max_nfev=25, ftol=1e-3)
        return CellModel.from_vector(result.x)

    def _spot_heights(self, coefficients: np.ndarray, width: float) -> Floats:
        """Return, at each place in the cell, the height of a spot of this width over the level round it."""
        squares = (width * np.linalg.norm(self.wave_vectors, axis=-1)) ** 2
        spot = np.exp(-squares / 2) * 2 * np.pi * width**2 / self.size**2
        weights = spot * squares  # a Laplacian of a Gaussian
        return np.asarray(fft.ifft2(coefficients * weights).real * self.observed.size / np.sum(weights * spot))

    def peaks(self, coefficients: np.ndarray, width: float) -> tuple[Floats, Floats]:
        """Return the heights and fractions of the significant spots, the highest first. There is at least one."""
        heights = self._spot_heights(coefficients, width)
        single_cells = fft.fft2(self.cell.scatter[:40]) / self.observed.size
        single_cell_sd = float(np.std(self._spot_heights(single_cells, width)))
        least = max(_SIGNIFICANT * single_cell_sd / np.sqrt(len(self.cell.scatter)), 0.02 * heights.max())
        is_peak = heights == ndimage.maximum_filter(heights, 3, mode="wrap")
        is_peak &= heights >= min(least, heights.max())
        order = np.argsort(-heights[is_peak])
        return heights[is_peak][order], np.argwhere(is_peak)[order] / len(heights)

    def rough_width(self) -> float:
        """Estimate the width in px from the curvature at the cell's highest point, and that point's height."""
        values = self.cell.values
        top = np.unravel_index(values.argmax(), values.shape)
        opposite = -np.arange(len(values))
        smooth = self.observed * (self.used | self.used[np.ix_(opposite, opposite)])
        curvature = fft.ifft2(smooth * (self.wave_vectors**2).sum(axis=-1)).real[top] * smooth.size
        height = values[top] - np.quantile(values, 0.1)
        width = np.sqrt(2 * height / max(curvature, 1e-30))
        return float(np.clip(width, 0.02 * self.size, 0.25 * self.size))


def _parameter_vector(probe: Probe, site_count: int, height: float, fraction: float, log_width_ratio: float) -> Floats:
    """Lay out one value for each kind of parameter as `CellModel.vector` does."""
    return np.append(probe, np.tile([height, fraction, fraction, log_width_ratio], site_count))
