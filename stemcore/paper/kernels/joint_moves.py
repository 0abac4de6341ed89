"""Moves of global parameters that carry every column with them, where moving one alone would be slow.

Each `_move_` function proposes its block, makes `new` the state that follows (see `transports`), and returns its
`Ratios`. A block's predictors are summaries of what its move leaves unchanged.
"""

import numpy as np

from stemcore.paper.kernels.blocks import copy, total
from stemcore.paper.kernels.data_layer import fill_overlaps, mean_amplitude
from stemcore.paper.kernels.density import log_density
from stemcore.paper.kernels.noise import noise_coordinates
from stemcore.paper.kernels.process_layer import (
    adopt_trial,
    factorise,
    make_design,
    neighbours_differ,
    nugget_coordinate,
    refresh_factor,
    residuals,
    roughness,
    share_at,
    whiten,
)
from stemcore.paper.kernels.proposal import decide, propose
from stemcore.paper.kernels.records import (
    A_NOISE,
    A_SCATTER,
    A_SPREAD,
    ALPHA1,
    B_NOISE,
    B_SCATTER,
    B_SPREAD,
    BETA0,
    CURVATURE,
    GRADIENT,
    MU_BETA,
    POINT,
    PSI,
    R_PIX,
    RHO,
    RHO_PIX,
    SHAPE,
    SIGMA_A,
    SLOPE,
    Chain,
    R,
    Record,
    Site,
)
from stemcore.paper.kernels.transports import (
    A_AMPLITUDES,
    B_AMPLITUDES,
    B_POSITIONS,
    Position,
    Spread,
    change_a_scatter,
    change_noise,
    change_shape,
    change_spread,
    prior_mean,
    window_estimate,
)
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import lanes, load, store

Ratios = tuple[float, float]  # the logs of the proposal's ratio, and of the map's Jacobian


@inner_kernel
def _position_misfit(site: Site) -> float:
    """Return the log mean squared distance of the columns from where their own windows would put them."""
    squares = weight = lanes(0, 0, 0, 0)
    for j in range(len(site.columns)):
        step, precision = window_estimate(site, j)
        squares += precision * step * step
        weight += precision * lanes(1, 1, 0, 0)
    return np.log(total(squares) / total(weight))


@inner_kernel
def _predict_spread(spread: Spread, chain: Chain, proposal: Record, unit: float) -> None:
    """Set the predictors from the sd that the windows would choose for the standardised values, which are kept."""
    theta = chain.theta
    site = chain.sites[spread.kind]
    linear = 0.0
    stiffness = 0.0
    for j in range(len(site.columns)):
        for place in range(spread.first, spread.stop):
            mean = prior_mean(site, chain.links.b_grid, theta[MU_BETA + spread.kind], j, place)
            standard = (site.columns[j, place] - mean) / theta[spread.place]
            curvature = site.anchors[j, CURVATURE, place]
            linear += standard * (site.anchors[j, GRADIENT, place] + curvature * (site.anchors[j, POINT, place] - mean))
            stiffness += curvature * standard**2
    preferred = linear / stiffness
    proposal.predictors[0] = preferred
    proposal.predictors[1] = np.arcsinh(4 * preferred / unit)


@inner_kernel
def _move_noise(rng: np.random.Generator, chain: Chain, new: Position, proposal: Record, kinds: range) -> Ratios:
    """Move r_pix and rho_pix; sigma keeps the noise's determinant, and each amplitude its conditional rank."""
    r_pix = chain.theta[R_PIX + kinds.start]
    rho_pix = chain.theta[RHO_PIX + kinds.start]
    proposal.current[0], proposal.current[1] = noise_coordinates(r_pix, rho_pix, chain.sites[0].pitch)
    for kind in range(2):
        proposal.predictors[kind] = _position_misfit(chain.sites[kind])
    log_ratio = propose(rng, proposal)
    return log_ratio, change_noise(_position(chain), new, kinds, proposal)


@inner_kernel
def _move_shape(rng: np.random.Generator, chain: Chain, new: Position, proposal: Record) -> Ratios:
    """Move beta0, both psi and both mean amplitudes; each amplitude and mu_beta shift with their mean."""
    proposal.current[0] = chain.theta[BETA0]
    for kind in range(2):
        proposal.current[1 + kind] = np.log(chain.theta[PSI + kind])
        proposal.current[3 + kind] = mean_amplitude(chain.sites[kind].columns)
    log_ratio = propose(rng, proposal)
    log_jacobian = change_shape(new.theta, (new.sites[0].columns, new.sites[1].columns), proposal)
    for kind in range(2):
        fill_overlaps(new.sites[kind], new.theta[PSI + kind])
    return log_ratio, log_jacobian


@inner_kernel
def _move_spread(rng: np.random.Generator, chain: Chain, new: Position, proposal: Record, spread: Spread) -> Ratios:
    """Move one sigma_beta; its amplitudes' distances from their prior means scale with it.

    The sd itself is proposed: in log sd, chains stick where a flat prior nears zero.
    """
    proposal.current[0] = chain.theta[spread.place]
    _predict_spread(spread, chain, proposal, proposal.origin[0])
    log_ratio = propose(rng, proposal)
    log_growth = np.log(proposal.candidate[0] / proposal.current[0])
    # The density is of log sd and the proposal is of sd, which takes one from the count.
    stretched = change_spread(spread, new, chain.links.b_grid, np.exp(log_growth)) - 1
    return log_ratio, stretched * log_growth


@inner_kernel
def _propose_log_sd(rng: np.random.Generator, chain: Chain, proposal: Record, spread: Spread) -> tuple[float, float]:
    """Propose an sd on the log scale. Return the proposal's log ratio, and the log of the sd's growth."""
    proposal.current[0] = np.log(chain.theta[spread.place])
    _predict_spread(spread, chain, proposal, np.exp(proposal.origin[0]))
    log_ratio = propose(rng, proposal)
    return log_ratio, proposal.candidate[0] - proposal.current[0]


@inner_kernel
def _move_slope(rng: np.random.Generator, chain: Chain, new: Position, proposal: Record) -> Ratios:
    """Move sigma_beta_B with the B amplitudes; alpha1 scales inversely, so that its predicted displacements stay."""
    log_ratio, log_growth = _propose_log_sd(rng, chain, proposal, B_AMPLITUDES)
    growth = np.exp(log_growth)
    stretched = change_spread(B_AMPLITUDES, new, chain.links.b_grid, growth)
    # An alpha1 that is exactly zero is an atom of the prior, not a coordinate that the map stretches.
    if new.theta[ALPHA1] != 0:
        new.theta[ALPHA1] /= growth
        stretched -= 1
    return log_ratio, stretched * log_growth


@inner_kernel
def _move_b_scatter(rng: np.random.Generator, chain: Chain, new: Position, proposal: Record) -> Ratios:
    """Move sigma_B; the B columns' distances from their grid points scale with it."""
    log_ratio, log_growth = _propose_log_sd(rng, chain, proposal, B_POSITIONS)
    stretched = change_spread(B_POSITIONS, new, chain.links.b_grid, np.exp(log_growth))
    fill_overlaps(new.sites[1], new.theta[PSI + 1])
    return log_ratio, stretched * log_growth


@inner_kernel
def _move_a_scatter(rng: np.random.Generator, chain: Chain, new: Position, proposal: Record) -> tuple[Ratios, float]:
    """Move r and sigma_A; each A position keeps its rank, given its window and the A columns before it.

    The process's trial is left at the new r. Its log determinant is returned second.
    """
    theta = new.theta
    a, b = chain.sites
    process = chain.process
    spacing = chain.process.spacing
    proposal.current[0] = nugget_coordinate(theta[R], theta[RHO], spacing)
    proposal.current[1] = np.log(theta[SIGMA_A] * neighbours_differ(theta[R], theta[RHO], spacing))
    present = residuals(make_design(a.columns, b.columns, chain.links.b_of_a), theta)
    in_windows = np.empty(present.shape)
    for i in range(len(present)):
        step, _ = window_estimate(a, i)
        store(in_windows, (i,), load(present, (i,)) + step)
    proposal.predictors[0], _, proposal.predictors[1] = roughness(in_windows, chain.links)
    log_ratio = propose(rng, proposal)

    theta[R] = share_at(proposal.candidate[0], theta[RHO], spacing)
    theta[SIGMA_A] = np.exp(proposal.candidate[1]) / neighbours_differ(theta[R], theta[RHO], spacing)
    log_det = factorise(process, theta[R], theta[RHO])
    log_jacobian = change_a_scatter(_position(chain), new, process, present)
    fill_overlaps(new.sites[0], theta[PSI])
    return (log_ratio, log_jacobian), log_det


@inner_kernel
def _position(chain: Chain) -> Position:
    return Position(chain.theta, chain.sites, chain.whitened)


@inner_kernel
def _sites_with_new_noise(block: int, shared_noise: bool) -> range:
    if block == A_NOISE:
        return range(2 if shared_noise else 1)
    return range(1, 2) if block == B_NOISE else range(0)


@inner_kernel
def _trial_site(site: Site, new_noise: bool) -> Site:
    precision = site.precision
    weighted = site.weighted
    if new_noise:
        precision = np.empty(precision.shape)
        weighted = np.empty(weighted.shape)
    own = site.totals.copy(), site.columns.copy(), site.overlaps.copy()
    return Site(site.pitch, site.centres, site.pixels, site.trend, precision, weighted, *own, site.anchors)


@inner_kernel
def _adopt_site(trial: Site, site: Site, new_noise: bool) -> None:
    copy(trial.columns, site.columns)
    copy(trial.overlaps, site.overlaps)
    if new_noise:
        copy(trial.totals, site.totals)
        copy(trial.precision, site.precision)
        copy(trial.weighted, site.weighted)


@inner_kernel
def update_jointly(rng: np.random.Generator, chain: Chain, block: int) -> None:
    """Make the block's move on a copy of the chain's state, and keep the copy if Metropolis-Hastings accepts it."""
    links = chain.links
    process = chain.process
    proposal = chain.proposals[block]
    noisy = _sites_with_new_noise(block, chain.priors.shared_noise)
    root = process.root
    log_det = process.log_det[0]
    a = _trial_site(chain.sites[0], 0 in noisy)
    b = _trial_site(chain.sites[1], 1 in noisy)
    new = Position(chain.theta.copy(), (a, b), chain.whitened.copy())
    if block == SHAPE:
        ratios = _move_shape(rng, chain, new, proposal)
    elif block in (A_SPREAD, B_SPREAD):
        ratios = _move_spread(rng, chain, new, proposal, A_AMPLITUDES if block == A_SPREAD else B_AMPLITUDES)
    elif block == SLOPE:
        ratios = _move_slope(rng, chain, new, proposal)
    elif block == B_SCATTER:
        ratios = _move_b_scatter(rng, chain, new, proposal)
    elif block == A_SCATTER:
        ratios, log_det = _move_a_scatter(rng, chain, new, proposal)
        root = process.trial
    else:
        ratios = _move_noise(rng, chain, new, proposal, noisy)
    log_proposal_ratio, log_jacobian = ratios
    log_ratio = log_proposal_ratio + log_jacobian
    if block != A_SPREAD:  # the process layer does not see the A amplitudes
        whiten(process, root, residuals(make_design(a.columns, b.columns, links.b_of_a), new.theta), new.whitened)

    log_ratio += log_density(new, links.b_grid, process.spacing, chain.priors) - log_det
    log_ratio -= log_density(_position(chain), links.b_grid, process.spacing, chain.priors) - process.log_det[0]
    if not decide(rng, proposal, log_ratio):
        return
    copy(new.theta, chain.theta)
    copy(new.whitened, chain.whitened)
    for kind in range(2):
        _adopt_site(new.sites[kind], chain.sites[kind], kind in noisy)
    if block == A_SCATTER:
        adopt_trial(process, log_det)
        refresh_factor(process, links.pairs, chain.pair_precision)
