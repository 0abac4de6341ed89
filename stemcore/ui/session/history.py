"""The states that Undo goes back to."""

from typing import Any, NamedTuple

from stemcore.ui.session.snapshot import Snapshot

_MOST_HELD = 20  # snapshots; the earlier states are made again from their choices and edits


class Step(NamedTuple):
    choices: dict[str, Any]
    edits: int  # edits are only ever added, so it had this many of the present ones
    snapshot: Snapshot | None = None


class History:
    def __init__(self, steps: tuple[Step, ...] = ()) -> None:
        self.steps = steps

    def __len__(self) -> int:
        return len(self.steps)

    def record(self, before: Snapshot, after: Snapshot) -> None:
        # Snapshots of other pixels would hold many images.
        held = _MOST_HELD if after.image.pixels is before.image.pixels else 0
        start = max(len(self.steps) - held, 0)
        without_snapshots = [step._replace(snapshot=None) for step in self.steps[:start]]
        self.steps = (*without_snapshots, *self.steps[start:], Step(before.choices, len(before.edits), before))

    def drop(self) -> None:
        self.steps = self.steps[:-1]
