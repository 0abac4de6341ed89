"""What a user should know of the columns, in words."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, BACKGROUND, MEASURED, REASONS, SITE_NAMES, A, B, Columns, Status
from stemcore.locate.boundaries import boundaries_of
from stemcore.locate.geometry import cell_size
from stemcore.runtime.arrays import Floats, Ints

_ALIKE = 0.06  # in height
_MANY_LEFT_OUT = 0.2
_MANY_STRAYS = 0.1  # of the cells: fewer unclaimed spots than this are dirt, not a second crystal
_CROWD = 5  # vacancies within _CROWD_REACH: one in a hundred sites seldom gives that
_CROWD_REACH = 2.2  # cells
_MOST_LISTED = 4
_REPEATING = 0.5  # of the variance
_LARGE_CONTRAST = 0.12  # rms, of the height
_LARGE_SWING = 0.06  # rms, of a cell
_UNLIKE = 3.5  # robust sds, which chance passes in one column of 2,000
_MANY_UNLIKE = 0.005  # of the columns
_FEWEST_IN_A_ROW = 3  # such columns, within _IN_A_ROW of one of them
_IN_A_ROW = 1.6  # cells
_MOST_COMPARED = 4000  # places
_MANY_EXCHANGED = 0.04
# The beginnings of the notes that follow from the columns alone, and so are made again after every edit.
_OWN = ("Grain", "Vacancies", "Empty sites", "Sites", "A is not surrounded", "Part of the image is not", "Left out")


def with_notes(columns: Columns) -> Columns:
    """Write afresh the notes that follow from the columns alone, and keep the others."""
    kept = [note for note in columns.notes if not note.startswith(_OWN)]
    own = (
        *_boundary_notes(columns),
        *_site_notes(columns),
        *_larger_cell_notes(columns),
        *_exchange_notes(columns),
        *_mislabelling_notes(columns),
        *_vacancy_notes(columns),
        *_left_out_notes(columns),
    )
    return replace(columns, notes=(*kept, *own))


def _finite_median(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if len(finite) else np.nan


def _peaks(columns: Columns) -> Floats:
    """Return each column's peak over the usual background.

    A single fit trades its amplitude against its own background, but their sum is steady.
    """
    usual_background = _finite_median(columns.fits[columns.measured, BACKGROUND])
    return columns.fits[:, AMPLITUDE] + columns.fits[:, BACKGROUND] - usual_background


def _site_heights(columns: Columns) -> Floats:
    """Return each site's median peak."""
    peaks = _peaks(columns)
    sites = range(columns.site_count)
    return np.array([_finite_median(peaks[columns.measured & (columns.site == site)]) for site in sites])


def _densest(points: Floats, reach: float) -> tuple[Floats, int]:
    """Return the point that has the most points within reach, and how many those are."""
    counts = KDTree(points).query_ball_point(points, reach, return_length=True)
    return points[counts.argmax()], int(counts.max())


def _boundary_notes(columns: Columns) -> Iterator[str]:
    """Name the boundaries between grains."""
    boundaries = boundaries_of(columns)
    for (first, second), name, segments in boundaries[:_MOST_LISTED]:
        x, y = np.median(segments, axis=(0, 1))
        yield f"Grains {first} and {second} meet at {name}, about x = {x:.0f} and y = {y:.0f}."
    if len(boundaries) > _MOST_LISTED:
        yield f"Grains meet at {len(boundaries) - _MOST_LISTED} more boundaries."


def _site_notes(columns: Columns) -> Iterator[str]:
    """Say which sites are alike in brightness, and whether B surrounds A."""
    heights = _site_heights(columns)
    pairs = [
        f"{SITE_NAMES[first]} and {SITE_NAMES[second]}"
        for first, second in itertools.combinations(range(len(heights)), 2)
        if abs(heights[first] - heights[second]) < _ALIKE * heights[first]
    ]
    if pairs:
        yield f"Sites {'; '.join(pairs)} are alike in brightness, so which has which label is arbitrary."
    if len(heights) > 1 and not columns.is_evenly_surrounded:
        yield "A is not surrounded by B, as alpha1 assumes; they may be close pairs."


def _larger_cell_notes(columns: Columns) -> Iterator[str]:
    """Name the first site whose heights or positions repeat every two or three cells of the largest grain."""
    size = cell_size(columns.lattice_vectors_px)
    is_fitted = columns.measured & (columns.grain == 0) & np.isfinite(columns.fits[:, AMPLITUDE])
    for site, period in itertools.product(range(columns.site_count), (2, 3)):
        own = is_fitted & (columns.site == site)
        if own.sum() < 8 * period**2:
            continue
        place_in_supercell = (columns.cells[own] % period) @ (period, 1)
        heights = _peaks(columns)[own] / columns.fits[own, AMPLITUDE].mean()
        moves = columns.positions[own] - columns.on_lattice(columns.cells[own], columns.grain[own])
        dx, dy = moves.T / size
        if (
            _differ_by_class(heights, place_in_supercell, _LARGE_CONTRAST)
            or _differ_by_class(dx, place_in_supercell, _LARGE_SWING)
            or _differ_by_class(dy, place_in_supercell, _LARGE_SWING)
        ):
            yield (
                f"Sites called {SITE_NAMES[site]} differ in a pattern that repeats every {period} cells, so the "
                "true cell is larger; double it, or give the spacing, if they are different kinds of column."
            )
            return


def _differ_by_class(values: Floats, classes: Ints, least_rms: float) -> bool:
    """Say whether the classes' means hold much of the values' variance, and differ by at least this rms."""
    means = np.bincount(classes, values) / np.maximum(np.bincount(classes), 1)
    return bool(means[classes].var() > max(_REPEATING * values.var(), least_rms**2))


def _exchange_notes(columns: Columns) -> Iterator[str]:
    """Say if there is an area where A is as dim as B usually is, and B as bright as A."""
    if columns.site_count < 2:
        return
    heights = _site_heights(columns)
    usual_contrast = heights[A] - heights[B]
    if not abs(usual_contrast) > 2 * _ALIKE * max(heights[A], heights[B]):
        return
    a_rows, b_rows = columns.rows
    places = columns.positions[a_rows[:: 1 + len(a_rows) // _MOST_COMPARED]]

    def local_heights(rows: Ints) -> Floats:
        _, nearest = KDTree(columns.positions[rows]).query(places, k=9)
        return np.asarray(np.median(_peaks(columns)[rows][nearest], axis=1))

    local_contrast = local_heights(a_rows) - local_heights(b_rows)
    share = np.mean(local_contrast / usual_contrast < -0.5)
    if share > _MANY_EXCHANGED:
        yield (
            f"Sites A and B exchange their brightness in {share:.0%} of the crystal, which is another material or lies "
            "beyond a fault that was not found; check the overlay, or choose a region."
        )


def _mislabelling_notes(columns: Columns) -> Iterator[str]:
    """Say if several columns in a row have another site's brightness. At a boundary, two sites may claim one place."""
    heights = _site_heights(columns)
    if len(heights) < 2 or not np.isfinite(heights).all():
        return
    rows = np.flatnonzero(columns.measured & np.isfinite(columns.fits[:, AMPLITUDE]))
    site = columns.site[rows]
    peaks = _peaks(columns)[rows]
    from_own_site = np.abs(peaks - heights[site])
    from_any_site = np.abs(peaks[:, None] - heights).min(axis=1)
    sds = np.array([1.5 * _finite_median(from_own_site[site == kind]) for kind in range(len(heights))])
    is_odd = (from_own_site > _UNLIKE * sds[site]) & (from_any_site < from_own_site / 2)
    if is_odd.sum() < max(_MANY_UNLIKE * len(rows), 2):
        return
    # Lone ones are point defects, which the maps list. A wrong label runs along a boundary.
    (x, y), count = _densest(columns.positions[rows[is_odd]], _IN_A_ROW * cell_size(columns.lattice_vectors_px))
    if count >= _FEWEST_IN_A_ROW:
        yield (
            f"Sites may be mislabelled for {is_odd.sum():,} columns, as at x = {x:.0f} and y = {y:.0f}, which have "
            "another site's brightness; so would antisites, or a change of thickness."
        )


def _vacancy_notes(columns: Columns) -> Iterator[str]:
    """List the vacancies, and say if empty sites crowd together."""
    vacant = np.flatnonzero(columns.status == Status.VACANCY)
    places = []
    for row in vacant[:_MOST_LISTED]:
        x, y = columns.positions[row]
        places.append(f"{SITE_NAMES[columns.site[row]]} at ({x:.0f}, {y:.0f})")
    if len(vacant) > _MOST_LISTED:
        places.append(f"and {len(vacant) - _MOST_LISTED:,} more in the table of all columns")
    if places:
        yield f"Vacancies: {', '.join(places)}."
    empty = columns.positions[np.isin(columns.status, (Status.VACANCY, Status.FAILED_FIT))]
    if len(empty):
        (x, y), count = _densest(empty, _CROWD_REACH * cell_size(columns.lattice_vectors_px))
        if count >= _CROWD:
            yield (
                f"Empty sites crowd together about x = {x:.0f} and y = {y:.0f}, as at a hole or at a boundary that was "
                "not found; check the labels beyond it."
            )


def _left_out_notes(columns: Columns) -> Iterator[str]:
    """Say if many spots are off the lattice, or many of one site's columns are left out."""
    is_off = columns.status == Status.OFF_LATTICE
    if is_off.sum() > _MANY_STRAYS * np.sum(columns.measured & (columns.site == A)):
        yield "Part of the image is not on the lattice that was chosen; select a region to analyse another crystal."
    has_no_site = is_off & np.isnan(columns.fits[:, AMPLITUDE])
    for site in range(columns.site_count):
        statuses = columns.status[(columns.site == site) & ~has_no_site]
        lost = statuses[~np.isin(statuses, MEASURED)]
        if len(lost) > _MANY_LEFT_OUT * len(statuses):
            share = len(lost) / len(statuses)
            commonest = Status(int(np.bincount(lost).argmax()))
            yield f"Left out are {share:.0%} of the {SITE_NAMES[site]} columns, mostly {REASONS[commonest]}."
