"""The phrases that sentences about maps are made of, and what holds of every map."""

import re

import numpy as np

from stemcore.checks.locating import plain_notes
from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.maps.averages import Mean, mean_from
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.field import Z_95
from stemcore.maps.quantities import COMPONENTS, LATTICE_GROUPS, QUANTITIES
from stemcore.present.maps.scan_words import distortion_sentence, flags_sentence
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
_SITE = re.compile(
    r"\b[A-L](?='s\b| (?:columns?|sites?|plane|neighbours?|form)\b|(?:,| and) [A-L]\b|:)|(?<=\b[A-L] and )[A-L]\b"
)
_ON_AXIS = 10.0  # degrees
_PAPER, _COUNTING = "Miller et al., arXiv:1910.14195", "after Van Aert et al., Nature 470, 374"
_COUNTS = ("no", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_HEADINGS = ("right", "down and right", "down", "down and left", "left", "up and left", "up", "up and right")
LESS_WORDS = {"nothing": "", "mean": " from the frame's mean", "reference": " from the reference region's mean"}


def unit_of(maps: CrystalMaps, name: str) -> Unit:
    return quantity_unit(name, maps.pixel_size_nm)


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


def cautions(name: str, is_calibrated: bool = False) -> list[str]:
    group = QUANTITIES[name].group
    return [MISTILT] * (group == "displacement") + [CALIBRATION] * (group in LATTICE_GROUPS and not is_calibrated)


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
    """The name of an axis, if the direction is about along one."""
    return "xy"[round(degrees / 90) % 2] if abs((degrees + 45) % 90 - 45) < _ON_AXIS else None


def along(degrees: float) -> str:
    return f"along {axis_of(degrees) or f'{round(degrees) % 180}°'}"


def place(x: float, y: float) -> str:
    return f"({x:.0f}, {y:.0f})"


def heading_of(maps: CrystalMaps, vector: int) -> str:
    """Of lattice vector 1 or 2."""
    name = "".join(maps.settings.directions[vector - 1 : vector])
    return f"{name} {towards(degrees_of(maps.survey.columns.lattice_vectors_px[vector - 1]))}".strip()


def with_elements(maps: CrystalMaps, text: str) -> str:
    """With the names that the user has given in place of the sites' letters."""
    if not maps.settings.elements:
        return text
    return _SITE.sub(lambda letter: maps.settings.name_of(SITE_NAMES.index(letter[0])), text)


def known_cell_sentence(maps: CrystalMaps) -> str:
    cell, constants = maps.survey.known_cell(maps.settings), maps.settings.lattice_constant
    if cell is None or not isinstance(constants, tuple):
        return ""
    given = "{:g} × {:g} pm at {:g}°".format(*constants) if len(constants) > 1 else f"{constants[0]:g} pm"
    given += ", taken as square" * (len(constants) == 1 and cell.shape is not None)
    stated = maps.image.pixel_size_nm
    size = f"{1000 * cell.pixel_size_nm:.4g} pm" + (
        f" ({cell.pixel_size_nm / stated - 1:+.1%} on the stated size)" if stated else ""
    )
    rest = f"a shear of {abs(cell.shear_deg):.2f}° and a stretch of {abs(cell.stretch):.1%} were taken out"
    return (
        f"Lengths were calibrated on the {'reference' if maps.settings.reference else 'frame'}'s cell of {given}: a "
        f"pixel is {size}, and {rest if cell.shape else 'any shear is left in, since the angle was not given'}."
    )


def c_axis_sentence(maps: CrystalMaps) -> str:
    """Say which direction c is, if the cell has a c/a."""
    if not maps.survey.could_have("ratio", A):
        return ""
    return maps.survey.c_axis(maps.settings).describe(maps.survey.columns.lattice_vectors_px)


def geometry_sentence(maps: CrystalMaps) -> str:
    columns, unit = maps.survey.columns, length_unit(maps.pixel_size_nm)
    if maps.survey.has_ideal_places:
        return ""
    own, found = maps.survey.sites[A], maps.survey.measurement.columns
    at = own.is_surrounded & (own.grain == 0)
    bonds = (found[own.places[at], None, :2] - found[own.around[at], :2]).mean(axis=0)
    bonds = bonds[np.argsort(np.linalg.norm(bonds, axis=1))]
    lengths = [rounded((unit.scale * length,), unit.scale)[0] for length in np.linalg.norm(bonds, axis=1)]
    shape = f"A's B neighbours are {listed(lengths)} {unit.name} away"
    if not columns.is_evenly_surrounded:
        shape = f"A's nearest B column is {lengths[0]} {unit.name} away, {along(degrees_of(bonds[0]))}"
    return f"{shape}. That is the crystal's geometry, so displacements are from A's mean place among them."


def probe_sentence(maps: CrystalMaps) -> str:
    if not maps.survey.could_have("width", A):
        return ""
    sites = [maps.survey.shapes(site) for site in range(len(maps.survey.sites))]
    # The part of their ellipses that the two main sites have in common, and the same with each draw of the errors.
    ellipses = np.array([own.shared[:, 1:] @ (1, 1j) for own in sites[: B + 1]])
    heading = np.exp(1j * np.angle(ellipses[:, 0].sum()))
    sizes = (ellipses / heading).real
    shared = sizes[sizes[:, 0].argmin()]
    ratios = (1 + shared) / (1 - shared)
    if (ratio := mean_from(ratios[0], ratios[1:] - ratios[0], 0)).low < _ROUND:
        return ""
    size, direction = with_interval(ratio, unit_of(maps, "ellipticity")), along(float(np.angle(heading, deg=True)) / 2)
    return f"All columns share an ellipticity of {size} {direction}, which the probe or a mistilt can give."


def map_notes(maps: CrystalMaps) -> list[str]:
    """How the maps were made from this image; nothing here is a reason for doubt."""
    # The finding has the grains and the vacancies.
    located = [note for note in plain_notes(maps.survey.columns) if not note.startswith(("Grain", "Vacancies"))]
    own = (
        known_cell_sentence(maps),
        geometry_sentence(maps),
        probe_sentence(maps),
        distortion_sentence(maps),
        flags_sentence(maps.survey.measurement),
    )
    return [*maps.image.notes, *(with_elements(maps, note) for note in (*located, *own) if note)]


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
    less = LESS_WORDS[settings.less]
    where = (
        "the region {} ≤ x < {}, {} ≤ y < {} px".format(*np.array(settings.reference)[[0, 2, 1, 3]])
        if settings.reference
        else "the whole frame"
    )
    text = " ".join(
        [
            *how_columns_were_made(maps.image, columns),
            f"The positions and heights of {len(maps.survey.measurement.site):,} columns were measured with stemcore "
            f"{maps.version}, by one weighted least-squares fit of the whole frame that also learned the columns' "
            "shapes, the shifts of the scan's rows, the background and the noise.",
            *filter(None, [distortion_sentence(maps, advice=False), known_cell_sentence(maps)]),
            *["Flagged columns were left out of means."] * (not maps.survey.measurement.is_unflagged.all()),
            *[
                f"A displacement is a column's position less the centre of its {len(columns.neighbour_steps)} nearest "
                f"columns of the other main site{less and ', measured' + less}."
            ]
            * bool(columns.n_b),
            *filter(None, [geometry_sentence(maps)]),
            f"The cell's strain was fitted to the nearest {SITE_NAMES[maps.survey.corner_site(settings)]} columns"
            f"{', which were chosen as its corners' if settings.corners else ''}, against the lattice of {where}, and "
            f"is along the {settings.axes}'s axes.",
            *filter(None, [c_axis_sentence(maps)]),
            f"Intervals come from {len(maps.survey.measurement.errors)} draws of the fit's joint errors.",
            *["Maps were smoothed by an edge-preserving estimator whose strength was learned from the data."]
            * settings.smooth,
            *[f"Atoms were counted by a mixture model of the integrated intensities ({_COUNTING})."] * maps.has_counts,
            f"stemcore builds on {_PAPER}.",
        ]
    )
    return with_elements(maps, text)
