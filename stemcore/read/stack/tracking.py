"""Follow the specimen from frame to frame: each one's turn and shift as a whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stemcore.read.stack.drift import crossed_drift, straightened
from stemcore.read.stack.matching import CLEAR, Match, Matcher
from stemcore.runtime.arrays import Floats

_ALIKE = 0.42  # the least likeness of frames that show the same
_AS_ALIKE = 0.65  # of the likeness at the best turn; straying rows alone can cost a quarter
_TURNED = 3.5  # standard errors: in a short stack, or in one that has turned before
_MOST_ANCHORS = 3
_SHORT = 4  # frames: so few are likely to be turned
_SLIGHT_DRIFT = 1.0  # binned pixels in a frame: the rows' own fit takes that up


class Placed(NamedTuple):
    shift: Floats  # (x, y) in pixels, after the turn
    turn: int = 0
    is_tied: bool = True
    is_doubtful: bool = False
    likeness: float = 1.0
    drift: Floats = np.zeros(2)  # within the frame, in px a row


def track(load: Callable[[int], Floats], numbers: list[int]) -> dict[int, Placed]:
    """The largest group of these frames that agree, placed on its first."""
    best: dict[int, Placed] = {}
    for _ in range(_MOST_ANCHORS):
        if len(numbers) <= len(best):
            break
        matcher = Matcher(load(numbers[0]))
        placed = _place(matcher, load, numbers, np.zeros(2))
        placed = max(placed, _place_drifting(matcher, load, numbers, placed), key=_agreement)
        best, numbers = max(best, placed, key=len), [number for number in numbers if number not in placed]
    return best


def _agreement(placed: dict[int, Placed]) -> tuple[int, float]:
    return len(placed), sum(found.likeness for found in placed.values())


def _place(matcher: Matcher, load: Callable[[int], Floats], numbers: list[int], drift: Floats) -> dict[int, Placed]:
    placed, missed = _follow(matcher, load, numbers, drift, drift * matcher.rows / matcher.pitch)
    return placed if missed is None else _follow(matcher, load, numbers, drift, missed)[0]


def _place_drifting(
    matcher: Matcher, load: Callable[[int], Floats], numbers: list[int], steady: dict[int, Placed]
) -> dict[int, Placed]:
    """Frames at right angles that drift far do not match as they are, or match as well without their turn."""
    suspects = [number for number in numbers if number not in steady or steady[number].turn % 2]
    if not (suspects := suspects or (numbers[1:] if len(numbers) <= _SHORT else [])) or not matcher.is_square:
        return {}
    first, second = (matcher.thumbnail(load(number))[0] for number in (numbers[0], suspects[0]))
    if np.hypot(*(drift := crossed_drift(first, second))) * len(first) < _SLIGHT_DRIFT:
        return {}
    placed = _place(matcher, load, numbers, drift)
    return placed if any(found.turn % 2 for found in placed.values()) else {}


def _follow(
    matcher: Matcher, load: Callable[[int], Floats], numbers: list[int], drift: Floats, speed: Floats
) -> tuple[dict[int, Placed], Floats | None]:
    """Also gives the true speed, if every step fell short by the same cells: all pairs together may show that."""
    previous = matcher.spectrum(straightened(matcher.thumbnail(load(numbers[0])), drift, 0))
    total, outlines, own_overlaps = previous.copy(), matcher.outline.copy(), matcher.overlaps(matcher.outline)
    shift: Floats = np.zeros(2)
    placed, last, steps = {numbers[0]: Placed(shift, drift=drift)}, numbers[0], [speed, speed]
    evidence: dict[int, float] = {}
    pairs: list[Floats] = []
    for number in numbers[1:]:
        frame, expected = load(number), shift + (number - last) * np.median(steps[-5:], axis=0)
        template, overlaps = total / len(placed), matcher.overlaps(outlines / len(placed))
        thumbnail, turns = matcher.thumbnail(frame), range(0, 4, 1 if matcher.is_square else 2)
        spectra = {
            turn: matcher.spectrum(straightened(np.rot90(thumbnail, turn, (1, 2)), drift, turn)) for turn in turns
        }
        matches = {
            turn: matcher.match(*matcher.correlations(spectrum, template, overlaps), expected)
            for turn, spectrum in spectra.items()
        }
        may_turn = len(numbers) <= _SHORT or drift.any() or any(earlier.turn for earlier in placed.values())
        found = matches[turn := _best_turn(matches, _TURNED if may_turn else CLEAR)]
        if found.likeness < _ALIKE:
            continue
        steps.append((found.shift - shift) / (number - last))
        is_doubtful = found.is_doubtful or (turn > 0 and found.evidence < _TURNED)
        placed[number] = Placed(matcher.pitch * found.shift, turn, found.is_tied, is_doubtful, found.likeness, drift)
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
