"""What to fit, and for how long. It imports little, so that the command line can show its help at once."""

from collections.abc import Iterable
from dataclasses import dataclass

from stemcore.runtime.errors import InputError, require_number, require_whole
from stemcore.runtime.limits import Limits

MODELS = ("hierarchical", "spatial", "simple")
MODEL_TITLES = {
    "hierarchical": "Hierarchical",
    "corrected": "Corrected",
    "spatial": "Spatial regression",
    "simple": "Simple regression",
}

PRESETS = ("default", "paper")
COVARIANCES = ("auto", "dense", "sparse")
FEWEST_DRAWS = 10
MOST_DRAWS = 1_000_000
# Without a set number of draws, convergence is checked at each of these until it passes.
CHECKPOINTS = (400, 500, 625, 750, 1000, 1250, 1500, 2000, 2500, 3000, 4000)


def _chosen(what: str, asked: str | Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    names = [asked] if isinstance(asked, str) else list(asked)
    for name in names:
        if name not in known:
            raise InputError(f"There is no {what} {name!r}; choose from {', '.join(known)}.")
    return tuple(name for name in known if name in names)


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """Which models are fitted, and how long their chains run.

    Parameters
    ----------
    models
        Any of "hierarchical", "spatial" and "simple".
    preset
        "default" takes the columns from a fit of the whole frame. "paper" is the published model, on the windows.
    chains, draws, warmup
        The number of chains, and the draws that each keeps and discards. By default they run until they converge.
    seed
        The same seed gives the same draws.
    ssvs
        Give alpha1 an even prior chance of being exactly zero, and report a Bayes factor.
    alpha1_sd
        The sd of alpha1's normal prior: by default 10, or 1000 under the paper preset without `ssvs`.
    amplitude_prior_scale
        Multiplies the variance of the paper preset's prior on each sigma_beta².
    covariance
        The form of the displacements' spatial covariance on the windows: "auto", "dense" or "sparse".
    variant
        Set when a saved result is opened whose model is no longer offered; it says how that differed from the preset.
    """

    models: tuple[str, ...] = MODELS
    preset: str = "default"
    chains: int = 4
    draws: int | None = None
    warmup: int = 200
    seed: int = 0
    ssvs: bool = False
    alpha1_sd: float | None = None
    amplitude_prior_scale: float = 1.0
    covariance: str = "auto"
    variant: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "models", _chosen("model", self.models, MODELS))
        if not self.models:
            raise InputError(f"No model is chosen; choose from {', '.join(MODELS)}.")
        _chosen("preset", [self.preset], PRESETS)
        _chosen("covariance", [self.covariance], COVARIANCES)
        require_whole("The number of chains", self.chains, 1, 64)
        if self.draws is not None:
            require_whole("The number of draws", self.draws, FEWEST_DRAWS, MOST_DRAWS)
        require_whole("The warm-up", self.warmup, 0, MOST_DRAWS)
        require_whole("The seed", self.seed, 0, 2**63 - 1)
        if self.alpha1_sd is not None:
            require_number("The prior sd of alpha1", self.alpha1_sd, 1e-3, 1e6)
        require_number("The amplitude prior's scale", self.amplitude_prior_scale, 1e-3, 1e3)
        if self.amplitude_prior_scale != 1 and not self.is_published and not self.variant:
            raise InputError("Only the paper preset's amplitude prior has a scale; choose that preset.")

    @property
    def is_published(self) -> bool:
        """Whether the model is the paper's own."""
        return self.preset == "paper"

    @property
    def slope_prior_sd(self) -> float:
        """The sd of alpha1's prior that is in force."""
        if self.alpha1_sd:
            return float(self.alpha1_sd)
        return 1000.0 if self.is_published and not self.ssvs else 10.0


def describe_preset(settings: FitSettings) -> str:
    return f"{settings.preset} preset {settings.variant}".strip()


def require_offered(settings: FitSettings) -> None:
    if settings.variant:
        raise InputError(f"The {describe_preset(settings)} is no longer offered; choose the default or paper preset.")


def require_within(limits: Limits, columns: int, settings: FitSettings) -> None:
    limits.require("columns", columns, "The analysis has", "choose a smaller region")
    draws = settings.chains * (settings.warmup + (settings.draws or CHECKPOINTS[-1]))
    limits.require("draws", draws, "The chains could need", "ask for fewer chains or draws")
