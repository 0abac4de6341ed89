"""One file's frames: choose its reader and its signal, and check the limits before any pixel is loaded."""

import contextlib
import logging
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stemcore.read.formats import arrays, microscope, mrc, pictures, text_matrix, tiff
from stemcore.read.formats.signal import SMALLEST_REAL_SIDE, Signal
from stemcore.read.stack.frames import is_flat
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import Limits

Reader = Callable[[Path, Limits, contextlib.ExitStack], list[Signal]]
READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff"), tiff.read_tiff),
    **dict.fromkeys((".png", ".jpg", ".jpeg"), pictures.read_png_or_jpeg),
    **dict.fromkeys((".dm3", ".dm4"), microscope.read_digital_micrograph),
    ".emd": microscope.read_emd,
    ".ser": microscope.read_ser,
    ".mrc": mrc.read_mrc,
    ".emi": microscope.read_emi,
    **dict.fromkeys((".hspy", ".hdf5", ".h5"), microscope.read_hspy_or_hdf5),
    ".npy": arrays.read_npy,
    ".mat": arrays.read_mat,
    **dict.fromkeys((".rdata", ".rda", ".rds"), arrays.read_rdata),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".dat"), text_matrix.read_text_matrix),
}
_SIGNATURES = {b"II*\0": ".tif", b"MM\0*": ".tif", b"\x89PNG": ".png", b"\xff\xd8\xff": ".jpg", b"\x93NUMPY": ".npy"}
_MOST_SIGNALS_TRIED = 32
# Names, best first: dark field; integrated phase contrast; and a plain DF, which may be what recorded that.
_PREFERRED = (r"^haadf$", r"haadf", r"(?<![a-z])[ml]?adf|^annular", r"^idpc$", r"^df ?\d?$")
# Differences of a detector's segments show gradients, and a simulation's potential is no image.
_LAST = re.compile(r"^[a-d]-[a-d]$|^d?dpc|potential")
_EIGHT_BITS = "The image has only 8 bits, so brightness is coarse and may be clipped; use the original file if you can."
_WRAPPED = "Unsigned counts were stored as signed, so that the brightest became negative; they are put right."
_COLOUR = "The image is in colour; red, green and blue are added, which is wrong if it is a false-colour map."

# What these libraries would log about a damaged file is said once, in the error.
for _library in ("tifffile", "rsciio", "imagecodecs"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


@dataclass(eq=False)
class ImageFile:
    path: Path
    signals: list[Signal]
    place: int = 0  # of the one that is read
    remarks: dict[str, None] = field(default_factory=dict)  # on the frames that have been loaded, each once

    @property
    def signal(self) -> Signal:
        return self.signals[self.place]

    @property
    def notes(self) -> list[str]:
        notes = [*self.remarks, *self.signal.notes]
        if len(self.signals) > 1:
            listed = ", ".join(f"{number}: {signal.label}" for number, signal in enumerate(self.signals))
            return [f"The file holds {len(self.signals)} images ({listed}); {self.signal.label} is used.", *notes]
        if self.signal.detector:
            return [f"The detector is {self.signal.detector}.", *notes]
        return notes

    def frame(self, number: int) -> np.ndarray:
        with _plain_failures(self.path):
            values = np.asarray(self.signal.load(number)).reshape(*self.signal.shape[-2:], -1)
        if values.dtype.itemsize == 1:
            self.remarks[_EIGHT_BITS] = None
        if values.dtype.kind == "i" and (_WRAPPED in self.remarks or _has_wrapped(values)):
            values = values.astype(f"u{values.dtype.itemsize}")
            self.remarks[_WRAPPED] = None
        return self._grey(values)

    def _grey(self, values: np.ndarray) -> np.ndarray:
        """Reduce (rows, columns, channels) to one value a pixel. Wholly transparent pixels are missing."""
        channels = values.shape[-1]
        grey = values[..., 0]
        if channels >= 3 and (values[..., :3] != values[..., :1]).any():
            grey = values[..., :3].sum(axis=2, dtype=float)
            self.remarks[_COLOUR] = None
        if channels in (2, 4):
            alpha = values[..., -1]
            if alpha.any() and not alpha.all():
                return np.where(alpha == 0, np.nan, grey)
        return grey


def _has_wrapped(values: np.ndarray) -> bool:
    """Say whether unsigned counts were stored as signed.

    Neighbours then leap from the top of the range to its bottom, where truly signed ones would cross zero.
    """
    ends = np.iinfo(values.dtype)
    if ends.bits > 16 or values.min() > 0.75 * ends.min:
        return False
    pairs = np.stack([values[:, 1:].ravel(), values[:, :-1].ravel()])
    low = pairs.min(axis=0)
    high = pairs.max(axis=0)
    # The very lowest value is also used to mark dead pixels.
    leaps = np.count_nonzero((ends.min < low) & (low < 0.75 * ends.min) & (high > 0.75 * ends.max))
    crossings = np.count_nonzero((0.25 * ends.min < low) & (low < 0) & (high >= 0) & (high < 0.25 * ends.max))
    return bool(leaps > 10 * crossings)


def open_image_file(path: Path, wanted: str | int | None, limits: Limits, closing: contextlib.ExitStack) -> ImageFile:
    require_file(path, limits.file_bytes)
    with _plain_failures(path):
        everything = _reader_for(path)(path, limits, closing)
    signals = [found for found in everything if not found.refusal]
    if not signals:
        held = everything[0].refusal if everything else "no numeric array"
        raise InputError(f"{path.name} holds {held}; choose a two-dimensional, real-space STEM image.")
    # Beside a real image, a narrow table is a list of positions or the like.
    if max(min(found.shape[-2:]) for found in signals) >= SMALLEST_REAL_SIDE:
        signals = [found for found in signals if min(found.shape[-2:]) >= SMALLEST_REAL_SIDE]
    places = _in_order_of_choice(signals, wanted, path.name)
    for place in places:
        _require_readable(signals[place], limits, path.name)
        trial = ImageFile(path, signals, place)
        if len(places) == 1 or not all(is_flat(trial.frame(number)) for number in range(trial.signal.frames)):
            blank = [signals[other].label for other in places[: places.index(place)]]
            remarks = [f"Blank, and so passed over: {', '.join(blank)}."] if blank else []
            return ImageFile(path, signals, place, dict.fromkeys(remarks))
    return ImageFile(path, signals, places[0])


@contextlib.contextmanager
def _plain_failures(path: Path) -> Iterator[None]:
    """Turn into one plain error the many kinds of exception that the format libraries raise on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"Reading {path.name} needs a package that is missing ({error.name or error}); install it with pip."
        ) from error
    except MemoryError:
        raise InputError(f"There is not enough memory to read {path.name}; crop or bin it.") from None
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
        real = [place for place, signal in enumerate(signals) if signal.dtype.kind in "buif"] or [0]
        return sorted(real, key=lambda place: _rank(signals[place]))[:_MOST_SIGNALS_TRIED]
    named = [place for place, signal in enumerate(signals) if str(wanted).lower() in _names_of(signal)]
    numbered = [place for place in range(len(signals)) if str(place) == str(wanted)]
    if not named + numbered:
        listed = ", ".join(f"{place} ({signal.label})" for place, signal in enumerate(signals))
        raise InputError(f"{name} has no signal {wanted}; choose from {listed}.")
    matches = numbered + named if isinstance(wanted, int) else named + numbered
    return matches[:1]


def _names_of(signal: Signal) -> set[str]:
    return {name.lower() for name in (signal.name, signal.detector, signal.label) if name}


def _rank(signal: Signal) -> tuple[int, ...]:
    """Give the key by which the signal that is most likely wanted sorts first."""
    name = (signal.detector or signal.name).lower()
    unlike = [not re.search(pattern, name) for pattern in _PREFERRED]
    return *unlike, bool(_LAST.search(name)), signal.colour, -math.prod(signal.shape[-2:])


def _require_readable(signal: Signal, limits: Limits, name: str) -> None:
    if signal.dtype.kind not in "buif":
        raise InputError(f"{name} holds {signal.dtype} values, as a Fourier transform does; choose a real-space image.")
    limits.require("pixels", math.prod(signal.shape[-2:]), f"{name} has", "crop or bin it")
    channels = 3 if signal.colour else 1
    unpacked_bytes = math.prod(signal.shape) * channels * signal.dtype.itemsize
    if signal.frames > 1 and unpacked_bytes > limits.file_bytes:
        raise InputError(
            f"The {signal.frames:,} frames of {name} unpack to more than the limit of {limits.file_mb:,} MB; "
            f"save fewer frames, or {limits.way_round('file_mb')}."
        )
