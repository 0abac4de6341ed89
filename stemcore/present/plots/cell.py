"""The mean cell, with its sites."""

import numpy as np
import plotly.graph_objects as go

from stemcore.data.columns import SITE_NAMES, Columns
from stemcore.data.image import Image, nan_at_gaps
from stemcore.locate.geometry import THREE_BY_THREE
from stemcore.locate.matching import Detail
from stemcore.present.plots.picture import add_points, polylines, region_around, site_marker
from stemcore.present.plots.style import NEUTRAL, Panels

_SAMPLES = 90
_MOST_CELLS = 400


def mean_cell_figure(image: Image, columns: Columns, drag: str | bool = False) -> go.Figure:
    """Of the largest grain, in pixels from one of its `anchor` columns."""
    vectors, rows = columns.lattice_vectors_px, columns.rows[columns.anchor]
    points = columns.positions[rows[columns.grain[rows] == 0]]
    points = points[np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1))[:_MOST_CELLS]]
    outline = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) @ vectors
    middle, reach = outline[2] / 2, 0.85 * np.ptp(outline, axis=0).max()
    region = region_around(image, points, reach)
    pixels = nan_at_gaps(image, region)
    cell = Detail(np.nan_to_num(pixels, nan=float(np.nanmean(pixels))), vectors).mean_cell(points - region[:2], vectors)
    x, y = middle[:, None] + np.linspace(-reach, reach, _SAMPLES)

    panels = Panels(row_height=300)
    panels.picture_axes(0, view=(x[0], y[0], x[-1], y[-1]))
    values = cell.at(np.dstack(np.meshgrid(x, y)) @ np.linalg.inv(vectors)).astype(np.float32)
    panels.add(
        0,
        "heatmap",
        x=x,
        y=y,
        z=values,
        colorscale=[[0, "black"], [1, "white"]],
        zsmooth="best",
        showscale=False,
        hoverinfo="skip",
    )
    panels.add(0, **polylines(outline[None]), line={"color": NEUTRAL, "width": 1.5}, hoverinfo="skip")
    for site, fraction in enumerate(columns.fractions):
        places = (fraction % 1 + THREE_BY_THREE) @ vectors
        add_points(panels, places[np.abs(places - middle).max(axis=1) < reach], SITE_NAMES[site], site_marker(site, 10))
    panels.layout |= {"dragmode": drag, "selectdirection": "any"}
    return panels.figure()
