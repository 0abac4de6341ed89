"""A table of positions, split into cells that are still text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.read.numerals import Line, is_number, parse_column
from stemcore.read.text import SEPARATORS, Row
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_WITH_A_MARK = re.compile(r"[+−-]?(?P<whole>\d{1,9})(?P<mark>[,.])(?P<fraction>\d+(?:[eE][+-]?\d+)?)")
_WIDEST_FRAME = 16_384  # px


@dataclass(frozen=True)
class Table:
    name: str
    line: int  # of the headings
    written: tuple[str, ...]  # the headings, as the file has them
    headings: tuple[str, ...]  # as they are matched
    separator: str
    rows: tuple[Row, ...] = ()
    comments: tuple[int, ...] = ()  # their lines, below the headings

    @property
    def position_columns(self) -> tuple[int, int]:
        return self.headings.index("x"), self.headings.index("y")

    def fits(self, cells: Sequence[str]) -> bool:
        """Say whether a row fits the headings. It may lack or add blank cells at its end, except between spaces."""
        if self.separator == " ":
            return len(cells) == len(self.headings)
        return len(cells) > max(self.position_columns) and not any(cells[len(self.headings) :])

    def has_position(self, cells: Sequence[str]) -> bool:
        return self.fits(cells) and all(is_number(cells[column]) for column in self.position_columns)

    def texts(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def numbers(self, column: int) -> Floats:
        cells = [Line(row.line, text) for row, text in zip(self.rows, self.texts(column), strict=True)]
        return parse_column(cells, self.separator, self.name, self._decimal_mark)

    @cached_property
    def _decimal_mark(self) -> str:
        """Return the decimal mark that the positions show, or nothing if they show none."""
        for column in self.position_columns:
            for number in filter(None, map(_WITH_A_MARK.fullmatch, self.texts(column))):
                may_be_thousands = len(number["fraction"]) == 3 and 0 < 1000 * int(number["whole"]) < _WIDEST_FRAME
                if not may_be_thousands:
                    return number["mark"]
        return ""

    def positions(self) -> Floats:
        positions = np.column_stack([self.numbers(column) for column in self.position_columns])
        is_missing = ~np.isfinite(positions).all(axis=1)
        if is_missing.any():
            line = self.rows[np.argmax(is_missing)].line
            raise InputError(f"Line {line} of {self.name} has no position; fill it in or remove the line.")
        return positions

    def require_whole_rows(self) -> None:
        if self.separator == " ":
            remedy = "with spaces between values, no cell may be blank or hold a space, so save it with commas"
        else:
            remedy = "correct it, and do not use the same mark for decimals and between values"
        for line, cells in self.rows:
            if not self.fits(cells):
                raise InputError(
                    f"Line {line} of {self.name} has {len(cells)} values under {len(self.headings)} headings; {remedy}."
                )

    def preview(self, count: int = 4) -> dict[str, list[str]]:
        """Return the first rows' cells under each heading."""
        start = replace(self, rows=self.rows[:count])
        return {heading: start.texts(column) for column, heading in enumerate(self.written) if self.headings[column]}

    def reading(self, columns: Sequence[int]) -> str:
        """Say how the table was understood, quoting these columns of its first row."""
        quoted = [f"{self.written[column][:30]} = {self.texts(column)[0][:30] or 'nothing'}" for column in columns]
        count = f"{len(self.rows):,} rows" if len(self.rows) > 1 else "1 row"
        text = (
            f"{self.name} is read as {count} with {SEPARATORS[self.separator]} between the values, "
            f"under the headings on line {self.line}; the first has {', '.join(quoted)}."
        )
        if self.comments:
            text += f" Lines that start with # are passed over ({len(self.comments):,}, from line {self.comments[0]})."
        return text
