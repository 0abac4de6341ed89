"""Run any models' chains in short rounds until they converge, so that a caller can watch, stop and continue."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from stemcore.infer.posterior import Posterior, is_enough
from stemcore.infer.settings import CHECKPOINTS, FEWEST_DRAWS, MODEL_TITLES
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.parallel import allowing
from stemcore.runtime.threads import single_threaded_blas

_ROUND_SECONDS = 0.2
_RELATIVE_COST = {"simple": 0.02, "spatial": 0.15, "hierarchical": 1.0, "corrected": 1.0}  # of a step


class ModelChains(Protocol):
    """All the chains of one model. Their steps include those of warm-up."""

    @property
    def warmup(self) -> int: ...

    @property
    def steps(self) -> int: ...

    @property
    def steps_at_once(self) -> int: ...

    def advance_to(self, steps: int) -> None: ...

    def slope_trace(self) -> Floats: ...

    def posterior(self) -> Posterior: ...


Chains = TypeVar("Chains", bound=ModelChains)


@dataclass(frozen=True)
class Progress:
    """How far the sampling has come."""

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
    """Runs several models' chains in turn. `models` come best first, and `begin` makes one model's chains."""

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
        """Sample to so many draws a chain; or else until they have converged, or to the last of CHECKPOINTS."""
        goals = CHECKPOINTS if draws is None else (draws,)
        # The quick models go first, so that their results can be shown while the slow one runs.
        for model in reversed(self._models):
            if model not in self.chains:
                with allowing(self._threads), single_threaded_blas():
                    self.chains[model] = self._begin(model)
            for goal in goals:
                yield from self._advance(model, goal)
                if _draw_count(self.chains[model]) == goal and is_enough(self._posterior(model)):
                    break

    def _advance(self, model: str, goal: int) -> Iterator[Progress]:
        """Take one model to `goal` draws, in rounds that grow until each lasts about _ROUND_SECONDS."""
        chains = self.chains[model]
        last_step = chains.warmup + goal
        batch = chains.steps_at_once
        stride = max(4, batch)
        quickest = float("inf")
        while chains.steps < last_step:
            began = time.perf_counter()
            steps_before = chains.steps
            with allowing(self._threads), single_threaded_blas():
                chains.advance_to(min(last_step, steps_before + stride))
            seconds_a_step = max(time.perf_counter() - began, 1e-6) / (chains.steps - steps_before)
            # A round that waited for the GIL looks slow, and shorter rounds would only wait more often.
            quickest = min(quickest, seconds_a_step)
            wanted = min(8 * stride, int(_ROUND_SECONDS / quickest))
            stride = batch * max(1, wanted // batch)
            yield self._progress(model, last_step, seconds_a_step)

    def _progress(self, model: str, last_step: int, seconds_a_step: float) -> Progress:
        """Estimate what is left, supposing that each model which is still to come takes as many steps as this."""
        steps = {name: chains.steps for name, chains in self.chains.items()}
        unfinished = self._models[: self._models.index(model) + 1]
        done = sum(_RELATIVE_COST[name] * taken for name, taken in steps.items())
        left = sum(_RELATIVE_COST[name] * max(last_step - steps.get(name, 0), 0) for name in unfinished)
        draws = _draw_count(self.chains[model])
        return Progress(model, draws == 0, draws, done / (done + left), left * seconds_a_step / _RELATIVE_COST[model])

    def _posterior(self, model: str) -> Posterior:
        chains = self.chains[model]
        if model not in self._posteriors or self._posteriors[model].draw_count != _draw_count(chains):
            with single_threaded_blas():
                self._posteriors[model] = chains.posterior()
        return self._posteriors[model]

    def posteriors(self) -> dict[str, Posterior]:
        """Give the posterior so far of each model that has enough draws to be summarised."""
        ready = [
            name for name in self._models if name in self.chains and _draw_count(self.chains[name]) >= FEWEST_DRAWS
        ]
        if not ready:
            raise InputError("No model has any draws yet; let the sampler run for longer.")
        return {model: self._posterior(model) for model in ready}
