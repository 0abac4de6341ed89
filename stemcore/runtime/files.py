"""Reading and writing files so that a failure has a plain message and leaves nothing half-written."""

import contextlib
import glob
import io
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
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cause_of(error: OSError) -> str:
    return str(error.strerror or error).lower()


def _is_folder(path: Path) -> bool:
    """Say whether a path is a folder. Unlike `Path.is_dir`, this does not raise for one that cannot be reached."""
    return os.path.isdir(path)  # noqa: PTH112


def readable(text: str) -> str:
    """Turn the bytes of a file's name that are not UTF-8, and that no page or table can hold, into Latin-1."""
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
    """Refuse a folder that cannot be written in, before the work is done. This creates nothing."""
    try:
        nearest = next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists())
    except OSError as error:
        raise InputError(f"Nothing can be written in {folder} ({cause_of(error)}); choose another place.") from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        cause = "read-only or closed" if nearest.is_dir() else "a file, not a folder"
        raise InputError(f"Nothing can be written in {folder}, since {nearest} is {cause}; choose another place.")


def in_use_error(path: Path, error: OSError) -> InputError:
    """Make the error for a file that cannot be moved or read. On Windows, that is usually one that Excel has open."""
    return InputError(
        f"{path} cannot be replaced ({cause_of(error)}); if another program has it open, close it there and run this "
        "again."
    )


def require_not_in_use(paths: Iterable[Path]) -> None:
    """Refuse files that could not be replaced, before the work is done."""
    for path in paths:
        try:
            path.replace(path)  # changes nothing, but Windows refuses it for a file that is open
        except OSError as error:
            raise in_use_error(path, error) from None


def write_files(contents: dict[Path, bytes], remove: Iterable[Path] = ()) -> None:
    """Write some files and remove others: all of them, or else none.

    The old files are all moved aside before any new one takes its name, so that even a process that is killed leaves
    no mixture. The first file is the last to go and the first to come.
    """
    for path in contents:
        if _is_folder(path):
            raise InputError(f"{path} is a folder; give the name of a file.")
    drafts = {path: _temporary_name(path) for path in contents}
    affected = list(dict.fromkeys([*contents, *remove]))
    aside = {}
    if len(affected) > 1 or not contents:  # a lone file is replaced in one step
        aside = {path: _temporary_name(path) for path in reversed(affected) if os.path.lexists(path)}
    try:
        for path, draft in drafts.items():
            _write_draft(draft, contents[path], path)
        _rename_all([*aside.items(), *((draft, path) for path, draft in drafts.items())])
    finally:
        _discard(drafts.values())
    _discard(aside.values())


def _temporary_name(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.part")


def _write_draft(draft: Path, content: bytes, path: Path) -> None:
    try:
        draft.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise _write_error(path, error) from None


def _write_error(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be written ({cause_of(error)}); choose another place.")


def _discard(temporary_files: Iterable[Path]) -> None:
    for path in temporary_files:
        with contextlib.suppress(OSError):
            path.unlink()


def _rename_all(renames: Iterable[tuple[Path, Path]]) -> None:
    """Rename each source to its target. After a failure or Ctrl-C, rename them all back."""
    with contextlib.ExitStack() as undoing:
        for source, target in renames:
            try:
                source.replace(target)
            except OSError as error:
                path = target if source.suffix == ".part" else source
                if isinstance(error, PermissionError):
                    raise in_use_error(path, error) from None
                raise _write_error(path, error) from None
            undoing.callback(target.replace, source)
        undoing.pop_all()


def outdated_name(path: Path) -> Path:
    return path.with_name(path.name + OUTDATED)


def mark_outdated(paths: Iterable[Path]) -> bool:
    """Rename all of these files that exist, or none, so that they cannot pass for current. Say if there were any."""
    found = [path for path in paths if path.is_file()]
    _rename_all((path, outdated_name(path)) for path in found)
    return bool(found)


def csv_bytes(table: "pd.DataFrame", digits: int = 10) -> bytes:
    """Write a table as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.rename(columns=_as_plain_text)
    for heading in safe.select_dtypes(exclude=["number", "bool"]):
        safe[heading] = safe[heading].astype(object).apply(_as_plain_text)
    buffer = io.BytesIO()
    safe.to_csv(buffer, index=False, float_format=f"%.{digits}g", lineterminator="\n")
    return buffer.getvalue()


def _as_plain_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    if cell.startswith(_FORMULA_STARTS):
        return "'" + readable(cell)
    return readable(cell)


def in_natural_order(names: Iterable[str]) -> list[str]:
    """Sort names so that frame 2 comes before frame 10."""

    def with_padded_numbers(name: str) -> str:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold())

    return sorted(names, key=with_padded_numbers)


def expand_patterns(names: Iterable[str]) -> list[str]:
    """Expand patterns such as `frames/*.dm4`, which Windows' shells leave as they are.

    A pattern that matches nothing stays, to be refused by its reader.
    """
    expanded = []
    for name in names:
        matches = []
        if ("*" in name or "?" in name) and not os.path.lexists(name):
            matches = glob.glob(name.replace("[", "[[]"))  # noqa: PTH207  (Path.glob takes no root)
        expanded += in_natural_order(matches) or [name]
    return expanded
