"""The answer to one question, with all that it was made from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.data.values import ColumnValues
from stemcore.data.windows import Windows
from stemcore.infer.measured_columns import measured_columns
from stemcore.infer.posterior import ColumnEstimates, Posterior
from stemcore.infer.question import PAPERS_QUESTION, SIMULATED_SLOPES, Question
from stemcore.infer.selection import FitInput, papers_variables
from stemcore.infer.settings import FitSettings
from stemcore.infer.variables import Variables, variables_once
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.survey import Survey
from stemcore.measure.measurement import Measurement
from stemcore.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class Result:
    """The posteriors and their data, from which the checks, figures and files are made.

    A fit of the paper's question has `given`, and users hold it as an `Analysis`. Any other question is asked of the
    `maps`, and users hold its answer as a `Relation`.
    """

    settings: FitSettings
    posteriors: dict[str, Posterior]  # the best model's first
    maps: CrystalMaps | None
    given: FitInput | None = None
    question: Question = PAPERS_QUESTION
    values: ColumnValues | None = None  # the user's own
    asked: int = 1  # different questions, of this image

    def labelled(self, **labels: Any) -> "Result":
        """Give the same result with another `truth` or `recipe`."""
        maps = self.maps and replace(self.maps, **labels)
        given = self.given and replace(self.given, **labels)
        return replace(self, maps=maps, given=given)

    @property
    def _origin(self) -> FitInput | CrystalMaps:
        origin = self.given or self.maps
        assert origin is not None
        return origin

    @property
    def truth(self) -> Truth | None:
        return self._origin.truth

    @property
    def recipe(self) -> Recipe | None:
        return self._origin.recipe

    @property
    def version(self) -> str:
        return self._origin.version

    @property
    def survey(self) -> Survey | None:
        """The survey that the slope was taken from, unless it was sampled from the windows."""
        return self._origin.survey

    @property
    def windows(self) -> Windows | None:
        """A fit's windows, less those of poorly measured columns."""
        return self.given.windows if self.given else None

    @property
    def measurement(self) -> Measurement | None:
        """A fit's measurement of the whole frame, in the order of `columns`."""
        return self.given.measurement if self.given else None

    @property
    def image(self) -> Image:
        origin = self._origin
        return origin.placed.image if isinstance(origin, FitInput) else origin.image

    @property
    def columns(self) -> Columns:
        origin = self._origin
        return origin.windows.columns if isinstance(origin, FitInput) else origin.survey.columns

    @property
    def pixel_size_nm(self) -> float | None:
        """The pixel size, which is that of the maps if they were calibrated on a known crystal."""
        if self.maps and self.maps.settings.lattice_constant:
            return self.maps.pixel_size_nm
        return self.image.pixel_size_nm

    @property
    def best(self) -> Posterior:
        return next(iter(self.posteriors.values()))

    @cached_property
    def why_outdated(self) -> str:
        """Say why a reopened answer is not one to its question as that is now understood. It is empty if it is."""
        if self.given or self.maps is None:
            return ""
        if self.settings.variant:
            return f"It was fitted {self.settings.variant}."
        try:
            variables_once(self.maps, self.question, self.values)
        except InputError as refusal:
            return str(refusal)
        return ""

    @property
    def variables(self) -> Variables | None:
        """The question's variables as they were measured; None for sampled windows, and for an outdated answer."""
        if self.given:
            return papers_variables(self.image, self.given.survey) if self.given.survey else None
        if self.maps is None or self.why_outdated:
            return None
        return variables_once(self.maps, self.question, self.values)

    @cached_property
    def column_estimates(self) -> ColumnEstimates | None:
        """Each used column's place, height and displacement: as sampled from the windows, or else as measured."""
        posterior = self.posteriors.get("hierarchical")
        if posterior is None:
            return None
        if posterior.columns and posterior.regressor_covariance is not None:
            return ColumnEstimates(posterior.columns, posterior.regressors, posterior.regressor_covariance)
        return measured_columns(self.measurement, self.columns) if self.measurement else None

    @property
    def true_slope(self) -> float | None:
        """The slope that the image was simulated with, if any."""
        return self.truth.parameters.get(SIMULATED_SLOPES.get(self.question, "")) if self.truth else None

    def draws(self, parameter: str | None = None, model: str | None = None) -> np.ndarray:
        """Copy one parameter's draws, as (chains, draws). By default they are the slope's, under the best model."""
        if model is not None and model not in self.posteriors:
            raise InputError(f"The {model} model was not fitted; choose from {', '.join(self.posteriors)}.")
        posterior = self.posteriors[model] if model else self.best
        if parameter is not None and parameter not in posterior.draws:
            raise InputError(
                f"The {posterior.model} model has no parameter {parameter}; choose from {', '.join(posterior.draws)}."
            )
        return posterior.draws[parameter or posterior.slope_name].copy()
