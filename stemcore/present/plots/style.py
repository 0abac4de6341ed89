"""Colours and layout that every figure shares. The colours are Okabe and Ito's, and read on light and dark."""

import html
from collections.abc import Sequence
from typing import Any

import plotly.graph_objects as go

MODEL_COLOURS = {"hierarchical": "#D55E00", "spatial": "#2B86C5", "simple": "#009E73"}
MODEL_DASHES = {"hierarchical": "solid", "spatial": "dash", "simple": "dot"}
MODEL_SYMBOLS = {"hierarchical": "circle", "spatial": "square", "simple": "diamond"}
for _style in (MODEL_COLOURS, MODEL_DASHES, MODEL_SYMBOLS):
    _style["corrected"] = _style["hierarchical"]
SITE_COLOURS = ("#E69F00", "#56B4E9", "#009E73", "#F0E442", "#D55E00", "#0072B2") * 2
SITE_SYMBOLS = ("circle", "diamond", "square", "triangle-up", "triangle-down", "pentagon", "star") * 2
ALERT = "#CC79A7"  # left out, clashing, outlying or missed
NEUTRAL = "#8A8A8A"
TRUTH_LINE = {"color": NEUTRAL, "width": 2, "dash": "dashdot"}
DIVERGING = [[0, "#2166AC"], [0.5, "#F4F4F4"], [1, "#B2182B"]]
MOST_SVG_POINTS = 4000
# Plotly's own ticks read 400k and 10µ, which beside a unit look like another unit.
_PLAIN_NUMBERS: dict[str, Any] = {"exponentformat": "power", "minexponent": 4, "separatethousands": True}


def faded(colour: str, opacity: float) -> str:
    red, green, blue = (int(colour[start : start + 2], 16) for start in (1, 3, 5))
    return f"rgba({red},{green},{blue},{opacity})"


def literal(text: str) -> str:
    """Plotly draws some HTML in labels; a user's text must stay text."""
    return html.escape(text, quote=False)


class Panels:
    """A grid of axes. It collects plain dictionaries, since Plotly's own grid is slow to build."""

    def __init__(
        self, rows: int = 1, columns: int = 1, row_height: int = 300, widths: Sequence[float] | None = None
    ) -> None:
        self._rows, self._columns = rows, columns
        self._widths = [width / sum(widths) for width in widths] if widths else [1 / columns] * columns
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
        row, column = divmod(panel, self._columns)
        x_gap, y_gap = 0.085 * (self._columns > 1), 95 / self.layout["height"] * (self._rows > 1)
        left, top = sum(self._widths[:column]) * (1 + x_gap), 1 - row / self._rows * (1 + y_gap)
        x, y = [left, left + self._widths[column] * (1 + x_gap) - x_gap], [top - (1 + y_gap) / self._rows + y_gap, top]
        return [min(max(edge, 0), 1) for edge in x], [min(max(edge, 0), 1) for edge in y]

    def axes(
        self,
        panel: int,
        x_title: str,
        y_title: str,
        title: str = "",
        x: dict[str, Any] | None = None,
        y: dict[str, Any] | None = None,
    ) -> None:
        suffix, (x_domain, y_domain) = self._suffix(panel), self.domain(panel)
        shared: dict[str, Any] = {"zeroline": False, "automargin": True} | _PLAIN_NUMBERS
        self.layout[f"xaxis{suffix}"] = (
            shared | {"title": {"text": x_title, "standoff": 6}, "domain": x_domain, "anchor": f"y{suffix}"} | (x or {})
        )
        self.layout[f"yaxis{suffix}"] = (
            shared | {"title": {"text": y_title, "standoff": 6}, "domain": y_domain, "anchor": f"x{suffix}"} | (y or {})
        )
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
    ) -> None:
        """Square pixels, with y running down. `view` is (x0, y0, x1, y1). An axis without a title has no numbers."""
        x: dict[str, Any] = {"showgrid": False, "constrain": "domain"}
        y = x | {"scaleanchor": f"x{self._suffix(panel)}", "constraintoward": "top", "showticklabels": bool(titles[1])}
        x |= {"range": [view[0], view[2]]} if view else {}
        y |= {"range": [view[3], view[1]]} if view else {"autorange": "reversed"}
        self.axes(panel, *titles, title, x, y)

    def add(self, panel: int, kind: str = "scatter", /, **trace: Any) -> None:
        """A named trace gets one legend entry, however many panels repeat it."""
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
        """A line across the panel where `axis` has this value: named for the truth, unnamed and faint for a guide."""
        other, refs = "y" if axis == "x" else "x", self.refs(panel)
        refs[f"{other}ref"] += " domain"
        line = TRUTH_LINE if name else {"color": faded(NEUTRAL, 0.6), "width": 1}
        self.layout["shapes"].append(
            {"type": "line", f"{axis}0": value, f"{axis}1": value, f"{other}0": 0, f"{other}1": 1, "line": line, **refs}
        )
        if name:
            self.add(panel, x=[None], y=[None], name=name, line=line)

    def colour_bar(self, panel: int, title: str) -> dict[str, Any]:
        x, y = self.domain(panel)
        return {
            "title": {"text": title, "side": "right"},
            "x": x[1],
            "xpad": 4,
            "y": y[1],
            "yanchor": "top",
            "len": y[1] - y[0],
            "thickness": 10,
            **_PLAIN_NUMBERS,
        }

    def figure(self) -> go.Figure:
        return go.Figure({"data": self.traces, "layout": self.layout}, _validate=False)
