"""A file to an Image: choose its reader, its signal and its frame."""

import contextlib
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stemcore.data.image import Image
from stemcore.read.formats import arrays, microscope, pictures
from stemcore.read.formats.signal import Signal
from stemcore.runtime.errors import InputError, require_whole
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import Limits, current_limits

Reader = Callable[[Path, Limits, contextlib.ExitStack], list[Signal]]
READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff"), pictures.read_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), pictures.read_png_or_jpeg),
    **dict.fromkeys(microscope.PLUGINS, microscope.read_microscope_file),
    ".emi": microscope.read_emi,
    **dict.fromkeys((".hspy", ".hdf5", ".h5"), microscope.read_hspy_or_hdf5),
    ".npy": arrays.read_npy,
    ".mat": arrays.read_mat,
    **dict.fromkeys((".rdata", ".rda", ".rds"), arrays.read_rdata),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".dat"), arrays.read_text_matrix),
}
_SIGNATURES = {b"II*\0": ".tif", b"MM\0*": ".tif", b"\x89PNG": ".png", b"\xff\xd8\xff": ".jpg", b"\x93NUMPY": ".npy"}
_MOST_SIGNALS_TRIED = 32
_SMALLEST_REAL_SIDE = 16

# What these libraries would print about a damaged file is said once, in the error.
for _library in ("tifffile", "rsciio", "imagecodecs"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@dataclass(frozen=True, eq=False)
class OpenedFile:
    image: Image
    signals: tuple[str, ...]  # the file's images
    signal: int  # the one that was read
    frames: int


def read_image(
    path: str | Path,
    *,
    signal: str | int | None = None,
    frame: int | None = None,
    invert: bool = False,
    pixel_size_nm: float | None = None,
) -> Image:
    """Read a STEM image exactly, with its pixel size where the file gives one.

    Parameters
    ----------
    path
        A file of any kind that docs/files.md lists.
    signal
        One of several images in the file, by name or by number from 0. The default is the HAADF.
    frame
        One frame of a stack, from 0. The default is their mean.
    invert
        Make dark columns bright.
    pixel_size_nm
        In place of the file's own.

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
    image = open_file(Path(path), signal, frame, current_limits()).image
    return adjusted(image, invert, pixel_size_nm)


def adjusted(image: Image, invert: bool, pixel_size_nm: float | None) -> Image:
    image = image if pixel_size_nm is None else replace(image, pixel_size_nm=pixel_size_nm)
    return image.inverted() if invert else image


def open_file(path: Path, signal: str | int | None, frame: int | None, limits: Limits) -> OpenedFile:
    require_file(path, limits.file_bytes)
    with _plain_failures(path), contextlib.ExitStack() as closing:
        everything = _reader_for(path)(path, limits, closing)
        signals = [found for found in everything if not found.refusal]
        if not signals:
            held = everything[0].refusal if everything else "no numeric array"
            raise InputError(f"{path.name} holds {held}; choose a two-dimensional, real-space STEM image.")
        # Beside a real image, a narrow table is a list of positions or the like.
        if max(min(found.shape[-2:]) for found in signals) >= _SMALLEST_REAL_SIDE:
            signals = [found for found in signals if min(found.shape[-2:]) >= _SMALLEST_REAL_SIDE]
        for place in _in_order_of_choice(signals, signal, path.name):
            pixels, notes = _load(signals[place], frame, limits, path.name)
            if not _is_blank(pixels):
                break
    names, chosen = tuple(found.name for found in signals), signals[place]
    if len(signals) > 1:
        listed = ", ".join(f"{number}: {name}" for number, name in enumerate(names))
        notes.insert(0, f"The file holds {len(signals)} images ({listed}); {chosen.name} is used.")
    pixel_size, size_notes = chosen.pixel_size()
    image = Image(pixels, pixel_size, path.name)
    if count := int(image.masked.sum() - image.gaps.sum()):
        notes.append(f"{count:,} scattered pixels are missing; the mean of its neighbours stands in for each.")
    if count := int(image.gaps.sum()):
        notes.append(f"{count:,} pixels are missing or part of a zero border; windows that touch them are left out.")
    return OpenedFile(replace(image, notes=(*notes, *chosen.notes, *size_notes)), names, place, chosen.frames)


@contextlib.contextmanager
def _plain_failures(path: Path) -> Iterator[None]:
    """The format libraries raise every kind of exception on a damaged file."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs {error.name or 'a package that is missing'}; install it with pip."
        ) from error
    except Exception as error:
        kind = path.suffix.lstrip(".").upper() or "image"
        raise InputError(f"{path.name} is damaged, cut short or not a {kind} file; save or copy it again.") from error


def _reader_for(path: Path) -> Reader:
    with path.open("rb") as file:
        start = file.read(8)
    suffix = next((known for mark, known in _SIGNATURES.items() if start.startswith(mark)), path.suffix.lower())
    if suffix not in READERS:
        raise InputError(f"{path.name} is not a kind of image that can be read; use one of {' '.join(READERS)}.")
    return READERS[suffix]


def _in_order_of_choice(signals: list[Signal], wanted: str | int | None, name: str) -> list[int]:
    if wanted is None:

        def rank(place: int) -> tuple[bool, bool, int]:
            signal = signals[place]
            return "haadf" not in signal.name.lower(), signal.colour, -math.prod(signal.shape[-2:])

        return sorted(range(len(signals)), key=rank)[:_MOST_SIGNALS_TRIED]
    named = [place for place, signal in enumerate(signals) if signal.name.lower() == str(wanted).lower()]
    numbered = [place for place in range(len(signals)) if str(place) == str(wanted)]
    if not named + numbered:
        listed = ", ".join(f"{place} ({signal.name})" for place, signal in enumerate(signals))
        raise InputError(f"{name} has no signal {wanted}; choose from {listed}.")
    return (numbered + named if isinstance(wanted, int) else named + numbered)[:1]


def _load(signal: Signal, frame: int | None, limits: Limits, name: str) -> tuple[np.ndarray, list[str]]:
    rows, columns = signal.shape[-2:]
    limits.require("pixels", rows * columns, f"{name} has", "crop or bin it")
    # Two bytes a pixel, as most detectors write them.
    if signal.frames > 1 and 2 * signal.frames * rows * columns > limits.file_bytes:
        raise InputError(
            f"The {signal.frames:,} frames of {name} pass the limit of {limits.file_mb:,} MB; "
            "save one frame or their mean."
        )
    if frame is not None:
        require_whole("The frame", frame, 0, signal.frames - 1)
    values, notes = np.asarray(signal.load()), []
    if values.dtype.kind not in "buif":
        raise InputError(f"{name} holds {values.dtype} values, as a Fourier transform does; choose a real-space image.")
    if values.dtype.itemsize == 1:
        notes.append(
            "The image has only 8 bits, so brightness is coarse and may be clipped; use the original file if you can."
        )
    values = values.reshape(signal.frames, rows, columns, -1)
    if signal.frames > 1:
        which = "their mean, with no drift correction," if frame is None else f"frame {frame}"
        notes.append(f"The file is a stack of {signal.frames} frames; {which} is used.")
    values = values.mean(axis=0, dtype=float) if signal.frames > 1 and frame is None else values[frame or 0]
    return _grey(values, notes), notes


def _grey(values: np.ndarray, notes: list[str]) -> np.ndarray:
    """(rows, columns, channels) to one value a pixel. Wholly transparent pixels are missing."""
    channels = values[..., : 3 if values.shape[2] >= 3 else 1]
    grey = channels[..., 0]
    if (channels != channels[..., :1]).any() and values.shape[2] >= 3:
        grey = channels.sum(axis=2, dtype=float)
        notes.append(
            "The image is in colour; red, green and blue are added, which is wrong if it is a false-colour map."
        )
    if values.shape[2] in (2, 4) and values[..., -1].any() and not values[..., -1].all():
        return np.where(values[..., -1] == 0, np.nan, grey)
    return grey


def _is_blank(pixels: np.ndarray) -> bool:
    return not np.nanmin(pixels) < np.nanmax(pixels)
