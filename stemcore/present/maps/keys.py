"""The keys under a map, and the shapes that keys and maps are made of."""

import itertools

import numpy as np

from stemcore.present.maps import colours
from stemcore.present.maps.sheet import KEY_SIZE, Label, Lines, Pane, Patches
from stemcore.present.plots.picture import round_length
from stemcore.runtime.arrays import Floats, Ints

_BAR = (50.0, 26.0, 410.0, 40.0)
_WHEEL_CENTRE = (110.0, 31.0)
_WHEEL_RADIUS = 24.0
# An arrow's corners: whether each is at the tail (0), the neck (1) or the tip (2), and how far aside, in half-widths.
_ARROW_STOPS = np.array([0, 1, 1, 2, 1, 1, 0])
_ARROW_ASIDE = np.array([-0.3, -0.3, -1, 0, 1, 0.3, 0.3])


def as_points(numbers: np.ndarray) -> Floats:
    """Turn complex numbers x + iy into points, along a new last axis."""
    return np.stack([numbers.real, numbers.imag], axis=-1)


def box(x0: float, y0: float, x1: float, y1: float) -> Floats:
    """Return a rectangle's closed outline."""
    return np.array([[x0, y0], [x1, y0], [x1, y1], [x0, y1], [x0, y0]], float)


def sectors(angles: Floats, width: float, inner: Floats | float, outer: Floats | float) -> Floats:
    """Return the outlines (n, points, 2) of sectors of a ring about the origin."""
    arc = np.exp(1j * (angles[:, None] + width * np.linspace(-0.5, 0.5, 4)))
    points = np.hstack([np.reshape(inner, (-1, 1)) * arc, np.reshape(outer, (-1, 1)) * arc[:, ::-1]])
    return as_points(points)


def arrows(middles: Floats, vectors: Floats, thickness: float) -> Floats:
    """Return the arrows' outlines (n, 7, 2). A short arrow has a smaller head."""
    steps = (vectors @ (1, 1j))[:, None]
    half_width = np.minimum(thickness, 0.35 * np.abs(steps))
    stops = np.hstack([np.zeros_like(half_width), np.abs(steps) - 1.8 * half_width, np.abs(steps)])
    local = stops[:, _ARROW_STOPS] + 1j * half_width * _ARROW_ASIDE
    points = (middles @ (1, 1j))[:, None] - steps / 2 + local * np.exp(1j * np.angle(steps))
    return as_points(points)


def number(value: float) -> str:
    """Write a round number without the noise of floating point, and with a true minus sign."""
    return f"{value:z,.10g}".replace("-", "−")


def bar_key(limits: tuple[float, float], scale: str, title: str, beyond: tuple[bool, bool]) -> Pane:
    """Draw a colour bar. An end has a point if some values lie `beyond` it."""
    low, high = limits
    left, top, right, bottom = _BAR
    pane = Pane((0, 0, *KEY_SIZE))
    edges = np.linspace(left, right, colours.STEPS + 1)
    boxes = np.array([box(x0, top, x1, bottom) for x0, x1 in itertools.pairwise(edges)])
    pane.patches.append(Patches(boxes, colours.on_scale((np.arange(len(boxes)) + 0.5) / len(boxes), scale), tiled=True))
    for end, x, tip in itertools.compress([(0.0, left, left - 10), (1.0, right, right + 10)], beyond):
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
    """Draw a colour wheel. Where colour shows size too, `rim` is the size that has the full colour."""
    x, y = _WHEEL_CENTRE
    radius = _WHEEL_RADIUS
    pane = Pane((0, 0, *KEY_SIZE))
    width = 2 * np.pi / colours.HUES
    angles = width * np.arange(colours.HUES)
    radii = np.linspace(0, 1, colours.STRENGTHS + 1).tolist() if rim else [0.55, 1.0]
    for inner, outer in itertools.pairwise(radii):
        ring = sectors(angles, width, radius * inner, radius * outer) + _WHEEL_CENTRE
        pane.patches.append(Patches(ring, colours.on_wheel(angles, outer - 1e-9), tiled=True))
    pane.labels += [Label(x + radius + 4, y, "+x", "left"), Label(x, y + radius + 8, "+y")]
    pane.patches.append(Patches(box(180, 35, 194, 49)[None], muted[None]))
    about = f"Direction; full colour from {rim}" if rim else "Direction"
    pane.labels += [Label(180, 18, about, "left"), Label(200, 42, "Cannot be told from zero (95%)", "left")]
    return pane
