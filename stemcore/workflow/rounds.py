"""Run any models' chains in short rounds until they converge, so that a caller can watch, stop and continue."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from stemcore.infer.posterior import Mapper, Posterior, is_enough
from stemcore.infer.settings import CHECKPOINTS, FEWEST_DRAWS, MODEL_TITLES
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.parallel import allowing
from stemcore.runtime.threads import single_threaded_blas

_ROUND_SECONDS = 0.2
_RELATIVE_COST = {"simple": 0.02, "spatial": 0.15, "hierarchical": 1.0, "corrected": 1.0}  # of a step


class ModelChains(Protocol):
    @property
    def warmup(self) -> int: ...

    @property
    def steps(self) -> int: ...

    @property
    def steps_at_once(self) -> int: ...

    def advance_to(self, steps: int, mapper: Mapper) -> None: ...

    def slope_trace(self) -> Floats: ...

    def posterior(self) -> Posterior: ...


Chains = TypeVar("Chains", bound=ModelChains)


@dataclass(frozen=True)
class Progress:
    model: str
    warming_up: bool
    draws: int  # kept so far from each chain of this model
    fraction: float  # of the work now planned; it falls back when a convergence check asks for more
    seconds_left: float

    @property
    def text(self) -> str:
        return f"{MODEL_TITLES[self.model]}: " + ("warming up" if self.warming_up else f"{self.draws:,} draws a chain")


def _draw_count(chains: ModelChains) -> int:
    return max(0, chains.steps - chains.warmup)


class Rounds(Generic[Chains]):
    """`models` come best first, and `begin` makes one's chains."""

    def __init__(self, models: tuple[str, ...], begin: Callable[[str], Chains], threads: int = 1) -> None:
        self._models = models
        self._begin = begin
        self._threads = threads
        self._posteriors: dict[str, Posterior] = {}
        self.chains: dict[str, Chains] = {}

    def require_fewer_than(self, draws: int) -> None:
        if any(_draw_count(chains) > draws for chains in self.chains.values()):
            raise InputError(f"The chains already hold more than {draws:,} draws; ask for more than they have.")

    def run(self, draws: int | None) -> Iterator[Progress]:
        """To so many draws a chain; or else until they have converged, or the last of CHECKPOINTS."""
        with ThreadPoolExecutor(self._threads, "stemcore-chain") as pool:
            # The quick models go first, so that their results can be shown while the slow one runs.
            for model in reversed(self._models):
                if model not in self.chains:
                    with allowing(self._threads), single_threaded_blas():
                        self.chains[model] = self._begin(model)
                for goal in CHECKPOINTS if draws is None else (draws,):
                    yield from self._advance(model, goal, pool.map if self._threads > 1 else map)
                    if _draw_count(self.chains[model]) == goal and is_enough(self._posterior(model)):
                        break

    def _advance(self, model: str, goal: int, mapper: Mapper) -> Iterator[Progress]:
        chains = self.chains[model]
        batch = chains.steps_at_once
        last, stride, quickest = chains.warmup + goal, max(4, batch), float("inf")
        while chains.steps < last:
            began, before = time.perf_counter(), chains.steps
            with allowing(self._threads), single_threaded_blas():
                chains.advance_to(min(last, before + stride), mapper)
            seconds_a_step = max(time.perf_counter() - began, 1e-6) / (chains.steps - before)
            # A round that waited for the GIL looks slow, and shorter rounds would only wait more often.
            quickest = min(quickest, seconds_a_step)
            stride = batch * max(1, min(8 * stride, int(_ROUND_SECONDS / quickest)) // batch)
            done = sum(_RELATIVE_COST[name] * own.steps for name, own in self.chains.items())
            waiting = sum(
                _RELATIVE_COST[name] * max(last - (self.chains[name].steps if name in self.chains else 0), 0)
                for name in self._models[: self._models.index(model) + 1]
            )
            seconds_left = waiting * seconds_a_step / _RELATIVE_COST[model]
            yield Progress(model, _draw_count(chains) == 0, _draw_count(chains), done / (done + waiting), seconds_left)

    def _posterior(self, model: str) -> Posterior:
        chains = self.chains[model]
        if model not in self._posteriors or self._posteriors[model].draw_count != _draw_count(chains):
            with single_threaded_blas():
                self._posteriors[model] = chains.posterior()
        return self._posteriors[model]

    def posteriors(self) -> dict[str, Posterior]:
        """So far, of each model that has enough draws to be summarised."""
        ready = [
            name for name in self._models if name in self.chains and _draw_count(self.chains[name]) >= FEWEST_DRAWS
        ]
        if not ready:
            raise InputError("No model has any draws yet; let the sampler run for longer.")
        return {model: self._posterior(model) for model in ready}
