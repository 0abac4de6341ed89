"""Warm-up: fit the proposals to what the chain has seen. Nothing here runs after warm-up."""

from typing import Any

import numpy as np

from stemcore.paper.kernels.data_layer import fill_overlaps
from stemcore.paper.kernels.records import PREDICTORS, PROPOSAL, SHAPE, Record, Site
from stemcore.runtime.arrays import Floats

TUNING_RATE = 0.15
_STAGE_ENDS = (0.08, 0.2, 0.45, 0.9)  # of the warm-up; what is left tunes the angles alone
_PROBE = 0.08  # of psi: the step of the finite differences in position
_FRESH_ANGLE = 1.2
_OVERSHOOT_ANGLE = 2.2
_SHAPE_ANGLE = 1.9  # little drags on this block, and more overshoot would slow the mixing of its tails
_WIDENING = 1.15  # a proposal that is too narrow costs far more than one that is too wide
_MEMORY = 0.3  # the weight that a stage's moments keep in the next


def stage_ends(warmup: int) -> set[int]:
    """Give the steps of warm-up at which the proposals are tuned."""
    ends = (round(share * warmup) for share in _STAGE_ENDS)
    return {end for end in ends if end >= 5}


def new_proposals(guesses: dict[int, tuple[Floats, Floats]], overshoot: bool = True) -> Any:
    """Make each block's proposal from its centre and covariance. Overshooting helps only where columns drag on it."""
    proposals = np.zeros(len(guesses), PROPOSAL)
    proposals["widest_angle"] = _OVERSHOOT_ANGLE if overshoot else np.pi / 2
    for block, (centre, covariance) in guesses.items():
        proposal = proposals[block]
        if block == SHAPE:
            proposal["widest_angle"] = _SHAPE_ANGLE
        proposal["dimension"] = len(centre)
        proposal["origin"][: len(centre)] = centre
        proposal["angle"] = _FRESH_ANGLE
        proposal["tuning_rate"] = TUNING_RATE
        _set_scale(proposal, covariance)
    return proposals


def retune(proposals: list[Record], forget: bool) -> None:
    """Give every chain's proposal for one block the same shape, learned from all their draws."""
    pooled = proposals[0].copy()
    pooled["moments"] = sum(proposal["moments"] for proposal in proposals)
    pooled["angle"] = np.mean([proposal["angle"] for proposal in proposals])
    _regress(pooled)
    for proposal in proposals:
        proposal["gain"] = pooled["gain"]
        proposal["scale"] = pooled["scale"]
        proposal["angle"] = max(pooled["angle"], _FRESH_ANGLE / 2)
        proposal["moments"] *= 0 if forget else _MEMORY


def _regress(proposal: Record) -> None:
    """Regress the block's draws on their predictors: that gives the centre, and the residuals give the scale."""
    size = proposal["dimension"]
    moments = proposal["moments"]
    visits = moments[0, 0]
    if visits == 0:
        return
    tracked = slice(1, 1 + PREDICTORS + size)
    means = moments[0, tracked] / visits
    covariance = moments[tracked, tracked] / visits - np.outer(means, means)
    predictors = slice(0, PREDICTORS)
    points = slice(PREDICTORS, None)
    among_predictors = covariance[predictors, predictors]
    gain = np.zeros((PREDICTORS, size))
    if visits >= 10 * PREDICTORS and (np.diag(among_predictors) > 0).all():
        ridge = 1e-3 * np.diag(np.diag(among_predictors))
        gain = np.linalg.solve(among_predictors + ridge, covariance[predictors, points])
    proposal["gain"][0, :size] = means[points] - means[predictors] @ gain
    proposal["gain"][1:, :size] = gain

    # The old scale counts as some draws: more for a large block, and the more the better it has served.
    served = min(1.0, proposal["angle"] / _FRESH_ANGLE)
    old_scale = served * proposal["scale"][:size, :size]
    old_draws = 2 + 4 * size**2 * served**2
    unexplained = covariance[points, points] - covariance[points, predictors] @ gain
    pooled = visits * _WIDENING * unexplained + old_draws * old_scale @ old_scale.T
    _set_scale(proposal, pooled / (visits + old_draws))


def _set_scale(proposal: Record, covariance: Floats) -> None:
    size = len(covariance)
    proposal["scale"][:size, :size] = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)))


def set_anchors(site: Site, points: Floats, beta0: float, psi: float, sigma: float) -> None:
    """Expand each window's log-likelihood about `points`: exactly in amplitude, by a parabola in x and in y."""
    amplitude = points[:, 2]

    def log_likelihood(shift: Floats) -> tuple[Floats, Floats, Floats]:
        """Give each window's log-likelihood with its column shifted, and its gradient and curvature in amplitude."""
        overlaps = np.empty_like(points)
        fill_overlaps(site._replace(columns=points + shift, overlaps=overlaps), psi)
        with_pixels, with_ones, with_itself = overlaps.T
        linear = (with_pixels - beta0 * with_ones) / sigma**2
        quadratic = with_itself / sigma**2
        return amplitude * (linear - amplitude * quadratic / 2), linear - amplitude * quadratic, quadratic

    centres, gradients, curvatures = site.anchors.swapaxes(0, 1)  # views, each of x, y and amplitude
    centres[:] = points
    middle, gradients[:, 2], curvatures[:, 2] = log_likelihood(np.zeros(3))
    probe = _PROBE * psi
    for axis, shift in enumerate(probe * np.eye(3)[:2]):
        ahead, _, _ = log_likelihood(shift)
        behind, _, _ = log_likelihood(-shift)
        curvature = (2 * middle - ahead - behind) / probe**2
        gradients[:, axis] = (ahead - behind) / (2 * probe)
        curvatures[:, axis] = np.maximum(curvature, 0.2 * abs(np.median(curvature)))
