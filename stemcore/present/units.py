"""The units that values are shown in: lengths in pm and areas in Å² where the pixel size is known."""

from typing import NamedTuple

import numpy as np

from stemcore.infer.question import DISTANCES, OFFSET, Question
from stemcore.infer.result import Result
from stemcore.maps.quantities import QUANTITIES, calibrated_unit
from stemcore.paper.parameters import PARAMETERS


class Unit(NamedTuple):
    """A unit's name, and the factor that takes pixels, fractions or counts to it."""

    scale: float
    name: str

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.name})" if self.name else quantity


PERCENT = Unit(100.0, "%")
DEGREES = Unit(1.0, "°")


def length_unit(pixel_size_nm: float | None) -> Unit:
    return Unit(1000 * pixel_size_nm, "pm") if pixel_size_nm else Unit(1.0, "px")


def long_unit(pixel_size_nm: float | None) -> Unit:
    """Return the unit for distances across the frame."""
    return Unit(pixel_size_nm, "nm") if pixel_size_nm else Unit(1.0, "px")


def quantity_unit(name: str, pixel_size_nm: float | None) -> Unit:
    """Return the unit of a question's variable. A user's own values have none that is known."""
    if name in DISTANCES:
        return long_unit(pixel_size_nm)
    if name == OFFSET:
        return length_unit(pixel_size_nm)
    if calibrated := calibrated_unit(name, pixel_size_nm):
        return Unit(calibrated.scale, calibrated.name)
    kind = QUANTITIES[name].unit if name in QUANTITIES else ""
    units = {"length": length_unit(None), "fraction": PERCENT, "degrees": DEGREES}
    return units.get(kind, Unit(1.0, kind))


def _per(top: str, bottom: str) -> str:
    each = bottom.replace("counts", "count") or "unit"
    return f"{top} per {each}".strip()


def slope_unit(question: Question, covariate: str, pixel_size_nm: float | None) -> Unit:
    """Return the unit of the response's slope on one of the question's covariates."""
    top = quantity_unit(question.response, pixel_size_nm)
    bottom = quantity_unit(covariate, pixel_size_nm)
    return Unit(top.scale / bottom.scale, _per(top.name, bottom.name))


def file_unit_of(name: str) -> str:
    """Name a variable's unit in files, which hold pixels and fractions."""
    return quantity_unit(name, None).name.replace("%", "")


def file_unit(question: Question) -> str:
    """Name the slope's unit in files."""
    return _per(file_unit_of(question.response), file_unit_of(question.covariate))


def unit_of(result: Result, parameter: str) -> Unit:
    """Return the unit in which a result's parameter is shown."""
    question = result.question
    size = result.pixel_size_nm
    if result.windows and parameter != "rho":
        unit = PARAMETERS[parameter].unit
        return length_unit(size) if unit == "px" else Unit(1.0, unit)
    units = {
        "slope": slope_unit(question, question.covariate, size),
        "broad_slope": slope_unit(question, question.covariate, size),
        "held_slope": slope_unit(question, question.hold or "", size),
        "sigma": quantity_unit(question.response, size),
        "covariate_sd": quantity_unit(question.covariate, size),
        "rho": long_unit(size),
    }
    return units.get(parameter, Unit(1.0, ""))


def decimals_for(spread: float) -> int:
    """Return the number of decimals that reaches the second significant digit of a spread."""
    return int(np.clip(1 - np.floor(np.log10(spread)), 0, 12)) if spread > 0 else 3


def rounded(values: tuple[float, ...], spread: float) -> list[str]:
    """Write values to the second significant digit of their spread."""
    decimals = decimals_for(spread)
    return [f"{value:,.{decimals}f}" for value in values]
