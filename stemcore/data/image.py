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
from stemcore.data.masks import dropped_rows, zero_border
from stemcore.data.overlay import burnt_in
from stemcore.data.pixels import GivenSize, pixel_size_from
from stemcore.data.stack import Stack
from stemcore.runtime.arrays import Flags, Floats, Ints, frozen
from stemcore.runtime.errors import InputError

_LARGEST_SPECK = 3  # masked pixels among the nine round one; the corner of a larger area has four
_SAME_SCAN = 0.3  # the least correlation of two detectors that see the same heavy columns
_SHOWN = 600  # pixels a side, in a notebook
_AROUND = np.argwhere(np.ones((3, 3))) - 1


@dataclass(frozen=True, eq=False, init=False)
class Image:
    """Holds one image, with its values exactly as the file had them.

    Parameters
    ----------
    pixels : array_like or HyperSpy signal
        `pixels[y, x]`, with pixel centres at whole numbers. A signal also gives the pixel size and the name.
    pixel_size_nm : float or (float, float), optional
        The side of a pixel, or its sizes in x and in y. Without it, lengths are given in pixels. Two sizes are kept
        as the side of the square with the same area, a number that also has them as `x` and `y`.
    name : str
        What messages and reports call the image.
    notes : tuple of str
        What a user should know of how it was read.
    stack : Stack, optional
        How it was made, if by aligning a stack's frames.
    second : Image, optional
        Another detector's image of the same scan, with bright columns. `with_second` checks and sets it.
    """

    pixels: Floats
    pixel_size_nm: float | None
    name: str
    notes: tuple[str, ...]
    stack: Stack | None
    second: "Image | None"

    def __init__(
        self,
        pixels: ArrayLike,
        pixel_size_nm: GivenSize | None = None,
        name: str = "image",
        notes: tuple[str, ...] = (),
        *,
        stack: Stack | None = None,
        second: "Image | None" = None,
    ) -> None:
        if hasattr(pixels, "axes_manager"):
            signal: Any = pixels
            pixels = _pixels_of_signal(signal)
            if pixel_size_nm is None:
                pixel_size_nm, size_notes = _pixel_size_of_signal(signal)
                notes = (*notes, *size_notes)
            if name == "image":
                name = str(signal.metadata.General.title) or name
        values = np.asarray(pixels)
        if values.dtype.kind not in "buif":
            raise InputError(f"{name} holds {values.dtype} values; give an image of real numbers.")
        if values.ndim != 2 or min(values.shape) < 2:
            raise InputError(f"{name} has shape {values.shape}; give one two-dimensional image.")
        if pixel_size_nm is not None:
            pixel_size_nm = pixel_size_from(pixel_size_nm)
        exact = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
        if values.dtype != exact or values.flags.writeable or not values.flags.c_contiguous:
            values = np.array(values, dtype=exact, order="C")
            values.flags.writeable = False
        object.__setattr__(self, "pixels", values)
        object.__setattr__(self, "pixel_size_nm", pixel_size_nm)
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "notes", notes)
        object.__setattr__(self, "stack", stack)
        object.__setattr__(self, "second", second)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns of pixels."""
        height, width = self.pixels.shape
        return height, width

    @cached_property
    def checksum(self) -> int:
        """The CRC-32 of the pixels, by which columns know their image."""
        return zlib.crc32(self.pixels.data)

    @cached_property
    def overlay(self) -> Flags:
        """The mask of the pixels under a burnt-in scale bar and its lettering."""
        covered = np.zeros(self.shape, bool)
        for box in burnt_in(self.pixels):
            covered[box] = True
        covered.flags.writeable = False
        return covered

    @cached_property
    def masked(self) -> Flags:
        """The mask of the pixels with no measurement: NaN, infinite, a dropped line, a border, or an overlay."""
        dropped = dropped_rows(self.pixels) | dropped_rows(self.pixels.T).T
        return frozen(~np.isfinite(self.pixels) | zero_border(self.pixels) | dropped | self.overlay)

    @cached_property
    def gaps(self) -> Flags:
        """The masked pixels, less those lone ones that their neighbours can stand in for."""
        if not self.masked.any():
            return self.masked
        from scipy import ndimage

        masked_around = ndimage.correlate(self.masked.astype(np.uint8), np.ones((3, 3), np.uint8), mode="mirror")
        return frozen(self.masked & (masked_around > _LARGEST_SPECK))

    @cached_property
    def filled(self) -> Floats:
        """The pixels, with each masked one that is not in a gap replaced by the mean of its neighbours."""
        specks = np.argwhere(self.masked & ~self.gaps)
        if len(specks) == 0:
            return self.pixels
        around = np.clip(specks[:, None] + _AROUND, 0, np.array(self.shape) - 1)
        y, x = np.moveaxis(around, -1, 0)
        # The nearest four count most, since further ones would flatten a column's peak.
        is_nearest = np.abs(_AROUND).sum(axis=1) == 1
        weights = ~self.masked[y, x] * np.where(is_nearest, 1, 1e-3)
        values = np.where(self.masked[y, x], 0, self.pixels[y, x])
        filled = self.pixels.copy()
        filled[tuple(specks.T)] = np.average(values, axis=1, weights=weights)
        return frozen(filled)

    def inverted(self) -> "Image":
        """Make dark columns bright, as an annular bright-field image needs.

        Returns
        -------
        Image
            A new image with the same range of values, and NaN at the masked pixels.
        """
        usable = self.pixels[~self.masked]
        sum_of_extremes = float(usable.min()) + float(usable.max()) if usable.size else 0.0
        flipped = np.where(self.masked, np.nan, sum_of_extremes - self.pixels.astype(float))
        return replace(self, pixels=flipped, notes=(*self.notes, "The contrast was inverted."))

    def with_second(self, other: "Image") -> "Image":
        """Attach another detector's image of the same scan, which adds the columns of light elements.

        Parameters
        ----------
        other : Image
            Such as ABF or iDPC, of the same shape. It is inverted if its columns are dark.

        Returns
        -------
        Image
            A new image with these pixels, and the other as its `second`.
        """
        if other.shape != self.shape:
            sizes = " and ".join("{} × {}".format(*image.shape) for image in (self, other))
            raise InputError(f"{self.name} and {other.name} have {sizes} pixels; give two images of one scan.")
        correlation = float(np.sum(_band_passed(self) * _band_passed(other)))
        if not abs(correlation) > _SAME_SCAN:
            raise InputError(
                f"The columns of {other.name} do not lie on those of {self.name}; give two images of one scan."
            )
        is_dark = correlation < 0
        note = f"{other.name} is a second detector's image, with {'dark' if is_dark else 'bright'} columns."
        if is_dark:
            other = other.inverted()
        return replace(self, second=replace(other, second=None), notes=(*self.notes, note))

    def __repr__(self) -> str:
        height, width = self.shape
        size = f", {self.pixel_size_nm:.4g} nm a pixel" if self.pixel_size_nm else ""
        return f"<Image {self.name}: {height} rows by {width} columns{size}>"

    def _repr_png_(self) -> bytes:
        from PIL import Image as Picture

        usable = self.pixels[~self.masked]
        low, high = np.quantile(usable, (0.005, 0.998)) if usable.size else (0, 1)
        above_low = np.where(self.masked, 0, self.pixels - low)
        greys = np.clip(above_low * 255 / (high - low or 1), 0, 255)
        picture = Picture.fromarray(greys.astype(np.uint8))
        picture.thumbnail((_SHOWN, _SHOWN))
        buffer = io.BytesIO()
        picture.save(buffer, "PNG")
        return buffer.getvalue()


def _band_passed(image: Image) -> Floats:
    """Return the pixels without the finest noise and the slow background, scaled to a norm of 1."""
    from scipy import ndimage

    pixels = np.where(image.masked, np.nanmedian(image.pixels[::4, ::4]), image.pixels)
    background = ndimage.uniform_filter(pixels, max(min(image.shape) // 8, 9))
    detail = ndimage.uniform_filter(pixels, 3) - background
    return np.asarray(detail / (np.linalg.norm(detail) + 1e-30))


def _pixels_of_signal(signal: Any) -> ArrayLike:
    """Return the pixels of a HyperSpy signal, which must be a single image."""
    manager = signal.axes_manager
    if manager.navigation_dimension and manager.signal_dimension:
        raise InputError(
            "The signal is a stack or a spectrum image; choose one image with inav, "
            "or save a stack as .hspy and let read_image align it."
        )
    return signal.data


def _pixel_size_of_signal(signal: Any) -> tuple[float | None, tuple[str, ...]]:
    """Return a HyperSpy signal's pixel size in nm, with notes."""
    manager = signal.axes_manager
    axes = (*manager.signal_axes, *manager.navigation_axes)[::-1]  # HyperSpy lists x first
    return pixel_size(tuple((float(getattr(axis, "scale", 1)), str(axis.units)) for axis in axes))


class Region(NamedTuple):
    """A region is the pixels with x0 <= x < x1 and y0 <= y < y1."""

    x0: int
    y0: int
    x1: int
    y1: int

    @classmethod
    def within(cls, image: Image, roi: tuple[int, int, int, int] | None) -> "Region":
        """Check a user's region against the image. None stands for the whole image."""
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
        """Say which points are inside, by at least this margin in pixels."""
        x, y = points.T
        low = margin - 0.5
        high = margin + 0.5
        return (x >= self.x0 + low) & (x < self.x1 - high) & (y >= self.y0 + low) & (y < self.y1 - high)


def with_notes(image: Image, notes: tuple[str, ...]) -> Image:
    """Return the image with other notes. Unlike `replace`, this keeps the masks that have been found."""
    noted = copy.copy(image)
    object.__setattr__(noted, "notes", notes)
    return noted


def nan_at_gaps(image: Image, region: Region | None = None) -> Floats:
    """Return a copy of the pixels in double precision, with NaN at the gaps."""
    part = region.slices if region else np.s_[:, :]
    pixels = image.filled[part].astype(float, order="C")
    pixels[image.gaps[part]] = np.nan
    return pixels
