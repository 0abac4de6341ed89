"""What became of the scan's distortion and of the flagged columns, each in one sentence."""

import numpy as np

from stemcore.maps.crystal import CrystalMaps
from stemcore.measure.flags import MEANINGS
from stemcore.measure.measurement import Measurement

_TAKEN_OUT = "so the scan's distortion was told from the strain and taken out."


def distortion_sentence(maps: CrystalMaps, advice: bool = True) -> str:
    """Say what was done about the scan's distortion, with `advice` on what to record next time."""
    distortion = maps.distortion
    sizes = [float(f"{100 * strain:.1g}") for strain in distortion.strains]
    left = " and ".join(f"{size:g}% along {axis}" for axis, size in zip("xy", sizes, strict=True) if size)
    calibration = maps.survey.calibration
    if distortion.source == "calibration" and calibration:
        text = f"The scan's distortion along its rows was taken out as {calibration.name} shows it"
        if left:
            text += f"; drift of about {left} is in the intervals"
        if left and advice:
            text += ", and a frame at 90° would take that out"
        return f"{text}."
    widened = f"about {left}, which one frame cannot tell from strain, so the intervals include it"
    if advice:
        widened += "; a second frame at 90°, or a scan turned by 45° to any interface, would take it out"
    return {
        "steady": "The lattice shows no distortion by the scan.",
        "frame": f"The lattice's waviness puts the scan's distortion at {widened}.",
        "reference": f"The reference region puts the scan's distortion at {widened}.",
        "slanted": f"The interface is slanted to the scan, {_TAKEN_OUT}",
        "pair": f"The frames were scanned at right angles, {_TAKEN_OUT}",
    }.get(distortion.source, "")


def flags_sentence(measurement: Measurement) -> str:
    """Say how many columns are flagged and why, if any are."""
    flags = measurement.flags[~measurement.is_unflagged]
    if len(flags) == 0:
        return ""
    counts = {meaning: np.count_nonzero(flags & flag) for flag, meaning in MEANINGS.items()}
    reasons = ", ".join(f"{count:,} {meaning}" for meaning, count in counts.items() if count)
    return (
        f"{len(flags):,} of the {len(measurement.flags):,} columns {'are' if len(flags) > 1 else 'is'} flagged "
        f"({reasons}), marked × on the maps, and left out of means and slopes."
    )
