"""Choosing the image on Upload & Locate."""

from typing import Any

import streamlit as st

from stemcore.data.pixels import pixel_size_from, typed_pixel_size
from stemcore.data.recipe import SPACING_RANGE
from stemcore.present.plots.drift import drift_figure
from stemcore.read.stack.frames import Watch
from stemcore.runtime.errors import InputError
from stemcore.ui.session.archive import open_upload
from stemcore.ui.session.snapshot import Snapshot, snapshot_from_example
from stemcore.ui.session.workspace import Workspace
from stemcore.ui.widgets import acting, cached_chart, optional_number
from stemcore.ui.wording import plain

_EXAMPLES = {
    "clean": "Noise like that of a good frame",
    "noisy": "Nearly twice the noise: watch the regressions shrink",
    "rotated": "Crowded and turned 30°, with shot noise, a detector offset and a sloping background",
    "faulty": "What a real microscope does: skirts, straying rows, hum, flicker, contamination and a slow detector",
    "wall": "For the maps: two domains, displaced by 1 px, that meet at a 90° wall; with the microscope's faults",
    "film": "For the maps: the upper half is stretched by 2%; with the microscope's faults",
    "related": "For other questions on the Fit page: height, spacing and displacement depend on their surroundings",
}


def _progress_bar() -> Watch:
    """Make a progress bar that appears only if there are frames to align."""
    place = st.empty()

    def show(fraction: float, text: str) -> None:
        place.progress(fraction, text)

    return show


def show_drift(snapshot: Snapshot) -> None:
    if stack := snapshot.image.stack:
        st.subheader("Drift", anchor=False)
        cached_chart(stack, "The specimen's path through the frames, and each frame's shift", drift_figure)


def choose_image(workspace: Workspace, side_by_side: bool = True) -> None:
    upload, examples = st.columns([3, 2], gap="large") if side_by_side else (st.container(), st.container())
    files = upload.file_uploader(
        "A STEM image, the frames of a stack, or a saved .stemcore analysis",
        accept_multiple_files=True,
        max_upload_size=workspace.limits.file_mb,
        key=f"image_{workspace.generation}",
        help=(
            "TIFF, PNG, JPEG, DM3, DM4, EMD, SER (or an EMI with its SER files), MRC, HSPY, HDF5, NPY, MAT, "
            "RData or a text matrix. Several files that are chosen together are aligned as one stack."
        ),
    )
    if files:
        with acting(workspace, "Reading the image and finding its columns"):
            open_upload(workspace, {file.name: file.getvalue() for file in files}, _progress_bar())
    examples.markdown(":small[Or a simulated example, with known truth]")
    with examples.container(horizontal=True):
        chosen = [name for name, about in _EXAMPLES.items() if st.button(name.capitalize(), help=about)]
    if chosen:
        with acting(workspace, "Simulating an image and finding its columns"):
            workspace.open(snapshot_from_example(chosen[0]))


def image_options(workspace: Workspace, snapshot: Snapshot) -> None:
    recipe = snapshot.recipe
    suffix = workspace.generation
    wanted = _choose_pixels(snapshot, suffix)
    wanted |= _choose_pixel_size(workspace, snapshot)
    entered = {
        "spacing": optional_number(
            "Spacing of A columns (px)",
            snapshot.spacing,
            *SPACING_RANGE,
            step=1.0,
            format="%.1f",
            key=f"spacing_{suffix}",
            help="Needed only if the wrong unit cell is found.",
            placeholder="Automatic",
        ),
        "invert": st.toggle(
            "Invert: the columns are dark",
            recipe.invert,
            key=f"invert_{suffix}",
            help="For annular bright-field images.",
        ),
    }
    wanted |= {name: value for name, value in entered.items() if value != snapshot.choices[name]}
    if wanted:
        with acting(workspace):
            workspace.change(_progress_bar(), **wanted)
    _second_detector(workspace, snapshot)


def _choose_pixel_size(workspace: Workspace, snapshot: Snapshot) -> dict[str, Any]:
    """Offer a pixel size in place of the file's, and return the change that is asked for."""
    now = snapshot.recipe.pixel_size_nm
    in_file = snapshot.source.image.pixel_size_nm
    text = st.text_input(
        "Pixel size (nm)",
        str(pixel_size_from(now)) if now else "",
        key=f"pixel_{workspace.generation}",
        help="Gives lengths in pm. For pixels that are not square, give x and then y, such as 0.016, 0.019.",
        placeholder=f"{in_file:.5g}, from the file" if in_file else "Unknown",
    )
    try:
        typed = typed_pixel_size(text) if text.strip() else None
    except InputError as error:
        st.error(plain(str(error)), icon=":material/error:")
        return {}
    return {} if typed == now else {"pixel_size_nm": typed}


def _choose_pixels(snapshot: Snapshot, suffix: int) -> dict[str, Any]:
    """Offer the file's signals and frames, and return the changes that are asked for."""
    source = snapshot.source
    recipe = snapshot.recipe
    if len(source.signals) > 1:
        signal = st.selectbox(
            "Signal", range(len(source.signals)), source.signal, source.signals.__getitem__, key=f"signal_{suffix}"
        )
        if signal != source.signal:
            return {"signal": signal, "frame": None}
    wanted: dict[str, Any] = {}
    if source.frames > 1:
        key = f"frame_{source.signal}_{suffix}"
        frame = optional_number("Frame, from 0", recipe.frame, 0, source.frames - 1, placeholder="All", key=key)
        if frame != recipe.frame:
            wanted["frame"] = frame
        was_aligned = not recipe.no_align
        align = st.toggle("Align the frames", was_aligned, key=f"align_{suffix}", disabled=frame is not None)
        if align != was_aligned:
            wanted["no_align"] = not align
    return wanted


def _second_detector(workspace: Workspace, snapshot: Snapshot) -> None:
    source = snapshot.source
    suffix = workspace.generation
    if snapshot.image.second:
        if st.button("Drop the second detector", icon=":material/close:"):
            with acting(workspace):
                workspace.pair({})
        return
    label = "A second detector of the same scan, such as ABF, for columns of light atoms"
    others = [place for place in range(len(source.signals)) if place != source.signal]
    signal = None
    if others:
        signal = st.selectbox(label, others, None, source.signals.__getitem__, key=f"second_signal_{suffix}")
    file = st.file_uploader(
        "Or its file" if others else label, max_upload_size=workspace.limits.file_mb, key=f"second_{suffix}"
    )
    if file or signal is not None:
        with acting(workspace, "Finding the columns of light atoms"):
            workspace.pair({file.name: file.getvalue()} if file else {}, signal)
