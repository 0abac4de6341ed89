"""How far the columns lie from a straight lattice, averaged along each line of one scan axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.interpolate import CubicSpline

from stemcore.runtime.arrays import Flags, Floats, Ints

AXES = (0, 1)  # x and y
# Along a last axis of "cases", a measured value comes first, and then the draws of its error.
MEASURED = 0
ERRORS = slice(1, None)

FEWEST_LINES = 5
_MOST_LINES = 100
_FEWEST_IN_A_LINE = 3
_REPLICAS = 4
_QUICK = 0.7  # of the highest frequency: a period of under three lines
_RIDGE = 1e-4


class Lattice(NamedTuple):
    """The columns of one site that the distortion is judged from."""

    cells: Ints
    grain: Ints
    cases: Floats  # (n, 2, 1 + draws) their positions, and then the errors of those
    cell_size: float

    @property
    def points(self) -> Floats:
        return self.cases[..., MEASURED]

    @property
    def draws(self) -> int:
        return self.cases.shape[-1] - 1

    def only(self, kept: Flags) -> "Lattice":
        return Lattice(self.cells[kept], self.grain[kept], self.cases[kept], self.cell_size)

    def regular(self) -> Floats:
        """Return where a straight lattice would have the columns, whose own errors must not choose their lines."""
        return self.points - less_fitted(self.points, self.straight_terms())

    def straight_terms(self) -> Floats:
        """Return the (n, terms) of which each grain's own straight lattice is a sum."""
        terms = []
        for grain in np.unique(self.grain):
            is_own = self.grain == grain
            centred = (self.cells - self.cells[is_own].mean(axis=0)) / np.sqrt(is_own.sum())
            terms += [is_own.astype(float), *np.where(is_own, centred.T, 0)]
        return np.column_stack(terms)


class Lines(NamedTuple):
    """Columns in groups at about one place along an axis. Where planes lie across the axis, each is one group."""

    places: Floats
    means: sparse.csr_array  # (lines, n) which averages over each line's columns

    @classmethod
    def along(cls, lattice: Lattice, axis: int) -> "Lines":
        x = lattice.regular()[:, axis]
        in_first_grain = lattice.grain == 0
        design = np.column_stack([lattice.cells, np.ones(len(x))])
        *cell_steps, _ = np.linalg.lstsq(design[in_first_grain], x[in_first_grain])[0]
        step = max(np.abs(cell_steps).max(), 0.7 * lattice.cell_size)
        phase = np.angle(np.exp(2j * np.pi * x / step).sum()) / (2 * np.pi)
        planes = np.rint(x / step - phase).astype(int)
        line = (planes - planes.min()) // (1 + np.ptp(planes) // _MOST_LINES)
        counts = np.bincount(line)
        means = sparse.csr_array((1 / counts[line], (line, np.arange(len(x)))))[counts >= _FEWEST_IN_A_LINE]
        return cls(means @ x, means)


@dataclass(frozen=True, eq=False)
class Profile:
    """The mean shifts of the lines along one axis. Each array after `places` is for the shift in x, and then in y."""

    places: Floats
    shifts: Floats
    noise: Floats  # covariances of the shifts: of what does not belong to whole lines
    stated: Floats  # and of the errors that whole lines are known to share
    cell_size: float


def interpolation(places: Floats, x: Floats) -> Floats:
    """Return the (points, places) weights of a natural spline, which is held level from one step beyond its ends."""
    step = np.ptp(places) / (len(places) - 1)
    spline = CubicSpline(places, np.eye(len(places)), bc_type="natural")
    return spline(np.clip(x, places[0] - step, places[-1] + step))


def less_fitted(values: Floats, terms: Floats) -> Floats:
    """Return the residuals of a least-squares fit of (n, terms) to values, along their first axis."""
    flat = values.reshape(len(values), -1)
    coefficients = np.linalg.pinv(terms.T @ terms, 1e-10, hermitian=True) @ (terms.T @ flat)
    return (flat - terms @ coefficients).reshape(values.shape)


def detrended(values: Floats, places: Floats) -> Floats:
    """Subtract a straight line in the places from values, along their first axis."""
    return less_fitted(values, np.vander(places - places.mean(), 2))


def profiles_of(lattice: Lattice, specimen: Floats | None = None) -> dict[int, Profile]:
    """Return the profile along each axis that has enough lines. `specimen` are further terms to fit with them."""
    lines = {axis: Lines.along(lattice, axis) for axis in AXES}
    lines = {axis: own for axis, own in lines.items() if len(own.places) >= FEWEST_LINES}
    if not lines:
        return {}
    known = lattice.straight_terms()
    if specimen is not None:
        known = np.column_stack([known, specimen])
    regular = lattice.regular()

    # Both axes' profiles are fitted at once. A straight profile is part of the lattice; the ridge leaves it there.
    splines = {axis: interpolation(own.places, regular[:, axis]) for axis, own in lines.items()}
    design = less_fitted(np.hstack(list(splines.values())), known)
    shifts = less_fitted(lattice.cases, known).reshape(len(known), -1)
    coefficients = np.linalg.solve(design.T @ design + _RIDGE * np.eye(design.shape[1]), design.T @ shifts)
    residuals = shifts - design @ coefficients

    profiles = {}
    first = 0
    for axis, (places, means) in lines.items():
        fitted = splines[axis] @ coefficients[first : first + len(places)]
        first += len(places)
        line_shifts = detrended(means @ (residuals + fitted), places).reshape(len(places), 2, -1)
        noise, stated = _covariances(means, line_shifts, _replicas(means, regular[:, 1 - axis], residuals))
        measured_places = means @ lattice.points[:, axis]
        profiles[axis] = Profile(measured_places, line_shifts[..., MEASURED].T, noise, stated, lattice.cell_size)
    return profiles


def _replicas(means: sparse.csr_array, across: Floats, residuals: Floats) -> Floats:
    """Return (replicas, lines, 2, cases): the lines' means under weights that wave along them.

    The scan moves a line as a whole, so these hold all else that a profile does: noise, disorder, and real strain.
    """
    lines, columns = means.nonzero()
    order = np.lexsort((across[columns], lines))
    lines = lines[order]
    columns = columns[order]
    counts = np.diff(means.indptr)
    along = (np.arange(len(lines)) - means.indptr[lines] + 0.5) / counts[lines]  # from 0 to 1 in each line
    replicas = []
    for half_periods in range(1, min(_REPLICAS, int(np.median(counts)) - 1) + 1):
        weights = np.sqrt(2) * np.cos(np.pi * half_periods * along) / counts[lines]
        replicas.append(sparse.csr_array((weights, (lines, columns)), means.shape) @ residuals)
    return np.reshape(replicas, (len(replicas), means.shape[0], 2, -1))


def _covariances(means: sparse.csr_array, shifts: Floats, replicas: Floats) -> tuple[Floats, Floats]:
    """Return a profile's `noise` and `stated` covariances, from the power in each of its cosine waves."""
    count = len(shifts)
    waves = fft.dct(np.eye(count), norm="ortho", axis=0)
    columns_a_line = np.diff(means.indptr)
    scale = np.sqrt(columns_a_line.mean() / columns_a_line)  # a short line's mean is noisier
    powers = np.mean(np.tensordot(waves / scale, replicas, (1, 1)) ** 2, axis=1)
    seen = ndimage.uniform_filter1d(powers[..., MEASURED], 5, axis=0)
    expected = powers[..., ERRORS].mean(axis=-1)
    of_errors = np.mean(np.tensordot(waves, shifts[..., ERRORS], 1) ** 2, axis=-1)
    shared = np.maximum(of_errors - expected, 0)
    # No scan distorts from one cell to the next, but a doubled cell does.
    is_quick = np.arange(count) > _QUICK * count
    seen[is_quick] = np.maximum(seen, (waves @ shifts[..., MEASURED]) ** 2 - shared)[is_quick]

    def covariances(basis: Floats, power: Floats) -> Floats:
        return np.einsum("wp,wc,wq->cpq", basis, power, basis, optimize=True)

    return covariances(waves * scale, np.maximum(seen, expected) + 1e-12), covariances(waves, shared)
