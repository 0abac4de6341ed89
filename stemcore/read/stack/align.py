"""Align a stack's frames and average them. Each pass over the stack holds one frame at a time, and two sums."""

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
    take_out_mean_intensity,
)
from stemcore.read.stack.rows import Equations, RowModel, rms_about_trend
from stemcore.read.stack.sums import BOTH, HalfSums
from stemcore.read.stack.template import SHIFT_X, SHIFTS, Template, moved_back
from stemcore.read.stack.tracking import Placed, track
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.threads import single_threaded_blas

_ROUNDS = 2  # of fitting the rows
_MOST_STEPS = 12  # for one frame in a round
_CONVERGED_STEP = 0.3  # px rms
_LONGEST_STEP = 1.5  # px
_SLACK = 64  # px that a row may lie from its frame's shift
_COVERED = 0.66  # of the frames; a pixel that fewer reach would be noisier than its neighbours, and is masked

_CHECKING = "Checking the frames"
_TRACKING = "Following the drift"
_STRAIGHTENING = "Straightening the rows"
_ADDING = "Adding up"
_COSTS = {_CHECKING: 0.3, _TRACKING: 1.5, _STRAIGHTENING: 2.0, _ADDING: 1.0}  # of one pass
_WHOLE_COST = sum(_COSTS.values()) + _ROUNDS * _COSTS[_STRAIGHTENING]


@dataclass(eq=False)
class _Reader:
    """A loader that puts all frames on one intensity scale, and reports the progress."""

    frames: Frames
    watch: Watch
    stage: str = _CHECKING
    zero: float = 0.0
    unit: float = 1.0
    done: float = 0.0

    def load(self, number: int) -> Floats:
        self.done += _COSTS[self.stage] / self.frames.count
        self.watch(min(self.done / _WHOLE_COST, 0.99), self.stage)
        return self.frames.scanned(number, self.zero, self.unit)

    def load_member(self, member: Member) -> Floats:
        """Load a frame turned back, with its scan lines as rows."""
        return member.reoriented(np.rot90(self.load(member.number), member.turn))

    def take_scale_from(self, number: int) -> None:
        values = self.frames.load(number)
        values = values[np.isfinite(values)].astype(float)
        if values.size:
            self.zero = float(values.mean())
            self.unit = float(values.std()) or 1.0


def align_frames(frames: Frames, watch: Watch) -> tuple[np.ndarray, Stack]:
    """Return the mean of the frames that agree, in the coordinates of the first of them, and how it was made."""
    reader = _Reader(frames, watch)
    missing = np.array([np.isnan(reader.load(number)).mean() for number in range(frames.count)])
    faults = screening.faults_of_area(missing)
    placed: dict[int, Placed] = {}
    with single_threaded_blas():
        while True:  # until no more frames are found faulty
            candidates = np.flatnonzero(faults == USED).tolist() or [0]
            anchor = next(iter(placed), None)
            if candidates[0] != anchor:
                reader.stage = _TRACKING
                reader.take_scale_from(candidates[0])
                placed = track(reader.load, candidates)
                faults[candidates] = [USED if number in placed else UNLIKE for number in candidates]
            used = [number for number in placed if faults[number] == USED]
            members = [Member.at(number, placed[number], frames.shape[0]) for number in used]
            if len(members) == 1:
                pixels = np.rot90(frames.load(members[0].number), members[0].turn)
                return pixels, _record(members, placed, faults, np.zeros((0, 0), np.float32))
            specimen, new_faults = _fit_rows(reader, members)
            if (new_faults == USED).all():
                pixels, difference = _add_up(reader, members, specimen)
                return pixels, _record(members, placed, faults, difference)
            faults[used] = new_faults


def _record(members: list[Member], placed: dict[int, Placed], faults: Ints, difference: Floats) -> Stack:
    count = len(faults)
    shifts = np.zeros((count, 2))
    turns = np.zeros(count, int)
    row_rms = np.zeros(count)
    is_tied = np.zeros(count, bool)
    is_doubtful = np.zeros(count, bool)
    for member in members:
        number = member.number
        shifts[number] = member.shift - members[0].shift
        turns[number] = member.turn
        row_rms[number] = rms_about_trend(member.rows)
        is_tied[number] = placed[number].is_tied
        is_doubtful[number] = placed[number].is_doubtful
    return Stack(faults, shifts, turns, row_rms, is_tied, is_doubtful, difference)


def _by_direction(members: list[Member]) -> list[list[Member]]:
    """Group the frames by the direction of their scan lines, which makes one group or two."""
    along = [member for member in members if not member.is_across]
    across = [member for member in members if member.is_across]
    return [group for group in (along, across) if group]


def _template(specimen: Floats, group: list[Member]) -> Template:
    margin = int(max(np.abs(member.rows[SHIFT_X]).max() for member in group)) + _SLACK
    return Template(group[0].reoriented(specimen), margin)


def _corrected(member: Member, template: Template, residuals: Floats) -> Floats:
    """Return a frame as it would be without its rows' shifts, gains and offsets, in the image's orientation."""
    return member.reoriented(template.values + moved_back(residuals, member.rows))


def _fit_rows(reader: _Reader, members: list[Member]) -> tuple[Floats, Ints]:
    """Fit each member's rows in place, and return the smoothed mean and each frame's fault.

    Where the scan ran both ways, each way is fitted to the other in turn, whose rows cannot share its faults.
    """
    reader.stage = _STRAIGHTENING
    groups = _by_direction(members)
    is_crossed = len(groups) > 1
    half_of = {member: int(member.is_across) if is_crossed else index % 2 for index, member in enumerate(members)}
    centre_on_the_first(members)
    sums = HalfSums(reader.frames.shape)
    for member in members:
        sums.add(half_of[member], member.reoriented(moved_back(reader.load_member(member), member.rows)))

    model = RowModel.generous(reader.frames.shape[0])
    equations: dict[Member, Equations] = {}
    bands = {}
    for _ in range(_ROUNDS):
        if equations:
            model = model.learned(list(equations.values()))
        for direction, group in enumerate(groups):
            template = _template(sums.smoothed([1 - direction] if is_crossed else BOTH), group)
            sums.clear([direction] if is_crossed else BOTH)
            for member in group:
                residuals, products = _fit_frame(member, reader.load_member(member), template, model)
                sums.add(half_of[member], _corrected(member, template, residuals))
                equations[member] = Equations.from_sums(products, member.rows)
                bands[member] = screening.band_fits(products, member.rows)
            if not is_crossed:
                gain, offset = take_out_mean_intensity(group).tolist()
                sums.totals += sums.counts * group[0].reoriented(gain * template.values + offset)
    faults = screening.faults_of_fit(np.array([bands[member] for member in members]))
    if (faults != USED).all():
        faults[0] = USED
    return sums.smoothed(BOTH), faults


def _fit_frame(member: Member, frame: Floats, template: Template, model: RowModel) -> tuple[Floats, Floats]:
    """Take Gauss-Newton steps for one frame's rows, and return its last comparison with the template."""
    residuals, products = template.compare(frame, member.rows)
    for _ in range(_MOST_STEPS):
        step = model.fit(Equations.from_sums(products, member.rows), member.rows) - member.rows
        # A damaged frame's rows would flee from the template, and out of sight of the screening.
        step[SHIFTS] = np.clip(step[SHIFTS], -_LONGEST_STEP, _LONGEST_STEP)
        member.rows = member.rows + step
        residuals, products = template.compare(frame, member.rows)
        if np.sqrt(np.mean(step[SHIFTS] ** 2)) < _CONVERGED_STEP:
            break
    return residuals, products


def _add_up(reader: _Reader, members: list[Member], specimen: Floats) -> tuple[Floats, Floats]:
    """Return the mean, and the difference of the odd and the even frames, scaled to have the mean's noise."""
    reader.stage = _ADDING
    groups = _by_direction(members)
    is_crossed = len(groups) > 1
    if not is_crossed:
        give_back_shared_rows(members)
    specimen = ndimage.shift(specimen, members[0].shift[::-1], order=1, mode="nearest")
    centre_on_the_first(members)
    sums = HalfSums(reader.frames.shape)
    for group in groups:
        template = _template(specimen, group)
        for member in group:
            residuals, _ = template.compare(reader.load_member(member), member.rows)
            sums.add(members.index(member) % 2, _corrected(member, template, residuals))
    counts = np.maximum(sums.counts.sum(axis=0), 1e-6)
    mean = np.where(counts >= _COVERED * len(members), sums.totals.sum(axis=0, dtype=float) / counts, np.nan)

    even, odd = sums.means()
    if not is_crossed:
        odd += _difference_of_row_faults(members, template)
    difference = (odd - even) * np.sqrt(sums.counts.prod(axis=0)) / counts * np.float32(reader.unit)
    fits_single_precision = abs(reader.zero) < 1e3 * reader.unit  # or the noise would be rounded
    pixels = reader.zero + reader.unit * mean
    return pixels.astype(np.float32 if fits_single_precision else float), difference


def _difference_of_row_faults(members: list[Member], template: Template) -> Floats:
    """Return how the odd and the even frames' own row faults would make them differ.

    Without it, the two halves would agree better than two images can.
    """
    apart = (shared_rows(members[1::2]) - shared_rows(members[::2])) / 2
    blank = np.zeros_like(template.values)
    minus_even, _ = template.compare(blank, -apart)
    minus_odd, _ = template.compare(blank, apart)
    return np.asarray(minus_even - minus_odd)
