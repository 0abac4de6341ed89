"""Column positions, and a user's own values for columns, from a CSV file."""

import re

import numpy as np

from stemcore.data.columns import MEASURED, SITE_NAMES, Status
from stemcore.data.values import ColumnValues
from stemcore.read.text import Row, decode, parse_numbers, split_rows
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_HEADINGS = ("site", "x", "y")
_NOT_MEASURED = {status.name.lower() for status in Status if status not in MEASURED}
_PIXEL_SUFFIX = re.compile(r"[ _]*[(\[]?(px|pixels?)[)\]]?$")
_MOST_TITLE_ROWS = 50
_LINE = re.compile(r"[^\r\n]*")
_ROWS_A_COLUMN = 4  # blank rows, comments and unmeasured sites are not columns, but take memory too
_LONGEST_ROW = 1000  # characters, on average


def _require_few_enough(text: str, name: str, limits: Limits) -> None:
    """Splitting a table takes seventy times its size, so its rows are counted first."""
    most_rows = _ROWS_A_COLUMN * (limits.columns + _MOST_TITLE_ROWS)
    rows = max(text.count("\n"), text.count("\r"), len(text) // _LONGEST_ROW)
    if limits.columns < rows <= most_rows:
        unmeasured = re.compile("|".join(_NOT_MEASURED), re.IGNORECASE)
        lines = (found[0] for found in _LINE.finditer(text))
        rows = sum(any(map(str.isdigit, line)) and not unmeasured.search(line) for line in lines) - _MOST_TITLE_ROWS
    limits.require("columns", rows, f"{name} lists about", "use fewer")


def _table(
    content: bytes, name: str, needed: tuple[str, ...], limits: Limits
) -> tuple[list[str], list[str], list[Row]]:
    """The headings as they are written and as they are matched, and the rows below them."""
    text = decode(content, name)
    _require_few_enough(text, name, limits)
    rows = split_rows(text, name)
    for start, (_, cells) in enumerate(rows[:_MOST_TITLE_ROWS]):
        headings = [_PIXEL_SUFFIX.sub("", cell.lower().lstrip("# ")) for cell in cells]
        if all(headings.count(heading) == 1 for heading in needed):
            return cells, headings, [row for row in rows[start + 1 :] if row[1] != cells]
    raise InputError(
        f"{name} has no row of headings with one each of {', '.join(needed[:-1])} and {needed[-1]}; "
        "add one, with positions in pixels."
    )


def _require_whole_row(row: Row, headings: list[str], last: int, name: str) -> None:
    line, cells = row
    if len(cells) <= last or any(cells[len(headings) :]):
        raise InputError(
            f"Line {line} of {name} has {len(cells)} values under {len(headings)} headings; "
            "correct it, and do not use the same mark for decimals and between values."
        )


def _positions(rows: list[Row], headings: list[str], name: str) -> Floats:
    x_at, y_at = headings.index("x"), headings.index("y")
    positions = parse_numbers([(line, [cells[x_at], cells[y_at]]) for line, cells in rows], name)
    for place in np.flatnonzero(~np.isfinite(positions).all(axis=1)):
        raise InputError(f"Line {rows[place][0]} of {name} has no position; fill it in or remove the line.")
    return positions


def parse_columns(content: bytes, name: str, limits: Limits) -> tuple[Ints, Floats, Ints]:
    """The sites, positions and grains. Rows that `locate --all` gave no measured column are passed over."""
    _, headings, rows = _table(content, name, _HEADINGS, limits)
    if "status" in headings:
        at = headings.index("status")
        rows = [row for row in rows if "".join(row[1][at : at + 1]).lower() not in _NOT_MEASURED]
    if not rows:
        raise InputError(f"{name} lists no columns; add a row of site, x and y for each.")
    limits.require("columns", len(rows), f"{name} lists", "use fewer")
    site_at, x_at, y_at = map(headings.index, _HEADINGS)
    for line, cells in rows:
        _require_whole_row((line, cells), headings, max(site_at, x_at, y_at), name)
        if cells[site_at].upper() not in SITE_NAMES:
            raise InputError(f"The site on line {line} of {name} is {cells[site_at][:30]!r}; give A, B and so on.")
    positions = _positions(rows, headings, name)
    at = headings.index("grain") if "grain" in headings else len(headings)
    grains = np.unique(["".join(cells[at : at + 1]).casefold() for _, cells in rows], return_inverse=True)[1]
    return np.array([SITE_NAMES.index(cells[site_at].upper()) for _, cells in rows]), positions, grains


def value_names(content: bytes, name: str, limits: Limits) -> tuple[str, ...]:
    """The headings that could be covariates."""
    written, headings, _ = _table(content, name, ("x", "y"), limits)
    others = (cell for cell, heading in zip(written, headings, strict=True) if heading not in (*_HEADINGS, ""))
    return tuple(dict.fromkeys(cell for cell in others if not _plain(cell).endswith("_sd")))


def _plain(heading: str) -> str:
    """`Ti sd`, `Ti-SD` and `Ti (sd)` are all `ti_sd`."""
    return re.sub(r"[\s_.(-]+sd\)?$", "_sd", heading.casefold())


def parse_values(content: bytes, name: str, wanted: tuple[str, ...], limits: Limits) -> ColumnValues:
    """These headings' values, each with the sd under its name and `_sd` if there is one. Empty cells have none."""
    written, headings, rows = _table(content, name, ("x", "y"), limits)
    if not rows:
        raise InputError(f"{name} lists no columns; add a row of x, y and the values for each.")
    for row in rows:
        _require_whole_row(row, headings, max(headings.index("x"), headings.index("y")), name)
    folded, found = list(map(_plain, written)), []

    def under(heading: str) -> Floats:
        if folded.count(_plain(heading)) != 1:
            listed = ", ".join(cell[:30] for cell in value_names(content, name, limits)[:20]) or "none"
            raise InputError(f"{name} needs exactly one heading {heading[:40]!r}; those that it has are: {listed}.")
        at = folded.index(_plain(heading))
        return parse_numbers([(line, cells[at : at + 1] or [""]) for line, cells in rows], name)[:, 0]

    for heading in wanted:
        values = under(heading)
        sds = under(f"{heading}_sd") if _plain(f"{heading}_sd") in folded else np.zeros(len(values))
        for place in np.flatnonzero(np.isinf(values) | (np.isfinite(values) & ~(np.isfinite(sds) & (sds >= 0)))):
            raise InputError(
                f"Line {rows[place][0]} of {name} has an infinite {heading[:40]}, or an sd that is missing or "
                "negative; correct it, or leave the value empty."
            )
        found.append((values, np.nan_to_num(sds, posinf=0)))
    points = _positions(rows, headings, name)
    if len(np.unique(points, axis=0)) < len(points):
        raise InputError(f"{name} lists the same position twice; give one row for each column.")
    return ColumnValues(name, wanted, points, *np.transpose(found, (1, 2, 0)))
