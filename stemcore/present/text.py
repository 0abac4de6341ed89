"""An analysis in sentences."""

from dataclasses import replace

import numpy as np

from stemcore.checks.predictive import PredictiveChecks
from stemcore.data.columns import Columns
from stemcore.infer.question import Sampling
from stemcore.infer.result import Result
from stemcore.infer.settings import MODEL_TITLES, describe_preset
from stemcore.maps.crystal import CrystalMaps
from stemcore.present.finding import evidence_text, finding, is_quotable, scaled, slope_text
from stemcore.present.units import unit_of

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
    vectors = columns.square_vectors
    first, second = np.linalg.norm(vectors, axis=1)
    first_direction, second_direction = np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0]))
    in_nm = f" ({first * pixel_size_nm:.3f} × {second * pixel_size_nm:.3f} nm)" if pixel_size_nm else ""
    angle = (second_direction - first_direction) % 360
    turn = round(first_direction, 1) + 0  # adding zero makes -0.0 positive
    sites = f"Each A column has {len(columns.neighbour_steps)} B neighbours." if columns.n_b else "It has one site."
    return f"The cell is {first:.2f} × {second:.2f} px{in_nm} at {angle:.1f}°, turned {turn:.1f}°. {sites}"


def describe_checks(checks: PredictiveChecks) -> str:
    a, b = checks.sites
    return (
        f"The mean residual is {a.shape_misfit:.1%} of a column's height in A windows and {b.shape_misfit:.1%} "
        "in B windows. "
        f"{a.outliers.sum():,} A and {b.outliers.sum():,} B columns are outliers. "
        f"The reliability of the B differences is {checks.reliability:.2f}: "
        "that share of their measured variance is real, and the rest is noise."
    )


def covariance_name(result: Result) -> str | None:
    return COVARIANCE_NAMES.get(result.best.covariance)


def result_lines(result: Result) -> list[str]:
    """Give what a command prints of a result besides its checks, with the finding first."""
    lines = [finding(result)]
    if result.windows:
        how = ["Half-widths {},{}".format(*result.windows.half_widths), describe_preset(result.settings)]
        if form := covariance_name(result):
            how.append(f"{form} covariance")
        lines.append(f"{result.columns.describe()}.")
        lines.append(f"{'; '.join(how)}.")
    if is_quotable(result):
        lines += [_slope_line(result, model) for model in result.posteriors]
    return lines


def _slope_line(result: Result, model: str) -> str:
    posterior = result.posteriors[model]
    unit = unit_of(result, posterior.slope_name)
    slope = slope_text(scaled(posterior.slope, unit), unit.name)
    line = f"  {MODEL_TITLES[model]:<19} {posterior.slope_name} = {slope}"
    if posterior.evidence:
        probability, factor = evidence_text(posterior.evidence)
        line += f"; P(not zero) {probability}, Bayes factor {factor}"
    return line


def reproduction(result: Result) -> tuple[str, str] | None:
    """Give the command line and the Python that repeat this analysis, or None if nothing can."""
    recipe = result.recipe
    if recipe is None or result.settings.variant:
        return None
    if result.windows is None:
        table = {"values": result.values.file} if result.values else {}
        assert result.maps is not None
        settings = result.maps.settings.for_relations()
        return recipe.for_relation(settings, result.question, Sampling.of(result.settings), table)
    # A CSV of edited columns does not carry the widths that the windows were chosen by.
    if recipe.columns_file:
        recipe = replace(recipe, half_widths=result.windows.half_widths)
    return recipe.command(result.settings), recipe.python(result.settings)


def map_reproduction(maps: CrystalMaps) -> tuple[str, str] | None:
    if maps.recipe is None:
        return None
    return maps.recipe.command(maps.settings, "map"), maps.recipe.python(maps.settings, "map")
