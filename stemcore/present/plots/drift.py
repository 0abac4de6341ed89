"""How a stack's frames drifted."""

import numpy as np
import plotly.graph_objects as go

from stemcore.data.stack import FAULTS, Stack
from stemcore.present.plots.style import ALERT, NEUTRAL, SITE_COLOURS, Panels


def drift_figure(stack: Stack) -> go.Figure:
    panels, numbers = Panels(1, 2), np.flatnonzero(stack.used)
    x, y = stack.shifts[numbers].T
    panels.picture_axes(0, ("shift in x (px)", "shift in y (px)"), "The specimen's path")
    panels.layout["xaxis"]["constrain"] = panels.layout["yaxis"]["constrain"] = "range"
    labels = [str(number) if number in numbers[[0, -1]] else "" for number in numbers]
    hover = "frame %{customdata}: %{x:.2f}, %{y:.2f} px<extra></extra>"
    path = {"mode": "lines+markers+text", "textposition": "top right", "line": {"color": NEUTRAL}}
    panels.add(0, x=x, y=y, text=labels, customdata=numbers, hovertemplate=hover, cliponaxis=False, **path)
    panels.axes(1, "frame", "px", "Frame by frame", x={"tickformat": "d", "dtick": 1 + len(stack.used) // 12})
    series = {"shift in x": (x, "circle"), "shift in y": (y, "diamond"), "rows' rms": (stack.strays[numbers], "square")}
    for (name, (values, symbol)), colour in zip(series.items(), SITE_COLOURS, strict=False):
        panels.add(1, x=numbers, y=values, name=name, mode="lines+markers", marker={"symbol": symbol, "color": colour})
    if len(out := np.flatnonzero(~stack.used)):
        reasons, marker = [FAULTS[fault] for fault in stack.faults[out]], {"symbol": "x", "color": ALERT, "size": 10}
        panels.add(1, x=out, y=0 * out, name="left out", mode="markers", marker=marker, hovertext=reasons)
    return panels.figure()
