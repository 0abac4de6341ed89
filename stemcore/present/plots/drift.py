"""How a stack's frames drifted."""

import numpy as np
import plotly.graph_objects as go

from stemcore.data.stack import FAULTS, Stack
from stemcore.present.plots.style import ALERT, NEUTRAL, SITE_COLOURS, Panels


def drift_figure(stack: Stack) -> go.Figure:
    panels = Panels(1, 2)
    _add_path(panels, stack)
    _add_frame_by_frame(panels, stack)
    return panels.figure()


def _add_path(panels: Panels, stack: Stack) -> None:
    frames = np.flatnonzero(stack.used)
    x, y = stack.shifts[frames].T
    panels.picture_axes(0, ("shift in x (px)", "shift in y (px)"), "The specimen's path")
    for axis in ("xaxis", "yaxis"):
        panels.layout[axis]["constrain"] = "range"
    ends = (frames[0], frames[-1])
    panels.add(
        0,
        x=x,
        y=y,
        text=[str(frame) if frame in ends else "" for frame in frames],
        customdata=frames,
        hovertemplate="frame %{customdata}: %{x:.2f}, %{y:.2f} px<extra></extra>",
        cliponaxis=False,
        mode="lines+markers+text",
        textposition="top right",
        line={"color": NEUTRAL},
    )


def _add_frame_by_frame(panels: Panels, stack: Stack) -> None:
    frames = np.flatnonzero(stack.used)
    x, y = stack.shifts[frames].T
    panels.axes(1, "frame", "px", "Frame by frame", x={"tickformat": "d", "dtick": 1 + len(stack.used) // 12})
    series = [("shift in x", x, "circle"), ("shift in y", y, "diamond"), ("rows' rms", stack.strays[frames], "square")]
    for (name, values, symbol), colour in zip(series, SITE_COLOURS, strict=False):
        marker = {"symbol": symbol, "color": colour}
        panels.add(1, x=frames, y=values, name=name, mode="lines+markers", marker=marker)
    left_out = np.flatnonzero(~stack.used)
    if len(left_out):
        panels.add(
            1,
            x=left_out,
            y=np.zeros_like(left_out),
            name="left out",
            mode="markers",
            marker={"symbol": "x", "color": ALERT, "size": 10},
            hovertext=[FAULTS[fault] for fault in stack.faults[left_out]],
        )
