"""A normal prior on the slope, which may also be exactly zero, applied to draws that were made under a flat one.

The slope's likelihood rests on many columns, and is taken to be normal.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from stemcore.runtime.arrays import Floats


class SlopeDraws(NamedTuple):
    """A slope's draws, as (chains, draws)."""

    draws: Floats
    log_odds: Floats | None  # that it is not zero, for each draw


def under_prior(
    draws: Floats, prior_sd: float, may_be_zero: bool, rng: np.random.Generator, least_density: float = 0.0
) -> SlopeDraws:
    """Apply the prior to a slope's draws. The Bayes factor is Savage and Dickey's ratio, with even prior odds.

    `least_density` is a lower bound on the draws' density at zero, where their tail may be heavier than a normal one.
    """
    mean = draws.mean()
    variance = draws.var()
    kept = prior_sd**2 / (prior_sd**2 + variance)
    shrunk = kept * mean + np.sqrt(kept) * (draws - mean)
    if not may_be_zero:
        return SlopeDraws(shrunk, None)
    log_odds = (np.log(variance / (prior_sd**2 + variance)) + kept * mean**2 / variance) / 2
    if least_density:
        log_odds = min(log_odds, -np.log(np.sqrt(2 * np.pi) * prior_sd * least_density))
    is_included = expit(log_odds) > rng.random(draws.shape[::-1]).T
    return SlopeDraws(np.where(is_included, shrunk, 0.0), np.full(draws.shape, log_odds))
