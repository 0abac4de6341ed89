"""Tables for people to read: named, rounded, and with lengths in pm where the pixel size is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stemcore.diagnostics.finding import evidence_text
from stemcore.models.parameters import PARAMETERS, parameter_names
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES


class Unit(NamedTuple):
    scale: float
    name: str

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.name})" if self.name else quantity


def length_unit(pixel_size_nm: float | None) -> Unit:
    return Unit(1000 * pixel_size_nm, "pm") if pixel_size_nm else Unit(1.0, "px")


def unit_of(result: Result, parameter: str) -> Unit:
    unit, pixel_size_nm = PARAMETERS[parameter].unit, result.windows.image.pixel_size_nm
    if parameter == "rho" and pixel_size_nm:  # it spans many cells
        return Unit(pixel_size_nm, "nm")
    return length_unit(pixel_size_nm) if unit == "px" else Unit(1.0, unit)


def common_parameters(result: Result) -> list[str]:
    """Those of the paper's figure 3 that some fitted model has, alpha1 first."""
    fitted = next(iter(result.posteriors.values())).draws
    names = [name for name in parameter_names("spatial", result.settings.mends) if name in fitted]
    return sorted(names, key=lambda name: name != "alpha1")


def rounded(values: tuple[float, ...], spread: float) -> list[str]:
    """To the second significant digit of their spread."""
    decimals = int(np.clip(1 - np.floor(np.log10(spread)), 0, 12)) if spread > 0 else 3
    return [f"{value:,.{decimals}f}".replace("-", "−") for value in values]


def comparison_table(result: Result) -> pd.DataFrame:
    """The paper's table 5: each model's mean and 95% HPD interval."""
    rows = []
    for name in common_parameters(result):
        unit = unit_of(result, name)
        row = {"Parameter": unit.label(name)}
        for model, posterior in result.posteriors.items():
            row[MODEL_TITLES[model]] = "–"
            if found := posterior.summaries.get(name):
                values = tuple(unit.scale * value for value in (found.mean, found.hpd_low, found.hpd_high))
                row[MODEL_TITLES[model]] = "{} ({} to {})".format(*rounded(values, unit.scale * found.sd))
        rows.append(row)
    return pd.DataFrame(rows)


def parameter_table(result: Result, model: str) -> pd.DataFrame:
    rows = []
    for name, found in result.posteriors[model].summaries.items():
        unit = unit_of(result, name)
        mean, sd, low, high = rounded(tuple(unit.scale * value for value in found[:4]), unit.scale * found.sd)
        row = {"Parameter": unit.label(name), "Mean": mean, "SD": sd, "95% HPD": f"{low} to {high}"}
        row |= {
            "Bulk ESS": f"{found.ess_bulk:,.0f}",
            "Tail ESS": f"{found.ess_tail:,.0f}",
            "R-hat": f"{found.r_hat:.3f}",
        }
        if result.truth:
            true = result.truth.parameters.get(name)
            row["Truth"] = "–" if true is None else f"{unit.scale * true:g}".replace("-", "−")
        rows.append(row | {"Meaning": PARAMETERS[name].meaning})
    return pd.DataFrame(rows)


def evidence_table(result: Result) -> pd.DataFrame:
    """Empty without `ssvs`."""
    rows = [
        (MODEL_TITLES[model], *evidence_text(found.evidence))
        for model, found in result.posteriors.items()
        if found.evidence
    ]
    return pd.DataFrame(rows, columns=["Model", "Probability that alpha1 is not zero", "Bayes factor"])


def acceptance_table(result: Result, model: str) -> pd.DataFrame:
    rows = [(move, f"{rate:.0%}") for move, rate in result.posteriors[model].acceptance.items()]
    return pd.DataFrame(rows, columns=["Move", "Accepted after warm-up"])
