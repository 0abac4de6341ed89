"""Colours and layout that every figure shares. The colours are Okabe and Ito's, and read on light and dark."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go

from stemcore.data.pixels import SQUARE, Sides

# Another question's "corrected" model is drawn as the hierarchical one.
MODEL_COLOURS = {"hierarchical": "#D55E00", "corrected": "#D55E00", "spatial": "#2B86C5", "simple": "#009E73"}
MODEL_DASHES = {"hierarchical": "solid", "corrected": "solid", "spatial": "dash", "simple": "dot"}
MODEL_SYMBOLS = {"hierarchical": "circle", "corrected": "circle", "spatial": "square", "simple": "diamond"}
SITE_COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#F0E442", "#D55E00", "#0072B2") * 2
SITE_SYMBOLS = ("circle", "diamond", "square", "triangle-up", "triangle-down", "pentagon", "star") * 2
ALERT = "#CC79A7"  # left out, clashing, outlying or missed
NEUTRAL = "#8A8A8A"
TRUTH_LINE = {"color": NEUTRAL, "width": 2, "dash": "dashdot"}
DIVERGING = [[0, "#2166AC"], [0.5, "#F4F4F4"], [1, "#B2182B"]]
GREYS = [[0, "black"], [1, "white"]]
MOST_SVG_POINTS = 4000
# Plotly's own ticks read 400k and 10µ, which beside a unit look like another unit.
_PLAIN_NUMBERS: dict[str, Any] = {"exponentformat": "power", "minexponent": 4, "separatethousands": True}


def faded(colour: str, opacity: float) -> str:
    red, green, blue = (int(colour[start : start + 2], 16) for start in (1, 3, 5))
    return f"rgba({red},{green},{blue},{opacity})"


def literal(text: str) -> str:
    """Escape a user's text, since Plotly draws some HTML in labels."""
    return html.escape(text, quote=False)


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    """Take evenly spaced rows, so that there are at most this many."""
    return rows[:: math.ceil(len(rows) / most)]


def _within_figure(start: float, end: float) -> list[float]:
    """Keep rounding errors from taking a domain beyond 0 and 1."""
    return [min(max(edge, 0), 1) for edge in (start, end)]


def _axis(title: str, domain: list[float], anchor: str) -> dict[str, Any]:
    return {
        "zeroline": False,
        "automargin": True,
        **_PLAIN_NUMBERS,
        "title": {"text": title, "standoff": 6},
        "domain": domain,
        "anchor": anchor,
    }


class Panels:
    """A grid of axes. It collects plain dictionaries, since Plotly's own grid is slow to build."""

    def __init__(
        self, rows: int = 1, columns: int = 1, row_height: int = 300, widths: Sequence[float] | None = None
    ) -> None:
        self._rows = rows
        self._columns = columns
        widths = widths or [1 for _ in range(columns)]
        self._widths = [width / sum(widths) for width in widths]
        self.traces: list[dict[str, Any]] = []
        self._in_legend: set[str] = set()
        self.layout: dict[str, Any] = {
            "height": rows * row_height + 60,
            "margin": {"l": 60, "r": 15, "t": 50, "b": 50},
            "legend": {"orientation": "h", "x": 0, "y": 1, "yanchor": "top", "yref": "container"},
            "hovermode": "closest",
            "annotations": [],
            "shapes": [],
        }

    @staticmethod
    def _suffix(panel: int) -> str:
        return str(panel + 1) if panel else ""

    def refs(self, panel: int) -> dict[str, str]:
        return {"xref": f"x{self._suffix(panel)}", "yref": f"y{self._suffix(panel)}"}

    def domain(self, panel: int) -> tuple[list[float], list[float]]:
        """Give a panel's extent in x and in y, as shares of the figure."""
        row, column = divmod(panel, self._columns)
        x_gap = 0.085 if self._columns > 1 else 0.0
        y_gap = 95 / self.layout["height"] if self._rows > 1 else 0.0
        # Each panel owns the gap after it, and the last gap hangs over the figure's edge.
        left = sum(self._widths[:column]) * (1 + x_gap)
        right = left + self._widths[column] * (1 + x_gap) - x_gap
        top = 1 - row / self._rows * (1 + y_gap)
        bottom = top - (1 + y_gap) / self._rows + y_gap
        return _within_figure(left, right), _within_figure(bottom, top)

    def axes(
        self,
        panel: int,
        x_title: str,
        y_title: str,
        title: str = "",
        x: dict[str, Any] | None = None,
        y: dict[str, Any] | None = None,
    ) -> None:
        """Set up a panel's axes. `x` and `y` hold further settings of Plotly's."""
        suffix = self._suffix(panel)
        x_domain, y_domain = self.domain(panel)
        self.layout[f"xaxis{suffix}"] = _axis(x_title, x_domain, f"y{suffix}") | (x or {})
        self.layout[f"yaxis{suffix}"] = _axis(y_title, y_domain, f"x{suffix}") | (y or {})
        if title:
            place: dict[str, Any] = {
                "xref": f"x{suffix} domain",
                "yref": f"y{suffix} domain",
                "x": 0,
                "y": 1,
                "xanchor": "left",
                "yanchor": "bottom",
            }
            self.layout["annotations"].append({"text": f"<b>{title}</b>", "showarrow": False, **place})

    def picture_axes(
        self,
        panel: int,
        titles: tuple[str, str] = ("x (px)", "y (px)"),
        title: str = "",
        view: Sequence[float] | None = None,
        pixel_sides: Sides = SQUARE,
    ) -> None:
        """Set up axes with pixels of their true shape and y running down, over the `view` (x0, y0, x1, y1).

        A y axis without a title has no numbers either.
        """
        x_title, y_title = titles
        x: dict[str, Any] = {"showgrid": False, "constrain": "domain"}
        y = x | {"scaleanchor": f"x{self._suffix(panel)}", "constraintoward": "top", "showticklabels": bool(y_title)}
        y["scaleratio"] = pixel_sides[1] / pixel_sides[0]
        if view:
            x0, y0, x1, y1 = view
            x["range"] = [x0, x1]
            y["range"] = [y1, y0]
        else:
            y["autorange"] = "reversed"
        self.axes(panel, x_title, y_title, title, x, y)

    def add(self, panel: int, kind: str = "scatter", /, **trace: Any) -> None:
        """Add a trace. A named one gets one legend entry, however many panels repeat it."""
        if kind == "scatter" and len(trace["x"]) > MOST_SVG_POINTS and trace.get("mode") == "markers":
            kind = "scattergl"
        if kind.startswith("scatter"):
            name = trace.get("name")
            trace = {
                "mode": "lines",
                "showlegend": bool(name) and name not in self._in_legend,
                "legendgroup": name,
            } | trace
            self._in_legend.add(str(name))
        self.traces.append(
            {"type": kind, "xaxis": f"x{self._suffix(panel)}", "yaxis": f"y{self._suffix(panel)}", **trace}
        )

    def rule(self, panel: int, axis: str, value: float, name: str | None = None) -> None:
        """Draw a line across the panel where `axis` has this value: named for the truth, or else a faint guide."""
        other = "y" if axis == "x" else "x"
        refs = self.refs(panel)
        refs[f"{other}ref"] += " domain"
        line = TRUTH_LINE if name else {"color": faded(NEUTRAL, 0.6), "width": 1}
        self.layout["shapes"].append(
            {"type": "line", f"{axis}0": value, f"{axis}1": value, f"{other}0": 0, f"{other}1": 1, "line": line, **refs}
        )
        if name:
            self.add(panel, x=[None], y=[None], name=name, line=line)

    def colour_bar(self, panel: int, title: str) -> dict[str, Any]:
        (_, right), (bottom, top) = self.domain(panel)
        return {
            "title": {"text": title, "side": "right"},
            "x": right,
            "xpad": 4,
            "y": top,
            "yanchor": "top",
            "len": top - bottom,
            "thickness": 10,
            **_PLAIN_NUMBERS,
        }

    def figure(self) -> go.Figure:
        return go.Figure({"data": self.traces, "layout": self.layout}, _validate=False)
