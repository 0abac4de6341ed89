"""One or more files to an Image: one frame, or all of them aligned."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from stemcore.data.calibration import pixel_size
from stemcore.data.image import Image, with_notes
from stemcore.data.pixels import GivenSize, are_alike, pixel_size_from
from stemcore.data.recipe import Recipe
from stemcore.data.stack import Stack
from stemcore.read.files import ImageFile, open_image_file
from stemcore.read.stack.frames import Frames, Watch, unwatched
from stemcore.runtime.errors import InputError, require_whole
from stemcore.runtime.files import readable
from stemcore.runtime.limits import Limits, current_limits

_SMALLEST_ALIGNED = 32  # pixels a side
_ABOUT_THE_SIZE = "The pixel size "  # so start the notes on the file's own, which the user's replaces
PLAIN_MEAN = "their mean, with no drift correction,"


@dataclass(frozen=True, eq=False)
class OpenedFile:
    image: Image
    signals: tuple[str, ...]  # the first file's images
    signal: int  # the one that was read
    frames: int


def read_image(
    path: str | Path | Sequence[str | Path],
    *,
    signal: str | int | None = None,
    frame: int | None = None,
    invert: bool = False,
    pixel_size_nm: GivenSize | None = None,
    align: bool = True,
) -> Image:
    """Read a STEM image exactly, with its pixel size where the file gives one. A stack's frames are aligned.

    Parameters
    ----------
    path
        A file of any kind that docs/files.md lists, or several that are the frames of one stack, in order.
    signal
        One of several images in the file, by name or by number from 0. The default is the HAADF.
    frame
        One frame of a stack, from 0. The default is all of them.
    invert
        Make dark columns bright.
    pixel_size_nm
        In place of the file's own: one size, or those in x and in y.
    align
        If false, a stack's frames are averaged as they lie.

    Returns
    -------
    Image
        Its `notes` say what was chosen.

    Examples
    --------
    >>> numpy.save("frame.npy", numpy.ones((40, 60)))
    >>> stemcore.read_image("frame.npy", pixel_size_nm=0.02).shape
    (40, 60)
    """
    paths = [Path(path)] if isinstance(path, str | os.PathLike) else list(map(Path, path))
    return adjusted(open_files(paths, signal, frame, align, current_limits()).image, invert, pixel_size_nm)


def opened_from(recipe: Recipe, limits: Limits, watch: Watch = unwatched) -> OpenedFile:
    """Read the image that a recipe names, with its second signal if it has one."""
    opened = open_files(list(map(Path, recipe.files)), recipe.signal, recipe.frame, not recipe.no_align, limits, watch)
    image = adjusted(opened.image, recipe.invert, recipe.pixel_size_nm)
    if recipe.second:
        second = opened_from(recipe.second, limits, watch)
        name = second.signals[second.signal] if recipe.second.signal else second.image.name
        image = image.with_second(replace(second.image, name=name))
    return replace(opened, image=image)


def adjusted(image: Image, invert: bool, pixel_size_nm: GivenSize | None) -> Image:
    if pixel_size_nm is not None:
        notes = tuple(note for note in image.notes if not note.startswith(_ABOUT_THE_SIZE))
        image = replace(image, pixel_size_nm=pixel_size_from(pixel_size_nm), notes=notes)
    return image.inverted() if invert else image


def open_files(
    paths: Sequence[Path],
    signal: str | int | None,
    frame: int | None,
    align: bool,
    limits: Limits,
    watch: Watch = unwatched,
) -> OpenedFile:
    if not paths:
        raise InputError("No file was given; give one, or the frames of one stack.")
    if len(paths) > 1:
        limits.require("frames", len(paths), "The stack has", "give fewer files")
    with _Files(paths, signal, limits) as files:
        first = files.first
        frames = files.frames()
        pixels, stack, notes = _combine(frames, frame, align, limits, watch)
    size, size_notes = pixel_size(first.signal.axes)
    image = Image(pixels, size, readable(paths[0].name), stack=stack)
    notes += _missing_notes(image)
    image = with_notes(image, tuple(map(readable, (*first.notes, *notes, *size_notes))))
    return OpenedFile(image, tuple(readable(found.label) for found in first.signals), first.place, frames.count)


def _missing_notes(image: Image) -> list[str]:
    masked = np.count_nonzero(image.masked & ~image.overlay)
    gaps = np.count_nonzero(image.gaps & ~image.overlay)
    notes = []
    if image.overlay.any():
        y, x = np.argwhere(image.overlay).mean(axis=0)
        notes.append(
            f"A scale bar is burnt in about x = {x:.0f} and y = {y:.0f}; it is masked, with the columns under it."
        )
    if image.stack and gaps:
        return [*notes, f"{masked:,} pixels are missing or in too few frames; columns that touch them are left out."]
    if masked > gaps:
        notes.append(
            f"{masked - gaps:,} pixels are missing, singly or in lines; its neighbours' mean stands in for each."
        )
    if gaps:
        notes.append(
            f"{gaps:,} pixels are missing, or in dropped lines or a zero border; columns that touch them are left out."
        )
    return notes


class _Files(contextlib.ExitStack):
    """A stack's files. Only the first stays open, since some readers hold a whole file in memory."""

    def __init__(self, paths: Sequence[Path], signal: str | int | None, limits: Limits) -> None:
        super().__init__()
        self._paths = paths
        self._signal = signal
        self._limits = limits
        self._latest = self.enter_context(contextlib.ExitStack())
        self._open: dict[int, ImageFile] = {}

    @property
    def first(self) -> ImageFile:
        return self._file(0)

    def _file(self, place: int) -> ImageFile:
        if place not in self._open:
            self._latest.close()
            closing = self if place == 0 else self._latest
            file = open_image_file(self._paths[place], self._signal, self._limits, closing)
            self._open = {0: self._open.get(0, file), place: file}
        return self._open[place]

    def frames(self) -> Frames:
        sources: list[tuple[int, int]] = []  # each frame's file, and its number there
        for place in range(len(self._paths)):
            file = self._file(place)
            _require_alike(self.first, file)
            sources += [(place, frame) for frame in range(file.signal.frames)]

        def load(number: int) -> np.ndarray:
            place, frame = sources[number]
            return self._file(place).frame(frame)

        rows, columns = self.first.signal.shape[-2:]
        return Frames(len(sources), (rows, columns), load)


def _require_alike(first: ImageFile, other: ImageFile) -> None:
    def refuse(of_first: str, of_other: str) -> NoReturn:
        raise InputError(
            f"{first.path.name} has {of_first} and {other.path.name} has {of_other}, so they are not frames of one "
            "stack; choose one image, or the frames of one scan."
        )

    first_shape = first.signal.shape[-2:]
    other_shape = other.signal.shape[-2:]
    if first_shape != other_shape:
        refuse(*(f"{rows} × {columns} pixels" for rows, columns in (first_shape, other_shape)))
    first_size, _ = pixel_size(first.signal.axes)
    other_size, _ = pixel_size(other.signal.axes)
    if first_size and other_size and not are_alike(first_size, other_size, 0.005):
        refuse(f"{first_size:.4g} nm a pixel", f"{other_size:.4g} nm a pixel")


def _combine(
    frames: Frames, frame: int | None, align: bool, limits: Limits, watch: Watch
) -> tuple[np.ndarray, Stack | None, list[str]]:
    """Choose, average or align the frames. Return the pixels, any record of the alignment, and the notes."""
    if frame is not None:
        require_whole("The frame", frame, 0, frames.count - 1)
    if frames.count == 1:
        return frames.load(0), None, []
    opening = f"This is a stack of {frames.count} frames"
    if frame is not None:
        return frames.load(frame), None, [f"{opening}; frame {frame} is used."]
    if not align or min(frames.shape) < _SMALLEST_ALIGNED:
        total = np.zeros(frames.shape)
        for number in range(frames.count):
            total += frames.load(number)
        if align:
            opening += ", too small to align"
        return total / frames.count, None, [f"{opening}; {PLAIN_MEAN} is used."]
    limits.require("frames", frames.count, "The stack has", "choose one frame, or their plain mean (--no-align)")
    from stemcore.read.stack.align import align_frames

    pixels, stack = align_frames(frames, watch)
    return pixels, stack, stack.notes()
