"""Chains for a density of a dozen parameters that is cheap to evaluate at many points at once.

Each draw is a random-walk Metropolis step, and then a choice among the present point and a few from a proposal
(iterated sampling importance resampling: Andrieu, Doucet and Holenstein 2010, JRSS B 72, 269). Warm-up fits the
proposal by tempered importance sampling, and then again to the points that it offers, until the chains jump freely.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, softmax

from stemcore.infer.proposal import Mixture, fitted_mixture
from stemcore.runtime.arrays import Floats
from stemcore.runtime.parallel import in_parts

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
_AT_ONCE = 512  # points, whose arrays then stay in the processor's cache


def _logs_at(points: Floats, log_density: LogDensity, proposal: Mixture) -> Floats:
    """(2, points) of the density and of the proposal."""
    return np.hstack(in_parts(lambda run: [log_density(points[run]), proposal.log(points[run])], len(points), _AT_ONCE))


def _warmed_up(log_density: LogDensity, start: Floats, rng: np.random.Generator) -> Mixture:
    proposal = Mixture.of(np.ones(1), start[None], 0.09 * np.eye(len(start))[None])
    good_rounds = 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(proposal.normals(rng, (_POINTS_A_PARAMETER * len(start),)))
        logs = np.subtract(*_logs_at(points, log_density, proposal))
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
    """But for rounding, the draws do not depend on how they are split into calls."""

    def __init__(self, log_density: LogDensity, start: Floats, count: int, rng: np.random.Generator) -> None:
        self._log_density = log_density
        self._rng = rng
        self._proposal = _warmed_up(log_density, start, rng)
        self._offered = 1 + 2 * len(start) // 3
        self._points: Floats = np.zeros((count, len(start)))
        logs = np.full(count, -np.inf)
        # They start further apart than the proposal suggests, so that R-hat can show a failure to meet.
        while (outside := np.isinf(logs)).any():
            centres, steps = self._proposal.steps(self._proposal.normals(rng, (outside.sum(),)))
            self._points[outside] = centres + 1.3 * steps
            logs[outside] = log_density(self._points[outside])
        self._kept: list[Floats] = []
        self._moves = np.zeros(2)
        for stage, draws in enumerate(_STAGES):
            candidates = self._run(draws)
            is_free = self.acceptance["jump"] > _FREE
            self._refit(*candidates)
            self._kept, self._moves = [], np.zeros(2)
            if is_free and stage:
                break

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
        self._run(steps)
        return np.array(self._kept[-steps:])

    def _refit(self, points: Floats, logs: Floats) -> None:
        # Each draw counts alike, shared out among the points that it chose from, so that no one point can be all.
        weights = softmax(logs, axis=-1).ravel()
        points = points.reshape(len(weights), -1)[weights > 0]
        weights = weights[weights > 0]
        distinct = len(np.unique(self.draws[..., 0]))
        components = int(np.clip(distinct / (_POINTS_A_COMPONENT * points.shape[1]), 1, _MOST_COMPONENTS))
        self._proposal = fitted_mixture(points, weights, components, self._rng)
        self._pilot = points, weights / weights.sum()

    def _weighed(self, points: Floats) -> tuple[Floats, Floats]:
        """The logarithms of the density and of the importance weight, at points along a last axis."""
        flat = points.reshape(-1, points.shape[-1])
        logs, offered = _logs_at(flat, self._log_density, self._proposal)
        return logs.reshape(points.shape[:-1]), (logs - offered).reshape(points.shape[:-1])

    def _run(self, steps: int) -> tuple[Floats, Floats]:
        """Returns what each draw chose from, (steps, chains, candidates, parameters), and their log weights.

        A call of the density costs as much as dozens of points, so all steps are taken at once. The offers do not
        depend on the chain, and each step is first taken from the best offer before it. Where the chain stayed instead,
        the next step is taken again, until nothing changes. The draws are those of taking one step after another.
        """
        (count, size), proposal = self._points.shape, self._proposal
        normals = proposal.normals(self._rng, (steps, count, 1 + self._offered), spare=2)
        gumbels, needs = -np.log(-log_ndtr(normals[..., 0])), log_ndtr(normals[:, :, 0, 1])
        walks = 2 / np.sqrt(size) * proposal.steps(normals[:, :, 0, 2:])[1]
        # The first candidate is where the random walk leaves the chain.
        points = proposal.draw(normals[..., 2:])
        logs, log_weights = np.full((2, *gumbels.shape), -np.inf)
        logs[..., 1:], log_weights[..., 1:] = self._weighed(points[:, :, 1:])
        step, chain = np.indices((steps, count))
        start = self._points, *self._weighed(self._points)
        has_walked, before = np.zeros((steps, count), bool), np.full((steps, count, size), np.nan)
        while True:
            chosen = (log_weights + gumbels).argmax(axis=-1)
            states, own_logs, own_weights = (
                np.concatenate([first[None], part[step, chain, chosen][:-1]])
                for first, part in zip(start, (points, logs, log_weights), strict=True)
            )
            at = (states != before).any(axis=-1)
            if not at.any():
                break
            before, walked = states, states[at] + walks[at]
            walked_logs, walked_weights = self._weighed(walked)
            has_walked[at] = moves = walked_logs > own_logs[at] + needs[at]
            points[at, 0] = np.where(moves[:, None], walked, states[at])
            logs[at, 0] = np.where(moves, walked_logs, own_logs[at])
            log_weights[at, 0] = np.where(moves, walked_weights, own_weights[at])
        self._kept.extend(points[step, chain, chosen])
        self._points = self._kept[-1]
        self._moves += np.sum(has_walked), np.sum(chosen > 0)
        return points, log_weights
