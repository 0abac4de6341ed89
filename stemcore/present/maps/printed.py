"""Draw a sheet with Matplotlib, as a file for a paper: Plotly would need a browser to write one."""

import base64
import io
import os
import textwrap
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image as Picture

from stemcore.present.maps.sheet import KEY_SIZE, Pane, Sheet
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import write_files

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMATS = {"svg": "image/svg+xml", "pdf": "application/pdf", "png": "image/png"}
DOTS_AN_INCH = 600
_POINTS_A_PIXEL = 0.55
_LETTERS_AN_INCH = 14  # in the widest of the fonts
# These are in inches.
_COLUMN_WIDTH = 3.5
_PAGE_WIDTH = 7.0
_SMALL_WIDTH = 2.2
_TALLEST = 5.0
_KEY_HEIGHT = 3.4 * KEY_SIZE[1] / KEY_SIZE[0]
_TITLE = 0.24
_TITLE_LINE = 0.15
_EDGE = 0.04
_STYLE: dict[Any, Any] = {
    "font.size": 7.5,
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "svg.fonttype": "none",  # text stays text, to be edited
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a user's $ stays one
    "svg.hashsalt": "stemcore",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
}
_UNDATED = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_lock = threading.Lock()  # Matplotlib's style is the whole process's


def printed(sheet: Sheet, kind: str, dots_an_inch: int = DOTS_AN_INCH) -> bytes:
    """Return a sheet as a file of one of the FORMATS."""
    import matplotlib.style
    from matplotlib.figure import Figure

    pane = sheet.pane
    width = _width_of(sheet)
    pane_height = min(width * pane.aspect, _TALLEST)
    key_height = _KEY_HEIGHT if sheet.key else 0
    title = textwrap.fill(sheet.title, int(_LETTERS_AN_INCH * width))
    height = _TITLE + _TITLE_LINE * title.count("\n") + pane_height + key_height
    buffer = io.BytesIO()
    with _lock, matplotlib.style.context(["default", _STYLE]):
        if pane.titles:
            figure = Figure((width, height), layout="constrained")
            figure.suptitle(title, fontsize=8.5)
            axes = figure.add_subplot()
        else:
            figure = Figure((width, height))
            figure.suptitle(title, y=1 - _TITLE / 4 / height, fontsize=8.5)
            axes = figure.add_axes((_EDGE / width, key_height / height, 1 - 2 * _EDGE / width, pane_height / height))
        _draw(axes, pane)
        if sheet.key:
            _draw(figure.add_axes((0, 0, 1, key_height / height)), sheet.key)
        figure.savefig(buffer, format=kind, dpi=dots_an_inch, metadata=_UNDATED.get(kind))
    return buffer.getvalue()


def _width_of(sheet: Sheet) -> float:
    """Return the width of a journal's column; or of its page, for a wide map or a profile."""
    if sheet.is_small:
        return _SMALL_WIDTH
    return _PAGE_WIDTH if sheet.pane.aspect < 0.5 else _COLUMN_WIDTH


def save_sheet(sheet: Sheet, target: "str | Path | Axes") -> None:
    """Write a sheet to a file; or draw it in a user's own axes, with the key just below them."""
    if not isinstance(target, str | os.PathLike):
        _draw(target, sheet.pane)
        target.set_title(sheet.title, parse_math=False, pad=22 if sheet.pane.titles else None)
        if sheet.key:
            _draw(target.inset_axes((0, -0.2, 1, 0.2)), sheet.key)
    elif (kind := Path(target).suffix.lower()[1:]) in FORMATS:
        write_files({Path(target): printed(sheet, kind)})
    else:
        raise InputError(
            f"{Path(target).name} is not a kind of figure that is written; end it with .svg, .pdf or .png."
        )


def _draw(axes: "Axes", pane: Pane) -> None:
    from matplotlib.collections import PolyCollection

    if backdrop := pane.backdrop:
        _, encoded = backdrop.source.split(",")
        shades = np.array(Picture.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA"))
        left, top, _, _ = backdrop.view
        rows, columns, _ = shades.shape
        extent = (left, left + columns * backdrop.binning, top + rows * backdrop.binning, top)
        axes.imshow(shades, extent=extent, interpolation="none")
    for patches in pane.patches:
        edge_width = 0.2 if patches.tiled else 0  # which hides the seams
        look: dict[str, Any] = {"edgecolors": "face", "linewidths": edge_width, "alpha": patches.opacity}
        axes.add_collection(PolyCollection(list(patches.outlines), facecolors=patches.colours / 255, **look))
    for lines in pane.lines:
        separated = np.pad(lines.paths.astype(float), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        x, y = separated.reshape(-1, 2).T
        style = "--" if lines.dashed else "-"
        if lines.dots:
            style = f".{style}"
        ends = "round" if lines.colour else "butt"  # a wall's pieces must join, and a scale bar must not grow
        width = _POINTS_A_PIXEL * lines.width
        axes.plot(x, y, style, color=lines.colour or "black", linewidth=width, label=lines.name, solid_capstyle=ends)
    for label in pane.labels:
        box = {"facecolor": "white", "pad": 1.8, "linewidth": 0.5} if label.boxed else None
        axes.text(label.x, label.y, label.text, ha=label.anchor, va="center_baseline", bbox=box)
    x0, y0, x1, y1 = pane.view
    if pane.titles:
        x_title, y_title = pane.titles
        axes.set(xlim=(x0, x1), ylim=(y0, y1), xlabel=x_title, ylabel=y_title)
        if pane.rows:
            axes.set_yticks(-np.arange(len(pane.rows)), pane.rows)
        if any(lines.name for lines in pane.lines):
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0)
    else:
        axes.set(xlim=(x0, x1), ylim=(y1, y0), aspect=pane.pixel_aspect)
        axes.set_axis_off()
