"""How the joint moves carry the columns along with their parameters. Each map returns its log Jacobian."""

from typing import NamedTuple

import numpy as np

from stemcore.paper.kernels.data_layer import fill_overlaps
from stemcore.paper.kernels.noise import noise_at, weigh_pixels
from stemcore.paper.kernels.process_layer import add_to_later, innovation_sd
from stemcore.paper.kernels.records import (
    BETA0,
    LOG_DET,
    MU_BETA,
    PIXEL_COUNT,
    PSI,
    R_PIX,
    RHO_PIX,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    Process,
    Record,
    Site,
)
from stemcore.runtime.arrays import Floats
from stemcore.runtime.jit import inner_kernel, leaf_kernel
from stemcore.runtime.lanes import Lanes, lanes, load, store, unpack


class Position(NamedTuple):
    """The part of a chain that these moves change."""

    theta: Floats
    sites: tuple[Site, Site]
    whitened: Floats


@leaf_kernel
def _amplitude_conditional(theta: Floats, site: Site, kind: int, j: int) -> tuple[float, float]:
    """Its mean and precision, leaving out the process layer."""
    window, prior = 1 / theta[SIGMA + kind] ** 2, 1 / theta[SIGMA_BETA + kind] ** 2
    precision = window * site.overlaps[j, 2] + prior
    linear = window * (site.overlaps[j, 0] - theta[BETA0] * site.overlaps[j, 1])
    return (linear + prior * (theta[MU_BETA + kind] + site.trend[j])) / precision, precision


@inner_kernel
def change_noise(old: Position, new: Position, kinds: range, proposal: Record) -> float:
    """For the site types in `kinds`, which share their noise. Their overlaps are brought up to date."""
    r_pix, rho_pix = noise_at(proposal.candidate[0], proposal.candidate[1], old.sites[0].pitch)
    change = count = log_jacobian = 0.0
    for kind in kinds:
        site = new.sites[kind]
        new.theta[R_PIX + kind], new.theta[RHO_PIX + kind] = r_pix, rho_pix
        change -= site.totals[LOG_DET]
        weigh_pixels(site, r_pix, rho_pix)
        fill_overlaps(site, new.theta[PSI + kind])
        change, count = change + site.totals[LOG_DET], count + site.totals[PIXEL_COUNT]
    for kind in kinds:
        new.theta[SIGMA + kind] *= np.exp(-0.5 * change / count)
        before, site = old.sites[kind], new.sites[kind]
        for j in range(len(site.columns)):
            old_mean, old_precision = _amplitude_conditional(old.theta, before, kind, j)
            mean, precision = _amplitude_conditional(new.theta, site, kind, j)
            growth = np.sqrt(old_precision / precision)
            site.columns[j, 2] = mean + growth * (site.columns[j, 2] - old_mean)
            log_jacobian += np.log(growth)
    return log_jacobian


@leaf_kernel
def change_shape(theta: Floats, columns: tuple[Floats, Floats], proposal: Record) -> float:
    theta[BETA0] = proposal.candidate[0]
    for kind in range(2):
        theta[PSI + kind] = np.exp(proposal.candidate[1 + kind])
        shift, shifted = proposal.candidate[3 + kind] - proposal.current[3 + kind], columns[kind]
        theta[MU_BETA + kind] += shift
        for j in range(len(shifted)):
            shifted[j, 2] += shift
    return 0.0


class Spread(NamedTuple):
    """An sd, and the values of one site type's columns that scatter by it about their prior means."""

    place: int  # in theta
    kind: int
    first: int  # the range within (x, y, amplitude)
    stop: int


A_AMPLITUDES, B_AMPLITUDES = Spread(SIGMA_BETA, 0, 2, 3), Spread(SIGMA_BETA + 1, 1, 2, 3)
B_POSITIONS = Spread(SIGMA_B, 1, 0, 2)


@leaf_kernel
def prior_mean(site: Site, b_grid: Floats, mu_beta: float, j: int, place: int) -> float:
    return mu_beta + site.trend[j] if place == 2 else b_grid[j, place]


@inner_kernel
def change_spread(spread: Spread, position: Position, b_grid: Floats, growth: float) -> int:
    """Scale the sd and the deviations alike. Returns how many deviations: each adds a `growth` to the Jacobian."""
    theta, site = position.theta, position.sites[spread.kind]
    theta[spread.place] *= growth
    for j in range(len(site.columns)):
        for place in range(spread.first, spread.stop):
            mean = prior_mean(site, b_grid, theta[MU_BETA + spread.kind], j, place)
            site.columns[j, place] = mean + growth * (site.columns[j, place] - mean)
    return len(site.columns) * (spread.stop - spread.first)


@leaf_kernel
def window_estimate(site: Site, j: int) -> tuple[Lanes, Lanes]:
    """The step in x and y to where a column's window alone would put it, and that window's precision."""
    anchors, columns = site.anchors, site.columns
    curvature = lanes(anchors[j, 2, 0], anchors[j, 2, 1], 1, 1)
    to_anchor = lanes(anchors[j, 0, 0] - columns[j, 0], anchors[j, 0, 1] - columns[j, 1], 0, 0)
    return to_anchor + lanes(anchors[j, 1, 0], anchors[j, 1, 1], 0, 0) / curvature, curvature


@leaf_kernel
def change_a_scatter(old: Position, new: Position, process: Process, residuals: Floats) -> float:
    """`new.theta` and the process's trial hold the candidate. Overwrites `residuals` and `new.whitened`."""
    site, trial, predicted, log_jacobian = new.sites[0], process.trial, new.whitened, 0.0
    for i in range(len(residuals)):
        store(predicted, (i,), lanes(0, 0, 0, 0))
    for i in range(len(residuals)):
        old_sd, sd = innovation_sd(process, process.root, i), innovation_sd(process, trial, i)
        prediction = load(predicted, (i,))
        if not process.factor.dense:
            for p in range(np.uint64(trial.shape[1] - 1)):
                prediction -= sd * trial[process.pattern_of[i], p] * load(residuals, (process.parents[i, p],))
        residual, (step, window) = load(residuals, (i,)), window_estimate(site, i)
        old_prior, prior = 1 / (old_sd * old.theta[SIGMA_A]) ** 2, 1 / (sd * new.theta[SIGMA_A]) ** 2
        # Both conditional means are measured from the present residual.
        old_mean = (window * step - old_prior * old_sd * load(old.whitened, (i,))) / (window + old_prior)
        mean = (window * step + prior * (prediction - residual)) / (window + prior)
        x_ratio, y_ratio, _, _ = unpack((window + old_prior) / (window + prior))
        change = mean - lanes(np.sqrt(x_ratio), np.sqrt(y_ratio), 0, 0) * old_mean
        log_jacobian += 0.5 * np.log(x_ratio * y_ratio)
        store(residuals, (i,), residual + change)
        site.columns[i, 0] += unpack(change)[0]
        site.columns[i, 1] += unpack(change)[1]
        if process.factor.dense:
            add_to_later(trial, i, (residual + change - prediction) / sd, predicted)
    return log_jacobian
