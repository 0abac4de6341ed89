"""Order in space: a map's periodic modes, and its correlation against distance."""

from typing import Any

import numpy as np
import pandas as pd

from stemcore.data.columns import SITE_NAMES, A
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.modes import Mode, local_amplitudes
from stemcore.maps.patterns.compare import SUBJECTS
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.maps import colours, keys
from stemcore.present.maps.sheet import Lines, Pane, Patches, Sheet
from stemcore.present.maps.words import along, degrees_of, two_digits, unit_of, with_interval
from stemcore.present.plots.style import MODEL_COLOURS, NEUTRAL
from stemcore.present.units import Unit, long_unit

Found = tuple[str, int, Mode]  # of a quantity, at a site


def searched_modes(maps: CrystalMaps) -> list[Found]:
    """Of the maps that the finding describes."""
    asked = [("displacement", A), ("spacing", maps.survey.cell_site)]
    asked += [("height", site) for site in range(len(maps.survey.sites))]
    return [
        (name, site, mode)
        for subject, site in asked
        for name in SUBJECTS[subject]
        for mode in maps.periodic_modes(name, site)
    ]


def mode_records(found: list[Found]) -> list[dict[str, Any]]:
    """In pixels; the wave vector is in cycles a cell along each lattice vector."""
    return [
        {"quantity": name, "site": SITE_NAMES[site], "period_cells": mode.period_cells, "period_px": mode.period_px}
        | {"amplitude": mode.amplitude.value, "amplitude_sd": mode.amplitude.sd}
        | {"phase_deg": mode.phase_deg.value, "phase_deg_sd": mode.phase_deg.sd}
        | dict(
            zip(
                ("q_1", "q_2", "q_1_sd", "q_2_sd"), [*mode.frequency.tolist(), *mode.frequency_sd.tolist()], strict=True
            )
        )
        | dict(zip(("cell_i", "cell_j"), map(int, mode.origin), strict=True))
        for name, site, mode in found
    ]


def _period(maps: CrystalMaps, mode: Mode) -> str:
    length = two_digits(mode.period_px, long_unit(maps.pixel_size_nm))
    return f"{mode.period_cells:.1f} cells ({length}) {along(degrees_of(mode.vector))}"


def _whose(maps: CrystalMaps, name: str, site: int) -> str:
    title = "Brightness" if name == "height" else QUANTITIES[name].title
    return f"{maps.settings.name_of(site)}'s {title[0].lower()}{title[1:]}"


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
            "Phase at the middle": with_interval(mode.phase_deg, Unit(1.0, "°")) if mode.phase_deg.sd else "–",
        }
        for name, site, mode in found
    )


def mode_table(maps: CrystalMaps, name: str, site: int, mode: Mode) -> pd.DataFrame:
    grid, unit = maps.gridded(name, site), unit_of(maps, name)
    assert grid is not None
    x, y = maps.survey.sites[site].points[grid.kept].T
    return pd.DataFrame({"x": x, "y": y, "amplitude": unit.scale * local_amplitudes(grid, mode), "unit": unit.name})


def mode_sheet(maps: CrystalMaps, name: str, site: int, mode: Mode) -> Sheet:
    grid, unit = maps.gridded(name, site), unit_of(maps, name)
    assert grid is not None
    sizes, outlines = unit.scale * local_amplitudes(grid, mode), maps.survey.sites[site].outlines[grid.kept]
    (x0, y0), (x1, y1) = outlines.min(axis=(0, 1)), outlines.max(axis=(0, 1))
    pane = Pane((x0, y0, x1, y1))
    pane.patches.append(Patches(outlines, colours.on_scale(sizes / sizes.max(), colours.SEQUENTIAL), tiled=True))
    key = keys.bar_key((0, float(sizes.max())), colours.SEQUENTIAL, unit.label("Local amplitude"), (False, False))
    return Sheet(f"{_whose(maps, name, site)}: the mode of {mode.period_cells:.1f} cells", pane, key)


def correlation_sentence(maps: CrystalMaps, name: str, site: int) -> str:
    found, unit, whose = maps.correlation_in_space(name, site), long_unit(maps.pixel_size_nm), _whose(maps, name, site)
    if maps.periodic_modes(name, site):
        return f"{whose} is periodic, so no one correlation length describes it."
    if np.isnan(found.length):
        return f"{whose} is no more alike between neighbours than its errors make it."
    if np.isinf(found.high):
        return f"{whose} is correlated over more than {two_digits(found.low, unit)}; a larger frame would say how far."
    length, low, high = (two_digits(value, unit) for value in found[:3])
    return (
        f"{whose} has a correlation length of {length} (95% interval {low} to {high}), in {found.share:.0%} of its "
        "true variance."
    )


def correlation_table(maps: CrystalMaps, name: str, site: int) -> pd.DataFrame:
    found, unit = maps.correlation_in_space(name, site), long_unit(maps.pixel_size_nm)
    distances = {f"distance_{unit.name}": unit.scale * found.distances}
    return pd.DataFrame(distances | {"measured": found.measured, "without_errors": found.corrected})


def correlation_sheet(maps: CrystalMaps, name: str, site: int) -> Sheet:
    found, unit = maps.correlation_in_space(name, site), long_unit(maps.pixel_size_nm)
    x, lowest = unit.scale * found.distances, min(float(np.nanmin([found.measured, found.corrected])), 0)
    pane = Pane((-x[-1] / 50, lowest - 0.05, 1.02 * x[-1], 1.05), (unit.label("Distance"), "Correlation"))
    pane.lines.append(Lines(np.array([[[0, 0], [x[-1], 0]]]), NEUTRAL, 0.7))
    pane.lines.append(
        Lines(np.column_stack([x, found.measured])[None], MODEL_COLOURS["spatial"], 1, True, "As measured")
    )
    if np.isfinite(found.corrected).all():
        corrected = np.column_stack([x, found.corrected])[None]
        pane.lines.append(Lines(corrected, MODEL_COLOURS["hierarchical"], 2, name="Without the errors", dots=True))
    return Sheet(f"{_whose(maps, name, site)}: correlation", pane)
