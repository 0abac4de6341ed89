"""Take the distortion out of the columns' positions where something shows it, and put the rest into their errors."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from stemcore.data.stack import Stack
from stemcore.measure.distortion.calibration import Calibration, calibration_from, draw_shifts, turned
from stemcore.measure.distortion.profiles import (
    AXES,
    ERRORS,
    MEASURED,
    Lattice,
    Profile,
    detrended,
    interpolation,
    less_fitted,
    profiles_of,
)
from stemcore.measure.distortion.rows import Rows, given_back, settled
from stemcore.measure.distortion.size import Size, resized, size_of
from stemcore.measure.distortion.slanted import Interfaces, find_slanted
from stemcore.measure.frame import SEED
from stemcore.runtime.arrays import Flags, Floats

# What told the distortion from the specimen, or showed its size.
DistortionSource = Literal["unknown", "steady", "frame", "reference", "slanted", "calibration", "pair"]
_WHOLLY_SHOWN = ("slanted", "pair")  # along both axes

_SEEN = 1.5  # nats for a distortion along one axis; chance gives that to one steady frame in thirty
_PLAIN = 6.0  # the same, for the scan to be known as one that distorts: it then does so along both axes
_OVERRULED = 0.1  # the overlap of two posteriors, over the most that it could be


@dataclass(frozen=True, eq=False)
class Distortion:
    """What is known of a frame's distortion, and what that does to its columns."""

    source: DistortionSource = "unknown"
    changes: Floats | None = None  # (n, 2, 1 + draws) to each column's position, and then to its errors
    strains: tuple[float, float] = (0.0, 0.0)  # the rms along x and y of what is left in the positions
    interfaces: tuple[Interfaces, ...] = ()  # of the specimen, which were kept out of it
    is_plain: bool = False  # the scan distorts beyond doubt
    refused_calibration: bool = False


@dataclass(frozen=True, eq=False)
class ScanEvidence:
    """What can show the distortion, beside the frame itself."""

    reference: Flags | None = None  # the lattice's columns that the user knows to be uniform
    calibration: Calibration | None = None
    stack: Stack | None = None
    rows: Rows | None = None


class _Axis(NamedTuple):
    """What the frame shows along one of its axes."""

    profile: Profile
    size: Size
    span: float  # the crystal's length

    def left_by(self, calibration: Calibration) -> Size | None:
        return calibration.left_in(self.profile, self.size, self.span)


class _Account(NamedTuple):
    """A distortion, in the part that is known and can be taken out, and the part of which only the size is."""

    source: DistortionSource
    known: list[Calibration]
    unknown: dict[int, Size]  # by axis


def find_distortion(lattice: Lattice, points: Floats, evidence: ScanEvidence) -> Distortion:
    """Judge the distortion from a lattice, and work out what it does at `points`, those of every column of any site."""
    first = _in_lattice(lattice, points, evidence)
    rows = evidence.rows
    if rows is None or first.source in _WHOLLY_SHOWN:
        return first

    places = np.vstack([points, lattice.points])
    changes = given_back(rows, lattice, places[:, 1 - rows.axis])
    if first.strains[rows.axis]:
        changes += settled(rows, lattice, places[:, rows.axis])
    at_points, at_lattice = np.split(changes, [len(points)])
    # Their errors stay out of the lattice, whose profile would spread them over all its lines.
    cases = lattice.cases.copy()
    cases[..., MEASURED] += at_lattice[..., MEASURED]
    left = _in_lattice(lattice._replace(cases=cases), points, evidence, first.is_plain)
    return replace(left, changes=at_points if left.changes is None else at_points + left.changes)


def _in_lattice(lattice: Lattice, points: Floats, evidence: ScanEvidence, is_plain: bool = False) -> Distortion:
    """Judge the distortion that a lattice shows. `is_plain` says that the scan is already known to distort."""
    slanted = find_slanted(lattice)
    axes = _axes_of(lattice, slanted)
    if slanted and _interfaces_along(axes):
        # The specimen changes along an axis too, so not all that does is the scan's. Bowed layers look like this.
        slanted = None
        axes = _axes_of(lattice, None)
    if not axes:
        return Distortion()
    is_plain = is_plain or any(own.size.evidence > _PLAIN for own in axes.values())
    seen = {axis: own.size for axis, own in axes.items() if is_plain or own.size.evidence > _SEEN}
    if slanted:
        changes = _fitted_out(lattice, points, axes, seen, slanted)
        return Distortion("slanted", changes, interfaces=(slanted,), is_plain=is_plain)

    account = _account_for(lattice, axes, seen, evidence)
    is_refused = evidence.calibration is not None and account.source != "calibration"
    steady = Distortion("steady", interfaces=_interfaces_along(axes), is_plain=is_plain, refused_calibration=is_refused)
    if not (account.known or account.unknown):
        return steady
    changes = np.zeros((len(points), 2, 1 + lattice.draws))
    for calibration in account.known:
        changes -= calibration.at(points[:, calibration.axis])
    for axis, size in account.unknown.items():
        changes[..., ERRORS] += _drawn_at(points, axis, axes[axis].profile, size, lattice.draws)
    along_x, along_y = (account.unknown[axis].strain if axis in account.unknown else 0.0 for axis in AXES)
    return replace(steady, source=account.source, changes=changes, strains=(along_x, along_y))


def _axes_of(lattice: Lattice, slanted: Interfaces | None) -> dict[int, _Axis]:
    specimen = slanted.terms(lattice.points, lattice.cell_size) if slanted else None
    spans = np.ptp(lattice.points, axis=0)
    profiles = profiles_of(lattice, specimen)
    return {axis: _Axis(profile, size_of(profile, spans[axis]), spans[axis]) for axis, profile in profiles.items()}


def _interfaces_along(axes: dict[int, _Axis]) -> tuple[Interfaces, ...]:
    every = [Interfaces(axis * np.pi / 2, own.size.interfaces) for axis, own in axes.items()]
    return tuple(interfaces for interfaces in every if len(interfaces.places))


def _account_for(lattice: Lattice, axes: dict[int, _Axis], seen: dict[int, Size], evidence: ScanEvidence) -> _Account:
    """Use the best evidence that holds: a calibration, then a pair of frames, then a reference region."""
    account = _Account("frame", [], seen)
    given = evidence.calibration
    if given and given.axis in axes and axes[given.axis].left_by(given):
        account = _Account("calibration", [given], {axis: size for axis, size in seen.items() if axis != given.axis})
    elif evidence.stack and len(seen) == len(AXES):
        account = _shared_by_a_pair(axes, evidence.stack, lattice.draws) or account
    if evidence.reference is None or not account.unknown or account.source == "pair":
        return account
    shown = _as_the_reference_shows(lattice.only(evidence.reference), {axis: axes[axis] for axis in account.unknown})
    source = "reference" if shown and not account.known else account.source
    return _Account(source, account.known, account.unknown | shown)


def _drawn_at(points: Floats, axis: int, profile: Profile, size: Size, draws: int) -> Floats:
    """Draw (n, 2, draws) distortions of a size. What is straight in them belongs to the pixel size, and is left out."""
    shifts = detrended(draw_shifts(size.covariances, draws, stream=axis), profile.places)
    return np.tensordot(interpolation(profile.places, points[:, axis]), shifts, 1)


def _as_the_reference_shows(reference: Lattice, axes: dict[int, _Axis]) -> dict[int, Size]:
    """Return the sizes along those of the axes on which the reference is long enough to show one.

    The whole frame holds more of the distortion's waves. So its size stands, unless the reference speaks against it.
    """
    if not len(reference.cells):
        return {}
    sizes = {}
    for axis, profile in profiles_of(reference).items():
        if axis in axes:
            whole = axes[axis]
            weights = size_of(profile, whole.span, has_interfaces=False).weights
            is_overruled = np.sum(weights * whole.size.weights) < _OVERRULED * np.sum(weights**2)
            sizes[axis] = resized(whole.size, weights, whole.profile, whole.span) if is_overruled else whole.size
    return sizes


def _shared_by_a_pair(axes: dict[int, _Axis], stack: Stack, draws: int) -> _Account | None:
    """Calibrate each axis by the other, in frames at right angles; None if the frames do not bear that out.

    Aligning such frames takes out their drift, and leaves the rows' distortion along both axes. So the axis along which
    the specimen varies less calibrates the other. What is then left there is taken to be left along both.
    """
    quiet = min(axes, key=lambda axis: (len(axes[axis].size.interfaces), axes[axis].size.strain))
    profile, size, span = axes[quiet]
    own = calibration_from(profile, size, quiet, "", draws)
    other = turned(own, stack)
    if other is None:
        return None
    left = axes[other.axis].left_by(other)
    if left is None:
        return None
    left_along_quiet = resized(left, left.weights.swapaxes(1, 2), profile, span)
    return _Account("pair", [own, other], {other.axis: left, quiet: left_along_quiet})


def _fitted_out(
    lattice: Lattice, points: Floats, axes: dict[int, _Axis], seen: dict[int, Size], slanted: Interfaces
) -> Floats:
    """Return the changes that fit out any function of x or of y alone, which beside a slanted interface is the scan's.

    The same fit of the errors, of simulated distortions and of the columns' disorder gives what it leaves.
    """
    cases = lattice.cases.copy()
    changes = np.zeros((len(points), *cases.shape[1:]))
    for axis, size in seen.items():
        cases[..., ERRORS] += _drawn_at(lattice.points, axis, axes[axis].profile, size, lattice.draws)
        changes[..., ERRORS] += _drawn_at(points, axis, axes[axis].profile, size, lattice.draws)

    def splines_at(where: Floats) -> Floats:
        return np.hstack([interpolation(own.profile.places, where[:, axis]) for axis, own in axes.items()])

    specimen = np.hstack([lattice.straight_terms(), slanted.terms(lattice.points, lattice.cell_size)])
    regular = lattice.points - less_fitted(lattice.points, specimen)
    design = less_fitted(splines_at(regular), specimen)
    cases = less_fitted(cases, specimen)
    variances = np.mean(less_fitted(cases, design) ** 2, axis=0)
    scatter = variances[:, MEASURED]
    of_errors = variances[:, ERRORS].mean(axis=1)
    disorder = np.sqrt(np.maximum(scatter - of_errors, 0))
    cases[..., ERRORS] += disorder[:, None] * np.random.default_rng(SEED).standard_normal(cases[..., ERRORS].shape)

    everywhere = splines_at(points)
    for shift in AXES:
        blocks = []
        for axis, own in axes.items():
            distortion = seen[axis].covariances[shift] if axis in seen else 0
            blocks.append(own.profile.stated[shift] + distortion)
        prior = linalg.block_diag(*blocks)
        noise = max(scatter[shift], of_errors[shift])
        matrix = noise * np.eye(len(prior)) + prior @ design.T @ design
        changes[:, shift] -= everywhere @ np.linalg.solve(matrix, prior @ (design.T @ cases[:, shift]))
    return changes
