"""Where a dashboard on the user's own machine keeps its work."""

import contextlib
import os
import shutil
from pathlib import Path

import platformdirs


def work_folder() -> Path:
    """Return the folder, having moved into it any work that an earlier version kept elsewhere."""
    if chosen := os.environ.get("STEMCORE_WORK_DIR"):
        return Path(chosen)
    folder = platformdirs.user_state_path("stemcore", appauthor=False) / "work"
    _move_work(_folder_up_to_0_3(), folder)
    return folder


def _folder_up_to_0_3() -> Path:
    """Return where versions up to 0.3 kept work. On Linux and Windows that is today's folder, but not on macOS."""
    base = os.environ.get("XDG_STATE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".local" / "state"
    return Path(base) / "stemcore" / "work"


def _move_work(old_folder: Path, folder: Path) -> None:
    for piece in list(old_folder.glob("work-*")):
        with contextlib.suppress(OSError):  # it stays where it is, and the next session tries again
            if not (folder / piece.name).exists():
                folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                shutil.move(piece, folder / piece.name)
