"""The checks, worst first, each with the columns that it concerns."""

from collections.abc import Iterable

import streamlit as st

from stemcore.checks.records import Check
from stemcore.checks.sampling import convergence_sentence
from stemcore.checks.verdict import result_checks
from stemcore.data.columns import Columns
from stemcore.data.image import Image
from stemcore.infer.result import Result
from stemcore.present.checklist import notes_on_result
from stemcore.present.finding import is_quotable
from stemcore.present.plots.picture import concerned_figure
from stemcore.ui.widgets import chart
from stemcore.ui.wording import plain

_BOXES = {
    "error": (st.error, ":material/block:"),
    "warning": (st.warning, ":material/warning:"),
    "note": (st.info, ":material/info:"),
}


def show_checks(checks: Iterable[Check], image: Image, columns: Columns) -> None:
    for check in checks:
        box, icon = _BOXES[check.severity]
        box(plain(check.text), icon=icon)
        if check.columns and st.toggle(f"Show these columns ({len(check.columns):,})", key=f"concerned_{check.code}"):
            chart(concerned_figure(image, columns, check.columns), "The columns concerned", key=f"on_{check.code}")


def show_result_checks(result: Result) -> bool:
    """Show a result's checks and notes, and return whether the page is to go on to the models' numbers."""
    with st.container():
        show_checks(result_checks(result), result.image, result.columns)
        for note in notes_on_result(result):
            st.caption(plain(note.text))
        if not is_quotable(result):
            return st.toggle("Show what the models gave, though it is not a result", key="show_unquotable")
        if sentence := convergence_sentence(result):
            st.caption(sentence)
    return True
