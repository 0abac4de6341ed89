"""Downloads, and the code that reproduces a result."""

import streamlit as st

from stemcore.data.recipe import EDITED_COLUMNS
from stemcore.present.methods import methods_paragraph
from stemcore.present.text import POSITIONS, reproduction
from stemcore.store.exports import REPORT, RESULT, SAVED, exports
from stemcore.workflow.analysis import Analysis

_LABELS = {
    REPORT: "Report",
    SAVED: "Whole analysis",
    "summary.csv": "Summary table",
    "columns.csv": "Columns table",
    RESULT: "Verdict",
}
_ABOUT = {
    REPORT: "One HTML file with the figures, settings and methods. It opens without the internet.",
    SAVED: "Upload it to come back to exactly this point.",
    "summary.csv": "Every parameter of every model, with lengths in pixels.",
    "columns.csv": POSITIONS,
    RESULT: "The verdict, the finding and the warnings, as JSON.",
}


def show(analysis: Analysis) -> None:
    st.header("Keep and share", anchor=False)
    builders = exports(analysis)
    for names in (list(_LABELS), [name for name in builders if name not in _LABELS]):
        with st.container(horizontal=True):
            for name in names:
                label = _LABELS.get(name) or f"Chains, {name.removeprefix('chains_').removesuffix('.nc')}"
                about = _ABOUT.get(name, "NetCDF, for ArviZ.")
                st.download_button(
                    label,
                    builders[name],
                    name,
                    help=about,
                    on_click="ignore",
                    icon=":material/download:",
                    type="primary" if name == REPORT else "secondary",
                )
    methods, python, shell = st.tabs(["Methods paragraph", "Python", "Command line"])
    methods.code(methods_paragraph(analysis), language=None, wrap_lines=True)
    if (recipe := analysis.recipe) and (sources := reproduction(analysis)):
        python.code(sources[1], wrap_lines=True)
        shell.code(sources[0], language="bash", wrap_lines=True)
        if recipe.example:
            python.caption("Write the example's file first, with the first line under Command line.")
        if recipe.columns_file == EDITED_COLUMNS:
            st.caption(
                f"Export {EDITED_COLUMNS} on Upload & Locate first. The result then agrees to within Monte Carlo error."
            )
