"""Downloads, and the code that reproduces a result."""

from collections.abc import Callable
from functools import partial

import streamlit as st

from stemcore.data.recipe import EDITED_COLUMNS, Recipe
from stemcore.infer.result import Result
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.html import figure_html, tag
from stemcore.present.maps.words import map_methods
from stemcore.present.methods import methods_paragraph
from stemcore.present.plots.posterior import sensitivity_figure
from stemcore.present.report import report_html
from stemcore.present.text import POSITIONS, map_reproduction, reproduction
from stemcore.store.exports import MAPS, REPORT, RESULT, SAVED, exports
from stemcore.store.interchange import FORMATS
from stemcore.ui.keeping import save_button
from stemcore.ui.parts.downloads import download
from stemcore.ui.session.workspace import Workspace
from stemcore.workflow.sensitivity import describe_sensitivity

_LABELS = {
    REPORT: "Report",
    SAVED: "Whole analysis",
    "summary.csv": "Summary table",
    "columns.csv": "Columns table",
    MAPS: "Maps table",
    RESULT: "Finding",
    "atomap.hdf5": "For Atomap",
    "columns.xyz": "For ASE",
    "layers.tif": "For ImageJ",
}
_ABOUT = {
    REPORT: "One HTML file with the figures, settings and methods. It opens without the internet.",
    "summary.csv": "Every parameter of every model, with lengths in pixels.",
    "columns.csv": POSITIONS,
    MAPS: "Every quantity of every column with its sd, in pixels, and in pm if the pixel size is known.",
    RESULT: "The finding and the checks, as JSON.",
    "atomap.hdf5": "The columns and the image, for load_atom_lattice_from_hdf5.",
    "columns.xyz": "The columns in ångströms, if the pixel size is known.",
    "layers.tif": "The image and each map as a calibrated layer; DigitalMicrograph opens it too.",
}


def show(workspace: Workspace, analysis: Result) -> None:
    analysis = workspace.with_maps(analysis)
    builders = _with_sensitivity(workspace, analysis)
    _show(workspace, builders, methods_paragraph(analysis), analysis.recipe, reproduction(analysis))


def _with_sensitivity(workspace: Workspace, analysis: Result) -> dict[str, Callable[[], bytes]]:
    """Give a fit's files, with the sensitivity check in the report if that has been run."""
    sensitivity = workspace.entry.sensitivity if workspace.entry else None
    if not sensitivity:
        return exports(analysis)

    def report() -> bytes:
        parts = [tag("p", describe_sensitivity(sensitivity)), figure_html(sensitivity_figure(analysis, sensitivity))]
        return report_html(analysis, {"Does it depend on the choices made?": parts}).encode(errors="replace")

    return exports(analysis) | {REPORT: report}


def show_relation(workspace: Workspace, relation: Result) -> None:
    assert relation.maps is not None
    paragraph = f"{map_methods(relation.maps)} {methods_paragraph(relation)}"
    _show(workspace, exports(relation), paragraph, relation.recipe, reproduction(relation))


def show_maps(workspace: Workspace, maps: CrystalMaps) -> None:
    """Offer the maps' files. If there is a fit, the report and the saved file hold it too."""
    builders = exports(maps)
    if relation := workspace.relation:
        builders[REPORT] = exports(relation)[REPORT]
    elif analysis := workspace.analysis:
        builders[REPORT] = _with_sensitivity(workspace, workspace.with_maps(analysis))[REPORT]
    builders |= {name: partial(write, maps) for name, write in FORMATS.values()}
    _show(workspace, builders, map_methods(maps), maps.recipe, map_reproduction(maps))


def _show(
    workspace: Workspace,
    builders: dict[str, Callable[[], bytes]],
    paragraph: str,
    recipe: Recipe | None,
    sources: tuple[str, str] | None,
) -> None:
    st.header("Keep and share", anchor=False)
    with st.container(horizontal=True):
        for name, label in _LABELS.items():
            if name == SAVED:
                save_button(workspace, label, "whole")
            elif name in builders:
                look = "primary" if name == REPORT else "secondary"
                download(label, builders[name], name, help=_ABOUT[name], type=look)
    with st.container(horizontal=True):
        for name, build in builders.items():
            if name not in _LABELS:
                model = name.removeprefix("chains_").removesuffix(".nc")
                download(f"Chains, {model}", build, name, help="NetCDF, for ArviZ.", type="secondary")
    methods, python, shell = st.tabs(["Methods paragraph", "Python", "Command line"])
    methods.code(paragraph, language=None, wrap_lines=True)
    if recipe and sources:
        command, script = sources
        python.code(script, wrap_lines=True)
        shell.code(command, language="bash", wrap_lines=True)
        if recipe.example:
            python.caption("Write the example's file first, with the first line under Command line.")
        if recipe.columns_file == EDITED_COLUMNS:
            st.caption(
                f"Export {EDITED_COLUMNS} on Upload & Locate first. The result then agrees to within Monte Carlo error."
            )
