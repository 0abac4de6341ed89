"""Fit a column wherever a grain expects one; then settle which are there, and whose they are."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, BACKGROUND, WIDTH_LONG, WIDTH_SHORT, Status, widths_of
from stemcore.data.image import Region
from stemcore.data.render import render_columns
from stemcore.locate.geometry import cell_size
from stemcore.locate.grains import Grain
from stemcore.locate.refine import (
    FIT_REACH,
    OWN_PLACE,
    SHORTEST_REACH,
    fit_columns,
    heights_at,
    highest_near,
    typical_width,
    unfitted,
    weighted_centres,
)
from stemcore.locate.sites import Sites
from stemcore.runtime.arrays import Flags, Floats, Ints, robust_sd

_FAINTER_REACH = 0.34  # the fainter sites keep further from their neighbours
# A Gaussian has 14% of its height at the second; further out are only noise and neighbours.
_REACH_IN_WIDTHS = (1.4, 2.0)
_APART = 3.4  # widths: nearer columns pull on each other's fits, so each is fitted with the others taken away
_STRAY_FIT = 0.6  # of the reach: a fit this far from its lattice site has been dragged by a neighbour
_FAINTEST_COLUMN = 0.15  # of its site's usual height: a fit to noise on a vacant site stays below this
_FAINTEST_AT_THE_RIM = 0.35  # beyond the crystal's end, noise in vacuum must not pass for a column
_THINNEST = 0.05  # of that usual height: one atom beside twenty
_ABOVE_NOTHING = 2.0  # times the 95th percentile of the heights where there is no crystal, or four sds of noise
_OWN_ROOM = 0.7  # of the distance between columns
_CLEAR = 3.5  # sds
_NOISY = 3.0  # sds of a height: below this, a column's own fit is further out than its lattice site
_NOISY_PIXELS = 4.0  # a column's height over one pixel's noise
_SURELY_A_SITE = 0.25  # of the strongest: in a wide window, the strongest's own rings would pass for a fainter one
_SAMPLE = 50  # rows or columns, for a median
_FADING = 6.0  # sds of a height: below this, a column at the rim is lost in the noise before it is too faint to count
_TOGETHER = 7  # columns
_EDGE_MARGIN = 1.1  # widths: nearer the frame, a column's steepest part is cut off on one side and its fit leans
_SURROUNDED = np.radians(155)  # the widest angle without a column, seen from a place within a crystal
_WELL_WITHIN = np.radians(100)  # the same, with a whole ring of its own site round it
_BESIDE = 1.6  # cells
_RING = 8  # columns of its own site
_EMPTY = 0.35  # of their height
_SLIPPED = 0.55  # cells: beyond half a cell, a column is nearer to the next place
_PLAINLY_THERE = 0.6  # of its site's usual height


class Found(NamedTuple):
    """Every place that was tried."""

    site: Ints
    grain: Ints
    expected: Floats
    support: Floats  # how well the grain's pattern matches there
    fits: Floats
    heights: Floats  # of a column of the usual width, at the fit
    lattice_heights: Floats  # the same, at the expected place


class SiteFits(NamedTuple):
    fits: Floats
    heights: Floats
    lattice_heights: Floats


class Fitted(NamedTuple):
    site: Ints
    fits: Floats
    status: Ints
    grain: Ints
    clearness: Floats  # for each site, its usual height over the scatter of the heights


def fit_sites(pixels: Floats, grains: list[Grain], sites: Sites, spots: Floats) -> Fitted:
    """`spots` are rough places of columns, to start from where one is near."""
    frame, distances = Region(0, 0, pixels.shape[1], pixels.shape[0]), sites.distances(grains[0].vectors)
    tree = KDTree(np.vstack([spots, [-1e6, -1e6]]))  # it needs a point
    parts = [_fit_grain(pixels, grain, number, sites, tree) for number, grain in enumerate(grains)]
    found = Found(*map(np.concatenate, zip(*parts, strict=True)))
    usual, scatter = np.transpose([_usual_height(found, site) for site in range(len(distances))])
    nearest, size = distances[found.site], cell_size(grains[0].vectors)

    is_seen = _seen(found, usual, scatter, nearest) | _seen_together(found, usual, scatter)
    is_seen &= ~_claimed_by_another(found, is_seen, (usual, scatter), nearest)
    is_within = np.zeros(len(is_seen), bool)
    for number in range(len(grains)):
        own = found.grain == number
        is_seen[own] &= _has_company(found.fits[own, :2], is_seen[own], size)
        gaps = _widest_gaps(found.expected[own & ~is_seen], found.fits[own & is_seen, :2], size)
        is_within[own & ~is_seen] = gaps < _SURROUNDED
    if is_seen.any():
        is_seen |= _thin_at_the_rim(pixels, found, is_seen, is_within, sites.widths, usual, nearest)
        is_within &= KDTree(found.fits[is_seen, :2]).query(found.expected)[0] > OWN_PLACE * nearest

    fits, status = found.fits.copy(), np.full(len(is_seen), Status.USED)
    best = np.fmax(found.heights, found.lattice_heights)
    is_absent = (
        best < _FAINTEST_COLUMN * usual[found.site] + 2 * scatter[found.site] * (best < 0.3 * usual[found.site])
    ) & (found.lattice_heights < (usual - _CLEAR * scatter)[found.site])
    needs_lattice = np.isnan(found.heights) | (usual < _NOISY * scatter)[found.site] & (
        found.heights < _NOISY * scatter[found.site]
    )
    needs_lattice |= ~is_seen & (found.heights < _NOISY * scatter[found.site])
    fits[needs_lattice] = _on_the_lattice(found, needs_lattice, usual, sites.widths)
    is_empty, reaches = is_within & is_absent, _reaches(sites, distances)
    fits[is_empty], status[is_empty] = unfitted(found.expected[is_empty]), Status.FAILED_FIT
    for site in np.unique(found.site[is_empty]):
        empty, seen = (np.flatnonzero(which & (found.site == site)) for which in (is_empty, is_seen))
        # Where the lattice slips, as at a misfit interface, the column is there but not where it was expected.
        claimed, apart, width = fits[is_seen, :2], float(distances[site]), float(sites.widths[site])
        moved = highest_near(pixels, found.expected[empty], claimed, _SLIPPED * size, width, apart)
        is_there = moved[:, AMPLITUDE] > _PLAINLY_THERE * usual[site]
        is_slipping = KDTree(moved[is_there, :2]).query(found.expected[empty])[0] < _BESIDE * size
        is_deep = ~is_slipping & (_widest_gaps(found.expected[empty], fits[seen, :2], size) < _WELL_WITHIN)
        is_there[KDTree(moved[:, :2]).query_pairs(OWN_PLACE * apart, output_type="ndarray")[:, 1]] = False
        fits[empty[is_there]], status[empty[is_there]] = moved[is_there], Status.USED
        status[empty[is_deep & _are_dark(found, empty, seen, scatter[site])]] = Status.VACANCY

    widths = np.array([np.nanmedian(widths_of(fits[found.site == site])) for site in range(len(usual))])
    status[~frame.holds(fits[:, :2], np.minimum(_widest(distances), _EDGE_MARGIN * widths)[found.site])] = Status.EDGE
    if (missing := np.isnan(pixels)).any():
        x, y = np.clip(np.rint(fits[:, :2]), 0, (frame.x1 - 1, frame.y1 - 1)).astype(int).T
        is_masked = ndimage.maximum_filter(missing, 2 * int(reaches[0]) + 1)[y, x]
        status[is_masked], is_within = Status.MASKED, is_within | is_masked
    kept = is_seen | is_within
    return Fitted(found.site[kept], fits[kept], status[kept], found.grain[kept], usual / scatter)


def _widest(distances: Floats) -> Floats:
    return np.maximum(SHORTEST_REACH, np.where(np.arange(len(distances)), _FAINTER_REACH, FIT_REACH) * distances)


def _reaches(sites: Sites, distances: Floats) -> Floats:
    return np.maximum(SHORTEST_REACH, np.clip(_widest(distances), *np.outer(_REACH_IN_WIDTHS, sites.widths)))


def _fit_grain(pixels: Floats, grain: Grain, number: int, sites: Sites, spots: KDTree) -> Found:
    frame, distances = Region(0, 0, pixels.shape[1], pixels.shape[0]), sites.distances(grain.vectors)
    places = [[part[frame.holds(pair[0])] for part in pair] for pair in map(grain.expected, sites.fractions)]
    fitted = fit_places(pixels, places, sites, distances, spots)
    parts = [
        Found(np.full(len(expected), site), np.full(len(expected), number), expected, support, *own)
        for site, ((expected, support), own) in enumerate(zip(places, fitted, strict=True))
    ]
    return Found(*map(np.concatenate, zip(*parts, strict=True)))


def fit_places(
    pixels: Floats, places: list[list[Floats]], sites: Sites, distances: Floats, spots: KDTree
) -> list[SiteFits]:
    """`places` are, for each site, where its columns are expected and how well the lattice's pattern matches there."""
    if np.any(distances < _APART * sites.widths) and len(distances) > 1:
        return _fit_in_turn(pixels, places, sites, distances)
    return _fit_apart(pixels, places, sites, distances, spots)


def _fit_in_turn(pixels: Floats, places: list[list[Floats]], sites: Sites, distances: Floats) -> list[SiteFits]:
    """Close sites pull on each other, so each is fitted again and again with a round shape, without the others."""
    scale = np.nanmedian(heights_at(pixels, places[0][0], sites.widths[0], 2 * sites.widths[0])) / sites.heights[0]
    drawn = [
        np.column_stack([at, scale * height * np.minimum(support / np.median(support), 1)])
        for (at, support), height in zip(places, sites.heights, strict=True)
    ]
    found, reaches = {}, _reaches(sites, distances)
    for site in list(range(len(places))) * 3:
        left, expected, width = _without_others(pixels, site, drawn, sites.widths), places[site][0], sites.widths[site]
        fits = fit_columns(left, expected, reaches[site], width, disc=True, free_shape=False)
        found[site] = _with_heights(left, fits, expected, width, reaches[site])
        drawn[site] = _to_draw(fits, expected, found[site].lattice_heights)
    return list(found.values())


def _fit_apart(
    pixels: Floats, places: list[list[Floats]], sites: Sites, distances: Floats, spots: KDTree
) -> list[SiteFits]:
    """Each site once, with a free shape, and without the stronger sites before it."""
    drawn: list[Floats] = [np.empty((0, 3))] * len(places)
    widths, found = sites.widths.copy(), []
    for site, ((expected, support), widest) in enumerate(zip(places, _widest(distances), strict=True)):
        left = _without_others(pixels, site, drawn, widths)
        misses, rows = spots.query(expected, distance_upper_bound=0.28 * distances[site])
        starts = np.where(np.isfinite(misses)[:, None], np.vstack([spots.data, [0, 0]])[rows], expected)
        width = typical_width(left, starts[support >= np.median(support)], widest, disc=True)
        if site and sites.heights[site] > _SURELY_A_SITE * sites.heights[0] and _is_noisy(left, starts, width):
            widest = max(widest, FIT_REACH * distances[site])  # noise then costs more than the neighbours' light
        reach = max(SHORTEST_REACH, min(widest, _REACH_IN_WIDTHS[1] * width))
        fits = fit_columns(left, weighted_centres(left, starts, 0.7 * reach, disc=True), reach, width, disc=True)
        lost = np.isnan(fits[:, AMPLITUDE]) | (np.linalg.norm(fits[:, :2] - expected, axis=1) > _STRAY_FIT * widest)
        fits[lost] = fit_columns(left, expected[lost], reach, width, disc=True, free_shape=False)
        found.append(_with_heights(left, fits, expected, min(width, 1.5 * sites.widths[site]), reach))
        drawn[site] = _steady(fits)
        widths[site] = np.nanmedian(widths_of(fits)) if len(drawn[site]) else width
    return found


def _is_noisy(pixels: Floats, starts: Floats, width: float) -> bool:
    bends = np.diff(pixels[:: 1 + len(pixels) // _SAMPLE], 2, axis=1)
    heights = heights_at(pixels, starts[:: 1 + len(starts) // _SAMPLE], width, 2 * width)
    return bool(np.median(heights) < _NOISY_PIXELS * robust_sd(bends[np.isfinite(bends)]) / np.sqrt(6))


def _without_others(pixels: Floats, site: int, drawn: list[Floats], widths: Floats) -> Floats:
    others = [other for other, columns in enumerate(drawn) if other != site and len(columns)]
    if not others:
        return pixels
    each = np.repeat(widths[others], [len(drawn[other]) for other in others])
    light = render_columns((pixels.shape[0], pixels.shape[1]), np.vstack([drawn[other] for other in others]), each)
    return np.subtract(pixels, light, out=light)


def _with_heights(pixels: Floats, fits: Floats, expected: Floats, width: float, reach: float) -> SiteFits:
    heights = np.where(np.isnan(fits[:, AMPLITUDE]), np.nan, heights_at(pixels, fits[:, :2], width, reach))
    return SiteFits(fits, heights, heights_at(pixels, expected, width, reach))


def _to_draw(fits: Floats, expected: Floats, heights: Floats) -> Floats:
    return np.nan_to_num(
        np.where(np.isnan(fits[:, [AMPLITUDE]]), np.column_stack([expected, np.maximum(heights, 0)]), fits[:, :3])
    )


def _steady(fits: Floats) -> Floats:
    """Rows of (x, y, height). A single fit trades height against width and background, so its own tails are unsure."""
    fits = fits[np.isfinite(fits[:, AMPLITUDE])]
    if len(fits) < 9:
        return np.empty((0, 3))
    levels = fits[KDTree(fits[:, :2]).query(fits[:, :2], k=9)[1], BACKGROUND].mean(axis=1)
    return np.column_stack([fits[:, :2], fits[:, AMPLITUDE] + fits[:, BACKGROUND] - levels])


def _usual_height(found: Found, site: int) -> tuple[float, float]:
    """Where the grains match well; and the scatter between neighbours, which is noise and real disorder."""
    own = (found.site == site) & np.isfinite(found.lattice_heights)
    own &= found.support >= 0.75 * np.quantile(found.support, 0.8)
    if own.sum() < 2:
        return 1.0, 1.0
    points, heights = found.expected[own], found.lattice_heights[own]
    usual = max(float(np.median(heights)), 1e-30)
    steps = heights - heights[KDTree(points).query(points, k=2)[1][:, 1]]
    return usual, max(1.05 * float(np.median(np.abs(steps))), 0.01 * usual)


def _seen(found: Found, usual: Floats, scatter: Floats, nearest: Floats) -> Flags:
    """Whether a column is plain to see by itself. A particle fades at its rim, so a clear one may also be faint."""
    least = np.maximum(_FAINTEST_AT_THE_RIM * usual, np.minimum(2.5 * scatter, 0.7 * usual))[found.site]
    supported = found.support > 0.5 * np.quantile(found.support, 0.8)
    least = np.where(supported, np.minimum(least, np.maximum(_FAINTEST_COLUMN * usual, 2 * scatter)[found.site]), least)
    misses = np.linalg.norm(found.fits[:, :2] - found.expected, axis=1)
    return np.asarray((found.heights > least) & (supported | (misses < 0.2 * nearest)))


def _seen_together(found: Found, usual: Floats, scatter: Floats) -> Flags:
    """Faint columns, as at a particle's rim, whose neighbours on the lattice show that they are not noise."""
    is_seen = np.zeros(len(found.site), bool)
    for site, grain in np.unique(np.column_stack([found.site, found.grain]), axis=0):
        own = np.flatnonzero((found.site == site) & (found.grain == grain))
        if usual[site] < _FADING * scatter[site] and len(own) > _TOGETHER:
            heights = found.lattice_heights[own]
            around = heights[KDTree(found.expected[own]).query(found.expected[own], k=_TOGETHER)[1]]
            is_lit = np.median(around, axis=1) > scatter[site] * 1.5 / np.sqrt(_TOGETHER)
            is_seen[own] = (
                is_lit & (heights > 0.5 * scatter[site]) & (found.support[own] > 0.2 * np.median(found.support))
            )
    return is_seen


def _thin_at_the_rim(
    pixels: Floats, found: Found, is_seen: Flags, is_within: Flags, widths: Floats, usual: Floats, nearest: Floats
) -> Flags:
    """A particle's outermost columns may be single atoms. They count if nothing in the space round it is as high."""
    tree, is_thin = KDTree(found.expected), np.zeros(len(is_seen), bool)
    grid = np.stack(np.meshgrid(*(np.linspace(0, side - 1, _SAMPLE) for side in pixels.shape[::-1])), -1).reshape(-1, 2)
    beyond = grid[tree.query(grid)[0] > nearest.max()]
    for site, width in enumerate(widths if len(beyond) > _SAMPLE else ()):
        nothing = np.nan_to_num(heights_at(pixels, beyond, width, _REACH_IN_WIDTHS[1] * width))
        least = max(_ABOVE_NOTHING * float(np.quantile(np.abs(nothing), 0.95)), _THINNEST * usual[site])
        is_thin |= (found.site == site) & (np.minimum(found.heights, found.lattice_heights) > least)
    is_thin &= ~is_seen & ~is_within & (np.linalg.norm(found.fits[:, :2] - found.expected, axis=1) < 0.2 * nearest)
    rows = np.flatnonzero(is_thin)
    apart = KDTree(found.fits[is_seen, :2]).query(found.fits[rows, :2])[0] / nearest[rows]
    is_thin[rows] = (apart > _OWN_ROOM) & (apart < _BESIDE)
    # Two grains may both reach out to one place.
    is_thin[rows[KDTree(found.fits[rows, :2]).query_pairs(0.5 * nearest.min(), output_type="ndarray")[:, 1]]] = False
    return is_thin


def _claimed_by_another(found: Found, is_seen: Flags, heights: tuple[Floats, Floats], nearest: Floats) -> Flags:
    """Where two grains' sites land on one column, it goes to the site whose height and place it has."""
    usual, scatter = (part[found.site] for part in heights)
    costs = (np.fmax(found.heights, found.lattice_heights) - usual) ** 2 / (scatter**2 + (0.1 * usual) ** 2)
    costs += np.sum((found.fits[:, :2] - found.expected) ** 2, axis=1) / (0.07 * nearest) ** 2
    costs -= 5 * found.support / np.quantile(found.support, 0.8)
    rows, beaten = np.flatnonzero(is_seen), np.zeros(len(is_seen), bool)
    pairs = rows[KDTree(found.fits[rows, :2]).query_pairs(0.5 * nearest.min(), output_type="ndarray")]
    beaten[pairs[np.arange(len(pairs)), costs[pairs].argmax(axis=1)]] = True
    return beaten


def _has_company(points: Floats, is_seen: Flags, size: float) -> Flags:
    """A spot or two beyond the crystal's end are noise."""
    return np.isfinite(KDTree(points[is_seen]).query(points, k=[3], distance_upper_bound=1.5 * size)[0][:, 0])


def _widest_gaps(points: Floats, columns: Floats, size: float) -> Floats:
    """The widest angle without a column near by, as seen from each point."""
    if len(columns) == 0 or len(points) == 0:
        return np.full(len(points), 2 * np.pi)
    distances, rows = KDTree(columns).query(points, k=list(range(1, 25)), distance_upper_bound=2.3 * size)
    steps = np.vstack([columns, [0, 0]])[np.where(np.isfinite(distances), rows, rows[:, :1])] - points[:, None]
    angles = np.sort(np.arctan2(steps[..., 1], steps[..., 0]), axis=1)
    return np.asarray(np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi).max(axis=1))


def _are_dark(found: Found, empty: Ints, seen: Ints, scatter: float) -> Flags:
    """Beside their own neighbours, all of which must be clear: at a rim or in a thin part, a column only fades."""
    if len(seen) < _RING:
        return np.zeros(len(empty), bool)
    near = KDTree(found.fits[seen, :2]).query(found.expected[empty], k=_RING)[1]
    dimmer = np.quantile(found.heights[seen][near], 0.25, axis=1)
    own = np.fmax(found.heights[empty], found.lattice_heights[empty])
    return np.asarray((own < _EMPTY * dimmer) & (found.lattice_heights[empty] < dimmer - _CLEAR * scatter))


def _on_the_lattice(found: Found, which: Flags, usual: Floats, widths: Floats) -> Floats:
    """Fits for columns that are too noisy for their own: where the lattice puts them, with the usual shape."""
    fits, site = np.zeros((which.sum(), found.fits.shape[1])), found.site[which]
    levels = [np.nanmedian(found.fits[found.site == kind, BACKGROUND]) for kind in range(len(usual))]
    fits[:, :2], fits[:, BACKGROUND] = found.expected[which], np.take(levels, site)
    fits[:, AMPLITUDE] = np.fmax(found.lattice_heights[which], _FAINTEST_COLUMN * usual[site])
    fits[:, WIDTH_LONG] = fits[:, WIDTH_SHORT] = widths[site]
    return fits
