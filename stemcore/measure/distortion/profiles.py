"""How far the columns lie from a straight lattice, averaged along each line of one scan axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.interpolate import CubicSpline

from stemcore.runtime.arrays import Flags, Floats, Ints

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
        return self.cases[..., 0]

    def only(self, kept: Flags) -> "Lattice":
        return Lattice(self.cells[kept], self.grain[kept], self.cases[kept], self.cell_size)

    def regular(self) -> Floats:
        """Where a straight lattice would have the columns. Their own errors must not choose their lines."""
        return np.asarray(self.points - less_fitted(self.points, self.straight_terms()))

    def straight_terms(self) -> Floats:
        """(n, terms) of which each grain's own lattice is made."""
        terms = []
        for own in self.grain == np.unique(self.grain)[:, None]:
            centred = (self.cells - self.cells[own].mean(axis=0)) / np.sqrt(own.sum())
            terms += [own * 1.0, *(centred.T * own)]
        return np.column_stack(terms)


class Lines(NamedTuple):
    """Columns in groups at about one place along an axis. Where planes lie across the axis, each is one group."""

    places: Floats
    means: sparse.csr_array  # (lines, n)

    @classmethod
    def along(cls, lattice: Lattice, axis: int) -> "Lines":
        x = lattice.regular()[:, axis]
        steps = np.linalg.lstsq(
            np.column_stack([lattice.cells, np.ones(len(x))])[lattice.grain == 0], x[lattice.grain == 0]
        )[0]
        step = max(np.abs(steps[:2]).max(), 0.7 * lattice.cell_size)
        phase = np.angle(np.exp(2j * np.pi * x / step).sum()) / (2 * np.pi)
        numbers = np.rint(x / step - phase).astype(int)
        numbers = (numbers - numbers.min()) // (1 + np.ptp(numbers) // _MOST_LINES)
        counts = np.bincount(numbers)
        means = sparse.csr_array((1 / counts[numbers], (numbers, np.arange(len(x)))))[counts >= _FEWEST_IN_A_LINE]
        return cls(means @ x, means)


def interpolation(places: Floats, x: Floats) -> Floats:
    """(points, places): a natural spline, which is held level from one step beyond its ends."""
    step = np.ptp(places) / (len(places) - 1)
    return np.asarray(
        CubicSpline(places, np.eye(len(places)), bc_type="natural")(np.clip(x, places[0] - step, places[-1] + step))
    )


@dataclass(frozen=True, eq=False)
class Profile:
    """Arrays that follow `places` have the shift in x and the shift in y along their first axis."""

    places: Floats
    shifts: Floats
    noise: Floats  # covariances of the shifts: of what does not belong to whole lines
    stated: Floats  # and of the errors that whole lines are known to share
    cell_size: float


def less_fitted(values: Floats, terms: Floats) -> Floats:
    flat = values.reshape(len(values), -1)
    return np.asarray(
        flat - terms @ (np.linalg.pinv(terms.T @ terms, 1e-10, hermitian=True) @ (terms.T @ flat))
    ).reshape(values.shape)


def profiles_of(lattice: Lattice, specimen: Floats | None = None) -> dict[int, Profile]:
    """For each axis that has enough lines. `specimen` are further terms, which are fitted with the profiles."""
    lines = {axis: found for axis in (0, 1) if len((found := Lines.along(lattice, axis)).places) >= FEWEST_LINES}
    if not lines:
        return {}
    own, regular = (
        np.column_stack([lattice.straight_terms(), *([] if specimen is None else [specimen])]),
        lattice.regular(),
    )
    bases = [interpolation(found.places, regular[:, axis]) for axis, found in lines.items()]
    flat, terms = less_fitted(lattice.cases, own).reshape(len(own), -1), less_fitted(np.hstack(bases), own)
    # A straight profile is part of the lattice; the ridge leaves it there.
    fitted = np.linalg.solve(terms.T @ terms + _RIDGE * np.eye(terms.shape[1]), terms.T @ flat)
    left, profiles = flat - terms @ fitted, {}
    for (axis, each), basis, part in zip(lines.items(), bases, np.split(fitted, [bases[0].shape[1]]), strict=False):
        level = less_fitted(each.means @ (left + basis @ part), np.vander(each.places - each.places.mean(), 2))
        replicas = _replicas(each.means, regular[:, 1 - axis], left)
        profiles[axis] = _profile(
            lattice, Lines(each.means @ lattice.points[:, axis], each.means), level.reshape(len(level), 2, -1), replicas
        )
    return profiles


def _replicas(means: sparse.csr_array, across: Floats, left: Floats) -> Floats:
    """(replicas, lines, 2, cases): the lines' means under weights that wave along them.

    The scan moves a line as a whole, so these hold all else that a profile does: noise, disorder, and real strain.
    """
    lines, columns = means.nonzero()
    order = np.lexsort((across[columns], lines))
    lines, columns, counts = lines[order], columns[order], np.diff(means.indptr)
    along = (np.arange(len(lines)) - means.indptr[lines] + 0.5) / counts[lines]
    waves = range(1, min(_REPLICAS, int(np.median(counts)) - 1) + 1)
    weights = (np.sqrt(2) * np.cos(np.pi * wave * along) / counts[lines] for wave in waves)
    found = [sparse.csr_array((each, (lines, columns)), means.shape) @ left for each in weights]
    return np.reshape(found, (len(found), means.shape[0], 2, -1))


def _profile(lattice: Lattice, lines: Lines, level: Floats, replicas: Floats) -> Profile:
    waves, counts = fft.dct(np.eye(len(level)), norm="ortho", axis=0), np.diff(lines.means.indptr)
    scale = np.sqrt(counts.mean() / counts)  # a short line's mean is noisier
    powers = np.mean(np.tensordot(waves / scale, replicas, (1, 1)) ** 2, axis=1)
    seen, expected = ndimage.uniform_filter1d(powers[..., 0], 5, axis=0), powers[..., 1:].mean(axis=-1)
    shared = np.maximum(np.mean(np.tensordot(waves, level[..., 1:], 1) ** 2, axis=-1) - expected, 0)
    # No scan distorts from one cell to the next, but a doubled cell does.
    quick = np.arange(len(level)) > _QUICK * len(level)
    seen[quick] = np.maximum(seen, (waves @ level[..., 0]) ** 2 - shared)[quick]
    noise = np.einsum("wp,wc,wq->cpq", waves * scale, np.maximum(seen, expected) + 1e-12, waves * scale, optimize=True)
    return Profile(
        lines.places,
        level[..., 0].T,
        noise,
        np.einsum("wp,wc,wq->cpq", waves, shared, waves, optimize=True),
        lattice.cell_size,
    )
