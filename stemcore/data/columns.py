"""The atom columns of one image: where they are, which are used, and who neighbours whom."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stemcore.runtime.arrays import Flags, Floats, Ints, freeze_arrays, frozen
from stemcore.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

A, B = 0, 1
SITE_NAMES = tuple("ABCDEFGHIJKL")
FEWEST_A_COLUMNS = 16
_LARGEST_POLAR_SHIFT = 0.15  # of a lattice vector; a close-packed hexagonal metal's second site is a sixth off centre
_UNEVEN_NEIGHBOURS = 1.45  # farthest over nearest: about 1.25 in lead titanate, and 1.7 in a diamond's dumbbells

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
    VACANCY = 8
    POORLY_MEASURED = 9  # only a fit decides this


REASONS = {
    Status.EDGE: "at the edge",
    Status.FAILED_FIT: "absent or not fitted",
    Status.VACANCY: "absent or not fitted",
    Status.OFF_LATTICE: "not on the lattice",
    Status.NO_NEIGHBOURS: "lacking a B neighbour",
    Status.MASKED: "touching masked pixels",
    Status.OVERLAP: "with an overlapping window",
    Status.REMOVED: "removed by you",
    Status.POORLY_MEASURED: "flagged or hardly measured",
}
MEASURED = (Status.USED, Status.NO_NEIGHBOURS, Status.OVERLAP, Status.POORLY_MEASURED)


# What can be done to make a set of columns, as a methods paragraph says it. Saved analyses store the keys.
STEPS = {
    "located": "Atom columns were found by normalised cross-correlation, and the brighter sublattice was called A.",
    "listed": "Atom columns and their sites were taken from a list of positions.",
    "boxes": "Atom columns were found by least squares in the boxes that the simulation drew them in.",
    "second": "Light columns were found in a second detector's image, which was fitted apart and tied to the first by "
    "the heavy columns.",
    "swapped": "The labels A and B were then exchanged.",
    "renamed": "The sites were then named by hand.",
    "cell": "The unit cell or its sites were changed by hand.",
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
    rows = order[np.minimum(np.searchsorted(keys[order], asked), len(keys) - 1)]
    return np.where(keys[rows] == asked, rows, -1)


def affine_lattice(cells: Ints, points: Floats) -> Floats:
    """(3, 2) by least squares: the origin, then the two lattice vectors."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(cells)), cells]), points, rcond=None)[0]


@dataclass(frozen=True, eq=False)
class Columns:
    """Every column that was seen, used or not. Positions are in pixels of the whole image."""

    site: Ints  # A, B, then any further ones
    fits: Floats  # a row of FIT_FIELDS each
    status: Ints
    cells: Ints  # lattice indices, far apart for different grains; they mean nothing for a column off the lattice
    neighbour_steps: Ints  # (k, 2) from an A column's cell to its B neighbours' cells; none if there is only one site
    notes: tuple[str, ...] = ()
    history: tuple[str, ...] = ()  # keys of STEPS, in the order that they were done; empty where it is not known
    grain: Ints = field(default_factory=lambda: np.empty(0, np.int16))  # from 0, the largest; by default all 0
    located_in: int | None = None  # the checksum of that image, if it is known
    unedited: "Columns | None" = None  # before single ones were added or removed by hand; their measurement is amended

    def __post_init__(self) -> None:
        if len(self.grain) == 0:
            object.__setattr__(self, "grain", np.zeros(len(self.site), np.int16))
        freeze_arrays(self)

    @property
    def positions(self) -> Floats:
        return self.fits[:, :2]

    @property
    def used(self) -> Flags:
        """By the paper's model."""
        return (self.status == Status.USED) & (self.site <= B)

    @cached_property
    def measured(self) -> Flags:
        """Those too that lack a neighbour or a window, and those of further sites."""
        return frozen(np.isin(self.status, MEASURED))

    @cached_property
    def measured_rows(self) -> Ints:
        """In a measurement's order: the used A columns, the used B columns, then the others."""
        order = np.lexsort((*self.cells.T, self.site))
        return frozen(np.concatenate([*self.rows, order[(self.measured & ~self.used)[order]]]))

    @property
    def site_count(self) -> int:
        return int(self.site[self.measured].max()) + 1

    @property
    def grain_count(self) -> int:
        return int(self.grain[self.measured].max()) + 1

    @property
    def anchor(self) -> int:
        """The site that the lattice is drawn through."""
        return B if len(self.neighbour_steps) else A

    @cached_property
    def has_cage(self) -> bool:
        """Whether A lies about a centre of inversion of its B neighbours, as in a perovskite and not in a honeycomb."""
        if len(self.neighbour_steps) not in (2, 4):
            return False
        offset = np.abs(self.neighbour_steps.mean(axis=0) - self.fractions[A]).max()
        return bool(offset < _LARGEST_POLAR_SHIFT and self.is_evenly_surrounded)

    @property
    def is_evenly_surrounded(self) -> bool:
        lengths = np.linalg.norm((self.neighbour_steps - self.fractions[A]) @ self.lattice_vectors_px, axis=1)
        return bool(lengths.max() <= _UNEVEN_NEIGHBOURS * lengths.min())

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

    def of_used(self, values: np.ndarray, axis: int = 0) -> list[np.ndarray]:
        """The used A columns' and the used B columns' parts of values that are in a measurement's order."""
        return np.split(values, [self.n_a, self.n_a + self.n_b], axis)[:2]

    @cached_property
    def neighbours(self) -> Ints:
        """(n_a, k) places in `rows[B]`."""
        return frozen(find_cells(self.cells[self.rows[B]], self.cells[self.rows[A], None] + self.neighbour_steps))

    @cached_property
    def lattices(self) -> Floats:
        """(grains, 3, 2): each one's origin and vectors, by least squares through its `anchor` columns."""
        found, is_anchor = [], (self.site == self.anchor) & np.isfinite(self.fits[:, AMPLITUDE])
        for grain in range(self.grain_count):
            rows = self.rows[self.anchor][self.grain[self.rows[self.anchor]] == grain]
            # A small grain at the frame's edge can lose nearly all of its columns to the windows.
            if len(rows) < 3 or np.linalg.matrix_rank(self.cells[rows] - self.cells[rows[0]]) < 2:
                rows = np.flatnonzero(is_anchor & (self.grain == grain))
            found.append(affine_lattice(self.cells[rows], self.positions[rows]))
        return frozen(np.array(found))

    @property
    def lattice_vectors_px(self) -> Floats:
        """Two rows of (dx, dy): the least-squares lattice through the largest grain's `anchor` columns."""
        return self.lattices[0, 1:]

    def on_lattice(self, cells: Floats | Ints, grain: Ints) -> Floats:
        return np.asarray(self.lattices[grain, 0] + np.einsum("nv,nvp->np", cells, self.lattices[grain, 1:]))

    def ideal_positions(self, site: int) -> Floats:
        rows = self.rows[site]
        return self.on_lattice(
            self.cells[rows] + (self.neighbour_steps.mean(axis=0) if site == A else 0), self.grain[rows]
        )

    @cached_property
    def fractions(self) -> Floats:
        """(sites, 2) where each site is in the cell, from the anchor, in lattice vectors."""
        found = np.zeros((self.site_count, 2))
        for site in range(self.site_count):
            at = self.measured & (self.site == site)
            steps = self.positions[at] - self.on_lattice(self.cells[at], self.grain[at])
            found[site] = np.einsum("np,npv->v", steps, np.linalg.inv(self.lattices[:, 1:])[self.grain[at]]) / at.sum()
        return frozen(found)

    @property
    def left_out(self) -> dict[str, int]:
        counts = dict.fromkeys(REASONS.values(), 0)
        for status, reason in REASONS.items():
            counts[reason] += int(np.sum(self.status == status))
        return {reason: count for reason, count in counts.items() if count}

    def leave_out(self, which: Flags, status: Status) -> "Columns":
        """Leave out these columns, and then every A column that lacks a neighbour."""
        fewer = replace(
            self, status=np.where(which & (self.status == Status.USED), status, self.status).astype(np.int8)
        )
        final = fewer.status.copy()
        final[fewer.rows[A][(fewer.neighbours < 0).any(axis=1)]] = Status.NO_NEIGHBOURS
        # The same object, where nothing changes, so that what was measured of it is found again.
        result = self if np.array_equal(final, self.status) else replace(self, status=final)
        if result.n_a < FEWEST_A_COLUMNS:
            raise too_few_cells(result.n_a)
        return result

    def table(self, every: bool = False) -> "pd.DataFrame":
        """The used columns, A before B; or `every` column of every site, with its status and grain."""
        import pandas as pd

        others = np.lexsort((*self.cells.T, self.site))
        rows = np.concatenate([self.measured_rows, others[~self.measured[others]]] if every else self.rows)
        table = pd.DataFrame(self.fits[rows], columns=FIT_FIELDS)
        table.insert(0, "site", np.array(SITE_NAMES)[self.site[rows]])
        table = table.assign(cell_i=self.cells[rows, 0], cell_j=self.cells[rows, 1])
        if not every:
            return table
        names = np.array([status.name.lower() for status in Status])
        return table.assign(status=names[self.status[rows]], grain=self.grain[rows])

    @property
    def counts(self) -> dict[str, int]:
        """Of each site's columns that are not left out."""
        numbers = np.bincount(self.site[self.status == Status.USED], minlength=self.site_count)
        return dict(zip(SITE_NAMES, numbers.tolist(), strict=False))

    def describe(self, for_maps: bool = False) -> str:
        """Maps also hold the columns that alpha1 does without."""
        numbers, left_out = self.counts, self.left_out
        if for_maps:
            numbers = dict(zip(SITE_NAMES, np.bincount(self.site[self.measured]).tolist(), strict=False))
            left_out = {why: count for why, count in left_out.items() if why not in map(REASONS.get, MEASURED)}
        *first, last = [f"{number:,} {name}" for name, number in numbers.items()]
        counts = f"{', '.join(first)}{' and ' * bool(first)}{last} columns"
        counts += f" in {self.grain_count} grains" * (self.grain_count > 1)
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        return f"{counts}; left out: {reasons}" if reasons else counts

    def __repr__(self) -> str:
        return f"<Columns: {self.describe()}>"


def too_few_cells(count: int) -> InputError:
    return InputError(
        f"Only {count} A columns have all their B neighbours and at least {FEWEST_A_COLUMNS} are needed; "
        "use an image or region with more unit cells."
    )
