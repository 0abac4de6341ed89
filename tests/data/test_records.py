"""Nothing that a record hands out can change it."""

import numpy as np
import pytest


def arrays_in(thing, seen):
    if id(thing) not in seen:
        seen.add(id(thing))
        if isinstance(thing, np.ndarray):
            yield thing
        parts = thing.values() if isinstance(thing, dict) else getattr(thing, "__dict__", {}).values()
        for part in thing if isinstance(thing, tuple) else parts:
            yield from arrays_in(part, seen)


def test_draws_are_the_callers_own(small_analysis):
    before = small_analysis.draws().tolist()
    small_analysis.draws()[:] = 0
    assert small_analysis.draws().tolist() == before


def test_every_array_of_an_analysis_is_read_only(small, small_analysis):
    small_analysis.checklist()  # fills the cached properties
    arrays = list(arrays_in((small, small_analysis), set()))
    assert len(arrays) > 40
    assert not [array.shape for array in arrays if array.flags.writeable]
    with pytest.raises(ValueError, match="read-only"):
        small_analysis.windows.columns.positions[0] = 0
