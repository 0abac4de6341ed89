"""The maps' domains, means and profiles: as numbers in pixels, and rounded for people to read."""

import numpy as np
import pandas as pd

from stemcore.data.columns import SITE_NAMES
from stemcore.maps.averages import Mean, difference_of, mean_of, profile_of
from stemcore.maps.crystal import Course, CrystalMaps
from stemcore.maps.domains import Domain
from stemcore.maps.quantities import COMPONENTS, QUANTITIES
from stemcore.present.maps.words import as_precise, two_digits, unit_of, with_interval
from stemcore.present.units import Unit, long_unit
from stemcore.runtime.arrays import Flags, Floats

_DEGREES = Unit(1.0, "°")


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
        row |= {"Mean in x": with_interval(domain.x, unit), "Mean in y": with_interval(domain.y, unit)}
        if domain.is_displaced:
            row |= {"Size": with_interval(domain.size, unit), "Direction": with_interval(domain.angle_deg, _DEGREES)}
        if wave := domain.alternation:
            row |= {"Alternates by": with_interval(wave.size, unit), "Along": with_interval(wave.axis_deg, _DEGREES)}
            row["Period"] = two_digits(wave.period, long_unit(maps.image.pixel_size_nm))
        rows.append(row)
    return pd.DataFrame(rows).fillna("–")


def _plain_means(values: Floats, parts: dict[str, Flags], unit: Unit, ours: dict[str, Mean]) -> dict[str, str]:
    """To as many digits as ours."""
    known = {title: values[part & np.isfinite(values)] for title, part in parts.items()}
    means = {title: float(own.mean()) for title, own in known.items() if len(own)}
    if {"Region 1", "Region 2"} <= means.keys():
        means["2 less 1"] = means["Region 2"] - means["Region 1"]
    return {title: as_precise(mean, ours[title], unit) for title, mean in means.items()}


def regions_table(maps: CrystalMaps, names: tuple[str, ...], site: int) -> pd.DataFrame:
    """The mean over the frame, the reference and each marked region, and the regions' difference.

    Each displacement, spacing or strain is followed by what the locator's Gaussians give for the same columns.
    """
    own, settings, rows = maps.survey.sites[site], maps.settings, []
    marked = {"Reference": settings.reference} | {f"Region {k}": region for k, region in enumerate(settings.regions, 1)}
    for name in filter(lambda name: maps.has(name, site), names):
        field, unit = maps.averaged(name, site), unit_of(maps, name)
        parts = {"Whole frame": field.defined} | {
            title: own.inside(at) & field.defined for title, at in marked.items() if at
        }
        means = {title: mean_of(field, part) for title, part in parts.items() if part.any()}
        if {"Region 1", "Region 2"} <= means.keys():
            means["2 less 1"] = difference_of(field, parts["Region 1"], parts["Region 2"])
        label = {f"Mean over {SITE_NAMES[site]} columns": QUANTITIES[name].title}
        rows.append(label | {title: with_interval(mean, unit) for title, mean in means.items()})
        if QUANTITIES[name].group in ("displacement", "spacing", "strain"):
            rows.append(
                dict.fromkeys(label, "by plain Gaussian fits")
                | _plain_means(maps.plain_values(name, site), parts, unit, means)
            )
    return pd.DataFrame(rows).fillna("–")


def profile_table(maps: CrystalMaps, name: str, site: int, along: Course) -> pd.DataFrame:
    distances, means = profile_of(maps.averaged(name, site), maps.slices(site, along))
    table = pd.DataFrame(means, columns=Mean._fields)
    table.insert(0, "distance", distances)
    if size := maps.image.pixel_size_nm:
        table["distance_nm"] = size * distances
        for part in Mean._fields[:4] if QUANTITIES[name].unit == "length" else ():
            table[f"{part}_pm"] = 1000 * size * table[part]
    return table


def profiles_table(maps: CrystalMaps, name: str, site: int, along: Course) -> pd.DataFrame:
    """All that a profile's figure shows."""
    parts = {part: profile_table(maps, part, site, along) for part in averaged(name)}
    return pd.concat(parts, names=["quantity"]).reset_index(level=0)
