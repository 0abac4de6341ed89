"""One of the three models of a relation, from its variables to its posterior in their own units."""

import numpy as np

from stemcore.locate.geometry import shortest_edge
from stemcore.models.posterior import Posterior
from stemcore.models.relation.chains import Chains
from stemcore.models.relation.density import Density, Points
from stemcore.models.relation.layout import Layout, lay_out
from stemcore.models.relation.question import RELATION_MODELS, Sampling
from stemcore.models.relation.variables import REACH, Variable, Variables
from stemcore.models.relation.widening import widenings
from stemcore.runtime.arrays import Floats

_AT_ONCE = 500  # points


def parameter_names(model: str, variables: Variables) -> list[str]:
    part = variables.parts[0]
    names = ["slope", *["held_slope"] * (len(part) > 2), "sigma", *["r", "rho"] * (model != "simple")]
    return names + ["covariate_sd"] * (model == "corrected" and not part[1].is_exact)


class RelationFit:
    def __init__(self, model: str, variables: Variables, sampling: Sampling) -> None:
        self.model, self._variables, self._seed = model, variables, [sampling.seed, RELATION_MODELS.index(model)]
        self._scales = np.sqrt(np.mean([[own.values.var() for own in part] for part in variables.parts], axis=0))
        parts = [list(map(self._scaled, part, self._scales)) for part in variables.parts]
        layout = lay_out(variables.cells, variables.vectors)
        if model == "simple":
            rows = np.arange(len(variables.cells))[:, None]
            layout = Layout(layout.steps[-1:], layout.vectors, [(np.zeros(1, int), rows)], rows)
        self._parts, self._layout = parts, layout
        self._density = Density(parts, layout, spatial=model != "simple")
        self.chains = Chains(
            self._density.log, self._density.start(), sampling.chains, np.random.default_rng(self._seed)
        )

    def _scaled(self, variable: Variable, scale: float) -> Variable:
        values = (variable.values - variable.values.mean()) / scale
        if self.model == "corrected":
            return variable._replace(values=values, errors=variable.errors / scale)
        return Variable(values, 0 * variable.errors[:1], np.pad([[1.0]], 2 * REACH))

    def _widened(self, slopes: Floats, at: Points) -> Floats:
        means, typical = slopes.mean(axis=0), Points._make(np.median(part, axis=0, keepdims=True) for part in at)
        factors = widenings(self._parts, self._variables.cells, self._layout, (self._density, typical, means))
        # A factor has the Monte Carlo error of the measurement's draws, so one below 1 is not trusted.
        return np.asarray(means + np.maximum(factors, 1) * (slopes - means))

    def posterior(self) -> Posterior:
        density, scales, draws = self._density, self._scales, self.chains.draws.transpose(1, 0, 2)
        points, rng = draws.reshape(-1, density.size), np.random.default_rng([*self._seed, 1])
        slopes = np.vstack(
            [density.draw_slopes(points[k : k + _AT_ONCE], rng) for k in range(0, len(points), _AT_ONCE)]
        )
        at = density.unpack(points)
        variances = density.variances(at)
        if self.model == "corrected":
            slopes = self._widened(slopes, at)
        found: dict[str, Floats] = dict(zip(("slope", "held_slope"), (slopes * scales[0] / scales[1:]).T, strict=False))
        found |= {
            "sigma": scales[0] * np.sqrt(variances[:, 0]),
            "r": 1 - at.own[:, 0] ** 2 / variances[:, 0],
            "rho": at.reach[:, 0] * shortest_edge(self._variables.vectors),
        }
        if 1 in density.modelled:
            found["covariate_sd"] = scales[1] * np.sqrt(np.sum(at.loadings[:, 1] ** 2 * variances, axis=1))
        named = {
            name: found[name].reshape(draws.shape[:2]).T.copy() for name in parameter_names(self.model, self._variables)
        }
        form = "none" if self.model == "simple" else "sparse"
        return Posterior(self.model, named, form, self._variables.pairs, acceptance=self.chains.acceptance)
