"""Each column's width, ellipticity and angle: its site's shape, and what the fit found that it adds to that."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stemcore.maps.field import Field
from stemcore.maps.square_pixels import shapes_in_square_pixels
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.measurement import LOG_INTENSITY, Measurement
from stemcore.measure.shapes import ELLIPSE, LOG_WIDTH
from stemcore.runtime.arrays import Flags, Floats, robust_sd

_REAL = 2.0  # the columns' variance over their errors', beyond which they differ; a lumpy layer gives up to half of it
_FLATTEST = 0.8  # of an ellipse's size, at which its axes are as 9 to 1


class Varying(NamedTuple):
    """Whether a site's columns surely differ in each part of their shape."""

    width: bool
    ellipse: bool


def _quantities(shapes: Floats, about_deg: float) -> dict[str, Floats]:
    """Turn shapes (..., 3) into quantities. Angles lie within 90° of `about_deg`, so that they have a mean."""
    cosine_part, sine_part = np.moveaxis(shapes[..., ELLIPSE], -1, 0)
    size = np.minimum(np.hypot(cosine_part, sine_part), _FLATTEST)
    angle = np.degrees(np.arctan2(sine_part, cosine_part)) / 2
    return {
        "width": np.exp(shapes[..., LOG_WIDTH]),
        "ellipticity": (1 + size) / (1 - size),
        "angle_deg": _within_a_right_angle(angle - about_deg) + about_deg,
    }


def _within_a_right_angle(degrees: Floats) -> Floats:
    return (degrees + 90) % 180 - 90


@dataclass(frozen=True, eq=False)
class SiteShapes:
    """The shape that a site's columns share, and how each differs from it.

    A shape is three numbers: its log width, and its ellipse as a vector at twice the angle of the long axis.
    """

    shared: Floats  # (1 + draws, 3) the site's; then that with each draw of its errors
    own: Floats  # each column's row of `Measurement.own_shapes`
    errors: Floats  # (draws, n, 3) of its width and ellipse
    is_unflagged: Flags
    points: Floats

    @classmethod
    def of(cls, measurement: Measurement, own: Sublattice, site: int) -> "SiteShapes":
        """Gather one site's shapes, as they would be on square pixels."""
        in_pixels = measurement.site_shapes()[:, site]
        shared = shapes_in_square_pixels(in_pixels, own.pixel_sides)
        changes = measurement.own_shapes[own.places].astype(float)
        whole = shapes_in_square_pixels(in_pixels[0] + changes[:, :LOG_INTENSITY], own.pixel_sides)
        changes[:, :LOG_INTENSITY] = whole - shared[0]
        return cls(
            shared=shared,
            own=changes,
            errors=measurement.own_shape_errors[own.places].transpose(2, 0, 1),
            is_unflagged=measurement.is_unflagged[own.places],
            points=own.points,
        )

    @cached_property
    def varying(self) -> Varying:
        def varies(part: int | slice) -> bool:
            changes = self.own[self.is_unflagged, part]
            errors = self.errors[:, self.is_unflagged, part]
            if not changes.size:
                return False
            noise = np.mean(np.median(np.var(errors - errors.mean(axis=1, keepdims=True), axis=0), axis=0))
            return bool(np.mean(robust_sd(changes - np.median(changes, axis=0), axis=0) ** 2) > _REAL * noise)

        return Varying(varies(LOG_WIDTH), varies(ELLIPSE))

    def fields(self) -> dict[str, Field]:
        """Return each quantity. It is empty at a flagged column, whose pixels are not those of one whole column."""
        changes = np.where(self.is_unflagged[:, None], self.own[:, :LOG_INTENSITY], np.nan)
        about_deg = float(_quantities(self.shared[0], 0.0)["angle_deg"])
        estimates = _quantities(self.shared[0] + changes, about_deg)
        drawn = (self.shared[1:, None] + changes).astype(np.float32) + self.errors
        cases = _quantities(drawn, about_deg)
        errors = {name: cases[name] - values.astype(np.float32) for name, values in estimates.items()}
        errors["angle_deg"] = _within_a_right_angle(errors["angle_deg"])
        return {
            name: Field(values, errors[name], errors[name].std(axis=0) + 1e-12, self.points)
            for name, values in estimates.items()
        }

    def intensity_factors(self) -> Floats:
        """Return each column's intensity over that of its site's shape at the same height, as (1 + draws, n)."""
        logs = self.own[:, LOG_INTENSITY] + 2 * np.pad(self.errors[..., LOG_WIDTH], ((1, 0), (0, 0)))
        return np.asarray(np.exp(np.nan_to_num(logs)))
