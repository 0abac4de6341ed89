"""Moves of global parameters that carry every column with them, where moving one alone would be slow.

SHAPE      beta0, both psi and both mean amplitudes; each amplitude and mu_beta shift with their mean.
SLOPE      alpha1; the A columns shift so that the process residuals stay as they are.
B_SCATTER  sigma_B; the B columns' distances from their grid points scale with it.
A_SPREAD   sigma_beta_A; the A amplitudes' distances from their prior means scale with it.
B_SPREAD   the same for B, and alpha1 scales inversely, so that the displacements it predicts stay as they are.
"""

from typing import NamedTuple

import numpy as np

from stemcore.arrays import Floats
from stemcore.jit import inner_kernel, leaf_kernel
from stemcore.models.kernels import lapack
from stemcore.models.kernels.data_layer import site_gain, site_overlaps
from stemcore.models.kernels.process_layer import OFFSET, make_design, residuals, whiten
from stemcore.models.kernels.proposal import decide, log_normal, propose
from stemcore.models.kernels.records import (
    A_SPREAD,
    ALPHA1,
    B_SCATTER,
    B_SPREAD,
    BETA0,
    MU_BETA,
    PSI,
    SHAPE,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    SLOPE,
    Chain,
    Priors,
    Record,
    Site,
)


class Position(NamedTuple):
    """The part of a chain that these moves change."""

    theta: Floats
    columns: tuple[Floats, Floats]
    overlaps: tuple[Floats, Floats]
    whitened: Floats


@leaf_kernel
def mean_amplitude(columns: Floats) -> float:
    total = 0.0
    for j in range(len(columns)):
        total += columns[j, 2]
    return total / len(columns)


@leaf_kernel
def _scaled_by(block: int) -> tuple[int, int, int, int]:
    """For a scaling move: the sd's place in theta, the site type, and the range of each column's values."""
    if block == B_SCATTER:
        return SIGMA_B, 1, 0, 2
    return SIGMA_BETA + block - A_SPREAD, block - A_SPREAD, 2, 3


@leaf_kernel
def _prior_mean(site: Site, b_grid: Floats, mu_beta: float, j: int, place: int) -> float:
    return mu_beta + site.trend[j] if place == 2 else b_grid[j, place]


@inner_kernel
def _set_current(block: int, chain: Chain, proposal: Record) -> None:
    theta = chain.theta
    if block == SHAPE:
        proposal.current[0] = theta[BETA0]
        for kind in range(2):
            proposal.current[1 + kind] = np.log(theta[PSI + kind])
            proposal.current[3 + kind] = mean_amplitude(chain.sites[kind].columns)
    elif block == SLOPE:
        proposal.current[0] = theta[ALPHA1]
    else:
        sd, kind, first, stop = _scaled_by(block)
        site, b_grid, pull, stiffness = chain.sites[kind], chain.links.b_grid, 0.0, 0.0
        for j in range(len(site.columns)):
            for place in range(first, stop):
                mean = _prior_mean(site, b_grid, theta[MU_BETA + kind], j, place)
                standard, curvature = (site.columns[j, place] - mean) / theta[sd], site.anchors[j, 2, place]
                pull += standard * (site.anchors[j, 1, place] + curvature * (site.anchors[j, 0, place] - mean))
                stiffness += curvature * standard**2
        # The guide is the sd that the windows would choose for these standardised values, which the move keeps.
        proposal.current[0], proposal.guide[0] = np.log(theta[sd]), pull / stiffness
        proposal.guide[1] = np.arcsinh(4 * pull / stiffness / np.exp(proposal.origin[0]))


@inner_kernel
def _transport(block: int, chain: Chain, proposal: Record, position: Position) -> float:
    """Carry the parameters and columns to the block's candidate. Returns the log Jacobian."""
    theta, columns, links = position.theta, position.columns, chain.links
    a_columns, b_columns = columns
    change = proposal.candidate[0] - proposal.current[0]
    if block == SHAPE:
        theta[BETA0] += change
        for kind in range(2):
            theta[PSI + kind] = np.exp(proposal.candidate[1 + kind])
            shift = proposal.candidate[3 + kind] - proposal.current[3 + kind]
            theta[MU_BETA + kind] += shift
            for j in range(len(columns[kind])):
                columns[kind][j, 2] += shift
        return 0.0
    if block == SLOPE:
        theta[ALPHA1] += change
        design = make_design(a_columns, b_columns, links.b_of_a)
        for i in range(len(a_columns)):
            for axis in range(2):
                a_columns[i, axis] += change * design[OFFSET + axis, i]
        return 0.0
    growth, (sd, kind, first, stop) = np.exp(change), _scaled_by(block)
    site, scaled = chain.sites[kind], columns[kind]
    theta[sd] *= growth
    for j in range(len(scaled)):
        for place in range(first, stop):
            mean = _prior_mean(site, links.b_grid, theta[MU_BETA + kind], j, place)
            scaled[j, place] = mean + growth * (scaled[j, place] - mean)
    stretched = len(scaled) * (stop - first)
    # An alpha1 that is exactly zero is an atom of the prior, not a coordinate that the map stretches.
    if block == B_SPREAD and theta[ALPHA1] != 0:
        theta[ALPHA1] /= growth
        stretched -= 1
    return stretched * change


@inner_kernel
def squared_deviations(
    theta: Floats, columns: tuple[Floats, Floats], trends: tuple[Floats, Floats], b_grid: Floats
) -> tuple[float, float, float]:
    """Sums of squares about their prior means: A amplitudes, B amplitudes, B positions."""
    a_columns, b_columns = columns
    a_amplitudes = b_amplitudes = b_positions = 0.0
    for i in range(len(a_columns)):
        a_amplitudes += (a_columns[i, 2] - theta[MU_BETA] - trends[0][i]) ** 2
    for j in range(len(b_columns)):
        b_amplitudes += (b_columns[j, 2] - theta[MU_BETA + 1] - trends[1][j]) ** 2
        b_positions += (b_columns[j, 0] - b_grid[j, 0]) ** 2 + (b_columns[j, 1] - b_grid[j, 1]) ** 2
    return a_amplitudes, b_amplitudes, b_positions


@leaf_kernel
def _spread_log_density(sd: float, count: int, squares: float, prior: tuple[float, float]) -> float:
    """Normal deviations and the inverse gamma prior of their variance, as a density of log sd."""
    return -(count + 2 * prior[0]) * np.log(sd) - (squares / 2 + prior[1]) / sd**2


@inner_kernel
def _log_density(
    position: Position, totals: tuple[Floats, Floats], trends: tuple[Floats, Floats], b_grid: Floats, priors: Priors
) -> float:
    """The log posterior, less terms that no move here changes, as a density of log psi and the log sds."""
    theta, whitened = position.theta, position.whitened
    squares = squared_deviations(theta, position.columns, trends, b_grid)
    total = log_normal(theta[BETA0], priors.beta0) + log_normal(theta[ALPHA1], (0.0, priors.alpha1_sd))
    total += _spread_log_density(theta[SIGMA_B], 2 * len(b_grid), squares[2], priors.position_variance)
    for i in range(whitened.shape[1]):
        total -= 0.5 * (whitened[0, i] ** 2 + whitened[1, i] ** 2) / theta[SIGMA_A] ** 2
    for site in range(2):
        columns = position.columns[site]
        total += site_gain(totals[site], columns, position.overlaps[site], theta[BETA0]) / theta[SIGMA + site] ** 2
        total += log_normal(np.log(theta[PSI + site]), priors.psi)
        total += log_normal(theta[MU_BETA + site], priors.mu_beta[site])
        total += _spread_log_density(theta[SIGMA_BETA + site], len(columns), squares[site], priors.beta_variance[site])
    return total


@inner_kernel
def update_jointly(rng: np.random.Generator, chain: Chain, block: int) -> None:
    if block == SLOPE and chain.theta[ALPHA1] == 0:
        return
    (a, b), links, proposal = chain.sites, chain.links, chain.proposals[block]
    old = Position(chain.theta, (a.columns, b.columns), (a.overlaps, b.overlaps), chain.whitened)
    _set_current(block, chain, proposal)
    log_ratio = propose(rng, proposal)

    columns, overlaps = (a.columns.copy(), b.columns.copy()), (a.overlaps.copy(), b.overlaps.copy())
    new = Position(chain.theta.copy(), columns, overlaps, chain.whitened.copy())
    log_ratio += _transport(block, chain, proposal, new)
    for site in range(2):
        if block == SHAPE or block == (SLOPE, B_SCATTER)[site]:
            site_overlaps(chain.sites[site], columns[site], new.theta[PSI + site], overlaps[site])
    if block != A_SPREAD:
        design = make_design(columns[0], columns[1], links.b_of_a)
        whiten(chain.process.factor, residuals(design, new.theta), new.whitened)

    totals, trends = (a.totals, b.totals), (a.trend, b.trend)
    log_ratio += _log_density(new, totals, trends, links.b_grid, chain.priors)
    log_ratio -= _log_density(old, totals, trends, links.b_grid, chain.priors)
    if decide(rng, proposal, log_ratio):
        lapack.copy(new.theta, old.theta)
        lapack.copy(new.whitened.ravel(), old.whitened.ravel())
        for site in range(2):
            lapack.copy(columns[site].ravel(), old.columns[site].ravel())
            lapack.copy(overlaps[site].ravel(), old.overlaps[site].ravel())
