"""What users can ask of any result: its finding, its verdict, its checks and its file."""

from functools import cached_property
from pathlib import Path

from stemcore.checks.records import Check, warning_texts
from stemcore.checks.verdict import checklist, verdict_of
from stemcore.infer.result import Result
from stemcore.present.finding import finding
from stemcore.runtime.files import write_files
from stemcore.store.saved import analysis_bytes
from stemcore.workflow.maps import Maps


class Answer(Result):
    @cached_property
    def maps(self) -> Maps | None:
        """None unless the whole frame was measured, as the default preset does."""
        found = super().maps
        return found if found is None or isinstance(found, Maps) else Maps(**vars(found))

    def finding(self) -> str:
        """The result in one sentence, which starts with the verdict."""
        return finding(self)

    def verdict(self) -> str:
        """`found`, `not_found` or `not_measurable`."""
        return verdict_of(self).outcome

    def checklist(self) -> tuple[Check, ...]:
        """The checks that have something to say, worst first: `code`, `severity`, `text` and `columns`."""
        return checklist(self)

    def warnings(self) -> list[str]:
        """The sentences of the checks that are errors or warnings."""
        return warning_texts(self.checklist())

    def save(self, path: str | Path) -> None:
        """Write one file that `load_analysis`, `stemcore open` and the dashboard reopen."""
        write_files({Path(path): analysis_bytes(self)})

    def _repr_html_(self) -> str:
        from stemcore.present.notebook import fit_html

        return fit_html(self, self.finding(), self.warnings())

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {'of' if self.windows else 'in'} {self.image.name}: {self.finding()}>"
