"""Text files to lines, and lines to cells."""

import csv
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from stemcore.read.numerals import is_number
from stemcore.runtime.errors import InputError

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]"  # a pattern for cells that start with #, but start no comment


class Row(NamedTuple):
    line: int  # from 1
    cells: list[str]


def decode(content: bytes, name: str) -> str:
    """Decode a file by its byte-order mark, or else as UTF-8, or else as Excel's Windows-1252."""
    from bs4 import UnicodeDammit

    text = UnicodeDammit(content, user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is UTF-16 without a byte-order mark; save it as CSV in UTF-8.")
    return text.rstrip("\x1a")  # the mark with which DOS programs end a file


def lines_of(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def split_rows(lines: Iterable[str], separator: str, name: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows that are not blank, numbering the lines from `first_line`."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for quoted in reader:
            cells = [cell.strip().strip("\"'\ufeff\u200b") for cell in quoted]
            if any(_has_swallowed_a_row(cell, separator) for cell in quoted if "\n" in cell):
                raise csv.Error
            if any(cells):
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error:
        raise InputError(f"Line {line} of {name} has a stray quotation mark; remove it.") from None


def _has_swallowed_a_row(cell: str, separator: str) -> bool:
    """Say whether a cell with line breaks holds a row of numbers, as it does after a quotation that is never closed."""
    return any(sum(map(is_number, line.split(separator))) >= 2 for line in cell.splitlines()[1:])
