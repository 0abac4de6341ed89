"""Results that are kept for as long as the frozen object that they were made from."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Value = TypeVar("Value")
_MOST_REMEMBERED = 24  # for one owner
_remembered: weakref.WeakKeyDictionary[Any, tuple[Any, OrderedDict[Hashable, Any]]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def remembered(owner: object, key: Hashable, build: Callable[[], Value]) -> Value:
    """Build once, however many threads ask. The value must not refer back to the owner, or neither would ever go."""
    with _lock:
        building, values = _remembered.setdefault(owner, (threading.RLock(), OrderedDict()))
    with building:
        if key not in values:
            values[key] = build()
        values.move_to_end(key)
        if len(values) > _MOST_REMEMBERED:
            values.popitem(last=False)
        return values[key]
