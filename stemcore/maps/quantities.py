"""What can be mapped.

A quantity is one entry here, and one value from its group's formula. It then reaches the maps, profiles, means,
questions, files and report, wherever the crystal has it.
"""

from typing import Literal, NamedTuple

from stemcore.runtime.errors import InputError

X, Y, HEIGHT, INTENSITY = range(4)  # a column's values, as the formulas take them
POSITION = slice(X, Y + 1)


class Group(NamedTuple):
    """The quantities that are worked out together."""

    topic: str  # the user's question that they answer
    depends_on: tuple[int, ...] = (X, Y)  # among a column's values
    settings: tuple[str, ...] = ()  # that change them, besides the reference and the known cell
    is_lattice: bool = False  # the reference and the scan's distortion bear on them

    @property
    def is_geometric(self) -> bool:
        return self.depends_on == (X, Y)


class Quantity(NamedTuple):
    """How a quantity is named, defined and drawn."""

    title: str
    unit: Literal["length", "fraction", "degrees", "counts", "counts × px²", ""]
    group: str
    definition: str
    is_signed: bool = True  # it is drawn about zero, or about its value in the reference lattice

    @property
    def is_brightness(self) -> bool:
        return self.unit.startswith("counts")


GROUPS = {
    "displacement": Group("Shifts", settings=("less",)),
    "flow": Group("Shifts"),
    "bonds": Group("Bonds"),
    "spacing": Group("Lattice", is_lattice=True),
    "cell": Group("Lattice", settings=("axes", "corners"), is_lattice=True),
    "intensity": Group("Columns", (HEIGHT,)),
    "shape": Group("Columns", ()),
    "count": Group("Columns", ()),
    "neighbours": Group("Neighbours", (X, Y, HEIGHT)),
}
_SHIFT = "A column less the centre of its nearest B columns; for B, of its nearest A columns."
_OFFSET = "The neighbours' height-weighted centre less their plain centre."
_SPACING = "The distance to the next column of the same site along that lattice vector."
_CELL = "Of the cell round each column, whose corners are the columns of one site."
_FLOW = "From the displacements of the nearest columns of the same site."
_TILT = (
    "How far the line through the light columns on either side of a B column is turned from that through the next Bs."
)
_PAIR = "Of the line from an A column to the B column that it is paired with."
_SHAPE = (
    "Of the Gaussian that fits the column, probe included. Only what stands out from the noise is the column's own."
)
QUANTITIES = {
    "displacement_x": Quantity("Displacement in x", "length", "displacement", _SHIFT),
    "displacement_y": Quantity("Displacement in y", "length", "displacement", _SHIFT),
    "displacement": Quantity("Displacement", "length", "displacement", _SHIFT, False),
    "offset_x": Quantity("Weighted centre's offset in x", "length", "neighbours", _OFFSET),
    "offset_y": Quantity("Weighted centre's offset in y", "length", "neighbours", _OFFSET),
    "spacing_1": Quantity("Spacing 1", "length", "spacing", _SPACING),
    "spacing_2": Quantity("Spacing 2", "length", "spacing", _SPACING),
    "ratio": Quantity("Cell's c/a", "", "cell", _CELL),
    "strain_xx": Quantity("Strain xx", "fraction", "cell", _CELL),
    "strain_yy": Quantity("Strain yy", "fraction", "cell", _CELL),
    "strain_xy": Quantity("Strain xy", "fraction", "cell", _CELL),
    "rotation_deg": Quantity("Rotation", "degrees", "cell", _CELL),
    "height": Quantity("Height", "counts", "intensity", "The peak above the background.", False),
    "intensity": Quantity(
        "Integrated intensity", "counts × px²", "intensity", "All of the column's signal, tails included.", False
    ),
    "neighbour_height": Quantity(
        "Neighbours' mean height", "counts", "neighbours", "Of those that it lies among.", False
    ),
    "order": Quantity(
        "Neighbours' chemical order",
        "fraction",
        "neighbours",
        "The checkerboard in the neighbours' heights, over their sum.",
    ),
    "curl": Quantity("Curl of the displacement", "fraction", "flow", _FLOW),
    "divergence": Quantity("Divergence of the displacement", "fraction", "flow", _FLOW),
    "displacement_1": Quantity("Displacement along vector 1", "length", "displacement", _SHIFT),
    "displacement_2": Quantity("Displacement along vector 2", "length", "displacement", _SHIFT),
    "width": Quantity("Width", "length", "shape", _SHAPE, False),
    "ellipticity": Quantity("Ellipticity", "", "shape", _SHAPE, False),
    "angle_deg": Quantity("Angle of the long axis", "degrees", "shape", _SHAPE, False),
    "bond_angle_deg": Quantity(
        "Bond angle", "degrees", "bonds", "B–O–B as projected, at a light column between two B columns.", False
    ),
    "tilt_deg": Quantity("Octahedral tilt", "degrees", "bonds", _TILT),
    "staggered_tilt_deg": Quantity("Staggered tilt", "degrees", "bonds", _TILT),
    "separation": Quantity("Dumbbell's length", "length", "bonds", _PAIR, False),
    "pair_angle_deg": Quantity("Dumbbell's angle", "degrees", "bonds", _PAIR, False),
    "count": Quantity("Atoms", "", "count", "The likeliest number, from steps in the integrated intensities.", False),
}
LATTICE_GROUPS = tuple(name for name, group in GROUPS.items() if group.is_lattice)
COMPONENTS = ("displacement_x", "displacement_y")


class CalibratedUnit(NamedTuple):
    """The unit of a quantity where the pixel size is known."""

    scale: float  # from pixels
    name: str
    suffix: str  # of a heading in files


def calibrated_unit(name: str, pixel_size_nm: float | None) -> CalibratedUnit | None:
    """Return a quantity's calibrated unit, or None if there is no pixel size or it does not depend on one."""
    if not pixel_size_nm or name not in QUANTITIES:
        return None
    units = {
        "length": CalibratedUnit(1000 * pixel_size_nm, "pm", "pm"),
        "counts × px²": CalibratedUnit((10 * pixel_size_nm) ** 2, "counts × Å²", "A2"),
    }
    return units.get(QUANTITIES[name].unit)


def quantity_named(name: str) -> Quantity:
    if name not in QUANTITIES:
        raise InputError(f"There is no quantity {name!r}; choose from {', '.join(QUANTITIES)}.")
    return QUANTITIES[name]
