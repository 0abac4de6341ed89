"""Parallel interfaces at which a map changes abruptly: a step, layers, or single planes.

This is change-point detection by binary segmentation, along every direction, beside a smooth trend.
"""

from typing import NamedTuple

import numpy as np

from stemcore.locate.geometry import cell_size
from stemcore.maps.patterns.runs import CLEAR, PLAINLY_CLEAR, Direction, are_clear, best_runs, clearest_run, indicator
from stemcore.maps.patterns.sample import FLEXIBLE, TREND, Sample, left_by, orthonormal
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.distortion.slanted import Interfaces
from stemcore.runtime.arrays import Flags, Floats, Ints

ONE_PLANE = 1.5  # cells: what is thinner is a plane
_EDGE_CLEAR = 3.0  # sds, for each of its two interfaces
_KEPT = 0.6  # of a jump, that must remain beside a plainer or a more flexible trend
_ABOVE_PATCHES = 4.0  # a jump over the rms of the patches that the layers leave; a random field's edges reach 3
_ABOVE_PATCHES_ON_PLANES = 2.5  # a patch's edge seldom follows one lattice plane from end to end
_ONE_PATCH = 50  # columns: in a crystal that holds few patches, the fit itself takes up much of them
_FEW_LEFT = 9.0  # over the degrees of freedom, this is about how much further out Student's t is than 6 sds
_LARGE = 3.0  # times the smallest jump
_THICK = 2.9  # cells
_MOST_RUNS = 5
_MINOR = 0.25  # of the largest jump: a smaller one is a detail of the interfaces
_WIDTHS = (1e-3, 0.5, 1.0, 1.5)  # cells, of an interface's tanh; a wider one is a gradient
_SAME_LEVEL = 0.3  # of the largest jump


class Layers(NamedTuple):
    direction: Direction
    edges: Floats  # depths, in order
    width: float  # of the interfaces
    levels: Ints  # for each part; parts that are alike share one, and 0 has the most columns
    changing: Flags  # for each component
    misfit: float

    @property
    def thicknesses(self) -> Floats:
        return np.diff(self.edges, prepend=-np.inf, append=np.inf)

    @property
    def are_planes(self) -> bool:
        return bool(np.all(self.thicknesses[self.levels > 0] < ONE_PLANE))

    def parts(self, own: Sublattice) -> Ints:
        return np.searchsorted(self.edges, self.direction.depths(own))

    def distances(self, own: Sublattice, points: Floats) -> Floats:
        """From each point to the nearest interface, in cells."""
        nearest = np.linalg.norm(points[:, None] - own.points, axis=-1).argmin(axis=1)
        beyond = (points - own.points[nearest]) @ self.direction.normal / cell_size(own.vectors)
        return np.asarray(np.abs((self.direction.depths(own)[nearest] + beyond)[:, None] - self.edges).min(axis=1))

    def are_beside(self, own: Sublattice) -> Flags:
        """The columns that touch an interface, or lie within its width."""
        return np.asarray(np.abs(self.direction.depths(own)[:, None] - self.edges).min(axis=1) < 0.75 + self.width)

    def cores(self, own: Sublattice) -> Ints:
        """Each column's level; -1 beside an interface, unless its part has nothing else."""
        parts, is_clear = self.parts(own), ~self.are_beside(own)
        has_core = np.bincount(parts, is_clear, len(self.levels)) >= np.bincount(parts, None, len(self.levels)) / 4
        return np.where(is_clear | ~has_core[parts], self.levels[parts], -1)


def find_layers(sample: Sample, smallest: float) -> Layers | None:
    """None unless the map jumps by at least this much, and by more than chance."""
    trend = sample.surface(TREND)
    if (run := clearest_run(sample, trend, smallest)) is None:
        return None
    direction, depths = run.direction, run.direction.depths(sample.own)
    edges, width, basis = np.zeros(0), _WIDTHS[0], trend
    for _ in range(_MOST_RUNS):
        new = [end for end in run.ends if np.isfinite(end) and np.all(np.abs(edges - end) > ONE_PLANE / 2 + width)]
        edges = np.sort([*edges, *new])
        width = min(_WIDTHS, key=lambda width: sample.misfit(_basis(trend, depths, edges, width)))
        basis = orthonormal(np.column_stack([basis, _steps(depths, edges, width), indicator(run, sample)]))
        (run,) = best_runs(sample, basis, [direction], fine=True)
        if not are_clear(sample, basis, [run], smallest)[0]:
            break
    return _pruned(sample, direction, edges, width, smallest)


def layers_at(sample: Sample, interfaces: Interfaces, smallest: float) -> Layers | None:
    """At interfaces that were told from the scan's distortion by their sharpness, if the parts plainly differ.

    Along a scan axis a trend takes up much of any step, so the search over all directions cannot be sure of them.
    """
    direction = Direction(np.array([np.cos(interfaces.angle), np.sin(interfaces.angle)]))
    depths, edges = direction.depths(sample.own), np.sort(interfaces.places) / sample.cell
    parts = np.searchsorted(edges, depths)
    if np.diff([depths.min(), *edges, depths.max()]).min() < _THICK:
        return None
    steps = _steps(depths, edges, _WIDTHS[0])
    contrasts = _contrasts(sample, steps, 0)
    jumps = contrasts.T @ sample.values
    is_clear = (np.abs(sample.score(contrasts)) > _EDGE_CLEAR) & (np.abs(jumps) > _LARGE * smallest)
    # The scan's model knows no gradient, and makes a step of one.
    is_ramp = sample.misfit(sample.surface(1)) < sample.misfit(orthonormal(np.hstack([sample.surface(0), steps])))
    if is_ramp or not is_clear.any(axis=1).all():
        return None
    misfit = sample.misfit(_basis(sample.surface(TREND), depths, edges, _WIDTHS[0]))
    return Layers(direction, edges, _WIDTHS[0], _levels(parts, jumps), np.any(is_clear, axis=0), misfit)


def _steps(depths: Floats, edges: Floats, width: float) -> Floats:
    return np.asarray(np.tanh((depths[:, None] - edges) / width) / 2)


def _basis(trend: Floats, depths: Floats, edges: Floats, width: float) -> Floats:
    return orthonormal(np.hstack([trend, _steps(depths, edges, width)]))


def _pruned(sample: Sample, direction: Direction, edges: Floats, width: float, smallest: float) -> Layers | None:
    """Without the interfaces that are faint or uneven, the faintest first."""
    depths, trend = direction.depths(sample.own), sample.surface(TREND)
    while len(edges):
        steps, basis = _steps(depths, edges, width), _basis(trend, depths, edges, width)
        contrasts, plain = (_contrasts(sample, steps, degree) for degree in (TREND, 0))
        jumps = contrasts.T @ sample.values
        is_clear = np.maximum(np.abs(sample.score(contrasts)), np.abs(sample.score(plain))) > _EDGE_CLEAR
        is_clear &= (plain.T @ sample.values / jumps > _KEPT) & _are_even(sample, direction, steps, basis, jumps)
        sizes = np.abs(jumps) * is_clear
        if sizes.max(axis=1).min() > max(smallest, _MINOR * sizes.max()):
            levels, changing = _levels(np.searchsorted(edges, depths), jumps), sizes.max(axis=0) > smallest / 2
            found = Layers(direction, edges, width, levels, changing, sample.misfit(basis))
            return found if _stand_out(sample, found, smallest) else None
        edges = np.delete(edges, (sizes + 1e-3 * np.abs(jumps)).max(axis=1).argmin())
    return None


def _stand_out(sample: Sample, layers: Layers, smallest: float) -> bool:
    """From chance, from the patches that they leave, and from the most flexible smooth surface."""
    depths, is_thin = layers.direction.depths(sample.own), layers.thicknesses.min() < _THICK
    steps = _steps(depths, layers.edges, layers.width)
    members = np.eye(layers.levels.max() + 1)[layers.levels][:, 1:]
    levels = steps @ np.diff(members, axis=0)
    plain, beside, finer = (_contrasts(sample, levels, degree) for degree in (0, TREND, FLEXIBLE))
    sizes, scores = np.abs(plain.T @ sample.values), np.abs(sample.score(plain))
    # A thin layer is judged beside the bends of the trend, which it could not explain in any case.
    patches = np.sqrt(
        sample.structure(_basis(sample.surface(TREND if is_thin else 1), depths, layers.edges, layers.width))
    )
    # A thin layer has so few columns that it is studentised, in case the disorder was judged too small.
    basis = _basis(sample.surface(TREND), depths, layers.edges, layers.width)
    left = np.sqrt(sample.unexplained(basis) + sample.noise**2 - sample.disorder**2)
    least_score = (
        CLEAR * np.maximum(is_thin * left / sample.noise, 1) * (1 + _FEW_LEFT / max(len(basis) - basis.shape[1], 1))
    )
    is_clear = (np.maximum(scores, np.abs(sample.score(beside))) > least_score) & (scores > _EDGE_CLEAR)
    is_clear |= (scores > PLAINLY_CLEAR) & (sizes > _LARGE * smallest) & (not is_thin)
    # A thin layer that follows no lattice planes is more often a crease of the scan.
    least = smallest * (_LARGE if is_thin and layers.direction.family is None else 1)
    above = _ABOVE_PATCHES if layers.direction.family is None else _ABOVE_PATCHES_ON_PLANES
    is_clear &= sizes > np.maximum(least, above * (1 + _ONE_PATCH / len(depths)) * patches)
    jumps, kept = (np.asarray(own.T @ sample.values)[is_clear] for own in (beside, finer))
    is_abrupt = layers.misfit < sample.misfit(sample.surface(FLEXIBLE))
    return bool(is_clear.any() and (is_abrupt or (layers.width < _WIDTHS[-1] and kept @ jumps > _KEPT * jumps @ jumps)))


def _contrasts(sample: Sample, steps: Floats, degree: int) -> Floats:
    """(n, edges) weights that give each one's jump, beside a surface of this degree."""
    return np.asarray(np.linalg.pinv(left_by(sample.surface(degree), steps), 1e-6).T)


def _are_even(sample: Sample, direction: Direction, steps: Floats, basis: Floats, jumps: Floats) -> Flags:
    """Whether each third of an interface shows its jump, as far as the errors let that be seen."""
    along = sample.own.points @ (direction.normal[::-1] * (-1, 1))
    contrasts, left = _contrasts(sample, steps, TREND), left_by(basis, sample.values)
    is_even = np.ones(jumps.shape, bool)
    for edge, weights in enumerate(contrasts.T):
        order = np.argsort(along)
        thirds = np.minimum(3 * np.cumsum(weights[order] ** 2) // np.sum(weights**2), 2)[np.argsort(order)]
        parts = 3 * weights[:, None] * (thirds[:, None] == np.arange(3))
        lost = -np.sign(jumps[edge]) * (parts.T @ left)
        is_even[edge] = np.all(
            lost < np.maximum(_KEPT * np.abs(jumps[edge]), 2 * sample.sds(left_by(basis, parts))), axis=0
        )
    return is_even


def _levels(parts: Ints, jumps: Floats) -> Ints:
    """Each part takes the level of the first earlier one that is like it, but never its neighbour's."""
    heights = np.cumsum(np.vstack([0 * jumps[0], jumps]), axis=0)
    levels, near = np.arange(len(heights)), _SAME_LEVEL * np.linalg.norm(jumps, axis=1).max()
    for part in range(2, len(heights)):
        is_alike = np.linalg.norm(heights[:part] - heights[part], axis=1) < near
        if len(alike := np.flatnonzero(is_alike & (levels[:part] != levels[part - 1]))):
            levels[part] = levels[alike[0]]
    sizes = np.bincount(levels[parts], minlength=len(levels))
    return np.argsort(np.argsort(-sizes, kind="stable"))[levels]
