"""Fit a column at every place where one is expected, with the other sites' columns subtracted."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, BACKGROUND, XY, widths_of
from stemcore.data.render import render_columns
from stemcore.locate.refine import FIT_REACH, SHORTEST_REACH, fit_columns, heights_at, typical_width, weighted_centres
from stemcore.locate.sites import Sites
from stemcore.runtime.arrays import Floats, robust_sd

_FAINTER_REACH = 0.34  # the fainter sites keep further from their neighbours
_FEWEST_WIDTHS = 1.4  # in a fit's reach
MOST_WIDTHS = 2.0  # in a fit's reach: a Gaussian has 14% of its height there; further out are noise and neighbours
_APART = 3.4  # widths: nearer columns pull on each other's fits, so each is fitted with the others taken away
_STRAY_FIT = 0.6  # of the reach: a fit this far from its lattice site has been dragged by a neighbour
_NOISY_PIXELS = 4.0  # a column's height over one pixel's noise
_SURELY_A_SITE = 0.25  # of the strongest: in a wide window, the strongest's own rings would pass for a fainter one
SAMPLE = 50  # rows or columns, for a median


class Places(NamedTuple):
    """Says where one site's columns are expected."""

    expected: Floats  # (n, 2)
    support: Floats  # how well the lattice's pattern matches there


class SiteFits(NamedTuple):
    """Holds what was found at one site's places."""

    fits: Floats
    heights: Floats  # of a column of the usual width, at the fit
    lattice_heights: Floats  # of a column of the usual width, at the expected place


def fit_places(pixels: Floats, places: list[Places], sites: Sites, distances: Floats, spots: KDTree) -> list[SiteFits]:
    """Fit the columns of every site.

    `distances` are from each site to the nearest other column. A fit starts from one of the `spots` if that is near.
    """
    if len(distances) > 1 and np.any(distances < _APART * sites.widths):
        return _fit_in_turn(pixels, places, sites, distances)
    return _fit_apart(pixels, places, sites, distances, spots)


def widest_reaches(distances: Floats) -> Floats:
    """Return the radius in px that each site's fits may have without taking in a neighbour."""
    shares = np.full(len(distances), _FAINTER_REACH)
    shares[0] = FIT_REACH
    return np.maximum(SHORTEST_REACH, shares * distances)


def site_reaches(sites: Sites, distances: Floats) -> Floats:
    """Return the radius in px of each site's fits, given its width too."""
    useful = np.clip(widest_reaches(distances), _FEWEST_WIDTHS * sites.widths, MOST_WIDTHS * sites.widths)
    return np.maximum(SHORTEST_REACH, useful)


def _fit_in_turn(pixels: Floats, places: list[Places], sites: Sites, distances: Floats) -> list[SiteFits]:
    """Fit sites that are close enough to pull on each other: each in turn, with a round shape, three times over."""
    main_width = sites.widths[0]
    main_height = np.nanmedian(heights_at(pixels, places[0].expected, main_width, 2 * main_width))
    image_heights = main_height / sites.heights[0] * sites.heights
    drawn = [
        np.column_stack([expected, height * np.minimum(support / np.median(support), 1)])
        for (expected, support), height in zip(places, image_heights, strict=True)
    ]
    reaches = site_reaches(sites, distances)
    for _ in range(3):
        found = []
        for site, (expected, _support) in enumerate(places):
            width = sites.widths[site]
            own_pixels = _without_others(pixels, site, drawn, sites.widths)
            fits = fit_columns(own_pixels, expected, reaches[site], width, disc=True, free_shape=False)
            own = _with_heights(own_pixels, fits, expected, width, reaches[site])
            drawn[site] = _as_fitted_or_expected(own, expected)
            found.append(own)
    return found


def _fit_apart(pixels: Floats, places: list[Places], sites: Sites, distances: Floats, spots: KDTree) -> list[SiteFits]:
    """Fit sites that are well apart: each once, with a free shape, and without the stronger sites before it."""
    drawn: list[Floats] = [np.empty((0, 3)) for _ in places]
    widths = sites.widths.copy()
    found = []
    for site, widest in enumerate(widest_reaches(distances)):
        expected, support = places[site]
        own_pixels = _without_others(pixels, site, drawn, widths)
        starts = _at_nearby_spots(expected, spots, 0.28 * distances[site])
        width = typical_width(own_pixels, starts[support >= np.median(support)], widest, disc=True)
        is_surely_a_site = sites.heights[site] > _SURELY_A_SITE * sites.heights[0]
        if site > 0 and is_surely_a_site and _is_noisy(own_pixels, starts, width):
            widest = max(widest, FIT_REACH * distances[site])  # noise then costs more than the neighbours' tails
        reach = max(SHORTEST_REACH, min(widest, MOST_WIDTHS * width))

        starts = weighted_centres(own_pixels, starts, 0.7 * reach, disc=True)
        fits = fit_columns(own_pixels, starts, reach, width, disc=True)
        has_strayed = np.linalg.norm(fits[:, XY] - expected, axis=1) > _STRAY_FIT * widest
        is_lost = np.isnan(fits[:, AMPLITUDE]) | has_strayed
        fits[is_lost] = fit_columns(own_pixels, expected[is_lost], reach, width, disc=True, free_shape=False)

        found.append(_with_heights(own_pixels, fits, expected, min(width, 1.5 * sites.widths[site]), reach))
        drawn[site] = _over_local_background(fits)
        widths[site] = np.nanmedian(widths_of(fits)) if len(drawn[site]) else width
    return found


def _at_nearby_spots(expected: Floats, spots: KDTree, reach: float) -> Floats:
    """Move each place to the nearest spot, if there is one within reach."""
    distances, nearest = spots.query(expected, distance_upper_bound=reach)
    has_spot = np.isfinite(distances)
    starts = expected.copy()
    starts[has_spot] = spots.data[nearest[has_spot]]
    return starts


def _is_noisy(pixels: Floats, starts: Floats, width: float) -> bool:
    """Say whether the columns at these starts are faint beside the noise of one pixel."""
    second_differences = np.diff(pixels[:: 1 + len(pixels) // SAMPLE], 2, axis=1)
    noise_sd = robust_sd(second_differences[np.isfinite(second_differences)]) / np.sqrt(6)
    heights = heights_at(pixels, starts[:: 1 + len(starts) // SAMPLE], width, 2 * width)
    return bool(np.median(heights) < _NOISY_PIXELS * noise_sd)


def _without_others(pixels: Floats, site: int, drawn: list[Floats], widths: Floats) -> Floats:
    """Subtract the columns of every site but one. `drawn` holds each site's rows of (x, y, height)."""
    others = [other for other, columns in enumerate(drawn) if other != site and len(columns)]
    if not others:
        return pixels
    columns = np.vstack([drawn[other] for other in others])
    column_widths = np.repeat(widths[others], [len(drawn[other]) for other in others])
    height, width = pixels.shape
    intensity = render_columns((height, width), columns, column_widths)
    return np.subtract(pixels, intensity, out=intensity)


def _with_heights(pixels: Floats, fits: Floats, expected: Floats, width: float, reach: float) -> SiteFits:
    heights = heights_at(pixels, fits[:, XY], width, reach)
    heights[np.isnan(fits[:, AMPLITUDE])] = np.nan
    return SiteFits(fits, heights, heights_at(pixels, expected, width, reach))


def _as_fitted_or_expected(found: SiteFits, expected: Floats) -> Floats:
    """Return rows of (x, y, height) to draw: as fitted, or at the expected place where the fit failed."""
    as_fitted = np.column_stack([found.fits[:, XY], found.fits[:, AMPLITUDE]])
    as_expected = np.column_stack([expected, np.maximum(found.lattice_heights, 0)])
    has_failed = np.isnan(found.fits[:, AMPLITUDE])
    return np.nan_to_num(np.where(has_failed[:, None], as_expected, as_fitted))


def _over_local_background(fits: Floats) -> Floats:
    """Return rows of (x, y, height) to draw, with each height taken over the mean background of nine columns.

    A single fit trades its height against its width and its background, so its own tails are unsure.
    """
    fits = fits[np.isfinite(fits[:, AMPLITUDE])]
    if len(fits) < 9:
        return np.empty((0, 3))
    _, nearest = KDTree(fits[:, XY]).query(fits[:, XY], k=9)
    backgrounds = fits[nearest, BACKGROUND].mean(axis=1)
    return np.column_stack([fits[:, XY], fits[:, AMPLITUDE] + fits[:, BACKGROUND] - backgrounds])
