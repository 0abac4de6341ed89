"""A table of positions: its row of headings, and the separator under which its rows fit those headings."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.read.text import SEPARATORS, Row, is_number, lines_of, parse_numbers, split_rows
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

MOST_TITLE_ROWS = 50
_TALLEST_HEADING = 4  # lines
_PIXELS = re.compile(r"[ _]*[(\[]?(px|pixels?)[)\]]?$")
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_ROW_NAMES = "\0"  # stands for the heading that they lack
_WIDEST_FRAME = 16_384  # px: a position that would be more as thousands has a decimal mark


@dataclass(frozen=True)
class Table:
    name: str
    line: int  # of the headings
    written: tuple[str, ...]
    headings: tuple[str, ...]  # as they are matched
    separator: str
    rows: tuple[Row, ...] = ()
    comments: tuple[int, ...] = ()  # their lines, below the headings

    def fits(self, cells: Sequence[str]) -> bool:
        """Blank cells at the end may be left out or added, but between spaces a blank cannot be seen at all."""
        if self.separator == " ":
            return len(cells) == len(self.headings)
        return len(cells) > max(map(self.headings.index, "xy")) and not any(cells[len(self.headings) :])

    def is_data(self, cells: Sequence[str]) -> bool:
        return self.fits(cells) and all(is_number(cells[self.headings.index(axis)]) for axis in "xy")

    def texts(self, place: int) -> list[str]:
        return ["".join(cells[place : place + 1]) for _, cells in self.rows]

    def numbers(self, place: int) -> Floats:
        rows = [(line, [cell]) for (line, _), cell in zip(self.rows, self.texts(place), strict=True)]
        return parse_numbers(rows, self.separator, self.name, self._decimal_mark)[:, 0]

    @cached_property
    def _decimal_mark(self) -> str:
        """As the positions show it; empty if they are whole."""
        for cell in (cell for axis in "xy" for cell in self.texts(self.headings.index(axis))):
            found = re.fullmatch(r"[+−-]?(\d{1,9})([,.])(\d+(?:[eE][+-]?\d+)?)", cell)
            if found and (len(found[3]) != 3 or not 0 < 1000 * int(found[1]) < _WIDEST_FRAME):
                return found[2]
        return ""

    def positions(self) -> Floats:
        found = np.column_stack([self.numbers(self.headings.index(axis)) for axis in "xy"])
        for place in np.flatnonzero(~np.isfinite(found).all(axis=1)):
            raise InputError(
                f"Line {self.rows[place][0]} of {self.name} has no position; fill it in or remove the line."
            )
        return found

    def require_whole_rows(self) -> None:
        for line, cells in self.rows:
            if not self.fits(cells):
                remedy = (
                    "with spaces between values, no cell may be blank or hold a space, so save it with commas"
                    if self.separator == " "
                    else "correct it, and do not use the same mark for decimals and between values"
                )
                raise InputError(
                    f"Line {line} of {self.name} has {len(cells)} values under {len(self.headings)} headings; {remedy}."
                )

    def preview(self, count: int = 4) -> dict[str, list[str]]:
        """The first rows, under each heading."""
        start = replace(self, rows=self.rows[:count])
        return {cell: start.texts(place) for place, cell in enumerate(self.written) if self.headings[place]}

    def reading(self, places: Sequence[int]) -> str:
        """How it was understood, with these cells of its first row."""
        first = ", ".join(f"{self.written[place][:30]} = {self.texts(place)[0][:30] or 'nothing'}" for place in places)
        count = f"{len(self.rows):,} rows" if len(self.rows) > 1 else "1 row"
        text = (
            f"{self.name} is read as {count} with {SEPARATORS[self.separator]} between the values, "
            f"under the headings on line {self.line}; the first has {first}."
        )
        if self.comments:
            text += f" Lines that start with # are passed over ({len(self.comments):,}, from line {self.comments[0]})."
        return text


def find_table(text: str, name: str, needed: tuple[str, ...]) -> Table:
    """Of all the ways to read its start, the one under which most rows have a position. `needed` include x and y."""
    lines = lines_of(text)
    start = lines[: 3 * MOST_TITLE_ROWS]

    def merit(candidate: tuple[Table, int]) -> tuple[int, int, int]:
        table, below = candidate
        rows = []
        with contextlib.suppress(InputError):  # said below, if this reading is the best
            for _, cells in split_rows(start[below:], table.separator, name):
                rows.append(cells)
        data = list(filter(table.is_data, rows))
        return len(data), sum(len(cells) == len(table.headings) for cells in data), table.line

    candidates = list(_candidates(start, name, needed))
    if not candidates:
        raise InputError(
            f"{name} has no row of headings with one each of {', '.join(needed[:-1])} and {needed[-1]}; "
            "add one, with positions in pixels."
        )
    table, below = max((own for own in candidates if _are_names_distinct(*own, lines)), key=merit)
    rows, comments = [], []
    for line, cells in split_rows(lines[below:], table.separator, name, below + 1):
        if _is_comment(cells, table, needed):
            comments.append(line)
        elif not set(needed) <= set(_matched(cells)):  # files that were joined repeat their headings
            rows.append((line, cells))
    return replace(table, rows=tuple(rows), comments=tuple(comments))


def _candidates(lines: list[str], name: str, needed: tuple[str, ...]) -> Iterator[tuple[Table, int]]:
    """Each with the number of lines above its rows. NumPy's headings need not be separated as its values are."""
    for number in range(min(len(lines), 2 * MOST_TITLE_ROWS)):
        for own in SEPARATORS:
            for written in _headings_at(lines[number : number + _TALLEST_HEADING], own, name):
                headings = _matched(written)
                if all(headings.count(heading) == 1 for heading in needed):
                    below = number + 1 + sum(cell.count("\n") for cell in written)
                    plain = tuple(" ".join(cell.split()) for cell in written)
                    for separator in dict.fromkeys((own, *SEPARATORS)):
                        yield Table(name, number + 1, plain, headings, separator), below


def _headings_at(lines: list[str], separator: str, name: str) -> Iterator[list[str]]:
    """A leading # marks a comment or heads the rows' numbers. R and pandas write no heading above the rows' names."""
    try:
        line, cells = next(split_rows(lines, separator, name))
    except (InputError, StopIteration):
        return
    if line > 1:
        return
    written: list[str] = []
    for cell in cells:
        if separator == " " and written and _UNIT.fullmatch(cell):
            written[-1] += f" {cell}"
        else:
            written.append(cell)
    written[0] = re.sub(r"^#+( +|$)", "", written[0])
    if not written[0] and separator == " ":
        yield written[1:]
    yield written
    yield [_ROW_NAMES, *written]


def _are_names_distinct(table: Table, below: int, lines: list[str]) -> bool:
    """Whether a first column that has no heading is the rows' names; if not, it is a heading that is missing."""
    if table.written[0] != _ROW_NAMES:
        return True
    try:
        rows = [cells for _, cells in split_rows(lines[below : below + 1000], table.separator, table.name)]
    except InputError:
        return False
    names = [cells[0] for cells in rows if len(cells) == len(table.headings)]
    return len(set(names)) == len(rows) and all(name.isdigit() or not is_number(name) for name in names)


def _matched(written: Sequence[str]) -> tuple[str, ...]:
    """`X (px)` is x. So is `x (nm)`, failing that, since positions are checked against the image."""
    headings = [_PIXELS.sub("", cell.lower().lstrip("\0#")) for cell in written]
    bare = [_UNIT.sub("", heading) for heading in headings]
    pairs = zip(headings, bare, strict=True)
    return tuple(axis if axis in ("x", "y") and axis not in headings else heading for heading, axis in pairs)


def _is_comment(cells: list[str], table: Table, needed: tuple[str, ...]) -> bool:
    """A label such as `#2 wall`, or a spreadsheet's `#N/A`, starts a row."""
    if not cells[0].startswith("#") or re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", cells[0]):
        return False
    is_label = re.match(r"#[^\s#]", cells[0]) and sum(map(is_number, cells)) >= 2
    return table.headings[0] in needed or not (is_label or table.is_data(cells))
