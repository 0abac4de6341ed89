"""Domains and textures of the displacement, in sentences."""

import numpy as np

from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.domains import Domain, Domains
from stemcore.maps.patterns.compare import Pattern
from stemcore.maps.patterns.smooth import Core
from stemcore.present.maps.words import LESS_WORDS, along, listed, place, spelled, towards, two_digits, with_interval
from stemcore.present.units import length_unit, long_unit

_MOST_DESCRIBED = 3  # domains or cores in one sentence


def wall_angle(first: Domain, second: Domain) -> float | None:
    """Return the angle between two domains' directions, or their axes if both alternate; None if they have none."""
    if first.alternation and second.alternation:
        return abs((first.alternation.axis_deg.value - second.alternation.axis_deg.value + 90) % 180 - 90)
    if first.alternation or second.alternation or not (first.is_displaced and second.is_displaced):
        return None
    return abs((first.angle_deg.value - second.angle_deg.value + 180) % 360 - 180)


def motion(domain: Domain, maps: CrystalMaps) -> str:
    """Say how a domain's columns are displaced, in a phrase that opens with "by"."""
    unit = length_unit(maps.pixel_size_nm)
    if wave := domain.alternation:
        period = two_digits(wave.period, long_unit(maps.pixel_size_nm))
        return f"by {with_interval(wave.size, unit)} either way {along(wave.axis_deg.value)} with a period of {period}"
    if domain.is_displaced:
        return f"by {with_interval(domain.size, unit)} {towards(domain.angle_deg.value)}"
    return f"by less than {two_digits(domain.size.value + 2.5 * max(domain.x.sd, domain.y.sd), unit)}"


def domains_sentence(maps: CrystalMaps, found: Domains) -> str:
    displaced = f"A columns are displaced{LESS_WORDS[maps.settings.less]}"
    if len(found.domains) == 1:
        return f"One antipolar domain: {displaced} {motion(found.domains[0], maps)}."
    kind = "antipolar domains" if all(domain.alternation for domain in found.domains) else "domains"
    angles = [wall_angle(*(found.domains[k] for k in wall.between)) for wall in found.walls]
    turns = list(dict.fromkeys(f"{angle:.0f}°" for angle in angles if angle is not None))
    # With a mean taken away, the angle between the arrows is not the wall's.
    meeting = f" meet at {listed(turns)}" if turns and maps.settings.less == "nothing" else ""
    parts = [f"{motion(domain, maps)} in {domain.share:.0%}" for domain in found.domains[:_MOST_DESCRIBED]]
    parts[0] += " of the area"
    return f"{spelled(len(found.domains))} {kind}{meeting}: {displaced} {', '.join(parts[:-1])}, and {parts[-1]}."


def slips_sentence(found: Domains) -> str:
    slips = []
    for number, domain in enumerate(found.domains, 1):
        if slip := domain.slip:
            name = f"domain {number}" if len(found.domains) > 1 else "it"
            where = f"{along(slip.along_deg)} through {place(slip.x, slip.y)}"
            slips.append(f"{name} {where}, where the pattern slips by {slip.share:.2f} of a period")
    return f"A translation boundary crosses {', and another '.join(slips)}." if slips else ""


def core_name(core: Core) -> str:
    if core.winding < 0:
        return "antivortex"
    if abs(core.curl) > abs(core.divergence):
        return "vortex"
    return "source" if core.divergence > 0 else "sink"


def texture_sentence(maps: CrystalMaps, pattern: Pattern) -> str:
    displacements = f"A's displacements{LESS_WORDS[maps.settings.less]}"
    sizes = np.linalg.norm(pattern.sample.values * pattern.units, axis=1)
    size = two_digits(float(np.median(sizes)), length_unit(maps.pixel_size_nm))
    if pattern.wave:
        period = two_digits(pattern.wave.period, long_unit(maps.pixel_size_nm))
        return f"{displacements}, of about {size}, turn once every {period} {along(pattern.wave.normal_deg)}."
    if not pattern.cores:
        change = "turn" if pattern.surface and pattern.surface.turns else "change"
        return f"{displacements}, of about {size}, {change} smoothly across the frame."
    cores = [_core_phrase(core) for core in pattern.cores[:_MOST_DESCRIBED]]
    if len(pattern.cores) > _MOST_DESCRIBED:
        cores.append(f"and {len(pattern.cores) - _MOST_DESCRIBED} more")
    return f"{displacements}, of about {size}, form {'; '.join(cores)}."


def _core_phrase(core: Core) -> str:
    name = core_name(core)
    article = "an" if name == "antivortex" else "a"
    parts = [f"{article} {name} about {place(core.x, core.y)}"]
    if name == "vortex":
        parts.append("anticlockwise on the screen" if core.curl < 0 else "clockwise on the screen")
    parts.append(f"with winding number {core.winding:+d}")
    return ", ".join(parts)
