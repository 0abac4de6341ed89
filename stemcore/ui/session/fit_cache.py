"""A session's finished fits, under all that their draws depend on."""

from collections import OrderedDict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stemcore.infer.posterior import Summary
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
from stemcore.ui.session.snapshot import Snapshot

Key = tuple[str | None, FitSettings]  # a snapshot's fingerprint, and the settings


@dataclass(eq=False)
class Entry:
    analysis: Result
    sensitivity: dict[str, Summary] | None = None
    openings: set[str] = field(default_factory=set)  # of the work in which it was fitted or shown

    def for_snapshot(self, snapshot: Snapshot) -> Result:
        """Give the fit with the snapshot's names, notes, pixel size, truth and recipe; only the draws are its own."""
        assert snapshot.windows is not None
        given = self.analysis.given
        assert given is not None
        truth = snapshot.source.truth
        if (given.placed, given.truth, given.recipe) != (snapshot.windows, truth, snapshot.recipe):
            maps = self.analysis.maps and replace(self.analysis.maps, image=snapshot.image)
            relabelled = replace(self.analysis, maps=maps, given=replace(given, placed=snapshot.windows))
            self.analysis = relabelled.labelled(truth=truth, recipe=snapshot.recipe)
        return self.analysis


def draws_of(analysis: Result) -> int:
    return max(posterior.draw_count for posterior in analysis.posteriors.values())


class FitCache:
    def __init__(self) -> None:
        self._entries: OrderedDict[Key, Entry] = OrderedDict()

    def __len__(self) -> int:
        return len(self._entries)

    def of(self, opening: str) -> list[Entry]:
        return [entry for entry in self._entries.values() if opening in entry.openings]

    def find(self, key: Key) -> Entry | None:
        if key in self._entries:
            self._entries.move_to_end(key)
        return self._entries.get(key)

    def keep(self, key: Key, analysis: Result, most_bytes: float, opening: str) -> bool:
        """Keep a fit unless a longer run of it is held, and say whether it was. The least recently used make room."""
        held = self.find(key)
        openings = held.openings if held else set()
        openings.add(opening)
        if held and draws_of(held.analysis) > draws_of(analysis):
            return False
        self._entries[key] = Entry(analysis, openings=openings)
        while len(self._entries) > 1 and _array_bytes(list(self._entries.values()), set()) > most_bytes:
            self._entries.popitem(last=False)
        return True


def _array_bytes(thing: Any, seen: set[int]) -> int:
    """Count the bytes of the arrays that `thing` reaches, each once."""
    if id(thing) in seen:
        return 0
    seen.add(id(thing))
    if isinstance(thing, np.ndarray):
        return thing.nbytes
    if isinstance(thing, dict):
        parts = list(thing.values())
    elif isinstance(thing, list | tuple):
        parts = list(thing)
    else:
        parts = list(getattr(thing, "__dict__", {}).values())
    return sum(_array_bytes(part, seen) for part in parts)
