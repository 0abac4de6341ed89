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
_REGRET = 86_400.0  # seconds for which a deletion can be undone
_PREFIX = "work-"  # nothing else in the folder is ever removed, but for what was deleted


class Label(NamedTuple):
    name: str  # of the image
    about: str
    is_own: bool = True  # opening the image again would not bring it back, so it never makes room for other work


class Kept(NamedTuple):
    key: str
    label: Label
    time: float


def default_folder() -> Path:
    if chosen := os.environ.get("STEMCORE_WORK_DIR"):
        return Path(chosen)
    base = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".local" / "state"
    return Path(base) / "stemcore" / "work"


def new_key() -> str:
    return _PREFIX + uuid.uuid4().hex


class Shelf:
    """Each piece of work is a folder of saved analyses. One thread does all the writing, in order."""

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self.folder, self.most_bytes, self._writer = folder, most_bytes, ThreadPoolExecutor(1, "stemcore-shelf")

    def listing(self) -> list[Kept]:
        """The newest first."""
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
            if name.removeprefix(_DELETED).startswith(_PREFIX):
                os.utime((self.folder / name).rename(self.folder / new_name))
                return True
        return False

    def _remove(self, name: str) -> None:
        if name.removeprefix(_DELETED).startswith(_PREFIX):
            shutil.rmtree(self.folder / name, ignore_errors=True)

    def _write(self, key: str, label: Label, parts: Parts, replaces: str) -> None:
        files = {self.folder / key / (part + SUFFIX): build() for part, build in parts.items()}
        others = [path for path in (self.folder / key).glob(f"*{SUFFIX}") if path not in files]
        size = sum(map(len, files.values())) + sum(path.stat().st_size for path in others)
        self._make_room(size, {key, replaces}, label.is_own)
        with contextlib.suppress(OSError):  # write_files then names the cause
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_files(files | {self.folder / key / _LABEL: json.dumps(label._asdict() | {"time": time.time()}).encode()})
        self._remove(replaces)

    def _make_room(self, size: int, leaving: set[str], is_own: bool) -> None:
        """Half-written folders count too, so this goes by the folders and not by their labels."""
        own, spare = {kept.key for kept in self.listing() if kept.label.is_own}, []
        for folder in self.folder.glob(f"*{_PREFIX}*"):
            with contextlib.suppress(OSError):  # another dashboard may be doing the same
                used = sum(path.stat().st_size for path in folder.iterdir()) * (folder.name not in leaving)
                if folder.name in own:
                    size += used
                elif folder.name not in leaving and folder.name.removeprefix(_DELETED).startswith(_PREFIX):
                    spare.append((folder.stat().st_mtime, folder.name, used))
        if size > self.most_bytes:
            raise InputError("With your other work it passes the limit; delete some, or raise STEMCORE_MAX_KEPT_MB.")
        count = int(not is_own)
        for changed, name, used in sorted(spare, reverse=True):
            size, count = size + used, count + name.startswith(_PREFIX)
            is_stale = count > _MOST_KEPT if name.startswith(_PREFIX) else time.time() - changed > _REGRET
            if size > self.most_bytes or is_stale:
                self._remove(name)
