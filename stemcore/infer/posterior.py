"""One model's result."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from stemcore.infer import convergence
from stemcore.infer.settings import CHECKPOINTS
from stemcore.runtime.arrays import Floats, freeze_arrays

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_TO_GIVE_UP = 1000


class Summary(NamedTuple):
    """One parameter's mean, sd, 95% interval and convergence diagnostics."""

    mean: float
    sd: float
    hpd_low: float
    hpd_high: float
    ess_bulk: float
    ess_tail: float
    r_hat: float

    @property
    def converged(self) -> bool:
        """Whether the aims are met. NaN passes: it marks a parameter that never changed, as alpha1 can at zero."""
        enough = convergence.GOOD_ESS
        return not (self.r_hat > convergence.GOOD_RHAT or self.ess_bulk < enough or self.ess_tail < enough)

    @property
    def roughly_converged(self) -> bool:
        """Whether the mean is known to a tenth of the sd, which is enough for a verdict."""
        return not (self.r_hat > convergence.ROUGH_RHAT or self.ess_bulk < convergence.ROUGH_ESS)

    @property
    def excludes_zero(self) -> bool:
        return not self.hpd_low <= 0 <= self.hpd_high


def summarise(draws: Floats) -> Summary:
    """Summarise one parameter's draws, given as (chains, draws)."""
    low, high = convergence.hpd(draws)
    return Summary(
        mean=float(draws.mean()),
        sd=float(draws.std(ddof=1)),
        hpd_low=low,
        hpd_high=high,
        ess_bulk=convergence.ess_bulk(draws),
        ess_tail=convergence.ess_tail(draws),
        r_hat=convergence.rhat(draws),
    )


@dataclass(frozen=True, eq=False)
class ColumnPosterior:
    """The posterior of each column's x, y and amplitude, for one site type, in the order of `Columns.rows`."""

    mean: Floats  # (n, 3)
    covariance: Floats  # (n, 3, 3)
    draws: Floats | None = None  # (a bounded number, n, 3), thinned; only where the windows were sampled

    def __post_init__(self) -> None:
        freeze_arrays(self)


class ColumnEstimates(NamedTuple):
    """What is known of each used column."""

    sites: tuple[ColumnPosterior, ColumnPosterior]
    regressors: Floats  # (n_A, 4) the offset in x and y, then the displacement
    regressor_covariance: Floats  # (n_A, 4, 4)


class Evidence(NamedTuple):
    """The evidence for alpha1 being other than zero, from even prior odds."""

    probability: float
    bayes_factor: float
    bound: str  # ">" or "<" where the draws can give only a bound, else ""


@dataclass(frozen=True, eq=False)
class Posterior:
    """One model's draws, and what it makes of the columns."""

    model: str
    draws: dict[str, Floats]  # (chains, draws) for each global parameter
    covariance: str  # of the process layer: "dense", "sparse", or "none" for simple regression
    # For each A column: the weighted centre's offset in x and y, then its own displacement in x and y.
    # For another question: each column's covariate, then its response.
    regressors: Floats  # (n_A, 4); posterior means, or the regressions' fixed data
    regressor_covariance: Floats | None = None  # (n_A, 4, 4)
    columns: tuple[ColumnPosterior, ColumnPosterior] | None = None
    slope_log_odds: Floats | None = None  # (chains, draws), with `ssvs`
    acceptance: dict[str, float] = field(default_factory=dict)  # of each Metropolis-Hastings move, after warm-up
    axis_slopes: Floats | None = None  # (2, chains, draws) from x alone and y alone, where the model lets them differ

    def __post_init__(self) -> None:
        freeze_arrays(self)

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        return {name: summarise(draws) for name, draws in self.draws.items()}

    @property
    def unconverged(self) -> list[str]:
        return [name for name, summary in self.summaries.items() if not summary.converged]

    @property
    def is_corrected(self) -> bool:
        """Whether the model corrects for measurement error."""
        return self.model in ("hierarchical", "corrected")

    @property
    def slope_name(self) -> str:
        return "alpha1" if "alpha1" in self.draws else "slope"

    @property
    def slope_label(self) -> str:
        return "alpha1" if "alpha1" in self.draws else "the slope"

    @property
    def slope(self) -> Summary:
        return self.summaries[self.slope_name]

    @property
    def draw_count(self) -> int:
        return self.draws[self.slope_name].shape[1]

    @cached_property
    def evidence(self) -> Evidence | None:
        """The evidence under `ssvs`, from the mean inclusion probability, which is far steadier than counting draws."""
        return None if self.slope_log_odds is None else _evidence(self.slope_log_odds)


def _evidence(log_odds: Floats) -> Evidence:
    included = log_expit(log_odds)
    excluded = log_expit(-log_odds)
    log_factor = logsumexp(included) - logsumexp(excluded)
    is_favoured = log_factor > 0
    smaller = np.exp(log_expit(-abs(log_factor)))

    # The smaller probability is a mean of weights. If a few draws carry it, larger weights may not have come up.
    weights = np.exp((excluded if is_favoured else included) - min(included.max(), excluded.max()))
    independent = np.nan_to_num(convergence.ess_bulk(log_odds), nan=log_odds.size)
    carrying_draws = weights.sum() ** 2 / (weights**2).sum() * min(1.0, independent / log_odds.size)
    unseen = 3 / independent  # the rule of three bounds the chance of what never came up
    bound = ""
    if carrying_draws < 50 and smaller < unseen:
        bound = ">" if is_favoured else "<"
        smaller = min(smaller + unseen, 0.5)
        log_factor = np.sign(log_factor) * np.log((1 - smaller) / smaller)
    probability = 1 - smaller if log_factor > 0 else smaller
    return Evidence(float(probability), float(np.exp(min(log_factor, 700))), bound)


def summary_table(posteriors: dict[str, Posterior]) -> "pd.DataFrame":
    """Tabulate the summaries, with a row for each model and parameter."""
    import pandas as pd

    rows = [
        (model, name, *summary)
        for model, posterior in posteriors.items()
        for name, summary in posterior.summaries.items()
    ]
    return pd.DataFrame(rows, columns=["model", "parameter", *Summary._fields])


def is_enough(posterior: Posterior) -> bool:
    """Say whether all has converged; or the slope has, and another parameter plainly will not within the budget."""
    if not posterior.unconverged:
        return True
    reachable = convergence.GOOD_ESS * posterior.draw_count / CHECKPOINTS[-1]
    is_hopeless = any(summary.ess_bulk < reachable / 2 for summary in posterior.summaries.values())
    return posterior.draw_count >= _FEWEST_TO_GIVE_UP and is_hopeless and posterior.slope.converged
