"""What a click, a drag or typed numbers on a picture mean, in the image's pixels."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stemcore.data.image import Image
from stemcore.data.pixels import SQUARE, Sides
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_MOST_POINTS = 5000
_NOT_PAIRS = "Those are not pairs of numbers; type x0,y0,x1,y1 in pixels."


class Gesture(NamedTuple):
    tool: str
    points: Floats  # (n, 2); none if the mark is to be deleted
    place: int | None = None  # of the mark that was changed, among its kind
    reach: float = 0.0  # of a click, at the present zoom

    @classmethod
    def of(cls, event: Mapping[str, Any], sides: Sides = SQUARE) -> "Gesture":
        return cls(str(event["tool"]), _points_of(event, sides), event["place"], float(event["reach"]))

    def _ends(self) -> Floats:
        if len(self.points) != 2:
            raise InputError("That takes four numbers; type x0,y0,x1,y1 in pixels.")
        return self.points

    def rectangle(self, image: Image) -> tuple[int, int, int, int]:
        """Give the pixels whose centres lie within the drag. A drag along one row or column takes that one."""
        height, width = image.shape
        low, high = np.ceil(np.sort(self._ends(), axis=0))
        high = np.maximum(high, low + 1)
        (x0, y0), (x1, y1) = np.clip([low, high], 0, (width, height)).astype(int).tolist()
        if x1 <= x0 or y1 <= y0:
            raise InputError("That selects no pixels; drag a rectangle across the image.")
        return x0, y0, x1, y1

    def line(self, image: Image) -> tuple[int, int, int, int]:
        """Give the line's ends. It is cut where it leaves the image, so that it keeps its direction."""
        height, width = image.shape
        start, end = self._ends()
        edges = np.array([(0, 0), (width - 1, height - 1)])
        # The shares of the way at which it crosses the nearer and the farther edge, in x and in y.
        with np.errstate(divide="ignore", invalid="ignore"):
            nearer, farther = np.sort((edges - start) / (end - start), axis=0)
        enters = np.fmax.reduce([0, *nearer])
        leaves = np.fmin.reduce([1, *farther])
        if not enters < leaves:
            raise InputError("That line misses the image; drag across it.")
        ends = start + np.outer([enters, leaves], end - start)
        x0, y0, x1, y1 = np.rint(ends).astype(int).ravel().tolist()
        return x0, y0, x1, y1

    def polygon(self, image: Image) -> tuple[int, ...]:
        if len(self.points) < 3:
            raise InputError("An outline needs three corners or more; drag round the part that you want.")
        height, width = image.shape
        corners = np.clip(np.rint(self.points), 0, (width, height))
        return tuple(corners.astype(int).ravel().tolist())


def _points_of(event: Mapping[str, Any], sides: Sides) -> Floats:
    """Read the points that were typed, or else those that were drawn on the canvas's square pixels."""
    typed = event.get("typed")
    numbers = event["points"] if typed is None else re.findall(r"[^\s,;]+", typed)
    try:
        points = np.array(numbers, float).reshape(-1, 2)[:_MOST_POINTS]
    except ValueError:
        raise InputError(_NOT_PAIRS) from None
    if not np.isfinite(points).all():
        raise InputError(_NOT_PAIRS)
    return points / sides if typed is None else points
