"""The posterior density of one relation, with the true values and all linear coefficients integrated out.

    true held      = its mean + a field
    true covariate = its mean + a multiple of the true held + a field
    true response  = its mean + slope · true covariate + held_slope · true held + a field, the residual
    measured       = true + errors, whose covariance between variables and cells is the measurement's

A field is the process layer's: a part that is each column's own, and one that falls off exponentially, here with a
power of the distance from the first to the second. If a covariate is smoother than the model allows, its noise passes
for detail, and the slope is corrected too little. If the residual is, chance likeness of patches passes for a slope.
A variable that is exact is not modelled, but is a term in the others' means. The two regressions take all covariates
as exact and have no errors, and the simple one has no exponential part. Variables are scaled to an sd of 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from stemcore.models.relation.layout import Layout
from stemcore.models.relation.variables import REACH, Variable
from stemcore.runtime.arrays import Floats, Ints

SIZE_SD, PULL_SD = 3.0, 3.0  # of the half-normal prior on a field's size, and the normal ones on its pull on others
LOG_RANGE = (float(np.log(4)), 1.0)  # in spacings, as for the paper's question
FLOOR = 1e-6  # variance that keeps a covariance from being singular
SHORTEST_RANGE = 0.7  # spacings: a shorter one is each column's own part in disguise
_ROUNDEST = 0.99  # of the way to a Gaussian fall, which would make covariances singular
_SMALLEST = 1e-4  # size
_MOST_POOLED, _BORROWED = 2000, 4  # cells


def pooled_errors(errors: Floats, layout: Layout) -> list[Floats]:
    """For each pattern, the covariance over its cells and variables, from draws (draws, n, variables).

    Each is a sum of squares, and so a covariance even in the directions that have hardly any noise.
    """
    errors = errors - errors.mean(axis=1, keepdims=True)

    def covariance(rows: Ints) -> Floats:
        drawn = errors[:, rows[:: 1 + len(rows) // _MOST_POOLED]].reshape(-1, rows.shape[1] * errors.shape[2])
        return np.asarray(drawn.T @ drawn / len(drawn))

    # Cells at the crystal's edge are measured less well; but a rare pattern must borrow from the rest.
    return [
        np.average([covariance(rows), covariance(layout.whole[:, steps])], 0, (len(rows), _BORROWED))
        for steps, rows in layout.patterns
    ]


class _Field:
    """One variable's covariances between the cells of a stencil."""

    def __init__(self, variable: Variable, layout: Layout) -> None:
        self._variable, self._vectors = variable, layout.vectors
        lags, places = np.unique((layout.steps[:, None] - layout.steps).reshape(-1, 2), axis=0, return_inverse=True)
        self._places, felt = places.reshape(len(layout.steps), -1), np.argwhere(np.abs(variable.echo) > 1e-3)
        steps, weights = felt - 2 * REACH, variable.echo[tuple(felt.T)]
        self._own = (lags[:, None] == steps).all(axis=2) @ weights
        if variable.is_gradient:
            steps, weights = np.zeros((1, 2), int), np.ones(1)
        distances = np.linalg.norm((lags[:, None] - steps) @ layout.vectors, axis=2)
        self._distances, at = np.unique(distances.round(9), return_inverse=True)
        self._sums = np.zeros((len(self._distances), len(lags)))
        np.add.at(self._sums, (at.reshape(distances.shape), np.arange(len(lags))[:, None]), weights)

    def covariances(self, own: Floats, smooth: Floats, reach: Floats, power: Floats) -> Floats:
        falling = _falling(self._distances, smooth[:, None], reach[:, None], power[:, None]) @ self._sums
        return np.asarray((own[:, None] ** 2 * self._own + falling)[:, self._places])

    def at_lags(self, lags: Ints, own: float, smooth: Floats, reach: Floats, power: Floats) -> Floats:
        """For one point, over a grid of lags that wraps round."""
        falling = _falling(np.linalg.norm(lags @ self._vectors, axis=-1), smooth, reach, power)
        direct = falling * self._variable.is_gradient
        spread = own**2 * ~lags.any(axis=-1) + falling - direct
        return np.asarray(direct + ndimage.convolve(spread, self._variable.echo, mode="wrap"))


def _falling(distances: Floats, smooth: Floats, reach: Floats, power: Floats) -> Floats:
    """`smooth` is this part's root semivariance between neighbours, which the data fix best."""
    return np.asarray(np.exp(-((distances / reach) ** power)) * smooth**2 / -np.expm1(-(reach**-power)))


def _powers(roundings: Floats) -> Floats:
    return np.asarray(1 + _ROUNDEST * ndtr(roundings))


def _steepest_rise(log_ranges: Floats, powers: Floats) -> Floats:
    return np.asarray(
        np.expm1(-np.exp(powers * (np.log(3) - log_ranges))) / np.expm1(-np.exp(-powers * log_ranges)) - 1
    )


class _Part(NamedTuple):
    fields: list[_Field]
    # For each pattern: its places in the flat covariance, its errors, its cells' number, and their summed products.
    patterns: list[tuple[Ints, Floats, int, Floats]]


class Points(NamedTuple):
    """Parameters, for many points at once."""

    own: Floats  # (points, modelled)
    smooth: Floats
    reach: Floats
    power: Floats
    loadings: Floats  # (points, modelled, modelled): what each variable has of each field


class Density:
    """A point holds the fields' sizes; if they are spatial, their rises, their log ranges and the normal scores of
    their powers; and then the pulls.

    A size is the root of the semivariance between neighbours, and a rise the root of its relative growth by three
    cells apart. The data fix both whatever the range. The smooth part's share of the first has a uniform prior.
    """

    def __init__(
        self,
        parts: Sequence[Sequence[Variable]],
        layout: Layout,
        errors: list[Floats] | None = None,
        spatial: bool = True,
    ) -> None:
        """`errors` stand in for those pooled from the draws."""
        self.modelled = [0, *(place for place, variable in enumerate(parts[0]) if place and not variable.is_exact)]
        self.exact = [place for place in range(len(parts[0])) if place not in self.modelled]
        self._count, self._spatial = len(self.modelled), spatial
        self._pulled = np.triu_indices(self._count, 1)
        self._ends = np.cumsum([self._count, *[self._count * spatial] * 3])
        self.size = int(self._ends[-1]) + len(self._pulled[0])
        self._parts = [self._summed(part, layout, errors) for part in parts]
        # Each part has its own intercepts, and all share the exact variables' coefficients.
        terms = np.arange(self._count * (1 + len(self.exact))).reshape(self._count, -1)
        self.coefficients = terms.size + self._count * (len(parts) - 1)
        self._terms = []
        for number in range(len(parts)):
            own = terms.copy()
            own[:, 0] = terms.size + self._count * (number - 1) + np.arange(self._count) if number else own[:, 0]
            self._terms.append(np.append(own, self.coefficients))

    def _summed(self, part: Sequence[Variable], layout: Layout, errors: list[Floats] | None) -> _Part:
        count, size = self._count, self._count * len(layout.steps)
        values = np.column_stack([part[place].values for place in self.modelled])
        fixed = np.column_stack([np.ones(len(values)), *(part[place].values for place in self.exact)])
        design = np.dstack([np.einsum("nq,jk->njkq", fixed, np.eye(count)).reshape(len(values), count, -1), values])
        patterns: list[tuple[Ints, Floats, int, Floats]] = []
        errors = errors or pooled_errors(np.dstack([part[place].errors for place in self.modelled]), layout)
        for (steps, rows), noise in zip(layout.patterns, errors, strict=True):
            places, stacked = (count * steps[:, None] + np.arange(count)).ravel(), design[rows].reshape(len(rows), -1)
            products = (
                (stacked.T @ stacked).reshape(len(places), -1, len(places), design.shape[2]).transpose(0, 2, 1, 3)
            )
            patterns.append(
                (
                    size * places[:, None] + places,
                    noise + FLOOR * np.eye(len(places)),
                    len(rows),
                    products.reshape(len(places) ** 2, -1),
                )
            )
        return _Part([_Field(part[place], layout) for place in self.modelled], patterns)

    def start(self) -> Floats:
        per_field = [0.6, 0.6, LOG_RANGE[0]] if self._spatial else [0.8]
        return np.pad(np.repeat(per_field, self._count), (0, self.size - self._ends[2]))

    def unpack(self, points: Floats) -> Points:
        """A pull is a slope times the size of the field that it multiplies, which stays known where that is faint."""
        count = self._count
        sizes, rises, ranges, roundings, pulls = np.hsplit(points, self._ends)
        own, smooth, reach, power = sizes, 0 * sizes, 1 + 0 * sizes, 1 + 0 * sizes
        if self._spatial:
            power = _powers(roundings)
            shares = rises**2 / _steepest_rise(ranges, power)
            own, smooth, reach = sizes * np.sqrt(1 - shares), sizes * np.sqrt(shares), np.exp(ranges)
        slopes = np.zeros((len(points), count, count))
        slopes[:, *self._pulled] = pulls / sizes[:, self._pulled[1]]
        return Points(own, smooth, reach, power, np.eye(count) + slopes + slopes @ slopes)

    def variances(self, at: Points) -> Floats:
        """(points, modelled) of each field."""
        each = [
            [field.covariances(*(part[:, k] for part in at[:4]))[:, 0, 0] for k, field in enumerate(own.fields)]
            for own in self._parts
        ]
        return np.asarray(np.mean(each, axis=0).T)

    def covariances_at(self, lags: Ints, at: Points) -> Floats:
        """(parts, modelled, the grid of lags) of each field, at the first of these points."""
        return np.array(
            [
                [field.at_lags(lags, *(part[0, k] for part in at[:4])) for k, field in enumerate(own.fields)]
                for own in self._parts
            ]
        )

    def products(self, points: Floats) -> tuple[Floats, Floats]:
        """The whitened products among the means' terms and the data, and the covariance's log determinant."""
        at, count = self.unpack(points), self._count
        products, log_det = np.zeros((len(points), self.coefficients + 1, self.coefficients + 1)), np.zeros(len(points))
        shares = np.einsum("bjk,blk->bkjl", at.loadings, at.loadings).reshape(len(points), count, -1)
        for part, terms in zip(self._parts, self._terms, strict=True):
            fields = [field.covariances(*(value[:, k] for value in at[:4])) for k, field in enumerate(part.fields)]
            cells = len(fields[0][0])
            true = np.stack(fields, axis=-1).reshape(len(points), -1, count) @ shares
            true = true.reshape(-1, cells, cells, count, count).transpose(0, 1, 3, 2, 4).reshape(len(points), -1)
            summed: Floats = np.zeros(1)
            for places, errors, number, sums in part.patterns:
                last = np.linalg.solve(true[:, places] + errors, np.eye(len(places))[None, :, -count:])
                precision = last[:, -count:]  # of a cell, given its neighbours
                weights = last @ np.linalg.inv(precision) @ last.transpose(0, 2, 1)
                summed = summed + weights.reshape(len(points), -1) @ sums
                log_det -= number * np.log(np.linalg.det(precision))
            products[:, terms[:, None], terms] += np.reshape(summed, (-1, len(terms), len(terms)))
        return products, log_det

    def log(self, points: Floats) -> Floats:
        sizes, rises, ranges, roundings, pulls = np.hsplit(points, self._ends)
        steepest = _steepest_rise(np.clip(ranges, -1, 10), _powers(roundings))
        is_inside = np.hstack(
            [sizes > _SMALLEST, rises > 0, rises**2 < steepest, ranges > np.log(SHORTEST_RANGE), ranges < 9]
        ).all(axis=1)
        standard = np.hstack([sizes / SIZE_SD, (ranges - LOG_RANGE[0]) / LOG_RANGE[1], roundings, pulls / PULL_SD])
        jacobians = np.log(np.abs(rises) / steepest + 1e-300).sum(axis=1)
        found = np.where(is_inside, jacobians - np.sum(standard**2, axis=1) / 2, -np.inf)
        if is_inside.any():
            with np.errstate(all="ignore"):
                products, log_det = self.products(points[is_inside])
                among, crossed = products[:, :-1, :-1], products[:, :-1, -1:]
                squares = products[:, -1, -1] - np.sum(crossed * np.linalg.solve(among, crossed), axis=(1, 2))
                found[is_inside] -= (log_det + squares + np.log(np.linalg.det(among))) / 2
        return np.where(np.isfinite(found), found, -np.inf)

    def draw_slopes(self, points: Floats, rng: np.random.Generator) -> Floats:
        """(points, covariates): of the response on the covariate, and on the one that is held."""
        products, loadings = self.products(points)[0], self.unpack(points).loadings
        among, kicks = products[:, :-1, :-1], rng.standard_normal((len(points), self.coefficients, 1))
        drawn = np.linalg.solve(among, products[:, :-1, -1:] + np.linalg.cholesky(among) @ kicks)[..., 0]
        means = drawn[:, self._terms[0][:-1]].reshape(len(points), self._count, -1)[..., 1:]
        # The residual is the response less its slopes times the others.
        residual, slopes = np.linalg.inv(loadings)[:, 0], np.zeros((len(points), self._count + len(self.exact)))
        slopes[:, self.modelled], slopes[:, self.exact] = -residual, np.einsum("bj,bjq->bq", residual, means)
        return slopes[:, 1:]
