"""The hierarchical model on a whole-frame measurement, whose errors are normal and known.

    measured heights      = h + error,    with h normal about mu_beta_B + trend
    measured displacement = alpha0 + alpha1 · offset(h) + leak · (measured heights − h) + residual + other error

`leak` is the part of a displacement's error that follows from those of its neighbours' heights. The true positions are
integrated out: the other error's covariance is added to the residual's. The heights h are sampled.
"""

from typing import Any, NamedTuple

import numpy as np

from stemcore.models.kernels.blocks import total
from stemcore.models.kernels.process_layer import (
    ONES,
    VALUES,
    adopt_trial,
    column_add,
    column_term,
    correlation_log_prior,
    factor_correlation,
    first_term,
    neighbours_differ,
    nugget_coordinate,
    refresh_factor,
    residuals,
    share_at,
    whiten,
    whitened_design,
)
from stemcore.models.kernels.proposal import decide, inverse_gamma, log_normal, propose
from stemcore.models.kernels.records import ALPHA1, MU_BETA, RHO, SIGMA_A, SIGMA_BETA, Links, Priors, Process, R, Record
from stemcore.models.kernels.regression import draw_coefficients, gram_matrices, without_intercepts
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel, leaf_kernel
from stemcore.runtime.lanes import WIDTH, copy, lanes, load, store, unpack

# The updates that a schedule can list. The slides are also places in the chain's `slides`.
SLIDE_MEAN, SLIDE_SPREAD, SLIDE_SLOPE, HEIGHTS, HEIGHT_PRIOR, RESIDUAL, COEFFICIENTS = range(7)
MEAN, SPREAD = MU_BETA + 1, SIGMA_BETA + 1  # B's places in theta
SLIDE = np.dtype([("step", np.float64), ("log_ratio", np.float64), ("tried", np.int64), ("accepted", np.int64)])
MEMORY = -0.5  # over-relaxation of the heights


class Rows(NamedTuple):
    """A sparse symmetric matrix."""

    starts: Ints
    places: Ints
    values: Floats
    diagonal: Floats


class Measured(NamedTuple):
    heights: Floats  # (n_B,)
    error_precision: Rows  # of those
    trend: Floats
    prior_precision: Rows  # of the true heights, times sigma_beta_B²
    displacements: Floats  # (n_A, 2)
    effects: Floats  # (n_A, k, 4) of each neighbour's height: on the offset in x and y, then the leak
    other_errors: Floats  # their covariance at each of the process's lags
    other_variance: float


class MeasuredState(NamedTuple):
    theta: Floats
    heights: Floats
    data: Measured
    links: Links
    process: Process  # the residual and the other error together, as a correlation
    whitened: Floats  # (n_A, 4) U times their sum
    pair_precision: Floats
    priors: Priors
    proposals: Any  # one PROPOSAL
    slides: Any  # SLIDE for each


@leaf_kernel
def _row_times(matrix: Rows, j: int, values: Floats) -> float:
    product = 0.0
    for at in range(np.uint64(matrix.starts[j]), np.uint64(matrix.starts[j + 1])):
        product += matrix.values[at] * values[np.uint64(matrix.places[at])]
    return product


@inner_kernel
def _times(matrix: Rows, values: Floats) -> Floats:
    out = np.empty(len(values))
    for j in range(len(values)):
        out[j] = _row_times(matrix, j, values)
    return out


@leaf_kernel
def _dot(first: Floats, second: Floats) -> float:
    product = 0.0
    for j in range(len(first)):
        product += first[j] * second[j]
    return product


@inner_kernel
def _deviations(state: MeasuredState) -> tuple[Floats, Floats]:
    """The heights' errors, and their distances from their prior means."""
    errors, distances = np.empty(len(state.heights)), np.empty(len(state.heights))
    for j in range(len(errors)):
        errors[j] = state.data.heights[j] - state.heights[j]
        distances[j] = state.heights[j] - state.theta[MEAN] - state.data.trend[j]
    return errors, distances


@kernel
def measured_design(data: Measured, b_of_a: Ints, heights: Floats) -> Floats:
    """As `make_design` gives it, with the leak taken out of the displacements."""
    design = np.empty((2, len(b_of_a), WIDTH))
    for i in range(len(b_of_a)):
        values = lanes(0, 0, data.displacements[i, 0], data.displacements[i, 1])
        for k in range(b_of_a.shape[1]):
            height, measured = heights[b_of_a[i, k]], data.heights[b_of_a[i, k]]
            values += load(data.effects, (i, k)) * lanes(height, height, height - measured, height - measured)
        store(design, (ONES, i), lanes(1, 1, 1, 1))
        store(design, (VALUES, i), values)
    return design


@kernel
def factor_residual(process: Process, data: Measured, sigma_a: float, r: float, rho: float) -> float:
    """Into the process's trial. Returns the log determinant, or NaN."""
    correlation = np.empty(len(process.distances))
    for lag in range(len(correlation)):
        own = r * np.exp(-process.distances[lag] / rho) if process.distances[lag] > 0 else 1.0
        correlation[lag] = (sigma_a**2 * own + data.other_errors[lag]) / (sigma_a**2 + data.other_variance)
    return factor_correlation(process, correlation)


@inner_kernel
def update_heights(rng: np.random.Generator, state: MeasuredState) -> None:
    """Each from its normal conditional, in turn."""
    theta, data, links, factor = state.theta, state.data, state.links, state.process.factor
    errors, distances = _deviations(state)
    scale, prior_scale = 1 / (theta[SIGMA_A] ** 2 + data.other_variance), 1 / theta[SPREAD] ** 2
    slopes = np.empty((WIDTH, WIDTH))
    for j in range(len(errors)):
        precision = data.error_precision.diagonal[j] + prior_scale * data.prior_precision.diagonal[j]
        gradient = _row_times(data.error_precision, j, errors) - prior_scale * _row_times(
            data.prior_precision, j, distances
        )
        count = 0
        while count < WIDTH and links.a_of_b[j, count] >= 0:
            i, k = links.a_of_b[j, count], 0
            while links.b_of_a[i, k] != j:
                k += 1
            offset_x, offset_y, leak_x, leak_y = unpack(load(data.effects, (i, k)))
            # The derivative of neighbour i's residual by this height.
            slope = lanes(leak_x - theta[ALPHA1] * offset_x, leak_y - theta[ALPHA1] * offset_y, 0, 0)
            store(slopes, (count,), slope)
            tension = lanes(0, 0, 0, 0)
            for term in range(first_term(factor, i), factor.weights.shape[1]):
                tension += column_term(factor, i, term, state.whitened)
            gradient -= scale * total(slope * tension)
            for other in range(count + 1):
                shared = state.pair_precision[links.pairs_of_b[j, count, other]] * (1 if other == count else 2)
                precision += scale * shared * total(slope * load(slopes, (other,)))
            count += 1
        step = (1 - MEMORY) * gradient / precision + rng.standard_normal() * np.sqrt((1 - MEMORY**2) / precision)
        state.heights[j] += step
        errors[j] -= step
        distances[j] += step
        for place in range(count):
            column_add(factor, links.a_of_b[j, place], step * load(slopes, (place,)), state.whitened)


@inner_kernel
def update_height_prior(rng: np.random.Generator, state: MeasuredState) -> None:
    """sigma_beta_B and then mu_beta_B, given the heights."""
    theta, matrix, distances = state.theta, state.data.prior_precision, _deviations(state)[1]
    weighted, (shape, rate), (mean, sd) = (
        _times(matrix, distances),
        state.priors.beta_variance[1],
        state.priors.mu_beta[1],
    )
    variance = inverse_gamma(rng, shape + len(distances) / 2, rate + _dot(distances, weighted) / 2)
    precision = matrix.values.sum() / variance + 1 / sd**2
    gradient = weighted.sum() / variance + (mean - theta[MEAN]) / sd**2
    theta[SPREAD] = np.sqrt(variance)
    theta[MEAN] += gradient / precision + rng.standard_normal() / np.sqrt(precision)


@leaf_kernel
def _squares(whitened: Floats) -> float:
    squares = lanes(0, 0, 0, 0)
    for i in range(len(whitened)):
        squares += load(whitened, (i,)) * load(whitened, (i,))
    return total(squares)


@inner_kernel
def slide(rng: np.random.Generator, state: MeasuredState, which: int) -> None:
    """Move mu_beta_B, or sigma_beta_B, with every height keeping its standardised distance from its prior mean.

    SLIDE_SLOPE also scales alpha1 inversely. The step is drawn from the measured heights' own likelihood, so only
    the displacements and the priors are left to decide. These moves mix where the heights are mostly noise.
    """
    theta, priors, record, (errors, direction) = (
        state.theta.copy(),
        state.priors,
        state.slides[which],
        _deviations(state),
    )
    for j in range(len(direction)):
        direction[j] = 1.0 if which == SLIDE_MEAN else direction[j] / theta[SPREAD]
    weighted = _times(state.data.error_precision, direction)
    precision = _dot(direction, weighted)
    record.step = _dot(errors, weighted) / precision + rng.standard_normal() / np.sqrt(precision)
    if which == SLIDE_MEAN:
        theta[MEAN] += record.step
        log_ratio = log_normal(theta[MEAN], priors.mu_beta[1]) - log_normal(state.theta[MEAN], priors.mu_beta[1])
    else:
        theta[SPREAD] += record.step
        (shape, rate), growth = priors.beta_variance[1], theta[SPREAD] / state.theta[SPREAD]
        log_ratio = -(2 * shape + 1) * np.log(growth) + rate * (state.theta[SPREAD] ** -2 - theta[SPREAD] ** -2)
        if which == SLIDE_SLOPE and theta[ALPHA1] != 0:
            theta[ALPHA1] /= growth
            log_ratio += (state.theta[ALPHA1] ** 2 - theta[ALPHA1] ** 2) / (2 * priors.alpha1_sd**2) - np.log(growth)
    heights, whitened = state.heights.copy(), np.empty(state.whitened.shape)
    for j in range(len(heights)):
        heights[j] += record.step * direction[j]
    design = measured_design(state.data, state.links.b_of_a, heights)
    whiten(state.process, state.process.root, residuals(design, theta), whitened)
    variance = theta[SIGMA_A] ** 2 + state.data.other_variance
    record.log_ratio = log_ratio + (_squares(state.whitened) - _squares(whitened)) / (2 * variance)
    record.tried += 1
    if -rng.standard_exponential() < record.log_ratio < np.inf:
        record.accepted += 1
        copy(theta, state.theta)
        copy(heights, state.heights)
        copy(whitened, state.whitened)


@inner_kernel
def _residual_density(state: MeasuredState, whitened: Floats, at: tuple[float, float, float], log_det: float) -> float:
    """Of (sigma_A, r, rho) in the proposal's coordinates, with alpha0 integrated out."""
    (sigma_a, r, rho), priors = at, state.priors
    variance, (shape, rate) = sigma_a**2 + state.data.other_variance, priors.position_variance
    squares, log_norm = without_intercepts(gram_matrices(whitened, priors), state.theta[ALPHA1], variance, priors)
    prior = (
        correlation_log_prior(r, rho, state.process.spacing, priors) - 2 * shape * np.log(sigma_a) - rate / sigma_a**2
    )
    return prior + log_norm - squares / 2 - whitened.shape[1] * np.log(variance) - log_det


@inner_kernel
def _move_residual(
    rng: np.random.Generator, state: MeasuredState, designs: tuple[Floats, Floats], proposal: Record
) -> bool:
    """sigma_A, r and rho. `designs` is the plain design and the whitened one, which an accepted move replaces."""
    theta, process, spacing = state.theta, state.process, state.process.spacing
    proposal.current[0], proposal.current[1] = nugget_coordinate(theta[R], theta[RHO], spacing), np.log(theta[RHO])
    proposal.current[2] = np.log(theta[SIGMA_A] * neighbours_differ(theta[R], theta[RHO], spacing))
    log_ratio = propose(rng, proposal)
    rho = np.exp(proposal.candidate[1])
    r = share_at(proposal.candidate[0], rho, spacing)
    sigma_a = np.exp(proposal.candidate[2]) / neighbours_differ(r, rho, spacing)
    log_det = r if np.isnan(r) else factor_residual(process, state.data, sigma_a, r, rho)
    if np.isnan(log_det):
        return decide(rng, proposal, np.nan)
    whitened = whitened_design(process, process.trial, designs[0])
    log_ratio += _residual_density(state, whitened, (sigma_a, r, rho), log_det)
    log_ratio -= _residual_density(state, designs[1], (theta[SIGMA_A], theta[R], theta[RHO]), process.log_det[0])
    if not decide(rng, proposal, log_ratio):
        return False
    theta[SIGMA_A], theta[R], theta[RHO] = sigma_a, r, rho
    adopt_trial(process, log_det)
    copy(whitened, designs[1])
    return True


@inner_kernel
def update_regression(rng: np.random.Generator, state: MeasuredState, residual_steps: int) -> None:
    theta, process = state.theta, state.process
    design = measured_design(state.data, state.links.b_of_a, state.heights)
    whitened, moved = whitened_design(process, process.root, design), False
    for _ in range(residual_steps):
        moved |= _move_residual(rng, state, (design, whitened), state.proposals[0])
    if moved:
        refresh_factor(process, state.links.pairs, state.pair_precision)
    # The coefficients see the residual and the other error as one.
    sigma_a = theta[SIGMA_A]
    theta[SIGMA_A] = np.sqrt(sigma_a**2 + state.data.other_variance)
    draw_coefficients(rng, gram_matrices(whitened, state.priors), state.priors, theta, 0.0)
    theta[SIGMA_A] = sigma_a
    copy(residuals(whitened, theta), state.whitened)


@kernel
def run_measured(
    rng: np.random.Generator, state: MeasuredState, schedule: Ints, draws: Floats, heights: Floats
) -> None:
    """Run the schedule once for each row of `draws`; store theta there, and the heights in `heights`."""
    for draw in range(len(draws)):
        for update in schedule:
            if update == HEIGHTS:
                update_heights(rng, state)
            elif update == HEIGHT_PRIOR:
                update_height_prior(rng, state)
            elif update in (RESIDUAL, COEFFICIENTS):
                update_regression(rng, state, int(update == RESIDUAL))
            else:
                slide(rng, state, update)
        copy(state.theta, draws[draw])
        copy(state.heights, heights[draw])
