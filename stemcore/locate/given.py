"""Columns at positions that the user supplies or edits."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE, FIT_FIELDS, SITE_NAMES, A, B, Columns, Status, widths_of
from stemcore.data.image import Image, Region
from stemcore.locate.arrange import arrange
from stemcore.locate.refine import FIT_REACH, SHORTEST_REACH, fit_columns, typical_width, weighted_centres
from stemcore.read.columns_csv import parse_columns
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import current_limits

_LONGEST_REACH = 40  # px: a sparse list must not make each fit take in half the image
_CLEARLY_BRIGHTER = 0.5  # sd of the image: on a square lattice, exchanged positions land on columns too


def read_columns(path: str | Path, image: Image, *, roi: tuple[int, int, int, int] | None = None) -> Columns:
    """The columns that a CSV file lists, and no others.

    Parameters
    ----------
    path
        A table with the headings `site` (A or B), `x` and `y`, in zero-based pixels of the whole image.
    image
        The image that they are in. Heights and widths are fitted to it.
    roi
        (x0, y0, x1, y1): keep only the columns inside.

    Returns
    -------
    Columns

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> truth.table().to_csv("columns.csv")
    >>> stemcore.read_columns("columns.csv", image).n_a
    36
    """
    path, limits = Path(path), current_limits()
    require_file(path, limits.file_bytes)
    return columns_at(image, *parse_columns(path.read_bytes(), path.name, limits), roi=roi)


def columns_at(image: Image, site: Ints, positions: Floats, *, roi: tuple[int, int, int, int] | None = None) -> Columns:
    """These columns and no others, exactly where they are given; only their heights and widths are fitted."""
    _check_positions(image, positions)
    inside = Region.within(image, roi).holds(positions)
    site, positions = site[inside], positions[inside]
    fits = np.zeros((len(site), len(FIT_FIELDS)))
    if len(site) > 1:
        reach = _fit_reach(positions)
        pixels = np.where(image.gaps, np.nan, image.filled.astype(float))
        for kind in np.unique(site):
            starts = positions[site == kind]
            width = typical_width(pixels, starts, reach, disc=True)
            fits[site == kind] = fit_columns(pixels, starts, reach, width, disc=True)
    fits[:, :2] = positions
    return arrange(site, fits, np.full(len(site), Status.USED), ("listed",))


def _fit_reach(positions: Floats) -> float:
    distances, _ = KDTree(positions).query(positions, k=2)
    return float(np.clip(FIT_REACH * np.median(distances[:, 1]), SHORTEST_REACH, _LONGEST_REACH))


def _check_positions(image: Image, positions: Floats) -> None:
    frame = Region.within(image, None)
    outside = ~frame.holds(positions)
    swapped_fits = frame.holds(positions[:, ::-1]).all()
    if swapped_fits and (
        outside.any()
        or _brightness(image, positions[:, ::-1]) > _CLEARLY_BRIGHTER + 2 * abs(_brightness(image, positions))
    ):
        raise InputError("The columns match the image only with x and y exchanged; swap those two headings.")
    if outside.any():
        x, y = positions[outside][0]
        raise InputError(
            f"{outside.sum()} of the positions, such as ({x:g}, {y:g}), lie outside the {frame.x1} by {frame.y1} "
            "image; give zero-based pixel positions in this image."
        )
    twins = KDTree(positions).query(positions, k=2)[0][:, 1] < 1
    if twins.any():
        x, y = positions[twins][0]
        raise InputError(f"The column at ({x:g}, {y:g}) is listed more than once; remove the duplicates.")


def _brightness(image: Image, positions: Floats) -> float:
    """How far the pixels at these positions stand above the image's mean, in its standard deviations."""
    x, y = np.floor(positions + 0.5).astype(int).T
    usable, at_columns = image.filled[~image.gaps], image.filled[y, x][~image.gaps[y, x]]
    return float((at_columns.mean() - usable.mean()) / usable.std()) if at_columns.size and np.ptp(usable) else 0.0


def swap_sites(columns: Columns) -> Columns:
    return arrange(1 - columns.site, columns.fits, columns.status, (*columns.history, "swapped"), columns.notes)


def remove_columns(columns: Columns, rows: ArrayLike) -> Columns:
    status = columns.status.copy()
    status[np.asarray(rows, int)] = Status.REMOVED
    return replace(columns, status=status, history=(*columns.history, "removed")).leave_out(
        status == Status.REMOVED, Status.REMOVED
    )


def add_column(image: Image, columns: Columns, x: float, y: float) -> Columns:
    """Fit a column near (x, y). Its site type follows from where it lies in the cell."""
    start, used = np.array([[x, y]], float), columns.positions[columns.used]
    reach = _fit_reach(used)
    where = f"({x:.0f}, {y:.0f})"
    if not Region.within(image, None).holds(start, reach)[0]:
        raise InputError(f"{where} is outside the image or too near its edge; choose a column further in.")
    vectors, misses = columns.lattice_vectors_px, []
    for rows in columns.rows:
        steps = start - columns.positions[rows]
        indices = steps[np.argmin(np.linalg.norm(steps, axis=1))] @ np.linalg.inv(vectors)
        misses.append(np.linalg.norm((indices - np.rint(indices)) @ vectors))
    kind = A if misses[A] < misses[B] else B
    width = float(np.nanmedian(widths_of(columns.fits[columns.rows[kind]])))
    start = weighted_centres(image.filled, start, reach, disc=True)
    fit = fit_columns(image.filled, start, reach, width, disc=True)
    if np.isnan(fit[0, AMPLITUDE]):
        raise InputError(f"No column could be fitted near {where}; choose the middle of a bright spot.")
    replaced = np.linalg.norm(columns.positions - fit[0, :2], axis=1) < reach
    if (replaced & columns.used).any():
        raise InputError(f"The column near {where} is already in use; choose one that was missed.")
    kept = ~replaced
    grown = arrange(
        np.append(columns.site[kept], kind),
        np.vstack([columns.fits[kept], fit]),
        np.append(columns.status[kept], Status.USED),
        (*columns.history, "added"),
        columns.notes,
    )
    if grown.status[-1] == Status.OFF_LATTICE:
        raise InputError(f"The spot near {where} is not on a {SITE_NAMES[kind]} site of this lattice; choose another.")
    return grown
