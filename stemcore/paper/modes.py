"""Point estimates of the data layer. They start the chains, and give the proposals their first shape."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from stemcore.data.columns import B
from stemcore.paper.kernels.data_layer import fill_overlaps
from stemcore.paper.kernels.noise import fill_precision, noise_at, weigh_pixels
from stemcore.paper.kernels.records import BETA0, ONES_ONES, PIXEL_COUNT, PIXELS_ONES, PSI, R_PIX, RHO_PIX, SIGMA, Site
from stemcore.paper.pixels import WindowPixels
from stemcore.runtime.arrays import Floats

Gaussian = tuple[Floats, Floats]  # mean and covariance


def set_noise(site: Site, r_pix: float, rho_pix: float, psi: float) -> None:
    weigh_pixels(site, r_pix, rho_pix)
    fill_overlaps(site, psi)


def noise_groups(is_shared: bool) -> list[range]:
    """The site types that have one noise."""
    return [range(2)] if is_shared else [range(1), range(1, 2)]


def _residual_scatter(site: Site, beta0: float, psi: float) -> Floats:
    """(4, K, K) the sum over windows of residual times residualᵀ, in each block."""
    half = round(np.sqrt(site.pixels.shape[1])) - 1
    blank = WindowPixels(np.zeros((len(site.columns), 2 * half + 1, 2 * half + 1)), site.centres, int(site.pitch))
    expected = replace(blank, values=beta0 + blank.columns_drawn(site.columns, psi))
    residuals = np.ascontiguousarray((site.pixels - expected.folded()).transpose(2, 1, 0))
    return residuals @ residuals.transpose(0, 2, 1)


def _restricted_likelihood(
    theta: Floats, sites: tuple[Site, Site], kinds: range, rho_prior: tuple[float, float]
) -> Callable[[Floats], tuple[float, float]]:
    """At `noise_at`'s coordinates: the log posterior with each column's three values integrated out, and sigma²."""
    scatters = {kind: _residual_scatter(sites[kind], theta[BETA0], theta[PSI + kind]) for kind in kinds}
    pitch = sites[B].pitch
    floor = (1e-4 * np.abs(sites[B].columns[:, 2]).mean()) ** 2  # a noise-free image has no maximum

    def restricted(point: Floats) -> tuple[float, float]:
        r_pix, rho_pix = noise_at(point[0], point[1], pitch)
        log_det = squares = count = 0.0
        for kind, scatter in scatters.items():
            site, windows = sites[kind], len(sites[kind].columns)
            log_det += windows * fill_precision(r_pix, rho_pix / site.pitch, site.precision)
            precision = np.ascontiguousarray(site.precision.transpose(2, 0, 1))
            squares += np.vdot(precision, scatter)
            steps = site.pitch * np.arange(round(np.sqrt(scatter.shape[1])))
            even = np.exp(-0.5 * (steps / theta[PSI + kind]) ** 2)
            # How a centred column changes with its amplitude, x and y: each lies in one block.
            for block, parts in enumerate([(even, even), (even, steps * even), (steps * even, even)]):
                direction = np.outer(*parts).ravel()
                weighted = precision[block] @ direction
                log_det += windows * np.log(direction @ weighted)
                squares -= weighted @ scatter[block] @ weighted / (direction @ weighted)
            count += windows * ((2 * len(steps) - 1) ** 2 - 3)
        variance = squares / count + floor
        prior = np.log(r_pix * (1 - r_pix)) - 0.5 * ((point[1] - rho_prior[0]) / rho_prior[1]) ** 2
        return prior - (log_det + count * np.log(variance)) / 2, variance

    return restricted


def fit_noise(theta: Floats, sites: tuple[Site, Site], kinds: range, rho_prior: tuple[float, float]) -> Gaussian:
    """Maximise the likelihood of these site types' noise, with each column's three values integrated out (REML).

    On an interpolated image this has two modes, a short range and a long one, and a chain never crosses between
    them. Holding the columns at their least-squares values would often favour the wrong one.
    """
    restricted, pitch = _restricted_likelihood(theta, sites, kinds, rho_prior), sites[B].pitch
    starts = np.array([[1.0, np.log(pitch)], [0.0, np.log(2 * theta[PSI])]])
    modes = [_laplace(lambda at: restricted(at)[0], point, np.ones(2)) for point in starts]
    mode, covariance = max(modes, key=lambda found: np.nan_to_num(restricted(found[0])[0], nan=-np.inf))
    variance = restricted(mode)[1]
    for kind in kinds:
        theta[[R_PIX + kind, RHO_PIX + kind, SIGMA + kind]] = *noise_at(mode[0], mode[1], pitch), np.sqrt(variance)
        set_noise(sites[kind], theta[R_PIX + kind], theta[RHO_PIX + kind], theta[PSI + kind])
    return mode, covariance


def noise_posterior(theta: Floats, sites: tuple[Site, Site], kinds: range, rho_prior: tuple[float, float]) -> Gaussian:
    """A normal approximation, for `noise_at`'s coordinates and then log sigma."""
    mode, covariance = fit_noise(theta, sites, kinds, rho_prior)
    restricted, log_sigma = _restricted_likelihood(theta, sites, kinds, rho_prior), np.log(theta[SIGMA + kinds.start])
    carry = np.vstack(
        [np.eye(2), [(np.log(restricted(mode + step)[1]) / 2 - log_sigma) / 0.01 for step in 0.01 * np.eye(2)]]
    )
    pixels = sum(sites[kind].totals[PIXEL_COUNT] for kind in kinds)
    return np.append(mode, log_sigma), carry @ covariance @ carry.T + np.diag([0, 0, 0.5 / pixels])


def fit_shape(theta: Floats, sites: tuple[Site, Site]) -> Gaussian:
    """Maximise the likelihood over beta0, both psi and every amplitude. Returns the SHAPE block's approximation."""
    level = theta[BETA0]

    def profile(point: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood, the two mean amplitudes, and their variances."""
        beta0, total, means, variances = point[0], 0.0, np.zeros(2), np.zeros(2)
        for kind, site in enumerate(sites):
            fill_overlaps(site, np.exp(point[1 + kind]))
            with_pixels, with_ones, with_itself = site.overlaps.T
            site.columns[:, 2] = (with_pixels - beta0 * with_ones) / with_itself
            background = (beta0 - level) * (site.totals[PIXELS_ONES] - (beta0 + level) * site.totals[ONES_ONES] / 2)
            total += (background + with_itself @ site.columns[:, 2] ** 2 / 2) / theta[SIGMA + kind] ** 2
            means[kind], variances[kind] = site.columns[:, 2].mean(), theta[SIGMA + kind] ** 2 / with_itself.sum()
        return total, means, variances

    units = np.array([np.abs(sites[B].columns[:, 2]).mean(), 0.5, 0.5])
    mode, covariance = _laplace(lambda at: profile(at)[0], np.array([level, *np.log(theta[PSI : PSI + 2])]), units)
    slopes = [(profile(mode + step)[1] - profile(mode - step)[1]) / (2 * step.sum()) for step in np.diag(1e-4 * units)]
    _, means, variances = profile(mode)
    theta[[BETA0, PSI, PSI + 1]] = mode[0], *np.exp(mode[1:])
    carry = np.vstack([np.eye(3), np.transpose(slopes)])
    return np.concatenate([mode, means]), carry @ covariance @ carry.T + np.diag([0, 0, 0, *variances])


def _laplace(log_density: Callable[[Floats], float], point: Floats, units: Floats) -> Gaussian:
    """Newton's method with finite differences. No step, and no standard deviation, exceeds one of `units`."""
    probe = 2e-3
    steps = np.diag(probe * units)
    for _ in range(25):
        here = log_density(point)
        ahead, behind = (np.array([log_density(point + sign * step) for step in steps]) for sign in (1, -1))
        hessian = np.diag(ahead + behind - 2 * here)
        for i, k in itertools.combinations(range(len(point)), 2):
            both = log_density(point + steps[i] + steps[k]) + log_density(point - steps[i] - steps[k]) - 2 * here
            hessian[i, k] = hessian[k, i] = (both - hessian[i, i] - hessian[k, k]) / 2
        curvatures, axes = np.linalg.eigh(np.nan_to_num(-hessian / probe**2))
        covariance = axes / np.maximum(np.abs(curvatures), 1) @ axes.T
        gradient = np.nan_to_num(ahead - behind) / (2 * probe)
        move = covariance @ gradient
        if move @ gradient < 0.1:
            break
        move *= units / max(1, np.abs(move).max())
        better = next((shrink for shrink in 0.5 ** np.arange(8) if log_density(point + shrink * move) > here), None)
        if better is None:
            break
        point = point + better * move
    return point, covariance * np.outer(units, units)
