"""Work kept on this machine's disk, so that it outlives a browser tab and the server. A hosted dashboard has none."""

import contextlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from stemcore.runtime.errors import InputError
from stemcore.runtime.files import write_files
from stemcore.store.saved import SUFFIX

Parts = Mapping[str, Callable[[], bytes]]
_LABEL = "label.json"
_MOST_KEPT = 10  # pieces that are not the user's own work
_DELETED = "deleted-"
_UNDO_SECONDS = 86_400.0  # for which a deletion can be undone
_PREFIX = "work-"  # nothing else in the folder is ever removed, but for what was deleted


class Label(NamedTuple):
    name: str  # of the image
    about: str
    is_own: bool = True  # opening the image again would not bring it back, so it never makes room for other work


class Kept(NamedTuple):
    key: str
    label: Label
    time: float


def new_key() -> str:
    return _PREFIX + uuid.uuid4().hex


class _Disposable(NamedTuple):
    """A folder that may be removed to make room."""

    changed: float
    name: str
    size: int


def _is_work(name: str) -> bool:
    return name.removeprefix(_DELETED).startswith(_PREFIX)


class Shelf:
    """The kept work: a folder of saved analyses for each piece. One thread does all the writing, in order."""

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self.folder = folder
        self.most_bytes = most_bytes
        self._writer = ThreadPoolExecutor(1, "stemcore-shelf")

    def listing(self) -> list[Kept]:
        """List the pieces of work, the newest first."""
        found = []
        for path in self.folder.glob(f"{_PREFIX}*/{_LABEL}"):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                label = json.loads(path.read_bytes())
                about = Label(str(label["name"]), str(label["about"]), label.get("is_own") is not False)
                found.append(Kept(path.parent.name, about, float(label["time"])))
        return sorted(found, key=lambda kept: -kept.time)

    def holds(self, key: str, part: str) -> bool:
        return (self.folder / key / (part + SUFFIX)).is_file()

    def read(self, key: str, part: str) -> bytes:
        try:
            return (self.folder / key / (part + SUFFIX)).read_bytes()
        except OSError:
            raise InputError("That work is no longer on disk; open the image again.") from None

    def put(self, key: str, label: Label, parts: Parts, replaces: str) -> Future[None]:
        return self._writer.submit(self._write, key, label, parts, replaces)

    def delete(self, key: str) -> None:
        self._writer.submit(self._move, key, _DELETED + key).result()

    def recover(self, key: str) -> None:
        if not self._writer.submit(self._move, _DELETED + key, key).result():
            raise InputError("That work is no longer on disk; open the image again.")

    def _move(self, name: str, new_name: str) -> bool:
        with contextlib.suppress(OSError):
            if _is_work(name):
                moved = (self.folder / name).rename(self.folder / new_name)
                os.utime(moved)
                return True
        return False

    def _remove(self, name: str) -> None:
        if _is_work(name):
            shutil.rmtree(self.folder / name, ignore_errors=True)

    def _write(self, key: str, label: Label, parts: Parts, replaces: str) -> None:
        files = {self.folder / key / (part + SUFFIX): build() for part, build in parts.items()}
        others = [path for path in (self.folder / key).glob(f"*{SUFFIX}") if path not in files]
        size = sum(map(len, files.values())) + sum(path.stat().st_size for path in others)
        self._make_room(size, {key, replaces}, label.is_own)
        with contextlib.suppress(OSError):  # write_files then names the cause
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        files[self.folder / key / _LABEL] = json.dumps(label._asdict() | {"time": time.time()}).encode()
        write_files(files)
        self._remove(replaces)

    def _make_room(self, size: int, replaced: set[str], is_own: bool) -> None:
        """Remove the oldest disposable folders, until a piece of this size fits in place of the `replaced` ones."""
        own_size, disposable = self._usage(replaced)
        size += own_size
        if size > self.most_bytes:
            raise InputError("With your other work it passes the limit; delete some, or raise STEMCORE_MAX_KEPT_MB.")
        count = 0 if is_own else 1
        for folder in sorted(disposable, reverse=True):
            size += folder.size
            if folder.name.startswith(_DELETED):
                is_stale = time.time() - folder.changed > _UNDO_SECONDS
            else:
                count += 1
                is_stale = count > _MOST_KEPT
            if size > self.most_bytes or is_stale:
                self._remove(folder.name)

    def _usage(self, replaced: set[str]) -> tuple[int, list[_Disposable]]:
        """Return the bytes of the user's own work, and the other folders, also half-written ones that have no label."""
        own_keys = {kept.key for kept in self.listing() if kept.label.is_own}
        own_size = 0
        disposable = []
        for folder in self.folder.glob(f"*{_PREFIX}*"):
            if folder.name in replaced or not _is_work(folder.name):
                continue
            with contextlib.suppress(OSError):  # another dashboard may be removing it
                size = sum(path.stat().st_size for path in folder.iterdir())
                if folder.name in own_keys:
                    own_size += size
                else:
                    disposable.append(_Disposable(folder.stat().st_mtime, folder.name, size))
        return own_size, disposable
