"""Metropolis-Hastings updates of one column's (x, y, amplitude) at a time.

The proposal is a Gaussian close to the column's full conditional: the window's likelihood, expanded about an anchor
that is fixed after warm-up, times the priors and the process layer as they stand. Most steps draw from it afresh.
The rest walk from the current value, so that a column cannot stick where the Gaussian is poor.
"""

import numpy as np

from stemcore.arrays import Floats
from stemcore.jit import inner_kernel, leaf_kernel
from stemcore.models.kernels.data_layer import Profile, make_profile, window_gain, window_overlaps
from stemcore.models.kernels.process_layer import column_add, column_dot
from stemcore.models.kernels.records import (
    ALPHA1,
    BETA0,
    MU_BETA,
    PSI,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    Chain,
    Links,
    Record,
    Site,
)

_WALK_SHARE = 0.1
Triple = tuple[float, float, float]


@leaf_kernel
def _start_step(step: Record, anchors: Floats, j: int) -> None:
    for p in range(3):
        step.gradient[p] = anchors[j, 1, p]
        for q in range(3):
            step.precision[p, q] = anchors[j, 2, p] if p == q else 0.0


@leaf_kernel
def _add_prior(step: Record, place: int, mean_from_anchor: float, precision: float) -> None:
    step.precision[place, place] += precision
    step.gradient[place] += precision * mean_from_anchor


@leaf_kernel
def _draw_candidate(step: Record, site: Site, j: int, kicks: Triple, walk: bool) -> float:
    """Returns log q(current | candidate) - log q(candidate | current). x and y couple only through the amplitude."""
    l00, l11 = np.sqrt(step.precision[0, 0]), np.sqrt(step.precision[1, 1])
    l20, l21 = step.precision[2, 0] / l00, step.precision[2, 1] / l11
    l22 = np.sqrt(step.precision[2, 2] - l20 * l20 - l21 * l21)
    # The current value and the mean, both measured from the anchor in the Gaussian's own standard units.
    amplitude = site.columns[j, 2] - site.anchors[j, 0, 2]
    now0 = l00 * (site.columns[j, 0] - site.anchors[j, 0, 0]) + l20 * amplitude
    now1 = l11 * (site.columns[j, 1] - site.anchors[j, 0, 1]) + l21 * amplitude
    now2 = l22 * amplitude
    mean0, mean1 = step.gradient[0] / l00, step.gradient[1] / l11
    mean2 = (step.gradient[2] - l20 * mean0 - l21 * mean1) / l22
    if walk:
        mean0, mean1, mean2 = now0, now1, now2
    amplitude = (mean2 + kicks[2]) / l22
    step.candidate[0] = site.anchors[j, 0, 0] + (mean0 + kicks[0] - l20 * amplitude) / l00
    step.candidate[1] = site.anchors[j, 0, 1] + (mean1 + kicks[1] - l21 * amplitude) / l11
    step.candidate[2] = site.anchors[j, 0, 2] + amplitude
    step.walk = walk
    if walk:
        return 0.0
    back = (now0 - mean0) ** 2 + (now1 - mean1) ** 2 + (now2 - mean2) ** 2
    return 0.5 * (kicks[0] ** 2 + kicks[1] ** 2 + kicks[2] ** 2 - back)


@leaf_kernel
def _normal_change(old: float, new: float, mean: float, precision: float) -> float:
    return 0.5 * precision * ((old - mean) ** 2 - (new - mean) ** 2)


@leaf_kernel
def _settle(step: Record, site: Site, j: int, profile: Profile, level: tuple[float, float], threshold: float) -> bool:
    """Add the window's likelihood to `log_ratio`, and move the column if the sum passes the threshold."""
    beta0, sigma = level
    dx, dy = step.candidate[0] - site.centres[j, 0], step.candidate[1] - site.centres[j, 1]
    new = window_overlaps(profile, site.weighted, j, dx, dy)
    old = site.overlaps[j, 0], site.overlaps[j, 1], site.overlaps[j, 2]
    gain = window_gain(step.candidate[2], beta0, new) - window_gain(site.columns[j, 2], beta0, old)
    step.log_ratio += gain / sigma**2
    if not threshold < step.log_ratio < np.inf:
        return False
    for p in range(3):
        site.columns[j, p], site.overlaps[j, p] = step.candidate[p], new[p]
    return True


@inner_kernel
def update_a_columns(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    theta, site, step = chain.theta, chain.sites[0], chain.column_step[0]
    columns, anchors, factor, whitened = site.columns, site.anchors, chain.process.factor, chain.whitened
    profile = make_profile(site.precision, site.pitch, theta[PSI])
    level, beta_precision = (theta[BETA0], theta[SIGMA]), 1 / theta[SIGMA_BETA] ** 2
    for i in range(first, stop):
        x, y, mu_beta = columns[i, 0], columns[i, 1], theta[MU_BETA] + site.trend[i]
        precision = chain.pair_precision[i] / theta[SIGMA_A] ** 2
        pull_x, pull_y = column_dot(factor, i, whitened, 0)
        mean_x, mean_y = x - pull_x / chain.pair_precision[i], y - pull_y / chain.pair_precision[i]
        _start_step(step, anchors, i)
        _add_prior(step, 0, mean_x - anchors[i, 0, 0], precision)
        _add_prior(step, 1, mean_y - anchors[i, 0, 1], precision)
        _add_prior(step, 2, mu_beta - anchors[i, 0, 2], beta_precision)
        kicks = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        step.log_ratio = _draw_candidate(step, site, i, kicks, rng.random() < _WALK_SHARE)
        step.log_ratio += _normal_change(x, step.candidate[0], mean_x, precision)
        step.log_ratio += _normal_change(y, step.candidate[1], mean_y, precision)
        step.log_ratio += _normal_change(columns[i, 2], step.candidate[2], mu_beta, beta_precision)
        if _settle(step, site, i, profile, level, -rng.standard_exponential()):
            column_add(factor, i, (columns[i, 0] - x, columns[i, 1] - y), whitened, 0)


# Rows of the scratch table that holds, for each A neighbour of one B column, values in x and then y:
_OTHERS = 0  # the other B columns' weighted positions, and in the next row their total weight
_PULL = 3  # UᵀU times the residuals
_CHANGE = 5  # how the residuals change if the B column moves
_BY_AMPLITUDE = 7  # the residuals' derivatives at the anchor; the next row is by position, alike in x and y
_TABLE_ROWS = 10


@leaf_kernel
def _gather_others(links: Links, columns: Floats, j: int, table: Floats) -> int:
    """Returns the number of A neighbours."""
    for p in range(links.a_of_b.shape[1]):
        i = links.a_of_b[j, p]
        if i < 0:
            return p
        x = y = weight = 0.0
        for k in range(links.b_of_a.shape[1]):
            other = links.b_of_a[i, k]
            if other != j:
                x += columns[other, 0] * columns[other, 2]
                y += columns[other, 1] * columns[other, 2]
                weight += columns[other, 2]
        table[_OTHERS, p], table[_OTHERS + 1, p], table[_OTHERS + 2, p] = x, y, weight
    return links.a_of_b.shape[1]


@leaf_kernel
def _fill_change(table: Floats, count: int, alpha1: float, old: Triple, new: Triple) -> None:
    for p in range(np.uint64(count)):
        old_share, new_share = 1 / (table[_OTHERS + 2, p] + old[2]), 1 / (table[_OTHERS + 2, p] + new[2])
        for axis in range(2):
            others = table[_OTHERS + axis, p]
            weighted = (others + new[2] * new[axis]) * new_share - (others + old[2] * old[axis]) * old_share
            table[_CHANGE + axis, p] = -(1 - alpha1) * (new[axis] - old[axis]) / table.shape[1] - alpha1 * weighted


@leaf_kernel
def _add_process(step: Record, table: Floats, count: int, local: Floats, anchor: Triple, theta: Floats) -> None:
    """Add the process layer, linearised at the anchor. `_CHANGE` must hold the move to the anchor."""
    alpha1, scale, by_position = theta[ALPHA1], 1 / theta[SIGMA_A] ** 2, _BY_AMPLITUDE + 2
    for p in range(np.uint64(count)):
        share = 1 / (table[_OTHERS + 2, p] + anchor[2])
        table[by_position, p] = -(1 - alpha1) / table.shape[1] - alpha1 * anchor[2] * share
        for axis in range(2):
            centre = (table[_OTHERS + axis, p] + anchor[2] * anchor[axis]) * share
            table[_BY_AMPLITUDE + axis, p] = -alpha1 * (anchor[axis] - centre) * share
    for axis in range(2):
        for p in range(np.uint64(count)):
            pull, position, amplitude = table[_PULL + axis, p], 0.0, 0.0
            for q in range(np.uint64(count)):
                pull += local[p, q] * table[_CHANGE + axis, q]
                position += local[p, q] * table[by_position, q]
                amplitude += local[p, q] * table[_BY_AMPLITUDE + axis, q]
            step.gradient[axis] -= scale * table[by_position, p] * pull
            step.gradient[2] -= scale * table[_BY_AMPLITUDE + axis, p] * pull
            step.precision[axis, axis] += scale * table[by_position, p] * position
            step.precision[2, axis] += scale * table[by_position, p] * amplitude
            step.precision[2, 2] += scale * table[_BY_AMPLITUDE + axis, p] * amplitude
        step.precision[axis, 2] = step.precision[2, axis]


@leaf_kernel
def _process_change(table: Floats, count: int, local: Floats) -> float:
    """sigma_A² times the exact change in the process layer's log density."""
    total = 0.0
    for axis in range(2):
        for p in range(np.uint64(count)):
            pull = table[_PULL + axis, p]
            for q in range(np.uint64(count)):
                pull += 0.5 * local[p, q] * table[_CHANGE + axis, q]
            total -= pull * table[_CHANGE + axis, p]
    return total


@inner_kernel
def update_b_columns(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    theta, site, step, links = chain.theta, chain.sites[1], chain.column_step[0], chain.links
    columns, anchors, factor, whitened = site.columns, site.anchors, chain.process.factor, chain.whitened
    profile = make_profile(site.precision, site.pitch, theta[PSI + 1])
    table = np.empty((_TABLE_ROWS, links.a_of_b.shape[1]))
    precisions = 1 / theta[SIGMA_B] ** 2, 1 / theta[SIGMA_B] ** 2, 1 / theta[SIGMA_BETA + 1] ** 2
    level, local = (theta[BETA0], theta[SIGMA + 1]), np.empty((table.shape[1], table.shape[1]))
    for j in range(first, stop):
        current = columns[j, 0], columns[j, 1], columns[j, 2]
        anchor = anchors[j, 0, 0], anchors[j, 0, 1], anchors[j, 0, 2]
        means = links.b_grid[j, 0], links.b_grid[j, 1], theta[MU_BETA + 1] + site.trend[j]
        count = _gather_others(links, columns, j, table)
        for p in range(np.uint64(count)):
            table[_PULL, p], table[_PULL + 1, p] = column_dot(factor, links.a_of_b[j, p], whitened, 0)
            for q in range(np.uint64(count)):
                local[p, q] = chain.pair_precision[links.pairs_of_b[j, p, q]]
        _start_step(step, anchors, j)
        for place in range(3):
            _add_prior(step, place, means[place] - anchor[place], precisions[place])
        _fill_change(table, count, theta[ALPHA1], current, anchor)
        _add_process(step, table, count, local, anchor, theta)

        kicks = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        step.log_ratio = _draw_candidate(step, site, j, kicks, rng.random() < _WALK_SHARE)
        candidate = step.candidate[0], step.candidate[1], step.candidate[2]
        for place in range(3):
            step.log_ratio += _normal_change(current[place], candidate[place], means[place], precisions[place])
        _fill_change(table, count, theta[ALPHA1], current, candidate)
        step.log_ratio += _process_change(table, count, local) / theta[SIGMA_A] ** 2
        if _settle(step, site, j, profile, level, -rng.standard_exponential()):
            for p in range(np.uint64(count)):
                column_add(factor, links.a_of_b[j, p], (table[_CHANGE, p], table[_CHANGE + 1, p]), whitened, 0)
