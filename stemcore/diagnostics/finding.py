"""What the models say about alpha1, in words."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, find_cells
from stemcore.diagnostics.variograms import line_residuals
from stemcore.diagnostics.verdict import slope_of, verdict_of
from stemcore.models.convergence import hpd
from stemcore.models.posterior import Evidence, Summary
from stemcore.models.result import Result

_STRONG_CORRELATION = 0.2
_FEWEST_NONZERO = 20  # draws, for an interval


def slope_text(slope: Summary, unit: str = "") -> str:
    decimals = int(np.clip(1 - np.floor(np.log10(slope.sd)), 0 if unit else 1, 12)) if slope.sd > 0 else 4
    mean, low, high = (f"{value:.{decimals}f}" for value in (slope.mean, slope.hpd_low, slope.hpd_high))
    return f"{f'{mean} {unit}'.strip()} (95% interval {low} to {high})"


def attenuation(result: Result, model: str) -> float | None:
    """The share of the hierarchical slope that a regression misses. None unless that slope was found."""
    if not {"hierarchical", model} <= result.posteriors.keys() or verdict_of(result).outcome != "found":
        return None
    full, plain = (result.posteriors[name].summaries["alpha1"] for name in ("hierarchical", model))
    return 1 - plain.mean / full.mean


def _ruled_out(result: Result) -> str:
    """Where the prior lets alpha1 be exactly zero, the size that is ruled out is that of its other draws."""
    draws = next(iter(result.posteriors.values())).draws["alpha1"]
    if np.count_nonzero(draws) >= _FEWEST_NONZERO:
        return f"larger in size than {np.abs(hpd(draws[draws != 0])).max():.2g}"
    return "of any size that its prior expects"


def finding(result: Result) -> str:
    """One sentence, which starts with the verdict."""
    verdict, slope, best = verdict_of(result), slope_of(result), next(iter(result.posteriors))
    if verdict.outcome == "not_measurable":
        return f"Not measurable in this image: alpha1 should not be quoted, because {verdict.reason}."
    value = f"alpha1 = {slope_text(slope)}"
    if verdict.outcome == "not_found":
        claim = (
            f"Not found: this image does not show that A columns move with the brightness of their B neighbours; "
            f"{value}, which includes zero and rules out a slope {_ruled_out(result)}"
        )
    else:
        claim = (
            f"Found: A columns are displaced {'away from' if slope.mean < 0 else 'towards'} their brighter B "
            f"neighbours, with {value}"
        )
    if best != "hierarchical":
        return f"{claim}, by {best} regression, which does not correct for errors in position."
    plainest = list(result.posteriors)[-1]
    return with_attenuation(claim, plainest, attenuation(result, plainest) if plainest != best else None)


def with_attenuation(claim: str, plainest: str, missed: float | None) -> str:
    if missed is None:
        return f"{claim}."
    if missed >= 1:
        return f"{claim}, while {plainest} regression gives the opposite sign."
    if abs(missed) < 0.005:
        return f"{claim}, and {plainest} regression gives the same."
    return f"{claim}, and {plainest} regression makes it {abs(missed):.0%} {'smaller' if missed > 0 else 'larger'}."


def evidence_text(evidence: Evidence) -> tuple[str, str]:
    """The inclusion probability and the Bayes factor."""
    probability, factor = evidence.probability, evidence.bayes_factor
    size = f"{float(f'{factor:.2g}'):,g}" if factor < 1e6 else f"about 10^{np.log10(factor):.0f}"
    if evidence.bound:
        outwards = np.floor if evidence.bound == ">" else np.ceil
        return f"{evidence.bound} {outwards(probability * 1000) / 1000:.3f}", f"{evidence.bound} {size}"
    return "> 0.999" if probability > 0.999 else f"{probability:.3g}", size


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


def check_confounding(result: Result) -> Confounding:
    columns, regressors = result.windows.columns, list(result.posteriors.values())[-1].regressors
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
