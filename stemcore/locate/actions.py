"""A user's edits as a list of actions, apart from any located columns, so that they can be applied again."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES, Columns, Status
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
_WIDTHS: dict[Kind, int] = {"remove": 2, "add": 2, "add_site": 2, "list": 4}  # numbers to a point
Roi = tuple[int, int, int, int] | None


class Edit(NamedTuple):
    """Its numbers are x and y in the image's pixels; for a list, site, x, y and grain; or else numbers of sites."""

    kind: Kind
    numbers: tuple[float, ...] = ()
    file: str = ""  # of a list

    @classmethod
    def of(cls, kind: Kind, numbers: Any = (), file: str = "") -> "Edit":
        """Checked, since it may come from a file that anyone has changed."""
        values = np.ravel(np.asarray(numbers, float))
        if kind not in get_args(Kind) or len(values) % _WIDTHS.get(kind, 1) or not np.isfinite(values).all():
            raise ValueError("edit")
        if kind != "swap" and (len(values) == 0 or (kind not in _WIDTHS and not set(values) <= set(range(12)))):
            raise ValueError("edit")
        return cls(kind, tuple(values.tolist()), str(file))

    @classmethod
    def listing(cls, site: Ints, positions: Floats, grain: Ints | None, file: str) -> "Edit":
        return cls.of("list", np.column_stack([site, positions, 0 * site - 1 if grain is None else grain]), file)

    @property
    def text(self) -> str:
        return f"{self.kind}:{','.join(map(repr, self.numbers))}".rstrip(":")

    @classmethod
    def from_text(cls, text: str) -> "Edit":
        kind, _, numbers = str(text).partition(":")
        try:
            return cls.of(cast(Kind, kind), [float(number) for number in numbers.split(",") if number])
        except ValueError:
            raise InputError(f"{text[:40]!r} is not an edit; give one such as remove:120,48.5 or add:96,30.") from None

    @property
    def points(self) -> Floats:
        return np.reshape(self.numbers, (-1, _WIDTHS[self.kind]))

    def describe(self) -> str:
        if self.kind in _NAMES:
            return _NAMES[self.kind]
        (x, y), count = self.points[0], len(self.points)
        what = "the column at" if count == 1 else f"{count:,} columns, from"
        return f"{'Adding' if self.kind == 'add' else 'Removing'} {what} ({x:.0f}, {y:.0f})"


def applied(edit: Edit, image: Image, columns: Columns | None, roi: Roi) -> Columns:
    """Refused, with the reason, if it does not apply to these columns."""
    if edit.kind == "list":
        site, grain = edit.points[:, [0, 3]].astype(int).T
        return columns_at(image, site, edit.points[:, 1:3], None if grain.min() < 0 else grain, roi=roi)
    if columns is None:
        raise InputError("There are no columns.")
    if edit.kind == "remove":
        return replace(
            edits.remove_columns(columns, _rows_at(columns, edit.points)), unedited=columns.unedited or columns
        )
    if edit.kind == "add":
        x, y = edit.points[0].tolist()
        if roi and not (roi[0] <= x < roi[2] and roi[1] <= y < roi[3]):
            raise InputError("That column is outside the region; enlarge the region first.")
        return replace(edits.add_column(image, columns, x, y), unedited=columns.unedited or columns)
    if edit.kind == "add_site":
        return edits.add_site(image, columns, (edit.numbers[0], edit.numbers[1]))
    sites = [int(number) for number in edit.numbers]
    if edit.kind == "double":
        return edits.double_cell(columns, sites[0] % len(PARITIES))
    if max(sites, default=1) >= columns.site_count:
        raise InputError(f"There is no site {SITE_NAMES[max(sites, default=1)]}.")
    if edit.kind == "remove_site":
        return edits.remove_site(columns, sites[0])
    return (
        edits.swap_sites(columns) if edit.kind == "swap" else edits.choose_sites(columns, *np.take(SITE_NAMES, sites))
    )


def _rows_at(columns: Columns, points: Floats) -> Ints:
    reach = fit_reach(columns.positions[columns.measured])
    distances, rows = KDTree(columns.positions).query(points)
    if not (distances < reach).any():
        raise InputError("No column is there.")
    return np.asarray(rows[distances < reach])


class Replayed(NamedTuple):
    columns: Columns | None
    skipped: dict[int, str]  # for each edit that does not apply, by its place in the list, a sentence that says why


def replayed(actions: tuple[Edit, ...], image: Image, found: Columns | None, roi: Roi) -> Replayed:
    columns, skipped = found, {}
    for place, edit in enumerate(actions):
        try:
            if not (columns and _is_in_force(edit, columns)):
                columns = applied(edit, image, columns, roi)
        except InputError as error:
            skipped[place] = f"{edit.describe()}: {str(error).partition(';')[0].rstrip('.')}."
    return Replayed(columns, skipped)


def edit_columns(image: Image, columns: Columns, edits: Sequence[str], *, roi: Roi = None) -> Columns:
    """Repeat edits that were made by hand. The dashboard's script holds them.

    Parameters
    ----------
    image, columns
        As they were before the edits.
    edits
        In order, such as "remove:x,y,x,y", "add:x,y" or "swap".
    roi
        The region that the columns were located in.

    Returns
    -------
    Columns

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> columns = stemcore.locate_columns(image)
    >>> x, y = columns.table().loc[0, ["x", "y"]]
    >>> stemcore.edit_columns(image, columns, [f"remove:{x},{y}"]).n_a
    35
    """
    edited, skipped = replayed(tuple(map(Edit.from_text, edits)), image, columns, roi)
    for why in skipped.values():
        raise InputError(f"An edit does not apply to these columns; leave it out. {why}")
    return edited or columns


def _is_in_force(edit: Edit, columns: Columns) -> bool:
    """A column that was added by hand may since have been found."""
    if edit.kind != "add":
        return False
    used = columns.positions[columns.status == Status.USED]
    return bool(np.linalg.norm(used - edit.points, axis=1).min() < fit_reach(columns.positions[columns.measured]))
