"""A scale bar and its lettering, burnt into the pixels."""

import numpy as np

from stemcore.runtime.arrays import Flags, Floats

_INK = 0.9  # of the way from the median to white or black: JPEG and anti-aliasing leave ink short of either
_SHORTEST_BAR, _SLENDER = 24, 4  # px; and its length over its thickness, which no column or dumbbell reaches
_SOLID = 0.9  # of its rectangle
_CLEAR_EDGE = 0.25  # the most ink in the lines beside it
_THINNEST_PLAIN_BAR = 3  # px: without lettering, a thinner or a black one is more likely a dropped line
_LETTERS_WITHIN = 0.35  # of the bar's length, to any side
_SMALLEST_LETTER = 7  # px tall
_MARGIN = 2  # px of anti-aliasing and outline
_EIGHT_WAYS = np.ones((3, 3), bool)


def burnt_in(pixels: Floats) -> list[tuple[slice, slice]]:
    """The rectangles that white or black scale bars and their lettering cover."""
    sample = pixels[:: 1 + len(pixels) // 200, :: 1 + pixels.shape[1] // 200]
    if not np.isfinite(sample).any():
        return []
    middle, found = np.nanmedian(sample), []
    lightest, darkest = np.fmax.reduce(pixels, None), np.fmin.reduce(pixels, None)
    if np.isfinite([middle, lightest, darkest]).all():
        found += _bars(pixels > middle + _INK * (lightest - middle), needs_letters=False)
        found += _bars(pixels < middle + _INK * (darkest - middle), needs_letters=True)
    return found


def _bars(ink: Flags, needs_letters: bool) -> list[tuple[slice, slice]]:
    sampled = ink[:, :: _SHORTEST_BAR // 4]
    runs = sampled[:, :-3] & sampled[:, 1:-2] & sampled[:, 2:-1] & sampled[:, 3:]
    if not (runs[1:] & runs[:-1]).any():
        return []
    from scipy import ndimage

    labels = ndimage.label(ink, _EIGHT_WAYS)[0]
    pieces, found = ndimage.find_objects(labels), []
    for label in np.unique(labels[1:, :: _SHORTEST_BAR // 4][:, :-3][runs[1:] & runs[:-1]]):
        if _is_a_bar(ink, bar := pieces[label - 1]):
            letters = _letters(pieces, bar)
            is_thick = bar[0].stop - bar[0].start >= _THINNEST_PLAIN_BAR
            found += [bar, *letters] if letters or (is_thick and not needs_letters) else []
    return [
        (slice(max(down.start - _MARGIN, 0), down.stop + _MARGIN), slice(max(on.start - _MARGIN, 0), on.stop + _MARGIN))
        for down, on in found
    ]


def _is_a_bar(ink: Flags, box: tuple[slice, slice]) -> bool:
    down, along = box
    length, thickness = along.stop - along.start, down.stop - down.start
    is_inside = min(down.start, along.start) > 0 and down.stop < len(ink) and along.stop < ink.shape[1]
    if not is_inside or length < max(_SHORTEST_BAR, _SLENDER * thickness):
        return False
    # Ticks at its ends, or a column that touches it, make its rectangle taller than the bar.
    filled = ink[down.start - 1 : down.stop + 1, along].mean(axis=1)
    return bool(np.sum(filled > _SOLID) >= 2 and np.sum((filled > _CLEAR_EDGE) & (filled <= _SOLID)) <= 2)


def _letters(pieces: list[tuple[slice, slice]], bar: tuple[slice, slice]) -> list[tuple[slice, slice]]:
    """One rectangle round the marks beside the bar that are about as tall as the tallest; or none."""
    boxes = np.array([(down.start, along.start, down.stop, along.stop) for down, along in pieces])
    own = np.array([bar[0].start, bar[1].start, bar[0].stop, bar[1].stop])
    gaps = np.maximum(boxes[:, :2] - own[2:], own[:2] - boxes[:, 2:]).max(axis=1)
    heights, reach = boxes[:, 2] - boxes[:, 0], _LETTERS_WITHIN * (own[3] - own[1])
    is_near = (gaps < reach) & (heights >= _SMALLEST_LETTER) & (heights < 2 * reach) & (boxes != own).any(axis=1)
    if not is_near.any():
        return []
    letters = boxes[is_near & (heights > heights[is_near].max() / 2)]
    (top, left), (bottom, right) = letters[:, :2].min(axis=0), letters[:, 2:].max(axis=0)
    return [(slice(int(top), int(bottom)), slice(int(left), int(right)))]
