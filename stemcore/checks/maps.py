"""Checks of the maps' error bars."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.frame import frame_checks
from stemcore.checks.microscope import microscope_of
from stemcore.checks.records import Check, warning, worst_first
from stemcore.data.columns import A
from stemcore.maps.averages import mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import COMPONENTS

_PROCESSED = 0.2  # the correlation between adjacent pixels along both axes; a slow detector gives it along one
_LOPSIDED, _APART = 0.03, 3.0  # of a column's height; and sds


def _apart_from_plain(maps: CrystalMaps) -> float:
    """How far A's mean displacement is from that of the locator's Gaussians, in pixels; 0 if chance allows it."""
    steps, is_apart = [], False
    for name in COMPONENTS if maps.settings.less == "nothing" and maps.domain_count else ():
        field, plain = maps.averaged(name, A), maps.plain_values(name, A)
        if (both := field.defined & np.isfinite(plain)).any():
            ours = mean_of(field, both)
            steps.append(plain[both].mean() - ours.value)
            is_apart |= abs(steps[-1]) > _APART * np.hypot(ours.sd, plain[both].std() / np.sqrt(both.sum()))
    return float(np.linalg.norm(steps)) * is_apart


def map_checks(maps: CrystalMaps) -> tuple[Check, ...]:
    found = list(frame_checks(maps.survey, maps.image))
    if not any(check.blocks_verdict for check in found):
        found += [] if any(check.code == "quiet_gaps" for check in found) else _correlated_noise(maps)
        found += [*_lopsided(maps), *_calibration(maps)]
    return worst_first(found)


def _correlated_noise(maps: CrystalMaps) -> Iterator[Check]:
    if microscope_of(maps.survey.measurement, maps.image).correlations[:, 1].min() <= _PROCESSED:
        return
    yield warning(
        "filtered",
        "The noise is correlated between pixels, as after registration or a filter, which can also move columns, so "
        "the error bars may be too small; if a result rests on them, check it on the unprocessed frames.",
    )


def _lopsided(maps: CrystalMaps) -> Iterator[Check]:
    shapes = microscope_of(maps.survey.measurement, maps.image).shapes
    if max(shape.asymmetry for shape in shapes) > _LOPSIDED and (apart := _apart_from_plain(maps)):
        yield warning(
            "lopsided",
            f"The columns are lopsided, so plain Gaussians move the mean displacement by {apart:.2g} px, beyond its "
            "interval; differences within the frame are safer, and check the tilt and the probe.",
        )


def _calibration(maps: CrystalMaps) -> Iterator[Check]:
    if maps.distortion.refused_calibration and (calibration := maps.survey.calibration):
        yield warning(
            "other_scan",
            f"This frame does not have the distortion that {calibration.name} shows, so that calibration was not used; "
            "record both with the same dwell time, flyback and scan rotation.",
        )
