"""What the models say about the slope, in words."""

import numpy as np

from stemcore.checks.sampling import UNCONVERGED
from stemcore.checks.verdict import OUTDATED, verdict_of
from stemcore.infer.convergence import hpd
from stemcore.infer.posterior import Evidence, Summary
from stemcore.infer.question import PAPERS_QUESTION
from stemcore.infer.result import Result
from stemcore.present.questions import variable_phrase
from stemcore.present.units import Unit, rounded, unit_of

_FEWEST_NONZERO = 20  # draws, for an interval
_SAME = 0.005  # a share that rounds to 0%


def scaled(summary: Summary, unit: Unit) -> Summary:
    return Summary._make([*(unit.scale * value for value in summary[:4]), *summary[4:]])


def slope_text(slope: Summary, unit: str = "") -> str:
    decimals = int(np.clip(1 - np.floor(np.log10(slope.sd)), 0 if unit else 1, 12)) if slope.sd > 0 else 4
    mean, low, high = (f"{value:.{decimals}f}" for value in (slope.mean, slope.hpd_low, slope.hpd_high))
    return f"{f'{mean} {unit}'.strip()} (95% interval {low} to {high})"


def is_quotable(result: Result) -> bool:
    return verdict_of(result).blocked_by is None


def attenuation(result: Result, model: str) -> float | None:
    """The share of the corrected slope that a regression misses. None unless that slope was found."""
    if not result.best.is_corrected or model == result.best.model or verdict_of(result).outcome != "found":
        return None
    return 1 - result.posteriors[model].slope.mean / result.best.slope.mean


def _ruled_out(result: Result, unit: Unit) -> str:
    """Where the prior lets the slope be exactly zero, the size that is ruled out is that of its other draws."""
    draws = result.draws()
    if np.count_nonzero(draws) < _FEWEST_NONZERO:
        return "of any size that its prior expects"
    largest = unit.scale * float(np.abs(hpd(draws[draws != 0])).max())
    return f"larger in size than {rounded((largest,), largest)[0]}"


def finding(result: Result) -> str:
    """One sentence, which starts with the verdict."""
    verdict, best, question = verdict_of(result), result.best, result.question
    if check := verdict.blocked_by:
        start = "No verdict yet" if check.code in (UNCONVERGED, OUTDATED) else "Not measurable in this image"
        return f"{start}: {best.slope_label} should not be quoted, because {check.cause}."
    unit = unit_of(result, best.slope_name)
    slope = scaled(best.slope, unit)
    if question == PAPERS_QUESTION:
        dependence, value = "A columns move with the brightness of their B neighbours", f"alpha1 = {slope_text(slope)}"
        way = "away from" if slope.mean < 0 else "towards"
        shown = f"A columns are displaced {way} their brighter B neighbours, with {value}"
    else:
        subject = f"{variable_phrase(question.response)} of {question.site} columns"
        against = variable_phrase(question.covariate)
        against += f", with {variable_phrase(question.hold)} held fixed" if question.hold else ""
        dependence, value = f"{subject} changes with {against}", f"the slope is {slope_text(slope, unit.name)}"
        shown = f"{subject} {'rises' if slope.mean > 0 else 'falls'} with {against}, at {slope_text(slope, unit.name)}"
    if verdict.outcome == "found":
        return f"Found: {shown}{_beside_regression(result)}."
    return (
        f"Not found: this image does not show that {dependence}; {value}, which includes zero and rules out a slope "
        f"{_ruled_out(result, unit)}{_beside_regression(result)}."
    )


def _beside_regression(result: Result) -> str:
    if not result.best.is_corrected:
        return f", by {result.best.model} regression, which does not correct for errors in position"
    plainest = list(result.posteriors)[-1]
    if (missed := attenuation(result, plainest)) is None:
        return ""
    if missed >= 1:
        return f", while {plainest} regression gives the opposite sign"
    if abs(missed) < _SAME:
        return f", and {plainest} regression gives the same"
    return f", and {plainest} regression makes it {abs(missed):.0%} {'smaller' if missed > 0 else 'larger'}"


def evidence_text(evidence: Evidence) -> tuple[str, str]:
    """The inclusion probability and the Bayes factor."""
    probability, factor = evidence.probability, evidence.bayes_factor
    size = f"{float(f'{factor:.2g}'):,g}" if factor < 1e6 else f"about 10^{np.log10(factor):.0f}"
    if evidence.bound:
        outwards = np.floor if evidence.bound == ">" else np.ceil
        return f"{evidence.bound} {outwards(probability * 1000) / 1000:.3f}", f"{evidence.bound} {size}"
    return "> 0.999" if probability > 0.999 else f"{probability:.3g}", size
