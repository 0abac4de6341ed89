"""A fit of the paper's question as users hold it, and reopening whatever was saved."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from stemcore.data.located import Located
from stemcore.data.windows import Windows
from stemcore.infer.result import Result
from stemcore.infer.settings import FitSettings
from stemcore.present.tables import column_table
from stemcore.runtime.files import require_file
from stemcore.runtime.limits import current_limits
from stemcore.store.saved import Saved, most_bytes, read_saved
from stemcore.workflow.answer import Answer
from stemcore.workflow.maps import Maps, map_crystal
from stemcore.workflow.relation import Relation

if TYPE_CHECKING:
    import pandas as pd


class Analysis(Answer):
    """A finished fit of alpha1. `fit` and `load_analysis` give one."""

    @property
    def windows(self) -> Windows:
        """The windows that were fitted, less those of any columns that proved to be poorly measured."""
        assert self.result.windows is not None
        return self.result.windows

    @property
    def settings(self) -> FitSettings:
        """The settings that it was fitted under."""
        return self.result.settings

    def column_table(self) -> "pd.DataFrame":
        """Tabulate the analysed columns.

        Returns
        -------
        pandas.DataFrame
            A row for each column as it was located; and, if the hierarchical model was fitted, the mean and sd of its
            position, amplitude, displacement and offset.
        """
        return column_table(self.result)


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
    saved = reopened(Path(path))
    if not isinstance(saved, Result):
        return Maps(saved)
    return Analysis(saved) if saved.given else Relation(saved)


def reopened(path: Path) -> Saved:
    """Read a saved analysis, and measure its columns if the dashboard saved them before that."""
    limits = current_limits()
    require_file(path, most_bytes(limits))
    with path.open("rb") as file:
        saved = read_saved(file, path.name, limits)
    if isinstance(saved, Located):
        return replace(map_crystal(saved.image, saved.columns).crystal, truth=saved.truth, recipe=saved.recipe)
    return saved
