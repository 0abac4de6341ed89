"""The paper's question on a measurement: the question's own chains, with their parameters under the paper's names."""

from dataclasses import replace

import numpy as np

from stemcore.infer.fit import QuestionChains
from stemcore.infer.measured_columns import Regressors
from stemcore.infer.posterior import Posterior
from stemcore.infer.question import PAPERS_NAMES
from stemcore.infer.settings import FitSettings
from stemcore.infer.slope_prior import SlopeDraws, under_prior

_STREAM = 21  # keeps these random numbers apart from the chains'


def alpha1_posterior(
    model: str, chains: QuestionChains, answer: Posterior, regressors: Regressors, settings: FitSettings
) -> Posterior:
    """Rename the chains' `answer`, add the intercepts, and apply any prior on the slope that the settings ask for."""
    intercept_rng, prior_rng = np.random.default_rng([settings.seed, _STREAM]).spawn(2)
    slope = SlopeDraws(answer.draws["slope"], None)
    if settings.ssvs or settings.alpha1_sd:
        least_density = chains.accounts.least_density_at_zero if chains.accounts else 0.0
        slope = under_prior(slope.draws, settings.slope_prior_sd, settings.ssvs, prior_rng, least_density)
    intercepts = np.array(chains.intercepts())
    if model == "hierarchical":
        # The chains do not see an error that all displacements share. Each draw's part of it is drawn in turn,
        # so that it does not depend on how many draws follow.
        normals = intercept_rng.standard_normal(intercepts.shape[::-1]).T
        intercepts += regressors.shared_displacement_sds[:, None, None] * normals
    alpha0_x, alpha0_y = intercepts
    draws = {"alpha0_x": alpha0_x, "alpha0_y": alpha0_y}
    draws |= {papers: answer.draws[name] for name, papers in PAPERS_NAMES.items() if name in answer.draws}
    draws["alpha1"] = slope.draws
    return replace(answer, model=model, draws=draws, regressors=regressors.values, slope_log_odds=slope.log_odds)
