"""Check listed positions against their image, which shows their unit, their origin and the order of x and y."""

import numpy as np

from stemcore.data.columns import AMPLITUDE, XY
from stemcore.data.image import Image, Region, nan_at_gaps
from stemcore.data.pixels import sides_of, sizes_of
from stemcore.locate.geometry import neighbour_distances
from stemcore.locate.refine import fit_columns, fit_reach, typical_width
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError

_CLEARLY_BRIGHTER = 0.5  # sd of the image: on a square lattice, exchanged positions land on columns too
_SAMPLE = 300  # positions
_SAME_SCALE = 0.01
_SHIFTED = 0.3  # px: how far positions may be from their columns on average, and from being one out
_UNITS = {"ångströms": 0.1, "nanometres": 1.0, "picometres": 0.001}  # in nm


def in_pixels(image: Image, positions: Floats) -> tuple[Floats, tuple[str, ...]]:
    """Convert listed positions to zero-based pixels, with notes of any conversion, or refuse them."""
    positions, notes = _on_the_images_scale(image, positions)
    shift = _shift_to_columns(image, positions)
    if np.abs(shift + 1).max() < _SHIFTED:
        positions = positions - 1
        notes.append("The listed positions count from one, so one was taken from each.")
    elif np.abs(shift).max() > _SHIFTED:
        dx, dy = shift
        notes.append(
            f"The columns lie {dx:+.1f} px in x and {dy:+.1f} px in y from the listed positions; check their origin."
        )
    _require_distinct_and_inside(Region.within(image, None), positions)
    return positions, tuple(notes)


def _on_the_images_scale(image: Image, positions: Floats) -> tuple[Floats, list[str]]:
    """Find out which unit and order of axes puts the positions on bright pixels, and convert them if it is known."""
    height, width = image.shape
    usable = image.filled[~image.gaps][:: 1 + image.pixels.size // 10**6]
    level = float(usable.mean()) if usable.size else 0.0
    sd = float(usable.std()) if usable.size else 0.0

    def brightness(points: Floats) -> Floats:
        """Return how far the pixels at (..., n, 2) points are above the mean, in sds. Missing pixels count as 0."""
        x, y = np.moveaxis(np.floor(points + 0.5).astype(int), -1, 0)
        rows = np.clip(y, 0, height - 1)
        columns = np.clip(x, 0, width - 1)
        is_seen = (rows == y) & (columns == x) & ~image.gaps[rows, columns]
        return np.asarray(np.where(is_seen, image.filled[rows, columns] - level, 0).mean(axis=-1) / (sd or 1.0))

    sample = positions[:: 1 + len(positions) // _SAMPLE]
    as_given = float(brightness(sample))
    clearly_better = _CLEARLY_BRIGHTER + 2 * abs(as_given)
    if Region.within(image, None).holds(np.fliplr(positions)).all() and brightness(np.fliplr(sample)) > clearly_better:
        raise InputError("The columns match the image only with x and y exchanged; swap those two headings.")
    side = max(height, width)
    sides = sides_of(image.pixel_size_nm)
    filling_scale = side / max(np.abs(positions / sides).max(), 1e-30)
    scales = filling_scale * np.linspace(0.2, 1.02, min(2 * side, 4000))
    by_scale = brightness(scales[:, None, None] * sample / sides)
    if as_given < _CLEARLY_BRIGHTER and by_scale.max() > clearly_better + _CLEARLY_BRIGHTER and _is_sharp(by_scale):
        converted, note = _converted(image, positions, float(scales[by_scale.argmax()]))
        return converted, [note]
    return positions, []


def _is_sharp(brightness: Floats) -> bool:
    """Say whether few scales come near the best. A bright particle in a dark frame favours some too, but broadly."""
    return bool(np.mean(brightness > brightness.max() - _CLEARLY_BRIGHTER) < 0.05)


def _converted(image: Image, positions: Floats, scale: float) -> tuple[Floats, str]:
    """Convert from the unit of length that has this many pixels, with a note; or refuse, if there is none."""
    if image.pixel_size_nm:
        for name, in_nm in _UNITS.items():
            if abs(in_nm / image.pixel_size_nm / scale - 1) < _SAME_SCALE:
                note = f"The listed positions are in {name}, and were converted to pixels."
                return positions * in_nm / sizes_of(image.pixel_size_nm), note
    raise InputError(
        f"The positions match the image only when multiplied by about {scale:.3g}, so they are not in pixels; convert "
        f"them, or give the pixel size ({0.1 / scale:.3g} nm if they are in ångströms)."
    )


def _shift_to_columns(image: Image, positions: Floats) -> Floats:
    """Return the median step in x and y from the positions to their columns, with 0 where chance could explain it."""
    if len(positions) < 16:
        return np.zeros(2)
    pixels = nan_at_gaps(image)
    reach = fit_reach(positions)
    inside = positions[Region.within(image, None).holds(positions, reach)]
    starts = inside[:: 1 + len(positions) // _SAMPLE]
    fits = fit_columns(pixels, starts, reach, typical_width(pixels, starts, reach, disc=True), disc=True)
    moves = (fits[:, XY] - starts)[np.isfinite(fits[:, AMPLITUDE])]
    if len(moves) < 16:
        return np.zeros(2)
    shift = np.median(moves, axis=0)
    error = moves.std(axis=0) / np.sqrt(len(moves))
    return np.where(np.abs(shift) > 4 * error, shift, 0)


def _require_distinct_and_inside(frame: Region, positions: Floats) -> None:
    is_outside = ~frame.holds(positions)
    if is_outside.any():
        x, y = positions[is_outside][0]
        message = (
            f"{is_outside.sum()} of the positions, such as ({x:g}, {y:g}), lie outside the {frame.x1} by {frame.y1} "
            "image; give zero-based pixel positions in this image."
        )
        if frame.holds(np.fliplr(positions)).all():
            message += " They would fit with x and y exchanged."
        raise InputError(message)
    is_repeated = neighbour_distances(positions) < 1
    if is_repeated.any():
        x, y = positions[is_repeated][0]
        raise InputError(f"The column at ({x:g}, {y:g}) is listed more than once; remove the duplicates.")
