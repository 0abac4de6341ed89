"""Whether the chains have run for long enough. That is the sampler's affair, and says nothing of the image."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.records import Check, error, note, warning
from stemcore.infer.convergence import GOOD_ESS, GOOD_RHAT
from stemcore.infer.posterior import Posterior
from stemcore.infer.result import Result
from stemcore.infer.settings import CHECKPOINTS, MODEL_TITLES

UNCONVERGED = "unconverged"
_CHAINS_APART = 1.3  # R-hat, at which the chains of a long run are in different modes
_LONG_RUN = 1000  # draws a chain


def sampling_checks(result: Result) -> Iterator[Check]:
    """Check that the slope, and then every other parameter, has converged."""
    if not result.best.slope.converged:
        yield _unconverged_slope(result.best, can_go_on=not result.settings.variant)
        return
    unconverged = [
        f"{MODEL_TITLES[model].lower()}: {', '.join(posterior.unconverged)}"
        for model, posterior in result.posteriors.items()
        if posterior.unconverged
    ]
    if unconverged:
        listed = "; ".join(unconverged)
        yield note(UNCONVERGED, f"The slope has converged, but take more draws before quoting these ({listed}).")


def _unconverged_slope(posterior: Posterior, can_go_on: bool) -> Check:
    slope = posterior.slope
    draws = posterior.draw_count
    spent = "used up their budget of" if draws == CHECKPOINTS[-1] else "have"
    if not can_go_on:
        remedy = "fit it again under a preset that is still offered"
    elif slope.r_hat > _CHAINS_APART and draws >= _LONG_RUN:
        remedy = "they settle on different answers, which more draws seldom cure, so heed any other warnings"
    else:
        remedy = f"to go on, choose Sample more, or ask for {2 * draws} draws"
    text = (
        f"The chains {spent} {draws:,} draws, and have not converged for {posterior.slope_label} (R-hat "
        f"{slope.r_hat:.3f} and {np.fmin(slope.ess_bulk, slope.ess_tail):.0f} effective draws; the aims are "
        f"{GOOD_RHAT} and {GOOD_ESS}); {remedy}."
    )
    if slope.roughly_converged:
        return warning(UNCONVERGED, text)
    return error(UNCONVERGED, "its chains need more draws", text)


def convergence_sentence(result: Result) -> str:
    """Say that the chains have converged, or say nothing if any parameter has not."""
    if any(posterior.unconverged for posterior in result.posteriors.values()):
        return ""
    summaries = [summary for posterior in result.posteriors.values() for summary in posterior.summaries.values()]
    rhat = np.nanmax([summary.r_hat for summary in summaries])
    ess = np.nanmin([summary.ess_bulk for summary in summaries])
    return (
        f"The chains agree and have run long enough: R-hat is at most {rhat:.3f}, "
        f"with at least {ess:,.0f} effective draws."
    )
