"""How far alpha1 moves when the windows shrink or the amplitude prior changes (the paper's table S1, for one image)."""

from dataclasses import replace

from stemcore.data.windows import SMALLEST_HALF_WIDTH, Windows
from stemcore.infer.posterior import Summary
from stemcore.infer.settings import FitSettings
from stemcore.locate.windows import place_windows
from stemcore.workflow.sampler import Sampler

BASELINE = "As fitted"
_MOST_DRAWS = 500  # a chain


def sensitivity_samplers(windows: Windows, fitted: FitSettings) -> dict[str, Sampler]:
    """Give a sampler for each change. They are of the paper's model, whose windows and amplitude prior can matter."""
    draws = min(fitted.draws or _MOST_DRAWS, _MOST_DRAWS)
    settings = replace(fitted, preset="paper", models=("hierarchical",), draws=draws)
    changes = {}
    a, b = (max(half - 1, SMALLEST_HALF_WIDTH) for half in windows.half_widths)
    if (a, b) != windows.half_widths:
        changes[f"smaller windows ({a}, {b})"] = Sampler(
            place_windows(windows.image, windows.columns, (a, b)), settings
        )
    for label, factor in (("−50%", 0.5), ("+50%", 1.5)):
        scaled = replace(settings, amplitude_prior_scale=factor * settings.amplitude_prior_scale)
        changes[f"amplitude prior's variance {label}"] = Sampler(windows, scaled)
    if fitted.is_published:
        return {change.capitalize(): sampler for change, sampler in changes.items()}
    samplers = {"Paper preset": Sampler(windows, settings)}
    return samplers | {f"Paper preset, {change}": sampler for change, sampler in changes.items()}


def describe_sensitivity(slopes: dict[str, Summary]) -> str:
    base = slopes[BASELINE]
    label, farthest = max(slopes.items(), key=lambda item: abs(item[1].mean - base.mean))
    shift = abs(farthest.mean - base.mean)
    if shift <= base.sd:
        return (
            f"alpha1 moves by at most {shift:.3f}, within its own uncertainty ({base.sd:.3f}): "
            "these choices do not drive the result."
        )
    return (
        f"alpha1 moves by {shift:.3f}, more than its own uncertainty ({base.sd:.3f}), under “{label}”: "
        "report that with the result."
    )
