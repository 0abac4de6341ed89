"""What the models say about the slope, in words."""

from typing import NamedTuple

import numpy as np

from stemcore.checks.sampling import UNCONVERGED
from stemcore.checks.verdict import OUTDATED, verdict_of
from stemcore.infer.convergence import hpd
from stemcore.infer.posterior import Evidence, Summary, summarise
from stemcore.infer.question import PAPERS_QUESTION, Question
from stemcore.infer.result import Result
from stemcore.present.questions import variable_phrase
from stemcore.present.units import Unit, decimals_for, rounded, unit_of

_FEWEST_NONZERO = 20  # draws, for an interval
_SAME = 0.005  # a share that rounds to 0%


def scaled(summary: Summary, unit: Unit) -> Summary:
    """Convert a summary's mean, sd and interval to this unit."""
    return summary._replace(
        mean=unit.scale * summary.mean,
        sd=unit.scale * summary.sd,
        hpd_low=unit.scale * summary.hpd_low,
        hpd_high=unit.scale * summary.hpd_high,
    )


def rounded_size(size: float) -> str:
    """Round a positive number to its second significant digit, or to a whole number if it has more."""
    (text,) = rounded((size,), size)
    return text


def slope_text(slope: Summary, unit: str = "") -> str:
    """Write a slope with its interval, to the second significant digit of its sd."""
    decimals = 4
    if slope.sd > 0:
        fewest = 0 if unit else 1
        decimals = max(decimals_for(slope.sd), fewest)
    value = f"{slope.mean:.{decimals}f} {unit}".strip()
    return f"{value} (95% interval {slope.hpd_low:.{decimals}f} to {slope.hpd_high:.{decimals}f})"


def is_quotable(result: Result) -> bool:
    return verdict_of(result).blocked_by is None


def attenuation(result: Result, model: str) -> float | None:
    """Give the share of the corrected slope that a regression misses, or None unless that slope was found."""
    if not result.best.is_corrected or model == result.best.model or verdict_of(result).outcome != "found":
        return None
    return 1 - result.posteriors[model].slope.mean / result.best.slope.mean


def _ruled_out(result: Result, unit: Unit) -> str:
    """Say what size of slope is ruled out, by those draws that the prior did not set to exactly zero."""
    draws = result.draws()
    if np.count_nonzero(draws) < _FEWEST_NONZERO:
        return "of any size that its prior expects"
    largest = unit.scale * float(np.abs(hpd(draws[draws != 0])).max())
    return f"larger in size than {rounded_size(largest)}"


class _Wording(NamedTuple):
    """The clauses from which either verdict is put together."""

    found: str  # what the image shows, with the slope
    dependence: str  # what the image may fail to show
    value: str  # the slope alone


def finding(result: Result) -> str:
    """State the result in one sentence, which starts with the verdict."""
    verdict = verdict_of(result)
    if check := verdict.blocked_by:
        start = "No verdict yet" if check.code in (UNCONVERGED, OUTDATED) else "Not measurable in this image"
        return f"{start}: {result.best.slope_label} should not be quoted, because {check.cause}."
    unit = unit_of(result, result.best.slope_name)
    slope = scaled(result.best.slope, unit)
    if result.question == PAPERS_QUESTION:
        wording = _alpha1_wording(slope)
    else:
        wording = _question_wording(result.question, slope, unit)
    axes = _unlike_axes(result, unit)
    if verdict.outcome == "found":
        return f"Found: {wording.found}{_beside_regression(result)}{axes}."
    return (
        f"Not found: this image does not show that {wording.dependence}; {wording.value}, which includes zero and "
        f"rules out a slope {_ruled_out(result, unit)}{_beside_regression(result)}{axes}."
    )


def _unlike_axes(result: Result, unit: Unit) -> str:
    """Give the clause that states the slopes along x and y, if they differ."""
    slopes = result.best.axis_slopes
    if slopes is None or not summarise(slopes[0] - slopes[1]).excludes_zero:
        return ""
    x, y = (slope_text(scaled(summarise(along), unit), unit.name).replace("95% interval ", "") for along in slopes)
    return f"; this allows for the scan's axes disagreeing, with a slope of {x} along x but {y} along y"


def _alpha1_wording(slope: Summary) -> _Wording:
    value = f"alpha1 = {slope_text(slope)}"
    way = "away from" if slope.mean < 0 else "towards"
    return _Wording(
        found=f"A columns are displaced {way} their brighter B neighbours, with {value}",
        dependence="A columns move with the brightness of their B neighbours",
        value=value,
    )


def _question_wording(question: Question, slope: Summary, unit: Unit) -> _Wording:
    subject = f"{variable_phrase(question.response)} of {question.site} columns"
    against = variable_phrase(question.covariate)
    if question.hold:
        against += f", with {variable_phrase(question.hold)} held fixed"
    way = "rises" if slope.mean > 0 else "falls"
    size = slope_text(slope, unit.name)
    return _Wording(
        found=f"{subject} {way} with {against}, at {size}",
        dependence=f"{subject} changes with {against}",
        value=f"the slope is {size}",
    )


def _beside_regression(result: Result) -> str:
    """Give the clause that compares the corrected slope with the plainest model's, if there is anything to say."""
    if not result.best.is_corrected:
        return f", by {result.best.model} regression, which does not correct for errors in position"
    *_, plainest = result.posteriors
    missed = attenuation(result, plainest)
    if missed is None:
        return ""
    if missed >= 1:
        return f", while {plainest} regression gives the opposite sign"
    if abs(missed) < _SAME:
        return f", and {plainest} regression gives the same"
    return f", and {plainest} regression makes it {abs(missed):.0%} {'smaller' if missed > 0 else 'larger'}"


def evidence_text(evidence: Evidence) -> tuple[str, str]:
    """Write the inclusion probability and the Bayes factor."""
    if evidence.bayes_factor < 1e6:
        shortened = float(f"{evidence.bayes_factor:.2g}")
        factor = f"{shortened:,g}"
    else:
        factor = f"about 10^{np.log10(evidence.bayes_factor):.0f}"
    if evidence.bound:
        # A bound must still hold after rounding.
        outwards = np.floor if evidence.bound == ">" else np.ceil
        probability = outwards(evidence.probability * 1000) / 1000
        return f"{evidence.bound} {probability:.3f}", f"{evidence.bound} {factor}"
    if evidence.probability > 0.999:
        return "> 0.999", factor
    return f"{evidence.probability:.3g}", factor
