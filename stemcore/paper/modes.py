"""Point estimates of the data layer. They start the chains, and give the proposals their first shape."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import B
from stemcore.paper.kernels.data_layer import fill_overlaps
from stemcore.paper.kernels.noise import fill_precision, noise_at, weigh_pixels
from stemcore.paper.kernels.records import BETA0, ONES_ONES, PIXELS_ONES, PSI, R_PIX, RHO_PIX, SIGMA, Site
from stemcore.paper.pixels import WindowPixels
from stemcore.runtime.arrays import Floats

Gaussian = tuple[Floats, Floats]  # mean and covariance
_PROBE = 2e-3  # the step of the finite differences, in each parameter's unit
_MOST_NEWTON_STEPS = 25


class _NoiseFit(NamedTuple):
    log_posterior: float
    variance: float  # the best sigma²


class _ShapeFit(NamedTuple):
    log_likelihood: float
    mean_amplitudes: Floats  # of A and of B
    variances: Floats  # of those means


def set_noise(site: Site, r_pix: float, rho_pix: float, psi: float) -> None:
    """Fill a site's caches for this noise and this width."""
    weigh_pixels(site, r_pix, rho_pix)
    fill_overlaps(site, psi)


def noise_groups(is_shared: bool) -> list[range]:
    """Group the site types that have one noise."""
    return [range(2)] if is_shared else [range(1), range(1, 2)]


def _residual_scatter(site: Site, beta0: float, psi: float) -> Floats:
    """Sum residual times residualᵀ over the windows, in each folded block: (4, K, K)."""
    half = round(np.sqrt(site.pixels.shape[1])) - 1
    blank = WindowPixels(np.zeros((len(site.columns), 2 * half + 1, 2 * half + 1)), site.centres, int(site.pitch))
    expected = replace(blank, values=beta0 + blank.columns_drawn(site.columns, psi))
    residuals = np.ascontiguousarray((site.pixels - expected.folded()).transpose(2, 1, 0))
    return residuals @ residuals.transpose(0, 2, 1)


def _restricted_likelihood(
    theta: Floats, sites: tuple[Site, Site], kinds: range, rho_prior: tuple[float, float]
) -> Callable[[Floats], _NoiseFit]:
    """Make the noise's log posterior at `noise_at`'s coordinates, with each column's three values integrated out."""
    scatters = {kind: _residual_scatter(sites[kind], theta[BETA0], theta[PSI + kind]) for kind in kinds}
    pitch = sites[B].pitch
    floor = (1e-4 * np.abs(sites[B].columns[:, 2]).mean()) ** 2  # a noise-free image has no maximum
    log_rho_mean, log_rho_sd = rho_prior

    def restricted(point: Floats) -> _NoiseFit:
        share_score, log_rho = point
        r_pix, rho_pix = noise_at(share_score, log_rho, pitch)
        log_det = 0.0
        squares = 0.0
        freedom = 0
        for kind, scatter in scatters.items():
            site = sites[kind]
            windows = len(site.columns)
            log_det += windows * fill_precision(r_pix, rho_pix / site.pitch, site.precision)
            precision = np.ascontiguousarray(site.precision.transpose(2, 0, 1))
            squares += np.vdot(precision, scatter)
            steps = site.pitch * np.arange(round(np.sqrt(scatter.shape[1])))
            even = np.exp(-0.5 * (steps / theta[PSI + kind]) ** 2)
            odd = steps * even
            # How a centred column changes with its amplitude, x and y: each lies in one block.
            for block, (along_y, along_x) in enumerate([(even, even), (even, odd), (odd, even)]):
                direction = np.outer(along_y, along_x).ravel()
                weighted = precision[block] @ direction
                log_det += windows * np.log(direction @ weighted)
                squares -= weighted @ scatter[block] @ weighted / (direction @ weighted)
            side = 2 * len(steps) - 1
            freedom += windows * (side**2 - 3)
        variance = squares / freedom + floor
        prior = np.log(r_pix * (1 - r_pix)) - 0.5 * ((log_rho - log_rho_mean) / log_rho_sd) ** 2
        return _NoiseFit(prior - (log_det + freedom * np.log(variance)) / 2, variance)

    return restricted


def fit_noise(theta: Floats, sites: tuple[Site, Site], kinds: range, rho_prior: tuple[float, float]) -> Gaussian:
    """Maximise the likelihood of these site types' noise, with each column's three values integrated out (REML).

    On an interpolated image this has two modes, a short range and a long one, and a chain never crosses between
    them. Holding the columns at their least-squares values would often favour the wrong one.
    """
    restricted = _restricted_likelihood(theta, sites, kinds, rho_prior)
    pitch = sites[B].pitch

    def log_posterior(point: Floats) -> float:
        return restricted(point).log_posterior

    short_range = np.array([1.0, np.log(pitch)])
    long_range = np.array([0.0, np.log(2 * theta[PSI])])
    modes = [_laplace(log_posterior, start, np.ones(2)) for start in (short_range, long_range)]
    heights = np.nan_to_num([log_posterior(point) for point, _ in modes], nan=-np.inf)
    mode, covariance = modes[np.argmax(heights)]
    sigma = np.sqrt(restricted(mode).variance)
    share_score, log_rho = mode
    r_pix, rho_pix = noise_at(share_score, log_rho, pitch)
    for kind in kinds:
        theta[R_PIX + kind] = r_pix
        theta[RHO_PIX + kind] = rho_pix
        theta[SIGMA + kind] = sigma
        set_noise(sites[kind], r_pix, rho_pix, theta[PSI + kind])
    return mode, covariance


def fit_shape(theta: Floats, sites: tuple[Site, Site]) -> Gaussian:
    """Maximise the likelihood over beta0, both psi and every amplitude, and return the SHAPE block's approximation."""
    first_beta0 = theta[BETA0]

    def profile(point: Floats) -> _ShapeFit:
        """Set every amplitude to its best value at this beta0 and these logarithms of psi."""
        beta0, *log_psi = point
        total = 0.0
        means = np.zeros(2)
        variances = np.zeros(2)
        for kind, site in enumerate(sites):
            fill_overlaps(site, np.exp(log_psi[kind]))
            with_pixels, with_ones, with_itself = site.overlaps.T
            amplitudes = site.columns[:, 2]
            amplitudes[:] = (with_pixels - beta0 * with_ones) / with_itself
            pull = site.totals[PIXELS_ONES] - (beta0 + first_beta0) * site.totals[ONES_ONES] / 2
            noise_variance = theta[SIGMA + kind] ** 2
            total += ((beta0 - first_beta0) * pull + with_itself @ amplitudes**2 / 2) / noise_variance
            means[kind] = amplitudes.mean()
            variances[kind] = noise_variance / with_itself.sum()
        return _ShapeFit(total, means, variances)

    start = np.array([first_beta0, *np.log(theta[PSI : PSI + 2])])
    units = np.array([np.abs(sites[B].columns[:, 2]).mean(), 0.5, 0.5])
    mode, covariance = _laplace(lambda point: profile(point).log_likelihood, start, units)
    derivatives = [
        (profile(mode + step).mean_amplitudes - profile(mode - step).mean_amplitudes) / (2 * step.sum())
        for step in np.diag(1e-4 * units)
    ]
    best = profile(mode)  # last, since it leaves the sites at the mode
    theta[BETA0] = mode[0]
    theta[PSI : PSI + 2] = np.exp(mode[1:])
    jacobian = np.vstack([np.eye(3), np.transpose(derivatives)])
    covariance = jacobian @ covariance @ jacobian.T + np.diag([0, 0, 0, *best.variances])
    return np.concatenate([mode, best.mean_amplitudes]), covariance


def _laplace(log_density: Callable[[Floats], float], point: Floats, units: Floats) -> Gaussian:
    """Find a mode and its covariance by Newton's method. No step, and no sd, exceeds one of `units`."""
    for _ in range(_MOST_NEWTON_STEPS):
        here = log_density(point)
        gradient, hessian = _derivatives(log_density, point, here, units)
        curvatures, axes = np.linalg.eigh(-hessian)
        covariance = axes / np.maximum(np.abs(curvatures), 1) @ axes.T
        move = covariance @ gradient
        if move @ gradient < 0.1:
            break
        move *= units / max(1, np.abs(move).max())
        shrinks = 0.5 ** np.arange(8)
        uphill = next((shrink for shrink in shrinks if log_density(point + shrink * move) > here), None)
        if uphill is None:
            break
        point = point + uphill * move
    return point, covariance * np.outer(units, units)


def _derivatives(
    log_density: Callable[[Floats], float], point: Floats, here: float, units: Floats
) -> tuple[Floats, Floats]:
    """Give the gradient and the Hessian in `units`, by finite differences. `here` is the log density at the point."""
    steps = np.diag(_PROBE * units)
    ahead = np.array([log_density(point + step) for step in steps])
    behind = np.array([log_density(point - step) for step in steps])
    second = np.diag(ahead + behind - 2 * here)
    for i, k in itertools.combinations(range(len(point)), 2):
        both = log_density(point + steps[i] + steps[k]) + log_density(point - steps[i] - steps[k]) - 2 * here
        second[i, k] = (both - second[i, i] - second[k, k]) / 2
        second[k, i] = second[i, k]
    return np.nan_to_num(ahead - behind) / (2 * _PROBE), np.nan_to_num(second / _PROBE**2)
