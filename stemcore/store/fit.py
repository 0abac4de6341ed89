"""What a saved analysis holds of a fit of the paper's question: its windows, settings and posteriors."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from stemcore.data.columns import FIT_FIELDS, A, B, Columns
from stemcore.data.image import Image, Region
from stemcore.data.located import Located
from stemcore.data.windows import Windows, checked_half_widths
from stemcore.infer.posterior import ColumnPosterior, Posterior
from stemcore.infer.result import Result
from stemcore.infer.selection import FitInput, measurement_for
from stemcore.infer.settings import FEWEST_DRAWS, FitSettings
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey
from stemcore.paper.parameters import PARAMETERS
from stemcore.runtime.arrays import Floats
from stemcore.runtime.errors import InputError
from stemcore.store.arrays import Arrays
from stemcore.store.columns import unpack_columns
from stemcore.store.measurement import Packed, pack_survey, unpack_survey, with_calibration

_COLUMN_ARRAYS = ("mean", "covariance", "draws")


def pack_fit(result: Result, given: FitInput) -> Packed:
    windows = given.placed
    measurement = measurement_for(given.survey, windows.columns) if given.survey else None
    header, arrays = pack_survey(windows.columns, measurement)
    header |= {
        "half_widths": windows.half_widths,
        "poorly_measured": given.poorly_measured,
        "settings": asdict(result.settings),
        "models": {
            model: {"covariance": posterior.covariance, "acceptance": posterior.acceptance}
            for model, posterior in result.posteriors.items()
        },
        "has_maps": result.maps is not None,
        "on_located": False,
    }
    arrays |= {f"windows/fits{site}": windows.fits[site] for site in (A, B)}
    if result.maps and result.maps.survey.measurement is not measurement:
        survey = result.maps.survey
        header["maps"], own = pack_survey(survey.columns, survey.measurement)
        arrays |= {f"maps/{name}": values for name, values in own.items()}
        if windows.located:
            header["on_located"] = np.array_equal(windows.located.status, survey.columns.status)
    for model, posterior in result.posteriors.items():
        arrays |= {f"{model}/{name}": values for name, values in _posterior_arrays(posterior).items()}
    return header, arrays


def _posterior_arrays(posterior: Posterior) -> dict[str, Any]:
    arrays: dict[str, Any] = {f"draws/{name}": draws for name, draws in posterior.draws.items()}
    arrays["pulls"] = posterior.regressors
    arrays["pull_covariance"] = posterior.regressor_covariance
    arrays["slope_log_odds"] = posterior.slope_log_odds
    arrays["axis_slopes"] = posterior.axis_slopes
    for site, columns in enumerate(posterior.columns or ()):
        arrays |= {f"columns{site}/{name}": getattr(columns, name) for name in _COLUMN_ARRAYS}
    return arrays


def unpack_settings(plain: dict[str, Any]) -> FitSettings:
    if not isinstance(plain["ssvs"], bool) or not isinstance(plain["variant"], str):
        raise InputError("A setting is not of the right kind; save the file again.")
    return FitSettings(**plain)


def unpack_fit(header: dict[str, Any], read: Arrays, located: Located) -> Result:
    image = located.image
    settings = unpack_settings(header["settings"])
    windows = _unpack_windows(header, read, image, located.columns)
    survey = unpack_survey(header, read, image, located.columns) if "measurement" in header else None
    mapped = survey
    if "maps" in header:
        own = read.under("maps")
        mapped = unpack_survey(header["maps"], own, image, unpack_columns(header["maps"], own, image))
        if header["on_located"]:
            windows = _placed_on(windows, mapped)
        # The fit's measurement is then the maps' own, less the columns that had no window.
        if header["on_located"] and survey and not settings.variant:
            survey = mapped
    maps = None
    if header["has_maps"] and mapped:
        mapped = with_calibration(mapped, header, read)
        map_settings = MapSettings(**header["map_settings"])
        maps = CrystalMaps(image, mapped, map_settings, located.truth, located.recipe, located.version)
    poorly_measured = tuple(map(int, header["poorly_measured"]))
    given = FitInput(windows, survey, poorly_measured, located.truth, located.recipe, located.version)
    posteriors = {
        model: _unpack_posterior(model, header["models"][model], settings, given.windows.columns, read.under(model))
        for model in settings.models
        if model in header["models"]
    }
    if not posteriors:
        raise ValueError("models")
    return Result(settings, posteriors, maps, given)


def _placed_on(windows: Windows, survey: Survey) -> Windows:
    columns = windows.columns
    if len(survey.columns.site) != len(columns.site) or (columns.measured & ~survey.columns.measured).any():
        raise ValueError("maps")
    return replace(windows, located=survey.columns)


def _unpack_windows(header: dict[str, Any], read: Arrays, image: Image, columns: Columns) -> Windows:
    if columns.n_b == 0:
        raise ValueError("windows")
    a_fits, b_fits = (read(f"windows/fits{site}", len(columns.rows[site]), len(FIT_FIELDS)) for site in (A, B))
    windows = Windows(image, columns, checked_half_widths(header["half_widths"]), (a_fits, b_fits))
    whole = Region.within(image, None)
    for centres, half_width in zip(windows.centres, windows.half_widths, strict=True):
        if not whole.holds(centres, half_width).all():
            raise ValueError("windows")
    return windows


def _unpack_posterior(
    model: str, described: dict[str, Any], settings: FitSettings, columns: Columns, read: Arrays
) -> Posterior:
    chains, count = read("draws/alpha1", settings.chains, None).shape
    draws = {name: read(f"draws/{name}", chains, count) for name in PARAMETERS if read.has(f"draws/{name}")}
    if count < FEWEST_DRAWS or not np.isfinite(list(draws.values())).all():
        raise ValueError("draws")
    if described["covariance"] not in ("dense", "sparse", "none"):
        raise ValueError("covariance")
    posterior = Posterior(
        model,
        draws,
        described["covariance"],
        read("pulls", columns.n_a, 4),
        slope_log_odds=read("slope_log_odds", chains, count) if settings.ssvs else None,
        acceptance={str(move): float(rate) for move, rate in described["acceptance"].items()},
        axis_slopes=unpack_axis_slopes(read, chains, count),
    )
    if not read.has("pull_covariance"):
        return posterior
    a, b = (_unpack_column_posterior(read.under(f"columns{site}"), len(columns.rows[site])) for site in (A, B))
    return replace(posterior, regressor_covariance=read("pull_covariance", columns.n_a, 4, 4), columns=(a, b))


def unpack_axis_slopes(read: Arrays, chains: int, count: int) -> Floats | None:
    """Read the slopes along x and y, which a model with one slope for both does not have."""
    if not read.has("axis_slopes"):
        return None
    slopes = read("axis_slopes", 2, chains, count)
    if not np.isfinite(slopes).all():
        raise ValueError("draws")
    return slopes


def _unpack_column_posterior(read: Arrays, count: int) -> ColumnPosterior:
    return ColumnPosterior(read("mean", count, 3), read("covariance", count, 3, 3), read("draws", None, count, 3))
