"""Atoms in each column, from steps in the columns' integrated intensities.

The intensities are a mixture of normals whose means rise in nearly even steps (after Van Aert and others, 2011).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from stemcore.maps.field import Field
from stemcore.maps.patterns.sample import orthonormal, residuals
from stemcore.runtime.arrays import Floats, Ints

_FEWEST_COLUMNS = 30
_MOST_SEARCHED = 1500  # columns
_FEWEST_STEPS = 1.8  # that the intensities' range may hold
_MOST_STEPS = 30.0
_BENDS = np.linspace(-0.25, 0.25, 21)  # half the change of a step over that range, as a share of the mean step
_CHANCE = 1e-5  # of so regular a histogram at one trial; some hundreds are independent
_RESOLVED = 3.3  # sds between steps, at which nine counts in ten are right
_ROUNDS = 30
_STEPPED = 1.3  # a smooth thickness's misfit over that of the steps
_SMOOTH_DEGREE = 4


class Counts(NamedTuple):
    """The probability that each column holds each number of atoms."""

    probabilities: Floats  # (n, steps), NaN where there is no intensity
    numbers: Ints  # of atoms, for each step
    means: Floats  # of the intensity
    sd: float  # within a step

    @property
    def likeliest(self) -> Floats:
        return np.where(np.isnan(self.probabilities[:, 0]), np.nan, self.numbers[self.probabilities.argmax(axis=1)])

    def field(self, draws: int, points: Floats) -> Field:
        """Return the likeliest numbers, with errors that are drawn from the probabilities."""
        values = self.likeliest
        uniform = np.random.default_rng(0).random((draws, len(points)))
        thresholds = np.cumsum(self.probabilities, axis=1)[:, :-1]
        drawn = self.numbers[np.sum(thresholds < uniform[..., None], axis=-1)]
        # An interval of no width cannot be drawn, nor weighted by.
        errors = (drawn - values + 1e-3 * (uniform - 0.5)).astype(np.float32)
        return Field(values, errors, np.sqrt(np.mean(errors**2, axis=0)), points)


def count_atoms(intensities: Field, thinnest: int | None) -> Counts | str:
    """Count the atoms in each column, or return a clause that says why they cannot be counted.

    Without the count of the `thinnest` column, the steps are carried on down to zero.
    """
    used = intensities.unflagged.defined
    if used.sum() < _FEWEST_COLUMNS:
        return f"there are fewer than {_FEWEST_COLUMNS} unflagged columns"
    values = intensities.values[used]
    steps = _steps_of(values)
    if steps is None:
        return "their intensities show no steps, as where the thickness is continuous or the dose too low"
    means, shares, sd = _fit_mixture(values, steps)
    apart = float(np.median(np.diff(means)))
    if apart < _RESOLVED * sd:
        return f"the steps in their intensities are only {apart / sd:.1f} sds apart, where {_RESOLVED} are needed"
    if _smooth_misfit(intensities.points[used], values) < _STEPPED * sd:
        return "a smooth thickness fits their intensities as well as steps do"

    # A column may belong to a step that no other has.
    probabilities = _memberships(intensities.values, means, shares + 0.5 / len(values), sd)
    lowest = int(probabilities[used].argmax(axis=1).min())
    fewest_atoms = thinnest or max(round(means[lowest] / apart), 1)
    numbers = fewest_atoms - lowest + np.arange(len(means))
    is_possible = numbers > 0
    probabilities = probabilities[:, is_possible] + 1e-300
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return Counts(probabilities, numbers[is_possible], means[is_possible], sd)


def _steps_of(values: Floats) -> Ints | None:
    """Return each value's step from the lowest, or None if Rayleigh's test finds no period in their histogram."""
    low, high = np.quantile(values, [0.01, 0.99])
    scaled = (values - low) / (high - low + 1e-300)
    bent = scaled + _BENDS[:, None] * scaled * (1 - scaled)
    searched = bent[:, :: 1 + len(values) // _MOST_SEARCHED]
    frequencies = np.arange(_FEWEST_STEPS, _MOST_STEPS, 0.04)
    resultants = np.array([np.exp(2j * np.pi * frequencies[:, None] * row).mean(axis=1) for row in searched])
    # A histogram that is one smooth hump has long waves too, but they only fade as they shorten.
    rise = np.abs(resultants) - np.minimum.accumulate(np.abs(resultants), axis=1)
    bend, frequency = np.unravel_index(rise.argmax(), rise.shape)
    if searched.shape[1] * rise[bend, frequency] ** 2 < -np.log(_CHANCE):
        return None
    phase = np.angle(resultants[bend, frequency]) / (2 * np.pi)
    steps = np.rint(frequencies[frequency] * bent[bend] - phase)
    steps = np.clip(steps, -2, _MOST_STEPS + 4)  # or one stray value would add any number of steps
    return np.asarray(steps - steps.min(), int)


def _memberships(values: Floats, means: Floats, shares: Floats, sd: float) -> Floats:
    logs = np.log(shares + 1e-300) - ((values[:, None] - means) / sd) ** 2 / 2
    return np.asarray(special.softmax(logs, axis=1))


def _fit_mixture(values: Floats, steps: Ints) -> tuple[Floats, Floats, float]:
    """Fit the steps' means, their shares of the columns and the sd within them, by expectation and maximisation."""
    memberships: Floats = np.eye(steps.max() + 1)[steps]
    numbers = np.arange(steps.max() + 1.0)
    degree = min(2, len(numbers) - 1)
    for _ in range(_ROUNDS):
        sizes = memberships.sum(axis=0) + 1e-9
        curve = np.polyfit(numbers, values @ memberships / sizes, degree, w=np.sqrt(sizes))
        means = np.asarray(np.polyval(curve, numbers), float)
        sd = float(np.sqrt(np.sum(memberships * (values[:, None] - means) ** 2) / len(values))) + 1e-30
        memberships = _memberships(values, means, sizes / len(values), sd)
    return means, sizes / len(values), sd


def _smooth_misfit(points: Floats, values: Floats) -> float:
    """Return the sd about a smooth surface. The planes of a smooth wedge also have evenly spaced intensities."""
    x, y = ((points - points.mean(axis=0)) / (np.ptp(points, axis=0) + 1)).T
    terms = [x**i * y**k for i in range(_SMOOTH_DEGREE + 1) for k in range(_SMOOTH_DEGREE + 1 - i)]
    left = residuals(orthonormal(np.column_stack(terms)), values)
    return float(np.sqrt(np.sum(left**2) / (len(values) - len(terms))))
