"""Checks of what a slope rests on, for any question."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from stemcore.checks.artefacts import artefact_checks
from stemcore.checks.materials import material_step
from stemcore.checks.microscope import microscope_of
from stemcore.checks.records import Check, any_blocks_verdict, error, note, warning
from stemcore.checks.reliability import MOSTLY_REAL, reliability_of, scatter_of
from stemcore.data.columns import SITE_NAMES
from stemcore.infer.density import COVARIATE, HELD
from stemcore.infer.question import OFFSET, PAPERS_QUESTION
from stemcore.infer.result import Result
from stemcore.maps.quantities import QUANTITIES
from stemcore.runtime.arrays import Floats

_CLEAR_SIZE = 3.0  # sds, below which noise makes a size too large by a twentieth or more
_MOST_UNCLEAR = 0.25  # of the columns
_MANY_QUESTIONS = 3  # one of which is found by chance in one image in seven
_EXTREME = 5.0  # robust sds
_PATCHY = 0.5  # the residual's spatial share
_BEYOND_CHANCE = 3.0  # sds of the slope
_SPILL = 0.05  # of each neighbour's height: an unlearned skirt has added up to 0.04


def slope_checks(result: Result, is_blocked: bool) -> Iterator[Check]:
    """Check what a slope rests on. Once the verdict `is_blocked`, no more is said of that slope."""
    checks = [*_mixed_up_table(result), *_materials(result), *_too_noisy(result), *_unjudged_noise(result)]
    is_blocked = is_blocked or any_blocks_verdict(checks)
    if result.best.slope.excludes_zero and not is_blocked:
        checks += artefact_checks(scatter_of(result), result.best.slope, result.best.axis_slopes is not None)
        checks += _spilled_intensity(result)
        is_blocked = any_blocks_verdict(checks)
    yield from checks
    if not is_blocked:
        for lesser_check in (_mostly_noise, _extreme_columns, _patches, _skirts):
            yield from lesser_check(result)
    yield from _many_questions(result, is_blocked)


def _materials(result: Result) -> Iterator[Check]:
    """Check for two materials. That only warns for a distance or a user's value, which may be meant to cross both."""
    step = material_step(result)
    if step is None:
        return
    seen = f"B is {step.size:.0%} brighter beside A in one part than in the other"
    if result.question.covariate in (*QUANTITIES, OFFSET):
        text = f"{seen}, and one slope cannot describe two materials; choose a region inside one."
        yield error("two_materials", "the region seems to hold two materials", text, step.rows)
    else:
        text = f"{seen}, so the slope may be only the difference between two materials; choose a region inside one."
        yield warning("two_materials", text, step.rows)


def _differences(result: Result) -> str:
    if result.question.covariate == OFFSET:
        return "differences in brightness between B columns"
    return "covariate's differences between columns"


def _too_noisy(result: Result) -> Iterator[Check]:
    reliability = scatter_of(result).reliability
    names = result.question.names
    if reliability.share <= reliability.needed:
        crystal = "whose B columns differ in chemistry" if OFFSET in names else "in which it varies more"
        yield error(
            "unreliable",
            f"the {_differences(result)} cannot be told from noise",
            f"The reliability is {reliability.share:.2f}, where 1 is noise-free and {reliability.needed:.2f} is "
            f"needed; it takes a crystal {crystal}, and a higher dose or more columns.",
        )
    variables = result.variables
    if variables and "displacement" in names and OFFSET not in names:
        size = variables.parts[0][names.index("displacement")]
        is_unclear = size.values < _CLEAR_SIZE * size.errors.std(axis=0)
        if is_unclear.mean() > _MOST_UNCLEAR:
            yield error(
                "noisy_sizes",
                "many displacements are too small beside their errors",
                "Noise makes the size of a small displacement too large; ask about displacement_x or displacement_y.",
                variables.rows[is_unclear],
            )


def _unjudged_noise(result: Result) -> Iterator[Check]:
    """Check that the noise is known well enough to correct for. The same faults only widen the maps' intervals."""
    if result.survey is None:
        return
    measurement = result.survey.measurement
    if microscope_of(measurement, result.image).is_heavily_filtered:
        yield error(
            "filtered",
            "the image is heavily filtered",
            "Almost no noise is left between the columns from which to judge the noise on them; use the unprocessed "
            "image.",
        )
    elif not measurement.settled and scatter_of(result).reliability.share < MOSTLY_REAL:
        yield error(
            "unsettled",
            "the fit of the whole frame did not settle",
            "The slope would be mostly a correction for noise that was not well judged; choose a region without "
            "interfaces or defects.",
        )


def _spilled_intensity(result: Result) -> Iterator[Check]:
    """Check that a slope between a column's brightness and its neighbours' is more than their skirts could make."""
    question = result.question
    survey = result.survey
    names = {question.response, question.covariate}
    if survey is None or "neighbour_height" not in names or not names & {"height", "intensity"}:
        return
    covariate, response = scatter_of(result).pairs.T
    neighbours_respond = question.response == "neighbour_height"
    own_brightness = covariate if neighbours_respond else response
    sublattice = survey.sites[SITE_NAMES.index(question.site)]
    heights = survey.measurement.columns[sublattice.places, 2]
    spill = _SPILL * sublattice.around.shape[1] * abs(own_brightness.mean() / heights.mean())
    if neighbours_respond:
        spill *= response.var() / covariate.var()
    if 0 < result.best.slope.hpd_low < spill:
        yield error(
            "spilled_light",
            "the neighbours' skirts could have made it",
            "A column's skirt spills onto its neighbours, and a slope this small cannot be told from the part of it "
            "that was not learned; it needs a higher dose and a finer probe.",
        )


def _mostly_noise(result: Result) -> Iterator[Check]:
    share = scatter_of(result).reliability.share
    if share < MOSTLY_REAL:
        yield warning(
            "unreliable",
            f"The {_differences(result)} are mostly noise (reliability {share:.2f}, where 1 is noise-free), so the "
            f"size of {result.best.slope_label} rests on the correction for it; a longer exposure helps "
            "only if the columns really differ.",
        )
    variables = result.variables
    if variables is None or not result.question.hold:
        return
    share = reliability_of(variables, HELD).share
    if share < MOSTLY_REAL:
        yield warning(
            "noisy_held",
            f"What is held fixed is mostly noise (reliability {share:.2f}), so it is held only loosely; use a longer "
            "exposure.",
        )


def _mixed_up_table(result: Result) -> Iterator[Check]:
    """Check the axes of a user's table. A certain mix-up is refused before sampling, so only an old file has one."""
    if not (result.values and result.variables and result.variables.mix_up):
        return
    mix_up = result.variables.mix_up
    text = mix_up.sentence(result.values.file)
    if mix_up.is_certain:
        yield error("mixed_up_axes", f"the table has {mix_up.fault}", text)
    else:
        yield warning("mixed_up_axes", text)


def _plain_slope(pairs: Floats) -> float:
    covariates, responses = np.hsplit(pairs - pairs.mean(axis=0), 2)
    return float(np.vdot(covariates, responses) / (np.vdot(covariates, covariates) + 1e-300))


def _extreme_columns(result: Result) -> Iterator[Check]:
    scatter = scatter_of(result)
    pairs = scatter.pairs - np.median(scatter.pairs, axis=0)
    spreads = np.quantile(np.abs(pairs), 0.9, axis=0) / ndtri(0.95)
    is_extreme = (np.abs(pairs) > _EXTREME * np.where(spreads > 0, spreads, np.inf)).any(axis=1)
    sway = abs(_plain_slope(pairs) - _plain_slope(pairs[~is_extreme]))
    if sway > result.best.slope.sd > 0:
        yield warning(
            "outliers",
            f"A few columns ({is_extreme.sum():,}) lie far from the rest and sway the slope; look for vacancies or "
            "defects, and remove those columns.",
            scatter.rows[is_extreme],
        )


def _patches(result: Result) -> Iterator[Check]:
    slope = result.best.slope
    summaries = result.best.summaries
    broad = summaries.get("broad_slope")
    if broad and broad.excludes_zero and not slope.excludes_zero:
        yield note(
            "broad_patches",
            "The two quantities go together over broad patches but not from column to column, as they would if both "
            "followed the thickness; only a more even specimen could tell.",
        )
    if result.variables is None:
        return
    covariate = result.variables.parts[0][COVARIATE]
    is_narrow = slope.excludes_zero and abs(slope.mean) < _BEYOND_CHANCE * slope.sd
    is_patchy = "r" in summaries and summaries["r"].mean > _PATCHY
    is_local = covariate.is_brightness or covariate.is_contrast
    if is_narrow and is_patchy and not is_local:
        yield warning(
            "broad_patches",
            "The response varies in broad patches, and the slope is under three sds from zero, as unrelated patches "
            "can make it; confirm it on another region.",
        )


def _skirts(result: Result) -> Iterator[Check]:
    if result.survey is None or result.question != PAPERS_QUESTION:
        return
    slope = result.best.slope
    microscope = microscope_of(result.survey.measurement, result.image)
    if microscope.has_filtered_skirts and slope.excludes_zero:
        yield warning(
            "skirts",
            "The image looks filtered, which hides part of the columns' skirts, so alpha1 may come out a tenth too "
            "small in size; use the unprocessed image.",
        )


def _many_questions(result: Result, is_blocked: bool) -> Iterator[Check]:
    asked = result.asked
    slope = result.best.slope
    if asked < _MANY_QUESTIONS:
        return
    text = (
        f"{asked} questions have been tried on this image, so if nothing were related, the chance of finding at least "
        f"one slope would be {1 - 0.95**asked:.0%}"
    )
    if slope.excludes_zero and not is_blocked:
        stands = abs(slope.mean) > ndtri(1 - 0.025 / asked) * slope.sd  # Bonferroni's bound
        strength = "strong enough" if stands else "not strong enough"
        text += f"; this one is {strength} to stand after allowing for that"
    yield warning("many_questions", f"{text}.")
