"""Figures of a simulation study."""

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from stemcore.infer.question import QUESTION_MODELS
from stemcore.infer.settings import MODEL_TITLES, MODELS
from stemcore.present.plots.picture import polylines
from stemcore.present.plots.style import ALERT, MODEL_COLOURS, MODEL_DASHES, MODEL_SYMBOLS, Panels, literal
from stemcore.study.results import StudyResult, covers

_WILD_BIAS = 0.5  # beyond this, one setting would flatten all the others


def intervals_figure(result: StudyResult, setting: str) -> go.Figure:
    """Draw each data set's 95% interval for the slope against the truth, with a panel for each model."""
    rows = result.alpha1[result.alpha1["setting"] == setting]
    models = [model for model in MODEL_TITLES if (rows["model"] == model).any()]
    panels = Panels(1, max(len(models), 1), 320)
    for panel, model in enumerate(models):
        fits = rows[rows["model"] == model]
        hits = covers(fits)
        title = f"{MODEL_TITLES[model]}: {hits.sum()} of {len(fits)} hold the truth"
        x_axis = {"dtick": 1} if len(fits) < 8 else {}
        if panel == 0:
            panels.axes(panel, "Data set", result.slope_label, title, x_axis)
        else:
            panels.axes(panel, "Data set", "", title, x_axis, {"matches": "y"})
        _add_intervals(panels, panel, fits[hits], None, MODEL_COLOURS[model], MODEL_SYMBOLS[model])
        _add_intervals(panels, panel, fits[~hits], "Misses the truth", ALERT, "x")
        panels.rule(panel, "y", float(fits["truth"].iloc[0]), "Truth")
    return panels.figure()


def _add_intervals(panels: Panels, panel: int, fits: pd.DataFrame, name: str | None, colour: str, symbol: str) -> None:
    index = fits["dataset"].to_numpy(float)
    ends = np.stack([np.column_stack([index, index]), fits[["hpd_low", "hpd_high"]].to_numpy()], axis=-1)
    panels.add(panel, **polylines(ends), line={"color": colour, "width": 1.2}, hoverinfo="skip")
    if len(fits):
        panels.add(
            panel,
            x=index,
            y=fits["mean"].to_numpy(),
            mode="markers",
            name=name,
            marker={"color": colour, "size": 5, "symbol": symbol},
            hovertemplate="data set %{x}: %{y:.3g}<extra></extra>",
        )


def bias_and_coverage_figure(results: dict[str, StudyResult]) -> go.Figure:
    """Draw bias and coverage across the settings, with one standard error, in a row for each labelled study."""
    panels = Panels(len(results), 2, 310)
    # Another question's slope has units, so no size of its bias is wild.
    largest_shown = np.inf if any(result.question for result in results.values()) else _WILD_BIAS
    bias_range = _bias_range(results, largest_shown)
    for row, (label, result) in enumerate(results.items()):
        labels = _tick_labels(result)
        ticks = {
            "tickvals": list(range(len(labels))),
            "ticktext": list(labels.values()),
            "tickangle": 0,
            "range": [-0.5, len(labels) - 0.5],
        }
        title = literal(label)
        bias_title = title
        if (result.slopes["bias"].abs() > largest_shown).any():
            bias_title = f"{title}; some biases are off the scale".lstrip("; ")
        left = 2 * row
        panels.axes(left, "Noise setting", f"Bias of {result.slope_label}", bias_title, ticks, {"range": bias_range})
        panels.rule(left, "y", 0)
        _add_statistic(panels, left, result, "bias", list(labels))
        right = left + 1
        panels.axes(right, "Noise setting", "Coverage (%)", title, ticks, {"range": [-4, 104]})
        panels.rule(right, "y", 95)
        _add_statistic(panels, right, result, "coverage", list(labels))
    return panels.figure()


def _bias_range(results: dict[str, StudyResult], largest_shown: float) -> list[float]:
    biases = np.concatenate([[0], *(result.slopes["bias"] for result in results.values())])
    shown = biases[np.abs(biases) <= largest_shown]
    margin = 0.1 * np.ptp(shown) or 0.002
    return [shown.min() - margin, shown.max() + margin]


def _tick_labels(result: StudyResult) -> dict[str, str]:
    """Label each setting that has a slope, in several short lines."""
    fitted = set(result.slopes["setting"])
    return {
        name: literal(text).replace(", ", "<br>").replace("-", "-<br>")
        for name, text in result.noise_labels().items()
        if name in fitted
    }


def _add_statistic(panels: Panels, panel: int, result: StudyResult, statistic: str, settings: list[str]) -> None:
    models = QUESTION_MODELS if result.question else MODELS
    for model, nudge in zip(models, (-0.07, 0.0, 0.07), strict=True):  # so that their error bars do not overlap
        rows = result.slopes[result.slopes["model"] == model]
        if rows.empty:
            continue
        colour = MODEL_COLOURS[model]
        panels.add(
            panel,
            x=[settings.index(name) + nudge for name in rows["setting"]],
            y=rows[statistic].to_numpy(),
            error_y={"array": rows[f"{statistic}_se"].to_numpy(), "width": 0, "color": colour},
            name=MODEL_TITLES[model],
            mode="lines+markers",
            hovertemplate="%{y:.3g}",
            line={"color": colour, "dash": MODEL_DASHES[model], "width": 1},
            marker={"symbol": MODEL_SYMBOLS[model], "size": 9},
        )
