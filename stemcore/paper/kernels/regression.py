"""Updates of alpha0, alpha1, sigma_A, r and rho given the positions. All three models use them."""

import numpy as np

from stemcore.paper.kernels.blocks import copy
from stemcore.paper.kernels.process_layer import (
    DISPLACEMENT,
    OFFSET,
    ONES,
    VALUES,
    adopt_trial,
    correlation_log_prior,
    factorise,
    nugget_coordinate,
    share_at,
    whitened_design,
)
from stemcore.paper.kernels.proposal import decide, inverse_gamma, propose
from stemcore.paper.kernels.records import (
    ALPHA0,
    ALPHA1,
    RHO,
    SIGMA_A,
    SLOPE_LOG_ODDS,
    Priors,
    Process,
    R,
    Record,
)
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import lanes, load, unpack

_ONE, _OFFSET, _DISPLACEMENT = range(3)  # the rows and columns of a Gram matrix


@inner_kernel
def gram_matrices(whitened: Floats, priors: Priors) -> Floats:
    """Return the (3, 3) products among ones, offset and displacement, for x and y together or for each apart."""
    ones_ones = with_ones = squares = crossed = lanes(0, 0, 0, 0)
    for i in range(whitened.shape[1]):
        ones = load(whitened, (ONES, i))
        values = load(whitened, (VALUES, i))
        _, _, x, y = unpack(values)
        ones_ones += ones * ones
        with_ones += ones * values
        squares += values * values
        crossed += values * lanes(x, y, 0, 0)
    grams = np.zeros((1 if priors.shared_intercept else 2, 3, 3))
    for axis in range(2):
        k = axis % len(grams)
        grams[k, _ONE, _ONE] += unpack(ones_ones)[axis]
        for p, lane in ((_OFFSET, OFFSET + axis), (_DISPLACEMENT, DISPLACEMENT + axis)):
            grams[k, _ONE, p] += unpack(with_ones)[lane]
            grams[k, p, _ONE] = grams[k, _ONE, p]
            grams[k, p, p] += unpack(squares)[lane]
        grams[k, _OFFSET, _DISPLACEMENT] += unpack(crossed)[OFFSET + axis]
        grams[k, _DISPLACEMENT, _OFFSET] = grams[k, _OFFSET, _DISPLACEMENT]
    return grams


@inner_kernel
def _integrate_intercepts(grams: Floats, variance: float, priors: Priors) -> tuple[float, float, float, float]:
    """Return alpha1's mean and precision, the sum of squares over the variance at alpha1 = 0, and a log normaliser."""
    precision = 1 / priors.alpha1_sd**2
    linear = 0.0
    squares = 0.0
    log_norm = 0.0
    for gram in grams:
        ones = gram[_ONE, _ONE] + variance / priors.alpha0_sd**2
        precision += (gram[_OFFSET, _OFFSET] - gram[_ONE, _OFFSET] ** 2 / ones) / variance
        linear += (gram[_OFFSET, _DISPLACEMENT] - gram[_ONE, _OFFSET] * gram[_ONE, _DISPLACEMENT] / ones) / variance
        squares += (gram[_DISPLACEMENT, _DISPLACEMENT] - gram[_ONE, _DISPLACEMENT] ** 2 / ones) / variance
        log_norm -= 0.5 * np.log(ones / variance)
    return linear / precision, precision, squares, log_norm


@inner_kernel
def _log_bayes_factor(mean: float, precision: float, priors: Priors) -> float:
    return 0.5 * (precision * mean**2 - np.log(precision * priors.alpha1_sd**2))


@inner_kernel
def draw_coefficients(rng: np.random.Generator, grams: Floats, priors: Priors, theta: Floats, memory: float) -> None:
    """Draw whether alpha1 is zero, where the prior allows that, then alpha1, then alpha0.

    A negative `memory` over-relaxes alpha1. It needs the present alpha1 to follow its conditional.
    """
    variance = theta[SIGMA_A] ** 2
    mean, precision, _, _ = _integrate_intercepts(grams, variance, priors)
    prior_odds = priors.alpha1_inclusion / (1 - priors.alpha1_inclusion)
    theta[SLOPE_LOG_ODDS] = _log_bayes_factor(mean, precision, priors) + np.log(prior_odds)
    included = rng.random() < 1 / (1 + np.exp(-theta[SLOPE_LOG_ODDS]))
    memory = memory if theta[ALPHA1] != 0 else 0.0
    slope = mean + memory * (theta[ALPHA1] - mean) + rng.standard_normal() * np.sqrt((1 - memory**2) / precision)
    theta[ALPHA1] = slope if included else 0.0
    for k in range(len(grams)):
        ones = grams[k, _ONE, _ONE] + variance / priors.alpha0_sd**2
        mean = (grams[k, _ONE, _DISPLACEMENT] - theta[ALPHA1] * grams[k, _ONE, _OFFSET]) / ones
        theta[ALPHA0 + k] = theta[ALPHA0 + 1] = mean + rng.standard_normal() * np.sqrt(variance / ones)


@inner_kernel
def draw_sigma_a(rng: np.random.Generator, grams: Floats, count: int, priors: Priors, theta: Floats) -> None:
    shape, rate = priors.position_variance
    for k in range(len(grams)):
        weights = (theta[ALPHA0 + k], theta[ALPHA1], -1.0)
        for p in range(3):
            for q in range(3):
                rate += 0.5 * weights[p] * grams[k, p, q] * weights[q]
    theta[SIGMA_A] = np.sqrt(inverse_gamma(rng, shape + count, rate))


@inner_kernel
def _variance_proposal(grams: Floats, count: int, slope: float, priors: Priors) -> tuple[float, float]:
    """Return the shape and rate that sigma_A² would have if alpha0 had a flat prior."""
    shape, rate = priors.position_variance
    for gram in grams:
        rate += 0.5 * (
            gram[_DISPLACEMENT, _DISPLACEMENT]
            - 2 * slope * gram[_OFFSET, _DISPLACEMENT]
            + slope**2 * gram[_OFFSET, _OFFSET]
        )
        rate -= 0.5 * (gram[_ONE, _DISPLACEMENT] - slope * gram[_ONE, _OFFSET]) ** 2 / gram[_ONE, _ONE]
    return shape + count - len(grams) / 2, rate


@inner_kernel
def without_intercepts(grams: Floats, slope: float, variance: float, priors: Priors) -> tuple[float, float]:
    """Return the sum of squares over the variance, and the log normaliser, once alpha0 is integrated out."""
    mean, precision, squares, log_norm = _integrate_intercepts(grams, variance, priors)
    return squares + (precision * slope * (slope - 2 * mean) - (slope / priors.alpha1_sd) ** 2), log_norm


@inner_kernel
def _log_weight(grams: Floats, count: int, slope: float, variance: float, priors: Priors) -> float:
    """Return the log of sigma_A²'s density over its proposal's, with alpha0 integrated out and no determinant."""
    squares, log_norm = without_intercepts(grams, slope, variance, priors)
    prior_shape, prior_rate = priors.position_variance
    shape, rate = _variance_proposal(grams, count, slope, priors)
    density = log_norm - squares / 2 - (count + prior_shape) * np.log(variance) - prior_rate / variance
    return density - (shape * np.log(rate / variance) - rate / variance)


@inner_kernel
def update_correlation(
    rng: np.random.Generator,
    process: Process,
    designs: tuple[Floats, Floats],
    priors: Priors,
    proposal: Record,
    theta: Floats,
) -> bool:
    """Move (r, rho, sigma_A) with alpha0 integrated out; alpha0 must be drawn next.

    `designs` is the plain design and the whitened one, which an accepted move replaces.
    """
    design, whitened = designs
    count = design.shape[1]
    slope = theta[ALPHA1]
    proposal.current[0] = nugget_coordinate(theta[R], theta[RHO], process.spacing)
    proposal.current[1] = np.log(theta[RHO])
    log_ratio = propose(rng, proposal)
    rho = np.exp(proposal.candidate[1])
    r = share_at(proposal.candidate[0], rho, process.spacing)
    log_det = r if np.isnan(r) else factorise(process, r, rho)
    if np.isnan(log_det):
        return decide(rng, proposal, np.nan)
    new_whitened = whitened_design(process, process.trial, design)
    new_grams = gram_matrices(new_whitened, priors)
    shape, rate = _variance_proposal(new_grams, count, slope, priors)
    variance = proposal.candidate[2] = inverse_gamma(rng, shape, rate)
    log_ratio += _log_weight(new_grams, count, slope, variance, priors) - log_det
    log_ratio -= _log_weight(gram_matrices(whitened, priors), count, slope, theta[SIGMA_A] ** 2, priors)
    log_ratio += correlation_log_prior(r, rho, process.spacing, priors) + process.log_det[0]
    log_ratio -= correlation_log_prior(theta[R], theta[RHO], process.spacing, priors)
    if not decide(rng, proposal, log_ratio):
        return False
    theta[R] = r
    theta[RHO] = rho
    theta[SIGMA_A] = np.sqrt(variance)
    adopt_trial(process, log_det)
    copy(new_whitened, whitened)
    return True
