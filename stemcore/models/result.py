"""The posteriors of one image, with all that they were made from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import Measurement
from stemcore.measure.parts import Parts
from stemcore.models.measured.source import parts_for
from stemcore.models.posterior import Posterior, summary_table
from stemcore.models.settings import FitSettings
from stemcore.version import __version__

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Result:
    """What the checks, figures and files are made from. Users get it as an `Analysis`."""

    windows: Windows
    settings: FitSettings
    posteriors: dict[str, Posterior]
    truth: Truth | None = None  # of a simulated image
    recipe: Recipe | None = None  # where the command line or the dashboard made it
    version: str = __version__  # of the stemcore that sampled it
    measurement: Measurement | None = None  # of the whole frame, where the models took their columns from one
    survey: Survey | None = None  # for the maps, where they were made apart from the fit
    map_settings: MapSettings = field(default_factory=MapSettings)

    @cached_property
    def maps(self) -> CrystalMaps | None:
        """None unless the whole frame was measured, with every part of the microscope."""
        survey = self.survey
        if survey is None and self.measurement and parts_for(self.settings) == Parts():
            survey = Survey(self.windows.columns, self.measurement)
        if survey is None:
            return None
        return CrystalMaps(self.windows.image, survey, self.map_settings, self.truth, self.recipe, self.version)

    def draws(self, parameter: str = "alpha1", model: str = "hierarchical") -> np.ndarray:
        """A copy of one global parameter's draws, as (chains, draws)."""
        return self.posteriors[model].draws[parameter].copy()

    def summary(self) -> "pd.DataFrame":
        """A row for each model and global parameter. Lengths are in pixels; the interval is the 95% HPD."""
        return summary_table(self.posteriors)

    def column_table(self) -> "pd.DataFrame":
        """The analysed columns as they were located, then their posterior if the hierarchical model was fitted."""
        table, posterior = self.windows.columns.table(), self.posteriors.get("hierarchical")
        if posterior is None or posterior.columns is None or posterior.regressor_covariance is None:
            return table
        means = np.vstack([posterior.columns[site].mean for site in (A, B)])
        covariances = np.vstack([posterior.columns[site].covariance for site in (A, B)])
        for place, name in enumerate(("x", "y", "amplitude")):
            table[f"{name}_mean"], table[f"{name}_sd"] = means[:, place], np.sqrt(covariances[:, place, place])
        no_b = np.full(self.windows.columns.n_b, np.nan)
        for place, name in enumerate(("offset_x", "offset_y", "displacement_x", "displacement_y")):
            table[f"{name}_mean"] = np.append(posterior.regressors[:, place], no_b)
            table[f"{name}_sd"] = np.append(np.sqrt(posterior.regressor_covariance[:, place, place]), no_b)
        return table
