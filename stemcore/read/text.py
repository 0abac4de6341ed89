"""Tables of text as people and spreadsheets save them: any common encoding, separator and decimal mark."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

Row = tuple[int, list[str]]  # line number and cells
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+−-]?[1-9]\d{0,2}(?:[,.]\d{3})+")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none")


def decode(content: bytes, name: str) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:200].count(0) > len(content[:200]) / 3:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")  # numbers and headings are ASCII in every code page
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as CSV.")
    return text.rstrip("\x1a")


def lines_of(text: str) -> list[str]:
    return re.split(r"\r\n|\r|\n", text)


def split_rows(lines: Sequence[str], separator: str, name: str, first: int = 1) -> Iterator[Row]:
    """The rows that hold something. `first` is the number of the first line."""
    is_spaced = separator == " "
    prepared = (" ".join(line.split()) if is_spaced else line for line in lines)
    reader, number = csv.reader((line + "\n" for line in prepared), delimiter=separator, skipinitialspace=True), first
    try:
        for cells in reader:
            spans_lines = first + reader.line_num > number + 1
            if spans_lines and any(_holds_a_row(cell, separator) for cell in cells):
                raise csv.Error
            if any(cells := [cell.strip().strip("\"'\ufeff\u200b") for cell in cells]):
                yield number, cells
            number = first + reader.line_num
    except csv.Error:
        raise InputError(f"Line {number} of {name} has a stray quotation mark; remove it.") from None


def _holds_a_row(cell: str, separator: str) -> bool:
    """A quoted text may have line breaks, but a quotation that is never closed swallows the rows below it."""
    return any(sum(map(is_number, line.split(separator))) >= 2 for line in cell.splitlines()[1:])


def _plain(cell: str) -> str:
    return cell.strip().replace(",", ".").replace("−", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)) or _THOUSANDS.fullmatch(cell))


def parse_numbers(rows: Sequence[Row], separator: str, name: str, known_mark: str = "") -> Floats:
    """Rows of equal length. An empty cell is NaN. `known_mark` is the decimal mark, if other cells have shown it."""
    _require_one_meaning(rows, separator, name, known_mark)
    values = np.empty((len(rows), len(rows[0][1])))
    for place, (line, cells) in enumerate(rows):
        plain = ["nan" if cell.lower() in _MISSING else _plain(cell) for cell in cells]
        for cell, number in zip(cells, plain, strict=True):
            if not _NUMBER.fullmatch(number):
                raise InputError(f"{cell[:30]!r} on line {line} of {name} is not a number; correct or remove it.")
        values[place] = plain
    return values


def _require_one_meaning(rows: Sequence[Row], separator: str, name: str, known_mark: str) -> None:
    """3,227 is three or three thousand, unless some other number shows what its mark means."""
    cells = [cell for _, row in rows for cell in row if cell[-1:].isdigit()]
    marks = [mark for mark in ",." if mark == known_mark or any(mark in cell for cell in cells)]
    if not marks or marks == [known_mark]:
        return
    mark = next(mark for mark in marks if mark != known_mark)
    marked = [cell for cell in cells if mark in cell]
    # Points between thousands go with semicolons, or else with tabs and smaller numbers that have no point.
    may_group = mark == "," or separator == ";" or (separator == "\t" and len(marked) < len(cells))
    if len(marks) == 2 or (may_group and all(map(_THOUSANDS.fullmatch, marked))):
        line = next(line for line, row in rows if marked[0] in row)
        raise InputError(
            f"{marked[0][:30]!r} on line {line} of {name} could be a decimal or a number of thousands; save the file "
            "with one decimal mark and no thousands separator, or with other than three decimals."
        )
