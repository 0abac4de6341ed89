"""The atom columns of one image: where they are, which are used, and who neighbours whom."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stemcore.runtime.arrays import Flags, Floats, Ints, freeze_arrays, frozen
from stemcore.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

A, B = 0, 1
SITE_NAMES = ("A", "B")
FEWEST_A_COLUMNS = 16

# A least-squares fit is a row of these. Widths are standard deviations; the angle is the long axis's, from +x to +y.
FIT_FIELDS = ("x", "y", "amplitude", "background", "width_long", "width_short", "angle_deg")
AMPLITUDE, BACKGROUND, WIDTH_LONG, WIDTH_SHORT = 2, 3, 4, 5


class Status(IntEnum):
    """Saved analyses store these numbers: add to them, and never renumber."""

    USED = 0
    EDGE = 1
    FAILED_FIT = 2
    OFF_LATTICE = 3
    NO_NEIGHBOURS = 4
    MASKED = 5
    OVERLAP = 6
    REMOVED = 7


REASONS = {
    Status.EDGE: "at the edge",
    Status.FAILED_FIT: "absent or not fitted",
    Status.OFF_LATTICE: "not on the lattice",
    Status.NO_NEIGHBOURS: "lacking a B neighbour",
    Status.MASKED: "touching masked pixels",
    Status.OVERLAP: "with an overlapping window",
    Status.REMOVED: "removed by you",
}


# What can be done to make a set of columns, as a methods paragraph says it. Saved analyses store the keys.
STEPS = {
    "located": "Atom columns were found by normalised cross-correlation, and the brighter sublattice was called A.",
    "listed": "Atom columns and their sites were taken from a list of positions.",
    "boxes": "Atom columns were found by least squares in the boxes that the simulation drew them in.",
    "swapped": "The labels A and B were then exchanged.",
    "removed": "Some columns were removed by hand.",
    "added": "Some columns were added by hand.",
}


def widths_of(fits: Floats) -> Floats:
    return np.sqrt(fits[:, WIDTH_LONG] * fits[:, WIDTH_SHORT])


def find_cells(known: Ints, wanted: Ints) -> Ints:
    """For each lattice cell in `wanted` (..., 2), its row in `known` (n, 2), or -1."""
    if len(known) == 0:
        return np.full(wanted.shape[:-1], -1)
    keys, asked = (cells[..., 0].astype(np.int64) * 2**32 + cells[..., 1] for cells in (known, wanted))
    order = np.argsort(keys)
    rows = order[np.minimum(np.searchsorted(keys, asked, sorter=order), len(keys) - 1)]
    return np.where(keys[rows] == asked, rows, -1)


def affine_lattice(cells: Ints, points: Floats) -> Floats:
    """(3, 2) by least squares: the origin, then the two lattice vectors."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(cells)), cells]), points, rcond=None)[0]


@dataclass(frozen=True, eq=False)
class Columns:
    """Every column that was seen, used or not. Positions are in pixels of the whole image."""

    site: Ints  # A or B
    fits: Floats  # a row of FIT_FIELDS each
    status: Ints
    cells: Ints  # lattice indices; they mean nothing for a column that is not used
    neighbour_steps: Ints  # (k, 2) from an A column's cell to its B neighbours' cells
    notes: tuple[str, ...] = ()
    history: tuple[str, ...] = ()  # keys of STEPS, in the order that they were done; empty where it is not known

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @property
    def positions(self) -> Floats:
        return self.fits[:, :2]

    @property
    def used(self) -> Flags:
        return self.status == Status.USED

    @cached_property
    def rows(self) -> tuple[Ints, Ints]:
        """The used A columns and the used B columns, each in lattice order. Models number them in this order."""
        order = np.lexsort(self.cells.T)
        order = order[self.used[order]]
        return frozen(order[self.site[order] == A]), frozen(order[self.site[order] == B])

    @property
    def n_a(self) -> int:
        return len(self.rows[A])

    @property
    def n_b(self) -> int:
        return len(self.rows[B])

    @cached_property
    def neighbours(self) -> Ints:
        """(n_a, k) places in `rows[B]`."""
        return frozen(find_cells(self.cells[self.rows[B]], self.cells[self.rows[A], None] + self.neighbour_steps))

    @cached_property
    def _lattice(self) -> Floats:
        return frozen(affine_lattice(self.cells[self.rows[B]], self.positions[self.rows[B]]))

    @property
    def lattice_vectors_px(self) -> Floats:
        """Two rows of (dx, dy): the least-squares lattice through the B columns."""
        return self._lattice[1:]

    def ideal_positions(self, site: int) -> Floats:
        cells = self.cells[self.rows[site]] + (self.neighbour_steps.mean(axis=0) if site == A else 0)
        return self._lattice[0] + cells @ self.lattice_vectors_px

    @property
    def left_out(self) -> dict[str, int]:
        counts = {reason: int(np.sum(self.status == status)) for status, reason in REASONS.items()}
        return {reason: count for reason, count in counts.items() if count}

    def leave_out(self, which: Flags, status: Status) -> "Columns":
        """Leave out these columns, and then every A column that lacks a neighbour."""
        fewer = replace(self, status=np.where(which & self.used, status, self.status).astype(np.int8))
        final = fewer.status.copy()
        final[fewer.rows[A][(fewer.neighbours < 0).any(axis=1)]] = Status.NO_NEIGHBOURS
        # The same object, where nothing changes, so that what was measured of it is found again.
        result = self if np.array_equal(final, self.status) else replace(self, status=final)
        if result.n_a < FEWEST_A_COLUMNS:
            raise too_few_cells(result.n_a)
        return result

    def table(self) -> "pd.DataFrame":
        """The used columns, A before B."""
        import pandas as pd

        rows = np.concatenate(self.rows)
        table = pd.DataFrame(self.fits[rows], columns=FIT_FIELDS)
        table.insert(0, "site", np.array(SITE_NAMES)[self.site[rows]])
        return table.assign(cell_i=self.cells[rows, 0], cell_j=self.cells[rows, 1])

    def describe(self) -> str:
        counts = f"{self.n_a:,} A and {self.n_b:,} B columns"
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in self.left_out.items())
        return f"{counts}; left out: {reasons}" if reasons else counts

    def __repr__(self) -> str:
        return f"<Columns: {self.describe()}>"


def too_few_cells(count: int) -> InputError:
    return InputError(
        f"Only {count} A columns have all their B neighbours and at least {FEWEST_A_COLUMNS} are needed; "
        "use an image or region with more unit cells."
    )
