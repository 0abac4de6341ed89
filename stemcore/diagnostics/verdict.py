"""Whether alpha1 was found, was not found, or cannot be measured in this image."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from stemcore.data.columns import A
from stemcore.diagnostics.materials import material_step
from stemcore.diagnostics.microscope import microscope_of
from stemcore.diagnostics.reliability import plain_score, reliability_of
from stemcore.models.posterior import Summary
from stemcore.models.result import Result
from stemcore.runtime.arrays import Floats

_REPEATING = 0.3  # of the variance of the offsets or of the displacements
_CHANCE_REPEATS = 12.0  # over the number of cells: four times the share that chance gives
Outcome = Literal["found", "not_found", "not_measurable"]


class Verdict(NamedTuple):
    outcome: Outcome
    reason: str = ""  # why it is not measurable, and what would help


def slope_of(result: Result) -> Summary:
    """alpha1 under the best model that was fitted."""
    return next(iter(result.posteriors.values())).summaries["alpha1"]


def _rests_on_a_doubled_cell(result: Result, regressors: Floats, slope: float) -> bool:
    """Tilted octahedra or antipolar order repeat every two cells, and count as one observation, not hundreds."""
    columns = result.windows.columns
    classes = columns.cells[columns.rows[A]] % 2 @ (1, 2)
    means = np.array(
        [regressors[classes == kind].mean(axis=0) if kind in classes else np.zeros(4) for kind in range(4)]
    )
    left = regressors - means[classes]
    repeating = 1 - left.var(axis=0).reshape(2, 2).sum(axis=1) / (
        regressors.var(axis=0).reshape(2, 2).sum(axis=1) + 1e-300
    )
    chance = _CHANCE_REPEATS / len(classes)
    return bool(
        repeating.max() > max(_REPEATING, chance)
        and repeating.min() > chance
        and np.sign(slope) * plain_score(left) < 2
    )


def verdict_of(result: Result, has_converged: Callable[[Summary], bool] = lambda slope: slope.converged) -> Verdict:
    """Faults of the image come before those of the chains, since more draws would not mend them."""
    reliability, slope = reliability_of(result), slope_of(result)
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
    elif result.measurement and microscope_of(result.measurement, result.windows.image).is_heavily_filtered:
        reason = "the image is so heavily filtered that its noise cannot be judged; use the unprocessed image"
    elif not has_converged(slope):
        reason = "its chains have not converged; take more draws"
    elif slope.hpd_low <= 0 <= slope.hpd_high:
        return Verdict("not_found")
    elif _rests_on_a_doubled_cell(result, reliability.regressors, slope.mean):
        reason = (
            "B's brightness and A's displacement both alternate from cell to cell, and one repeating pattern cannot "
            "show that either follows the other; it needs B columns that also vary at random"
        )
    else:
        return Verdict("found")
    return Verdict("not_measurable", reason)
