"""How large the distortion along one axis is.

A profile is the sum of noise, a smooth random distortion, and any sharp interfaces of the specimen. The distortion's
size and smoothness are averaged over their posterior, since one frame holds only a few of its waves.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from stemcore.measure.distortion.profiles import Profile
from stemcore.runtime.arrays import Floats

_STRAINS = np.geomspace(2.5e-4, 0.064, 17)  # rms
# Raw frames are strained by 0.3 to 1.2%. What is larger is the specimen's, unless it is a shake: small, quick, and
# about as large across the axis as along it.
_LARGEST_STRAIN = 0.017
_LARGEST_SHAKE = 0.1  # cells, rms
_SHAKES_ALIKE = 3.0  # the largest ratio of its two shifts
_ALIKE = 0.7  # sd of the logarithm of the two shifts' ratio: neither drift nor the coils keep to one direction
_LENGTHS = (1 / 24, 1 / 12, 1 / 6, 1 / 3)  # of the frame
_CYCLES = (1.0, 1.5, 2.0, 2.5, 3.0)  # in the frame, of a wave such as the mains give along a row
_COHERENCE = 1.0  # frames, over which such a wave keeps its phase
_SETTLING = 2.0  # the further strain within a cell of either end, over the rms
_FILM_STRAIN = 0.03  # the sd of the change of strain at an interface
_GAP = 0.1  # the sd of an interface's opening, in cells
_INTERFACE_COST = 2.5  # nats, beyond that of choosing its place: drift, too, can change its pace abruptly
_MOST_INTERFACES = 8
_END = 2  # lines at either end, where no interface is sought
_FLAT = 1e3  # px: the sd of a term that is left free, such as the lattice's own straight profile
# Along a last axis of likelihoods: with the interfaces chosen so far, and then with each candidate added.
_SO_FAR = 0
_WITH_CANDIDATE = slice(1, None)


class Size(NamedTuple):
    """The posterior of the distortion along one axis."""

    covariances: Floats  # (2, places, places) of the distortion's shifts in x and y
    strain: float  # its rms, along the axis
    evidence: float  # nats, for it over none at all
    likelihood: float  # of the profile, in nats
    interfaces: Floats  # their places
    specimen: Floats  # (places, places) the covariance of a straight profile and of those interfaces
    weights: Floats  # (kinds, strain in x, strain in y): the posterior

    def total(self, profile: Profile) -> Floats:
        """Return the covariances of all that is in the profile of this size."""
        return self.covariances + profile.noise + profile.stated + self.specimen


def size_of(profile: Profile, span: float, has_interfaces: bool = True) -> Size:
    """Size the distortion in a profile, adding interfaces one by one. `span` is the crystal's length along the axis."""
    kinds = _kinds(profile.places, span, profile.cell_size)
    prior = _prior(kinds, profile.cell_size)
    places, candidates = _candidates(profile)
    if not has_interfaces:
        candidates = candidates[:0]
    cost = _INTERFACE_COST + np.log(max(len(profile.places) / 2, 1))
    straight = polynomials(profile.places, span, degree=1)
    specimen = straight
    interfaces = np.zeros(0)
    tried = []
    while True:
        undistorted, posterior = _joint(_likelihoods(profile, kinds, specimen, candidates), prior)
        distorted = _marginal(posterior)
        either = np.logaddexp(undistorted, distorted) - len(interfaces) * cost
        weights = np.exp(posterior[..., _SO_FAR] - distorted[_SO_FAR])
        covariances, strain = _moments(weights, kinds)
        evidence = float(distorted[_SO_FAR] - undistorted[_SO_FAR])
        tried.append(Size(covariances, strain, evidence, float(either[_SO_FAR]), interfaces, specimen, weights))

        # Layers come in pairs of interfaces, and the distortion stands in for any that are left, so look further.
        gains = either[_WITH_CANDIDATE] - either[_SO_FAR]
        if len(interfaces) == _MOST_INTERFACES or not gains.max(initial=-np.inf) >= _INTERFACE_COST:
            break
        best = gains.argmax()
        specimen = specimen + np.outer(candidates[best], candidates[best])
        interfaces = np.append(interfaces, places[best])

    likeliest = max(tried, key=lambda size: size.likelihood)
    without_interfaces = tried[0]
    if len(likeliest.interfaces) and _with_a_gradient(profile, kinds, prior, straight) > likeliest.likelihood:
        return without_interfaces
    return likeliest


def _with_a_gradient(profile: Profile, kinds: Floats, prior: Floats, straight: Floats) -> float:
    """Return the profile's log-likelihood if the specimen's strain changes steadily, which one bend would mimic."""
    from_middle = profile.places - profile.places.mean()
    bow = _FILM_STRAIN * from_middle**2 / np.ptp(from_middle)
    undistorted, posterior = _joint(_likelihoods(profile, kinds, straight, bow[None]), prior)
    return float(np.logaddexp(undistorted, _marginal(posterior))[-1]) - _INTERFACE_COST


def resized(size: Size, weights: Floats, profile: Profile, span: float) -> Size:
    """Give a size another posterior of the distortion's kind and strain."""
    covariances, strain = _moments(weights, _kinds(profile.places, span, profile.cell_size))
    return size._replace(covariances=covariances, strain=strain, weights=weights)


def _moments(weights: Floats, kinds: Floats) -> tuple[Floats, float]:
    """Return the covariances of both shifts under a posterior, and the larger of their rms strains."""
    variances = np.array([weights.sum(axis=2), weights.sum(axis=1)]) @ _STRAINS**2  # (2, kinds)
    return np.tensordot(variances, kinds, 1), float(np.sqrt(variances.sum(axis=1).max()))


def _kinds(places: Floats, span: float, cell: float) -> Floats:
    """Return (kinds, places, places) covariances at unit strain: smooth and rough ones of each length, and waves."""
    distances = np.abs(places - places[:, None])
    kinds = []
    for length in np.maximum(span * np.array(_LENGTHS), cell):
        lags = distances / length
        kinds.append(length**2 * np.exp(-(lags**2) / 2))
        kinds.append(length**2 * (1 + lags) * np.exp(-lags))
    coherence = np.exp(-((distances / span / _COHERENCE) ** 2) / 2)
    for frequency in 2 * np.pi * np.array(_CYCLES) / span:
        kinds.append(coherence * np.cos(frequency * distances) / frequency**2)
    settling = np.exp(-np.abs(places - places[[0, -1], None]) / cell) * _SETTLING * cell
    return np.array(kinds) + settling.T @ settling


def polynomials(places: Floats, span: float, degree: int) -> Floats:
    """Return the covariance of a profile that may be any polynomial of this degree."""
    terms = np.vander((places - places.mean()) / span, degree + 1) * _FLAT
    return np.asarray(terms @ terms.T)


def _prior(kinds: Floats, cell: float) -> Floats:
    """Return the log prior (kinds, x strain, y strain) of a distortion."""
    larger = np.maximum.outer(_STRAINS, _STRAINS)
    ratios = larger / np.minimum.outer(_STRAINS, _STRAINS)
    shifts = np.sqrt(np.einsum("kpp->kp", kinds).min(axis=1))[:, None, None] * larger
    is_shake = (shifts < _LARGEST_SHAKE * cell) & (ratios < _SHAKES_ALIKE)
    prior = np.where(is_shake | (larger < _LARGEST_STRAIN), -(np.log(ratios) ** 2) / (2 * _ALIKE**2), -np.inf)
    return np.asarray(prior - special.logsumexp(prior))


def _candidates(profile: Profile) -> tuple[Floats, Floats]:
    """Return the places of possible interfaces, and each one's shifts at their prior sd.

    An interface is a bend on or between lines, or a gap between them.
    """
    x = profile.places
    between = ((x[1:] + x[:-1]) / 2)[_END:-_END]
    bend_places = np.concatenate([x[_END:-_END], between])
    bends = _FILM_STRAIN * np.maximum(x - bend_places[:, None], 0)
    gaps = np.where(x > between[:, None], _GAP * profile.cell_size, 0)
    return np.concatenate([bend_places, between]), np.vstack([bends, gaps])


def _likelihoods(profile: Profile, kinds: Floats, specimen: Floats, candidates: Floats) -> Floats:
    """Return each shift's log-likelihoods, (2, kinds, 1 + strains, 1 + candidates); the first strain is zero."""
    # In these coordinates the rest is white and each kind of distortion is diagonal, whatever its strain.
    roots = np.linalg.cholesky(profile.noise + profile.stated + specimen)
    whiten = np.linalg.inv(roots)[:, None]
    values, axes = np.linalg.eigh(whiten @ kinds @ whiten.swapaxes(-1, -2))
    transform = axes.swapaxes(-1, -2) @ whiten
    shifts = transform @ profile.shifts[:, None, :, None]
    terms = transform @ candidates.T

    precisions = 1 / (1 + np.append(0, _STRAINS)[:, None] ** 2 * np.maximum(values, 0)[:, :, None])
    so_far = (np.log(precisions).sum(axis=-1, keepdims=True) - precisions @ shifts**2) / 2
    so_far -= np.log(np.einsum("cpp->cp", roots)).sum(axis=1)[:, None, None, None]
    information = 1 + precisions @ terms**2
    gains = ((precisions @ (terms * shifts)) ** 2 / information - np.log(information)) / 2
    return np.concatenate([so_far, so_far + gains], axis=-1)


def _joint(likelihoods: Floats, prior: Floats) -> tuple[Floats, Floats]:
    """Return the log-likelihood with no distortion, and the log posterior (kinds, x strain, y strain, ...) with one."""
    of_x, of_y = likelihoods
    undistorted = of_x[0, 0] + of_y[0, 0]  # with no strain, every kind is alike
    return undistorted, of_x[:, 1:, None] + of_y[:, None, 1:] + prior[..., None]


def _marginal(logs: Floats) -> Floats:
    """Sum log probabilities over all but the last axis. Tiny terms are floored, since they are slow to compute."""
    flat = logs.reshape(-1, logs.shape[-1])
    largest = flat.max(axis=0)
    return largest + np.log(np.exp(np.maximum(flat - largest, -50)).sum(axis=0))
