"""The parts of a crystal that differ in displacement, and the walls between them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stemcore.maps.antipolar import Alternation, Slip, alternation_of, axes_of, find_slip
from stemcore.maps.averages import Mean, mean_from, mean_of
from stemcore.maps.field import Field
from stemcore.maps.segments import inner_cells, segment
from stemcore.maps.sublattice import Sublattice
from stemcore.runtime.arrays import Floats, Ints

_DISPLACED = 3.3  # sds, in two dimensions
_ROUNDING = 1e-6  # px: what is left of a mean that was taken off


class Domain(NamedTuple):
    """The means are of the cells that touch no wall."""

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
    between: tuple[int, int]
    segments: Floats  # (n, 2 ends, 2): edges of the cells


@dataclass(frozen=True, eq=False)
class Domains:
    labels: Ints  # for each column; -1 where it has no displacement
    domains: tuple[Domain, ...]
    walls: tuple[Wall, ...]


class Division(NamedTuple):
    labels: Ints  # for each column, or -1
    are_antipolar: bool = False  # the parts differ in their axes, and not in their means


def domain_labels(own: Sublattice, x: Field, y: Field) -> Division | None:
    """None if the site has no displacements."""
    if not (at := x.defined).any():
        return None
    own, fields, labels = own.only(at), (x.only(at), y.only(at)), np.full(len(at), -1)
    values, errors = np.column_stack([x.values, y.values])[at], np.dstack([x.errors, y.errors])[:, at]
    labels[at] = segment(own.cells, values, errors)
    if not labels[at].any():
        axes = axes_of(values)
        antipolar = segment(own.cells, axes, axes_of(values + errors) - axes)
        if antipolar.any() and any(domain.alternation for domain in _described(own, antipolar, fields, errors).domains):
            labels[at] = antipolar
            return Division(labels, are_antipolar=True)
    return Division(labels)


def described(own: Sublattice, labels: Ints, fields: tuple[Field, Field], stated: Floats) -> Domains:
    """`fields` give the means their errors. Alternation is judged against the `stated` ones, (draws, n, 2)."""
    at = labels >= 0
    return replace(
        _described(own.only(at), labels[at], (fields[0].only(at), fields[1].only(at)), stated[:, at]), labels=labels
    )


def _described(own: Sublattice, labels: Ints, fields: tuple[Field, Field], stated: Floats) -> Domains:
    values, errors = np.column_stack([field.values for field in fields]), np.dstack([field.errors for field in fields])
    inner = inner_cells(own.cells, labels)
    cores, domains = [inner & (labels == label) for label in range(labels.max() + 1)], []
    for label, core in enumerate(cores):
        mean, moves = values[core].mean(axis=0) @ (1, 1j), errors[:, core].mean(axis=1) @ (1, 1j)
        relative = moves * np.exp(-1j * np.angle(mean))
        size = mean_from(abs(mean), relative.real, int(core.sum()))
        angle = mean_from(np.angle(mean, deg=True) % 360, np.angle(abs(mean) + relative, deg=True), size.columns)
        alternation = alternation_of(own.cells[core], own.vectors, values[core], stated[:, core])
        x, y = (mean_of(field, core) for field in fields)
        slip = None
        if alternation:
            axis = np.radians(alternation.axis_deg.value)
            slip = find_slip(own.only(core), (values[core] - values[core].mean(axis=0)) @ (np.cos(axis), np.sin(axis)))
        domains.append(Domain(float(np.mean(labels == label)), x, y, size, angle, alternation, slip))
    return Domains(labels, tuple(domains), _walls(own, labels))


def _walls(own: Sublattice, labels: Ints) -> tuple[Wall, ...]:
    beside = np.where(own.nearest[:, :4] < 0, -1, labels[own.nearest[:, :4]])
    rows, edges = np.nonzero(beside > labels[:, None])
    segments = np.stack([own.outlines[rows, edges], own.outlines[rows, (edges + 1) % 4]], axis=1)
    pairs = np.column_stack([labels[rows], beside[rows, edges]])
    return tuple(
        Wall((first, second), segments[(pairs == (first, second)).all(axis=1)])
        for first, second in np.unique(pairs, axis=0).tolist()
    )
