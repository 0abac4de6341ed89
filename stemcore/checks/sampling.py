"""Whether the chains have run for long enough. That is the sampler's affair, and says nothing of the image."""

from collections.abc import Iterator

import numpy as np

from stemcore.checks.records import Check, error, note, warning
from stemcore.infer.convergence import GOOD_ESS, GOOD_RHAT
from stemcore.infer.result import Result
from stemcore.infer.settings import CHECKPOINTS, MODEL_TITLES

UNCONVERGED = "unconverged"
_CHAINS_APART, _LONG_RUN = 1.3, 1000  # R-hat, and draws a chain: they are then in different modes


def sampling_checks(result: Result) -> Iterator[Check]:
    best = result.best
    if not best.slope.converged:
        slope = best.slope
        spent = "used up their budget of" if best.draw_count == CHECKPOINTS[-1] else "have"
        remedy = f"to go on, choose Sample more, or ask for {2 * best.draw_count} draws"
        if slope.r_hat > _CHAINS_APART and best.draw_count >= _LONG_RUN:
            remedy = "they settle on different answers, which more draws seldom cure, so heed any other warnings"
        text = (
            f"The chains {spent} {best.draw_count:,} draws, and have not converged for {best.slope_label} (R-hat "
            f"{slope.r_hat:.3f} and {np.fmin(slope.ess_bulk, slope.ess_tail):.0f} effective draws; the aims are "
            f"{GOOD_RHAT} and {GOOD_ESS}); {remedy}."
        )
        is_usable = slope.roughly_converged
        yield warning(UNCONVERGED, text) if is_usable else error(UNCONVERGED, "its chains need more draws", text)
    elif others := {model: found.unconverged for model, found in result.posteriors.items() if found.unconverged}:
        listed = "; ".join(f"{MODEL_TITLES[model].lower()}: {', '.join(names)}" for model, names in others.items())
        yield note(UNCONVERGED, f"The slope has converged, but take more draws before quoting these ({listed}).")


def convergence_sentence(result: Result) -> str:
    """Empty unless every parameter has converged."""
    if any(posterior.unconverged for posterior in result.posteriors.values()):
        return ""
    summaries = [summary for posterior in result.posteriors.values() for summary in posterior.summaries.values()]
    rhat = np.nanmax([summary.r_hat for summary in summaries])
    ess = np.nanmin([summary.ess_bulk for summary in summaries])
    return (
        f"The chains agree and have run long enough: R-hat is at most {rhat:.3f}, "
        f"with at least {ess:,.0f} effective draws."
    )
