"""What can be put right once it is known which way the scan's rows run.

The fit sees a slow shift of the rows only as a stretch or shear of the columns' shapes, of a few parts in a thousand.
Shapes that change across the specimen look the same, and so does a misjudged skirt where the spacing changes. So the
rows' slow shifts are evidence to be weighed against the lattice, and what they took from the specimen is given back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from stemcore.measure.distortion.calibration import draw_shifts
from stemcore.measure.distortion.profiles import MEASURED, Lattice, Profile, detrended, interpolation, profiles_of
from stemcore.measure.distortion.size import Size, polynomials, size_of
from stemcore.measure.measurement import Measurement
from stemcore.runtime.arrays import Floats

_SLOW = 1.0  # cells: the sd of a smoothing that leaves only such shifts as move whole cells
_IN_A_COLUMN = 0.25  # the same, over the rows that cross one column
_FALSE_SHARES = np.linspace(0, 1, 21)  # of the slow shifts, that may come from the shapes
_FALSE_SHARE_PRIOR = np.append(0.5, np.full(20, 0.5 / 20))
# Equally likely sds of the stretch that an interface passes for: by a misjudged skirt, up to by another material.
_FALSE_STRAINS = np.array([0.002, 0.005, 0.0125])
_MEMORIES = np.array([0.5, 1.0, 2.0, 4.0])  # cells, of the rows' wander
_LAG = 0.04  # cells: the sd of the coils' lag at the start of a row
_LAG_LENGTHS = (0.02, 0.05)  # of a row, in which it dies away
_SMOOTH_DEGREE = 3
_RIDGE = 1e-10  # two interfaces at one place have only their sum known
_BEND_STREAM = 3  # of random numbers
_LAG_STREAM = 4


class Rows(NamedTuple):
    """The scan's rows, as the fit of the frame found them."""

    axis: int  # of the image, along which they run
    length: int
    places: Floats  # along the other axis
    shifts: Floats  # (2, places) in x and y, which were taken out of the columns' positions

    @classmethod
    def of(cls, measurement: Measurement, image_shape: tuple[int, ...]) -> "Rows | None":
        """Return a measurement's rows, or None if its image shows none."""
        shifts = measurement.rows[:2]
        if not shifts.any():
            return None
        height, width = image_shape
        steps = np.arange(shifts.shape[1], dtype=float)
        if measurement.transposed:
            return cls(1, height, measurement.region.x0 + steps, shifts)
        return cls(0, width, measurement.region.y0 + steps, shifts)

    def smoothed(self, sd: float, at: Floats) -> Floats:
        """Return the (2, n) shifts at these places, smoothed over so many rows. A steady drift stays as it is."""
        margin = min(int(3 * sd), len(self.places) - 1)
        padded = np.pad(self.shifts, ((0, 0), (margin, margin)), "reflect", reflect_type="odd")
        smooth = ndimage.gaussian_filter1d(padded, sd)[:, margin : margin + len(self.places)]
        return np.array([np.interp(at, self.places, shifts) for shifts in smooth])


def given_back(rows: Rows, lattice: Lattice, places: Floats) -> Floats:
    """Return what the rows took from the specimen at these places across them, as (n, 2, 1 + draws) with its errors."""
    across = 1 - rows.axis
    profile = profiles_of(lattice).get(across)
    changes = np.zeros((len(places), 2, 1 + lattice.draws))
    if profile is None:
        return changes
    span = float(np.ptp(lattice.points[:, across]))
    slow = detrended(rows.smoothed(_SLOW * lattice.cell_size, profile.places).T, profile.places).T
    if_false = np.einsum("cp,cq->cpq", slow, slow) * (_FALSE_SHARE_PRIOR @ _FALSE_SHARES**2)
    size = size_of(replace(profile, stated=profile.stated + if_false), span)
    false_shares = _false_shares(slow, profile, size)

    changes[..., MEASURED] = interpolation(profile.places, places) @ slow.T * false_shares
    if len(size.interfaces):
        strains = _false_strains(rows, profile, size.interfaces, lattice.draws)
        changes += np.tensordot(_bends(places, size.interfaces), strains * (1 - false_shares[:, None]), 1)
    return changes


def _false_shares(slow: Floats, profile: Profile, size: Size) -> Floats:
    """Return the posterior mean share of the slow shifts in x and y that is false, and so has bent the lattice."""
    weights = np.linalg.solve(size.total(profile), slow[..., None])[..., 0]
    left = profile.shifts + _FALSE_SHARES[:, None, None] * slow
    log_likelihoods = -_FALSE_SHARES[:, None] * np.sum(weights * (left + profile.shifts), axis=-1) / 2
    posterior = _FALSE_SHARE_PRIOR[:, None] * np.exp(log_likelihoods - log_likelihoods.max(axis=0))
    return np.asarray(_FALSE_SHARES @ posterior / posterior.sum(axis=0))


def _bends(places: Floats, interfaces: Floats) -> Floats:
    """Return the (n, interfaces) shifts that a unit change of strain at each interface gives."""
    return np.abs(places[:, None] - interfaces) / 2


def _false_strains(rows: Rows, profile: Profile, interfaces: Floats, draws: int) -> Floats:
    """Return (interfaces, 2, 1 + draws): how much of the rows' bend at each is more than a drift's, and its errors."""
    shifts = rows.smoothed(_IN_A_COLUMN * profile.cell_size, profile.places)
    bends, covariances = _fitted_bends(shifts, profile, interfaces)
    variances = _FALSE_STRAINS[:, None, None, None] ** 2
    totals = variances * np.eye(len(interfaces)) + covariances  # (sizes, 2, interfaces, interfaces)
    inverses = np.linalg.inv(totals)
    deviances = np.einsum("ci,scik,ck->sc", bends, inverses, bends) + np.linalg.slogdet(totals).logabsdet
    weights = special.softmax(-deviances.sum(axis=1) / 2)
    gains = variances * inverses
    means = np.einsum("scik,ck->sci", gains, bends)
    mean = np.tensordot(weights, means, 1)
    spreads = gains @ covariances + np.einsum("sci,sck->scik", means - mean, means - mean)
    return np.dstack([mean.T, draw_shifts(np.tensordot(weights, spreads, 1), draws, _BEND_STREAM)])


def _fitted_bends(shifts: Floats, profile: Profile, interfaces: Floats) -> tuple[Floats, Floats]:
    """Return the changes of strain (2, interfaces) in the rows' shifts, and the covariances that wander gives them.

    This is generalised least squares, averaged over the wander's size and memory.
    """
    places = profile.places
    terms = np.column_stack([_bends(places, interfaces), np.vander(places - places.mean(), 2)])
    distances = np.abs(places - places[:, None]) / profile.cell_size
    roots = np.linalg.cholesky(np.exp(-distances / _MEMORIES[:, None, None]))
    white_terms = np.linalg.solve(roots, terms[None])
    white_shifts = np.linalg.solve(roots, shifts.T[None])
    products = white_terms.swapaxes(1, 2) @ white_terms
    inverses = np.linalg.inv(products * (1 + _RIDGE * np.eye(terms.shape[1])))
    fitted = inverses @ white_terms.swapaxes(1, 2) @ white_shifts
    squares = np.sum((white_shifts - white_terms @ fitted) ** 2, axis=1) + 1e-30  # (memories, 2)
    freedom = max(len(places) - terms.shape[1], 3)
    log_volumes = np.linalg.slogdet(inverses).logabsdet - 2 * np.linalg.slogdet(roots).logabsdet
    weights = special.softmax(log_volumes - freedom / 2 * np.log(squares).sum(axis=1))
    count = len(interfaces)
    covariances = np.einsum("m,mc,mik->cik", weights, squares / (freedom - 2), inverses[:, :count, :count])
    return np.tensordot(weights, fitted[:, :count], 1).T, covariances


def settled(rows: Rows, lattice: Lattice, places: Floats) -> Floats:
    """Return what undoes the coils' lag at these places along the rows, as (n, 2, 1 + draws) with its errors."""
    profile = profiles_of(lattice)[rows.axis]
    span = float(np.ptp(lattice.points[:, rows.axis]))
    lags = _lags(rows, profile.places) * profile.cell_size
    with_lags = replace(profile, stated=profile.stated + lags @ lags.T)
    # A lag is judged beside any smooth strain of the specimen, of which it would otherwise take a part.
    total = size_of(with_lags, span).total(with_lags) + polynomials(profile.places, span, _SMOOTH_DEGREE)
    gains = np.linalg.solve(total, lags[None])
    means = np.einsum("cpk,cp->ck", gains, profile.shifts)
    # A surface that relaxes at the frame's very edge looks the same, so the intervals still reach what is taken out.
    covariances = np.eye(lags.shape[1]) - lags.T @ gains + np.einsum("ck,cl->ckl", means, means) / 4
    sizes = np.dstack([-means.T, draw_shifts(covariances, lattice.draws, _LAG_STREAM)])
    return np.tensordot(interpolation(profile.places, places) @ lags, sizes, 1)


def _lags(rows: Rows, places: Floats) -> Floats:
    """Return the (places, lags) shapes of a lag at its prior sd, in cells. Either edge may be where a row starts."""
    from_edges = np.column_stack([places, rows.length - 1 - places]) / rows.length
    return np.hstack([_LAG * np.exp(-from_edges / length) for length in _LAG_LENGTHS])
