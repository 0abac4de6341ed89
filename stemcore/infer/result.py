"""The answer to one question, with all that it was made from."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from stemcore.data.columns import Columns, Status
from stemcore.data.image import Image
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.data.values import ColumnValues
from stemcore.data.windows import Windows
from stemcore.infer.posterior import Posterior, summary_table
from stemcore.infer.question import PAPERS_QUESTION, SIMULATED_SLOPES, Question, Sampling
from stemcore.infer.selection import FitInput, papers_variables, survey_once
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import Variables, variables_once
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Flags
from stemcore.runtime.errors import InputError
from stemcore.version import __version__

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Result:
    """What the checks, figures and files are made from.

    With windows, it is a fit of the paper's question under the paper's names, and users get it as an `Analysis`.
    Without, they get it as a `Relation`.
    """

    windows: Windows | None  # less any columns that proved to be poorly measured
    settings: FitSettings
    posteriors: dict[str, Posterior]  # the best model's first
    truth: Truth | None = None  # of a simulated image
    recipe: Recipe | None = None  # where the command line or the dashboard made it
    version: str = __version__  # of the stemcore that sampled it
    measurement: Measurement | None = None  # of the whole frame, where the models took their columns from one
    survey: Survey | None = None  # for the maps, where they were made apart from the fit
    map_settings: MapSettings = field(default_factory=MapSettings)
    uncut: FitInput | None = None  # the windows and the measurement before such columns were left out, if any were
    _: KW_ONLY
    asked_of: CrystalMaps | None = None  # where there are no windows
    question: Question = PAPERS_QUESTION
    values: ColumnValues | None = None  # the user's own
    asked: int = 1  # different questions, of this image

    @staticmethod
    def of_maps(
        maps: CrystalMaps,
        question: Question,
        sampling: Sampling,
        posteriors: dict[str, Posterior],
        values: ColumnValues | None,
        asked: int,
    ) -> "Result":
        made = maps.truth, maps.recipe, maps.version, maps.survey.measurement, maps.survey, maps.settings
        return Result(
            None, sampling.as_fit(), posteriors, *made, asked_of=maps, question=question, values=values, asked=asked
        )

    @property
    def fitted(self) -> FitInput:
        assert self.windows is not None
        return FitInput(self.windows, self.measurement)

    @property
    def given(self) -> FitInput:
        return self.uncut or self.fitted

    @property
    def image(self) -> Image:
        return (self.asked_of or self.fitted.windows).image

    @property
    def columns(self) -> Columns:
        return (self.asked_of.survey if self.asked_of else self.fitted.windows).columns

    @property
    def measured(self) -> Survey | None:
        """That the slope was taken from, with every column."""
        if self.asked_of:
            return self.asked_of.survey
        windows, measurement = self.given
        if measurement is None:
            return None
        if self.survey and windows.located:
            return self.survey
        return survey_once(windows, windows.columns, measurement)

    @property
    def best(self) -> Posterior:
        return next(iter(self.posteriors.values()))

    @property
    def variables(self) -> Variables | None:
        """As they were measured; None where the paper's sampler inferred them from the windows."""
        if self.asked_of:
            return variables_once(self.asked_of, self.question, self.values)
        return papers_variables(self.image, survey) if (survey := self.measured) else None

    @property
    def true_slope(self) -> float | None:
        """Where the image was simulated with one."""
        return self.truth.parameters.get(SIMULATED_SLOPES.get(self.question, "")) if self.truth else None

    @property
    def poorly_measured(self) -> Flags:
        return np.asarray(self.columns.status == Status.POORLY_MEASURED)

    def on(self, windows: Windows) -> Self:
        """The same fit, of windows that differ from those it was given only in their labels."""
        if self.uncut is None:
            return replace(self, windows=windows)
        uncut = self.uncut._replace(windows=windows)
        return replace(self, windows=uncut.without(self.poorly_measured).windows, uncut=uncut)

    @cached_property
    def maps(self) -> CrystalMaps | None:
        """None unless the whole frame was measured, with every part of the microscope."""
        if self.asked_of:
            return self.asked_of
        survey = self.survey
        if survey is None and self.measurement:
            survey = self.measured
        if survey is None:
            return None
        return CrystalMaps(self.image, survey, self.map_settings, self.truth, self.recipe, self.version)

    @property
    def pixel_size_nm(self) -> float | None:
        return (self.asked_of or self.image).pixel_size_nm

    def draws(self, parameter: str | None = None, model: str | None = None) -> np.ndarray:
        """A copy of one parameter's draws, as (chains, draws). By default the slope's, under the best model."""
        if model is not None and model not in self.posteriors:
            raise MissingDraws(f"The {model} model was not fitted; choose from {', '.join(self.posteriors)}.")
        posterior = self.posteriors[model] if model else self.best
        if parameter is not None and parameter not in posterior.draws:
            raise MissingDraws(
                f"The {posterior.model} model has no parameter {parameter}; choose from {', '.join(posterior.draws)}."
            )
        return posterior.draws[parameter or posterior.slope_name].copy()

    def summary(self) -> "pd.DataFrame":
        """A row for each model and global parameter. Lengths are in pixels; the interval is the 95% HPD."""
        return summary_table(self.posteriors)


class MissingDraws(InputError, KeyError):
    """Programs may catch it as either."""

    __str__ = InputError.__str__
