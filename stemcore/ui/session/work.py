"""What each kind of job does. Results are checked here too, so that the page need not wait for that."""

from collections.abc import Generator
from typing import Any

from stemcore.checks.maps import map_checks
from stemcore.checks.verdict import result_checks
from stemcore.data.image import Image
from stemcore.data.windows import Windows
from stemcore.infer.posterior import Summary
from stemcore.infer.result import Result
from stemcore.infer.selection import samples_windows
from stemcore.infer.settings import FitSettings
from stemcore.locate.ownership import require_on_peaks
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.present.maps.finding import map_finding
from stemcore.study.folder import describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.runner import study_records
from stemcore.study.settings import Study
from stemcore.ui.session.jobs import Job
from stemcore.ui.session.runner import Update
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.surveys import SharedSurvey
from stemcore.workflow.compilation import can_measure, start_compiling
from stemcore.workflow.maps import Maps
from stemcore.workflow.relation import Answering, Asking
from stemcore.workflow.sampler import Sampler
from stemcore.workflow.sensitivity import BASELINE, sensitivity_samplers

_MEASURING = Update("Measuring the whole frame")
_POLL_SECONDS = 0.1


def wait_for_kernels(only_measuring: bool = False) -> Generator[Update, None, None]:
    """Wait until the kernels are compiled: all of them, or only those that measure a frame."""
    wait = "a few seconds" if only_measuring else "about a minute"
    while not (only_measuring and can_measure()):
        if start_compiling().wait(_POLL_SECONDS):
            return
        yield Update(f"Preparing the engine. The first start on a machine compiles it, which takes {wait}.")


def mapping(image: Image, shared: SharedSurvey) -> Generator[Update, None, Survey]:
    yield from wait_for_kernels(only_measuring=True)
    yield _MEASURING
    require_on_peaks(image, shared.columns)
    survey = shared.get()
    yield Update("Describing the maps", 0.9)
    maps = CrystalMaps(image, survey, MapSettings())
    map_finding(maps)
    map_checks(maps)
    return survey


class Chains:
    """The chains of one fit, which later jobs continue. They begin in a job, since they may wait for a measurement."""

    def __init__(self, windows: Windows, settings: FitSettings, shared: SharedSurvey) -> None:
        self._windows = windows
        self._settings = settings
        self._shared = shared
        self._sampler: Sampler | None = None

    @property
    def sample_windows(self) -> bool:
        return samples_windows(self._windows, self._settings)

    def sampler(self) -> Sampler:
        if self._sampler is None:
            maps = None
            if not self.sample_windows:
                maps = Maps(CrystalMaps(self._windows.image, self._shared.get(), MapSettings()))
            self._sampler = Sampler(self._windows, self._settings, maps=maps)
        return self._sampler


def fitting(
    chains: Chains, draws: int | None, snapshot: Snapshot, earlier: Job[Update, Any] | None
) -> Generator[Update, None, Result]:
    if earlier:
        earlier.finished.wait()  # it may be in the middle of a round with these same chains
    yield from wait_for_kernels(only_measuring=not chains.sample_windows)
    yield Update("Starting") if chains.sample_windows else _MEASURING
    sampler = chains.sampler()
    if draws:
        # The chains may be longer than the result on show, if that was reopened after theirs left the cache.
        draws = max(draws, sampler.settings.draws or 0)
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
    """Fit again under each change of the sensitivity check, and return alpha1 under each one's label."""
    assert analysis.given is not None
    yield from wait_for_kernels()
    alpha1 = {BASELINE: analysis.best.slope}
    samplers = sensitivity_samplers(analysis.given.placed, analysis.settings)
    labels = list(samplers)
    for done, label in enumerate(labels):
        sampler = samplers.pop(label)  # so that its memory is freed before the next one runs
        for progress in sampler.run():
            yield Update(label, (done + progress.fraction) / len(labels))
        alpha1[label] = sampler.analysis().result.best.slope
    return alpha1


def studying(study: Study) -> Generator[Update, None, StudyResult]:
    yield from wait_for_kernels()
    total = study.datasets * len(study.settings)
    records: list[dict[str, Any]] = []
    yield Update(f"0 of {total} data sets")
    for record in study_records(study, None, None, None):
        records.append(record)
        yield Update(f"{len(records)} of {total} data sets", len(records) / total, records=tuple(records))
    return tabulate(records, describe(study))
