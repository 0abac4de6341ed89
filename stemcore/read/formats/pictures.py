"""PNG and JPEG, at their full bit depth."""

import contextlib
from pathlib import Path

import numpy as np

from stemcore.read.formats.signal import ORIENTATION_TAG, Signal, oriented
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits

JPEG_NOTE = (
    "JPEG compression blurs and correlates the noise, which can bias the result; use the original file if you can."
)


def read_png_or_jpeg(path: Path, limits: Limits, closing: contextlib.ExitStack) -> list[Signal]:
    from PIL import Image as Picture

    try:
        picture = closing.enter_context(Picture.open(path, formats=("PNG", "JPEG")))
    except Picture.DecompressionBombError:
        raise InputError(
            f"{path.name} claims far more pixels than the limit of {limits.pixels:,}; crop or bin it."
        ) from None
    is_png = picture.format == "PNG"  # a JPEG that holds several pictures is called MPO

    def load(_: int) -> np.ndarray:
        picture.load()  # fails on a damaged file
        if not is_png:
            return np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
        import imagecodecs  # Pillow would cut 16-bit colour to 8 bits

        return np.asarray(imagecodecs.png_decode(path.read_bytes()))

    notes: tuple[str, ...] = () if is_png else (JPEG_NOTE,)
    if (count := getattr(picture, "n_frames", 1)) > 1:
        notes += (f"The file holds {count} pictures, and only the first is read; save a stack as TIFF.",)
    signal = Signal("image", picture.size[::-1], np.dtype(np.uint16), load, colour=True, notes=notes)
    # Without this test, Pillow would decode a whole PNG in search of the tag.
    return [oriented(signal, picture.getexif().get(ORIENTATION_TAG) if "exif" in picture.info else None)]
