"""The keys under a map, and the shapes that keys and maps are made of."""

import itertools

import numpy as np

from stemcore.present.maps import colours
from stemcore.present.maps.sheet import KEY_SIZE, Label, Lines, Pane, Patches
from stemcore.present.plots.picture import round_length
from stemcore.runtime.arrays import Floats, Ints

_BAR = (50.0, 26.0, 410.0, 40.0)
_WHEEL_CENTRE, _WHEEL_RADIUS = (110.0, 31.0), 24.0
# Along and across an arrow, from its tail, in its length and in its thickness.
_ARROW = np.array([[0, -0.3], [1, -0.3], [1, -1], [2, 0], [1, 1], [1, 0.3], [0, 0.3]])


def box(x0: float, y0: float, x1: float, y1: float) -> Floats:
    """A closed outline."""
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]], float)


def sectors(angles: Floats, width: float, inner: Floats | float, outer: Floats | float) -> Floats:
    """(n, points, 2) about the origin."""
    arc = np.exp(1j * (angles[:, None] + width * np.linspace(-0.5, 0.5, 4)))
    points = np.hstack([np.reshape(inner, (-1, 1)) * arc, np.reshape(outer, (-1, 1)) * arc[:, ::-1]])
    return np.dstack([points.real, points.imag])


def arrows(middles: Floats, vectors: Floats, thickness: float) -> Floats:
    """(n, 7, 2). A short arrow has a smaller head."""
    steps = (vectors @ (1, 1j))[:, None]
    half_width = np.minimum(thickness, 0.35 * np.abs(steps))
    stops = np.hstack([0 * half_width, np.abs(steps) - 1.8 * half_width, np.abs(steps)])
    local = stops[:, _ARROW[:, 0].astype(int)] + 1j * half_width * _ARROW[:, 1]
    points = (middles @ (1, 1j))[:, None] - steps / 2 + local * np.exp(1j * np.angle(steps))
    return np.dstack([points.real, points.imag])


def number(value: float) -> str:
    return f"{float(f'{value:.10g}') + 0:,.10g}".replace("-", "−")


def bar_key(limits: tuple[float, float], scale: str, title: str, beyond: tuple[bool, bool]) -> Pane:
    """An end has a point if some values lie `beyond` it."""
    low, high = limits
    (left, top, right, bottom), pane = _BAR, Pane((0, 0, *KEY_SIZE))
    edges = np.linspace(left, right, colours.STEPS + 1)
    boxes = np.array([box(x0, top, x1, bottom) for x0, x1 in itertools.pairwise(edges)])
    pane.patches.append(Patches(boxes, colours.on_scale((np.arange(len(boxes)) + 0.5) / len(boxes), scale), tiled=True))
    for end, x, tip in [(0.0, left, left - 10)] * int(beyond[0]) + [(1.0, right, right + 10)] * int(beyond[1]):
        point = np.array([[[x, top], [tip, (top + bottom) / 2], [x, bottom]]])
        pane.patches.append(Patches(point, colours.on_scale(np.array([end]), scale)))
    step = round_length((high - low) / 2.6)
    ticks = step * np.arange(np.ceil(low / step), np.floor(high / step) + 1)
    places = np.interp(ticks, (low, high), (left, right))
    pane.lines += [
        Lines(box(*_BAR)[None], width=0.7),
        Lines(np.array([[[x, bottom], [x, bottom + 4]] for x in places])),
    ]
    pane.labels += [Label(x, bottom + 14, number(tick)) for x, tick in zip(places, ticks, strict=True)]
    pane.labels.append(Label(KEY_SIZE[0] / 2, top - 13, title))
    return pane


def text_key(text: str) -> Pane:
    return Pane((0, 0, *KEY_SIZE), labels=[Label(KEY_SIZE[0] / 2, KEY_SIZE[1] / 4, text)])


def wheel_key(rim: str | None, muted: Ints) -> Pane:
    """`rim` is the size that has the full colour, where colour shows size too."""
    (x, y), radius, pane = _WHEEL_CENTRE, _WHEEL_RADIUS, Pane((0, 0, *KEY_SIZE))
    angles, count = 2 * np.pi * np.arange(colours.HUES) / colours.HUES, colours.STRENGTHS
    for inner, outer in [(k / count, (k + 1) / count) for k in range(count)] if rim else [(0.55, 1.0)]:
        ring = sectors(angles, angles[1], radius * inner, radius * outer) + np.array([x, y])
        pane.patches.append(Patches(ring, colours.on_wheel(angles, outer - 1e-9), tiled=True))
    pane.labels += [Label(x + radius + 4, y, "+x", "left"), Label(x, y + radius + 8, "+y")]
    pane.patches.append(Patches(box(180, 35, 194, 49)[None], muted[None]))
    about = f"Direction; full colour from {rim}" if rim else "Direction"
    pane.labels += [Label(180, 18, about, "left"), Label(200, 42, "Cannot be told from zero (95%)", "left")]
    return pane
