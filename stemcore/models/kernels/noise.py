"""The update of the pixel noise: (r_pix, rho_pix) with sigma² integrated out, then sigma²."""

import numpy as np

from stemcore.arrays import Floats
from stemcore.jit import inner_kernel, kernel, leaf_kernel
from stemcore.models.kernels import lapack
from stemcore.models.kernels.data_layer import fold_gaussian, make_profile, site_overlaps
from stemcore.models.kernels.proposal import decide, inverse_gamma, log_normal, propose
from stemcore.models.kernels.records import BETA0, GUIDES, NOISE, PSI, R_PIX, RHO_PIX, SIGMA, Chain, Site

_BATCH = 48  # windows whose residuals are held at once, to stay in the processor's cache


@kernel
def fill_precision(r_pix: float, rho_pix: float, out: Floats) -> float:
    """Invert the folded pixel correlation (equation 2). Returns its log determinant, up to a constant.

    `rho_pix` is in window pixels.
    """
    places = out.shape[1]
    size = int(np.sqrt(places))
    at_lag = np.empty((2 * size - 1, 2 * size - 1))
    for m in range(len(at_lag)):
        for n in range(m + 1):
            at_lag[m, n] = at_lag[n, m] = 0.25 * r_pix * np.exp(-np.sqrt(m * m + n * n) / rho_pix)
    at_lag[0, 0] = 0.25
    log_det = 0.0
    for block in range(4):
        y_sign, x_sign = 1 - 2 * (block // 2), 1 - 2 * (block % 2)
        factor = np.zeros((places, places))
        for row in range(places):
            a, b = divmod(row, size)
            for c in range(a, size):
                for d in range(b if c == a else 0, size):
                    near = at_lag[c - a, abs(b - d)] + x_sign * at_lag[c - a, b + d]
                    far = at_lag[a + c, abs(b - d)] + x_sign * at_lag[a + c, b + d]
                    factor[row, c * size + d] = near + y_sign * far
            if (a == 0 and y_sign < 0) or (b == 0 and x_sign < 0):
                factor[row, row] = 1.0
        log_det += lapack.cholesky(factor)
        lapack.invert_factor(factor)
        lapack.multiply(factor, factor, out[block], np.bool_(True))
    return log_det


@kernel
def refresh_site(site: Site, log_det: float, psi: float) -> None:
    """Recompute all that depends on `precision`, whose correlation has this log determinant."""
    for block in range(4):
        lapack.multiply(site.pixels[block], site.precision[block], site.weighted[block], np.bool_(False))
    site.totals[0] = _total(site.weighted[0].ravel())
    site.totals[1] = len(site.columns) * _total(site.precision[0].ravel())
    site.totals[2] = len(site.columns) * log_det
    site_overlaps(site, site.columns, psi, site.overlaps)


@leaf_kernel
def _total(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel
def residual_scatter(site: Site, beta0: float, psi: float) -> Floats:
    """The sum over windows of residual times residualᵀ: all that the noise parameters need of the pixels."""
    profile = make_profile(site.precision, site.pitch, psi)
    waves, size, pixels = profile.waves, np.uint64(len(profile.envelope)), site.pixels
    residuals, scatter = np.empty((4, _BATCH, pixels.shape[2])), np.zeros(site.precision.shape)
    for window in range(len(site.columns)):
        j, slot = np.uint64(window), np.uint64(window % _BATCH)
        dx, dy = site.columns[j, 0] - site.centres[j, 0], site.columns[j, 1] - site.centres[j, 1]
        height = site.columns[j, 2] * fold_gaussian(profile, dx, dy)
        for a in range(size):
            even, odd = height * waves[0, a], height * waves[1, a]
            for b in range(size):
                place, x_even, x_odd = a * size + b, waves[3, b], waves[4, b]
                residuals[0, slot, place] = pixels[0, j, place] - even * x_even - beta0
                residuals[1, slot, place] = pixels[1, j, place] - even * x_odd
                residuals[2, slot, place] = pixels[2, j, place] - odd * x_even
                residuals[3, slot, place] = pixels[3, j, place] - odd * x_odd
        if slot == _BATCH - 1 or window == len(site.columns) - 1:
            for block in range(4):
                lapack.add_products(residuals[block], window % _BATCH + 1, scatter[block])
    for block in range(4):
        for p in range(pixels.shape[2]):
            for q in range(p):
                scatter[block, p, q] = scatter[block, q, p]
    return scatter


@inner_kernel
def _weighted_squares(precision: Floats, scatter: Floats) -> float:
    left, right, total = precision.ravel(), scatter.ravel(), 0.0
    for place in range(len(left)):
        total += left[place] * right[place]
    return total


@leaf_kernel
def _shear(rho_pix: float, pitch: float) -> float:
    return min(pitch / rho_pix, 7.0)


@kernel
def noise_at(first: float, second: float, pitch: float) -> tuple[float, float]:
    """(r_pix, rho_pix) at the proposal's coordinates: a sheared logit, and a logarithm.

    In nearly white noise the data fix only the correlation of adjacent pixels. The shear follows that ridge.
    """
    rho_pix = np.exp(second)
    return 1 / (1 + np.exp(-first - _shear(rho_pix, pitch))), rho_pix


@leaf_kernel
def _log_prior(r_pix: float, rho_pix: float, prior: tuple[float, float]) -> float:
    """Uniform and log-normal, as a density of the logit and the logarithm."""
    return np.log(r_pix * (1 - r_pix)) + log_normal(np.log(rho_pix), prior)


@inner_kernel
def update_noise(rng: np.random.Generator, chain: Chain, first: int, stop: int) -> None:
    """For the site types from `first` up to `stop`, which share their noise."""
    theta, priors, proposal = chain.theta, chain.priors, chain.proposals[NOISE + first]
    a_shape, b_shape = chain.sites[0].precision.shape, chain.sites[1].precision.shape
    scatters, trials = (np.empty(a_shape), np.empty(b_shape)), (np.empty(a_shape), np.empty(b_shape))
    (shape, rate), probed = priors.pixel_variance, np.zeros(1 + GUIDES)
    for kind in range(first, stop):
        site, scatter = chain.sites[kind], scatters[kind]
        lapack.copy(residual_scatter(site, theta[BETA0], theta[PSI + kind]).ravel(), scatter.ravel())
        shape += 0.5 * len(site.columns) * (2 * np.sqrt(site.pixels.shape[2]) - 1) ** 2
        rate += 0.5 * _weighted_squares(site.precision, scatter)
        for probe in range(1 + GUIDES):
            probed[probe] += _weighted_squares(site.probes[probe], scatter)
    for guide in range(GUIDES):
        proposal.guide[guide] = np.log(probed[1 + guide] / probed[0])

    old_r, old_rho, pitch = theta[R_PIX + first], theta[RHO_PIX + first], chain.sites[first].pitch
    proposal.current[0], proposal.current[1] = np.log(old_r / (1 - old_r)) - _shear(old_rho, pitch), np.log(old_rho)
    log_ratio = propose(rng, proposal)
    r_pix, rho_pix = noise_at(proposal.candidate[0], proposal.candidate[1], pitch)
    new_rate, log_dets = priors.pixel_variance[1], np.empty(2)
    for kind in range(first, stop):
        site = chain.sites[kind]
        log_dets[kind] = fill_precision(r_pix, rho_pix / site.pitch, trials[kind])
        log_ratio -= 0.5 * (len(site.columns) * log_dets[kind] - site.totals[2])
        new_rate += 0.5 * _weighted_squares(trials[kind], scatters[kind])
    log_ratio += _log_prior(r_pix, rho_pix, priors.rho_pix) - _log_prior(old_r, old_rho, priors.rho_pix)
    accepted = decide(rng, proposal, log_ratio - shape * np.log(new_rate / rate))

    sigma = np.sqrt(inverse_gamma(rng, shape, new_rate if accepted else rate))
    for kind in range(first, stop):
        theta[SIGMA + kind] = sigma
        if accepted:
            theta[R_PIX + kind], theta[RHO_PIX + kind] = r_pix, rho_pix
            lapack.copy(trials[kind].ravel(), chain.sites[kind].precision.ravel())
            refresh_site(chain.sites[kind], log_dets[kind], theta[PSI + kind])
