"""Each column's width, ellipticity and angle: its site's shape, and as much of its own as stands out from the noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from stemcore.data.columns import WIDTH_LONG
from stemcore.locate.geometry import cell_size
from stemcore.maps.field import Estimates, Field
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.measurement import Measurement
from stemcore.measure.own_shapes import CHANGES, INTENSITY, SDS, SURE_WIDTH
from stemcore.runtime.arrays import Flags, Floats, Ints

# Variance beyond the errors', over theirs, that counts as real. Correlated noise gives columns that are all alike up to
# half of this.
_REAL = 2.0
_SURELY = 4.0  # standard errors of that ratio
_HIDDEN = 0.25  # of log width on height: the neighbours' light alone makes a bright column's plain fit a little wider
_FEWEST = 16  # columns
_SHIFTS = 2  # that each row has, in x and in y
_FLAGGED = 2.0  # times the errors, since the fit trusted such a column's pixels less
_UNSEEN = 0.25  # of the errors' variance: so slight a variation would not show
_FLATTEST = 0.8  # of an ellipse's size, at which its axes are as 9 to 1


class Spread(NamedTuple):
    """Between a site's columns, in the log width or in each part of the ellipse."""

    sd: float  # beyond the errors
    is_real: bool


def _spread(changes: Floats, sds: Floats) -> Spread:
    if len(changes) < _FEWEST:
        return Spread(0.0, False)
    scores = (changes / sds).ravel()
    # A few spoiled columns are no variation, so the scores are clipped at three times their usual size.
    limit = 3 * np.quantile(np.abs(scores), 0.9) / special.ndtri(0.95)
    excess = float(np.mean(np.minimum(scores**2, limit**2))) - 1
    is_real = excess > _REAL * (1 + _SURELY / np.sqrt(len(scores)))
    return Spread(float(np.sqrt(max(excess, 0)) * np.median(sds)), bool(is_real))


def _with_hidden_widths(rows: Floats, heights: Floats, plain_widths: Floats, sound: Flags, lines: Ints) -> Floats:
    """Where columns differ in little but width, the frame's fit learns a shape whose height stands in for that."""
    if sound.sum() < _FEWEST or not np.isfinite(rows).all():
        return rows
    usual = np.median(heights)
    relative, missed = np.clip(heights / usual - 1, -0.5, 0.5), plain_widths - rows[:, 0]
    missed = np.clip(missed, *np.quantile(missed, [0.02, 0.98]))
    # The scan stretches a whole line of plain fits alike, so only columns of one line can show that it is so.
    line = lines[sound]
    x, y = (own - np.bincount(line, own)[line] / np.bincount(line)[line] for own in (relative[sound], missed[sound]))
    if not x.any():
        return rows
    (slope, _), covariance = np.polyfit(x, y, 1, cov=True)
    if slope < max(_HIDDEN, _SURELY * np.sqrt(covariance[0, 0])):
        return rows
    whole, slope = rows.copy(), np.polyfit(relative[sound], missed[sound], 1)[0]
    whole[:, [0, INTENSITY, SURE_WIDTH]] += slope * relative[:, None]
    return whole


def _described(shapes: Floats, about: float) -> dict[str, Floats]:
    """From log widths and ellipses along the last axis. Angles lie within 90° of `about`, so that they have a mean."""
    size = np.minimum(np.hypot(shapes[..., 1], shapes[..., 2]), _FLATTEST)
    angle = np.degrees(np.arctan2(shapes[..., 2], shapes[..., 1])) / 2
    return {
        "width": np.exp(np.clip(shapes[..., 0], -2, 5)),
        "ellipticity": (1 + size) / (1 - size),
        "angle_deg": (angle - about + 90) % 180 - 90 + about,
    }


def _changes(name: str, cases: Floats, values: Floats) -> Floats:
    return (cases - values + 90) % 180 - 90 if name == "angle_deg" else cases - values


@dataclass(frozen=True, eq=False)
class SiteShapes:
    shared: Floats  # (1 + draws, 3) the site's log width and ellipse; then those with each draw of their errors
    own: Floats  # each column's row of `Measurement.own_shapes`
    sound: Flags
    points: Floats
    lines: Ints  # the columns that the same rows of the scan cross have one number
    taken_up: float  # the share of the variance between columns that those rows' fitted shifts can take up

    @classmethod
    def of(cls, found: Measurement, own: Sublattice, site: int, plain: Floats) -> "SiteShapes":
        """`plain` are the locator's fits of the same columns."""
        lines = np.rint(own.points[:, int(not found.transposed)] / cell_size(own.vectors)).astype(int)
        lines = np.unique(lines, return_inverse=True)[1]
        in_a_line = len(lines) / (lines.max() + 1) / len(found.strips)
        taken_up = min(_SHIFTS / in_a_line, 1) * bool(found.rows[:2].any())
        sound = found.is_unflagged[own.places]
        # In a perfect lattice a shape can be traded for the neighbours' skirts, so the site's errors must reach to
        # the plain fits, which know no skirts.
        shared, (long, short, angle) = found.site_shapes()[:, site], plain[:, WIDTH_LONG:].T
        ellipses = np.nan_to_num((long - short) / (long + short) * np.exp(2j * np.radians(angle)))
        widths = np.nan_to_num(np.log(long * short) / 2, nan=shared[0, 0])
        apart = np.median([widths, ellipses.real, ellipses.imag], axis=1) - shared[0]
        shared[1:] += apart / 2 * np.random.default_rng(2).standard_normal((len(shared) - 1, 1))
        rows = _with_hidden_widths(found.own_shapes[own.places], found.columns[own.places, 2], widths, sound, lines)
        return cls(shared, rows, sound, own.points, lines, taken_up)

    @cached_property
    def spreads(self) -> tuple[Spread, Spread]:
        """Of the width, and of the ellipse."""
        rows = self.own[self.sound & np.isfinite(self.own[:, 0])]
        changes, sds = rows[:, CHANGES], rows[:, SDS]
        width, sure = _spread(changes[:, 0], sds[:, 0]), _spread(rows[:, SURE_WIDTH], sds[:, 0])
        return Spread(width.sd, sure.is_real), _spread(changes[:, 1:], sds[:, 1:])

    @property
    def mean(self) -> dict[str, float]:
        return {name: float(value) for name, value in _described(self.shared[0], 0.0).items()}

    @cached_property
    def _errors(self) -> Floats:
        """(draws, n, 3) of the columns' own changes."""
        rng, shape = np.random.default_rng(0), (len(self.shared) - 1, len(self.points), 3)
        taken = np.sqrt(self.taken_up / 2) * np.repeat([spread.sd for spread in self.spreads], (1, 2))
        own = np.hypot(self.own[:, SDS] * np.where(self.sound, 1, _FLAGGED)[:, None], taken).astype(np.float32)
        shared = taken.astype(np.float32) * rng.standard_normal((shape[0], self.lines.max() + 1, 3), np.float32)
        return np.asarray(own * rng.standard_normal(shape, np.float32) + shared[:, self.lines])

    def _with_errors(self, changes: Floats, errors: Floats) -> dict[str, tuple[Floats, Floats]]:
        about = self.mean["angle_deg"]
        values = _described(self.shared[0] + changes, about)
        cases = _described((self.shared[1:, None] + changes).astype(np.float32) + errors, about)
        return {name: (value, _changes(name, cases[name], value.astype(np.float32))) for name, value in values.items()}

    @cached_property
    def pooled(self) -> dict[str, Estimates]:
        """A variation that is not surely real is not shown, but is within the intervals."""
        sds, is_real = np.repeat(self.spreads, (1, 2), axis=0).T
        noise = self.own[:, SDS] ** 2
        share = sds**2 / (sds**2 + noise)
        unsure = np.sqrt(np.where(is_real, share, np.maximum(sds**2 / noise, _UNSEEN))).astype(np.float32)
        found = self._with_errors(is_real * share * self.own[:, CHANGES], unsure * self._errors)
        return {name: Estimates(value, np.sqrt(np.mean(errors**2, axis=0))) for name, (value, errors) in found.items()}

    def fields(self) -> dict[str, Field]:
        """As measured, since pooling would flatten the means of regions and any slope."""
        found = self._with_errors(self.own[:, CHANGES], self._errors)
        # Noise makes a nearly round column look elliptical, so a mean's interval must reach back to the pooled one.
        values, errors = found["ellipticity"]
        bias = np.nan_to_num(values - self.pooled["ellipticity"].values).mean()
        errors += bias * np.random.default_rng(1).standard_normal((len(errors), 1))
        return {
            name: Field(values, errors, errors.std(axis=0) + 1e-12, self.points, self.sound)
            for name, (values, errors) in found.items()
        }

    def light(self) -> Floats:
        """(1 + draws, n) each column's light over that of its site's shape at its height, if widths really differ."""
        if not self.spreads[0].is_real:
            return np.ones((len(self.shared), len(self.points)))
        errors = self._errors[..., 0]  # at a given height, the light grows about as the width
        return np.asarray(np.exp(np.clip(self.own[:, INTENSITY], -1, 1) + np.pad(errors, ((1, 0), (0, 0)))))
