"""Find the row of headings in a table of positions, and the separator under which the rows below fit them."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from stemcore.read.numerals import is_number
from stemcore.read.table import Table
from stemcore.read.text import SEPARATORS, SPREADSHEET_ERROR, lines_of, split_rows
from stemcore.runtime.errors import InputError

MOST_TITLE_ROWS = 50
_TALLEST_HEADING = 4  # lines
_ROW_NAMES_CHECKED = 1000
_PIXELS = re.compile(r"[ _]*[(\[]?(px|pixels?)[)\]]?$")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_ROW_NAMES = "\0"  # stands for the heading that a column of row names lacks


class _Layout(NamedTuple):
    """One way to read a file."""

    table: Table  # with no rows yet
    lines_above: int  # the rows


def find_table(text: str, name: str, needed: tuple[str, ...]) -> Table:
    """Read a table in the layout under which most rows have a position. The `needed` headings include x and y."""
    lines = lines_of(text)
    layouts = [layout for layout in _layouts(lines, name, needed) if _has_plausible_row_names(layout, lines)]
    if not layouts:
        raise InputError(
            f"{name} has no row of headings with one each of {', '.join(needed[:-1])} and {needed[-1]}; "
            "add one, with positions in pixels."
        )
    table, lines_above = max(layouts, key=lambda layout: _merit(layout, lines))
    rows = []
    comments = []
    for row in split_rows(lines[lines_above:], table.separator, name, lines_above + 1):
        if _is_comment(row.cells, table, needed):
            comments.append(row.line)
        elif not set(needed) <= set(_normalised(row.cells)):  # files that were joined repeat their headings
            rows.append(row)
    return replace(table, rows=tuple(rows), comments=tuple(comments))


def _merit(layout: _Layout, lines: list[str]) -> tuple[int, int, int]:
    """Rank a layout by its first rows that have a position, then by those that are whole, then by how low it starts."""
    table = layout.table
    with_position = 0
    whole = 0
    with contextlib.suppress(InputError):  # it is raised again if this layout is the best
        for _, cells in split_rows(lines[layout.lines_above : 3 * MOST_TITLE_ROWS], table.separator, table.name):
            if table.has_position(cells):
                with_position += 1
                if len(cells) == len(table.headings):
                    whole += 1
    return with_position, whole, table.line


def _layouts(lines: list[str], name: str, needed: tuple[str, ...]) -> Iterator[_Layout]:
    """Yield each layout whose headings hold the needed ones once."""
    for index in range(min(len(lines), 2 * MOST_TITLE_ROWS)):
        for heading_separator in SEPARATORS:
            for cells in _possible_headings(lines[index : index + _TALLEST_HEADING], heading_separator, name):
                headings = _normalised(cells)
                if any(headings.count(heading) != 1 for heading in needed):
                    continue
                written = tuple(" ".join(cell.split()) for cell in cells)
                lines_above = index + 1 + sum(cell.count("\n") for cell in cells)
                # NumPy's headings need not be separated as its values are.
                for separator in dict.fromkeys((heading_separator, *SEPARATORS)):
                    yield _Layout(Table(name, index + 1, written, headings, separator), lines_above)


def _possible_headings(lines: list[str], separator: str, name: str) -> Iterator[list[str]]:
    """Yield the ways to take the first line as headings.

    A leading # marks a comment or heads the rows' numbers. R and pandas write no heading above the rows' names.
    """
    try:
        row = next(split_rows(lines, separator, name))
    except (InputError, StopIteration):
        return
    if row.line > 1:
        return
    cells = _with_units_joined(row.cells) if separator == " " else row.cells
    cells[0] = re.sub(r"^#+( +|$)", "", cells[0])
    if not cells[0] and separator == " ":
        yield cells[1:]
    yield cells
    yield [_ROW_NAMES, *cells]


def _with_units_joined(words: list[str]) -> list[str]:
    """Join `x` and `(px)` into one heading."""
    headings: list[str] = []
    for word in words:
        if headings and _UNIT.fullmatch(word):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings


def _has_plausible_row_names(layout: _Layout, lines: list[str]) -> bool:
    """Say whether a first column with no heading could be the rows' names. If not, a heading is missing."""
    table, lines_above = layout
    if table.written[0] != _ROW_NAMES:
        return True
    try:
        rows = list(split_rows(lines[lines_above : lines_above + _ROW_NAMES_CHECKED], table.separator, table.name))
    except InputError:
        return False
    names = {cells[0] for _, cells in rows if len(cells) == len(table.headings)}
    return len(names) == len(rows) and all(name.isdigit() or not is_number(name) for name in names)


def _normalised(written: Sequence[str]) -> tuple[str, ...]:
    """Put headings as they are matched.

    `X (px)` is x. Failing that, so is `x (nm)`, since the positions are checked against the image.
    """
    headings = [_PIXELS.sub("", cell.lower().lstrip("\0#")) for cell in written]
    normalised = []
    for heading in headings:
        bare = _UNIT.sub("", heading)
        normalised.append(bare if bare in ("x", "y") and bare not in headings else heading)
    return tuple(normalised)


def _is_comment(cells: list[str], table: Table, needed: tuple[str, ...]) -> bool:
    """Say whether a row is a comment. One that starts with a label such as `#2 wall`, or with `#N/A`, is none."""
    if not cells[0].startswith("#") or re.fullmatch(SPREADSHEET_ERROR, cells[0]):
        return False
    if table.headings[0] in needed:
        return True
    is_label = re.match(r"#[^\s#]", cells[0]) and sum(map(is_number, cells)) >= 2
    return not (is_label or table.has_position(cells))
