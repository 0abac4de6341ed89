"""Bond angles, octahedral tilts and dumbbells: which columns make them, and their formulas."""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import A, B, Columns, find_cells
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Floats, Ints

_PAIRED = 1.25  # times the distance to the nearest B, within which a dumbbell's A has no other
_PARITIES = np.array([[1, 1], [1, 0], [0, 1]])  # the ways in which a tilt can alternate from cell to cell


class Bonds(NamedTuple):
    """Places in the measurement, or -1, for each column of one site. What the site lacks is empty."""

    ends: Ints | None = None  # (n, 2) the B columns that it lies between
    chains: tuple[Ints, ...] = ()  # (n, 4) the B and the light column before it, then the light column and B after
    signs: Floats | None = None  # that take the tilts' alternation out
    partner: Ints | None = None  # (n,)

    @property
    def names(self) -> list[str]:
        return [
            *["bond_angle_deg"] * (self.ends is not None),
            *["tilt_deg", "staggered_tilt_deg"] * bool(self.chains),
            *["separation", "pair_angle_deg"] * (self.partner is not None),
        ]


def bonds_of(columns: Columns, sites: tuple[Sublattice, ...], site: int, measured: Floats) -> Bonds:
    own = sites[site]
    if site == A and len(columns.neighbour_steps) > 1:
        lengths = np.linalg.norm((columns.neighbour_steps - columns.fractions[A]) @ own.vectors, axis=1)
        is_paired = np.sort(lengths)[1] > _PAIRED * lengths.min() and not columns.has_cage
        return Bonds(partner=own.around[:, lengths.argmin()] if is_paired else None)
    # Along <100> and <110> of a perovskite. With other labels, what lies between two B columns is no oxygen.
    if not (columns.has_cage and (len(columns.neighbour_steps) == 2 or own.is_pseudocubic)):
        return Bonds()
    if site != B:
        return Bonds(own.around if site > B and own.is_between_two else None)
    chains = tuple(_chain(own, light) for light in sites[B + 1 :] if light.is_between_two)
    if not chains:
        return Bonds()
    tilts, signs = np.nan_to_num(_tilts(measured[None], chains)[0]), 1.0 - 2 * (_PARITIES @ own.cells.T % 2)
    best = signs[np.argmax(np.abs(signs @ tilts))]
    return Bonds(chains=chains, signs=best * np.copysign(1, best @ tilts))


def _chain(own: Sublattice, light: Sublattice) -> Ints:
    first, second = light.around_cells[0] - light.cells[0]
    lights = np.append(light.places, -1)[find_cells(light.cells, own.cells[:, None] - [second, first])]
    others = np.append(own.places, -1)[own.beside(np.array([first - second, second - first]))]
    return np.column_stack([others[:, 0], lights, others[:, 1]])


def _points(values: Floats, places: Ints) -> np.ndarray:
    """As complex numbers, whose angles are from +x towards +y."""
    return np.asarray(values[:, places, 0] + 1j * values[:, places, 1] + np.where(places < 0, np.nan, 0))


def _tilts(values: Floats, chains: tuple[Ints, ...]) -> Floats:
    """The mean over the chains. A shift that all the light columns share, as in a polar crystal, tilts nothing."""
    each = [_points(values, chain) for chain in chains]
    turns = [np.angle((at[..., 2] - at[..., 1]) * (at[..., 3] - at[..., 0]).conj(), deg=True) for at in each]
    return np.asarray(np.mean(turns, axis=0))


def bond_values(values: Floats, own: Sublattice, bonds: Bonds) -> dict[str, Floats]:
    found, itself = {}, _points(values, own.places)
    if bonds.ends is not None:
        arms = _points(values, bonds.ends) - itself[..., None]
        found["bond_angle_deg"] = np.abs(np.angle(arms[..., 0] * arms[..., 1].conj(), deg=True))
    if bonds.signs is not None:
        tilts = _tilts(values, bonds.chains)
        found |= {"tilt_deg": tilts, "staggered_tilt_deg": tilts * bonds.signs}
    if bonds.partner is not None:
        line = _points(values, bonds.partner) - itself
        usual = np.exp(0.5j * np.angle(np.nansum(line[0] ** 2)))  # so that no angle wraps round
        turns = np.angle(line**2 * usual.conj() ** 2, deg=True) / 2
        found |= {"separation": np.abs(line), "pair_angle_deg": np.angle(usual, deg=True) + turns}
    return found
