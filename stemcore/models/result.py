"""The posteriors of one image, with all that they were made from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from stemcore.data.columns import A, B, Status
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import Measurement
from stemcore.measure.parts import Parts
from stemcore.models.measured.selection import FitInput
from stemcore.models.measured.source import parts_for
from stemcore.models.posterior import Posterior, summary_table
from stemcore.models.settings import FitSettings
from stemcore.runtime.arrays import Flags
from stemcore.version import __version__

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Result:
    """What the checks, figures and files are made from. Users get it as an `Analysis`."""

    windows: Windows  # less any columns that proved to be poorly measured
    settings: FitSettings
    posteriors: dict[str, Posterior]
    truth: Truth | None = None  # of a simulated image
    recipe: Recipe | None = None  # where the command line or the dashboard made it
    version: str = __version__  # of the stemcore that sampled it
    measurement: Measurement | None = None  # of the whole frame, where the models took their columns from one
    survey: Survey | None = None  # for the maps, where they were made apart from the fit
    map_settings: MapSettings = field(default_factory=MapSettings)
    uncut: FitInput | None = None  # the windows and the measurement before such columns were left out, if any were

    @property
    def given(self) -> FitInput:
        return self.uncut or FitInput(self.windows, self.measurement)

    @property
    def poorly_measured(self) -> Flags:
        return np.asarray(self.windows.columns.status == Status.POORLY_MEASURED)

    def on(self, windows: Windows) -> Self:
        """The same fit, of windows that differ from those it was given only in their labels."""
        if self.uncut is None:
            return replace(self, windows=windows)
        uncut = self.uncut._replace(windows=windows)
        return replace(self, windows=uncut.without(self.poorly_measured).windows, uncut=uncut)

    @cached_property
    def maps(self) -> CrystalMaps | None:
        """None unless the whole frame was measured, with every part of the microscope."""
        survey, (windows, measurement) = self.survey, self.given
        if survey is None and measurement and parts_for(self.settings) == Parts():
            survey = Survey(windows.columns, measurement, windows.image.stack)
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
