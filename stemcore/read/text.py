"""Tables of text as people and spreadsheets save them: any common encoding, separator and decimal mark."""

import codecs
import csv
import re

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

Row = tuple[int, list[str]]  # line number and cells
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:[,.]\d{3})*")
# A spreadsheet's error value is no comment, and NumPy writes headings as one.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|.*\bsite\b)")
_MISSING = ("", "na", "#n/a")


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


def split_rows(text: str, name: str) -> list[Row]:
    """The rows that hold something, without comments, padding or columns that are empty throughout."""
    lines = re.split(r"\r\n|\r|\n", text)
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip() and not _COMMENT.match(line)]
    sample = [line.strip() for _, line in numbered[len(numbered) // 2 :][:9]]
    separator = next((mark for mark in ";\t|" if sum(mark in line for line in sample) > len(sample) / 2), None)
    # With spaces between the values, a comma between two digits is a decimal mark.
    spaced = any(re.search(r"\d +[-+\d]", line) for line in sample)
    if separator is None and not spaced and any("," in line for line in sample):
        separator = ","
    rows = []
    for number, line in numbered:
        if separator and '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                raise InputError(f"Line {number} of {name} has a stray quotation mark; remove it.") from None
        else:
            cells = line.split(separator)
        cells = [cell.strip().strip("\"'\ufeff\u200b") for cell in cells]
        if any(cells):
            rows.append((number, cells))
    return _without_empty_edges(rows)


def _without_empty_edges(rows: list[Row]) -> list[Row]:
    first = min((next(place for place, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    stop = max(
        (len(cells) - next(back for back, cell in enumerate(reversed(cells)) if cell) for _, cells in rows), default=0
    )
    return [(number, cells[first:stop]) for number, cells in rows]


def parse_numbers(rows: list[Row], name: str) -> Floats:
    """Rows of equal length. An empty cell is NaN."""
    cells = [cell for _, row in rows for cell in row]
    marks = [mark for mark in ",." if any(mark in cell for cell in cells)]
    if len(marks) == 2 or (
        marks and all(map(_GROUPED.fullmatch, cells)) and not all(marks[0] in cell for cell in cells)
    ):
        line, cell = next((line, cell) for line, row in rows for cell in row if marks[0] in cell)
        raise InputError(
            f"{cell[:30]!r} on line {line} of {name} could be a decimal or a number of thousands; "
            "save the file with one decimal mark and no thousands separator."
        )
    values = np.empty((len(rows), len(rows[0][1])))
    for place, (line, cells) in enumerate(rows):
        plain = ["nan" if cell.lower() in _MISSING else cell.replace(",", ".").replace("−", "-") for cell in cells]
        for cell, number in zip(cells, plain, strict=True):
            if not _NUMBER.fullmatch(number):
                raise InputError(f"{cell[:30]!r} on line {line} of {name} is not a number; correct or remove it.")
        values[place] = plain
    return values
