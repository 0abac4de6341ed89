"""An image that was saved as text, with one row of numbers for each row of pixels."""

import contextlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stemcore.read.formats.signal import Signal, from_array
from stemcore.read.numerals import MISSING, Line, parse_number, require_one_meaning, with_decimal_points
from stemcore.read.text import SPREADSHEET_ERROR, decode, lines_of, split_rows
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

_SMALLEST_SIDE = 8
_SAMPLE_BYTES = 2**20
_SAMPLE_LINES = 9
_DIGITS = re.compile(rb"\d[\d.eE+\-\0]*")
_NO_VALUES = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})#|[\s,;|\"]*$")  # a comment, or a blank row


def read_text_matrix(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    limits.require("pixels", _fewest_values(path), f"{path.name} has at least", "crop or bin it")
    written = _lines_with_values(path)
    separator = _separator(written)
    lines = [_with_tabs(line, separator, path.name) for line in written]
    if separator != " ":
        lines = _without_empty_sides(lines)
    delimiter = None if separator == " " else "\t"
    width = len(lines[len(lines) // 2].text.split(delimiter)) if lines else 0
    lines = _below_the_title(lines, delimiter, width)
    if min(width, len(lines)) < _SMALLEST_SIDE:
        raise InputError(
            f"{path.name} is text, but not a matrix of pixel values; give one row of numbers for each image row."
        )
    limits.require("pixels", width * len(lines), f"{path.name} has", "crop or bin it")

    notes = []
    corner, *first_row = lines[0].text.split(delimiter)
    if _counts_up(first_row) and (not corner or _counts_up([corner, *first_row])):
        lines = lines[1:]
        notes.append("The first row numbers the columns, so it is not part of the image.")
    has_row_numbers = _counts_up([line.text.split(delimiter, 1)[0] for line in lines])
    if has_row_numbers:
        lines = [Line(number, "".join(text.split(delimiter, 1)[1:])) for number, text in lines]
        width -= 1
        notes.append("The first column numbers the rows, so it is not part of the image.")
    require_one_meaning(lines, separator, path.name)
    return [from_array("matrix", _values(lines, delimiter, width, path.name), notes=tuple(notes))]


def _fewest_values(path: Path) -> float:
    """Estimate from a file's start how many numbers it holds at least, so that a huge one is never loaded."""
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    runs_of_digits = len(_DIGITS.findall(sample)) * path.stat().st_size / len(sample)
    return runs_of_digits / 2  # a decimal comma makes two runs of one number


def _lines_with_values(path: Path) -> list[Line]:
    lines = lines_of(decode(path.read_bytes(), path.name))
    return [Line(number, text) for number, text in enumerate(lines, 1) if not _NO_VALUES.match(text)]


def _separator(lines: Sequence[Line]) -> str:
    """Return what lies between the values of the middle lines, which are no title."""
    sample = [line.text.strip() for line in lines[len(lines) // 2 :][:_SAMPLE_LINES]]
    for separator in ";\t|":
        if sum(separator in text for text in sample) > len(sample) / 2:
            return separator
    # With spaces between the values, a comma between two digits is a decimal mark.
    return " " if any(re.search(r'\d"? +"?[-+\d]', text) for text in sample) else ","


def _with_tabs(line: Line, separator: str, name: str) -> Line:
    """Put tabs between the values and take off their quotes, so that any comma left is part of a number."""
    if '"' in line.text or "'" in line.text:
        cells = [cell for row in split_rows([line.text], separator, name, line.number) for cell in row.cells]
        return Line(line.number, "\t".join(cells))
    return Line(line.number, line.text.replace(separator + " ", separator).replace(separator, "\t").strip(" "))


def _without_empty_sides(lines: Sequence[Line]) -> list[Line]:
    """Drop the columns at either side that are empty in every row."""
    first = min((len(text) - len(text.lstrip("\t")) for _, text in lines), default=0)
    last = max((text.rstrip().count("\t") for _, text in lines), default=0)
    return [Line(number, text.rsplit("\t", max(text.count("\t") - last, 0))[0][first:]) for number, text in lines]


def _below_the_title(lines: list[Line], delimiter: str | None, width: int) -> list[Line]:
    """Drop titles and headings, which hold few numbers. An odd row further down is an error, and is kept."""
    for index, line in enumerate(lines):
        if sum(map(_starts_as_number, line.text.split(delimiter))) > width / 2:
            return lines[index:]
    return []


def _starts_as_number(cell: str) -> bool:
    cell = cell.strip().lstrip("+-−.,")
    return cell[:1].isdigit() or cell.lower() in ("nan", "inf") or bool(MISSING.fullmatch(cell))


def _counts_up(cells: list[str]) -> bool:
    cells = [cell.strip() for cell in cells]
    return any(cells == [str(number) for number in range(start, start + len(cells))] for start in (0, 1))


def _values(lines: Sequence[Line], delimiter: str | None, width: int, name: str) -> Floats:
    plain = (_with_nan(with_decimal_points(line.text), delimiter) for line in lines)
    try:
        return np.loadtxt(plain, delimiter=delimiter, comments=None, ndmin=2)
    except ValueError:
        for line in lines:
            _require_whole_row(line, delimiter, width, name)
        raise


def _with_nan(text: str, delimiter: str | None) -> str:
    """Write each missing value as nan."""
    if "n" in text or "N" in text:
        text = MISSING.sub("nan", text)
    if delimiter is None:
        return text
    # Twice, since two empty cells in a row share a tab.
    return f"\t{text}\t".replace("\t\t", "\tnan\t").replace("\t\t", "\tnan\t").strip("\t")


def _require_whole_row(line: Line, delimiter: str | None, width: int, name: str) -> None:
    """Say what is wrong with a line, since NumPy's own message counts neither titles nor blank lines."""
    cells = line.text.split(delimiter)
    if len(cells) != width:
        raise InputError(
            f"Line {line.number} of {name} has {len(cells)} values where others have {width}; export the matrix again."
        )
    for cell in cells:
        parse_number(cell, line.number, name)
