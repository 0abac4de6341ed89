"""Every check of a result, and from them whether a slope was found, was not found, or cannot be measured."""

from typing import Literal, NamedTuple

from stemcore.checks.frame import frame_checks
from stemcore.checks.locating import locating_checks
from stemcore.checks.maps import map_checks
from stemcore.checks.records import Check, any_blocks_verdict, error, warning, worst_first
from stemcore.checks.sampling import sampling_checks
from stemcore.checks.slope import slope_checks
from stemcore.checks.windows import window_checks
from stemcore.infer.question import PAPERS_QUESTION
from stemcore.infer.result import Result
from stemcore.infer.settings import describe_preset
from stemcore.runtime.memory import remembered

Outcome = Literal["found", "not_found", "not_measurable"]
OUTDATED = "outdated"


class Verdict(NamedTuple):
    """The outcome, and the check that made the slope not measurable, if one did."""

    outcome: Outcome
    blocked_by: Check | None = None


def result_checks(result: Result) -> tuple[Check, ...]:
    """Run every check of a result, and list those that have something to say, worst first."""
    return remembered(result, "checklist", lambda: _all_checks(result))


def _all_checks(result: Result) -> tuple[Check, ...]:
    if result.why_outdated:
        return (error(OUTDATED, "it must be fitted again", f"{result.why_outdated} Its draws are as they were saved."),)
    of_image = _image_checks(result)
    if result.settings.variant:
        model = describe_preset(result.settings)
        text = f"This fit is of the {model}, which is no longer offered or checked; fit it again."
        of_image.append(warning(OUTDATED, text))
    elif result.windows:
        of_image += window_checks(result, result.windows)
    blocking = [check for check in of_image if check.blocks_verdict]
    checks = worst_first([*blocking, *slope_checks(result, is_blocked=bool(blocking)), *of_image])
    if any_blocks_verdict(checks):
        return checks  # nothing is said of the chains, since more draws would not help
    return worst_first([*sampling_checks(result), *checks])


def _image_checks(result: Result) -> list[Check]:
    if result.maps and result.question != PAPERS_QUESTION:
        return list(map_checks(result.maps))
    if result.survey:
        # Where the noise stops between the columns, this question is answered from the windows.
        return [check for check in frame_checks(result.survey, result.image) if check.code != "quiet_gaps"]
    return list(locating_checks(result.image, result.columns))


def verdict_of(result: Result) -> Verdict:
    """Decide whether the best model's slope is found, not found, or not measurable."""
    for check in result_checks(result):
        if check.blocks_verdict:
            return Verdict("not_measurable", check)
    return Verdict("found" if result.best.slope.excludes_zero else "not_found")
