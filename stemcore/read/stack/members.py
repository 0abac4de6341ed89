"""A frame that is in use, and the coordinates that all of them share."""

from dataclasses import dataclass

import numpy as np

from stemcore.read.stack.drift import SLOW_AXES
from stemcore.read.stack.template import FIELDS, GAIN, OFFSET, SHIFT_X, SHIFT_Y
from stemcore.read.stack.tracking import Placed
from stemcore.runtime.arrays import Floats, Ints


@dataclass(eq=False)
class Member:
    """One that was scanned at a right angle is held transposed, so that its rows are still rows."""

    number: int
    turn: int
    rows: Floats  # (FIELDS, rows)

    @classmethod
    def at(cls, number: int, placed: Placed, height: int) -> "Member":
        rows = np.zeros((FIELDS, height))
        since_the_middle = SLOW_AXES[placed.turn].sum() * (np.arange(height) - (height - 1) / 2)
        shifts = placed.shift[:, None] + np.outer(placed.drift, since_the_middle)
        rows[[SHIFT_X, SHIFT_Y]] = shifts[:: -1 if placed.turn % 2 else 1]
        return cls(number, placed.turn, rows)

    @property
    def is_across(self) -> bool:
        return self.turn % 2 == 1

    @property
    def shift(self) -> Floats:
        return np.asarray(self.rows[[SHIFT_X, SHIFT_Y]].mean(axis=1)[:: -1 if self.is_across else 1])

    @property
    def seen_at(self) -> Ints:
        """The image's row for each of its own."""
        return np.arange(self.rows.shape[1]) - round(self.rows[SHIFT_Y].mean())

    def held(self, values: Floats) -> Floats:
        """From the image's orientation to the frame's, or back."""
        return np.ascontiguousarray(values.T if self.is_across else values)


def centre_on_the_first(members: list[Member]) -> None:
    """Its middle stays where it was recorded, and the brightness is the mean of all."""
    origin = members[0].shift
    for member in members:
        member.rows[[SHIFT_X, SHIFT_Y]] -= origin[:: -1 if member.is_across else 1, None]
    take_out_shared_light(members)


def take_out_shared_light(members: list[Member]) -> Floats:
    """Returns the mean gain and offset, which belong to the template."""
    light = np.mean([member.rows[[GAIN, OFFSET]].mean(axis=1) for member in members], axis=0)
    for member in members:
        member.rows[[GAIN, OFFSET]] -= light[:, None]
    return np.asarray(light)


def shared_rows(members: list[Member]) -> Floats:
    """The mean of these parallel frames' fields about their levels, at each row of the image."""
    y = np.arange(members[0].rows.shape[1])
    total, counts = np.zeros((FIELDS, len(y))), np.zeros(len(y))
    for member in members:
        at = member.seen_at
        total += [np.interp(y, at, values - values.mean(), 0, 0) for values in member.rows]
        counts += (y >= at[0]) & (y <= at[-1])
    return total / np.maximum(counts, 1)


def give_back_shared_rows(members: list[Member]) -> None:
    """What parallel frames' rows share cannot here be told from the specimen, such as a real layer along the rows.

    So it is left in the image for the whole frame's measurement, which can tell them apart.
    """
    shared = shared_rows(members)
    for member in members:
        member.rows -= [np.interp(member.seen_at, np.arange(len(values)), values) for values in shared]
