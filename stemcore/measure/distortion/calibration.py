"""The distortion along a row, which every frame of one scan shares: from a perfect crystal, or a turned frame."""

from dataclasses import dataclass, replace

import numpy as np

from stemcore.data.stack import Stack
from stemcore.measure.distortion.profiles import Profile, interpolation
from stemcore.measure.distortion.size import Size, size_of
from stemcore.measure.frame import SEED
from stemcore.runtime.arrays import Floats, freeze_arrays

_MISMATCH = 3.0  # nats by which taking it out may make a profile less likely, by chance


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
        return np.asarray(np.tensordot(interpolation(self.places, x), self.shifts, 1))

    def left_in(self, profile: Profile, size: Size, span: float) -> Size | None:
        """The size of what it leaves in a profile of this size; None if the profile is rougher for taking it out."""
        shifts = self.at(profile.places)
        errors = np.einsum("pcd,qcd->cpq", shifts[..., 1:], shifts[..., 1:]) / (shifts.shape[2] - 1)
        left = size_of(replace(profile, shifts=profile.shifts - shifts[..., 0].T, stated=profile.stated + errors), span)
        return left if left.likelihood > size.likelihood - _MISMATCH else None


def drawn(covariances: Floats, draws: int, key: int) -> Floats:
    """(places, 2, draws) from the covariances of the shifts in x and in y."""
    values, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(np.maximum(values, 0))[:, None] @ axes.swapaxes(1, 2)
    kicks = np.random.default_rng([SEED, key]).standard_normal((2, draws, len(axes[0])))
    if draws >= kicks.shape[2]:
        # So few waves matter that chance in their sizes would not average out.
        kicks = np.sqrt(draws) * np.linalg.qr(kicks)[0]
    return np.asarray((roots @ kicks.swapaxes(1, 2)).swapaxes(0, 1))


def calibration_from(profile: Profile, size: Size, axis: int, name: str, draws: int) -> Calibration:
    """The posterior of the distortion in this profile."""
    gains = np.linalg.solve(size.covariances + profile.noise + profile.stated + size.specimen, size.covariances)
    means = np.einsum("cqp,cq->pc", gains, profile.shifts)
    errors = drawn(size.covariances - size.covariances @ gains, draws, 2)
    return Calibration(name, axis, profile.places, np.dstack([means, errors]))


def turned(calibration: Calibration, stack: Stack) -> Calibration | None:
    """The same distortion, as the stack's frames that were scanned at a right angle put it into the image.

    None unless the frames were scanned in just two directions.
    """
    turns = np.unique(stack.turns[stack.used])
    if len(turns) != 2 or turns.sum() % 2 == 0:
        return None
    own, other = sorted(turns.tolist(), key=lambda turn: turn % 2 != calibration.axis)
    drift = [stack.shifts[stack.used & (stack.turns == turn), turn % 2].mean() for turn in (own, other)]
    # A frame that was given one or two quarter turns has its rows running backwards.
    places = calibration.places + drift[0]
    places = (len(stack.difference) - 1 - places if (own in (1, 2)) != (other in (1, 2)) else places) - drift[1]
    shifts = (calibration.shifts[:, 0] + 1j * calibration.shifts[:, 1]) * (-1j) ** (other - own)
    order = np.argsort(places)
    return Calibration(
        calibration.name, 1 - calibration.axis, places[order], np.stack([shifts.real, shifts.imag], 1)[order]
    )
