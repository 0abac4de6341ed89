"""The learned shapes and the rows' shifts, as they are on square pixels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from stemcore.checks.microscope import ColumnShape, Microscope
from stemcore.data.pixels import SQUARE, Sides
from stemcore.locate.square_pixels import stretched_ellipses


def microscope_in_square_pixels(microscope: Microscope, sides: Sides) -> Microscope:
    if sides == SQUARE:
        return microscope
    shapes = [_stretched(shape, sides) for shape in microscope.shapes]
    return replace(microscope, shapes=shapes, shifts=microscope.shifts * np.array(sides)[:, None])


def _stretched(shape: ColumnShape, sides: Sides) -> ColumnShape:
    size = (shape.ellipticity - 1) / (shape.ellipticity + 1)
    ellipse = complex(stretched_ellipses(size * np.exp(2j * np.radians(shape.angle_deg)), sides))
    shrinks = 1 / np.array(sides[::-1])
    middle = len(shape.steps) // 2
    return replace(
        shape,
        values=ndimage.affine_transform(shape.values, shrinks, middle * (1 - shrinks), mode="nearest"),
        ellipticity=(1 + abs(ellipse)) / (1 - abs(ellipse)),
        angle_deg=float(np.angle(ellipse, deg=True) / 2 % 180),
    )
