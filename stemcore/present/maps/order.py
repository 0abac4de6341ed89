"""Order in space: a map's periodic modes, and its correlation against distance."""

from typing import Any

import numpy as np
import pandas as pd

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.modes import Mode, local_amplitudes
from stemcore.maps.patterns.compare import SUBJECTS
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.maps import colours, keys
from stemcore.present.maps.sheet import Lines, Pane, Patches, Sheet
from stemcore.present.maps.words import along, degrees_of, two_digits, uncapitalised, unit_of, with_interval
from stemcore.present.plots.style import MODEL_COLOURS, NEUTRAL
from stemcore.present.units import DEGREES, long_unit
from stemcore.runtime.arrays import Flags, Floats

Found = tuple[str, int, Mode]  # of a quantity, at a site


def searched_modes(maps: CrystalMaps) -> list[Found]:
    """List the modes of the maps that the finding describes."""
    return [
        (name, site, mode)
        for subject, site in maps.described_subjects()
        for name in SUBJECTS[subject]
        for mode in maps.periodic_modes(name, site)
    ]


def mode_records(found: list[Found]) -> list[dict[str, Any]]:
    """List the modes' numbers in pixels. The wave vector is in cycles a cell along each lattice vector."""
    return [_mode_record(name, site, mode) for name, site, mode in found]


def _mode_record(name: str, site: int, mode: Mode) -> dict[str, Any]:
    q_1, q_2 = mode.frequency.tolist()
    q_1_sd, q_2_sd = mode.frequency_sd.tolist()
    cell_i, cell_j = mode.origin.astype(int).tolist()
    return {
        "quantity": name,
        "site": SITE_NAMES[site],
        "period_cells": mode.period_cells,
        "period_px": mode.period_px,
        "amplitude": mode.amplitude.value,
        "amplitude_sd": mode.amplitude.sd,
        "phase_deg": mode.phase_deg.value,
        "phase_deg_sd": mode.phase_deg.sd,
        "q_1": q_1,
        "q_2": q_2,
        "q_1_sd": q_1_sd,
        "q_2_sd": q_2_sd,
        "cell_i": cell_i,
        "cell_j": cell_j,
    }


def _period(maps: CrystalMaps, mode: Mode) -> str:
    length = two_digits(mode.period_px, long_unit(maps.pixel_size_nm))
    return f"{mode.period_cells:.1f} cells ({length}) {along(degrees_of(mode.vector))}"


def _whose(maps: CrystalMaps, name: str, site: int) -> str:
    title = "Brightness" if name == "height" else QUANTITIES[name].title
    return f"{maps.settings.name_of(site)}'s {uncapitalised(title)}"


def mode_sentence(maps: CrystalMaps, name: str, site: int, mode: Mode) -> str:
    size = with_interval(mode.amplitude, unit_of(maps, name))
    return f"{_whose(maps, name, site)} is modulated by {size} either way, with a period of {_period(maps, mode)}."


def modes_table(maps: CrystalMaps, found: list[Found]) -> pd.DataFrame:
    def wave_vector(mode: Mode) -> str:
        parts = zip(mode.frequency, Z_95 * mode.frequency_sd, strict=True)
        return ", ".join(f"{value:.3f} ± {reach:.3f}" if reach else f"{value:g}" for value, reach in parts)

    return pd.DataFrame(
        {
            "Mode of": _whose(maps, name, site),
            "Period": _period(maps, mode),
            "Wave vector (cycles a cell)": wave_vector(mode),
            "Amplitude": with_interval(mode.amplitude, unit_of(maps, name)),
            "Phase at the middle": with_interval(mode.phase_deg, DEGREES) if mode.phase_deg.sd else "–",
        }
        for name, site, mode in found
    )


def _local_amplitudes(maps: CrystalMaps, name: str, site: int, mode: Mode) -> tuple[Flags, Floats]:
    """Return which of the site's columns a mode was fitted to, and its amplitude at each, in the unit that is shown."""
    grid = maps.gridded(name, site)
    assert grid is not None
    return grid.kept, unit_of(maps, name).scale * local_amplitudes(grid, mode)


def mode_table(maps: CrystalMaps, name: str, site: int, mode: Mode) -> pd.DataFrame:
    """Tabulate what `mode_sheet` shows."""
    kept, amplitudes = _local_amplitudes(maps, name, site, mode)
    x, y = maps.survey.sites[site].points[kept].T
    return pd.DataFrame({"x": x, "y": y, "amplitude": amplitudes, "unit": unit_of(maps, name).name})


def mode_sheet(maps: CrystalMaps, name: str, site: int, mode: Mode) -> Sheet:
    """Map a mode's local amplitude."""
    kept, amplitudes = _local_amplitudes(maps, name, site, mode)
    largest = float(amplitudes.max())
    outlines = maps.survey.sites[site].outlines[kept]
    x0, y0 = outlines.min(axis=(0, 1))
    x1, y1 = outlines.max(axis=(0, 1))
    pane = Pane((x0, y0, x1, y1), pixel_sides=maps.survey.columns.pixel_sides)
    pane.patches.append(Patches(outlines, colours.on_scale(amplitudes / largest, colours.SEQUENTIAL), tiled=True))
    key = keys.bar_key((0, largest), colours.SEQUENTIAL, unit_of(maps, name).label("Local amplitude"), (False, False))
    return Sheet(f"{_whose(maps, name, site)}: the mode of {mode.period_cells:.1f} cells", pane, key)


def correlation_sentence(maps: CrystalMaps, name: str, site: int) -> str:
    """Give a quantity's correlation length, or say why it has none."""
    found = maps.correlation_in_space(name, site)
    unit = long_unit(maps.pixel_size_nm)
    whose = _whose(maps, name, site)
    if maps.periodic_modes(name, site):
        return f"{whose} is periodic, so no one correlation length describes it."
    if np.isnan(found.length):
        return f"{whose} is no more alike between neighbours than its errors make it."
    if np.isinf(found.high):
        return f"{whose} is correlated over more than {two_digits(found.low, unit)}; a larger frame would say how far."
    length, low, high = (two_digits(value, unit) for value in (found.length, found.low, found.high))
    return (
        f"{whose} has a correlation length of {length} (95% interval {low} to {high}), in {found.share:.0%} of its "
        "true variance."
    )


def correlation_table(maps: CrystalMaps, name: str, site: int) -> pd.DataFrame:
    """Tabulate what `correlation_sheet` shows."""
    found = maps.correlation_in_space(name, site)
    unit = long_unit(maps.pixel_size_nm)
    distances = {f"distance_{unit.name}": unit.scale * found.distances}
    return pd.DataFrame(distances | {"measured": found.measured, "without_errors": found.corrected})


def correlation_sheet(maps: CrystalMaps, name: str, site: int) -> Sheet:
    """Plot a quantity's correlation against distance, with and without its errors."""
    found = maps.correlation_in_space(name, site)
    unit = long_unit(maps.pixel_size_nm)
    x = unit.scale * found.distances
    farthest = x[-1]
    lowest = min(float(np.nanmin([found.measured, found.corrected])), 0)
    pane = Pane((-farthest / 50, lowest - 0.05, 1.02 * farthest, 1.05), (unit.label("Distance"), "Correlation"))
    pane.lines.append(Lines(np.array([[[0, 0], [farthest, 0]]]), NEUTRAL, 0.7))
    measured = np.column_stack([x, found.measured])[None]
    pane.lines.append(Lines(measured, MODEL_COLOURS["spatial"], 1, dashed=True, name="As measured"))
    if np.isfinite(found.corrected).all():
        corrected = np.column_stack([x, found.corrected])[None]
        pane.lines.append(Lines(corrected, MODEL_COLOURS["hierarchical"], 2, name="Without the errors", dots=True))
    return Sheet(f"{_whose(maps, name, site)}: correlation", pane)
