"""Metropolis-Hastings updates of one column's (x, y, amplitude) at a time.

The proposal is a Gaussian close to the column's full conditional: the window's likelihood, expanded about an anchor
that is fixed after warm-up, times the priors and the process layer as they stand. Most steps overshoot its mean,
which lets the global parameters travel faster. The rest walk from the current value, so that a column cannot stick
where the Gaussian is poor.

With d = (x, y, amplitude) − anchor, that Gaussian's log density is gᵀd − dᵀPd/2: `step.gradient` is g and
`step.precision` is P. The process layer's is −eᵀUᵀUe / 2sigma_A² for the residuals e of each axis, and its gradient
by e is minus `tension` / sigma_A², where tension = UᵀUe.
"""

from typing import NamedTuple

import numpy as np

from stemcore.paper.kernels.blocks import total
from stemcore.paper.kernels.data_layer import Profile, make_profile, stored_overlaps, window_gain, window_overlaps
from stemcore.paper.kernels.process_layer import column_add, column_term, first_term
from stemcore.paper.kernels.records import (
    ALPHA1,
    AMPLITUDE,
    BETA0,
    CURVATURE,
    GRADIENT,
    MU_BETA,
    POINT,
    PSI,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    Chain,
    Record,
    Site,
    X,
    Y,
)
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.jit import inner_kernel
from stemcore.runtime.lanes import WIDTH, Lanes, lanes, load, store, unpack

MEMORY = -0.5  # the correlation of a candidate with the current value, under the Gaussian
_WALK_SHARE = 0.1
Triple = tuple[float, float, float]


@inner_kernel
def _start_step(step: Record, anchors: Floats, j: int) -> None:
    for p in range(3):
        step.gradient[p] = anchors[j, GRADIENT, p]
        for q in range(3):
            step.precision[p, q] = anchors[j, CURVATURE, p] if p == q else 0.0


@inner_kernel
def _add_prior(step: Record, place: int, mean_from_anchor: float, precision: float) -> None:
    # P += 1/sd², and g += (mean − anchor)/sd²
    step.precision[place, place] += precision
    step.gradient[place] += precision * mean_from_anchor


@inner_kernel
def _draw_candidate(step: Record, site: Site, j: int, kicks: Triple, walk: bool) -> float:
    """Fill `step.candidate`, and return log q(current | candidate) - log q(candidate | current)."""
    # P = LLᵀ, with L10 = 0, since x and y couple only through the amplitude.
    l00 = np.sqrt(step.precision[X, X])
    l11 = np.sqrt(step.precision[Y, Y])
    l20 = step.precision[AMPLITUDE, X] / l00
    l21 = step.precision[AMPLITUDE, Y] / l11
    l22 = np.sqrt(step.precision[AMPLITUDE, AMPLITUDE] - l20 * l20 - l21 * l21)
    # In the Gaussian's own standard units, the current value is now = Lᵀd
    amplitude = site.columns[j, AMPLITUDE] - site.anchors[j, POINT, AMPLITUDE]
    now0 = l00 * (site.columns[j, X] - site.anchors[j, POINT, X]) + l20 * amplitude
    now1 = l11 * (site.columns[j, Y] - site.anchors[j, POINT, Y]) + l21 * amplitude
    now2 = l22 * amplitude
    # and its mean is Lᵀ P⁻¹g = L⁻¹g.
    mean0 = step.gradient[X] / l00
    mean1 = step.gradient[Y] / l11
    mean2 = (step.gradient[AMPLITUDE] - l20 * mean0 - l21 * mean1) / l22
    # to = memory·from + fresh·kick keeps N(0, I) if memory² + fresh² = 1. A walk is symmetric instead.
    memory = 1.0 if walk else MEMORY
    fresh = 1.0 if walk else np.sqrt(1 - MEMORY**2)
    from0 = now0 - mean0
    from1 = now1 - mean1
    from2 = now2 - mean2
    to0 = memory * from0 + fresh * kicks[X]
    to1 = memory * from1 + fresh * kicks[Y]
    to2 = memory * from2 + fresh * kicks[AMPLITUDE]
    # candidate = anchor + L⁻ᵀ(mean + to)
    amplitude = (mean2 + to2) / l22
    step.candidate[X] = site.anchors[j, POINT, X] + (mean0 + to0 - l20 * amplitude) / l00
    step.candidate[Y] = site.anchors[j, POINT, Y] + (mean1 + to1 - l21 * amplitude) / l11
    step.candidate[AMPLITUDE] = site.anchors[j, POINT, AMPLITUDE] + amplitude
    step.walk = walk
    if walk:
        return 0.0
    # The step is reversible under the Gaussian, so the ratio of q is that of its densities.
    return 0.5 * (to0**2 + to1**2 + to2**2 - from0**2 - from1**2 - from2**2)


@inner_kernel
def _normal_change(old: float, new: float, mean: float, precision: float) -> float:
    return 0.5 * precision * ((old - mean) ** 2 - (new - mean) ** 2)


@inner_kernel
def _decide(step: Record, site: Site, j: int, profile: Profile, beta0: float, sigma: float, threshold: float) -> bool:
    """Add the window's likelihood to `log_ratio`, and move the column if the sum passes the threshold."""
    dx = step.candidate[X] - site.centres[j, X]
    dy = step.candidate[Y] - site.centres[j, Y]
    new = window_overlaps(profile, site.weighted, j, dx, dy)
    old = stored_overlaps(site, j)
    gain = window_gain(step.candidate[AMPLITUDE], beta0, new) - window_gain(site.columns[j, AMPLITUDE], beta0, old)
    step.log_ratio += gain / sigma**2
    if not threshold < step.log_ratio < np.inf:
        return False
    for p in range(3):
        site.columns[j, p] = step.candidate[p]
        site.overlaps[j, p] = new[p]
    return True


@inner_kernel
def update_a_columns(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    """Update each A column of this range in turn."""
    theta = chain.theta
    site = chain.sites[0]
    step = chain.column_step[0]
    columns = site.columns
    anchors = site.anchors
    factor = chain.process.factor
    whitened = chain.whitened
    profile = make_profile(site.precision, site.pitch, theta[PSI])
    beta_precision = 1 / theta[SIGMA_BETA] ** 2
    step.tried[0] += stop - first
    for i in range(first, stop):
        x = columns[i, X]
        y = columns[i, Y]
        mu_beta = theta[MU_BETA] + site.trend[i]
        precision = chain.pair_precision[i] / theta[SIGMA_A] ** 2
        # Given the other columns, the position is normal about (x, y) − tension_i / (UᵀU)_ii.
        tension = lanes(0, 0, 0, 0)
        for k in range(first_term(factor, i), factor.weights.shape[1]):
            tension += column_term(factor, i, k, whitened)
        tension_x, tension_y, _, _ = unpack(tension)
        mean_x = x - tension_x / chain.pair_precision[i]
        mean_y = y - tension_y / chain.pair_precision[i]
        _start_step(step, anchors, i)
        means = (mean_x, mean_y, mu_beta)
        precisions = (precision, precision, beta_precision)
        for place in range(3):
            _add_prior(step, place, means[place] - anchors[i, POINT, place], precisions[place])
        kicks = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        step.log_ratio = _draw_candidate(step, site, i, kicks, rng.random() < _WALK_SHARE)
        for place in range(3):
            step.log_ratio += _normal_change(columns[i, place], step.candidate[place], means[place], precisions[place])
        if _decide(step, site, i, profile, theta[BETA0], theta[SIGMA], -rng.standard_exponential()):
            step.accepted[0] += 1
            column_add(factor, i, lanes(columns[i, X] - x, columns[i, Y] - y, 0, 0), whitened)


class _Partials(NamedTuple):
    """The derivatives of an A column's residual."""

    by_weighted_centre: float
    by_position: float  # of one B neighbour, through the plain centre


class _Neighbours(NamedTuple):
    """The A columns around one B column, one to a lane. Pairs are x then y."""

    present: Lanes  # 1, or 0 in a lane that is left over
    moments: tuple[Lanes, Lanes]  # the sums of their other B neighbours' positions times amplitudes
    weight: Lanes  # and of those amplitudes
    tensions: tuple[Lanes, Lanes]  # UᵀU times the residuals
    precision: tuple[Lanes, Lanes, Lanes, Lanes]  # UᵀU among them


@inner_kernel
def _weighted(columns: Floats, j: int) -> Lanes:
    return columns[j, AMPLITUDE] * lanes(columns[j, X], columns[j, Y], 1, 0)


@inner_kernel
def _across(values: tuple[Lanes, Lanes, Lanes, Lanes], lane: int) -> Lanes:
    return lanes(unpack(values[0])[lane], unpack(values[1])[lane], unpack(values[2])[lane], unpack(values[3])[lane])


@inner_kernel
def _pick(values: Floats, places: Ints) -> Lanes:
    return lanes(values[places[0]], values[places[1]], values[places[2]], values[places[3]])


@inner_kernel
def _gather(j: int, own: Lanes, sums: Floats, chain: Chain) -> _Neighbours:
    """Collect the A columns round B column j.

    `sums` holds each A column's total of `_weighted`, of which `own` is B column j's part.
    """
    links = chain.links
    factor = chain.process.factor
    whitened = chain.whitened
    pair_precision = chain.pair_precision
    found = links.a_of_b[j]
    pairs = links.pairs_of_b[j]
    p = max(found[0], 0)
    q = max(found[1], 0)
    r = max(found[2], 0)
    s = max(found[3], 0)
    tension_p = tension_q = tension_r = tension_s = lanes(0, 0, 0, 0)
    for k in range(first_term(factor, min(min(p, q), min(r, s))), factor.weights.shape[1]):
        tension_p += column_term(factor, p, k, whitened)
        tension_q += column_term(factor, q, k, whitened)
        tension_r += column_term(factor, r, k, whitened)
        tension_s += column_term(factor, s, k, whitened)
    tensions = tension_p, tension_q, tension_r, tension_s
    others = load(sums, (p,)) - own, load(sums, (q,)) - own, load(sums, (r,)) - own, load(sums, (s,)) - own
    return _Neighbours(
        lanes(found[0] >= 0, found[1] >= 0, found[2] >= 0, found[3] >= 0),
        (_across(others, X), _across(others, Y)),
        _across(others, AMPLITUDE),
        (_across(tensions, X), _across(tensions, Y)),
        (
            _pick(pair_precision, pairs[0]),
            _pick(pair_precision, pairs[1]),
            _pick(pair_precision, pairs[2]),
            _pick(pair_precision, pairs[3]),
        ),
    )


@inner_kernel
def _times_precision(around: _Neighbours, values: Lanes) -> Lanes:
    p, q, r, s = unpack(values)
    rows = around.precision
    return p * rows[0] + q * rows[1] + r * rows[2] + s * rows[3]


@inner_kernel
def _residual_change(around: _Neighbours, axis: int, partials: _Partials, old: Triple, new: Triple) -> Lanes:
    """Return how the neighbours' residuals change along one axis, when the B column goes from `old` to `new`."""
    # The weighted centre is (moments + beta·s) / (weight + beta), for this column's amplitude beta and position s.
    before = (around.moments[axis] + old[AMPLITUDE] * old[axis]) / (around.weight + old[AMPLITUDE])
    after = (around.moments[axis] + new[AMPLITUDE] * new[axis]) / (around.weight + new[AMPLITUDE])
    return around.present * (
        partials.by_weighted_centre * (after - before) + partials.by_position * (new[axis] - old[axis])
    )


@inner_kernel
def _add_process(
    step: Record, around: _Neighbours, partials: _Partials, scale: float, current: Triple, anchor: Triple
) -> None:
    """Add the process layer, linearised at the anchor. `scale` is 1 / sigma_A²."""
    # With J = de/d(x, y, amplitude) and T = UᵀU among the neighbours: P += scale·JᵀTJ, and g −= scale·Jᵀtension.
    share = 1.0 / (around.weight + anchor[AMPLITUDE])
    # de/ds = −alpha1·beta/(weight + beta) + (alpha1 − 1)/k
    by_position = around.present * (partials.by_weighted_centre * anchor[AMPLITUDE] * share + partials.by_position)
    position = scale * _times_precision(around, by_position)
    for axis in range(2):
        centre = (around.moments[axis] + anchor[AMPLITUDE] * anchor[axis]) * share
        # de/dbeta = −alpha1·(s − centre)/(weight + beta)
        by_amplitude = around.present * partials.by_weighted_centre * (anchor[axis] - centre) * share
        to_anchor = _residual_change(around, axis, partials, current, anchor)
        tension = around.tensions[axis] + _times_precision(around, to_anchor)
        step.gradient[axis] -= scale * total(by_position * tension)
        step.gradient[AMPLITUDE] -= scale * total(by_amplitude * tension)
        step.precision[axis, axis] += total(by_position * position)
        step.precision[AMPLITUDE, axis] = step.precision[axis, AMPLITUDE] = total(by_amplitude * position)
        step.precision[AMPLITUDE, AMPLITUDE] += scale * total(by_amplitude * _times_precision(around, by_amplitude))


@inner_kernel
def update_b_columns(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    """Update each B column of this range in turn."""
    theta = chain.theta
    site = chain.sites[1]
    step = chain.column_step[0]
    links = chain.links
    columns = site.columns
    anchors = site.anchors
    factor = chain.process.factor
    whitened = chain.whitened
    profile = make_profile(site.precision, site.pitch, theta[PSI + 1])
    precisions = 1 / theta[SIGMA_B] ** 2, 1 / theta[SIGMA_B] ** 2, 1 / theta[SIGMA_BETA + 1] ** 2
    scale = 1 / theta[SIGMA_A] ** 2
    degree = links.b_of_a.shape[1]
    partials = _Partials(-theta[ALPHA1], (theta[ALPHA1] - 1) / degree)
    sums = np.zeros((len(links.b_of_a), WIDTH))
    for i in range(len(sums)):
        for k in range(degree):
            store(sums, (i,), load(sums, (i,)) + _weighted(columns, links.b_of_a[i, k]))
    step.tried[1] += stop - first
    for j in range(first, stop):
        current = (columns[j, X], columns[j, Y], columns[j, AMPLITUDE])
        own = _weighted(columns, j)
        anchor = anchors[j, POINT, X], anchors[j, POINT, Y], anchors[j, POINT, AMPLITUDE]
        means = links.b_grid[j, X], links.b_grid[j, Y], theta[MU_BETA + 1] + site.trend[j]
        around = _gather(j, own, sums, chain)
        _start_step(step, anchors, j)
        for place in range(3):
            _add_prior(step, place, means[place] - anchor[place], precisions[place])
        _add_process(step, around, partials, scale, current, anchor)

        kicks = rng.standard_normal(), rng.standard_normal(), rng.standard_normal()
        step.log_ratio = _draw_candidate(step, site, j, kicks, rng.random() < _WALK_SHARE)
        candidate = step.candidate[X], step.candidate[Y], step.candidate[AMPLITUDE]
        for place in range(3):
            step.log_ratio += _normal_change(current[place], candidate[place], means[place], precisions[place])
        changes = (
            _residual_change(around, X, partials, current, candidate),
            _residual_change(around, Y, partials, current, candidate),
        )
        # When e changes by c, eᵀUᵀUe/2 changes by cᵀ(tension + Tc/2).
        for axis in range(2):
            tension = around.tensions[axis] + 0.5 * _times_precision(around, changes[axis])
            step.log_ratio -= scale * total(tension * changes[axis])
        if _decide(step, site, j, profile, theta[BETA0], theta[SIGMA + 1], -rng.standard_exponential()):
            step.accepted[1] += 1
            for p in range(WIDTH):
                neighbour = links.a_of_b[j, p]
                if neighbour >= 0:
                    column_add(factor, neighbour, lanes(unpack(changes[X])[p], unpack(changes[Y])[p], 0, 0), whitened)
                    store(sums, (neighbour,), load(sums, (neighbour,)) + _weighted(columns, j) - own)
