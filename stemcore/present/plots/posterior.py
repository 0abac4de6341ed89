"""Figures of the draws: one model's chains, and the models side by side."""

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
)
from stemcore.present.questions import variable_title
from stemcore.present.tables import common_parameters, true_values
from stemcore.present.units import Unit, length_unit, quantity_unit, unit_of
from stemcore.runtime.arrays import Floats

_MOST_TRACE_POINTS = 600
_MOST_LAGS = 30
_MOST_SCATTERED = 3000


def density(draws: Floats) -> tuple[Floats, Floats]:
    """A Gaussian kernel estimate over the bulk of the draws, so that a long tail does not flatten the plot."""
    low, lower, upper, high = np.quantile(draws, [0.001, 0.25, 0.75, 0.999])
    spread = min(draws.std(), (upper - lower) / 1.34) or draws.std() or 1e-3
    low, high = max(low, lower - 5 * spread), min(high, upper + 5 * spread)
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


def _mark_truth(panels: Panels, panel: int, axis: str, result: Result, name: str) -> None:
    if name in true_values(result):
        panels.rule(panel, axis, unit_of(result, name).scale * true_values(result)[name], "Truth")


def chains_figure(result: Result, model: str, names: list[str]) -> go.Figure:
    """A row for each parameter: trace, density and autocorrelation."""
    panels = Panels(len(names), 3, 220, widths=(2, 1.2, 1))
    for row, name in enumerate(names):
        unit = unit_of(result, name)
        draws, label = unit.scale * result.draws(name, model), unit.label(name)
        panels.axes(3 * row, "Draw", label)
        panels.axes(3 * row + 1, label, "Density")
        panels.axes(3 * row + 2, "Lag (draws)", "Autocorrelation", y={"range": [-0.5, 1.02]})
        _add_chains(panels, 3 * row, model, draws)
        _add_density(panels, 3 * row + 1, model, draws)
        covariance = autocovariance(draws).mean(axis=0)[:_MOST_LAGS]
        bars = {"marker": {"color": MODEL_COLOURS[model]}, "showlegend": False, "name": ""}
        panels.add(3 * row + 2, "bar", x=np.arange(len(covariance)), y=covariance / (covariance[0] or 1), **bars)
        _mark_truth(panels, 3 * row, "y", result, name)
        _mark_truth(panels, 3 * row + 1, "x", result, name)
    return panels.figure()


def live_figure(traces: dict[str, Floats], truth: float | None) -> go.Figure:
    panels = Panels(1, len(traces), 220)
    for panel, (model, draws) in enumerate(traces.items()):
        panels.axes(panel, "Draw", "alpha1", MODEL_TITLES[model], y={"matches": "y"} if panel else {})
        _add_chains(panels, panel, model, draws)
        if truth is not None:
            panels.rule(panel, "y", truth, "Truth")
    return panels.figure()


def densities_figure(result: Result) -> go.Figure:
    """The paper's figure 3."""
    names = common_parameters(result)
    panels = Panels(-(-len(names) // 3), 3, 260)
    for panel, name in enumerate(names):
        unit = unit_of(result, name)
        panels.axes(panel, unit.label(name), "Density")
        for model, posterior in result.posteriors.items():
            if name in posterior.draws:
                _add_density(panels, panel, model, unit.scale * posterior.draws[name])
        _mark_truth(panels, panel, "x", result, name)
    return panels.figure()


def forest_figure(rows: list[tuple[str, str, Summary]], truth: float | None, label: str = "alpha1") -> go.Figure:
    """A slope with its 95% interval, for each (label, model, summary)."""
    panels = Panels(row_height=50 + 45 * len(rows))
    ticks = {
        "tickvals": list(range(len(rows))),
        "ticktext": [row[0] for row in rows],
        "range": [len(rows) - 0.4, -0.6],
        "showgrid": False,
    }
    ends = [0, truth or 0, *(end for *_, slope in rows for end in (slope.hpd_low, slope.hpd_high))]
    low, high, margin = min(ends), max(ends), 0.06 * (np.ptp(ends) or 1)
    panels.axes(0, f"{label}, with its 95% interval", "", x={"range": [low - margin, high + margin]}, y=ticks)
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
    name = common_parameters(result)[0]
    return unit_of(result, name).scale * true_values(result)[name] if name in true_values(result) else None


def slopes_figure(result: Result) -> go.Figure:
    unit = unit_of(result, name := common_parameters(result)[0])
    rows = [(MODEL_TITLES[model], model, scaled(found.slope, unit)) for model, found in result.posteriors.items()]
    return forest_figure(rows, true_slope(result), unit.label(name))


def sensitivity_figure(result: Result, slopes: dict[str, Summary]) -> go.Figure:
    return forest_figure([(label, "hierarchical", slope) for label, slope in slopes.items()], true_slope(result))


def _regression_axes(result: Result) -> list[tuple[str, Unit]]:
    if result.windows is None:
        size, names = result.pixel_size_nm, (result.question.covariate, result.question.response)
        return [(literal(variable_title(name)), quantity_unit(name, size)) for name in names]
    unit = length_unit(result.pixel_size_nm)
    return [("Offset of the weighted B centre", unit), ("A displacement", unit)]


def regression_figure(result: Result) -> go.Figure:
    """The response against the covariate. Where x and y are shown together, each is measured from its mean."""
    axes, (source, posterior) = _regression_axes(result), list(result.posteriors.items())[-1]
    is_pooled, scale = posterior.regressors.shape[1] > 2, axes[1][1].scale / axes[0][1].scale
    shown = posterior.regressors - is_pooled * posterior.regressors.mean(axis=0)
    halves = np.hsplit(shown[:: -(-len(shown) // _MOST_SCATTERED)], 2)
    x, y = (unit.scale * half.ravel() for (_, unit), half in zip(axes, halves, strict=True))
    panels, (across, up) = (
        Panels(row_height=400),
        (unit.label(title + ", from its mean" * is_pooled) for title, unit in axes),
    )
    panels.axes(0, across, up)
    name = "Posterior means" if source == "hierarchical" and not result.measurement else "As measured"
    panels.add(
        0,
        x=x,
        y=y,
        mode="markers",
        name=name,
        marker={"color": faded(NEUTRAL, 0.45), "size": 5},
    )
    ends = np.array([x.min(), x.max()])
    for model, found in result.posteriors.items():
        line = {"color": MODEL_COLOURS[model], "dash": MODEL_DASHES[model], "width": 3}
        panels.add(
            0, x=ends, y=y.mean() + scale * found.slope.mean * (ends - x.mean()), name=MODEL_TITLES[model], line=line
        )
    if (truth := true_slope(result)) is not None:
        panels.add(0, x=ends, y=y.mean() + truth * (ends - x.mean()), name="Truth", line=TRUTH_LINE)
    return panels.figure()
