"""What each kind of job does. Results are checked here too, so that the page need not wait for that."""

from collections.abc import Generator
from typing import Any, NamedTuple

from stemcore.checks.maps import map_checks
from stemcore.checks.verdict import result_checks
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.infer.posterior import Summary
from stemcore.infer.result import Result
from stemcore.infer.selection import samples_windows
from stemcore.locate.ownership import require_on_peaks
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.present.maps.finding import map_finding
from stemcore.runtime.threads import available_cores
from stemcore.study.folder import describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.runner import study_records
from stemcore.study.settings import Study
from stemcore.ui.session.jobs import Job
from stemcore.ui.session.runner import Update
from stemcore.ui.session.snapshot import Snapshot
from stemcore.workflow.compilation import can_measure, start_compiling
from stemcore.workflow.measuring import columns_to_fit, survey_of
from stemcore.workflow.relation import Answering, Asking
from stemcore.workflow.sampler import Sampler
from stemcore.workflow.sensitivity import BASELINE, sensitivity_samplers

_MEASURING = Update("Measuring the whole frame")


def _wait_for_kernels(only_measuring: bool = False) -> Generator[Update, None, None]:
    while not (only_measuring and can_measure()) and not start_compiling().wait(0.1):
        wait = "a few seconds" if only_measuring else "about a minute"
        yield Update(f"Preparing the engine. The first start on a machine compiles it, which takes {wait}.")


class Measured(NamedTuple):
    survey: Survey
    unedited: Survey  # that it was made from; the same one, unless a few columns were edited


def mapping(image: Image, columns: Columns, fitted: Survey | None) -> Generator[Update, None, Measured]:
    """Measure the columns. `fitted` is the survey of their `columns_to_fit`, if the session already has it."""
    yield from _wait_for_kernels(only_measuring=True)
    yield _MEASURING
    require_on_peaks(image, columns)
    fitted = fitted or survey_of(image, columns_to_fit(columns), available_cores())
    survey = survey_of(image, columns, available_cores(), fitted)
    yield Update("Describing the maps", 0.9)
    maps = CrystalMaps(image, survey, MapSettings())
    map_finding(maps)
    map_checks(maps)
    return Measured(survey, survey if fitted.columns is columns else fitted)


def fitting(
    sampler: Sampler, draws: int | None, snapshot: Snapshot, earlier: Job[Update, Any] | None
) -> Generator[Update, None, Result]:
    if earlier:
        earlier.finished.wait()  # it may be in the middle of a round with these same chains
    is_windowed = samples_windows(sampler.windows, sampler.settings)
    yield from _wait_for_kernels(only_measuring=not is_windowed)
    yield Update("Starting") if is_windowed else _MEASURING
    for progress in sampler.run(draws):
        traces = {model: trace for model, trace in sampler.alpha1_traces().items() if trace.size}
        yield Update(progress.text, progress.fraction, progress.seconds_left, traces)
    analysis = sampler.analysis().result.labelled(truth=snapshot.source.truth, recipe=snapshot.recipe)
    result_checks(analysis)
    return analysis


def relating(maps: CrystalMaps, asking: Asking) -> Generator[Update, None, Result]:
    answering = Answering(maps, asking)
    for progress in answering.run():
        yield Update(progress.text, progress.fraction)
    return answering.result()


def refitting(analysis: Result) -> Generator[Update, None, dict[str, Summary]]:
    yield from _wait_for_kernels()
    slopes = {BASELINE: analysis.best.slope}
    assert analysis.given is not None
    samplers = sensitivity_samplers(analysis.given.placed, analysis.settings)
    count = len(samplers)
    for done, label in enumerate(list(samplers)):
        sampler = samplers.pop(label)
        for progress in sampler.run():
            yield Update(label, (done + progress.fraction) / count)
        slopes[label] = sampler.analysis().result.best.slope
    return slopes


def studying(study: Study) -> Generator[Update, None, StudyResult]:
    yield from _wait_for_kernels()
    total = study.datasets * len(study.settings)
    records: list[dict[str, Any]] = []
    yield Update(f"0 of {total} data sets")
    for record in study_records(study, None, None, None):
        records.append(record)
        yield Update(f"{len(records)} of {total} data sets", len(records) / total, records=tuple(records))
    return tabulate(records, describe(study))
