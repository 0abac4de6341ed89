"""A user's choices for the maps. Quick to import, so that the command line can show its help at once."""

import re
from dataclasses import dataclass, replace
from typing import Any, Final, Literal

from stemcore.runtime.errors import InputError, require_number, require_whole

Corners = tuple[float, float, float, float]  # x0, y0, x1, y1 in the image's pixels
DEFECTS: Final = "defects"
Area = tuple[float, ...] | Literal["defects"]  # a rectangle, or the x and y of each of a polygon's corners
MOST_CORNERS = 200
AXES = ("image", "crystal")
LESS = ("nothing", "mean", "reference")
SITE_LETTERS = tuple("ABCDEFGHIJKL")
_FURTHEST = 1e6  # px


@dataclass(frozen=True, kw_only=True)
class MapSettings:
    """What the maps are measured against, and what is marked on them.

    Parameters
    ----------
    reference : (float, float, float, float), optional
        (x0, y0, x1, y1) in pixels of the region whose lattice counts as unstrained; by default the whole frame.
    smooth : bool, default False
        Let each column's value borrow from its neighbours', as far as the data say that they are alike.
    less : {"nothing", "mean", "reference"}, default "nothing"
        What to take from every displacement: nothing, the frame's mean, or the mean in the reference.
    axes : {"image", "crystal"}, default "image"
        The axes of the strains. The crystal's x is along the first lattice vector.
    corners : str, optional
        The site, such as "A", whose columns are the cell's corners in strain, rotation and c/a. By default it is B,
        unless B is the site that shifts within the cell.
    line : (float, float, float, float), optional
        A line from (x0, y0) to (x1, y1), along which the report gives profiles.
    regions : tuple, default ()
        Up to two regions, whose means the report gives. Each is a rectangle (x0, y0, x1, y1), a polygon
        (x, y, x, y, x, y, ...), or "defects": the point defects, or the columns nearest to them.
    count : bool, default False
        Count the atoms in each column.
    thinnest : int, optional
        The number of atoms in the thinnest column, without which counts are relative. It implies `count`.
    lattice_constant : float or (float, float, float), optional
        The reference's spacing along the first lattice vector, in pm; or that, the second's, and their angle.
    elements : tuple of str, default ()
        Names for the sites A, B and so on, such as ("Sr", "Ti").
    directions : tuple of str, default ()
        Names for the two lattice vectors, such as ("[100]", "[010]").
    check_errors : bool, default False
        Put what `Maps.check_errors` finds among the checks, and so in the report. A stack's is always there.

    Raises
    ------
    InputError
        If a setting has a value that it cannot take.
    """

    reference: Corners | None = None
    smooth: bool = False
    less: str = "nothing"
    axes: str = "image"
    corners: str | None = None
    line: Corners | None = None
    regions: tuple[Area, ...] = ()
    count: bool = False
    thinnest: int | None = None
    lattice_constant: float | tuple[float, ...] | None = None
    elements: tuple[str, ...] = ()
    directions: tuple[str, ...] = ()
    check_errors: bool = False

    def __post_init__(self) -> None:
        choices = {"less": LESS, "axes": AXES, **dict.fromkeys(("smooth", "count", "check_errors"), (False, True))}
        for name, known in choices.items():
            if getattr(self, name) not in known:
                raise InputError(f"{name} is {getattr(self, name)!r}; choose from {', '.join(map(str, known))}.")
        if self.corners is not None and self.corners not in SITE_LETTERS:
            raise InputError(
                f"There is no site {str(self.corners)[:40]!r} for the cell's corners; give a letter, such as A."
            )
        if self.less == "reference" and self.reference is None:
            raise InputError("There is no reference region to take from the displacements; give one, or use the mean.")
        if len(self.regions) > 2:
            raise InputError(f"There are {len(self.regions)} regions; give at most two, each as x0,y0,x1,y1.")
        if self.thinnest is not None:
            require_whole("The thinnest column's count", self.thinnest, 1, 1000)
        checked = {
            "reference": None if self.reference is None else checked_rectangle(self.reference),
            "line": None if self.line is None else checked_corners(self.line),
            "regions": tuple(map(checked_area, self.regions)),
            "smooth": bool(self.smooth),
            "check_errors": bool(self.check_errors),
            "count": bool(self.count or self.thinnest),
            "lattice_constant": _checked_constants(self.lattice_constant),
            "elements": _checked_names(self.elements, r"[A-Z][A-Za-z0-9/]{0,9}", "an element, such as Sr or Mg/Nb"),
            "directions": _checked_names(self.directions, r"(\[[-0-9 ]{3,12}\])?", "a direction, such as [1-10]"),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def name_of(self, site: int) -> str:
        """Return the name that a site has in sentences and figures.

        Parameters
        ----------
        site : int
            0 for A, 1 for B, and so on.

        Returns
        -------
        str
            Its element, if `elements` gives one, and otherwise its letter.
        """
        return self.elements[site] if site < len(self.elements) else SITE_LETTERS[site]

    def for_relations(self) -> "MapSettings":
        """Drop the settings that are only for show, and so do not bear on a question.

        Returns
        -------
        MapSettings
            The same settings without smoothing, regions and the check of the errors.
        """
        return replace(self, smooth=False, regions=(), check_errors=False)

    def unmarked(self) -> "MapSettings":
        """Drop the settings that suit only one frame.

        Returns
        -------
        MapSettings
            The same settings without the reference, the line, the regions and the corners' site.
        """
        less = "nothing" if self.less == "reference" else self.less
        known = None if self.reference else self.lattice_constant  # it was the reference's
        return replace(self, reference=None, line=None, regions=(), corners=None, less=less, lattice_constant=known)


def _checked_constants(given: Any) -> tuple[float, ...] | None:
    if given is None:
        return None
    constants = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(constants) not in (1, 3):
        raise InputError(
            "A lattice constant is one length in pm, or two and the angle between them; give 1 or 3 numbers."
        )
    for length in constants[:2]:
        require_number("The lattice constant in pm", length, 50, 10_000)
    for angle in constants[2:]:
        require_number("The cell's angle", angle, 20, 160)
    return tuple(map(float, constants))


def _checked_names(names: Any, pattern: str, wanted: str) -> tuple[str, ...]:
    if isinstance(names, str):
        names = [name.strip() for name in names.split(",")]
    checked = tuple(names)
    for name in checked:
        if not re.fullmatch(pattern, str(name)):
            raise InputError(f"{str(name)[:20]!r} cannot be used as a name; give {wanted}.")
    return checked


def checked_corners(corners: Any) -> Corners:
    if not hasattr(corners, "__len__") or len(corners) != 4:
        raise InputError(f"{corners!r} is not four numbers; give x0,y0,x1,y1.")
    x0, y0, x1, y1 = _coordinates(corners)
    return x0, y0, x1, y1


def checked_area(area: Any) -> Area:
    if isinstance(area, str) and area == DEFECTS:
        return DEFECTS
    is_sequence = hasattr(area, "__len__") and not isinstance(area, str)
    is_polygon = is_sequence and len(area) in range(6, 2 * MOST_CORNERS + 1, 2)
    return _coordinates(area) if is_polygon else checked_rectangle(area)


def _coordinates(values: Any) -> tuple[float, ...]:
    for value in values:
        require_number("A coordinate", value, -_FURTHEST, _FURTHEST)
    return tuple(int(value) if value == int(value) else float(value) for value in values)


def checked_rectangle(corners: Any) -> Corners:
    x0, y0, x1, y1 = checked_corners(corners)
    if x1 <= x0 or y1 <= y0:
        raise InputError(f"The region {x0},{y0},{x1},{y1} is empty; give x0,y0,x1,y1 with x0 < x1 and y0 < y1.")
    return x0, y0, x1, y1
