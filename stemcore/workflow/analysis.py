"""A fit of the paper's question as users hold it, and reopening whatever was saved."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from stemcore.checks.predictive import PredictiveChecks, predictive_checks
from stemcore.data.located import Located
from stemcore.data.windows import Windows
from stemcore.infer.question import Sampling
from stemcore.infer.result import Result
from stemcore.present.tables import column_table
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import Limits, current_limits
from stemcore.store.saved import most_bytes, read_result
from stemcore.workflow.answer import Answer
from stemcore.workflow.maps import Maps, map_crystal
from stemcore.workflow.relation import Relation

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Answer):
    """A finished fit: its `windows`, its `settings` and each model's posterior. `fit` and `load_analysis` give one."""

    windows: Windows

    @property
    def checks(self) -> PredictiveChecks | None:
        """How well the hierarchical model fits the windows; None if it was not fitted."""
        return predictive_checks(self)

    def column_table(self) -> "pd.DataFrame":
        """The analysed columns as they were located, then their posterior if the hierarchical model was fitted."""
        return column_table(self)


def load_analysis(path: str | Path) -> Analysis | Maps | Relation:
    """Reopen a saved analysis, with the settings that it was made under.

    Parameters
    ----------
    path
        A file that `save`, the command line or the dashboard wrote, in this version or an earlier one.

    Returns
    -------
    Analysis
        Or `Maps`, if the file holds maps and no fit; or a `Relation`, if it holds the answer to another question.

    Examples
    --------
    >>> image, truth = stemcore.simulate_image(stemcore.Scene(side=7))
    >>> windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    >>> stemcore.fit(windows, stemcore.FitSettings(models="simple", seed=7)).save("work.stemcore")
    >>> stemcore.load_analysis("work.stemcore").settings.seed
    7
    """
    path, limits = Path(path), current_limits()
    require_file(path, most_bytes(limits))
    with path.open("rb") as file:
        saved = read_analysis(file, path.name, limits)
    if isinstance(saved, Located):  # the dashboard saved it before anything was measured
        return replace(map_crystal(saved.image, saved.columns), truth=saved.truth, recipe=saved.recipe)
    return saved


def read_analysis(file: BinaryIO, name: str, limits: Limits) -> Analysis | Maps | Relation | Located:
    saved = read_result(file, name, limits)
    if isinstance(saved, Located):
        return saved
    if not isinstance(saved, Result):
        return Maps(**vars(saved))
    if maps := saved.asked_of:
        sampling = Sampling.of(saved.settings)
        return Relation(Maps(**vars(maps)), saved.question, sampling, saved.posteriors, saved.values, saved.asked)
    return Analysis(**vars(saved))
