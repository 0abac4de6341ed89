"""Metropolis-Hastings updates of one column's (x, y, amplitude) at a time.

The proposal is a Gaussian close to the column's full conditional: the window's likelihood, expanded about an anchor
that is fixed after warm-up, times the priors and the process layer as they stand. Most steps overshoot its mean,
which lets the global parameters travel faster. The rest walk from the current value, so that a column cannot stick
where the Gaussian is poor.

With d = (x, y, amplitude) − anchor, that Gaussian's log density is gᵀd − dᵀPd/2: `step.gradient` is g and
`step.precision` is P. The process layer's is −eᵀUᵀUe / 2sigma_A² for the residuals e of each axis, and its slope
by e is minus `tension` / sigma_A², where tension = UᵀUe.
"""

from typing import NamedTuple

import numpy as np

from stemcore.paper.kernels.blocks import total
from stemcore.paper.kernels.data_layer import Profile, make_profile, window_gain, window_overlaps
from stemcore.paper.kernels.process_layer import column_add, column_term, first_term
from stemcore.paper.kernels.records import (
    ALPHA1,
    BETA0,
    MU_BETA,
    PSI,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    Chain,
    Factor,
    Links,
    Record,
    Site,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import cached_kernel, leaf_kernel
from stemcore.runtime.lanes import WIDTH, Lanes, lanes, load, store, unpack

MEMORY = -0.5  # the correlation of a candidate with the current value, under the Gaussian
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
    # P += 1/sd², and g += (mean − anchor)/sd²
    step.precision[place, place] += precision
    step.gradient[place] += precision * mean_from_anchor


@leaf_kernel
def _draw_candidate(step: Record, site: Site, j: int, kicks: Triple, walk: bool) -> float:
    """Returns log q(current | candidate) - log q(candidate | current). x and y couple only through the amplitude."""
    # P = LLᵀ, with L10 = 0
    l00, l11 = np.sqrt(step.precision[0, 0]), np.sqrt(step.precision[1, 1])
    l20, l21 = step.precision[2, 0] / l00, step.precision[2, 1] / l11
    l22 = np.sqrt(step.precision[2, 2] - l20 * l20 - l21 * l21)
    # In the Gaussian's own standard units, the current value is now = Lᵀd
    amplitude = site.columns[j, 2] - site.anchors[j, 0, 2]
    now0 = l00 * (site.columns[j, 0] - site.anchors[j, 0, 0]) + l20 * amplitude
    now1 = l11 * (site.columns[j, 1] - site.anchors[j, 0, 1]) + l21 * amplitude
    now2 = l22 * amplitude
    # and its mean is Lᵀ P⁻¹g = L⁻¹g.
    mean0, mean1 = step.gradient[0] / l00, step.gradient[1] / l11
    mean2 = (step.gradient[2] - l20 * mean0 - l21 * mean1) / l22
    # to = memory·from + fresh·kick keeps N(0, I) if memory² + fresh² = 1. A walk is symmetric instead.
    memory, fresh = (1.0, 1.0) if walk else (MEMORY, np.sqrt(1 - MEMORY**2))
    from0, from1, from2 = now0 - mean0, now1 - mean1, now2 - mean2
    to0, to1 = memory * from0 + fresh * kicks[0], memory * from1 + fresh * kicks[1]
    to2 = memory * from2 + fresh * kicks[2]
    # candidate = anchor + L⁻ᵀ(mean + to)
    amplitude = (mean2 + to2) / l22
    step.candidate[0] = site.anchors[j, 0, 0] + (mean0 + to0 - l20 * amplitude) / l00
    step.candidate[1] = site.anchors[j, 0, 1] + (mean1 + to1 - l21 * amplitude) / l11
    step.candidate[2] = site.anchors[j, 0, 2] + amplitude
    step.walk = walk
    if walk:
        return 0.0
    # The step is reversible under the Gaussian, so the ratio of q is that of its densities.
    return 0.5 * (to0**2 + to1**2 + to2**2 - from0**2 - from1**2 - from2**2)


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


@cached_kernel
def update_a_columns(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    theta, site, step = chain.theta, chain.sites[0], chain.column_step[0]
    columns, anchors, factor, whitened = site.columns, site.anchors, chain.process.factor, chain.whitened
    profile = make_profile(site.precision, site.pitch, theta[PSI])
    level, beta_precision = (theta[BETA0], theta[SIGMA]), 1 / theta[SIGMA_BETA] ** 2
    step.tried[0] += stop - first
    for i in range(first, stop):
        x, y, mu_beta = columns[i, 0], columns[i, 1], theta[MU_BETA] + site.trend[i]
        precision = chain.pair_precision[i] / theta[SIGMA_A] ** 2
        # Given the other columns, the position is normal about (x, y) − tension_i / (UᵀU)_ii.
        tension = lanes(0, 0, 0, 0)
        for k in range(first_term(factor, i), factor.weights.shape[1]):
            tension += column_term(factor, i, k, whitened)
        tension_x, tension_y, _, _ = unpack(tension)
        mean_x, mean_y = x - tension_x / chain.pair_precision[i], y - tension_y / chain.pair_precision[i]
        _start_step(step, anchors, i)
        means, precisions = (mean_x, mean_y, mu_beta), (precision, precision, beta_precision)
        for place in range(3):
            _add_prior(step, place, means[place] - anchors[i, 0, place], precisions[place])
        kicks = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        step.log_ratio = _draw_candidate(step, site, i, kicks, rng.random() < _WALK_SHARE)
        for place in range(3):
            step.log_ratio += _normal_change(columns[i, place], step.candidate[place], means[place], precisions[place])
        if _settle(step, site, i, profile, level, -rng.standard_exponential()):
            step.accepted[0] += 1
            column_add(factor, i, lanes(columns[i, 0] - x, columns[i, 1] - y, 0, 0), whitened)


class _Neighbours(NamedTuple):
    """The A columns around one B column, one to a lane. Pairs are x then y."""

    present: Lanes  # 1, or 0 in a lane that is left over
    moments: tuple[Lanes, Lanes]  # the sums of their other B neighbours' positions times amplitudes
    weight: Lanes  # and of those amplitudes
    tensions: tuple[Lanes, Lanes]  # UᵀU times the residuals
    precision: tuple[Lanes, Lanes, Lanes, Lanes]  # UᵀU among them


@leaf_kernel
def _weighted(columns: Floats, j: int) -> Lanes:
    return columns[j, 2] * lanes(columns[j, 0], columns[j, 1], 1, 0)


@leaf_kernel
def _across(values: tuple[Lanes, Lanes, Lanes, Lanes], lane: int) -> Lanes:
    return lanes(unpack(values[0])[lane], unpack(values[1])[lane], unpack(values[2])[lane], unpack(values[3])[lane])


@leaf_kernel
def _pick(values: Floats, places: Ints) -> Lanes:
    return lanes(values[places[0]], values[places[1]], values[places[2]], values[places[3]])


@leaf_kernel
def _gather(links: Links, j: int, own: Lanes, sums: Floats, layer: tuple[Factor, Floats, Floats]) -> _Neighbours:
    """`sums` holds each A column's total of `_weighted`, of which `own` is B column j's part."""
    (factor, whitened, pair_precision), found, pairs = layer, links.a_of_b[j], links.pairs_of_b[j]
    p, q, r, s = max(found[0], 0), max(found[1], 0), max(found[2], 0), max(found[3], 0)
    tension_p = tension_q = tension_r = tension_s = lanes(0, 0, 0, 0)
    for k in range(first_term(factor, min(min(p, q), min(r, s))), factor.weights.shape[1]):
        tension_p, tension_q = (
            tension_p + column_term(factor, p, k, whitened),
            tension_q + column_term(factor, q, k, whitened),
        )
        tension_r, tension_s = (
            tension_r + column_term(factor, r, k, whitened),
            tension_s + column_term(factor, s, k, whitened),
        )
    tensions = tension_p, tension_q, tension_r, tension_s
    others = load(sums, (p,)) - own, load(sums, (q,)) - own, load(sums, (r,)) - own, load(sums, (s,)) - own
    return _Neighbours(
        lanes(found[0] >= 0, found[1] >= 0, found[2] >= 0, found[3] >= 0),
        (_across(others, 0), _across(others, 1)),
        _across(others, 2),
        (_across(tensions, 0), _across(tensions, 1)),
        (
            _pick(pair_precision, pairs[0]),
            _pick(pair_precision, pairs[1]),
            _pick(pair_precision, pairs[2]),
            _pick(pair_precision, pairs[3]),
        ),
    )


@leaf_kernel
def _times_precision(around: _Neighbours, values: Lanes) -> Lanes:
    (p, q, r, s), rows = unpack(values), around.precision
    return p * rows[0] + q * rows[1] + r * rows[2] + s * rows[3]


@leaf_kernel
def _residual_change(around: _Neighbours, axis: int, slopes: tuple[float, float], old: Triple, new: Triple) -> Lanes:
    """`slopes` are the residual's derivatives by the weighted centre and by one B column in the plain centre."""
    # The weighted centre is (moments + beta·s) / (weight + beta), for this column's amplitude beta and position s.
    before = (around.moments[axis] + old[2] * old[axis]) / (around.weight + old[2])
    after = (around.moments[axis] + new[2] * new[axis]) / (around.weight + new[2])
    return around.present * (slopes[0] * (after - before) + slopes[1] * (new[axis] - old[axis]))


@leaf_kernel
def _add_process(
    step: Record, around: _Neighbours, slopes: tuple[float, float], scale: float, current: Triple, anchor: Triple
) -> None:
    """Add the process layer, linearised at the anchor. `scale` is 1 / sigma_A²."""
    # With J = de/d(x, y, amplitude) and T = UᵀU among the neighbours: P += scale·JᵀTJ, and g −= scale·Jᵀtension.
    share = 1.0 / (around.weight + anchor[2])
    # de/ds = −alpha1·beta/(weight + beta) + (alpha1 − 1)/k
    by_position = around.present * (slopes[0] * anchor[2] * share + slopes[1])
    position = scale * _times_precision(around, by_position)
    for axis in range(2):
        centre = (around.moments[axis] + anchor[2] * anchor[axis]) * share
        # de/dbeta = −alpha1·(s − centre)/(weight + beta)
        by_amplitude = around.present * slopes[0] * (anchor[axis] - centre) * share
        tension = around.tensions[axis] + _times_precision(
            around, _residual_change(around, axis, slopes, current, anchor)
        )
        step.gradient[axis] -= scale * total(by_position * tension)
        step.gradient[2] -= scale * total(by_amplitude * tension)
        step.precision[axis, axis] += total(by_position * position)
        step.precision[2, axis] = step.precision[axis, 2] = total(by_amplitude * position)
        step.precision[2, 2] += scale * total(by_amplitude * _times_precision(around, by_amplitude))


@cached_kernel
def update_b_columns(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    theta, site, step, links = chain.theta, chain.sites[1], chain.column_step[0], chain.links
    columns, anchors, factor, whitened = site.columns, site.anchors, chain.process.factor, chain.whitened
    profile = make_profile(site.precision, site.pitch, theta[PSI + 1])
    precisions = 1 / theta[SIGMA_B] ** 2, 1 / theta[SIGMA_B] ** 2, 1 / theta[SIGMA_BETA + 1] ** 2
    level, scale, degree = (theta[BETA0], theta[SIGMA + 1]), 1 / theta[SIGMA_A] ** 2, links.b_of_a.shape[1]
    slopes, sums = (-theta[ALPHA1], (theta[ALPHA1] - 1) / degree), np.zeros((len(links.b_of_a), WIDTH))
    for i in range(len(sums)):
        for k in range(degree):
            store(sums, (i,), load(sums, (i,)) + _weighted(columns, links.b_of_a[i, k]))
    step.tried[1] += stop - first
    for j in range(first, stop):
        current, own = (columns[j, 0], columns[j, 1], columns[j, 2]), _weighted(columns, j)
        anchor = anchors[j, 0, 0], anchors[j, 0, 1], anchors[j, 0, 2]
        means = links.b_grid[j, 0], links.b_grid[j, 1], theta[MU_BETA + 1] + site.trend[j]
        around = _gather(links, j, own, sums, (factor, whitened, chain.pair_precision))
        _start_step(step, anchors, j)
        for place in range(3):
            _add_prior(step, place, means[place] - anchor[place], precisions[place])
        _add_process(step, around, slopes, scale, current, anchor)

        kicks = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        step.log_ratio = _draw_candidate(step, site, j, kicks, rng.random() < _WALK_SHARE)
        candidate = step.candidate[0], step.candidate[1], step.candidate[2]
        for place in range(3):
            step.log_ratio += _normal_change(current[place], candidate[place], means[place], precisions[place])
        changes = (
            _residual_change(around, 0, slopes, current, candidate),
            _residual_change(around, 1, slopes, current, candidate),
        )
        # When e changes by c, eᵀUᵀUe/2 changes by cᵀ(tension + Tc/2).
        for axis in range(2):
            tension = around.tensions[axis] + 0.5 * _times_precision(around, changes[axis])
            step.log_ratio -= scale * total(tension * changes[axis])
        if _settle(step, site, j, profile, level, -rng.standard_exponential()):
            step.accepted[1] += 1
            for p in range(WIDTH):
                neighbour = links.a_of_b[j, p]
                if neighbour >= 0:
                    column_add(factor, neighbour, lanes(unpack(changes[0])[p], unpack(changes[1])[p], 0, 0), whitened)
                    store(sums, (neighbour,), load(sums, (neighbour,)) + _weighted(columns, j) - own)
