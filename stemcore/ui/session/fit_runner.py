"""A fit in the background. Its chains are kept, so that they can be continued."""

from collections.abc import Generator
from dataclasses import replace

from stemcore.models.settings import WHOLE_FRAME_MENDS
from stemcore.ui.session.fit_cache import Key
from stemcore.ui.session.jobs import Job
from stemcore.ui.session.measure_runner import MEASURING
from stemcore.ui.session.runner import Runner, Update, wait_for_kernels
from stemcore.ui.session.snapshot import Snapshot
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.sampler import Progress, Sampler


class FitRunner(Runner[Analysis]):
    key: Key | None = None  # of the running, stopped or finished chains
    _sampler: Sampler | None = None

    def start(self, key: Key, snapshot: Snapshot, draws: int | None) -> None:
        """`draws` asks for more than the settings do. Stopped chains carry on from where they were."""
        assert snapshot.windows is not None
        if self._sampler is None or key != self.key or (self.job and self.job.error):
            self.key, self._sampler = key, Sampler(snapshot.windows, key[1])
        # The chains may be longer than the result on show, if that was reopened after theirs left the cache.
        draws = draws and max(draws, self._sampler.settings.draws or 0)
        self._start(_fit(self._sampler, draws, snapshot, self.job))

    def collect(self) -> tuple[Key, Analysis] | None:
        analysis = self._take_result()
        return (self.key, analysis) if self.key and analysis else None


def _fit_text(progress: Progress) -> str:
    return f"{progress.model.capitalize()} model: " + (
        "warming up" if progress.warming_up else f"{progress.draws:,} draws a chain"
    )


def _fit(
    sampler: Sampler, draws: int | None, snapshot: Snapshot, earlier: Job[Update, Analysis] | None
) -> Generator[Update, None, Analysis]:
    if earlier:
        earlier.finished.wait()  # it may be in the middle of a round with these same chains
    yield from wait_for_kernels()
    yield Update(MEASURING if set(WHOLE_FRAME_MENDS) & set(sampler.settings.mends) else "Starting")
    for progress in sampler.run(draws):
        traces = {model: trace for model, trace in sampler.alpha1_traces().items() if trace.size}
        yield Update(_fit_text(progress), progress.fraction, progress.seconds_left, traces)
    analysis = replace(sampler.analysis(), truth=snapshot.source.truth, recipe=snapshot.recipe)
    analysis.warnings()  # computes the checks here, so that the page need not wait for them
    return analysis
