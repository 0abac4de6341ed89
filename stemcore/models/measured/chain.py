"""One chain of the hierarchical model on a measurement, and the columns' posterior from several."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import A, B
from stemcore.measure.measurement import Measurement, pooled_covariances
from stemcore.models import correlation, tuning
from stemcore.models.kernels import measured, process_layer, records
from stemcore.models.kernels.measured import MEAN, SPREAD, Measured, MeasuredState
from stemcore.models.kernels.records import ALPHA1, RHO, SIGMA_A, Links, Priors, Process, R
from stemcore.models.markov import MarkovChain, ThinnedDraws, scattered
from stemcore.models.measured.descriptive import Descriptive
from stemcore.models.measured.regressors import Regressors
from stemcore.models.modes import Gaussian
from stemcore.models.posterior import ColumnPosterior
from stemcore.runtime.arrays import Floats

_TURN = [measured.HEIGHTS, measured.HEIGHT_PRIOR, measured.SLIDE_SLOPE, measured.RESIDUAL, measured.RESIDUAL]
SCHEDULE = np.array([*_TURN, measured.SLIDE_MEAN, measured.SLIDE_SPREAD, *_TURN])
_LONGEST_CALL = 64  # draws, whose heights are held at once
_SLIDE_NAMES = ("mu_beta_B with the B amplitudes", "sigma_beta_B with the B amplitudes", "alpha1 with the B amplitudes")


@dataclass(frozen=True, eq=False)
class MeasuredProblem:
    measurement: Measurement
    regressors: Regressors
    data: Measured
    descriptive: Descriptive


def new_state(
    data: Measured, layout: tuple[Links, Process, Priors], theta: Floats, heights: Floats, guess: Gaussian
) -> MeasuredState:
    """With every cache filled. `guess` is for the proposal of sigma_A, r and rho."""
    links, template, priors = layout
    at = theta[[SIGMA_A, R, RHO]]
    process = correlation.factored_by(template, lambda process: measured.factor_residual(process, data, *at))
    process, pair_precision = correlation.with_factor(process, links.pairs)
    design = process_layer.whitened_design(process, process.root, measured.measured_design(data, links.b_of_a, heights))
    whitened, proposals = process_layer.residuals(design, theta), tuning.new_proposals({records.PROCESS: guess}, False)
    slides = np.zeros(len(_SLIDE_NAMES), measured.SLIDE)
    return MeasuredState(
        theta.copy(), heights.copy(), data, links, process, whitened, pair_precision, priors, proposals, slides
    )


class MeasuredChain(MarkovChain):
    def __init__(
        self,
        problem: MeasuredProblem,
        layout: tuple[Links, Process, Priors],
        start: tuple[Floats, Gaussian],
        rng: np.random.Generator,
        warmup: int,
    ) -> None:
        """`start` is the regressions' theta, and their guess at r and rho."""
        super().__init__(rng, warmup)
        self._problem, self._links, self._second_rng = problem, layout[0], rng.spawn(1)[0]
        data, found, (first, (centre, covariance)) = problem.data, problem.regressors, start
        theta, deviations = np.zeros(records.THETA_SIZE), data.heights - data.trend - data.heights.mean()
        theta[: RHO + 1] = first[: RHO + 1]
        theta[SIGMA_A] = np.sqrt(max(first[SIGMA_A] ** 2 - data.other_variance, 0.1 * first[SIGMA_A] ** 2, 0.003))
        guess = np.append(centre, np.log(0.7 * theta[SIGMA_A])), np.diag([*np.diag(covariance), 0.02])
        theta[R], theta[RHO] = first[R] * rng.uniform(0.4, 0.95), np.exp(scattered(rng, guess)[1])
        theta[ALPHA1] += 2 * rng.standard_normal() / np.sqrt(len(deviations))
        variance = max(deviations.var() - np.mean(found.height_sds**2), 0.1 * np.mean(found.height_sds**2))
        theta[MEAN], theta[SPREAD] = data.heights.mean(), np.sqrt(variance) * rng.uniform(0.8, 1.25)
        shares = variance / (variance + found.height_sds**2)
        heights = (
            data.heights
            - (1 - shares) * deviations
            + np.sqrt(shares) * found.height_sds * rng.standard_normal(len(shares))
        )
        self.state = new_state(data, layout, theta, heights, guess)
        self.proposals, self.height_draws = self.state.proposals, ThinnedDraws(warmup)
        # Sums of the heights' and the offsets' differences from their measured values, and of those squared.
        self.moments = np.zeros((2, len(heights))), np.zeros((len(data.displacements), 3, 2))
        self._heights = np.empty((0, len(heights)))

    def _end_warmup(self) -> None:
        super()._end_warmup()
        self.state.slides["tried"] = self.state.slides["accepted"] = 0

    def tallies(self) -> dict[str, tuple[int, int]]:
        slides = {
            name: (move["accepted"], move["tried"]) for name, move in zip(_SLIDE_NAMES, self.state.slides, strict=True)
        }
        return super().tallies() | slides

    def _next_pause(self) -> int:
        return min(super()._next_pause(), self.steps + _LONGEST_CALL, self.height_draws.next_pause(self.steps))

    def _run(self, draws: Floats) -> None:
        self._heights = np.empty((len(draws), len(self.state.heights)))
        measured.run_measured(self.rng, self.state, SCHEDULE, draws, self._heights)

    def _keep(self, draws: Floats) -> None:
        self._problem.descriptive.complete(self._second_rng, draws)
        super()._keep(draws)
        self.height_draws.offer(self.steps, self.state.heights)
        for errors in self._heights - self.state.data.heights:
            offsets = np.einsum("nkp,nk->np", self._problem.regressors.weights, errors[self._links.b_of_a])
            self.moments[0][0] += errors
            self.moments[0][1] += errors**2
            self.moments[1][:, 0] += offsets
            self.moments[1][:, 1:] += offsets[:, :, None] * offsets[:, None]


def column_posterior(
    problem: MeasuredProblem, chains: list[MeasuredChain], draws: int
) -> tuple[Floats, Floats, tuple[ColumnPosterior, ColumnPosterior]]:
    """The regressors, their covariance, and each site's columns.

    B heights and offsets are the chains'. Positions and displacements are as measured, so no lattice pulls on them.
    """
    measurement, found = problem.measurement, problem.regressors
    heights, offsets = (
        np.sum([chain.moments[part] for chain in chains], axis=0) / (draws * len(chains)) for part in (0, 1)
    )
    mean_offsets, covariance = found.offsets + offsets[:, 0], np.zeros((len(found.offsets), 4, 4))
    covariance[:, :2, :2] = offsets[:, 1:] - offsets[:, 0, :, None] * offsets[:, 0, None]
    covariance[:, :2, :2] += np.mean(found.scale_errors**2) * mean_offsets[:, :, None] * mean_offsets[:, None]
    covariance[:, 2:, 2:] = found.displacement_covariances

    kept = [own[0] for chain in chains for own in chain.height_draws.kept] or [chain.state.heights for chain in chains]
    sites = []
    for site in (A, B):
        own = np.arange(len(found.heights)) + len(found.offsets) if site == B else np.arange(len(found.offsets))
        means, errors = measurement.columns[own], measurement.errors[:, own]
        covariances = pooled_covariances(errors, np.sqrt(measurement.own_variances[own]), means[:, :2])
        drawn = means - errors[np.arange(len(kept)) % len(errors)]
        if site == B:
            common = errors[..., 2].mean(axis=1)
            sds = np.sqrt(np.maximum(heights[1] - heights[0] ** 2, 0) + np.mean(common**2))
            shrink = np.column_stack([np.ones((len(sds), 2)), sds / np.sqrt(covariances[:, 2, 2])])
            covariances, means[:, 2] = covariances * shrink[:, :, None] * shrink[:, None], found.heights + heights[0]
            drawn[..., 2] = kept - common[np.arange(len(kept)) % len(errors), None]
        sites.append(ColumnPosterior(means, covariances, drawn.astype(np.float32)))
    return np.hstack([mean_offsets, found.displacements]), covariance, (sites[A], sites[B])
