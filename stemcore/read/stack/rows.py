"""Each row's shifts, gain and offset, under the priors that the whole frame's measurement uses: jitter, wander and hum.

Every field also has a level and a trend down the frame, which the priors leave free: they are the drift.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stemcore.fields import Evidence, FieldPrior, from_waves, jitter_and_wander, learn_rows, row_prior
from stemcore.read.stack.template import FIELDS, SHIFT_X, SHIFT_Y
from stemcore.runtime.arrays import Floats

_GENEROUS = (0.5, 0.5, 0.01, 0.01)  # sds to begin with: px, px, a share, and the frames' own sd
_FREE = (30.0, 30.0, 3.0, 3.0)  # the same, of the levels and trends
_DRAWS, _MOST_TEACHERS = 6, 6
_LONGEST_MEMORY = 300.0  # rows
_EVIDENCE = 25.0  # nats over all the frames that teach, for a field to be used
_QUIETEST = 1e-6  # variance, for frames that have no noise


class Equations(NamedTuple):
    """What one frame's pixels say of each row alone."""

    information: Floats  # (rows, fields, fields)
    goals: Floats  # (rows, fields): that, times the values which fit best

    @classmethod
    def from_sums(cls, sums: Floats, rows: Floats) -> "Equations":
        """The noise is judged by how a row's two halves disagree on its shifts, which allows for any correlation."""
        shifts = [SHIFT_X, SHIFT_Y]
        (left, right), (by_left, by_right) = sums[..., shifts, shifts] + 1e-12, sums[..., shifts, FIELDS]
        squares = ((by_left * right - by_right * left) / (left + right)) ** 2
        variance = max(squares.sum() / np.sum(left * right / (left + right)), _QUIETEST)
        whole = sums.sum(axis=0) / variance
        information = whole[:, :FIELDS, :FIELDS]
        return cls(information, whole[:, :FIELDS, FIELDS] + np.einsum("ypq,qy->yp", information, rows))


@dataclass(frozen=True, eq=False)
class RowModel:
    priors: list[FieldPrior]

    @classmethod
    def generous(cls, count: int) -> "RowModel":
        return cls([row_prior(jitter_and_wander(count, sd, sd, 30)) for sd in _GENEROUS])

    def fit(self, equations: Equations, about: Floats) -> Floats:
        """(fields, rows). Where the pixels say nothing, the levels and trends stay those of `about`."""
        trends = _fitted_trends(about)
        goals = equations.goals - np.einsum("ypq,qy->yp", equations.information, trends)
        return np.asarray(trends + np.add(*self._solve(equations.information, goals[..., None]))[..., 0])

    def _solve(self, information: Floats, goals: Floats) -> tuple[Floats, Floats]:
        """The fields about their trends, and the trends; each (fields, rows, cases)."""
        count = len(information)
        order = max(int(np.abs(prior.precision.row - prior.precision.col).max()) for prior in self.priors)
        band = np.zeros((FIELDS * (order + 1), count, FIELDS))
        for field, prior in enumerate(self.priors):
            lower = sparse.tril(prior.precision)
            np.add.at(band, (FIELDS * (lower.row - lower.col), lower.col, field), lower.data)
            band[: FIELDS - field, :, field] += information[:, field:, field].T
        basis = np.einsum("yt,pq->ypqt", _trend_terms(count), np.eye(FIELDS)).reshape(count, FIELDS, -1)
        border, basis, goals = (part.reshape(count * FIELDS, -1) for part in (information @ basis, basis, goals))
        solved = linalg.solveh_banded(band.reshape(len(band), -1), np.hstack([border, goals]), lower=True)
        through, solved = np.hsplit(solved, [border.shape[1]])
        corner = border.T @ (basis - through) + np.diag(np.repeat(_FREE, 2) ** -2.0)
        trends = np.linalg.solve(corner, basis.T @ goals - border.T @ solved)
        own, trend = (
            part.reshape(count, FIELDS, -1).transpose(1, 0, 2) for part in (solved - through @ trends, basis @ trends)
        )
        return own, trend

    def learned(self, frames: list[Equations]) -> "RowModel":
        """From fits of a few frames, and of rows drawn from the present priors under those frames' noise."""
        rng, found = np.random.default_rng(0), []
        for information, goals in frames[:: -(-len(frames) // _MOST_TEACHERS)]:
            waves = [prior.draw_waves(rng, _DRAWS) for prior in self.priors]
            truths = np.array([from_waves(own, 1) for own in waves])
            values, axes = np.linalg.eigh(information)
            noise = axes @ (np.sqrt(np.maximum(values, 0))[..., None] * rng.standard_normal((*goals.shape, _DRAWS)))
            fits = self._solve(information, np.dstack([goals, information @ truths.transpose(1, 0, 2) + noise]))[0]
            found.append(
                [
                    Evidence.from_fit(prior, fit[:, 0], own, fit[:, 1:] - truth)
                    for prior, fit, own, truth in zip(self.priors, fits, waves, truths, strict=True)
                ]
            )
        pooled = [
            Evidence(np.mean([one.squares for one in each], axis=0), np.mean([one.noise for one in each], axis=0))
            for each in zip(*found, strict=True)
        ]
        trusted = np.arange(len(pooled[0].noise)) > 1
        return RowModel([learn_rows(each, trusted, _LONGEST_MEMORY, _EVIDENCE / len(found)) for each in pooled])


def _trend_terms(count: int) -> Floats:
    return np.column_stack([np.ones(count), np.linspace(-1, 1, count)])


def _fitted_trends(rows: Floats) -> Floats:
    terms = _trend_terms(rows.shape[1])
    return np.asarray(rows @ terms / np.sum(terms**2, axis=0) @ terms.T)


def strays(rows: Floats) -> float:
    """The rms of the shifts about their trends."""
    return float(np.sqrt(np.mean((rows - _fitted_trends(rows))[[SHIFT_X, SHIFT_Y]] ** 2)))
