"""Reading and writing files so that a failure has a plain message and leaves nothing half-written."""

import csv
import functools
import glob
import io
import itertools
import os
import re
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from stemcore.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


OUTDATED = ".outdated"
_ROWS_AT_ONCE = 2000  # as text, a large frame's whole table takes half a gigabyte


def cause_of(error: OSError) -> str:
    return str(error.strerror or error).lower()


def _is_folder(path: Path) -> bool:
    """Unlike `Path.is_dir`, also for a path that cannot be reached."""
    return os.path.isdir(path)  # noqa: PTH112


def readable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8, and that no page or table can hold. Most are Latin-1."""
    return re.sub("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)


def require_file(path: Path, most_bytes: int) -> None:
    try:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
    except OSError as error:
        cause = "it is a folder" if _is_folder(path) else cause_of(error)
        raise InputError(f"{path} cannot be read ({cause}); check the file's name and place.") from None
    if size == 0:
        raise InputError(f"{path.name} is empty; save or copy it again.")
    if size > most_bytes:
        raise InputError(
            f"{path.name} is {size / 1e6:,.0f} MB and the limit is {most_bytes / 1e6:,.0f} MB; use a smaller file."
        )


def require_writable(folder: Path) -> None:
    """Fail before the work, not after it. Creates nothing."""
    try:
        nearest = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
    except OSError as error:
        raise InputError(f"Nothing can be written in {folder} ({cause_of(error)}); choose another place.") from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        cause = "read-only or closed" if nearest.is_dir() else "a file, not a folder"
        raise InputError(f"Nothing can be written in {folder}, since {nearest} is {cause}; choose another place.")


def write_files(contents: dict[Path, bytes]) -> None:
    """All are written under temporary names first, and only then take their real ones."""
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.part") for path in contents if not _is_folder(path)}
    for path in contents.keys() - drafts.keys():
        raise InputError(f"{path} is a folder; give the name of a file.")
    try:
        for path, draft in drafts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with draft.open("wb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written ({cause_of(error)}); choose another place.") from None
    finally:
        for draft in drafts.values():
            if os.path.lexists(draft):
                draft.unlink()


def mark_outdated(paths: Iterable[Path]) -> bool:
    """Rename those that exist, so that they are kept but cannot pass for current. Returns whether there were any."""
    found = [path for path in paths if path.is_file()]
    for path in found:
        try:
            path.replace(path.with_name(path.name + OUTDATED))
        except OSError as error:
            raise InputError(f"{path} is out of date and cannot be renamed ({cause_of(error)}); remove it.") from None
    return bool(found)


def csv_bytes(table: "pd.DataFrame", digits: int = 10) -> bytes:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    import numpy as np

    @functools.cache
    def field(text: str) -> str:
        line = io.StringIO()
        csv.writer(line, lineterminator="\n").writerow([text, ""])
        return line.getvalue()[:-2]

    @functools.cache
    def as_text(text: str) -> str:
        return field("'" * text.startswith(("=", "+", "-", "@", "\t", "\r")) + readable(text))

    def cells(column: "pd.Series") -> list[str]:
        values = column.astype(object).where(column.notna(), "").tolist()
        return [as_text(value) if isinstance(value, str) else field(str(value)) for value in values]

    def numbers(columns: list["pd.Series"]) -> list[str]:
        """Of adjacent columns together. One call for them all is many times as fast as pandas's own formatting."""
        values = np.column_stack(columns)
        is_empty = np.isnan(values).all(axis=0)
        line = ",".join("" if empty else f"%.{digits}g" for empty in is_empty) + "\n"
        return (line * len(values) % tuple(values[:, ~is_empty].ravel().tolist())).replace("nan", "").splitlines()

    def lines(rows: Iterable[Iterable[str]]) -> bytes:
        return "".join((",".join(row) or '""') + "\n" for row in rows).encode()

    content = [lines([map(field, map(str, table.columns))])]
    for first in range(0, len(table), _ROWS_AT_ONCE):
        parts, columns = [], (column for _, column in table.iloc[first : first + _ROWS_AT_ONCE].items())
        for are_floats, run in itertools.groupby(columns, lambda column: str(column.dtype).startswith("float")):
            adjacent = list(run)
            parts += [numbers(adjacent)] if are_floats else list(map(cells, adjacent))
        content.append(lines(zip(*parts, strict=True)))
    return b"".join(content)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """So that frame 2 comes before frame 10."""
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()))


def expand_patterns(names: Iterable[str]) -> list[str]:
    """Windows' shells leave `frames/*.dm4` as it is. A name that matches nothing stays, to be refused by its reader."""
    expanded = []
    for name in names:
        is_pattern = any(mark in name for mark in "*?") and not os.path.lexists(name)
        found = glob.glob(name.replace("[", "[[]")) if is_pattern else []  # noqa: PTH207  (Path.glob takes no root)
        expanded += in_natural_order(found) or [name]
    return expanded
