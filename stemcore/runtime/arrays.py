"""Short names for array types, and arrays that cannot be changed."""

from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Array = TypeVar("Array", bound=NDArray[Any])


def frozen(values: Array) -> Array:
    """A copy that cannot be written to, so that what a record hands out cannot change the record."""
    if values.flags.writeable:
        values = values.copy()
        values.flags.writeable = False
    return values


def freeze_arrays(record: Any) -> None:
    """For a frozen dataclass's `__post_init__`: its arrays, also those in tuples and dictionaries."""

    def freeze(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(freeze, value))
        if isinstance(value, dict):
            return {key: freeze(item) for key, item in value.items()}
        return frozen(value) if isinstance(value, np.ndarray) else value

    for known in fields(record):
        object.__setattr__(record, known.name, freeze(getattr(record, known.name)))
