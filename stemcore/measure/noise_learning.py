"""Learn a fit's noise from its residuals: each pixel's sd, and then the filter that makes the noise white."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stemcore.measure import noise, noise_spectrum, superlattice
from stemcore.measure.fit import FrameFit
from stemcore.measure.gauss_newton import ErrorDraws, effect_of
from stemcore.measure.kernels.records import VALUE
from stemcore.measure.noise import SMALLEST_SD, Noise, VarianceLaw
from stemcore.runtime.arrays import Floats

_RESIDUAL_DRAWS = 2  # of simulated noise, which show how much of the noise the fit takes up
_HIGHEST_PEDESTAL = 1.5  # times the columns' mean intensity: beyond that, the noise is more likely the detector's own


class _Sizes(NamedTuple):
    """The size of each pixel's noise, before the filter is learned."""

    law: VarianceLaw
    distrust: Floats
    sds: Floats  # the law's, times the distrust
    pedestal: float  # the intensity whose shot noise is as much as the background's noise


def learn_white_noise(fit: FrameFit) -> None:
    """Learn only each pixel's sd, as is enough after the first step."""
    sizes = _learn_sizes(fit, fit.residuals())
    fit.model = replace(fit.model, pedestal=_highest_pedestal(fit) / 3)
    _set_noise(fit, sizes, radius=0, taps=np.ones(1))


def learn_noise(fit: FrameFit, errors: ErrorDraws, linearised_at: FrameFit) -> None:
    """Learn each pixel's sd, the pedestal and the filter. The errors' effects are taken in the fit `linearised_at`."""
    old = fit.noise
    pitch = fit.frame.grid.pitch
    residuals = fit.irregular_residuals()
    sizes = _learn_sizes(fit, residuals)
    # Shot noise would vanish with the beam off, so its growth with brightness shows how far down that is.
    fit.model = replace(fit.model, pedestal=float(np.clip(sizes.pedestal, 0, _highest_pedestal(fit))))

    simulated_power: Floats = np.zeros(1)
    for draw in range(_RESIDUAL_DRAWS):
        bits = fit.frame.noise_bits[..., 0] >> draw & 1
        simulated_noise = (2 * bits.astype(np.float32) - 1) * old.kept
        fitted_part = old.whiten(effect_of(linearised_at, errors, draw))
        simulated_power = simulated_power + noise_spectrum.patch_power(simulated_noise - fitted_part, old.kept)
    spectra = noise_spectrum.Spectra(
        present=noise_spectrum.filter_spectrum(old.radius, old.taps),
        seen=noise_spectrum.patch_power(replace(old, sds=sizes.sds).whiten(residuals), old.kept),
        expected=simulated_power / _RESIDUAL_DRAWS,
    )
    slowest = np.pi * pitch / fit.model.knot_spacing
    radius, taps = noise_spectrum.learn_filter(spectra, int(old.kept.sum()), fit.width / pitch, slowest)
    _set_noise(fit, sizes, radius, taps)
    fit.superlattice_misfit = superlattice.misfit(fit, residuals)


def _learn_sizes(fit: FrameFit, residuals: Floats) -> _Sizes:
    old = fit.noise
    predicted = fit.prediction()
    whitened = old.whiten(residuals)
    terms = [predicted.intensity[VALUE], predicted.background]
    law, pedestal = noise.learn_law(old, whitened, terms)
    sds = law.sds(terms)
    del terms
    width = fit.width / fit.frame.grid.pitch
    distrust = noise.distrust(whitened * old.sds / sds, residuals / sds, old.kept, width)
    return _Sizes(law, distrust, sds * distrust, pedestal)


def _highest_pedestal(fit: FrameFit) -> float:
    return _HIGHEST_PEDESTAL * abs(float(fit.prediction().intensity[VALUE][fit.noise.kept].mean()))


def _set_noise(fit: FrameFit, sizes: _Sizes, radius: int, taps: Floats) -> None:
    """Give the fit this noise, with the filter's gain moved into the sds, and judge its mean cell by that."""
    scale = 1 / float(np.linalg.norm(taps))
    kept = fit.noise.kept if radius == fit.noise.radius else noise.whole_stencils(fit.frame.usable, radius)
    sds = np.maximum(sizes.sds * scale, SMALLEST_SD)
    fit.noise = Noise(sds, radius, taps * scale, kept, sizes.distrust, sizes.law.times(scale**2))
    fit.mean_cell_misfit = fit.cells.misfit(fit.noise.whiten(fit.residuals()))
