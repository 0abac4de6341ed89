"""Follow the specimen from frame to frame: each one's turn and shift as a whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stemcore.read.stack.drift import crossed_drift, straightened
from stemcore.read.stack.matching import CLEAR, Match, Matcher
from stemcore.runtime.arrays import Floats

Load = Callable[[int], Floats]  # gives the frame of this number
_ALIKE = 0.42  # the least likeness of frames that show the same
_AS_ALIKE = 0.65  # of the likeness at the best turn; straying rows alone can cost a quarter
_TURNED = 3.5  # standard errors: in a short stack, or in one that has turned before
_MOST_ANCHORS = 3
_SHORT = 4  # frames: so few are likely to be turned
_SLIGHT_DRIFT = 1.0  # binned pixels in a frame: the rows' own fit takes that up


class Placed(NamedTuple):
    """Where a frame lies on the first."""

    shift: Floats  # (x, y) in pixels, after the turn
    turn: int = 0
    is_tied: bool = True
    is_doubtful: bool = False
    likeness: float = 1.0
    drift: Floats = np.zeros(2)  # within the frame, in px a row


class _Track(NamedTuple):
    placed: dict[int, Placed]
    true_speed: Floats | None  # if every step fell short by the same whole cells; in binned pixels a frame


def track(load: Load, numbers: list[int]) -> dict[int, Placed]:
    """Place the largest group of these frames that agree, on the first of that group."""
    best: dict[int, Placed] = {}
    for _ in range(_MOST_ANCHORS):
        if len(numbers) <= len(best):
            break
        matcher = Matcher(load(numbers[0]))
        steady = _place(matcher, load, numbers, np.zeros(2))
        drifting = _place_drifting(matcher, load, numbers, steady)
        placed = max(steady, drifting, key=_agreement)
        best = max(best, placed, key=len)
        numbers = [number for number in numbers if number not in placed]
    return best


def _agreement(placed: dict[int, Placed]) -> tuple[int, float]:
    return len(placed), sum(frame.likeness for frame in placed.values())


def _place(matcher: Matcher, load: Load, numbers: list[int], drift: Floats) -> dict[int, Placed]:
    placed, true_speed = _follow(matcher, load, numbers, drift, drift * matcher.rows / matcher.binning)
    if true_speed is None:
        return placed
    return _follow(matcher, load, numbers, drift, true_speed).placed


def _place_drifting(matcher: Matcher, load: Load, numbers: list[int], steady: dict[int, Placed]) -> dict[int, Placed]:
    """Place the frames as scans at right angles with a drift within each, or place none if they are not that.

    Such frames do not match as they are, or match as well without their turn.
    """
    suspects = [number for number in numbers if number not in steady or steady[number].turn % 2]
    if not suspects and len(numbers) <= _SHORT:
        suspects = numbers[1:]
    if not suspects or not matcher.is_square:
        return {}
    first, _ = matcher.thumbnail(load(numbers[0]))
    second, _ = matcher.thumbnail(load(suspects[0]))
    drift = crossed_drift(first, second)
    if np.hypot(*drift) * len(first) < _SLIGHT_DRIFT:
        return {}
    placed = _place(matcher, load, numbers, drift)
    return placed if any(frame.turn % 2 for frame in placed.values()) else {}


def _spectrum(matcher: Matcher, thumbnail: Floats, drift: Floats, turn: int) -> np.ndarray:
    return matcher.spectrum(straightened(np.rot90(thumbnail, turn, axes=(1, 2)), drift, turn))


def _follow(matcher: Matcher, load: Load, numbers: list[int], drift: Floats, speed: Floats) -> _Track:
    """Match each frame to the mean of those before it, expecting it where the recent speed would put it."""
    turns = (0, 1, 2, 3) if matcher.is_square else (0, 2)
    last_number = numbers[0]
    last_shift: Floats = np.zeros(2)
    last_spectrum = _spectrum(matcher, matcher.thumbnail(load(last_number)), drift, 0)
    placed = {last_number: Placed(last_shift, drift=drift)}
    total = last_spectrum
    outlines = matcher.outline
    pair_overlaps = matcher.overlaps(matcher.outline)
    speeds: list[Floats] = []
    evidence: dict[int, float] = {}
    untied = _UntiedPairs()
    for number in numbers[1:]:
        recent_speed = np.median([speed, speed, *speeds][-5:], axis=0)
        expected = last_shift + (number - last_number) * recent_speed
        template = total / len(placed)
        overlaps = matcher.overlaps(outlines / len(placed))
        thumbnail = matcher.thumbnail(load(number))
        spectra = {turn: _spectrum(matcher, thumbnail, drift, turn) for turn in turns}
        matches = {
            turn: matcher.match(*matcher.correlations(spectra[turn], template, overlaps), expected) for turn in turns
        }
        may_turn = len(numbers) <= _SHORT or drift.any() or any(earlier.turn for earlier in placed.values())
        turn = _best_turn(matches, _TURNED if may_turn else CLEAR)
        match = matches[turn]
        if match.likeness < _ALIKE:
            continue

        is_doubtful = match.is_doubtful or (turn > 0 and match.evidence < _TURNED)
        placed[number] = Placed(matcher.binning * match.shift, turn, match.is_tied, is_doubtful, match.likeness, drift)
        evidence[number] = match.evidence
        speeds.append((match.shift - last_shift) / (number - last_number))
        aligned = matcher.moved_back(spectra[turn], match.shift)
        total = total + aligned
        outlines = outlines + matcher.moved_back(matcher.outline, match.shift)
        if not match.is_tied:
            untied.add(*matcher.correlations(aligned, last_spectrum, pair_overlaps))
        last_number = number
        last_shift = match.shift
        last_spectrum = aligned

    if untied.count:
        together = untied.match(matcher)
        if together.is_tied and np.hypot(*together.shift) > 2:
            return _Track(placed, np.median(speeds, axis=0) + together.shift)
        if together.is_tied:
            placed = {number: frame._replace(is_tied=True) for number, frame in placed.items()}
    return _Track(_with_doubts(placed, evidence), None)


class _UntiedPairs:
    """The summed correlations of successive frames that only the lattice placed. Together they may show a place."""

    def __init__(self) -> None:
        self.count = 0
        self._lattice: Floats = np.zeros((), np.float32)
        self._aperiodic: Floats = np.zeros((), np.float32)

    def add(self, lattice: Floats, aperiodic: Floats) -> None:
        self.count += 1
        self._lattice = self._lattice + lattice
        self._aperiodic = self._aperiodic + aperiodic

    def match(self, matcher: Matcher) -> Match:
        return matcher.match(self._lattice / self.count, self._aperiodic / np.sqrt(self.count), np.zeros(2))


def _with_doubts(placed: dict[int, Placed], evidence: dict[int, float]) -> dict[int, Placed]:
    """Doubt each frame that shares only a lattice with the others, where some share much more."""
    strongest = max(evidence.values(), default=0)
    if strongest <= 2 * CLEAR:
        return placed
    weak = [number for number in evidence if evidence[number] < strongest / 5]
    return placed | {number: placed[number]._replace(is_doubtful=True) for number in weak}


def _best_turn(matches: dict[int, Match], needed: float) -> int:
    """Choose a frame's turn. A square lattice looks the same after a quarter turn, so any turn needs evidence."""

    def score(turn: int) -> float:
        if turn == 0:
            return 1.1 * matches[0].evidence + needed
        return matches[turn].evidence

    best_likeness = max(match.likeness for match in matches.values())
    alike = [turn for turn, match in matches.items() if match.likeness >= _AS_ALIKE * best_likeness]
    return max(alike, key=score, default=0)
