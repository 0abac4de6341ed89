"""What the overlaps of its columns say of a picture's gamma. In a linear image, their intensities add.

Each site is given any round profile, with an ellipse, so that no skirt or blur is evidence. What is left is how the
places where columns overlap differ from such a sum. This is Tukey's (1949) one degree of freedom for non-additivity.
"""

from typing import NamedTuple

import numpy as np

from stemcore.data.render import render_columns
from stemcore.measure.kernels.records import XY
from stemcore.measure.scan import StartingColumns
from stemcore.runtime.arrays import Flags, Floats, Ints, binned_by

_PROFILE_WIDTHS = (0.7, 1.0, 1.5, 2.3)  # of the Gaussians that a profile is a sum of, in the columns' widths
_HALO_WIDTHS = (0.9, 1.6, 3.0)  # spacings: the far ends of the skirts, which fade at a crystal's edge
_NARROWEST = 1.7  # binned pixels a width
_LONGEST_SIDE = 200  # binned pixels
_UNMEASURED_REACH = 0.7  # spacings, as a Gaussian's sd
_MOST_UNMEASURED = 0.03  # of that Gaussian's height
_BLOCK = 2.0  # spacings a side, of the blocks whose errors are taken as independent
_FEWEST_BLOCKS = 8
_TRIED = 5  # powers, between which the expected bend is interpolated
_DARKEST = 0.1  # of the range of brightness
_BEND_ERROR = 0.1  # by which channelling, aberrations and the scan bend a linear image
LEAST_LIKELIHOOD = 0.12  # of any bend, over that of none: real columns are not always round, nor all found


class _Sums(NamedTuple):
    """The images that are sums of round columns, at the binned pixels that are used."""

    terms: Floats  # (k, pixels)
    inverse: Floats  # of their products

    def nearest(self, images: Floats) -> Floats:
        """Return the least-squares fit to each of (n, pixels) images."""
        return images @ self.terms.T @ self.inverse @ self.terms


def overlap_evidence(greys: Floats, is_saturated: Flags, start: StartingColumns, powers: Floats) -> Floats:
    """Return the log likelihood that each of the `powers` makes the columns add. NaN marks missing greys."""
    width = min(float(start.widths.mean()), start.spacing / 4)
    pitch = max(1, round(width / _NARROWEST))
    corner = np.maximum(np.array(greys.shape) - _LONGEST_SIDE * pitch, 0) // 2
    middle = tuple(slice(first, first + _LONGEST_SIDE * pitch) for first in corner)
    picture = binned_by(np.where(is_saturated[middle], np.nan, greys[middle]), pitch)
    places = (start.values[:, XY] - corner[::-1] - (pitch - 1) / 2) / pitch
    binned = start._replace(values=places, spacing=start.spacing / pitch)

    is_used = np.isfinite(picture) & _within_the_crystal(picture.shape, binned)
    y, x = np.nonzero(is_used)
    side = int(_BLOCK * binned.spacing) + 1
    blocks = y // side * picture.shape[1] + x // side
    if len(blocks) < _FEWEST_BLOCKS * side**2:
        return np.zeros(len(powers))

    sums = _sums(is_used, binned, width / pitch)
    seen = picture[is_used].astype(float)
    # What each power would have made of the sum that is nearest to the picture once that power is undone.
    tried = np.geomspace(powers[0], powers[-1], _TRIED)[:, None]
    expected = np.maximum(sums.nearest(seen**tried), 0) ** (1 / tried)
    bends, sds = _bends(np.vstack([seen, expected]), sums, blocks)
    misses = bends[0] - np.interp(np.log(powers), np.log(tried[:, 0]), bends[1:])
    scores = misses / np.hypot(sds[0], _BEND_ERROR)
    return np.asarray(np.log(LEAST_LIKELIHOOD + (1 - LEAST_LIKELIHOOD) * np.exp(-(scores**2) / 2)))


def _within_the_crystal(shape: tuple[int, int], start: StartingColumns) -> Flags:
    """Mark the pixels that have measured columns all round them, and are not at the picture's edge."""
    reach = _UNMEASURED_REACH * start.spacing
    measured = _gaussians(shape, start.values[: start.measured, XY], reach)
    unmeasured = _gaussians(shape, start.values[start.measured :, XY], reach)
    is_inside = (measured > 1) & (unmeasured < _MOST_UNMEASURED)
    return np.pad(is_inside[1:-1, 1:-1], 1)


def _sums(is_used: Flags, start: StartingColumns, width: float) -> _Sums:
    shape = is_used.shape
    terms = [_gaussians(shape, start.values[: start.measured, XY], share * start.spacing) for share in _HALO_WIDTHS]
    terms.append(np.ones(shape, np.float32))
    for site in np.unique(start.site):
        terms += _profile_terms(shape, start.values[start.site == site, XY], width)
    used = np.flatnonzero(is_used)
    chosen = np.array([term.take(used) for term in terms], float)
    return _Sums(chosen, np.linalg.pinv(chosen @ chosen.T, 1e-11, hermitian=True))


def _gaussians(shape: tuple[int, int], places: Floats, width: float) -> Floats:
    columns = np.column_stack([places, np.ones(len(places))])
    return render_columns(shape, columns, np.full(len(places), width)).astype(np.float32)


def _profile_terms(shape: tuple[int, int], places: Floats, width: float) -> list[Floats]:
    """Draw one site's Gaussians of each width, and what a shift and an ellipse would add to them."""
    rounds = [_gaussians(shape, places, share * width) for share in _PROFILE_WIDTHS]
    terms = list(rounds)
    for gaussians in rounds[1:3]:
        by_y, by_x = np.array(np.gradient(gaussians))
        by_xy, by_xx = np.array(np.gradient(by_x))
        terms += [by_x, by_y, by_xy, by_xx - np.gradient(by_y, axis=0)]
    return terms


def _bends(images: Floats, sums: _Sums, blocks: Ints) -> tuple[Floats, Floats]:
    """Return how far each image is from a sum, with its sd. A gamma under 1 makes that negative."""
    fitted = sums.nearest(images)
    darkest, brightest = np.quantile(fitted[:, ::11], (0.01, 0.99), axis=1, keepdims=True)
    spans = brightest - darkest + 1e-12
    brightness = np.maximum((fitted - darkest) / spans, 0) + _DARKEST
    effects = brightness * np.log(brightness)
    effects -= sums.nearest(effects)
    residuals = (images - fitted) / spans
    information = np.sum(effects**2, axis=1) + 1e-12
    bends = np.sum(effects * residuals, axis=1) / information
    scores = effects * (residuals - bends[:, None] * effects)
    sds = np.array([np.linalg.norm(np.bincount(blocks, own)) for own in scores]) / information
    return bends, sds
