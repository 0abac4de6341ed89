"""The verdict on a user's own question, and the reasons to doubt it."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from stemcore.diagnostics.doubts import convergence_doubts
from stemcore.diagnostics.map_doubts import map_doubts
from stemcore.diagnostics.materials import step_between
from stemcore.diagnostics.reliability import MOSTLY_REAL, Reliability
from stemcore.diagnostics.verdict import Verdict, noise_fault, verdict_on
from stemcore.models.posterior import Summary
from stemcore.models.relation.question import OFFSET
from stemcore.models.relation.result import RelationResult

_CLEAR_SIZE = 3.0  # sds, below which noise makes a displacement's size too large by a twentieth or more
_MOST_UNCLEAR = 0.25  # of the columns
_MANY_QUESTIONS = 3
_EXTREME = 5.0  # robust sds
_PATCHY, _BEYOND_CHANCE = 0.5, 3.0  # the residual's spatial share; and the slope's sds


def reliability_of(relation: RelationResult, place: int = 1) -> Reliability:
    """Of the covariate, or at place 2 of the one that is held."""
    found = relation.variables
    noise, seen = np.sum([(part[place].errors.var(axis=1).mean(), part[place].values.var()) for part in found.parts], 0)
    # Neighbours that share columns are worth fewer values.
    independent = len(found.cells) / np.sum(found.parts[0][place].echo ** 2) * len(found.parts)
    chance = float(np.sqrt(2 / independent)) * bool(noise)
    # That is the error of the variance over the noise's. The share levels off at 1, so its own is smaller.
    return Reliability(float(np.clip(1 - noise / seen, 0, 1)), chance / (1 + 3 * chance), found.pairs)


def _size_is_noise(relation: RelationResult) -> bool:
    names = relation.question.names
    if "displacement" not in names or OFFSET in names:
        return False
    size = relation.variables.parts[0][names.index("displacement")]
    return bool(np.mean(size.values < _CLEAR_SIZE * size.errors.std(axis=0)) > _MOST_UNCLEAR)


def relation_verdict(
    relation: RelationResult, has_converged: Callable[[Summary], bool] = lambda slope: slope.converged
) -> Verdict:
    slope, reliability, maps = relation.posteriors["corrected"].slope, reliability_of(relation), relation.maps
    if not reliability.supports(slope.mean):
        reason = (
            f"the covariate's differences between columns cannot be told from noise (reliability "
            f"{reliability.share:.2f}, where 1 is noise-free); it needs a crystal in which it varies more, and a "
            "higher dose or more columns"
        )
    elif _size_is_noise(relation):
        reason = (
            "many displacements are too small beside their errors, and noise makes their sizes too large; "
            "ask about displacement_x or displacement_y"
        )
    else:
        alternating = (
            "both quantities alternate from cell to cell, and one repeating pattern cannot show that either follows "
            "the other; it needs columns that also vary at random"
        )
        fault = noise_fault(maps.survey.measurement, maps.image, reliability)
        data = relation.variables.cells, reliability.regressors
        return verdict_on(slope, data, fault, has_converged(slope), alternating)
    return Verdict("not_measurable", reason)


def relation_doubts(relation: RelationResult) -> list[str]:
    found, measurement = convergence_doubts(relation), relation.maps.survey.measurement
    if relation_verdict(relation).outcome != "not_measurable":
        if (share := reliability_of(relation).share) < MOSTLY_REAL:
            found.append(
                f"The covariate's differences between columns are mostly noise (reliability {share:.2f}, where 1 is "
                "noise-free), so the slope's size rests on the correction for it; use a longer exposure."
            )
        if relation.question.hold and (share := reliability_of(relation, 2).share) < MOSTLY_REAL:
            found.append(f"What is held fixed is mostly noise (reliability {share:.2f}), so it is held only loosely.")
        found += _extreme_columns(relation) + _chance_likeness(relation)
    sites = [measurement.columns[measurement.site == site] for site in (0, 1)]
    if min(map(len, sites)) >= 9 and (step := step_between(sites)) is not None:
        found.append(
            f"The region seems to hold two materials: B is {step:.0%} brighter beside A in one part than in the other. "
            "A slope may then be only the difference between them; choose a region inside one."
        )
    return found + _many_questions(relation) + map_doubts(relation.maps)


def _extreme_columns(relation: RelationResult) -> list[str]:
    pairs = relation.variables.pairs - np.median(relation.variables.pairs, axis=0)
    spreads = np.quantile(np.abs(pairs), 0.9, axis=0) / ndtri(0.95)
    is_extreme = (np.abs(pairs) > _EXTREME * np.where(spreads > 0, spreads, np.inf)).any(axis=1)
    halves = [np.hsplit(own - own.mean(axis=0), 2) for own in (pairs, pairs[~is_extreme])]
    every, usual = (np.vdot(x, y) / (np.vdot(x, x) + 1e-300) for x, y in halves)
    if abs(every - usual) < relation.posteriors["simple"].slope.sd:
        return []
    return [
        f"A few columns ({is_extreme.sum():,}) lie far from the rest and sway the slope; look for vacancies or defects "
        "in the scatter plot, and remove those columns."
    ]


def _chance_likeness(relation: RelationResult) -> list[str]:
    summaries = relation.posteriors["corrected"].summaries
    is_narrow = abs(summaries["slope"].mean) < _BEYOND_CHANCE * summaries["slope"].sd
    if not (is_narrow and summaries["r"].mean > _PATCHY and relation_verdict(relation).outcome == "found"):
        return []
    return [
        "The response varies in broad patches, and the slope is under three sds from zero. Unrelated patches look that "
        "alike in up to one image in ten; confirm it on another region."
    ]


def _many_questions(relation: RelationResult) -> list[str]:
    if (asked := relation.asked) < _MANY_QUESTIONS:
        return []
    slope, text = (
        relation.posteriors["corrected"].slope,
        (
            f"{asked} questions have been tried on this image. If nothing were related, the chance of finding at "
            f"least one slope would be {1 - 0.95**asked:.0%}."
        ),
    )
    if relation_verdict(relation).outcome != "found":
        return [text]
    stands = abs(slope.mean) > ndtri(1 - 0.025 / asked) * slope.sd
    return [f"{text} This one is {'' if stands else 'not '}strong enough to stand after allowing for that."]
