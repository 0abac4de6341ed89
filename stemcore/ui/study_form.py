"""The form that sets up a study, with a preview of its images."""

from dataclasses import fields, replace
from typing import Any

import plotly.graph_objects as go
import streamlit as st

from stemcore.infer.question import COMMON_QUESTIONS, SIMULATED_SLOPES, Question
from stemcore.infer.settings import PRESETS
from stemcore.maps.quantities import QUANTITIES
from stemcore.present.plots.picture import columns_figure, make_backdrop
from stemcore.runtime.errors import InputError
from stemcore.simulate.generator import simulate_image
from stemcore.simulate.scene import GENERATORS, Scene
from stemcore.study.settings import GROUPS, SETTINGS, STUDY_FIT, Setting, Study, named_settings
from stemcore.ui.fitting import PRESET_HELP
from stemcore.ui.relating import PAPERS
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, chart
from stemcore.ui.wording import plain

_SLIDERS: dict[str, tuple[str, Any, Any, Any]] = {
    "alpha1": ("True alpha1", -1.0, 1.0, 0.05),
    "height_slope": ("True slope (counts per count)", -3.0, 3.0, 0.1),
    "spacing_slope": ("True slope (px per count)", -0.006, 0.006, 0.001),
    "polar_slope": ("True slope (px per unit of c/a)", -20.0, 20.0, 1.0),
    "side": ("B columns along an edge", 6, 30, 1),
    "sigma": ("Pixel noise, sigma", 0.0, 500.0, 10.0),
    "r_pix": ("Its spatial share, r_pix", 0.0, 0.95, 0.01),
    "gain": ("Shot noise gain", 1.0, 150.0, 1.0),
    "spacing": ("Spacing (px)", 20.0, 60.0, 0.2),
}
_QUESTIONS = {PAPERS: None} | {
    common.words: common.question for common in COMMON_QUESTIONS.values() if common.question.covariate in QUANTITIES
}
_PREVIEW_SIDE = 7


def choose_study(workspace: Workspace) -> None:
    form, preview = st.columns([3, 2], gap="medium")
    try:
        with form:
            asked = st.selectbox("Question", list(_QUESTIONS), key="study_question", persist_state="session")
            question = _QUESTIONS[asked]
            left, right = st.columns(2)
            name = left.selectbox(
                "Built-in setting",
                ["related", "related-faults"] if question else ["classroom", *list(SETTINGS)[:-1], *GROUPS],
                key="study_related" if question else "study_setting",
                persist_state="session",
            )
            # These settings change a prior that only the paper preset has.
            needs_paper = any(setting.amplitude_prior_scale != 1 for setting in named_settings(name))
            preset = right.segmented_control(
                "Preset",
                list(PRESETS),
                default="paper" if needs_paper else "default",
                required=True,
                format_func=str.capitalize,
                key="study_paper_preset" if needs_paper else "study_preset",
                help=PRESET_HELP,
                disabled=bool(question) or needs_paper,
                persist_state="session",
            )
            settings = named_settings(name) if name in GROUPS else (_adjusted(SETTINGS[name], question),)
            left, right = st.columns(2)
            datasets = left.number_input(
                "Data sets a setting",
                1,
                workspace.limits.datasets,
                min(10, workspace.limits.datasets),
                key="study_datasets",
                persist_state="session",
            )
            seed = right.number_input("Seed", 0, 2**31, 0, key="study_seed", persist_state="session")
            run = st.button("Run the study", type="primary", icon=":material/play_arrow:")
        with preview:
            chart(
                _preview(replace(settings[0].scene, side=_PREVIEW_SIDE), workspace.limits.pixels),
                "Part of one simulated image",
                key="preview",
            )
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        return
    if run:
        with acting(workspace):
            study = Study(settings, datasets, replace(STUDY_FIT, preset=preset, seed=seed), question=question)
            workspace.start_study(study)


def _adjusted(setting: Setting, question: Question | None) -> Setting:
    scene, values = setting.scene, {}
    unused = {"sigma", "r_pix"} if scene.gain else {"gain"}
    unused |= set(SIMULATED_SLOPES.values()) - {SIMULATED_SLOPES.get(question) if question else "alpha1"}
    sliders, columns = [name for name in _SLIDERS if name not in unused], st.columns(2)
    for place, name in enumerate(sliders):
        label, low, high, step = _SLIDERS[name]
        values[name] = columns[place % 2].slider(
            label, low, high, getattr(scene, name), step, "%g", key=f"{setting.name}_{name}", persist_state="session"
        )
    with st.expander("Every other true value"):
        cells = st.columns(3)
        values["generator"] = cells[0].selectbox(
            "generator",
            GENERATORS,
            GENERATORS.index(scene.generator),
            key=f"{setting.name}_generator",
            persist_state="session",
        )
        for place, known in enumerate([known for known in fields(Scene)[1:] if known.name not in sliders], 1):
            low, high = map(float, known.metadata["range"])
            values[known.name] = cells[place % 3].number_input(
                known.name,
                low,
                high,
                float(getattr(scene, known.name)),
                format="%g",
                key=f"{setting.name}_{known.name}_other",
                help=known.metadata["meaning"],
                persist_state="session",
            )
    changes = {name: value for name, value in values.items() if value != getattr(scene, name)}
    named = ", ".join(f"{name} {value:g}" if name != "generator" else str(value) for name, value in changes.items())
    return setting.changed(f"{setting.name} with {named}", changes) if changes else setting


@st.cache_resource(max_entries=8, show_spinner=False)
def _preview(scene: Scene, most_pixels: int) -> go.Figure:
    if scene.size**2 > most_pixels:
        raise InputError("These columns are too wide for the limit on pixels; make them narrower.")
    figure = columns_figure(make_backdrop(simulate_image(scene)[0]), None)
    return figure.update_layout(height=400, margin={"t": 10}, showlegend=False)
