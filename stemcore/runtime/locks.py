"""One run at a time in a folder. The operating system lets go of the lock however the run ends."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from stemcore.runtime.errors import InputError
from stemcore.runtime.files import cause_of, require_writable

LOCK_NAME = ".stemcore.lock"


@contextlib.contextmanager
def sole_use(folder: Path) -> Iterator[None]:
    """Lock a folder against other runs. Folders that this makes are removed again if nothing was written in them."""
    import filelock

    require_writable(folder)
    new_folders = [path for path in (folder.absolute(), *folder.absolute().parents) if not path.exists()]
    lock = filelock.FileLock(folder / LOCK_NAME, blocking=False, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is writing in {folder}; wait for it to end, or choose another folder.") from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written ({cause_of(error)}); choose another place.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows refuses, and there `release` removes the file
            (folder / LOCK_NAME).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for path in new_folders:
                path.rmdir()
