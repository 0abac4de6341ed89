"""One of a question's three models, from its variables to its posterior in their own units."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from stemcore.infer.axes import Accounts
from stemcore.infer.chains import Chains
from stemcore.infer.density import COVARIATE, RESPONSE, SHARES_OF_DIFFERENCE, Coefficients, Density
from stemcore.infer.layout import lay_out, unlinked
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import QUESTION_MODELS
from stemcore.infer.sandwich import sandwich_factors
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import UNCORRELATED, Variable, Variables
from stemcore.locate.geometry import shortest_edge
from stemcore.runtime.arrays import Floats

_PILOT_POINTS = 1000


class _Widening(NamedTuple):
    """The sandwich's correction of the slopes, and after them of any difference between the parts' slopes."""

    centres: Floats
    factors: Floats

    def applied(self, drawn: Floats) -> Floats:
        # A factor has the Monte Carlo error of the measurement's draws, so one below 1 is not trusted.
        return np.asarray(self.centres + np.maximum(self.factors, 1) * (drawn - self.centres))


class QuestionChains:
    """All the chains of one model. Its warm-up is over once it is made."""

    warmup = 0
    steps_at_once = 100

    def __init__(self, model: str, variables: Variables, settings: FitSettings) -> None:
        self.model = model
        self._variables = variables
        self._scales = np.sqrt(np.mean([[own.values.var() for own in part] for part in variables.parts], axis=0))
        self._parts = [list(map(self._scaled, part, self._scales)) for part in variables.parts]
        is_spatial = model != "simple"
        if is_spatial:
            self._layout = lay_out(variables.cells, variables.vectors)
        else:
            self._layout = unlinked(variables.cells, variables.vectors)
        self._density = Density(self._parts, self._layout, spatial=is_spatial, slopes_differ=len(self._parts) > 1)
        rng = np.random.default_rng([settings.seed, QUESTION_MODELS.index(model)])
        chains_rng, self._coefficients_rng, self._pilot_rng, self._axes_rng = rng.spawn(4)
        self._chains = Chains(self._density.log, self._density.start(), settings.chains, chains_rng)
        self._drawn: list[Coefficients] = []
        self._normals: list[Floats] = []  # for the slope that the axes share
        self._chain_count = settings.chains
        self.steps = 0

    def _scaled(self, variable: Variable, scale: float) -> Variable:
        """Centre and scale a variable. The two regressions also take it as exact."""
        values = (variable.values - variable.values.mean()) / scale
        if self.model == "corrected":
            return variable._replace(values=values, errors=variable.errors / scale)
        return Variable(values, np.zeros_like(variable.errors[:1]), UNCORRELATED)

    def advance_to(self, steps: int) -> None:
        """Move all chains together, in batches, until they have taken this many steps.

        BLAS rounds differently in batches of different sizes. So a batch is always whole, wherever the caller stops,
        and the steps beyond are kept for later.
        """
        while len(self._drawn) * self.steps_at_once < steps:
            points = self._chains.advance(self.steps_at_once).reshape(-1, self._density.size)
            self._drawn.append(self._density.draw_coefficients(points, self._coefficients_rng))
            self._normals.append(self._axes_rng.standard_normal((len(points), 2)))
        self.steps = max(self.steps, steps)

    def _so_far(self, batches: list[Floats]) -> Floats:
        return np.vstack(batches)[: self.steps * self._chain_count]

    def _by_chain(self, values: Floats) -> Floats:
        return values.reshape(-1, self._chain_count).T.copy()

    def _slopes(self) -> Floats:
        """Give the slopes between the scaled variables so far, as (points, covariates)."""
        return self._so_far([np.empty((0, len(self._scales) - 1)), *(drawn.slopes for drawn in self._drawn)])

    def slope_trace(self) -> Floats:
        return self._by_chain(self._slopes()[:, 0] * self._scales[RESPONSE] / self._scales[COVARIATE])

    def intercepts(self) -> list[Floats]:
        """Give the draws of each part's intercept in the response's units, as (chains, draws)."""
        response_scale = self._scales[RESPONSE]
        slopes = self._slopes() * response_scale / self._scales[COVARIATE:]
        scaled = self._so_far([drawn.intercepts for drawn in self._drawn]).T
        means = np.array([[variable.values.mean() for variable in part] for part in self._variables.parts])
        intercepts = response_scale * scaled + means[:, [RESPONSE]] - means[:, COVARIATE:] @ slopes.T
        return [self._by_chain(of_part) for of_part in intercepts]

    def posterior(self) -> Posterior:
        """Give the draws so far, in the variables' own units."""
        density = self._density
        response_scale = self._scales[RESPONSE]
        covariate_scale = self._scales[COVARIATE]
        at = density.parameters(self._chains.draws[: self.steps].reshape(-1, density.size))
        variances = density.variances(at)
        drawn = self._so_far([self._with_difference(batch) for batch in self._drawn])
        if self.model == "corrected":
            drawn = self._widening.applied(drawn)
        slopes = drawn[:, : len(self._scales) - 1] * response_scale / self._scales[COVARIATE:]
        draws: dict[str, Floats] = dict(zip(("slope", "held_slope"), slopes.T, strict=False))
        axis_slopes = None
        if self.accounts:
            along_axes = self._along_axes(drawn)
            draws["slope"] = self.accounts.shared_slope(along_axes, self._so_far(self._normals))
            axis_slopes = np.array([self._by_chain(along) for along in along_axes.T])
        if density.is_confounded:
            broad_slope = at.loadings[:, RESPONSE, COVARIATE] + at.confounding
            draws["broad_slope"] = broad_slope * response_scale / covariate_scale
        draws["sigma"] = response_scale * np.sqrt(variances[:, RESPONSE])
        if self.model != "simple":
            residual = at.shapes[RESPONSE]
            draws["r"] = 1 - residual.nugget_sd**2 / variances[:, RESPONSE]
            draws["rho"] = residual.range * shortest_edge(self._variables.vectors)
        if COVARIATE in density.modelled:
            covariate_variance = np.sum(at.loadings[:, COVARIATE] ** 2 * variances, axis=1)
            draws["covariate_sd"] = covariate_scale * np.sqrt(covariate_variance)
        return Posterior(
            self.model,
            {name: self._by_chain(values) for name, values in draws.items()},
            "none" if self.model == "simple" else "sparse",
            self._variables.pairs,
            acceptance=self._chains.acceptance,
            axis_slopes=axis_slopes,
        )

    def _with_difference(self, drawn: Coefficients) -> Floats:
        return np.column_stack([drawn.slopes, drawn.difference]) if self._density.slopes_differ else drawn.slopes

    def _along_axes(self, drawn: Floats) -> Floats:
        """Give the slopes along x and y in the variables' own units, from their mean and their difference."""
        scaled = drawn[:, :1] + drawn[:, -1:] * SHARES_OF_DIFFERENCE
        return np.asarray(scaled * self._scales[RESPONSE] / self._scales[COVARIATE])

    @cached_property
    def _pilot(self) -> tuple[Floats, Coefficients]:
        """Points from the end of warm-up and their coefficients, for what must not change as the chains go on."""
        points = self._chains.pilot(_PILOT_POINTS, self._pilot_rng)
        return points, self._density.draw_coefficients(points, self._pilot_rng)

    @cached_property
    def _widening(self) -> _Widening:
        points, drawn = self._pilot
        at = self._density.typical(points)
        slopes = np.median(drawn.slopes, axis=0)
        factors = sandwich_factors(self._parts, self._variables.cells, self._layout, self._density, at, slopes)
        return _Widening(np.median(self._with_difference(drawn), axis=0), factors)

    @cached_property
    def accounts(self) -> Accounts | None:
        """The accounts of the slopes along x and y; None unless the model lets those differ."""
        if not self._density.slopes_differ:
            return None
        _, drawn = self._pilot
        along_axes = self._along_axes(self._widening.applied(self._with_difference(drawn)))
        return Accounts(along_axes.mean(axis=0), np.cov(along_axes.T))
