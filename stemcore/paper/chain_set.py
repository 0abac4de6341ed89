"""All the chains of one model. They meet at the end of each warm-up stage to pool what they have learned."""

import numpy as np

from stemcore.data.columns import A, B
from stemcore.infer.posterior import ColumnPosterior, Mapper, Posterior
from stemcore.infer.settings import MODELS, FitSettings
from stemcore.paper import tuning
from stemcore.paper.chains import HierarchicalChain, RegressionChain
from stemcore.paper.kernels.process_layer import VALUES
from stemcore.paper.kernels.records import ALPHA1, SLOPE_LOG_ODDS
from stemcore.paper.markov import MarkovChain
from stemcore.paper.parameters import PARAMETERS, parameter_names
from stemcore.paper.problem import Problem
from stemcore.runtime.arrays import Floats


class ChainSet:
    steps_at_once = 1

    def __init__(self, model: str, problem: Problem, settings: FitSettings) -> None:
        self.model, self._problem, self._settings = model, problem, settings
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
        return max(0, self.steps - self._settings.warmup)

    def advance_to(self, steps: int, mapper: Mapper = map) -> None:
        warmup = self._settings.warmup
        stage_ends = tuning.stage_ends(warmup)
        for stop in sorted({steps} | {end for end in stage_ends if self.steps < end < steps}):
            if stop > self.steps:
                list(mapper(MarkovChain.advance_to, self.chains, [stop] * len(self.chains)))
                if stop in stage_ends:
                    for proposals in zip(*(chain.proposals for chain in self.chains), strict=True):
                        tuning.retune(list(proposals), forget=stop < warmup / 3)

    def slope_trace(self) -> Floats:
        return np.array([chain.draws[:, ALPHA1] for chain in self.chains])

    def posterior(self) -> Posterior:
        theta = np.array([chain.draws for chain in self.chains])
        names = parameter_names(self.model, self._settings.is_published)
        draws = {name: theta[:, :, PARAMETERS[name].place].copy() for name in names}
        odds = theta[:, :, SLOPE_LOG_ODDS].copy() if self._settings.ssvs else None
        form = "none" if self.model == "simple" else "dense" if self._problem.process.factor.dense else "sparse"
        rates = self._acceptance()
        chains = [chain for chain in self.chains if isinstance(chain, HierarchicalChain)]
        if not chains:
            return Posterior(
                self.model, draws, form, self._problem.design[VALUES], slope_log_odds=odds, acceptance=rates
            )
        a, b = (ColumnPosterior(*self._pooled(chains, site), _thinned(chains, site)) for site in (A, B))
        return Posterior(self.model, draws, form, *self._pooled(chains, 2), (a, b), odds, rates)

    def _acceptance(self) -> dict[str, float]:
        tallies = [chain.tallies() for chain in self.chains]
        totals = {move: np.sum([tally[move] for tally in tallies], axis=0) for move in tallies[0]}
        return {move: float(accepted / tried) for move, (accepted, tried) in totals.items() if tried}

    def _pooled(self, chains: list[HierarchicalChain], part: int) -> tuple[Floats, Floats]:
        """Means and covariances over all chains, from each one's running sums."""
        shifts = np.array([chain.moments[part][:, 0] for chain in chains]) / self.draw_count
        means = shifts + [chain.origins[part] for chain in chains]
        between = means - means.mean(axis=0)
        products = sum(chain.moments[part][:, 1:] for chain in chains) / self.draw_count
        products += np.einsum("cnp,cnq->npq", between, between) - np.einsum("cnp,cnq->npq", shifts, shifts)
        return means.mean(axis=0), products / len(chains)


def _thinned(chains: list[HierarchicalChain], site: int) -> Floats:
    kept = [pair[site] for chain in chains for pair in chain.column_draws.kept]
    return np.array(kept or [chain.state.sites[site].columns for chain in chains], np.float32)
