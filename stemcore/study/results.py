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

_SLOPES = ("alpha1", "slope")
STATISTICS = ("bias", "mean_sd", "coverage", "mse")
TABLE_COLUMNS = (
    "setting", "model", "parameter", "truth",
    *(name + suffix for name in STATISTICS for suffix in ("", "_se")),
    "datasets", "failed", "unconverged",
)  # fmt: skip
INTERVAL_COLUMNS = ("setting", "dataset", "model", "truth", *Summary._fields, "inclusion", "error")
SCORE_COLUMNS = ("verdict", "displacement_rms", "displacement_coverage")  # on the best model's row


@dataclass(frozen=True, eq=False)
class StudyResult:
    table: pd.DataFrame  # TABLE_COLUMNS; coverage is in percent, and `_se` marks a Monte Carlo standard error
    alpha1: pd.DataFrame  # INTERVAL_ and SCORE_COLUMNS for each data set and model; one that failed has only its error
    description: dict[str, Any]  # the settings, as `study.json` holds them

    @property
    def failures(self) -> pd.DataFrame:
        return self.alpha1.loc[self.alpha1["error"].notna(), ["setting", "dataset", "error"]]

    @property
    def question(self) -> Question | None:
        return Question(**asked) if (asked := self.description["question"]) else None

    @property
    def slopes(self) -> pd.DataFrame:
        """The table's rows for alpha1, or for another question's slope."""
        return self.table[self.table["parameter"].isin(_SLOPES)]

    @property
    def slope_label(self) -> str:
        return f"slope ({file_unit(self.question)})" if self.question else "alpha1"

    def noise_labels(self) -> dict[str, str]:
        """Each setting's noise in a few characters, or its name where the noise does not tell them apart."""
        labels = {}
        for setting in self.description["settings"]:
            scene = setting["scene"]
            noise = f"gain {scene['gain']:g}" if scene["gain"] else f"σ {scene['sigma']:g}"
            labels[setting["name"]] = noise if scene["r_pix"] == Scene.r_pix else f"{noise}, r_pix {scene['r_pix']:g}"
        return labels if len(set(labels.values())) == len(labels) else {name: name for name in labels}

    def only(self, names: tuple[str, ...]) -> "StudyResult":
        settings = [setting for setting in self.description["settings"] if setting["name"] in names]
        table, alpha1 = (part[part["setting"].isin(names)] for part in (self.table, self.alpha1))
        return StudyResult(table, alpha1, self.description | {"settings": settings})

    @property
    def fit(self) -> FitSettings:
        return FitSettings(**self.description["fit"])

    @property
    def preset(self) -> str:
        return str(self.description["fit"]["preset"])


def tabulate(records: Iterable[dict[str, Any]], description: dict[str, Any]) -> StudyResult:
    order = [setting["name"] for setting in description["settings"]]
    rows = []
    for record in sorted(records, key=lambda record: (order.index(record["setting"]), record["index"])):
        labels = {"setting": record["setting"], "dataset": record["index"]}
        failure = [{"parameter": "alpha1", "error": record["error"]}] if record["error"] else []
        rows += [labels | estimate for estimate in failure + record["estimates"]]
    estimates = pd.DataFrame(rows, columns=[*INTERVAL_COLUMNS, *SCORE_COLUMNS, "parameter"])
    estimates = estimates.astype(dict.fromkeys(("truth", *Summary._fields, "inclusion", *SCORE_COLUMNS[1:]), float))
    failed = estimates.groupby("setting")["error"].count()
    groups = estimates.dropna(subset=["truth"]).groupby(["setting", "model", "parameter"], sort=False)
    table = pd.DataFrame([(*key, *_statistics(group, failed[key[0]])) for key, group in groups], columns=TABLE_COLUMNS)
    return StudyResult(
        table, estimates.loc[estimates["parameter"].isin(_SLOPES), [*INTERVAL_COLUMNS, *SCORE_COLUMNS]], description
    )


def covers(estimates: pd.DataFrame) -> pd.Series:
    return estimates["truth"].between(estimates["hpd_low"], estimates["hpd_high"])


def _statistics(group: pd.DataFrame, failed: int) -> tuple[float, ...]:
    errors = group["mean"] - group["truth"]
    share = covers(group).mean()
    coverage = 100 * share, 100 * np.sqrt(share * (1 - share) / len(group))
    bias, mean_sd, mse = ((values.mean(), values.sem()) for values in (errors, group["sd"], errors**2))
    unconverged = ((group["r_hat"] > ROUGH_RHAT) | (group["ess_bulk"] < ROUGH_ESS)).sum()
    return group["truth"].mean(), *bias, *mean_sd, *coverage, *mse, len(group), failed, unconverged
