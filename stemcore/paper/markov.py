"""What every model's chain shares. Its draws do not depend on how they are split into calls."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from stemcore.paper import tuning
from stemcore.paper.kernels import records
from stemcore.paper.modes import Gaussian
from stemcore.runtime.arrays import Floats

MOST_COLUMN_DRAWS = 16  # kept from each chain, evenly spaced
_FIRST_STRIDE = 16
_MOVE_NAMES = {
    records.PROCESS: "r, rho and sigma_A",
    records.A_NOISE: "pixel noise",
    records.B_NOISE: "pixel noise of B windows",
    records.SHAPE: "beta0, psi and mean amplitudes",
    records.A_SPREAD: "sigma_beta_A with the A amplitudes",
    records.B_SPREAD: "sigma_beta_B with the B amplitudes",
    records.SLOPE: "alpha1 with the B amplitudes",
    records.B_SCATTER: "sigma_B with the B positions",
    records.A_SCATTER: "r and sigma_A with the A positions",
}


class ThinnedDraws:
    """Keeps fewer than MOST_COLUMN_DRAWS of a chain's states, evenly spaced after warm-up."""

    def __init__(self, warmup: int) -> None:
        self.kept: list[tuple[Floats, ...]] = []
        self._warmup = warmup
        self._stride = _FIRST_STRIDE

    def next_pause(self, steps: int) -> int:
        """Give the next step whose state is to be kept."""
        draws = max(steps - self._warmup, 0)
        return self._warmup + (draws // self._stride + 1) * self._stride

    def offer(self, steps: int, *arrays: Floats) -> None:
        """Keep this state if its turn has come. When full, drop every other state and double the stride."""
        if (steps - self._warmup) % self._stride == 0:
            self.kept.append(tuple(array.astype(np.float32) for array in arrays))
            if len(self.kept) == MOST_COLUMN_DRAWS:
                self.kept = self.kept[1::2]
                self._stride *= 2


class MarkovChain(ABC):
    """Runs a model's kernel in stretches, pausing where warm-up tunes the proposals."""

    proposals: Any

    def __init__(self, rng: np.random.Generator, warmup: int) -> None:
        self.rng = rng
        self.warmup = warmup
        self.steps = 0  # warm-up included
        self._stage_ends = tuning.stage_ends(warmup)
        self._kept: list[Floats] = [np.empty((0, records.THETA_SIZE))]

    @property
    def draws(self) -> Floats:
        """The values of `theta` since warm-up, a row for each draw."""
        self._kept = [np.concatenate(self._kept)]
        return self._kept[0]

    def advance_to(self, steps: int) -> None:
        while self.steps < steps:
            if self.steps == self.warmup:
                self._end_warmup()
            draws = np.empty((min(steps, self._next_pause()) - self.steps, records.THETA_SIZE))
            self._run(draws)
            self.steps += len(draws)
            if self.steps > self.warmup:
                self._keep(draws)
            elif self.steps in self._stage_ends:
                self._end_stage()

    def _next_pause(self) -> int:
        return min((end for end in (*self._stage_ends, self.warmup) if end > self.steps), default=2**62)

    def _end_stage(self) -> None:  # noqa: B027
        """Do the chain's own part of tuning; `ChainSet` then retunes all chains' proposals together."""

    def _end_warmup(self) -> None:
        self.proposals["tuning_rate"] = 0
        self.proposals["tried"] = 0
        self.proposals["accepted"] = 0

    def tallies(self) -> dict[str, tuple[int, int]]:
        """Count how often each Metropolis-Hastings move was accepted and tried, since warm-up."""
        return {_MOVE_NAMES[block]: (move["accepted"], move["tried"]) for block, move in enumerate(self.proposals)}

    def _keep(self, draws: Floats) -> None:
        self._kept.append(draws)

    @abstractmethod
    def _run(self, draws: Floats) -> None:
        """Take a step for each row of `draws`, and write `theta` there."""


def scattered(rng: np.random.Generator, guess: Gaussian) -> Floats:
    """Draw a start twice as far out as the guess suggests, so that R-hat can show chains that fail to meet."""
    centre, covariance = guess
    return centre + 2 * np.linalg.cholesky(covariance) @ rng.standard_normal(len(centre))
