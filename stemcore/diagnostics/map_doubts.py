"""Reasons, in words, not to trust the maps' error bars."""

from stemcore.diagnostics.halves import stack_doubts
from stemcore.diagnostics.microscope import frame_doubts, microscope_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.measure.support import has_quiet_gaps
from stemcore.runtime.memory import remembered

_PROCESSED = 0.2  # the correlation between adjacent pixels along both axes; a slow detector gives it along one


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
    if maps.distortion.refused_calibration and survey.calibration:
        found.append(
            f"This frame does not have the distortion that {survey.calibration.name} shows, so that calibration was "
            "not used; record both with the same dwell time, flyback and scan rotation."
        )
    return found + stack_doubts(image, survey.columns)
