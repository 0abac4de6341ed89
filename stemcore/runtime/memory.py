"""Results that are kept for as long as the frozen object that they were made from, and memory that is not."""

import contextlib
import ctypes
import sys
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from stemcore.runtime.threads import single_threaded_blas

Value = TypeVar("Value")
_LARGEST_KEPT = 33_000_000  # bytes
_MOST_REMEMBERED = 64  # for one owner
_remembered: weakref.WeakKeyDictionary[Any, OrderedDict[Hashable, tuple[Any, list[Any]]]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def give_back() -> None:
    """Return freed memory to the system. glibc keeps each thread's for that thread, which adds up in a large frame."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def keep_freed_memory() -> None:
    """Or each step's arrays would be paged in anew. glibc keeps twice the largest block, up to 32 MiB, yet freed."""
    np.empty(_LARGEST_KEPT, np.uint8)


def remembered(owner: object, key: Hashable, build: Callable[[], Value]) -> Value:
    """Build once, however many threads ask. The value must not refer back to the owner, or neither would ever go."""
    with _lock:
        entries = _remembered.setdefault(owner, OrderedDict())
        building, built = entries.setdefault(key, (threading.Lock(), []))
        entries.move_to_end(key)
        if len(entries) > _MOST_REMEMBERED:
            entries.popitem(last=False)
    with building:
        if not built:
            with single_threaded_blas():  # or BLAS's own threads would spin on, long after each small product
                built.append(build())
    return built[0]


@contextlib.contextmanager
def in_passing(owner: object, keys: Iterable[Hashable]) -> Iterator[None]:
    """Those of these keys that the owner does not have yet are forgotten afterwards."""
    with _lock:
        entries = _remembered.setdefault(owner, OrderedDict())
        new = [key for key in keys if key not in entries]
    try:
        yield
    finally:
        with _lock:
            for key in new:
                entries.pop(key, None)
