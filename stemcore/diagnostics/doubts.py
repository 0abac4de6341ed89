"""Reasons, in words, not to trust a result."""

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.diagnostics.halves import stack_doubts
from stemcore.diagnostics.materials import material_step, thickness_ratio
from stemcore.diagnostics.microscope import frame_doubts, microscope_of
from stemcore.diagnostics.predictive import PredictiveChecks, checks_of
from stemcore.diagnostics.reliability import MOSTLY_REAL, reliability_of
from stemcore.diagnostics.verdict import slope_of
from stemcore.measure.measurement import Measurement
from stemcore.models.convergence import GOOD_ESS, GOOD_RHAT
from stemcore.models.relation.result import RelationResult
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES

_CHAINS_APART, _LONG_RUN = 1.3, 1000  # R-hat, and draws a chain
_TOO_SMOOTH = 1.15
_STREAKY = 1.2  # one axis's semivariance between adjacent pixels over the other's
_NO_WHITE_NOISE = 0.93  # r_pix; counted electrons always leave some noise that is independent from pixel to pixel
_WRONG_SHAPE = 0.03
_MANY_OUTLIERS = 0.02
_WEDGE = 1.8  # bright over dim; at 3, the interval of a pure compound holds zero four times in five
_SKIRT_DOUBT = 0.1  # of alpha1: noise that is correlated over a column's width has passed for that much skirt


def doubts(result: Result) -> list[str]:
    return [*convergence_doubts(result), *fit_doubts(result)]


def convergence_doubts(result: Result | RelationResult) -> list[str]:
    found = []
    for model, posterior in result.posteriors.items():
        if names := posterior.unconverged:
            summaries = [posterior.summaries[name] for name in names]
            rhat = np.nanmax([summary.r_hat for summary in summaries])
            ess = np.nanmin([(summary.ess_bulk, summary.ess_tail) for summary in summaries])
            listed = ", ".join(names) if len(names) <= 6 else f"{len(names)} parameters"
            slope = "alpha1" if posterior.slope_name == "alpha1" else "the slope"
            slope += " itself has settled" if posterior.slope.converged else " is among them, so do not quote it yet"
            remedy = "Take more draws."
            if rhat > _CHAINS_APART and posterior.draw_count >= _LONG_RUN:
                remedy = "They settle on different answers, which more draws seldom cure; heed any other warnings."
            found.append(
                f"{MODEL_TITLES[model]}: the chains have not converged for {listed} (R-hat up to {rhat:.3f}, effective "
                f"draws down to {ess:.0f}; the aims are {GOOD_RHAT} and {GOOD_ESS}); {slope}. {remedy}"
            )
    return found


def convergence_verdict(result: Result | RelationResult) -> str:
    """For chains that have converged."""
    summaries = [summary for posterior in result.posteriors.values() for summary in posterior.summaries.values()]
    rhat, ess = (
        np.nanmax([summary.r_hat for summary in summaries]),
        np.nanmin([summary.ess_bulk for summary in summaries]),
    )
    return (
        f"The chains agree and have run long enough: R-hat is at most {rhat:.3f}, "
        f"with at least {ess:,.0f} effective draws."
    )


def fit_doubts(result: Result) -> list[str]:
    found, reliability, checks = [], reliability_of(result), checks_of(result)
    if min(result.windows.half_widths) < 2 and not result.measurement:
        found.append(
            "Some windows are only 3 pixels wide, too few to tell a column's height from the background; "
            "use a more finely sampled image, or larger windows without the clashing columns."
        )
    if reliability.share < MOSTLY_REAL:
        found.append(
            f"The differences between B columns' brightness are mostly noise (reliability {reliability.share:.2f}, "
            "where 1 is noise-free), so the size of alpha1 rests on the correction for it; use a longer exposure."
        )
    if (step := material_step(result)) is not None:
        found.append(
            f"The region seems to hold two materials: B is {step:.0%} brighter beside A in one part than in "
            "the other. One alpha1 cannot describe both; choose a region inside one."
        )
    image, (given, measurement) = result.windows.image, result.given
    if measurement:
        found += _measurement_doubts(result, measurement) + stack_doubts(image, given.columns)
    else:
        found += (_noise_doubts(checks) if checks else []) + (image.stack.doubts() if image.stack else [])
    return found + (
        _shape_doubts(checks, learned=bool(result.measurement) and "learned_shape" in result.settings.mends)
        if checks
        else []
    )


def _measurement_doubts(result: Result, measurement: Measurement) -> list[str]:
    found, slope, microscope = [], slope_of(result), microscope_of(measurement, result.windows.image)
    if microscope.has_filtered_skirts and not (microscope.is_heavily_filtered or slope.hpd_low <= 0 <= slope.hpd_high):
        found.append(
            "The image looks filtered, which hides part of the columns' skirts, so alpha1 may come out a tenth too "
            "small in size, beyond its interval; use the unprocessed image."
        )
    elif any(shape.skirt for shape in microscope.shapes) and 2 * slope.sd < _SKIRT_DOUBT * abs(slope.mean):
        found.append(
            "The interval of alpha1 is narrower than its dependence on the columns' skirts, which are hard to tell "
            "from background and correlated noise; its sign holds, but allow its size to be out by a tenth."
        )
    if (ratio := thickness_ratio(measurement)) > _WEDGE and material_step(result) is None:
        found.append(
            f"B columns are {ratio:.1f} times as bright in one part as in another, as in a wedge. Their errors are "
            "then unequal, so alpha1's interval may be too narrow and a slope be found by chance; choose an even "
            "region."
        )
    return found + frame_doubts(measurement, result.windows.image)


def _noise_doubts(checks: PredictiveChecks) -> list[str]:
    """For the windows' own model of the noise."""
    if any(site.streakiness > _STREAKY for site in checks.sites):
        return [
            "The noise is streaked along one axis, as jittering scan rows or a slow detector make it. The model then "
            "misjudges how uncertain the positions are; use the default preset, which learns both."
        ]
    if any(site.r_pix > _NO_WHITE_NOISE or site.smoothness > _TOO_SMOOTH for site in checks.sites):
        return [
            "The noise is too smooth for raw data: the image looks filtered, interpolated or compressed. The model "
            "then misjudges how uncertain the positions are; use the unprocessed image, or the default preset."
        ]
    return []


def _shape_doubts(checks: PredictiveChecks, learned: bool) -> list[str]:
    found = []
    for name, site in zip(SITE_NAMES[:2], checks.sites, strict=True):
        # Part of the mean residual is noise, which falls with the number of windows.
        noise = np.sqrt((site.variogram.nugget + site.variogram.sill) / len(site.columns))
        chance = 2 * noise / abs(site.columns[:, 2].mean())
        if site.shape_misfit > _WRONG_SHAPE + chance:
            shape, causes = (
                ("their learned shape", "saturation or a further site")
                if learned
                else ("a round Gaussian", "astigmatism, tilt or saturation")
            )
            found.append(
                f"The {name} columns differ from {shape} by {site.shape_misfit:.0%} of their height, "
                f"which can bias alpha1; look at the mean residual for {causes}."
            )
        if site.outliers.mean() > _MANY_OUTLIERS and site.outliers.sum() > 1:
            found.append(
                f"{site.outliers.sum():,} {name} columns ({site.outliers.mean():.0%}) fit far worse than the rest, "
                "or are far brighter or dimmer; remove defects and contamination, or choose a more uniform region."
            )
    return found
