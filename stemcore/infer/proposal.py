"""A mixture of Student's t densities, fitted to weighted points (Cappé et al. 2008, Stat. Comput. 18, 447)."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from stemcore.runtime.arrays import Floats

_FREEDOM = 4  # tails heavy enough to cover a skewed density
_EM_STEPS = 8
_POOLED = 2.0  # points for each parameter, with the whole sample's covariance, that keep a component from collapsing


class Mixture(NamedTuple):
    """A mixture of Student's t densities. Its draws are functions of standard normals, so they can be made ahead."""

    shares: Floats
    centres: Floats  # (components, parameters)
    roots: Floats  # of the scale matrices
    inverse_roots: Floats

    @classmethod
    def of(cls, shares: Floats, centres: Floats, scales: Floats) -> "Mixture":
        roots = np.linalg.cholesky(scales + 1e-12 * np.eye(centres.shape[1]))
        return cls(shares / shares.sum(), centres, roots, np.linalg.inv(roots))

    def normals(self, rng: np.random.Generator, shape: tuple[int, ...], spare: int = 0) -> Floats:
        """Draw all that is random in an array of steps or draws.

        Along the last axis are the caller's `spare` values, those of a chi-square, one that chooses the component,
        and one for each parameter.
        """
        return rng.standard_normal((*shape, spare + _FREEDOM + 1 + self.centres.shape[1]))

    def steps(self, normals: Floats) -> tuple[Floats, Floats]:
        """Give the centres of components that are chosen at random, and a normal step with each one's scale."""
        chosen = np.searchsorted(np.cumsum(self.shares[:-1]), ndtr(normals[..., _FREEDOM]))
        return self.centres[chosen], np.einsum("...pq,...q->...p", self.roots[chosen], normals[..., _FREEDOM + 1 :])

    def draw(self, normals: Floats) -> Floats:
        centres, steps = self.steps(normals)
        return np.asarray(centres + steps / np.sqrt(np.mean(normals[..., :_FREEDOM] ** 2, axis=-1, keepdims=True)))

    def densities(self, points: Floats) -> Floats:
        """Give each component's density times its share, up to a constant, as (components, points)."""
        steps = self.inverse_roots @ (np.ascontiguousarray(points.T) - self.centres[..., None])
        squared_distances = np.einsum("kpn,kpn->kn", steps, steps)
        falls = np.log(1 + squared_distances / _FREEDOM) * (-(_FREEDOM + points.shape[1]) / 2)
        peaks = self.shares * np.einsum("kii->ki", self.inverse_roots).prod(axis=1)
        return np.asarray(peaks[:, None] * np.exp(falls))

    def log(self, points: Floats) -> Floats:
        return np.asarray(np.log(self.densities(points).sum(axis=0)))


def fitted_mixture(points: Floats, weights: Floats, components: int, rng: np.random.Generator) -> Mixture:
    """Fit a mixture by expectation and maximisation, starting with components on points drawn by weight."""
    weights = weights * weights.sum() / np.sum(weights**2)  # they then add up to the effective number of points
    size = points.shape[1]
    whole = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    starts = points[rng.choice(len(points), components, p=weights / weights.sum())]
    mixture = Mixture.of(np.ones(components), starts, np.tile(whole, (components, 1, 1)))
    for _ in range(_EM_STEPS if components > 1 else 1):
        densities = mixture.densities(points) + 1e-300
        members = weights * densities / densities.sum(axis=0)
        counts = members.sum(axis=1) + 1e-9
        centres = members @ points / counts[:, None]
        deviations = points - centres[:, None]
        sums = (members[..., None] * deviations).swapaxes(1, 2) @ deviations
        scales = (sums + _POOLED * size * whole) / (counts + _POOLED * size)[:, None, None]
        mixture = Mixture.of(counts + size, centres, scales * (_FREEDOM - 1) / _FREEDOM)
    return mixture
