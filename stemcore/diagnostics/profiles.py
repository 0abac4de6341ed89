"""Are the columns Gaussian? Traces through their centres, as in the paper's figure S1."""

from dataclasses import dataclass

import numpy as np

from stemcore.arrays import Floats
from stemcore.columns import SITE_NAMES, A, B
from stemcore.windows import Windows

_GOOD_CORRELATION = 0.995
_FEWEST_POINTS = 5  # a Gaussian with a background has four parameters


@dataclass(frozen=True, eq=False)
class Traces:
    site: int
    direction: str
    steps: Floats  # from the window's centre
    traces: Floats  # (columns, steps)
    gaussian: Floats  # fitted to their mean

    @property
    def mean(self) -> Floats:
        return self.traces.mean(axis=0)

    @property
    def correlation(self) -> float:
        return float(np.corrcoef(self.mean, self.gaussian)[0, 1])


def column_traces(windows: Windows) -> list[Traces]:
    found = []
    for site in (A, B):
        pixels, half = windows.pixels(site), windows.half_widths[site]
        steps = np.arange(-half, half + 1.0)
        for direction, traces in (("horizontal", pixels[:, half]), ("vertical", pixels[:, :, half])):
            found.append(
                Traces(site, direction, steps, traces, _fit_gaussian(steps, traces.mean(axis=0), windows.width(site)))
            )
    return found


def _fit_gaussian(steps: Floats, values: Floats, width: float) -> Floats:
    """The best of a fine grid of centres and widths, with height and background by regression."""
    centres, widths = np.linspace(-1, 1, 81)[:, None, None], width * np.geomspace(0.4, 2.5, 121)[:, None]
    shapes = np.exp(-0.5 * ((steps - centres) / widths) ** 2).reshape(-1, len(steps))
    shapes -= shapes.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    best = shapes[np.argmax(shapes @ values)]
    return values.mean() + best * (best @ values)


def describe_traces(traces: list[Traces]) -> str:
    if min(len(trace.steps) for trace in traces) < _FEWEST_POINTS:
        return "A window three pixels wide is too small to test the columns' shape."
    worst = min(traces, key=lambda trace: trace.correlation)
    if worst.correlation >= _GOOD_CORRELATION:
        return (
            "The columns are Gaussian, as the model assumes: "
            f"every mean trace correlates with its fit at {worst.correlation:.4f} or more."
        )
    return (
        f"The {SITE_NAMES[worst.site]} columns' {worst.direction} profile is not quite Gaussian (correlation "
        f"{worst.correlation:.3f}), so check for saturation, aberrations or windows that reach a neighbour."
    )
