"""What the maps show, in sentences that come from the numbers."""

import numpy as np

from stemcore.checks.frame import unseen_sites
from stemcore.checks.locating import plain_notes
from stemcore.data.columns import SITE_NAMES, A
from stemcore.maps.averages import Mean, mean_of, planes, profile_of
from stemcore.maps.bands import Band, find_band
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.domains import Domain, Domains
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import COMPONENTS, QUANTITIES
from stemcore.present.maps.scan_words import distortion_sentence, flags_sentence
from stemcore.present.methods import how_columns_were_made
from stemcore.present.units import PERCENT, Unit, length_unit, long_unit, quantity_unit, rounded

CONVENTIONS = (
    "x runs to the right and y down. Angles and rotations are from +x towards +y, which is clockwise on the screen. "
    "An arrow points from the centre of a column's neighbours to the column. Positive strain is stretching."
)
MISTILT = (
    "A slight mistilt of the specimen shifts light and heavy columns differently, which mimics a uniform displacement "
    "and is in no error bar; differences within the frame are safer."
)
CALIBRATION = (
    "A steady drift and the pixel size stretch and shear the whole frame by up to a few percent, which is in no error "
    "bar; measure spacing, c/a and strain against a reference region of known crystal."
)
_SMALLEST_STRAIN, _SMALLEST_CONTRAST = 0.005, 0.1  # of a band of planes that is worth a sentence
_COUNTS = ("Two", "Three", "Four", "Five", "Six")
_HEADINGS = ("right", "down and right", "down", "down and left", "left", "up and left", "up", "up and right")
_LESS = {"nothing": "", "mean": " from the frame's mean", "reference": " from the reference region's mean"}


def unit_of(maps: CrystalMaps, name: str) -> Unit:
    return quantity_unit(name, maps.image.pixel_size_nm)


def _suffix(unit: Unit) -> str:
    return unit.name if unit.name in ("%", "°", "") else f" {unit.name}"


def two_digits(value: float, unit: Unit) -> str:
    return rounded((unit.scale * value,), abs(unit.scale * value))[0] + _suffix(unit)


def with_interval(mean: Mean, unit: Unit) -> str:
    value, reach = unit.scale * mean.value, unit.scale * (mean.high - mean.value)
    # A mean that was itself taken off is zero but for rounding.
    return "0" if mean.sd < 1e-7 else "{} ± {}".format(*rounded((value, reach), reach)) + _suffix(unit)


def as_precise(value: float, like: Mean, unit: Unit) -> str:
    return (
        "0"
        if like.sd < 1e-7
        else rounded((unit.scale * value,), unit.scale * (like.high - like.value))[0] + _suffix(unit)
    )


def cautions(name: str) -> list[str]:
    return {"displacement": [MISTILT], "spacing": [CALIBRATION], "strain": [CALIBRATION]}.get(
        QUANTITIES[name].group, []
    )


def wall_angle(first: Domain, second: Domain) -> float | None:
    """Between their directions, or between their axes if both alternate."""
    if first.alternation and second.alternation:
        return abs((first.alternation.axis_deg.value - second.alternation.axis_deg.value + 90) % 180 - 90)
    if first.alternation or second.alternation or not (first.is_displaced and second.is_displaced):
        return None
    return abs((first.angle_deg.value - second.angle_deg.value + 180) % 360 - 180)


def _towards(degrees: float) -> str:
    angle = round(degrees) % 360
    return f"towards {angle}° ({_HEADINGS[round(angle / 45) % 8]})"


def heading_of(maps: CrystalMaps, vector: int) -> str:
    """Of lattice vector 1 or 2."""
    dx, dy = maps.survey.columns.lattice_vectors_px[vector - 1]
    return _towards(float(np.degrees(np.arctan2(dy, dx))))


def _motion(domain: Domain, maps: CrystalMaps) -> str:
    unit = length_unit(maps.image.pixel_size_nm)
    mean = f"{with_interval(domain.size, unit)} {_towards(domain.angle_deg.value)}"
    if wave := domain.alternation:
        return (
            f"by {with_interval(wave.size, unit)} alternately either way along {round(wave.axis_deg.value) % 180}°, "
            f"repeating every {two_digits(wave.period, long_unit(maps.image.pixel_size_nm))}"
            + (f", about a mean of {mean}" if _has_a_mean(domain) else "")
        )
    bound = domain.size.value + 2.5 * max(domain.x.sd, domain.y.sd)
    return f"by {mean}" if domain.is_displaced else f"by less than {two_digits(bound, unit)}"


def _has_a_mean(domain: Domain) -> bool:
    """A part of a period leaves a small mean by itself."""
    return domain.is_displaced and not (domain.alternation and domain.size.value < domain.alternation.size.value / 4)


def _several(found: Domains, maps: CrystalMaps) -> list[str]:
    kind = "antipolar domains" if all(domain.alternation for domain in found.domains) else "domains"
    parts = [f"in {domain.share:.0%} of the area {_motion(domain, maps)}" for domain in found.domains]
    sentences = [
        f"{_COUNTS[len(parts) - 2]} {kind}.",
        f"A columns are displaced{_LESS[maps.settings.less]} {'; '.join(parts[:-1])}; and {parts[-1]}.",
    ]
    angles = [wall_angle(*(found.domains[k] for k in wall.between)) for wall in found.walls]
    if turns := [f"{angle:.0f}°" for angle in angles if angle is not None]:
        sentences.append(f"Across the wall{'s' * (len(turns) > 1)} the displacement turns by {', '.join(turns)}.")
    return sentences


def _single(found: Domains, maps: CrystalMaps, has_bands: bool) -> list[str]:
    (domain,), scatter, unit = found.domains, found.scatter, length_unit(maps.image.pixel_size_nm)
    motion = f"A columns are displaced{_LESS[maps.settings.less]} {_motion(domain, maps)}."
    if domain.alternation:
        return ["One antipolar domain.", motion]
    mean = [] if maps.settings.less == "mean" else [f"On average {motion}"]
    if scatter.is_all_noise:
        within = f"uniform to within {two_digits(scatter.most_real, unit)}"
        return [
            f"The planes differ, but the displacement is {within}."
            if has_bands
            else f"The crystal is {within} in displacement.",
            "That is the most by which displacements can vary from cell to cell, as an rms.",
            *mean,
        ]
    return [
        "No distinct domains of displacement.",
        f"Displacements vary from cell to cell by {two_digits(scatter.real, unit)} rms beyond their error bars, which "
        "is real disorder or a fault that the model does not describe.",
        *mean,
    ]


def _band(band: Band, subject: str, words: tuple[str, str]) -> str:
    size = with_interval(band.change, PERCENT).removeprefix("-")
    return (
        f"In a band of {band.planes} of the {band.all_planes} planes, about x = {band.middle[0]:.0f} and "
        f"y = {band.middle[1]:.0f} px, {subject} {size} "
        f"{words[band.change.value > 0]} than in the others."
    )


def _spacing_sentences(maps: CrystalMaps) -> tuple[list[str], bool]:
    """And whether a band was found. They are of B, since a wall between polar domains moves two planes of A apart."""
    site = maps.survey.columns.anchor
    own, fields = maps.survey.sites[site], [maps.averaged(f"spacing_{vector}", site) for vector in (1, 2)]
    bands = [band for across in (0, 1) if (band := find_band(own, fields[across], across, _SMALLEST_STRAIN))]
    if bands:
        return [_band(band, "the spacing across the planes is", ("smaller", "larger")) for band in bands], True
    parts = []
    for across, field in enumerate(fields):
        shares = [mean.sd / mean.value for mean in profile_of(field, planes(own, across))[1]]
        if shares:
            parts.append(f"± {two_digits(Z_95 * float(np.median(shares)), PERCENT)} {heading_of(maps, across + 1)}")
    return [f"No layer stands out in spacing, which for one plane is known to {' and '.join(parts)}."], False


def _height_sentences(maps: CrystalMaps) -> list[str]:
    """Of the strongest band only."""
    bands = [
        (band, f"{SITE_NAMES[site]} columns are")
        for site, own in enumerate(maps.survey.sites)
        for across in (0, 1)
        if (band := find_band(own, maps.averaged("height", site), across, _SMALLEST_CONTRAST))
    ]
    strongest = sorted(bands, key=lambda found: abs(np.log1p(max(found[0].change.value, -0.99))))[-1:]
    return [_band(band, subject, ("dimmer", "brighter")) for band, subject in strongest]


def finding_sentences(maps: CrystalMaps) -> list[str]:
    """The first is the headline."""
    for check in unseen_sites(maps.survey):
        if check.blocks_verdict:
            return [f"Not measurable in this image: the maps should not be quoted, because {check.cause}."]
    found, (spacings, is_strained), heights = maps.segmentation(), _spacing_sentences(maps), _height_sentences(maps)
    if found is None:
        first, is_shifted = _one_site(maps), False
    else:
        precision = Z_95 * float(np.nanmedian([maps.field(name, A).sds for name in COMPONENTS]))
        first = _several(found, maps) if len(found.domains) > 1 else _single(found, maps, is_strained or bool(heights))
        first.append(f"One column's displacement is known to ± {two_digits(precision, unit_of(maps, 'displacement'))}.")
        is_shifted = maps.settings.less == "nothing" and any(map(_has_a_mean, found.domains))
    count = maps.survey.columns.grain_count
    return [
        *first,
        *[f"The crystal has {count} grains, and planes are those of the largest."] * (count > 1),
        *spacings,
        *heights,
        *filter(None, [distortion_sentence(maps), flags_sentence(maps.survey.measurement)]),
        "Each ± is a 95% interval.",
        *[MISTILT] * is_shifted,
        *[CALIBRATION] * (is_strained or found is None),
    ]


def _one_site(maps: CrystalMaps) -> list[str]:
    fields, unit = [maps.averaged(f"spacing_{vector}", A) for vector in (1, 2)], unit_of(maps, "spacing_1")
    first, second = (with_interval(mean_of(field, field.defined), unit) for field in fields)
    precision = Z_95 * float(np.nanmedian([field.sds for field in fields]))
    scatter = Z_95 * float(np.sqrt(np.mean([np.nanvar(field.values) for field in fields])))
    return [
        f"One site, with spacings of {first} and {second}.",
        f"One spacing is known to ± {two_digits(precision, unit)}, and they scatter by ± {two_digits(scatter, unit)}.",
        "With one site there are no displacements.",
    ]


def map_finding(maps: CrystalMaps) -> str:
    return " ".join(finding_sentences(maps))


def map_lines(maps: CrystalMaps) -> list[str]:
    notes = (*maps.image.notes, *plain_notes(maps.survey.columns))
    return [map_finding(maps), *(f"Note: {note}" for note in notes), f"{maps.survey.columns.describe()}."]


def against_truth(maps: CrystalMaps, name: str, site: int) -> str:
    """Empty unless the image was simulated."""
    names = COMPONENTS if name == "displacement" else (name,)
    pairs = [(maps.estimates(part, site), maps.true_values(part, site)) for part in names]
    scores = np.array([(found.values - true) / found.sds for found, true in pairs if true is not None])
    if not np.isfinite(scores).any():
        return ""
    share = np.mean(np.abs(scores[np.isfinite(scores)]) < Z_95)
    return f"In this simulated image, {share:.0%} of the columns' 95% intervals hold the truth."


def map_methods(maps: CrystalMaps) -> str:
    columns, settings = maps.survey.columns, maps.settings
    where = (
        "the region {} ≤ x < {}, {} ≤ y < {} px".format(*np.array(settings.reference)[[0, 2, 1, 3]])
        if settings.reference
        else "the whole frame"
    )
    return " ".join(
        [
            *how_columns_were_made(maps.image, columns),
            f"The positions and heights of {len(maps.survey.measurement.site):,} columns were measured with stemcore "
            f"{maps.version}, by one weighted least-squares fit of the whole frame that also learned the columns' "
            "shapes, the shifts of the scan's rows, the background and the noise.",
            *filter(None, [distortion_sentence(maps, advice=False)]),
            *["Flagged columns were left out of means."] * (not maps.survey.measurement.is_sound.all()),
            *[
                f"A displacement is a column's position less the centre of its {len(columns.neighbour_steps)} nearest "
                f"columns of the other main site{_LESS[settings.less] and ', measured' + _LESS[settings.less]}."
            ]
            * bool(columns.n_b),
            "Strain was fitted to each column's nearest columns of its own site, against the "
            f"{SITE_NAMES[columns.anchor]} lattice of {where}, and is along the {settings.axes}'s axes.",
            f"Intervals come from {len(maps.survey.measurement.errors)} draws of the fit's joint errors.",
            *["Maps were smoothed by an edge-preserving estimator whose strength was learned from the data."]
            * settings.smooth,
        ]
    )
