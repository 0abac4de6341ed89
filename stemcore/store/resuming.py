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
    image: str  # from the batch's folder, so that both can be moved together
    key: str  # of every file that was read, the settings and the version


def _from(out: Path, file: str) -> str:
    try:
        return Path(os.path.relpath(Path(file).resolve(), out.resolve())).as_posix()
    except ValueError:  # on another drive
        return Path(file).resolve().as_posix()


def source_of(recipe: Recipe, out: Path, settings: object) -> Source:
    digest = hashlib.sha256(ascii((__version__, replace(recipe, file="", more_files=()), settings)).encode())
    paths = [
        Path(name)
        for name in (*recipe.files, recipe.columns_file, recipe.calibration, recipe.with_file, recipe.cif)
        if name
    ]
    paths += [
        part for path in paths if path.suffix.lower() == ".emi" for part in sorted(path.parent.glob(f"{path.stem}_*"))
    ]
    for path in paths:
        with contextlib.suppress(OSError):  # its reader will say why
            digest.update(checksum(path).encode())
    return Source(_from(out, recipe.file), digest.hexdigest())


def earlier_summary(folder: Path, source: Source) -> dict[str, Any] | None:
    """If the folder holds the whole result for just this source."""
    record = written_record(folder)
    is_current = (record.get("image"), record.get("key")) == source and is_whole(folder)
    return dict(record["summary"]) if is_current else None


def _owners(out: Path) -> dict[str, str]:
    """The image of each folder. Up to version 0.2.0, only the index said so."""
    owners: dict[str, str] = {}
    for index in (out / (INDEX + OUTDATED), out / INDEX):
        with contextlib.suppress(OSError, ValueError, KeyError, csv.Error), index.open(encoding="utf-8") as file:
            owners |= {row["folder"]: _from(out, row["image"]) for row in csv.DictReader(file) if row["folder"]}
    for folder in sorted(out.iterdir()) if out.is_dir() else ():
        if image := (written_record(folder) or written_record(folder, OUTDATED)).get("image"):
            owners[folder.name] = str(image)
    return owners


def folder_names(files: list[str], out: Path) -> list[str]:
    """Each file's earlier folder; or else its stem, numbered if that is another's in any case of its letters."""
    unclaimed, names = _owners(out), []
    taken = {INDEX, *map(str.casefold, unclaimed)}
    for file in files:
        place = _from(out, file)
        name = next((name for name, image in unclaimed.items() if image == place), "")
        if unclaimed.pop(name, None) is None:
            name = stem = readable(Path(file).stem).strip(". ") or "image"
            copy = 1
            while name.casefold() in taken:
                copy += 1
                name = f"{stem}-{copy}"
            taken.add(name.casefold())
        names.append(name)
    return names
