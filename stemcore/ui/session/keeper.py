"""Which of a session's work is safe: on the shelf, if there is one, or else downloaded."""

from concurrent.futures import Future
from functools import partial

from stemcore.data.located import Located
from stemcore.runtime.errors import InputError
from stemcore.store.saved import SUFFIX, Saved, analysis_bytes
from stemcore.ui.session.shelf import Kept, Shelf, new_key
from stemcore.ui.session.workspace import Workspace

# The present columns with their maps and answer; and the latest fit, which may be of earlier columns.
_STATE, _FIT = "state", "fit"


class Keeper:
    def __init__(self, workspace: Workspace, shelf: Shelf | None) -> None:
        self._workspace, self.shelf = workspace, shelf
        self._opening, self._key, self._replaces = -1, "", ""
        self._written: dict[str, object] = {}
        self._writing: Future[None] | None = None

    def _state(self) -> Saved | Located | None:
        workspace, snapshot = self._workspace, self._workspace.snapshot
        if snapshot is None or snapshot.columns is None:
            return None
        located = Located(snapshot.image, snapshot.columns, snapshot.source.truth, snapshot.recipe)
        return workspace.relation or workspace.maps or located

    def fullest(self) -> Saved | Located | None:
        """What one file can hold of the work."""
        workspace = self._workspace
        if workspace.relation is None and workspace.fits and workspace.analysis:
            return workspace.with_maps(workspace.analysis)
        return self._state()

    def keep(self) -> None:
        """Write what has changed, in the background."""
        workspace, snapshot, state = self._workspace, self._workspace.snapshot, self._state()
        if self.shelf is None or snapshot is None or state is None:
            return
        if self._opening != workspace.openings:
            self._opening, self._key, self._written, self._replaces = workspace.openings, new_key(), {}, ""
        if snapshot.recipe.example and not (workspace.has_own_work or self._replaces):
            return
        fit, maps = workspace.analysis if workspace.fits else None, workspace.maps
        marks = {_STATE: (snapshot, maps and maps.survey, workspace.map_settings, workspace.relation), _FIT: fit}
        is_idle, parts = self._writing is None or (self._writing.done() and not self.problem), {}
        for part, saved in ((_STATE, state), (_FIT, fit)):
            # Another tab may have taken this work over, or made room.
            if saved and (
                self._written.get(part) != marks[part] or (is_idle and not self.shelf.holds(self._key, part))
            ):
                parts[part], self._written[part] = partial(analysis_bytes, saved), marks[part]
        if parts:
            if self._replaces and _FIT not in parts and self.shelf.holds(self._replaces, _FIT):
                parts[_FIT] = partial(self.shelf.read, self._replaces, _FIT)
            held = {"columns": True, "maps": maps, "a fit": fit, "an answer": workspace.relation}
            label = snapshot.image.name, ", ".join(name for name, has in held.items() if has)
            self._writing, self._replaces = self.shelf.put(self._key, label, parts, self._replaces), ""

    @property
    def problem(self) -> str:
        """Why the last write failed."""
        error = self._writing.exception() if self._writing and self._writing.done() else None
        return "" if error is None else str(error) if isinstance(error, InputError) else "The disk refused it."

    def restore(self, kept: Kept) -> None:
        assert self.shelf is not None
        workspace = self._workspace
        workspace.open_upload({_STATE + SUFFIX: self.shelf.read(kept.key, _STATE)})
        if self.shelf.holds(kept.key, _FIT):
            workspace.add_fit(self.shelf.read(kept.key, _FIT), _FIT + SUFFIX)
        self._opening, self._key, self._written, self._replaces = workspace.openings, new_key(), {}, kept.key
        workspace.notice = f"Your work on {kept.name} is open again."
