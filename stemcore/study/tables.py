"""A study's tables for people to read, with the paper's figures beside ours."""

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


def _with_error(value: float, error: float, whole: bool) -> str:
    if whole:
        return f"{value:.0f} ({error:.0f})"
    return "{} ({})".format(*rounded((value, error), 5 * error)) if error > 0 else f"{value:.3g}"


def _scores(result: StudyResult, setting: str, model: str) -> dict[str, str]:
    """Of whole images: how often the verdict was found, and how well single displacements were measured."""
    own = result.alpha1[(result.alpha1["setting"] == setting) & (result.alpha1["model"] == model)]
    rms = (own["displacement_rms"] ** 2).mean() ** 0.5
    found = {"Found %": f"{100 * (own['verdict'] == 'found').mean():.0f}" if own["verdict"].notna().any() else ""}
    return (
        found
        if result.question
        else found
        | {
            "Displacement rms (px)": "" if pd.isna(rms) else f"{rms:.3f}",
            "Its cover %": "" if pd.isna(rms) else f"{own['displacement_coverage'].mean():.0f}",
        }
    )


def readable_table(result: StudyResult, setting: str | None = None) -> pd.DataFrame:
    """alpha1 in every setting, or every parameter in one. Monte Carlo standard errors are in brackets."""
    table = with_published(result)
    table = (
        table[table["parameter"].isin(result.slopes["parameter"])]
        if setting is None
        else table[table["setting"] == setting]
    )
    order = list(dict.fromkeys(table["parameter"]))
    rows = []
    for row in sorted(table.to_dict("records"), key=lambda row: order.index(row["parameter"])):
        shown = (
            {"Setting": row["setting"]}
            if setting is None
            else {"Parameter": row["parameter"], "Truth": f"{row['truth']:.4g}"}
        )
        shown["Model"] = MODEL_TITLES.get(row["model"], row["model"]).removesuffix(" regression")
        for name, (ours, papers) in _HEADINGS.items():
            shown[ours] = _with_error(row[name], row[f"{name}_se"] * (name != "mean_sd"), name == "coverage")
            if table[f"paper_{name}"].notna().any():
                shown[papers] = "" if pd.isna(row[f"paper_{name}"]) else f"{row[f'paper_{name}']:g}".replace("-", "−")
        if setting is None and result.alpha1["verdict"].notna().any():
            shown |= _scores(result, row["setting"], row["model"])
        rows.append(shown | ({"Unconverged": f"{row['unconverged']:.0f}"} if table["unconverged"].any() else {}))
    return pd.DataFrame(rows)


def describe_study(result: StudyResult) -> str:
    slopes, question = result.slopes, result.question
    about = (
        f"for the question “{describe_question(question)}”" if question else f"under the {describe_preset(result.fit)}"
    )
    datasets = len(result.alpha1.drop_duplicates(["setting", "dataset"]))
    return (
        f"{datasets:,} data sets {about}: {len(result.failures):,} failed, and in "
        f"{slopes['unconverged'].sum():,.0f} of {slopes['datasets'].sum():,.0f} fits the slope had not converged "
        f"(R-hat over {ROUGH_RHAT} or fewer than {ROUGH_ESS} effective draws). Those fits are counted in the figures."
    )


def runs_table(results: dict[str, StudyResult]) -> pd.DataFrame:
    """Several runs' slopes, to be compared."""
    tables = {label: readable_table(result) for label, result in results.items() if not result.table.empty}
    return pd.concat(tables, names=["Run"], join="inner").reset_index(level=0) if tables else pd.DataFrame()
