"""Column positions, and a user's own values for columns, from a CSV file."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import MEASURED, SITE_NAMES, Status
from stemcore.data.values import ColumnValues
from stemcore.read.headings import MOST_TITLE_ROWS, find_table
from stemcore.read.table import Table
from stemcore.read.text import decode
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import readable
from stemcore.runtime.limits import Limits

_HEADINGS = ("site", "x", "y")
_NOT_MEASURED = {status.name.lower() for status in Status if status not in MEASURED}
_LINE = re.compile(r"[^\r\n]*")
_ROWS_A_COLUMN = 4  # blank rows, comments and unmeasured sites are not columns, but take memory too
_LONGEST_ROW = 1000  # characters, on average


class Listed(NamedTuple):
    site: Ints
    positions: Floats
    grain: Ints
    reading: str  # how the table was understood


def _require_few_enough(text: str, name: str, limits: Limits) -> None:
    """Refuse a table with too many rows before it is split, which takes seventy times its size in memory."""
    most_rows = _ROWS_A_COLUMN * (limits.columns + MOST_TITLE_ROWS)
    rows = max(text.count("\n"), text.count("\r"), len(text) // _LONGEST_ROW)
    if limits.columns < rows <= most_rows:
        unmeasured = re.compile("|".join(_NOT_MEASURED), re.IGNORECASE)
        lines = (found[0] for found in _LINE.finditer(text))
        rows = sum(any(map(str.isdigit, line)) and not unmeasured.search(line) for line in lines) - MOST_TITLE_ROWS
    limits.require("columns", rows, f"{name} lists about", "use fewer")


def _table(content: bytes, name: str, needed: tuple[str, ...], limits: Limits) -> Table:
    text = decode(content, name)
    _require_few_enough(text, name, limits)
    return find_table(text, readable(name), needed)


def parse_columns(content: bytes, name: str, limits: Limits) -> Listed:
    """Read a table of sites and positions, passing over the rows that `locate --all` gave no measured column."""
    table = _table(content, name, _HEADINGS, limits)
    if "status" in table.headings:
        rows = zip(table.rows, table.texts(table.headings.index("status")), strict=True)
        table = replace(table, rows=tuple(row for row, status in rows if status.lower() not in _NOT_MEASURED))
    if not table.rows:
        raise InputError(f"{name} lists no columns; add a row of site, x and y for each.")
    limits.require("columns", len(table.rows), f"{name} lists", "use fewer")
    table.require_whole_rows()
    sites = table.texts(table.headings.index("site"))
    for (line, _), site in zip(table.rows, sites, strict=True):
        if site.upper() not in SITE_NAMES:
            raise InputError(f"The site on line {line} of {name} is {site[:30]!r}; give A, B and so on.")
    grains = table.texts(table.headings.index("grain")) if "grain" in table.headings else [""] * len(sites)
    return Listed(
        np.array([SITE_NAMES.index(site.upper()) for site in sites]),
        table.positions(),
        np.unique([grain.casefold() for grain in grains], return_inverse=True)[1],
        table.reading([table.headings.index(heading) for heading in _HEADINGS]),
    )


def values_table(content: bytes, name: str, limits: Limits) -> Table:
    """Split a table of positions and the user's own values, of which none are chosen yet."""
    table = _table(content, name, ("x", "y"), limits)
    if not table.rows:
        raise InputError(f"{name} lists no columns; add a row of x, y and the values for each.")
    table.require_whole_rows()
    return table


def value_names(table: Table) -> tuple[str, ...]:
    """Return the headings that could be covariates."""
    pairs = zip(table.written, table.headings, strict=True)
    others = (cell for cell, heading in pairs if heading not in (*_HEADINGS, ""))
    return tuple(dict.fromkeys(cell for cell in others if not _plain(cell).endswith("_sd")))


def _plain(heading: str) -> str:
    """Spell a heading in one way, so that `Ti sd`, `Ti-SD` and `Ti (sd)` are all `ti_sd`."""
    return re.sub(r"[\s_.(-]+sd\)?$", "_sd", heading.casefold())


def parse_values(table: Table, wanted: tuple[str, ...]) -> ColumnValues:
    """Read the values under these headings, each with the sds under its name and `_sd` if the table has them."""
    points = table.positions()
    columns_read = list(table.position_columns)
    values = np.empty((len(points), len(wanted)))
    sds = np.zeros_like(values)
    for index, heading in enumerate(wanted):
        columns_read.append(_column_under(heading, table))
        values[:, index] = table.numbers(columns_read[-1])
        if _plain(f"{heading}_sd") in map(_plain, table.written):
            columns_read.append(_column_under(f"{heading}_sd", table))
            sds[:, index] = table.numbers(columns_read[-1])
        _require_usable(values[:, index], sds[:, index], heading, table)
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError(f"{table.name} lists the same position twice; give one row for each column.")
    return ColumnValues(table.name, wanted, points, values, np.nan_to_num(sds, posinf=0), table.reading(columns_read))


def _column_under(heading: str, table: Table) -> int:
    headings = [_plain(written) for written in table.written]
    if headings.count(_plain(heading)) != 1:
        listed = ", ".join(name[:30] for name in value_names(table)[:20]) or "none"
        raise InputError(f"{table.name} needs exactly one heading {heading[:40]!r}; those that it has are: {listed}.")
    return headings.index(_plain(heading))


def _require_usable(values: Floats, sds: Floats, heading: str, table: Table) -> None:
    has_sd = np.isfinite(sds) & (sds >= 0)
    is_usable = np.isnan(values) | (np.isfinite(values) & has_sd)
    if not is_usable.all():
        line = table.rows[np.argmin(is_usable)].line
        raise InputError(
            f"Line {line} of {table.name} has an infinite {heading[:40]}, or an sd that is missing or negative; "
            "correct it, or leave the value empty."
        )
