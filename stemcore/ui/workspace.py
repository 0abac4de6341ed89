"""All that one browser session holds: its stage, its settings, its finished fits and its running jobs."""

from collections import OrderedDict
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stemcore.analysis import Analysis
from stemcore.arrays import Floats
from stemcore.diagnostics.sensitivity import BASELINE, sensitivity_samplers
from stemcore.io.saved import SUFFIX
from stemcore.limits import Limits
from stemcore.models.posterior import Summary
from stemcore.models.sampler import Progress, Sampler
from stemcore.models.settings import FitSettings
from stemcore.study.folder import describe
from stemcore.study.results import StudyResult, tabulate
from stemcore.study.runner import study_records
from stemcore.study.settings import Study
from stemcore.ui.jobs import Job, Queue
from stemcore.ui.stage import Stage, stage_from_saved, stage_from_upload
from stemcore.warmup import start_compiling

Key = tuple[str | None, FitSettings]
_MOST_UNDO = 20


@dataclass(frozen=True, eq=False)
class Update:
    text: str
    fraction: float = 0.0
    seconds_left: float | None = None
    traces: dict[str, Floats] = field(default_factory=dict)
    records: tuple[dict[str, Any], ...] = ()


@dataclass
class _Entry:
    analysis: Analysis
    sensitivity: dict[str, Summary] | None = None


class Workspace:
    def __init__(self, limits: Limits, queue: Queue, watched: Callable[[], bool]) -> None:
        self.limits, self._queue, self._watched = limits, queue, watched
        self.stage: Stage | None = None
        self.settings = FitSettings()
        self.generation = 0  # part of widgets' keys: raising it makes them take their values from here again
        self.error = ""  # shown once, on the next run
        self.history: list[Stage] = []
        self._fits: OrderedDict[Key, _Entry] = OrderedDict()
        self._sampler: tuple[Key, Sampler] | None = None  # the last chains, so that they can be continued
        self.fit_job: Job[Update, Analysis] | None = None
        self.sensitivity_job: Job[Update, dict[str, Summary]] | None = None
        self._sensitivity_entry: _Entry | None = None
        self.study_job: Job[Update, StudyResult] | None = None
        self.study: Study | None = None
        self.opened_study: StudyResult | None = None

    def open(self, stage: Stage) -> None:
        self.stage, self.history = stage, []
        self.generation += 1

    def open_upload(self, files: dict[str, bytes]) -> None:
        name = next(iter(files))
        if len(files) > 1 or not name.lower().endswith(SUFFIX):
            self.open(stage_from_upload(files, self.limits))
            return
        stage, analysis = stage_from_saved(files[name], name, self.limits)
        self.open(stage)
        self.settings = analysis.settings
        self._remember(self.key, analysis)

    def advance(self, stage: Stage) -> None:
        assert self.stage is not None
        # A step that changes the pixels ends the history, which would otherwise hold many images.
        same_pixels = stage.source is self.stage.source and stage.recipe.invert == self.stage.recipe.invert
        self.history = [*self.history[-_MOST_UNDO:], self.stage] if same_pixels else [self.stage]
        self.stage = stage

    def change(self, **changes: Any) -> None:
        assert self.stage is not None
        self.advance(self.stage.changed(self.limits, **changes))

    def undo(self) -> None:
        self.stage = self.history.pop()
        self.generation += 1

    @property
    def key(self) -> Key:
        return self.stage.fingerprint if self.stage else None, self.settings

    @property
    def analysis(self) -> Analysis | None:
        """The fit of exactly the present windows and settings, if there is one."""
        entry = self._fits.get(self.key)
        if entry is None or self.stage is None or self.stage.windows is None:
            return None
        self._fits.move_to_end(self.key)
        if entry.analysis.recipe != self.stage.recipe:
            entry.analysis = replace(
                entry.analysis, windows=self.stage.windows, truth=self.stage.source.truth, recipe=self.stage.recipe
            )
        return entry.analysis

    @property
    def has_fits(self) -> bool:
        return bool(self._fits)

    @property
    def has_other_fits(self) -> bool:
        return any(key != self.key for key in self._fits)

    @property
    def fitting(self) -> bool:
        return bool(self.fit_job and self.fit_job.active)

    @property
    def chains_are_current(self) -> bool:
        """Whether the running or stopped chains belong to the present windows and settings."""
        return self._sampler is not None and self._sampler[0] == self.key

    def start_fit(self, draws: int | None = None) -> None:
        """`draws` asks for more than the settings do. Stopped chains carry on from where they were."""
        assert self.stage is not None and self.stage.windows is not None
        windows, earlier = self.stage.windows, self.fit_job
        self.limits.require_fit(
            windows.columns.n_a + windows.columns.n_b, replace(self.settings, draws=draws or self.settings.draws)
        )
        if earlier:
            earlier.cancel()
        if self._sampler is None or not self.chains_are_current or (earlier and earlier.error):
            self._sampler = self.key, Sampler(windows, self.settings)
        work = _fit(self._sampler[1], draws, self.stage, earlier)
        self.fit_job = Job(work, self._queue, self._watched)

    def sample_more(self) -> None:
        assert self.analysis is not None
        self.start_fit(2 * max(posterior.draw_count for posterior in self.analysis.posteriors.values()))

    @property
    def sensitivity(self) -> dict[str, Summary] | None:
        return self._fits[self.key].sensitivity if self.key in self._fits else None

    def start_sensitivity(self) -> None:
        assert self.analysis is not None
        self.limits.require_fit(int(self.analysis.windows.columns.used.sum()), self.analysis.settings)
        if self.sensitivity_job:
            self.sensitivity_job.cancel()
        self._sensitivity_entry = self._fits[self.key]
        self.sensitivity_job = Job(_refit(self.analysis), self._queue, self._watched)

    def start_study(self, study: Study) -> None:
        self.limits.require("datasets", study.datasets * len(study.settings), "The study has", "ask for fewer")
        for setting in study.settings:
            self.limits.require(
                "pixels", setting.scene.size**2, "Each image would have", "lower the side or the spacing"
            )
            self.limits.require_fit(2 * setting.scene.side**2, study.fit)
        if self.study_job:
            self.study_job.cancel()
        self.study, self.study_job = study, Job(_run_study(study), self._queue, self._watched)

    def collect(self) -> None:
        """Take in what the jobs have finished. Only the script's own thread changes the workspace."""
        if self.fit_job and self.fit_job.result and self._sampler:
            self._remember(self._sampler[0], self.fit_job.result)
            self.fit_job = None
        if self.sensitivity_job and self.sensitivity_job.result and self._sensitivity_entry:
            self._sensitivity_entry.sensitivity = self.sensitivity_job.result
            self.sensitivity_job = self._sensitivity_entry = None

    def _remember(self, key: Key, analysis: Analysis) -> None:
        self._fits.pop(key, None)
        self._fits[key] = _Entry(analysis)
        while len(self._fits) > 1 and array_bytes(list(self._fits.values()), set()) > self.limits.cache_mb * 1e6:
            self._fits.popitem(last=False)


def array_bytes(thing: Any, seen: set[int]) -> int:
    """Of the arrays that `thing` reaches, each counted once."""
    if id(thing) in seen:
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    if isinstance(thing, dict):
        thing = list(thing.values())
    parts = thing if isinstance(thing, list | tuple) else getattr(thing, "__dict__", {}).values()
    return sum(array_bytes(part, seen) for part in parts)


def _wait_for_kernels() -> Generator[Update, None, None]:
    while not start_compiling().wait(0.1):
        yield Update("Preparing the engine. The first start on a machine compiles it, which takes under a minute.")


def _fit_text(progress: Progress) -> str:
    return f"{progress.model.capitalize()} model: " + (
        "warming up" if progress.warming_up else f"{progress.draws:,} draws a chain"
    )


def _fit(
    sampler: Sampler, draws: int | None, stage: Stage, earlier: Job[Update, Analysis] | None
) -> Generator[Update, None, Analysis]:
    if earlier:
        earlier.finished.wait()  # it may be in the middle of a round with these same chains
    yield from _wait_for_kernels()
    for progress in sampler.run(draws):
        traces = {model: trace for model, trace in sampler.alpha1_traces().items() if trace.size}
        yield Update(_fit_text(progress), progress.fraction, progress.seconds_left, traces)
    analysis = replace(sampler.analysis(), truth=stage.source.truth, recipe=stage.recipe)
    analysis.warnings()  # computes the checks here, so that the page need not wait for them
    return analysis


def _refit(analysis: Analysis) -> Generator[Update, None, dict[str, Summary]]:
    yield from _wait_for_kernels()
    slopes, samplers = (
        {BASELINE: analysis.posteriors["hierarchical"].summaries["alpha1"]},
        sensitivity_samplers(analysis),
    )
    count = len(samplers)
    for done, label in enumerate(list(samplers)):
        sampler = samplers.pop(label)
        for progress in sampler.run():
            yield Update(label, (done + progress.fraction) / count)
        slopes[label] = sampler.analysis().posteriors["hierarchical"].summaries["alpha1"]
    return slopes


def _run_study(study: Study) -> Generator[Update, None, StudyResult]:
    yield from _wait_for_kernels()
    total, records = study.datasets * len(study.settings), list[dict[str, Any]]()
    yield Update(f"0 of {total} data sets")
    for record in study_records(study, None, None, None):
        records.append(record)
        yield Update(f"{len(records)} of {total} data sets", len(records) / total, records=tuple(records))
    return tabulate(records, describe(study))
