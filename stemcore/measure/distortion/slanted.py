"""An interface that lies along neither scan axis. No distortion of the scan can mimic one."""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from stemcore.measure.distortion.profiles import FEWEST_LINES, Lattice, Lines, interpolation
from stemcore.runtime.arrays import Floats

_LEAST_SLANT = 8.0  # degrees from either axis: nearer to one, little of the interface is left to tell it by
_ANGLE_STEP = 6.0  # degrees
_MOST_INTERFACES = 2  # parallel, as of a layer; more would fit any smooth strain
_LEAST_STRAIN = 0.007  # a smooth warp of a real frame passes for up to a half percent
_EXPLAINED = 0.93  # of the smooth variation that is no function of x plus one of y; bowed planes reach 0.85
_CLEAR = 60.0  # the sum of squares that an interface must explain, in variances of one column
_END = 2.0  # cells at either end, where no interface is sought
_MOST_COLUMNS = 2000


class Interfaces(NamedTuple):
    """Parallel straight lines, at which the specimen's strain changes."""

    angle: float  # radians, of their normal
    places: Floats  # along that normal

    def beyond(self, points: Floats) -> Floats:
        """(n, interfaces) distances, negative before each."""
        return np.asarray((points @ (np.cos(self.angle), np.sin(self.angle)))[:, None] - self.places)

    def terms(self, points: Floats, cell: float) -> Floats:
        """Each one's bend, and what a small error in its place or its angle would add."""
        beyond, along = self.beyond(points), points @ (-np.sin(self.angle), np.cos(self.angle))
        turned = (beyond > 0) * (along - along.mean())[:, None]
        return np.hstack([np.maximum(beyond, 0) / cell, beyond > 0, turned / cell])


def find_slanted(lattice: Lattice) -> Interfaces | None:
    count = len(lattice.cells)
    if count > _MOST_COLUMNS:
        lattice = lattice.only(np.random.default_rng(0).random(count) < _MOST_COLUMNS / count)
    # Bends are drawn on the regular lattice: one of the measured places would explain those places' own noise.
    points, cell = lattice.regular(), lattice.cell_size
    lines = [Lines.along(lattice, axis).places for axis in (0, 1)]
    if min(map(len, lines)) < FEWEST_LINES:
        return None
    terms = np.hstack([lattice.straight_terms(), *map(interpolation, lines, points.T)])
    values, axes = np.linalg.eigh(terms.T @ terms)
    separable = terms @ (axes / np.sqrt(np.maximum(values, 1e-9)))[:, values > 1e-6]

    def left(values: Floats) -> Floats:
        return np.asarray(values - separable @ (separable.T @ values))

    shifts = left(lattice.points)
    whole = float(np.sum(shifts**2))
    rough = float(np.sum((shifts - shifts[KDTree(points).query(points, k=2)[1][:, 1]]) ** 2)) / 2
    if whole - rough < _CLEAR * rough / shifts.size:
        return None

    def fitted(found: Interfaces) -> tuple[float, Floats]:
        """The sum of squares that is left, and each one's change of strain."""
        bends = left(np.maximum(found.beyond(points), 0))
        strains = np.linalg.lstsq(bends, shifts)[0]
        return float(np.sum((shifts - bends @ strains) ** 2)), np.linalg.norm(strains, axis=1)

    def one_more(found: Interfaces) -> tuple[float, Interfaces]:
        along = points @ (np.cos(found.angle), np.sin(found.angle))
        places = np.linspace(along.min() + _END * cell, along.max() - _END * cell, 24)
        known = np.linalg.qr(left(np.maximum(found.beyond(points), 0)))[0]
        bends = left(np.maximum(along[:, None] - places, 0))
        bends -= known @ (known.T @ bends)
        gains = np.sum((bends.T @ shifts) ** 2, axis=1) / (np.sum(bends**2, axis=0) + 1e-9)
        return float(gains.max()), Interfaces(found.angle, np.append(found.places, places[gains.argmax()]))

    slants = np.arange(_LEAST_SLANT + 1, 90 - _LEAST_SLANT, _ANGLE_STEP)
    starts = (one_more(Interfaces(angle, np.zeros(0))) for angle in np.radians([*slants, *(slants + 90)]))
    (gain, found), centre = max(starts, key=lambda start: start[0]), points.mean(axis=0)
    if gain < (whole - rough) / _MOST_INTERFACES:
        return None
    # Of a strain that changes steadily, only the product of x and y is no function of either alone.
    twist = left((points - centre).prod(axis=1, keepdims=True))
    graded = whole - float(np.sum((twist.T @ shifts) ** 2) / (np.sum(twist**2) + 1e-9))
    reach = float(np.abs(points - centre).max())

    def moved(found: Interfaces, steps: Floats) -> Interfaces:
        """In cells; it turns about the crystal's middle."""
        angle = found.angle + steps[0] * cell / reach
        turning = centre @ (np.cos(angle) - np.cos(found.angle), np.sin(angle) - np.sin(found.angle))
        return Interfaces(angle, found.places + cell * steps[1:] + turning)

    for _ in range(_MOST_INTERFACES):
        size = 1 + len(found.places)
        options = {"initial_simplex": np.vstack([np.zeros(size), 0.5 * np.eye(size)]), "xatol": 0.02, "fatol": np.inf}
        best = optimize.minimize(
            lambda steps, found=found: fitted(moved(found, steps))[0],
            np.zeros(size),
            method="Nelder-Mead",
            options=options,
        )
        found = moved(found, best.x)
        squares, strains = fitted(found)
        is_slanted = _LEAST_SLANT <= np.degrees(found.angle) % 90 <= 90 - _LEAST_SLANT
        if whole - squares > _EXPLAINED * (whole - rough):
            is_real = is_slanted and strains.min() > _LEAST_STRAIN and squares < graded
            return _in_the_image(found, points, lattice) if is_real else None
        found = one_more(found)[1]
    return None


def _in_the_image(found: Interfaces, regular: Floats, lattice: Lattice) -> Interfaces | None:
    """From their places on the regular lattice. None if one has gone to the crystal's end, to fit a relaxed surface."""
    beyond, cell = found.beyond(regular), lattice.cell_size
    if min(beyond.max(axis=0).min(), -beyond.min(axis=0).max()) < _END * cell:
        return None
    moves = np.average(found.beyond(lattice.points) - beyond, 0, np.exp(-np.abs(beyond) / cell))
    return Interfaces(found.angle, found.places + moves)
