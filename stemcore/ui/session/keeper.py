"""Which of a session's work is safe: on the shelf, if there is one, or else downloaded."""

import io
import zipfile
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial

from stemcore.runtime.errors import InputError
from stemcore.store.saved import SUFFIX
from stemcore.ui.session.archive import Work, add_fit, open_saved, work_of
from stemcore.ui.session.shelf import Kept, Label, Shelf, new_key
from stemcore.ui.session.snapshot import Snapshot
from stemcore.ui.session.workspace import Workspace

_STATE = "state"  # all the work
_SOURCE = "source"  # the uploaded files, where another frame or signal can be chosen
_FIT = "fit"  # the latest fit, which versions up to 0.2.0 kept apart
_SOURCE_SHARE = 0.25  # of the shelf, beyond which the uploaded files are not kept


@dataclass
class _Place:
    """Where on the shelf the work on one image goes."""

    key: str = field(default_factory=new_key)
    replaces: str = ""  # the key of the kept work that this continues, until it is first written
    written: object = None  # the state that was last written


class Keeper:
    def __init__(self, workspace: Workspace, shelf: Shelf | None) -> None:
        self._workspace = workspace
        self.shelf = shelf
        self._places: dict[object, _Place] = {}
        self._writing: Future[None] | None = None

    def keep(self) -> None:
        """Write what has changed, in the background."""
        workspace = self._workspace
        snapshot = workspace.snapshot
        if self.shelf is None or snapshot is None:
            return
        work = work_of(workspace)
        if work is None:
            return
        place = self._places.setdefault(workspace.opening, _Place())
        if snapshot.recipe.example and not (workspace.has_own_work or place.replaces or place.written):
            return
        state = _state_of(workspace, work)
        is_idle = self._writing is None or (self._writing.done() and not self.problem)
        # Another tab may have taken this work over, or made room.
        is_gone = is_idle and not self.shelf.holds(place.key, _STATE)
        if place.written == state and not is_gone:
            return
        parts = {_STATE: work.content}
        files = snapshot.source.files
        source_bytes = sum(map(len, files.values()))
        is_first_write = is_gone or place.written is None
        if is_first_write and 0 < source_bytes < _SOURCE_SHARE * self.shelf.most_bytes:
            parts[_SOURCE] = partial(_zipped, files)
        self._writing = self.shelf.put(place.key, _label_of(workspace, snapshot), parts, place.replaces)
        place.written = state
        place.replaces = ""

    @property
    def problem(self) -> str:
        """Why the last write failed. It is empty if that did not fail."""
        if self._writing is None or not self._writing.done():
            return ""
        error = self._writing.exception()
        if error is None:
            return ""
        return str(error) if isinstance(error, InputError) else "The disk refused it."

    def restore(self, kept: Kept) -> None:
        assert self.shelf is not None
        workspace = self._workspace
        open_saved(workspace, self.shelf.read(kept.key, _STATE), _STATE + SUFFIX)
        if self.shelf.holds(kept.key, _FIT):
            add_fit(workspace, self.shelf.read(kept.key, _FIT), _FIT + SUFFIX)
        if self.shelf.holds(kept.key, _SOURCE) and workspace.snapshot:
            files = _unzipped(self.shelf.read(kept.key, _SOURCE))
            workspace.snapshot = workspace.snapshot.with_files(files, workspace.limits)
        self._places[workspace.opening] = _Place(replaces=kept.key)
        workspace.notice = f"Your work on {kept.label.name} is open again."


def _state_of(workspace: Workspace, work: Work) -> object:
    """Give a value that changes whenever the work, or what is shown of it, does."""
    survey = workspace.maps.survey if workspace.maps else None
    return work.mark, workspace.snapshot, survey, workspace.map_settings, work.shown_question, workspace.settings


def _label_of(workspace: Workspace, snapshot: Snapshot) -> Label:
    held = ["columns"]
    if snapshot.edits:
        held.append("hand edits")
    if workspace.maps:
        held.append("maps")
    if fits := workspace.own_fits:
        held.append("a fit" if len(fits) == 1 else f"{len(fits)} fits")
    if answers := workspace.questions.answers_for(workspace.maps):
        held.append("an answer" if len(answers) == 1 else "answers")
    return Label(snapshot.image.name, ", ".join(held), workspace.has_own_work)


def _zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return buffer.getvalue()


def _unzipped(content: bytes) -> dict[str, bytes]:
    """Unpack the uploaded files; or give none if they are damaged, since the work is of use without them."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    except zipfile.BadZipFile:
        return {}
