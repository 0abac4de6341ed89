"""Place a window round each column, so that no pixel is in two."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, A, B, Columns, Status, widths_of
from stemcore.data.image import Image, Region
from stemcore.data.windows import (
    LARGEST_HALF_WIDTH,
    SMALLEST_HALF_WIDTH,
    Windows,
    checked_half_widths,
    cut_squares,
    window_centres,
)
from stemcore.locate.ownership import require_on_peaks
from stemcore.locate.refine import fit_columns, typical_width
from stemcore.runtime.arrays import Flags, Floats, Ints
from stemcore.runtime.errors import InputError

_USEFUL_WIDTHS = 1.4  # beyond this many column widths, pixels add little but the neighbours' tails


def place_windows(
    image: Image, columns: Columns, half_widths: tuple[int, int] | None = None, *, drop_clashing: bool = False
) -> Windows:
    """Place a square window of 2h + 1 pixels a side about each A and B column, and fit the column within it.

    Parameters
    ----------
    image : Image
        The image to cut the windows from.
    columns : Columns
        This image's columns.
    half_widths : tuple of int, optional
        h for A and for B. The default is the largest useful pair that overlaps nowhere.
    drop_clashing : bool
        Leave out columns until no windows overlap, in place of refusing such half-widths.

    Returns
    -------
    Windows
        The windows, whose `columns` lack any whose window could not be used.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> stemcore.place_windows(image, stemcore.locate_columns(image), (5, 4)).half_widths
    (5, 4)
    """
    require_on_peaks(image, columns)
    if columns.n_b == 0:
        raise InputError(
            "Only a single sublattice was found, and alpha1 needs both A and B columns; map this crystal "
            "(stemcore map), give the spacing if two sites look alike, or turn on invert if the columns are dark."
        )
    located = columns
    half_widths = automatic_half_widths(columns) if half_widths is None else checked_half_widths(half_widths)
    columns = _without_unusable(image, columns, half_widths)
    clashes = clashing_pairs(columns, half_widths)
    if len(clashes) and not drop_clashing:
        fitting = largest_fitting(columns, half_widths)
        raise InputError(
            f"Half-widths {half_widths[A]},{half_widths[B]} make {len(clashes):,} pairs of windows overlap; "
            f"use {fitting[A]},{fitting[B]}, the largest pair that fits, or drop the clashing columns."
        )
    columns = columns.leave_out(_one_of_each_pair(columns, clashes), Status.OVERLAP)

    fits = _fit_in_windows(image, columns, half_widths)
    columns = columns.leave_out(columns.used & np.isnan(fits[:, AMPLITUDE]), Status.FAILED_FIT)
    used_fits = (fits[columns.rows[A]], fits[columns.rows[B]])
    return Windows(image, columns, half_widths, used_fits, None if columns is located else located)


def _fit_in_windows(image: Image, columns: Columns, half_widths: tuple[int, int]) -> Floats:
    """Return every column's fit, with those of the used ones done again on the pixels of their windows."""
    pixels = image.filled.astype(float, copy=False)
    fits = columns.fits.copy()
    for rows, half in zip(columns.rows, half_widths, strict=True):
        starts = columns.positions[rows]
        known = widths_of(columns.fits[rows])
        width = np.nanmedian(known) if np.isfinite(known).any() else typical_width(pixels, starts, half, disc=False)
        refitted = fit_columns(pixels, starts, half, float(width), disc=False)
        # A window may be too small or noisy to fit alone. Dropping such columns would drop the dim ones, so they
        # keep the fit that located them.
        has_succeeded = ~np.isnan(refitted[:, AMPLITUDE])
        fits[rows[has_succeeded]] = refitted[has_succeeded]
    return fits


def _without_unusable(image: Image, columns: Columns, half_widths: tuple[int, int]) -> Columns:
    """Leave out the columns whose windows would cross the frame or hold a gap."""
    centres = window_centres(columns)
    margins = np.where(columns.site == A, half_widths[A], half_widths[B])
    is_inside = Region.within(image, None).holds(centres, margins)
    columns = columns.leave_out(columns.used & ~is_inside, Status.EDGE)
    masked = np.zeros(len(centres), bool)
    for rows, half in zip(columns.rows, half_widths, strict=True):
        masked[rows] = cut_squares(image.gaps, centres[rows], half).any(axis=(1, 2))
    return columns.leave_out(masked, Status.MASKED)


def clashing_pairs(columns: Columns, half_widths: tuple[int, int]) -> Ints:
    """Return the (n, 2) rows of the pairs of used columns whose windows share a pixel."""
    rows = np.flatnonzero(columns.used)
    centres = window_centres(columns)[rows]
    halves = np.array(half_widths)[columns.site[rows]]
    pairs = KDTree(centres).query_pairs(2 * max(half_widths), p=np.inf, output_type="ndarray")
    first, second = pairs.T
    gaps = np.abs(centres[first] - centres[second]).max(axis=1)
    pairs = pairs[gaps <= halves[first] + halves[second]]
    return rows[pairs[np.lexsort(pairs.T)]]


def _one_of_each_pair(columns: Columns, clashes: Ints) -> Flags:
    """Mark one column of each clashing pair: an A if possible, since a B would take its A neighbours with it."""
    dropped = np.zeros(len(columns.site), bool)
    for first, second in clashes:
        if not (dropped[first] or dropped[second]):
            dropped[first if columns.site[first] == A else second] = True
    return dropped


def automatic_half_widths(columns: Columns) -> tuple[int, int]:
    """Choose half-widths that suit the columns' widths, reduced until no two windows overlap."""
    useful = []
    for rows in columns.rows:
        widths = widths_of(columns.fits[rows])
        width = np.nanmedian(widths) if np.isfinite(widths).any() else LARGEST_HALF_WIDTH
        useful.append(int(np.clip(np.rint(_USEFUL_WIDTHS * width), 2, LARGEST_HALF_WIDTH)))
    return largest_fitting(columns, (useful[A], useful[B]))


def largest_fitting(columns: Columns, wanted: tuple[int, int]) -> tuple[int, int]:
    """Return the pair, no larger than `wanted`, that overlaps nowhere and keeps the most of both windows."""
    a, b = (window_centres(columns)[rows] for rows in columns.rows)
    # Square windows overlap according to the Chebyshev distance between their centres.
    a_to_a, _ = KDTree(a).query(a, k=[2], p=np.inf)
    b_to_b, _ = KDTree(b).query(b, k=[2], p=np.inf)
    a_to_b, _ = KDTree(b).query(a, p=np.inf)
    a_gap = a_to_a.min()
    b_gap = b_to_b.min()
    between = a_to_b.min()
    fitting = [
        (half_a, half_b)
        for half_a in range(SMALLEST_HALF_WIDTH, wanted[A] + 1)
        for half_b in range(SMALLEST_HALF_WIDTH, wanted[B] + 1)
        if 2 * half_a < a_gap and 2 * half_b < b_gap and half_a + half_b < between
    ]
    if not fitting:
        raise InputError("Some columns are too close together for any window; use a more finely sampled image.")
    # Of equally large pairs, take the one that shrinks both windows most nearly alike.
    return max(fitting, key=lambda pair: (sum(pair), min(pair[A] / wanted[A], pair[B] / wanted[B]), pair[A]))
