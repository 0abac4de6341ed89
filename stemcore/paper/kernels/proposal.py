"""The Metropolis-Hastings proposal for small blocks of global parameters.

It is an autoregressive step that leaves a multivariate t distribution invariant. Warm-up fits that t to the block's
conditional posterior: its centre follows `predictors`, a few summaries of the columns that the move does not change.
Where the fit is good the step overshoots the centre, which undoes much of the drag between parameters and columns.
Where it is poor the step shrinks to a random walk.
"""

import numpy as np

from stemcore.paper.kernels.records import (
    PREDICTORS,
    Record,
)
from stemcore.runtime.jit import inner_kernel

DEGREES_OF_FREEDOM = 7.0
_TARGET_ACCEPTANCE = 0.45
# Some steps are short and some draw afresh, which frees a block that has strayed far into a tail.
_WALK_SHARE = _FRESH_SHARE = 0.07
_WALK_ANGLE = 0.5


@inner_kernel
def inverse_gamma(rng: np.random.Generator, shape: float, rate: float) -> float:
    return rate / rng.standard_gamma(shape)


@inner_kernel
def log_normal(value: float, prior: tuple[float, float]) -> float:
    """Return a normal log density, up to a constant."""
    return -0.5 * ((value - prior[0]) / prior[1]) ** 2


@inner_kernel
def _distance_squared(proposal: Record, point: np.ndarray) -> float:
    standard = np.empty(proposal.dimension)
    total = 0.0
    for i in range(proposal.dimension):
        value = point[i] - proposal.centre[i]
        for k in range(i):
            value -= proposal.scale[i, k] * standard[k]
        standard[i] = value / proposal.scale[i, i]
        total += standard[i] ** 2
    return total


@inner_kernel
def propose(rng: np.random.Generator, proposal: Record) -> float:
    """Fill `candidate` from `current`. Returns log q(current | candidate) - log q(candidate | current)."""
    chance = rng.random()
    if chance < _WALK_SHARE:
        angle = min(proposal.angle, _WALK_ANGLE)
    elif chance > 1 - _FRESH_SHARE:
        angle = np.pi / 2
    else:
        angle = proposal.angle
    for i in range(proposal.dimension):
        centre = proposal.origin[i] + proposal.gain[0, i]
        for k in range(PREDICTORS):
            centre += proposal.predictors[k] * proposal.gain[1 + k, i]
        proposal.centre[i] = centre
        proposal.candidate[i] = centre + np.cos(angle) * (proposal.current[i] - centre)
    shape = (DEGREES_OF_FREEDOM + proposal.dimension) / 2
    before = DEGREES_OF_FREEDOM + _distance_squared(proposal, proposal.current)
    spread = np.sin(angle) * np.sqrt(inverse_gamma(rng, shape, before / 2))
    for k in range(proposal.dimension):
        kick = spread * rng.standard_normal()
        for i in range(k, proposal.dimension):
            proposal.candidate[i] += proposal.scale[i, k] * kick
    after = DEGREES_OF_FREEDOM + _distance_squared(proposal, proposal.candidate)
    return shape * np.log(after / before)


@inner_kernel
def decide(rng: np.random.Generator, proposal: Record, log_ratio: float) -> bool:
    """Accept or reject the candidate. In warm-up, also tune the angle and note where the block is."""
    proposal.log_ratio = log_ratio
    accepted = -rng.standard_exponential() < log_ratio < np.inf
    proposal.tried += 1
    proposal.accepted += accepted
    if proposal.tuning_rate > 0:
        chance = np.exp(min(log_ratio, 0.0)) if log_ratio < np.inf else 0.0
        growth = np.exp(proposal.tuning_rate * (chance - _TARGET_ACCEPTANCE))
        proposal.angle = min(proposal.widest_angle, proposal.angle * growth)
        seen = np.empty(1 + PREDICTORS + proposal.dimension)
        seen[0] = 1.0
        for k in range(PREDICTORS):
            seen[1 + k] = proposal.predictors[k]
        for i in range(proposal.dimension):
            seen[1 + PREDICTORS + i] = (proposal.candidate[i] if accepted else proposal.current[i]) - proposal.origin[i]
        for i in range(len(seen)):
            for k in range(len(seen)):
                proposal.moments[i, k] += seen[i] * seen[k]
    return accepted
