"""One Markov chain of either regression, and of the hierarchical model on windows."""

from typing import Any

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.paper import tuning
from stemcore.paper.correlation import factored, with_factor
from stemcore.paper.kernels import process_layer, records, sweeps
from stemcore.paper.kernels.noise import noise_at
from stemcore.paper.kernels.records import BETA0, PSI, R_PIX, RHO, RHO_PIX, SIGMA, Chain, R
from stemcore.paper.markov import MarkovChain, ThinnedDraws, scattered
from stemcore.paper.modes import noise_groups, set_noise
from stemcore.paper.problem import Problem
from stemcore.runtime.arrays import Floats, Ints

REGRESSORS = 2  # their place in a chain's `origins` and `moments`, after the A and the B columns
_WALKING_ANGLE = 1.5  # a proposal that is tuned to less than this is more a random walk than a fresh draw


def _scattered_process_start(problem: Problem, rng: np.random.Generator) -> Floats:
    theta = problem.theta.copy()
    theta[R] *= rng.uniform(0.4, 0.95)
    _, log_rho = scattered(rng, problem.guesses[records.PROCESS])
    theta[RHO] = np.exp(log_rho)
    return theta


class RegressionChain(MarkovChain):
    """A chain of the simple or the spatial regression, which take the columns' fits as exact."""

    def __init__(self, problem: Problem, spatial: bool, rng: np.random.Generator, warmup: int) -> None:
        super().__init__(rng, warmup)
        self.priors = problem.priors
        self.theta = _scattered_process_start(problem, rng)
        guesses = {records.PROCESS: problem.guesses[records.PROCESS]} if spatial else {}
        self.proposals = tuning.new_proposals(guesses, overshoot=False)
        self.process = problem.process
        whitened = problem.design
        if spatial:
            self.process = factored(problem.process, self.theta[R], self.theta[RHO])
            whitened = process_layer.whitened_design(self.process, self.process.root, problem.design)
        self.designs = problem.design, whitened

    def _run(self, draws: Floats) -> None:
        sweeps.run_regression(self.rng, self.process, self.designs, self.priors, self.proposals, self.theta, draws)


class HierarchicalChain(MarkovChain):
    """A chain of the hierarchical model, which also samples every column's position and amplitude."""

    def __init__(self, problem: Problem, rng: np.random.Generator, warmup: int) -> None:
        super().__init__(rng, warmup)
        theta = _scattered_process_start(problem, rng)
        for kinds in noise_groups(problem.priors.shared_noise):
            share_score, log_rho = scattered(rng, problem.guesses[records.NOISE_BLOCKS[kinds.start]])
            for kind in kinds:
                theta[[R_PIX + kind, RHO_PIX + kind]] = noise_at(share_score, log_rho, problem.sites[kind].pitch)
        theta[records.ALPHA1] += 2 * rng.standard_normal() / np.sqrt(len(problem.links.b_grid))
        self.proposals = tuning.new_proposals(problem.guesses)
        self.state = new_state(problem, theta, self.proposals)
        self.schedule = make_schedule(self.state)
        self._anchor((problem.sites[A].columns, problem.sites[B].columns))
        self._restart_moments()
        self.column_draws = ThinnedDraws(warmup)

    def _anchor(self, points: tuple[Floats, Floats]) -> None:
        """Expand each window's log-likelihood about these columns, for the columns' proposals."""
        theta = self.state.theta
        for kind, site in enumerate(self.state.sites):
            tuning.set_anchors(site, points[kind], theta[BETA0], theta[PSI + kind], theta[SIGMA + kind])

    def _restart_moments(self) -> None:
        """Begin anew the running sums of the departures from `origins`, and of their products."""
        a, b = (site.columns.copy() for site in self.state.sites)
        regressors = process_layer.make_design(a, b, self.state.links.b_of_a)[process_layer.VALUES]
        self.origins = a, b, regressors
        self.moments = np.zeros((len(a), 4, 3)), np.zeros((len(b), 4, 3)), np.zeros((len(a), 5, 4))
        self._moments_from = self.steps

    def _end_stage(self) -> None:
        count = self.steps - self._moments_from
        a, b = (self.origins[kind] + self.moments[kind][:, 0] / count for kind in (A, B))
        self._anchor((a, b))
        self._restart_moments()
        shape_is_slow = self.proposals["angle"][records.SHAPE] < _WALKING_ANGLE
        self.schedule = make_schedule(self.state, shape_is_slow)

    def _end_warmup(self) -> None:
        super()._end_warmup()
        self._restart_moments()
        self.state.column_step["tried"] = 0
        self.state.column_step["accepted"] = 0

    def tallies(self) -> dict[str, tuple[int, int]]:
        step = self.state.column_step[0]
        columns = {f"{SITE_NAMES[kind]} columns": (step["accepted"][kind], step["tried"][kind]) for kind in (A, B)}
        return columns | super().tallies()

    def _next_pause(self) -> int:
        return min(super()._next_pause(), self.column_draws.next_pause(self.steps))

    def _keep(self, draws: Floats) -> None:
        super()._keep(draws)
        self.column_draws.offer(self.steps, *(site.columns for site in self.state.sites))

    def _run(self, draws: Floats) -> None:
        sweeps.run_hierarchical(self.rng, self.state, self.schedule, draws, self.origins, self.moments)


def make_schedule(state: Chain, shape_is_slow: bool = False) -> Ints:
    """List the updates of one draw. Those that mix slowest for their cost get two turns.

    SHAPE is slow where its five-dimensional proposal fits so poorly that it has to walk.
    """
    a, b = state.sites
    turn = [
        (sweeps.A_COLUMNS, 0, len(a.columns)),
        (sweeps.B_COLUMNS, 0, len(b.columns)),
        (sweeps.AMPLITUDE_MEANS, 0, 0),
        (sweeps.SPREADS, 0, 0),
        *_joint(records.B_SCATTER, records.SLOPE),
        (sweeps.PROCESS_LAYER, 2, 0),
    ]
    if not state.priors.shared_noise:
        turn += _joint(records.B_NOISE)
    shape_moves = 4 if shape_is_slow else 1
    between = _joint(records.SHAPE) * shape_moves + _joint(records.A_SCATTER)
    last = _joint(records.A_SPREAD, records.B_SPREAD, records.A_NOISE)
    return np.array(turn + between + turn + last, np.int64)


def _joint(*blocks: int) -> list[tuple[int, int, int]]:
    return [(sweeps.JOINT, block, 0) for block in blocks]


def new_state(problem: Problem, theta: Floats, proposals: Any) -> Chain:
    """Make a chain at `theta` and the problem's columns, with every cache filled. Its anchors are still to be set."""
    changed_in_place = ("precision", "weighted", "totals", "columns", "overlaps", "anchors")
    a, b = (site._replace(**{name: getattr(site, name).copy() for name in changed_in_place}) for site in problem.sites)
    for kind, site in enumerate((a, b)):
        set_noise(site, theta[R_PIX + kind], theta[RHO_PIX + kind], theta[PSI + kind])
    links = problem.links
    process, pair_precision = with_factor(factored(problem.process, theta[R], theta[RHO]), links.pairs)
    design = process_layer.make_design(a.columns, b.columns, links.b_of_a)
    whitened = process_layer.residuals(process_layer.whitened_design(process, process.root, design), theta)
    step = np.zeros(1, records.COLUMN_STEP)
    return Chain(theta.copy(), (a, b), links, process, whitened, pair_precision, problem.priors, proposals, step)
