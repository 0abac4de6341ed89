"""The units that values are shown in: lengths in pm where the pixel size is known."""

from typing import NamedTuple

import numpy as np

from stemcore.infer.question import DISTANCES, OFFSET, Question
from stemcore.infer.result import Result
from stemcore.maps.quantities import QUANTITIES
from stemcore.paper.parameters import PARAMETERS


class Unit(NamedTuple):
    scale: float
    name: str

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.name})" if self.name else quantity


PERCENT = Unit(100.0, "%")


def length_unit(pixel_size_nm: float | None) -> Unit:
    return Unit(1000 * pixel_size_nm, "pm") if pixel_size_nm else Unit(1.0, "px")


def long_unit(pixel_size_nm: float | None) -> Unit:
    """For distances across the frame."""
    return Unit(pixel_size_nm, "nm") if pixel_size_nm else Unit(1.0, "px")


def quantity_unit(name: str, pixel_size_nm: float | None) -> Unit:
    """A user's own values have none that is known."""
    if name in DISTANCES:
        return long_unit(pixel_size_nm)
    kind = QUANTITIES[name].unit if name in QUANTITIES else "length" if name == OFFSET else ""
    others = {"fraction": PERCENT, "degrees": Unit(1.0, "°")}
    return length_unit(pixel_size_nm) if kind == "length" else others.get(kind, Unit(1.0, kind))


def slope_unit(question: Question, covariate: str, pixel_size_nm: float | None) -> Unit:
    top, bottom = (quantity_unit(name, pixel_size_nm) for name in (question.response, covariate))
    each = bottom.name.replace("counts", "count") or "unit"
    return Unit(top.scale / bottom.scale, f"{top.name} per {each}".strip())


def file_unit_of(name: str) -> str:
    return quantity_unit(name, None).name.replace("%", "")


def file_unit(question: Question) -> str:
    """Of the slope in files, which hold pixels and fractions."""
    top, bottom = map(file_unit_of, question.names[:2])
    return f"{top} per {bottom.replace('counts', 'count') or 'unit'}".strip()


def unit_of(result: Result, parameter: str) -> Unit:
    question, size = result.question, result.pixel_size_nm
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


def rounded(values: tuple[float, ...], spread: float) -> list[str]:
    """To the second significant digit of their spread."""
    decimals = int(np.clip(1 - np.floor(np.log10(spread)), 0, 12)) if spread > 0 else 3
    return [f"{value:,.{decimals}f}" for value in values]
