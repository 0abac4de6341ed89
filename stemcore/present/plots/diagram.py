"""One unit cell, to show what alpha1 means (after the paper's figure 2)."""

import numpy as np
import plotly.graph_objects as go

from stemcore.data.columns import A, B
from stemcore.present.plots.style import NEUTRAL, SITE_COLOURS, Panels, faded

_CORNERS = np.array([[-0.5, 0.5], [0.5, 0.5], [0.5, -0.5], [-0.5, -0.5]])
_EDGES_AND_DIAGONALS = [0, 1, 2, 3, 0, 2, 1, 3]  # as one path through the corners


def displacement_diagram(brightness: float, alpha1: float) -> go.Figure:
    """Draw a cell whose upper left B column has this `brightness`, where the other three have 1."""
    weights = np.array([brightness, 1, 1, 1])
    weighted = weights @ _CORNERS / weights.sum()
    panels = Panels(row_height=400)
    limits = {"range": [-0.72, 0.72], "constrain": "domain", "showgrid": False, "dtick": 0.5}
    panels.axes(0, "x (unit cells)", "y (unit cells)", x=limits, y=limits | {"scaleanchor": "x"})
    panels.layout["legend"] = {"x": 1.02, "y": 0.5, "yanchor": "middle", "itemsizing": "constant"}
    panels.layout["margin"] |= {"t": 10}
    path_x, path_y = _CORNERS[_EDGES_AND_DIAGONALS].T
    panels.add(0, x=path_x, y=path_y, line={"color": faded(NEUTRAL, 0.35), "width": 1}, hoverinfo="skip")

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
    for (tip_x, tip_y), colour in ((weighted, SITE_COLOURS[B]), (alpha1 * weighted, NEUTRAL)):
        arrow = {
            "x": tip_x,
            "y": tip_y,
            "ax": 0,
            "ay": 0,
            "axref": "x",
            "ayref": "y",
            "arrowcolor": colour,
            "arrowwidth": 2,
            "arrowhead": 2,
            "text": "",
        }
        panels.layout["annotations"].append(arrow)
    return panels.figure()
