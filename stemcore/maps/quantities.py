"""What can be mapped. docs/maps.md defines each, with its sign."""

from typing import Literal, NamedTuple

from stemcore.runtime.errors import InputError


class Quantity(NamedTuple):
    title: str
    unit: Literal["length", "fraction", "degrees", "counts", "counts × px²", ""]
    group: str  # the quantities that are worked out together
    is_signed: bool = True  # it is shown about zero, or about its value in the reference lattice


QUANTITIES = {
    "displacement_x": Quantity("Displacement in x", "length", "displacement"),
    "displacement_y": Quantity("Displacement in y", "length", "displacement"),
    "displacement": Quantity("Displacement", "length", "displacement", False),
    "offset_x": Quantity("Weighted centre's offset in x", "length", "neighbours"),
    "offset_y": Quantity("Weighted centre's offset in y", "length", "neighbours"),
    "spacing_1": Quantity("Spacing 1", "length", "spacing"),
    "spacing_2": Quantity("Spacing 2", "length", "spacing"),
    "ratio": Quantity("Spacing 2 over spacing 1 (c/a)", "", "spacing"),
    "strain_xx": Quantity("Strain xx", "fraction", "strain"),
    "strain_yy": Quantity("Strain yy", "fraction", "strain"),
    "strain_xy": Quantity("Strain xy", "fraction", "strain"),
    "rotation_deg": Quantity("Rotation", "degrees", "strain"),
    "height": Quantity("Height", "counts", "light", False),
    "intensity": Quantity("Integrated intensity", "counts × px²", "light", False),
    "neighbour_height": Quantity("Neighbours' mean height", "counts", "neighbours", False),
    "order": Quantity("Neighbours' chemical order", "fraction", "neighbours"),
}
COMPONENTS = ("displacement_x", "displacement_y")


def quantity_named(name: str) -> Quantity:
    if name not in QUANTITIES:
        raise InputError(f"There is no quantity {name!r}; choose from {', '.join(QUANTITIES)}.")
    return QUANTITIES[name]
