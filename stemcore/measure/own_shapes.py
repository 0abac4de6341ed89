"""The prior of the columns' own widths and ellipses, by which each differs from its site's shape.

Within a site it is a conditional autoregression: each column is pooled towards the site, and towards its neighbours,
by as much as the frame shows. So shapes may vary at random, or change smoothly. Widths may also go with brightness.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import SuperLU, splu
from scipy.spatial import KDTree

from stemcore.measure.frontal import Entries
from stemcore.measure.kernels.records import OWN_SIZE, XY
from stemcore.measure.model import FrameModel
from stemcore.measure.shapes import ELLIPSE, LOG_WIDTH
from stemcore.runtime.arrays import Flags, Floats, Ints

SLOPE_SD = 0.5  # of a log width on the log height
LARGEST = (0.7, 0.25, 0.25)  # a factor of two in width; the shapes' tables follow an ellipse no further
_NEAR = 1.25  # cells: the nearest neighbours of a square or hexagonal lattice
_EVIDENCE = 6.0  # nats that a variation must gain to be fitted; chance gives about one
# The grid on which a prior is learned: its length in cells, and the variance of the quickest waves over their noise.
_LENGTHS = np.array([0, 0.5, 1, 2, 4, 8, 16])
_RATIOS = np.geomspace(3e-3, 3e4, 29)
_QUICKEST = 4.0  # the curvature of those waves
_MOST_WAVES = 24  # along each axis
_SITE_SD = 0.01  # of a site's own width and ellipse, whose error would otherwise pass for the slowest wave
_LARGEST_SD = 0.3


class Variation(NamedTuple):
    """How one part of the shapes varies in one site. A wave's variance is level / (1 + length² · curvature)."""

    level: float
    length: float  # cells
    is_supported: bool  # the data show that it varies


GENEROUS = Variation(level=0.05**2, length=1.0, is_supported=True)


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """The columns of one site, and which of them are neighbours."""

    columns: Ints
    cells: Floats  # (n, 2) their positions, in cells
    is_measured: Flags
    largest_sd: float  # of a variation
    _factors: dict[float, SuperLU] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def differences(self) -> sparse.csr_array:
        """The matrix that takes each pair of neighbours' difference, scaled so that it squares to minus a Laplacian."""
        pairs = KDTree(self.cells).query_pairs(_NEAR, output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T)]
        signs = np.tile((1.0, -1.0), len(pairs)) * np.sqrt(2 * len(self.cells) / max(len(pairs), 1))
        return sparse.csr_array((signs, pairs.ravel(), 2 * np.arange(len(pairs) + 1)), (len(pairs), len(self.cells)))

    @cached_property
    def _laplacian(self) -> sparse.coo_array:
        """The square of `differences`, with the identity added so that every entry of a precision is there."""
        return sparse.csc_array(self.differences.T @ self.differences + sparse.eye_array(len(self.cells))).tocoo()

    def precision(self, variation: Variation) -> Entries:
        rows, columns = self._laplacian.coords
        identity = (rows == columns).astype(float)
        values = identity + variation.length**2 * (self._laplacian.data - identity)
        return Entries(rows, columns, values / variation.level)

    def draw(self, variation: Variation, rng: np.random.Generator, draws: int) -> Floats:
        """Draw (n, draws) fields from the prior."""
        fields = rng.standard_normal((len(self.cells), draws))
        if variation.length:
            fields += self.differences.T @ rng.normal(0, variation.length, (self.differences.shape[0], draws))
            fields = self._factor(variation.length).solve(fields)
        return np.asarray(np.sqrt(variation.level) * fields)

    def _factor(self, length: float) -> SuperLU:
        if length not in self._factors:
            rows, columns, values = self.precision(Variation(1.0, length, is_supported=True))
            self._factors[length] = splu(sparse.csc_array((values, (rows, columns))), "MMD_AT_PLUS_A")
        return self._factors[length]

    @cached_property
    def _cosines(self) -> tuple[list[Floats], Floats]:
        """The cosine waves along x and along y at the measured columns, and each pair's curvature."""
        cosines = []
        curvatures = []
        for along in self.cells[self.is_measured].T:
            count = round(np.ptp(along)) + 1
            # A large frame has more waves than are needed. The slow ones are few, and are all kept.
            numbers = np.unique(np.rint(np.linspace(0, 1, min(count, _MOST_WAVES)) ** 2 * (count - 1)))
            frequencies = np.pi * (np.arange(count) if count <= _MOST_WAVES else numbers) / count
            waves = np.cos(np.outer(along - along.min() + 0.5, frequencies))
            cosines.append((waves / np.sqrt(np.mean(waves**2, axis=0) + 1e-9)).astype(np.float32))
            curvatures.append(2 - 2 * np.cos(frequencies))
        return cosines, np.add.outer(*curvatures)

    def _powers(self, fields: Floats) -> Floats:
        """Return each wave's mean square in fields (parts, n, draws)."""
        (across, down), _ = self._cosines
        values = np.hstack(list(fields[:, self.is_measured])).astype(np.float32)
        waves = across.T @ (down[:, :, None] * values[:, None]).reshape(len(values), -1)
        return np.mean(np.square(waves.reshape(across.shape[1], down.shape[1], -1), dtype=float), axis=2) / len(values)

    def _varying_powers(self, fields: Floats) -> Floats:
        """Return `_powers` about the fields' means, which the site's shape fits. The first wave copies the next."""
        powers = self._powers(fields - fields[:, self.is_measured].mean(axis=1, keepdims=True)) + 1e-300
        powers.flat[0] = powers.flat[min(1, powers.size - 1)]
        return powers

    def learn(self, estimates: Floats, truths: Floats, errors: Floats) -> Variation:
        """Learn how parts of the shapes vary from their (parts, n) `estimates`, which the present prior has shrunk.

        Simulated `truths` were fitted with these `errors`, which shows by how much. The level is its posterior mean,
        since the most likely one is often none, and would leave that uncertainty out.
        """
        _, curvatures = self._cosines
        lost = self._varying_powers(errors)
        passed = self._varying_powers(truths + errors)
        shrinkage = 1 + np.exp(ndimage.uniform_filter(np.log(lost / passed), 3))
        noise = np.exp(ndimage.uniform_filter(np.log(lost), 3)) * shrinkage
        noise[0, 0] += self.is_measured.sum() * _SITE_SD**2
        scores = self._powers(estimates[..., None]) * shrinkage**2 / noise

        falls = 1 + _LENGTHS[:, None] ** 2 * curvatures.ravel()
        levels = np.median(noise) * np.outer(1 + _LENGTHS**2 * _QUICKEST, _RATIOS)
        totals = 1 + levels[..., None] / (falls * noise.ravel())[:, None]
        independent = len(estimates) * min(self.is_measured.sum() / noise.size, 1)
        gains = independent / 2 * np.sum(scores.ravel() * (1 - 1 / totals) - np.log(totals), axis=2)
        weights = np.exp(gains - gains.max()) * np.sqrt(_RATIOS)  # the prior is flat in the sd
        best = int(weights.sum(axis=1).argmax())
        level = min(np.average(levels[best], weights=weights[best]), self.largest_sd**2 / np.mean(1 / falls[best]))
        return Variation(float(level), float(_LENGTHS[best]), bool(gains.max() > _EVIDENCE))


def neighbourhoods(model: FrameModel, is_measured: Flags, spacing: float) -> list[Neighbourhood]:
    """Return each site's neighbourhood. `spacing` is the root of the area that a column of any site has."""
    cell = spacing * np.sqrt(len(model.shapes))
    # Only the lattice's second reflections tell a width from a height. Where columns overlap so much that those fade,
    # any misfit would make them ever wider and taller, on an ever lower background.
    second_reflections = np.exp(-((2 * np.pi * model.core_widths / spacing) ** 2))
    found = []
    for site, largest_sd in enumerate(np.minimum(2 * second_reflections, _LARGEST_SD).tolist()):
        columns = np.flatnonzero(model.site == site)
        found.append(Neighbourhood(columns, model.columns[columns, XY] / cell, is_measured[columns], largest_sd))
    return found


class OwnPriors(NamedTuple):
    """How the widths and the ellipses vary in each site."""

    widths: list[Variation]
    ellipses: list[Variation]  # either part of them
    parts: int  # that are fitted: none, the width, or that and the ellipse

    @classmethod
    def generous(cls, sites: int, parts: int) -> "OwnPriors":
        return cls([GENEROUS] * sites, [GENEROUS] * sites, parts)

    def of_part(self, part: int) -> list[Variation]:
        return self.widths if part == LOG_WIDTH else self.ellipses


def learned_priors(
    priors: OwnPriors, sites: list[Neighbourhood], estimates: Floats, truths: Floats, errors: Floats
) -> OwnPriors:
    """Learn the priors of the fitted parts again. The arrays are (parts, n) or (parts, n, draws), as in `learn`."""

    def learned(parts: slice, present: list[Variation]) -> list[Variation]:
        if parts.start >= priors.parts:
            return present
        variations = []
        for site, variation in zip(sites, present, strict=True):
            own = (parts, site.columns)
            has_enough = site.is_measured.sum() > 1
            variations.append(site.learn(estimates[own], truths[own], errors[own]) if has_enough else variation)
        return variations

    widths = learned(slice(LOG_WIDTH, LOG_WIDTH + 1), priors.widths)
    return OwnPriors(widths, learned(ELLIPSE, priors.ellipses), priors.parts)


def needed_parts(priors: OwnPriors, slopes: Floats, slope_errors: Floats) -> int:
    """Return how many parts the data show to vary. `slopes` are those of each site's widths on its heights."""
    if any(variation.is_supported for variation in priors.ellipses) and priors.parts == OWN_SIZE:
        return OWN_SIZE
    has_slope = slopes**2 > 2 * _EVIDENCE * np.mean(slope_errors**2, axis=1)
    return int(has_slope.any() or any(variation.is_supported for variation in priors.widths))


def precision_of(priors: OwnPriors, sites: list[Neighbourhood]) -> sparse.coo_array:
    """Return the precision of the fitted parts: of every column's first, and then of every column's next."""
    count = sum(len(site.columns) for site in sites)
    blocks = [Entries(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for part in range(priors.parts):
        for site, variation in zip(sites, priors.of_part(part), strict=True):
            rows, columns, values = site.precision(variation)
            places = part * count + site.columns
            blocks.append(Entries(places[rows], places[columns], values))
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    return sparse.coo_array((values, (rows, columns)), (priors.parts * count,) * 2)


def drawn_shapes(
    priors: OwnPriors, sites: list[Neighbourhood], parts: range, rng: np.random.Generator, draws: int
) -> Floats:
    """Draw these parts of the shapes of simulated frames from the priors, as (parts, n, draws)."""
    drawn = np.zeros((len(parts), sum(len(site.columns) for site in sites), draws), np.float32)
    for part, fields in zip(parts, drawn, strict=True):
        for site, variation in zip(sites, priors.of_part(part), strict=True):
            if len(site.columns):
                fields[site.columns] = site.draw(variation, rng, draws)
    return drawn
