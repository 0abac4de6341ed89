"""Find the pixels that hold no measurement: dropped scan lines, and the border that registration leaves."""

import numpy as np

from stemcore.runtime.arrays import Flags, Floats

_BORDER_BLOCK = 5  # zeros must fill a square this wide to be a border, and not a dark pixel in a counting image
_FADED = 0.2  # of the image's mean
_RARE_VALUE = 0.1  # of the pixels beside a dropped line; with more, its value may be the image's own background
_SHORTEST_DROP = 11  # pixels along a line
_THIN = 6  # a dropped line's length over its thickness, which the top of a column never reaches


def dropped_rows(pixels: Floats) -> Flags:
    """Mark the stretches of a row that are black or white throughout, between rows that hardly ever are."""
    dropped = np.zeros(pixels.shape, bool)
    is_nan = np.isnan(pixels)
    darkest = np.fmin.reduce(pixels, None)
    brightest = np.fmax.reduce(pixels, None)
    for value in {0.0, darkest, brightest}:
        is_value = pixels == value
        if np.count_nonzero(is_value) >= _SHORTEST_DROP:
            dropped |= _dropped_at_value(is_value, is_nan)
    return dropped


def _dropped_at_value(is_value: Flags, is_nan: Flags) -> Flags:
    """Mark the long, thin stretches of one value, which NaN may interrupt."""
    from scipy import ndimage

    dropped = np.zeros(is_value.shape, bool)
    # A stretch holds two successive pixels of this sample, which rules out most rows at little cost.
    sample = np.s_[:, :: _SHORTEST_DROP // 2]
    sampled = is_value[sample] | is_nan[sample]
    rows = np.flatnonzero((sampled[:, 1:] & sampled[:, :-1]).any(axis=1))
    cores = ndimage.minimum_filter1d(is_value[rows] | is_nan[rows], _SHORTEST_DROP, axis=1, mode="constant")
    if not cores.any():
        return dropped
    stretches = np.zeros(is_value.shape, bool)
    stretches[rows] = ndimage.maximum_filter1d(cores, _SHORTEST_DROP, axis=1)
    labels, _ = ndimage.label(stretches)
    for label, (down, along) in enumerate(ndimage.find_objects(labels), 1):
        length = along.stop - along.start
        thickness = down.stop - down.start
        is_line = length > _THIN * thickness or (labels[down] == label).all()
        is_inside = down.start > 0 and down.stop < len(is_value)
        rows_beside = [down.start - 1, down.stop]
        if is_line and is_inside and is_value[rows_beside, along].mean() < _RARE_VALUE:
            dropped[down, along] |= labels[down, along] == label
    return dropped


def zero_border(pixels: Floats) -> Flags:
    """Mark the areas of exact zeros that reach the frame, unless zero is simply this image's background."""
    if _outermost(pixels).all():
        return np.zeros(pixels.shape, bool)
    from scipy import ndimage

    is_zero = pixels == 0
    border = _at_either_end(is_zero.all(axis=1))[:, None] | _at_either_end(is_zero.all(axis=0))
    solid = ndimage.grey_opening(is_zero, _BORDER_BLOCK)
    if not _outermost(solid).any():
        return border
    labels, patch_count = ndimage.label(solid)
    reaching = np.setdiff1d(_outermost(labels), [0])
    wedges = np.isin(labels, reaching)
    _, island_count = ndimage.label(~wedges)
    # Zeros that run between the columns cut the rest into many islands, or leave many such patches inside it.
    if island_count <= 4 and patch_count - len(reaching) <= 4:
        border |= wedges
    # A border cuts through the crystal. Round a particle in vacuum, the intensity has faded before the zeros begin.
    inside = ~border & np.isfinite(pixels)
    rim = ndimage.maximum_filter(border, _BORDER_BLOCK) & inside
    if rim.any() and np.abs(pixels[rim]).mean() < _FADED * np.abs(pixels[inside]).mean():
        return np.zeros(pixels.shape, bool)
    return border


def _outermost(pixels: np.ndarray) -> np.ndarray:
    """Return the pixels of the first and last rows and columns."""
    return np.concatenate([pixels[[0, -1]], pixels[:, [0, -1]]], axis=None)


def _at_either_end(flags: Flags) -> Flags:
    """Keep only the runs of true values that begin or end the sequence."""
    leading = np.logical_and.accumulate(flags)
    trailing = np.logical_and.accumulate(flags[::-1])[::-1]
    return np.asarray(leading | trailing)
