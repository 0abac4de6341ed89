"""How large the distortion along one axis is.

A profile is the sum of noise, a smooth random distortion, and any sharp interfaces of the specimen. The distortion's
size and smoothness are averaged over their posterior, since one frame holds only a few of its waves.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from stemcore.measure.distortion.profiles import Profile
from stemcore.runtime.arrays import Floats

# The rms strain that a scan may give. Raw frames show 0.3 to 1.2%, so what is larger still is the specimen's.
_STRAINS = np.geomspace(2e-4, 0.016, 16)
_ALIKE = 0.7  # sd of the logarithm of the two shifts' ratio: neither drift nor the coils keep to one direction
_LENGTHS = (1 / 24, 1 / 12, 1 / 6, 1 / 3)  # of the frame
_SETTLING = 2.0  # the further strain within a cell of either end, over the rms
_FILM_STRAIN, _GAP = 0.03, 0.1  # sds of the change of strain at an interface, and of its opening in cells
_INTERFACE_COST = 2.5  # nats, beyond that of choosing its place: drift, too, can change its pace abruptly
_MOST_INTERFACES = 8
_END = 2  # lines at either end, where no interface is sought
_FLAT = 1e3  # px: the sd of a straight profile, which is the lattice's own


class Size(NamedTuple):
    covariances: Floats  # (2, places, places) of the distortion's shifts in x and y
    strain: float  # its rms, along the axis
    evidence: float  # nats, for it over none at all
    likelihood: float  # of the profile, in nats
    interfaces: Floats  # their places
    specimen: Floats  # (places, places) the covariance of a straight profile and of those interfaces
    weights: Floats  # (kinds, strain in x, strain in y): the posterior


def _kinds(places: Floats, span: float, cell: float) -> Floats:
    """(kinds, places, places) covariances at unit strain: smooth and rough ones, of each length."""
    apart, found = np.abs(places - places[:, None]), []
    ends = np.exp(-np.abs(places - places[[0, -1], None]) / cell) * _SETTLING * cell
    for length in np.maximum(span * np.array(_LENGTHS), cell):
        lags = apart / length
        found += [length**2 * np.exp(-(lags**2) / 2), length**2 * (1 + lags) * np.exp(-lags)]
    return np.array(found) + ends.T @ ends


def _candidates(profile: Profile) -> tuple[Floats, Floats]:
    """Places, and each one's (places,) shifts at their prior sd: a bend on or between lines, or a gap between them."""
    x = profile.places
    on, between = x[_END:-_END], ((x[1:] + x[:-1]) / 2)[_END:-_END]
    bends = np.concatenate([on, between])
    terms = _FILM_STRAIN * np.maximum(x - bends[:, None], 0), _GAP * profile.cell_size * (x > between[:, None])
    return np.concatenate([bends, between]), np.vstack(terms)


def _likelihoods(profile: Profile, kinds: Floats, specimen: Floats, candidates: Floats) -> Floats:
    """(2, kinds, 1 + strains, 1 + candidates): each shift's, for no distortion and then each size of it.

    The first is with no further interface.
    """
    roots = np.linalg.cholesky(profile.noise + profile.stated + specimen)
    whiten = np.linalg.inv(roots)[:, None]
    values, axes = np.linalg.eigh(whiten @ kinds @ whiten.swapaxes(-1, -2))
    turn = axes.swapaxes(-1, -2) @ whiten
    shifts, terms = turn @ profile.shifts[:, None, :, None], turn @ candidates.T
    weights = 1 / (1 + np.append(0, _STRAINS)[:, None] ** 2 * np.maximum(values, 0)[:, :, None])
    plain = (np.log(weights).sum(axis=-1, keepdims=True) - weights @ shifts**2) / 2
    plain -= np.log(np.einsum("cpp->cp", roots)).sum(axis=1)[:, None, None, None]
    information = 1 + weights @ terms**2
    return np.concatenate(
        [plain, plain + ((weights @ (terms * shifts)) ** 2 / information - np.log(information)) / 2], -1
    )


def _joint(likelihoods: Floats) -> tuple[Floats, Floats]:
    """The likelihood without a distortion, and (kinds, strain in x, strain in y, ...) the log posterior with one."""
    prior = -(np.log(_STRAINS / _STRAINS[:, None]) ** 2) / (2 * _ALIKE**2)
    prior -= special.logsumexp(prior) + np.log(likelihoods.shape[1])
    return likelihoods[:, 0, 0].sum(axis=0), likelihoods[0, :, 1:, None] + likelihoods[1, :, None, 1:] + prior[
        ..., None
    ]


def _summed(logs: Floats) -> Floats:
    """Over all but the last axis."""
    flat = logs.reshape(-1, logs.shape[-1])
    return np.asarray(flat.max(axis=0) + np.log(np.exp(np.maximum(flat - flat.max(axis=0), -50)).sum(axis=0)))


def size_of(profile: Profile, span: float, has_interfaces: bool = True) -> Size:
    """`span` is the crystal's length along the axis."""
    kinds, (places, candidates) = _kinds(profile.places, span, profile.cell_size), _candidates(profile)
    straight = np.vander((profile.places - profile.places.mean()) / span, 2) * _FLAT
    specimen, chosen, tried = straight @ straight.T, list[float](), []
    candidates = candidates[: len(candidates) * has_interfaces]
    for count in itertools.count():
        without, posterior = _joint(_likelihoods(profile, kinds, specimen, candidates))
        distorted = _summed(posterior)
        either = np.logaddexp(without, distorted) - count * (_INTERFACE_COST + np.log(max(len(profile.places) / 2, 1)))
        # To find a distortion, every scale is as likely. Once there is one, every size is, or it would be judged small.
        weights = np.exp(posterior[..., 0] - distorted[0]) * np.sqrt(np.outer(_STRAINS, _STRAINS))
        weights /= weights.sum()
        tried.append((float(either[0]), float(distorted[0] - without[0]), np.array(chosen), specimen, weights))
        # Layers come in pairs of interfaces, and the distortion stands in for any that are left, so look further.
        if count == _MOST_INTERFACES or not len(candidates) or either[1:].max() - either[0] < _INTERFACE_COST:
            break
        best = int(either[1:].argmax())
        specimen, chosen = specimen + np.outer(candidates[best], candidates[best]), [*chosen, places[best]]
    likelihood, evidence, interfaces, specimen, weights = max(tried, key=lambda found: found[0])
    return resized(Size(np.empty(0), 0.0, evidence, likelihood, interfaces, specimen, weights), weights, profile, span)


def resized(size: Size, weights: Floats, profile: Profile, span: float) -> Size:
    """With this posterior of the distortion's kind and strain."""
    variances = np.array([weights.sum(axis=2), weights.sum(axis=1)]) @ _STRAINS**2
    covariances = np.tensordot(variances, _kinds(profile.places, span, profile.cell_size), 1)
    return size._replace(covariances=covariances, strain=float(np.sqrt(variances.sum(axis=1).max())), weights=weights)
