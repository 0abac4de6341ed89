"""The passes over a stack. Each holds one frame at a time, and two sums."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stemcore.data.stack import UNLIKE, USED, Stack
from stemcore.read.stack import screening
from stemcore.read.stack.frames import Frames, Watch
from stemcore.read.stack.members import (
    Member,
    centre_on_the_first,
    give_back_shared_rows,
    shared_rows,
    take_out_shared_light,
)
from stemcore.read.stack.rows import Equations, RowModel, strays
from stemcore.read.stack.template import SHIFT_X, SHIFT_Y, Template, moved_back, smoothed_pair
from stemcore.read.stack.tracking import Placed, track
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.threads import single_threaded_blas

_ROUNDS = 2  # of fitting the rows
_MOST_STEPS, _SETTLED = 12, 0.3  # for one frame in a round; px rms
_LONGEST_STEP = 1.5  # px
_SLACK = 64  # px that a row may lie from its frame's shift
_COVERED = 0.66  # of the frames; a pixel that fewer reach would be noisier than its neighbours, and is masked
_COSTS = {"Checking the frames": 0.3, "Following the drift": 1.5, "Straightening the rows": 2.0, "Adding up": 1.0}


@dataclass(eq=False)
class _Reader:
    """Loads frames on one scale, and reports the progress."""

    frames: Frames
    watch: Watch
    doing: str = "Checking the frames"
    zero: float = 0.0
    unit: float = 1.0
    done: float = 0.0

    def load(self, number: int) -> Floats:
        self.done += _COSTS[self.doing] / self.frames.count
        whole = sum(_COSTS.values()) + _ROUNDS * _COSTS["Straightening the rows"]
        self.watch(min(self.done / whole, 0.99), self.doing)
        return self.frames.scanned(number, self.zero, self.unit)

    def held(self, member: Member) -> Floats:
        return member.held(np.rot90(self.load(member.number), member.turn))

    def take_scale_from(self, number: int) -> None:
        values = self.frames.load(number)
        if (values := values[np.isfinite(values)].astype(float)).size:
            self.zero, self.unit = float(values.mean()), float(values.std()) or 1.0


class _Sums:
    """Of two halves of the frames."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.totals, self.counts = np.zeros((2, *shape), np.float32), np.zeros((2, *shape), np.float32)

    def add(self, half: int, values: Floats) -> None:
        known = np.isfinite(values)
        np.add(self.totals[half], values, out=self.totals[half], where=known)
        self.counts[half] += known

    def clear(self, halves: list[int]) -> None:
        self.totals[halves] = self.counts[halves] = 0

    def means(self) -> tuple[Floats, Floats]:
        """Where one half has no frame, it takes the other's."""
        first, second = self.totals / np.maximum(self.counts, 1)
        return np.where(self.counts[0] > 0, first, second), np.where(self.counts[1] > 0, second, first)

    def smoothed(self, halves: list[int]) -> Floats:
        pair, shares = smoothed_pair(*self.means()), self.counts.max(axis=(1, 2))
        return np.asarray(sum(pair[half] * shares[half] for half in halves) / shares[halves].sum())


def align_frames(frames: Frames, watch: Watch) -> tuple[np.ndarray, Stack]:
    """The mean of the frames that agree, in the coordinates of the first of them."""
    reader = _Reader(frames, watch)
    faults = screening.faults_of_area(np.array([np.isnan(reader.load(k)).mean() for k in range(frames.count)]))
    with single_threaded_blas():
        placed: dict[int, Placed] = {}
        while True:
            candidates = np.flatnonzero(faults == USED).tolist() or [0]
            if candidates[0] != next(iter(placed), None):  # all were placed on the first
                reader.doing = "Following the drift"
                reader.take_scale_from(candidates[0])
                placed = track(reader.load, candidates)
                faults[candidates] = [USED if number in placed else UNLIKE for number in candidates]
            members = [Member.at(k, placed[k], frames.shape[0]) for k in placed if faults[k] == USED]
            if len(members) == 1:
                pixels = np.rot90(frames.load(members[0].number), members[0].turn)
                difference: Floats = np.zeros((0, 0), np.float32)
                break
            specimen, found = _fit_rows(reader, members)
            if (found == USED).all():
                pixels, difference = _add_up(reader, members, specimen)
                break
            faults[[member.number for member in members]] = found

    shifts, turns, rms = np.zeros((frames.count, 2)), np.zeros(frames.count, int), np.zeros(frames.count)
    is_tied, is_doubtful = np.zeros((2, frames.count), bool)
    for member in members:
        at = member.number
        shifts[at], turns[at], rms[at] = member.shift - members[0].shift, member.turn, strays(member.rows)
        is_tied[at], is_doubtful[at] = placed[at].is_tied, placed[at].is_doubtful
    return pixels, Stack(faults, shifts, turns, rms, is_tied, is_doubtful, difference)


def _by_direction(members: list[Member]) -> list[list[Member]]:
    groups = ([member for member in members if member.is_across == across] for across in (False, True))
    return [group for group in groups if group]


def _template(specimen: Floats, group: list[Member]) -> Template:
    margin = int(max(np.abs(member.rows[SHIFT_X]).max() for member in group)) + _SLACK
    return Template(group[0].held(specimen), margin)


def _fit_rows(reader: _Reader, members: list[Member]) -> tuple[Floats, Ints]:
    """Changes the members' rows. Returns the smoothed mean, and each frame's fault.

    Where the scan ran both ways, each way is held to the other in turn, whose rows cannot share its faults.
    """
    reader.doing, groups, sums = "Straightening the rows", _by_direction(members), _Sums(reader.frames.shape)
    is_crossed, model = len(groups) > 1, RowModel.generous(reader.frames.shape[0])
    half_of = {member: int(member.is_across) if is_crossed else place % 2 for place, member in enumerate(members)}
    centre_on_the_first(members)
    for member in members:
        sums.add(half_of[member], member.held(moved_back(reader.held(member), member.rows)))
    equations: dict[Member, Equations] = {}
    bands = {}
    for _ in range(_ROUNDS):
        model = model.learned(list(equations.values())) if equations else model
        for way, group in enumerate(groups):
            template = _template(sums.smoothed([1 - way] if is_crossed else [0, 1]), group)
            sums.clear([way] if is_crossed else [0, 1])
            for member in group:
                residuals, products = _settle(member, reader.held(member), template, model)
                sums.add(half_of[member], member.held(template.values + moved_back(residuals, member.rows)))
                equations[member] = Equations.from_sums(products, member.rows)
                bands[member] = screening.band_fits(products, member.rows)
            if not is_crossed:
                gain, offset = take_out_shared_light(group).tolist()
                sums.totals += sums.counts * group[0].held(gain * template.values + offset)
    faults = screening.faults_of_fit(np.array([bands[member] for member in members]))
    if (faults != USED).all():
        faults[0] = USED
    return sums.smoothed([0, 1]), faults


def _settle(member: Member, frame: Floats, template: Template, model: RowModel) -> tuple[Floats, Floats]:
    """Gauss-Newton steps for one frame's rows; then how it compares with the template."""
    residuals, products = template.compare(frame, member.rows)
    for _ in range(_MOST_STEPS):
        step = model.fit(Equations.from_sums(products, member.rows), member.rows) - member.rows
        # A damaged frame's rows would flee from the template, and out of sight of the screening.
        step[[SHIFT_X, SHIFT_Y]] = np.clip(step[[SHIFT_X, SHIFT_Y]], -_LONGEST_STEP, _LONGEST_STEP)
        member.rows = member.rows + step
        residuals, products = template.compare(frame, member.rows)
        if np.sqrt(np.mean(step[[SHIFT_X, SHIFT_Y]] ** 2)) < _SETTLED:
            break
    return residuals, products


def _add_up(reader: _Reader, members: list[Member], specimen: Floats) -> tuple[Floats, Floats]:
    """The mean, and the difference of the odd and the even frames."""
    reader.doing, groups, sums = "Adding up", _by_direction(members), _Sums(reader.frames.shape)
    if len(groups) == 1:
        give_back_shared_rows(members)
    specimen = ndimage.shift(specimen, members[0].shift[::-1], order=1, mode="nearest")
    centre_on_the_first(members)
    for group in groups:
        template = _template(specimen, group)
        for member in group:
            residuals = template.compare(reader.held(member), member.rows)[0]
            sums.add(members.index(member) % 2, member.held(template.values + moved_back(residuals, member.rows)))
    counts, (even, odd) = np.maximum(sums.counts.sum(axis=0), 1e-6), sums.means()
    mean = np.where(counts >= _COVERED * len(members), sums.totals.sum(axis=0, dtype=float) / counts, np.nan)
    if len(groups) == 1:
        # Each half gets its own rows' faults back, or the two would agree better than two images can.
        apart, nothing = (shared_rows(members[1::2]) - shared_rows(members[::2])) / 2, np.zeros_like(specimen)
        odd += template.compare(nothing, -apart)[0] - template.compare(nothing, apart)[0]
    difference = (odd - even) * np.sqrt(sums.counts.prod(axis=0)) / counts * np.float32(reader.unit)
    is_fine = abs(reader.zero) < 1e3 * reader.unit  # or single precision would round the noise
    return (reader.zero + reader.unit * mean).astype(np.float32 if is_fine else float), difference
