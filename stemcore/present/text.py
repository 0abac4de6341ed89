"""An analysis in sentences."""

from dataclasses import replace

import numpy as np

from stemcore.data.columns import Columns
from stemcore.diagnostics.finding import evidence_text, finding, slope_text
from stemcore.diagnostics.predictive import PredictiveChecks
from stemcore.maps.crystal import CrystalMaps
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES, PRESETS, WHOLE_FRAME_MENDS, FitSettings
from stemcore.present.microscope_text import WINDOWS_ONLY

POSITIONS = "Positions are zero-based (x, y) in pixels of the whole image, with pixel centres at whole numbers."
COVARIANCE_NAMES = {"dense": "exact (dense)", "sparse": "sparse"}


def prior_caveat(result: Result) -> str:
    return (
        "A Bayes factor depends on how large alpha1 is expected to be, "
        f"here a prior sd of {result.settings.slope_prior_sd:g} for alpha1: "
        "a prior ten times as wide makes it about ten times smaller. Where the draws can only bound it, "
        "the bound is shown."
    )


def describe_lattice(columns: Columns, pixel_size_nm: float | None) -> str:
    vectors = columns.lattice_vectors_px
    first, second = np.linalg.norm(vectors, axis=1)
    turn, other = np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0]))
    in_nm = f" ({first * pixel_size_nm:.3f} × {second * pixel_size_nm:.3f} nm)" if pixel_size_nm else ""
    return (
        f"The cell is {first:.2f} × {second:.2f} px{in_nm} at {(other - turn) % 360:.1f}°, "
        f"turned {round(turn, 1) + 0:.1f}°. "
        + (f"Each A column has {len(columns.neighbour_steps)} B neighbours." if columns.n_b else "It has one site.")
    )


def describe_checks(checks: PredictiveChecks) -> str:
    a, b = checks.sites
    return (
        f"The mean residual is {a.shape_misfit:.1%} of a column's height in A windows and {b.shape_misfit:.1%} "
        "in B windows. "
        f"{a.outliers.sum():,} A and {b.outliers.sum():,} B columns are outliers. "
        f"The reliability of the B differences is {checks.reliability:.2f}: "
        "that share of their measured variance is real, and the rest is noise."
    )


def describe_preset(settings: FitSettings) -> str:
    own = PRESETS[settings.preset]
    added, omitted = [m for m in settings.mends if m not in own], [m for m in own if m not in settings.mends]
    changes = [f"{word} {', '.join(mends)}" for word, mends in (("with", added), ("without", omitted)) if mends]
    return f"{settings.preset} preset {' and '.join(changes)}".strip()


def covariance_name(result: Result) -> str | None:
    return COVARIANCE_NAMES.get(next(iter(result.posteriors.values())).covariance)


def model_notes(result: Result) -> list[str]:
    asked = set(WHOLE_FRAME_MENDS) & set(result.settings.mends)
    if asked and result.measurement is None:
        return [WINDOWS_ONLY]
    if count := int(result.poorly_measured.sum()):
        return [
            "Columns that are flagged, or have far larger errors than the rest, are left out of the fit "
            f"({count:,}). The maps keep them."
        ]
    return []


def result_lines(result: Result) -> list[str]:
    windows, form = result.windows, covariance_name(result)
    lines = [
        finding(result),
        *(f"Note: {note}" for note in (*windows.image.notes, *windows.columns.notes, *model_notes(result))),
    ]
    lines.append(f"{windows.columns.describe()}.")
    half_a, half_b = windows.half_widths
    preset = describe_preset(result.settings)
    lines.append(f"Half-widths {half_a},{half_b}; {preset}" + (f"; {form} covariance." if form else "."))
    for model, posterior in result.posteriors.items():
        test = (
            "; P(not zero) {}, Bayes factor {}".format(*evidence_text(posterior.evidence)) if posterior.evidence else ""
        )
        lines.append(f"  {MODEL_TITLES[model]:<19} alpha1 = {slope_text(posterior.summaries['alpha1'])}{test}")
    return [*lines, *([prior_caveat(result)] if result.settings.ssvs else [])]


def reproduction(result: Result) -> tuple[str, str] | None:
    """The command line and the Python that repeat this analysis."""
    recipe = result.recipe
    if recipe is None:
        return None
    # A CSV of edited columns does not carry the widths that the windows were chosen by.
    if recipe.columns_file:
        recipe = replace(recipe, half_widths=result.windows.half_widths)
    return recipe.command(result.settings), recipe.python(result.settings)


def map_reproduction(maps: CrystalMaps) -> tuple[str, str] | None:
    recipe = maps.recipe
    return (recipe.command(maps.settings, "map"), recipe.python(maps.settings, "map")) if recipe else None
