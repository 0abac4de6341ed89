"""What to fit, and for how long. Light to import, so that the command line can show its help at once."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from stemcore.runtime.errors import InputError, require_number, require_whole
from stemcore.runtime.limits import Limits

MODELS = ("hierarchical", "spatial", "simple")
MODEL_TITLES = {
    "hierarchical": "Hierarchical",
    "corrected": "Corrected",
    "spatial": "Spatial regression",
    "simple": "Simple regression",
}

# The default preset is the paper's model with all of these.
MENDS = {
    "neighbour_tails": "the neighbouring columns' tails are part of each window's mean",
    "noise_per_site": "A and B windows each have their own noise",
    "unit_free_priors": "the priors do not depend on the units of intensity or on the detector's offset",
    "free_amplitude_spread": "the spread of the amplitudes has a flat prior",
    "peak_above_background": "the regressions weight B columns by their height above the background",
    "intercept_per_axis": "x and y each have their own intercept",
    "smooth_trends": "the background and the mean amplitudes may vary slowly across the frame",
    "bin_large_windows": "windows more than 17 pixels wide are binned",
    "learned_shape": "each site's column shape is learned, with its skirt, ellipticity and asymmetry",
    "scan_rows": "each scan row may have its own shift and gain",
    "learned_background": "the background may vary down to the scale of a cell",
    "learned_noise": "the noise may grow with brightness and be correlated, and spikes are masked",
}
# With any of these, the columns and their errors come from one fit of the whole frame, which holds every tail.
WHOLE_FRAME_MENDS = ("learned_shape", "scan_rows", "learned_background", "learned_noise")
PRESETS = {"default": tuple(MENDS), "paper": ()}
# What the presets meant in files that do not list their mends. This never changes.
_FIRST_PRESETS = {
    "default": (
        "neighbour_tails", "noise_per_site", "unit_free_priors", "free_amplitude_spread",
        "peak_above_background", "intercept_per_axis", "smooth_trends", "bin_large_windows",
    ),
    "paper": (),
}  # fmt: skip
COVARIANCES = ("auto", "dense", "sparse")
FEWEST_DRAWS, MOST_DRAWS = 10, 1_000_000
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
    models: tuple[str, ...] = MODELS
    preset: str = "default"
    add: tuple[str, ...] = ()  # mends to use beyond the preset's
    omit: tuple[str, ...] = ()  # mends of the preset to do without
    chains: int = 4
    draws: int | None = None  # kept from each chain; None samples until the chains have converged
    warmup: int = 200  # discarded from each chain; proposals are tuned here and nowhere else
    seed: int = 0
    ssvs: bool = False  # give alpha1 an even prior chance of being exactly zero
    alpha1_sd: float | None = None  # of its normal prior: 10, or 1000 with the paper's priors and no `ssvs`
    amplitude_prior_scale: float = 1.0  # multiplies the variance of the paper's prior on each sigma_beta²
    covariance: str = "auto"  # of the process layer

    def __post_init__(self) -> None:
        object.__setattr__(self, "models", _chosen("model", self.models, MODELS))
        object.__setattr__(self, "add", _chosen("improvement", self.add, MENDS))
        object.__setattr__(self, "omit", _chosen("improvement", self.omit, MENDS))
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
        for mend in set(self.add) - set(self.omit) - set(self.mends):
            raise InputError(f"{mend} is learned from the whole frame, which needs neighbour_tails; add that too.")
        if self.amplitude_prior_scale != 1 and "free_amplitude_spread" in self.mends:
            raise InputError(
                "A flat amplitude prior has no scale; use the paper preset, or omit free_amplitude_spread."
            )

    @property
    def mends(self) -> tuple[str, ...]:
        asked = {*PRESETS[self.preset], *self.add} - set(self.omit)
        return tuple(
            mend for mend in MENDS if mend in asked and (mend not in WHOLE_FRAME_MENDS or "neighbour_tails" in asked)
        )

    @property
    def measures_whole_frame(self) -> bool:
        return bool(set(WHOLE_FRAME_MENDS) & set(self.mends))

    @property
    def slope_prior_sd(self) -> float:
        return float(self.alpha1_sd or (10 if self.ssvs or "unit_free_priors" in self.mends else 1000))


def require_within(limits: Limits, columns: int, settings: FitSettings) -> None:
    limits.require("columns", columns, "The analysis has", "choose a smaller region")
    draws = settings.chains * (settings.warmup + (settings.draws or CHECKPOINTS[-1]))
    limits.require("draws", draws, "The chains could need", "ask for fewer chains or draws")


def saved_settings(plain: dict[str, Any], mends: Iterable[str] | None) -> FitSettings:
    """Settings from a file, with exactly the mends that they had, though their preset may have gained some since."""
    if not isinstance(plain.get("ssvs"), bool):
        raise InputError("The setting ssvs is neither true nor false; save the file again.")
    settings = FitSettings(**plain)
    if mends is None:
        asked = {*_FIRST_PRESETS[settings.preset], *settings.add}
        mends = asked - set(settings.omit)
    mends = _chosen("improvement", mends, MENDS)
    gained, lost = set(settings.mends) - set(mends), set(mends) - set(settings.mends)
    return replace(settings, add=(*settings.add, *lost), omit=(*(set(settings.omit) - lost), *gained))
