"""Are the columns Gaussian? Traces through their centres, as in the paper's figure S1."""

from dataclasses import dataclass

import numpy as np

from stemcore.data.columns import SITE_NAMES, A, B
from stemcore.data.windows import Windows
from stemcore.infer.settings import FitSettings
from stemcore.paper.cleaning import CleanWindows, clean_windows
from stemcore.runtime.arrays import Floats

_WRONG_SHAPE = 0.02  # of the height, in any pixel. A trace's correlation stays over 0.999 far beyond this.
_CHANCE = 3.5  # standard errors, which one pixel in 2,000 passes
_FEWEST_POINTS = 5  # a Gaussian with a background has four parameters


@dataclass(frozen=True, eq=False)
class Traces:
    """One row or column of pixels through the centre of each window of a site."""

    site: int
    direction: str
    steps: Floats  # from the window's centre
    traces: Floats  # (columns, steps)
    gaussian: Floats  # fitted to their mean
    misfit: float  # the site's largest mean residual from a round Gaussian, as a share of its height
    chance: float  # how much of that noise can give

    @property
    def mean(self) -> Floats:
        return self.traces.mean(axis=0)


def column_traces(windows: Windows) -> list[Traces]:
    """Take a horizontal and a vertical trace through every window of each site."""
    clean = clean_windows(windows, FitSettings())
    floor = float(np.quantile(windows.image.pixels[~windows.image.masked], 0.05))
    all_traces = []
    for site in (A, B):
        pixels = windows.pixels(site)
        half = windows.half_widths[site]
        steps = np.arange(-half, half + 1.0)
        # Not the fitted height: a flat top is fitted by the tip of a huge Gaussian.
        height = max(float(pixels.mean(axis=0).max()) - floor, 1e-300)
        misfit, chance = _round_misfit(clean, site, windows.fits[site][:, :2], height)
        for direction, traces in (("horizontal", pixels[:, half]), ("vertical", pixels[:, :, half])):
            gaussian = _fit_gaussian(steps, traces.mean(axis=0), windows.width(site))
            all_traces.append(Traces(site, direction, steps, traces, gaussian, misfit, chance))
    return all_traces


def _round_misfit(clean: CleanWindows, site: int, positions: Floats, height: float) -> tuple[float, float]:
    """Give the largest mean residual from a round Gaussian, and what noise could give, as shares of the height.

    Whole windows are used, since a trace through the centre cannot see an ellipse, a skew or a square outline.
    """
    pixels = clean.pixels[site]
    columns = np.column_stack([positions, clean.amplitudes[site]])
    residuals = pixels.values - clean.beta0 - pixels.columns_drawn(columns, clean.psi[site])
    errors = residuals.std(axis=0) / np.sqrt(len(residuals))
    return float(np.abs(residuals.mean(axis=0)).max() / height), float(_CHANCE * errors.mean() / height)


def _fit_gaussian(steps: Floats, values: Floats, width: float) -> Floats:
    """Fit the best of a fine grid of centres and widths, with height and background by regression."""
    centres = np.linspace(-1, 1, 81)[:, None, None]
    widths = width * np.geomspace(0.4, 2.5, 121)[:, None]
    shapes = np.exp(-0.5 * ((steps - centres) / widths) ** 2).reshape(-1, len(steps))
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    best = shapes[np.argmax(shapes @ values)]
    return values.mean() + best * (best @ values)


def describe_traces(traces: list[Traces]) -> str:
    """Say whether the columns are Gaussian."""
    if min(len(trace.steps) for trace in traces) < _FEWEST_POINTS:
        return "A window three pixels wide is too small to test the columns' shape."
    worst = max(traces, key=lambda trace: trace.misfit - trace.chance)
    if worst.misfit - worst.chance <= _WRONG_SHAPE:
        largest = max(trace.misfit for trace in traces)
        chance = max(trace.chance for trace in traces)
        return (
            "The columns are Gaussian, as far as this image can tell: the mean residual from a round Gaussian is at "
            f"most {largest:.1%} of their height, where noise alone can give {chance:.1%}."
        )
    return (
        f"The {SITE_NAMES[worst.site]} columns are not quite Gaussian: their mean residual from a round one reaches "
        f"{worst.misfit:.1%} of their height. The default preset learns their shape, but cannot undo saturation."
    )
