"""Find an interface that lies along neither scan axis. No distortion of the scan can mimic one."""

from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from stemcore.measure.distortion.profiles import AXES, FEWEST_LINES, Lattice, Lines, interpolation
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
        """Return the (n, interfaces) distances of points, which are negative before each."""
        return (points @ _normal(self.angle))[:, None] - self.places

    def terms(self, points: Floats, cell: float) -> Floats:
        """Return each interface's bend at these points, and what a small error in its place or its angle would add."""
        beyond = self.beyond(points)
        along = points @ (-np.sin(self.angle), np.cos(self.angle))
        turned = np.where(beyond > 0, (along - along.mean())[:, None], 0)
        return np.hstack([np.maximum(beyond, 0) / cell, beyond > 0, turned / cell])


def _normal(angle: float) -> Floats:
    return np.array([np.cos(angle), np.sin(angle)])


class _Search:
    """Least squares on the part of the columns' shifts that is no function of x plus one of y."""

    def __init__(self, lattice: Lattice, lines: list[Floats]) -> None:
        # Bends are drawn on the regular lattice: one of the measured places would explain those places' own noise.
        self.points = lattice.regular()
        self._cell = lattice.cell_size
        self._centre = self.points.mean(axis=0)
        self._reach = float(np.abs(self.points - self._centre).max())
        terms = np.hstack([lattice.straight_terms(), *map(interpolation, lines, self.points.T)])
        values, axes = np.linalg.eigh(terms.T @ terms)
        self._separable = terms @ (axes / np.sqrt(np.maximum(values, 1e-9)))[:, values > 1e-6]  # an orthonormal basis
        self.shifts = self._inseparable(lattice.points)

    def _inseparable(self, values: Floats) -> Floats:
        return values - self._separable @ (self._separable.T @ values)

    def _bends(self, interfaces: Interfaces) -> Floats:
        return self._inseparable(np.maximum(interfaces.beyond(self.points), 0))

    def rough_squares(self) -> float:
        """Return the part of the shifts' sum of squares that nearest neighbours do not share."""
        _, nearest = KDTree(self.points).query(self.points, k=2)
        return float(np.sum((self.shifts - self.shifts[nearest[:, -1]]) ** 2)) / 2

    def gain_of_graded_strain(self) -> float:
        """Return the sum of squares that a steadily changing strain explains, by its term in the product of x and y."""
        twist = self._inseparable((self.points - self._centre).prod(axis=1, keepdims=True))
        return float(np.sum((twist.T @ self.shifts) ** 2) / (np.sum(twist**2) + 1e-9))

    def fit(self, interfaces: Interfaces) -> tuple[float, Floats]:
        """Return the sum of squares that interfaces leave, and each one's change of strain."""
        bends = self._bends(interfaces)
        strains = np.linalg.lstsq(bends, self.shifts)[0]
        return float(np.sum((self.shifts - bends @ strains) ** 2)), np.linalg.norm(strains, axis=1)

    def with_one_more(self, interfaces: Interfaces) -> tuple[float, Interfaces]:
        """Add the best parallel interface on a grid of places. Return its gain in sum of squares, and them all."""
        depths = self.points @ _normal(interfaces.angle)
        places = np.linspace(depths.min() + _END * self._cell, depths.max() - _END * self._cell, 24)
        known, _ = np.linalg.qr(self._bends(interfaces))
        bends = self._bends(Interfaces(interfaces.angle, places))
        bends -= known @ (known.T @ bends)
        gains = np.sum((bends.T @ self.shifts) ** 2, axis=1) / (np.sum(bends**2, axis=0) + 1e-9)
        return float(gains.max()), Interfaces(interfaces.angle, np.append(interfaces.places, places[gains.argmax()]))

    def refined(self, interfaces: Interfaces) -> Interfaces:
        """Move and turn interfaces to the least sum of squares."""

        def moved(steps: Floats) -> Interfaces:
            """Turn them about the crystal's middle by the first step, and move each by its own; all are in cells."""
            angle = interfaces.angle + steps[0] * self._cell / self._reach
            turning = self._centre @ (_normal(angle) - _normal(interfaces.angle))
            return Interfaces(angle, interfaces.places + self._cell * steps[1:] + turning)

        def squares(steps: Floats) -> float:
            left, _ = self.fit(moved(steps))
            return left

        start = np.zeros(1 + len(interfaces.places))
        options = {"initial_simplex": np.vstack([start, 0.5 * np.eye(len(start))]), "xatol": 0.02, "fatol": np.inf}
        return moved(optimize.minimize(squares, start, method="Nelder-Mead", options=options).x)


def find_slanted(lattice: Lattice) -> Interfaces | None:
    """Return one or two slanted interfaces, if they explain nearly all the smooth variation that no scan could give."""
    count = len(lattice.cells)
    if count > _MOST_COLUMNS:
        lattice = lattice.only(np.random.default_rng(0).random(count) < _MOST_COLUMNS / count)
    lines = [Lines.along(lattice, axis).places for axis in AXES]
    if min(map(len, lines)) < FEWEST_LINES:
        return None
    search = _Search(lattice, lines)
    total = float(np.sum(search.shifts**2))
    rough = search.rough_squares()
    smooth = total - rough
    if smooth < _CLEAR * rough / search.shifts.size:
        return None

    slants = np.arange(_LEAST_SLANT + 1, 90 - _LEAST_SLANT, _ANGLE_STEP)
    starts = [search.with_one_more(Interfaces(angle, np.zeros(0))) for angle in np.radians([*slants, *(slants + 90)])]
    gain, found = max(starts, key=lambda start: start[0])
    if gain < smooth / _MOST_INTERFACES:
        return None
    for _ in range(_MOST_INTERFACES):
        found = search.refined(found)
        left, strains = search.fit(found)
        if total - left > _EXPLAINED * smooth:
            is_slanted = _LEAST_SLANT <= np.degrees(found.angle) % 90 <= 90 - _LEAST_SLANT
            beats_graded_strain = total - left > search.gain_of_graded_strain()
            if is_slanted and strains.min() > _LEAST_STRAIN and beats_graded_strain:
                return _in_the_image(found, search.points, lattice)
            return None
        _, found = search.with_one_more(found)
    return None


def _in_the_image(found: Interfaces, regular: Floats, lattice: Lattice) -> Interfaces | None:
    """Move interfaces from the regular lattice to the image; None if one is at the crystal's end, a relaxed surface."""
    beyond = found.beyond(regular)
    if min(beyond.max(axis=0).min(), -beyond.min(axis=0).max()) < _END * lattice.cell_size:
        return None
    nearness = np.exp(-np.abs(beyond) / lattice.cell_size)
    moves = np.average(found.beyond(lattice.points) - beyond, axis=0, weights=nearness)
    return Interfaces(found.angle, found.places + moves)
