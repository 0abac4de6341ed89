"""The snapshots that Undo goes back to."""

from stemcore.ui.session.snapshot import Snapshot

_MOST_UNDO = 20


class History:
    def __init__(self) -> None:
        self._earlier: list[Snapshot] = []

    def __len__(self) -> int:
        return len(self._earlier)

    def record(self, before: Snapshot, after: Snapshot) -> None:
        # A step that changes the pixels ends the history, which would otherwise hold many images.
        same_pixels = after.source is before.source and after.recipe.invert == before.recipe.invert
        self._earlier = [*self._earlier[-_MOST_UNDO:], before] if same_pixels else [before]

    def back(self) -> Snapshot:
        return self._earlier.pop()
