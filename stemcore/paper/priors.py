"""The priors of the paper's table 1, and the default preset's changes to them."""

import numpy as np

from stemcore.infer.settings import FitSettings
from stemcore.paper.kernels.records import Priors
from stemcore.runtime.arrays import Floats

_FLAT_ON_SD = (-0.5, 0.0)  # the inverse gamma whose sd is uniform


def make_priors(amplitudes: list[Floats], background: float, spacing: float, settings: FitSettings) -> Priors:
    """Make a preset's priors, from least-squares estimates of each site's amplitudes and of the background."""
    a_mean, b_mean = (float(values.mean()) for values in amplitudes)
    a_spread, b_spread = (_pinned_spread(values, settings.amplitude_prior_scale) for values in amplitudes)
    priors = Priors(
        shared_intercept=True,
        shared_noise=True,
        alpha0_sd=1000.0,
        alpha1_sd=settings.slope_prior_sd,
        alpha1_inclusion=0.5 if settings.ssvs else 1.0,
        beta0=(0.0, 1000.0),
        psi=(0.0, 10.0),
        rho=(0.0, 10.0),
        rho_pix=(0.0, 10.0),
        position_variance=(0.01, 0.01),
        pixel_variance=(0.01, 0.01),
        mu_beta=((a_mean, 1000.0), (b_mean, 1000.0)),
        beta_variance=(a_spread, b_spread),
    )
    if settings.is_published:
        return priors
    # The default preset's priors scale with the image, so that its units cannot change alpha1.
    height = max(abs(a_mean), abs(b_mean))
    return priors._replace(
        shared_intercept=False,
        shared_noise=False,
        beta_variance=(_FLAT_ON_SD, _FLAT_ON_SD),
        beta0=(background, height),
        mu_beta=((a_mean, height), (b_mean, height)),
        pixel_variance=(0.01, 1e-9 * height**2),
        # A range far below the spacing is white noise in disguise, and leaves its r without meaning.
        rho=(float(np.log(4 * spacing)), 1.0),
        rho_pix=(float(np.log(3)), 0.7),
    )


def _pinned_spread(amplitudes: Floats, scale: float) -> tuple[float, float]:
    """Give the shape and rate of the paper's inverse gamma prior, whose mean is these amplitudes' variance."""
    # The floor matters only for a noise-free image of identical columns.
    variance = max(float(np.var(amplitudes, ddof=1)), 1e-12 * float(np.mean(amplitudes**2)))
    weight = variance / (25**2 * scale)
    return weight + 2, variance * (weight + 1)
