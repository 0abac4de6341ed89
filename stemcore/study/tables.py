"""A study's tables for people to read, with the paper's figures beside ours."""

from typing import Any

import pandas as pd

from stemcore.infer.convergence import ROUGH_ESS, ROUGH_RHAT
from stemcore.infer.settings import MODEL_TITLES, describe_preset
from stemcore.present.questions import describe_question
from stemcore.present.units import rounded
from stemcore.study.published import with_published
from stemcore.study.results import StudyResult

_HEADINGS = {
    "bias": ("Bias", "Paper's"),
    "mean_sd": ("Mean sd", "Paper's sd"),
    "coverage": ("Cover %", "Paper's %"),
    "mse": ("MSE", "Paper's MSE"),
}


def _our_figure(row: dict[str, Any], statistic: str) -> str:
    value = row[statistic]
    error = row[f"{statistic}_se"]
    if statistic == "coverage":
        return f"{value:.0f} ({error:.0f})"
    if statistic != "mean_sd" and error > 0:
        return "{} ({})".format(*rounded((value, error), 5 * error))
    return f"{value:.3g}"


def _papers_figure(value: float) -> str:
    return "" if pd.isna(value) else f"{value:g}".replace("-", "−")


def _scores(result: StudyResult, setting: str, model: str) -> dict[str, str]:
    """Say how often the verdict was "found", and how well single displacements were measured."""
    fits = result.alpha1[(result.alpha1["setting"] == setting) & (result.alpha1["model"] == model)]
    scores = {"Found %": ""}
    if fits["verdict"].notna().any():
        scores["Found %"] = f"{100 * (fits['verdict'] == 'found').mean():.0f}"
    if not result.question:
        rms = (fits["displacement_rms"] ** 2).mean() ** 0.5
        scores["Displacement rms (px)"] = "" if pd.isna(rms) else f"{rms:.3f}"
        scores["Its cover %"] = "" if pd.isna(rms) else f"{fits['displacement_coverage'].mean():.0f}"
    return scores


def readable_table(result: StudyResult, setting: str | None = None) -> pd.DataFrame:
    """Tabulate the slope in every setting, or every parameter in one. Monte Carlo standard errors are in brackets."""
    table = with_published(result)
    if setting is None:
        table = table[table["parameter"].isin(result.slopes["parameter"])]
    else:
        table = table[table["setting"] == setting]
    order = list(dict.fromkeys(table["parameter"]))
    rows = []
    for row in sorted(table.to_dict("records"), key=lambda row: order.index(row["parameter"])):
        if setting is None:
            shown = {"Setting": row["setting"]}
        else:
            shown = {"Parameter": row["parameter"], "Truth": f"{row['truth']:.4g}"}
        shown["Model"] = MODEL_TITLES.get(row["model"], row["model"]).removesuffix(" regression")
        for statistic, (our_heading, papers_heading) in _HEADINGS.items():
            shown[our_heading] = _our_figure(row, statistic)
            if table[f"paper_{statistic}"].notna().any():
                shown[papers_heading] = _papers_figure(row[f"paper_{statistic}"])
        if setting is None and result.alpha1["verdict"].notna().any():
            shown |= _scores(result, row["setting"], row["model"])
        if table["unconverged"].any():
            shown["Unconverged"] = f"{row['unconverged']:.0f}"
        rows.append(shown)
    return pd.DataFrame(rows)


def describe_study(result: StudyResult) -> str:
    if result.question:
        about = f"for the question “{describe_question(result.question)}”"
    else:
        about = f"under the {describe_preset(result.fit)}"
    datasets = len(result.alpha1.drop_duplicates(["setting", "dataset"]))
    fits = result.slopes["datasets"].sum()
    unconverged = result.slopes["unconverged"].sum()
    return (
        f"{datasets:,} data sets {about}: {len(result.failures):,} failed, and in "
        f"{unconverged:,.0f} of {fits:,.0f} fits the slope had not converged "
        f"(R-hat over {ROUGH_RHAT} or fewer than {ROUGH_ESS} effective draws). Those fits are counted in the figures."
    )


def runs_table(results: dict[str, StudyResult]) -> pd.DataFrame:
    """Tabulate the slopes of several labelled runs, in the columns that they all have."""
    tables = {label: readable_table(result) for label, result in results.items() if not result.table.empty}
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables, names=["Run"], join="inner").reset_index(level=0)
