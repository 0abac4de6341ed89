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
    "ratio": Quantity("Spacing 2 over spacing 1", "", "spacing"),
    "strain_xx": Quantity("Sublattice's strain xx", "fraction", "strain"),
    "strain_yy": Quantity("Sublattice's strain yy", "fraction", "strain"),
    "strain_xy": Quantity("Sublattice's strain xy", "fraction", "strain"),
    "rotation_deg": Quantity("Rotation", "degrees", "strain"),
    "height": Quantity("Height", "counts", "light", False),
    "intensity": Quantity("Integrated intensity", "counts × px²", "light", False),
    "neighbour_height": Quantity("Neighbours' mean height", "counts", "neighbours", False),
    "order": Quantity("Neighbours' chemical order", "fraction", "neighbours"),
    "cell_ratio": Quantity("Cell's c/a", "", "cell"),
    "cell_strain_xx": Quantity("Strain xx", "fraction", "cell"),
    "cell_strain_yy": Quantity("Strain yy", "fraction", "cell"),
    "cell_strain_xy": Quantity("Strain xy", "fraction", "cell"),
    "curl": Quantity("Curl of the displacement", "fraction", "flow"),
    "divergence": Quantity("Divergence of the displacement", "fraction", "flow"),
}
LATTICE_GROUPS = ("spacing", "strain", "cell")  # that the reference and the scan's distortion bear on
COMPONENTS = ("displacement_x", "displacement_y")


def quantity_named(name: str) -> Quantity:
    if name not in QUANTITIES:
        raise InputError(f"There is no quantity {name!r}; choose from {', '.join(QUANTITIES)}.")
    return QUANTITIES[name]
