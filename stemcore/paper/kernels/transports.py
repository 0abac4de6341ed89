"""How the joint moves carry the columns along with their parameters. Each map returns its log Jacobian."""

from typing import NamedTuple

import numpy as np

from stemcore.paper.kernels.data_layer import fill_overlaps
from stemcore.paper.kernels.noise import noise_at, weigh_pixels
from stemcore.paper.kernels.process_layer import add_to_later, innovation_sd
from stemcore.paper.kernels.records import (
    AMPLITUDE,
    BETA0,
    CURVATURE,
    GRADIENT,
    LOG_DET,
    MU_BETA,
    PIXEL_COUNT,
    POINT,
    PSI,
    R_PIX,
    RHO_PIX,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    WITH_ITSELF,
    WITH_ONES,
    WITH_PIXELS,
    Process,
    Record,
    Site,
    X,
    Y,
)
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import Lanes, lanes, load, store, unpack


class Position(NamedTuple):
    """The part of a chain that these moves change."""

    theta: Floats
    sites: tuple[Site, Site]
    whitened: Floats


@inner_kernel
def _amplitude_conditional(theta: Floats, site: Site, kind: int, j: int) -> tuple[float, float]:
    """Return the mean and precision of one amplitude given the rest, leaving out the process layer."""
    window = 1 / theta[SIGMA + kind] ** 2
    prior = 1 / theta[SIGMA_BETA + kind] ** 2
    precision = window * site.overlaps[j, WITH_ITSELF] + prior
    linear = window * (site.overlaps[j, WITH_PIXELS] - theta[BETA0] * site.overlaps[j, WITH_ONES])
    return (linear + prior * (theta[MU_BETA + kind] + site.trend[j])) / precision, precision


@inner_kernel
def change_noise(old: Position, new: Position, kinds: range, proposal: Record) -> float:
    """Give the candidate's noise to the site types in `kinds`, and bring their overlaps up to date."""
    r_pix, rho_pix = noise_at(proposal.candidate[0], proposal.candidate[1], old.sites[0].pitch)
    change = count = log_jacobian = 0.0
    for kind in kinds:
        site = new.sites[kind]
        new.theta[R_PIX + kind] = r_pix
        new.theta[RHO_PIX + kind] = rho_pix
        change -= site.totals[LOG_DET]
        weigh_pixels(site, r_pix, rho_pix)
        fill_overlaps(site, new.theta[PSI + kind])
        change += site.totals[LOG_DET]
        count += site.totals[PIXEL_COUNT]
    for kind in kinds:
        new.theta[SIGMA + kind] *= np.exp(-0.5 * change / count)
        before = old.sites[kind]
        site = new.sites[kind]
        for j in range(len(site.columns)):
            old_mean, old_precision = _amplitude_conditional(old.theta, before, kind, j)
            mean, precision = _amplitude_conditional(new.theta, site, kind, j)
            growth = np.sqrt(old_precision / precision)
            site.columns[j, AMPLITUDE] = mean + growth * (site.columns[j, AMPLITUDE] - old_mean)
            log_jacobian += np.log(growth)
    return log_jacobian


@inner_kernel
def change_shape(theta: Floats, columns: tuple[Floats, Floats], proposal: Record) -> float:
    """Take the candidate's beta0 and psi, and shift each site's amplitudes and mu_beta to its mean amplitude."""
    theta[BETA0] = proposal.candidate[0]
    for kind in range(2):
        theta[PSI + kind] = np.exp(proposal.candidate[1 + kind])
        shift = proposal.candidate[3 + kind] - proposal.current[3 + kind]
        shifted = columns[kind]
        theta[MU_BETA + kind] += shift
        for j in range(len(shifted)):
            shifted[j, AMPLITUDE] += shift
    return 0.0


class Spread(NamedTuple):
    """An sd, and the values of one site type's columns that scatter by it about their prior means."""

    place: int  # in theta
    kind: int
    first: int  # the range within (x, y, amplitude)
    stop: int


A_AMPLITUDES = Spread(SIGMA_BETA, kind=0, first=AMPLITUDE, stop=AMPLITUDE + 1)
B_AMPLITUDES = Spread(SIGMA_BETA + 1, kind=1, first=AMPLITUDE, stop=AMPLITUDE + 1)
B_POSITIONS = Spread(SIGMA_B, kind=1, first=X, stop=Y + 1)


@inner_kernel
def prior_mean(site: Site, b_grid: Floats, mu_beta: float, j: int, place: int) -> float:
    return mu_beta + site.trend[j] if place == AMPLITUDE else b_grid[j, place]


@inner_kernel
def change_spread(spread: Spread, position: Position, b_grid: Floats, growth: float) -> int:
    """Scale the sd and the deviations alike. Returns how many deviations: each adds a `growth` to the Jacobian."""
    theta = position.theta
    site = position.sites[spread.kind]
    theta[spread.place] *= growth
    for j in range(len(site.columns)):
        for place in range(spread.first, spread.stop):
            mean = prior_mean(site, b_grid, theta[MU_BETA + spread.kind], j, place)
            site.columns[j, place] = mean + growth * (site.columns[j, place] - mean)
    return len(site.columns) * (spread.stop - spread.first)


@inner_kernel
def window_estimate(site: Site, j: int) -> tuple[Lanes, Lanes]:
    """Return the step in x and y to where a column's window alone would put it, and that window's precision."""
    anchors = site.anchors
    columns = site.columns
    curvature = lanes(anchors[j, CURVATURE, X], anchors[j, CURVATURE, Y], 1, 1)
    to_anchor = lanes(anchors[j, POINT, X] - columns[j, X], anchors[j, POINT, Y] - columns[j, Y], 0, 0)
    return to_anchor + lanes(anchors[j, GRADIENT, X], anchors[j, GRADIENT, Y], 0, 0) / curvature, curvature


@inner_kernel
def change_a_scatter(old: Position, new: Position, process: Process, residuals: Floats) -> float:
    """Move the A columns with r and sigma_A, whose candidates are in `new.theta` and the process's trial.

    This overwrites `residuals` and `new.whitened`.
    """
    site = new.sites[0]
    trial = process.trial
    predicted = new.whitened
    log_jacobian = 0.0
    for i in range(len(residuals)):
        store(predicted, (i,), lanes(0, 0, 0, 0))
    for i in range(len(residuals)):
        old_sd = innovation_sd(process, process.root, i)
        sd = innovation_sd(process, trial, i)
        prediction = load(predicted, (i,))
        if not process.factor.dense:
            for p in range(np.uint64(trial.shape[1] - 1)):
                prediction -= sd * trial[process.pattern_of[i], p] * load(residuals, (process.parents[i, p],))
        residual = load(residuals, (i,))
        step, window = window_estimate(site, i)
        old_prior = 1 / (old_sd * old.theta[SIGMA_A]) ** 2
        prior = 1 / (sd * new.theta[SIGMA_A]) ** 2
        # Both conditional means are measured from the present residual.
        old_mean = (window * step - old_prior * old_sd * load(old.whitened, (i,))) / (window + old_prior)
        mean = (window * step + prior * (prediction - residual)) / (window + prior)
        x_ratio, y_ratio, _, _ = unpack((window + old_prior) / (window + prior))
        change = mean - lanes(np.sqrt(x_ratio), np.sqrt(y_ratio), 0, 0) * old_mean
        log_jacobian += 0.5 * np.log(x_ratio * y_ratio)
        store(residuals, (i,), residual + change)
        site.columns[i, X] += unpack(change)[X]
        site.columns[i, Y] += unpack(change)[Y]
        if process.factor.dense:
            add_to_later(trial, i, (residual + change - prediction) / sd, predicted)
    return log_jacobian
