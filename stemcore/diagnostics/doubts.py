"""Reasons, in words, not to trust a result."""

import numpy as np
from scipy.spatial import KDTree

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.diagnostics.predictive import PredictiveChecks, checks_of
from stemcore.models.convergence import GOOD_ESS, GOOD_RHAT
from stemcore.models.result import Result
from stemcore.models.settings import MODEL_TITLES

_CHAINS_APART, _LONG_RUN = 1.3, 1000  # R-hat, and draws a chain
_LOW_RELIABILITY = 0.5
_TOO_SMOOTH = 1.15
_NO_WHITE_NOISE = 0.93  # r_pix; counted electrons always leave some noise that is independent from pixel to pixel
_WRONG_SHAPE = 0.03
_MANY_OUTLIERS = 0.02
_TWO_LEVELS = 0.8  # the share of variance between two halves: 0.64 for a normal spread and 0.75 for an even slope
_MATERIAL_STEP = 0.15  # in the logarithm of B's height over A's
_LARGE_CHANGE = 0.25  # the same, where the change is gradual


def doubts(result: Result) -> list[str]:
    return [*convergence_doubts(result), *fit_doubts(result)]


def convergence_doubts(result: Result) -> list[str]:
    found = []
    for model, posterior in result.posteriors.items():
        if names := posterior.unconverged:
            summaries = [posterior.summaries[name] for name in names]
            rhat = np.nanmax([summary.r_hat for summary in summaries])
            ess = np.nanmin([(summary.ess_bulk, summary.ess_tail) for summary in summaries])
            listed = ", ".join(names) if len(names) <= 6 else f"{len(names)} parameters"
            slope = "alpha1 is among them, so do not quote it yet" if "alpha1" in names else "alpha1 itself has settled"
            remedy = "Take more draws."
            if rhat > _CHAINS_APART and posterior.draw_count >= _LONG_RUN:
                remedy = "They settle on different answers, which more draws seldom mend; heed any other warnings."
            found.append(
                f"{MODEL_TITLES[model]}: the chains have not converged for {listed} (R-hat up to {rhat:.3f}, effective "
                f"draws down to {ess:.0f}; the aims are {GOOD_RHAT} and {GOOD_ESS}); {slope}. {remedy}"
            )
    return found


def convergence_verdict(result: Result) -> str:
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
    found = []
    if min(result.windows.half_widths) < 2:
        found.append(
            "Some windows are only 3 pixels wide, too few to tell a column's height from the background; "
            "use a more finely sampled image, or larger windows without the clashing columns."
        )
    if checks := checks_of(result):
        found += _data_layer_doubts(checks) + _two_materials(checks)
    return found


def _data_layer_doubts(checks: PredictiveChecks) -> list[str]:
    found = []
    if checks.reliability < _LOW_RELIABILITY:
        found.append(
            f"The differences between B columns' brightness are mostly noise (reliability {checks.reliability:.2f}, "
            "where 1 is noise-free), so alpha1 is barely identified; use a longer exposure or more columns."
        )
    if any(site.r_pix > _NO_WHITE_NOISE or site.smoothness > _TOO_SMOOTH for site in checks.sites):
        found.append(
            "The noise is too smooth for raw data: the image looks filtered, interpolated, compressed or smeared by a "
            "slow detector. The model then misjudges how uncertain the positions are, and so the correction to alpha1; "
            "use the unprocessed image."
        )
    for name, site in zip(SITE_NAMES, checks.sites, strict=True):
        # Part of the mean residual is noise, which falls with the number of windows.
        noise = np.sqrt((site.variogram.nugget + site.variogram.sill) / len(site.columns))
        chance = 2 * noise / abs(site.columns[:, 2].mean())
        if site.shape_misfit > _WRONG_SHAPE + chance:
            found.append(
                f"The {name} columns differ from a round Gaussian by {site.shape_misfit:.0%} of their height, "
                "which can bias alpha1; look at the mean residual for astigmatism, tilt or saturation."
            )
        if site.outliers.mean() > _MANY_OUTLIERS and site.outliers.sum() > 1:
            found.append(
                f"{site.outliers.sum():,} {name} columns ({site.outliers.mean():.0%}) fit far worse than the rest, "
                "or are far brighter or dimmer; remove defects and contamination, or choose a more uniform region."
            )
    return found


def _two_materials(checks: PredictiveChecks) -> list[str]:
    """Thickness changes both heights together, so look for a step in their local ratio."""
    places = checks.sites[A].columns[:, :2]
    heights = []
    for site in (A, B):
        columns = checks.sites[site].columns
        heights.append(columns[KDTree(columns[:, :2]).query(places, k=9)[1], 2].mean(axis=1))
    ratios = np.sort(np.arcsinh(10 * heights[B] / np.maximum(heights[A], 1e-300)))  # a logarithm that survives zero
    count, below = len(ratios), np.arange(1, len(ratios))
    sums = np.cumsum(ratios - ratios.mean())[:-1]
    between = sums**2 / (below * (count - below))
    split = int(np.argmax(between)) + 1
    step = ratios[split:].mean() - ratios[:split].mean()
    stepped = between.max() > _TWO_LEVELS * ratios.var() and step > _MATERIAL_STEP
    if min(split, count - split) > 0.05 * count and (stepped or step > _LARGE_CHANGE):
        return [
            f"The region seems to hold two materials: B is {np.expm1(step):.0%} brighter beside A in one part than in "
            "the other. One alpha1 cannot describe both; choose a region inside one."
        ]
    return []
