"""A user's own question as they hold it, and the run that answers it."""

import weakref
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from stemcore.data.values import ColumnValues
from stemcore.infer.fit import QuestionChains
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import (
    OWN,
    PAPERS_NAMES,
    QUESTION_MODELS,
    Question,
    Sampling,
    covariate_name,
    require_known,
)
from stemcore.infer.result import Result
from stemcore.infer.selection import windows_for_question
from stemcore.infer.settings import MODELS, require_within
from stemcore.infer.variables import variables_once
from stemcore.locate.mirrored import refuse_if_certain
from stemcore.maps.crystal import CrystalMaps
from stemcore.paper.chain_set import ChainSet
from stemcore.paper.problem import Problem, make_problem
from stemcore.present.tables import column_table
from stemcore.read.columns_csv import parse_values, value_names, values_table
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.read.table import Table
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import Limits, current_limits
from stemcore.workflow.answer import Answer
from stemcore.workflow.maps import Maps
from stemcore.workflow.rounds import Progress, Rounds

if TYPE_CHECKING:
    import pandas as pd

_asked: weakref.WeakKeyDictionary[object, set[Question]] = weakref.WeakKeyDictionary()


class Relation(Answer):
    """The answer to a `Question`, under each of three models. `relate` and `load_analysis` give one."""

    @property
    def question(self) -> Question:
        """The question that was asked."""
        return self.result.question

    def table(self) -> "pd.DataFrame":
        """Tabulate the columns that were used.

        Returns
        -------
        pandas.DataFrame
            A row for each column: where it is, and each variable as it was measured, with its sd.
        """
        return column_table(self.result)


class Asking(NamedTuple):
    """All that an answer depends on, besides the maps."""

    question: Question
    sampling: Sampling = Sampling()
    values: ColumnValues | None = None


def own_headings(path: str | Path | None, limits: Limits) -> dict[str, str]:
    """Give the name that each heading of the user's table has in a question."""
    if path is None:
        return {}
    return {heading: covariate_name(heading) for heading in value_names(_table_at(Path(path), limits))}


def _table_at(path: Path, limits: Limits) -> Table:
    require_file(path, limits.file_bytes)
    return values_table(path.read_bytes(), path.name, limits)


def parse_own_values(table: Table, question: Question) -> ColumnValues:
    headings = tuple(own.removeprefix(OWN) for own in question.own_names)
    return replace(parse_values(table, headings), names=question.own_names)


def read_values(path: str | Path | None, question: Question, limits: Limits) -> ColumnValues | None:
    if path is None:
        require_known(question)
        return None
    if not question.own_names:
        raise InputError(f"No covariate is a heading of {Path(path).name}; name one.")
    return replace(parse_own_values(_table_at(Path(path), limits), question), file=str(path))


class Answering:
    """Answer a question as `relate` does, with progress. On the paper's boxed frames, alpha1 comes from the windows."""

    def __init__(self, maps: CrystalMaps, asking: Asking) -> None:
        self._maps = maps
        self._asking = asking
        self._rounds = Rounds(QUESTION_MODELS, self._begin)

    @cached_property
    def _windows_problem(self) -> Problem | None:
        windows = windows_for_question(self._maps.image, self._maps.survey.columns, self._asking.question)
        return make_problem(windows, self._asking.sampling.as_fit()) if windows else None

    def _begin(self, model: str) -> ChainSet | QuestionChains:
        question, sampling, values = self._asking
        if self._windows_problem:
            return ChainSet(MODELS[QUESTION_MODELS.index(model)], self._windows_problem, sampling.as_fit())
        variables = variables_once(self._maps, question, values)
        refuse_if_certain(variables.mix_up, values.file if values else "")
        return QuestionChains(model, variables, sampling.as_fit())

    def run(self) -> Iterator[Progress]:
        return self._rounds.run(self._asking.sampling.draws)

    def result(self, asked: int = 1) -> Result:
        question, sampling, values = self._asking
        posteriors = self._rounds.posteriors()
        if self._windows_problem:
            posteriors = {model: _under_question_names(model, found) for model, found in posteriors.items()}
        return Result(sampling.as_fit(), posteriors, self._maps, question=question, values=values, asked=asked)


def _under_question_names(model: str, sampled: Posterior) -> Posterior:
    draws = {name: sampled.draws[papers] for name, papers in PAPERS_NAMES.items() if papers in sampled.draws}
    return Posterior(model, draws, sampled.covariance, sampled.regressors, acceptance=sampled.acceptance)


def answer(maps: CrystalMaps, asking: Asking, show: Watch = unwatched, asked: int = 1) -> Result:
    answering = Answering(maps, asking)
    for progress in answering.run():
        show(progress.fraction, progress.text)
    return answering.result(asked)


def relate(
    maps: Maps,
    question: Question,
    *,
    values: str | Path | None = None,
    chains: int = Sampling.chains,
    draws: int | None = None,
    seed: int = 0,
) -> Relation:
    """Does one quantity depend on another? Fits simple and spatial regression, and a model that corrects for errors.

    Parameters
    ----------
    maps
        From `map_crystal`. Their reference and line apply; smoothing does not.
    question
        The response, the covariate, and perhaps a second covariate that is held fixed.
    values
        A CSV with x, y and your own covariates for each column; `Ti_sd` gives the sd of `Ti`.
        A heading comes before a quantity of the same name.
    chains, draws, seed
        Draws are of each chain; by default as many as it takes them to converge.

    Returns
    -------
    Relation

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(generator="realistic", side=11, gain=9.0, height_slope=3))
    >>> maps = stemcore.map_crystal(image, stemcore.locate_columns(image))
    >>> stemcore.relate(maps, stemcore.Question("height", "neighbour_height")).verdict()
    'found'
    """
    sampling = Sampling(chains=chains, draws=draws, seed=seed)
    limits = current_limits()
    require_within(limits, 0, sampling.as_fit())
    own = own_headings(values, limits)
    question = replace(
        question,
        covariate=own.get(question.covariate, question.covariate),
        hold=own.get(question.hold or "", question.hold),
    )
    asking = Asking(question, sampling, read_values(values, question, limits))
    earlier = _asked.setdefault(maps.image, set())
    result = answer(maps.crystal, asking, asked=len(earlier | {question}))
    earlier.add(question)
    return Relation(result)
