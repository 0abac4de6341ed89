"""Each column's width, ellipticity and angle: its site's shape, and as much of its own as stands out from the noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from stemcore.data.columns import WIDTH_LONG
from stemcore.locate.geometry import cell_size
from stemcore.maps.field import Estimates, Field
from stemcore.maps.quantities import HEIGHT, X, Y
from stemcore.maps.sublattice import Sublattice
from stemcore.measure.measurement import Measurement
from stemcore.measure.own_shapes import CHANGES, INTENSITY, SDS, SURE_WIDTH
from stemcore.runtime.arrays import Flags, Floats, Ints

# Variance beyond the errors', over theirs, that counts as real. Correlated noise gives columns that are all alike up to
# half of this.
_REAL = 2.0
_SURELY = 4.0  # standard errors of that ratio
_HIDDEN = 0.25  # of log width on height: the neighbours' tails alone make a bright column's plain fit a little wider
_FEWEST = 16  # columns
_SHIFTS = 2  # that each row has, in x and in y
_FLAGGED = 2.0  # times the errors, since the fit trusted such a column's pixels less
_UNSEEN = 0.25  # of the errors' variance: so slight a variation would not show
_FLATTEST = 0.8  # of an ellipse's size, at which its axes are as 9 to 1
# A shape is three numbers: its log width, and its ellipse as a vector at twice the angle of the long axis.
LOG_WIDTH = 0
ELLIPSE = slice(1, 3)


class Spread(NamedTuple):
    """The variation between a site's columns, in the log width or in each part of the ellipse."""

    sd: float  # beyond the errors
    is_real: bool


class Spreads(NamedTuple):
    """How the shapes of a site's columns vary."""

    width: Spread
    ellipse: Spread


def _spread(changes: Floats, sds: Floats) -> Spread:
    if len(changes) < _FEWEST:
        return Spread(0.0, False)
    scores = (changes / sds).ravel()
    # A few spoiled columns are no variation, so the scores are clipped at three times their usual size.
    limit = 3 * np.quantile(np.abs(scores), 0.9) / special.ndtri(0.95)
    excess = float(np.mean(np.minimum(scores**2, limit**2))) - 1
    is_real = excess > _REAL * (1 + _SURELY / np.sqrt(len(scores)))
    return Spread(float(np.sqrt(max(excess, 0)) * np.median(sds)), bool(is_real))


def _with_hidden_widths(
    own_shapes: Floats, heights: Floats, plain_widths: Floats, is_unflagged: Flags, lines: Ints
) -> Floats:
    """Restore a variation in width that the locator's plain fits show and the frame's fit missed.

    Where columns differ in little but width, the frame's fit learns a shape whose height stands in for that.
    """
    if is_unflagged.sum() < _FEWEST or not np.isfinite(own_shapes).all():
        return own_shapes
    relative_heights = np.clip(heights / np.median(heights) - 1, -0.5, 0.5)
    missed = plain_widths - own_shapes[:, LOG_WIDTH]
    missed = np.clip(missed, *np.quantile(missed, [0.02, 0.98]))

    # The scan stretches a whole line of plain fits alike, so only columns of one line can show that it is so.
    x = _less_line_means(relative_heights[is_unflagged], lines[is_unflagged])
    y = _less_line_means(missed[is_unflagged], lines[is_unflagged])
    if not x.any():
        return own_shapes
    (slope_within_lines, _), covariance = np.polyfit(x, y, 1, cov=True)
    if slope_within_lines < max(_HIDDEN, _SURELY * np.sqrt(covariance[0, 0])):
        return own_shapes
    slope, _ = np.polyfit(relative_heights[is_unflagged], missed[is_unflagged], 1)
    restored = own_shapes.copy()
    restored[:, [LOG_WIDTH, INTENSITY, SURE_WIDTH]] += slope * relative_heights[:, None]
    return restored


def _less_line_means(values: Floats, lines: Ints) -> Floats:
    return np.asarray(values - np.bincount(lines, values)[lines] / np.bincount(lines)[lines])


def _quantities(shapes: Floats, about_deg: float) -> dict[str, Floats]:
    """Turn shapes (..., 3) into quantities. Angles lie within 90° of `about_deg`, so that they have a mean."""
    cosine_part, sine_part = np.moveaxis(shapes[..., ELLIPSE], -1, 0)
    size = np.minimum(np.hypot(cosine_part, sine_part), _FLATTEST)
    angle = np.degrees(np.arctan2(sine_part, cosine_part)) / 2
    return {
        "width": np.exp(np.clip(shapes[..., LOG_WIDTH], -2, 5)),
        "ellipticity": (1 + size) / (1 - size),
        "angle_deg": _within_a_right_angle(angle - about_deg) + about_deg,
    }


def _within_a_right_angle(degrees: Floats) -> Floats:
    return (degrees + 90) % 180 - 90


@dataclass(frozen=True, eq=False)
class SiteShapes:
    """The shape that a site's columns share, and how each differs from it. What was not measured is NaN."""

    shared: Floats  # (1 + draws, 3) the site's log width and ellipse; then those with each draw of their errors
    own: Floats  # each column's row of `Measurement.own_shapes`
    is_unflagged: Flags
    points: Floats
    lines: Ints  # the columns that the same rows of the scan cross have one number
    taken_up: float  # the share of the variance between columns that those rows' fitted shifts can take up

    @classmethod
    def of(cls, measurement: Measurement, own: Sublattice, site: int, plain_fits: Floats) -> "SiteShapes":
        """Gather one site's shapes. `plain_fits` are the locator's fits of the same columns."""
        slow_axis = X if measurement.transposed else Y
        lines = np.rint(own.points[:, slow_axis] / cell_size(own.vectors)).astype(int)
        lines = np.unique(lines, return_inverse=True)[1]
        taken_up = 0.0
        if measurement.rows[:_SHIFTS].any():
            columns_in_a_line = len(lines) / (lines.max() + 1) / len(measurement.strips)
            taken_up = min(_SHIFTS / columns_in_a_line, 1)

        # In a perfect lattice a shape can be traded for the neighbours' skirts, so the site's errors must reach to
        # the plain fits, which know no skirts.
        shared = measurement.site_shapes()[:, site]
        long, short, angle = plain_fits[:, WIDTH_LONG:].T
        plain_ellipses = np.nan_to_num((long - short) / (long + short) * np.exp(2j * np.radians(angle)))
        plain_widths = np.nan_to_num(np.log(long * short) / 2, nan=shared[0, LOG_WIDTH])
        apart = np.median([plain_widths, plain_ellipses.real, plain_ellipses.imag], axis=1) - shared[0]
        shared[1:] += apart / 2 * np.random.default_rng(2).standard_normal((len(shared) - 1, 1))

        is_unflagged = measurement.is_unflagged[own.places]
        heights = measurement.columns[own.places, HEIGHT]
        own_shapes = _with_hidden_widths(measurement.own_shapes[own.places], heights, plain_widths, is_unflagged, lines)
        return cls(shared, own_shapes, is_unflagged, own.points, lines, taken_up)

    @cached_property
    def spreads(self) -> Spreads:
        rows = self.own[self.is_unflagged & np.isfinite(self.own[:, LOG_WIDTH])]
        changes = rows[:, CHANGES]
        sds = rows[:, SDS]
        width = _spread(changes[:, LOG_WIDTH], sds[:, LOG_WIDTH])
        sure_width = _spread(rows[:, SURE_WIDTH], sds[:, LOG_WIDTH])
        return Spreads(Spread(width.sd, sure_width.is_real), _spread(changes[:, ELLIPSE], sds[:, ELLIPSE]))

    @property
    def _spread_of_each_part(self) -> tuple[Spread, Spread, Spread]:
        return self.spreads.width, self.spreads.ellipse, self.spreads.ellipse

    @cached_property
    def _errors(self) -> Floats:
        """The errors (draws, n, 3) of the columns' own changes."""
        rng = np.random.default_rng(0)
        draws = len(self.shared) - 1
        taken_sds = np.sqrt(self.taken_up / 2) * np.array([spread.sd for spread in self._spread_of_each_part])
        stated_sds = self.own[:, SDS] * np.where(self.is_unflagged, 1, _FLAGGED)[:, None]
        own_sds = np.hypot(stated_sds, taken_sds).astype(np.float32)
        by_line = taken_sds.astype(np.float32) * rng.standard_normal((draws, self.lines.max() + 1, 3), np.float32)
        by_column = own_sds * rng.standard_normal((draws, len(self.points), 3), np.float32)
        return np.asarray(by_column + by_line[:, self.lines])

    def _with_errors(self, changes: Floats, errors: Floats) -> dict[str, tuple[Floats, Floats]]:
        """Return each quantity's values and their errors, for columns that differ from the site by `changes`."""
        about_deg = float(_quantities(self.shared[0], 0.0)["angle_deg"])
        estimates = _quantities(self.shared[0] + changes, about_deg)
        cases = _quantities((self.shared[1:, None] + changes).astype(np.float32) + errors, about_deg)
        differences = {name: cases[name] - values.astype(np.float32) for name, values in estimates.items()}
        differences["angle_deg"] = _within_a_right_angle(differences["angle_deg"])
        return {name: (values, differences[name]) for name, values in estimates.items()}

    @cached_property
    def pooled(self) -> dict[str, Estimates]:
        """Each quantity, pooled towards the site's. A variation that is not surely real is only in the intervals."""
        variances = np.array([spread.sd for spread in self._spread_of_each_part]) ** 2
        is_real = np.array([spread.is_real for spread in self._spread_of_each_part])
        noise = self.own[:, SDS] ** 2
        real_share = variances / (variances + noise)
        changes = np.where(is_real, real_share, 0) * self.own[:, CHANGES]
        error_share = np.where(is_real, real_share, np.maximum(variances / noise, _UNSEEN))
        found = self._with_errors(changes, np.sqrt(error_share).astype(np.float32) * self._errors)
        return {name: Estimates(value, np.sqrt(np.mean(errors**2, axis=0))) for name, (value, errors) in found.items()}

    def fields(self) -> dict[str, Field]:
        """Return each quantity as measured, since pooling would flatten the means of regions and any slope."""
        found = self._with_errors(self.own[:, CHANGES], self._errors)
        # Noise makes a nearly round column look elliptical, so a mean's interval must reach back to the pooled one.
        values, errors = found["ellipticity"]
        bias = np.nan_to_num(values - self.pooled["ellipticity"].values).mean()
        errors += bias * np.random.default_rng(1).standard_normal((len(errors), 1))
        return {
            name: Field(values, errors, errors.std(axis=0) + 1e-12, self.points, self.is_unflagged)
            for name, (values, errors) in found.items()
        }

    def intensity_factors(self) -> Floats:
        """Return each column's intensity over that of its site's shape at the same height, as (1 + draws, n).

        They are 1 unless the widths really differ.
        """
        if not self.spreads.width.is_real:
            return np.ones((len(self.shared), len(self.points)))
        errors = self._errors[..., LOG_WIDTH]  # at a given height, the intensity grows about as the width
        return np.asarray(np.exp(np.clip(self.own[:, INTENSITY], -1, 1) + np.pad(errors, ((1, 0), (0, 0)))))
