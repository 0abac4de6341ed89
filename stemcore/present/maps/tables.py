"""The maps' domains, means and profiles: as numbers in pixels, and rounded for people to read."""

from typing import Any

import numpy as np
import pandas as pd

from stemcore.data.columns import SITE_NAMES, A
from stemcore.maps.averages import Mean, difference_of, mean_of, profile_of, slice_details
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.domains import Domain
from stemcore.maps.field import Z_95
from stemcore.maps.patterns.compare import SUBJECTS
from stemcore.maps.quantities import COMPONENTS, LATTICE_GROUPS, QUANTITIES
from stemcore.present.maps.domain_words import core_name
from stemcore.present.maps.words import as_precise, two_digits, unit_of, with_interval
from stemcore.present.units import Unit, file_unit_of, long_unit
from stemcore.runtime.arrays import Flags, Floats

_DEGREES = Unit(1.0, "°")
_IN_UNITS = ("value", "sd", "low", "high")
SUMMARISED = (
    *COMPONENTS,
    "spacing_1",
    "spacing_2",
    "ratio",
    "strain_xx",
    "strain_yy",
    "strain_xy",
    "height",
)
_REGION_KEYS = {
    "Whole frame": "frame",
    "Reference": "reference",
    "Region 1": "1",
    "Region 2": "2",
    "2 less 1": "difference",
}


def averaged(name: str) -> tuple[str, ...]:
    """The quantities whose means stand for this one."""
    return COMPONENTS if name == "displacement" else (name,)


def _domains(maps: CrystalMaps) -> tuple[Domain, ...]:
    found = maps.segmentation()
    return found.domains if found else ()


def domain_records(maps: CrystalMaps) -> list[dict[str, float | None]]:
    records = []
    for number, domain in enumerate(_domains(maps), 1):
        wave = domain.alternation
        means = dict(
            zip(
                (*COMPONENTS, "displacement", "angle_deg"),
                (domain.x, domain.y, domain.size, domain.angle_deg),
                strict=True,
            )
        )
        record: dict[str, float | None] = {"domain": number, "share": domain.share}
        for name, mean in (means | {"alternation": wave and wave.size, "axis_deg": wave and wave.axis_deg}).items():
            record |= {name: mean.value if mean else None, f"{name}_sd": mean.sd if mean else None}
        records.append(record | {"period": wave.period if wave else None})
    return records


def domains_table(maps: CrystalMaps) -> pd.DataFrame:
    unit, rows = unit_of(maps, "displacement"), []
    for number, domain in enumerate(_domains(maps), 1):
        row = {"Domain": str(number), "Area": f"{domain.share:.0%}"}
        row |= {"A's mean in x": with_interval(domain.x, unit), "In y": with_interval(domain.y, unit)}
        if domain.is_displaced:
            row |= {"Size": with_interval(domain.size, unit), "Direction": with_interval(domain.angle_deg, _DEGREES)}
        if wave := domain.alternation:
            row |= {"Alternates by": with_interval(wave.size, unit), "Along": with_interval(wave.axis_deg, _DEGREES)}
            row["Period"] = two_digits(wave.period, long_unit(maps.pixel_size_nm))
        rows.append(row)
    return pd.DataFrame(rows).fillna("–")


def _plain_means(values: Floats, parts: dict[str, Flags], unit: Unit, ours: dict[str, Mean]) -> dict[str, str]:
    """To as many digits as ours."""
    known = {title: values[part & np.isfinite(values)] for title, part in parts.items()}
    means = {title: float(own.mean()) for title, own in known.items() if len(own)}
    if {"Region 1", "Region 2"} <= means.keys():
        means["2 less 1"] = means["Region 2"] - means["Region 1"]
    return {title: as_precise(mean, ours[title], unit) for title, mean in means.items()}


def _region_means(maps: CrystalMaps, name: str, site: int) -> tuple[dict[str, Flags], dict[str, Mean]]:
    """Over the frame, the reference and each marked region that holds the quantity; and the regions' difference."""
    field, settings = maps.averaged(name, site), maps.settings
    marked = {"Reference": settings.reference} | {f"Region {k}": region for k, region in enumerate(settings.regions, 1)}
    parts = {"Whole frame": field.defined}
    parts |= {title: maps.inside(area, site) & field.defined for title, area in marked.items() if area}
    means = {title: mean_of(field, part) for title, part in parts.items() if part.any()}
    if {"Region 1", "Region 2"} <= means.keys():
        means["2 less 1"] = difference_of(field, parts["Region 1"], parts["Region 2"])
    return parts, means


def regions_table(maps: CrystalMaps, names: tuple[str, ...], site: int, plain_fits: bool = True) -> pd.DataFrame:
    """With `plain_fits`, each displacement, spacing or strain is followed by what the locator's Gaussians give."""
    rows = []
    for name in filter(lambda name: maps.has(name, site), names):
        (parts, means), unit = _region_means(maps, name, site), unit_of(maps, name)
        label = {f"Mean over {maps.settings.name_of(site)} columns": QUANTITIES[name].title}
        rows.append(label | {title: with_interval(mean, unit) for title, mean in means.items()})
        if plain_fits and QUANTITIES[name].group in ("displacement", *LATTICE_GROUPS):
            rows.append(
                dict.fromkeys(label, "by plain Gaussian fits")
                | _plain_means(maps.plain_values(name, site), parts, unit, means)
            )
    return pd.DataFrame(rows).fillna("–")


def mean_records(maps: CrystalMaps) -> list[dict[str, Any]]:
    """Of every site, if regions are marked; in pixels and fractions."""
    return [
        {"quantity": name, "site": SITE_NAMES[site], "region": _REGION_KEYS[title]} | mean._asdict()
        for site in range(len(maps.survey.sites) * bool(maps.settings.regions))
        for name in SUMMARISED
        if maps.has(name, site)
        for title, mean in _region_means(maps, name, site)[1].items()
    ]


def pattern_records(maps: CrystalMaps) -> list[dict[str, str]]:
    """Of the two spacings, one may be uniform where the other is not."""
    records = []
    for pattern in maps.patterns():
        names = SUBJECTS[pattern.subject] if pattern.subject == "spacing" else (pattern.subject,)
        changing = pattern.changing if pattern.subject == "spacing" else [True]
        records += [
            {"quantity": name, "site": SITE_NAMES[pattern.site], "kind": pattern.kind if changes else "uniform"}
            for name, changes in zip(names, changing, strict=True)
        ]
    return records


def core_records(maps: CrystalMaps) -> list[dict[str, Any]]:
    pattern = maps.pattern("displacement", A)
    return [{"kind": core_name(core)} | core._asdict() for core in (pattern.cores if pattern else ())]


def defects_table(maps: CrystalMaps) -> pd.DataFrame:
    rows = [(SITE_NAMES[defect.site], *defect[1:-1]) for defect in maps.point_defects()]
    return pd.DataFrame(rows, columns=["site", "kind", "x", "y", "relative_height", "relative_height_sd"])


def shown_defects(maps: CrystalMaps) -> pd.DataFrame:
    rows = []
    for defect in maps.point_defects():
        height = f"{defect.height:.0%} ± {Z_95 * defect.height_sd:.0%}" if defect.row >= 0 else "–"
        rows.append((SITE_NAMES[defect.site], defect.kind, f"{defect.x:.0f}", f"{defect.y:.0f}", height))
    return pd.DataFrame(rows, columns=["Site", "Kind", "x (px)", "y (px)", "Height beside its neighbours'"])


def map_table(maps: CrystalMaps, name: str, site: int) -> pd.DataFrame:
    """What a map shows, in its units."""
    unit, (x, y) = unit_of(maps, name), maps.survey.sites[site].points.T
    table = pd.DataFrame({"site": maps.settings.name_of(site), "x": x, "y": y})
    for part in dict.fromkeys((name, *averaged(name))):
        found = maps.estimates(part, site)
        table[part], table[f"{part}_sd"] = unit.scale * found.values, unit.scale * found.sds
    return table.dropna().assign(unit=unit.name)


def profile_table(maps: CrystalMaps, name: str, site: int, along: Course) -> pd.DataFrame:
    field, slices = maps.averaged(name, site), maps.slices(site, along)
    distances, means = profile_of(field, slices)
    table = pd.DataFrame(means, columns=Mean._fields)
    table.insert(0, "distance", distances)
    if size := maps.pixel_size_nm:
        table["distance_nm"] = size * distances
        for part in Mean._fields[:4] if QUANTITIES[name].unit == "length" else ():
            table[f"{part}_pm"] = 1000 * size * table[part]
    table["plane"], table["scatter"] = slice_details(field, slices)
    return table.assign(unit=file_unit_of(name))


def profiles_table(maps: CrystalMaps, name: str, site: int, along: Course) -> pd.DataFrame:
    """All that a profile's figure shows, in its units."""
    parts = {part: profile_table(maps, part, site, along) for part in averaged(name)}
    table = pd.concat(parts, names=["quantity"]).reset_index(level=0).assign(site=SITE_NAMES[site])
    unit, far = unit_of(maps, name), long_unit(maps.pixel_size_nm)
    table = table.assign(distance=far.scale * table["distance"], distance_unit=far.name, unit=unit.name)
    table[[*_IN_UNITS, "scatter"]] *= unit.scale
    return table[["quantity", "site", "plane", "distance", "distance_unit", *_IN_UNITS, "scatter", "unit", "columns"]]


def means_table(maps: CrystalMaps, name: str, site: int) -> pd.DataFrame:
    """The numbers of `regions_table`, in its units."""
    unit = unit_of(maps, name)
    rows = [
        {"quantity": part, "site": SITE_NAMES[site], "region": title} | mean.scaled(unit.scale)._asdict()
        for part in averaged(name)
        if maps.has(part, site)
        for title, mean in _region_means(maps, part, site)[1].items()
    ]
    return pd.DataFrame(rows).assign(unit=unit.name)
