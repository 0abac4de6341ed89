"""The posterior density of one question, with the true values and all linear coefficients integrated out.

    true held      = its mean + a field
    true covariate = its mean + a multiple of the true held + a field
    true response  = its mean + slope · true covariate + held_slope · true held + a field, the residual
    measured       = true + errors, whose covariance between variables and cells is the measurement's

Thickness changes brightness smoothly, and much else with it. So the smooth part of a brightness has a slope of its own,
and the slope that is asked for rests on differences between neighbours (Paciorek 2010, Statistical Science 25, 107).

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

# Priors. Sizes are half-normal, and the rest normal. Three sds of a variable is wide for anything made of it.
SIZE_SD = COUPLING_SD = 3.0
CONFOUNDING_SD = 2.0  # of the smooth part's further slope
LOG_RANGE_MEAN, LOG_RANGE_SD = float(np.log(4)), 1.0  # in spacings, as in the paper's model
SHORTEST_RANGE = 0.7  # spacings: a shorter one is each column's own part in disguise
SHORTEST_BROAD_RANGE = 2.5  # the same for a part with a slope of its own, which chemical order must not pass for
FLOOR = 1e-6  # variance that keeps a covariance from being singular
_LONGEST_LOG_RANGE = 9.0  # far beyond any frame
_ROUNDEST = 0.99  # of the way to a Gaussian fall, which would make covariances singular
_SMALLEST_SIZE = 1e-4
_FAR = 3  # cells apart, at which a field's growth is taken


class _Coordinates(NamedTuple):
    """What the chains move. Each is (points, its number); the data fix the first two whatever the range."""

    sizes: Floats  # each field's root semivariance between neighbours
    growths: Floats  # the root of how much that semivariance has grown by _FAR cells
    log_ranges: Floats
    roundness: Floats  # the normal score of the power
    couplings: Floats  # a slope times the size of the field that it multiplies, which stays known where that is faint
    confounding: Floats


class Parameters(NamedTuple):
    shapes: list[FieldShape]  # of each modelled variable's field
    loadings: Floats  # (points, modelled, modelled): what each variable has of each field
    confounding: Floats  # (points,) what the response has besides of the covariate's smooth part


class Coefficients(NamedTuple):
    slopes: Floats  # (points, covariates): on the covariate, and on the one that is held
    intercepts: Floats  # (points, parts)


class _Pattern(NamedTuple):
    places: Ints  # of its square in the flat covariances
    errors: Floats
    cells: int
    products: Floats  # (terms², its lower triangle's entries) of the means' terms and the data, summed over its cells


class _Part(NamedTuple):
    fields: list[TrueField]
    patterns: list[_Pattern]
    terms: Ints  # the places of its coefficients among all, and then the data's


def _powers(roundness: Floats) -> Floats:
    return np.asarray(1 + _ROUNDEST * ndtr(roundness))


def _most_growth(log_ranges: Floats, powers: Floats) -> Floats:
    """Of a field that is all smooth."""
    far, near = (np.expm1(-np.exp(powers * (np.log(apart) - log_ranges))) for apart in (_FAR, 1))
    return np.asarray(far / near - 1)


class Density:
    """The likelihood is Vecchia's (1988). The smooth part's share of a field's size has a uniform prior."""

    def __init__(
        self,
        parts: Sequence[Sequence[Variable]],
        layout: Layout,
        errors: list[Floats] | None = None,
        spatial: bool = True,
    ) -> None:
        """`errors` stand in for those pooled from the draws."""
        variables = parts[0]
        self.modelled = [place for place, variable in enumerate(variables) if place == 0 or not variable.is_exact]
        self.exact = [place for place in range(len(variables)) if place not in self.modelled]
        self.is_confounded = spatial and 1 in self.modelled and variables[1].is_brightness
        self._count = count = len(self.modelled)
        self._spatial = spatial
        self._shortest = np.full(count * spatial, np.log(SHORTEST_RANGE))
        if self.is_confounded:
            self._shortest[1] = np.log(SHORTEST_BROAD_RANGE)
        self._lag_of = layout.lags()[1]
        self._coupled = np.triu_indices(count, 1)
        self._ends = np.cumsum([count, *[count * spatial] * 3, len(self._coupled[0])]).tolist()
        self.size = self._ends[-1] + self.is_confounded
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
        count = self._count
        values = np.column_stack([part[place].values for place in self.modelled])
        fixed = np.column_stack([np.ones(len(values)), *(part[place].values for place in self.exact)])
        design = np.dstack([np.einsum("nq,jk->njkq", fixed, np.eye(count)).reshape(len(values), count, -1), values])
        errors = errors or pooled_errors(np.dstack([part[place].errors for place in self.modelled]), layout)
        patterns = []
        for (steps, rows), noise in zip(layout.patterns, errors, strict=True):
            side, terms = count * len(steps), design.shape[2]
            stacked = design[rows].reshape(len(rows), -1)
            products = (stacked.T @ stacked).reshape(side, terms, side, terms).transpose(1, 3, 0, 2)
            products = (products + np.tril(products.swapaxes(2, 3), -1))[..., *np.tril_indices(side)]
            lags = self._lag_of[steps[:, None], steps][:, None, :, None]
            places = count**2 * lags + np.arange(count**2).reshape(count, 1, count)
            noise = np.ascontiguousarray(noise + FLOOR * np.eye(side))
            patterns.append(_Pattern(places.reshape(side, side), noise, len(rows), products.reshape(terms**2, -1)))
        return patterns

    def start(self) -> Floats:
        per_field = [0.6, 0.6, LOG_RANGE_MEAN] if self._spatial else [0.8]
        return np.pad(np.repeat(per_field, self._count), (0, self.size - self._ends[2]))

    def _split(self, points: Floats) -> _Coordinates:
        return _Coordinates._make(points[:, first:stop] for first, stop in itertools.pairwise((0, *self._ends, None)))

    def parameters(self, points: Floats) -> Parameters:
        at, ones = self._split(points), np.ones((len(points), self._count))
        shapes = FieldShape(at.sizes, 0 * ones, ones, ones)
        if self._spatial:
            powers = _powers(at.roundness)
            shares = at.growths**2 / _most_growth(at.log_ranges, powers)
            shapes = FieldShape(
                at.sizes * np.sqrt(1 - shares), at.sizes * np.sqrt(shares), np.exp(at.log_ranges), powers
            )
        slopes = np.zeros((len(points), self._count, self._count))
        slopes[:, *self._coupled] = at.couplings / at.sizes[:, self._coupled[1]]
        return Parameters(
            [FieldShape._make(values[:, field] for values in shapes) for field in range(self._count)],
            np.eye(self._count) + slopes + slopes @ slopes,
            at.confounding.sum(axis=1),
        )

    def typical(self, points: Floats) -> Parameters:
        """One point, at each parameter's median."""
        at = self.parameters(points)
        shapes = [FieldShape._make(np.median(shape, axis=1, keepdims=True)) for shape in at.shapes]
        return Parameters(shapes, *(np.median(values, axis=0, keepdims=True) for values in at[1:]))

    def variances(self, at: Parameters) -> Floats:
        """(points, modelled) of each field."""
        each = [list(map(TrueField.variance, part.fields, at.shapes)) for part in self.parts]
        return np.asarray(np.mean(each, axis=0).T)

    def _products(self, points: Floats) -> tuple[Floats, Floats]:
        """The whitened products among the means' terms and the data, and the covariance's log determinant."""
        padded = points[np.minimum(np.arange(len(points) + -len(points) % WIDTH), len(points) - 1)]
        at = self.parameters(padded)
        loadings = np.array([at.loadings.T] * 2, order="C")  # [nugget or smooth, field, variable, point]
        if self.is_confounded:
            loadings[1, 1, 0] += at.confounding
        squares = loadings[:, :, :, None] * loadings[:, :, None]
        products, log_det = np.zeros((self._coefficients + 1,) * 2 + (len(padded),)), np.zeros(len(padded))
        for part in self.parts:
            fields = np.array(list(map(TrueField.at_stencil_lags, part.fields, at.shapes)))  # [field, kind, lag, point]
            covariances = np.zeros((fields.shape[2], self._count**2, len(padded)))
            for field, kind in np.ndindex(self._count, 2):
                covariances += fields[field, kind, :, None] * squares[kind, field].reshape(-1, len(padded))
            flat, summed, variances = (
                covariances.reshape(-1, len(padded)),
                np.zeros((len(part.terms) ** 2, len(padded))),
                [],
            )
            for pattern in part.patterns:
                weights, own = conditional_weights(flat, pattern.places, pattern.errors, self._count)
                summed += pattern.products @ weights
                variances.append(own)
            log_det += [pattern.cells for pattern in part.patterns] @ np.log(variances).sum(axis=1)
            products[part.terms[:, None], part.terms] += summed.reshape(len(part.terms), len(part.terms), -1)
        return products.T[: len(points)], log_det[: len(points)]

    def log(self, points: Floats) -> Floats:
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
        ]
        is_inside = np.hstack(bounds).all(axis=1)
        jacobians = np.log(np.abs(at.growths) / most + 1e-300).sum(axis=1)
        found = np.where(is_inside, jacobians - np.sum(np.hstack(scores) ** 2, axis=1) / 2, -np.inf)
        if is_inside.any():
            with np.errstate(all="ignore"):
                products, log_det = self._products(points[is_inside])
                among, crossed = products[:, :-1, :-1], products[:, :-1, -1:]
                squares = products[:, -1, -1] - np.sum(crossed * np.linalg.solve(among, crossed), axis=(1, 2))
                found[is_inside] -= (log_det + squares + np.log(np.linalg.det(among))) / 2
        return np.where(np.isfinite(found), found, -np.inf)

    def draw_coefficients(self, points: Floats, rng: np.random.Generator) -> Coefficients:
        """The response's, from their normal conditional at each point."""
        products = self._products(points)[0]
        among = products[:, :-1, :-1]
        normals = rng.standard_normal((len(points), self._coefficients, 1))
        drawn = np.linalg.solve(among, products[:, :-1, -1:] + np.linalg.cholesky(among) @ normals)[..., 0]
        means = np.stack([drawn[:, part.terms[:-1]].reshape(len(points), self._count, -1) for part in self.parts])
        # The residual is the response less its slopes times the others.
        residual = np.linalg.inv(self.parameters(points).loadings)[:, 0]
        of_residual = np.einsum("bj,pbjq->pbq", residual, means)
        slopes = np.zeros((len(points), self._count + len(self.exact)))
        slopes[:, self.modelled] = -residual
        slopes[:, self.exact] = of_residual[0, :, 1:]
        return Coefficients(slopes[:, 1:], of_residual[..., 0].T)
