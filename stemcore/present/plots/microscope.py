"""Figures of what was learned of the microscope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import plotly.graph_objects as go

from stemcore.checks.microscope import Microscope, microscope_of
from stemcore.data.columns import SITE_NAMES
from stemcore.data.image import Image
from stemcore.measure.measurement import Measurement
from stemcore.present import microscope_text
from stemcore.present.plots.style import DIVERGING, NEUTRAL, SITE_COLOURS, Panels
from stemcore.present.units import Unit, length_unit

_AXIS_LINES = ({"color": "#2B86C5"}, {"color": "#D55E00"})  # x and y

_MOST_SHAPES = 4  # side by side; the sentence has them all


def shapes_figure(microscope: Microscope, unit: Unit) -> go.Figure:
    shapes = microscope.shapes[:_MOST_SHAPES]
    count = len(shapes)
    panels = Panels(1, count + 1, 320)
    panels.axes(
        count, unit.label("Distance from the centre"), "Share of the height", "Mean profile", y={"range": [-0.1, 1.03]}
    )
    for site, shape in enumerate(shapes):
        steps, name = unit.scale * shape.steps, SITE_NAMES[site]
        panels.picture_axes(site, (unit.label("x"), unit.label("y")), f"{name} columns")
        levels = {"start": 0.05, "end": 0.95, "size": 0.15, "coloring": "heatmap"}
        style = {"colorscale": [[0, "black"], [1, "white"]], "zmin": 0, "zmax": 1, "showscale": False, "name": name}
        panels.add(
            site,
            "contour",
            x=steps,
            y=steps,
            z=shape.values,
            contours=levels,
            line={"color": SITE_COLOURS[site], "width": 1},
            **style,
        )
        middle = len(steps) // 2
        arms = [line[middle::way] for line in (shape.values[middle], shape.values[:, middle]) for way in (1, -1)]
        gaussian = np.exp(-0.5 * (shape.steps[middle:] / shape.width) ** 2)
        panels.add(
            count,
            x=steps[middle:],
            y=gaussian,
            name="Gaussian of the same width",
            line={"color": NEUTRAL, "dash": "dot"},
        )
        panels.add(
            count,
            x=steps[middle:],
            y=np.mean(arms, axis=0),
            name=f"{name}, learned",
            line={"color": SITE_COLOURS[site]},
        )
    return panels.figure()


def rows_figure(microscope: Microscope, measurement: Measurement, unit: Unit) -> go.Figure:
    panels, region = Panels(2, 1, 190), measurement.region
    axis, first = ("x", region.x0) if measurement.transposed else ("y", region.y0)
    for panel, (shifts, line) in enumerate(zip(microscope.shifts, _AXIS_LINES, strict=True)):
        panels.axes(
            panel, f"The row's {axis} (px)", unit.label(f"Shift in {'xy'[panel]}"), y={"matches": "y"} if panel else {}
        )
        panels.rule(panel, "y", 0)
        values = (unit.scale * shifts).astype(np.float32)
        panels.add(
            panel,
            x=first + np.arange(len(shifts)),
            y=values,
            line=line | {"width": 1},
            hovertemplate="%{x}: %{y:.2g}<extra></extra>",
        )
    panels.layout["margin"] |= {"t": 15}
    return panels.figure()


def noise_figure(microscope: Microscope) -> go.Figure:
    panels = Panels(1, 2)
    panels.axes(0, "Brightness (counts)", "Noise sd (counts)", "Growth with brightness", y={"rangemode": "tozero"})
    panels.add(0, x=microscope.levels, y=microscope.noise_sds, mode="lines+markers", line={"color": NEUTRAL})
    panels.axes(1, "Distance (px)", "Correlation", "Correlation between pixels", y={"range": [-0.2, 1.05]})
    for axis, values, line, dash in zip("xy", microscope.correlations, _AXIS_LINES, ("solid", "dash"), strict=True):
        panels.add(
            1,
            x=np.arange(len(values)),
            y=values,
            mode="lines+markers",
            name=f"Along {axis}",
            line=line | {"dash": dash},
        )
    return panels.figure()


def residuals_figure(microscope: Microscope) -> go.Figure:
    panels, limit = Panels(1, 2, 430), float(np.nanquantile(np.abs(microscope.before), 0.99))
    for panel, (title, values) in enumerate(
        (("Before: round Gaussians", microscope.before), ("After: as learned", microscope.after))
    ):
        panels.picture_axes(panel, ("x (px)", "" if panel else "y (px)"), title)
        place = {
            "x0": microscope.shown.x0,
            "y0": microscope.shown.y0,
            "zmin": -limit,
            "zmax": limit,
            "hoverinfo": "skip",
        }
        bar = {"showscale": panel == 1, "colorbar": panels.colour_bar(panel, "Residual (counts)")}
        panels.add(panel, "heatmap", z=values, colorscale=DIVERGING, **place, **bar)
    return panels.figure()


class View(NamedTuple):
    sentence: str
    figure: Callable[[], go.Figure] | None


def microscope_views(measurement: Measurement, image: Image) -> dict[str, View]:
    """By title, for the dashboard and the report alike."""
    found, unit = microscope_of(measurement, image), length_unit(image.pixel_size_nm)
    rows = (lambda: rows_figure(found, measurement, unit)) if found.shifts.any() else None
    return {
        "Learned shapes": View(microscope_text.describe_shapes(found, unit), lambda: shapes_figure(found, unit)),
        "Scan rows": View(microscope_text.describe_rows(found, measurement, unit), rows),
        "Noise": View(microscope_text.describe_noise(found, measurement), lambda: noise_figure(found)),
        "Residual image": View(microscope_text.describe_residuals(found), lambda: residuals_figure(found)),
    }
