"""What was learned of the microscope, in a sentence for each part."""

from stemcore.checks.microscope import ColumnShape, Microscope
from stemcore.data.columns import SITE_NAMES
from stemcore.measure.measurement import Measurement
from stemcore.present.units import Unit

WINDOWS_ONLY = (
    "The noise stops between the columns, as in the paper's simulated boxes, so the microscope cannot be learned from "
    "the whole frame; the models use the windows alone."
)
_WHITE = 0.05  # a correlation between adjacent pixels that changes nothing


def _length(value: float, unit: Unit) -> str:
    shortened = float(f"{unit.scale * value:.2g}")
    return f"{shortened:g} {unit.name}"


def _traits(shape: ColumnShape) -> str:
    traits = []
    if shape.ellipticity > 1.01:
        traits.append(f"{shape.ellipticity - 1:.0%} longer along {shape.angle_deg:.0f}°")
    if abs(shape.skirt) > 0.005:
        kind = "skirt" if shape.skirt > 0 else "dark ring"
        traits.append(f"with a {kind} of {abs(shape.skirt):.0%} of their height at three widths")
    if shape.asymmetry > 0.01:
        traits.append(f"lopsided by {shape.asymmetry:.0%}")
    return ", ".join(traits) or "round and Gaussian"


def describe_shapes(microscope: Microscope, unit: Unit) -> str:
    parts = [
        f"{name} columns are {_length(shape.width, unit)} wide (sd), {_traits(shape)}"
        for name, shape in zip(SITE_NAMES, microscope.shapes, strict=False)
    ]
    return f"{'; '.join(parts)}."


def describe_rows(microscope: Microscope, measurement: Measurement, unit: Unit) -> str:
    if not microscope.has_rows:
        return "No faults were found in the scan's rows, as in a steady scan or a registered image."
    parts = []
    if microscope.shifts.any():
        parts += [f"jitter of {_length(microscope.jitter, unit)}", f"wander of {_length(microscope.wander, unit)}"]
    if microscope.vibration:
        parts.append(f"vibration within a row of {_length(microscope.vibration, unit)}")
    if measurement.hum_period:
        parts.append(f"hum with a period of {measurement.hum_period:.1f} rows")
    if microscope.flicker >= 0.0005:
        parts.append(f"flicker of {microscope.flicker:.1%}")
    *others, last = parts or ["faint flicker"]
    faults = f"{', '.join(others)} and {last}" if others else last
    axis = "y" if measurement.rows_run_along_y else "x"
    return f"The scan's rows run along {axis}, and are corrected for {faults}."


def describe_noise(microscope: Microscope, measurement: Measurement) -> str:
    along_x, along_y = microscope.correlations[:, 1]  # between adjacent pixels
    weaker, stronger = sorted((along_x, along_y))
    if stronger < _WHITE:
        kind = "is independent from pixel to pixel"
    elif weaker < stronger / 2:
        axis = "x" if along_x > along_y else "y"
        kind = f"is smeared along {axis} (correlation {stronger:.2f}), as by a slow detector"
    else:
        kind = (
            f"is correlated between pixels ({along_x:.2f} in x, {along_y:.2f} in y), as after a filter or registration"
        )
    dark = microscope.noise_sds[0]
    bright = microscope.noise_sds[-1]
    spikes = f"; {len(measurement.spikes):,} spikes were masked" if len(measurement.spikes) else ""
    return f"The noise has an sd of {dark:.3g} between the columns and {bright:.3g} on them, and {kind}{spikes}."
