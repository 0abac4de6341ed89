"""Tables for people to read: named, rounded, and with lengths in pm where the pixel size is known."""

import pandas as pd

from stemcore.diagnostics.finding import evidence_text
from stemcore.models.parameters import PARAMETERS, parameter_names
from stemcore.models.relation.question import MEANINGS
from stemcore.models.relation.result import RelationResult
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES
from stemcore.present.units import rounded, unit_of

Fitted = Result | RelationResult


def common_parameters(result: Fitted) -> list[str]:
    """Those of the paper's figure 3 that some fitted model has, the slope first."""
    fitted = next(iter(result.posteriors.values())).draws
    if isinstance(result, RelationResult):
        return list(fitted)
    names = [name for name in parameter_names("spatial", result.settings.mends) if name in fitted]
    return sorted(names, key=lambda name: name != "alpha1")


def true_values(result: Fitted) -> dict[str, float]:
    """Empty unless the image was simulated."""
    if isinstance(result, RelationResult):
        return {} if result.true_slope is None else {"slope": result.true_slope}
    return result.truth.parameters if result.truth else {}


def comparison_table(result: Fitted) -> pd.DataFrame:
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


def parameter_table(result: Fitted, model: str) -> pd.DataFrame:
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
        rows.append(
            row | {"Meaning": MEANINGS[name] if isinstance(result, RelationResult) else PARAMETERS[name].meaning}
        )
    return pd.DataFrame(rows)


def evidence_table(result: Result) -> pd.DataFrame:
    """Empty without `ssvs`."""
    rows = [
        (MODEL_TITLES[model], *evidence_text(found.evidence))
        for model, found in result.posteriors.items()
        if found.evidence
    ]
    return pd.DataFrame(rows, columns=["Model", "Probability that alpha1 is not zero", "Bayes factor"])


def acceptance_table(result: Fitted, model: str) -> pd.DataFrame:
    rows = [(move, f"{rate:.0%}") for move, rate in result.posteriors[model].acceptance.items()]
    return pd.DataFrame(rows, columns=["Move", "Accepted after warm-up"])
