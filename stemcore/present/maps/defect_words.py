"""Point defects, dislocations and grain boundaries, in sentences."""

import itertools

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.locate.boundaries import boundaries_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.defects import Defect
from stemcore.present.maps.words import along, degrees_of, listed, place, spelled
from stemcore.present.units import length_unit

_MOST_PLACES = 3  # in one sentence


def defect_groups(maps: CrystalMaps) -> list[list[Defect]]:
    """Those of one site and kind; the largest group first."""
    ordered = sorted(maps.point_defects(), key=lambda defect: defect[:2])
    return sorted((list(group) for _, group in itertools.groupby(ordered, lambda defect: defect[:2])), key=len)[::-1]


def site_places(maps: CrystalMaps, site: int) -> int:
    """Its columns and its vacancies."""
    return len(maps.survey.sites[site].cells) + sum(d.site == site and d.row < 0 for d in maps.point_defects())


def point_defects_sentence(maps: CrystalMaps) -> str:
    clauses = []
    for group in defect_groups(maps)[:_MOST_PLACES]:
        (site, kind, *_), count = group[0], len(group)
        every, verb = site_places(maps, site), "is" if count == 1 else "are"
        share = f"{count:,} of {every:,} {SITE_NAMES[site]} {'sites' if kind == 'vacancy' else 'columns'}"
        state = "vacant"
        if kind != "vacancy":
            height = np.median([defect.height for defect in group])
            state = f"{'about ' * (count > 1)}{height:.0%} as bright as {'its' if count == 1 else 'their'} neighbours"
        clauses.append(f"{share} ({100 * count / every:.2g}%) {verb} {state}")
    return f"Point defects: {'; '.join(clauses)}." if clauses else ""


def dislocations_sentence(maps: CrystalMaps, is_misfit: bool) -> str:
    cores, unit = maps.dislocation_cores(), length_unit(maps.pixel_size_nm)
    if not cores:
        return ""
    shifts = np.array([core.burgers_px for core in cores])
    vectors = dict.fromkeys(f"{unit.scale * np.hypot(*b):.0f} {unit.name} {along(degrees_of(b))}" for b in shifts)
    kind, places = "misfit " * is_misfit + "dislocation", [place(core.x, core.y) for core in cores[:_MOST_PLACES]]
    there = f"A {kind} lies" if len(cores) == 1 else f"{spelled(len(cores))} {kind}s lie"
    where = " in the interface" * is_misfit + (", as" if len(cores) > len(places) else "") + f" at {listed(places)}"
    burgers = "a Burgers vector" if len(vectors) == 1 else "Burgers vectors"
    return f"{there}{where}, with {burgers} of {listed(list(vectors)[:_MOST_PLACES])}."


def grains_sentence(maps: CrystalMaps) -> str:
    columns = maps.survey.columns
    if columns.grain_count == 1:
        return ""
    boundaries = sorted(boundaries_of(columns), key=lambda boundary: -len(boundary.segments))
    if not boundaries:
        return f"The crystal has {columns.grain_count} grains, which do not touch."
    middle = place(*np.median(boundaries[0].segments, axis=(0, 1)))
    two = "Two grains" if columns.grain_count == 2 else f"Of {columns.grain_count} grains, two"
    return f"{two} meet about {middle} at {boundaries[0].name}."
