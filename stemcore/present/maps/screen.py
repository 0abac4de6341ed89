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
_MAIN, _KEY = range(2)  # the panels
_LEGEND_ENTRY_WIDTH = 170  # px
_LEGEND_ROW_HEIGHT = 28
_TALLEST = 640
_SMALL_HEIGHT = 250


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
    """Encode an array of floats as plotly.js takes it, and leave any other value as it is."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f":
        return value
    encoded = {"dtype": "f4", "bdata": base64.b64encode(value.astype("<f4").tobytes()).decode()}
    if value.ndim > 1:
        encoded["shape"] = ", ".join(map(str, value.shape))
    return encoded


def on_screen(sheet: Sheet, hover: bool = True, width: int = 700) -> Drawing:
    """Draw a sheet for a page of about this `width` in pixels."""
    pane = sheet.pane
    pane_height = _SMALL_HEIGHT if sheet.is_small else min(width * pane.aspect, _TALLEST)
    key_height = KEY_SIZE[1] if sheet.key else 0
    key_share = key_height / (pane_height + key_height)
    panels = Panels(2 if sheet.key else 1)
    if pane.titles:
        x0, y0, x1, y1 = pane.view
        panels.axes(_MAIN, *pane.titles, x={"range": [x0, x1]}, y={"range": [y0, y1]} | _named_rows(pane))
        margin = {"l": 60, "r": 10, "t": 65, "b": 50}
    else:
        _picture_axes(panels, _MAIN, pane, [key_share, 1], is_fixed=sheet.is_small)
        margin = {"l": 4, "r": 4, "t": 36, "b": 4}
    _draw(panels, _MAIN, pane)
    if hover:
        _draw_hovers(panels, pane)
    if sheet.key:
        _picture_axes(panels, _KEY, sheet.key, [0, key_share], is_fixed=True)
        _draw(panels, _KEY, sheet.key)

    legend_entries = [lines.name for lines in pane.lines if lines.name]
    if len(legend_entries) > width // _LEGEND_ENTRY_WIDTH:
        margin["t"] += _LEGEND_ROW_HEIGHT
    title = {"text": literal(sheet.title), "font": {"size": 15}, "y": 1, "yanchor": "top", "pad": {"t": 12}}
    panels.layout |= {
        "title": title | {"x": 0.5, "xanchor": "center", "xref": "paper"},
        "height": round(pane_height + key_height + margin["t"] + margin["b"]),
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


def _picture_axes(panels: Panels, panel: int, pane: Pane, domain: list[float], is_fixed: bool) -> None:
    """Set hidden axes with one scale and y down, over this part of the figure's height."""
    x0, y0, x1, y1 = pane.view
    hidden = {"visible": False, "constrain": "domain", "fixedrange": is_fixed}
    square = {"scaleanchor": panels.refs(panel)["xref"], "range": [y1, y0], "domain": domain}
    panels.axes(panel, "", "", x=hidden | {"range": [x0, x1]}, y=hidden | square | {"scaleratio": pane.pixel_aspect})


def _named_rows(pane: Pane) -> dict[str, Any]:
    places = {"tickvals": [-row for row in range(len(pane.rows))], "ticktext": list(map(literal, pane.rows))}
    return places | {"automargin": True, "zeroline": False} if pane.rows else {}


def _draw(panels: Panels, panel: int, pane: Pane) -> None:
    if pane.backdrop:
        pane.backdrop.draw(panels, panel)
    for patches in pane.patches:
        if len(patches.outlines) > _MOST_SHAPES:
            _draw_as_picture(panels, panel, patches)
            continue
        shades, kinds = np.unique(patches.colours, axis=0, return_inverse=True)
        for kind, (red, green, blue) in enumerate(shades.tolist()):
            colour = f"rgba({red},{green},{blue},{patches.opacity})"
            line = {"color": colour, "width": 0.8 if patches.tiled else 0.0, "simplify": False}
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


def _draw_hovers(panels: Panels, pane: Pane) -> None:
    for points, numbers, template in pane.hovers:
        x, y = np.ascontiguousarray(points.T, np.float32)
        # Nothing is drawn, so that tens of thousands of points cost the browser little.
        shown = {"customdata": numbers.astype(np.float32), "hovertemplate": f"{template}<extra></extra>"}
        panels.add(_MAIN, x=x, y=y, mode="none", hoverlabel={"bgcolor": "#222", "font": {"color": "white"}}, **shown)


def _draw_as_picture(panels: Panels, panel: int, patches: Patches) -> None:
    low = patches.outlines.min(axis=(0, 1))
    high = patches.outlines.max(axis=(0, 1))
    step = float((high - low).max()) / _PICTURE_SIDE
    width, height = np.ceil((high - low) / step).astype(int).tolist()
    firsts, kinds = distinct_rows(patches.colours)
    picture = Picture.new("P", (width, height))
    picture.putpalette([0, 0, 0, *patches.colours[firsts].ravel().tolist()])
    pen = ImageDraw.Draw(picture)
    corners = ((patches.outlines - low) / step).reshape(len(kinds), -1)
    for outline, kind in zip(corners.tolist(), kinds.tolist(), strict=True):
        pen.polygon(outline, kind + 1)
    buffer = io.BytesIO()
    picture.save(buffer, "png", transparency=0, compress_level=2)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    x, y = (low + step / 2).tolist()
    panels.add(panel, "image", source=source, x0=x, y0=y, dx=step, dy=step, hoverinfo="skip")
