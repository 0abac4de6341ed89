"""Chains for a density of a dozen parameters that is cheap to evaluate at many points at once.

Each draw is a random-walk Metropolis step, and then a choice among the present point and a few from a proposal
(iterated sampling importance resampling: Andrieu, Doucet and Holenstein 2010, JRSS B 72, 269). Warm-up fits the
proposal by tempered importance sampling, and then again to the points that it offers, until the chains jump freely.
"""

from collections.abc import Callable
from typing import NamedTuple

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


class _Weighed(NamedTuple):
    """Points along a last axis, with the logarithms of their density and of their importance weight."""

    points: Floats
    logs: Floats
    log_weights: Floats


def _weighed(points: Floats, log_density: LogDensity, proposal: Mixture) -> _Weighed:
    flat = points.reshape(-1, points.shape[-1])
    parts = in_parts(lambda part: [log_density(flat[part]), proposal.log(flat[part])], len(flat), _AT_ONCE)
    logs, proposal_logs = np.hstack(parts).reshape(2, *points.shape[:-1])
    return _Weighed(points, logs, logs - proposal_logs)


def _tempered(log_weights: Floats) -> tuple[Floats, float]:
    """Raise the weights to the highest power that keeps enough points in effect. Return them, and that power."""
    for power in 0.8 ** np.arange(120):
        weights = np.exp(power * (log_weights - log_weights.max()))
        if weights.sum() ** 2 > _KEPT_SHARE * len(weights) * np.sum(weights**2):
            break
    return weights, power


def _first_proposal(log_density: LogDensity, start: Floats, rng: np.random.Generator) -> Mixture:
    """Move one Student's t density from `start` onto the density, by tempered importance sampling."""
    proposal = Mixture.of(np.ones(1), start[None], 0.09 * np.eye(len(start))[None])
    good_rounds = 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(proposal.normals(rng, (_POINTS_A_PARAMETER * len(start),)))
        log_weights = _weighed(points, log_density, proposal).log_weights
        is_inside = np.isfinite(log_weights)
        weights, power = _tempered(log_weights[is_inside])
        proposal = fitted_mixture(points[is_inside], weights, 1, rng)
        if power > _LITTLE_TEMPERING:
            good_rounds += 1
        if good_rounds == _GOOD_ROUNDS:
            break
    return proposal


class Chains:
    """Several chains, warmed up when made. But for rounding, how their draws are split into calls changes nothing."""

    def __init__(self, log_density: LogDensity, start: Floats, count: int, rng: np.random.Generator) -> None:
        self._log_density = log_density
        self._rng = rng
        self._proposal = _first_proposal(log_density, start, rng)
        self._offers = 1 + 2 * len(start) // 3  # in each draw
        self._points = self._scattered_starts(count, len(start))
        self._forget_draws()
        for stage, draws in enumerate(_STAGES):
            candidates = self._run(draws)
            is_free = self.acceptance["jump"] > _FREE
            self._refit(candidates)
            self._forget_draws()
            if is_free and stage > 0:
                break

    def _scattered_starts(self, count: int, size: int) -> Floats:
        """Start further apart than the proposal suggests, so that R-hat can show chains that fail to meet."""
        points = np.zeros((count, size))
        is_outside = np.ones(count, bool)
        while is_outside.any():
            centres, steps = self._proposal.steps(self._proposal.normals(self._rng, (is_outside.sum(),)))
            points[is_outside] = centres + 1.3 * steps
            is_outside = np.isinf(self._log_density(points))
        return points

    def _forget_draws(self) -> None:
        self._kept: list[Floats] = []
        self._walks = 0
        self._jumps = 0

    @property
    def draws(self) -> Floats:
        """The draws since warm-up, as (draws, chains, parameters)."""
        return np.array(self._kept)

    def pilot(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw points of the density from the end of warm-up, for what must not change as the chains go on."""
        points, shares = self._pilot
        return points[rng.choice(len(points), count, p=shares)]

    @property
    def acceptance(self) -> dict[str, float]:
        """The share of the draws in which each kind of move was accepted."""
        tried = len(self._kept) * len(self._points)
        return {"random walk": self._walks / tried, "jump": self._jumps / tried}

    def advance(self, steps: int) -> Floats:
        """Take this many more steps, and return their draws."""
        self._run(steps)
        return np.array(self._kept[-steps:])

    def _refit(self, candidates: _Weighed) -> None:
        """Fit the proposal to the points that a stage of warm-up chose from."""
        # Each draw counts alike, shared out among the points that it chose from, so that no one point can be all.
        weights = softmax(candidates.log_weights, axis=-1).ravel()
        points = candidates.points.reshape(len(weights), -1)[weights > 0]
        weights = weights[weights > 0]
        distinct = len(np.unique(self.draws[..., 0]))
        components = int(np.clip(distinct / (_POINTS_A_COMPONENT * points.shape[1]), 1, _MOST_COMPONENTS))
        self._proposal = fitted_mixture(points, weights, components, self._rng)
        self._pilot = points, weights / weights.sum()

    def _weighed(self, points: Floats) -> _Weighed:
        return _weighed(points, self._log_density, self._proposal)

    def _run(self, steps: int) -> _Weighed:
        """Take steps, and return what each draw chose from, as (steps, chains, candidates).

        A call of the density costs as much as dozens of points, so all steps are taken at once. The offers do not
        depend on the chain, and each step is first taken from the best offer before it. Where the chain stayed instead,
        the next step is taken again, until nothing changes. The draws are those of taking one step after another.
        """
        count, size = self._points.shape
        normals = self._proposal.normals(self._rng, (steps, count, 1 + self._offers), spare=2)
        for_proposal = normals[..., 2:]
        gumbels = -np.log(-log_ndtr(normals[..., 0]))  # adding these and taking the largest is a choice by weight
        log_uniforms = log_ndtr(normals[:, :, 0, 1])
        _, unit_walks = self._proposal.steps(for_proposal[:, :, 0])
        walks = 2 / np.sqrt(size) * unit_walks

        # The first candidate is where the random walk leaves the chain, which is not known yet. The rest are offers.
        points = self._proposal.draw(for_proposal)
        offers = self._weighed(points[:, :, 1:])
        unknown = np.full((steps, count, 1), -np.inf)
        candidates = _Weighed(points, np.dstack([unknown, offers.logs]), np.dstack([unknown, offers.log_weights]))

        step, chain = np.indices((steps, count))
        present = self._weighed(self._points)
        has_walked = np.zeros((steps, count), bool)
        walked_from: Floats = np.full((steps, count, size), np.nan)
        while True:
            chosen = (candidates.log_weights + gumbels).argmax(axis=-1)
            starts = _Weighed._make(
                np.concatenate([first[None], later[step, chain, chosen][:-1]])
                for first, later in zip(present, candidates, strict=True)
            )
            is_stale = (starts.points != walked_from).any(axis=-1)
            if not is_stale.any():
                break
            walked_from = starts.points
            ends = self._weighed(starts.points[is_stale] + walks[is_stale])
            is_accepted = ends.logs > starts.logs[is_stale] + log_uniforms[is_stale]
            has_walked[is_stale] = is_accepted
            for of_candidates, of_starts, of_ends in zip(candidates, starts, ends, strict=True):
                of_candidates[is_stale, 0] = of_starts[is_stale]
                of_candidates[is_stale & has_walked, 0] = of_ends[is_accepted]
        self._kept.extend(points[step, chain, chosen])
        self._points = self._kept[-1]
        self._walks += int(np.sum(has_walked))
        self._jumps += int(np.sum(chosen > 0))
        return candidates
