"""Chains for a density of a dozen parameters that is cheap to evaluate at many points at once.

Warm-up fits a Student's t to the density, by tempered importance sampling. Each draw is then a random-walk Metropolis
step, and a choice among the present point and a few from that t (iterated sampling importance resampling:
Andrieu, Doucet and Holenstein 2010, JRSS B 72, 269).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from stemcore.runtime.arrays import Floats

LogDensity = Callable[[Floats], Floats]
_FREEDOM = 7  # tails heavy enough to cover a skewed density
_POINTS_A_PARAMETER = 80  # in a round of warm-up: enough for a covariance
_MOST_ROUNDS = 40
_GOOD_ROUNDS = 3  # that needed little tempering; warm-up then ends
_KEPT_SHARE = 0.25  # of a round's points, in effect
_DISCARDED = 20  # draws


class _Student(NamedTuple):
    centre: Floats
    root: Floats

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        normals = rng.standard_normal((count, len(self.centre))) * np.sqrt(
            _FREEDOM / rng.chisquare(_FREEDOM, (count, 1))
        )
        return np.asarray(self.centre + normals @ self.root.T)

    def log(self, points: Floats) -> Floats:
        squares = np.sum(linalg.solve_triangular(self.root, (points - self.centre).T, lower=True) ** 2, axis=0)
        return np.asarray(-(_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM))


def _fitted(log_density: LogDensity, start: Floats, rng: np.random.Generator) -> _Student:
    guess, count, good = _Student(start, 0.3 * np.eye(len(start))), _POINTS_A_PARAMETER * len(start), 0
    for _ in range(_MOST_ROUNDS):
        points = guess.draw(rng, count)
        logs = log_density(points) - guess.log(points)
        points, logs = points[np.isfinite(logs)], logs[np.isfinite(logs)]
        for power in 0.8 ** np.arange(120):
            weights = np.exp(power * (logs - logs.max()))
            if weights.sum() ** 2 > _KEPT_SHARE * len(points) * np.sum(weights**2):
                break
        centre = np.average(points, axis=0, weights=weights)
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights)) * (_FREEDOM - 1) / _FREEDOM
        guess, good = (
            _Student(centre, np.linalg.cholesky(covariance + 1e-12 * np.eye(len(start)))),
            good + (power > 0.6),
        )
        if good == _GOOD_ROUNDS:
            break
    return guess


class Chains:
    """The draws do not depend on how they are split into calls."""

    def __init__(self, log_density: LogDensity, start: Floats, count: int, rng: np.random.Generator) -> None:
        self._log_density, self._rng, self._guess = log_density, rng, _fitted(log_density, start, rng)
        self._offered = 1 + 2 * len(start) // 3
        # They start further apart than the guess suggests, so that R-hat can show a failure to meet.
        self._points, self._logs = np.zeros((count, len(start))), np.full(count, -np.inf)
        while (outside := np.isinf(self._logs)).any():
            normals = 1.3 * rng.standard_normal((outside.sum(), len(start)))
            self._points[outside] = self._guess.centre + normals @ self._guess.root.T
            self._logs[outside] = log_density(self._points[outside])
        self._kept, self._moves = list[Floats](), np.zeros(2)
        self.advance(_DISCARDED)
        self._kept, self._moves = [], np.zeros(2)

    @property
    def draws(self) -> Floats:
        """(draws, chains, parameters)"""
        return np.array(self._kept)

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

    def _step(self) -> None:
        (count, size), rng, guess = self._points.shape, self._rng, self._guess
        walked = self._points + 2 / np.sqrt(size) * rng.standard_normal((count, size)) @ guess.root.T
        points = np.vstack([walked, guess.draw(rng, self._offered * count)])
        logs = self._log_density(points)
        stays = ~(logs[:count] > self._logs - rng.standard_exponential(count))
        points[:count][stays], logs[:count][stays] = self._points[stays], self._logs[stays]
        chosen = (logs - guess.log(points) + rng.gumbel(size=len(logs))).reshape(-1, count).argmax(axis=0)
        self._points, self._logs = (part[count * chosen + np.arange(count)] for part in (points, logs))
        self._moves += np.sum(~stays), np.sum(chosen > 0)
