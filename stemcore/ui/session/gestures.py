"""What a click, a drag or typed numbers on a picture mean, in the image's pixels."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from stemcore.data.image import Image
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_MOST_POINTS = 5000


class Gesture(NamedTuple):
    tool: str
    points: Floats  # (n, 2); none if the mark is to be deleted
    place: int | None = None  # of the mark that was changed, among its kind
    reach: float = 0.0  # of a click, at the present zoom

    @classmethod
    def of(cls, event: Mapping[str, Any]) -> "Gesture":
        typed = event.get("typed")
        try:
            numbers = event["points"] if typed is None else list(map(float, re.findall(r"[^\s,;]+", typed)))
            points = np.reshape(np.array(numbers, float), (-1, 2))[:_MOST_POINTS]
        except ValueError:
            points = np.full((1, 2), np.nan)
        if not np.isfinite(points).all():
            raise InputError("Those are not pairs of numbers; type x0,y0,x1,y1 in pixels.")
        return cls(str(event["tool"]), points, event["place"], float(event["reach"]))

    def _ends(self) -> Floats:
        if len(self.points) != 2:
            raise InputError("That takes four numbers; type x0,y0,x1,y1 in pixels.")
        return self.points

    def rectangle(self, image: Image) -> tuple[int, int, int, int]:
        """The pixels whose centres lie within it. A drag along one row or column takes that one."""
        low, high = np.ceil(np.sort(self._ends(), axis=0))
        (x0, y0), (x1, y1) = np.clip([low, np.maximum(high, low + 1)], 0, image.shape[::-1]).astype(int).tolist()
        if x1 <= x0 or y1 <= y0:
            raise InputError("That selects no pixels; drag a rectangle across the image.")
        return x0, y0, x1, y1

    def line(self, image: Image) -> tuple[int, int, int, int]:
        """Cut where it leaves the image, so that it keeps its direction."""
        start, end = self._ends()
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.sort((np.array([(0, 0), np.subtract(image.shape[::-1], 1)]) - start) / (end - start), axis=0)
        enters, leaves = np.fmax.reduce([0, *shares[0]]), np.fmin.reduce([1, *shares[1]])
        if not enters < leaves:
            raise InputError("That line misses the image; drag across it.")
        x0, y0, x1, y1 = np.rint(start + np.outer([enters, leaves], end - start)).astype(int).ravel().tolist()
        return x0, y0, x1, y1

    def polygon(self, image: Image) -> tuple[int, ...]:
        if len(self.points) < 3:
            raise InputError("An outline needs three corners or more; drag round the part that you want.")
        return tuple(np.clip(np.rint(self.points), 0, image.shape[::-1]).astype(int).ravel().tolist())
