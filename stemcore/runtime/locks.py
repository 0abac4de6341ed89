"""One run at a time in a folder. The operating system lets go of the lock however the run ends."""

import contextlib
import itertools
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from stemcore.runtime.errors import InputError
from stemcore.runtime.files import cause_of, require_writable


def _lock(folder: Path) -> int | None:
    """A descriptor to close afterwards; None if another run holds it."""
    if sys.platform == "win32":
        try:
            return os.open(folder / ".stemcore.lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except (FileExistsError, PermissionError):
            return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    except OSError:
        pass  # some network file systems cannot lock a folder, and a lone run must still work there
    return descriptor


@contextlib.contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Folders that this makes are removed again if nothing was written in them."""
    require_writable(folder)
    made = list(itertools.takewhile(lambda place: not place.exists(), (folder.absolute(), *folder.absolute().parents)))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = _lock(folder)
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({cause_of(error)}); choose another place.") from None
    if descriptor is None:
        raise InputError(f"Another run is writing in {folder}; wait for it to end, or choose another folder.")
    try:
        yield
    finally:
        os.close(descriptor)
        with contextlib.suppress(OSError):
            for place in made:
                place.rmdir()
