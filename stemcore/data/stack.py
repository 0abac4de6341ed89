"""How an image was made from a stack's frames."""

from dataclasses import dataclass

import numpy as np

from stemcore.runtime.arrays import Flags, Floats, Ints, freeze_arrays

FAULTS = (
    "",
    "blank",
    "only partly scanned",
    "unlike the others",
    "damaged in some rows",
    "far noisier than the others",
    "blurred, or far fainter than the others",
)
USED, BLANK, PARTIAL, UNLIKE, DAMAGED, NOISY, BLURRED = range(len(FAULTS))
_MANY_LEFT_OUT = 1 / 3


@dataclass(frozen=True, eq=False)
class Stack:
    """Records how frames were aligned and averaged. Each array but the last has a row for every frame."""

    faults: Ints  # places in FAULTS
    shifts: Floats  # (n, 2) how far the specimen has moved in x and y since the first frame that is used
    turns: Ints  # quarter turns, anticlockwise on the screen, that the frame was given
    strays: Floats  # px, the rms of its rows' shifts
    is_tied: Flags  # more than the lattice showed where it lies
    is_doubtful: Flags  # it may lie a whole cell from there
    difference: Floats  # of the odd and the even frames, scaled to be as noisy as the image

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def used(self) -> Flags:
        """The mask of the frames that are in the average."""
        return np.asarray(self.faults == USED)

    def notes(self) -> list[str]:
        """Say what was done with the frames."""
        count = len(self.faults)
        used = np.flatnonzero(self.used)
        left_out = [
            f"{_listed(self.faults == fault)} {FAULTS[fault]}, and left out."
            for fault in np.unique(self.faults[~self.used])
        ]
        if len(used) == 1:
            return [f"This is a stack of {count} frames; frame {used[0]} alone is used.", *left_out]
        drift = np.hypot(*self.shifts[used].T).max()
        strays = np.sqrt(np.mean(self.strays[used] ** 2))
        notes = [
            f"This is a stack of {count} frames; {'they' if len(used) == count else len(used)} were aligned to frame "
            f"{used[0]} and averaged. They drift by {drift:.1f} px, and their rows stray by {strays:.2f} px.",
            *left_out,
        ]
        for angle, turned in ((90, self.turns % 2 == 1), (180, self.turns == 2)):
            if turned.any():
                notes.append(f"{_listed(turned)} scanned at {angle}°, and turned back.")
        loose = self.used & ~self.is_tied & ~self.is_doubtful
        if loose.any():
            notes.append(f"{_listed(loose)} too regular to tell one cell from another; the smallest drift is taken.")
        return notes

    def doubts(self) -> list[str]:
        """List the reasons to distrust the average."""
        return list(self.doubts_by_code().values())

    def doubts_by_code(self) -> dict[str, str]:
        """List the reasons to distrust the average, each under the code of its check."""
        found = {}
        doubtful = self.is_doubtful & self.used
        if doubtful.any():
            found["frames_misplaced"] = (
                f"{_listed(doubtful)} placed by the lattice alone, and may be out by whole cells. The image would "
                "then mix different cells, which hides differences between columns; compare with one frame alone, "
                "and record frames that drift by under a quarter of a cell."
            )
        if np.mean(self.faults >= UNLIKE) >= _MANY_LEFT_OUT:
            found["frames_disagree"] = (
                f"Only {self.used.sum()} of the {len(self.faults)} frames agree, and the rest are left out; check that "
                "they show one place with one detector, and look at them one at a time."
            )
        return found


def _listed(which: Flags) -> str:
    """Begin a sentence about these frames, as in "Frames 1 and 4 are"."""
    numbers = list(map(str, np.flatnonzero(which)))
    if len(numbers) > 8:
        return f"{len(numbers)} frames ({', '.join(numbers[:4])}, ...) are"
    *others, last = numbers
    if others:
        return f"Frames {', '.join(others)} and {last} are"
    return f"Frame {last} is"
