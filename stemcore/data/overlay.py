"""A scale bar and its lettering, burnt into the pixels."""

import numpy as np

from stemcore.runtime.arrays import Flags, Floats

_INK = 0.9  # of the way from the median to white or black: JPEG and anti-aliasing leave ink short of either
_SHORTEST_BAR = 24  # px
_SLENDER = 4  # a bar's length over its thickness, which no column or dumbbell reaches
_SOLID = 0.9  # of its rectangle
_CLEAR_EDGE = 0.25  # the most ink in the lines beside it
_THINNEST_PLAIN_BAR = 3  # px: without lettering, a thinner or a black one is more likely a dropped line
_LETTERS_WITHIN = 0.35  # of the bar's length, to any side
_SMALLEST_LETTER = 7  # px tall
_MARGIN = 2  # px of anti-aliasing and outline
_EIGHT_WAYS = np.ones((3, 3), bool)

Box = tuple[slice, slice]  # rows, then columns


def burnt_in(pixels: Floats) -> list[Box]:
    """Find the rectangles that white or black scale bars and their lettering cover."""
    height, width = pixels.shape
    sample = pixels[:: 1 + height // 200, :: 1 + width // 200]
    if not np.isfinite(sample).any():
        return []
    median = np.nanmedian(sample)
    brightest = np.fmax.reduce(pixels, None)
    darkest = np.fmin.reduce(pixels, None)
    if not np.isfinite([median, brightest, darkest]).all():
        return []
    white = _bars(pixels > median + _INK * (brightest - median), needs_letters=False)
    black = _bars(pixels < median + _INK * (darkest - median), needs_letters=True)
    return [_with_margin(box) for box in white + black]


def _bars(ink: Flags, needs_letters: bool) -> list[Box]:
    """Find the bars, and the lettering beside them, among the pixels of one colour of ink."""
    # A bar holds four successive pixels of this sample in two successive rows, which few images have.
    step = _SHORTEST_BAR // 4
    sampled = ink[:, ::step]
    starts_run = sampled[:, :-3] & sampled[:, 1:-2] & sampled[:, 2:-1] & sampled[:, 3:]
    starts_block = starts_run[1:] & starts_run[:-1]
    if not starts_block.any():
        return []
    from scipy import ndimage

    labels, _ = ndimage.label(ink, _EIGHT_WAYS)
    pieces = ndimage.find_objects(labels)
    block_labels = labels[1:, ::step][:, :-3][starts_block]
    found = []
    for label in np.unique(block_labels):
        bar = pieces[label - 1]
        if not _is_a_bar(ink, bar):
            continue
        down, _ = bar
        is_thick = down.stop - down.start >= _THINNEST_PLAIN_BAR
        lettering = _lettering(pieces, bar)
        if lettering:
            found += [bar, lettering]
        elif is_thick and not needs_letters:
            found.append(bar)
    return found


def _with_margin(box: Box) -> Box:
    down, along = (slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN) for span in box)
    return down, along


def _is_a_bar(ink: Flags, box: Box) -> bool:
    """Say whether the ink in this box is a slender, solid bar that is clear of the frame."""
    down, along = box
    height, width = ink.shape
    length = along.stop - along.start
    thickness = down.stop - down.start
    is_inside = min(down.start, along.start) > 0 and down.stop < height and along.stop < width
    if not is_inside or length < max(_SHORTEST_BAR, _SLENDER * thickness):
        return False
    # Ticks at its ends, or a column that touches it, make its rectangle taller than the bar.
    inked_shares = ink[down.start - 1 : down.stop + 1, along].mean(axis=1)
    is_solid = inked_shares > _SOLID
    is_ragged = (inked_shares > _CLEAR_EDGE) & ~is_solid
    return bool(is_solid.sum() >= 2 and is_ragged.sum() <= 2)


def _lettering(pieces: list[Box], bar: Box) -> Box | None:
    """Find the rectangle round the marks beside a bar that are about as tall as the tallest, if there are any."""
    starts = np.array([(down.start, along.start) for down, along in pieces])
    stops = np.array([(down.stop, along.stop) for down, along in pieces])
    down, along = bar
    gaps = np.maximum(starts - (down.stop, along.stop), (down.start, along.start) - stops).max(axis=1)
    heights, _ = (stops - starts).T
    reach = _LETTERS_WITHIN * (along.stop - along.start)
    is_other = np.array([piece != bar for piece in pieces])
    is_near = is_other & (gaps < reach) & (heights >= _SMALLEST_LETTER) & (heights < 2 * reach)
    if not is_near.any():
        return None
    is_letter = is_near & (heights > heights[is_near].max() / 2)
    top, left = starts[is_letter].min(axis=0).tolist()
    bottom, right = stops[is_letter].max(axis=0).tolist()
    return slice(top, bottom), slice(left, right)
