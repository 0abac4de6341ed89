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
_MOST_KEPT = 10
_PREFIX = "work-"  # nothing else in the folder is ever removed


class Kept(NamedTuple):
    key: str
    name: str  # of the image
    about: str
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
        self.folder, self._most_bytes, self._writer = folder, most_bytes, ThreadPoolExecutor(1, "stemcore-shelf")

    def listing(self) -> list[Kept]:
        """The newest first."""
        found = []
        for path in self.folder.glob(f"{_PREFIX}*/{_LABEL}"):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                label = json.loads(path.read_bytes())
                found.append(Kept(path.parent.name, str(label["name"]), str(label["about"]), float(label["time"])))
        return sorted(found, key=lambda kept: -kept.time)

    def holds(self, key: str, part: str) -> bool:
        return (self.folder / key / (part + SUFFIX)).is_file()

    def read(self, key: str, part: str) -> bytes:
        try:
            return (self.folder / key / (part + SUFFIX)).read_bytes()
        except OSError:
            raise InputError("That work is no longer on disk; open the image again.") from None

    def put(self, key: str, label: tuple[str, str], parts: Parts, replaces: str) -> Future[None]:
        return self._writer.submit(self._write, key, label, parts, replaces)

    def forget(self, key: str) -> None:
        self._writer.submit(self._remove, key).result()

    def _remove(self, key: str) -> None:
        if key.startswith(_PREFIX):
            shutil.rmtree(self.folder / key, ignore_errors=True)

    def _write(self, key: str, label: tuple[str, str], parts: Parts, replaces: str) -> None:
        files = {self.folder / key / (part + SUFFIX): build() for part, build in parts.items()}
        others = [path for path in (self.folder / key).glob(f"*{SUFFIX}") if path not in files]
        if sum(map(len, files.values())) + sum(path.stat().st_size for path in others) > self._most_bytes:
            raise InputError("It is larger than the limit; raise STEMCORE_MAX_KEPT_MB.")
        with contextlib.suppress(OSError):  # write_files then names the cause
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        described = {"name": label[0], "about": label[1], "time": time.time()}
        write_files(files | {self.folder / key / _LABEL: json.dumps(described).encode()})
        self._remove(replaces)
        self._make_room()

    def _make_room(self) -> None:
        """Half-written folders count too, so this goes by the folders and not by their labels."""
        total = 0
        with contextlib.suppress(OSError):  # another dashboard may be doing the same
            folders = sorted(self.folder.glob(f"{_PREFIX}*"), key=lambda folder: -folder.stat().st_mtime_ns)
            for place, folder in enumerate(folders):
                total += sum(path.stat().st_size for path in folder.iterdir())
                if place and (total > self._most_bytes or place >= _MOST_KEPT):
                    self._remove(folder.name)
