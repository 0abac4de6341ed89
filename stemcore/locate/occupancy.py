"""Decide which of the expected places hold a column, which are vacant, and which lie beyond the crystal."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, BACKGROUND, WIDTH_LONG, WIDTH_SHORT, XY, Status, widths_of
from stemcore.data.image import Region
from stemcore.locate.fitting import MOST_WIDTHS, SAMPLE, Places, fit_places, site_reaches, widest_reaches
from stemcore.locate.geometry import cell_size, distances_to
from stemcore.locate.grains import Grain
from stemcore.locate.refine import OWN_PLACE, heights_at, highest_near, unfitted
from stemcore.locate.sites import Sites
from stemcore.runtime.arrays import Flags, Floats, Ints

_FAINTEST_COLUMN = 0.15  # of its site's usual height: a fit to noise on a vacant site stays below this
_FAINTEST_AT_THE_RIM = 0.35  # beyond the crystal's end, noise in vacuum must not pass for a column
_THINNEST = 0.05  # of that usual height: one atom beside twenty
_ABOVE_NOTHING = 2.0  # times the 95th percentile of the heights where there is no crystal, or four sds of noise
_OWN_ROOM = 0.7  # of the distance between columns
_CLEAR = 3.5  # sds
_NOISY = 3.0  # sds of a height: below this, a column's own fit is further out than its lattice site
_FADING = 6.0  # sds of a height: below this, a column at the rim is lost in the noise before it is too faint to count
_TOGETHER = 7  # columns
_EDGE_MARGIN = 1.1  # widths: nearer the frame, a column's steepest part is cut off on one side and its fit leans
_SURROUNDED = np.radians(155)  # the widest angle without a column, seen from a place within a crystal
_WELL_WITHIN = np.radians(100)  # that angle, from a place with a whole ring of its own site round it
_BESIDE = 1.6  # cells
_RING = 8  # columns of its own site
_EMPTY = 0.35  # of their height
_SLIPPED = 0.55  # cells: beyond half a cell, a column is nearer to the next place
_PLAINLY_THERE = 0.6  # of its site's usual height


class Fitted(NamedTuple):
    """Holds the columns that were found, and the empty places among them."""

    site: Ints
    fits: Floats
    status: Ints
    grain: Ints
    signal_to_noise: Floats  # for each site, its usual height over the scatter of its heights


class _Tried(NamedTuple):
    """Holds every place at which a fit was tried, with a row for each."""

    site: Ints
    grain: Ints
    expected: Floats
    support: Floats  # how well the grain's pattern matches there
    fits: Floats
    heights: Floats  # of a column of the usual width, at the fit
    lattice_heights: Floats  # of a column of the usual width, at the expected place

    @property
    def positions(self) -> Floats:
        return self.fits[:, XY]

    @property
    def misses(self) -> Floats:
        """The distance from each fit to its expected place."""
        return np.asarray(np.linalg.norm(self.positions - self.expected, axis=1))

    @property
    def best_heights(self) -> Floats:
        """The greater of the heights at the fit and at the expected place."""
        return np.fmax(self.heights, self.lattice_heights)

    @property
    def good_support(self) -> float:
        """The support of a place where the pattern matches well."""
        return float(np.quantile(self.support, 0.8))


class _Norms(NamedTuple):
    """Says what is normal for each site."""

    height: Floats
    scatter: Floats  # of the heights, from noise and real disorder
    width: Floats
    distance: Floats  # to the nearest other column

    def of(self, site: Ints | int) -> "_Norms":
        """Pick one site's norms, or repeat them for each place of an array of sites."""
        return _Norms(self.height[site], self.scatter[site], self.width[site], self.distance[site])


def fit_sites(pixels: Floats, grains: list[Grain], sites: Sites, spots: Floats) -> Fitted:
    """Fit a column wherever a grain expects one, and judge which are there.

    `spots` are rough places of columns, to start from where one is near.
    """
    height, width = pixels.shape
    frame = Region(0, 0, width, height)
    tried = _try_every_place(pixels, frame, grains, sites, spots)
    largest = grains[0]
    size = cell_size(largest.vectors)
    heights, scatters = np.transpose([_usual_height(tried, site) for site in range(len(sites.heights))])
    norms = _Norms(heights, scatters, sites.widths, sites.distances(largest.vectors))
    is_seen, is_within = _crystal_extent(pixels, tried, norms, size)

    fits = tried.fits.copy()
    status = np.full(len(fits), Status.USED)
    is_too_noisy = _too_noisy_for_a_fit(tried, norms, is_seen)
    fits[is_too_noisy] = _on_the_lattice(tried, is_too_noisy, norms)
    is_empty = is_within & _looks_empty(tried, norms)
    fits[is_empty] = unfitted(tried.expected[is_empty])
    status[is_empty] = Status.FAILED_FIT

    for site in np.unique(tried.site[is_empty]):
        own = norms.of(site)
        empty = np.flatnonzero(is_empty & (tried.site == site))
        seen = np.flatnonzero(is_seen & (tried.site == site))
        places = tried.expected[empty]
        # Where the lattice slips, as at a misfit interface, the column is there but not where it was expected.
        nearby = highest_near(pixels, places, fits[is_seen, XY], _SLIPPED * size, float(own.width), float(own.distance))
        is_column = nearby[:, AMPLITUDE] > _PLAINLY_THERE * own.height
        is_beside_a_slip = distances_to(places, nearby[is_column, XY]) < _BESIDE * size
        is_well_within = _widest_gaps(places, fits[seen, XY], size) < _WELL_WITHIN
        is_vacant = is_well_within & ~is_beside_a_slip & _are_dark(tried, empty, seen, float(own.scatter))
        is_column &= ~_are_repeats(nearby[:, XY], float(OWN_PLACE * own.distance))
        fits[empty[is_column]] = nearby[is_column]
        status[empty[is_column]] = Status.USED
        status[empty[is_vacant]] = Status.VACANCY

    fitted_widths = np.array([np.nanmedian(widths_of(fits[tried.site == site])) for site in range(len(heights))])
    margins = np.minimum(widest_reaches(norms.distance), _EDGE_MARGIN * fitted_widths)
    status[~frame.holds(fits[:, XY], margins[tried.site])] = Status.EDGE
    is_masked = _touch_masked_pixels(pixels, fits[:, XY], int(site_reaches(sites, norms.distance)[0]))
    status[is_masked] = Status.MASKED
    kept = is_seen | is_within | is_masked
    return Fitted(tried.site[kept], fits[kept], status[kept], tried.grain[kept], norms.height / norms.scatter)


def _try_every_place(pixels: Floats, frame: Region, grains: list[Grain], sites: Sites, spots: Floats) -> _Tried:
    """Fit every site of every grain, in the grain and in a ring of cells round it."""
    spot_tree = KDTree(spots)
    parts = []
    for number, grain in enumerate(grains):
        places = []
        for fraction in sites.fractions:
            expected, support = grain.expected(fraction)
            inside = frame.holds(expected)
            places.append(Places(expected[inside], support[inside]))
        found = fit_places(pixels, places, sites, sites.distances(grain.vectors), spot_tree)
        for site, (own_places, own_fits) in enumerate(zip(places, found, strict=True)):
            count = len(own_places.expected)
            parts.append(_Tried(np.full(count, site), np.full(count, number), *own_places, *own_fits))
    return _Tried(*(np.concatenate(field) for field in zip(*parts, strict=True)))


def _usual_height(tried: _Tried, site: int) -> tuple[float, float]:
    """Return a site's median height where the grains match well, and its scatter between neighbours."""
    own = (tried.site == site) & np.isfinite(tried.lattice_heights) & (tried.support >= 0.75 * tried.good_support)
    if own.sum() < 2:
        return 1.0, 1.0
    points = tried.expected[own]
    heights = tried.lattice_heights[own]
    usual = max(float(np.median(heights)), 1e-30)
    _, neighbours = KDTree(points).query(points, k=[2])
    differences = heights - heights[neighbours.ravel()]
    sd = 1.05 * float(np.median(np.abs(differences)))  # for normal noise
    return usual, max(sd, 0.01 * usual)


def _crystal_extent(pixels: Floats, tried: _Tried, norms: _Norms, size: float) -> tuple[Flags, Flags]:
    """Say which places hold a column that is seen, and which of the others lie within the crystal."""
    is_seen = _seen_alone(tried, norms) | _seen_together(tried, norms)
    is_seen &= ~_claimed_by_another(tried, norms, is_seen)
    is_within = np.zeros(len(is_seen), bool)
    for grain in np.unique(tried.grain):
        own = tried.grain == grain
        is_seen[own] &= _has_company(tried.positions[own], is_seen[own], size)
        gaps = _widest_gaps(tried.expected[own & ~is_seen], tried.positions[own & is_seen], size)
        is_within[own & ~is_seen] = gaps < _SURROUNDED
    if is_seen.any():
        is_seen |= _thin_at_the_rim(pixels, tried, norms, is_seen, is_within)
        to_seen_column = distances_to(tried.expected, tried.positions[is_seen])
        is_within &= to_seen_column > OWN_PLACE * norms.distance[tried.site]
    return is_seen, is_within


def _seen_alone(tried: _Tried, norms: _Norms) -> Flags:
    """Mark the columns that are plain to see by themselves. Where the pattern matches, they may be fainter."""
    usual = norms.of(tried.site)
    least_anywhere = np.maximum(
        _FAINTEST_AT_THE_RIM * usual.height, np.minimum(2.5 * usual.scatter, 0.7 * usual.height)
    )
    least_in_crystal = np.minimum(least_anywhere, np.maximum(_FAINTEST_COLUMN * usual.height, 2 * usual.scatter))
    is_supported = tried.support > 0.5 * tried.good_support
    is_on_its_place = tried.misses < 0.2 * usual.distance
    return np.where(is_supported, tried.heights > least_in_crystal, is_on_its_place & (tried.heights > least_anywhere))


def _seen_together(tried: _Tried, norms: _Norms) -> Flags:
    """Mark the faint columns, as at a particle's rim, whose neighbours on the lattice show that they are not noise."""
    is_seen = np.zeros(len(tried.site), bool)
    is_supported = tried.support > 0.2 * np.median(tried.support)
    for site in np.flatnonzero(norms.height < _FADING * norms.scatter):
        scatter = norms.scatter[site]
        for grain in np.unique(tried.grain):
            own = (tried.site == site) & (tried.grain == grain)
            if own.sum() <= _TOGETHER:
                continue
            heights = tried.lattice_heights[own]
            _, neighbours = KDTree(tried.expected[own]).query(tried.expected[own], k=_TOGETHER)
            has_neighbours = np.median(heights[neighbours], axis=1) > scatter * 1.5 / np.sqrt(_TOGETHER)
            is_seen[own] = has_neighbours & (heights > 0.5 * scatter) & is_supported[own]
    return is_seen


def _claimed_by_another(tried: _Tried, norms: _Norms, is_seen: Flags) -> Flags:
    """Mark the losers where two grains' sites land on one column. It goes to the site whose height and place it has."""
    usual = norms.of(tried.site)
    costs = (tried.best_heights - usual.height) ** 2 / (usual.scatter**2 + (0.1 * usual.height) ** 2)
    costs += (tried.misses / (0.07 * usual.distance)) ** 2
    costs -= 5 * tried.support / tried.good_support
    seen = np.flatnonzero(is_seen)
    pairs = seen[KDTree(tried.positions[seen]).query_pairs(0.5 * usual.distance.min(), output_type="ndarray")]
    losers = pairs[np.arange(len(pairs)), costs[pairs].argmax(axis=1)]
    has_lost = np.zeros(len(is_seen), bool)
    has_lost[losers] = True
    return has_lost


def _has_company(points: Floats, is_seen: Flags, size: float) -> Flags:
    """Mark the points with three seen columns near by. A spot or two beyond the crystal's end are noise."""
    to_third, _ = KDTree(points[is_seen]).query(points, k=[3], distance_upper_bound=1.5 * size)
    return np.isfinite(to_third.ravel())


def _widest_gaps(points: Floats, columns: Floats, size: float) -> Floats:
    """Return the widest angle without a column near by, as seen from each point."""
    if len(columns) == 0 or len(points) == 0:
        return np.full(len(points), 2 * np.pi)
    distances, rows = KDTree(columns).query(points, k=24, distance_upper_bound=2.3 * size)
    # A missing neighbour repeats the nearest one, which opens no gap. If that is missing too, any one point serves.
    rows = np.where(np.isfinite(distances), rows, rows[:, :1])
    dx, dy = np.moveaxis(columns.take(rows, axis=0, mode="clip") - points[:, None], -1, 0)
    angles = np.sort(np.arctan2(dy, dx), axis=1)
    gaps = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi)
    return np.asarray(gaps.max(axis=1))


def _thin_at_the_rim(pixels: Floats, tried: _Tried, norms: _Norms, is_seen: Flags, is_within: Flags) -> Flags:
    """Mark a particle's outermost columns, which may be single atoms, if nothing in the space round it is as high."""
    distance = norms.distance[tried.site]
    height, width = pixels.shape
    x, y = np.meshgrid(np.linspace(0, width - 1, SAMPLE), np.linspace(0, height - 1, SAMPLE))
    grid = np.column_stack([x.ravel(), y.ravel()])
    vacuum = grid[distances_to(grid, tried.expected) > distance.max()]
    is_thin = np.zeros(len(is_seen), bool)
    if len(vacuum) <= SAMPLE:
        return is_thin
    for site, column_width in enumerate(norms.width):
        noise = np.nan_to_num(heights_at(pixels, vacuum, column_width, MOST_WIDTHS * column_width))
        least = max(_ABOVE_NOTHING * float(np.quantile(np.abs(noise), 0.95)), _THINNEST * norms.height[site])
        is_thin |= (tried.site == site) & (np.minimum(tried.heights, tried.lattice_heights) > least)
    is_thin &= ~is_seen & ~is_within & (tried.misses < 0.2 * distance)

    rows = np.flatnonzero(is_thin)
    apart = distances_to(tried.positions[rows], tried.positions[is_seen]) / distance[rows]
    is_repeat = _are_repeats(tried.positions[rows], 0.5 * distance.min())  # two grains may reach out to one place
    is_thin[rows] = (apart > _OWN_ROOM) & (apart < _BESIDE) & ~is_repeat
    return is_thin


def _are_repeats(points: Floats, reach: float) -> Flags:
    """Mark each point that is within reach of an earlier one."""
    _, later = KDTree(points).query_pairs(reach, output_type="ndarray").T
    is_repeat = np.zeros(len(points), bool)
    is_repeat[later] = True
    return is_repeat


def _too_noisy_for_a_fit(tried: _Tried, norms: _Norms, is_seen: Flags) -> Flags:
    """Mark the places where the lattice is a better guide to the position than the column's own fit."""
    usual = norms.of(tried.site)
    is_faint = tried.heights < _NOISY * usual.scatter
    is_of_a_faint_site = usual.height < _NOISY * usual.scatter
    return np.asarray(np.isnan(tried.heights) | (is_faint & (is_of_a_faint_site | ~is_seen)))


def _on_the_lattice(tried: _Tried, chosen: Flags, norms: _Norms) -> Floats:
    """Make fits for the chosen places: where the lattice puts them, with their site's usual shape and background."""
    site = tried.site[chosen]
    backgrounds = [np.nanmedian(tried.fits[tried.site == kind, BACKGROUND]) for kind in range(len(norms.height))]
    fits = np.zeros_like(tried.fits[chosen])
    fits[:, XY] = tried.expected[chosen]
    fits[:, AMPLITUDE] = np.fmax(tried.lattice_heights[chosen], _FAINTEST_COLUMN * norms.height[site])
    fits[:, BACKGROUND] = np.take(backgrounds, site)
    fits[:, WIDTH_LONG] = norms.width[site]
    fits[:, WIDTH_SHORT] = norms.width[site]
    return fits


def _looks_empty(tried: _Tried, norms: _Norms) -> Flags:
    """Mark the places that show no more than noise would, and clearly less than their site's columns do."""
    usual = norms.of(tried.site)
    noise_allowance = np.where(tried.best_heights < 0.3 * usual.height, 2 * usual.scatter, 0)
    is_low = tried.best_heights < _FAINTEST_COLUMN * usual.height + noise_allowance
    return np.asarray(is_low & (tried.lattice_heights < usual.height - _CLEAR * usual.scatter))


def _are_dark(tried: _Tried, empty: Ints, seen: Ints, scatter: float) -> Flags:
    """Mark the empty places that are dark beside their own neighbours. At a rim or in a thin part, all fade alike."""
    if len(seen) < _RING:
        return np.zeros(len(empty), bool)
    _, ring = KDTree(tried.positions[seen]).query(tried.expected[empty], k=_RING)
    dim_neighbour = np.quantile(tried.heights[seen][ring], 0.25, axis=1)
    is_far_dimmer = tried.best_heights[empty] < _EMPTY * dim_neighbour
    return np.asarray(is_far_dimmer & (tried.lattice_heights[empty] < dim_neighbour - _CLEAR * scatter))


def _touch_masked_pixels(pixels: Floats, positions: Floats, reach: int) -> Flags:
    """Mark the positions that have a NaN in the square of this half-width."""
    is_missing = np.isnan(pixels)
    if not is_missing.any():
        return np.zeros(len(positions), bool)
    height, width = pixels.shape
    x, y = np.clip(np.rint(positions), 0, (width - 1, height - 1)).astype(int).T
    return np.asarray(ndimage.maximum_filter(is_missing, 2 * reach + 1)[y, x])
