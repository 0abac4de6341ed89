"""Groups of frames, compared by a model in which frames differ: mistilt, thickness and the scan vary between them.

    a frame's value = its group's mean + the frame's own departure + its measurement error

Each group's departures have their own sd, with Berger and Deely's reference prior. The mean is integrated out exactly,
and that sd on a grid. With small errors, a mean's interval is Student's.
"""

from typing import NamedTuple

import numpy as np

from stemcore.runtime.arrays import Floats

FEWEST_FOR_A_SPREAD = 2
_GRID = 600  # values of the sd between frames
_DRAWS = 200_000
_REACH = 1e4  # times the frames' scatter, to which their sd is followed


class Estimate(NamedTuple):
    """A mean with its 95% interval. The sd is half of the central 68%, as a few frames give very long tails."""

    mean: float
    sd: float
    low: float
    high: float


class GroupMean(NamedTuple):
    """The posterior of a group's mean, or of the difference between two."""

    centre: float
    draws: Floats | None  # None where one frame cannot say how frames differ

    def less(self, other: "GroupMean") -> "GroupMean":
        draws = None if self.draws is None or other.draws is None else self.draws - other.draws
        return GroupMean(self.centre - other.centre, draws)

    @property
    def estimate(self) -> Estimate:
        if self.draws is None:
            return Estimate(self.centre, np.nan, np.nan, np.nan)
        low, below, above, high = np.quantile(self.draws, [0.025, 0.1587, 0.8413, 0.975]).tolist()
        return Estimate(self.centre, (above - below) / 2, low, high)


def group_mean(values: Floats, sds: Floats, seed: int) -> GroupMean:
    """Infer a group's mean from each frame's value and the sd of its measurement."""
    if len(values) < FEWEST_FOR_A_SPREAD:
        return GroupMean(float(values[0]) if len(values) else np.nan, None)
    scale = float(np.hypot(values.std(), sds.mean())) + 1e-300
    spreads = scale * np.geomspace(1 / _REACH, _REACH, _GRID)
    weights = 1 / (spreads[:, None] ** 2 + sds**2)
    totals = weights.sum(axis=1)
    means = weights @ values / totals
    misfits = np.sum(weights * (values - means[:, None]) ** 2, axis=1)
    prior = 2 * np.log(spreads) + np.log(weights).mean(axis=1)  # on this grid, which is even in the logarithm
    logs = prior + (np.log(weights).sum(axis=1) - np.log(totals) - misfits) / 2
    posterior = np.exp(logs - logs.max())
    posterior /= posterior.sum()
    rng = np.random.default_rng(seed)
    chosen = rng.choice(_GRID, _DRAWS, p=posterior)
    return GroupMean(float(posterior @ means), means[chosen] + rng.standard_normal(_DRAWS) / np.sqrt(totals[chosen]))
