"""The image itself, with columns, windows and a scale bar drawn on it."""

import base64
import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import plotly.graph_objects as go
from PIL import Image as Picture

from stemcore.data.columns import REASONS, SITE_NAMES, A, B, Columns, Status
from stemcore.data.image import Image, Region
from stemcore.data.pixels import sides_of
from stemcore.data.truth import Truth
from stemcore.data.windows import window_centres
from stemcore.locate.boundaries import boundaries_of
from stemcore.present.plots.style import ALERT, SITE_COLOURS, SITE_SYMBOLS, Panels, thinned
from stemcore.present.units import long_unit
from stemcore.runtime.arrays import Flags, Floats, Ints, binned_by

_MOST_SHOWN = 1400  # pixels a side; a larger view is binned for display
_LARGEST_PNG = 400_000  # pixels; beyond this the display copy is a JPEG
_MOST_BOXES = 3000
_MOST_MARKERS = 12_000  # of one kind
_BOX_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
CONTRAST = (0.5, 99.8)


@dataclass(frozen=True)
class Backdrop:
    """An 8-bit copy of part of an image, for display only."""

    region: Region
    binning: int
    source: str
    pixel_size_nm: float | None

    @property
    def view(self) -> tuple[float, ...]:
        """The region's outer edges (x0, y0, x1, y1), which lie half a pixel from the pixels' centres."""
        return tuple(edge - 0.5 for edge in self.region)

    @property
    def box(self) -> tuple[float, ...]:
        """The part of the view that whole bins cover."""
        x0, y0, x1, y1 = self.view
        return x0, y0, x1 - (x1 - x0) % self.binning, y1 - (y1 - y0) % self.binning

    def draw(self, panels: Panels, panel: int = 0) -> None:
        first = (self.binning - 1) / 2
        place = {"x0": self.region.x0 + first, "y0": self.region.y0 + first, "dx": self.binning, "dy": self.binning}
        panels.add(panel, "image", source=self.source, hoverinfo="skip", **place)


def make_backdrop(
    image: Image, region: Region | None = None, contrast: tuple[float, float] = CONTRAST, white: int = 255
) -> Backdrop:
    """Make the display copy. `contrast` is the percentiles that become black and white; a lower `white` dims it."""
    region = region or Region.within(image, None)
    pixels = image.pixels[region.slices]
    masked = image.masked[region.slices]
    if masked.any():
        pixels = np.where(masked, np.nan, pixels)
    binning = binning_for(region)
    grey = _grey_levels(binned_by(pixels, binning), contrast, white)
    return Backdrop(region, binning, _data_url(grey), image.pixel_size_nm)


def binning_for(region: Region) -> int:
    """Return how many pixels a side are binned into one, to display a region."""
    sides = (region.x1 - region.x0, region.y1 - region.y0)
    return min(math.ceil(max(sides) / _MOST_SHOWN), *sides)


def _grey_levels(values: Floats, contrast: tuple[float, float], white: int) -> np.ndarray:
    # An odd stride does not keep to the same few columns of an image whose width is a power of two.
    stride = 1 + 2 * (values.size // 400_000)
    sample = values.ravel()[::stride]
    low, high = np.nanpercentile(sample, contrast) if np.isfinite(sample).any() else (0, 1)
    shares = np.clip((values - low) / ((high - low) or 1), 0, 1)
    return np.nan_to_num(shares * white).astype(np.uint8)


def _data_url(grey: np.ndarray) -> str:
    kind = "png" if grey.size <= _LARGEST_PNG else "jpeg"
    return _encoded(Picture.fromarray(grey), kind, quality=88)


def paletted_url(steps: Ints, palette: Ints, is_shown: Flags) -> str:
    """Encode a picture whose pixels are steps of an RGB palette. Those that are not shown are transparent."""
    picture = Picture.fromarray(np.where(is_shown, steps + 1, 0).astype(np.uint8))
    picture.putpalette([0, 0, 0, *palette.ravel().tolist()])
    return _encoded(picture, "png", transparency=0)


def _encoded(picture: Picture.Image, kind: str, **options: Any) -> str:
    buffer = io.BytesIO()
    picture.save(buffer, kind, compress_level=1, **options)
    return f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def region_around(image: Image, points: Floats, margin: float) -> Region:
    """Give the part of the image that holds these points, with a margin. A point beyond it counts as on its edge."""
    height, width = image.shape
    points = np.clip(points, 0, (width - 1, height - 1))
    x0, y0 = np.maximum(points.min(axis=0) - margin, 0)
    x1, y1 = np.minimum(points.max(axis=0) + margin + 1, (width, height))
    return Region(int(x0), int(y0), int(x1), int(y1))


def picture_panels(backdrop: Backdrop, height: int = 600, view: tuple[float, ...] | None = None) -> Panels:
    panels = Panels(row_height=height)
    view = view or backdrop.view
    panels.picture_axes(0, view=view, pixel_sides=sides_of(backdrop.pixel_size_nm))
    backdrop.draw(panels)
    add_scale_bar(panels, view, backdrop.pixel_size_nm)
    panels.layout["uirevision"] = str(view)
    return panels


def round_length(most: float) -> float:
    """Give the largest of 1, 2 and 5 times a power of ten that is no more than this."""
    power = 10 ** np.floor(np.log10(most))
    return float(max(step * power for step in (1, 2, 5) if step * power <= most * 1.001))


def add_scale_bar(panels: Panels, view: tuple[float, ...], pixel_size_nm: float | None) -> None:
    x0, y0, x1, y1 = view
    unit = long_unit(pixel_size_nm)
    scale = unit.scale * sides_of(pixel_size_nm)[0]
    length = round_length((x1 - x0) / 5 * scale)
    left = x0 + 0.04 * (x1 - x0)
    right = left + length / scale
    y = y1 - 0.04 * min(y1 - y0, x1 - x0)
    for colour, width in (("black", 9), ("white", 5)):
        panels.layout["shapes"].append(
            {"type": "line", "x0": left, "x1": right, "y0": y, "y1": y, "line": {"color": colour, "width": width}}
        )
    label = {
        "text": f"{length:g} {unit.name}",
        "font": {"color": "white"},
        "bgcolor": "rgba(0,0,0,0.7)",
    }
    panels.layout["annotations"].append({"x": (left + right) / 2, "y": y, "yshift": 16, "showarrow": False, **label})


def nearest_to_middle(points: Floats, most: int, middle: Floats | None = None) -> Ints:
    """Pick the rows of at most this many points, from a square round the middle, to be drawn in detail."""
    middle = points.mean(axis=0) if middle is None else middle
    return np.sort(np.argsort(np.abs(points - middle).max(axis=1), kind="stable")[:most])


def polylines(shapes: Floats) -> dict[str, Floats]:
    """Join (n, points, 2) outlines into the x and y of one trace, with gaps between them."""
    gaps = np.full((len(shapes), 1, 2), np.nan)
    joined = np.concatenate([shapes, gaps], axis=1).reshape(-1, 2).astype(np.float32)
    return {"x": joined[:, 0].copy(), "y": joined[:, 1].copy()}


def add_points(panels: Panels, points: Floats, name: str, marker: dict[str, Any], panel: int = 0, **trace: Any) -> None:
    x, y = np.ascontiguousarray(points[:, :2].T, np.float32)
    hover = {"hovertemplate": f"{name}<br>x %{{x:.2f}}, y %{{y:.2f}}<extra></extra>"}
    panels.add(panel, x=x, y=y, mode="markers", name=name, marker=marker, **(hover | trace))


def add_true_positions(panels: Panels, truth: Truth | None, region: Region, size: float, panel: int = 0) -> None:
    if truth:
        marker = {"symbol": "circle-open", "size": size, "color": "#B0B0B0", "line": {"width": 1 + size // 14}}
        add_points(panels, truth.columns[region.holds(truth.columns[:, :2])], "Truth", marker, panel)


def site_marker(site: int, size: float) -> dict[str, Any]:
    outline = {"color": "black", "width": 0.7 if size > 4 else 0}
    return {"color": SITE_COLOURS[site], "size": size, "symbol": SITE_SYMBOLS[site], "line": outline}


def _add_left_out(panels: Panels, columns: Columns, size: float) -> None:
    """Mark the columns that alpha1 does not use, each with the reason."""
    is_vacant = columns.status == Status.VACANCY
    is_only_mapped = columns.measured & (columns.status != Status.USED)
    is_left_out = ~columns.measured & ~is_vacant
    groups = [
        (
            "Mapped, but not in alpha1",
            is_only_mapped,
            {"color": SITE_COLOURS[A], "size": size, "symbol": "circle-open"},
        ),
        ("Vacancy", is_vacant, {"color": ALERT, "size": size + 3, "symbol": "square-open", "line": {"width": 2}}),
        ("Left out", is_left_out, {"color": ALERT, "size": size + 1, "symbol": "x"}),
    ]
    for name, chosen, marker in groups:
        rows = np.flatnonzero(chosen)[:_MOST_MARKERS]
        if len(rows) == 0:
            continue
        if chosen is is_vacant:
            texts = [f"site {SITE_NAMES[site]}" for site in columns.site[rows]]
        else:
            texts = [REASONS[status] for status in columns.status[rows]]
        hover = f"{name}: %{{text}}<extra></extra>"
        add_points(panels, columns.positions[rows], name, marker, text=texts, hovertemplate=hover)


def columns_figure(backdrop: Backdrop, columns: Columns | None, truth: Truth | None = None) -> go.Figure:
    panels = picture_panels(backdrop)
    if columns is not None:
        span = max(backdrop.region.x1 - backdrop.region.x0, backdrop.region.y1 - backdrop.region.y0)
        size = float(np.clip(150 * np.linalg.norm(columns.lattice_vectors_px[0]) / span, 2, 9))
        add_true_positions(panels, truth, backdrop.region, size + 5)
        for site in range(columns.site_count):
            points = columns.positions[(columns.status == Status.USED) & (columns.site == site)]
            shown = thinned(points, _MOST_MARKERS)
            name = f"{SITE_NAMES[site]} columns"
            if len(shown) < len(points):
                name += " (a sample)"
            add_points(panels, shown, name, site_marker(site, size))
        _add_left_out(panels, columns, size)
        if boundaries := boundaries_of(columns):
            segments = polylines(np.vstack([boundary.segments for boundary in boundaries]))
            panels.add(0, **segments, name="Boundary", line={"color": ALERT, "width": 3}, hoverinfo="skip")
    return panels.figure()


def concerned_figure(image: Image, columns: Columns, rows: tuple[int, ...]) -> go.Figure:
    """Mark the columns that a check is about."""
    panels = picture_panels(make_backdrop(image), 450)
    points = columns.positions[thinned(np.array(rows), _MOST_MARKERS)]
    add_points(panels, points, "Concerned", {"color": ALERT, "size": 9, "symbol": "circle-open", "line": {"width": 2}})
    return panels.figure()


def windows_figure(
    backdrop: Backdrop, columns: Columns, half_widths: tuple[int, int], clashes: Ints, truth: Truth | None
) -> go.Figure:
    """Draw the windows on the image; of very many, those round the first pair that clashes, or round the middle."""
    centres = window_centres(columns).astype(float)
    used = np.flatnonzero(columns.used)
    middle = centres[clashes[0, 0]] if len(clashes) else None
    shown = used[nearest_to_middle(centres[used], _MOST_BOXES, middle)]
    view = None
    if len(shown) < len(used):
        view = (*(centres[shown].min(axis=0) - 20), *(centres[shown].max(axis=0) + 20))
    panels = picture_panels(backdrop, view=view)
    add_true_positions(panels, truth, backdrop.region, 3)

    def add_boxes(rows: Ints, name: str, line: dict[str, Any]) -> None:
        if len(rows) == 0:
            return
        reaches = np.array(half_widths)[columns.site[rows]] + 0.5
        boxes = centres[rows, None] + reaches[:, None, None] * _BOX_CORNERS
        # One path draws far faster than a line for each box; the empty trace is its legend entry.
        panels.layout["shapes"].append({"type": "path", "path": _svg_path(boxes), "line": line})
        panels.add(0, x=[None], y=[None], name=name, line=line)

    for site in (A, B):
        rows = shown[columns.site[shown] == site]
        add_boxes(rows, f"{SITE_NAMES[site]} windows", {"color": SITE_COLOURS[site], "width": 1})
    add_boxes(np.unique(clashes)[:_MOST_BOXES], "Overlapping", {"color": ALERT, "width": 3})
    return panels.figure()


def _svg_path(polygons: Floats) -> str:
    outlines = ("L".join(f"{x:.1f},{y:.1f}" for x, y in corners) for corners in polygons.tolist())
    return "".join(f"M{outline}Z" for outline in outlines)
