"""Results that are kept for as long as the frozen object that they were made from, and memory that is not."""

import contextlib
import ctypes
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from stemcore.runtime.threads import single_threaded_blas
from stemcore.runtime.waiting import holding

Value = TypeVar("Value")
_LARGEST_KEPT = 33_000_000  # bytes
_MOST_REMEMBERED = 64  # for one owner


@dataclass
class _Slot:
    """The place of one value, which exists before the value does, so that other threads can wait for it."""

    building: threading.Lock = field(default_factory=threading.Lock)
    is_built: bool = False
    value: Any = None


_remembered: weakref.WeakKeyDictionary[Any, OrderedDict[Hashable, _Slot]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def give_back() -> None:
    """Return freed memory to the system. glibc keeps each thread's for that thread, which adds up in a large frame."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def keep_freed_memory() -> None:
    """Make glibc keep freed memory, so that each step's arrays are not paged in anew.

    It keeps twice the largest block, of up to 32 MiB, that has yet been freed.
    """
    np.empty(_LARGEST_KEPT, np.uint8)


def remembered(owner: object, key: Hashable, build: Callable[[], Value]) -> Value:
    """Build a value once, however many threads ask, and keep it for as long as its owner lives.

    The value must not refer back to the owner, or neither would ever go.
    """
    with _lock:
        entries = _remembered.setdefault(owner, OrderedDict())
        slot = entries.setdefault(key, _Slot())
        entries.move_to_end(key)
        if len(entries) > _MOST_REMEMBERED:
            entries.popitem(last=False)
    with holding(slot.building):
        if not slot.is_built:
            with single_threaded_blas():  # or BLAS's own threads would spin on, long after each small product
                slot.value = build()
            slot.is_built = True
    return cast(Value, slot.value)


@contextlib.contextmanager
def in_passing(owner: object, keys: Iterable[Hashable]) -> Iterator[None]:
    """Forget, at the end of the block, those of these keys that the owner did not have at its start."""
    with _lock:
        entries = _remembered.setdefault(owner, OrderedDict())
        new = [key for key in keys if key not in entries]
    try:
        yield
    finally:
        with _lock:
            for key in new:
                entries.pop(key, None)
