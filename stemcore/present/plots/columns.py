"""Each column's estimates, drawn on the image."""

from typing import NamedTuple

import numpy as np
import plotly.graph_objects as go

from stemcore.data.columns import AMPLITUDE, SITE_NAMES, A, B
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
    """Outline the region that holds 95% of each two-dimensional normal, as (n, points, 2)."""
    angles = np.linspace(0, 2 * np.pi, 25)
    variances, axes = np.linalg.eigh(covariances)
    circle = _RADIUS_95 * np.column_stack([np.cos(angles), np.sin(angles)])
    return centres[:, None] + np.einsum("nij,nj,kj->nki", axes, np.sqrt(np.maximum(variances, 0)), circle)


def positions_figure(result: Result, index: int | None = None) -> go.Figure:
    """Draw the paper's figure 4 round one A column, which can be zoomed out, beside a close-up of that column."""
    assert result.windows is not None
    a_columns = _estimates(result).sites[A]
    if index is None:
        index = int(nearest_to_middle(a_columns.mean[:, :2], 1)[0])
    middle = a_columns.mean[index, :2]
    largest_sd = np.sqrt(a_columns.covariance[index, :2, :2].max())
    to_least_squares = np.abs(result.windows.fits[A][index, :2] - middle).max()
    near = max(4 * largest_sd, 1.3 * to_least_squares)
    panels = Panels(1, 2, 420)
    cell = _Zoom("One cell", 0.72 * _spacing(result), MOST_DETAILED, marker_size=4, line_width=1.5)
    _add_positions(panels, 0, result, middle, cell)
    add_scale_bar(panels, _square_around(middle, cell.reach), result.image.pixel_size_nm)
    _add_positions(panels, 1, result, middle, _Zoom(f"A column {index}", near, 1, marker_size=12, line_width=2.5))
    panels.layout["legend"]["itemsizing"] = "constant"
    return panels.figure()


class _Zoom(NamedTuple):
    title: str
    reach: float  # px, from the middle to the edge
    most_columns: int  # of each site
    marker_size: int
    line_width: float


def _square_around(middle: Floats, reach: float) -> tuple[float, ...]:
    x, y = middle
    return x - reach, y - reach, x + reach, y + reach


def _add_positions(panels: Panels, panel: int, result: Result, middle: Floats, zoom: _Zoom) -> None:
    assert result.windows is not None
    sites = _estimates(result).sites
    shown = [nearest_to_middle(columns.mean[:, :2], zoom.most_columns, middle) for columns in sites]
    region = region_around(result.image, sites[A].mean[shown[A], :2], _spacing(result))
    panels.picture_axes(
        panel, title=zoom.title, view=_square_around(middle, zoom.reach), pixel_sides=result.columns.pixel_sides
    )
    make_backdrop(result.image, region, white=_DIMMED).draw(panels, panel)
    dot = {"color": MODEL_COLOURS["hierarchical"], "size": zoom.marker_size}
    cross_line = {"color": MODEL_COLOURS["simple"], "width": zoom.line_width}
    cross = {"symbol": "x-thin", "size": zoom.marker_size, "line": cross_line}
    for site, rows in enumerate(shown):
        means = sites[site].mean[rows, :2]
        outlines = polylines(ellipses(means, sites[site].covariance[rows, :2, :2]))
        line = {"color": SITE_COLOURS[site], "width": zoom.line_width}
        panels.add(panel, **outlines, name=f"{SITE_NAMES[site]}: 95% region", line=line, hoverinfo="skip")
        add_points(panels, means, "Estimate", dot, panel)
        add_points(panels, result.windows.fits[site][rows], "Least squares", cross, panel)
    add_true_positions(panels, result.truth, region, zoom.marker_size + 3, panel)


def _arrows(starts: Floats, moves: Floats, longest_head: float) -> Floats:
    """Outline each arrow as one line: along the shaft, to one barb, back to the tip and to the other barb."""
    tips = starts + moves
    head_shares = np.minimum(0.35, longest_head / np.linalg.norm(moves, axis=1))
    back = -moves * head_shares[:, None]
    side = 0.5 * back[:, ::-1] * (1, -1)
    return np.stack([starts, tips, tips + back + side, tips, tips + back - side], axis=1)


def displacements_figure(result: Result) -> go.Figure:
    """Draw each A column's displacement, enlarged, as an arrow from the centre of its B neighbours."""
    estimates = _estimates(result)
    spacing = _spacing(result)
    image = result.image
    rows = nearest_to_middle(estimates.sites[A].mean[:, :2], MOST_DETAILED)
    positions = estimates.sites[A].mean[rows, :2]
    sides = np.array(result.columns.pixel_sides)
    lengths = np.linalg.norm(estimates.regressors[rows, 2:], axis=1)
    moves = estimates.regressors[rows, 2:] / sides
    covariances = estimates.regressor_covariance[rows, 2:, 2:] / np.outer(sides, sides)
    starts = positions - moves
    gain = max(1, round(0.6 * spacing / np.quantile(lengths, 0.95)))
    panels = picture_panels(make_backdrop(image, region_around(image, positions, spacing), white=_DIMMED), 640)

    outlines = polylines(ellipses(starts + gain * moves, gain**2 * covariances))
    faint = {"color": faded(SITE_COLOURS[A], 0.55), "width": 1}
    panels.add(0, **outlines, name="95% region of the tip", line=faint, hoverinfo="skip")

    colour = MODEL_COLOURS["hierarchical"]
    arrows = polylines(_arrows(starts, gain * moves, 0.16 * spacing))
    panels.add(0, **arrows, name=f"Displacement × {gain}", line={"color": colour, "width": 2}, hoverinfo="skip")
    unit = length_unit(result.pixel_size_nm)
    add_points(
        panels,
        starts,
        "Centre of the B neighbours",
        {"color": colour, "size": 3},
        customdata=unit.scale * lengths,
        hovertemplate=f"Displaced by %{{customdata:.3g}} {unit.name}<extra></extra>",
    )
    if truth := result.truth:
        neighbours = estimates.sites[B].mean[result.columns.neighbours[rows], :2]
        true_moves = truth.nearest(positions)[:, :2] - truth.nearest(neighbours)[..., :2].mean(axis=1)
        marker = {"color": "white", "size": 3, "line": {"color": NEUTRAL, "width": 1}}
        add_points(panels, starts + gain * true_moves, "True tip", marker, hoverinfo="skip", hovertemplate=None)
    return panels.figure()


def brightness_figure(result: Result) -> go.Figure:
    """Map each B column's height and its sd, and plot them against the truth if that is known."""
    columns = _estimates(result).sites[B]
    rows = nearest_to_middle(columns.mean[:, :2], _MOST_COLOURED)
    points = columns.mean[rows, :2]
    heights = columns.mean[rows, AMPLITUDE]
    sds = np.sqrt(columns.covariance[rows, AMPLITUDE, AMPLITUDE])
    size = float(np.clip(270 * _spacing(result) / np.ptp(points, axis=0).max(), 2, 22))
    panels = Panels(2 if result.truth else 1, 2, 400)
    hover = "%{marker.color:.4g} counts<extra></extra>"
    parts = [("Height of each B column", heights, "Viridis"), ("Its sd", sds, "Cividis")]
    for panel, (title, values, scale) in enumerate(parts):
        panels.picture_axes(panel, ("x (px)", "" if panel else "y (px)"), title, pixel_sides=result.columns.pixel_sides)
        bar = panels.colour_bar(panel, "counts" if panel else "")
        marker = {"color": values, "colorscale": scale, "size": size, "colorbar": bar}
        add_points(panels, points, title, marker, panel, showlegend=False, hovertemplate=hover)
    if result.truth:
        true = result.truth.nearest(points)[:, AMPLITUDE]
        panels.axes(2, "True height (counts)", "Estimate ± sd (counts)", "Against the truth")
        bars = {"array": sds, "width": 0, "thickness": 0.6, "color": faded(SITE_COLOURS[B], 0.5)}
        panels.add(2, x=true, y=heights, mode="markers", error_y=bars, marker={"color": SITE_COLOURS[B], "size": 4})
        ends = [true.min(), true.max()]
        panels.add(2, x=ends, y=ends, name="Truth", line=TRUTH_LINE)
    return panels.figure()
