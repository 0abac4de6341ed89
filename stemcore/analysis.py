"""A finished analysis: the windows, the settings and each model's posterior."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stemcore.columns import A, B
from stemcore.models.posterior import Posterior, Summary
from stemcore.models.settings import FitSettings
from stemcore.recipe import Recipe
from stemcore.simulate.truth import Truth
from stemcore.windows import Windows

if TYPE_CHECKING:
    import pandas as pd

    from stemcore.diagnostics.predictive import PredictiveChecks


@dataclass(frozen=True, eq=False)
class Analysis:
    windows: Windows
    settings: FitSettings
    posteriors: dict[str, Posterior]
    truth: Truth | None = None  # of a simulated image
    recipe: Recipe | None = None  # where the command line or the dashboard made it

    def draws(self, parameter: str = "alpha1", model: str = "hierarchical") -> np.ndarray:
        """(chains, draws) of one global parameter."""
        return self.posteriors[model].draws[parameter]

    def summary(self) -> "pd.DataFrame":
        """A row for each model and global parameter. Lengths are in pixels; the interval is the 95% HPD."""
        import pandas as pd

        rows = [
            (model, name, *summary)
            for model, posterior in self.posteriors.items()
            for name, summary in posterior.summaries.items()
        ]
        return pd.DataFrame(rows, columns=["model", "parameter", *Summary._fields])

    def column_table(self) -> "pd.DataFrame":
        """The analysed columns as they were located, then their posterior if the hierarchical model was fitted."""
        table, posterior = self.windows.columns.table(), self.posteriors.get("hierarchical")
        if posterior is None or posterior.columns is None or posterior.pull_covariance is None:
            return table
        means = np.vstack([posterior.columns[site].mean for site in (A, B)])
        covariances = np.vstack([posterior.columns[site].covariance for site in (A, B)])
        for place, name in enumerate(("x", "y", "amplitude")):
            table[f"{name}_mean"], table[f"{name}_sd"] = means[:, place], np.sqrt(covariances[:, place, place])
        no_b = np.full(self.windows.columns.n_b, np.nan)
        for place, name in enumerate(("offset_x", "offset_y", "displacement_x", "displacement_y")):
            table[f"{name}_mean"] = np.append(posterior.pulls[:, place], no_b)
            table[f"{name}_sd"] = np.append(np.sqrt(posterior.pull_covariance[:, place, place]), no_b)
        return table

    @cached_property
    def checks(self) -> "PredictiveChecks | None":
        from stemcore.diagnostics.predictive import check_predictions

        return check_predictions(self) if "hierarchical" in self.posteriors else None

    def finding(self) -> str:
        """The result in one sentence."""
        from stemcore.diagnostics.finding import finding

        return finding(self)

    def warnings(self) -> list[str]:
        """Reasons, in words, to doubt the result: poor convergence, or a model that does not fit the image."""
        from stemcore.diagnostics.doubts import doubts

        return doubts(self)

    def save(self, path: str | Path) -> None:
        """Write one file that `load_analysis`, `stemcore open` and the dashboard reopen."""
        from stemcore.io.saved import save_analysis

        save_analysis(self, path)

    def __repr__(self) -> str:
        return f"<Analysis of {self.windows.image.name}: {self.finding()}>"
