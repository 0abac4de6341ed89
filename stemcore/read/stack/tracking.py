"""Follow the specimen from frame to frame: each one's turn and shift as a whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stemcore.read.stack.matching import CLEAR, Match, Matcher
from stemcore.runtime.arrays import Floats

_ALIKE = 0.42  # the least likeness of frames that show the same
_AS_ALIKE = 0.65  # of the likeness at the best turn; straying rows alone can cost a quarter
_TURNED = 3.5  # standard errors: in a short stack, or in one that has turned before
_MOST_ANCHORS = 3


class Placed(NamedTuple):
    shift: Floats  # (x, y) in pixels, after the turn
    turn: int = 0
    is_tied: bool = True
    is_doubtful: bool = False


def track(load: Callable[[int], Floats], numbers: list[int]) -> dict[int, Placed]:
    """The largest group of these frames that agree, placed on its first."""
    best: dict[int, Placed] = {}
    for _ in range(_MOST_ANCHORS):
        if len(numbers) <= len(best):
            break
        matcher = Matcher(load(numbers[0]))
        placed, missed = _follow(matcher, load, numbers, np.zeros(2))
        if missed is not None:
            placed = _follow(matcher, load, numbers, missed)[0]
        best, numbers = max(best, placed, key=len), [number for number in numbers if number not in placed]
    return best


def _follow(
    matcher: Matcher, load: Callable[[int], Floats], numbers: list[int], speed: Floats
) -> tuple[dict[int, Placed], Floats | None]:
    """Also gives the true speed, if every step fell short by the same cells: all pairs together may show that."""
    previous = matcher.spectrum(matcher.thumbnail(load(numbers[0])))
    total, outlines, own_overlaps = previous.copy(), matcher.outline.copy(), matcher.overlaps(matcher.outline)
    shift: Floats = np.zeros(2)
    placed, last, steps = {numbers[0]: Placed(shift)}, numbers[0], [speed, speed]
    evidence: dict[int, float] = {}
    pairs: list[Floats] = []
    for number in numbers[1:]:
        frame, expected = load(number), shift + (number - last) * np.median(steps[-5:], axis=0)
        template, overlaps = total / len(placed), matcher.overlaps(outlines / len(placed))
        thumbnail, turns = matcher.thumbnail(frame), range(0, 4, 1 if frame.shape[0] == frame.shape[1] else 2)
        spectra = {turn: matcher.spectrum(np.rot90(thumbnail, turn, (1, 2))) for turn in turns}
        matches = {
            turn: matcher.match(*matcher.correlations(spectrum, template, overlaps), expected)
            for turn, spectrum in spectra.items()
        }
        may_turn = len(numbers) <= 4 or any(earlier.turn for earlier in placed.values())
        found = matches[turn := _best_turn(matches, _TURNED if may_turn else CLEAR)]
        if found.likeness < _ALIKE:
            continue
        steps.append((found.shift - shift) / (number - last))
        is_doubtful = found.is_doubtful or (turn > 0 and found.evidence < _TURNED)
        placed[number] = Placed(matcher.pitch * found.shift, turn, found.is_tied, is_doubtful)
        evidence[number] = found.evidence
        aligned, last, shift = matcher.moved_back(spectra[turn], found.shift), number, found.shift
        total, outlines = total + aligned, outlines + matcher.moved_back(matcher.outline, shift)
        if not found.is_tied:
            pairs = list(map(np.add, pairs or (0, 0), matcher.correlations(aligned, previous, own_overlaps)))
        previous = aligned
    if loose := sum(not found.is_tied for found in placed.values()):
        together = matcher.match(pairs[0] / loose, pairs[1] / np.sqrt(loose), np.zeros(2))
        if together.is_tied and np.hypot(*together.shift) > 2:
            return placed, np.median(steps[2:], axis=0) + together.shift
        if together.is_tied:
            placed = {number: found._replace(is_tied=True) for number, found in placed.items()}
    # Where some frames share much more than a lattice, one that shares nothing else is probably not in its place.
    if (most := max(evidence.values(), default=0)) > 2 * CLEAR:
        placed |= {k: placed[k]._replace(is_doubtful=True) for k, found in evidence.items() if found < most / 5}
    return placed, None


def _best_turn(matches: dict[int, Match], needed: float) -> int:
    """A square lattice looks the same after a quarter turn, so a turn needs evidence, as an unexpected place does."""
    likest = max(found.likeness for found in matches.values())
    alike = [turn for turn, found in matches.items() if found.likeness >= _AS_ALIKE * likest] or [0]
    return max(alike, key=lambda turn: matches[turn].evidence if turn else 1.1 * matches[0].evidence + needed)
