"""A user's edits as a list of actions, apart from any located columns, so that they can be applied again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES, B, Columns, Status
from stemcore.data.image import Image
from stemcore.locate import edits
from stemcore.locate.geometry import PARITIES
from stemcore.locate.given import columns_at
from stemcore.locate.refine import fit_reach
from stemcore.runtime.arrays import Floats, Ints
from stemcore.runtime.errors import InputError

Kind = Literal["remove", "add", "swap", "rename", "add_site", "remove_site", "double", "list"]
_NAMES: dict[Kind, str] = {
    "swap": "Swapping A and B",
    "rename": "Renaming the sites",
    "add_site": "Adding a site",
    "remove_site": "Removing a site",
    "double": "Doubling the cell",
    "list": "Taking the columns from a list",
}
_NUMBERS_A_POINT: dict[Kind, int] = {"remove": 2, "add": 2, "add_site": 2, "list": 4}
_NO_GRAIN = -1
Roi = tuple[int, int, int, int] | None


class Edit(NamedTuple):
    """An edit is one action by hand.

    Its numbers are pairs of x and y in the image's pixels; for a list, rows of site, x, y and grain; and for the
    other kinds, the numbers of sites.
    """

    kind: Kind
    numbers: tuple[float, ...] = ()
    file: str = ""  # that a list came from

    @classmethod
    def of(cls, kind: Kind, numbers: Any = (), file: str = "") -> "Edit":
        """Make an edit, and check it, since it may come from a file that anyone has changed."""
        values = np.ravel(np.asarray(numbers, float))
        if not _is_well_formed(kind, values):
            raise ValueError("edit")
        return cls(kind, tuple(values.tolist()), str(file))

    @classmethod
    def listing(cls, site: Ints, positions: Floats, grain: Ints | None, file: str) -> "Edit":
        """Make the edit that replaces all the columns by those of a list."""
        if grain is None:
            grain = np.full(len(site), _NO_GRAIN)
        return cls.of("list", np.column_stack([site, positions, grain]), file)

    @property
    def text(self) -> str:
        """The edit as the command line takes it, such as "add:96.0,30.0"."""
        return f"{self.kind}:{','.join(map(repr, self.numbers))}".rstrip(":")

    @classmethod
    def from_text(cls, text: str) -> "Edit":
        """Read what `text` wrote."""
        kind, _, numbers = str(text).partition(":")
        try:
            return cls.of(cast(Kind, kind), [float(number) for number in numbers.split(",") if number])
        except ValueError:
            raise InputError(f"{text[:40]!r} is not an edit; give one such as remove:120,48.5 or add:96,30.") from None

    @property
    def points(self) -> Floats:
        """The numbers, with a row for each point."""
        return np.reshape(self.numbers, (-1, _NUMBERS_A_POINT[self.kind]))

    def describe(self) -> str:
        """Say what the edit does, in a few words."""
        if self.kind in _NAMES:
            return _NAMES[self.kind]
        x, y = self.points[0]
        count = len(self.points)
        verb = "Adding" if self.kind == "add" else "Removing"
        what = "the column at" if count == 1 else f"{count:,} columns, from"
        return f"{verb} {what} ({x:.0f}, {y:.0f})"


def _is_well_formed(kind: Kind, numbers: Floats) -> bool:
    if kind not in get_args(Kind) or not np.isfinite(numbers).all():
        return False
    if kind == "swap":
        return True
    if len(numbers) == 0:
        return False
    if kind in _NUMBERS_A_POINT:
        return len(numbers) % _NUMBERS_A_POINT[kind] == 0
    return set(numbers) <= set(range(len(SITE_NAMES)))


def applied(edit: Edit, image: Image, columns: Columns | None, roi: Roi) -> Columns:
    """Return the columns after one edit, or refuse it with the reason why it does not apply."""
    if edit.kind == "list":
        site, x, y, grain = edit.points.T
        grains = None if grain.min() <= _NO_GRAIN else grain.astype(int)
        return columns_at(image, site.astype(int), np.column_stack([x, y]), grains, roi=roi)
    if columns is None:
        raise InputError("There are no columns.")
    if edit.kind == "remove":
        fewer = edits.remove_columns(columns, _rows_at(columns, edit.points))
        return replace(fewer, unedited=columns.unedited or columns)
    if edit.kind == "add":
        x, y = edit.points[0].tolist()
        if roi:
            x0, y0, x1, y1 = roi
            if not (x0 <= x < x1 and y0 <= y < y1):
                raise InputError("That column is outside the region; enlarge the region first.")
        more = edits.add_column(image, columns, x, y)
        return replace(more, unedited=columns.unedited or columns)
    if edit.kind == "add_site":
        dx, dy = edit.points[0].tolist()
        return edits.add_site(image, columns, (dx, dy))
    sites = [int(number) for number in edit.numbers]
    if edit.kind == "double":
        return edits.double_cell(columns, sites[0] % len(PARITIES))
    last_needed = max(sites, default=B)
    if last_needed >= columns.site_count:
        raise InputError(f"There is no site {SITE_NAMES[last_needed]}.")
    if edit.kind == "remove_site":
        return edits.remove_site(columns, sites[0])
    if edit.kind == "swap":
        return edits.swap_sites(columns)
    return edits.choose_sites(columns, *(SITE_NAMES[site] for site in sites))


def _rows_at(columns: Columns, points: Floats) -> Ints:
    """Return the rows of the columns that lie at these points."""
    distances, rows = KDTree(columns.positions).query(points)
    is_hit = distances < fit_reach(columns.positions[columns.measured])
    if not is_hit.any():
        raise InputError("No column is there.")
    return np.asarray(rows[is_hit])


class Replayed(NamedTuple):
    """Holds the columns after a list of edits, and those of the edits that did not apply."""

    columns: Columns | None
    skipped: dict[int, str]  # by its place in the list, a sentence that says why


def replayed(actions: tuple[Edit, ...], image: Image, found: Columns | None, roi: Roi) -> Replayed:
    """Apply edits in order to the columns that were found, and skip those that do not apply."""
    columns = found
    skipped = {}
    for place, edit in enumerate(actions):
        try:
            if not (columns and _is_in_force(edit, columns)):
                columns = applied(edit, image, columns, roi)
        except InputError as error:
            cause, _, _ = str(error).partition(";")
            skipped[place] = f"{edit.describe()}: {cause.rstrip('.')}."
    return Replayed(columns, skipped)


def edit_columns(image: Image, columns: Columns, edits: Sequence[str], *, roi: Roi = None) -> Columns:
    """Repeat edits that were made by hand. The dashboard's script holds them.

    Parameters
    ----------
    image : Image
        The image that the columns were located in.
    columns : Columns
        The columns as they were before the edits.
    edits : sequence of str
        The edits in order, such as "remove:x,y,x,y", "add:x,y" or "swap".
    roi : tuple of int, optional
        The region that the columns were located in.

    Returns
    -------
    Columns
        The edited columns.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> columns = stemcore.locate_columns(image)
    >>> x, y = columns.table().loc[0, ["x", "y"]]
    >>> stemcore.edit_columns(image, columns, [f"remove:{x},{y}"]).n_a
    35
    """
    edited, skipped = replayed(tuple(map(Edit.from_text, edits)), image, columns, roi)
    if skipped:
        why = skipped[min(skipped)]
        raise InputError(f"An edit does not apply to these columns; leave it out. {why}")
    return edited or columns


def _is_in_force(edit: Edit, columns: Columns) -> bool:
    """Say whether an edit adds a column that has since been found without it."""
    if edit.kind != "add":
        return False
    used = columns.positions[columns.status == Status.USED]
    return bool(np.linalg.norm(used - edit.points, axis=1).min() < fit_reach(columns.positions[columns.measured]))
