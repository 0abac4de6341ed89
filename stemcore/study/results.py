"""A study's tables."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stemcore.infer.convergence import ROUGH_ESS, ROUGH_RHAT
from stemcore.infer.posterior import Summary
from stemcore.infer.question import Question
from stemcore.infer.settings import FitSettings
from stemcore.present.units import file_unit
from stemcore.simulate.scene import Scene

_SLOPE_NAMES = ("alpha1", "slope")
STATISTICS = ("bias", "mean_sd", "coverage", "mse")
TABLE_COLUMNS = (
    "setting", "model", "parameter", "truth",
    "bias", "bias_se", "mean_sd", "mean_sd_se", "coverage", "coverage_se", "mse", "mse_se",
    "datasets", "failed", "unconverged",
)  # fmt: skip
INTERVAL_COLUMNS = ("setting", "dataset", "model", "truth", *Summary._fields, "inclusion", "error")
SCORE_COLUMNS = ("verdict", "displacement_rms", "displacement_coverage")  # on the best model's row


@dataclass(frozen=True, eq=False)
class StudyResult:
    """The tables of a finished study. `run_study` gives one.

    Parameters
    ----------
    table
        A row for each setting, model and parameter, as in study.csv: its `truth`; the `bias`, `mean_sd`, `coverage`
        (in percent) and `mse`, each with its Monte Carlo `_se`; and the counts `datasets`, `failed` and `unconverged`.
    alpha1
        A row for each data set and model, as in alpha1.csv, with its summary of alpha1 or of another question's slope.
        A data set that failed has only its `error`.
    description
        The study's settings, as study.json holds them.
    """

    table: pd.DataFrame
    alpha1: pd.DataFrame
    description: dict[str, Any]

    @property
    def failures(self) -> pd.DataFrame:
        """The `setting`, `dataset` and `error` of each data set that could not be fitted."""
        return self.alpha1.loc[self.alpha1["error"].notna(), ["setting", "dataset", "error"]]

    @property
    def question(self) -> Question | None:
        """The question that was asked in place of the paper's, if any."""
        asked = self.description["question"]
        return Question(**asked) if asked else None

    @property
    def slopes(self) -> pd.DataFrame:
        """The table's rows for alpha1, or for another question's slope."""
        return self.table[self.table["parameter"].isin(_SLOPE_NAMES)]

    @property
    def slope_label(self) -> str:
        """The slope's name, with its unit if it has one."""
        return f"slope ({file_unit(self.question)})" if self.question else "alpha1"

    @property
    def fit(self) -> FitSettings:
        """The settings that the data sets were fitted under."""
        return FitSettings(**self.description["fit"])

    @property
    def preset(self) -> str:
        """The preset that the data sets were fitted under."""
        return str(self.description["fit"]["preset"])

    def noise_labels(self) -> dict[str, str]:
        """Describe each setting's noise in a few characters.

        Returns
        -------
        dict
            A label for each setting's name. Where the noise does not tell the settings apart, it is that name.
        """
        labels = {}
        for setting in self.description["settings"]:
            scene = setting["scene"]
            label = f"gain {scene['gain']:g}" if scene["gain"] else f"σ {scene['sigma']:g}"
            if scene["r_pix"] != Scene.r_pix:
                label += f", r_pix {scene['r_pix']:g}"
            labels[setting["name"]] = label
        if len(set(labels.values())) < len(labels):
            return {name: name for name in labels}
        return labels

    def only(self, names: tuple[str, ...]) -> "StudyResult":
        """Select some of the settings.

        Parameters
        ----------
        names
            The names of the settings to keep.

        Returns
        -------
        StudyResult
            The same result, with only their rows.
        """
        settings = [setting for setting in self.description["settings"] if setting["name"] in names]
        table = self.table[self.table["setting"].isin(names)]
        alpha1 = self.alpha1[self.alpha1["setting"].isin(names)]
        return StudyResult(table, alpha1, self.description | {"settings": settings})


def tabulate(records: Iterable[dict[str, Any]], description: dict[str, Any]) -> StudyResult:
    """Summarise the data sets' records, in whatever order they finished."""
    estimates = _estimates_table(records, [setting["name"] for setting in description["settings"]])
    failed = estimates.groupby("setting")["error"].count()
    groups = estimates.dropna(subset=["truth"]).groupby(["setting", "model", "parameter"], sort=False)
    rows = []
    for (setting, model, parameter), group in groups:
        labels = {"setting": setting, "model": model, "parameter": parameter, "failed": failed[setting]}
        rows.append(labels | _statistics(group))
    alpha1 = estimates.loc[estimates["parameter"].isin(_SLOPE_NAMES), [*INTERVAL_COLUMNS, *SCORE_COLUMNS]]
    return StudyResult(pd.DataFrame(rows, columns=TABLE_COLUMNS), alpha1, description)


def _estimates_table(records: Iterable[dict[str, Any]], settings: list[str]) -> pd.DataFrame:
    rows = []
    for record in sorted(records, key=lambda record: (settings.index(record["setting"]), record["index"])):
        labels = {"setting": record["setting"], "dataset": record["index"]}
        if record["error"]:
            rows.append(labels | {"parameter": "alpha1", "error": record["error"]})
        rows += [labels | estimate for estimate in record["estimates"]]
    table = pd.DataFrame(rows, columns=[*INTERVAL_COLUMNS, *SCORE_COLUMNS, "parameter"])
    numbers = ("truth", *Summary._fields, "inclusion", "displacement_rms", "displacement_coverage")
    return table.astype(dict.fromkeys(numbers, float))


def covers(estimates: pd.DataFrame) -> pd.Series:
    """Say which of the 95% intervals hold the truth."""
    return estimates["truth"].between(estimates["hpd_low"], estimates["hpd_high"])


def _statistics(group: pd.DataFrame) -> dict[str, float]:
    errors = group["mean"] - group["truth"]
    covered = covers(group).mean()
    is_unconverged = (group["r_hat"] > ROUGH_RHAT) | (group["ess_bulk"] < ROUGH_ESS)
    return {
        "truth": group["truth"].mean(),
        "bias": errors.mean(),
        "bias_se": errors.sem(),
        "mean_sd": group["sd"].mean(),
        "mean_sd_se": group["sd"].sem(),
        "coverage": 100 * covered,
        "coverage_se": 100 * np.sqrt(covered * (1 - covered) / len(group)),
        "mse": (errors**2).mean(),
        "mse_se": (errors**2).sem(),
        "datasets": len(group),
        "unconverged": is_unconverged.sum(),
    }
