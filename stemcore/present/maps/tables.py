"""The maps' domains, means and profiles: as numbers in pixels, and rounded for people to read."""

from typing import Any

import numpy as np
import pandas as pd

from stemcore.data.columns import SITE_NAMES, A
from stemcore.maps.averages import Mean, Slices, difference_of, mean_of, profile_of, slice_details
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.domains import Domain
from stemcore.maps.field import Z_95, Field
from stemcore.maps.patterns.compare import SUBJECTS
from stemcore.maps.quantities import COMPONENTS, LATTICE_GROUPS, QUANTITIES, calibrated_unit
from stemcore.maps.settings import Area, MapSettings
from stemcore.present.maps.domain_words import core_name
from stemcore.present.maps.words import as_precise, two_digits, unit_of, with_interval
from stemcore.present.units import DEGREES, Unit, file_unit_of, long_unit
from stemcore.runtime.arrays import Flags, Floats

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
    """Return the quantities whose means stand for this one."""
    return COMPONENTS if name == "displacement" else (name,)


def _domains(maps: CrystalMaps) -> tuple[Domain, ...]:
    found = maps.segmentation()
    return found.domains if found else ()


def domain_records(maps: CrystalMaps) -> list[dict[str, float | None]]:
    """List each domain's numbers, in pixels and degrees. Those of an alternation are None where there is none."""
    records = []
    for number, domain in enumerate(_domains(maps), 1):
        wave = domain.alternation
        means = {
            "displacement_x": domain.x,
            "displacement_y": domain.y,
            "displacement": domain.size,
            "angle_deg": domain.angle_deg,
            "alternation": wave.size if wave else None,
            "axis_deg": wave.axis_deg if wave else None,
        }
        record: dict[str, float | None] = {"domain": number, "share": domain.share}
        for name, mean in means.items():
            record[name] = mean.value if mean else None
            record[f"{name}_sd"] = mean.sd if mean else None
        record["period"] = wave.period if wave else None
        records.append(record)
    return records


def domains_table(maps: CrystalMaps) -> pd.DataFrame:
    """Tabulate the domains for people to read."""
    unit = unit_of(maps, "displacement")
    rows = []
    for number, domain in enumerate(_domains(maps), 1):
        row = {
            "Domain": str(number),
            "Area": f"{domain.share:.0%}",
            "A's mean in x": with_interval(domain.x, unit),
            "In y": with_interval(domain.y, unit),
        }
        if domain.is_displaced:
            row["Size"] = with_interval(domain.size, unit)
            row["Direction"] = with_interval(domain.angle_deg, DEGREES)
        if wave := domain.alternation:
            row["Alternates by"] = with_interval(wave.size, unit)
            row["Along"] = with_interval(wave.axis_deg, DEGREES)
            row["Period"] = two_digits(wave.period, long_unit(maps.pixel_size_nm))
        rows.append(row)
    return pd.DataFrame(rows).fillna("–")


def _plain_means(values: Floats, parts: dict[str, Flags], unit: Unit, ours: dict[str, Mean]) -> dict[str, str]:
    """Write the means of the plain fits' values, to as many digits as ours have."""
    known = {title: values[part & np.isfinite(values)] for title, part in parts.items()}
    means = {title: float(own.mean()) for title, own in known.items() if len(own)}
    if {"Region 1", "Region 2"} <= means.keys():
        means["2 less 1"] = means["Region 2"] - means["Region 1"]
    return {title: as_precise(mean, ours[title], unit) for title, mean in means.items()}


def marked_regions(settings: MapSettings) -> dict[str, Area]:
    """Return the reference and the regions that the user has marked, by their titles."""
    regions: dict[str, Area] = {"Reference": settings.reference} if settings.reference else {}
    return regions | {f"Region {number}": region for number, region in enumerate(settings.regions, 1)}


def _region_columns(maps: CrystalMaps, name: str, site: int) -> dict[str, Flags]:
    """Return the columns that have the quantity, in the whole frame and in each marked region."""
    defined = maps.averaged(name, site).defined
    marked = {title: maps.inside(area, site) & defined for title, area in marked_regions(maps.settings).items()}
    return {"Whole frame": defined} | marked


def _region_means(maps: CrystalMaps, name: str, site: int) -> dict[str, Mean]:
    """Return the means over the frame and each marked region that holds the quantity, and the regions' difference."""
    field = maps.averaged(name, site)
    parts = _region_columns(maps, name, site)
    means = {title: mean_of(field, part) for title, part in parts.items() if part.any()}
    if {"Region 1", "Region 2"} <= means.keys():
        means["2 less 1"] = difference_of(field, parts["Region 1"], parts["Region 2"])
    return means


def regions_table(maps: CrystalMaps, names: tuple[str, ...], site: int, plain_fits: bool = True) -> pd.DataFrame:
    """Tabulate the regions' means for people to read.

    With `plain_fits`, each displacement, spacing or strain is followed by what the locator's Gaussians give.
    """
    heading = f"Mean over {maps.settings.name_of(site)} columns"
    rows = []
    for name in names:
        if not maps.has(name, site):
            continue
        means = _region_means(maps, name, site)
        unit = unit_of(maps, name)
        written = {title: with_interval(mean, unit) for title, mean in means.items()}
        rows.append({heading: QUANTITIES[name].title} | written)
        if plain_fits and QUANTITIES[name].group in ("displacement", *LATTICE_GROUPS):
            plain = _plain_means(maps.plain_values(name, site), _region_columns(maps, name, site), unit, means)
            rows.append({heading: "by plain Gaussian fits"} | plain)
    return pd.DataFrame(rows).fillna("–")


def mean_records(maps: CrystalMaps) -> list[dict[str, Any]]:
    """List every site's means in pixels and fractions, if regions are marked."""
    if not maps.settings.regions:
        return []
    return [
        {"quantity": name, "site": SITE_NAMES[site], "region": _REGION_KEYS[title]} | mean._asdict()
        for site in range(len(maps.survey.sites))
        for name in SUMMARISED
        if maps.has(name, site)
        for title, mean in _region_means(maps, name, site).items()
    ]


def pattern_records(maps: CrystalMaps) -> list[dict[str, str]]:
    """List each map's kind of description. Of the two spacings, one may be uniform where the other is not."""
    records = []
    for pattern in maps.patterns():
        kinds: dict[str, str] = {pattern.subject: pattern.kind}
        if pattern.subject == "spacing":
            spacings = zip(SUBJECTS["spacing"], pattern.changing, strict=True)
            kinds = {name: pattern.kind if changes else "uniform" for name, changes in spacings}
        records += [{"quantity": name, "site": SITE_NAMES[pattern.site], "kind": kind} for name, kind in kinds.items()]
    return records


def core_records(maps: CrystalMaps) -> list[dict[str, Any]]:
    pattern = maps.pattern("displacement", A)
    return [{"kind": core_name(core)} | core._asdict() for core in (pattern.cores if pattern else ())]


def defects_table(maps: CrystalMaps) -> pd.DataFrame:
    rows = [
        (SITE_NAMES[defect.site], defect.kind, defect.x, defect.y, defect.height, defect.height_sd)
        for defect in maps.point_defects()
    ]
    return pd.DataFrame(rows, columns=["site", "kind", "x", "y", "relative_height", "relative_height_sd"])


def shown_defects(maps: CrystalMaps) -> pd.DataFrame:
    rows = []
    for defect in maps.point_defects():
        height = f"{defect.height:.0%} ± {Z_95 * defect.height_sd:.0%}" if defect.row >= 0 else "–"
        rows.append((SITE_NAMES[defect.site], defect.kind, f"{defect.x:.0f}", f"{defect.y:.0f}", height))
    return pd.DataFrame(rows, columns=["Site", "Kind", "x (px)", "y (px)", "Height beside its neighbours'"])


def map_table(maps: CrystalMaps, name: str, site: int) -> pd.DataFrame:
    """Tabulate what a map shows, in its units."""
    unit = unit_of(maps, name)
    x, y = maps.survey.sites[site].points.T
    table = pd.DataFrame({"site": maps.settings.name_of(site), "x": x, "y": y})
    for part in dict.fromkeys((name, *averaged(name))):
        found = maps.estimates(part, site)
        table[part] = unit.scale * found.values
        table[f"{part}_sd"] = unit.scale * found.sds
    return table.dropna().assign(unit=unit.name)


def profile_table(maps: CrystalMaps, name: str, site: int, along: Course) -> pd.DataFrame:
    """Tabulate a profile in pixels, and also in nm, pm or Å² if the pixel size is known."""
    field = maps.averaged(name, site)
    slices = maps.slices(site, along)
    table = _slice_means(field, slices)
    if size := maps.pixel_size_nm:
        table["distance_nm"] = size * table["distance"]
        if calibrated := calibrated_unit(name, size):
            for part in _IN_UNITS:
                table[f"{part}_{calibrated.suffix}"] = calibrated.scale * table[part]
    table["plane"], table["scatter"] = slice_details(field, slices)
    table["unit"] = file_unit_of(name)
    if field.is_brightness:
        table["unshared_sd"] = _slice_means(field.unshared, slices)["sd"]
    return table


def _slice_means(field: Field, slices: Slices) -> pd.DataFrame:
    distances, means = profile_of(field, slices)
    table = pd.DataFrame(means, columns=Mean._fields)
    table.insert(0, "distance", distances)
    return table


def profiles_table(maps: CrystalMaps, name: str, site: int, along: Course) -> pd.DataFrame:
    """Tabulate all that a profile's figure shows, in its units."""
    slices = maps.slices(site, along)
    parts = {}
    for part in averaged(name):
        field = maps.averaged(part, site).unshared
        planes, scatter = slice_details(field, slices)
        parts[part] = _slice_means(field, slices).assign(plane=planes, scatter=scatter)
    table = pd.concat(parts, names=["quantity"]).reset_index(level=0).assign(site=SITE_NAMES[site])
    unit = unit_of(maps, name)
    far = long_unit(maps.pixel_size_nm)
    table = table.assign(distance=far.scale * table["distance"], distance_unit=far.name, unit=unit.name)
    table[[*_IN_UNITS, "scatter"]] *= unit.scale
    return table[["quantity", "site", "plane", "distance", "distance_unit", *_IN_UNITS, "scatter", "unit", "columns"]]


def means_table(maps: CrystalMaps, name: str, site: int) -> pd.DataFrame:
    """Tabulate the numbers of `regions_table`, in its units."""
    unit = unit_of(maps, name)
    rows = [
        {"quantity": part, "site": SITE_NAMES[site], "region": title} | mean.scaled(unit.scale)._asdict()
        for part in averaged(name)
        if maps.has(part, site)
        for title, mean in _region_means(maps, part, site).items()
    ]
    return pd.DataFrame(rows).assign(unit=unit.name)
