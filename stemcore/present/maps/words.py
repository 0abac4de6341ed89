"""The phrases that sentences about maps are made of, and what holds of every map."""

import re

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.data.pixels import with_sides
from stemcore.maps.averages import Mean, mean_from, mean_of
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import COMPONENTS, LATTICE_GROUPS, POSITION, QUANTITIES
from stemcore.measure.shapes import ELLIPSE
from stemcore.present.maps.scan_words import distortion_sentence
from stemcore.present.methods import how_columns_were_made
from stemcore.present.units import Unit, length_unit, quantity_unit, rounded
from stemcore.runtime.arrays import Floats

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
INTERVALS = 'Each ± is a 95% interval; "uniform within" bounds 95% of the means over three by three cells.'
_ROUND = 1.02  # an ellipticity that is not worth a word
# A capital letter where it names a site, and is not the article.
_SITE = re.compile(
    r"\b[A-L](?='s\b| (?:columns?|sites?|plane|neighbours?|form)\b|(?:,| and) [A-L]\b|:)|(?<=\b[A-L] and )[A-L]\b"
)
_ON_AXIS = 10.0  # degrees
_ROUNDING = 1e-7  # a mean that was itself taken off has an sd of zero, but for rounding
_PAPER = "Miller et al., arXiv:1910.14195"
_COUNTING = "after Van Aert et al., Nature 470, 374"
_COUNTS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_HEADINGS = ("right", "down and right", "down", "down and left", "left", "up and left", "up", "up and right")
LESS_WORDS = {"nothing": "", "mean": " from the frame's mean", "reference": " from the reference region's mean"}


def unit_of(maps: CrystalMaps, name: str) -> Unit:
    return quantity_unit(name, maps.pixel_size_nm)


def _suffix(unit: Unit) -> str:
    return unit.name if unit.name in ("%", "°", "") else f" {unit.name}"


def two_digits(value: float, unit: Unit) -> str:
    """Write a value to two significant digits, with its unit."""
    shown = unit.scale * value
    (digits,) = rounded((shown,), abs(shown))
    return digits + _suffix(unit)


def with_interval(mean: Mean, unit: Unit) -> str:
    """Write a mean ± half its 95% interval, or with the ends of a lopsided one, and its unit."""
    if mean.sd < _ROUNDING:
        return "0"
    reach = unit.scale * (mean.high - mean.value)
    if not np.isclose(mean.high - mean.value, mean.value - mean.low, rtol=0.01, atol=0):
        value, low, high = rounded((unit.scale * mean.value, unit.scale * mean.low, unit.scale * mean.high), reach)
        return f"{value} ({low} to {high}){_suffix(unit)}"
    return " ± ".join(rounded((unit.scale * mean.value, reach), reach)) + _suffix(unit)


def as_precise(value: float, like: Mean, unit: Unit) -> str:
    """Write a value to as many decimals as `with_interval` gives a mean."""
    if like.sd < _ROUNDING:
        return "0"
    (digits,) = rounded((unit.scale * value,), unit.scale * (like.high - like.value))
    return digits + _suffix(unit)


def frame_mean(maps: CrystalMaps, name: str, site: int) -> str:
    """Write a quantity's mean over the whole frame, with its interval."""
    field = maps.averaged(name, site)
    return with_interval(mean_of(field, field.defined), unit_of(maps, name))


def cautions(name: str, is_calibrated: bool = False) -> list[str]:
    """List what no error bar of this quantity covers."""
    group = QUANTITIES[name].group
    if group == "displacement":
        return [MISTILT]
    if group in LATTICE_GROUPS and not is_calibrated:
        return [CALIBRATION]
    return []


def uncapitalised(title: str) -> str:
    return title[0].lower() + title[1:]


def listed(parts: list[str]) -> str:
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else "".join(parts)


def spelled(count: int) -> str:
    return _COUNTS[count] if count < len(_COUNTS) else f"{count:,}"


def degrees_of(vector: Floats) -> float:
    return float(np.degrees(np.arctan2(vector[1], vector[0])))


def heading(degrees: float) -> str:
    return _HEADINGS[round(degrees / 45) % 8]


def towards(degrees: float) -> str:
    return f"towards {round(degrees) % 360}° ({heading(degrees)})"


def axis_of(degrees: float) -> str | None:
    """Return "x" or "y" if the direction is about along that axis, or else None."""
    off_axis = abs((degrees + 45) % 90 - 45)
    if off_axis >= _ON_AXIS:
        return None
    return "x" if round(degrees / 90) % 2 == 0 else "y"


def along(degrees: float) -> str:
    axis = axis_of(degrees)
    return f"along {axis}" if axis else f"along {round(degrees) % 180}°"


def place(x: float, y: float) -> str:
    return f"({x:.0f}, {y:.0f})"


def heading_of(maps: CrystalMaps, vector: int) -> str:
    """Say which way lattice vector 1 or 2 points, after its name if the user has given one."""
    name = "".join(maps.settings.directions[vector - 1 : vector])
    return f"{name} {towards(degrees_of(maps.survey.columns.square_vectors[vector - 1]))}".strip()


def with_elements(maps: CrystalMaps, text: str) -> str:
    """Put the names that the user has given in place of the sites' letters."""
    if not maps.settings.elements:
        return text
    return _SITE.sub(lambda letter: maps.settings.name_of(SITE_NAMES.index(letter[0])), text)


def known_cell_sentence(maps: CrystalMaps) -> str:
    """Say what a calibration on a known cell did, if there was one."""
    cell = maps.survey.known_cell(maps.settings)
    constants = maps.settings.lattice_constant
    if cell is None or not isinstance(constants, tuple):
        return ""
    if len(constants) > 1:
        given = "{:g} × {:g} pm at {:g}°".format(*constants)
    elif cell.shape is None:
        given = f"{constants[0]:g} pm"
    else:
        given = f"{constants[0]:g} pm, taken as square"
    size = f"{with_sides(1000 * cell.pixel_size_nm, maps.survey.columns.pixel_sides):.4g} pm"
    if maps.image.pixel_size_nm:
        size += f" ({cell.pixel_size_nm / maps.image.pixel_size_nm - 1:+.1%} on the stated size)"
    if cell.shape:
        shear = f"a shear of {abs(cell.shear_deg):.2f}° and a stretch of {abs(cell.stretch):.1%} were taken out"
    else:
        shear = "any shear is left in, since the angle was not given"
    whose = "reference" if maps.settings.reference else "frame"
    return f"Lengths were calibrated on the {whose}'s cell of {given}: a pixel is {size}, and {shear}."


def c_axis_sentence(maps: CrystalMaps) -> str:
    """Say which direction c is, if the cell has a c/a."""
    if not maps.survey.could_have("ratio", A):
        return ""
    return maps.survey.c_axis(maps.settings).describe(maps.survey.columns.square_vectors)


def geometry_sentence(maps: CrystalMaps) -> str:
    """Give A's mean place among its neighbours, where no symmetry fixes it."""
    if maps.survey.has_ideal_places:
        return ""
    own = maps.survey.sites[A]
    positions = maps.survey.squared.columns[:, POSITION]
    used = own.is_surrounded & (own.grain == 0)
    bonds = (positions[own.places[used], None] - positions[own.around[used]]).mean(axis=0)
    bonds = bonds[np.argsort(np.linalg.norm(bonds, axis=1))]
    unit = length_unit(maps.pixel_size_nm)
    lengths = rounded(tuple(unit.scale * np.linalg.norm(bonds, axis=1)), unit.scale)
    if maps.survey.columns.is_evenly_surrounded:
        shape = f"A's B neighbours are {listed(lengths)} {unit.name} away"
    else:
        shape = f"A's nearest B column is {lengths[0]} {unit.name} away, {along(degrees_of(bonds[0]))}"
    return f"{shape}. That is the crystal's geometry, so displacements are from A's mean place among them."


def probe_sentence(maps: CrystalMaps) -> str:
    """Give the part of their ellipses that the main sites have in common, unless it is negligible."""
    if not maps.survey.could_have("width", A):
        return ""
    main_sites = range(len(maps.survey.sites))[: B + 1]
    ellipses = np.array([maps.survey.shapes(site).shared[:, ELLIPSE] @ (1, 1j) for site in main_sites])
    doubled_angle = float(np.angle(ellipses[:, 0].sum()))
    sizes = (ellipses * np.exp(-1j * doubled_angle)).real  # (sites, 1 + draws)
    shared = sizes[sizes[:, 0].argmin()]
    ratios = (1 + shared) / (1 - shared)
    ellipticity = mean_from(ratios[0], ratios[1:] - ratios[0], 0)
    if ellipticity.low < _ROUND:
        return ""
    size = with_interval(ellipticity, unit_of(maps, "ellipticity"))
    direction = along(float(np.degrees(doubled_angle)) / 2)
    return f"All columns share an ellipticity of {size} {direction}, which the probe or a mistilt can give."


def against_truth(maps: CrystalMaps, name: str, site: int) -> str:
    """Say how many of the columns' intervals hold the truth, if the image was simulated."""
    names = COMPONENTS if name == "displacement" else (name,)
    pairs = [(maps.estimates(part, site), maps.true_values(part, site)) for part in names]
    scores = np.array([(found.values - true) / found.sds for found, true in pairs if true is not None])
    if not np.isfinite(scores).any():
        return ""
    share = np.mean(np.abs(scores[np.isfinite(scores)]) < Z_95)
    return f"In this simulated image, {share:.0%} of the columns' 95% intervals hold the truth."


def map_methods(maps: CrystalMaps) -> str:
    """Write the methods paragraph for these maps."""
    measurement = maps.survey.measurement
    sentences = [
        *how_columns_were_made(maps.image, maps.survey.columns),
        f"The positions and heights of {len(measurement.site):,} columns were measured with stemcore "
        f"{maps.version}, by one weighted least-squares fit of the whole frame that also learned the columns' "
        "shapes, the shifts of the scan's rows, the background and the noise.",
        distortion_sentence(maps, advice=False),
        known_cell_sentence(maps),
    ]
    if not measurement.is_unflagged.all():
        sentences.append("Flagged columns were left out of means.")
    sentences += [
        _displacement_method(maps),
        geometry_sentence(maps),
        _strain_method(maps),
        c_axis_sentence(maps),
        f"Intervals come from {len(measurement.errors)} draws of the fit's joint errors.",
    ]
    if maps.settings.smooth:
        sentences.append("Maps were smoothed by an edge-preserving estimator whose strength was learned from the data.")
    if maps.has_counts:
        sentences.append(f"Atoms were counted by a mixture model of the integrated intensities ({_COUNTING}).")
    sentences.append(f"stemcore builds on {_PAPER}.")
    return with_elements(maps, " ".join(sentence for sentence in sentences if sentence))


def _displacement_method(maps: CrystalMaps) -> str:
    columns = maps.survey.columns
    if not columns.n_b:
        return ""
    text = (
        f"A displacement is a column's position less the centre of its {len(columns.neighbour_steps)} nearest "
        "columns of the other main site"
    )
    if maps.settings.less != "nothing":
        text += f", measured{LESS_WORDS[maps.settings.less]}"
    return f"{text}."


def _strain_method(maps: CrystalMaps) -> str:
    settings = maps.settings
    corners = f"the nearest {SITE_NAMES[maps.survey.corner_site(settings)]} columns"
    if settings.corners:
        corners += ", which were chosen as its corners"
    reference = "the whole frame"
    if settings.reference:
        x0, y0, x1, y1 = settings.reference
        reference = f"the region {x0:g} ≤ x < {x1:g}, {y0:g} ≤ y < {y1:g} px"
    return (
        f"The cell's strain was fitted to {corners}, against the lattice of {reference}, and is along the "
        f"{settings.axes}'s axes."
    )
