"""The order of updates in one draw of each model, and the loops that Python calls."""

import numpy as np

from stemcore.arrays import Floats, Ints
from stemcore.jit import inner_kernel, kernel, leaf_kernel
from stemcore.models.kernels import lapack
from stemcore.models.kernels.column_moves import update_a_columns, update_b_columns
from stemcore.models.kernels.joint_moves import mean_amplitude, squared_deviations, update_jointly
from stemcore.models.kernels.noise import update_noise
from stemcore.models.kernels.process_layer import (
    OFFSET,
    adopt_trial,
    fill_pair_precision,
    make_design,
    residuals,
    whiten,
)
from stemcore.models.kernels.proposal import inverse_gamma
from stemcore.models.kernels.records import (
    GUIDES,
    MU_BETA,
    PROCESS,
    SIGMA_B,
    SIGMA_BETA,
    Chain,
    Links,
    Priors,
    Process,
    Record,
)
from stemcore.models.kernels.regression import draw_coefficients, draw_sigma_a, gram_matrices, update_correlation

# The updates that a schedule can list. Each row of a schedule is an update and its two arguments.
A_COLUMNS, B_COLUMNS, AMPLITUDE_MEANS, SPREADS, PROCESS_LAYER, JOINT, PIXEL_NOISE = range(7)
_SLOPE_MEMORY = -0.6


@inner_kernel
def _draw_amplitude_means(
    rng: np.random.Generator, theta: Floats, columns: tuple[Floats, Floats], priors: Priors
) -> None:
    """The trends have mean zero, so they drop out."""
    for site in range(2):
        (prior_mean, prior_sd), weight = priors.mu_beta[site], len(columns[site]) / theta[SIGMA_BETA + site] ** 2
        precision = weight + 1 / prior_sd**2
        mean = (weight * mean_amplitude(columns[site]) + prior_mean / prior_sd**2) / precision
        theta[MU_BETA + site] = mean + rng.standard_normal() / np.sqrt(precision)


@inner_kernel
def _draw_spreads(rng: np.random.Generator, chain: Chain) -> None:
    """sigma_beta_A, sigma_beta_B and sigma_B."""
    (a, b), priors = chain.sites, chain.priors
    squares = squared_deviations(chain.theta, (a.columns, b.columns), (a.trend, b.trend), chain.links.b_grid)
    places, counts = (SIGMA_BETA, SIGMA_BETA + 1, SIGMA_B), (len(a.columns), len(b.columns), 2 * len(b.columns))
    for k, (shape, rate) in enumerate((priors.beta_variance[0], priors.beta_variance[1], priors.position_variance)):
        chain.theta[places[k]] = np.sqrt(inverse_gamma(rng, shape + counts[k] / 2, rate + squares[k] / 2))


@inner_kernel
def _measure_roughness(values: Floats, links: Links, guide: Floats) -> None:
    """How fast repeated high-pass filters drain the residuals: a summary that tells the nugget. Overwrites `values`."""
    means, last = np.empty(len(links.a_of_b)), 0.0
    for order in range(1 + GUIDES):
        power = 0.0
        for axis in range(2):
            for j in range(np.uint64(len(means))):
                total = count = 0.0
                for k in range(np.uint64(links.a_of_b.shape[1])):
                    if links.a_of_b[j, k] >= 0:
                        total, count = total + values[axis, np.uint64(links.a_of_b[j, k])], count + 1
                means[j] = total / count
            for i in range(np.uint64(values.shape[1])):
                total = 0.0
                for k in range(np.uint64(links.b_of_a.shape[1])):
                    total += means[np.uint64(links.b_of_a[i, k])]
                values[axis, i] -= total / links.b_of_a.shape[1]
                power += values[axis, i] ** 2
        if order:
            guide[order - 1] = np.log(power / last)
        last = power


@inner_kernel
def _update_process_layer(rng: np.random.Generator, chain: Chain, correlation_steps: int) -> None:
    theta, process, priors, proposal = chain.theta, chain.process, chain.priors, chain.proposals[PROCESS]
    design = make_design(chain.sites[0].columns, chain.sites[1].columns, chain.links.b_of_a)
    whitened = np.empty(design.shape)
    whiten(process.factor, design, whitened)
    # The filters remove alpha0, so the guide depends on nothing that the move changes.
    _measure_roughness(residuals(design, theta), chain.links, proposal.guide)
    for _ in range(correlation_steps):
        if update_correlation(rng, process, (design, whitened), priors, proposal, theta):
            adopt_trial(process)
            fill_pair_precision(process.factor, chain.links.pairs, chain.pair_precision)
    grams = gram_matrices(whitened, priors)
    draw_coefficients(rng, grams, priors, theta, _SLOPE_MEMORY)
    draw_sigma_a(rng, grams, design.shape[1], priors, theta)
    lapack.copy(residuals(whitened, theta).ravel(), chain.whitened.ravel())


@leaf_kernel
def _accumulate(values: Floats, origin: Floats, moments: Floats) -> None:
    """Add each row's deviation from its origin to `moments[:, 0]`, and the deviations' products to the rest."""
    for j in range(len(values)):
        for p in range(values.shape[1]):
            deviation = values[j, p] - origin[j, p]
            moments[j, 0, p] += deviation
            for q in range(values.shape[1]):
                moments[j, 1 + q, p] += deviation * (values[j, q] - origin[j, q])


@kernel
def run_hierarchical(
    rng: np.random.Generator,
    chain: Chain,
    schedule: Ints,
    draws: Floats,
    origins: tuple[Floats, Floats, Floats],
    moments: tuple[Floats, Floats, Floats],
) -> None:
    """Run the schedule once for each row of `draws`, and store theta there.

    `moments` gathers the A columns, the B columns, and the offsets and displacements.
    """
    theta, columns = chain.theta, (chain.sites[0].columns, chain.sites[1].columns)
    for draw in draws:
        for row in range(len(schedule)):
            update, first, second = schedule[row, 0], schedule[row, 1], schedule[row, 2]
            if update == A_COLUMNS:
                update_a_columns(rng, chain, first, second)
            elif update == B_COLUMNS:
                update_b_columns(rng, chain, first, second)
            elif update == AMPLITUDE_MEANS:
                _draw_amplitude_means(rng, theta, columns, chain.priors)
            elif update == SPREADS:
                _draw_spreads(rng, chain)
            elif update == PROCESS_LAYER:
                _update_process_layer(rng, chain, first)
            elif update == JOINT:
                update_jointly(rng, chain, first)
            else:
                update_noise(rng, chain, first, second)
        lapack.copy(theta, draw)
        _accumulate(columns[0], origins[0], moments[0])
        _accumulate(columns[1], origins[1], moments[1])
        _accumulate(make_design(columns[0], columns[1], chain.links.b_of_a)[OFFSET:].T, origins[2], moments[2])


@kernel
def run_regression(
    rng: np.random.Generator,
    process: Process,
    designs: tuple[Floats, Floats],
    priors: Priors,
    proposal: Record,
    theta: Floats,
    draws: Floats,
) -> None:
    """Either regression on fixed positions. The simple one has no proposal, so its design is never whitened."""
    for draw in draws:
        if len(proposal):
            update_correlation(rng, process, designs, priors, proposal[0], theta)
        grams = gram_matrices(designs[1], priors)
        draw_coefficients(rng, grams, priors, theta, 0.0)
        draw_sigma_a(rng, grams, designs[0].shape[1], priors, theta)
        lapack.copy(theta, draw)
