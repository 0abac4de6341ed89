"""Run the models on threads, in short rounds, so that a caller can watch, stop and continue."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

from stemcore.data.windows import Windows
from stemcore.models.chain_set import ChainSet, Mapper
from stemcore.models.measured.selection import FitInput
from stemcore.models.measured.source import measurement_for
from stemcore.models.posterior import Posterior, is_enough
from stemcore.models.problem import Problem, make_problem
from stemcore.models.settings import CHECKPOINTS, FEWEST_DRAWS, FitSettings
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.threads import single_threaded_blas, thread_count
from stemcore.workflow.analysis import Analysis

_ROUND_SECONDS = 0.2
_RELATIVE_COST = {"simple": 0.005, "spatial": 0.06, "hierarchical": 1.0}


@dataclass(frozen=True)
class Progress:
    model: str
    warming_up: bool
    draws: int  # kept so far from each chain of this model
    fraction: float  # of the work now planned; it falls back when a convergence check asks for more
    seconds_left: float


class Sampler:
    """`fit` with progress, stopping and continuing, none of which changes the draws.

    Parameters
    ----------
    windows, settings, jobs
        As for `fit`.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    >>> sampler = stemcore.Sampler(windows, stemcore.FitSettings(models="simple", draws=50))
    >>> [progress.fraction for progress in sampler.run(draws=80)][-1]
    1.0
    >>> sampler.analysis().draws(model="simple").shape
    (4, 80)
    """

    def __init__(self, windows: Windows, settings: FitSettings | None = None, *, jobs: int | None = None) -> None:
        threads = thread_count(jobs)
        self.windows, self.settings = windows, settings or FitSettings()
        self._threads = min(threads, self.settings.chains)
        self._problem: Problem | None = None
        self._given = self._fitted = FitInput(windows, None)
        self._sets: dict[str, ChainSet] = {}
        self._posteriors: dict[str, Posterior] = {}

    def run(self, draws: int | None = None) -> Iterator[Progress]:
        """Sample, yielding several times a second. Leave the loop to stop; call again to continue.

        `draws` raises the number kept from each chain.
        """
        if draws is not None:
            if any(chains.draw_count > draws for chains in self._sets.values()):
                raise InputError(f"The chains already hold more than {draws:,} draws; ask for more than they have.")
            self.settings = replace(self.settings, draws=draws)
        with ThreadPoolExecutor(self._threads, "stemcore-chain") as pool:
            # The quick models go first, so that their results can be shown while the slow one runs.
            for model in reversed(self.settings.models):
                for goal in CHECKPOINTS if self.settings.draws is None else (self.settings.draws,):
                    yield from self._advance(model, goal, pool.map if self._threads > 1 else map)
                    if self._sets[model].draw_count == goal and is_enough(self._posterior(model)):
                        break

    def _advance(self, model: str, goal: int, mapper: Mapper) -> Iterator[Progress]:
        if model not in self._sets:
            with single_threaded_blas():
                if self._problem is None:
                    self._given = FitInput(self.windows, measurement_for(self.windows, self.settings, self._threads))
                    self._fitted = self._given.well_measured()
                    self._problem = make_problem(self._fitted.windows, self.settings, self._fitted.measurement)
                self._sets[model] = ChainSet(model, self._problem, self.settings)
        chains, last, stride = self._sets[model], self.settings.warmup + goal, 4
        quickest = float("inf")
        while chains.steps < last:
            began, before = time.perf_counter(), chains.steps
            with single_threaded_blas():
                chains.advance_to(min(last, before + stride), mapper)
            seconds_a_step = max(time.perf_counter() - began, 1e-6) / (chains.steps - before)
            # A round that waited for the GIL looks slow, and shorter rounds would only wait more often.
            quickest = min(quickest, seconds_a_step)
            stride = max(1, min(8 * stride, int(_ROUND_SECONDS / quickest)))
            done, planned = self._work(model, last)
            left = (planned - done) * seconds_a_step / _RELATIVE_COST[model]
            yield Progress(model, chains.draw_count == 0, chains.draw_count, done / planned, left)

    def _work(self, running: str, last: int) -> tuple[float, float]:
        done = planned = 0.0
        for model in self.settings.models:
            steps = self._sets[model].steps if model in self._sets else 0
            expected = self.settings.warmup + (self.settings.draws or CHECKPOINTS[1])
            finished = self.settings.models.index(model) > self.settings.models.index(running)
            done += _RELATIVE_COST[model] * steps
            planned += _RELATIVE_COST[model] * (steps if finished else max(steps, expected, last * (model == running)))
        return done, planned

    def _posterior(self, model: str) -> Posterior:
        chains = self._sets[model]
        if model not in self._posteriors or self._posteriors[model].draw_count != chains.draw_count:
            self._posteriors[model] = chains.posterior()
        return self._posteriors[model]

    def alpha1_traces(self) -> dict[str, Floats]:
        """(chains, draws) so far, for each model that has begun."""
        return {model: chains.alpha1_trace() for model, chains in self._sets.items()}

    def analysis(self) -> Analysis:
        """The result so far, for each model that has at least ten draws a chain."""
        ready = [
            model
            for model in self.settings.models
            if model in self._sets and self._sets[model].draw_count >= FEWEST_DRAWS
        ]
        if not ready:
            raise InputError("No model has any draws yet; let the sampler run for longer.")
        posteriors = {model: self._posterior(model) for model in ready}
        (windows, measurement), uncut = self._fitted, None if self._fitted is self._given else self._given
        return Analysis(windows, self.settings, posteriors, measurement=measurement, uncut=uncut)


def fit(windows: Windows, settings: FitSettings | None = None, *, jobs: int | None = None) -> Analysis:
    """Fit the chosen models.

    Parameters
    ----------
    windows
        From `place_windows`.
    settings
        By default all three models under the default preset, until they converge.
    jobs
        The number of threads, by default one a core. The draws do not depend on it.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    >>> stemcore.fit(windows, stemcore.FitSettings(chains=2, draws=50)).draws("alpha1").shape
    (2, 50)
    """
    sampler = Sampler(windows, settings, jobs=jobs)
    for _ in sampler.run():
        pass
    return sampler.analysis()
