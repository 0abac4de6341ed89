"""Figures of the draws: one model's chains, and the models side by side."""

import math
from typing import Any

import numpy as np
import plotly.graph_objects as go

from stemcore.infer.convergence import autocovariance
from stemcore.infer.posterior import Summary
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.present.finding import scaled
from stemcore.present.plots.style import (
    MODEL_COLOURS,
    MODEL_DASHES,
    MODEL_SYMBOLS,
    NEUTRAL,
    TRUTH_LINE,
    Panels,
    faded,
    literal,
    thinned,
)
from stemcore.present.questions import variable_title
from stemcore.present.tables import common_parameters, true_values
from stemcore.present.units import Unit, length_unit, quantity_unit, unit_of
from stemcore.runtime.arrays import Floats

_MOST_TRACE_POINTS = 600
_MOST_LAGS = 30
_MOST_SCATTERED = 3000


def density(draws: Floats) -> tuple[Floats, Floats]:
    """Estimate the density with a Gaussian kernel, over the bulk only, so that a long tail does not flatten it."""
    lowest, lower_quartile, upper_quartile, highest = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])
    spread = min(draws.std(), (upper_quartile - lower_quartile) / 1.34) or draws.std() or 1e-3
    low = max(lowest, lower_quartile - 5 * spread)
    high = min(highest, upper_quartile + 5 * spread)
    bandwidth = 1.2 * spread * draws.size**-0.2
    counts, edges = np.histogram(draws, 160, (low - 3 * bandwidth, high + 3 * bandwidth))
    middles = (edges[1:] + edges[:-1]) / 2
    weights = np.exp(-0.5 * ((middles - middles[:, None]) / bandwidth) ** 2) / (bandwidth * np.sqrt(2 * np.pi))
    possible = (middles >= draws.min() - bandwidth / 2) & (middles <= draws.max() + bandwidth / 2)
    return middles[possible], (weights @ counts / draws.size)[possible]


def _add_density(panels: Panels, panel: int, model: str, draws: Floats) -> None:
    x, y = density(draws)
    line = {"color": MODEL_COLOURS[model], "dash": MODEL_DASHES[model]}
    panels.add(
        panel,
        x=x,
        y=y,
        name=MODEL_TITLES[model],
        line=line,
        fill="tozeroy",
        fillcolor=faded(MODEL_COLOURS[model], 0.15),
    )


def _add_chains(panels: Panels, panel: int, model: str, draws: Floats) -> None:
    kept = np.arange(0, draws.shape[1], max(1, draws.shape[1] // _MOST_TRACE_POINTS))
    for chain, values in enumerate(draws, 1):
        line = {"color": faded(MODEL_COLOURS[model], 0.65), "width": 0.8}
        hover = f"chain {chain}, draw %{{x}}: %{{y:.4g}}<extra></extra>"
        panels.add(panel, x=kept + 1, y=values[kept].astype(np.float32), line=line, hovertemplate=hover)


def _add_autocorrelation(panels: Panels, panel: int, model: str, draws: Floats) -> None:
    covariances = autocovariance(draws).mean(axis=0)[:_MOST_LAGS]
    correlations = covariances / (covariances[0] or 1)
    marker = {"color": MODEL_COLOURS[model]}
    panels.add(panel, "bar", x=np.arange(len(correlations)), y=correlations, marker=marker, showlegend=False, name="")


def _true_value(result: Result, name: str) -> float | None:
    """Give a parameter's true value in the unit that it is shown in, if it has one."""
    true = true_values(result).get(name)
    return None if true is None else unit_of(result, name).scale * true


def _mark_truth(panels: Panels, panel: int, axis: str, result: Result, name: str) -> None:
    true = _true_value(result, name)
    if true is not None:
        panels.rule(panel, axis, true, "Truth")


def chains_figure(result: Result, model: str, names: list[str]) -> go.Figure:
    """Draw a row for each parameter, with its trace, density and autocorrelation."""
    panels = Panels(len(names), 3, 220, widths=(2, 1.2, 1))
    for row, name in enumerate(names):
        trace_panel, density_panel, lag_panel = range(3 * row, 3 * row + 3)
        unit = unit_of(result, name)
        draws = unit.scale * result.draws(name, model)
        panels.axes(trace_panel, "Draw", unit.label(name))
        panels.axes(density_panel, unit.label(name), "Density")
        panels.axes(lag_panel, "Lag (draws)", "Autocorrelation", y={"range": [-0.5, 1.02]})
        _add_chains(panels, trace_panel, model, draws)
        _add_density(panels, density_panel, model, draws)
        _add_autocorrelation(panels, lag_panel, model, draws)
        _mark_truth(panels, trace_panel, "y", result, name)
        _mark_truth(panels, density_panel, "x", result, name)
    return panels.figure()


def live_figure(traces: dict[str, Floats], truth: float | None) -> go.Figure:
    """Draw each model's chains of alpha1 while they run."""
    panels = Panels(1, len(traces), 220)
    for panel, (model, draws) in enumerate(traces.items()):
        panels.axes(panel, "Draw", "alpha1", MODEL_TITLES[model], y={"matches": "y"} if panel else {})
        _add_chains(panels, panel, model, draws)
        if truth is not None:
            panels.rule(panel, "y", truth, "Truth")
    return panels.figure()


def densities_figure(result: Result) -> go.Figure:
    """Draw each model's posterior of each parameter, as in the paper's figure 3."""
    names = common_parameters(result)
    panels = Panels(math.ceil(len(names) / 3), 3, 260)
    for panel, name in enumerate(names):
        unit = unit_of(result, name)
        panels.axes(panel, unit.label(name), "Density")
        for model, posterior in result.posteriors.items():
            if name in posterior.draws:
                _add_density(panels, panel, model, unit.scale * posterior.draws[name])
        _mark_truth(panels, panel, "x", result, name)
    return panels.figure()


def forest_figure(rows: list[tuple[str, str, Summary]], truth: float | None, label: str = "alpha1") -> go.Figure:
    """Draw a slope with its 95% interval for each (label, model, summary)."""
    panels = Panels(row_height=50 + 45 * len(rows))
    ticks = {
        "tickvals": list(range(len(rows))),
        "ticktext": [name for name, _, _ in rows],
        "range": [len(rows) - 0.4, -0.6],
        "showgrid": False,
    }
    ends = [0, truth or 0, *(end for *_, slope in rows for end in (slope.hpd_low, slope.hpd_high))]
    margin = 0.06 * (np.ptp(ends) or 1)
    panels.axes(
        0, f"{label}, with its 95% interval", "", x={"range": [min(ends) - margin, max(ends) + margin]}, y=ticks
    )
    for place, (_, model, slope) in enumerate(rows):
        colour = MODEL_COLOURS[model]
        panels.add(
            0,
            x=[slope.hpd_low, slope.hpd_high],
            y=[place, place],
            line={"color": colour, "width": 4},
            hovertemplate="%{x:.3g}<extra></extra>",
        )
        marker = {"color": colour, "size": 14, "symbol": MODEL_SYMBOLS[model]}
        panels.add(0, x=[slope.mean], y=[place], mode="markers", marker=marker, hovertemplate="%{x:.3g}<extra></extra>")
    panels.rule(0, "x", 0)
    if truth is not None:
        panels.rule(0, "x", truth, "Truth")
    panels.layout["showlegend"] = True
    return panels.figure()


def true_slope(result: Result) -> float | None:
    return _true_value(result, result.best.slope_name)


def slopes_figure(result: Result) -> go.Figure:
    """Draw each model's slope with its interval."""
    name = result.best.slope_name
    unit = unit_of(result, name)
    rows = [(MODEL_TITLES[model], model, scaled(found.slope, unit)) for model, found in result.posteriors.items()]
    return forest_figure(rows, true_slope(result), unit.label(name))


def sensitivity_figure(result: Result, slopes: dict[str, Summary]) -> go.Figure:
    return forest_figure([(label, "hierarchical", slope) for label, slope in slopes.items()], true_slope(result))


def _regression_axes(result: Result) -> list[tuple[str, Unit]]:
    """Give the title and unit of the covariate, and then of the response."""
    if result.windows is None:
        names = (result.question.covariate, result.question.response)
        return [(literal(variable_title(name)), quantity_unit(name, result.pixel_size_nm)) for name in names]
    unit = length_unit(result.pixel_size_nm)
    return [("Offset of the weighted B centre", unit), ("A displacement", unit)]


def regression_figure(result: Result) -> go.Figure:
    """Draw the response against the covariate, with each model's line."""
    (x_title, x_unit), (y_title, y_unit) = _regression_axes(result)
    *_, plainest = result.posteriors.values()
    pairs = plainest.regressors
    if pairs.shape[1] > 2:  # x and y components are shown together, and each has its own intercept
        pairs = pairs - pairs.mean(axis=0)
        x_title += ", from its mean"
        y_title += ", from its mean"
    covariates, responses = np.hsplit(thinned(pairs, _MOST_SCATTERED), 2)
    x = x_unit.scale * covariates.ravel()
    y = y_unit.scale * responses.ravel()
    panels = Panels(row_height=400)
    panels.axes(0, x_unit.label(x_title), y_unit.label(y_title))
    name = "Posterior means" if plainest.model == "hierarchical" and not result.measurement else "As measured"
    panels.add(0, x=x, y=y, mode="markers", name=name, marker={"color": faded(NEUTRAL, 0.45), "size": 5})

    def add_line(slope: float, name: str, line: dict[str, Any]) -> None:
        ends = np.array([x.min(), x.max()])
        panels.add(0, x=ends, y=y.mean() + slope * (ends - x.mean()), name=name, line=line)

    for model, found in result.posteriors.items():
        line = {"color": MODEL_COLOURS[model], "dash": MODEL_DASHES[model], "width": 3}
        add_line(y_unit.scale / x_unit.scale * found.slope.mean, MODEL_TITLES[model], line)
    truth = true_slope(result)
    if truth is not None:
        add_line(truth, "Truth", TRUTH_LINE)
    return panels.figure()
