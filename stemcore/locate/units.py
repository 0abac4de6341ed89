"""Check listed positions against their image, which shows their unit, their origin and the order of x and y."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import AMPLITUDE
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.locate.refine import fit_columns, fit_reach, typical_width
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_CLEARLY_BRIGHTER = 0.5  # sd of the image: on a square lattice, exchanged positions land on columns too
_SAMPLE = 300  # positions
_SAME_SCALE = 0.01
_SHIFTED = 0.3  # px: how far positions may be from their columns on average, and from being one out
_UNITS = {"ångströms": 0.1, "nanometres": 1.0, "picometres": 0.001}  # in nm


def in_pixels(image: Image, positions: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Zero-based, with a note of any conversion."""
    sample, notes = positions[:: 1 + len(positions) // _SAMPLE], []
    usable = image.filled[~image.gaps][:: 1 + image.pixels.size // 10**6]
    level, spread = (float(usable.mean()), float(usable.std()) or 1.0) if usable.size else (0.0, 1.0)

    def brightness(points: Floats) -> Floats:
        """How far the pixels there stand above the image's mean, in its sds; nothing outside it."""
        x, y = np.moveaxis(np.floor(points + 0.5).astype(int), -1, 0)
        rows, columns = np.clip(y, 0, image.shape[0] - 1), np.clip(x, 0, image.shape[1] - 1)
        seen = (rows == y) & (columns == x) & ~image.gaps[rows, columns]
        return np.asarray(np.where(seen, image.filled[rows, columns] - level, 0).mean(axis=-1) / spread)

    frame, as_given = Region.within(image, None), float(brightness(sample))
    enough = _CLEARLY_BRIGHTER + 2 * abs(as_given)
    if frame.holds(positions[:, ::-1]).all() and brightness(sample[:, ::-1]) > enough:
        raise InputError("The columns match the image only with x and y exchanged; swap those two headings.")
    side = max(image.shape)
    scales = side / max(np.abs(positions).max(), 1e-30) * np.linspace(0.2, 1.02, min(2 * side, 4000))
    found = brightness(scales[:, None, None] * sample)
    if as_given < _CLEARLY_BRIGHTER and found.max() > enough + _CLEARLY_BRIGHTER and _is_sharp(found):
        positions, note = _converted(image, positions, float(scales[found.argmax()]))
        notes.append(note)
    shift = _shift(image, positions)
    if np.abs(shift + 1).max() < _SHIFTED:
        positions = positions - 1
        notes.append("The listed positions count from one, so one was taken from each.")
    elif np.abs(shift).max() > _SHIFTED:
        notes.append(
            "The columns lie {:+.1f} px in x and {:+.1f} px in y from the listed positions; check their origin.".format(
                *shift
            )
        )
    _require_distinct_and_inside(frame, positions)
    return positions, tuple(notes)


def _is_sharp(brightness: Floats) -> bool:
    """A bright particle in a dark frame favours some scales too, but broadly."""
    return bool(np.mean(brightness > brightness.max() - _CLEARLY_BRIGHTER) < 0.05)


def _converted(image: Image, positions: Floats, scale: float) -> tuple[Floats, str]:
    for name, in_nm in _UNITS.items() if image.pixel_size_nm else ():
        assert image.pixel_size_nm is not None
        if abs(in_nm / image.pixel_size_nm / scale - 1) < _SAME_SCALE:
            return (
                positions * in_nm / image.pixel_size_nm,
                f"The listed positions are in {name}, and were converted to pixels.",
            )
    raise InputError(
        f"The positions match the image only when multiplied by about {scale:.3g}, so they are not in pixels; convert "
        f"them, or give the pixel size ({0.1 / scale:.3g} nm if they are in ångströms)."
    )


def _shift(image: Image, positions: Floats) -> Floats:
    """From the positions to their columns; none unless it is beyond chance."""
    if len(positions) < 16:
        return np.zeros(2)
    pixels, reach = nan_at_gaps(image), fit_reach(positions)
    starts = positions[Region.within(image, None).holds(positions, reach)][:: 1 + len(positions) // _SAMPLE]
    fits = fit_columns(pixels, starts, reach, typical_width(pixels, starts, reach, disc=True), disc=True)
    moves = (fits[:, :2] - starts)[np.isfinite(fits[:, AMPLITUDE])]
    if len(moves) < 16:
        return np.zeros(2)
    middle = np.median(moves, axis=0)
    return np.asarray(middle * (np.abs(middle) > 4 * moves.std(axis=0) / np.sqrt(len(moves))))


def _require_distinct_and_inside(frame: Region, positions: Floats) -> None:
    if (outside := ~frame.holds(positions)).any():
        x, y = positions[outside][0]
        raise InputError(
            f"{outside.sum()} of the positions, such as ({x:g}, {y:g}), lie outside the {frame.x1} by {frame.y1} "
            "image; give zero-based pixel positions in this image."
            + " They would fit with x and y exchanged."
            * bool(frame.holds(positions[:, ::-1]).all())
        )
    if (twins := KDTree(positions).query(positions, k=2)[0][:, 1] < 1).any():
        x, y = positions[twins][0]
        raise InputError(f"The column at ({x:g}, {y:g}) is listed more than once; remove the duplicates.")
