"""The two maps that have a value at every pixel: the model image and the residual."""

from typing import NamedTuple

import numpy as np

from stemcore.data.image import Region
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.pixels import fitted_pixels
from stemcore.present.maps import colours, keys
from stemcore.present.maps.sheet import Pane
from stemcore.present.plots.picture import CONTRAST, Backdrop, binning_for, paletted_url
from stemcore.runtime.arrays import Floats, binned_by
from stemcore.runtime.memory import remembered

_NOISE_FILLS = 4.0  # the residual's scale spans this many times its rms each way, so that noise looks pale


class PixelMap(NamedTuple):
    """How one of these maps is named and defined."""

    title: str
    definition: str


PIXEL_MAPS = {
    "model_image": PixelMap("Model image", "The fitted columns and background, as the scan saw them."),
    "residual": PixelMap(
        "Residual",
        "The image less the model image. A good fit leaves only noise, which is stronger on the columns; "
        "a pattern is something that the model does not describe.",
    ),
}


def add_pixels(maps: CrystalMaps, name: str, limits: tuple[float, float] | None, region: Region, pane: Pane) -> Pane:
    """Draw the model image or the residual in a region, and return the key."""
    binning = binning_for(region)
    values = remembered(maps.survey.measurement, ("pixels", region), lambda: _binned(maps, region))[name]
    fitted = values[np.isfinite(values)]
    title = f"{PIXEL_MAPS[name].title} (counts)"
    if binning > 1:
        title += f" in bins of {binning} × {binning} px"
    if name == "residual":
        rms = float(np.sqrt(np.mean(fitted**2)))
        low, high = limits or (-_NOISE_FILLS * rms, _NOISE_FILLS * rms)
        scale = colours.DIVERGING
        title += f"; rms {keys.number(float(f'{rms:.3g}'))}"
    else:
        low, high = limits or np.percentile(fitted, CONTRAST).tolist()
        scale = colours.GREY
    steps = colours.step_of(np.nan_to_num((values - low) / (high - low)))
    source = paletted_url(steps, colours.palette(scale), np.isfinite(values))
    pane.backdrop = Backdrop(region, binning, source, maps.pixel_size_nm)
    return keys.bar_key((low, high), scale, title, (fitted.min() < low, fitted.max() > high))


def _binned(maps: CrystalMaps, region: Region) -> dict[str, Floats]:
    found = fitted_pixels(maps.image, maps.survey)
    return {name: binned_by(values[region.slices], binning_for(region)) for name, values in found._asdict().items()}
