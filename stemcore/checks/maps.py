"""Checks of the maps' error bars."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.frame import frame_checks
from stemcore.checks.microscope import microscope_of
from stemcore.checks.records import Check, any_blocks_verdict, warning, worst_first
from stemcore.data.columns import A
from stemcore.maps.averages import mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import COMPONENTS

_LOPSIDED = 0.03  # of a column's height
_APART = 3.0  # sds


def _apart_from_plain(maps: CrystalMaps) -> float:
    """Give A's mean displacement's distance from that of the locator's Gaussians, in pixels; 0 if chance allows it."""
    if maps.settings.less != "nothing" or not maps.domain_count:
        return 0.0
    differences = []
    is_apart = False
    for name in COMPONENTS:
        field = maps.averaged(name, A)
        plain = maps.plain_values(name, A)
        has_both = field.defined & np.isfinite(plain)
        if not has_both.any():
            continue
        measured = mean_of(field, has_both)
        difference = plain[has_both].mean() - measured.value
        plain_sd = plain[has_both].std() / np.sqrt(has_both.sum())
        differences.append(difference)
        if abs(difference) > _APART * np.hypot(measured.sd, plain_sd):
            is_apart = True
    return float(np.linalg.norm(differences)) if is_apart else 0.0


def map_checks(maps: CrystalMaps) -> tuple[Check, ...]:
    """Run every check of the maps, and list those that have something to say, worst first."""
    checks = list(frame_checks(maps.survey, maps.image))
    if not any_blocks_verdict(checks):
        checks += _lopsided(maps)
        checks += _calibration(maps)
    return worst_first(checks)


def _lopsided(maps: CrystalMaps) -> Iterator[Check]:
    shapes = microscope_of(maps.survey.measurement, maps.image).shapes
    if max(shape.asymmetry for shape in shapes) <= _LOPSIDED:
        return
    if apart := _apart_from_plain(maps):
        yield warning(
            "lopsided",
            f"The columns are lopsided, so plain Gaussians move the mean displacement by {apart:.2g} px, beyond its "
            "interval; differences within the frame are safer, and check the tilt and the probe.",
        )


def _calibration(maps: CrystalMaps) -> Iterator[Check]:
    calibration = maps.survey.calibration
    if calibration and maps.distortion.refused_calibration:
        yield warning(
            "other_scan",
            f"This frame does not have the distortion that {calibration.name} shows, so that calibration was not used; "
            "record both with the same dwell time, flyback and scan rotation.",
        )
