"""Atoms in each column, from steps in the columns' integrated intensities.

The intensities are a mixture of normals whose means rise in nearly even steps (after Van Aert and others, 2011).
"""

from typing import NamedTuple

import numpy as np

from stemcore.maps.field import Field
from stemcore.maps.patterns.sample import left_by, orthonormal
from stemcore.runtime.arrays import Floats, Ints

_FEWEST_COLUMNS, _MOST_SEARCHED = 30, 1500
_STEPS = (1.8, 30.0)  # that the intensities' range may hold
_BENDS = np.linspace(-0.25, 0.25, 21)  # half the change of a step over that range, as a share of the mean step
_CHANCE = 1e-5  # of so regular a histogram at one trial; some hundreds are independent
_RESOLVED = 3.3  # sds between steps, at which nine counts in ten are right
_ROUNDS = 30
_STEPPED = 1.3  # a smooth thickness's misfit over that of the steps
_SMOOTH_DEGREE = 4


class Counts(NamedTuple):
    probabilities: Floats  # (n, steps), NaN where there is no intensity
    numbers: Ints  # of atoms, for each step
    means: Floats  # of the intensity
    sd: float  # within a step

    @property
    def likeliest(self) -> Floats:
        return np.where(np.isnan(self.probabilities[:, 0]), np.nan, self.numbers[self.probabilities.argmax(axis=1)])

    def field(self, draws: int, points: Floats) -> Field:
        chances, values = np.random.default_rng(0).random((draws, len(points), 1)), self.likeliest
        drawn = self.numbers[np.sum(np.cumsum(self.probabilities, axis=1)[:, :-1] < chances, axis=-1)]
        # An interval of no width cannot be drawn, nor weighted by.
        errors = (drawn - values + 1e-3 * (chances[..., 0] - 0.5)).astype(np.float32)
        return Field(values, errors, np.sqrt(np.mean(errors**2, axis=0)), points)


def count_atoms(intensities: Field, thinnest: int | None) -> Counts | str:
    """Or why they cannot be counted. Without the `thinnest` column's count, the steps are carried on down to zero."""
    at = intensities.unflagged.defined
    if at.sum() < _FEWEST_COLUMNS:
        return f"there are fewer than {_FEWEST_COLUMNS} sound columns"
    values = intensities.values[at]
    if (steps := _steps_of(values)) is None:
        return "their intensities show no steps, as where the thickness is continuous or the dose too low"
    means, shares, sd = _mixture(values, steps)
    apart = float(np.median(np.diff(means)))
    if apart < _RESOLVED * sd:
        return f"the steps in their intensities are only {apart / sd:.1f} sds apart, where {_RESOLVED} are needed"
    if _smooth_misfit(intensities.points[at], values) < _STEPPED * sd:
        return "a smooth thickness fits their intensities as well as steps do"
    # A column may belong to a step that no other has.
    probabilities = _memberships(intensities.values, means, shares + 0.5 / len(values), sd)
    lowest = int(np.nanmin(probabilities[at].argmax(axis=1)))
    first = thinnest or max(round(means[lowest] / apart), 1)
    numbers = first - lowest + np.arange(len(means))
    probabilities = probabilities[:, numbers > 0] + 1e-300
    return Counts(
        probabilities / probabilities.sum(axis=1, keepdims=True), numbers[numbers > 0], means[numbers > 0], sd
    )


def _steps_of(values: Floats) -> Ints | None:
    """Each one's step from the lowest, by Rayleigh's test for a period in their histogram."""
    low, high = np.quantile(values, [0.01, 0.99])
    along = (values - low) / (high - low + 1e-300)
    bent = along + _BENDS[:, None] * along * (1 - along)
    trials, some = np.arange(*_STEPS, 0.04), bent[:, :: 1 + len(values) // _MOST_SEARCHED]
    sums = np.array([np.exp(2j * np.pi * trials[:, None] * own).mean(axis=1) for own in some])
    # A histogram that is one smooth hump has long waves too, but they only fade as they shorten.
    rise = np.abs(sums) - np.minimum.accumulate(np.abs(sums), axis=1)
    rise[:, 0] = 0
    bend, trial = np.unravel_index(rise.argmax(), rise.shape)
    if some.shape[1] * rise[bend, trial] ** 2 < -np.log(_CHANCE):
        return None
    steps = np.rint(trials[trial] * bent[bend] - np.angle(sums[bend, trial]) / (2 * np.pi))
    return np.asarray(np.clip(steps, -2, _STEPS[1] + 4) - max(steps.min(), -2), int)


def _memberships(values: Floats, means: Floats, shares: Floats, sd: float) -> Floats:
    logs = np.log(shares + 1e-300) - ((values[:, None] - means) / sd) ** 2 / 2
    found = np.exp(logs - logs.max(axis=1, keepdims=True))
    return np.asarray(found / found.sum(axis=1, keepdims=True))


def _mixture(values: Floats, steps: Ints) -> tuple[Floats, Floats, float]:
    """By expectation and maximisation: the steps' means, their shares of the columns, and the sd within them."""
    memberships: Floats = np.eye(steps.max() + 1)[steps]
    numbers = np.arange(steps.max() + 1.0)
    for _ in range(_ROUNDS):
        sizes = memberships.sum(axis=0) + 1e-9
        degree = min(2, len(numbers) - 1)
        curve = np.polyfit(numbers, values @ memberships / sizes, degree, w=np.sqrt(sizes))
        means = np.asarray(np.polyval(curve, numbers), float)
        sd = float(np.sqrt(np.sum(memberships * (values[:, None] - means) ** 2) / len(values))) + 1e-30
        memberships = _memberships(values, means, sizes / len(values), sd)
    return means, sizes / len(values), sd


def _smooth_misfit(points: Floats, values: Floats) -> float:
    """The planes of a smooth wedge also have evenly spaced intensities."""
    x, y = ((points - points.mean(axis=0)) / (np.ptp(points, axis=0) + 1)).T
    terms = [x**i * y**k for i in range(_SMOOTH_DEGREE + 1) for k in range(_SMOOTH_DEGREE + 1 - i)]
    return float(
        np.sqrt(np.sum(left_by(orthonormal(np.column_stack(terms)), values) ** 2) / (len(values) - len(terms)))
    )
