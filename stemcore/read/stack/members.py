"""A frame that is in use, and the coordinates that all of them share."""

from dataclasses import dataclass

import numpy as np

from stemcore.read.stack.drift import SLOW_AXES
from stemcore.read.stack.template import FIELDS, GAIN, OFFSET, SHIFT_Y, SHIFTS
from stemcore.read.stack.tracking import Placed
from stemcore.runtime.arrays import Floats, Ints


@dataclass(eq=False)
class Member:
    """A frame in use. One that was scanned at a right angle is held transposed, so that its scan lines are rows."""

    number: int
    turn: int  # quarters
    rows: Floats  # (FIELDS, rows)

    @classmethod
    def at(cls, number: int, placed: Placed, height: int) -> "Member":
        """Make a member whose rows follow the shift and drift that tracking found."""
        member = cls(number, placed.turn, np.zeros((FIELDS, height)))
        rows_since_the_middle = SLOW_AXES[placed.turn].sum() * (np.arange(height) - (height - 1) / 2)
        shifts = placed.shift[:, None] + np.outer(placed.drift, rows_since_the_middle)
        member.rows[SHIFTS] = member.reoriented_shift(shifts)
        return member

    @property
    def is_across(self) -> bool:
        return self.turn % 2 == 1

    @property
    def shift(self) -> Floats:
        """Return the mean shift, as the image's (x, y)."""
        return self.reoriented_shift(self.rows[SHIFTS].mean(axis=1))

    @property
    def image_rows(self) -> Ints:
        """Return the row of the image that each of this frame's rows shows."""
        return np.arange(self.rows.shape[1]) - round(self.rows[SHIFT_Y].mean())

    def reoriented(self, values: Floats) -> Floats:
        """Take pixels from the image's orientation to the frame's, or back."""
        return np.ascontiguousarray(values.T if self.is_across else values)

    def reoriented_shift(self, shift: Floats) -> Floats:
        """Take (x, y) from the image's orientation to the frame's, or back."""
        return shift[::-1] if self.is_across else shift


def centre_on_the_first(members: list[Member]) -> None:
    """Keep the first frame's middle where it was recorded, and make the intensity scale the mean of all."""
    origin = members[0].shift
    for member in members:
        member.rows[SHIFTS] -= member.reoriented_shift(origin)[:, None]
    take_out_mean_intensity(members)


def take_out_mean_intensity(members: list[Member]) -> Floats:
    """Take the mean gain and offset out of the members' rows and return them, since they belong to the template."""
    means = np.mean([member.rows[[GAIN, OFFSET]].mean(axis=1) for member in members], axis=0)
    for member in members:
        member.rows[[GAIN, OFFSET]] -= means[:, None]
    return np.asarray(means)


def shared_rows(members: list[Member]) -> Floats:
    """Return the mean of these parallel frames' fields about their levels, at each row of the image."""
    y = np.arange(members[0].rows.shape[1])
    total = np.zeros((FIELDS, len(y)))
    counts = np.zeros(len(y))
    for member in members:
        image_rows = member.image_rows
        total += [np.interp(y, image_rows, values - values.mean(), left=0, right=0) for values in member.rows]
        counts += (y >= image_rows[0]) & (y <= image_rows[-1])
    return total / np.maximum(counts, 1)


def give_back_shared_rows(members: list[Member]) -> None:
    """Leave in the image what the rows of parallel frames share.

    Here that cannot be told from the specimen, such as a real layer along the rows. The whole frame's measurement can
    tell them apart.
    """
    shared = shared_rows(members)
    for member in members:
        member.rows -= [np.interp(member.image_rows, np.arange(len(values)), values) for values in shared]
