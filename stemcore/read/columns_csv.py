"""Column positions from a CSV file."""

import re

import numpy as np

from stemcore.data.columns import MEASURED, SITE_NAMES, Status
from stemcore.read.text import parse_numbers, split_rows
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_HEADINGS = ("site", "x", "y")
_NOT_MEASURED = {status.name.lower() for status in Status if status not in MEASURED}
_PIXEL_SUFFIX = re.compile(r"[ _]*[(\[]?(px|pixels?)[)\]]?$")


def parse_columns(content: bytes, name: str, limits: Limits) -> tuple[Ints, Floats, Ints]:
    """The sites, positions and grains. Rows that `locate --all` gave no measured column are passed over."""
    rows = split_rows(content, name)
    for start, (_, cells) in enumerate(rows[:50]):  # noqa: B007
        headings = [_PIXEL_SUFFIX.sub("", cell.lower().lstrip("# ")) for cell in cells]
        if all(headings.count(heading) == 1 for heading in _HEADINGS):
            break
    else:
        raise InputError(
            f"{name} has no row of headings with one each of site, x and y; add one, with positions in pixels."
        )
    heading_cells, rows = rows[start][1], rows[start + 1 :]
    rows = [row for row in rows if row[1] != heading_cells]
    if "status" in headings:
        at = headings.index("status")
        rows = [row for row in rows if "".join(row[1][at : at + 1]).lower() not in _NOT_MEASURED]
    if not rows:
        raise InputError(f"{name} lists no columns; add a row of site, x and y for each.")
    limits.require("columns", len(rows), f"{name} lists", "use fewer")
    site_at, x_at, y_at = map(headings.index, _HEADINGS)
    for line, cells in rows:
        if len(cells) <= max(site_at, x_at, y_at) or any(cells[len(headings) :]):
            raise InputError(
                f"Line {line} of {name} has {len(cells)} values under {len(headings)} headings; "
                "correct it, and do not use the same mark for decimals and between values."
            )
        if cells[site_at].upper() not in SITE_NAMES:
            raise InputError(f"The site on line {line} of {name} is {cells[site_at][:30]!r}; give A, B and so on.")
    positions = parse_numbers([(line, [cells[x_at], cells[y_at]]) for line, cells in rows], name)
    for place in np.flatnonzero(~np.isfinite(positions).all(axis=1)):
        raise InputError(f"Line {rows[place][0]} of {name} has no position; fill it in or remove the line.")
    at = headings.index("grain") if "grain" in headings else len(headings)
    grains = np.unique(["".join(cells[at : at + 1]).casefold() for _, cells in rows], return_inverse=True)[1]
    return np.array([SITE_NAMES.index(cells[site_at].upper()) for _, cells in rows]), positions, grains
