"""Bond angles, octahedral tilts and dumbbells: which columns make them, and their formulas."""

from typing import NamedTuple

import numpy as np

from stemcore.data.columns import A, B, Columns, find_cells
from stemcore.maps.quantities import X, Y
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Floats, Ints

_PAIRED = 1.25  # times the distance to the nearest B, within which a dumbbell's A has no other
_PARITIES = np.array([[1, 1], [1, 0], [0, 1]])  # the ways in which a tilt can alternate from cell to cell


class Bonds(NamedTuple):
    """The columns that each of a site's is bonded to, as places in the measurement or -1. What it lacks is empty."""

    ends: Ints | None = None  # (n, 2) the B columns that it lies between
    chains: tuple[Ints, ...] = ()  # (n, 4) the B and the oxygen before it, then the oxygen and the B after it
    signs: Floats | None = None  # that take the tilts' alternation out
    partner: Ints | None = None  # (n,)

    @property
    def names(self) -> list[str]:
        """The quantities that these bonds give."""
        names = []
        if self.ends is not None:
            names += ["bond_angle_deg"]
        if self.chains:
            names += ["tilt_deg", "staggered_tilt_deg"]
        if self.partner is not None:
            names += ["separation", "pair_angle_deg"]
        return names


def bonds_of(columns: Columns, sites: tuple[Sublattice, ...], site: int, measured: Floats) -> Bonds:
    """Find the bonds of a site's columns. The `measured` positions decide how the tilts alternate."""
    own = sites[site]
    if site == A and len(columns.neighbour_steps) > 1:
        return _dumbbells(columns, own)
    # Along <100> and <110> of a perovskite. With other labels, what lies between two B columns is no oxygen.
    is_perovskite = columns.has_cage and (len(columns.neighbour_steps) == 2 or own.is_pseudocubic)
    if is_perovskite and site == B:
        return _octahedra(own, sites[B + 1 :], measured)
    if is_perovskite and site > B and own.is_between_two:
        return Bonds(ends=own.around)
    return Bonds()


def _dumbbells(columns: Columns, own: Sublattice) -> Bonds:
    lengths = np.linalg.norm((columns.neighbour_steps - columns.fractions[A]) @ own.vectors, axis=1)
    nearest, second_nearest = np.sort(lengths)[:2]
    if columns.has_cage or second_nearest <= _PAIRED * nearest:
        return Bonds()
    return Bonds(partner=own.around[:, lengths.argmin()])


def _octahedra(own: Sublattice, further_sites: tuple[Sublattice, ...], measured: Floats) -> Bonds:
    chains = tuple(_chain(own, oxygen) for oxygen in further_sites if oxygen.is_between_two)
    if not chains:
        return Bonds()
    tilts = np.nan_to_num(_tilts(measured[None], chains)[0])
    alternations = 1.0 - 2 * (_PARITIES @ own.cells.T % 2)
    best = alternations[np.argmax(np.abs(alternations @ tilts))]
    return Bonds(chains=chains, signs=best * np.copysign(1, best @ tilts))


def _chain(own: Sublattice, oxygen: Sublattice) -> Ints:
    first, second = oxygen.around_cells[0] - oxygen.cells[0]  # the steps from an oxygen to its two B columns
    oxygens = oxygen.places_of(find_cells(oxygen.cells, own.cells[:, None] - [second, first]))
    before, after = own.places_of(own.beside(np.array([first - second, second - first]))).T
    return np.column_stack([before, oxygens, after])


def _points(values: Floats, places: Ints) -> np.ndarray:
    """Return these columns' positions as x + iy, or NaN for a place of -1."""
    return np.asarray(values[:, places, X] + 1j * values[:, places, Y] + np.where(places < 0, np.nan, 0))


def _tilts(values: Floats, chains: tuple[Ints, ...]) -> Floats:
    """Return the mean tilt of the chains. A shift that all the oxygens share, as in a polar crystal, tilts nothing."""
    tilts = []
    for chain in chains:
        b_before, oxygen_before, oxygen_after, b_after = np.moveaxis(_points(values, chain), -1, 0)
        tilts.append(np.angle((oxygen_after - oxygen_before) * (b_after - b_before).conj(), deg=True))
    return np.asarray(np.mean(tilts, axis=0))


def bond_values(values: Floats, own: Sublattice, bonds: Bonds) -> dict[str, Floats]:
    """Work out the quantities in `bonds.names`, for the values that any formula takes."""
    quantities = {}
    itself = _points(values, own.places)
    if bonds.ends is not None:
        arms = _points(values, bonds.ends) - itself[..., None]
        quantities["bond_angle_deg"] = np.abs(np.angle(arms[..., 0] * arms[..., 1].conj(), deg=True))
    if bonds.signs is not None:
        tilts = _tilts(values, bonds.chains)
        quantities["tilt_deg"] = tilts
        quantities["staggered_tilt_deg"] = tilts * bonds.signs
    if bonds.partner is not None:
        line = _points(values, bonds.partner) - itself
        usual = np.exp(0.5j * np.angle(np.nansum(line[0] ** 2)))  # so that no angle wraps round
        turns = np.angle(line**2 * usual.conj() ** 2, deg=True) / 2
        quantities["separation"] = np.abs(line)
        quantities["pair_angle_deg"] = np.angle(usual, deg=True) + turns
    return quantities
