"""The form that sets up a study, with a preview of its images."""

from dataclasses import fields, replace
from itertools import cycle
from typing import Any, NamedTuple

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


class _Slider(NamedTuple):
    label: str
    low: float
    high: float
    step: float


_SLIDERS = {
    "alpha1": _Slider("True alpha1", -1.0, 1.0, 0.05),
    "height_slope": _Slider("True slope (counts per count)", -3.0, 3.0, 0.1),
    "spacing_slope": _Slider("True slope (px per count)", -0.006, 0.006, 0.001),
    "polar_slope": _Slider("True slope (px per unit of c/a)", -20.0, 20.0, 1.0),
    "side": _Slider("B columns along an edge", 6, 30, 1),
    "sigma": _Slider("Pixel noise, sigma", 0.0, 500.0, 10.0),
    "r_pix": _Slider("Its spatial share, r_pix", 0.0, 0.95, 0.01),
    "gain": _Slider("Shot noise gain", 1.0, 150.0, 1.0),
    "spacing": _Slider("Spacing (px)", 20.0, 60.0, 0.2),
}
_QUESTIONS = {PAPERS: None} | {
    common.words: common.question for common in COMMON_QUESTIONS.values() if common.question.covariate in QUANTITIES
}
_FIRST_SETTING = "classroom"
_PREVIEW_SIDE = 7


def choose_study(workspace: Workspace) -> None:
    form, preview = st.columns([3, 2], gap="medium")
    try:
        with form:
            study = _form(workspace.limits.datasets)
            run = st.button("Run the study", type="primary", icon=":material/play_arrow:")
        with preview:
            scene = replace(study.settings[0].scene, side=_PREVIEW_SIDE)
            chart(_preview(scene, workspace.limits.pixels), "Part of one simulated image", key="preview")
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        return
    if run:
        with acting(workspace):
            workspace.start_study(study)


def _form(most_datasets: int) -> Study:
    asked = st.selectbox("Question", list(_QUESTIONS), key="study_question", persist_state="session")
    question = _QUESTIONS[asked]
    left, right = st.columns(2)
    with left:
        name = _choose_setting(question)
    with right:
        preset = _choose_preset(name, question)
    settings = named_settings(name) if name in GROUPS else (_adjusted(SETTINGS[name], question),)
    left, right = st.columns(2)
    datasets = left.number_input(
        "Data sets a setting", 1, most_datasets, min(10, most_datasets), key="study_datasets", persist_state="session"
    )
    seed = right.number_input("Seed", 0, 2**31, 0, key="study_seed", persist_state="session")
    return Study(settings, datasets, replace(STUDY_FIT, preset=preset, seed=seed), question=question)


def _choose_setting(question: Question | None) -> str:
    if question:
        return st.selectbox(
            "Built-in setting", ["related", "related-faults"], key="study_related", persist_state="session"
        )
    others = [name for name in SETTINGS if name != _FIRST_SETTING]
    return st.selectbox(
        "Built-in setting", [_FIRST_SETTING, *others, *GROUPS], key="study_setting", persist_state="session"
    )


def _choose_preset(name: str, question: Question | None) -> str:
    needs_paper = any(setting.amplitude_prior_scale != 1 for setting in named_settings(name))
    return st.segmented_control(
        "Preset",
        list(PRESETS),
        default="paper" if needs_paper else "default",
        required=True,
        format_func=str.capitalize,
        key="study_paper_preset" if needs_paper else "study_preset",
        help="This changes a prior that only the paper preset has." if needs_paper else PRESET_HELP,
        disabled=bool(question) or needs_paper,
        persist_state="session",
    )


def _adjusted(setting: Setting, question: Question | None) -> Setting:
    """Show a control for each of the setting's true values, and give the setting with the user's changes."""
    scene = setting.scene
    values = _choose_main_values(setting, question)
    with st.expander("Every other true value"):
        values |= _choose_other_values(setting, set(values))
    changes = {name: value for name, value in values.items() if value != getattr(scene, name)}
    if not changes:
        return setting
    named = ", ".join(value if name == "generator" else f"{name} {value:g}" for name, value in changes.items())
    return setting.changed(f"{setting.name} with {named}", changes)


def _choose_main_values(setting: Setting, question: Question | None) -> dict[str, Any]:
    unused = {"sigma", "r_pix"} if setting.scene.gain else {"gain"}
    own_slope = SIMULATED_SLOPES.get(question) if question else "alpha1"
    unused |= set(SIMULATED_SLOPES.values()) - {own_slope}
    halves = cycle(st.columns(2))
    values = {}
    for name, slider in _SLIDERS.items():
        if name not in unused:
            values[name] = next(halves).slider(
                slider.label,
                slider.low,
                slider.high,
                getattr(setting.scene, name),
                slider.step,
                format="%g",
                key=f"{setting.name}_{name}",
                persist_state="session",
            )
    return values


def _choose_other_values(setting: Setting, chosen: set[str]) -> dict[str, Any]:
    thirds = cycle(st.columns(3))
    values: dict[str, Any] = {}
    values["generator"] = next(thirds).selectbox(
        "generator",
        GENERATORS,
        GENERATORS.index(setting.scene.generator),
        key=f"{setting.name}_generator",
        persist_state="session",
    )
    for field in fields(Scene):
        if field.name == "generator" or field.name in chosen:
            continue
        low, high = map(float, field.metadata["range"])
        values[field.name] = next(thirds).number_input(
            field.name,
            low,
            high,
            float(getattr(setting.scene, field.name)),
            format="%g",
            key=f"{setting.name}_{field.name}_other",
            help=field.metadata["meaning"],
            persist_state="session",
        )
    return values


@st.cache_resource(max_entries=8, show_spinner=False)
def _preview(scene: Scene, most_pixels: int) -> go.Figure:
    if scene.size**2 > most_pixels:
        raise InputError("These columns are too wide for the limit on pixels; make them narrower.")
    figure = columns_figure(make_backdrop(simulate_image(scene)[0]), None)
    return figure.update_layout(height=400, margin={"t": 10}, showlegend=False)
