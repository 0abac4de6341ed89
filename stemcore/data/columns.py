"""The atom columns of one image: where they are, which are used, and who neighbours whom."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stemcore.data.pixels import SQUARE, Sides
from stemcore.runtime.arrays import Flags, Floats, Ints, freeze_arrays, frozen
from stemcore.runtime.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

A = 0
B = 1
SITE_NAMES = tuple("ABCDEFGHIJKL")
FEWEST_A_COLUMNS = 16
_LARGEST_POLAR_SHIFT = 0.15  # of a lattice vector; a close-packed hexagonal metal's second site is a sixth off centre
_UNEVEN_NEIGHBOURS = 1.45  # farthest over nearest: about 1.25 in lead titanate, and 1.7 in a diamond's dumbbells

# A least-squares fit is a row of these. Widths are standard deviations; the angle is the long axis's, from +x to +y.
FIT_FIELDS = ("x", "y", "amplitude", "background", "width_long", "width_short", "angle_deg")
XY = slice(0, 2)
AMPLITUDE = FIT_FIELDS.index("amplitude")
BACKGROUND = FIT_FIELDS.index("background")
WIDTH_LONG = FIT_FIELDS.index("width_long")
WIDTH_SHORT = FIT_FIELDS.index("width_short")
ANGLE = FIT_FIELDS.index("angle_deg")


class Status(IntEnum):
    """Says whether a column is used, or why not. Saved analyses store these numbers, so never renumber them."""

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
    """Return each fit's width, the geometric mean of its long and short ones."""
    return np.sqrt(fits[:, WIDTH_LONG] * fits[:, WIDTH_SHORT])


def find_cells(known: Ints, wanted: Ints) -> Ints:
    """Return, for each lattice cell in `wanted` (..., 2), its row in `known` (n, 2), or -1."""
    if len(known) == 0:
        return np.full(wanted.shape[:-1], -1)
    known_keys = _cell_keys(known)
    wanted_keys = _cell_keys(wanted)
    order = np.argsort(known_keys)
    places = np.searchsorted(known_keys[order], wanted_keys)
    rows = order[np.minimum(places, len(known) - 1)]
    return np.where(known_keys[rows] == wanted_keys, rows, -1)


def _cell_keys(cells: Ints) -> Ints:
    """Pack each cell's two indices into one integer."""
    return cells[..., 0].astype(np.int64) * 2**32 + cells[..., 1]


def affine_lattice(cells: Ints, points: Floats) -> Floats:
    """Fit a lattice to indexed points by least squares, and return (3, 2): the origin, then the two vectors."""
    design = np.column_stack([np.ones(len(cells)), cells])
    lattice, *_ = np.linalg.lstsq(design, points, rcond=None)
    return lattice


@dataclass(frozen=True, eq=False)
class Columns:
    """Holds every atom column that was seen in an image, used or not.

    `locate_columns` and `read_columns` make it. Positions are in pixels of the whole image.

    Parameters
    ----------
    site : ndarray of int, shape (n,)
        Each column's site: 0 for A, 1 for B, and so on.
    fits : ndarray, shape (n, 7)
        Each column's x, y, amplitude, background, long and short width, and angle in degrees.
    status : ndarray of int, shape (n,)
        Whether each column is used, or why not, as a `Status`.
    cells : ndarray of int, shape (n, 2)
        Lattice indices, far apart for different grains. They mean nothing for a column off the lattice.
    neighbour_steps : ndarray of int, shape (k, 2)
        The steps from an A column's cell to its B neighbours' cells; none if there is only one site.
    notes : tuple of str
        What a user should know of these columns.
    history : tuple of str
        The steps that made them, in order, as keys of `STEPS`; empty where that is not known.
    grain : ndarray of int, shape (n,)
        Each column's grain, from 0, the largest. By default all are in one.
    located_in : int, optional
        The checksum of the image that they were located in.
    unedited : Columns, optional
        The columns before single ones were added or removed by hand. Their measurement is amended, not repeated.
    pixel_sides : tuple of float
        The width and height of the image's pixels, in square pixels of the same area.
    """

    site: Ints
    fits: Floats
    status: Ints
    cells: Ints
    neighbour_steps: Ints
    notes: tuple[str, ...] = ()
    history: tuple[str, ...] = ()
    grain: Ints = field(default_factory=lambda: np.empty(0, np.int16))
    located_in: int | None = None
    unedited: "Columns | None" = None
    pixel_sides: Sides = SQUARE

    def __post_init__(self) -> None:
        if len(self.grain) == 0:
            object.__setattr__(self, "grain", np.zeros(len(self.site), np.int16))
        freeze_arrays(self)

    @property
    def positions(self) -> Floats:
        """The (n, 2) array of every column's x and y, in pixels."""
        return self.fits[:, XY]

    @property
    def used(self) -> Flags:
        """The mask of the A and B columns that the paper's model uses."""
        return (self.status == Status.USED) & (self.site <= B)

    @cached_property
    def measured(self) -> Flags:
        """The mask of the columns that are mapped: of any site, and with or without neighbours and a window."""
        return frozen(np.isin(self.status, MEASURED))

    @cached_property
    def measured_rows(self) -> Ints:
        """The measured columns' rows in a measurement's order: the used A columns, the used B columns, the others."""
        return frozen(np.concatenate([*self.rows, self._in_lattice_order(self.measured & ~self.used)]))

    def _in_lattice_order(self, chosen: Flags) -> Ints:
        """Return the rows of the chosen columns, sorted by site and then by cell."""
        order = np.lexsort((*self.cells.T, self.site))
        return order[chosen[order]]

    @property
    def site_count(self) -> int:
        """The number of sites in the unit cell."""
        return int(self.site[self.measured].max()) + 1

    @property
    def grain_count(self) -> int:
        """The number of grains."""
        return int(self.grain[self.measured].max()) + 1

    @property
    def anchor(self) -> int:
        """The site that the lattice is drawn through: B, or A if it is the only one."""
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
        """Whether A's neighbours of site B are all at about the same distance."""
        bonds = (self.neighbour_steps - self.fractions[A]) @ self.square_vectors
        lengths = np.linalg.norm(bonds, axis=1)
        return bool(lengths.max() <= _UNEVEN_NEIGHBOURS * lengths.min())

    @cached_property
    def rows(self) -> tuple[Ints, Ints]:
        """The rows of the used A columns and of the used B columns, in the lattice order that models number them in."""
        order = self._in_lattice_order(self.used)
        return frozen(order[self.site[order] == A]), frozen(order[self.site[order] == B])

    @property
    def n_a(self) -> int:
        """The number of used A columns."""
        return len(self.rows[A])

    @property
    def n_b(self) -> int:
        """The number of used B columns."""
        return len(self.rows[B])

    def of_used(self, values: np.ndarray, axis: int = 0) -> list[np.ndarray]:
        """Pick the used A columns' and the used B columns' parts of an array.

        Parameters
        ----------
        values : ndarray
            A value for each measured column, in the order of `measured_rows`.
        axis : int
            The axis that runs over the columns.

        Returns
        -------
        list of ndarray
            A's part and B's part.
        """
        of_a, of_b, _ = np.split(values, [self.n_a, self.n_a + self.n_b], axis)
        return [of_a, of_b]

    @cached_property
    def neighbours(self) -> Ints:
        """The (n_a, k) array of each used A column's B neighbours, as places in `rows[B]`."""
        wanted = self.cells[self.rows[A], None] + self.neighbour_steps
        return frozen(find_cells(self.cells[self.rows[B]], wanted))

    @cached_property
    def lattices(self) -> Floats:
        """The (grains, 3, 2) array of each grain's origin and vectors, fitted to its `anchor` columns."""
        used_anchors = self.rows[self.anchor]
        is_fitted_anchor = (self.site == self.anchor) & np.isfinite(self.fits[:, AMPLITUDE])
        lattices = []
        for grain in range(self.grain_count):
            rows = used_anchors[self.grain[used_anchors] == grain]
            # A small grain at the frame's edge can lose nearly all of its columns to the windows.
            if len(rows) < 3 or np.linalg.matrix_rank(self.cells[rows] - self.cells[rows[0]]) < 2:
                rows = np.flatnonzero(is_fitted_anchor & (self.grain == grain))
            lattices.append(affine_lattice(self.cells[rows], self.positions[rows]))
        return frozen(np.array(lattices))

    @property
    def grain_vectors(self) -> Floats:
        """The (grains, 2, 2) array of each grain's lattice vectors, as rows of (dx, dy) in pixels."""
        return self.lattices[:, 1:]

    @property
    def lattice_vectors_px(self) -> Floats:
        """The largest grain's two lattice vectors, as rows of (dx, dy) in pixels."""
        return self.grain_vectors[0]

    @property
    def square_vectors(self) -> Floats:
        """Those two vectors in square pixels, where they have the crystal's own lengths and directions."""
        return self.lattice_vectors_px * self.pixel_sides

    def on_lattice(self, cells: Floats | Ints, grain: Ints) -> Floats:
        """Convert lattice coordinates to positions in the image.

        Parameters
        ----------
        cells : ndarray, shape (n, 2)
            Lattice coordinates, which need not be whole.
        grain : ndarray of int, shape (n,)
            The grain whose lattice each is in.

        Returns
        -------
        ndarray, shape (n, 2)
            x and y in pixels.
        """
        origins = self.lattices[grain, 0]
        return np.asarray(origins + np.einsum("nv,nvp->np", cells, self.grain_vectors[grain]))

    def ideal_positions(self, site: int) -> Floats:
        """Return where a perfect lattice puts the used columns of a site. A is at the centre of its B neighbours.

        Parameters
        ----------
        site : int
            0 for A, or 1 for B.

        Returns
        -------
        ndarray, shape (n, 2)
            x and y in pixels, in the order of `rows[site]`.
        """
        rows = self.rows[site]
        offset = self.neighbour_steps.mean(axis=0) if site == A else 0
        return self.on_lattice(self.cells[rows] + offset, self.grain[rows])

    @cached_property
    def fractions(self) -> Floats:
        """The (sites, 2) array of each site's mean place in the cell, from the anchor, in lattice vectors."""
        inverses = np.linalg.inv(self.grain_vectors)
        fractions = np.zeros((self.site_count, 2))
        for site in range(self.site_count):
            own = self.measured & (self.site == site)
            steps = self.positions[own] - self.on_lattice(self.cells[own], self.grain[own])
            fractions[site] = np.einsum("np,npv->v", steps, inverses[self.grain[own]]) / own.sum()
        return frozen(fractions)

    @property
    def left_out(self) -> dict[str, int]:
        """The number of columns that are left out, by the reason in words."""
        counts = dict.fromkeys(REASONS.values(), 0)
        for status, reason in REASONS.items():
            counts[reason] += int(np.sum(self.status == status))
        return {reason: count for reason, count in counts.items() if count}

    def leave_out(self, which: Flags, status: Status) -> "Columns":
        """Leave out some columns, and then every A column that lacks a neighbour.

        Parameters
        ----------
        which : ndarray of bool, shape (n,)
            The columns to leave out. Those that are already left out keep their reason.
        status : Status
            The reason.

        Returns
        -------
        Columns
            This same object, if nothing changes.
        """
        statuses = np.where(which & (self.status == Status.USED), status, self.status).astype(np.int8)
        fewer = replace(self, status=statuses)
        lacks_a_neighbour = (fewer.neighbours < 0).any(axis=1)
        statuses[fewer.rows[A][lacks_a_neighbour]] = Status.NO_NEIGHBOURS
        result = self if np.array_equal(statuses, self.status) else replace(self, status=statuses)
        if result.n_a < FEWEST_A_COLUMNS:
            raise too_few_cells(result.n_a)
        return result

    def table(self, every: bool = False) -> "pd.DataFrame":
        """List the used columns, A before B.

        Parameters
        ----------
        every : bool
            List every column of every site instead, with its `status` and `grain`.

        Returns
        -------
        pandas.DataFrame
            A row for each column: its site, its least-squares fit and its cell.
        """
        import pandas as pd

        if every:
            rows = np.concatenate([self.measured_rows, self._in_lattice_order(~self.measured)])
        else:
            rows = np.concatenate(self.rows)
        table = pd.DataFrame(self.fits[rows], columns=FIT_FIELDS)
        table.insert(0, "site", np.array(SITE_NAMES)[self.site[rows]])
        table = table.assign(cell_i=self.cells[rows, 0], cell_j=self.cells[rows, 1])
        if not every:
            return table
        names = np.array([status.name.lower() for status in Status])
        return table.assign(status=names[self.status[rows]], grain=self.grain[rows])

    @property
    def counts(self) -> dict[str, int]:
        """The number of columns that are not left out, by the name of their site."""
        return self._counts_of(self.status == Status.USED)

    def _counts_of(self, chosen: Flags) -> dict[str, int]:
        numbers = np.bincount(self.site[chosen], minlength=self.site_count)
        return dict(zip(SITE_NAMES, numbers.tolist(), strict=False))

    def describe(self, for_maps: bool = False) -> str:
        """Say how many columns there are of each site, and how many are left out and why.

        Parameters
        ----------
        for_maps : bool
            Count in the columns that are mapped although alpha1 does without them.

        Returns
        -------
        str
            Such as "36 A and 49 B columns; left out: 3 at the edge".
        """
        counts = self.counts
        left_out = self.left_out
        if for_maps:
            counts = self._counts_of(self.measured)
            still_mapped = [REASONS.get(status) for status in MEASURED]
            left_out = {reason: count for reason, count in left_out.items() if reason not in still_mapped}
        *others, last = [f"{count:,} {name}" for name, count in counts.items()]
        text = f"{', '.join(others)} and {last} columns" if others else f"{last} columns"
        if self.grain_count > 1:
            text += f" in {self.grain_count} grains"
        if left_out:
            text += "; left out: " + ", ".join(f"{count:,} {reason}" for reason, count in left_out.items())
        return text

    def __repr__(self) -> str:
        return f"<Columns: {self.describe()}>"


def too_few_cells(count: int) -> InputError:
    """Make the error for a crystal with only this many complete cells."""
    return InputError(
        f"Only {count} A columns have all their B neighbours and at least {FEWEST_A_COLUMNS} are needed; "
        "use an image or region with more unit cells."
    )
