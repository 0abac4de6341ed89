"""What the maps show: a sentence for each pattern, the weightiest first. The first three are the finding."""

from collections.abc import Iterator
from dataclasses import replace
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from stemcore.checks.frame import unseen_sites
from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.patterns.compare import SUBJECTS, Pattern
from stemcore.maps.patterns.sample import residuals
from stemcore.present.maps import column_words, defect_words, domain_words, words
from stemcore.present.maps.layer_words import layers_sentence
from stemcore.present.maps.order import mode_sentence
from stemcore.present.maps.words import LESS_WORDS, along, degrees_of, listed, place, towards, two_digits
from stemcore.present.units import PERCENT, Unit, length_unit, long_unit
from stemcore.runtime.memory import remembered

MOST_SENTENCES = 3
_AT_THE_INTERFACE = 2.0  # cells
_NEGLIGIBLE = 0.002  # of a cell, which is under a picometre
_CAUSES = {"displacement": "", "height": ", as with thickness", "spacing": ", as with a strain or an uneven drift"}
_SCATTERS = 0.5  # of the variance from column to column that is not noise, for disorder to be worth a clause


class Weight(IntEnum):
    COUNTS = auto()
    POLAR = auto()
    SLIP = auto()
    GRAINS = auto()
    STRAINED_LAYERS = auto()
    DISLOCATIONS = auto()
    BRIGHT_LAYERS = auto()
    TILTS = auto()
    MODULATION = auto()
    DEFECTS = auto()
    MISTILT = auto()
    DISPLACEMENT = auto()
    FAINT_MODULATION = auto()
    DUMBBELLS = auto()
    STRAIN = auto()
    THICKNESS = auto()
    UNIFORM = auto()
    ONE_ODD_COLUMN = auto()
    FURTHER_SITES = auto()
    SHAPES = auto()


class Statement(NamedTuple):
    weight: Weight
    text: str
    quantity: str  # of the map that shows it
    site: int = A


def statements(maps: CrystalMaps) -> list[Statement]:
    key = "statements", replace(maps.settings.for_relations(), line=None), maps.pixel_size_nm
    return remembered(maps.survey, key, lambda: _statements(maps))


def map_finding(maps: CrystalMaps) -> str:
    return " ".join(statement.text for statement in statements(maps)[:MOST_SENTENCES])


def further_sentences(maps: CrystalMaps) -> list[str]:
    return [statement.text for statement in statements(maps)[MOST_SENTENCES:]]


def may_be_mistilt(maps: CrystalMaps) -> bool:
    """Whether all that the displacements show is a mean, which a tilted specimen shows too."""
    pattern, found = maps.pattern("displacement", A), maps.segmentation()
    if pattern is None or found is None or pattern.kind != "uniform" or maps.settings.less != "nothing":
        return False
    if maps.faint_mode(pattern):
        return False
    (domain,) = found.domains
    return domain.is_displaced and domain.size.value > _NEGLIGIBLE * pattern.sample.cell and not domain.alternation


def _statements(maps: CrystalMaps) -> list[Statement]:
    for check in unseen_sites(maps.survey):
        if check.blocks_verdict:
            text = f"Not measurable in this image: the maps should not be quoted, because {check.cause}."
            return [Statement(Weight.POLAR, text, "height")]
    patterns = maps.patterns()
    found = [*_displacement(maps), *_flaws(maps, patterns), *_brightness(maps, patterns), *_uniform(maps, patterns)]
    found += _of_single_columns(maps)
    for pattern in patterns:
        if faint := maps.faint_mode(pattern):
            text = mode_sentence(maps, faint[0], pattern.site, faint[1])
            found.append(Statement(Weight.FAINT_MODULATION, text, _shown(pattern), pattern.site))
        if pattern.subject == "spacing" and pattern.kind != "uniform":
            weight = Weight.STRAINED_LAYERS if pattern.layers else Weight.MODULATION if pattern.wave else Weight.STRAIN
            found.append(_statement(maps, pattern, weight))
    said = [
        own._replace(text=words.with_elements(maps, own.text[0].upper() + own.text[1:])) for own in found if own.text
    ]
    return sorted(said, key=lambda own: own.weight) or [
        Statement(Weight.UNIFORM, "There are too few columns to describe; choose a larger region.", "height")
    ]


def _displacement(maps: CrystalMaps) -> Iterator[Statement]:
    pattern, found = maps.pattern("displacement", A), maps.segmentation()
    if pattern is None or found is None:
        return
    if pattern.kind == "domains" or (pattern.kind == "modulation" and found.domains[0].alternation):
        yield Statement(Weight.POLAR, domain_words.domains_sentence(maps, found), "displacement")
        yield Statement(Weight.SLIP, domain_words.slips_sentence(found), "displacement")
    elif pattern.kind == "texture":
        weight = Weight.POLAR if pattern.cores or pattern.wave else Weight.DISPLACEMENT
        yield Statement(weight, domain_words.texture_sentence(maps, pattern), "displacement")
    elif may_be_mistilt(maps):
        text = (
            "A uniform displacement cannot be told from a mistilt of the specimen, and that is all that A columns "
            f"show: {domain_words.motion(found.domains[0], maps).removeprefix('by ')}, {_within(maps, pattern)}."
        )
        yield Statement(Weight.MISTILT, text, "displacement")
    elif pattern.kind != "uniform":
        yield _statement(maps, pattern, Weight.MODULATION if pattern.wave else Weight.DISPLACEMENT)


def _of_single_columns(maps: CrystalMaps) -> Iterator[Statement]:
    for site in range(len(maps.survey.sites) * maps.settings.count):
        weight = Weight.COUNTS if site == A or maps.has("count", site) else Weight.FURTHER_SITES
        yield Statement(weight, column_words.counts_sentence(maps, site), "count", site)
    yield Statement(Weight.TILTS, column_words.tilt_sentence(maps), "staggered_tilt_deg", B)
    yield Statement(Weight.DUMBBELLS, column_words.dumbbell_sentence(maps), "separation")
    yield Statement(Weight.SHAPES, column_words.shapes_sentence(maps), "ellipticity")


def _flaws(maps: CrystalMaps, patterns: list[Pattern]) -> Iterator[Statement]:
    places, is_misfit = np.reshape([core[:2] for core in maps.dislocation_cores()], (-1, 2)), False
    for pattern in patterns if len(places) else ():
        if pattern.subject == "spacing" and (layers := pattern.layers):
            is_misfit = bool(np.all(layers.distances(pattern.sample.own, places) < _AT_THE_INTERFACE))
    yield Statement(Weight.DISLOCATIONS, defect_words.dislocations_sentence(maps, is_misfit), "strain_yy")
    yield Statement(Weight.GRAINS, defect_words.grains_sentence(maps), "height")
    for group in defect_words.defect_groups(maps)[:1]:
        weight = Weight.DEFECTS if len(group) > 1 or group[0].kind == "vacancy" else Weight.ONE_ODD_COLUMN
        yield Statement(weight, defect_words.point_defects_sentence(maps), "height", group[0].site)


def _brightness(maps: CrystalMaps, patterns: list[Pattern]) -> Iterator[Statement]:
    """Thickness shows in every site alike, so only the first speaks for it; layers differ from site to site."""
    said = set()
    for pattern in (pattern for pattern in patterns if pattern.subject == "height" and pattern.kind != "uniform"):
        weight = Weight.BRIGHT_LAYERS if pattern.layers else Weight.MODULATION if pattern.wave else Weight.THICKNESS
        is_further = weight in said and not (pattern.layers and pattern.site == B)
        yield _statement(maps, pattern, Weight.FURTHER_SITES if is_further else weight)
        said.add(weight)


def _uniform(maps: CrystalMaps, patterns: list[Pattern]) -> Iterator[Statement]:
    uniform = [pattern for pattern in patterns if pattern.kind == "uniform" and not maps.faint_mode(pattern)]
    uniform = [own for own in uniform if not (own.subject == "displacement" and may_be_mistilt(maps))]
    heights = [pattern for pattern in uniform if pattern.subject == "height"]
    parts = [(_name(maps, own), _within(maps, own)) for own in uniform if own.subject != "height"]
    if heights:
        names = listed([f"{SITE_NAMES[pattern.site]}'s" for pattern in heights])
        parts.append((f"{names} brightness", _within(maps, max(heights, key=lambda own: own.sample.spread))))
    if parts:
        (name, within), *others = parts
        rest = [f"{name} {within.removeprefix('uniform ')}" for name, within in others]
        clauses = [f"{name} is {within}", *rest]
        text = f"{', '.join(clauses[:-1])}{', and ' * bool(rest)}{clauses[-1]}."
        yield Statement(Weight.UNIFORM, text, _shown(uniform[0]), uniform[0].site)


def _name(maps: CrystalMaps, pattern: Pattern) -> str:
    what = {"height": "brightness", "displacement": f"displacement{LESS_WORDS[maps.settings.less]}"}
    return f"{SITE_NAMES[pattern.site]}'s {what.get(pattern.subject, pattern.subject)}"


def _unit(maps: CrystalMaps, pattern: Pattern) -> Unit:
    """For the sample's values."""
    unit = length_unit(maps.pixel_size_nm)
    return unit._replace(scale=unit.scale * pattern.units[0]) if pattern.subject == "displacement" else PERCENT


def _within(maps: CrystalMaps, pattern: Pattern) -> str:
    sample, unit = pattern.sample, _unit(maps, pattern)
    text = f"uniform within ± {two_digits(sample.spread, unit)}"
    if pattern.subject == "spacing" and sample.spread < 4 * max(maps.distortion.strains):
        return f"{text} (which the scan's distortion can give)"
    if np.sum(sample.disorder**2) > _SCATTERS * np.sum(sample.noise**2):
        return f"{text} (single columns scatter by {two_digits(float(np.mean(sample.disorder)), unit)} rms)"
    return text


def _shown(pattern: Pattern) -> str:
    if pattern.subject == "displacement":
        return "displacement"
    return SUBJECTS[pattern.subject][int(np.argmax(pattern.changing * (1e-12 + pattern.sample.values.std(axis=0))))]


def _statement(maps: CrystalMaps, pattern: Pattern, weight: Weight) -> Statement:
    return Statement(weight, _sentence(maps, pattern), _shown(pattern), pattern.site)


def _sentence(maps: CrystalMaps, pattern: Pattern) -> str:
    if pattern.layers:
        return layers_sentence(maps, pattern)
    sample, unit, name = pattern.sample, _unit(maps, pattern), _name(maps, pattern)
    part = int(np.argmax(pattern.changing * (1e-12 + sample.values.std(axis=0))))
    if pattern.subject == "spacing":
        name += f" {along(degrees_of(sample.own.vectors[part]))}"
    if wave := pattern.wave:
        name += f" in {'xy'[part]}" * (pattern.subject == "displacement")
        period = two_digits(wave.period, long_unit(maps.pixel_size_nm))
        size = words.with_interval(wave.amplitudes[part], unit)
        return f"{name} swings by {size} either way, with a period of {period} {along(wave.normal_deg)}."
    if pattern.kind == "gradient":
        return _gradient_sentence(pattern, name, unit, part)
    rms = np.sqrt(sample.unexplained(sample.surface(0)))
    size = two_digits(float(np.mean(rms) if pattern.subject == "displacement" else rms[part]), unit)
    return f"{name} varies in patches, by {size} rms beyond its errors, and no simple description fits."


def _gradient_sentence(pattern: Pattern, name: str, unit: Unit, part: int) -> str:
    assert pattern.surface is not None
    sample, values, change = pattern.sample, pattern.surface.fitted[:, part], ""
    if pattern.subject == "displacement":
        centred = pattern.surface.fitted - pattern.surface.fitted.mean(axis=0)
        axis = np.linalg.svd(centred, full_matrices=False)[2][0]
        values, change = centred @ axis, f" {towards(degrees_of(axis))}"
    low, high = np.quantile(values, [0.02, 0.98])
    size, cause = two_digits(high - low, unit), _CAUSES[pattern.subject]
    if pattern.surface.degree > 1:
        highest = place(*sample.own.points[values.argmax()])
        return f"{name} changes smoothly by {size}{change}{cause}, and is highest about {highest}."
    terms = residuals(sample.surface(0), sample.own.points)
    course = degrees_of(np.linalg.lstsq(terms, values)[0])
    return f"{name} rises steadily by {size}{change} across the frame, going {words.heading(course)}{cause}."
