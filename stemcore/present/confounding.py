"""Could a smooth pattern, and not measurement error, explain why the models differ?"""

from dataclasses import dataclass

import numpy as np

from stemcore.checks.variograms import line_residuals
from stemcore.data.columns import A, find_cells
from stemcore.infer.result import Result
from stemcore.runtime.arrays import Floats

_STRONG_CORRELATION = 0.2
_TWO_CELLS_AWAY = np.array([[2, 0], [0, 2], [-2, 0], [0, -2]])


@dataclass(frozen=True)
class Confounding:
    """The checks of the paper's section 6."""

    covariate_correlation: float  # between A columns two cells apart, which share no B neighbour
    residual_correlation: float  # between the covariate and the least-squares residual two cells away
    threshold: float
    regression_gap: float | None  # between the two regressions' alpha1, in the simple one's sd

    @property
    def suspected(self) -> bool:
        correlated = max(abs(self.covariate_correlation), abs(self.residual_correlation)) > self.threshold
        return correlated or abs(self.regression_gap or 0) > 2

    def figures(self) -> str:
        """Give the numbers behind `describe`, in sentences."""
        text = (
            f"Two cells apart, offsets correlate with each other at {self.covariate_correlation:.2f} and with the "
            f"residuals at {self.residual_correlation:.2f}; beyond ±{self.threshold:.2f} would be a concern."
        )
        if self.regression_gap is not None:
            text += f" The two regressions differ by {abs(self.regression_gap):.1f} sd."
        return text

    def describe(self) -> str:
        if self.suspected:
            return (
                "The offsets may be confounded with a smooth pattern across the frame, so part of the difference "
                "between the models may not be measurement error; trust the models with a spatial term."
            )
        return (
            "There is no sign of spatial confounding, "
            "so the difference between the models can be put down to measurement error."
        )


def compares_correction(result: Result) -> bool:
    """Say whether there is a corrected model and a regression, whose difference could be explained."""
    return result.windows is not None and result.best.is_corrected and len(result.posteriors) > 1


def check_confounding(result: Result) -> Confounding:
    *_, plainest = result.posteriors.values()
    offsets = plainest.regressors[:, :2] - plainest.regressors[:, :2].mean(axis=0)
    cells = result.columns.cells[result.columns.rows[A]]
    partners = find_cells(cells, cells[:, None] + _TWO_CELLS_AWAY)
    first, direction = np.nonzero(partners >= 0)
    second = partners[first, direction]
    chance = 3 / np.sqrt(max(len(first), 1))
    return Confounding(
        covariate_correlation=_correlation(offsets[first], offsets[second]),
        residual_correlation=_correlation(offsets[first], line_residuals(plainest.regressors)[second]),
        threshold=float(max(_STRONG_CORRELATION, chance)),
        regression_gap=_regression_gap(result),
    )


def _correlation(first: Floats, second: Floats) -> float:
    """Correlate two sets of vectors whose means are zero."""
    scale = np.sqrt(np.sum(first**2) * np.sum(second**2))
    return float(np.sum(first * second) / scale) if scale else 0.0


def _regression_gap(result: Result) -> float | None:
    if "simple" not in result.posteriors or "spatial" not in result.posteriors:
        return None
    simple = result.posteriors["simple"].slope
    spatial = result.posteriors["spatial"].slope
    return (spatial.mean - simple.mean) / simple.sd if simple.sd else 0.0
