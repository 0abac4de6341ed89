"""Point defects, dislocations and grain boundaries, in sentences."""

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.locate.boundaries import boundaries_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.defects import Defect
from stemcore.present.maps.words import along, degrees_of, listed, place, spelled
from stemcore.present.units import length_unit

_MOST_PLACES = 3  # in one sentence


def defect_groups(maps: CrystalMaps) -> list[list[Defect]]:
    """Group the point defects by site and kind, the largest group first."""
    groups: dict[tuple[int, str], list[Defect]] = {}
    for defect in maps.point_defects():
        groups.setdefault((defect.site, defect.kind), []).append(defect)
    keys = sorted(groups, key=lambda key: (len(groups[key]), key), reverse=True)
    return [groups[key] for key in keys]


def point_defects_sentence(maps: CrystalMaps) -> str:
    clauses = [_defects_clause(maps, group) for group in defect_groups(maps)[:_MOST_PLACES]]
    return f"Point defects: {'; '.join(clauses)}." if clauses else ""


def _defects_clause(maps: CrystalMaps, group: list[Defect]) -> str:
    site = group[0].site
    count = len(group)
    vacancies = sum(defect.site == site and defect.kind == "vacancy" for defect in maps.point_defects())
    total = len(maps.survey.sites[site].cells) + vacancies
    some = f"{count:,} of {total:,} {SITE_NAMES[site]}"
    share = f"{100 * count / total:.2g}%"
    if group[0].kind == "vacancy":
        return f"{some} sites ({share}) {'is' if count == 1 else 'are'} vacant"
    height = np.median([defect.height for defect in group])
    if count == 1:
        return f"{some} columns ({share}) is {height:.0%} as bright as its neighbours"
    return f"{some} columns ({share}) are about {height:.0%} as bright as their neighbours"


def dislocations_sentence(maps: CrystalMaps, is_misfit: bool) -> str:
    """Give the dislocations' places and Burgers vectors. They are of misfit if they all lie in an interface."""
    cores = maps.dislocation_cores()
    if not cores:
        return ""
    kind = "misfit dislocation" if is_misfit else "dislocation"
    text = f"A {kind} lies" if len(cores) == 1 else f"{spelled(len(cores))} {kind}s lie"
    if is_misfit:
        text += " in the interface"
    if len(cores) > _MOST_PLACES:
        text += ", as"
    places = [place(core.x, core.y) for core in cores[:_MOST_PLACES]]

    unit = length_unit(maps.pixel_size_nm)
    shifts = np.array([core.burgers_px for core in cores])
    phrases = [f"{unit.scale * np.hypot(*shift):.0f} {unit.name} {along(degrees_of(shift))}" for shift in shifts]
    vectors = list(dict.fromkeys(phrases))
    burgers = "a Burgers vector" if len(vectors) == 1 else "Burgers vectors"
    return f"{text} at {listed(places)}, with {burgers} of {listed(vectors[:_MOST_PLACES])}."


def grains_sentence(maps: CrystalMaps) -> str:
    columns = maps.survey.columns
    if columns.grain_count == 1:
        return ""
    boundaries = boundaries_of(columns)
    if not boundaries:
        return f"The crystal has {columns.grain_count} grains, which do not touch."
    longest = max(boundaries, key=lambda boundary: len(boundary.segments))
    middle = place(*np.median(longest.segments, axis=(0, 1)))
    two = "Two grains" if columns.grain_count == 2 else f"Of {columns.grain_count} grains, two"
    return f"{two} meet about {middle} at {longest.name}."
