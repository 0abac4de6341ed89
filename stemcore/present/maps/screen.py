"""Draw a sheet with Plotly, for the dashboard's graphs, the report and notebooks."""

import base64
import io
from typing import Any

import numpy as np
import plotly.graph_objects as go
from PIL import Image as Picture
from PIL import ImageDraw

from stemcore.present.maps.sheet import KEY_SIZE, Pane, Patches, Sheet
from stemcore.present.plots.picture import polylines
from stemcore.present.plots.style import NEUTRAL, Panels, literal
from stemcore.runtime.arrays import distinct_rows

_MOST_SHAPES = 3000  # beyond this a browser is slow to draw them, and they are sent as one picture
_PICTURE_SIDE = 1800
_LEGEND_ENTRY, _LEGEND_ROW = 170, 28  # px wide, and tall
_TALLEST, _SMALL = 640, 250  # px


class Drawing(go.Figure):
    """A figure that is only to be sent to a browser. Plotly takes a millisecond to build a trace, and a map has a
    hundred, so they stay plain dictionaries until `figure` is asked for.
    """

    def __init__(self, panels: Panels) -> None:
        super().__init__({"layout": panels.layout}, _validate=False)
        self._panels = panels

    def figure(self) -> go.Figure:
        return self._panels.figure()

    def to_dict(self) -> dict[str, Any]:
        traces = [{key: _typed(value) for key, value in trace.items()} for trace in self._panels.traces]
        return {**super().to_dict(), "data": traces}


def _typed(value: Any) -> Any:
    """An array as plotly.js takes it."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return value
    encoded = {"dtype": "f4", "bdata": base64.b64encode(value.astype("<f4").tobytes()).decode()}
    return encoded | ({"shape": ", ".join(map(str, value.shape))} if value.ndim > 1 else {})


def on_screen(sheet: Sheet, hover: bool = True, width: int = 700) -> Drawing:
    """`width` is a guess at the page's."""
    pane, panels = sheet.pane, Panels(2 if sheet.key else 1)
    tall, key = _SMALL if sheet.is_small else min(width * pane.aspect, _TALLEST), KEY_SIZE[1] * bool(sheet.key)
    margin = {"l": 60, "r": 10, "t": 65, "b": 50} if pane.titles else {"l": 4, "r": 4, "t": 36, "b": 4}
    margin["t"] += _LEGEND_ROW * (sum(bool(lines.name) for lines in pane.lines) > width // _LEGEND_ENTRY)
    for panel, part in enumerate(filter(None, (pane, sheet.key))):
        x0, y0, x1, y1 = part.view
        if part.titles:
            panels.axes(panel, *part.titles, x={"range": [x0, x1]}, y={"range": [y0, y1]} | _named_rows(part))
        else:
            plain = {"visible": False, "constrain": "domain", "fixedrange": panel > 0 or sheet.is_small}
            domain = [0, key / (tall + key)] if panel else [key / (tall + key), 1]
            square = {"scaleanchor": panels.refs(panel)["xref"], "range": [y1, y0], "domain": domain}
            panels.axes(panel, "", "", x=plain | {"range": [x0, x1]}, y=plain | square)
        _draw(panels, panel, part, hover)
    title = {"text": literal(sheet.title), "font": {"size": 15}, "y": 1, "yanchor": "top", "pad": {"t": 12}}
    panels.layout |= {
        "title": title | {"x": 0.5, "xanchor": "center", "xref": "paper"},
        "height": round(tall + key + margin["t"] + margin["b"]),
        "margin": margin,
        "legend": {
            "orientation": "h",
            "x": 0,
            "y": 1,
            "yanchor": "bottom",
            "itemclick": False,
            "itemdoubleclick": False,
        },
        "uirevision": str(pane.view),
    }
    return Drawing(panels)


def _named_rows(pane: Pane) -> dict[str, Any]:
    places = {"tickvals": [-row for row in range(len(pane.rows))], "ticktext": list(map(literal, pane.rows))}
    return places | {"automargin": True, "zeroline": False} if pane.rows else {}


def _draw(panels: Panels, panel: int, pane: Pane, hover: bool) -> None:
    if pane.backdrop:
        pane.backdrop.draw(panels, panel)
    for patches in pane.patches:
        if len(patches.outlines) > _MOST_SHAPES:
            _draw_as_picture(panels, panel, patches)
            continue
        shades, kinds = np.unique(patches.colours, axis=0, return_inverse=True)
        for kind, (red, green, blue) in enumerate(shades.tolist()):
            colour = f"rgba({red},{green},{blue},{patches.opacity})"
            line = {"color": colour, "width": 0.8 * patches.tiled, "simplify": False}
            outlines = polylines(patches.outlines[kinds.ravel() == kind])
            panels.add(panel, **outlines, fill="toself", fillcolor=colour, line=line, hoverinfo="skip")
    for lines in pane.lines:
        line = {
            "color": lines.colour or NEUTRAL,
            "width": lines.width,
            "dash": "5px,4px" if lines.dashed else "solid",
        }
        mode = "lines+markers" if lines.dots else "lines"
        panels.add(panel, **polylines(lines.paths), mode=mode, line=line, name=lines.name, hoverinfo="skip")
    for label in pane.labels:
        boxed = {"font": {"color": "black", "size": 13}, "bgcolor": "white", "bordercolor": "black", "borderpad": 3}
        place = {"x": float(label.x), "y": float(label.y), "xanchor": label.anchor, "yanchor": "middle"}
        look = boxed if label.boxed else {"font": {"size": 13}, "borderpad": 0}
        panels.layout["annotations"].append(
            {"text": label.text, "showarrow": False, **place, **look, **panels.refs(panel)}
        )
    for points, numbers, template in pane.hovers if hover else ():
        x, y = np.ascontiguousarray(points.T, np.float32)
        # Nothing is drawn, so that tens of thousands of points cost the browser little.
        shown = {"customdata": numbers.astype(np.float32), "hovertemplate": f"{template}<extra></extra>"}
        panels.add(panel, x=x, y=y, mode="none", hoverlabel={"bgcolor": "#222", "font": {"color": "white"}}, **shown)


def _draw_as_picture(panels: Panels, panel: int, patches: Patches) -> None:
    low, high = patches.outlines.min(axis=(0, 1)), patches.outlines.max(axis=(0, 1))
    step = float((high - low).max()) / _PICTURE_SIDE
    width, height = np.ceil((high - low) / step).astype(int).tolist()
    firsts, kinds = distinct_rows(patches.colours)
    picture, buffer = Picture.new("P", (width, height)), io.BytesIO()
    picture.putpalette([0, 0, 0, *patches.colours[firsts].ravel().tolist()])
    pen, corners = ImageDraw.Draw(picture), ((patches.outlines - low) / step).reshape(len(kinds), -1)
    for outline, kind in zip(corners.tolist(), kinds.tolist(), strict=True):
        pen.polygon(outline, kind + 1)
    picture.save(buffer, "png", transparency=0, compress_level=2)
    source, (x, y) = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}", (low + step / 2).tolist()
    panels.add(panel, "image", source=source, x0=x, y0=y, dx=step, dy=step, hoverinfo="skip")
