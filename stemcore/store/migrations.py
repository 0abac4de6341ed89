"""Upgrade what an earlier version saved, one format at a time, so that there is one reader for each kind of file.

This is the only module that knows of old formats. It never changes stored pixels, columns, measurements or draws: it
renames things, and fills in what had not been recorded. Its tables describe the past, and so never change.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from stemcore.data.recipe import EDITED_COLUMNS
from stemcore.infer.question import OWN, Question, covariate_name
from stemcore.runtime.arrays import robust_sd
from stemcore.store.arrays import Arrays

Header = dict[str, Any]

ANALYSIS_FORMAT = 6
STUDY_FORMAT = 5

# Up to version 0.3.0, each of the default preset's changes to the published model could be switched alone.
_WINDOW_SWITCHES = (
    "neighbour_tails",
    "noise_per_site",
    "unit_free_priors",
    "free_amplitude_spread",
    "peak_above_background",
    "intercept_per_axis",
    "smooth_trends",
    "bin_large_windows",
)
_FRAME_SWITCHES = ("learned_shape", "scan_rows", "learned_background", "learned_noise")
_SWITCHES = (*_WINDOW_SWITCHES, *_FRAME_SWITCHES)

_PLAIN_MEAN_NOTE = "their mean, with no drift correction,"
_RENAMED_QUANTITIES = {
    "cell_ratio": "ratio",
    "cell_strain_xx": "strain_xx",
    "cell_strain_yy": "strain_yy",
    "cell_strain_xy": "strain_xy",
}
_REDEFINED_QUANTITIES = ("ratio", "cell_ratio", "strain_xx", "strain_yy", "strain_xy", "rotation_deg")
_QUANTITIES_NEW_IN_FORMAT_5 = (
    *_RENAMED_QUANTITIES,
    *("curl", "divergence", "displacement_1", "displacement_2", "width", "ellipticity", "angle_deg"),
    *("bond_angle_deg", "tilt_deg", "staggered_tilt_deg", "separation", "pair_angle_deg", "count"),
)


def upgrade_analysis(header: Header, arrays: Arrays) -> None:
    """Bring a saved analysis's header and arrays to the present format, in place."""
    for step in _ANALYSIS_STEPS[header["format"] - 1 :]:
        step(header, arrays)
    header["format"] = ANALYSIS_FORMAT


def upgrade_work(work: Header, analysis_format: int) -> None:
    """Do the same for the dashboard's `work.json`, which has the format of the analysis that holds it."""
    if analysis_format <= 5:
        _replace_switches(work["settings"], work.pop("mends"))


def upgrade_study(description: Header) -> None:
    """Do the same for a study's `study.json`."""
    for step in _STUDY_STEPS[description["format"] - 1 :]:
        step(description)
    description["format"] = STUDY_FORMAT


def _analysis_1_to_2(header: Header, arrays: Arrays) -> None:
    """Format 2 added the measurement, the list of switches and the columns' history."""
    header.setdefault("mends", _first_switches(header["settings"]))
    for model in header["models"].values():
        model.setdefault("acceptance", {})
    recipe = header["recipe"]
    # Columns that were edited, or made by the library, may have any origin.
    if recipe is None or recipe["columns_file"] == EDITED_COLUMNS:
        history = []
    elif recipe["columns_file"]:
        history = ["listed"]
    else:
        history = ["located"]
    header.setdefault("column_history", history)


def _analysis_2_to_3(header: Header, arrays: Arrays) -> None:
    """Format 3 added the choices for the maps."""
    header["map_settings"] = {}


def _analysis_3_to_4(header: Header, arrays: Arrays) -> None:
    """Format 4 added grains and aligned stacks. Before it, a stack's frames were averaged as they lay."""
    header["stack"] = False
    if header["recipe"]:
        header["recipe"]["no_align"] = any(_PLAIN_MEAN_NOTE in note for note in header["image"]["notes"])
    for part, own in _surveys(header, arrays):
        if not part.get("has_grains"):
            own.supply("columns/grain", np.zeros(len(own("columns/site", None, kind="i")), np.int16))


def _analysis_4_to_5(header: Header, arrays: Arrays) -> None:
    """Format 5 added the columns' flags, the scan's vibration, and further quantities."""
    for part, own in _surveys(header, arrays):
        if "measurement" in part:
            _add_unmeasured(part["measurement"], own.under("measurement"))
    if relation := header.get("relation"):
        relation.setdefault("values_reading", "")
        question = relation["question"]
        for role in ("covariate", "hold"):
            if question[role] in _QUANTITIES_NEW_IN_FORMAT_5:  # so it was a heading of the user's table
                question[role] = f"own:{question[role]}"


def _analysis_5_to_6(header: Header, arrays: Arrays) -> None:
    """Format 6 always has the columns' own shapes, presets without switches, and one definition of strain and c/a."""
    for part, own in _surveys(header, arrays):
        if "measurement" in part:
            _pool_own_shapes(part["measurement"], own.under("measurement"))
    if relation := header.get("relation"):
        relation["variant"] = _rename_quantities(relation["question"])
        relation["values_names"] = _value_names(relation)
    if "settings" not in header:
        return
    switches = header.pop("mends")
    _replace_switches(header["settings"], switches)
    has_full_measurement = "measurement" in header and {*_FRAME_SWITCHES, "smooth_trends"} <= set(switches)
    header["has_maps"] = has_full_measurement or "maps" in header
    header["on_located"] = bool(header.get("on_located"))
    header.setdefault("poorly_measured", [])


def _study_1_to_2(description: Header) -> None:
    """Format 2 added the list of switches, and automatic locating."""
    description.setdefault("mends", _first_switches(description["fit"]))
    description["automatic"] = False


def _study_2_to_3(description: Header) -> None:
    """Format 3 added other questions."""
    description["question"] = None


def _study_3_to_4(description: Header) -> None:
    """Format 4 came with another measurement of the whole frame, and another sampler on it."""
    if description["question"] or set(_FRAME_SWITCHES) & set(description["mends"]):
        description["fit"]["variant"] = "of version 0.2.0"


def _study_4_to_5(description: Header) -> None:
    """Format 5 has presets without switches, and one definition of strain and of c/a."""
    fit = description["fit"]
    differences = [fit.get("variant", "")]
    _replace_switches(fit, description.pop("mends"))
    differences.append(fit["variant"])
    if description["question"]:
        differences.append(_rename_quantities(description["question"]))
    if fit["preset"] == "default" and any(own["amplitude_prior_scale"] != 1 for own in description["settings"]):
        differences.append("with the paper's amplitude prior")
    fit["variant"] = ", ".join(filter(None, differences))


_ANALYSIS_STEPS: tuple[Callable[[Header, Arrays], None], ...] = (
    _analysis_1_to_2,
    _analysis_2_to_3,
    _analysis_3_to_4,
    _analysis_4_to_5,
    _analysis_5_to_6,
)
_STUDY_STEPS: tuple[Callable[[Header], None], ...] = (_study_1_to_2, _study_2_to_3, _study_3_to_4, _study_4_to_5)


def _surveys(header: Header, arrays: Arrays) -> list[tuple[Header, Arrays]]:
    """List the parts that hold columns: the file's own, and any maps that were made apart from its fit."""
    parts = [(header, arrays)]
    if "maps" in header:
        parts.append((header["maps"], arrays.under("maps")))
    return parts


def _add_unmeasured(measurement: Header, arrays: Arrays) -> None:
    count = len(arrays("columns", None, 3))
    arrays.supply("flags", np.zeros(count, np.int8))
    arrays.supply("chi_square", np.full(count, np.nan))
    for number in range(len(measurement["strips"])):
        row_count = arrays(f"strip{number}/rows", None, None).shape[1]
        arrays.supply(f"strip{number}/vibration", np.zeros((2, 0, row_count)))


def _pool_own_shapes(measurement: Header, arrays: Arrays) -> None:
    """Turn shapes that were fitted to the residuals, one by one, into pooled ones with draws of their errors."""
    draws, count, _ = arrays("errors", None, None, 3).shape
    for number in range(len(measurement["strips"])):
        arrays.supply(f"strip{number}/own_shapes", np.zeros((len(arrays(f"strip{number}/columns", None, 3)), 3)))
    stored = arrays("own_shapes", count, 8) if arrays.has("own_shapes") else np.full((count, 8), np.nan)
    # The log width, the ellipse's two parts and the log intensity, which is about as uncertain as the width.
    changes = stored[:, :4]
    noise = stored[:, [5, 6, 7, 5]] ** 2
    real = np.maximum(robust_sd(changes, axis=0) ** 2 - np.median(noise, axis=0), 0)
    is_shown = real > 2 * np.median(noise, axis=0)  # as on those releases' maps: correlated noise gave half of that
    shares = real / (real + noise)
    # A variation of half the noise's sd would not have shown.
    sds = np.nan_to_num(np.sqrt(np.maximum(shares, 0.25) * noise))
    arrays.supply("own_shapes", (np.where(is_shown, shares, 0) * changes).astype(np.float32))
    errors = sds[:, :3, None] * np.random.default_rng(0).standard_normal((count, 3, draws))
    arrays.supply("own_shape_errors", errors.astype(np.float32))


def _value_names(relation: Header) -> list[str]:
    """Return the names of the user's stored values, in their order.

    They were taken to be the question's, but a reopened answer handed its values on to other questions. The sentence
    on how the table was read has their headings, to 30 characters.
    """
    asked = Question(**relation["question"]).own_names
    by_heading = {name.removeprefix(OWN)[:30].casefold(): name for name in asked}
    _, _, first_row = relation["values_reading"].partition("; the first has ")
    _, _, *headings = re.findall(r"(?:^|, )(.+?) = \S*(?=, |\.)", first_row) or ("x", "y")
    of_values = [heading for heading in headings if not re.search(r"[\s_.(-]sd\)?$", heading.casefold())]
    names = [by_heading.get(heading.casefold(), covariate_name(heading)) for heading in of_values]
    return names if set(asked) <= set(names) else list(asked)


def _first_switches(settings: Header) -> list[str]:
    """Work out the switches that were in force in version 0.1.0, which did not list them."""
    preset = _WINDOW_SWITCHES if settings["preset"] == "default" else ()
    return [name for name in _WINDOW_SWITCHES if name in (*preset, *settings["add"]) and name not in settings["omit"]]


def _replace_switches(settings: Header, switches: list[str]) -> None:
    """Put into words, as the settings' `variant`, how the switches differed from the preset's."""
    if not set(switches) <= set(_SWITCHES):
        raise ValueError("switches")
    del settings["add"], settings["omit"]
    if settings["preset"] == "default":
        word = "without"
        changed = [name for name in _SWITCHES if name not in switches]
    else:
        word = "with"
        changed = [name for name in _SWITCHES if name in switches]
    settings["variant"] = f"{word} {', '.join(changed)}" if changed else ""


def _rename_quantities(question: Header) -> str:
    """Give a question today's names. Return words that say which of its quantities meant something else, if any."""
    roles = ("response", "covariate", "hold")
    redefined = [question[role] for role in roles if question[role] in _REDEFINED_QUANTITIES]
    for role in roles:
        question[role] = _RENAMED_QUANTITIES.get(question[role], question[role])
    return f"with an earlier definition of {' and '.join(redefined)}" if redefined else ""
