"""A whole analysis in one file: a ZIP of `analysis.json` and NPY arrays. Nothing in it is pickled."""

import io
import json
import zipfile
from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np

from stemcore.data.columns import FEWEST_A_COLUMNS, FIT_FIELDS, STEPS, A, B, Columns, Status
from stemcore.data.image import Image, Region
from stemcore.data.recipe import EDITED_COLUMNS, Recipe
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows, checked_half_widths
from stemcore.models.kernels.lanes import WIDTH
from stemcore.models.parameters import parameter_names
from stemcore.models.posterior import ColumnPosterior, Posterior
from stemcore.models.result import Result
from stemcore.models.settings import FEWEST_DRAWS, FitSettings, saved_settings
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits
from stemcore.simulate.scene import EXAMPLES
from stemcore.store.arrays import Arrays
from stemcore.store.measurement import pack_measurement, unpack_measurement

FORMAT_VERSION = 2  # 2 added the measurement, which no analysis of format 1 has
SUFFIX = ".stemcore"
_HEADER = "analysis.json"
_COLUMN_ARRAYS = ("site", "fits", "status", "cells", "neighbour_steps")


def analysis_bytes(result: Result) -> bytes:
    windows, image, truth = result.windows, result.windows.image, result.truth
    header: dict[str, Any] = {
        "format": FORMAT_VERSION,
        "stemcore": result.version,
        "positions": "zero-based (x, y) in pixels of the whole image, pixel centres at whole numbers",
        "image": {"name": image.name, "pixel_size_nm": image.pixel_size_nm, "notes": image.notes},
        "column_notes": windows.columns.notes,
        "column_history": windows.columns.history,
        "half_widths": windows.half_widths,
        "settings": asdict(result.settings),
        "mends": result.settings.mends,
        "models": {
            model: {"covariance": posterior.covariance, "acceptance": posterior.acceptance}
            for model, posterior in result.posteriors.items()
        },
        "recipe": asdict(result.recipe) if result.recipe else None,
        "truth": truth.parameters if truth else None,
    }
    arrays: dict[str, Any] = {"pixels": image.pixels} | {
        f"columns/{name}": getattr(windows.columns, name) for name in _COLUMN_ARRAYS
    }
    arrays |= {f"windows/fits{site}": windows.fits[site] for site in (A, B)}
    arrays |= {"truth/site": truth.site, "truth/columns": truth.columns} if truth else {}
    if result.measurement:
        header["measurement"], measured = pack_measurement(result.measurement)
        arrays |= measured
    for model, posterior in result.posteriors.items():
        arrays |= {f"{model}/draws/{name}": draws for name, draws in posterior.draws.items()}
        arrays |= {
            f"{model}/pulls": posterior.regressors,
            f"{model}/pull_covariance": posterior.regressor_covariance,
            f"{model}/slope_log_odds": posterior.slope_log_odds,
        }
        for site, part in enumerate(posterior.columns or ()):
            arrays |= {f"{model}/columns{site}/{name}": values for name, values in vars(part).items()}
    buffer = io.BytesIO()
    # Noise hardly compresses, so storing it as it is saves time and costs little.
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, default=lambda number: number.item()))
        for name, values in arrays.items():
            if values is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
    return buffer.getvalue()


def most_bytes(limits: Limits) -> int:
    """Whatever could be fitted within the limits must reopen within them."""
    return 8 * limits.pixels + 4000 * limits.columns + 300 * limits.draws


def read_result(file: BinaryIO, name: str, limits: Limits) -> Result:
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            header = json.loads(archive.read(_HEADER)) if size <= most_bytes(limits) else None
            if header and header["format"] in range(1, FORMAT_VERSION + 1):
                return _unpack(header, Arrays(archive))
            newer = header and header["format"] > FORMAT_VERSION
    except InputError as error:
        raise InputError(f"{name} is damaged, or was edited: {error}") from error
    except Exception as error:  # zipfile, json and numpy each have many ways to fail on a damaged file
        raise InputError(f"{name} is damaged or is not a saved stemcore analysis; save or copy it again.") from error
    if header is None:
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, more than the limits allow; raise STEMCORE_MAX_PIXELS."
        )
    cause = "was saved by a newer stemcore; upgrade to open it" if newer else "has an unknown format; save it again"
    raise InputError(f"{name} {cause}.")


def _unpack(header: dict[str, Any], read: Arrays) -> Result:
    described = header["image"]
    image = Image(
        read("pixels", None, None),
        described["pixel_size_nm"],
        str(described["name"]),
        tuple(map(str, described["notes"])),
    )
    recipe = _unpack_recipe(header["recipe"], image) if header["recipe"] else None
    windows = _unpack_windows(header, read, image, recipe)
    settings, counts = (
        saved_settings(header["settings"], header.get("mends")),
        (len(windows.fits[A]), len(windows.fits[B])),
    )
    posteriors = {
        model: _unpack_posterior(model, header["models"][model], settings, counts, read)
        for model in settings.models
        if model in header["models"]
    }
    if not posteriors:
        raise ValueError("models")
    truth = None
    if header["truth"]:
        site, values = read("truth/site", None, kind="i"), {name: float(x) for name, x in header["truth"].items()}
        truth = Truth(values, site, read("truth/columns", len(site), 3))
        if "alpha1" not in values or set(site) != {A, B} or not np.isfinite(truth.columns).all():
            raise ValueError("truth")
    measurement = unpack_measurement(header["measurement"], read, windows) if "measurement" in header else None
    return Result(windows, settings, posteriors, truth, recipe, str(header["stemcore"]), measurement)


def _unpack_recipe(plain: dict[str, Any], image: Image) -> Recipe:
    recipe = Recipe.from_plain(plain, image)
    if recipe.example is not None and recipe.example not in EXAMPLES:
        raise InputError(f"There is no example {recipe.example[:30]!r}; choose from {', '.join(EXAMPLES)}.")
    return recipe


def _history_from(recipe: Recipe | None) -> tuple[str, ...]:
    """For a file that does not record it. Columns that were edited, or made by the library, may have any origin."""
    if recipe is None or recipe.columns_file == EDITED_COLUMNS:
        return ()
    return ("listed",) if recipe.columns_file else ("located",)


def _unpack_windows(header: dict[str, Any], read: Arrays, image: Image, recipe: Recipe | None) -> Windows:
    site = read("columns/site", None, kind="i")
    columns = Columns(
        site,
        read("columns/fits", len(site), len(FIT_FIELDS)),
        read("columns/status", len(site), kind="i"),
        read("columns/cells", len(site), 2, kind="i"),
        read("columns/neighbour_steps", None, 2, kind="i"),
        tuple(map(str, header["column_notes"])),
        tuple(header.get("column_history", _history_from(recipe))),
    )
    known = set(site) <= {A, B} and set(columns.status) <= set(Status) and set(columns.history) <= STEPS.keys()
    distinct_steps = len(np.unique(columns.neighbour_steps, axis=0)) == len(columns.neighbour_steps) <= WIDTH
    if not (known and distinct_steps and np.isfinite(columns.positions).all()):
        raise ValueError("columns")
    a_fits, b_fits = (read(f"windows/fits{kind}", len(columns.rows[kind]), len(FIT_FIELDS)) for kind in (A, B))
    windows = Windows(image, columns, checked_half_widths(header["half_widths"]), (a_fits, b_fits))
    inside = all(
        Region.within(image, None).holds(*pair).all() for pair in zip(windows.centres, windows.half_widths, strict=True)
    )
    if not inside or columns.n_a < FEWEST_A_COLUMNS or columns.neighbours.min() < 0:
        raise ValueError("windows")
    return windows


def _unpack_posterior(
    model: str, described: dict[str, Any], settings: FitSettings, counts: tuple[int, int], read: Arrays
) -> Posterior:
    shape = read(f"{model}/draws/alpha1", settings.chains, None).shape
    draws = {name: read(f"{model}/draws/{name}", *shape) for name in parameter_names(model, settings.mends)}
    covariance, rates = described["covariance"], {str(k): float(x) for k, x in described.get("acceptance", {}).items()}
    if (
        covariance not in ("dense", "sparse", "none")
        or shape[1] < FEWEST_DRAWS
        or not np.isfinite(list(draws.values())).all()
    ):
        raise ValueError("draws")
    odds = read(f"{model}/slope_log_odds", *shape) if settings.ssvs else None
    regressors = read(f"{model}/pulls", counts[A], 4)
    if model != "hierarchical":
        return Posterior(model, draws, covariance, regressors, slope_log_odds=odds, acceptance=rates)
    a, b = (
        ColumnPosterior(
            read(f"{model}/columns{site}/mean", count, 3),
            read(f"{model}/columns{site}/covariance", count, 3, 3),
            read(f"{model}/columns{site}/draws", None, count, 3),
        )
        for site, count in enumerate(counts)
    )
    return Posterior(
        model, draws, covariance, regressors, read(f"{model}/pull_covariance", counts[A], 4, 4), (a, b), odds, rates
    )
