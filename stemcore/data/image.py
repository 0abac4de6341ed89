"""An image, and a rectangular region of one."""

import copy
import io
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stemcore.data.calibration import pixel_size
from stemcore.data.overlay import burnt_in
from stemcore.data.stack import Stack
from stemcore.runtime.arrays import Flags, Floats, Ints, frozen, places_of
from stemcore.runtime.errors import InputError, require_number

_BORDER_BLOCK = 5  # zeros must fill a square this wide to be a border, and not a dark pixel in a counting image
_FADED = 0.2  # of the image's mean
_RARE_VALUE = 0.1  # of the pixels beside a dropped line; with more, its value may be the image's own background
_SHORTEST_DROP, _THIN = 11, 6  # pixels along a line; and times its thickness, which the top of a column never is
_LARGEST_SPECK = 3  # masked pixels among the nine round one; the corner of a larger area has four
_SAME_SCAN = 0.3  # the least correlation of two detectors that see the same heavy columns
_SHOWN = 600  # pixels a side, in a notebook
_AROUND = np.argwhere(np.ones((3, 3))) - 1


@dataclass(frozen=True, eq=False, init=False)
class Image:
    """`pixels[y, x]`, with pixel centres at whole numbers. Values are kept exactly as the file had them.

    `pixels` may be a HyperSpy signal, which also gives the pixel size and the name.
    """

    pixels: Floats
    pixel_size_nm: float | None
    name: str
    notes: tuple[str, ...]
    stack: Stack | None  # if it was made by aligning frames
    second: "Image | None"  # another detector's image of the same scan, with bright columns

    def __init__(
        self,
        pixels: ArrayLike,
        pixel_size_nm: float | None = None,
        name: str = "image",
        notes: tuple[str, ...] = (),
        *,
        stack: Stack | None = None,
        second: "Image | None" = None,
    ) -> None:
        if hasattr(pixels, "axes_manager"):
            pixels, (own_size, remarks), title = _from_hyperspy(pixels)
            notes, name = (*notes, *remarks * (pixel_size_nm is None)), (name == "image" and title) or name
            pixel_size_nm = own_size if pixel_size_nm is None else pixel_size_nm
        values = np.asarray(pixels)
        if values.dtype.kind not in "buif":
            raise InputError(f"{name} holds {values.dtype} values; give an image of real numbers.")
        if values.ndim != 2 or min(values.shape) < 2:
            raise InputError(f"{name} has shape {values.shape}; give one two-dimensional image.")
        if pixel_size_nm is not None:
            require_number("The pixel size in nm", pixel_size_nm, 1e-6, 1e6)
        exact = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        if values.dtype != exact or values.flags.writeable or not values.flags.c_contiguous:
            values = np.array(values, dtype=exact, order="C")
            values.flags.writeable = False
        given = {"pixels": values, "pixel_size_nm": pixel_size_nm, "name": name, "notes": notes, "stack": stack}
        for field, value in (given | {"second": second}).items():
            object.__setattr__(self, field, value)

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    @cached_property
    def checksum(self) -> int:
        return zlib.crc32(self.pixels.data)

    @cached_property
    def overlay(self) -> Flags:
        """The pixels under a burnt-in scale bar and its lettering."""
        covered = np.zeros(self.shape, bool)
        for box in burnt_in(self.pixels):
            covered[box] = True
        covered.flags.writeable = False
        return covered

    @cached_property
    def masked(self) -> Flags:
        """Pixels that hold no measurement: NaN, infinite, a dropped line, a registration's border, or an overlay."""
        pixels = self.pixels
        dropped = _dropped(pixels) | _dropped(pixels.T).T
        return frozen(~np.isfinite(pixels) | _zero_border(pixels) | dropped | self.overlay)

    @cached_property
    def gaps(self) -> Flags:
        """The masked pixels, less those lone ones that their neighbours can stand in for."""
        if not self.masked.any():
            return self.masked
        from scipy import ndimage

        around = ndimage.correlate(self.masked.astype(np.uint8), np.ones((3, 3), np.uint8), mode="mirror")
        return frozen(self.masked & (around > _LARGEST_SPECK))

    @cached_property
    def filled(self) -> Floats:
        """The pixels, with each masked one that is not in a gap replaced by the mean of its neighbours."""
        specks = places_of(self.masked & ~self.gaps)
        if len(specks) == 0:
            return self.pixels
        y, x = np.clip(specks[:, None] + _AROUND, 0, np.array(self.shape) - 1).transpose(2, 0, 1)
        # The nearest four count most, since further ones would flatten a column's peak.
        weights = ~self.masked[y, x] * np.where(np.abs(_AROUND).sum(axis=1) == 1, 1, 1e-3)
        filled = self.pixels.copy()
        filled[tuple(specks.T)] = np.average(np.where(self.masked[y, x], 0, self.pixels[y, x]), 1, weights)
        return frozen(filled)

    def inverted(self) -> "Image":
        """Dark columns made bright, as an annular bright-field image needs. The range of values is kept."""
        usable = self.pixels[~self.masked]
        ends = float(usable.min()) + float(usable.max()) if usable.size else 0.0
        flipped = np.where(self.masked, np.nan, ends - self.pixels.astype(float))
        return replace(self, pixels=flipped, notes=(*self.notes, "The contrast was inverted."))

    def with_second(self, other: "Image") -> "Image":
        """With another detector's image of the same scan, such as ABF or iDPC, which adds the light columns."""
        if other.shape != self.shape:
            sizes = " and ".join("{} × {}".format(*own.shape) for own in (self, other))
            raise InputError(f"{self.name} and {other.name} have {sizes} pixels; give two images of one scan.")
        likeness = float(np.sum(_detail(self) * _detail(other)))
        if not abs(likeness) > _SAME_SCAN:
            raise InputError(
                f"The columns of {other.name} do not lie on those of {self.name}; give two images of one scan."
            )
        note = f"{other.name} is a second detector's image, with {'dark' if likeness < 0 else 'bright'} columns."
        other = replace(other.inverted() if likeness < 0 else other, second=None)
        return replace(self, second=other, notes=(*self.notes, note))

    def __repr__(self) -> str:
        size = f", {self.pixel_size_nm:.4g} nm a pixel" if self.pixel_size_nm else ""
        return f"<Image {self.name}: {self.shape[0]} rows by {self.shape[1]} columns{size}>"

    def _repr_png_(self) -> bytes:
        from PIL import Image as Picture

        low, high = np.quantile(self.pixels[~self.masked], (0.005, 0.998)) if not self.masked.all() else (0, 1)
        greys = np.clip(np.where(self.masked, 0, self.pixels - low) * 255 / (high - low or 1), 0, 255)
        picture, buffer = Picture.fromarray(greys.astype(np.uint8)), io.BytesIO()
        picture.thumbnail((_SHOWN, _SHOWN))
        picture.save(buffer, "PNG")
        return buffer.getvalue()


def _detail(image: Image) -> Floats:
    """Of unit length, without the finest noise and the slow background."""
    from scipy import ndimage

    pixels = np.where(image.masked, np.nanmedian(image.pixels[::4, ::4]), image.pixels)
    detail = ndimage.uniform_filter(pixels, 3) - ndimage.uniform_filter(pixels, max(min(image.shape) // 8, 9))
    return np.asarray(detail / (np.linalg.norm(detail) + 1e-30))


def _from_hyperspy(signal: Any) -> tuple[ArrayLike, tuple[float | None, tuple[str, ...]], str]:
    manager = signal.axes_manager
    if manager.navigation_dimension and manager.signal_dimension:
        raise InputError(
            "The signal is a stack or a spectrum image; choose one image with inav, "
            "or save a stack as .hspy and let read_image align it."
        )
    # HyperSpy lists x first.
    axes = (*manager.signal_axes, *manager.navigation_axes)[::-1]
    size = pixel_size(tuple((float(getattr(axis, "scale", 1)), str(axis.units)) for axis in axes))
    return signal.data, size, str(signal.metadata.General.title)


def _dropped(lines: Floats) -> Flags:
    """Stretches of a line that are black or white throughout, between lines that hardly ever are."""
    dropped, unknown = np.zeros(lines.shape, bool), np.isnan(lines)
    middles = np.s_[:, :: _SHORTEST_DROP // 2]  # a run holds two of these in a row
    for value in {0.0, np.fmin.reduce(lines, None), np.fmax.reduce(lines, None)}:
        if np.count_nonzero(is_value := lines == value) < _SHORTEST_DROP:
            continue
        sampled = is_value[middles] | unknown[middles]
        rows = np.flatnonzero((sampled[:, 1:] & sampled[:, :-1]).any(axis=1))
        from scipy import ndimage

        runs = ndimage.minimum_filter1d(is_value[rows] | unknown[rows], _SHORTEST_DROP, axis=1, mode="constant")
        if not runs.any():
            continue
        stretches = np.zeros(lines.shape, bool)
        stretches[rows] = ndimage.maximum_filter1d(runs, _SHORTEST_DROP, axis=1)
        labels = ndimage.label(stretches)[0]
        for label, (down, along) in enumerate(ndimage.find_objects(labels), 1):
            length, beside = along.stop - along.start, [down.start - 1, down.stop]
            is_whole = (labels[down] == label).all()
            is_line = is_whole or length > _THIN * (down.stop - down.start)
            is_inside = down.start > 0 and down.stop < len(lines)
            if is_line and is_inside and is_value[beside, along].mean() < _RARE_VALUE:
                dropped[down, along] |= labels[down, along] == label
    return dropped


def _zero_border(pixels: Floats) -> Flags:
    """Areas of exact zeros that reach the frame, unless zero is simply this image's background."""
    border = np.zeros(pixels.shape, bool)
    if pixels[[0, -1]].all() and pixels[:, [0, -1]].all():
        return border
    from scipy import ndimage

    zero = pixels == 0
    for rays, out in ((zero, border), (zero.T, border.T)):
        empty = rays.all(axis=1)
        out[np.logical_and.accumulate(empty) | np.logical_and.accumulate(empty[::-1])[::-1]] = True
    solid = ndimage.maximum_filter(ndimage.minimum_filter(zero, _BORDER_BLOCK), _BORDER_BLOCK)
    if not (solid[[0, -1]].any() or solid[:, [0, -1]].any()):
        return border
    labels, _ = ndimage.label(solid)
    reaching = np.setdiff1d(np.concatenate([labels[[0, -1]].ravel(), labels[:, [0, -1]].ravel()]), [0])
    wedges = np.isin(labels, reaching)
    _, islands = ndimage.label(~wedges)
    # Zeros that run between the columns cut the rest into many islands, or leave many such patches inside it.
    if islands <= 4 and labels.max() - len(reaching) <= 4:
        border |= wedges
    # A border cuts through the crystal. Round a particle in vacuum, the light has faded before the zeros begin.
    inside = ~border & np.isfinite(pixels)
    rim = ndimage.maximum_filter(border, _BORDER_BLOCK) & inside
    is_vacuum = rim.any() and np.abs(pixels[rim]).mean() < _FADED * np.abs(pixels[inside]).mean()
    return border & (not is_vacuum)


class Region(NamedTuple):
    """The pixels with x0 <= x < x1 and y0 <= y < y1."""

    x0: int
    y0: int
    x1: int
    y1: int

    @classmethod
    def within(cls, image: Image, roi: tuple[int, int, int, int] | None) -> "Region":
        rows, columns = image.shape
        if roi is None:
            return cls(0, 0, columns, rows)
        if len(roi) != 4 or any(int(edge) != edge for edge in roi):
            raise InputError(f"The region {roi} is not four whole numbers; give x0,y0,x1,y1.")
        region = cls(*map(int, roi))
        if not (0 <= region.x0 < region.x1 <= columns and 0 <= region.y0 < region.y1 <= rows):
            raise InputError(
                f"The region {','.join(map(str, region))} is empty or leaves the image; "
                f"give x0,y0,x1,y1 with 0 <= x0 < x1 <= {columns} and 0 <= y0 < y1 <= {rows}."
            )
        return region

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y0, self.y1), slice(self.x0, self.x1)

    def holds(self, points: Floats | Ints, margin: Floats | float = 0.0) -> Flags:
        x, y = points.T
        low, high = margin - 0.5, margin + 0.5
        return (x >= self.x0 + low) & (x < self.x1 - high) & (y >= self.y0 + low) & (y < self.y1 - high)


def with_notes(image: Image, notes: tuple[str, ...]) -> Image:
    """Unlike `replace`, it keeps the masks that have been found."""
    noted = copy.copy(image)
    object.__setattr__(noted, "notes", notes)
    return noted


def nan_at_gaps(image: Image, region: Region | None = None) -> Floats:
    """A copy of the pixels in double precision, with NaN at the gaps."""
    part = region.slices if region else np.s_[:, :]
    pixels = image.filled[part].astype(float, order="C")
    pixels[image.gaps[part]] = np.nan
    return pixels
