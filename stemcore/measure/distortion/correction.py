"""Take the distortion out of the columns' positions where something shows it, and put the rest into their errors."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import linalg

from stemcore.data.stack import Stack
from stemcore.measure.distortion.calibration import Calibration, calibration_from, drawn, turned
from stemcore.measure.distortion.profiles import Lattice, Profile, interpolation, less_fitted, profiles_of
from stemcore.measure.distortion.size import Size, resized, size_of
from stemcore.measure.distortion.slanted import Interfaces, find_slanted
from stemcore.measure.frame import SEED
from stemcore.runtime.arrays import Flags, Floats

# What told the distortion from the specimen, or showed its size.
DistortionSource = Literal["unknown", "steady", "frame", "reference", "slanted", "calibration", "pair"]

_SEEN = 1.5  # nats for a distortion along one axis; chance gives that to one steady frame in thirty
_PLAIN = 6.0  # the same, for the scan to be known as one that distorts: it then does so along both axes
_OVERRULED = 0.1  # the overlap of two posteriors, over the most that it could be


@dataclass(frozen=True, eq=False)
class Distortion:
    source: DistortionSource = "unknown"
    changes: Floats | None = None  # (n, 2, 1 + draws) to each column's position, and then to its errors
    strains: tuple[float, float] = (0.0, 0.0)  # the rms along x and y of what is left in the positions
    interfaces: tuple[Interfaces, ...] = ()  # of the specimen, which were kept out of it
    is_plain: bool = False  # the scan distorts beyond doubt
    refused_calibration: bool = False


@dataclass(frozen=True, eq=False)
class ScanEvidence:
    """Beside the frame itself."""

    reference: Flags | None = None  # of the lattice's columns
    calibration: Calibration | None = None
    stack: Stack | None = None


def find_distortion(lattice: Lattice, points: Floats, evidence: ScanEvidence) -> Distortion:
    """`points` are those of every column, of any site."""
    return _distortion(lattice, points, evidence, find_slanted(lattice))


def _distortion(lattice: Lattice, points: Floats, evidence: ScanEvidence, slanted: Interfaces | None) -> Distortion:
    draws = lattice.cases.shape[2] - 1
    specimen = slanted.terms(lattice.points, lattice.cell_size) if slanted else None
    profiles, spans = profiles_of(lattice, specimen), np.ptp(lattice.points, axis=0)
    if not profiles:
        return Distortion()
    sizes = {axis: size_of(profile, spans[axis]) for axis, profile in profiles.items()}
    interfaces = [Interfaces(axis * np.pi / 2, size.interfaces) for axis, size in sizes.items() if len(size.interfaces)]
    if slanted and interfaces:
        # The specimen changes along an axis too, so not all that does is the scan's. Bowed layers look like this.
        return _distortion(lattice, points, evidence, None)
    is_plain = any(size.evidence > _PLAIN for size in sizes.values())
    seen = {axis: size for axis, size in sizes.items() if is_plain or size.evidence > _SEEN}
    found = Distortion("steady", None, interfaces=(*interfaces, *filter(None, [slanted])), is_plain=is_plain)
    if slanted and specimen is not None:
        return replace(found, source="slanted", changes=_fitted_out(lattice, points, profiles, seen, specimen))

    changes, known = np.zeros((len(points), 2, 1 + draws)), []
    source: DistortionSource = "frame"
    if given := evidence.calibration:
        if given.axis in profiles and given.left_in(profiles[given.axis], sizes[given.axis], spans[given.axis]):
            known, source, seen = [given], "calibration", {axis: seen[axis] for axis in seen.keys() - {given.axis}}
        else:
            found = replace(found, refused_calibration=True)
    if (
        not known
        and evidence.stack
        and len(seen) == 2
        and (pair := _shared_by_a_pair(profiles, sizes, evidence.stack, spans, draws))
    ):
        (known, seen), source = pair, "pair"
    for calibration in known:
        changes -= calibration.at(points[:, calibration.axis])
    if evidence.reference is not None and seen and source != "pair":
        shown = _as_the_reference_shows(lattice.only(evidence.reference), profiles, seen, spans)
        seen, source = seen | shown, "reference" if shown and not known else source
    for axis, size in seen.items():
        changes[..., 1:] += _drawn_at(profiles[axis], size, points[:, axis], draws, axis)
    if not (seen or known):
        return found
    x, y = (seen[axis].strain if axis in seen else 0.0 for axis in (0, 1))
    return replace(found, source=source, changes=changes, strains=(x, y))


def _drawn_at(profile: Profile, size: Size, x: Floats, draws: int, key: int) -> Floats:
    """(n, 2, draws) distortions of this size. What is straight in them belongs to the pixel size, and is left out."""
    shifts = less_fitted(drawn(size.covariances, draws, key), np.vander(profile.places - profile.places.mean(), 2))
    return np.asarray(np.tensordot(interpolation(profile.places, x), shifts, 1))


def _as_the_reference_shows(
    reference: Lattice, profiles: dict[int, Profile], sizes: dict[int, Size], spans: Floats
) -> dict[int, Size]:
    """The sizes along the axes on which the reference is long enough to show one.

    The whole frame holds more of the distortion's waves. So its size stands, unless the reference speaks against it.
    """
    found = {}
    for axis, own in profiles_of(reference).items() if len(reference.cells) else ():
        if axis in sizes:
            weights, whole = size_of(own, spans[axis], has_interfaces=False).weights, sizes[axis].weights
            is_overruled = np.sum(weights * whole) < _OVERRULED * np.sum(weights**2)
            found[axis] = resized(sizes[axis], weights, profiles[axis], spans[axis]) if is_overruled else sizes[axis]
    return found


def _shared_by_a_pair(
    profiles: dict[int, Profile], sizes: dict[int, Size], stack: Stack, spans: Floats, draws: int
) -> tuple[list[Calibration], dict[int, Size]] | None:
    """Aligning frames at right angles takes out their drift, and leaves the rows' distortion along both axes.

    So the axis along which the specimen varies less calibrates the other, if the other bears that out. What is then
    left there is taken to be left along both.
    """
    quiet = min(sizes, key=lambda axis: (len(sizes[axis].interfaces), sizes[axis].strain))
    own = calibration_from(profiles[quiet], sizes[quiet], quiet, "", draws)
    other = turned(own, stack)
    left = other.left_in(profiles[1 - quiet], sizes[1 - quiet], spans[1 - quiet]) if other else None
    if other is None or left is None:
        return None
    return [own, other], {
        1 - quiet: left,
        quiet: resized(left, left.weights.swapaxes(1, 2), profiles[quiet], spans[quiet]),
    }


def _fitted_out(
    lattice: Lattice,
    points: Floats,
    profiles: dict[int, Profile],
    seen: dict[int, Size],
    specimen: Floats,
) -> Floats:
    """With the specimen's own terms known, what is a function of x or of y alone is the scan's, and is fitted.

    The same fit of the errors, of simulated distortions and of the columns' disorder gives what it leaves.
    """
    draws, changes = lattice.cases.shape[2] - 1, np.zeros((len(points), *lattice.cases.shape[1:]))
    cases, own = lattice.cases.copy(), [lattice.straight_terms(), specimen]
    for axis, size in seen.items():
        cases[..., 1:] += _drawn_at(profiles[axis], size, lattice.points[:, axis], draws, axis)
        changes[..., 1:] += _drawn_at(profiles[axis], size, points[:, axis], draws, axis)
    bases, everywhere = (
        np.hstack([interpolation(profile.places, at[:, axis]) for axis, profile in profiles.items()])
        for at in (lattice.points - less_fitted(lattice.points, np.hstack(own)), points)
    )
    bases, cases = less_fitted(bases, np.hstack(own)), less_fitted(cases, np.hstack(own))
    variances = np.mean(less_fitted(cases, bases) ** 2, axis=0)
    disorder = np.sqrt(np.maximum(variances[:, 0] - variances[:, 1:].mean(axis=1), 0))
    cases[..., 1:] += disorder[:, None] * np.random.default_rng(SEED).standard_normal(cases[..., 1:].shape)
    for shift in range(2):
        parts = (
            profile.stated[shift] + (seen[axis].covariances[shift] if axis in seen else 0)
            for axis, profile in profiles.items()
        )
        prior = linalg.block_diag(*parts)
        noise = max(variances[shift, 0], variances[shift, 1:].mean())
        fitted = np.linalg.solve(
            noise * np.eye(len(prior)) + prior @ bases.T @ bases, prior @ (bases.T @ cases[:, shift])
        )
        changes[:, shift] -= everywhere @ fitted
    return changes
