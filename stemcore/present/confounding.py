"""Could a smooth pattern, and not measurement error, explain why the models differ?"""

from dataclasses import dataclass

import numpy as np

from stemcore.checks.variograms import line_residuals
from stemcore.data.columns import A, find_cells
from stemcore.infer.result import Result

_STRONG_CORRELATION = 0.2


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
        gap = (
            "" if self.regression_gap is None else f" The two regressions differ by {abs(self.regression_gap):.1f} sd."
        )
        return (
            f"Two cells apart, offsets correlate with each other at {self.covariate_correlation:.2f} and with the "
            f"residuals at {self.residual_correlation:.2f}; beyond ±{self.threshold:.2f} would be a concern.{gap}"
        )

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
    """Whether there is a corrected model and a regression, whose difference could be explained."""
    return result.windows is not None and result.best.is_corrected and len(result.posteriors) > 1


def check_confounding(result: Result) -> Confounding:
    columns, regressors = result.columns, list(result.posteriors.values())[-1].regressors
    cells, offsets = columns.cells[columns.rows[A]], regressors[:, :2] - regressors[:, :2].mean(axis=0)
    others = find_cells(cells, cells[:, None] + np.array([[2, 0], [0, 2], [-2, 0], [0, -2]]))
    own, place = np.nonzero(others >= 0)
    other = others[own, place]

    def correlation(values: np.ndarray) -> float:
        scale = np.sqrt(np.sum(offsets[own] ** 2) * np.sum(values[other] ** 2))
        return float(np.sum(offsets[own] * values[other]) / scale) if scale else 0.0

    gap = None
    if {"simple", "spatial"} <= result.posteriors.keys():
        simple, spatial = (result.posteriors[model].summaries["alpha1"] for model in ("simple", "spatial"))
        gap = (spatial.mean - simple.mean) / simple.sd if simple.sd else 0.0
    threshold = max(_STRONG_CORRELATION, 3 / np.sqrt(max(len(own), 1)))
    return Confounding(correlation(offsets), correlation(line_residuals(regressors)), float(threshold), gap)
