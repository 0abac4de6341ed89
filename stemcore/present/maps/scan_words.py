"""What became of the scan's distortion and of the flagged columns, each in one sentence."""

import numpy as np

from stemcore.maps.crystal import CrystalMaps
from stemcore.measure.flags import MEANINGS
from stemcore.measure.measurement import Measurement

_NEXT_TIME = "; a second frame scanned at 90°, or a scan turned by 45° to any interface, would take it out"


def distortion_sentence(maps: CrystalMaps, advice: bool = True) -> str:
    found, calibration = maps.distortion, maps.survey.calibration
    along = [f"{100 * strain:.1g}% along {axis}" for axis, strain in zip("xy", found.strains, strict=True) if strain]
    left = f"about {' and '.join(along)}"
    if found.witness == "calibration" and calibration:
        rest = (
            f"; drift of {left} is left in the intervals"
            + advice * ", and a second frame scanned at 90° would take it out"
        )
        return f"The scan's distortion along its rows was taken out as {calibration.name} shows it{rest * bool(along)}."
    widened = f"{left}, which one frame cannot tell from strain along those axes, so the intervals include it{_NEXT_TIME * advice}."
    return {
        "steady": "The lattice shows no distortion by the scan.",
        "frame": f"The lattice's waviness puts the scan's distortion at {widened}",
        "reference": f"The reference region puts the scan's distortion at {widened}",
        "slanted": "The interface is slanted to the scan, so the scan's distortion was told from the strain and taken out.",
        "pair": "The frames were scanned at right angles, so the scan's distortion was told from the strain and taken out.",
    }.get(found.witness, "")


def flags_sentence(measurement: Measurement) -> str:
    flags = measurement.flags[~measurement.is_sound]
    if len(flags) == 0:
        return ""
    counts = {meaning: np.count_nonzero(flags & flag) for flag, meaning in MEANINGS.items()}
    reasons = ", ".join(f"{count:,} {meaning}" for meaning, count in counts.items() if count)
    return (
        f"{len(flags):,} of the {len(measurement.flags):,} columns {'are' if len(flags) > 1 else 'is'} flagged "
        f"({reasons}), marked × on the maps, and left out of means and slopes."
    )
