"""Figures of a simulation study."""

import numpy as np
import plotly.graph_objects as go

from stemcore.infer.question import QUESTION_MODELS
from stemcore.infer.settings import MODEL_TITLES, MODELS
from stemcore.present.plots.picture import polylines
from stemcore.present.plots.style import ALERT, MODEL_COLOURS, MODEL_DASHES, MODEL_SYMBOLS, Panels, literal
from stemcore.study.results import StudyResult, covers

_WILD_BIAS = 0.5  # beyond this, one setting would flatten all the others


def intervals_figure(result: StudyResult, setting: str) -> go.Figure:
    """Each data set's 95% interval for alpha1, against the truth."""
    rows = result.alpha1[result.alpha1["setting"] == setting]
    models = [model for model in MODEL_TITLES if (rows["model"] == model).any()]
    panels = Panels(1, max(len(models), 1), 320)
    for panel, model in enumerate(models):
        own = rows[rows["model"] == model]
        hits = covers(own)
        title = f"{MODEL_TITLES[model]}: {hits.sum()} of {len(own)} hold the truth"
        panels.axes(
            panel,
            "Data set",
            result.slope_label if panel == 0 else "",
            title,
            {"dtick": 1} if len(own) < 8 else {},
            {"matches": "y"} if panel else {},
        )
        for part, name, symbol in ((own[hits], None, MODEL_SYMBOLS[model]), (own[~hits], "Misses the truth", "x")):
            colour, index = ALERT if name else MODEL_COLOURS[model], part["dataset"].to_numpy(float)
            ends = np.stack([np.column_stack([index, index]), part[["hpd_low", "hpd_high"]].to_numpy()], axis=-1)
            panels.add(panel, **polylines(ends), line={"color": colour, "width": 1.2}, hoverinfo="skip")
            if len(part):
                marker = {"color": colour, "size": 5, "symbol": symbol}
                panels.add(
                    panel,
                    x=index,
                    y=part["mean"].to_numpy(),
                    mode="markers",
                    name=name,
                    marker=marker,
                    hovertemplate="data set %{x}: %{y:.3g}<extra></extra>",
                )
        panels.rule(panel, "y", float(own["truth"].iloc[0]), "Truth")
    return panels.figure()


def bias_and_coverage_figure(results: dict[str, StudyResult]) -> go.Figure:
    """Across the settings, with one standard error; a row for each labelled study."""
    panels = Panels(len(results), 2, 310)
    biases = np.concatenate([[0], *(result.slopes["bias"] for result in results.values())])
    wild = np.inf if any(result.question for result in results.values()) else _WILD_BIAS
    shown = biases[np.abs(biases) <= wild]
    low, high = shown.min(), shown.max()
    margin = 0.1 * (high - low) or 0.002
    for row, (label, result) in enumerate(results.items()):
        slopes = result.slopes
        labels = {
            name: literal(text).replace(", ", "<br>").replace("-", "-<br>")
            for name, text in result.noise_labels().items()
            if name in set(slopes["setting"])
        }
        ticks = {
            "tickvals": list(range(len(labels))),
            "ticktext": list(labels.values()),
            "tickangle": 0,
            "range": [-0.5, len(labels) - 0.5],
        }
        for column, (statistic, title, aim) in enumerate(
            (("bias", f"Bias of {result.slope_label}", 0), ("coverage", "Coverage (%)", 95))
        ):
            panel = 2 * row + column
            y = {"range": [-4, 104] if column else [low - margin, high + margin]}
            off_scale = "; some biases are off the scale" if not column and (slopes["bias"].abs() > wild).any() else ""
            panels.axes(panel, "Noise setting", title, (literal(label) + off_scale).lstrip("; "), ticks, y)
            panels.rule(panel, "y", aim)
            for shift, model in enumerate(QUESTION_MODELS if result.question else MODELS, -1):
                own = slopes[slopes["model"] == model]
                if len(own):
                    colour = MODEL_COLOURS[model]
                    panels.add(
                        panel,
                        x=[list(labels).index(name) + 0.07 * shift for name in own["setting"]],
                        y=own[statistic].to_numpy(),
                        error_y={"array": own[f"{statistic}_se"].to_numpy(), "width": 0, "color": colour},
                        name=MODEL_TITLES[model],
                        mode="lines+markers",
                        hovertemplate="%{y:.3g}",
                        line={"color": colour, "dash": MODEL_DASHES[model], "width": 1},
                        marker={"symbol": MODEL_SYMBOLS[model], "size": 9},
                    )
    return panels.figure()
