"""The home page."""

import streamlit as st

from stemcore.infer.settings import FitSettings
from stemcore.present.plots.diagram import displacement_diagram
from stemcore.ui.page import COMPARE, FIT, LOCATE, MAPS, STUDY, WINDOWS
from stemcore.ui.session.snapshot import snapshot_from_example
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart


def introduction(workspace: Workspace) -> None:
    st.title("Atom columns, measured with error bars", anchor=False)
    st.markdown(
        "stemcore finds the columns in an atomic-resolution STEM image, learns your microscope's faults from that "
        "same image, and answers two questions."
    )
    look, chemistry = st.columns(2, border=True)
    with look:
        st.subheader("What does this crystal look like?", anchor=False)
        st.markdown(
            "Maps of displacement, spacing, strain and brightness, with domains, profiles and figures for a paper. "
            "Every number has an interval, and noise is shown as noise."
        )
        draw = st.button("Map a simulated domain wall", type="primary", icon=MAPS.icon)
    with chemistry:
        st.subheader("Does chemistry displace it?", anchor=False)
        st.markdown(
            "A B column's brightness tells its chemistry. The slope **alpha1** says how far A columns move with it. "
            "Plain regression makes that slope too small; a hierarchical model corrects it. "
            "You can also ask whether any other quantity depends on another."
        )
        run = st.button("Run a simulated example", type="primary", icon=":material/play_arrow:")
    LOCATE.link("Use your own image")
    if draw:
        with acting(workspace, "Simulating an image and finding its columns"):
            workspace.open(snapshot_from_example("wall"))
            st.switch_page(MAPS.script)
    if run:
        with acting(workspace, "Simulating an image and finding its columns"):
            workspace.open(snapshot_from_example("clean"))
            workspace.settings = FitSettings()
            workspace.questions.choose(None)
            if workspace.analysis is None:
                workspace.start_fit()
            st.switch_page(COMPARE.script)


@st.fragment
def diagram() -> None:
    controls, figure = st.columns([2, 3], gap="large", vertical_alignment="center")
    with controls:
        st.subheader("What alpha1 means", anchor=False)
        brightness = st.slider("Brightness of the upper left B column", 0.2, 4.0, 3.0, 0.1, format="%.1f ×")
        alpha1 = st.slider("alpha1", -1.0, 1.0, -0.8, 0.05)
        st.caption(
            "A brighter B column pulls the weighted centre towards itself. The A column sits alpha1 times as far from "
            "the plain centre: on the opposite side when alpha1 is negative. Real shifts are a few picometres."
        )
    with figure:
        chart(
            displacement_diagram(brightness, alpha1),
            "An A column among four B columns, and its displacement",
            key="diagram",
            config={"displayModeBar": False},
        )


def steps() -> None:
    described = {
        LOCATE: "Open an image; its columns are found for you.",
        MAPS: "Displacement, strain, domains and profiles.",
        WINDOWS: "See which pixels the model uses, and check its assumptions.",
        FIT: "Run the models, and see whether to trust them.",
        COMPARE: "Read the finding; download the report.",
        STUDY: "Test the methods where the truth is known.",
    }
    for column, (page, text) in zip([*st.columns(3), *st.columns(3)], described.items(), strict=True):
        with column:
            page.link()
            st.caption(text)
    st.caption(
        "The model is that of Miller, Cabral, Dickey, LeBeau and Reich, "
        "“Accounting for Location Measurement Error in Imaging Data” (arXiv:1910.14195)."
    )
