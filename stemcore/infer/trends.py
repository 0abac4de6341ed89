"""Slow variation across the frame, as a polynomial whose degree the data choose."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from stemcore.runtime.arrays import Floats, Ints

_HIGHEST_DEGREE = 8
_POINTS_PER_TERM = 20


@dataclass(frozen=True, eq=False)
class Surface:
    """A polynomial in x and y, whose mean is zero over the points that it was fitted to."""

    middle: Floats
    reach: Floats
    coefficients: Floats  # of Legendre polynomials, [degree in x, degree in y]

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, points: Floats) -> Floats:
        x, y = ((points - self.middle) / self.reach).T
        return legendre.legval2d(x, y, self.coefficients)

    def gradient(self, points: Floats) -> Floats:
        """Give the rise over one pixel in x and in y, at each point."""
        return np.column_stack([self(points + step / 2) - self(points - step / 2) for step in np.eye(2)])


FLAT = Surface(np.zeros(2), np.ones(2), np.zeros((1, 1)))


def fit_surface(points: Floats, values: Floats, groups: Ints | None = None) -> Surface:
    """Fit the surface whose degree has the best BIC, so that a frame without a trend gets none.

    Each of the `groups` has its own level and its own noise.
    """
    groups = np.zeros(len(points), int) if groups is None else groups
    middle = (points.max(axis=0) + points.min(axis=0)) / 2
    reach = np.maximum(np.ptp(points, axis=0) / 2, 1)
    x_terms, y_terms = (legendre.legvander(axis, _HIGHEST_DEGREE) for axis in ((points - middle) / reach).T)
    powers = [(i, degree - i) for degree in range(1, _HIGHEST_DEGREE + 1) for i in range(degree + 1)]
    table = np.column_stack([x_terms[:, i] * y_terms[:, k] for i, k in powers] + [values])
    for group in np.unique(groups):
        table[groups == group] -= table[groups == group].mean(axis=0)
    noise = np.array([_roughness(values[groups == group]) for group in range(groups.max() + 1)])
    if not noise.all():
        return FLAT
    table /= noise[groups, None]
    products = table.T @ table  # the values come last, after the terms in order of degree

    best = FLAT
    best_score = len(points) * np.log(products[-1, -1])
    for degree in range(1, _HIGHEST_DEGREE + 1):
        count = degree * (degree + 3) // 2
        if degree > 1 and count * _POINTS_PER_TERM > len(points):
            break
        fitted = np.linalg.lstsq(products[:count, :count], products[:count, -1], rcond=1e-8)[0]
        squares = max(products[-1, -1] - fitted @ products[:count, -1], 1e-12 * products[-1, -1])
        score = len(points) * np.log(squares) + count * np.log(len(points))
        if score < best_score:
            coefficients = np.zeros((degree + 1, degree + 1))
            coefficients[tuple(np.transpose(powers[:count]))] = fitted
            best = Surface(middle, reach, coefficients)
            best_score = score
    if best is not FLAT:
        best.coefficients[0, 0] -= best(points).mean()
    return best


def _roughness(values: Floats) -> float:
    """Give a noise level that a trend does not inflate, since columns in lattice order are mostly neighbours."""
    return float(np.mean(np.abs(np.diff(values))))
