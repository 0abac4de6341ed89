"""Moves of global parameters that carry every column with them, where moving one alone would be slow.

`transports` lists the blocks. A block's guides are summaries of what its move leaves unchanged.
"""

import numpy as np

from stemcore.arrays import Floats
from stemcore.jit import cached_kernel, inner_kernel, leaf_kernel
from stemcore.models.kernels.blocks import total
from stemcore.models.kernels.data_layer import fill_overlaps, mean_amplitude
from stemcore.models.kernels.density import log_density
from stemcore.models.kernels.lanes import copy, lanes, load, store
from stemcore.models.kernels.noise import noise_coordinates
from stemcore.models.kernels.process_layer import (
    factorise,
    make_design,
    nugget_coordinate,
    refresh_factor,
    residuals,
    roughness,
    share_at,
    whiten,
)
from stemcore.models.kernels.proposal import decide, propose
from stemcore.models.kernels.records import (
    A_SCATTER,
    A_SPREAD,
    B_SCATTER,
    BETA0,
    MU_BETA,
    NOISE,
    PSI,
    R_PIX,
    RHO,
    RHO_PIX,
    SHAPE,
    SIGMA_A,
    Chain,
    R,
    Record,
    Site,
)
from stemcore.models.kernels.transports import (
    Position,
    change_a_scatter,
    change_noise,
    change_shape,
    change_spread,
    is_linear,
    prior_mean,
    scaled_by,
    window_pull,
)


@leaf_kernel
def _position_misfit(site: Site) -> float:
    """The log mean squared distance of the columns from where their own windows would put them."""
    squares = weight = lanes(0, 0, 0, 0)
    for j in range(len(site.columns)):
        step, precision = window_pull(site, j)
        squares, weight = squares + precision * step * step, weight + precision * lanes(1, 1, 0, 0)
    return np.log(total(squares) / total(weight))


@leaf_kernel
def _preferred_spread(block: int, theta: Floats, sites: tuple[Site, Site], b_grid: Floats) -> float:
    """The sd that the windows would choose for the standardised values that a scaling move keeps."""
    sd, kind, first, stop = scaled_by(block)
    site, pull, stiffness = sites[kind], 0.0, 0.0
    for j in range(len(site.columns)):
        for place in range(first, stop):
            mean = prior_mean(site, b_grid, theta[MU_BETA + kind], j, place)
            standard, curvature = (site.columns[j, place] - mean) / theta[sd], site.anchors[j, 2, place]
            pull += standard * (site.anchors[j, 1, place] + curvature * (site.anchors[j, 0, place] - mean))
            stiffness += curvature * standard**2
    return pull / stiffness


@leaf_kernel
def _neighbours_differ(r: float, rho: float, spacing: float) -> float:
    """The root of the semivariance between neighbours, over sigma_A."""
    return np.sqrt(1 - r * np.exp(-spacing / rho))


@inner_kernel
def _set_current(block: int, chain: Chain, proposal: Record) -> None:
    theta, (a, b), spacing = chain.theta, chain.sites, chain.process.spacing
    if block < SHAPE:
        r_pix, rho_pix = theta[R_PIX + block - NOISE], theta[RHO_PIX + block - NOISE]
        proposal.current[0], proposal.current[1] = noise_coordinates(r_pix, rho_pix, a.pitch)
        for kind in range(2):
            proposal.guide[kind] = _position_misfit(chain.sites[kind])
    elif block == SHAPE:
        proposal.current[0] = theta[BETA0]
        for kind in range(2):
            proposal.current[1 + kind] = np.log(theta[PSI + kind])
            proposal.current[3 + kind] = mean_amplitude(chain.sites[kind].columns)
    elif block == A_SCATTER:
        proposal.current[0] = nugget_coordinate(theta[R], theta[RHO], spacing)
        proposal.current[1] = np.log(theta[SIGMA_A] * _neighbours_differ(theta[R], theta[RHO], spacing))
        seen = residuals(make_design(a.columns, b.columns, chain.links.b_of_a), theta)
        for i in range(len(seen)):
            store(seen, (i,), load(seen, (i,)) + window_pull(a, i)[0])
        proposal.guide[0], _, proposal.guide[1] = roughness(seen, chain.links)
    else:
        preferred = _preferred_spread(block, theta, chain.sites, chain.links.b_grid)
        sd, origin = theta[scaled_by(block)[0]], proposal.origin[0]
        proposal.current[0], unit = (sd, origin) if is_linear(block) else (np.log(sd), np.exp(origin))
        proposal.guide[0], proposal.guide[1] = preferred, np.arcsinh(4 * preferred / unit)


@inner_kernel
def _trial_site(site: Site, new_noise: bool) -> Site:
    precision, weighted = site.precision, site.weighted
    if new_noise:
        precision, weighted = np.empty(precision.shape), np.empty(weighted.shape)
    own = site.totals.copy(), site.columns.copy(), site.overlaps.copy()
    return Site(site.pitch, site.centres, site.pixels, site.trend, precision, weighted, *own, site.anchors)


@leaf_kernel
def _adopt_site(trial: Site, site: Site, new_noise: bool) -> None:
    copy(trial.columns, site.columns)
    copy(trial.overlaps, site.overlaps)
    if new_noise:
        copy(trial.totals, site.totals)
        copy(trial.precision, site.precision)
        copy(trial.weighted, site.weighted)


@cached_kernel
def update_jointly(rng: np.random.Generator, chain: Chain, block: int) -> None:
    links, process, proposal = chain.links, chain.process, chain.proposals[block]
    _set_current(block, chain, proposal)
    log_ratio = propose(rng, proposal)

    own_noise = range(2) if chain.priors.shared_noise else range(block - NOISE, block - NOISE + 1)
    noisy = own_noise if block < SHAPE else range(0)
    a, b = sites = _trial_site(chain.sites[0], 0 in noisy), _trial_site(chain.sites[1], 1 in noisy)
    theta, root, log_det = chain.theta.copy(), process.root, process.log_det[0]
    old, new = Position(chain.theta, chain.sites, chain.whitened), Position(theta, sites, chain.whitened.copy())
    if block < SHAPE:
        log_ratio += change_noise(old, new, noisy, proposal)
    elif block == SHAPE:
        log_ratio += change_shape(theta, (a.columns, b.columns), proposal)
    elif block == A_SCATTER:
        theta[R] = share_at(proposal.candidate[0], theta[RHO], process.spacing)
        theta[SIGMA_A] = np.exp(proposal.candidate[1]) / _neighbours_differ(theta[R], theta[RHO], process.spacing)
        root, log_det = process.trial, factorise(process, theta[R], theta[RHO])
        design = make_design(a.columns, b.columns, links.b_of_a)
        log_ratio += change_a_scatter(old, new, process, residuals(design, theta))
    else:
        log_ratio += change_spread(block, new, links.b_grid, proposal)
    for kind, moved in enumerate((block == A_SCATTER, block == B_SCATTER)):
        if moved or block == SHAPE:
            fill_overlaps(sites[kind], theta[PSI + kind])
    if block != A_SPREAD:
        whiten(process, root, residuals(make_design(a.columns, b.columns, links.b_of_a), theta), new.whitened)

    log_ratio += log_density(new, links.b_grid, process.spacing, chain.priors) - log_det
    log_ratio -= log_density(old, links.b_grid, process.spacing, chain.priors) - process.log_det[0]
    if not decide(rng, proposal, log_ratio):
        return
    copy(theta, old.theta)
    copy(new.whitened, old.whitened)
    for kind in range(2):
        _adopt_site(sites[kind], chain.sites[kind], kind in noisy)
    if block == A_SCATTER:
        process.log_det[0] = log_det
        copy(process.trial, process.root)
        refresh_factor(process, links.pairs, chain.pair_precision)
