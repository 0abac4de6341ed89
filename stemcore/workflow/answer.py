"""What users can ask of any fitted slope: its finding, its verdict, its checks, its draws and its file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stemcore.checks.records import Check
from stemcore.checks.verdict import verdict_of
from stemcore.data.image import Image
from stemcore.infer.posterior import Posterior, summary_table
from stemcore.infer.result import Result
from stemcore.present.checklist import checklist
from stemcore.present.finding import finding
from stemcore.runtime.files import write_files
from stemcore.store.saved import analysis_bytes
from stemcore.workflow.maps import Maps

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The part that an `Analysis` and a `Relation` share."""

    result: Result

    @property
    def image(self) -> Image:
        """The image that was analysed."""
        return self.result.image

    @property
    def posteriors(self) -> dict[str, Posterior]:
        """Each fitted model's posterior, the best model's first."""
        return self.result.posteriors

    @property
    def maps(self) -> Maps | None:
        """The maps of the same measurement, or None where only the windows were sampled."""
        return Maps(self.result.maps) if self.result.maps else None

    def finding(self) -> str:
        """State the result in one sentence.

        Returns
        -------
        str
            It starts with the verdict.
        """
        return finding(self.result)

    def verdict(self) -> str:
        """Say whether the image shows a slope.

        Returns
        -------
        str
            "found", "not_found" or "not_measurable".
        """
        return verdict_of(self.result).outcome

    def checklist(self) -> tuple[Check, ...]:
        """List the checks that have something to say, worst first.

        Returns
        -------
        tuple of Check
            Each has a `code`, a `severity` ("error", "warning" or "note"), a `text` and the `columns` concerned.
        """
        return checklist(self.result)

    def summary(self) -> "pd.DataFrame":
        """Summarise each model's parameters.

        Returns
        -------
        pandas.DataFrame
            A row for each model and parameter, with its mean, sd, 95% HPD interval, effective draws and R-hat.
            Lengths are in pixels.
        """
        return summary_table(self.result.posteriors)

    def draws(self, parameter: str | None = None, model: str | None = None) -> np.ndarray:
        """Copy one parameter's posterior draws.

        Parameters
        ----------
        parameter
            A name from `summary()`; by default the slope.
        model
            One of the fitted models; by default the best.

        Returns
        -------
        numpy.ndarray
            Of shape (chains, draws).
        """
        return self.result.draws(parameter, model)

    def save(self, path: str | Path) -> None:
        """Write one file that `load_analysis`, `stemcore open` and the dashboard reopen.

        Parameters
        ----------
        path
            Its name should end in ".stemcore".
        """
        write_files({Path(path): analysis_bytes(self.result)})

    def _repr_html_(self) -> str:
        from stemcore.present.notebook import fit_html

        return fit_html(self.result)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.image.name}: {self.finding()}>"
