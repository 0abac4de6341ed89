"""How far alpha1 moves when the windows shrink or the amplitude prior changes (the paper's table S1, for one image)."""

from dataclasses import replace

from stemcore.data.windows import SMALLEST_HALF_WIDTH
from stemcore.infer.posterior import Summary
from stemcore.infer.settings import WHOLE_FRAME_MENDS
from stemcore.locate.windows import place_windows
from stemcore.workflow.analysis import Analysis
from stemcore.workflow.sampler import Sampler

BASELINE = "As fitted"


def sensitivity_samplers(analysis: Analysis) -> dict[str, Sampler]:
    windows = analysis.given.windows
    settings = replace(analysis.settings, models=("hierarchical",), draws=min(analysis.settings.draws or 500, 500))
    samplers = {}
    a, b = (max(half - 1, SMALLEST_HALF_WIDTH) for half in windows.half_widths)
    if analysis.measurement:
        # Neither the windows' size nor that prior has a part in alpha1 once the whole frame is measured.
        settings = replace(settings, omit=(*settings.omit, *WHOLE_FRAME_MENDS))
        samplers["Windows alone, with round columns and an exact scan"] = Sampler(windows, settings)
    elif (a, b) != windows.half_widths:
        samplers[f"Smaller windows ({a}, {b})"] = Sampler(
            place_windows(windows.image, windows.columns, (a, b)), settings
        )
    # A flat prior has no variance to change, so the default preset is compared with the paper's prior.
    prior = "Paper's amplitude prior" if "free_amplitude_spread" in settings.mends else "Amplitude prior"
    prior = f"Windows alone; {prior.lower()}" if analysis.measurement else prior
    for label, scale in (("−50%", 0.5), ("+50%", 1.5)):
        scale *= settings.amplitude_prior_scale
        changed = replace(settings, omit=(*settings.omit, "free_amplitude_spread"), amplitude_prior_scale=scale)
        samplers[f"{prior}, variance {label}"] = Sampler(windows, changed)
    return samplers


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
