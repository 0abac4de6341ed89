"""A picture to work on. The browser pans, zooms and draws in square pixels; only clicks and marks come back."""

import base64
import uuid
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import streamlit as st

from stemcore.data.pixels import Sides
from stemcore.present.maps.sheet import Pane, Sheet
from stemcore.present.units import Unit
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered
from stemcore.ui.parts.mounting import mount
from stemcore.ui.session.gestures import Gesture
from stemcore.ui.wording import for_page

Shape = Literal["pan", "click", "loop", "line", "rectangle", "polygon"]


class Tool(NamedTuple):
    name: str
    shape: Shape
    hint: str


MOVE = Tool("Move", "pan", "Scroll to zoom and drag to pan. Drag a mark's edge or corner to change it.")


class Mark(NamedTuple):
    tool: str
    place: int  # among its kind
    title: str
    shape: Shape
    numbers: tuple[float, ...]  # x and y of each point, as the user would type them
    reach: float = 0.0  # of a line, to either side


class Picture(NamedTuple):
    """What a canvas shows. All pictures of one `identity` share a zoom."""

    identity: str
    name: str  # of its file
    sheet: Sheet
    unit: Unit  # of distances
    reach: float  # px from a point, within which it shows its numbers


def show_canvas(
    picture: Picture,
    tools: Sequence[Tool] = (),
    marks: Sequence[Mark] = (),
    act: Callable[[Gesture], None] | None = None,
    *,
    key: str,
) -> None:
    """Show a picture. `act` gets each gesture before the page is redrawn; if it refuses, the picture says why."""
    progress = st.session_state.setdefault(f"{key}_progress", {"done": 0, "refusal": ""})
    sides = picture.sheet.pane.pixel_sides

    def catch_up() -> None:
        for event in st.session_state[key].get("events") or ():
            if act and event["id"] > progress["done"]:
                progress["done"] = event["id"]
                progress["refusal"] = ""
                try:
                    act(Gesture.of(event, sides))
                except InputError as error:
                    progress["refusal"] = for_page(str(error))

    data = {
        **remembered(picture.sheet.pane, "canvas", lambda: _packed_sheet(picture.sheet)),
        **progress,
        "id": picture.identity,
        "name": picture.name,
        "reach": picture.reach,
        "scale": _packed_unit(picture.unit),
        "tools": [tool._asdict() for tool in (MOVE, *tools)],
        "marks": [_packed_mark(mark, sides) for mark in marks],
    }
    mount("canvas", "drawing", data=data, key=key, on_events_change=catch_up)
    progress["refusal"] = ""


def _packed_mark(mark: Mark, sides: Sides) -> dict[str, Any]:
    points = np.reshape(mark.numbers, (-1, 2))
    if mark.shape == "rectangle":  # its numbers are pixels, whose edges lie half a pixel before their centres
        points = points - 0.5
    points = points * sides
    return mark._asdict() | {"points": points.tolist(), "text": ",".join(f"{number:g}" for number in mark.numbers)}


def _packed_unit(unit: Unit) -> dict[str, Any]:
    return {"size": unit.scale, "unit": unit.name}


def _packed(values: Floats, kind: str = "<f4") -> str:
    return base64.b64encode(np.ascontiguousarray(values, kind).data).decode()


def _packed_sheet(sheet: Sheet) -> dict[str, Any]:
    return {
        "revision": uuid.uuid4().hex,
        "title": sheet.title,
        "pane": _packed_pane(sheet.pane),
        "key": sheet.key and _packed_pane(sheet.key),
        "arrow": sheet.pane.arrow_unit and _packed_unit(sheet.pane.arrow_unit),
    }


def _packed_pane(pane: Pane) -> dict[str, Any]:
    width, height = pane.pixel_sides

    def packed_points(points: Floats) -> str:
        return _packed(points * pane.pixel_sides)

    def packed_box(box: tuple[float, ...]) -> list[float]:
        return list(map(float, np.multiply(box, (width, height, width, height))))

    images = filter(None, (pane.backdrop, pane.inset))
    return {
        "view": packed_box(pane.view),
        "sides": pane.pixel_sides,
        "images": [{"source": own.source, "box": packed_box(own.box)} for own in images],
        "patches": [
            own._asdict()
            | {"outlines": None, "points": packed_points(own.outlines), "corners": own.outlines.shape[1]}
            | {"colours": _packed(own.colours * 1.0, "u1")}
            for own in pane.patches
        ],
        "lines": [
            own._asdict() | {"paths": None, "points": packed_points(own.paths), "length": own.paths.shape[1]}
            for own in pane.lines
        ],
        "dots": [own._asdict() | {"points": packed_points(own.points)} for own in pane.dots],
        "labels": [own._replace(x=float(own.x * width), y=float(own.y * height))._asdict() for own in pane.labels],
        "hovers": [
            {
                "points": packed_points(points),
                "numbers": _packed(numbers),
                "width": numbers.shape[1],
                "template": template,
            }
            for points, numbers, template in pane.hovers
        ],
    }
