"""What a drag on the image means. A selection is Plotly's: a box or a lasso in the image's pixels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stemcore.data.image import Image
from stemcore.runtime.arrays import Flags, Floats
from stemcore.runtime.errors import InputError

Selection = Mapping[str, Any]


def outline_of(selection: Selection) -> Floats | None:
    """The drawn polygon, or the clicked point."""
    for shape in selection.get("lasso", ()):
        return np.column_stack([shape["x"], shape["y"]]).astype(float)
    for box in selection.get("box", ()):
        (x0, x1), (y0, y1) = box["x"], box["y"]
        return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1]], float)
    for point in selection.get("points", ()):
        return np.array([[point["x"], point["y"]]], float)
    return None


def region_of(outline: Floats, image: Image) -> tuple[int, int, int, int]:
    (x0, y0), (x1, y1) = (
        np.clip(np.ceil([outline.min(axis=0), outline.max(axis=0)]), 0, image.shape[::-1]).astype(int).tolist()
    )
    if x1 <= x0 or y1 <= y0:
        raise InputError("That selects no pixels; drag a rectangle across the image.")
    return x0, y0, x1, y1


def line_of(outline: Floats) -> tuple[int, int, int, int]:
    """From where a box was begun to where it was let go."""
    (x0, y0), (x1, y1) = np.rint(outline[[0, len(outline) // 2]]).astype(int).tolist()
    return max(x0, 0), max(y0, 0), max(x1, 0), max(y1, 0)


def middle_of(outline: Floats) -> tuple[float, float]:
    x, y = (outline.min(axis=0) + outline.max(axis=0)) / 2
    return float(x), float(y)


def enclosed(points: Floats, outline: Floats) -> Flags:
    """By the even-odd rule. An outline of one point encloses only itself."""
    inside = np.abs(points - outline[0]).max(axis=1) < 0.01
    x, y = points.T
    for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, 1, axis=0), strict=True):
        if y0 != y1:
            inside ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
    return np.asarray(inside)
