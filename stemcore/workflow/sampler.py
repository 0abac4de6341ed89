"""Fit the paper's question: on a measurement of the whole frame where there is one, and else on the windows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from stemcore.data.pixels import Sides
from stemcore.data.windows import Windows
from stemcore.infer.alpha1 import alpha1_posterior
from stemcore.infer.fit import QuestionChains
from stemcore.infer.measured_columns import Regressors, measured_regressors
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import QUESTION_MODELS
from stemcore.infer.result import Result
from stemcore.infer.selection import FitInput, papers_variables, poorly_measured_rows, samples_windows
from stemcore.infer.settings import MODELS, FitSettings, require_offered
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.paper.chain_set import ChainSet
from stemcore.paper.problem import Problem, make_problem
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.runtime.threads import single_threaded_blas, thread_count
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.maps import Maps
from stemcore.workflow.measuring import survey_of
from stemcore.workflow.rounds import Progress, Rounds


class Sampler:
    """Fit the models with progress, stopping and continuing, none of which changes the draws.

    Parameters
    ----------
    windows, settings, jobs, maps
        As for `fit`.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    >>> sampler = stemcore.Sampler(windows, stemcore.FitSettings(models="simple", draws=50))
    >>> [progress.fraction for progress in sampler.run(draws=80)][-1]
    1.0
    >>> sampler.analysis().draws(model="simple").shape
    (4, 80)
    """

    def __init__(
        self,
        windows: Windows,
        settings: FitSettings | None = None,
        *,
        jobs: int | None = None,
        maps: Maps | None = None,
    ) -> None:
        self.windows = windows
        self.settings = settings or FitSettings()
        require_offered(self.settings)
        if maps and not are_of_one_frame(maps.crystal, windows):
            raise InputError("The maps are not of these windows' image and columns; map those, or leave the maps out.")
        self._maps = maps.crystal if maps else None
        self._threads = thread_count(jobs)
        self._rounds = Rounds(self.settings.models, self._begin, min(self._threads, self.settings.chains))

    @cached_property
    def _given(self) -> FitInput:
        if samples_windows(self.windows, self.settings):
            return FitInput(self.windows)
        if self._maps:
            survey = self._maps.survey
            # A calibration moves whole cells, which is no part of alpha1.
            survey = replace(survey, calibration=None) if survey.calibration else survey
        else:
            # Every located column is measured, as for the maps, so the windows have no part in it.
            survey = survey_of(self.windows.image, self.windows.located or self.windows.columns, self._threads)
        return FitInput(self.windows, survey, poorly_measured_rows(self.windows, survey))

    @cached_property
    def _problem(self) -> Problem:
        return make_problem(self.windows, self.settings)

    @cached_property
    def _regressors(self) -> Regressors:
        assert self._given.measurement is not None
        return measured_regressors(self._given.measurement, self._given.windows.columns)

    def _begin(self, model: str) -> ChainSet | QuestionChains:
        if self._given.survey is None:
            return ChainSet(model, self._problem, self.settings)
        variables = papers_variables(self.windows.image, self._given.survey)
        return QuestionChains(QUESTION_MODELS[MODELS.index(model)], variables, self.settings)

    def run(self, draws: int | None = None) -> Iterator[Progress]:
        """Sample, yielding several times a second. Leave the loop to stop, and call this again to continue.

        Parameters
        ----------
        draws
            Raises the number of draws that each chain keeps.

        Yields
        ------
        Progress
            It has the `model`, its `draws` so far, the `fraction` of the work that is done, and `seconds_left`.
        """
        if draws is not None:
            self._rounds.require_fewer_than(draws)
            self.settings = replace(self.settings, draws=draws)
        yield from self._rounds.run(self.settings.draws)

    def alpha1_traces(self) -> dict[str, Floats]:
        """Give the draws of alpha1 so far.

        Returns
        -------
        dict
            An array of (chains, draws) for each model that has begun.
        """
        return {model: chains.slope_trace() for model, chains in self._rounds.chains.items()}

    def analysis(self) -> Analysis:
        """Give the result so far.

        Returns
        -------
        Analysis
            It holds each model that has at least ten draws a chain.
        """
        with single_threaded_blas():
            posteriors = {model: self._named(model, found) for model, found in self._rounds.posteriors().items()}
        maps = self._maps
        if maps is None and self._given.survey:
            maps = CrystalMaps(self.windows.image, self._given.survey, MapSettings())
        return Analysis(Result(self.settings, posteriors, maps, self._given))

    def _named(self, model: str, posterior: Posterior) -> Posterior:
        chains = self._rounds.chains[model]
        if isinstance(chains, ChainSet):
            return _in_square_pixels(posterior, self.windows.columns.pixel_sides)
        return alpha1_posterior(model, chains, posterior, self._regressors, self.settings)


def _in_square_pixels(posterior: Posterior, sides: Sides) -> Posterior:
    """Scale what the sampler of the windows gives along x and y, since it works in the image's own pixels."""
    width, height = sides
    factors = {"alpha0_x": width, "alpha0_y": height}
    draws = {name: own * factors.get(name, 1) for name, own in posterior.draws.items()}
    scales = np.tile(sides, 2)  # of the offset, then of the displacement
    covariance = posterior.regressor_covariance
    if covariance is not None:
        covariance = covariance * np.outer(scales, scales)
    return replace(posterior, draws=draws, regressors=posterior.regressors * scales, regressor_covariance=covariance)


def are_of_one_frame(maps: CrystalMaps, windows: Windows) -> bool:
    """Say whether the maps were made of the very image and columns that the windows were placed on."""
    return maps.image is windows.image and maps.survey.columns is (windows.located or windows.columns)


def fit(
    windows: Windows, settings: FitSettings | None = None, *, jobs: int | None = None, maps: Maps | None = None
) -> Analysis:
    """Fit the chosen models.

    Parameters
    ----------
    windows
        From `place_windows`.
    settings
        By default all three models under the default preset, until they converge.
    jobs
        The number of threads, by default one a core. The draws do not depend on it.
    maps
        Maps of the same image and columns, whose measurement is then used and not made again.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    >>> stemcore.fit(windows, stemcore.FitSettings(chains=2, draws=50)).draws("alpha1").shape
    (2, 50)
    """
    sampler = Sampler(windows, settings, jobs=jobs, maps=maps)
    for _ in sampler.run():
        pass
    return sampler.analysis()
