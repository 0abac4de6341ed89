"""Columns in a saved analysis: a part of the header, and arrays under `columns/`."""

from typing import Any

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, FIT_FIELDS, SITE_NAMES, STEPS, Columns, Status
from stemcore.data.image import Image, Region
from stemcore.data.pixels import sides_of
from stemcore.store.arrays import Arrays

_ARRAYS = ("site", "fits", "status", "cells", "neighbour_steps", "grain")
_MOST_NEIGHBOURS = 4  # the paper's kernels hold no more, and do not check their bounds


def pack_columns(columns: Columns) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header = {"column_notes": columns.notes, "column_history": columns.history}
    return header, {f"columns/{name}": getattr(columns, name) for name in _ARRAYS}


def unpack_columns(header: dict[str, Any], read: Arrays, image: Image) -> Columns:
    site = read("columns/site", None, kind="i")
    columns = Columns(
        site,
        read("columns/fits", len(site), len(FIT_FIELDS)),
        read("columns/status", len(site), kind="i"),
        read("columns/cells", len(site), 2, kind="i"),
        read("columns/neighbour_steps", None, 2, kind="i"),
        tuple(map(str, header["column_notes"])),
        tuple(header["column_history"]),
        read("columns/grain", len(site), kind="i"),
        pixel_sides=sides_of(image.pixel_size_nm),
    )
    if not (_has_known_labels(columns) and _lies_in(columns, image) and _has_neighbours(columns)):
        raise ValueError("columns")
    return columns


def _has_known_labels(columns: Columns) -> bool:
    step_count = len(columns.neighbour_steps)
    grains = np.unique(columns.grain[columns.site == columns.anchor])
    return (
        set(columns.site) <= set(range(len(SITE_NAMES)))
        and set(columns.status) <= set(Status)
        and set(columns.history) <= STEPS.keys()
        and len(np.unique(columns.neighbour_steps, axis=0)) == step_count <= _MOST_NEIGHBOURS
        and np.array_equal(grains, np.arange(len(grains)))
        and set(columns.grain) <= set(grains)
        and len(set(columns.site[columns.measured])) == columns.site_count
    )


def _lies_in(columns: Columns, image: Image) -> bool:
    if not np.isfinite(columns.positions).all():
        return False
    is_inside = Region.within(image, None).holds(columns.positions[columns.measured])
    # The maps lay the cells out on a grid, which no real lattice makes larger than its image.
    cells_across = np.ptp(columns.cells[columns.measured].astype(float), axis=0).max()
    return bool(is_inside.all() and cells_across <= (columns.grain.max() + 1.0) * sum(image.shape) / 2)


def _has_neighbours(columns: Columns) -> bool:
    return bool(columns.n_a >= FEWEST_A_COLUMNS and columns.neighbours.min(initial=0) >= 0)
