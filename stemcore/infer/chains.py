"""Chains for a density of a dozen parameters that is cheap to evaluate at many points at once.

Each draw is a random-walk Metropolis step, and then a choice among the present point and a few from a proposal
(iterated sampling importance resampling: Andrieu, Doucet and Holenstein 2010, JRSS B 72, 269). Warm-up fits the
proposal by tempered importance sampling, and then again to the points that it offers, until the chains jump freely.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from stemcore.infer.proposal import Mixture, fitted_mixture
from stemcore.runtime.arrays import Floats

LogDensity = Callable[[Floats], Floats]
_POINTS_A_PARAMETER = 60  # in a round of warm-up: enough for a covariance
_MOST_ROUNDS = 40
_GOOD_ROUNDS = 2  # that needed little tempering; warm-up then ends
_LITTLE_TEMPERING = 0.6
_KEPT_SHARE = 0.25  # of a round's points, in effect
_STAGES = (40, 40, 40, 60, 80, 120, 160, 160, 160, 160)  # draws between the proposal's fits
_FREE = 0.62  # the share of draws that jump, which is about 0.7 with a proposal that is close to the density
_POINTS_A_COMPONENT = 6  # distinct draws, for each parameter
_MOST_COMPONENTS = 12


def _warmed_up(log_density: LogDensity, start: Floats, rng: np.random.Generator) -> Mixture:
    proposal = Mixture.of(np.ones(1), start[None], 0.09 * np.eye(len(start))[None])
    good_rounds = 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(rng, _POINTS_A_PARAMETER * len(start))
        logs = log_density(points) - proposal.log(points)
        points, logs = points[np.isfinite(logs)], logs[np.isfinite(logs)]
        for power in 0.8 ** np.arange(120):
            weights = np.exp(power * (logs - logs.max()))
            if weights.sum() ** 2 > _KEPT_SHARE * len(points) * np.sum(weights**2):
                break
        proposal = fitted_mixture(points, weights, 1, rng)
        good_rounds += power > _LITTLE_TEMPERING
        if good_rounds == _GOOD_ROUNDS:
            break
    return proposal


class Chains:
    """The draws do not depend on how they are split into calls."""

    def __init__(self, log_density: LogDensity, start: Floats, count: int, rng: np.random.Generator) -> None:
        self._log_density = log_density
        self._rng = rng
        self._proposal = _warmed_up(log_density, start, rng)
        self._offered = 1 + 2 * len(start) // 3
        self._points = np.zeros((count, len(start)))
        self._logs = np.full(count, -np.inf)
        # They start further apart than the proposal suggests, so that R-hat can show a failure to meet.
        while (outside := np.isinf(self._logs)).any():
            centres, steps = self._proposal.steps(rng, outside.sum())
            self._points[outside] = centres + 1.3 * steps
            self._logs[outside] = log_density(self._points[outside])
        self._offers: list[tuple[Floats, Floats]] = []  # points, and the logarithms of their importance weights
        self._kept: list[Floats] = []
        self._is_warming_up = True
        self._moves = np.zeros(2)
        for stage, draws in enumerate(_STAGES):
            self.advance(draws)
            is_free = self.acceptance["jump"] > _FREE
            self._refit()
            self._offers, self._kept, self._moves = [], [], np.zeros(2)
            if is_free and stage:
                break
        self._is_warming_up = False

    @property
    def draws(self) -> Floats:
        """(draws, chains, parameters)"""
        return np.array(self._kept)

    def pilot(self, count: int, rng: np.random.Generator) -> Floats:
        """Points of the density from the end of warm-up, for what must not change as the chains go on."""
        points, shares = self._pilot
        return points[rng.choice(len(points), count, p=shares)]

    @property
    def acceptance(self) -> dict[str, float]:
        shares = self._moves / (len(self._kept) * len(self._points))
        return {"random walk": float(shares[0]), "jump": float(shares[1])}

    def advance(self, steps: int) -> Floats:
        """Returns the new draws."""
        for _ in range(steps):
            self._step()
            self._kept.append(self._points)
        return np.array(self._kept[-steps:])

    def _refit(self) -> None:
        points, logs = (np.concatenate(part) for part in zip(*self._offers, strict=True))
        # Each draw counts alike, shared out among the points that it chose from, so that no one point can be all.
        weights = softmax(logs, axis=1).ravel()
        points = points.reshape(len(weights), -1)[weights > 0]
        weights = weights[weights > 0]
        distinct = len(np.unique(self.draws[..., 0]))
        components = int(np.clip(distinct / (_POINTS_A_COMPONENT * points.shape[1]), 1, _MOST_COMPONENTS))
        self._proposal = fitted_mixture(points, weights, components, self._rng)
        self._pilot = points, weights / weights.sum()

    def _step(self) -> None:
        (count, size), rng, proposal = self._points.shape, self._rng, self._proposal
        walked = self._points + 2 / np.sqrt(size) * proposal.steps(rng, count)[1]
        points = np.vstack([walked, proposal.draw(rng, self._offered * count)])
        logs = self._log_density(points)
        stays = ~(logs[:count] > self._logs - rng.standard_exponential(count))
        points[:count][stays] = self._points[stays]
        logs[:count][stays] = self._logs[stays]
        log_weights = logs - proposal.log(points)
        if self._is_warming_up:
            self._offers.append((points.reshape(-1, count, size).swapaxes(0, 1), log_weights.reshape(-1, count).T))
        chosen = (log_weights + rng.gumbel(size=len(logs))).reshape(-1, count).argmax(axis=0)
        self._points, self._logs = (part[count * chosen + np.arange(count)] for part in (points, logs))
        self._moves += np.sum(~stays), np.sum(chosen > 0)
