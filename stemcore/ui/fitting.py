"""Choosing, starting and watching a fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import streamlit as st

from stemcore.data.windows import Windows
from stemcore.infer.selection import samples_windows
from stemcore.infer.settings import COVARIANCES, MODEL_TITLES, MODELS, PRESETS, FitSettings
from stemcore.present.plots.posterior import live_figure
from stemcore.ui.page import COMPARE
from stemcore.ui.session.workspace import Workspace, with_preset
from stemcore.ui.widgets import POLL_SECONDS, acting, chart, optional_number, progress_row
from stemcore.ui.wording import plain


class _Length(NamedTuple):
    """How long each chain runs."""

    draws: int | None
    warmup: int


_LENGTHS = {"Quick": _Length(200, 120), "Standard": _Length(None, FitSettings.warmup), "Thorough": _Length(4000, 500)}
_LARGEST_SEED = 2**53 - 1  # that a browser holds exactly
PRESET_HELP = (
    "Default: the columns come from a fit of the whole frame, which learns the microscope. "
    "Paper: the model on the windows, exactly as published."
)


def choose_settings(workspace: Workspace, windows: Windows) -> None:
    now = workspace.settings
    suffix = workspace.generation
    presets = _presets(workspace)
    with st.container(horizontal=True, gap="medium"):
        models = st.pills(
            "Models",
            MODELS,
            selection_mode="multi",
            default=now.models,
            format_func=_short_title,
            key=f"models_{suffix}",
        )
        preset = st.segmented_control(
            "Preset",
            list(presets),
            default=_preset_label(now),
            required=True,
            key=f"preset_{suffix}",
            help=PRESET_HELP,
            wrap=True,
        )
        length = _choose_length(now, suffix)
    ssvs = st.toggle(
        "Test whether alpha1 is zero",
        now.ssvs,
        key=f"ssvs_{suffix}",
        help="Gives alpha1 an even prior chance of being exactly zero, and reports a Bayes factor.",
    )
    if preset != _preset_label(now):
        with acting(workspace):
            workspace.settings = presets[preset]
            workspace.generation += 1
    wanted: dict[str, Any] = {
        "models": tuple(model for model in MODELS if model in models),
        "draws": length.draws,
        "warmup": length.warmup,
        "ssvs": ssvs,
    }
    advanced = st.expander("Advanced", key="advanced", on_change="rerun")
    if advanced.open:
        sampling, priors = advanced.columns(2, gap="medium")
        with sampling:
            wanted |= _choose_sampling(now, suffix, samples_windows(windows, now))
        with priors:
            wanted |= _choose_priors(now, suffix)
    if any(value != getattr(now, name) for name, value in wanted.items()):
        with acting(workspace):  # the sidebar, too, speaks of these settings
            workspace.settings = replace(now, **wanted)


def _preset_label(settings: FitSettings) -> str:
    if settings.variant:
        return f"Outdated: {settings.preset} {settings.variant}".replace("_", " ")
    return settings.preset.capitalize()


def _presets(workspace: Workspace) -> dict[str, FitSettings]:
    """Give the settings that each preset leads to. Those of reopened fits whose models are outdated come last."""
    now = workspace.settings
    offered = [with_preset(now, preset) for preset in PRESETS]
    held = [now, *(entry.analysis.settings for entry in workspace.own_fits)]
    outdated = sorted((settings for settings in held if settings.variant), key=_preset_label)
    return {_preset_label(settings): settings for settings in (*offered, *outdated)}


def _short_title(model: str) -> str:
    return MODEL_TITLES[model].removesuffix(" regression")


def _choose_length(now: FitSettings, suffix: int) -> _Length:
    """Offer the named lengths. A reopened fit may have another, which stays until one of them is chosen."""
    present = _Length(now.draws, now.warmup)
    named = next((name for name, length in _LENGTHS.items() if length == present), None)
    chosen = st.segmented_control(
        "Length",
        list(_LENGTHS),
        default=named,
        required=named is not None,
        key=f"length_{suffix}",
        help="Quick: a first look. Standard: until the chains have converged. Thorough: 4,000 draws a chain.",
    )
    return _LENGTHS[chosen] if chosen else present


def _choose_sampling(now: FitSettings, suffix: int, is_on_windows: bool) -> dict[str, Any]:
    wanted: dict[str, Any] = {}
    if now.seed <= _LARGEST_SEED:
        wanted["seed"] = st.number_input("Seed", 0, _LARGEST_SEED, now.seed, key=f"seed_{suffix}")
    wanted["chains"] = st.number_input("Chains", 1, 64, now.chains, key=f"chains_{suffix}")
    wanted["covariance"] = st.selectbox(
        "Spatial covariance",
        COVARIANCES,
        COVARIANCES.index(now.covariance),
        key=f"form_{suffix}",
        disabled=not is_on_windows,
        help="Only a fit that samples the windows, as the paper preset does, has this choice.",
    )
    return wanted


def _choose_priors(now: FitSettings, suffix: int) -> dict[str, Any]:
    scale = st.number_input(
        "Amplitude prior's variance (×)",
        min_value=0.001,
        max_value=1000.0,
        value=float(now.amplitude_prior_scale),
        step=0.5,
        key=f"scale_{suffix}",
        disabled=not now.is_published,
        help="Only the paper preset has this prior.",
    )
    chosen_sd = None if now.alpha1_sd is None else float(now.alpha1_sd)
    usual_sd = replace(now, alpha1_sd=None).slope_prior_sd
    alpha1_sd = optional_number(
        "Prior sd of alpha1", chosen_sd, 0.001, 1e6, step=1.0, key=f"slab_{suffix}", placeholder=f"{usual_sd:g}"
    )
    return {"amplitude_prior_scale": scale, "alpha1_sd": alpha1_sd}


def run_controls(workspace: Workspace) -> None:
    is_done = workspace.analysis is not None
    is_running = workspace.runner.is_active("fit", workspace.key)
    # The check of an outdated fit says to fit it again, so the button stays on, and answers with how.
    is_up_to_date = is_done and not workspace.settings.variant
    job = workspace.runner.job("fit", workspace.key)
    with st.container(horizontal=True, vertical_alignment="center"):
        start = st.button("Fit", type="primary", icon=":material/play_arrow:", disabled=is_up_to_date or is_running)
        more = st.button(
            "Sample more", disabled=not is_done or is_running, help="Continue the same chains to twice the length."
        )
        if is_done:
            COMPARE.link("Next: Compare Models")
        elif job and not job.active and not job.error:
            st.caption("The fit was stopped. Fit carries on from where it was.")
        elif workspace.has_other_fits and not is_running:
            st.caption(
                "These windows and settings have not been fitted. Going back to earlier ones brings back their results."
            )
    if start:
        with acting(workspace):
            workspace.start_fit()
    if more:
        with acting(workspace):
            workspace.sample_more()


def show_progress(workspace: Workspace) -> None:
    with st.container():
        if (job := workspace.runner.job("fit", workspace.key)) and job.error:
            st.error(plain(job.error), icon=":material/error:")
        if (job := workspace.runner.job("fit")) and (job.active or job.result):
            _watch(workspace)


@st.fragment(run_every=POLL_SECONDS)
def _watch(workspace: Workspace) -> None:
    job = workspace.runner.job("fit")
    snapshot = workspace.snapshot
    if job is None or snapshot is None:
        return
    progress_row(job, "fit")
    if not workspace.chains_are_current:
        st.caption("This fit is of earlier windows or settings. Its result will be kept for when you go back to them.")
    elif job.update and job.update.traces:
        truth = snapshot.source.truth.parameters["alpha1"] if snapshot.source.truth else None
        chart(live_figure(job.update.traces, truth), "alpha1 as the chains run", key="live")
