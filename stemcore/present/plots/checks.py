"""Figures that compare the model's assumptions with the image."""

import numpy as np
import plotly.graph_objects as go

from stemcore.checks.predictive import OUTLIER_SCORE, PredictiveChecks
from stemcore.checks.profiles import Traces
from stemcore.checks.variograms import Variogram
from stemcore.data.columns import AMPLITUDE, SITE_NAMES, A, B
from stemcore.present.plots.picture import Backdrop, add_points, picture_panels, polylines
from stemcore.present.plots.style import ALERT, DIVERGING, GREYS, NEUTRAL, SITE_COLOURS, Panels, faded, thinned

_MOST_TRACES = 1000


def traces_figure(traces: list[Traces]) -> go.Figure:
    """Draw the cuts through each site's columns, with their mean and its Gaussian fit."""
    panels = Panels(2, 2, 270)
    for panel, trace in enumerate(traces):
        site = SITE_NAMES[trace.site]
        colour = SITE_COLOURS[trace.site]
        panels.axes(panel, "Distance from the window's centre (px)", "Intensity (counts)", f"{site}, {trace.direction}")
        shown = thinned(trace.traces, _MOST_TRACES)
        lines = polylines(np.stack([np.broadcast_to(trace.steps, shown.shape), shown], axis=-1))
        faint = {"color": faded(NEUTRAL, 0.22), "width": 0.6}
        panels.add(panel, **lines, name="Each column", line=faint, hoverinfo="skip")
        panels.add(
            panel,
            x=trace.steps,
            y=trace.gaussian,
            name=f"Gaussian fit, {site}",
            line={"color": colour, "width": 2.5, "shape": "spline"},
        )
        marker = {"color": colour, "size": 8, "line": {"color": "black", "width": 1}}
        panels.add(panel, x=trace.steps, y=trace.mean, name=f"Mean, {site}", mode="markers", marker=marker)
    return panels.figure()


def residual_variograms_figure(checks: PredictiveChecks, is_measured: bool) -> go.Figure:
    """Draw the windows' residual variograms. Only a model of the windows has a curve of its own."""
    variograms = [site.variogram for site in checks.sites]
    if is_measured:
        return variograms_figure(variograms, "counts")
    return variograms_figure(variograms, "counts", "The model")


def variograms_figure(variograms: list[Variogram], unit: str, curve_name: str = "Exponential fit") -> go.Figure:
    panels = Panels(1, len(variograms))
    for panel, variogram in enumerate(variograms):
        panels.axes(panel, "Distance (px)", f"Semivariance ({unit}²)", variogram.label, y={"rangemode": "tozero"})
        distances = np.linspace(0, variogram.distances[-1], 80)
        panels.add(panel, x=distances, y=variogram.curve(distances), name=curve_name, line={"color": NEUTRAL})
        colour = SITE_COLOURS[B if variogram.label.startswith("B") else A]
        panels.add(
            panel,
            x=variogram.distances,
            y=variogram.semivariances,
            name=variogram.label,
            showlegend=False,
            mode="markers",
            marker={"color": colour, "size": 7},
        )
    return panels.figure()


def mean_residual_figure(checks: PredictiveChecks) -> go.Figure:
    panels = Panels(1, 2)
    shares = [100 * site.mean_residual / abs(site.columns[:, AMPLITUDE].mean()) for site in checks.sites]
    limit = max(3, *(np.abs(share).max() for share in shares))
    for panel, (site, share) in enumerate(zip(checks.sites, shares, strict=True)):
        panels.picture_axes(panel, ("x from the centre (px)", "y from the centre (px)"), f"{SITE_NAMES[panel]} windows")
        bar = {"showscale": panel == B, "colorbar": panels.colour_bar(panel, "Mean residual (% of height)")}
        panels.add(
            panel,
            "heatmap",
            x=site.pixels.steps,
            y=site.pixels.steps,
            z=share,
            zmin=-limit,
            zmax=limit,
            colorscale=DIVERGING,
            **bar,
        )
    return panels.figure()


def outliers_figure(backdrop: Backdrop, checks: PredictiveChecks) -> go.Figure:
    panels = picture_panels(backdrop, 480)
    for name, site, symbol in zip(SITE_NAMES[:2], checks.sites, ("circle-open", "diamond-open"), strict=True):
        label = f"{name} columns over {OUTLIER_SCORE} sd out ({site.outliers.sum()})"
        marker = {"color": ALERT, "size": 14, "symbol": symbol, "line": {"width": 2.5}}
        add_points(panels, site.columns[site.outliers], label, marker)
    panels.layout["showlegend"] = True
    return panels.figure()


def window_figure(checks: PredictiveChecks, site: int, index: int) -> go.Figure:
    """Draw the data, the fit and the residual of one window."""
    data, fit = checks.sites[site].window(index)
    pixels = checks.sites[site].pixels
    panels = Panels(1, 3, 280)
    x, y = pixels.centres[index, :, None] + pixels.steps
    limit = np.abs(data - fit).max()
    grey = {"colorscale": GREYS, "zmin": data.min(), "zmax": data.max()}
    parts = [
        ("Data", data, grey),
        ("Fit", fit, grey),
        ("Residual", data - fit, {"colorscale": DIVERGING, "zmin": -limit, "zmax": limit}),
    ]
    for panel, (title, values, colours) in enumerate(parts):
        panels.picture_axes(panel, ("x (px)", "" if panel else "y (px)"), title)
        bar = panels.colour_bar(panel, "Residual (counts)" if title == "Residual" else "")
        panels.add(panel, "heatmap", x=x, y=y, z=values, showscale=panel > 0, colorbar=bar, name=title, **colours)
    return panels.figure()
