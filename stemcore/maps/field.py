"""One quantity over one site's columns, with its joint errors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stemcore.measure.measurement import pooled_covariances
from stemcore.runtime.arrays import Flags, Floats

Z_95 = 1.96
_CHI_SQUARE_95 = 5.99  # with two degrees of freedom


@dataclass(frozen=True, eq=False)
class Field:
    values: Floats  # NaN where it is not defined
    errors: Floats  # (draws, n)
    scales: Floats  # the sds, if each column's errors were its own
    points: Floats
    sound: Flags | bool = True  # no flagged column enters the value

    @cached_property
    def defined(self) -> Flags:
        return np.isfinite(self.values)

    @cached_property
    def unflagged(self) -> "Field":
        """Defined only where it is sound, unless that is nowhere."""
        is_dropped = self.defined & ~np.asarray(self.sound) & (self.defined & self.sound).any()
        return replace(self, values=np.where(is_dropped, np.nan, self.values)) if is_dropped.any() else self

    def only(self, kept: Flags) -> "Field":
        return Field(self.values[kept], self.errors[:, kept], self.scales[kept], self.points[kept])

    @cached_property
    def sds(self) -> Floats:
        return np.sqrt(covariances_of(self)[:, 0, 0])


def covariances_of(*fields: Field) -> Floats:
    """(n, fields, fields) at each column, of fields that are defined at the same ones."""
    at, found = fields[0].defined, np.full((len(fields[0].values), len(fields), len(fields)), np.nan)
    if at.any():
        errors = np.stack([field.errors[:, at] for field in fields], axis=-1)
        scales = np.column_stack([field.scales[at] for field in fields])
        found[at] = pooled_covariances(errors, scales, fields[0].points, at)
    return found


@dataclass(frozen=True, eq=False)
class Estimates:
    """A quantity as it is shown: smoothed or not."""

    values: Floats
    sds: Floats


@dataclass(frozen=True, eq=False)
class Vectors:
    values: Floats  # (n, 2)
    covariances: Floats

    @cached_property
    def sizes(self) -> Estimates:
        lengths, angles = np.hypot(*self.values.T), np.arctan2(*self.values.T[::-1])
        along = np.column_stack([np.cos(angles), np.sin(angles)])
        return Estimates(lengths, np.sqrt(np.einsum("np,npq,nq->n", along, self.covariances, along)))

    @cached_property
    def is_clear(self) -> Flags:
        """Zero lies outside the 95% region."""
        (x, y), ((xx, xy), (_, yy)) = self.values.T, self.covariances.transpose(1, 2, 0)
        return np.asarray(yy * x**2 - 2 * xy * x * y + xx * y**2 > _CHI_SQUARE_95 * (xx * yy - xy**2))
