"""A folder of results. A command may replace what the same command wrote there, and nothing else.

`result.json` lists what was written, with checksums, so a file that the user has added or changed is known as theirs.
"""

import hashlib
import json
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from stemcore.runtime.errors import InputError
from stemcore.runtime.files import OUTDATED, mark_outdated, write_files
from stemcore.store.exports import FILE_NAMES, LATER_NAMES, MAPS, RESULT, SAVED, SUMMARY
from stemcore.store.saved import HEADER

_HOLDS = {"fit": "a fit", "map": "maps", "relate": "a relation", "compare": "a comparison"}
_TOGETHER = 60.0  # seconds, within which one run's files were written
_LONGEST_LIST = 10_000_000  # bytes


class _Ours(NamedTuple):
    command: str | None
    paths: set[Path]


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def written_record(folder: Path, suffix: str = "") -> dict[str, Any]:
    """Empty if there is none."""
    try:
        with (folder / (RESULT + suffix)).open("rb") as file:
            return dict(json.loads(file.read(_LONGEST_LIST))["written"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def is_whole(folder: Path) -> bool:
    """Every file that was written is there, unchanged."""
    return len(_ours(folder).paths) == 1 + len(written_record(folder).get("files", ()))


def _listed(folder: Path, suffix: str) -> _Ours:
    written = written_record(folder, suffix)
    names = [name for name in (*FILE_NAMES, *LATER_NAMES) if name in written["files"]]
    paths = {folder / (name + suffix): written["files"][name] for name in names}
    unchanged = {path for path, own in paths.items() if path.is_file() and checksum(path) == own}
    return _Ours(str(written["command"]), {folder / (RESULT + suffix), *unchanged})


def _unlisted(folder: Path, suffix: str) -> _Ours:
    """Versions up to 0.2.0 kept no list. Their files are those that were written together with a saved analysis."""
    saved = folder / (SAVED + suffix)
    with zipfile.ZipFile(saved) as archive, archive.open(HEADER) as file:
        header = json.loads(file.read(_LONGEST_LIST))
    command = "relate" if "relation" in header else "fit" if "settings" in header else "map"
    names = (MAPS, RESULT, SAVED, "report.html") if command == "map" else FILE_NAMES
    present = [path for name in names if (path := folder / (name + suffix)).is_file()]
    together = {path for path in present if abs(path.stat().st_mtime - saved.stat().st_mtime) < _TOGETHER}
    is_a_run = header["format"] <= 4 and folder / ((MAPS if command == "map" else SUMMARY) + suffix) in together
    return _Ours(command, together) if is_a_run else _Ours(None, set())


def _ours(folder: Path, suffix: str = "") -> _Ours:
    for find in (_listed, _unlisted):
        try:
            return find(folder, suffix)
        except (OSError, ValueError, KeyError, TypeError, zipfile.BadZipFile):
            continue
    return _Ours(None, set())


def require_replaceable(folder: Path, command: str, names: Iterable[str]) -> set[Path]:
    """Returns the files of the command's earlier run."""
    ours = _ours(folder)
    if ours.command in _HOLDS and ours.command != command:
        raise InputError(f"{folder} holds {_HOLDS[ours.command]}, which this would replace; choose another folder.")
    for name in names:
        if (folder / name).is_file() and folder / name not in ours.paths:
            raise InputError(
                f"{folder / name} would be replaced, and is not as stemcore {command} wrote it; move it, or choose "
                "another folder."
            )
    return ours.paths


def write_results(folder: Path, command: str, files: dict[str, bytes], more: dict[str, Any] | None = None) -> None:
    """An earlier run's report or chains are removed if this one has none, so that the folder tells one story."""
    earlier = require_replaceable(folder, command, files) | _ours(folder, OUTDATED).paths
    checksums = {name: hashlib.sha256(content).hexdigest() for name, content in files.items() if name != RESULT}
    result = json.loads(files[RESULT]) | {"written": {"command": command, "files": checksums, **(more or {})}}
    # The list takes its name first, so that a run which is killed leaves no file that is not known as ours.
    files = {RESULT: b""} | files | {RESULT: json.dumps(result, indent=1).encode() + b"\n"}
    write_files({folder / name: content for name, content in files.items()})
    for path in earlier - {folder / name for name in files}:
        path.unlink(missing_ok=True)


def outdate_results(folder: Path) -> bool:
    """Rename an earlier run's files, so that they cannot pass for current. Returns whether there were any."""
    current, outdated = _ours(folder).paths, _ours(folder, OUTDATED).paths
    for path in current:
        if (taken := path.with_name(path.name + OUTDATED)).exists() and taken not in outdated:
            raise InputError(f"{path} is out of date, and {taken.name} is in the way; remove one of them.")
    return mark_outdated(sorted(current))
