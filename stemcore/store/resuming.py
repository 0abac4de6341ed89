"""Which folder of a batch is whose, and whether its results are still those that would be made."""

import contextlib
import csv
import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from stemcore.data.recipe import Recipe
from stemcore.runtime.files import OUTDATED, readable
from stemcore.store.folder import checksum, is_whole, written_record
from stemcore.version import __version__

INDEX = "batch.csv"


class Source(NamedTuple):
    """What an image's results were made from."""

    image: str  # from the batch's folder, so that both can be moved together
    key: str  # of every file that was read, the settings and the version


def _path_from(out: Path, file: str) -> str:
    """Give a file's path relative to the batch's folder, or whole if it is on another drive."""
    path = Path(file).resolve()
    try:
        return Path(os.path.relpath(path, out.resolve())).as_posix()
    except ValueError:
        return path.as_posix()


def _files_read(recipe: Recipe) -> list[Path]:
    names = (*recipe.files, recipe.columns_file, recipe.calibration, recipe.with_file, recipe.cif)
    paths = [Path(name) for name in names if name]
    series_files = []
    for path in paths:
        if path.suffix.lower() == ".emi":
            series_files += sorted(path.parent.glob(f"{path.stem}_*"))
    return paths + series_files


def source_of(recipe: Recipe, out: Path, settings: object) -> Source:
    """Identify what an image's results would be made from."""
    without_names = replace(recipe, file="", more_files=())
    digest = hashlib.sha256(ascii((__version__, without_names, settings)).encode())
    for path in _files_read(recipe):
        with contextlib.suppress(OSError):  # its reader will say why
            digest.update(checksum(path).encode())
    return Source(_path_from(out, recipe.file), digest.hexdigest())


def earlier_summary(folder: Path, source: Source) -> dict[str, Any] | None:
    """Return the summary of a folder's results, if they are whole and were made from just this source."""
    record = written_record(folder)
    is_current = (record.get("image"), record.get("key")) == source and is_whole(folder)
    return dict(record["summary"]) if is_current else None


def _owners(out: Path) -> dict[str, str]:
    """Find the image that each folder belongs to. Up to version 0.2.0, only the index said so."""
    owners: dict[str, str] = {}
    if not out.is_dir():
        return owners
    for index in (out / (INDEX + OUTDATED), out / INDEX):
        with contextlib.suppress(OSError, ValueError, KeyError, csv.Error), index.open(encoding="utf-8") as file:
            owners |= {row["folder"]: _path_from(out, row["image"]) for row in csv.DictReader(file) if row["folder"]}
    for folder in sorted(out.iterdir()):
        record = written_record(folder) or written_record(folder, OUTDATED)
        if image := record.get("image"):
            owners[folder.name] = str(image)
    return owners


def folder_names(files: list[str], out: Path) -> list[str]:
    """Name each file's folder: the one that it had before, or else a new one."""
    unclaimed = _owners(out)
    taken = {INDEX, *map(str.casefold, unclaimed)}
    names = []
    for file in files:
        image = _path_from(out, file)
        name = next((name for name, owner in unclaimed.items() if owner == image), None)
        if name is None:
            name = _free_name(file, taken)
            taken.add(name.casefold())
        else:
            del unclaimed[name]
        names.append(name)
    return names


def _free_name(file: str, taken: set[str]) -> str:
    """Return the file's stem, numbered if that is taken in any case of its letters."""
    stem = readable(Path(file).stem).strip(". ") or "image"
    name = stem
    copy = 1
    while name.casefold() in taken:
        copy += 1
        name = f"{stem}-{copy}"
    return name
