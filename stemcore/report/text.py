"""An analysis in sentences."""

from dataclasses import replace

import numpy as np

from stemcore.analysis import Analysis
from stemcore.columns import Columns
from stemcore.diagnostics.finding import evidence_text, slope_text
from stemcore.diagnostics.predictive import PredictiveChecks
from stemcore.models.settings import MENDS, MODEL_TITLES
from stemcore.version import __version__

POSITIONS = "Positions are zero-based (x, y) in pixels of the whole image, with pixel centres at whole numbers."
CITATION = (
    "Miller, Cabral, Dickey, LeBeau and Reich, “Accounting for Location Measurement Error in Imaging Data with "
    "Application to Atomic Resolution Images of Crystalline Materials”"
)
COVARIANCE_NAMES = {"dense": "exact (dense)", "sparse": "sparse (Vecchia)"}


def slab_caveat(analysis: Analysis) -> str:
    return (
        "A Bayes factor depends on the slab's width, "
        f"here a prior sd of {analysis.settings.slope_prior_sd:g} for alpha1: "
        "a slab ten times as wide makes it about ten times smaller. Where the draws can only bound it, "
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
        f"Each A column has {len(columns.neighbour_steps)} B neighbours."
    )


def describe_checks(checks: PredictiveChecks) -> str:
    a, b = checks.sites
    return (
        f"The mean residual is {a.shape_misfit:.1%} of a column's height in A windows and {b.shape_misfit:.1%} "
        "in B windows. "
        f"{a.outliers.sum():,} A and {b.outliers.sum():,} B columns are outliers. The reliability of the B heights is "
        f"{checks.reliability:.2f}: that share of their measured spread is real, and the rest is noise."
    )


def covariance_name(analysis: Analysis) -> str | None:
    return COVARIANCE_NAMES.get(next(iter(analysis.posteriors.values())).covariance)


def result_lines(analysis: Analysis) -> list[str]:
    windows, form = analysis.windows, covariance_name(analysis)
    lines = [f"Note: {note}" for note in (*windows.image.notes, *windows.columns.notes)]
    lines.append(f"{windows.columns.describe()}.")
    half_a, half_b = windows.half_widths
    lines.append(
        f"Half-widths {half_a},{half_b}; {analysis.settings.preset} preset" + (f"; {form} covariance." if form else ".")
    )
    for model, posterior in analysis.posteriors.items():
        test = (
            "; P(not zero) {}, Bayes factor {}".format(*evidence_text(posterior.evidence)) if posterior.evidence else ""
        )
        lines.append(f"  {MODEL_TITLES[model]:<19} alpha1 = {slope_text(posterior.summaries['alpha1'])}{test}")
    return [*lines, analysis.finding(), *([slab_caveat(analysis)] if analysis.settings.ssvs else [])]


def reproduction(analysis: Analysis) -> tuple[str, str] | None:
    """The command line and the Python that repeat this analysis."""
    recipe = analysis.recipe
    if recipe is None:
        return None
    # A CSV of edited columns does not carry the widths that the windows were chosen by.
    if recipe.columns_file:
        recipe = replace(recipe, half_widths=analysis.windows.half_widths)
    return recipe.command(analysis.settings), recipe.python(analysis.settings)


def methods_paragraph(analysis: Analysis) -> str:
    windows, settings, columns = analysis.windows, analysis.settings, analysis.windows.columns
    given = analysis.recipe is not None and analysis.recipe.columns_file is not None
    found = "were taken from a list of positions" if given else "were found by normalised cross-correlation"
    side_a, side_b = (2 * half + 1 for half in windows.half_widths)
    fitted = {
        "hierarchical": "a Bayesian hierarchical model that treats positions and intensities as unknown",
        "spatial": "Bayesian regression with spatially correlated residuals",
        "simple": "Bayesian simple regression",
    }
    lengths = ", ".join(f"{posterior.draw_count:,} ({model})" for model, posterior in analysis.posteriors.items())
    sentences = [
        f"Atom columns {found} and refined by least squares with an elliptical Gaussian.",
        f"{columns.n_a:,} A and {columns.n_b:,} B columns were analysed, "
        f"in non-overlapping windows {side_a} and {side_b} pixels wide.",
        f"The displacement of each A column from the centre of its {len(columns.neighbour_steps)} B neighbours "
        "was related to the offset of their intensity-weighted centre by "
        f"{'; '.join(fitted[model] for model in analysis.posteriors)}, "
        f"following {CITATION}.",
    ]
    if settings.mends:
        sentences.append(
            f"The published model was changed as follows: {'; '.join(MENDS[mend] for mend in settings.mends)}."
        )
    if form := covariance_name(analysis):
        sentences.append(f"The displacements' exponential covariance was used in its {form} form.")
    if settings.ssvs:
        sentences.append(
            "The slope had an even prior chance of being zero, "
            f"and otherwise a prior sd of {settings.slope_prior_sd:g}."
        )
    sentences.append(
        f"Sampling used stemcore {__version__} with seed {settings.seed} and {settings.chains} chains, each with "
        f"{settings.warmup:,} warm-up draws and then {lengths} kept. "
        "Intervals are 95% highest posterior density intervals."
    )
    return " ".join(sentences)
