"""A step, a layer or an odd plane, in one sentence."""

import itertools

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.averages import Mean, difference_of, relative_change_of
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

_MOST_LEVELS = 2  # that one sentence can hold
_MOST_PLACES = 3
_MINOR = 0.08  # of the columns: beside larger layers, such a one is left to the map
_A_SIDE = 0.25  # of the columns
_COMPARATIVES = {  # for a fall, and for a rise
    "height": ("dimmer", "brighter"),
    "spacing": ("smaller", "larger"),
    "gap": ("narrower", "wider"),
    "displacement_x": ("further left", "further right"),
    "displacement_y": ("further up", "further down"),
}
Changes = dict[str, Mean]  # from one level to another, by quantity


def _level_changes(maps: CrystalMaps, pattern: Pattern, layers: Layers, base: int, level: int) -> Changes:
    """Return how a level differs from the base in each quantity that changes: as a share, but for a displacement."""
    cores = np.full(len(pattern.sample.kept), -1)
    cores[pattern.sample.kept] = layers.cores(pattern.sample.own)
    changes = {}
    change_of = difference_of if pattern.subject == "displacement" else relative_change_of
    for name in itertools.compress(SUBJECTS[pattern.subject], pattern.changing):
        changes[name] = change_of(maps.averaged(name, pattern.site), cores == base, cores == level)
    return changes


def _compared_levels(maps: CrystalMaps, pattern: Pattern, layers: Layers) -> tuple[int, dict[int, Changes]]:
    """Choose the level that the others are compared with, and return it with their changes."""
    cores = layers.cores(pattern.sample.own)
    present, counts = np.unique(cores[cores >= 0], return_counts=True)
    if not layers.are_planes:
        second_largest = np.sort(counts)[-2]
        present = present[counts >= min(_MINOR * counts.sum(), second_largest)]
    # What lies on both sides of a layer is what it is compared with.
    base, *levels = sorted(present.tolist(), key=lambda level: np.sum(layers.levels == level) < 2)
    changes = {level: _level_changes(maps, pattern, layers, base, level) for level in levels}
    # Of two sides that are about as large, the sentence is about the higher.
    if len(layers.edges) == 1 and np.mean(layers.levels[layers.parts(pattern.sample.own)]) > _A_SIDE:
        (other,) = levels
        if _largest(changes[other]).value < 0:
            return other, {base: _level_changes(maps, pattern, layers, other, base)}
    return base, changes


def _largest(changes: Changes) -> Mean:
    return max(changes.values(), key=lambda change: abs(change.value))


def _is_sure(changes: Changes) -> bool:
    return any(change.low > 0 or change.high < 0 for change in changes.values())


def layers_sentence(maps: CrystalMaps, pattern: Pattern) -> str:
    """Say where a map's layers or odd planes are, and by how much they differ."""
    layers = pattern.layers
    assert layers is not None
    base, changes = _compared_levels(maps, pattern, layers)
    first, *others = sorted(changes, key=lambda level: -abs(_largest(changes[level]).value))[:_MOST_LEVELS]
    levels = [first, *(level for level in others if _is_sure(changes[level]))]
    if layers.are_planes:
        clauses = [_planes_clause(maps, pattern, layers, level, changes[level]) for level in levels]
        return f"{', and '.join(clauses)} than the others."

    site = SITE_NAMES[pattern.site]
    subject = {
        "height": f"{site} columns are",
        "spacing": f"the spacing of {site} columns is",
        "displacement": f"{site} columns are displaced",
    }[pattern.subject]
    clauses = [f"{_amount(maps, pattern.subject, changes[level])} {_where(pattern, layers, level)}" for level in levels]
    text = f"{subject} {', and '.join(clauses)}"
    if len(clauses) > 1:
        text += ","
    if len(layers.edges) == 1 and not _axis(layers):
        text += " than on its other side"
    elif np.sum(layers.levels == base) > 1 and len(levels) == len(changes):
        text += " than elsewhere"
    else:
        text += f" than {_where(pattern, layers, base)}"
    if _may_be_drift(maps, pattern, layers):
        text += ", unless the drift changed its pace there"
    return f"{text}."


def _may_be_drift(maps: CrystalMaps, pattern: Pattern, layers: Layers) -> bool:
    """Say whether a change of drift could give these layers: it stretches whole rows, and leaves their brightness."""
    if pattern.subject != "spacing" or _axis(layers) != "y" or maps.distortion.source == "pair":
        return False
    return not any(other.layers and _axis(other.layers) == "y" for other in maps.patterns() if other is not pattern)


def _amount(maps: CrystalMaps, subject: str, changes: Changes) -> str:
    """Say by how much a displacement, a height, a spacing or a gap differs."""
    parts = []
    for name, change in changes.items():
        if subject == "displacement":
            unit = unit_of(maps, name)
            fall, rise = _COMPARATIVES[name]
        else:
            unit = PERCENT
            fall, rise = _COMPARATIVES[subject]
        part = f"{with_interval(change, unit).removeprefix('-')} {rise if change.value > 0 else fall}"
        if name in SUBJECTS["spacing"]:
            vector = maps.survey.columns.square_vectors[SUBJECTS["spacing"].index(name)]
            part += f" {along(degrees_of(vector))}"
        parts.append(part)
    return " and ".join(parts)


def _axis(layers: Layers) -> str | None:
    return axis_of(degrees_of(layers.direction.normal))


def _middle(pattern: Pattern, layers: Layers, depth: float) -> Floats:
    """Return the point at this depth that is half-way across the crystal."""
    own = pattern.sample.own
    beyond = layers.direction.depths(own) - depth
    near = np.abs(beyond) <= np.abs(beyond).min() + 1
    middle = (own.square_points[near] - pattern.sample.cell * beyond[near, None] * layers.direction.normal).mean(axis=0)
    if pattern.subject == "spacing":  # which belongs half-way to the next column
        middle += own.vectors[pattern.changing].mean(axis=0) / 2
    return np.asarray(middle / own.pixel_sides)


def _where(pattern: Pattern, layers: Layers, level: int) -> str:
    parts = np.flatnonzero(layers.levels == level).tolist()
    if len(parts) > _MOST_PLACES:
        return f"in {len(parts)} layers that run {along(degrees_of(layers.direction.normal) + 90)}"
    return listed([_where_part(pattern, layers, part) for part in parts])


def _where_part(pattern: Pattern, layers: Layers, part: int) -> str:
    """Say where one part is: between its two interfaces, or on one side of its only one."""
    bounds = [_middle(pattern, layers, edge) for edge in layers.edges[max(part - 1, 0) : part + 1]]
    is_first = part == 0
    if axis := _axis(layers):
        coordinate = "xy".index(axis)
        ends = sorted(bound[coordinate] for bound in bounds)
        if len(ends) == 2:
            return f"for {ends[0]:.0f} < {axis} < {ends[1]:.0f} px"
        is_below = is_first == (layers.direction.normal[coordinate] > 0)
        return f"for {axis} {'<' if is_below else '>'} {ends[0]:.0f} px"
    degrees = degrees_of(layers.direction.normal)
    through = place(*np.mean(bounds, axis=0))
    if len(bounds) == 2:
        return (
            f"in a layer {layers.thicknesses[part]:.0f} cells thick that runs {along(degrees + 90)} through {through}"
        )
    return f"{towards(degrees + 180 if is_first else degrees)} of an interface through {through}"


def _planes_clause(maps: CrystalMaps, pattern: Pattern, layers: Layers, level: int, changes: Changes) -> str:
    parts = np.flatnonzero(layers.levels == level)
    middles = [_middle(pattern, layers, layers.edges[part - 1 : part + 1].mean()) for part in parts[:_MOST_PLACES]]
    if axis := _axis(layers):
        coordinates = sorted(round(middle["xy".index(axis)]) for middle in middles)
        where = f"at {axis} = {listed([str(coordinate) for coordinate in coordinates])} px"
    else:
        places = listed([place(*middle) for middle in middles])
        where = f"{along(degrees_of(layers.direction.normal) + 90)} through {places}"
    if len(parts) > _MOST_PLACES:
        where = f"such as those {where}"

    site = SITE_NAMES[pattern.site]
    plural = "s" if len(parts) > 1 else ""
    verb = "are" if plural else "is"
    if pattern.subject == "displacement":
        verb += " displaced"
    if pattern.subject == "spacing":
        what = f"gap{plural} between {site} planes"
        amount = _amount(maps, "gap", changes)
    else:
        what = f"plane{plural} of {site} columns"
        amount = _amount(maps, pattern.subject, changes)
    return f"{spelled(len(parts))} {what}, {where}, {verb} {amount}"
