"""A step, a layer or an odd plane, in one sentence."""

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.averages import Mean, difference_of, mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.patterns.compare import SUBJECTS, Pattern
from stemcore.maps.patterns.layers import Layers
from stemcore.present.maps.words import (
    along,
    axis_of,
    degrees_of,
    listed,
    place,
    spelled,
    towards,
    unit_of,
    with_interval,
)
from stemcore.present.units import PERCENT
from stemcore.runtime.arrays import Floats

_MOST_LEVELS, _MOST_PLACES = 2, 3  # that one sentence can hold
_MINOR = 0.08  # of the columns: beside larger layers, such a one is left to the map
_A_SIDE = 0.25  # of the columns
_COMPARATIVES = {"height": ("dimmer", "brighter"), "spacing": ("smaller", "larger"), "gap": ("narrower", "wider")}


def level_changes(maps: CrystalMaps, pattern: Pattern, base: int, level: int) -> dict[str, Mean]:
    """From one level to another, in each quantity that changes; as a share of the first, but for a displacement."""
    assert pattern.layers is not None
    cores, changes = np.full(len(pattern.sample.kept), -1), {}
    cores[pattern.sample.kept] = pattern.layers.cores(pattern.sample.own)
    for name in np.array(SUBJECTS[pattern.subject])[pattern.changing].tolist():
        field = maps.averaged(name, pattern.site)
        scale = 1.0 if pattern.subject == "displacement" else 1 / abs(mean_of(field, cores == base).value)
        changes[name] = difference_of(field, cores == base, cores == level).scaled(scale)
    return changes


def layers_sentence(maps: CrystalMaps, pattern: Pattern) -> str:
    layers, site = pattern.layers, SITE_NAMES[pattern.site]
    assert layers is not None
    cores = layers.cores(pattern.sample.own)
    present, counts = np.unique(cores[cores >= 0], return_counts=True)
    present = present[(counts >= min(_MINOR * counts.sum(), np.sort(counts)[-2])) | layers.are_planes]
    # What lies on both sides of a layer is what it is compared with.
    base, *levels = sorted(present.tolist(), key=lambda level: np.sum(layers.levels == level) < 2)
    changes = {level: level_changes(maps, pattern, base, level) for level in levels}
    # Of two sides that are about as large, the sentence is about the higher.
    is_even = len(layers.edges) == 1 and np.mean(layers.levels[layers.parts(pattern.sample.own)]) > _A_SIDE
    if is_even and max(changes[levels[0]].values(), key=_size).value < 0:
        base, levels = levels[0], [base]
        changes = {levels[0]: level_changes(maps, pattern, base, levels[0])}
    levels = sorted(levels, key=lambda level: -max(map(_size, changes[level].values())))[:_MOST_LEVELS]
    levels[1:] = [level for level in levels[1:] if any(own.low * own.high > 0 for own in changes[level].values())]
    if layers.are_planes:
        clauses = [_planes_clause(maps, pattern, level, changes[level]) for level in levels]
        return f"{', and '.join(clauses)} than the others."
    subject = {
        "height": f"{site} columns are",
        "spacing": f"the spacing of {site} columns is",
        "displacement": f"{site} columns are displaced",
    }[pattern.subject]
    clauses = [f"{_amount(maps, pattern, changes[level])} {_where(pattern, layers, level)}" for level in levels]
    rest = _where(pattern, layers, base)
    if len(layers.edges) == 1 and not _axis(layers):
        rest = "on its other side"
    elif np.sum(layers.levels == base) > 1 and len(levels) == len(changes):
        rest = "elsewhere"
    doubt = ", unless the drift changed its pace there" * _may_be_drift(maps, pattern, layers)
    return f"{subject} {', and '.join(clauses)}{',' * (len(clauses) > 1)} than {rest}{doubt}."


def _may_be_drift(maps: CrystalMaps, pattern: Pattern, layers: Layers) -> bool:
    """Drift stretches whole rows, and leaves their brightness alone. Only a second scan direction rules it out."""
    if pattern.subject != "spacing" or _axis(layers) != "y" or maps.distortion.source == "pair":
        return False
    return not any(other.layers and _axis(other.layers) == "y" for other in maps.patterns() if other is not pattern)


def _size(change: Mean) -> float:
    return abs(change.value)


def _amount(maps: CrystalMaps, pattern: Pattern, changes: dict[str, Mean], kind: str | None = None) -> str:
    parts, vectors = [], maps.survey.columns.lattice_vectors_px
    for name, change in changes.items():
        if pattern.subject == "displacement":
            size = with_interval(change, unit_of(maps, name)).removeprefix("-")
            parts.append(f"{size} further {(('left', 'right'), ('up', 'down'))[name[-1] == 'y'][change.value > 0]}")
        else:
            word = _COMPARATIVES[kind or pattern.subject][change.value > 0]
            course = f" {along(degrees_of(vectors[int(name[-1]) - 1]))}" if pattern.subject == "spacing" else ""
            parts.append(f"{with_interval(change, PERCENT).removeprefix('-')} {word}{course}")
    return " and ".join(parts)


def _axis(layers: Layers) -> str | None:
    return axis_of(degrees_of(layers.direction.normal))


def _middle(pattern: Pattern, layers: Layers, depth: float) -> Floats:
    """The point at this depth that is half-way across the crystal. A spacing belongs half-way to the next column."""
    own, normal = pattern.sample.own, layers.direction.normal
    beyond = layers.direction.depths(own) - depth
    near = np.abs(beyond) <= np.abs(beyond).min() + 1
    middle = (own.points[near] - pattern.sample.cell * beyond[near, None] * normal).mean(axis=0)
    return np.asarray(middle + (own.vectors[pattern.changing].mean(axis=0) / 2 if pattern.subject == "spacing" else 0))


def _where(pattern: Pattern, layers: Layers, level: int) -> str:
    parts, axis, degrees = np.flatnonzero(layers.levels == level), _axis(layers), degrees_of(layers.direction.normal)
    if len(parts) > _MOST_PLACES:
        return f"in {len(parts)} layers that run {along(degrees + 90)}"
    ends, phrases = [-np.inf, *layers.edges, np.inf], []
    for part in parts:
        bounds = [_middle(pattern, layers, end) for end in ends[part : part + 2] if np.isfinite(end)]
        if axis and len(bounds) == 2:
            low, high = sorted(bound["xy".index(axis)] for bound in bounds)
            phrases.append(f"for {low:.0f} < {axis} < {high:.0f} px")
        elif axis:
            is_above = bool((part > 0) == (layers.direction.normal["xy".index(axis)] > 0))
            phrases.append(f"for {axis} {'<>'[is_above]} {bounds[0]['xy'.index(axis)]:.0f} px")
        elif len(bounds) == 2:
            thickness = f"{layers.thicknesses[part]:.0f} cells thick"
            phrases.append(
                f"in a layer {thickness} that runs {along(degrees + 90)} through {place(*np.mean(bounds, 0))}"
            )
        else:
            side = towards(degrees + 180 * (part == 0))
            phrases.append(f"{side} of an interface through {place(*bounds[0])}")
    return listed(phrases)


def _planes_clause(maps: CrystalMaps, pattern: Pattern, level: int, changes: dict[str, Mean]) -> str:
    layers, site = pattern.layers, SITE_NAMES[pattern.site]
    assert layers is not None
    parts, axis = np.flatnonzero(layers.levels == level), _axis(layers)
    middles = [_middle(pattern, layers, layers.edges[part - 1 : part + 1].mean()) for part in parts[:_MOST_PLACES]]
    where = f"{along(degrees_of(layers.direction.normal) + 90)} through {listed([place(*at) for at in middles])}"
    if axis:
        places = sorted(round(at["xy".index(axis)]) for at in middles)
        where = f"at {axis} = {listed(list(map(str, places)))} px"
    count, plural = spelled(len(parts)), "s" * (len(parts) > 1)
    what = f"gap{plural} between {site} planes" if pattern.subject == "spacing" else f"plane{plural} of {site} columns"
    verb = ("are" if plural else "is") + " displaced" * (pattern.subject == "displacement")
    amount = _amount(maps, pattern, changes, "gap" if pattern.subject == "spacing" else None)
    return f"{count} {what}, {'such as those ' * (len(parts) > _MOST_PLACES)}{where}, {verb} {amount}"
