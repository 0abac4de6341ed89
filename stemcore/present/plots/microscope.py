"""Figures of what was learned of the microscope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import plotly.graph_objects as go

from stemcore.checks.microscope import ColumnShape, Microscope, microscope_of
from stemcore.checks.square_pixels import microscope_in_square_pixels
from stemcore.data.columns import SITE_NAMES
from stemcore.data.image import Image
from stemcore.data.pixels import sides_of
from stemcore.measure.measurement import Measurement
from stemcore.present import microscope_text
from stemcore.present.plots.style import GREYS, NEUTRAL, SITE_COLOURS, Panels
from stemcore.present.units import Unit, length_unit

_AXIS_LINES = ({"color": "#2B86C5"}, {"color": "#D55E00"})  # x and y

_MOST_SHAPES = 4  # side by side; the sentence has them all


def shapes_figure(microscope: Microscope, unit: Unit) -> go.Figure:
    """Draw each site's learned shape, and their profiles together in a last panel."""
    shapes = microscope.shapes[:_MOST_SHAPES]
    last = len(shapes)
    panels = Panels(1, last + 1, 320)
    distance = unit.label("Distance from the centre")
    panels.axes(last, distance, "Share of the height", "Mean profile", y={"range": [-0.1, 1.03]})
    for site, shape in enumerate(shapes):
        _add_contours(panels, site, shape, unit)
        _add_profile(panels, last, site, shape, unit)
    return panels.figure()


def _add_contours(panels: Panels, site: int, shape: ColumnShape, unit: Unit) -> None:
    panels.picture_axes(site, (unit.label("x"), unit.label("y")), f"{SITE_NAMES[site]} columns")
    panels.add(
        site,
        "contour",
        x=unit.scale * shape.steps,
        y=unit.scale * shape.steps,
        z=shape.values,
        contours={"start": 0.05, "end": 0.95, "size": 0.15, "coloring": "heatmap"},
        line={"color": SITE_COLOURS[site], "width": 1},
        colorscale=GREYS,
        zmin=0,
        zmax=1,
        showscale=False,
        name=SITE_NAMES[site],
    )


def _add_profile(panels: Panels, panel: int, site: int, shape: ColumnShape, unit: Unit) -> None:
    """Draw the mean of the four arms from a shape's centre, beside a Gaussian."""
    middle = len(shape.steps) // 2
    row = shape.values[middle]
    column = shape.values[:, middle]
    profile = np.mean([row[middle:], row[middle::-1], column[middle:], column[middle::-1]], axis=0)
    distances = shape.steps[middle:]
    gaussian = np.exp(-0.5 * (distances / shape.width) ** 2)
    x = unit.scale * distances
    panels.add(panel, x=x, y=gaussian, name="Gaussian of the same width", line={"color": NEUTRAL, "dash": "dot"})
    panels.add(panel, x=x, y=profile, name=f"{SITE_NAMES[site]}, learned", line={"color": SITE_COLOURS[site]})


def rows_figure(microscope: Microscope, measurement: Measurement, unit: Unit) -> go.Figure:
    """Draw each scan row's shift in x, above that in y."""
    panels = Panels(2, 1, 190)
    x_title = "The row's x (px)" if measurement.transposed else "The row's y (px)"
    first_row = measurement.region.x0 if measurement.transposed else measurement.region.y0
    for panel, (axis, shifts, line) in enumerate(zip("xy", microscope.shifts, _AXIS_LINES, strict=True)):
        panels.axes(panel, x_title, unit.label(f"Shift in {axis}"), y={"matches": "y"} if panel else {})
        panels.rule(panel, "y", 0)
        panels.add(
            panel,
            x=first_row + np.arange(len(shifts)),
            y=(unit.scale * shifts).astype(np.float32),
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


class View(NamedTuple):
    """One part of the microscope: a sentence, and the function that draws it if there is anything to draw."""

    sentence: str
    figure: Callable[[], go.Figure] | None


def microscope_views(measurement: Measurement, image: Image) -> dict[str, View]:
    """Give each part of the microscope under its title, for the dashboard and the report alike."""
    found = microscope_in_square_pixels(microscope_of(measurement, image), sides_of(image.pixel_size_nm))
    unit = length_unit(image.pixel_size_nm)
    rows = (lambda: rows_figure(found, measurement, unit)) if found.shifts.any() else None
    return {
        "Learned shapes": View(microscope_text.describe_shapes(found, unit), lambda: shapes_figure(found, unit)),
        "Scan rows": View(microscope_text.describe_rows(found, measurement, unit), rows),
        "Noise": View(microscope_text.describe_noise(found, measurement), lambda: noise_figure(found)),
    }
