"""A measurement laid out on its lattice. Each quantity is worked out when it is first asked for."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stemcore.data.columns import A, Columns
from stemcore.maps.averages import along_line
from stemcore.maps.field import Field
from stemcore.maps.formulas import FORMULAS, Baseline, reference_vectors
from stemcore.maps.quantities import quantity_named
from stemcore.maps.settings import MapSettings
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Flags, Floats, frozen
from stemcore.runtime.errors import InputError
from stemcore.runtime.memory import remembered

_AT_ONCE = 400_000  # columns times cases
_SMALLEST_SD = 1e-12


def sublattices(columns: Columns, count: int | None = None) -> tuple[Sublattice, ...]:
    """Of the first `count` measured columns, or of all."""
    rows = columns.measured_rows[:count]
    sites = range(columns.site[rows].max() + 1)
    return remembered(
        columns, ("sites", len(rows)), lambda: tuple(Sublattice.of(columns, rows, site) for site in sites)
    )


def _in_one_grain(own: Sublattice, chosen: Flags) -> Flags:
    """Those of the chosen columns that are in the grain which has most of them."""
    return np.asarray(chosen & (own.grain == np.bincount(own.grain[chosen], minlength=1).argmax()))


def require_on_crystal(columns: Columns, settings: MapSettings) -> None:
    """Every region and line must hold enough columns of every site."""
    for own in sublattices(columns):
        if settings.reference:
            cells = own.cells[
                _in_one_grain(own, own.inside(settings.reference) & (own.is_surrounded | ~own.is_surrounded.any()))
            ]
            if len(cells) < 4 or np.linalg.matrix_rank(cells - cells[0]) < 2:
                raise InputError(
                    f"The reference region {','.join(map(str, settings.reference))} holds too few columns to give a "
                    "lattice; make it at least three cells across, within the crystal."
                )
        for region in settings.regions:
            if not own.inside(region).any():
                raise InputError(
                    f"The region {','.join(map(str, region))} does not hold a whole cell; "
                    "choose a larger one, within the crystal."
                )
        if settings.line:
            along_line(own, settings.line)


@dataclass(frozen=True, eq=False)
class Survey:
    columns: Columns
    measurement: Measurement

    @property
    def sites(self) -> tuple[Sublattice, ...]:
        return sublattices(self.columns, len(self.measurement.site))

    def field(self, name: str, site: int, settings: MapSettings) -> Field:
        group = quantity_named(name).group
        key = group, site, self._depends_on(group, settings)
        return remembered(self, key, lambda: self._fields(group, site, self._baseline(group, site, settings)))[name]

    def exact(self, columns: Floats, name: str, site: int, settings: MapSettings) -> Floats:
        """The quantity for other values of the same columns, such as the true ones."""
        group = quantity_named(name).group
        baseline = self._baseline(group, site, settings)
        return FORMULAS[group](self._with_intensity(columns[None], np.nan), self.sites[site], baseline)[name][0]

    def reference_vectors(self, settings: MapSettings) -> Floats:
        return reference_vectors(self.measurement.columns[None], self._baseline("strain", A, settings))[0]

    @staticmethod
    def _depends_on(group: str, settings: MapSettings) -> tuple[object, ...]:
        """The settings that change this group's quantities."""
        if group == "displacement":
            return settings.less, settings.reference if settings.less == "reference" else None
        return (settings.reference, settings.axes) if group == "strain" else ()

    def _baseline(self, group: str, site: int, settings: MapSettings) -> Baseline:
        own = self.sites[self.columns.anchor if group == "strain" else site]
        whole = settings.reference is None or (group, settings.less) == ("displacement", "mean")
        inside = own.inside(settings.reference) if settings.reference and not whole else np.ones(len(own.cells), bool)
        if group == "displacement" and settings.less != "nothing" and own.is_surrounded.any():
            return Baseline(at_rest=inside & own.is_surrounded)
        if group != "strain":
            return Baseline()
        inside = _in_one_grain(own, inside)
        cells = own.cells[inside] - own.cells[inside].mean(axis=0)
        return Baseline(
            (own.places[inside], np.linalg.pinv(cells)), int(own.grain[inside][0]), settings.axes == "crystal"
        )

    def _fields(self, group: str, site: int, baseline: Baseline) -> dict[str, Field]:
        own, draws = self.sites[site], len(self.measurement.errors)
        parts = [FORMULAS[group](values, own, baseline) for values in self._cases()]
        fields = {}
        for name in parts[0]:
            found = np.vstack([part[name] for part in parts])
            changes = (found[1:] - found[0]).astype(np.float32)
            scales = np.maximum(np.linalg.norm(changes[draws:], axis=0), _SMALLEST_SD)
            fields[name] = Field(found[0].copy(), changes[:draws].copy(), scales, own.points)
        return fields

    def _cases(self) -> Iterator[Floats]:
        """The estimates; those with each draw of the errors; and those with some columns moved by their own sd.

        The columns that move together are three cells apart, so no quantity feels two of them, and the squares of its
        changes add up to its variance under independent errors.
        """
        found, step = self.measurement, max(1, _AT_ONCE // len(self.measurement.site))
        yield self._with_intensity(found.columns[None], self._integrals[:1])
        for first in range(0, len(found.errors), step):
            some = np.s_[first : first + step]
            yield self._with_intensity(found.columns + found.errors[some], self._integrals[1:][some])
        classes = 9 * found.site.astype(int) + self.columns.cells[self.columns.measured_rows[: len(found.site)]] % 3 @ (
            3,
            1,
        )
        for chosen in np.unique(classes):
            moves = np.eye(3)[:, None] * np.sqrt(found.own_variances) * (classes == chosen)[:, None]
            yield self._with_intensity(found.columns + moves, self._integrals[:1])

    @cached_property
    def _integrals(self) -> Floats:
        return frozen(self.measurement.integrals())

    def _with_intensity(self, columns: Floats, integrals: Floats | float) -> Floats:
        each = np.broadcast_to(integrals, (len(columns), len(self.sites)))[:, self.measurement.site]
        return np.dstack([columns, columns[..., 2] * each])
