"""The log posterior that the joint moves compare."""

import numpy as np

from stemcore.paper.kernels.data_layer import site_squares
from stemcore.paper.kernels.process_layer import correlation_log_prior
from stemcore.paper.kernels.proposal import log_normal
from stemcore.paper.kernels.records import (
    ALPHA1,
    AMPLITUDE,
    BETA0,
    LOG_DET,
    MU_BETA,
    PIXEL_COUNT,
    PSI,
    R_PIX,
    RHO,
    RHO_PIX,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    Priors,
    R,
    Site,
    X,
    Y,
)
from stemcore.paper.kernels.transports import Position
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel


@inner_kernel
def squared_deviations(theta: Floats, sites: tuple[Site, Site], b_grid: Floats) -> tuple[float, float, float]:
    """Return the sums of squares about their prior means of the A amplitudes, B amplitudes and B positions."""
    a, b = sites
    a_amplitudes = b_amplitudes = b_positions = 0.0
    for i in range(len(a.columns)):
        a_amplitudes += (a.columns[i, AMPLITUDE] - theta[MU_BETA] - a.trend[i]) ** 2
    for j in range(len(b.columns)):
        b_amplitudes += (b.columns[j, AMPLITUDE] - theta[MU_BETA + 1] - b.trend[j]) ** 2
        b_positions += (b.columns[j, X] - b_grid[j, X]) ** 2 + (b.columns[j, Y] - b_grid[j, Y]) ** 2
    return a_amplitudes, b_amplitudes, b_positions


@inner_kernel
def _spread_log_density(sd: float, count: float, squares: float, prior: tuple[float, float]) -> float:
    """Return the log density of normal deviations and their variance's inverse gamma prior, in terms of log sd."""
    return -(count + 2 * prior[0]) * np.log(sd) - (squares / 2 + prior[1]) / sd**2


@inner_kernel
def log_density(position: Position, b_grid: Floats, spacing: float, priors: Priors) -> float:
    """Return the log posterior in the proposals' coordinates, without the process correlation's log determinant."""
    theta = position.theta
    whitened = position.whitened
    a_squares, b_squares, position_squares = squared_deviations(theta, position.sites, b_grid)
    amplitude_squares = a_squares, b_squares
    process_squares = 0.0
    for i in range(len(whitened)):
        process_squares += whitened[i, X] ** 2 + whitened[i, Y] ** 2
    total = log_normal(theta[BETA0], priors.beta0) + log_normal(theta[ALPHA1], (0.0, priors.alpha1_sd))
    total += correlation_log_prior(theta[R], theta[RHO], spacing, priors)
    total += _spread_log_density(theta[SIGMA_A], 2.0 * len(whitened), process_squares, priors.position_variance)
    total += _spread_log_density(theta[SIGMA_B], 2.0 * len(b_grid), position_squares, priors.position_variance)
    for kind in range(2):
        site = position.sites[kind]
        spread = theta[SIGMA_BETA + kind]
        own_noise = kind == 0 or not priors.shared_noise
        count = site.totals[PIXEL_COUNT]
        noise_prior = priors.pixel_variance if own_noise else (0.0, 0.0)
        total += _spread_log_density(theta[SIGMA + kind], count, site_squares(site, theta[BETA0]), noise_prior)
        total += _spread_log_density(
            spread, float(len(site.columns)), amplitude_squares[kind], priors.beta_variance[kind]
        )
        total += log_normal(np.log(theta[PSI + kind]), priors.psi) - site.totals[LOG_DET] / 2
        total += log_normal(theta[MU_BETA + kind], priors.mu_beta[kind])
        if own_noise:
            total += np.log(theta[R_PIX + kind] * (1 - theta[R_PIX + kind]))
            total += log_normal(np.log(theta[RHO_PIX + kind]), priors.rho_pix)
    return total
