"""Checks of a fit's windows against the paper's model of them."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.predictive import PredictiveChecks, predictive_checks
from stemcore.checks.records import Check, note, warning
from stemcore.data.columns import SITE_NAMES
from stemcore.data.windows import Windows
from stemcore.infer.result import Result

_TOO_SMOOTH = 1.15  # the residual variogram's rise from one pixel to two, over the model's
_STREAKY = 1.2  # one axis's semivariance between adjacent pixels over the other's
_NO_WHITE_NOISE = 0.93  # r_pix; counted electrons always leave some noise that is independent from pixel to pixel
_WRONG_SHAPE = 0.03  # of the height
_MANY_OUTLIERS = 0.02  # of a site's columns


def window_checks(result: Result, windows: Windows) -> Iterator[Check]:
    """Check a fit's windows, and their residuals if the hierarchical model was fitted."""
    predictive = predictive_checks(result)
    if result.measurement:
        yield from _unused_settings(result)
    else:
        if min(windows.half_widths) < 2:
            yield warning(
                "small_windows",
                "Some windows are only 3 pixels wide, too few to tell a column's height from the background; "
                "use a more finely sampled image, or larger windows without the clashing columns.",
            )
        if predictive:
            yield from _noise(predictive)
    if predictive:
        yield from _shapes(predictive, is_learned=result.measurement is not None)
        yield from _outliers(predictive, result)


def _unused_settings(result: Result) -> Iterator[Check]:
    if result.settings.covariance == "dense":
        yield note(
            "unused_settings",
            "Once the whole frame is measured, the dense covariance has no effect; use the paper preset to try it.",
        )


def _noise(predictive: PredictiveChecks) -> Iterator[Check]:
    if any(site.streakiness > _STREAKY for site in predictive.sites):
        yield warning(
            "streaked_noise",
            "The noise is streaked along one axis, as jittering scan rows or a slow detector make it, so the model "
            "misjudges how uncertain the positions are; use the default preset, which learns both.",
        )
    elif any(site.r_pix > _NO_WHITE_NOISE or site.smoothness > _TOO_SMOOTH for site in predictive.sites):
        yield warning(
            "filtered",
            "The image looks filtered, interpolated or compressed, so the model misjudges how uncertain the positions "
            "are; use the unprocessed image, or the default preset.",
        )


def _shapes(predictive: PredictiveChecks, is_learned: bool) -> Iterator[Check]:
    misfits = []
    for name, site in zip(SITE_NAMES, predictive.sites, strict=False):
        # Part of the mean residual is noise, which falls with the number of windows.
        noise = np.sqrt((site.variogram.nugget + site.variogram.sill) / len(site.columns))
        if site.shape_misfit > _WRONG_SHAPE + 2 * noise / abs(site.columns[:, 2].mean()):
            misfits.append(f"{site.shape_misfit:.0%} for {name}")
    if misfits:
        shape = "their learned shape" if is_learned else "a round Gaussian"
        causes = "saturation or a further site" if is_learned else "astigmatism, tilt or saturation"
        yield warning(
            "wrong_shape",
            f"The columns differ from {shape} ({' and '.join(misfits)}, of their height), which can bias alpha1; "
            f"look at the mean residual for {causes}.",
        )


def _outliers(predictive: PredictiveChecks, result: Result) -> Iterator[Check]:
    many = {
        name: rows[site.outliers]
        for name, rows, site in zip(SITE_NAMES, result.columns.rows, predictive.sites, strict=False)
        if site.outliers.mean() > _MANY_OUTLIERS and site.outliers.sum() > 1
    }
    if many:
        counts = " and ".join(f"{len(rows):,} {name}" for name, rows in many.items())
        yield warning(
            "outliers",
            f"{counts} columns fit far worse than the rest, or are far brighter or dimmer; remove defects and "
            "contamination, or choose a more uniform region.",
            np.concatenate(list(many.values())),
        )
