"""Reasons, in words, not to trust the maps' error bars."""

import numpy as np

from stemcore.data.columns import A
from stemcore.diagnostics.halves import stack_doubts
from stemcore.diagnostics.microscope import frame_doubts, microscope_of
from stemcore.maps.averages import mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.quantities import COMPONENTS
from stemcore.measure.support import has_quiet_gaps
from stemcore.runtime.memory import remembered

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


def map_doubts(maps: CrystalMaps) -> list[str]:
    survey, image, domains = maps.survey, maps.image, maps.segmentation()
    microscope, found = microscope_of(survey.measurement, image), frame_doubts(survey.measurement, image)
    if remembered(survey.measurement, "quiet gaps", lambda: has_quiet_gaps(image, survey.columns)):
        found.append(
            "The noise stops between the columns, as in the paper's simulated boxes, so the error bars cannot be "
            "trusted; use an image with noise all over."
        )
    elif microscope.correlations[:, 1].min() > _PROCESSED and not microscope.is_heavily_filtered:
        how_far = "may be too small"
        if domains and not (domains.scatter.is_all_noise or any(domain.alternation for domain in domains.domains)):
            ratio = domains.scatter.seen / domains.scatter.noise
            how_far = (
                f"cannot be trusted to be complete, and displacements scatter {ratio:.1f} times as far as they allow"
            )
        found.append(
            "The noise is correlated between pixels, as after registration or a filter, which can also move columns. "
            f"The error bars {how_far}; if a result rests on them, check it on the unprocessed frames."
        )
    if max(shape.asymmetry for shape in microscope.shapes) > _LOPSIDED and (apart := _apart_from_plain(maps)):
        found.append(
            "The columns are lopsided, so their centres depend on how they are fitted: plain Gaussians move the mean "
            f"displacement by {apart:.2g} px, beyond its interval. Differences within the frame are safer; check the "
            "tilt and the probe."
        )
    if maps.distortion.refused_calibration and survey.calibration:
        found.append(
            f"This frame does not have the distortion that {survey.calibration.name} shows, so that calibration was "
            "not used; record both with the same dwell time, flyback and scan rotation."
        )
    return found + stack_doubts(image, survey.columns)
