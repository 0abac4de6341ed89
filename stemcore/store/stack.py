"""What a saved analysis holds of a stack: how its frames lay, and not the frames themselves."""

from dataclasses import fields

import numpy as np

from stemcore.data.stack import FAULTS, Stack
from stemcore.store.arrays import Arrays


def pack_stack(stack: Stack) -> dict[str, np.ndarray]:
    return {f"stack/{known.name}": getattr(stack, known.name) for known in fields(stack)}


def unpack_stack(read: Arrays, shape: tuple[int, ...]) -> Stack:
    read = read.under("stack")
    faults = read("faults", None, kind="i")
    count = len(faults)
    stack = Stack(
        faults,
        read("shifts", count, 2),
        read("turns", count, kind="i"),
        read("strays", count),
        read("is_tied", count, kind="b"),
        read("is_doubtful", count, kind="b"),
        read("difference", None, None),
    )
    is_valid = np.isin(faults, range(len(FAULTS))).all() and stack.used.any()
    if not (is_valid and np.isfinite(stack.difference).all() and stack.difference.shape in (shape, (0, 0))):
        raise ValueError("stack")
    return stack
