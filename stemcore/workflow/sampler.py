"""Fit the paper's question: on a measurement of the whole frame where there is one, and else on the windows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from stemcore.data.windows import Windows
from stemcore.infer.fit import QuestionChains
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import QUESTION_MODELS
from stemcore.infer.selection import FitInput, papers_variables, survey_for
from stemcore.infer.settings import MODELS, FitSettings
from stemcore.maps.survey import Survey
from stemcore.paper.chain_set import ChainSet
from stemcore.paper.problem import Problem, make_problem
from stemcore.runtime.arrays import Floats
from stemcore.runtime.threads import single_threaded_blas, thread_count
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.papers_terms import PapersTerms
from stemcore.workflow.rounds import Progress, Rounds


class Sampler:
    """`fit` with progress, stopping and continuing, none of which changes the draws.

    Parameters
    ----------
    windows, settings, jobs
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

    def __init__(self, windows: Windows, settings: FitSettings | None = None, *, jobs: int | None = None) -> None:
        self.windows = windows
        self.settings = settings or FitSettings()
        self._threads = thread_count(jobs)
        self._rounds = Rounds(self.settings.models, self._begin, min(self._threads, self.settings.chains))

    @cached_property
    def _survey(self) -> Survey | None:
        return survey_for(self.windows, self.settings, self._threads)

    @cached_property
    def _given(self) -> FitInput:
        return FitInput.of(self.windows, self._survey)

    @cached_property
    def _fitted(self) -> FitInput:
        survey = self._survey
        return self._given.resting_on(papers_variables(self.windows.image, survey)) if survey else self._given

    @cached_property
    def _problem(self) -> Problem:
        return make_problem(self.windows, self.settings)

    @cached_property
    def _terms(self) -> PapersTerms:
        return PapersTerms(self._fitted, self.settings)

    def _begin(self, model: str) -> ChainSet | QuestionChains:
        if self._survey is None:
            return ChainSet(model, self._problem, self.settings)
        variables = papers_variables(self.windows.image, self._survey)
        return QuestionChains(QUESTION_MODELS[MODELS.index(model)], variables, self.settings)

    def run(self, draws: int | None = None) -> Iterator[Progress]:
        """Sample, yielding several times a second. Leave the loop to stop; call again to continue.

        `draws` raises the number kept from each chain.
        """
        if draws is not None:
            self._rounds.require_fewer_than(draws)
            self.settings = replace(self.settings, draws=draws)
        yield from self._rounds.run(self.settings.draws)

    def alpha1_traces(self) -> dict[str, Floats]:
        """(chains, draws) so far, for each model that has begun."""
        return {model: chains.slope_trace() for model, chains in self._rounds.chains.items()}

    def analysis(self) -> Analysis:
        """The result so far, for each model that has at least ten draws a chain."""
        with single_threaded_blas():
            posteriors = {model: self._named(model, found) for model, found in self._rounds.posteriors().items()}
        uncut = None if self._fitted is self._given else self._given
        survey = self._survey if self.windows.located else None
        windows, measurement = self._fitted
        return Analysis(windows, self.settings, posteriors, measurement=measurement, survey=survey, uncut=uncut)

    def _named(self, model: str, posterior: Posterior) -> Posterior:
        chains = self._rounds.chains[model]
        return self._terms.posterior(model, chains, posterior) if isinstance(chains, QuestionChains) else posterior


def fit(windows: Windows, settings: FitSettings | None = None, *, jobs: int | None = None) -> Analysis:
    """Fit the chosen models.

    Parameters
    ----------
    windows
        From `place_windows`.
    settings
        By default all three models under the default preset, until they converge.
    jobs
        The number of threads, by default one a core. The draws do not depend on it.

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
    sampler = Sampler(windows, settings, jobs=jobs)
    for _ in sampler.run():
        pass
    return sampler.analysis()
