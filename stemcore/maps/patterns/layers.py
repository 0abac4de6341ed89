"""Parallel interfaces at which a map changes abruptly: a step, layers, or single planes.

This is change-point detection by binary segmentation, along every direction, beside a smooth trend.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.locate.geometry import cell_size
from stemcore.maps.averages import perpendicular
from stemcore.maps.patterns.runs import CLEAR, PLAINLY_CLEAR, Direction, are_clear, best_runs, clearest_run, indicator
from stemcore.maps.patterns.sample import FLEXIBLE, TREND, Sample, orthonormal, residuals
from stemcore.maps.segments import ranks_by_size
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
_BEYOND_DRIFT = 2.0  # the same, at an interface that the scan's distortion does not explain
THICK = 2.9  # cells: a thinner layer has no inside
_MOST_RUNS = 5
_SEARCHED = 2  # beside each interface's place: their direction and their width
_MINOR = 0.25  # of the largest jump: a smaller one is a detail of the interfaces
_WIDTHS = (1e-3, 0.5, 1.0, 1.5)  # cells, of an interface's tanh; a wider one is a gradient
_SHARPEST = min(_WIDTHS)
_SAME_LEVEL = 0.3  # of the largest jump


class Layers(NamedTuple):
    """Parallel interfaces, and the parts of the crystal between them."""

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
        """Return the number of interfaces that lie before each column."""
        return np.searchsorted(self.edges, self.direction.depths(own))

    def distances(self, own: Sublattice, points: Floats) -> Floats:
        """Return the distance from each point to the nearest interface, in cells."""
        _, nearest = KDTree(own.points).query(points)
        steps = (points - own.points[nearest]) * own.pixel_sides
        beyond = steps @ self.direction.normal / cell_size(own.vectors)
        return self._to_nearest_edge(self.direction.depths(own)[nearest] + beyond)

    def are_beside(self, own: Sublattice) -> Flags:
        """Say which columns touch an interface, or lie within its width."""
        return self._to_nearest_edge(self.direction.depths(own)) < 0.75 + self.width

    def _to_nearest_edge(self, depths: Floats) -> Floats:
        return np.asarray(np.abs(depths[:, None] - self.edges).min(axis=1))

    def cores(self, own: Sublattice) -> Ints:
        """Return each column's level; or -1 beside an interface, unless its part has little else."""
        parts = self.parts(own)
        is_clear = ~self.are_beside(own)
        sizes = np.bincount(parts, minlength=len(self.levels))
        has_core = np.bincount(parts[is_clear], minlength=len(self.levels)) >= sizes / 4
        return np.where(is_clear | ~has_core[parts], self.levels[parts], -1)


def find_layers(sample: Sample, smallest: float) -> Layers | None:
    """Find the interfaces at which a map jumps by at least `smallest` and by more than chance, if there are any."""
    trend = sample.surface(TREND)
    run = clearest_run(sample, trend, smallest)
    if run is None:
        return None
    direction = run.direction
    depths = direction.depths(sample.own)
    edges = np.zeros(0)
    width = _SHARPEST
    basis = trend
    for _ in range(_MOST_RUNS):
        new = [end for end in run.ends if np.isfinite(end) and np.all(np.abs(edges - end) > ONE_PLANE / 2 + width)]
        edges = np.sort([*edges, *new])
        width = min(_WIDTHS, key=lambda width: sample.misfit(_basis(trend, depths, edges, width)))
        basis = orthonormal(np.column_stack([basis, _steps(depths, edges, width), indicator(run, sample)]))
        (run,) = best_runs(sample, basis, [direction], fine=True)
        if not are_clear(sample, basis, [run], smallest).all():
            break
    return _pruned(sample, direction, edges, width, smallest)


def layers_at(sample: Sample, interfaces: Interfaces, smallest: float) -> Layers | None:
    """Take the interfaces that were told from the scan's distortion by their sharpness, if the parts plainly differ.

    Along a scan axis a trend takes up much of any step, so the search over all directions cannot be sure of them.
    """
    # The scan's interfaces are in the image's pixels.
    normal = np.array([np.cos(interfaces.angle), np.sin(interfaces.angle)]) / sample.own.pixel_sides
    steepness = np.linalg.norm(normal)
    direction = Direction(normal / steepness)
    depths = direction.depths(sample.own)
    edges = np.sort(interfaces.places) / steepness / sample.cell
    if np.diff([depths.min(), *edges, depths.max()]).min() < THICK:
        return None
    contrasts = _contrasts(sample, _steps(depths, edges, _SHARPEST), 0)
    jumps = contrasts.T @ sample.values
    is_clear = (np.abs(sample.score(contrasts)) > _EDGE_CLEAR) & (np.abs(jumps) > _BEYOND_DRIFT * smallest)
    if not is_clear.any(axis=1).all():
        return None
    levels = _levels(np.searchsorted(edges, depths), jumps)
    misfit = sample.misfit(_basis(sample.surface(TREND), depths, edges, _SHARPEST))
    return Layers(direction, edges, _SHARPEST, levels, np.any(is_clear, axis=0), misfit)


def _steps(depths: Floats, edges: Floats, width: float) -> Floats:
    """Return a smooth unit step (n, edges) at each interface."""
    return np.asarray(np.tanh((depths[:, None] - edges) / width) / 2)


def _basis(trend: Floats, depths: Floats, edges: Floats, width: float) -> Floats:
    return orthonormal(np.hstack([trend, _steps(depths, edges, width)]))


def _pruned(sample: Sample, direction: Direction, edges: Floats, width: float, smallest: float) -> Layers | None:
    """Drop the interfaces that are faint or uneven, the faintest first, and return the rest if they stand out."""
    depths = direction.depths(sample.own)
    while len(edges):
        steps = _steps(depths, edges, width)
        basis = _basis(sample.surface(TREND), depths, edges, width)
        beside_trend = _contrasts(sample, steps, TREND)
        plain = _contrasts(sample, steps, 0)
        jumps = beside_trend.T @ sample.values  # (edges, components)
        is_clear = np.maximum(np.abs(sample.score(beside_trend)), np.abs(sample.score(plain))) > _EDGE_CLEAR
        is_clear &= plain.T @ sample.values / jumps > _KEPT
        is_clear &= _are_even(sample, direction, beside_trend, basis, jumps)
        sizes = np.where(is_clear, np.abs(jumps), 0)
        if sizes.max(axis=1).min() > max(smallest, _MINOR * sizes.max()):
            levels = _levels(np.searchsorted(edges, depths), jumps)
            changing = sizes.max(axis=0) > smallest / 2
            misfit = sample.misfit(basis, searched=len(edges) + _SEARCHED)
            layers = Layers(direction, edges, width, levels, changing, misfit)
            return layers if _stand_out(sample, layers, smallest) else None
        faintest = (sizes + 1e-3 * np.abs(jumps)).max(axis=1).argmin()
        edges = np.delete(edges, faintest)
    return None


def _stand_out(sample: Sample, layers: Layers, smallest: float) -> bool:
    """Say whether layers stand out from chance, from the patches that they leave, and from any smooth surface."""
    depths = layers.direction.depths(sample.own)
    is_thin = bool(layers.thicknesses.min() < THICK)
    parts_in_level = np.eye(layers.levels.max() + 1)[layers.levels][:, 1:]
    indicators = _steps(depths, layers.edges, layers.width) @ np.diff(parts_in_level, axis=0)  # (n, levels but 0)
    plain, beside_trend, beside_flexible = (_contrasts(sample, indicators, degree) for degree in (0, TREND, FLEXIBLE))
    sizes = np.abs(plain.T @ sample.values)
    plain_scores = np.abs(sample.score(plain))
    best_scores = np.maximum(plain_scores, np.abs(sample.score(beside_trend)))

    is_clear = (best_scores > _least_score(sample, layers, is_thin)) & (plain_scores > _EDGE_CLEAR)
    if not is_thin:
        is_clear |= (plain_scores > PLAINLY_CLEAR) & (sizes > _LARGE * smallest)
    is_clear &= sizes > _least_size(sample, layers, is_thin, smallest)
    if not is_clear.any():
        return False
    if layers.misfit < sample.misfit(sample.surface(FLEXIBLE)):
        return True
    jumps = (beside_trend.T @ sample.values)[is_clear]
    kept = (beside_flexible.T @ sample.values)[is_clear]
    is_still_clear = np.any(np.abs(sample.score(beside_flexible))[is_clear] > CLEAR)
    return bool(is_still_clear and layers.width < max(_WIDTHS) and kept @ jumps > _KEPT * jumps @ jumps)


def _least_score(sample: Sample, layers: Layers, is_thin: bool) -> Floats | float:
    """Return the number of sds by which a level must stand out from chance."""
    basis = _basis(sample.surface(TREND), layers.direction.depths(sample.own), layers.edges, layers.width)
    degrees_of_freedom = max(len(basis) - basis.shape[1], 1)
    least = float(CLEAR * (1 + _FEW_LEFT / degrees_of_freedom))
    if not is_thin:
        return least
    # A thin layer has so few columns that it is studentised, in case the disorder was judged too small.
    residual_sd = np.sqrt(sample.unexplained(basis) + sample.noise**2 - sample.disorder**2)
    return np.asarray(least * np.maximum(residual_sd / sample.noise, 1))


def _least_size(sample: Sample, layers: Layers, is_thin: bool, smallest: float) -> Floats:
    """Return the jump that each component needs, to stand out from the patches that the layers leave."""
    depths = layers.direction.depths(sample.own)
    # A thin layer is judged beside the bends of the trend, which it could not explain in any case.
    surface = sample.surface(TREND if is_thin else 1)
    patches = np.sqrt(sample.structure(_basis(surface, depths, layers.edges, layers.width)))
    follows_planes = layers.direction.family is not None
    if is_thin and not follows_planes:
        smallest *= _LARGE  # such a layer is more often a crease of the scan
    above = _ABOVE_PATCHES_ON_PLANES if follows_planes else _ABOVE_PATCHES
    return np.asarray(np.maximum(smallest, above * (1 + _ONE_PATCH / len(depths)) * patches))


def _contrasts(sample: Sample, steps: Floats, degree: int) -> Floats:
    """Return the weights (n, steps) that give each step's jump, beside a surface of this degree."""
    return np.asarray(np.linalg.pinv(residuals(sample.surface(degree), steps), 1e-6).T)


def _are_even(sample: Sample, direction: Direction, contrasts: Floats, basis: Floats, jumps: Floats) -> Flags:
    """Say whether each third of an interface shows its jump, as far as the errors let that be seen."""
    order = np.argsort(sample.own.square_points @ perpendicular(direction.normal))
    left = residuals(basis, sample.values)
    is_even = np.ones(jumps.shape, bool)
    for edge, weights in enumerate(contrasts.T):
        thirds = np.minimum(3 * np.cumsum(weights[order] ** 2) // np.sum(weights**2), 2)[np.argsort(order)]
        third_contrasts = np.where(thirds[:, None] == np.arange(3), 3 * weights[:, None], 0)
        lost = -np.sign(jumps[edge]) * (third_contrasts.T @ left)
        allowed = np.maximum(_KEPT * np.abs(jumps[edge]), 2 * sample.sds(residuals(basis, third_contrasts)))
        is_even[edge] = np.all(lost < allowed, axis=0)
    return is_even


def _levels(parts: Ints, jumps: Floats) -> Ints:
    """Give each part the level of the first earlier one that is like it, but never its neighbour's."""
    heights = np.cumsum(np.pad(jumps, ((1, 0), (0, 0))), axis=0)
    near = _SAME_LEVEL * np.linalg.norm(jumps, axis=1).max()
    levels = np.arange(len(heights))
    for part in range(2, len(heights)):
        is_alike = np.linalg.norm(heights[:part] - heights[part], axis=1) < near
        alike = np.flatnonzero(is_alike & (levels[:part] != levels[part - 1]))
        if len(alike):
            levels[part] = levels[alike[0]]
    return ranks_by_size(np.bincount(levels[parts], minlength=len(levels)))[levels]
