"""The order of updates in one draw of each model, and the loops that Python calls."""

import numpy as np

from stemcore.paper.kernels.blocks import copy
from stemcore.paper.kernels.column_moves import update_a_columns, update_b_columns
from stemcore.paper.kernels.data_layer import mean_amplitude, site_squares
from stemcore.paper.kernels.density import squared_deviations
from stemcore.paper.kernels.joint_moves import update_jointly
from stemcore.paper.kernels.process_layer import (
    VALUES,
    make_design,
    refresh_factor,
    residuals,
    roughness,
    whitened_design,
)
from stemcore.paper.kernels.proposal import inverse_gamma
from stemcore.paper.kernels.records import (
    BETA0,
    MU_BETA,
    PIXEL_COUNT,
    PROCESS,
    SIGMA,
    SIGMA_B,
    SIGMA_BETA,
    Chain,
    Priors,
    Process,
    Record,
)
from stemcore.paper.kernels.regression import draw_coefficients, draw_sigma_a, gram_matrices, update_correlation
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel, kernel

# The updates that a schedule can list. Each row of a schedule is an update and its two arguments.
A_COLUMNS, B_COLUMNS, AMPLITUDE_MEANS, SPREADS, PROCESS_LAYER, JOINT = range(6)
_REGRESSION_STEPS = 2  # of the correlation in one draw
_SLOPE_MEMORY = -0.6


@inner_kernel
def draw_amplitude_means(rng: np.random.Generator, chain: Chain) -> None:
    """Draw both mu_beta. The trends have mean zero, so they drop out."""
    theta = chain.theta
    priors = chain.priors
    columns = (chain.sites[0].columns, chain.sites[1].columns)
    for site in range(2):
        prior_mean, prior_sd = priors.mu_beta[site]
        weight = len(columns[site]) / theta[SIGMA_BETA + site] ** 2
        precision = weight + 1 / prior_sd**2
        mean = (weight * mean_amplitude(columns[site]) + prior_mean / prior_sd**2) / precision
        theta[MU_BETA + site] = mean + rng.standard_normal() / np.sqrt(precision)


@inner_kernel
def draw_spreads(rng: np.random.Generator, chain: Chain) -> None:
    """Draw sigma_beta_A, sigma_beta_B, sigma_B and the pixel noise's sigma."""
    a, b = chain.sites
    priors = chain.priors
    squares = squared_deviations(chain.theta, chain.sites, chain.links.b_grid)
    places = (SIGMA_BETA, SIGMA_BETA + 1, SIGMA_B)
    counts = (len(a.columns), len(b.columns), 2 * len(b.columns))
    for k, (shape, rate) in enumerate((priors.beta_variance[0], priors.beta_variance[1], priors.position_variance)):
        chain.theta[places[k]] = np.sqrt(inverse_gamma(rng, shape + counts[k] / 2, rate + squares[k] / 2))
    # Shared noise takes the second draw, from both sites' sums. Skipping the first would change every seeded result.
    shape, rate = priors.pixel_variance
    for kind, site in enumerate((a, b)):
        if not priors.shared_noise:
            shape, rate = priors.pixel_variance
        shape += site.totals[PIXEL_COUNT] / 2
        rate += site_squares(site, chain.theta[BETA0]) / 2
        chain.theta[SIGMA + kind] = np.sqrt(inverse_gamma(rng, shape, rate))
    if priors.shared_noise:
        chain.theta[SIGMA] = chain.theta[SIGMA + 1]


@inner_kernel
def update_process_layer(rng: np.random.Generator, chain: Chain, correlation_steps: int) -> None:
    """Update the correlation, the coefficients and sigma_A, given the columns."""
    theta = chain.theta
    process = chain.process
    priors = chain.priors
    proposal = chain.proposals[PROCESS]
    design = make_design(chain.sites[0].columns, chain.sites[1].columns, chain.links.b_of_a)
    whitened = whitened_design(process, process.root, design)
    moved = False
    # The filters remove alpha0, so the predictor depends on nothing that the move changes.
    once, twice, thrice = roughness(residuals(design, theta), chain.links)
    proposal.predictors[0] = twice - once
    proposal.predictors[1] = thrice - twice
    for _ in range(correlation_steps):
        moved |= update_correlation(rng, process, (design, whitened), priors, proposal, theta)
    if moved:
        refresh_factor(process, chain.links.pairs, chain.pair_precision)
    grams = gram_matrices(whitened, priors)
    draw_coefficients(rng, grams, priors, theta, _SLOPE_MEMORY)
    draw_sigma_a(rng, grams, design.shape[1], priors, theta)
    copy(residuals(whitened, theta), chain.whitened)


@inner_kernel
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
    theta = chain.theta
    a, b = chain.sites
    for draw in range(len(draws)):
        for row in range(len(schedule)):
            update, first, second = schedule[row]
            if update == A_COLUMNS:
                update_a_columns(rng, chain, first, second)
            elif update == B_COLUMNS:
                update_b_columns(rng, chain, first, second)
            elif update == AMPLITUDE_MEANS:
                draw_amplitude_means(rng, chain)
            elif update == SPREADS:
                draw_spreads(rng, chain)
            elif update == PROCESS_LAYER:
                update_process_layer(rng, chain, first)
            else:
                update_jointly(rng, chain, first)
        copy(theta, draws[draw])
        design = make_design(a.columns, b.columns, chain.links.b_of_a)
        for part, values in enumerate((a.columns, b.columns, design[VALUES])):
            _accumulate(values, origins[part], moments[part])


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
    """Sample either regression on fixed positions. The simple one has no proposal, so its design is never whitened."""
    design, whitened = designs
    for draw in range(len(draws)):
        if len(proposal):
            for _ in range(_REGRESSION_STEPS):
                update_correlation(rng, process, designs, priors, proposal[0], theta)
        grams = gram_matrices(whitened, priors)
        draw_coefficients(rng, grams, priors, theta, 0.0)
        draw_sigma_a(rng, grams, design.shape[1], priors, theta)
        copy(theta, draws[draw])
