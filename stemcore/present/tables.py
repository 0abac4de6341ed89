"""Tables for people to read: named, rounded, and with lengths in pm where the pixel size is known."""

import numpy as np
import pandas as pd

from stemcore.infer.question import MEANINGS
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES
from stemcore.paper.parameters import PARAMETERS
from stemcore.present.finding import evidence_text, scaled
from stemcore.present.units import rounded, unit_of

_PROCESS_LAYER = ("alpha0", "alpha0_x", "alpha0_y", "alpha1", "sigma_A", "r", "rho")


def common_parameters(result: Result) -> list[str]:
    """List the best model's parameters that the models are compared on (the paper's figure 3), the slope first."""
    fitted = result.best.draws
    if result.windows is None:
        return list(fitted)
    names = [name for name in fitted if name in _PROCESS_LAYER]
    return sorted(names, key=lambda name: name != "alpha1")


def true_values(result: Result) -> dict[str, float]:
    """Give the parameters' true values, of which there are none unless the image was simulated."""
    if result.windows is None:
        return {} if result.true_slope is None else {"slope": result.true_slope}
    return result.truth.parameters if result.truth else {}


def comparison_table(result: Result) -> pd.DataFrame:
    """Tabulate each model's means and 95% HPD intervals side by side, as in the paper's table 5."""
    rows = []
    for name in common_parameters(result):
        unit = unit_of(result, name)
        row = {"Parameter": unit.label(name)}
        for model, posterior in result.posteriors.items():
            row[MODEL_TITLES[model]] = "–"
            if found := posterior.summaries.get(name):
                shown = scaled(found, unit)
                mean, low, high = rounded((shown.mean, shown.hpd_low, shown.hpd_high), shown.sd)
                row[MODEL_TITLES[model]] = f"{mean} ({low} to {high})"
        rows.append(row)
    return pd.DataFrame(rows)


def parameter_table(result: Result, model: str) -> pd.DataFrame:
    """Tabulate each parameter of one model, with its diagnostics and its meaning."""
    truths = true_values(result)
    rows = []
    for name, summary in result.posteriors[model].summaries.items():
        unit = unit_of(result, name)
        shown = scaled(summary, unit)
        mean, sd, low, high = rounded((shown.mean, shown.sd, shown.hpd_low, shown.hpd_high), shown.sd)
        row = {
            "Parameter": unit.label(name),
            "Mean": mean,
            "SD": sd,
            "95% HPD": f"{low} to {high}",
            "Bulk ESS": f"{summary.ess_bulk:,.0f}",
            "Tail ESS": f"{summary.ess_tail:,.0f}",
            "R-hat": f"{summary.r_hat:.3f}",
        }
        if truths:
            row["Truth"] = f"{unit.scale * truths[name]:g}" if name in truths else "–"
        row["Meaning"] = PARAMETERS[name].meaning if result.windows else MEANINGS[name]
        rows.append(row)
    return pd.DataFrame(rows)


def column_table(result: Result) -> pd.DataFrame:
    """Tabulate each column that was used, unrounded and in pixels."""
    return _located_and_inferred(result) if result.windows else _as_measured(result)


def _located_and_inferred(result: Result) -> pd.DataFrame:
    table = result.columns.table()
    estimates = result.column_estimates
    if estimates is None:
        return table
    means = np.vstack([site.mean for site in estimates.sites])
    covariances = np.vstack([site.covariance for site in estimates.sites])
    for place, name in enumerate(("x", "y", "amplitude")):
        table[f"{name}_mean"] = means[:, place]
        table[f"{name}_sd"] = np.sqrt(covariances[:, place, place])
    blank_for_b = np.full(result.columns.n_b, np.nan)
    for place, name in enumerate(("offset_x", "offset_y", "displacement_x", "displacement_y")):
        table[f"{name}_mean"] = np.append(estimates.regressors[:, place], blank_for_b)
        table[f"{name}_sd"] = np.append(np.sqrt(estimates.regressor_covariance[:, place, place]), blank_for_b)
    return table


def _suffixes(part_count: int) -> tuple[str, ...]:
    """Give the endings of a question's headings. It has two parts if its variables are vectors."""
    return ("_x", "_y") if part_count > 1 else ("",)


def _as_measured(result: Result) -> pd.DataFrame:
    variables = result.variables
    if variables is None:  # an outdated answer has only what was saved with it
        pairs = result.best.regressors
        suffixes = _suffixes(pairs.shape[1] // 2)
        return pd.DataFrame(pairs, columns=[role + suffix for role in ("covariate", "response") for suffix in suffixes])
    x, y = variables.points.T
    cell_i, cell_j = variables.cells.T
    table = pd.DataFrame({"site": result.question.site, "x": x, "y": y, "cell_i": cell_i, "cell_j": cell_j})
    for suffix, part in zip(_suffixes(len(variables.parts)), variables.parts, strict=True):
        for heading, variable in zip((f"response{suffix}", f"covariate{suffix}", "held"), part, strict=False):
            table[heading] = variable.values
            table[f"{heading}_sd"] = np.sqrt(np.mean(variable.errors**2, axis=0))
    return table


def evidence_table(result: Result) -> pd.DataFrame:
    """Tabulate each model's evidence that alpha1 is not zero. Only a fit with `ssvs` has any."""
    rows = [
        (MODEL_TITLES[model], *evidence_text(found.evidence))
        for model, found in result.posteriors.items()
        if found.evidence
    ]
    return pd.DataFrame(rows, columns=["Model", "Probability that alpha1 is not zero", "Bayes factor"])


def acceptance_table(result: Result, model: str) -> pd.DataFrame:
    rows = [(move, f"{rate:.0%}") for move, rate in result.posteriors[model].acceptance.items()]
    return pd.DataFrame(rows, columns=["Move", "Accepted after warm-up"])
