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
_COLUMN, _PAGE, _SMALL, _TALLEST = 3.5, 7.0, 2.2, 5.0  # inches
_POINTS_A_PIXEL = 0.55
_KEY_WIDTH, _TITLE, _EDGE = 3.4, 0.24, 0.04  # inches
_TITLE_LINE, _LETTERS_AN_INCH = 0.15, 14  # in the widest of the fonts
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
    """A journal's column wide, or its page for a wide map or a profile. `kind` is one of FORMATS."""
    import matplotlib.style
    from matplotlib.figure import Figure

    pane, buffer = sheet.pane, io.BytesIO()
    width = _SMALL if sheet.is_small else _PAGE if pane.aspect < 0.5 else _COLUMN
    tall, key = min(width * pane.aspect, _TALLEST), _KEY_WIDTH * KEY_SIZE[1] / KEY_SIZE[0] * bool(sheet.key)
    title = textwrap.fill(sheet.title, int(_LETTERS_AN_INCH * width))
    height = _TITLE + _TITLE_LINE * title.count("\n") + tall + key
    with _lock, matplotlib.style.context(["default", _STYLE]):
        figure = Figure((width, height), layout="constrained" if pane.titles else None)
        figure.suptitle(title, y=None if pane.titles else 1 - _TITLE / 4 / height, fontsize=8.5)
        box = (_EDGE / width, key / height, 1 - 2 * _EDGE / width, tall / height)
        _draw(figure.add_subplot() if pane.titles else figure.add_axes(box), pane)
        if sheet.key:
            _draw(figure.add_axes((0, 0, 1, key / height)), sheet.key)
        figure.savefig(buffer, format=kind, dpi=dots_an_inch, metadata=_UNDATED.get(kind))
    return buffer.getvalue()


def save_sheet(sheet: Sheet, target: "str | Path | Axes") -> None:
    """In a user's own axes, the key goes just below them."""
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
        grey, (left, top, _, _) = (
            np.array(Picture.open(io.BytesIO(base64.b64decode(backdrop.source.split(",")[1])))),
            backdrop.view,
        )
        extent = (left, left + grey.shape[1] * backdrop.binning, top + grey.shape[0] * backdrop.binning, top)
        axes.imshow(grey, cmap="gray", vmin=0, vmax=255, extent=extent, interpolation="none")
    for patches in pane.patches:
        look: dict[str, Any] = {"edgecolors": "face", "linewidths": 0.2 * patches.tiled, "alpha": patches.opacity}
        axes.add_collection(PolyCollection(list(patches.outlines), facecolors=patches.colours / 255, **look))
    for lines in pane.lines:
        x, y = np.pad(lines.paths.astype(float), ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
        style = "." * lines.dots + ("--" if lines.dashed else "-")
        ends = "round" if lines.colour else "butt"  # a wall's pieces must join, and a scale bar must not grow
        width = _POINTS_A_PIXEL * lines.width
        axes.plot(x, y, style, color=lines.colour or "black", linewidth=width, label=lines.name, solid_capstyle=ends)
    for label in pane.labels:
        box = {"facecolor": "white", "pad": 1.8, "linewidth": 0.5} if label.boxed else None
        axes.text(label.x, label.y, label.text, ha=label.anchor, va="center_baseline", bbox=box)
    x0, y0, x1, y1 = pane.view
    if pane.titles:
        axes.set(xlim=(x0, x1), ylim=(y0, y1), xlabel=pane.titles[0], ylabel=pane.titles[1])
        if pane.rows:
            axes.set_yticks(-np.arange(len(pane.rows)), pane.rows)
        if any(lines.name for lines in pane.lines):
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, borderaxespad=0)
    else:
        axes.set(xlim=(x0, x1), ylim=(y1, y0), aspect="equal")
        axes.set_axis_off()
