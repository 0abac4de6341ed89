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
    return {end for share in _STAGE_ENDS if (end := round(share * warmup)) >= 5}


def new_proposals(guesses: dict[int, tuple[Floats, Floats]], overshoot: bool = True) -> Any:
    """From each block's (centre, covariance). Overshooting helps only where columns drag on the parameters."""
    proposals = np.zeros(len(guesses), PROPOSAL)
    proposals["widest_angle"] = _OVERSHOOT_ANGLE if overshoot else np.pi / 2
    for block, (centre, covariance) in guesses.items():
        proposal = proposals[block]
        if block == SHAPE:
            proposal["widest_angle"] = _SHAPE_ANGLE
        size = proposal["dimension"] = len(centre)
        proposal["angle"], proposal["tuning_rate"], proposal["origin"][:size] = _FRESH_ANGLE, TUNING_RATE, centre
        _set_scale(proposal, covariance)
    return proposals


def retune(proposals: list[Record], forget: bool) -> None:
    """Give every chain's proposal for one block the same shape, learned from all their draws."""
    pooled = proposals[0].copy()
    pooled["moments"] = sum(proposal["moments"] for proposal in proposals)
    pooled["angle"] = np.mean([proposal["angle"] for proposal in proposals])
    _regress(pooled)
    for proposal in proposals:
        proposal["gain"], proposal["scale"] = pooled["gain"], pooled["scale"]
        proposal["angle"] = max(pooled["angle"], _FRESH_ANGLE / 2)
        proposal["moments"] *= 0 if forget else _MEMORY


def _regress(proposal: Record) -> None:
    """Regress the block's draws on their predictors: that gives the centre, and the residuals give the scale."""
    size, visits = proposal["dimension"], proposal["moments"][0, 0]
    if visits == 0:
        return
    means = proposal["moments"][0, 1 : 1 + PREDICTORS + size] / visits
    seen = proposal["moments"][1 : 1 + PREDICTORS + size, 1 : 1 + PREDICTORS + size] / visits - np.outer(means, means)
    predictors, points = slice(0, PREDICTORS), slice(PREDICTORS, None)
    gain = np.zeros((PREDICTORS, size))
    if visits >= 10 * PREDICTORS and (np.diag(seen)[predictors] > 0).all():
        gain = np.linalg.solve(
            seen[predictors, predictors] + 1e-3 * np.diag(np.diag(seen)[predictors]), seen[predictors, points]
        )
    proposal["gain"][0, :size], proposal["gain"][1:, :size] = means[points] - means[predictors] @ gain, gain

    # The old scale counts as some draws: more for a large block, and the more the better it has served.
    served = min(1.0, proposal["angle"] / _FRESH_ANGLE)
    old, trust = served * proposal["scale"][:size, :size], 2 + 4 * size**2 * served**2
    left = seen[points, points] - seen[points, predictors] @ gain
    _set_scale(proposal, (visits * _WIDENING * left + trust * old @ old.T) / (visits + trust))


def _set_scale(proposal: Record, covariance: Floats) -> None:
    size = len(covariance)
    proposal["scale"][:size, :size] = np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance)))


def set_anchors(site: Site, points: Floats, beta0: float, psi: float, sigma: float) -> None:
    """Expand each window's log-likelihood about `points`: exactly in amplitude, by a parabola in x and in y."""

    def log_likelihood(shift: Floats) -> tuple[Floats, Floats, Floats]:
        overlaps = np.empty_like(points)
        fill_overlaps(site._replace(columns=points + shift, overlaps=overlaps), psi)
        linear, quadratic = (overlaps[:, 0] - beta0 * overlaps[:, 1]) / sigma**2, overlaps[:, 2] / sigma**2
        return amplitude * (linear - amplitude * quadratic / 2), linear - amplitude * quadratic, quadratic

    amplitude, probe = points[:, 2], _PROBE * psi
    site.anchors[:, 0] = points
    middle, site.anchors[:, 1, 2], site.anchors[:, 2, 2] = log_likelihood(np.zeros(3))
    for axis, shift in enumerate(probe * np.eye(3)[:2]):
        ahead, behind = log_likelihood(shift)[0], log_likelihood(-shift)[0]
        curvature = (2 * middle - ahead - behind) / probe**2
        site.anchors[:, 1, axis] = (ahead - behind) / (2 * probe)
        site.anchors[:, 2, axis] = np.maximum(curvature, 0.2 * abs(np.median(curvature)))
