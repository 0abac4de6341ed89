"""A result as users hold it, with its checks, its finding and its file."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from stemcore.data.located import Located
from stemcore.diagnostics.doubts import doubts
from stemcore.diagnostics.finding import finding
from stemcore.diagnostics.predictive import PredictiveChecks, checks_of
from stemcore.diagnostics.verdict import verdict_of
from stemcore.models.relation.result import RelationResult
from stemcore.models.result import Result
from stemcore.runtime.files import require_file, write_files
from stemcore.runtime.limits import Limits, current_limits
from stemcore.store.saved import analysis_bytes, most_bytes, read_result
from stemcore.workflow.maps import Maps, map_crystal
from stemcore.workflow.relation import Relation


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Result):
    """A finished fit: its `windows`, its `settings` and each model's posterior. `fit` and `load_analysis` give one."""

    @property
    def checks(self) -> PredictiveChecks | None:
        """How well the hierarchical model fits the windows; None if it was not fitted."""
        return checks_of(self)

    @cached_property
    def maps(self) -> Maps | None:
        """None unless the whole frame was measured, as the default preset does."""
        found = super().maps
        return Maps(**vars(found)) if found else None

    def finding(self) -> str:
        """The result in one sentence, which starts with the verdict."""
        return finding(self)

    def verdict(self) -> str:
        """`found`, `not_found` or `not_measurable`."""
        return verdict_of(self).outcome

    def warnings(self) -> list[str]:
        """Reasons, in words, to doubt the result: poor convergence, or a model that does not fit the image."""
        return doubts(self)

    def save(self, path: str | Path) -> None:
        """Write one file that `load_analysis`, `stemcore open` and the dashboard reopen."""
        write_files({Path(path): analysis_bytes(self)})

    def _repr_html_(self) -> str:
        from stemcore.present.notebook import fit_html

        return fit_html(self, self.finding(), self.warnings())

    def __repr__(self) -> str:
        return f"<Analysis of {self.windows.image.name}: {self.finding()}>"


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
    if isinstance(saved, RelationResult):
        return replace(Relation(**vars(saved)), maps=Maps(**vars(saved.maps)))
    return Analysis(**vars(saved)) if isinstance(saved, Result) else Maps(**vars(saved))
