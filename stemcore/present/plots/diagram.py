"""One unit cell, to show what alpha1 means (after the paper's figure 2)."""

import numpy as np
import plotly.graph_objects as go

from stemcore.data.columns import A, B
from stemcore.present.plots.style import NEUTRAL, SITE_COLOURS, Panels, faded

_CORNERS = np.array([[-0.5, 0.5], [0.5, 0.5], [0.5, -0.5], [-0.5, -0.5]])


def displacement_diagram(brightness: float, alpha1: float) -> go.Figure:
    """`brightness` is that of the upper left B column, where the other three are 1."""
    weights = np.array([brightness, 1, 1, 1])
    weighted = weights @ _CORNERS / weights.sum()
    panels, limits = (
        Panels(row_height=400),
        {"range": [-0.72, 0.72], "constrain": "domain", "showgrid": False, "dtick": 0.5},
    )
    panels.axes(0, "x (unit cells)", "y (unit cells)", x=limits, y=limits | {"scaleanchor": "x"})
    panels.layout["legend"] = {"x": 1.02, "y": 0.5, "yanchor": "middle", "itemsizing": "constant"}
    panels.layout["margin"] |= {"t": 10}
    outline = np.vstack([_CORNERS, _CORNERS[0], _CORNERS[2], _CORNERS[1], _CORNERS[3]])
    panels.add(0, x=outline[:, 0], y=outline[:, 1], line={"color": faded(NEUTRAL, 0.35), "width": 1}, hoverinfo="skip")

    def mark(name: str, points: np.ndarray, **marker: object) -> None:
        x, y = np.atleast_2d(points).T
        panels.add(
            0,
            x=x.tolist(),
            y=y.tolist(),
            mode="markers",
            name=name,
            marker=marker,
            hovertemplate=f"{name}<br>%{{x:.3f}}, %{{y:.3f}}<extra></extra>",
        )

    mark("B columns", _CORNERS, color=SITE_COLOURS[B], size=(34 * np.sqrt(weights)).tolist(), opacity=1)
    mark("A column", alpha1 * weighted, color=SITE_COLOURS[A], size=40)
    mark("Plain centre", np.zeros(2), symbol="cross-thin", size=14, line={"color": NEUTRAL, "width": 2.5})
    mark(
        "Weighted centre",
        weighted,
        symbol="diamond",
        color=SITE_COLOURS[B],
        size=14,
        line={"color": NEUTRAL, "width": 1},
    )
    for tip, colour in ((weighted, SITE_COLOURS[B]), (alpha1 * weighted, NEUTRAL)):
        arrow = {
            "x": tip[0],
            "y": tip[1],
            "ax": 0,
            "ay": 0,
            "axref": "x",
            "ayref": "y",
            "arrowcolor": colour,
            "arrowwidth": 2,
            "arrowhead": 2,
        }
        panels.layout["annotations"].append(arrow | {"text": ""})
    return panels.figure()
