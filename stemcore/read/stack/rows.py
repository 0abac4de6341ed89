"""Each row's shifts, gain and offset, under the priors that the whole frame's measurement uses: jitter, wander and hum.

Every field also has a level and a trend down the frame, which the priors leave free: they are the drift.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from stemcore.fields import Evidence, FieldPrior, from_waves, jitter_and_wander, learn_rows, row_prior
from stemcore.read.stack.template import FIELDS, RESIDUAL, SHIFTS
from stemcore.runtime.arrays import Floats

_GENEROUS = (0.5, 0.5, 0.01, 0.01)  # sds to begin with: px, px, a share, and the frames' own sd
_FREE = (30.0, 30.0, 3.0, 3.0)  # the same, of the levels and trends
_DRAWS = 6  # from the prior, for each frame that the priors are learned from
_MOST_TRAINING_FRAMES = 6
_LONGEST_MEMORY = 300.0  # rows
_EVIDENCE = 25.0  # nats over all those frames, for a field to be used
_LEAST_VARIANCE = 1e-6  # for frames that have no noise


class Equations(NamedTuple):
    """The normal equations that one frame's pixels give for each row alone."""

    information: Floats  # (rows, fields, fields)
    goals: Floats  # (rows, fields): the information times the values that fit best

    @classmethod
    def from_sums(cls, sums: Floats, rows: Floats) -> "Equations":
        """Make the equations from the sums of `Template.compare` at these rows."""
        row_sums = sums.sum(axis=0) / _noise_variance(sums)
        information = row_sums[:, :FIELDS, :FIELDS]
        return cls(information, row_sums[:, :FIELDS, RESIDUAL] + np.einsum("ypq,qy->yp", information, rows))


def _noise_variance(sums: Floats) -> float:
    """Judge the noise by how each row's two halves disagree on its shifts, which allows for any correlation."""
    left_weight, right_weight = sums[..., SHIFTS, SHIFTS] + 1e-12
    left_gradient, right_gradient = sums[..., SHIFTS, RESIDUAL]
    weight = left_weight + right_weight
    disagreement = (left_gradient * right_weight - right_gradient * left_weight) / weight
    return float(max(np.sum(disagreement**2) / np.sum(left_weight * right_weight / weight), _LEAST_VARIANCE))


@dataclass(frozen=True, eq=False)
class RowModel:
    priors: list[FieldPrior]  # one for each field

    @classmethod
    def generous(cls, count: int) -> "RowModel":
        """Make the wide priors to begin with, for this many rows."""
        return cls([row_prior(jitter_and_wander(count, sd, sd, 30)) for sd in _GENEROUS])

    def fit(self, equations: Equations, about: Floats) -> Floats:
        """Return the posterior mean, (fields, rows). Where the pixels say nothing, the trends stay those of `about`."""
        trends = _fitted_trends(about)
        goals = equations.goals - np.einsum("ypq,qy->yp", equations.information, trends)
        fields, trend_changes = self._solve(equations.information, goals[..., None])
        return np.asarray(trends + (fields + trend_changes)[..., 0])

    def _banded_precision(self, information: Floats) -> Floats:
        """Return the lower band of the posterior precision, with the fields of each row adjacent."""
        order = max(int(np.abs(prior.precision.row - prior.precision.col).max()) for prior in self.priors)
        band = np.zeros((FIELDS * (order + 1), len(information), FIELDS))
        for field, prior in enumerate(self.priors):
            lower = sparse.tril(prior.precision)
            np.add.at(band, (FIELDS * (lower.row - lower.col), lower.col, field), lower.data)
            band[: FIELDS - field, :, field] += information[:, field:, field].T
        return band.reshape(len(band), -1)

    def _solve(self, information: Floats, goals: Floats) -> tuple[Floats, Floats]:
        """Return the fields about their trends, and the trends; each (fields, rows, cases).

        The trends border the banded system, and are solved for through its Schur complement.
        """
        count = len(information)
        basis = np.einsum("yt,pq->ypqt", _trend_terms(count), np.eye(FIELDS)).reshape(count, FIELDS, -1)
        border = (information @ basis).reshape(count * FIELDS, -1)
        basis = basis.reshape(count * FIELDS, -1)
        goals = goals.reshape(count * FIELDS, -1)
        solved = linalg.solveh_banded(self._banded_precision(information), np.hstack([border, goals]), lower=True)
        solved_border, solved_goals = np.hsplit(solved, [border.shape[1]])
        complement = border.T @ (basis - solved_border) + np.diag(np.repeat(_FREE, 2) ** -2.0)
        coefficients = np.linalg.solve(complement, basis.T @ goals - border.T @ solved_goals)

        def by_field(values: Floats) -> Floats:
            return values.reshape(count, FIELDS, -1).transpose(1, 0, 2)

        return by_field(solved_goals - solved_border @ coefficients), by_field(basis @ coefficients)

    def learned(self, frames: list[Equations]) -> "RowModel":
        """Learn new priors from a few of the frames."""
        rng = np.random.default_rng(0)
        stride = math.ceil(len(frames) / _MOST_TRAINING_FRAMES)
        by_frame = [self._evidence(equations, rng) for equations in frames[::stride]]
        priors = []
        for of_field in zip(*by_frame, strict=True):
            squares = np.mean([evidence.squares for evidence in of_field], axis=0)
            noise = np.mean([evidence.noise for evidence in of_field], axis=0)
            is_trusted = np.arange(len(noise)) > 1  # the level and the trend are free
            priors.append(learn_rows(Evidence(squares, noise), is_trusted, _LONGEST_MEMORY, _EVIDENCE / len(by_frame)))
        return RowModel(priors)

    def _evidence(self, equations: Equations, rng: np.random.Generator) -> list[Evidence]:
        """Fit one frame, and rows drawn from the present priors under its noise; return each field's evidence."""
        information, goals = equations
        drawn_waves = [prior.draw_waves(rng, _DRAWS) for prior in self.priors]
        drawn_rows = np.array([from_waves(waves, 1) for waves in drawn_waves])
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        white_noise = rng.standard_normal((*goals.shape, _DRAWS))
        noise = eigenvectors @ (np.sqrt(np.maximum(eigenvalues, 0))[..., None] * white_noise)
        drawn_goals = information @ drawn_rows.transpose(1, 0, 2) + noise
        fits, _ = self._solve(information, np.dstack([goals, drawn_goals]))
        return [
            Evidence.from_fit(prior, fit[:, 0], waves, fit[:, 1:] - rows)
            for prior, fit, waves, rows in zip(self.priors, fits, drawn_waves, drawn_rows, strict=True)
        ]


def _trend_terms(count: int) -> Floats:
    return np.column_stack([np.ones(count), np.linspace(-1, 1, count)])


def _fitted_trends(rows: Floats) -> Floats:
    terms = _trend_terms(rows.shape[1])
    return np.asarray(rows @ terms / np.sum(terms**2, axis=0) @ terms.T)


def rms_about_trend(rows: Floats) -> float:
    """Return the rms of the rows' shifts about their trends."""
    return float(np.sqrt(np.mean((rows - _fitted_trends(rows))[SHIFTS] ** 2)))
