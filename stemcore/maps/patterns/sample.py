"""A map as its descriptions see it, with maps of the same crystal in which there is nothing to find."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from stemcore.locate.geometry import EIGHT_AROUND, cell_size
from stemcore.maps.field import Field
from stemcore.maps.sublattice import Sublattice, averaging, stencil_matrix
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd
from stemcore.runtime.memory import remembered

FEWEST_COLUMNS = 16
TREND = 3  # the degree of the smooth surface that a sharp description must stand out from
FLEXIBLE = 7  # the same, of the most flexible smooth description
_FEW = 24  # draws, where only their rough level matters
_CELLS_A_DEGREE = 2.5  # a polynomial with more terms could follow single planes
_LONE = 4.5  # sds from all of its neighbours but one: a defect or a bad fit, and no part of a pattern


@dataclass(frozen=True, eq=False)
class Sample:
    """A map's usable values, as shares of their usual size; or for a displacement, of a cell."""

    own: Sublattice
    kept: Flags  # of the site's columns
    values: Floats  # (n, components)
    nulls: Floats  # (n, components, draws): the errors, and as much disorder from column to column as the map has
    disorder: Floats  # (components,) the sd of that
    noise: Floats  # the same for the errors and the disorder together

    @classmethod
    def of(
        cls, own: Sublattice, fields: list[Field], units: Floats, usable: Flags, is_displacement: bool
    ) -> "Sample | None":
        """Gather the `usable` columns that have every field and are no lone outliers; None if they are too few."""
        kept = usable & np.all([field.defined for field in fields], axis=0)
        if kept.sum() < FEWEST_COLUMNS:
            return None
        values = np.column_stack([field.values for field in fields]) / units
        kept[kept] = ~_are_lone(own.only(kept), values[kept])
        own = own.only(kept)
        values = values[kept]
        errors: Floats = np.stack([field.errors[:, kept].T for field in fields], axis=1)
        errors /= units[:, None]
        disorder, noise = _roughness(own, values, errors)
        rng = np.random.default_rng(0)
        white = rng.standard_normal(errors.shape, np.float32)
        if is_displacement:
            # As much again is taken to come from the neighbours, each of which several columns share.
            neighbours, around = np.unique(own.around, return_inverse=True)
            theirs = rng.standard_normal((len(neighbours), *errors.shape[1:]), np.float32)
            white -= sum(theirs[at] for at in around.reshape(own.around.shape).T) / own.around.shape[1]
        return cls(own, kept, values, errors + white * disorder[:, None].astype(np.float32), disorder, noise)

    @property
    def cell(self) -> float:
        return cell_size(self.own.vectors)

    def surface(self, degree: int) -> Floats:
        """Return orthonormal polynomials (n, terms) up to this degree, with the constant first."""
        return remembered(self, degree, lambda: self._polynomials(degree))

    def _polynomials(self, degree: int) -> Floats:
        points = self.own.square_points - self.own.square_points.mean(axis=0)
        along = points @ np.linalg.eigh(points.T @ points)[1]
        extents = np.ptp(along, axis=0) + 1e-9
        degrees = np.clip((extents / self.cell / _CELLS_A_DEGREE).astype(int), 1, max(degree, 1))
        scaled = 2 * (along - along.min(axis=0)) / extents - 1
        first, second = (legendre.legvander(coordinate, degree) for coordinate in scaled.T)
        powers = [(i, k) for i in range(degrees[0] + 1) for k in range(degrees[1] + 1) if i + k <= degree]
        return orthonormal(np.column_stack([first[:, i] * second[:, k] for i, k in powers]))

    def sds(self, contrasts: Floats) -> Floats:
        """Return the sds (contrasts, components) that weighted sums of the map have where there is nothing to find."""
        by_chance = np.tensordot(contrasts.astype(np.float32), self.nulls, (0, 0))
        return np.asarray(np.sqrt(np.mean(by_chance**2, axis=-1) + 1e-30))

    def score(self, contrasts: Floats) -> Floats:
        """Return weighted sums of the map (contrasts, components), each over its sd."""
        return np.asarray(contrasts.T @ self.values / self.sds(contrasts))

    def unexplained(self, terms: Floats) -> Floats:
        """Return each component's variance that these terms leave and that is not the errors'."""
        left = np.sum(residuals(terms, self.values) ** 2, axis=0) / max(len(terms) - terms.shape[1], 1)
        return np.asarray(np.maximum(left - self.noise**2 + self.disorder**2, 0))

    def misfit(self, terms: Floats, searched: int = 0) -> float:
        """Return Mallows' Cp for orthonormal terms that a search over so many further parameters has chosen."""
        parameters = terms.shape[1] * self.components + searched
        return float(np.sum((residuals(terms, self.values) / self.noise) ** 2) + 2 * parameters)

    @property
    def components(self) -> int:
        return self.values.shape[1]

    def pairs(self, apart: int = 1) -> tuple[Ints, Ints]:
        """Return the rows of all pairs of columns that are so many cells apart along either lattice vector."""
        nexts = self.own.nearest[:, :2] if apart == 1 else self.own.beside(apart * np.eye(2, dtype=int))
        return np.nonzero(nexts >= 0)[0], nexts[nexts >= 0]

    def structure(self, terms: Floats, doubt: float = 0.0, apart: int = 1) -> Floats:
        """Return each component's variance that neighbours share of what these terms leave, beyond the errors'.

        The errors' share is taken to be `doubt` sds larger than it is on average.
        """
        first, second = self.pairs(apart)
        nulls = self.nulls if doubt else self.nulls[..., :_FEW]
        left = residuals(terms.astype(np.float32), np.dstack([self.values.astype(np.float32), nulls]))
        shared = np.einsum("nkd,nkd->kd", left[first], left[second]) / max(len(first), 1)
        seen = shared[:, 0]
        by_chance = shared[:, 1:]
        return np.asarray(np.maximum(seen - by_chance.mean(axis=1) - doubt * by_chance.std(axis=1), 0))

    @cached_property
    def spread(self) -> float:
        """How far from the frame's mean 95% of the means over three by three cells lie, as measured."""
        local = averaging(stencil_matrix(self.own.cells, np.ones((3, 3)))) @ self.values
        return float(np.quantile(np.abs(local - self.values.mean(axis=0)), 0.95, axis=0).max())


def orthonormal(terms: Floats) -> Floats:
    """Make terms (n, k) orthonormal in their order, and drop those that add nothing."""
    basis, triangle = np.linalg.qr(terms)
    return np.asarray(basis[:, np.abs(np.diag(triangle)) > 1e-7 * np.abs(triangle).max()])


def residuals(basis: Floats, values: Floats) -> Floats:
    """Return what a least-squares fit of an orthonormal basis (n, k) leaves of values (n, ...)."""
    flat = values.reshape(len(values), -1)
    return np.asarray(flat - basis @ (basis.T @ flat)).reshape(values.shape)


def _are_lone(own: Sublattice, values: Floats) -> Flags:
    """Say which columns are unlike all their neighbours but one. A column of an odd plane has two like it."""
    around = own.beside(EIGHT_AROUND)
    steps = np.where(around[..., None] < 0, np.nan, values[around] - values[:, None])
    known = steps[around >= 0]
    if len(known) == 0:
        return np.zeros(len(values), bool)
    sds = robust_sd(known, axis=0) / np.sqrt(2) + 1e-30
    distances = np.abs(steps / sds).max(axis=-1)
    second_nearest = np.sort(distances, axis=1)[:, 1]
    return np.asarray(second_nearest > _LONE)


def _roughness(own: Sublattice, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Return each component's sd of disorder between single columns, and that of disorder and errors together.

    They come from second differences along whichever lattice vector has the smaller, so that no pattern counts.
    """
    seen = []
    expected = []
    for vector in (0, 1):
        ahead = own.across_edges[:, vector]
        behind = own.across_edges[:, vector + 2]
        rows = np.flatnonzero((ahead >= 0) & (behind >= 0))
        if len(rows) >= FEWEST_COLUMNS // 2:
            triples = (behind[rows], rows, ahead[rows])
            seen.append(_variance_from_bends(values, *triples))
            expected.append(_variance_from_bends(errors[..., :_FEW], *triples).mean(axis=-1))
    if seen:
        quieter = np.argmin(np.add(seen, expected), axis=0)
        disorder = np.maximum(np.choose(quieter, np.subtract(seen, expected)), 0)
    else:
        disorder = values.var(axis=0) + 1e-30
    return np.sqrt(disorder), np.sqrt(disorder + errors.var(axis=0).mean(axis=-1) + 1e-30)


def _variance_from_bends(values: Floats, behind: Ints, middle: Ints, ahead: Ints) -> Floats:
    """Estimate the variance of independent values, whose second differences have six times as much."""
    return np.asarray(robust_sd(values[ahead] + values[behind] - 2 * values[middle], axis=0) ** 2 / 6)
