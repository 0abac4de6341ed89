"""The refits of the sensitivity check, in the background."""

from collections.abc import Generator

from stemcore.models.posterior import Summary
from stemcore.ui.session.fit_cache import Entry
from stemcore.ui.session.runner import Runner, Update, wait_for_kernels
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.sensitivity import BASELINE, sensitivity_samplers


class SensitivityRunner(Runner[dict[str, Summary]]):
    entry: Entry | None = None  # the fit that is being checked

    def start(self, entry: Entry) -> None:
        self.entry = entry
        self._start(_refit(entry.analysis))

    def collect(self) -> None:
        if self.entry and (slopes := self._take_result()):
            self.entry.sensitivity, self.entry = slopes, None


def _refit(analysis: Analysis) -> Generator[Update, None, dict[str, Summary]]:
    yield from wait_for_kernels()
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
