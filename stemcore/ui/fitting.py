"""Choosing, starting and watching a fit."""

from dataclasses import replace
from typing import Any

import streamlit as st

from stemcore.infer.settings import COVARIANCES, MODEL_TITLES, MODELS, PRESETS, FitSettings
from stemcore.present.plots.posterior import live_figure
from stemcore.ui.page import COMPARE
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import POLL_SECONDS, acting, chart, optional_number, progress_row
from stemcore.ui.wording import plain

# Draws and warm-up of each chain.
_LENGTHS = {"Quick": (200, 120), "Standard": (None, FitSettings.warmup), "Thorough": (4000, 500)}
PRESET_HELP = "Default: the published model on a fit that learns the microscope. Paper: exactly as published."


def choose_settings(workspace: Workspace) -> None:
    now, suffix = workspace.settings, workspace.generation
    length = next((name for name, pair in _LENGTHS.items() if pair == (now.draws, now.warmup)), None)
    with st.container(horizontal=True, gap="medium"):
        models = st.pills(
            "Models",
            MODELS,
            selection_mode="multi",
            default=now.models,
            format_func=_short_title,
            key=f"models_{suffix}",
        )
        presets = _presets(workspace)
        preset = st.segmented_control(
            "Preset",
            list(presets),
            default=_preset_label(now),
            required=True,
            format_func=str.capitalize,
            key=f"preset_{suffix}",
            help=PRESET_HELP,
        )
        length = st.segmented_control(
            "Length",
            list(_LENGTHS),
            default=length,
            required=length is not None,
            key=f"length_{suffix}",
            help="Quick: a first look. Standard: until the chains have converged. Thorough: 4,000 draws a chain.",
        )
    wanted: dict[str, Any] = {"models": tuple(model for model in MODELS if model in models)}
    wanted["draws"], wanted["warmup"] = _LENGTHS[length] if length else (now.draws, now.warmup)
    wanted["ssvs"] = st.toggle(
        "Test whether alpha1 is zero",
        now.ssvs,
        f"ssvs_{suffix}",
        "Gives alpha1 an even prior chance of being exactly zero, and reports a Bayes factor.",
    )
    if preset != _preset_label(now):
        with acting(workspace):
            workspace.settings = presets[preset]
            workspace.generation += 1
    advanced = st.expander("Advanced", key="advanced", on_change="rerun")
    with advanced:
        wanted |= _advanced(now, suffix) if advanced.open else {}
    if any(value != getattr(now, name) for name, value in wanted.items()):
        with acting(workspace):  # the sidebar, too, speaks of these settings
            workspace.settings = replace(now, **wanted)


def _preset_label(settings: FitSettings) -> str:
    return f"{settings.preset} {settings.variant}".strip()


def _presets(workspace: Workspace) -> dict[str, FitSettings]:
    """Give the settings that each preset leads to. Those of reopened fits whose models are outdated come last."""
    now = workspace.settings
    offered = [replace(now, preset=preset, variant="", amplitude_prior_scale=1.0) for preset in PRESETS]
    held = [now, *(entry.analysis.settings for entry in workspace.own_fits)]
    outdated = [settings for settings in held if settings.variant]
    return {_preset_label(settings): settings for settings in (*offered, *outdated)}


def _short_title(model: str) -> str:
    return MODEL_TITLES[model].removesuffix(" regression")


def _advanced(now: FitSettings, suffix: int) -> dict[str, Any]:
    sampling, priors = st.columns(2, gap="medium")
    scale = priors.number_input(
        "Amplitude prior's variance (×)",
        0.001,
        1000.0,
        float(now.amplitude_prior_scale),
        0.5,
        key=f"scale_{suffix}",
        disabled=not now.is_published,
        help="Only the paper preset has this prior.",
    )
    # A browser cannot hold a larger seed exactly.
    seed = sampling.number_input("Seed", 0, 2**53 - 1, now.seed, key=f"seed_{suffix}") if now.seed < 2**53 else now.seed
    with priors:
        sd, usual = now.alpha1_sd and float(now.alpha1_sd), f"{replace(now, alpha1_sd=None).slope_prior_sd:g}"
        slope_sd = optional_number(
            "Prior sd of alpha1", sd, 0.001, 1e6, step=1.0, key=f"slab_{suffix}", placeholder=usual
        )
    return {
        "seed": seed,
        "chains": sampling.number_input("Chains", 1, 64, now.chains, key=f"chains_{suffix}"),
        "covariance": sampling.selectbox(
            "Spatial covariance", COVARIANCES, COVARIANCES.index(now.covariance), key=f"form_{suffix}"
        ),
        "alpha1_sd": slope_sd,
        "amplitude_prior_scale": scale,
    }


def run_controls(workspace: Workspace) -> None:
    done, running = workspace.analysis is not None, workspace.runner.is_active("fit", workspace.key)
    with st.container(horizontal=True, vertical_alignment="center"):
        start = st.button("Fit", type="primary", icon=":material/play_arrow:", disabled=done or running)
        more = st.button(
            "Sample more", disabled=not done or running, help="Continue the same chains to twice the length."
        )
        if done:
            COMPARE.link("Next: Compare Models")
        elif (job := workspace.runner.job("fit", workspace.key)) and not job.active and not job.error:
            st.caption("The fit was stopped. Fit carries on from where it was.")
        elif workspace.has_other_fits and not running:
            st.caption(
                "These windows and settings have not been fitted. Going back to earlier ones brings back their results."
            )
    if start or more:
        with acting(workspace):
            workspace.sample_more() if more else workspace.start_fit()


def show_progress(workspace: Workspace) -> None:
    with st.container():
        if (job := workspace.runner.job("fit", workspace.key)) and job.error:
            st.error(plain(job.error), icon=":material/error:")
        if (job := workspace.runner.job("fit")) and (job.active or job.result):
            _watch(workspace)


@st.fragment(run_every=POLL_SECONDS)
def _watch(workspace: Workspace) -> None:
    job, snapshot = workspace.runner.job("fit"), workspace.snapshot
    if job is None or snapshot is None:
        return
    progress_row(job, "fit")
    if not workspace.chains_are_current:
        st.caption("This fit is of earlier windows or settings. Its result will be kept for when you go back to them.")
    elif job.update and job.update.traces:
        truth = snapshot.source.truth.parameters["alpha1"] if snapshot.source.truth else None
        chart(live_figure(job.update.traces, truth), "alpha1 as the chains run", key="live")
