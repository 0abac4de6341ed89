"""A result's one list of checks: what may be wrong, worst first, and then the notes on how it was made."""

from stemcore.checks.halves import reported_check
from stemcore.checks.locating import plain_notes
from stemcore.checks.maps import map_checks
from stemcore.checks.records import Check, note, worst_first
from stemcore.checks.reliability import scatter_of
from stemcore.checks.verdict import result_checks, verdict_of
from stemcore.data.columns import Status
from stemcore.infer.result import Result
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.finding import is_quotable, rounded_size
from stemcore.present.maps.notes import map_notes
from stemcore.present.maps.words import with_elements
from stemcore.present.microscope_text import WINDOWS_ONLY
from stemcore.present.questions import ASSOCIATION
from stemcore.present.text import prior_caveat
from stemcore.present.units import quantity_unit


def checklist(done: Result | CrystalMaps) -> tuple[Check, ...]:
    """List every check that has something to say of a fit, an answer or maps."""
    if isinstance(done, CrystalMaps):
        checks = list(map_checks(done))
        if halves := reported_check(done):
            checks.append(halves.check)
        return (*worst_first(checks), *notes_on_maps(done))
    return (*result_checks(done), *notes_on_result(done))


def notes_on_maps(maps: CrystalMaps) -> list[Check]:
    # The finding has the grains and the vacancies.
    located = [text for text in plain_notes(maps.survey.columns) if not text.startswith(("Grain", "Vacancies"))]
    notes = [note("locating", with_elements(maps, text)) for text in located]
    return notes + [note(code, text) for code, text in map_notes(maps)]


def notes_on_result(result: Result) -> list[Check]:
    notes = [note("image", text) for text in result.image.notes]
    notes += [note("locating", text) for text in plain_notes(result.columns)]
    notes += _fit_notes(result) if result.given else _question_notes(result)
    if is_quotable(result) and result.given is None:
        notes.append(note("association", ASSOCIATION))
    if is_quotable(result) and result.settings.ssvs:
        notes.append(note("bayes_factor", prior_caveat(result)))
    return notes


def _fit_notes(result: Result) -> list[Check]:
    settings = result.settings
    if result.survey is None and not settings.is_published and not settings.variant:
        return [note("windows_only", WINDOWS_ONLY)]
    count = (result.columns.status == Status.POORLY_MEASURED).sum()
    if count == 0:
        return []
    text = (
        "Columns that are flagged, or have far larger errors than the rest, are left out of the fit "
        f"({count:,}). The maps keep them."
    )
    return [note("columns_used", text)]


def _question_notes(result: Result) -> list[Check]:
    variables = result.variables
    if variables is None:
        return []
    used = f"{len(variables.cells):,} {result.question.site} columns were used."
    if "covariate_sd" in result.best.draws and is_quotable(result):
        used += f" Of the covariate's variation, {scatter_of(result).reliability.share:.0%} is real; the rest is noise."
    notes = [note("columns_used", used)]
    if verdict_of(result).outcome == "found":
        notes.append(note("effect_size", _effect_size(result)))
    return notes + [note("variables", text) for text in variables.notes]


def _effect_size(result: Result) -> str:
    """Say how far the response changes over one sd of the covariate."""
    best = result.best
    if "covariate_sd" in best.draws:
        spread = best.summaries["covariate_sd"].mean
    else:
        spread = float(scatter_of(result).pairs[:, 0].std())

    def with_unit(value: float, quantity: str) -> str:
        unit = quantity_unit(quantity, result.pixel_size_nm)
        return f"{rounded_size(unit.scale * value)} {unit.name}".strip()

    covariate = with_unit(spread, result.question.covariate)
    response = with_unit(abs(best.slope.mean) * spread, result.question.response)
    return f"A typical difference in the covariate, {covariate}, goes with one of {response} in the response."
