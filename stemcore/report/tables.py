"""Tables for people to read: named, rounded, and with lengths in pm where the pixel size is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from stemcore.analysis import Analysis
from stemcore.diagnostics.finding import evidence_text
from stemcore.models.parameters import PARAMETERS, parameter_names
from stemcore.models.settings import MODEL_TITLES


class Unit(NamedTuple):
    scale: float
    name: str

    def label(self, quantity: str) -> str:
        return f"{quantity} ({self.name})" if self.name else quantity


def length_unit(pixel_size_nm: float | None) -> Unit:
    return Unit(1000 * pixel_size_nm, "pm") if pixel_size_nm else Unit(1.0, "px")


def unit_of(analysis: Analysis, parameter: str) -> Unit:
    unit = PARAMETERS[parameter].unit
    return length_unit(analysis.windows.image.pixel_size_nm) if unit == "px" else Unit(1.0, unit)


def common_parameters(analysis: Analysis) -> list[str]:
    """Those of the paper's figure 3 that some fitted model has, alpha1 first."""
    fitted = next(iter(analysis.posteriors.values())).draws
    names = [name for name in parameter_names("spatial", analysis.settings.mends) if name in fitted]
    return sorted(names, key=lambda name: name != "alpha1")


def rounded(values: tuple[float, ...], spread: float) -> list[str]:
    """To the second significant digit of their spread."""
    decimals = int(np.clip(1 - np.floor(np.log10(spread)), 0, 12)) if spread > 0 else 3
    return [f"{value:,.{decimals}f}".replace("-", "−") for value in values]


def comparison_table(analysis: Analysis) -> pd.DataFrame:
    """The paper's table 5: each model's mean and 95% HPD interval."""
    rows = []
    for name in common_parameters(analysis):
        unit = unit_of(analysis, name)
        row = {"Parameter": unit.label(name)}
        for model, posterior in analysis.posteriors.items():
            row[MODEL_TITLES[model]] = "–"
            if found := posterior.summaries.get(name):
                values = tuple(unit.scale * value for value in (found.mean, found.hpd_low, found.hpd_high))
                row[MODEL_TITLES[model]] = "{} ({} to {})".format(*rounded(values, unit.scale * found.sd))
        rows.append(row)
    return pd.DataFrame(rows)


def parameter_table(analysis: Analysis, model: str) -> pd.DataFrame:
    rows = []
    for name, found in analysis.posteriors[model].summaries.items():
        unit = unit_of(analysis, name)
        mean, sd, low, high = rounded(tuple(unit.scale * value for value in found[:4]), unit.scale * found.sd)
        row = {"Parameter": unit.label(name), "Mean": mean, "SD": sd, "95% HPD": f"{low} to {high}"}
        row |= {
            "Bulk ESS": f"{found.ess_bulk:,.0f}",
            "Tail ESS": f"{found.ess_tail:,.0f}",
            "R-hat": f"{found.r_hat:.3f}",
        }
        if analysis.truth:
            true = analysis.truth.parameters.get(name)
            row["Truth"] = "–" if true is None else f"{unit.scale * true:g}".replace("-", "−")
        rows.append(row | {"Meaning": PARAMETERS[name].meaning})
    return pd.DataFrame(rows)


def evidence_table(analysis: Analysis) -> pd.DataFrame:
    """Empty without `ssvs`."""
    rows = [
        (MODEL_TITLES[model], *evidence_text(found.evidence))
        for model, found in analysis.posteriors.items()
        if found.evidence
    ]
    return pd.DataFrame(rows, columns=["Model", "Probability that alpha1 is not zero", "Bayes factor"])
