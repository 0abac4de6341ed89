"""Which of a session's work is safe: on the shelf, if there is one, or else downloaded."""

import io
import zipfile
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from stemcore.runtime.errors import InputError
from stemcore.store.saved import SUFFIX
from stemcore.ui.session.archive import add_fit, open_saved, work_of
from stemcore.ui.session.shelf import Kept, Label, Shelf, new_key
from stemcore.ui.session.workspace import Workspace

# All the work; the uploaded files, where another frame or signal can be chosen; and up to 0.2.0, the latest fit.
_STATE, _SOURCE, _FIT = "state", "source", "fit"
_SOURCE_SHARE = 0.25  # of the shelf, beyond which the uploaded files are not kept


@dataclass
class _Place:
    key: str = field(default_factory=new_key)
    replaces: str = ""
    written: object = None


class Keeper:
    def __init__(self, workspace: Workspace, shelf: Shelf | None) -> None:
        self._workspace, self.shelf = workspace, shelf
        self._places: dict[object, _Place] = {}
        self._writing: Future[None] | None = None

    def keep(self) -> None:
        """Write what has changed, in the background."""
        workspace, snapshot = self._workspace, self._workspace.snapshot
        if self.shelf is None or snapshot is None or (work := work_of(workspace)) is None:
            return
        place, maps = self._places.setdefault(workspace.opening, _Place()), workspace.maps
        if snapshot.recipe.example and not (workspace.has_own_work or place.replaces or place.written):
            return
        mark = (
            work.mark,
            snapshot,
            maps and maps.survey,
            workspace.map_settings,
            work.shown_question,
            workspace.settings,
        )
        is_idle = self._writing is None or (self._writing.done() and not self.problem)
        # Another tab may have taken this work over, or made room.
        is_gone = is_idle and not self.shelf.holds(place.key, _STATE)
        if place.written == mark and not is_gone:
            return
        parts, files = {_STATE: work.content}, snapshot.source.files
        if (is_gone or place.written is None) and 0 < sum(
            map(len, files.values())
        ) < _SOURCE_SHARE * self.shelf.most_bytes:
            parts[_SOURCE] = partial(_zipped, files)
        fits, answers = len(workspace.own_fits), len(workspace.questions.answers_for(maps))
        held = {"columns": True, "hand edits": snapshot.edits, "maps": maps}
        held |= {"a fit" if fits == 1 else f"{fits} fits": fits, "an answer" if answers == 1 else "answers": answers}
        label = Label(snapshot.image.name, ", ".join(name for name, has in held.items() if has), workspace.has_own_work)
        self._writing = self.shelf.put(place.key, label, parts, place.replaces)
        place.written, place.replaces = mark, ""

    @property
    def problem(self) -> str:
        """Why the last write failed."""
        error = self._writing.exception() if self._writing and self._writing.done() else None
        return "" if error is None else str(error) if isinstance(error, InputError) else "The disk refused it."

    def restore(self, kept: Kept) -> None:
        assert self.shelf is not None
        workspace = self._workspace
        open_saved(workspace, self.shelf.read(kept.key, _STATE), _STATE + SUFFIX)
        if self.shelf.holds(kept.key, _FIT):
            add_fit(workspace, self.shelf.read(kept.key, _FIT), _FIT + SUFFIX)
        if self.shelf.holds(kept.key, _SOURCE) and workspace.snapshot:
            workspace.snapshot = workspace.snapshot.with_files(
                _unzipped(self.shelf.read(kept.key, _SOURCE)), workspace.limits
            )
        self._places[workspace.opening] = _Place(replaces=kept.key)
        workspace.notice = f"Your work on {kept.label.name} is open again."


def _zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _unzipped(content: bytes) -> dict[str, bytes]:
    """Empty if it is damaged, since the work is of use without them."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except zipfile.BadZipFile:
        return {}
