"""Tables for people to read: named, rounded, and with lengths in pm where the pixel size is known."""

import numpy as np
import pandas as pd

from stemcore.infer.question import MEANINGS
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.paper.parameters import PARAMETERS
from stemcore.present.finding import evidence_text
from stemcore.present.units import rounded, unit_of

_PROCESS_LAYER = ("alpha0", "alpha0_x", "alpha0_y", "alpha1", "sigma_A", "r", "rho")


def common_parameters(result: Result) -> list[str]:
    """Those of the paper's figure 3 that some fitted model has, the slope first."""
    fitted = result.best.draws
    if result.windows is None:
        return list(fitted)
    names = [name for name in fitted if name in _PROCESS_LAYER]
    return sorted(names, key=lambda name: name != "alpha1")


def true_values(result: Result) -> dict[str, float]:
    """Empty unless the image was simulated."""
    if result.windows is None:
        return {} if result.true_slope is None else {"slope": result.true_slope}
    return result.truth.parameters if result.truth else {}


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
        if truths := true_values(result):
            true = truths.get(name)
            row["Truth"] = "–" if true is None else f"{unit.scale * true:g}"
        rows.append(row | {"Meaning": PARAMETERS[name].meaning if result.windows else MEANINGS[name]})
    return pd.DataFrame(rows)


def column_table(result: Result) -> pd.DataFrame:
    """A row for each column that was used, unrounded and in pixels."""
    return _located_and_inferred(result) if result.windows else _as_measured(result)


def _located_and_inferred(result: Result) -> pd.DataFrame:
    table = result.columns.table()
    estimates = result.column_estimates
    if estimates is None:
        return table
    means = np.vstack([site.mean for site in estimates.sites])
    covariances = np.vstack([site.covariance for site in estimates.sites])
    for place, name in enumerate(("x", "y", "amplitude")):
        table[f"{name}_mean"], table[f"{name}_sd"] = means[:, place], np.sqrt(covariances[:, place, place])
    no_b = np.full(result.columns.n_b, np.nan)
    for place, name in enumerate(("offset_x", "offset_y", "displacement_x", "displacement_y")):
        table[f"{name}_mean"] = np.append(estimates.regressors[:, place], no_b)
        table[f"{name}_sd"] = np.append(np.sqrt(estimates.regressor_covariance[:, place, place]), no_b)
    return table


def _pair_headings(count: int) -> list[str]:
    axes = ("",) if count == 2 else ("_x", "_y")
    return [role + axis for role in ("covariate", "response") for axis in axes]


def _as_measured(result: Result) -> pd.DataFrame:
    found = result.variables
    if found is None:  # an outdated answer has only what was saved with it
        return pd.DataFrame(result.best.regressors, columns=_pair_headings(result.best.regressors.shape[1]))
    labels = dict(zip(("x", "y", "cell_i", "cell_j"), (*found.points.T, *found.cells.T), strict=True))
    for axis, part in zip(("_x", "_y") if len(found.parts) > 1 else ("",), found.parts, strict=True):
        for role, variable in zip((f"response{axis}", f"covariate{axis}", "held"), part, strict=False):
            labels |= {role: variable.values, f"{role}_sd": np.sqrt(np.mean(variable.errors**2, axis=0))}
    return pd.DataFrame({"site": result.question.site} | labels)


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
