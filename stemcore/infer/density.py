"""The posterior density of one question, with the true values and all linear coefficients integrated out.

    true held      = its mean + a field
    true covariate = its mean + a multiple of the true held + a field
    true response  = its mean + slope · true covariate + held_slope · true held + a field, the residual
    measured       = true + errors, whose covariance between variables and cells is the measurement's

Thickness changes brightness smoothly, and much else with it. So the smooth part of a brightness has a slope of its own,
and the slope that is asked for rests on differences between neighbours (Paciorek 2010, Statistical Science 25, 107).

Where a question has two parts, x and y, each may have its own slope; `axes` says what is made of their difference.

A variable that is exact is not modelled, but is a term in the others' means. The two regressions take all covariates
as exact and have no errors, and the simple one has no smooth part. Variables are scaled to an sd of 1.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from stemcore.infer.covariances import FieldShape, TrueField, pooled_errors
from stemcore.infer.kernels.conditionals import conditional_weights
from stemcore.infer.layout import Layout
from stemcore.infer.variables import Variable
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.lanes import WIDTH

RESPONSE, COVARIATE, HELD = range(3)  # places among a part's variables

# Priors. Sizes are half-normal, and the rest normal. Three sds of a variable is wide for anything made of it.
SIZE_SD = 3.0
COUPLING_SD = 3.0
CONFOUNDING_SD = 2.0  # of the smooth part's further slope
LOG_RANGE_MEAN = float(np.log(4))  # in spacings, as on the windows
LOG_RANGE_SD = 1.0
SHORTEST_RANGE = 0.7  # spacings: a shorter one is each column's own part in disguise
SHORTEST_BROAD_RANGE = 2.5  # the same for a part with a slope of its own, which chemical order must not pass for
SHARES_OF_DIFFERENCE = (0.5, -0.5)  # by which each part's slope departs from their mean
FLOOR = 1e-6  # variance that keeps a covariance from being singular
_LONGEST_LOG_RANGE = 9.0  # far beyond any frame
_ROUNDEST = 0.99  # of the way to a Gaussian fall, which would make covariances singular
_SMALLEST_SIZE = 1e-4
_FAR = 3  # cells apart, at which a field's growth is taken
_NUGGET, _SMOOTH = range(2)  # places in `FieldParts`


class _Coordinates(NamedTuple):
    """What the chains move. Each is (points, its number); the data fix the first two whatever the range."""

    sizes: Floats  # each field's root semivariance between neighbours
    growths: Floats  # the root of how much that semivariance has grown by _FAR cells
    log_ranges: Floats
    roundness: Floats  # the normal score of the power
    couplings: Floats  # a slope times the size of the field that it multiplies, which stays known where that is faint
    confounding: Floats
    difference: Floats  # between the two parts' couplings of the response to the covariate


class Parameters(NamedTuple):
    """The parameters of the true values' covariance, at several points."""

    shapes: list[FieldShape]  # of each modelled variable's field
    loadings: Floats  # (points, modelled, modelled): what each variable has of each field
    confounding: Floats  # (points,) what the response has besides of the covariate's smooth part
    difference: Floats  # (points,) the first part's slope less the second's; `loadings` hold their mean


class Coefficients(NamedTuple):
    """Draws of the response's linear coefficients."""

    slopes: Floats  # (points, covariates): on the covariate, and on the one that is held
    intercepts: Floats  # (points, parts)
    difference: Floats  # (points,) as in `Parameters`


class _Pattern(NamedTuple):
    """The cells that are conditioned on one pattern of neighbours."""

    places: Ints  # of its square in the flat covariances
    errors: Floats
    cells: int
    products: Floats  # (terms², its lower triangle's entries) of the means' terms and the data, summed over its cells


class _Part(NamedTuple):
    """One set of values of the variables. The paper's question has two, x and y; any other has one."""

    fields: list[TrueField]
    patterns: list[_Pattern]
    terms: Ints  # the places of its coefficients among all, and then the data's


def _powers(roundness: Floats) -> Floats:
    return np.asarray(1 + _ROUNDEST * ndtr(roundness))


def _most_growth(log_ranges: Floats, powers: Floats) -> Floats:
    """Give the growth of the semivariance of a field that is all smooth."""
    far, near = (np.expm1(-np.exp(powers * (np.log(apart) - log_ranges))) for apart in (_FAR, 1))
    return np.asarray(far / near - 1)


class Density:
    """The log posterior of the covariances' parameters, and the coefficients' conditional given those.

    The likelihood is Vecchia's (1988). The smooth part's share of a field's size has a uniform prior.
    If `errors` are given, they stand in for those that would be pooled from the variables' draws.
    The parts' `slopes_differ` only for a covariate that has errors.
    """

    def __init__(
        self,
        parts: Sequence[Sequence[Variable]],
        layout: Layout,
        errors: list[Floats] | None = None,
        spatial: bool = True,
        slopes_differ: bool = False,
    ) -> None:
        variables = parts[0]
        self.exact = [place for place in range(COVARIATE, len(variables)) if variables[place].is_exact]
        self.modelled = [place for place in range(len(variables)) if place not in self.exact]
        self.is_confounded = spatial and COVARIATE in self.modelled and variables[COVARIATE].is_brightness
        self.slopes_differ = slopes_differ and COVARIATE in self.modelled
        self._spatial = spatial
        self._lag_of = layout.lags()[1]
        count = len(self.modelled)
        self._count = count
        self._coupled = np.triu_indices(count, 1)

        smooth_fields = count if spatial else 0
        self._shortest = np.full(smooth_fields, np.log(SHORTEST_RANGE))
        if self.is_confounded:
            self._shortest[COVARIATE] = np.log(SHORTEST_BROAD_RANGE)
        # How many there are of each of the `_Coordinates`.
        numbers = [count, smooth_fields, smooth_fields, smooth_fields, len(self._coupled[0])]
        numbers += [int(self.is_confounded), int(self.slopes_differ)]
        self._edges = np.cumsum([0, *numbers]).tolist()
        self.size = sum(numbers)

        # Each part has its own intercepts, and all share the exact variables' coefficients.
        shared = np.arange(count * len(self.exact)).reshape(count, -1)
        self._coefficients = shared.size + count * len(parts)
        self.parts = []
        for number, part in enumerate(parts):
            intercepts = shared.size + count * number + np.arange(count)
            terms = np.append(np.column_stack([intercepts, shared]), self._coefficients)
            fields = [TrueField(part[place], layout) for place in self.modelled]
            self.parts.append(_Part(fields, self._patterns(part, layout, errors), terms))

    def _patterns(self, part: Sequence[Variable], layout: Layout, errors: list[Floats] | None) -> list[_Pattern]:
        """Sum the products of the means' terms and the data over each pattern's cells, once and for all."""
        count = self._count
        values = np.column_stack([part[place].values for place in self.modelled])
        fixed = np.column_stack([np.ones(len(values)), *(part[place].values for place in self.exact)])
        mean_terms = np.einsum("nq,jk->njkq", fixed, np.eye(count)).reshape(len(values), count, -1)
        design = np.dstack([mean_terms, values])
        terms = design.shape[2]
        errors = errors or pooled_errors(np.dstack([part[place].errors for place in self.modelled]), layout)
        patterns = []
        for (steps, rows), noise in zip(layout.patterns, errors, strict=True):
            side = count * len(steps)
            stacked = design[rows].reshape(len(rows), -1)
            products = (stacked.T @ stacked).reshape(side, terms, side, terms).transpose(1, 3, 0, 2)
            # They will multiply a symmetric matrix, so the upper triangle is folded onto the lower.
            products = (products + np.tril(products.swapaxes(2, 3), -1))[..., *np.tril_indices(side)]
            lags = self._lag_of[steps[:, None], steps][:, None, :, None]
            places = count**2 * lags + np.arange(count**2).reshape(count, 1, count)
            noise = np.ascontiguousarray(noise + FLOOR * np.eye(side))
            patterns.append(_Pattern(places.reshape(side, side), noise, len(rows), products.reshape(terms**2, -1)))
        return patterns

    def start(self) -> Floats:
        """Give a point of the right order of size, from which warm-up can begin."""
        point = np.zeros((1, self.size))
        at = self._split(point)
        at.sizes[:] = 0.6 if self._spatial else 0.8
        at.growths[:] = 0.6
        at.log_ranges[:] = LOG_RANGE_MEAN
        return point[0]

    def _split(self, points: Floats) -> _Coordinates:
        return _Coordinates._make(points[:, first:stop] for first, stop in itertools.pairwise(self._edges))

    def parameters(self, points: Floats) -> Parameters:
        """Turn the chains' coordinates into the model's parameters."""
        at = self._split(points)
        if self._spatial:
            powers = _powers(at.roundness)
            smooth_shares = at.growths**2 / _most_growth(at.log_ranges, powers)
            nugget_sds = at.sizes * np.sqrt(1 - smooth_shares)
            shapes = FieldShape(nugget_sds, at.sizes * np.sqrt(smooth_shares), np.exp(at.log_ranges), powers)
        else:
            ones = np.ones_like(at.sizes)
            shapes = FieldShape(at.sizes, np.zeros_like(ones), ones, ones)
        direct = np.zeros((len(points), self._count, self._count))
        _, multiplied = self._coupled
        direct[:, *self._coupled] = at.couplings / at.sizes[:, multiplied]
        return Parameters(
            shapes=[FieldShape._make(values[:, field] for values in shapes) for field in range(self._count)],
            loadings=np.eye(self._count) + direct + direct @ direct,
            confounding=at.confounding.sum(axis=1),
            difference=np.sum(at.difference / at.sizes[:, COVARIATE : COVARIATE + 1], axis=1),
        )

    def typical(self, points: Floats) -> Parameters:
        """Give one point, at each parameter's median."""
        at = self.parameters(points)
        shapes = [FieldShape._make(np.median(shape, axis=1, keepdims=True)) for shape in at.shapes]
        return Parameters(shapes, *(np.median(values, axis=0, keepdims=True) for values in at[1:]))

    def variances(self, at: Parameters) -> Floats:
        """Give each field's variance, as (points, modelled)."""
        each = [list(map(TrueField.variance, part.fields, at.shapes)) for part in self.parts]
        return np.asarray(np.mean(each, axis=0).T)

    def _products(self, points: Floats) -> tuple[Floats, Floats]:
        """Give the whitened products among the means' terms and the data, and the covariance's log determinant."""
        padded = np.pad(points, ((0, -len(points) % WIDTH), (0, 0)), "edge")  # the kernel takes WIDTH points at once
        at = self.parameters(padded)
        products = np.zeros((self._coefficients + 1, self._coefficients + 1, len(padded)))
        log_det = np.zeros(len(padded))
        for part, share in zip(self.parts, SHARES_OF_DIFFERENCE, strict=False):
            covariances = self._true_covariances(part, at.shapes, self._squared_loadings(at, share))
            summed = np.zeros((len(part.terms) ** 2, len(padded)))
            variances = []
            for pattern in part.patterns:
                weights, own_variances = conditional_weights(covariances, pattern.places, pattern.errors, self._count)
                summed += pattern.products @ weights
                variances.append(own_variances)
            log_det += [pattern.cells for pattern in part.patterns] @ np.log(variances).sum(axis=1)
            products[part.terms[:, None], part.terms] += summed.reshape(len(part.terms), len(part.terms), -1)
        return products.T[: len(points)], log_det[: len(points)]

    def _squared_loadings(self, at: Parameters, share_of_difference: float) -> Floats:
        """Give one part's products of loadings, as [nugget or smooth, field, variable, variable, point]."""
        loadings = np.array([at.loadings.T, at.loadings.T], order="C")
        if self.slopes_differ:
            loadings[:, :, RESPONSE] += share_of_difference * at.difference * loadings[:, :, COVARIATE]
        if self.is_confounded:
            loadings[_SMOOTH, COVARIATE, RESPONSE] += at.confounding
        return np.asarray(loadings[:, :, :, None] * loadings[:, :, None])

    def _true_covariances(self, part: _Part, shapes: list[FieldShape], squared_loadings: Floats) -> Floats:
        """Give the covariances of the variables' true values, as (lags × variables², points)."""
        fields = list(map(TrueField.at_stencil_lags, part.fields, shapes))
        lags, points = fields[0].smooth.shape
        covariances = np.zeros((lags, self._count**2, points))
        for place, field in enumerate(fields):
            covariances += field.nugget[:, None] * squared_loadings[_NUGGET, place].reshape(-1, points)
            covariances += field.smooth[:, None] * squared_loadings[_SMOOTH, place].reshape(-1, points)
        return covariances.reshape(-1, points)

    def log(self, points: Floats) -> Floats:
        """Give the log posterior at each point, up to a constant; it is minus infinity outside the prior's bounds."""
        logs = self._log_prior(points)
        is_inside = np.isfinite(logs)
        if is_inside.any():
            with np.errstate(all="ignore"):
                logs[is_inside] += self._log_likelihood(points[is_inside])
        return np.where(np.isfinite(logs), logs, -np.inf)

    def _log_prior(self, points: Floats) -> Floats:
        at = self._split(points)
        most = _most_growth(np.clip(at.log_ranges, -1, _LONGEST_LOG_RANGE), _powers(at.roundness))
        bounds = [
            at.sizes > _SMALLEST_SIZE,
            at.growths > 0,
            at.growths**2 < most,
            at.log_ranges > self._shortest,
            at.log_ranges < _LONGEST_LOG_RANGE,
        ]
        scores = [
            at.sizes / SIZE_SD,
            (at.log_ranges - LOG_RANGE_MEAN) / LOG_RANGE_SD,
            at.roundness,
            at.couplings / COUPLING_SD,
            at.confounding / CONFOUNDING_SD,
            at.difference / COUPLING_SD,
        ]
        is_inside = np.hstack(bounds).all(axis=1)
        jacobians = np.log(np.abs(at.growths) / most + 1e-300).sum(axis=1)
        return np.where(is_inside, jacobians - np.sum(np.hstack(scores) ** 2, axis=1) / 2, -np.inf)

    def _log_likelihood(self, points: Floats) -> Floats:
        """Give the log-likelihood with the coefficients integrated out, under a flat prior."""
        products, log_det = self._products(points)
        among_terms = products[:, :-1, :-1]
        with_data = products[:, :-1, -1:]
        explained = np.sum(with_data * np.linalg.solve(among_terms, with_data), axis=(1, 2))
        squares = products[:, -1, -1] - explained
        return np.asarray(-(log_det + squares + np.log(np.linalg.det(among_terms))) / 2)

    def draw_coefficients(self, points: Floats, rng: np.random.Generator) -> Coefficients:
        """Draw the response's coefficients from their normal conditional at each point."""
        products, _ = self._products(points)
        among_terms = products[:, :-1, :-1]
        with_data = products[:, :-1, -1:]
        normals = rng.standard_normal((len(points), self._coefficients, 1))
        drawn = np.linalg.solve(among_terms, with_data + np.linalg.cholesky(among_terms) @ normals)[..., 0]
        means = np.stack([drawn[:, part.terms[:-1]].reshape(len(points), self._count, -1) for part in self.parts])
        # The residual is the response less its slopes times the others.
        at = self.parameters(points)
        residual = np.linalg.inv(at.loadings)[:, RESPONSE]
        of_residual = np.einsum("bj,pbjq->pbq", residual, means)  # [part, point, intercept or exact variable]
        slopes = np.zeros((len(points), self._count + len(self.exact)))
        slopes[:, self.modelled] = -residual
        slopes[:, self.exact] = of_residual[0, :, 1:]
        return Coefficients(slopes[:, COVARIATE:], of_residual[..., 0].T, at.difference)
