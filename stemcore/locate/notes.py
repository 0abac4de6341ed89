"""What a user should know of the columns, in words."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, BACKGROUND, MEASURED, REASONS, SITE_NAMES, A, B, Columns, Status
from stemcore.locate.boundaries import boundaries_of
from stemcore.locate.geometry import cell_size
from stemcore.runtime.arrays import Floats

_ALIKE = 0.06  # in height
_MANY_LEFT_OUT = 0.2
_MANY_STRAYS = 0.1  # of the cells: fewer unclaimed spots than this are dirt, not a second crystal
_CROWD, _CROWD_REACH = 5, 2.2  # vacancies within so many cells: one in a hundred sites seldom gives that
_MOST_LISTED = 4
_REPEATING, _LARGE_CONTRAST, _LARGE_SWING = 0.5, 0.12, 0.06  # of the variance; rms of the height; rms of a cell
_UNLIKE, _MANY_UNLIKE = 3.5, 0.005  # robust sds, which chance passes in one column of 2,000; and a share of them
_FEWEST_IN_A_ROW, _IN_A_ROW = 3, 1.6  # such columns, within so many cells of one
_MOST_COMPARED = 4000  # places
_MANY_EXCHANGED = 0.04
# The beginnings of the notes that follow from the columns alone, and so are made again after every edit.
_OWN = ("Grain", "Vacancies", "Empty sites", "Sites", "A is not surrounded", "Part of the image is not", "Left out")


def with_notes(columns: Columns) -> Columns:
    kept = [note for note in columns.notes if not note.startswith(_OWN)]
    own = (
        *_grains(columns),
        *_sites(columns),
        *_larger_cell(columns),
        *_exchanged(columns),
        *_unlike(columns),
        *_missing(columns),
    )
    return replace(columns, notes=(*kept, *own))


def _grains(columns: Columns) -> Iterator[str]:
    boundaries = boundaries_of(columns)
    for (first, second), name, segments in boundaries[:_MOST_LISTED]:
        x, y = np.median(segments, axis=(0, 1))
        yield f"Grains {first} and {second} meet at {name}, about x = {x:.0f} and y = {y:.0f}."
    if len(boundaries) > _MOST_LISTED:
        yield f"Grains meet at {len(boundaries) - _MOST_LISTED} more boundaries."


def _peaks(columns: Columns) -> Floats:
    """Above the usual background. A single fit trades its height against its own background, but not their sum."""
    levels = columns.fits[columns.measured, BACKGROUND]
    return columns.fits[:, AMPLITUDE] + columns.fits[:, BACKGROUND] - _median(levels)


def _median(values: Floats) -> float:
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan


def _heights(columns: Columns) -> Floats:
    peaks = _peaks(columns)
    return np.array([_median(peaks[columns.measured & (columns.site == site)]) for site in range(columns.site_count)])


def _sites(columns: Columns) -> Iterator[str]:
    heights = _heights(columns)
    pairs = [
        f"{SITE_NAMES[first]} and {SITE_NAMES[second]}"
        for first, second in itertools.combinations(range(len(heights)), 2)
        if abs(heights[first] - heights[second]) < _ALIKE * heights[first]
    ]
    if pairs:
        yield f"Sites {'; '.join(pairs)} are alike in brightness, so which has which label is arbitrary."
    if len(heights) > 1 and not columns.is_evenly_surrounded:
        yield "A is not surrounded by B, as alpha1 assumes; they may be close pairs."


def _larger_cell(columns: Columns) -> Iterator[str]:
    size = cell_size(columns.lattice_vectors_px)
    for site, period in itertools.product(range(columns.site_count), (2, 3)):
        at = columns.measured & (columns.site == site) & (columns.grain == 0) & np.isfinite(columns.fits[:, AMPLITUDE])
        if at.sum() < 8 * period**2:
            continue
        classes = columns.cells[at] % period @ (period, 1)
        moves = (columns.positions[at] - columns.on_lattice(columns.cells[at], columns.grain[at])) / size
        heights = _peaks(columns)[at] / columns.fits[at, AMPLITUDE].mean()
        for values, least in ((heights, _LARGE_CONTRAST), (moves[:, 0], _LARGE_SWING), (moves[:, 1], _LARGE_SWING)):
            repeating = (np.bincount(classes, values) / np.maximum(np.bincount(classes), 1))[classes]
            if repeating.var() > max(_REPEATING * values.var(), least**2):
                yield (
                    f"Sites called {SITE_NAMES[site]} differ in a pattern that repeats every {period} cells, so the "
                    "true cell is larger; double it, or give the spacing, if they are different kinds of column."
                )
                return


def _exchanged(columns: Columns) -> Iterator[str]:
    """Where a site is locally as bright as the other usually is, and the other as dim."""
    heights = _heights(columns)[:2]
    if len(heights) < 2 or not abs(heights[A] - heights[B]) > 2 * _ALIKE * heights.max():
        return
    places, local = columns.positions[columns.rows[A][:: 1 + len(columns.rows[A]) // _MOST_COMPARED]], []
    for rows in columns.rows:
        local.append(np.median(_peaks(columns)[rows][KDTree(columns.positions[rows]).query(places, k=9)[1]], axis=1))
    share = np.mean((local[B] - local[A]) / (heights[A] - heights[B]) > 0.5)
    if share > _MANY_EXCHANGED:
        yield (
            f"Sites A and B exchange their brightness in {share:.0%} of the crystal, which is another material or lies "
            "beyond a fault that was not found; check the overlay, or choose a region."
        )


def _unlike(columns: Columns) -> Iterator[str]:
    """Single columns whose brightness is clearly not their site's. At a boundary, two sites may claim one place."""
    rows = np.flatnonzero(columns.measured & np.isfinite(columns.fits[:, AMPLITUDE]))
    heights, site, peaks = _heights(columns), columns.site[rows], _peaks(columns)[rows]
    if len(heights) < 2 or not np.isfinite(heights).all():
        return
    misses = np.abs(peaks - heights[site])
    spreads = np.array([1.5 * _median(misses[site == kind]) for kind in range(len(heights))])
    is_odd = (misses > _UNLIKE * spreads[site]) & (np.abs(peaks[:, None] - heights).min(axis=1) < misses / 2)
    if is_odd.sum() < max(_MANY_UNLIKE * len(rows), 2):
        return
    # Lone ones are point defects, which the maps list. A wrong label runs along a boundary.
    points = columns.positions[rows[is_odd]]
    near = KDTree(points).query_ball_point(
        points, _IN_A_ROW * cell_size(columns.lattice_vectors_px), return_length=True
    )
    if near.max() >= _FEWEST_IN_A_ROW:
        x, y = points[near.argmax()]
        yield (
            f"Sites may be mislabelled for {is_odd.sum():,} columns, as at x = {x:.0f} and y = {y:.0f}, which have "
            "another site's brightness; so would antisites, or a change of thickness."
        )


def _missing(columns: Columns) -> Iterator[str]:
    if len(vacant := np.flatnonzero(columns.status == Status.VACANCY)):
        places = [
            "{} at ({:.0f}, {:.0f})".format(SITE_NAMES[columns.site[row]], *columns.positions[row])
            for row in vacant[:_MOST_LISTED]
        ]
        more = f", and {len(vacant) - _MOST_LISTED:,} more in the table of all columns" * (len(vacant) > _MOST_LISTED)
        yield f"Vacancies: {', '.join(places)}{more}."
    if len(empty := columns.positions[np.isin(columns.status, (Status.VACANCY, Status.FAILED_FIT))]):
        reach = _CROWD_REACH * cell_size(columns.lattice_vectors_px)
        if (near := KDTree(empty).query_ball_point(empty, reach, return_length=True)).max() >= _CROWD:
            yield (
                "Empty sites crowd together about x = {:.0f} and y = {:.0f}, as at a hole or at a boundary that was "
                "not found; check the labels beyond it.".format(*empty[near.argmax()])
            )
    is_stray = (columns.status == Status.OFF_LATTICE) & np.isnan(columns.fits[:, AMPLITUDE])
    if np.sum(columns.status == Status.OFF_LATTICE) > _MANY_STRAYS * np.sum(columns.measured & (columns.site == A)):
        yield "Part of the image is not on the lattice that was chosen; select a region to analyse another crystal."
    for site in range(columns.site_count):
        statuses = columns.status[(columns.site == site) & ~is_stray]
        lost = statuses[~np.isin(statuses, MEASURED)]
        if len(lost) > _MANY_LEFT_OUT * len(statuses):
            share, commonest = len(lost) / len(statuses), Status(int(np.bincount(lost).argmax()))
            yield f"Left out are {share:.0%} of the {SITE_NAMES[site]} columns, mostly {REASONS[commonest]}."
