"""Ways in which a slope can be made by something other than a dependence between the columns."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.records import Check, error
from stemcore.checks.reliability import MOSTLY_REAL, Scatter
from stemcore.infer.posterior import Summary
from stemcore.runtime.arrays import Floats

_SHOWN = 2.0  # standard errors, at which plain regression shows a slope
_REPEATING = 0.3  # of the variance of the covariate or of the response
_CHANCE_REPEATS = 12.0  # over the number of cells: four times the share that chance gives
_AXES_APART = 2.3  # standard errors, which one true slope in fifty passes
_WEAK_AXIS = 0.5  # of the other axis's slope
# The scan and contamination change both quantities together. What is left of them has been seen misjudged by half.
_SHARED_DOUBT = 0.5


def _plain_score(pairs: Floats) -> float:
    """Give the least-squares slope in standard errors, from neighbours' differences, which drop smooth patterns."""
    covariates, responses = np.hsplit(np.diff(pairs, axis=0), 2)
    correlation = np.sum(covariates * responses) / (np.linalg.norm(covariates) * np.linalg.norm(responses) + 1e-300)
    # Differencing leaves about two independent values in three.
    return float(correlation * np.sqrt(2 / 3 * covariates.size / max(1 - correlation**2, 1e-12)))


def slopes_by_axis(pairs: Floats) -> tuple[Floats, Floats]:
    """Give the plain slopes of displacement on offset in x and in y, and their standard errors."""
    offsets, displacements = np.hsplit(pairs - pairs.mean(axis=0), 2)
    squares = np.sum(offsets**2, axis=0) + 1e-300
    slopes = np.sum(offsets * displacements, axis=0) / squares
    residual_variances = np.sum((displacements - slopes * offsets) ** 2, axis=0) / (len(offsets) - 2)
    return slopes, np.sqrt(residual_variances / squares)


def artefact_checks(scatter: Scatter, slope: Summary, axes_are_modelled: bool = False) -> Iterator[Check]:
    """Check whether something else could have made a slope whose interval excludes zero.

    Where the `axes_are_modelled`, any difference between x and y is in that interval already.
    """
    reliability = scatter.reliability
    if reliability.share < MOSTLY_REAL and np.sign(slope.mean) * _plain_score(scatter.pairs) < _SHOWN:
        yield error(
            "made_by_correction",
            "it appears only after a large correction for noise",
            "Plain regression shows no slope, and a correction for noise may change a slope's size but not create "
            "one; if the columns do differ in chemistry, a longer exposure would tell.",
        )
    if _rests_on_a_doubled_cell(scatter, slope.mean):
        yield error(
            "doubled_cell",
            "both quantities alternate from cell to cell",
            "One repeating pattern cannot show that either quantity follows the other; it needs columns that also "
            "vary at random.",
        )
    if not axes_are_modelled:
        yield from _along_one_axis(scatter.pairs, slope.mean)
    if min(abs(slope.hpd_low), abs(slope.hpd_high)) < _SHARED_DOUBT * reliability.shared_slope:
        yield error(
            "shared_errors",
            "errors that both quantities share could have made it",
            "The scan, the background and any contamination change both quantities together, and the slope is too "
            "small to be told from that; it needs columns that differ more, a cleaner area, or a stack of fast frames.",
        )


def _rests_on_a_doubled_cell(scatter: Scatter, slope: float) -> bool:
    """Say whether the slope goes once a pattern that repeats every two cells is taken out.

    Tilted octahedra or antipolar order make such a pattern, which counts as one observation, not hundreds.
    """
    parities = scatter.cells % 2 @ (1, 2)
    left = scatter.pairs.copy()
    for parity in np.unique(parities):
        left[parities == parity] -= left[parities == parity].mean(axis=0)
    repeating = 1 - _variances(left) / (_variances(scatter.pairs) + 1e-300)
    chance = _CHANCE_REPEATS / len(parities)
    is_repeating = repeating.max() > max(_REPEATING, chance) and repeating.min() > chance
    return bool(is_repeating and np.sign(slope) * _plain_score(left) < _SHOWN)


def _variances(pairs: Floats) -> Floats:
    """Give the variance of the covariate and of the response, each summed over its parts."""
    return np.asarray(pairs.var(axis=0).reshape(2, -1).sum(axis=1))


def _along_one_axis(pairs: Floats, slope: float) -> Iterator[Check]:
    """Check that the slope is alike in x and y. The scan stretches and moves columns, but not alike along both."""
    if pairs.shape[1] != 4:
        return
    slopes, errors = slopes_by_axis(pairs)
    weak, strong = np.argsort(np.sign(slope) * slopes)
    is_apart = abs(slopes[strong] - slopes[weak]) > _AXES_APART * np.hypot(*errors)
    if is_apart and slopes[weak] * np.sign(slope) < _WEAK_AXIS * abs(slopes[strong]):
        yield error(
            "one_axis",
            f"it shows along {'xy'[strong]} only",
            "A slope along one axis of the scan is what a fault of the microscope would give; a second frame with the "
            "scan turned by 90° would settle it.",
        )
