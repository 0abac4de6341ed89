"""One Markov chain of each model. Its draws do not depend on how they are split into calls."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.models import tuning
from stemcore.models.correlation import factored, with_factor
from stemcore.models.kernels import process_layer, records, sweeps
from stemcore.models.kernels.noise import noise_at
from stemcore.models.kernels.records import BETA0, PSI, R_PIX, RHO, RHO_PIX, SIGMA, Chain, R
from stemcore.models.modes import Gaussian, set_noise
from stemcore.models.problem import Problem
from stemcore.runtime.arrays import Floats, Ints

MOST_COLUMN_DRAWS = 16  # kept from each chain, evenly spaced
_FIRST_STRIDE = 16
_WALKING_ANGLE = 1.5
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


class MarkovChain(ABC):
    proposals: Any

    def __init__(self, rng: np.random.Generator, warmup: int) -> None:
        self.rng, self.warmup = rng, warmup
        self.steps = 0  # warm-up included
        self._stage_ends = tuning.stage_ends(warmup)
        self._kept: list[Floats] = [np.empty((0, records.THETA_SIZE))]

    @property
    def draws(self) -> Floats:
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
        """The chain's own part of tuning; `ChainSet` then retunes all chains' proposals together."""

    def _end_warmup(self) -> None:
        self.proposals["tuning_rate"] = self.proposals["tried"] = self.proposals["accepted"] = 0

    def tallies(self) -> dict[str, tuple[int, int]]:
        """How often each Metropolis-Hastings move was accepted and tried, since warm-up."""
        return {_MOVE_NAMES[block]: (move["accepted"], move["tried"]) for block, move in enumerate(self.proposals)}

    def _keep(self, draws: Floats) -> None:
        self._kept.append(draws)

    @abstractmethod
    def _run(self, draws: Floats) -> None: ...


def _scattered(rng: np.random.Generator, guess: Gaussian) -> Floats:
    """Chains start twice as far apart as the guess suggests, so that R-hat can show a failure to meet."""
    centre, covariance = guess
    return centre + 2 * np.linalg.cholesky(covariance) @ rng.standard_normal(len(centre))


def _scattered_process_start(problem: Problem, rng: np.random.Generator) -> Floats:
    theta = problem.theta.copy()
    theta[[R, RHO]] = theta[R] * rng.uniform(0.4, 0.95), np.exp(_scattered(rng, problem.guesses[records.PROCESS])[1])
    return theta


class RegressionChain(MarkovChain):
    def __init__(self, problem: Problem, spatial: bool, rng: np.random.Generator, warmup: int) -> None:
        super().__init__(rng, warmup)
        self.priors, self.theta = problem.priors, _scattered_process_start(problem, rng)
        guesses = {records.PROCESS: problem.guesses[records.PROCESS]} if spatial else {}
        self.proposals = tuning.new_proposals(guesses, overshoot=False)
        self.process, whitened = problem.process, problem.design
        if spatial:
            self.process = factored(problem.process, self.theta[R], self.theta[RHO])
            whitened = process_layer.whitened_design(self.process, self.process.root, problem.design)
        self.designs = problem.design, whitened

    def _run(self, draws: Floats) -> None:
        sweeps.run_regression(self.rng, self.process, self.designs, self.priors, self.proposals, self.theta, draws)


class HierarchicalChain(MarkovChain):
    def __init__(self, problem: Problem, rng: np.random.Generator, warmup: int) -> None:
        super().__init__(rng, warmup)
        theta = _scattered_process_start(problem, rng)
        for kind in (A, B):
            if kind == A or not problem.priors.shared_noise:
                first, second = _scattered(rng, problem.guesses[records.NOISE_BLOCKS[kind]])
            theta[[R_PIX + kind, RHO_PIX + kind]] = noise_at(first, second, problem.sites[kind].pitch)
        theta[records.ALPHA1] += 2 * rng.standard_normal() / np.sqrt(len(problem.links.b_grid))
        self.proposals = tuning.new_proposals(problem.guesses)
        self.state = new_state(problem, theta, self.proposals)
        self.schedule = make_schedule(self.state)
        self._anchor((problem.sites[A].columns, problem.sites[B].columns))
        self._restart_moments()
        self.column_draws: list[tuple[Floats, Floats]] = []
        self._stride = _FIRST_STRIDE

    def _anchor(self, points: tuple[Floats, Floats]) -> None:
        theta = self.state.theta
        for kind, site in enumerate(self.state.sites):
            tuning.set_anchors(site, points[kind], theta[BETA0], theta[PSI + kind], theta[SIGMA + kind])

    def _restart_moments(self) -> None:
        a, b = (site.columns.copy() for site in self.state.sites)
        self.origins = a, b, process_layer.make_design(a, b, self.state.links.b_of_a)[process_layer.VALUES]
        self.moments = np.zeros((len(a), 4, 3)), np.zeros((len(b), 4, 3)), np.zeros((len(a), 5, 4))
        self._moments_from = self.steps

    def _end_stage(self) -> None:
        count = self.steps - self._moments_from
        a, b = (self.origins[kind] + self.moments[kind][:, 0] / count for kind in (A, B))
        self._anchor((a, b))
        self._restart_moments()
        self.schedule = make_schedule(self.state, self.proposals["angle"][records.SHAPE] < _WALKING_ANGLE)

    def _end_warmup(self) -> None:
        super()._end_warmup()
        self._restart_moments()
        self.state.column_step["tried"] = self.state.column_step["accepted"] = 0

    def tallies(self) -> dict[str, tuple[int, int]]:
        step = self.state.column_step[0]
        columns = {f"{SITE_NAMES[kind]} columns": (step["accepted"][kind], step["tried"][kind]) for kind in (A, B)}
        return columns | super().tallies()

    def _next_pause(self) -> int:
        if self.steps < self.warmup:
            return super()._next_pause()
        return self.steps + self._stride - (self.steps - self.warmup) % self._stride

    def _keep(self, draws: Floats) -> None:
        super()._keep(draws)
        if (self.steps - self.warmup) % self._stride == 0:
            a, b = (site.columns.astype(np.float32) for site in self.state.sites)
            self.column_draws.append((a, b))
            if len(self.column_draws) == MOST_COLUMN_DRAWS:
                self.column_draws, self._stride = self.column_draws[1::2], 2 * self._stride

    def _run(self, draws: Floats) -> None:
        sweeps.run_hierarchical(self.rng, self.state, self.schedule, draws, self.origins, self.moments)


def make_schedule(state: Chain, shape_is_slow: bool = False) -> Ints:
    """The updates of one draw. Those that mix slowest for their cost get two turns.

    SHAPE is slow where its five-dimensional proposal fits so poorly that it has to walk.
    """
    (a, b), shared_noise = state.sites, state.priors.shared_noise
    turn = [
        (sweeps.A_COLUMNS, 0, len(a.columns)),
        (sweeps.B_COLUMNS, 0, len(b.columns)),
        (sweeps.AMPLITUDE_MEANS, 0, 0),
        (sweeps.SPREADS, 0, 0),
        *_joint(records.B_SCATTER, records.SLOPE),
        (sweeps.PROCESS_LAYER, 2, 0),
        *([] if shared_noise else _joint(records.B_NOISE)),
    ]
    between = _joint(*[records.SHAPE] * (4 if shape_is_slow else 1), records.A_SCATTER)
    return np.array([*turn, *between, *turn, *_joint(records.A_SPREAD, records.B_SPREAD, records.A_NOISE)], np.int64)


def _joint(*blocks: int) -> list[tuple[int, int, int]]:
    return [(sweeps.JOINT, block, 0) for block in blocks]


def new_state(problem: Problem, theta: Floats, proposals: Any) -> Chain:
    """A chain at `theta` and the problem's columns, with every cache filled. Its anchors are still to be set."""
    own = ("precision", "weighted", "totals", "columns", "overlaps", "anchors")
    a, b = (site._replace(**{name: getattr(site, name).copy() for name in own}) for site in problem.sites)
    for kind, site in enumerate((a, b)):
        set_noise(site, theta[R_PIX + kind], theta[RHO_PIX + kind], theta[PSI + kind])
    links = problem.links
    process, pair_precision = with_factor(factored(problem.process, theta[R], theta[RHO]), links.pairs)
    design = process_layer.make_design(a.columns, b.columns, links.b_of_a)
    whitened = process_layer.residuals(process_layer.whitened_design(process, process.root, design), theta)
    step = np.zeros(1, records.COLUMN_STEP)
    return Chain(theta.copy(), (a, b), links, process, whitened, pair_precision, problem.priors, proposals, step)
