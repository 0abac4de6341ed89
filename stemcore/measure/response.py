"""The picture's response to intensity. An export may have been raised to a power, its gamma: learn that, and undo it.

The noise and the overlaps are each weighed for every gamma, against a prior that is mostly on a linear picture.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stemcore.data.image import Image, Region
from stemcore.locate.kernels.bilinear import sampled
from stemcore.measure.frame import unit_draws
from stemcore.measure.kernels.records import HEIGHT, XY
from stemcore.measure.response_noise import noise_curve, noise_evidence
from stemcore.measure.response_overlaps import LEAST_LIKELIHOOD, overlap_evidence
from stemcore.measure.scan import StartingColumns
from stemcore.runtime.arrays import Floats
from stemcore.runtime.threads import single_threaded_blas

LARGEST_GAMMA = 2.6  # and its inverse is the smallest
_LOG_POWERS = np.log(LARGEST_GAMMA) * np.arange(-40, 41) / 40  # each would undo one gamma
_POWERS = np.exp(_LOG_POWERS)
_IS_LINEAR = _LOG_POWERS == 0
_GAMMA_IN_EXPORTS = 0.2  # the prior probability of a gamma, in a picture whose greys were scaled for a screen
_GAMMA_ELSEWHERE = 5e-4  # raw detectors' faults have been seen to favour a gamma by a thousand to one
# The posterior probability of no gamma, from which a picture is taken as it is. Users often rescale a linear frame,
# and the noise of one that was registered has favoured a gamma by twelve to one.
_MAY_BE_LINEAR = 0.15
_FULL_SCALES = (1, 100, 255, 3 * 255, 1000, 4095, 32767, 65535)  # colours are summed when they are read
_SAMPLE = 480  # pixels a side, of the part of the crystal that is judged
_SMALLEST_SAMPLE = 32
_INVERTED = "The contrast was inverted."  # an image's note


@dataclass(frozen=True)
class Response:
    """A picture's grey is its intensity to the power `gamma`, where both run from 0 at `black` to 1 at `white`."""

    gamma: float = 1.0
    log_sd: float = 0.0  # of the gamma's logarithm; 1.96 of them on each side hold its 95% interval
    black: float = 0.0
    white: float = 1.0  # below `black`, if the picture was inverted after the gamma

    def undone(self, pixels: Floats) -> Floats:
        """Convert the picture's values to intensities."""
        return self._raised(pixels, 1 / self.gamma)

    def applied(self, intensities: Floats) -> Floats:
        """Convert intensities to the picture's values."""
        return self._raised(intensities, self.gamma)

    def shown(self, columns: Floats, background: Floats) -> tuple[Floats, Floats]:
        """Convert the intensities of columns and of their background to two parts of the picture's values."""
        if self.gamma == 1:
            return columns, background
        under = self.applied(background)
        return self.applied(background + columns) - under, under

    def greys(self, values: Floats) -> Floats:
        """Scale values to run from 0 at black to 1 at white."""
        return np.maximum((values - self.black) / (self.white - self.black), 0)

    def _raised(self, values: Floats, power: float) -> Floats:
        if power == 1:
            return values
        return self.black + (self.white - self.black) * self.greys(values) ** power


LINEAR = Response()


@single_threaded_blas()
def learn_response(image: Image, start: StartingColumns) -> Response:
    """Return the posterior's median and spread, or exactly `LINEAR` unless the picture speaks against that."""
    sample, near = _middle(image, start)
    lowest = float(np.min(image.pixels, where=~image.masked, initial=np.inf))
    highest = float(np.max(image.pixels, where=~image.masked, initial=-np.inf))
    is_inverted = _INVERTED in image.notes
    is_export = _is_scaled_for_a_screen(sample, lowest, highest)
    # No power is negative. And a raw bright-field detector, which works near its limit, bends the noise as one would.
    if not 0 <= lowest < highest or (is_inverted and not is_export) or min(sample.shape) < _SMALLEST_SAMPLE:
        return LINEAR

    scales = [Response(white=highest)]
    if is_inverted:
        scales.append(Response(black=lowest + highest, white=lowest))
    greys = [scale.greys(sample).astype(np.float32) for scale in scales]
    is_saturated = sample == highest
    is_clipped = is_saturated | (sample == lowest)
    width = min(float(start.widths.min()), start.spacing / 4)

    def of_noise(own: Floats, power: float) -> Floats:
        return noise_evidence(noise_curve(own, is_clipped, width, power), _POWERS, is_inverted)

    share = _GAMMA_IN_EXPORTS if is_export else _GAMMA_ELSEWHERE
    log_prior = np.log(np.where(_IS_LINEAR, 1 - share, share / np.sum(~_IS_LINEAR)))
    by_noise = log_prior + [of_noise(own, 1.0) for own in greys]
    at_worst = by_noise + np.log(np.where(_IS_LINEAR, LEAST_LIKELIHOOD, 1))
    if _may_be_linear(at_worst):  # whatever the overlaps, which take longer, may say
        return LINEAR
    of_overlaps = np.array([overlap_evidence(own, is_saturated, near, _POWERS) for own in greys])
    log_posterior = by_noise + of_overlaps
    if _may_be_linear(log_posterior):
        return LINEAR

    best = int(special.logsumexp(log_posterior, axis=1).argmax())
    median, log_sd = _median_and_sd(log_posterior[best])
    if median:
        # The noise was carried to other powers to first order, so it is measured again near the right one.
        again = of_noise(greys[best], float(np.exp(median)))
        median, log_sd = _median_and_sd(log_prior + again + of_overlaps[best])
    return Response(float(np.exp(-median)), log_sd, scales[best].black, scales[best].white)


def _middle(image: Image, start: StartingColumns) -> tuple[Floats, StartingColumns]:
    """Cut out the middle of the crystal, with NaN where it is masked, and give the columns from its corner."""
    positions = start.values[: start.measured, XY]
    middle = np.median(positions, axis=0)
    low = np.maximum(middle - _SAMPLE / 2, np.maximum(positions.min(axis=0), 0))
    high = np.minimum(middle + _SAMPLE / 2, positions.max(axis=0)) + 1
    region = Region(*np.rint([*low, *high]).astype(int).tolist())
    pixels = np.where(image.masked[region.slices], np.nan, image.pixels[region.slices])
    return pixels, start._replace(values=start.values - (region.x0, region.y0, 0))


def _is_scaled_for_a_screen(sample: Floats, lowest: float, highest: float) -> bool:
    """Say whether the pixels have eight bits, or were stretched to a full scale, and not just saturated at it."""
    has_eight_bits = highest <= 255 and not np.any(sample[::5, ::5] % 1 > 0)
    is_stretched = lowest == 0 or np.count_nonzero(sample == highest) <= 1
    return has_eight_bits or (highest in _FULL_SCALES and bool(is_stretched))


def _may_be_linear(log_posterior: Floats) -> bool:
    return bool(special.softmax(log_posterior)[:, _IS_LINEAR].sum() > _MAY_BE_LINEAR)


def _median_and_sd(log_posterior: Floats) -> tuple[float, float]:
    """Return the median log power, and the sd of a normal whose 95% interval holds the posterior's on both sides."""
    shares = np.cumsum(special.softmax(log_posterior))
    low, median, high = _LOG_POWERS[np.searchsorted(shares, (0.025, 0.5, 0.975))].tolist()
    half_step = float(_LOG_POWERS[1] - _LOG_POWERS[0]) / 2
    return median, (max(median - low, high - median) + half_step) / 1.96


def linearised(image: Image, start: StartingColumns, response: Response) -> tuple[Image, StartingColumns]:
    """Undo the response in an image, and in the heights and widths of the columns that its fit starts from."""
    if response.gamma == 1:
        return image, start
    tops = sampled(image.pixels, start.values[: start.measured, XY])
    fitted_floor = np.nanmedian(tops - start.values[: start.measured, HEIGHT])
    floor = np.maximum(fitted_floor, 0)
    heights = np.maximum(start.values[:, HEIGHT], 1e-3 * abs(response.white - response.black))
    linear_floor = response.undone(floor)
    linear_heights = response.undone(floor + heights) - linear_floor
    # A column's new half maximum lies where the Gaussian that was fitted to it has this share of its height.
    shares = (response.applied(linear_floor + linear_heights / 2) - floor) / heights
    widenings = np.sqrt(-np.log2(np.clip(shares, 0.1, 0.9)))
    widths = start.widths.copy()
    sites, firsts = np.unique(start.site, return_index=True)
    widths[sites] *= widenings[firsts]
    values = np.column_stack([start.values[:, XY], linear_heights])
    pixels = np.where(image.masked, np.nan, response.undone(image.pixels))
    return Image(pixels), start._replace(values=values, widths=np.minimum(widths, start.spacing / 3))


def height_errors(response: Response, heights: Floats, draws: int) -> Floats:
    """Draw the (draws, columns) errors that the gamma's own error makes in heights.

    They are those of columns that stand on black, which is the most that a power can do to their contrast. The
    background would lessen them, but under a wrong gamma much of it is the columns' own skirts.
    """
    sizes = np.abs(heights) + 1e-30
    # The unit is arbitrary, so it is taken to keep the mean height.
    log_ratios = np.log(sizes) - np.average(np.log(sizes), weights=sizes)
    return response.log_sd * unit_draws(draws, streams=(4,)) * heights * log_ratios
