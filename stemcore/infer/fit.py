"""One of a question's three models, from its variables to its posterior in their own units."""

from functools import cached_property

import numpy as np

from stemcore.infer.chains import Chains
from stemcore.infer.density import Coefficients, Density
from stemcore.infer.layout import lay_out, unlinked
from stemcore.infer.posterior import Mapper, Posterior
from stemcore.infer.question import QUESTION_MODELS
from stemcore.infer.sandwich import sandwich_factors
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import UNCORRELATED, Variable, Variables
from stemcore.locate.geometry import shortest_edge
from stemcore.runtime.arrays import Floats

_PILOT_POINTS = 1000


class QuestionChains:
    """All the chains of one model. Its warm-up is over once it is made."""

    warmup = 0
    steps_at_once = 100

    def __init__(self, model: str, variables: Variables, settings: FitSettings) -> None:
        self.model = model
        self._variables = variables
        self._scales = np.sqrt(np.mean([[own.values.var() for own in part] for part in variables.parts], axis=0))
        self._parts = [list(map(self._scaled, part, self._scales)) for part in variables.parts]
        self._layout = (unlinked if model == "simple" else lay_out)(variables.cells, variables.vectors)
        self._density = Density(self._parts, self._layout, spatial=model != "simple")
        moving, self._rng, self._pilot_rng = np.random.default_rng([settings.seed, QUESTION_MODELS.index(model)]).spawn(
            3
        )
        self._chains = Chains(self._density.log, self._density.start(), settings.chains, moving)
        self._drawn: list[Coefficients] = []
        self._count = settings.chains
        self.steps = 0

    def _scaled(self, variable: Variable, scale: float) -> Variable:
        values = (variable.values - variable.values.mean()) / scale
        if self.model == "corrected":
            return variable._replace(values=values, errors=variable.errors / scale)
        return Variable(values, 0 * variable.errors[:1], UNCORRELATED)

    def advance_to(self, steps: int, mapper: Mapper = map) -> None:
        """All chains move in one batch, which shares out its own points, so `mapper` is not used.

        BLAS rounds differently in batches of different sizes. So a batch is always whole, wherever the caller stops,
        and the steps beyond are kept for later.
        """
        while len(self._drawn) * self.steps_at_once < steps:
            points = self._chains.advance(self.steps_at_once)
            self._drawn.append(self._density.draw_coefficients(points.reshape(-1, self._density.size), self._rng))
        self.steps = max(self.steps, steps)

    def _so_far(self, batches: list[Floats]) -> Floats:
        return np.vstack(batches)[: self.steps * self._count]

    def _by_chain(self, values: Floats) -> Floats:
        return values.reshape(-1, self._count).T.copy()

    def _slopes(self) -> Floats:
        """(points, covariates), for the scaled variables."""
        return self._so_far([np.empty((0, len(self._scales) - 1)), *(drawn.slopes for drawn in self._drawn)])

    def slope_trace(self) -> Floats:
        return self._by_chain(self._slopes()[:, 0] * self._scales[0] / self._scales[1])

    def intercepts(self) -> list[Floats]:
        """Of each part, as (chains, draws)."""
        slopes = self._slopes() * self._scales[0] / self._scales[1:]
        scaled = self._so_far([drawn.intercepts for drawn in self._drawn]).T
        means = np.array([[own.values.mean() for own in part] for part in self._variables.parts])
        return list(map(self._by_chain, self._scales[0] * scaled + means[:, :1] - means[:, 1:] @ slopes.T))

    def posterior(self) -> Posterior:
        density, scales, slopes = self._density, self._scales, self._slopes()
        points = self._chains.draws[: self.steps].reshape(-1, density.size)
        at = density.parameters(points)
        variances = density.variances(at)
        if self.model == "corrected":
            slopes = self._widened(slopes)
        found: dict[str, Floats] = dict(zip(("slope", "held_slope"), (slopes * scales[0] / scales[1:]).T, strict=False))
        if density.is_confounded:
            found["broad_slope"] = (at.loadings[:, 0, 1] + at.confounding) * scales[0] / scales[1]
        found["sigma"] = scales[0] * np.sqrt(variances[:, 0])
        if self.model != "simple":
            found["r"] = 1 - at.shapes[0].nugget_sd ** 2 / variances[:, 0]
            found["rho"] = at.shapes[0].range * shortest_edge(self._variables.vectors)
        if 1 in density.modelled:
            found["covariate_sd"] = scales[1] * np.sqrt(np.sum(at.loadings[:, 1] ** 2 * variances, axis=1))
        return Posterior(
            self.model,
            {name: self._by_chain(values) for name, values in found.items()},
            "none" if self.model == "simple" else "sparse",
            self._variables.pairs,
            acceptance=self._chains.acceptance,
        )

    def _widened(self, slopes: Floats) -> Floats:
        centres, factors = self._sandwich
        # A factor has the Monte Carlo error of the measurement's draws, so one below 1 is not trusted.
        return np.asarray(centres + np.maximum(factors, 1) * (slopes - centres))

    @cached_property
    def _sandwich(self) -> tuple[Floats, Floats]:
        """The slopes' centres, and their factors."""
        density, points = self._density, self._chains.pilot(_PILOT_POINTS, self._pilot_rng)
        centres = np.median(density.draw_coefficients(points, self._pilot_rng).slopes, axis=0)
        cells = self._variables.cells
        return centres, sandwich_factors(self._parts, cells, self._layout, density, density.typical(points), centres)
