"""The answer to one question, with all that it was made from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stemcore.data.values import ColumnValues
from stemcore.maps.crystal import CrystalMaps
from stemcore.models.posterior import Posterior, summary_table
from stemcore.models.relation.question import SIMULATED_SLOPES, Question, Sampling
from stemcore.models.relation.variables import Variables, variables_of
from stemcore.runtime.memory import remembered

if TYPE_CHECKING:
    import pandas as pd


def variables_once(maps: CrystalMaps, question: Question, values: ColumnValues | None) -> Variables:
    return remembered(maps.survey, (maps.settings, question, values), lambda: variables_of(maps, question, values))


@dataclass(frozen=True, eq=False)
class RelationResult:
    """What the verdict, figures and files are made from. Users get it as a `Relation`."""

    maps: CrystalMaps
    question: Question
    sampling: Sampling
    posteriors: dict[str, Posterior]
    values: ColumnValues | None = None
    asked: int = 1  # different questions, of this image

    @property
    def variables(self) -> Variables:
        return variables_once(self.maps, self.question, self.values)

    @property
    def true_slope(self) -> float | None:
        """Where the image was simulated with one."""
        return self.maps.truth.parameters.get(SIMULATED_SLOPES.get(self.question, "")) if self.maps.truth else None

    def draws(self, parameter: str = "slope", model: str = "corrected") -> np.ndarray:
        """A copy of one parameter's draws, as (chains, draws)."""
        return self.posteriors[model].draws[parameter].copy()

    def summary(self) -> "pd.DataFrame":
        """A row for each model and parameter. Lengths are in pixels; the interval is the 95% HPD."""
        return summary_table(self.posteriors)

    def table(self) -> "pd.DataFrame":
        """A row for each column that was used: where it is, and each variable as it was measured, with its sd."""
        import pandas as pd

        found = self.variables
        labels = dict(zip(("x", "y", "cell_i", "cell_j"), (*found.points.T, *found.cells.T), strict=True))
        for axis, part in zip(("_x", "_y") if len(found.parts) > 1 else ("",), found.parts, strict=True):
            for role, variable in zip((f"response{axis}", f"covariate{axis}", "held"), part, strict=False):
                labels |= {role: variable.values, f"{role}_sd": np.sqrt(np.mean(variable.errors**2, axis=0))}
        return pd.DataFrame({"site": self.question.site} | labels)
