"""The methods paragraph, from the records of what was done."""

from stemcore.data.columns import STEPS, Columns
from stemcore.data.image import Image
from stemcore.data.windows import Windows
from stemcore.infer.result import Result
from stemcore.infer.settings import describe_preset
from stemcore.present.questions import variable_phrase
from stemcore.present.text import covariance_name

CITATION = (
    "Miller, Cabral, Dickey, LeBeau and Reich, “Accounting for Location Measurement Error in Imaging Data with "
    "Application to Atomic Resolution Images of Crystalline Materials” (arXiv:1910.14195)"
)

_LOCAL = "Smooth variation in brightness, as from thickness, was given a slope of its own."
_AXES = (
    "The slopes along x and y could be equal, unequal, or zero along one axis, with prior probabilities of 1/2, 1/4 "
    "and 1/4, and half of their difference was added to the error of the slope that they share."
)
_ON_A_MEASUREMENT = (
    "Unlike in the published model, that fit learned each site's column shape, the shifts of the scan's rows, the "
    "background and the noise; B columns were weighted by their height above the background; and x and y each had "
    "their own intercept."
)
_ON_THE_WINDOWS = (
    "Unlike in the published model, the neighbours' tails and slow trends in brightness were taken out of the windows; "
    "B columns were weighted by their height above the background; A and B windows each had their own noise, and x and "
    "y their own intercept; the priors did not depend on the units, and that on the amplitudes' spread was flat; and "
    "any windows more than 17 pixels wide were binned."
)
_FIRST_STEPS = ("located", "listed", "boxes")
_MODEL_PHRASES = {
    "hierarchical": "a Bayesian hierarchical model that treats positions and intensities as unknown",
    "spatial": "Bayesian regression with spatially correlated residuals",
    "simple": "Bayesian simple regression",
}


def how_columns_were_made(image: Image, columns: Columns) -> list[str]:
    """Give a sentence for each step from the recorded frames to the columns."""
    sentences = []
    frames = int(image.stack.used.sum()) if image.stack else 1
    if frames > 1:
        sentences.append(
            f"{frames} frames were averaged after correcting each one's drift and the shifts of its scan rows."
        )
    steps = set(columns.history)
    if columns.history.count("swapped") % 2 == 0:
        steps.discard("swapped")
    if steps.isdisjoint(_FIRST_STEPS):
        sentences.append("How the atom columns were found was not recorded.")
    return sentences + [sentence for step, sentence in STEPS.items() if step in steps]


def _model_sentence(result: Result) -> str:
    """Say how the model differs from the published one."""
    if result.settings.variant:
        return f"The model was that of stemcore's {describe_preset(result.settings)}."
    if result.settings.is_published:
        return "The model and its priors were as published."
    if result.best.axis_slopes is not None:
        return f"{_ON_A_MEASUREMENT} {_AXES}"
    return _ON_A_MEASUREMENT if result.measurement else _ON_THE_WINDOWS


def _question_methods(result: Result) -> str:
    question = result.question
    settings = result.settings
    variables = result.variables
    if variables is None:
        return f"This answer is outdated. {result.why_outdated}"
    held = f", adjusting for {variable_phrase(question.hold)}," if question.hold else ""
    sentences = [
        f"For {len(variables.cells):,} {question.site} columns, {variable_phrase(question.response)} was related to "
        f"{variable_phrase(question.covariate)}{held} by a Bayesian model that treats the true values as unknown, with "
        "the measurement's errors, those shared between quantities and between neighbouring columns included, and "
        f"with spatially correlated residuals. It extends the model of {CITATION}.",
    ]
    if "broad_slope" in result.best.draws:
        sentences.append(_LOCAL)
    if result.best.axis_slopes is not None:
        sentences.append(_AXES)
    sentences += variables.notes
    sentences.append(
        f"Sampling used seed {settings.seed} and {settings.chains} chains of {result.best.draw_count:,} draws. The "
        "slope's interval is the 95% highest posterior density interval."
    )
    return " ".join(sentences)


def methods_paragraph(result: Result) -> str:
    """Describe how a fit or an answer was made. An answer's paragraph is meant to follow that of its maps."""
    if result.windows is None:
        return _question_methods(result)
    return _fit_methods(result, result.windows)


def _how_columns_were_measured(result: Result, windows: Windows) -> str:
    if result.measurement:
        return "with their positions, heights and joint errors from one weighted least-squares fit of the whole frame"
    side_a, side_b = (2 * half + 1 for half in windows.half_widths)
    return (
        f"in non-overlapping windows {side_a} and {side_b} pixels wide, "
        "in which each was fitted by least squares with an elliptical Gaussian"
    )


def _fit_methods(result: Result, windows: Windows) -> str:
    settings = result.settings
    columns = windows.columns
    sentences = how_columns_were_made(windows.image, columns)
    how = _how_columns_were_measured(result, windows)
    sentences.append(f"{columns.n_a:,} A and {columns.n_b:,} B columns were analysed, {how}.")
    if result.given and result.given.poorly_measured:
        sentences.append("Columns that were flagged, or had far larger errors than the rest, were left out.")
    models = "; ".join(_MODEL_PHRASES[model] for model in result.posteriors)
    sentences.append(
        f"The displacement of each A column from the centre of its {len(columns.neighbour_steps)} B neighbours "
        f"was related to the offset of their intensity-weighted centre by {models}, following {CITATION}."
    )
    sentences.append(_model_sentence(result))
    if form := covariance_name(result):
        sentences.append(f"The displacements' spatial covariance was used in its {form} form.")
    if settings.ssvs:
        sentences.append(
            "The slope had an even prior chance of being zero, "
            f"and otherwise a prior sd of {settings.slope_prior_sd:g}."
        )
    warmup = "a warm-up" if result.measurement else f"{settings.warmup:,} warm-up draws"
    lengths = ", ".join(f"{posterior.draw_count:,} ({model})" for model, posterior in result.posteriors.items())
    sentences.append(
        f"Sampling used stemcore {result.version} with seed {settings.seed} and {settings.chains} chains, each with "
        f"{warmup} and then {lengths} draws kept. "
        "Intervals are 95% highest posterior density intervals."
    )
    return " ".join(sentences)
