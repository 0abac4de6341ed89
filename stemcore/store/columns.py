"""Columns in a saved analysis: a part of the header, and arrays under `columns/`."""

from typing import Any

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, FIT_FIELDS, SITE_NAMES, STEPS, Columns, Status
from stemcore.data.image import Image, Region
from stemcore.runtime.lanes import WIDTH
from stemcore.store.arrays import Arrays

_ARRAYS = ("site", "fits", "status", "cells", "neighbour_steps", "grain")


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
    )
    known = (
        set(site) <= set(range(len(SITE_NAMES)))
        and set(columns.status) <= set(Status)
        and set(columns.history) <= STEPS.keys()
    )
    distinct_steps = len(np.unique(columns.neighbour_steps, axis=0)) == len(columns.neighbour_steps) <= WIDTH
    if not (known and distinct_steps and np.isfinite(columns.positions).all()):
        raise ValueError("columns")
    at, grains = columns.measured, np.unique(columns.grain[site == columns.anchor])
    numbered = np.array_equal(grains, np.arange(len(grains))) and set(columns.grain) <= set(grains)
    if not (
        numbered
        and len(set(site[at])) == columns.site_count
        and Region.within(image, None).holds(columns.positions[at]).all()
    ):
        raise ValueError("columns")
    # The maps lay the cells out on a grid, which no real lattice makes larger than its image.
    if np.ptp(columns.cells[at].astype(float), axis=0).max() > len(grains) * sum(image.shape) / 2:
        raise ValueError("columns")
    if columns.n_a < FEWEST_A_COLUMNS or columns.neighbours.min(initial=0) < 0:
        raise ValueError("columns")
    return columns
