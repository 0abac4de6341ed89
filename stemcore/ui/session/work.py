"""What each kind of job does. Results are checked here too, so that the page need not wait for that."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any

from stemcore.checks.microscope import microscope_of
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.windows import Windows
from stemcore.infer.posterior import Summary
from stemcore.infer.selection import measured_once, samples_windows, survey_for
from stemcore.infer.settings import FitSettings
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import Measurement
from stemcore.runtime.threads import available_cores
from stemcore.study.folder import describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.runner import study_records
from stemcore.study.settings import Study
from stemcore.ui.session.jobs import Job
from stemcore.ui.session.runner import Update
from stemcore.ui.session.snapshot import Snapshot
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.compilation import can_measure, start_compiling
from stemcore.workflow.maps import Maps, map_crystal
from stemcore.workflow.relation import Answering, Asking, Relation
from stemcore.workflow.sampler import Sampler
from stemcore.workflow.sensitivity import BASELINE, sensitivity_samplers

_MEASURING = Update("Measuring the whole frame")


def _wait_for_kernels(only_measuring: bool = False) -> Generator[Update, None, None]:
    while not (only_measuring and can_measure()) and not start_compiling().wait(0.1):
        wait = "a few seconds" if only_measuring else "about a minute"
        yield Update(f"Preparing the engine. The first start on a machine compiles it, which takes {wait}.")


def measuring(windows: Windows, settings: FitSettings) -> Generator[Update, None, list[Measurement]]:
    """Gives nothing where the image does not support a measurement. A fit of the same windows then finds it done."""
    yield from _wait_for_kernels(only_measuring=True)
    yield _MEASURING
    survey = survey_for(windows, settings, available_cores())
    if survey is None:
        return []
    microscope_of(survey.measurement, windows.image)
    return [survey.measurement]


def mapping(image: Image, columns: Columns, earlier: Survey | None) -> Generator[Update, None, Survey]:
    """`earlier` is of the same pixels, before some edits; it may have been reopened, and so not be known yet."""
    yield from _wait_for_kernels(only_measuring=True)
    yield _MEASURING
    if earlier:
        measured_once(image, earlier.columns, known=earlier.measurement)
    maps = map_crystal(image, columns)
    yield Update("Describing the maps", 0.9)
    maps.finding()
    maps.checklist()
    return maps.survey


def fitting(
    sampler: Sampler, draws: int | None, snapshot: Snapshot, earlier: Job[Update, Any] | None
) -> Generator[Update, None, Analysis]:
    if earlier:
        earlier.finished.wait()  # it may be in the middle of a round with these same chains
    is_windowed = samples_windows(sampler.windows, sampler.settings)
    yield from _wait_for_kernels(only_measuring=not is_windowed)
    yield Update("Starting") if is_windowed else _MEASURING
    for progress in sampler.run(draws):
        traces = {model: trace for model, trace in sampler.alpha1_traces().items() if trace.size}
        yield Update(progress.text, progress.fraction, progress.seconds_left, traces)
    analysis = replace(sampler.analysis(), truth=snapshot.source.truth, recipe=snapshot.recipe)
    analysis.checklist()
    return analysis


def relating(maps: Maps, asking: Asking) -> Generator[Update, None, Relation]:
    answering = Answering(maps, asking)
    for progress in answering.run():
        yield Update(progress.text, progress.fraction)
    return answering.relation()


def refitting(analysis: Analysis) -> Generator[Update, None, dict[str, Summary]]:
    yield from _wait_for_kernels()
    slopes = {BASELINE: analysis.best.slope}
    samplers = sensitivity_samplers(analysis)
    count = len(samplers)
    for done, label in enumerate(list(samplers)):
        sampler = samplers.pop(label)
        for progress in sampler.run():
            yield Update(label, (done + progress.fraction) / count)
        slopes[label] = sampler.analysis().best.slope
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
