"""A folder of results. A command may replace what the same command wrote there, and nothing else.

`result.json` lists what was written, with checksums, so a file that the user has added or changed is known as theirs.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from stemcore.runtime.errors import InputError
from stemcore.runtime.files import OUTDATED, in_use_error, mark_outdated, outdated_name, require_not_in_use, write_files
from stemcore.store.exports import FILE_NAMES, RESULT

_HOLDS = {"fit": "a fit", "map": "maps", "relate": "a relation", "compare": "a comparison"}
_LONGEST_RECORD = 10_000_000  # bytes


class _Run(NamedTuple):
    """The command that wrote in a folder, and those of its files that are still as it wrote them."""

    command: str | None
    paths: set[Path]


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def written_record(folder: Path, suffix: str = "") -> dict[str, Any]:
    """Read what `result.json` says was written. The record is empty if there is none."""
    try:
        with (folder / (RESULT + suffix)).open("rb") as file:
            return dict(json.loads(file.read(_LONGEST_RECORD))["written"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def is_whole(folder: Path) -> bool:
    """Say whether every file that was written is there, unchanged."""
    names = {RESULT, *written_record(folder).get("files", ())}
    return {path.name for path in _earlier_run(folder).paths} == names


def _is_unchanged(path: Path, written_checksum: str) -> bool:
    try:
        return path.is_file() and checksum(path) == written_checksum
    except PermissionError as error:  # some programs let no other even read what they have open
        raise in_use_error(path, error) from None


def _earlier_run(folder: Path, suffix: str = "") -> _Run:
    written = written_record(folder, suffix)
    checksums = written.get("files")
    if not isinstance(checksums, dict) or "command" not in written:
        return _Run(None, set())
    paths = {folder / (RESULT + suffix)}
    for name in FILE_NAMES:
        path = folder / (name + suffix)
        if name in checksums and _is_unchanged(path, checksums[name]):
            paths.add(path)
    return _Run(str(written["command"]), paths)


def require_replaceable(folder: Path, command: str, names: Iterable[str]) -> set[Path]:
    """Refuse a folder where files of these names may not or cannot be written. Return those of the earlier run."""
    earlier = _earlier_run(folder)
    if earlier.command in _HOLDS and earlier.command != command:
        raise InputError(f"{folder} holds {_HOLDS[earlier.command]}, which this would replace; choose another folder.")
    in_the_way = [folder / name for name in names if (folder / name).is_file()]
    require_not_in_use(sorted({*in_the_way, *earlier.paths}))
    for path in in_the_way:
        if path not in earlier.paths:
            raise InputError(
                f"{path} would be replaced, and is not as stemcore {command} wrote it; move it, or choose "
                "another folder."
            )
    return earlier.paths


def write_results(folder: Path, command: str, files: dict[str, bytes], more: dict[str, Any] | None = None) -> None:
    """Replace an earlier run's files, also those that this run does not write. `more` joins the written record."""
    earlier = require_replaceable(folder, command, files) | _earlier_run(folder, OUTDATED).paths
    listed = {name: content for name, content in files.items() if name != RESULT}
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in listed.items()}
    result = json.loads(files[RESULT])
    result["written"] = {"command": command, "files": checksums, **(more or {})}
    # The list comes first, so that a run which is killed leaves no file that is not known as ours.
    contents = {folder / RESULT: json.dumps(result, indent=1).encode() + b"\n"}
    contents |= {folder / name: content for name, content in listed.items()}
    write_files(contents, remove=sorted(earlier))


def outdate_results(folder: Path) -> bool:
    """Rename an earlier run's files, so that they cannot pass for current. Say whether there were any."""
    current = _earlier_run(folder).paths
    outdated = _earlier_run(folder, OUTDATED).paths
    for path in current:
        new_name = outdated_name(path)
        if new_name.exists() and new_name not in outdated:
            raise InputError(f"{path} is out of date, and {new_name.name} is in the way; remove one of them.")
    return mark_outdated(sorted(current))
