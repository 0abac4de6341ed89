"""Whether a slope was found, was not found, or cannot be measured in this image."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from stemcore.data.columns import A
from stemcore.data.image import Image
from stemcore.diagnostics.materials import material_step
from stemcore.diagnostics.microscope import microscope_of
from stemcore.diagnostics.reliability import MOSTLY_REAL, Reliability, plain_score, reliability_of
from stemcore.measure.measurement import Measurement
from stemcore.models.posterior import Summary
from stemcore.models.result import Result
from stemcore.runtime.arrays import Floats, Ints

_REPEATING = 0.3  # of the variance of the offsets or of the displacements
_CHANCE_REPEATS = 12.0  # over the number of cells: four times the share that chance gives
_AXES_APART, _WEAK_SHARE = 2.3, 0.5  # standard errors, which one true slope in fifty passes; and the slopes' ratio
Outcome = Literal["found", "not_found", "not_measurable"]


class Verdict(NamedTuple):
    outcome: Outcome
    reason: str = ""  # why it is not measurable, and what would help


def slope_of(result: Result) -> Summary:
    """alpha1 under the best model that was fitted."""
    return next(iter(result.posteriors.values())).summaries["alpha1"]


def _rests_on_a_doubled_cell(cells: Ints, regressors: Floats, slope: float) -> bool:
    """Tilted octahedra or antipolar order repeat every two cells, and count as one observation, not hundreds."""
    classes = cells % 2 @ (1, 2)
    means = np.array(
        [regressors[classes == kind].mean(axis=0) if kind in classes else 0 * regressors[0] for kind in range(4)]
    )
    left = regressors - means[classes]
    repeating = 1 - left.var(axis=0).reshape(2, -1).sum(axis=1) / (
        regressors.var(axis=0).reshape(2, -1).sum(axis=1) + 1e-300
    )
    chance = _CHANCE_REPEATS / len(classes)
    return bool(
        repeating.max() > max(_REPEATING, chance)
        and repeating.min() > chance
        and np.sign(slope) * plain_score(left) < 2
    )


def slopes_by_axis(regressors: Floats) -> tuple[Floats, Floats]:
    """The plain slopes of displacement on offset in x and in y, and their standard errors."""
    offsets, displacements = np.hsplit(regressors - regressors.mean(axis=0), 2)
    squares = np.sum(offsets**2, axis=0) + 1e-300
    slopes = np.sum(offsets * displacements, axis=0) / squares
    return slopes, np.sqrt(np.sum((displacements - slopes * offsets) ** 2, axis=0) / (len(offsets) - 2) / squares)


def _along_one_axis(regressors: Floats, slope: float) -> str:
    """The scan stretches a column and moves it together, but not alike along its two axes; a crystal's slope is."""
    if regressors.shape[1] != 4:
        return ""
    slopes, errors = slopes_by_axis(regressors)
    weak, strong = np.argsort(np.sign(slope) * slopes)
    is_apart = abs(slopes[strong] - slopes[weak]) > _AXES_APART * np.hypot(*errors)
    if not (is_apart and slopes[weak] * np.sign(slope) < _WEAK_SHARE * abs(slopes[strong])):
        return ""
    return (
        f"it shows along {'xy'[strong]} only (plain slopes of {slopes[0]:.2f} in x and {slopes[1]:.2f} in y), as a "
        "fault of the microscope would; a second frame with the scan turned by 90° would settle it"
    )


def verdict_of(result: Result, has_converged: Callable[[Summary], bool] = lambda slope: slope.converged) -> Verdict:
    reliability, slope, columns = reliability_of(result), slope_of(result), result.windows.columns
    if (step := material_step(result)) is not None:
        reason = (
            f"the region seems to hold two materials (B is {step:.0%} brighter beside A in one part than in the "
            "other); choose a region inside one"
        )
    elif not reliability.supports(slope.mean):
        reason = (
            f"the differences in brightness between B columns cannot be told from noise (reliability "
            f"{reliability.share:.2f}, where 1 is noise-free); it needs a crystal whose B columns differ in "
            "chemistry, and a higher dose or more columns"
        )
    else:
        alternating = (
            "B's brightness and A's displacement both alternate from cell to cell, and one repeating pattern cannot "
            "show that either follows the other; it needs B columns that also vary at random"
        )
        data = columns.cells[columns.rows[A]], reliability.regressors
        fault = noise_fault(result.given.measurement, result.windows.image, reliability)
        verdict = verdict_on(slope, data, fault, has_converged(slope), alternating)
        if verdict.outcome != "found" or min(abs(slope.hpd_low), abs(slope.hpd_high)) > reliability.spurious:
            return verdict
        reason = (
            "the scan and any contamination change a column's height and its place together, which could give a "
            f"slope of {reliability.spurious:.2g}; it needs B columns that differ more, a cleaner area, or a stack of "
            "fast frames"
        )
    return Verdict("not_measurable", reason)


def noise_fault(measurement: Measurement | None, image: Image, reliability: Reliability) -> str:
    """Why the measured errors cannot carry a correction; empty if they can."""
    if measurement and microscope_of(measurement, image).is_heavily_filtered:
        return "the image is so heavily filtered that its noise cannot be judged; use the unprocessed image"
    if measurement and not measurement.settled and reliability.share < MOSTLY_REAL:
        return (
            "it would be mostly a correction for noise, and the fit of the whole frame, which judges that noise, did "
            "not settle; choose a region without interfaces or defects"
        )
    return ""


def verdict_on(slope: Summary, data: tuple[Ints, Floats], fault: str, has_converged: bool, alternating: str) -> Verdict:
    """For any question whose covariate is more than noise. `data` are the cells, and their covariates and responses.

    Faults of the image come before those of the chains, since more draws would not mend them.
    """
    if fault:
        reason = fault
    elif not has_converged:
        reason = "its chains have not converged; take more draws"
    elif slope.hpd_low <= 0 <= slope.hpd_high:
        return Verdict("not_found")
    elif _rests_on_a_doubled_cell(*data, slope.mean):
        reason = alternating
    elif not (reason := _along_one_axis(data[1], slope.mean)):
        return Verdict("found")
    return Verdict("not_measurable", reason)
