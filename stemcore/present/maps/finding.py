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
    """The order in which sentences are given."""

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


_LAYER_WEIGHTS = {
    "displacement": Weight.DISPLACEMENT,
    "spacing": Weight.STRAINED_LAYERS,
    "height": Weight.BRIGHT_LAYERS,
}
_SMOOTH_WEIGHTS = {"displacement": Weight.DISPLACEMENT, "spacing": Weight.STRAIN, "height": Weight.THICKNESS}


class Statement(NamedTuple):
    """One sentence about the maps."""

    weight: Weight
    text: str
    quantity: str  # of the map that shows it
    site: int = A


def statements(maps: CrystalMaps) -> list[Statement]:
    """List all that the maps show, the weightiest first."""
    key = ("statements", replace(maps.settings.for_relations(), line=None), maps.pixel_size_nm)
    return remembered(maps.survey, key, lambda: _statements(maps))


def map_finding(maps: CrystalMaps) -> str:
    return " ".join(statement.text for statement in statements(maps)[:MOST_SENTENCES])


def further_sentences(maps: CrystalMaps) -> list[str]:
    return [statement.text for statement in statements(maps)[MOST_SENTENCES:]]


def may_be_mistilt(maps: CrystalMaps) -> bool:
    """Say whether all that the displacements show is a mean, which a tilted specimen shows too."""
    pattern = maps.pattern("displacement", A)
    found = maps.segmentation()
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
    found = [
        *_displacement(maps),
        *_flaws(maps, patterns),
        *_brightness(maps, patterns),
        *_uniform(maps, patterns),
        *_of_single_columns(maps),
    ]
    for pattern in patterns:
        if faint := maps.faint_mode(pattern):
            name, mode = faint
            text = mode_sentence(maps, name, pattern.site, mode)
            found.append(Statement(Weight.FAINT_MODULATION, text, _shown(pattern), pattern.site))
        if pattern.subject == "spacing" and pattern.kind != "uniform":
            found.append(_statement(maps, pattern, _weight(pattern)))
    said = [_polished(maps, statement) for statement in found if statement.text]
    if not said:
        return [Statement(Weight.UNIFORM, "There are too few columns to describe; choose a larger region.", "height")]
    return sorted(said, key=lambda statement: statement.weight)


def _polished(maps: CrystalMaps, statement: Statement) -> Statement:
    """Give a sentence its capital, and the sites the user's names."""
    text = statement.text[0].upper() + statement.text[1:]
    return statement._replace(text=words.with_elements(maps, text))


def _weight(pattern: Pattern) -> Weight:
    if pattern.layers:
        return _LAYER_WEIGHTS[pattern.subject]
    if pattern.wave:
        return Weight.MODULATION
    return _SMOOTH_WEIGHTS[pattern.subject]


def _displacement(maps: CrystalMaps) -> Iterator[Statement]:
    pattern = maps.pattern("displacement", A)
    found = maps.segmentation()
    if pattern is None or found is None:
        return
    if pattern.kind == "domains" or (pattern.kind == "modulation" and found.domains[0].alternation):
        yield Statement(Weight.POLAR, domain_words.domains_sentence(maps, found), "displacement")
        yield Statement(Weight.SLIP, domain_words.slips_sentence(found), "displacement")
    elif pattern.kind == "texture":
        weight = Weight.POLAR if pattern.cores or pattern.wave else Weight.DISPLACEMENT
        yield Statement(weight, domain_words.texture_sentence(maps, pattern), "displacement")
    elif may_be_mistilt(maps):
        size = domain_words.motion(found.domains[0], maps).removeprefix("by ")
        text = (
            "A uniform displacement cannot be told from a mistilt of the specimen, and that is all that A columns "
            f"show: {size}, uniform {_within(maps, pattern)}."
        )
        yield Statement(Weight.MISTILT, text, "displacement")
    elif pattern.kind != "uniform":
        yield _statement(maps, pattern, _weight(pattern))


def _of_single_columns(maps: CrystalMaps) -> Iterator[Statement]:
    if maps.settings.count:
        for site in range(len(maps.survey.sites)):
            weight = Weight.COUNTS if site == A or maps.has("count", site) else Weight.FURTHER_SITES
            yield Statement(weight, column_words.counts_sentence(maps, site), "count", site)
    yield Statement(Weight.TILTS, column_words.tilt_sentence(maps), "staggered_tilt_deg", B)
    yield Statement(Weight.DUMBBELLS, column_words.dumbbell_sentence(maps), "separation")
    yield Statement(Weight.SHAPES, column_words.shapes_sentence(maps), "ellipticity")


def _flaws(maps: CrystalMaps, patterns: list[Pattern]) -> Iterator[Statement]:
    text = defect_words.dislocations_sentence(maps, _are_misfit_dislocations(maps, patterns))
    yield Statement(Weight.DISLOCATIONS, text, "strain_yy")
    yield Statement(Weight.GRAINS, defect_words.grains_sentence(maps), "height")
    if groups := defect_words.defect_groups(maps):
        first, *others = groups[0]
        weight = Weight.DEFECTS if others or first.kind == "vacancy" else Weight.ONE_ODD_COLUMN
        yield Statement(weight, defect_words.point_defects_sentence(maps), "height", first.site)


def _are_misfit_dislocations(maps: CrystalMaps, patterns: list[Pattern]) -> bool:
    """Say whether every dislocation lies in an interface at which the spacing changes."""
    places = np.array([(core.x, core.y) for core in maps.dislocation_cores()])
    for pattern in patterns:
        if len(places) and pattern.subject == "spacing" and pattern.layers:
            return bool(np.all(pattern.layers.distances(pattern.sample.own, places) < _AT_THE_INTERFACE))
    return False


def _brightness(maps: CrystalMaps, patterns: list[Pattern]) -> Iterator[Statement]:
    """Describe each site's heights. Thickness shows in all alike, so the first speaks for it; layers differ."""
    said = set()
    for pattern in patterns:
        if pattern.subject == "height" and pattern.kind != "uniform":
            weight = _weight(pattern)
            is_further = weight in said and not (pattern.layers and pattern.site == B)
            yield _statement(maps, pattern, Weight.FURTHER_SITES if is_further else weight)
            said.add(weight)


def _uniform(maps: CrystalMaps, patterns: list[Pattern]) -> Iterator[Statement]:
    """Name in one sentence all that is uniform."""
    uniform = [pattern for pattern in patterns if pattern.kind == "uniform" and not maps.faint_mode(pattern)]
    if may_be_mistilt(maps):
        uniform = [pattern for pattern in uniform if pattern.subject != "displacement"]
    if not uniform:
        return
    parts = [(_name(maps, pattern), _within(maps, pattern)) for pattern in uniform if pattern.subject != "height"]
    heights = [pattern for pattern in uniform if pattern.subject == "height"]
    if heights:
        names = listed([f"{SITE_NAMES[pattern.site]}'s" for pattern in heights])
        widest = max(heights, key=lambda pattern: pattern.sample.spread)
        parts.append((f"{names} brightness", _within(maps, widest)))
    (first_name, first_within), *others = parts
    clauses = [f"{first_name} is uniform {first_within}", *(f"{name} {within}" for name, within in others)]
    if others:
        clauses[-1] = f"and {clauses[-1]}"
    yield Statement(Weight.UNIFORM, f"{', '.join(clauses)}.", _shown(uniform[0]), uniform[0].site)


def _name(maps: CrystalMaps, pattern: Pattern) -> str:
    what = {"height": "brightness", "displacement": f"displacement{LESS_WORDS[maps.settings.less]}"}
    return f"{SITE_NAMES[pattern.site]}'s {what.get(pattern.subject, pattern.subject)}"


def _unit(maps: CrystalMaps, pattern: Pattern) -> Unit:
    """Return the unit in which a pattern's sample is shown."""
    unit = length_unit(maps.pixel_size_nm)
    return unit._replace(scale=unit.scale * pattern.units[0]) if pattern.subject == "displacement" else PERCENT


def _within(maps: CrystalMaps, pattern: Pattern) -> str:
    """Say within what bounds a map is uniform."""
    sample = pattern.sample
    unit = _unit(maps, pattern)
    text = f"within ± {two_digits(sample.spread, unit)}"
    if pattern.subject == "spacing" and sample.spread < 4 * max(maps.distortion.strains):
        return f"{text} (which the scan's distortion can give)"
    if np.sum(sample.disorder**2) > _SCATTERS * np.sum(sample.noise**2):
        return f"{text} (single columns scatter by {two_digits(float(np.mean(sample.disorder)), unit)} rms)"
    return text


def _main_component(pattern: Pattern) -> int:
    """Return which of a pattern's quantities varies most, among those that change."""
    return int(np.argmax(np.where(pattern.changing, pattern.sample.values.std(axis=0), -1)))


def _shown(pattern: Pattern) -> str:
    """Return the quantity whose map shows a pattern."""
    if pattern.subject == "displacement":
        return "displacement"
    return SUBJECTS[pattern.subject][_main_component(pattern)]


def _statement(maps: CrystalMaps, pattern: Pattern, weight: Weight) -> Statement:
    return Statement(weight, _sentence(maps, pattern), _shown(pattern), pattern.site)


def _sentence(maps: CrystalMaps, pattern: Pattern) -> str:
    if pattern.layers:
        return layers_sentence(maps, pattern)
    sample = pattern.sample
    unit = _unit(maps, pattern)
    name = _name(maps, pattern)
    part = _main_component(pattern)
    if pattern.subject == "spacing":
        name += f" {along(degrees_of(sample.own.vectors[part]))}"
    if wave := pattern.wave:
        if pattern.subject == "displacement":
            name += f" in {'xy'[part]}"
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
    sample = pattern.sample
    values = pattern.surface.fitted[:, part]
    change = ""
    if pattern.subject == "displacement":
        centred = pattern.surface.fitted - pattern.surface.fitted.mean(axis=0)
        main_axis = np.linalg.svd(centred, full_matrices=False).Vh[0]
        values = centred @ main_axis
        change = f" {towards(degrees_of(main_axis))}"
    low, high = np.quantile(values, [0.02, 0.98])
    size = two_digits(high - low, unit)
    cause = _CAUSES[pattern.subject]
    if pattern.surface.degree > 1:
        highest = place(*sample.own.points[values.argmax()])
        return f"{name} changes smoothly by {size}{change}{cause}, and is highest about {highest}."
    terms = residuals(sample.surface(0), sample.own.square_points)
    course = degrees_of(np.linalg.lstsq(terms, values)[0])
    return f"{name} rises steadily by {size}{change} across the frame, going {words.heading(course)}{cause}."
