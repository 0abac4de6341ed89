"""A figure as plain shapes. `screen` and `printed` both draw from this, so what is downloaded is what was seen."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from stemcore.data.pixels import SQUARE, Sides
from stemcore.present.plots.picture import Backdrop
from stemcore.present.units import Unit
from stemcore.runtime.arrays import Floats, Ints

KEY_SIZE = (460.0, 76.0)  # a key's own coordinates, each about a pixel of the screen


class Patches(NamedTuple):
    """Filled polygons."""

    outlines: Floats  # (n, corners, 2)
    colours: Ints  # (n, 3) from 0 to 255, of few kinds
    opacity: float = 1.0
    tiled: bool = False  # they touch, and no seam must show


class Lines(NamedTuple):
    """Paths that are drawn alike."""

    paths: Floats  # (n, points, 2)
    colour: str | None = None  # None is the page's own ink
    width: float = 1.0  # px
    dashed: bool = False
    name: str | None = None  # in the legend
    dots: bool = False  # at the points


class Dots(NamedTuple):
    """Marks that keep their size within limits as a picture is zoomed, so only the dashboard's canvas draws them."""

    points: Floats
    colour: str
    symbol: str
    name: str
    radius: float


class Label(NamedTuple):
    """Text at a point."""

    x: float
    y: float
    text: str
    anchor: Literal["left", "center", "right"] = "center"
    boxed: bool = False  # to be read on any map


class Hover(NamedTuple):
    """What the screen shows when the pointer is near each of some points."""

    points: Floats
    numbers: Floats  # (n, k)
    template: str  # Plotly's, with the numbers as `customdata`


@dataclass(eq=False)
class Pane:
    """A picture, in its image's pixels and with y down; or a graph, if its axes have titles."""

    view: tuple[float, float, float, float]  # x0, y0, x1, y1
    titles: tuple[str, str] | None = None
    pixel_sides: Sides = SQUARE  # of a picture, which is drawn undistorted
    rows: tuple[str, ...] = ()  # of a graph: names for y = 0, −1, −2 and so on, in place of numbers
    backdrop: Backdrop | None = None
    inset: Backdrop | None = None  # a finer copy of a part of that
    arrow_unit: Unit | None = None  # of the arrows' lengths, for a scale that follows the zoom
    dots: list[Dots] = field(default_factory=list)
    patches: list[Patches] = field(default_factory=list)
    lines: list[Lines] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    hovers: list[Hover] = field(default_factory=list)

    @property
    def aspect(self) -> float:
        """The pane's height over its width."""
        x0, y0, x1, y1 = self.view
        if self.rows:
            return 0.08 + 0.025 * len(self.rows)
        return 0.42 if self.titles else self.pixel_aspect * (y1 - y0) / (x1 - x0)

    @property
    def pixel_aspect(self) -> float:
        """The height of one of the picture's pixels over its width."""
        width, height = self.pixel_sides
        return height / width


class Sheet(NamedTuple):
    """A whole figure."""

    title: str
    pane: Pane
    key: Pane | None = None  # goes under it
    is_small: bool = False
