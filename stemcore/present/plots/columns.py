"""Each column's estimates, drawn on the image."""

import numpy as np
import plotly.graph_objects as go

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.infer.posterior import ColumnEstimates
from stemcore.infer.result import Result
from stemcore.locate.geometry import shortest_edge
from stemcore.present.plots.picture import (
    add_points,
    add_scale_bar,
    add_true_positions,
    make_backdrop,
    nearest_to_middle,
    picture_panels,
    polylines,
    region_around,
)
from stemcore.present.plots.style import MODEL_COLOURS, NEUTRAL, SITE_COLOURS, TRUTH_LINE, Panels, faded
from stemcore.present.units import length_unit
from stemcore.runtime.arrays import Floats

_RADIUS_95 = np.sqrt(-2 * np.log(0.05))
MOST_DETAILED = 900  # A columns drawn with ellipses or arrows
_DIMMED = 95  # of 255, so that what is drawn on the image stands out
_MOST_COLOURED = 30_000


def _estimates(result: Result) -> ColumnEstimates:
    assert result.column_estimates is not None
    return result.column_estimates


def _spacing(result: Result) -> float:
    return shortest_edge(result.columns.lattice_vectors_px)


def ellipses(centres: Floats, covariances: Floats) -> Floats:
    """(n, points, 2) outlines that hold 95% of each two-dimensional normal."""
    angles = np.linspace(0, 2 * np.pi, 25)
    variances, axes = np.linalg.eigh(covariances)
    circle = _RADIUS_95 * np.column_stack([np.cos(angles), np.sin(angles)])
    return centres[:, None] + np.einsum("nij,nj,kj->nki", axes, np.sqrt(np.maximum(variances, 0)), circle)


def positions_figure(result: Result, index: int | None = None) -> go.Figure:
    """The paper's figure 4 round one A column, which can be zoomed out, and a close-up of that column."""
    windows = result.windows
    assert windows is not None
    columns = _estimates(result).sites
    spacing = _spacing(result)
    index = int(nearest_to_middle(columns[A].mean[:, :2], 1)[0]) if index is None else index
    x, y = middle = columns[A].mean[index, :2]
    near = max(
        4 * np.sqrt(columns[A].covariance[index, :2, :2].max()), 1.3 * np.abs(windows.fits[A][index, :2] - middle).max()
    )
    panels = Panels(1, 2, 420)
    for panel, (title, reach, count) in enumerate(
        [("One cell", 0.72 * spacing, MOST_DETAILED), (f"A column {index}", near, 1)]
    ):
        shown = [nearest_to_middle(part.mean[:, :2], count, middle) for part in columns]
        region, view = (
            region_around(windows.image, columns[A].mean[shown[A], :2], spacing),
            (x - reach, y - reach, x + reach, y + reach),
        )
        panels.picture_axes(panel, title=title, view=view)
        make_backdrop(windows.image, region, white=_DIMMED).draw(panels, panel)
        if panel == 0:
            add_scale_bar(panels, view, windows.image.pixel_size_nm)
        size = 12 if panel else 4
        for site, rows in enumerate(shown):
            means, line = columns[site].mean[rows, :2], {"color": SITE_COLOURS[site], "width": 1.5 + panel}
            outlines = polylines(ellipses(means, columns[site].covariance[rows, :2, :2]))
            panels.add(panel, **outlines, name=f"{SITE_NAMES[site]}: 95% region", line=line, hoverinfo="skip")
            add_points(panels, means, "Estimate", {"color": MODEL_COLOURS["hierarchical"], "size": size}, panel)
            cross = {"symbol": "x-thin", "size": size, "line": {"color": MODEL_COLOURS["simple"], "width": 1.5 + panel}}
            add_points(panels, windows.fits[site][rows], "Least squares", cross, panel)
        add_true_positions(panels, result.truth, region, size + 3, panel)
    panels.layout["legend"]["itemsizing"] = "constant"
    return panels.figure()


def displacements_figure(result: Result) -> go.Figure:
    estimates = _estimates(result)
    spacing = _spacing(result)
    image = result.image
    rows = nearest_to_middle(_estimates(result).sites[A].mean[:, :2], MOST_DETAILED)
    moves, positions = estimates.regressors[rows, 2:], _estimates(result).sites[A].mean[rows, :2]
    lengths, starts = np.linalg.norm(moves, axis=1), positions - moves
    gain = max(1, round(0.6 * spacing / np.quantile(lengths, 0.95)))
    tips, panels = (
        starts + gain * moves,
        picture_panels(make_backdrop(image, region_around(image, positions, spacing), white=_DIMMED), 640),
    )
    outlines = polylines(ellipses(tips, gain**2 * estimates.regressor_covariance[rows, 2:, 2:]))
    panels.add(
        0,
        **outlines,
        name="95% region of the tip",
        line={"color": faded(SITE_COLOURS[A], 0.55), "width": 1},
        hoverinfo="skip",
    )
    back = -gain * moves * np.minimum(0.35, 0.16 * spacing / (gain * lengths))[:, None]
    side = 0.5 * back[:, ::-1] * (1, -1)
    arrows = polylines(np.stack([starts, tips, tips + back + side, tips, tips + back - side], axis=1))
    colour, unit = MODEL_COLOURS["hierarchical"], length_unit(image.pixel_size_nm)
    panels.add(0, **arrows, name=f"Displacement × {gain}", line={"color": colour, "width": 2}, hoverinfo="skip")
    hover = f"Displaced by %{{customdata:.3g}} {unit.name}<extra></extra>"
    add_points(
        panels,
        starts,
        "Centre of the B neighbours",
        {"color": colour, "size": 3},
        customdata=unit.scale * lengths,
        hovertemplate=hover,
    )
    if truth := result.truth:
        around = _estimates(result).sites[B].mean[result.columns.neighbours[rows], :2]
        true_moves = truth.nearest(positions)[:, :2] - truth.nearest(around)[..., :2].mean(axis=1)
        add_points(
            panels,
            starts + gain * true_moves,
            "True tip",
            {"color": "white", "size": 3, "line": {"color": NEUTRAL, "width": 1}},
            hoverinfo="skip",
            hovertemplate=None,
        )
    return panels.figure()


def brightness_figure(result: Result) -> go.Figure:
    columns = _estimates(result).sites[B]
    rows = nearest_to_middle(columns.mean[:, :2], _MOST_COLOURED)
    panels, points = Panels(2 if result.truth else 1, 2, 400), columns.mean[rows, :2]
    size = float(np.clip(270 * _spacing(result) / np.ptp(points, axis=0).max(), 2, 22))
    parts = [
        ("Height of each B column", columns.mean[rows, 2], "Viridis"),
        ("Its sd", np.sqrt(columns.covariance[rows, 2, 2]), "Cividis"),
    ]
    for panel, (title, values, scale) in enumerate(parts):
        panels.picture_axes(panel, ("x (px)", "" if panel else "y (px)"), title)
        marker = {
            "color": values,
            "colorscale": scale,
            "size": size,
            "colorbar": panels.colour_bar(panel, "counts" if panel else ""),
        }
        add_points(
            panels,
            points,
            title,
            marker,
            panel,
            showlegend=False,
            hovertemplate="%{marker.color:.4g} counts<extra></extra>",
        )
    if result.truth:
        true, (_, heights, _), (_, sds, _) = result.truth.nearest(points)[:, 2], *parts
        panels.axes(2, "True height (counts)", "Estimate ± sd (counts)", "Against the truth")
        bars = {"array": sds, "width": 0, "thickness": 0.6, "color": faded(SITE_COLOURS[B], 0.5)}
        panels.add(2, x=true, y=heights, mode="markers", error_y=bars, marker={"color": SITE_COLOURS[B], "size": 4})
        panels.add(2, x=[true.min(), true.max()], y=[true.min(), true.max()], name="Truth", line=TRUTH_LINE)
    return panels.figure()
