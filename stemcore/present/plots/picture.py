"""The image itself, with columns, windows and a scale bar drawn on it."""

import base64
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import plotly.graph_objects as go
from PIL import Image as Picture

from stemcore.data.columns import REASONS, SITE_NAMES, A, B, Columns, Status
from stemcore.data.image import Image, Region
from stemcore.data.truth import Truth
from stemcore.data.windows import window_centres
from stemcore.locate.boundaries import boundaries_of
from stemcore.present.plots.style import ALERT, SITE_COLOURS, SITE_SYMBOLS, Panels
from stemcore.runtime.arrays import Floats, Ints, binned_by

_MOST_SHOWN = 1400  # pixels a side; a larger view is binned for display
_LARGEST_PNG = 400_000  # pixels; beyond this the display copy is a JPEG
_MOST_BOXES = 3000
_MOST_MARKERS = 12_000  # of one kind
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
    """`contrast` is the pair of percentiles that become black and white. A lower `white` dims the picture."""
    region = region or Region.within(image, None)
    pixels, masked = image.pixels[region.slices], image.masked[region.slices]
    pixels = np.where(masked, np.nan, pixels) if masked.any() else pixels
    binning = min(-(-max(pixels.shape) // _MOST_SHOWN), min(pixels.shape))
    shown = binned_by(pixels, binning)
    sample = shown.ravel()[:: 1 + 2 * (shown.size // 400_000)]
    low, high = np.nanpercentile(sample, contrast) if np.isfinite(sample).any() else (0, 1)
    grey = np.nan_to_num(np.clip((shown - low) / ((high - low) or 1), 0, 1) * white).astype(np.uint8)
    kind, buffer = "png" if grey.size <= _LARGEST_PNG else "jpeg", io.BytesIO()
    Picture.fromarray(grey).save(buffer, kind, quality=88, compress_level=1)
    return Backdrop(
        region, binning, f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}", image.pixel_size_nm
    )


def region_around(image: Image, points: Floats, margin: float) -> Region:
    (x0, y0), (x1, y1) = (
        np.maximum(points.min(axis=0) - margin, 0),
        np.minimum(points.max(axis=0) + margin + 1, image.shape[::-1]),
    )
    return Region(int(x0), int(y0), int(x1), int(y1))


def picture_panels(backdrop: Backdrop, height: int = 600, view: tuple[float, ...] | None = None) -> Panels:
    panels = Panels(row_height=height)
    panels.picture_axes(0, view=view or backdrop.view)
    backdrop.draw(panels)
    add_scale_bar(panels, view or backdrop.view, backdrop.pixel_size_nm)
    panels.layout["uirevision"] = str(view or backdrop.view)
    return panels


def round_length(most: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that is no more than this."""
    power = 10 ** np.floor(np.log10(most))
    return float(max(step * power for step in (1, 2, 5) if step * power <= most * 1.001))


def add_scale_bar(panels: Panels, view: tuple[float, ...], pixel_size_nm: float | None) -> None:
    x0, y0, x1, y1 = view
    length = round_length((x1 - x0) / 5 * (pixel_size_nm or 1))
    left, y = x0 + 0.04 * (x1 - x0), y1 - 0.04 * min(y1 - y0, x1 - x0)
    right = left + length / (pixel_size_nm or 1)
    for colour, width in (("black", 9), ("white", 5)):
        panels.layout["shapes"].append(
            {"type": "line", "x0": left, "x1": right, "y0": y, "y1": y, "line": {"color": colour, "width": width}}
        )
    label = {
        "text": f"{length:g} {'nm' if pixel_size_nm else 'px'}",
        "font": {"color": "white"},
        "bgcolor": "rgba(0,0,0,0.7)",
    }
    panels.layout["annotations"].append({"x": (left + right) / 2, "y": y, "yshift": 16, "showarrow": False, **label})


def nearest_to_middle(points: Floats, most: int, middle: Floats | None = None) -> Ints:
    """Figures of a large frame draw only this many columns in detail."""
    middle = points.mean(axis=0) if middle is None else middle
    return np.sort(np.argsort(np.abs(points - middle).max(axis=1), kind="stable")[:most])


def polylines(shapes: Floats) -> dict[str, Floats]:
    """(n, points, 2) outlines as the x and y of one trace, with gaps between them."""
    joined = np.concatenate([shapes, np.full((len(shapes), 1, 2), np.nan)], axis=1).reshape(-1, 2).astype(np.float32)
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
    is_vacant, for_maps = columns.status == Status.VACANCY, columns.measured & (columns.status != Status.USED)
    groups = {
        "Mapped, but not in alpha1": (for_maps, {"color": SITE_COLOURS[A], "size": size, "symbol": "circle-open"}),
        "Vacancy": (is_vacant, {"color": ALERT, "size": size + 3, "symbol": "square-open", "line": {"width": 2}}),
        "Left out": (~columns.measured & ~is_vacant, {"color": ALERT, "size": size + 1, "symbol": "x"}),
    }
    for name, (chosen, marker) in groups.items():
        if len(rows := np.flatnonzero(chosen)[:_MOST_MARKERS]):
            texts = [REASONS[status] for status in columns.status[rows]]
            texts = [f"site {SITE_NAMES[site]}" for site in columns.site[rows]] if name == "Vacancy" else texts
            add_points(
                panels,
                columns.positions[rows],
                name,
                marker,
                text=texts,
                hovertemplate=f"{name}: %{{text}}<extra></extra>",
            )


def columns_figure(backdrop: Backdrop, columns: Columns | None, truth: Truth | None = None) -> go.Figure:
    panels = picture_panels(backdrop)
    if columns is not None:
        span = max(backdrop.region.x1 - backdrop.region.x0, backdrop.region.y1 - backdrop.region.y0)
        size = float(np.clip(150 * np.linalg.norm(columns.lattice_vectors_px[0]) / span, 2, 9))
        add_true_positions(panels, truth, backdrop.region, size + 5)
        for site in range(columns.site_count):
            points = columns.positions[(columns.status == Status.USED) & (columns.site == site)]
            shown = points[:: -(-len(points) // _MOST_MARKERS)]
            name = f"{SITE_NAMES[site]} columns" + (" (a sample)" if len(shown) < len(points) else "")
            add_points(panels, shown, name, site_marker(site, size))
        _add_left_out(panels, columns, size)
        if boundaries := boundaries_of(columns):
            segments = polylines(np.vstack([boundary.segments for boundary in boundaries]))
            panels.add(0, **segments, name="Boundary", line={"color": ALERT, "width": 3}, hoverinfo="skip")
    return panels.figure()


def concerned_figure(image: Image, columns: Columns, rows: tuple[int, ...]) -> go.Figure:
    """The columns that a check is about."""
    panels = picture_panels(make_backdrop(image), 450)
    points = columns.positions[list(rows[:: -(-len(rows) // _MOST_MARKERS)])]
    add_points(panels, points, "Concerned", {"color": ALERT, "size": 9, "symbol": "circle-open", "line": {"width": 2}})
    return panels.figure()


def windows_figure(
    backdrop: Backdrop, columns: Columns, half_widths: tuple[int, int], clashes: Ints, truth: Truth | None
) -> go.Figure:
    centres, rows = window_centres(columns).astype(float), np.flatnonzero(columns.used)
    rows = rows[nearest_to_middle(centres[rows], _MOST_BOXES, centres[clashes[0, 0]] if len(clashes) else None)]
    (x0, y0), (x1, y1) = centres[rows].min(axis=0) - 20, centres[rows].max(axis=0) + 20
    panels = picture_panels(backdrop, view=(x0, y0, x1, y1) if len(rows) < columns.used.sum() else None)
    add_true_positions(panels, truth, backdrop.region, 3)
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    groups = [
        (rows[columns.site[rows] == site], f"{SITE_NAMES[site]} windows", SITE_COLOURS[site], 1) for site in (A, B)
    ]
    for members, name, colour, width in [*groups, (np.unique(clashes)[:_MOST_BOXES], "Overlapping", ALERT, 3)]:
        if len(members):
            boxes = centres[members, None] + (np.array(half_widths)[columns.site[members], None, None] + 0.5) * corners
            # One path draws far faster than a line for each box; the empty trace is its legend entry.
            path = "".join("M" + "L".join(f"{x:.1f},{y:.1f}" for x, y in box) + "Z" for box in boxes.tolist())
            panels.layout["shapes"].append({"type": "path", "path": path, "line": {"color": colour, "width": width}})
            panels.add(0, x=[None], y=[None], name=name, line={"color": colour, "width": width})
    return panels.figure()
