"""The distortion along a row, which every frame of one scan shares: from a perfect crystal, or a turned frame."""

from dataclasses import dataclass, replace

import numpy as np

from stemcore.data.stack import Stack
from stemcore.measure.distortion.profiles import ERRORS, MEASURED, Profile, interpolation
from stemcore.measure.distortion.size import Size, size_of
from stemcore.measure.frame import SEED
from stemcore.runtime.arrays import Floats, freeze_arrays

_MISMATCH = 3.0  # nats by which taking it out may make a profile less likely, by chance
_STREAM = 2  # of random numbers; each axis's own distortion has the stream of that axis's number
_BACKWARDS = (1, 2)  # the quarter turns after which a frame's rows run against the image's axis


@dataclass(frozen=True, eq=False)
class Calibration:
    """The shifts that the scan gives at each place along one axis of the image."""

    name: str  # of the frame that showed them
    axis: int
    places: Floats
    shifts: Floats  # (places, 2, 1 + draws) in x and y, and then their errors

    def __post_init__(self) -> None:
        freeze_arrays(self)

    def at(self, x: Floats) -> Floats:
        """Interpolate the shifts and their errors at these places along the axis."""
        return np.tensordot(interpolation(self.places, x), self.shifts, 1)

    def left_in(self, profile: Profile, size: Size, span: float) -> Size | None:
        """Size what is left of a profile of this size once this is taken out; None if that makes it rougher."""
        shifts = self.at(profile.places)
        errors = shifts[..., ERRORS]
        covariances = np.einsum("pcd,qcd->cpq", errors, errors) / errors.shape[-1]
        corrected = replace(
            profile, shifts=profile.shifts - shifts[..., MEASURED].T, stated=profile.stated + covariances
        )
        left = size_of(corrected, span)
        return left if left.likelihood > size.likelihood - _MISMATCH else None


def draw_shifts(covariances: Floats, draws: int, stream: int) -> Floats:
    """Draw (places, 2, draws) shifts, given the covariances of those in x and in y."""
    places = covariances.shape[-1]
    values, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(np.maximum(values, 0))[:, None] @ axes.swapaxes(1, 2)
    normals = np.random.default_rng([SEED, stream]).standard_normal((2, draws, places))
    if draws >= places:
        # So few waves matter that chance in their sizes would not average out, so make the draws orthogonal.
        orthonormal, _ = np.linalg.qr(normals)
        normals = np.sqrt(draws) * orthonormal
    return (roots @ normals.swapaxes(1, 2)).swapaxes(0, 1)


def calibration_from(profile: Profile, size: Size, axis: int, name: str, draws: int) -> Calibration:
    """Return the posterior of the distortion in a profile, as a calibration."""
    gains = np.linalg.solve(size.total(profile), size.covariances)
    means = np.einsum("cqp,cq->pc", gains, profile.shifts)
    errors = draw_shifts(size.covariances - size.covariances @ gains, draws, _STREAM)
    return Calibration(name, axis, profile.places, np.dstack([means, errors]))


def turned(calibration: Calibration, stack: Stack) -> Calibration | None:
    """Return the same distortion, as the stack's frames that were scanned at a right angle put it into the image.

    That is None unless the frames were scanned in just two directions, at a right angle.
    """
    turns = np.unique(stack.turns[stack.used]).tolist()
    if len(turns) != 2 or sum(turns) % 2 == 0:
        return None
    own, other = turns if turns[0] % 2 == calibration.axis else turns[::-1]

    def drift_along_rows(turn: int) -> float:
        return stack.shifts[stack.used & (stack.turns == turn), turn % 2].mean()

    places = calibration.places + drift_along_rows(own)
    if (own in _BACKWARDS) != (other in _BACKWARDS):
        places = len(stack.difference) - 1 - places
    places = places - drift_along_rows(other)
    in_x, in_y = calibration.shifts.swapaxes(0, 1)
    rotated = (in_x + 1j * in_y) * (-1j) ** (other - own)
    shifts = np.stack([rotated.real, rotated.imag], axis=1)
    order = np.argsort(places)
    return Calibration(calibration.name, 1 - calibration.axis, places[order], shifts[order])
