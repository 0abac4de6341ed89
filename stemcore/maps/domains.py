"""The parts of a crystal that differ in displacement, and the walls between them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stemcore.maps.antipolar import Alternation, Slip, alternation_of, axes_of, find_slip
from stemcore.maps.averages import Mean, mean_from, mean_of
from stemcore.maps.field import Field
from stemcore.maps.segments import inner_cells, segment
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Flags, Floats, Ints

_DISPLACED = 3.3  # sds, in two dimensions
_ROUNDING = 1e-6  # px: what is left of a mean that was taken off


class Domain(NamedTuple):
    """One domain's displacement. The means are of the cells that touch no wall."""

    share: float  # of the cells
    x: Mean
    y: Mean
    size: Mean  # of the mean vector
    angle_deg: Mean  # its direction, from +x towards +y
    alternation: Alternation | None  # about that mean
    slip: Slip | None  # a translation boundary in that

    @property
    def is_displaced(self) -> bool:
        x, y = (mean.value / max(mean.sd, _ROUNDING) for mean in (self.x, self.y))
        return bool(np.hypot(x, y) > _DISPLACED)


class Wall(NamedTuple):
    """The cells' edges along which two domains touch."""

    between: tuple[int, int]
    segments: Floats  # (n, 2 ends, 2): edges of the cells


@dataclass(frozen=True, eq=False)
class Domains:
    """A crystal's domains and walls."""

    labels: Ints  # for each column; -1 where it has no displacement
    domains: tuple[Domain, ...]
    walls: tuple[Wall, ...]


class Division(NamedTuple):
    """The part of the crystal that each column is in."""

    labels: Ints  # for each column, or -1
    are_antipolar: bool = False  # the parts differ in their axes, and not in their means


def domain_labels(own: Sublattice, x: Field, y: Field) -> Division | None:
    """Divide a site's columns by their displacements, or else by their antipolar axes; None if they have none."""
    defined = x.defined
    if not defined.any():
        return None
    own = own.only(defined)
    fields = (x.only(defined), y.only(defined))
    values = np.column_stack([field.values for field in fields])
    errors = np.dstack([field.errors for field in fields])
    labels = np.full(len(defined), -1)
    labels[defined] = segment(own.cells, values, errors)
    if labels[defined].any():
        return Division(labels)
    axes = axes_of(values)
    by_axes = segment(own.cells, axes, axes_of(values + errors) - axes)
    if by_axes.any() and any(domain.alternation for domain in described(own, by_axes, fields, errors).domains):
        labels[defined] = by_axes
        return Division(labels, are_antipolar=True)
    return Division(labels)


def described(own: Sublattice, labels: Ints, fields: tuple[Field, Field], stated_errors: Floats) -> Domains:
    """Measure each labelled domain, and trace the walls.

    The means take their errors from the `fields`. Alternation is judged against the `stated_errors` (draws, n, 2).
    """
    is_labelled = labels >= 0
    known = labels[is_labelled]
    is_inner = np.zeros(len(labels), bool)
    is_inner[is_labelled] = inner_cells(own.cells[is_labelled], known)
    domains = tuple(
        _domain(own, is_inner & (labels == label), fields, stated_errors, float(np.mean(known == label)))
        for label in range(labels.max() + 1)
    )
    return Domains(labels, domains, _walls(own.only(is_labelled), known))


def _domain(own: Sublattice, core: Flags, fields: tuple[Field, Field], stated_errors: Floats, share: float) -> Domain:
    """Measure one domain on its `core`, which are its columns that touch no wall."""
    values = np.column_stack([field.values[core] for field in fields])
    errors = np.dstack([field.errors[:, core] for field in fields])
    mean = values.mean(axis=0) @ (1, 1j)
    # The real part of these is along the mean vector, and the imaginary part across it.
    turned_errors = errors.mean(axis=1) @ (1, 1j) * np.exp(-1j * np.angle(mean))
    size = mean_from(abs(mean), turned_errors.real, len(values))
    angle = mean_from(np.angle(mean, deg=True) % 360, np.angle(abs(mean) + turned_errors, deg=True), len(values))
    alternation = alternation_of(own.cells[core], own.vectors, values, stated_errors[:, core])
    slip = None
    if alternation:
        axis = np.radians(alternation.axis_deg.value)
        slip = find_slip(own.only(core), (values - values.mean(axis=0)) @ (np.cos(axis), np.sin(axis)))
    x, y = (mean_of(field, core) for field in fields)
    return Domain(share, x, y, size, angle, alternation, slip)


def _walls(own: Sublattice, labels: Ints) -> tuple[Wall, ...]:
    beside = np.where(own.across_edges < 0, -1, labels[own.across_edges])
    rows, edges = np.nonzero(beside > labels[:, None])
    segments = np.stack([own.outlines[rows, edges], own.outlines[rows, (edges + 1) % 4]], axis=1)
    pairs = np.column_stack([labels[rows], beside[rows, edges]])
    return tuple(
        Wall((first, second), segments[(pairs == (first, second)).all(axis=1)])
        for first, second in np.unique(pairs, axis=0).tolist()
    )
