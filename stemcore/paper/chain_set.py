"""All the chains of one model. They meet at the end of each warm-up stage to pool what they have learned."""

import numpy as np

from stemcore.data.columns import A, B
from stemcore.infer.posterior import ColumnPosterior, Posterior
from stemcore.infer.settings import MODELS, FitSettings
from stemcore.paper import tuning
from stemcore.paper.chains import REGRESSORS, HierarchicalChain, RegressionChain
from stemcore.paper.kernels.process_layer import VALUES
from stemcore.paper.kernels.records import ALPHA1, SLOPE_LOG_ODDS
from stemcore.paper.markov import MarkovChain
from stemcore.paper.parameters import PARAMETERS, parameter_names
from stemcore.paper.problem import Problem
from stemcore.runtime.arrays import Floats
from stemcore.runtime.parallel import for_each


class ChainSet:
    """The chains of one of the paper's three models, on the windows."""

    steps_at_once = 1

    def __init__(self, model: str, problem: Problem, settings: FitSettings) -> None:
        self.model = model
        self._problem = problem
        self._settings = settings
        self.warmup = settings.warmup
        self.chains: list[MarkovChain] = []
        for index in range(settings.chains):
            rng = np.random.default_rng([settings.seed, MODELS.index(model), index])
            if model == "hierarchical":
                self.chains.append(HierarchicalChain(problem, rng, settings.warmup))
            else:
                self.chains.append(RegressionChain(problem, model == "spatial", rng, settings.warmup))

    @property
    def steps(self) -> int:
        return self.chains[0].steps

    @property
    def draw_count(self) -> int:
        return max(0, self.steps - self.warmup)

    def advance_to(self, steps: int) -> None:
        """Run every chain until it has taken this many steps, warm-up included."""
        stage_ends = tuning.stage_ends(self.warmup)
        for stage_end in sorted(end for end in stage_ends if self.steps < end <= steps):
            self._run_chains_to(stage_end)
            for proposals in zip(*(chain.proposals for chain in self.chains), strict=True):
                tuning.retune(list(proposals), forget=stage_end < self.warmup / 3)
        if steps > self.steps:
            self._run_chains_to(steps)

    def _run_chains_to(self, steps: int) -> None:
        for_each(lambda chain: chain.advance_to(steps), self.chains)

    def slope_trace(self) -> Floats:
        return np.array([chain.draws[:, ALPHA1] for chain in self.chains])

    def posterior(self) -> Posterior:
        theta = np.array([chain.draws for chain in self.chains])
        names = parameter_names(self.model, self._settings.is_published)
        draws = {name: theta[:, :, PARAMETERS[name].place].copy() for name in names}
        log_odds = theta[:, :, SLOPE_LOG_ODDS].copy() if self._settings.ssvs else None
        form = self._covariance_form()
        acceptance = self._acceptance()
        chains = [chain for chain in self.chains if isinstance(chain, HierarchicalChain)]
        if not chains:
            regressors = self._problem.design[VALUES]
            return Posterior(self.model, draws, form, regressors, slope_log_odds=log_odds, acceptance=acceptance)
        regressors, regressor_covariance = self._pooled(chains, REGRESSORS)
        a, b = (ColumnPosterior(*self._pooled(chains, kind), _thinned(chains, kind)) for kind in (A, B))
        return Posterior(self.model, draws, form, regressors, regressor_covariance, (a, b), log_odds, acceptance)

    def _covariance_form(self) -> str:
        if self.model == "simple":
            return "none"
        return "dense" if self._problem.process.factor.dense else "sparse"

    def _acceptance(self) -> dict[str, float]:
        tallies = [chain.tallies() for chain in self.chains]
        totals = {move: np.sum([tally[move] for tally in tallies], axis=0) for move in tallies[0]}
        return {move: float(accepted / tried) for move, (accepted, tried) in totals.items() if tried}

    def _pooled(self, chains: list[HierarchicalChain], part: int) -> tuple[Floats, Floats]:
        """Give the means and covariances of the A columns, B columns or regressors, from all chains' running sums."""
        shifts = np.array([chain.moments[part][:, 0] for chain in chains]) / self.draw_count
        means = shifts + [chain.origins[part] for chain in chains]
        between = means - means.mean(axis=0)
        products = sum(chain.moments[part][:, 1:] for chain in chains) / self.draw_count
        products += np.einsum("cnp,cnq->npq", between, between) - np.einsum("cnp,cnq->npq", shifts, shifts)
        return means.mean(axis=0), products / len(chains)


def _thinned(chains: list[HierarchicalChain], kind: int) -> Floats:
    """Give all chains' thinned draws of one site's columns, or their present states if none is kept yet."""
    kept = [both_sites[kind] for chain in chains for both_sites in chain.column_draws.kept]
    return np.array(kept or [chain.state.sites[kind].columns for chain in chains], np.float32)
