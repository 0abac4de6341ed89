"""Find the sites of a mean cell: the fewest Gaussians that explain it."""

import itertools
from typing import NamedTuple

import numpy as np

from stemcore.data.columns import SITE_NAMES
from stemcore.locate.cell_model import CellModel, CellSpectrum, Probe
from stemcore.locate.geometry import THREE_BY_THREE, distances_between
from stemcore.locate.matching import MeanCell
from stemcore.runtime.arrays import Flags, Floats

# Of the strongest site's height. A probe's own rings reach a few percent, and gather in the holes of a lattice.
_FAINTEST_SECOND = 0.04
_FAINTEST_FURTHER = 0.09
PLAIN_SITE = 0.3  # of the strongest site's height: a fainter one must have its own maximum, and show in single cells
CLOSEST_SITES = 1.7  # widths: two nearer Gaussians are one column with a tail
_NO_DIP = 0.85  # of the lower site's height
_WORTH_A_SITE = 0.45  # the share of the misfit that a site with no maximum of its own must remove


class Sites(NamedTuple):
    """Holds the sites of a unit cell, the strongest first."""

    fractions: Floats  # (k, 2) of the lattice vectors
    heights: Floats
    widths: Floats  # px
    misfit: float = 0.0  # the rms that the sites leave of the mean cell, over its own

    def only(self, kept: Flags) -> "Sites":
        """Keep the chosen sites."""
        return Sites(self.fractions[kept], self.heights[kept], self.widths[kept], self.misfit)

    def distances(self, vectors: Floats) -> Floats:
        """Return the distance in px from each site to the nearest other column."""
        return np.asarray(distances_between(vectors, self.fractions).min(axis=1))

    def unresolved_pairs(self, cell: MeanCell) -> Floats:
        """Return the (n, 2) steps in px between the pairs of sites that have hardly a dip between them."""
        floor = float(cell.values.min())
        found = []
        for first, second in itertools.combinations(self.fractions, 2):
            steps = second - first + THREE_BY_THREE
            shortest = min(steps, key=lambda step: float(np.linalg.norm(step @ cell.vectors)))
            profile = cell.at(first + np.linspace(0, 1, 9)[:, None] * shortest) - floor
            at_first, *between, at_second = profile
            if min(between) > _NO_DIP * min(at_first, at_second) and profile.min() > profile.max() / 2:
                found.append(shortest @ cell.vectors)
        return np.reshape(found, (-1, 2))


def find_sites(cell: MeanCell) -> Sites:
    """Fit a site at each maximum of a mean cell, then add further ones for as long as each explains much more."""
    spectrum = CellSpectrum(cell)
    most = len(SITE_NAMES) + 1  # one more than can be named shows that there are too many
    model = _fit_and_prune(spectrum, _first_guess(spectrum, most))
    good_enough = 3 * spectrum.noise_power + 1e-3 * spectrum.power
    while spectrum.misfit(model) > good_enough and model.site_count < most:
        trials = [_fit_and_prune(spectrum, start) for start in _with_one_more_site(spectrum, model)]
        best = min(trials, key=spectrum.misfit)
        if not _is_worth_it(spectrum, model, best):
            break
        model = best
    unexplained = max(spectrum.misfit(model) - spectrum.noise_power, 0)
    return _as_sites(model, float(np.sqrt(unexplained / (spectrum.power + 1e-30))))


def _as_sites(model: CellModel, misfit: float = 0.0) -> Sites:
    return Sites(model.fractions % 1, model.heights, np.exp(model.log_widths), misfit)


def _first_guess(spectrum: CellSpectrum, most: int) -> CellModel:
    """Put a round site at each of the mean cell's highest maxima."""
    width = spectrum.rough_width()
    heights, fractions = spectrum.peaks(spectrum.observed, 0.8 * width)
    count = min(len(heights), most)
    return CellModel(Probe(np.log(width)), heights[:count], fractions[:count], np.zeros(count))


def _fit_and_prune(spectrum: CellSpectrum, start: CellModel) -> CellModel:
    """Fit a model, and drop one by one the sites that are too faint or too close. The strongest comes first."""
    while True:
        model = spectrum.fitted(start)
        model = model.only(np.argsort(-model.heights))
        sites = _as_sites(model)
        ranks = np.arange(model.site_count)
        least_heights = sites.heights.max() * np.where(ranks > 1, _FAINTEST_FURTHER, _FAINTEST_SECOND)
        is_too_close = sites.distances(spectrum.cell.vectors) < CLOSEST_SITES * sites.widths.mean()
        is_doubtful = (ranks > 0) & ((sites.heights < least_heights) | is_too_close)
        if not is_doubtful.any():
            return model
        faintest = ranks[is_doubtful].max()
        start = model.only(ranks != faintest)


def _with_one_more_site(spectrum: CellSpectrum, model: CellModel) -> list[CellModel]:
    """List starts with a further site: where most is left unexplained, or from splitting an elliptical one."""
    unexplained = spectrum.observed - spectrum.predicted(model)
    unexplained[0, 0] = 0  # the background is not fitted
    heights, fractions = spectrum.peaks(unexplained, float(np.exp(model.probe.log_width)))
    starts = [model.with_site(heights[0], fractions[0])]
    if np.hypot(model.probe.stretch, model.probe.shear) > 0.15:
        starts.append(_with_strongest_split(model, spectrum.cell.vectors))
    return starts


def _with_strongest_split(model: CellModel, vectors: Floats) -> CellModel:
    """Replace the strongest site by two narrower, round ones along the probe's long axis."""
    probe = model.probe
    angle = np.arctan2(probe.shear, probe.stretch) / 2
    long_axis = np.array([np.cos(angle), np.sin(angle)])
    step = 0.9 * float(np.exp(probe.log_width)) * long_axis @ np.linalg.inv(vectors)
    height, *other_heights = model.heights
    fraction, *other_fractions = model.fractions
    _, *other_ratios = model.log_width_ratios
    return CellModel(
        Probe(probe.log_width - 0.25),
        np.array([0.8 * height, 0.8 * height, *other_heights]),
        np.array([fraction + step, fraction - step, *other_fractions]),
        np.array([0.0, 0.0, *other_ratios]),
    )


def _is_worth_it(spectrum: CellSpectrum, before: CellModel, after: CellModel) -> bool:
    """Say whether a trial gained a site that is not a faint one, and with it removed much of the misfit."""
    return (
        after.site_count > before.site_count
        and spectrum.misfit(after) <= (1 - _WORTH_A_SITE) * spectrum.misfit(before)
        and _faint_site_count(after) <= _faint_site_count(before)
    )


def _faint_site_count(model: CellModel) -> int:
    return int(np.sum(model.heights < PLAIN_SITE * model.heights.max()))
