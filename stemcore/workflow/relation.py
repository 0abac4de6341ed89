"""A user's own question as they hold it, and the run that answers it."""

import weakref
from collections.abc import Generator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from stemcore.data.values import ColumnValues
from stemcore.diagnostics.relation import relation_doubts, relation_verdict
from stemcore.maps.crystal import CrystalMaps
from stemcore.models.posterior import is_enough
from stemcore.models.relation.fit import RelationFit
from stemcore.models.relation.question import RELATION_MODELS, Question, Sampling, require_known
from stemcore.models.relation.result import RelationResult, variables_once
from stemcore.models.settings import CHECKPOINTS, MODEL_TITLES, require_within
from stemcore.present.relation import relation_finding
from stemcore.read.columns_csv import parse_values
from stemcore.read.stack.frames import Watch, unwatched
from stemcore.runtime.errors import InputError
from stemcore.runtime.files import require_file, write_files
from stemcore.runtime.limits import Limits, current_limits
from stemcore.runtime.threads import single_threaded_blas
from stemcore.store.saved import analysis_bytes

_ROUND = 100  # draws
_SHARES = {"simple": (0.0, 0.05), "spatial": (0.05, 0.25), "corrected": (0.3, 0.7)}  # of the work: before, and own
_asked: weakref.WeakKeyDictionary[object, set[Question]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False, repr=False)
class Relation(RelationResult):
    """The answer to a `Question`, under each of three models. `relate` and `load_analysis` give one."""

    def finding(self) -> str:
        """The result in one sentence, which starts with the verdict."""
        return relation_finding(self)

    def verdict(self) -> str:
        """`found`, `not_found` or `not_measurable`."""
        return relation_verdict(self).outcome

    def warnings(self) -> list[str]:
        """Reasons, in words, to doubt the result."""
        return relation_doubts(self)

    def save(self, path: str | Path) -> None:
        """Write one file, with the maps, that `load_analysis`, `stemcore open` and the dashboard reopen."""
        write_files({Path(path): analysis_bytes(self)})

    def _repr_html_(self) -> str:
        from stemcore.present.notebook import fit_html

        return fit_html(self, self.finding(), self.warnings())

    def __repr__(self) -> str:
        return f"<Relation in {self.maps.image.name}: {self.finding()}>"


class Asking(NamedTuple):
    """All that an answer depends on, besides the maps."""

    question: Question
    sampling: Sampling = Sampling()
    values: ColumnValues | None = None


def read_values(path: str | Path | None, question: Question, limits: Limits) -> ColumnValues | None:
    if path is None:
        require_known(question)
        return None
    if not question.own_names:
        raise InputError(
            f"No covariate is a heading of {Path(path).name}; name one, under a name that no quantity has."
        )
    require_file(Path(path), limits.file_bytes)
    return replace(parse_values(Path(path).read_bytes(), Path(path).name, question.own_names, limits), file=str(path))


def answering(maps: CrystalMaps, asking: Asking, asked: int = 1) -> Generator[tuple[float, str], None, Relation]:
    """Yields the share that is done and what is being done, several times a second."""
    (question, sampling, values), posteriors = asking, {}
    variables = variables_once(maps, question, values)
    for model in reversed(RELATION_MODELS):
        yield _SHARES[model][0], f"{MODEL_TITLES[model]}: warming up"
        with single_threaded_blas():
            fit, done = RelationFit(model, variables, sampling), 0
        for goal in CHECKPOINTS if sampling.draws is None else (sampling.draws,):
            while done < goal:
                with single_threaded_blas():
                    fit.chains.advance_to(done := min(done + _ROUND, goal))
                share = done / (sampling.draws or done + CHECKPOINTS[0])
                yield _SHARES[model][0] + _SHARES[model][1] * share, f"{MODEL_TITLES[model]}: {done:,} draws"
            with single_threaded_blas():
                posteriors[model] = fit.posterior()
            if is_enough(posteriors[model]):
                break
    return Relation(maps, question, sampling, {model: posteriors[model] for model in RELATION_MODELS}, values, asked)


def answer(maps: CrystalMaps, asking: Asking, show: Watch = unwatched, asked: int = 1) -> Relation:
    steps = answering(maps, asking, asked)
    try:
        while True:
            show(*next(steps))
    except StopIteration as stop:
        return stop.value


def relate(
    maps: CrystalMaps,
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
    sampling, limits = Sampling(chains=chains, draws=draws, seed=seed), current_limits()
    require_within(limits, 0, sampling.as_fit())
    asking, earlier = (
        Asking(question, sampling, read_values(values, question, limits)),
        _asked.setdefault(maps.image, set()),
    )
    relation = answer(maps, asking, asked=len(earlier | {question}))
    earlier.add(question)
    return relation
