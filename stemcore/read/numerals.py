"""Numbers as people write them: with a decimal point or a decimal comma, and never by guessing which."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

MISSING = re.compile(r"#?n/a|na(?!n)|null|none", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"[+−-]?[1-9]\d{0,2}(?:[,.]\d{3})+")


class Line(NamedTuple):
    """One number, or several with white space between them, and where they stand in their file."""

    number: int  # from 1
    text: str


def with_decimal_points(text: str) -> str:
    return text.replace(",", ".").replace("−", "-")


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(with_decimal_points(cell.strip())) or _THOUSANDS.fullmatch(cell))


def parse_number(cell: str, line: int, name: str) -> float:
    """Read one cell. One that is empty or marked as missing is NaN."""
    if not cell or MISSING.fullmatch(cell):
        return np.nan
    plain = with_decimal_points(cell.strip())
    if not _NUMBER.fullmatch(plain):
        raise InputError(f"{cell[:30]!r} on line {line} of {name} is not a number; correct or remove it.")
    return float(plain)


def parse_column(cells: Sequence[Line], separator: str, name: str, known_mark: str) -> Floats:
    """Read one column of a table. `known_mark` is the decimal mark, if other columns have shown it."""
    require_one_meaning(cells, separator, name, known_mark)
    return np.array([parse_number(cell.text, cell.number, name) for cell in cells], float)


def require_one_meaning(lines: Sequence[Line], separator: str, name: str, known_mark: str = "") -> None:
    """Refuse a number such as 3,227, which is three or three thousand, unless another shows what its mark means."""
    examples = {mark: example for mark in ",." if (example := next(_numerals(lines, mark), None))}
    for mark, example in examples.items():
        if mark == known_mark:
            continue
        has_both_marks = len(examples) == 2 or bool(known_mark)
        if has_both_marks or _may_mark_thousands(mark, lines, separator):
            raise InputError(
                f"{example.text[:30]!r} on line {example.number} of {name} could be a decimal or a number of "
                "thousands; save the file with one decimal mark and no thousands separator, or with other than three "
                "decimals."
            )


def _may_mark_thousands(mark: str, lines: Sequence[Line], separator: str) -> bool:
    if not all(_THOUSANDS.fullmatch(numeral.text) for numeral in _numerals(lines, mark)):
        return False
    if mark == "," or separator == ";":
        return True
    # Between tabs, points mark thousands only if smaller numbers have none.
    return separator == "\t" and any(mark not in numeral.text for numeral in _numerals(lines))


def _numerals(lines: Sequence[Line], mark: str = "") -> Iterator[Line]:
    """Yield each word that ends in a digit and holds this mark."""
    for number, text in lines:
        if mark in text:
            yield from (Line(number, word) for word in text.split() if mark in word and word[-1].isdigit())
