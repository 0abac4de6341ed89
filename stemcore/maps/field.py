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
    """A quantity's value at each of a site's columns, with draws of the values' joint errors."""

    values: Floats  # NaN where it is not defined
    errors: Floats  # (draws, n)
    scales: Floats  # the sds, if each column's errors were its own
    points: Floats
    is_unflagged: Flags | bool = True  # no flagged column enters the value
    is_brightness: bool = False  # so the level of the background scales all the values alike

    @cached_property
    def defined(self) -> Flags:
        return np.isfinite(self.values)

    @cached_property
    def unflagged(self) -> "Field":
        """The field without the values that a flagged column enters, unless that would leave none."""
        is_kept = self.defined & self.is_unflagged
        if not is_kept.any() or np.array_equal(is_kept, self.defined):
            return self
        return replace(self, values=np.where(is_kept, self.values, np.nan))

    @cached_property
    def shared_errors(self) -> Floats:
        """The (draws,) errors that scale every column's brightness alike, as shares of it; otherwise zeros."""
        used = self.unflagged.defined
        if not self.is_brightness or not used.any():
            return np.zeros(len(self.errors), np.float32)
        values = self.values[used]
        return np.asarray(self.errors[:, used] @ np.sign(values) / (np.abs(values).sum() + 1e-300), np.float32)

    @property
    def unshared(self) -> "Field":
        """The field without its `shared_errors`, which make no pattern, and by which no column differs from another."""
        if not self.is_brightness:
            return self
        errors = self.errors - np.outer(self.shared_errors, self.values.astype(np.float32))
        errors /= np.sqrt(np.mean((1 + self.shared_errors) ** 2))  # they scaled the noise too
        return replace(self, errors=errors, is_brightness=False)

    def only(self, kept: Flags) -> "Field":
        return Field(self.values[kept], self.errors[:, kept], self.scales[kept], self.points[kept])

    @cached_property
    def sds(self) -> Floats:
        return np.sqrt(covariances_of(self)[:, 0, 0])


def covariances_of(*fields: Field) -> Floats:
    """Return the errors' covariances (n, fields, fields), for fields that are defined at the same columns."""
    defined = fields[0].defined
    covariances = np.full((len(defined), len(fields), len(fields)), np.nan)
    if defined.any():
        errors = np.stack([field.errors[:, defined] for field in fields], axis=-1)
        scales = np.column_stack([field.scales[defined] for field in fields])
        covariances[defined] = pooled_covariances(errors, scales, fields[0].points, defined)
    return covariances


@dataclass(frozen=True, eq=False)
class Estimates:
    """A quantity as it is shown: smoothed or not."""

    values: Floats
    sds: Floats


@dataclass(frozen=True, eq=False)
class Vectors:
    """A vector at each column, with the covariance of its two components."""

    values: Floats  # (n, 2)
    covariances: Floats

    @cached_property
    def sizes(self) -> Estimates:
        x, y = self.values.T
        angles = np.arctan2(y, x)
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
        variances = np.einsum("np,npq,nq->n", directions, self.covariances, directions)
        return Estimates(np.hypot(x, y), np.sqrt(variances))

    @cached_property
    def is_clear(self) -> Flags:
        """Whether zero lies outside each vector's 95% region."""
        x, y = self.values.T
        (xx, xy), (_, yy) = self.covariances.transpose(1, 2, 0)
        determinant = xx * yy - xy**2
        return np.asarray(yy * x**2 - 2 * xy * x * y + xx * y**2 > _CHI_SQUARE_95 * determinant)
