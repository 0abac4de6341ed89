"""A whole analysis in one file: a ZIP of `analysis.json` and NPY arrays. Nothing in it is pickled."""

import io
import json
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from stemcore.analysis import Analysis
from stemcore.columns import FEWEST_A_COLUMNS, FIT_FIELDS, A, B, Columns
from stemcore.errors import InputError
from stemcore.image import Image, Region
from stemcore.io.files import require_file, write_files
from stemcore.limits import Limits, current_limits
from stemcore.models.kernels.lanes import WIDTH
from stemcore.models.parameters import parameter_names
from stemcore.models.posterior import ColumnPosterior, Posterior
from stemcore.models.settings import FitSettings
from stemcore.recipe import Recipe
from stemcore.simulate.truth import Truth
from stemcore.version import __version__
from stemcore.windows import Windows

FORMAT_VERSION = 1
SUFFIX = ".stemcore"
_HEADER = "analysis.json"
_COLUMN_ARRAYS = ("site", "fits", "status", "cells", "neighbour_steps")


def save_analysis(analysis: Analysis, path: str | Path) -> None:
    write_files({Path(path): analysis_bytes(analysis)})


def analysis_bytes(analysis: Analysis) -> bytes:
    windows, image, truth = analysis.windows, analysis.windows.image, analysis.truth
    header = {
        "format": FORMAT_VERSION,
        "stemcore": __version__,
        "positions": "zero-based (x, y) in pixels of the whole image, pixel centres at whole numbers",
        "image": {"name": image.name, "pixel_size_nm": image.pixel_size_nm, "notes": image.notes},
        "column_notes": windows.columns.notes,
        "half_widths": windows.half_widths,
        "settings": asdict(analysis.settings),
        "models": {model: {"covariance": posterior.covariance} for model, posterior in analysis.posteriors.items()},
        "recipe": asdict(analysis.recipe) if analysis.recipe else None,
        "truth": truth.parameters if truth else None,
    }
    arrays: dict[str, Any] = {"pixels": image.pixels} | {
        f"columns/{name}": getattr(windows.columns, name) for name in _COLUMN_ARRAYS
    }
    arrays |= {f"windows/fits{site}": windows.fits[site] for site in (A, B)}
    arrays |= {"truth/site": truth.site, "truth/columns": truth.columns} if truth else {}
    for model, posterior in analysis.posteriors.items():
        arrays |= {f"{model}/draws/{name}": draws for name, draws in posterior.draws.items()}
        arrays |= {
            f"{model}/{name}": getattr(posterior, name) for name in ("pulls", "pull_covariance", "slope_log_odds")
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


def load_analysis(path: str | Path) -> Analysis:
    """Reopen what `Analysis.save`, `stemcore fit` or the dashboard wrote."""
    path, limits = Path(path), current_limits()
    require_file(path, _most_bytes(limits))
    with path.open("rb") as file:
        return read_analysis(file, path.name, limits)


def _most_bytes(limits: Limits) -> int:
    """Whatever could be fitted within the limits must reopen within them."""
    return 8 * limits.pixels + 2000 * limits.columns + 300 * limits.draws


def read_analysis(file: BinaryIO, name: str, limits: Limits) -> Analysis:
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            header = json.loads(archive.read(_HEADER)) if size <= _most_bytes(limits) else None
            if header and header["format"] == FORMAT_VERSION:
                return _unpack(header, _Arrays(archive))
            newer = header and header["format"] > FORMAT_VERSION
    except Exception as error:  # zipfile, json and numpy each have many ways to fail on a damaged file
        raise InputError(f"{name} is damaged or is not a saved stemcore analysis; save or copy it again.") from error
    if header is None:
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, more than the limits allow; raise STEMCORE_MAX_PIXELS."
        )
    cause = "was saved by a newer stemcore; upgrade to open it" if newer else "has an unknown format; save it again"
    raise InputError(f"{name} {cause}.")


class _Arrays:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def __call__(self, name: str, *shape: int | None, kind: str = "f") -> Any:
        """None in `shape` allows any length."""
        # Reading the member whole checks its CRC.
        values = np.lib.format.read_array(io.BytesIO(self._archive.read(f"{name}.npy")), allow_pickle=False)
        if values.dtype.kind != kind or any(
            want not in (None, got) for want, got in zip(shape, values.shape, strict=True)
        ):
            raise ValueError(name)
        return values


def _tuples(plain: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in plain.items()}


def _unpack(header: dict[str, Any], read: _Arrays) -> Analysis:
    described = header["image"]
    image = Image(
        read("pixels", None, None),
        described["pixel_size_nm"],
        str(described["name"]),
        tuple(map(str, described["notes"])),
    )
    site = read("columns/site", None, kind="i")
    columns = Columns(
        site,
        read("columns/fits", len(site), len(FIT_FIELDS)),
        read("columns/status", len(site), kind="i"),
        read("columns/cells", len(site), 2, kind="i"),
        read("columns/neighbour_steps", None, 2, kind="i"),
        tuple(map(str, header["column_notes"])),
    )
    counts, (half_a, half_b) = (columns.n_a, columns.n_b), map(int, header["half_widths"])
    a_fits, b_fits = (read(f"windows/fits{kind}", counts[kind], len(FIT_FIELDS)) for kind in (A, B))
    windows = Windows(image, columns, (half_a, half_b), (a_fits, b_fits))
    inside = all(
        Region.within(image, None).holds(*pair).all() for pair in zip(windows.centres, windows.half_widths, strict=True)
    )
    distinct_steps = len(np.unique(columns.neighbour_steps, axis=0)) == len(columns.neighbour_steps) <= WIDTH
    if not (inside and distinct_steps) or columns.n_a < FEWEST_A_COLUMNS or columns.neighbours.min() < 0:
        raise ValueError("columns")

    settings = FitSettings(**_tuples(header["settings"]))
    models = [model for model in settings.models if model in header["models"]]
    posteriors = {
        model: _unpack_posterior(model, str(header["models"][model]["covariance"]), settings, counts, read)
        for model in models
    }
    if not posteriors:
        raise ValueError("models")
    truth = None
    if header["truth"]:
        true_site = read("truth/site", None, kind="i")
        truth = Truth(
            {name: float(value) for name, value in header["truth"].items()},
            true_site,
            read("truth/columns", len(true_site), 3),
        )
    return Analysis(
        windows, settings, posteriors, truth, Recipe(**_tuples(header["recipe"])) if header["recipe"] else None
    )


def _unpack_posterior(
    model: str, covariance: str, settings: FitSettings, counts: tuple[int, int], read: _Arrays
) -> Posterior:
    shape = read(f"{model}/draws/alpha1", settings.chains, None).shape
    draws = {name: read(f"{model}/draws/{name}", *shape) for name in parameter_names(model, settings.mends)}
    odds = read(f"{model}/slope_log_odds", *shape) if settings.ssvs else None
    pulls = read(f"{model}/pulls", counts[A], 4)
    if model != "hierarchical":
        return Posterior(model, draws, covariance, pulls, slope_log_odds=odds)
    a, b = (
        ColumnPosterior(
            read(f"{model}/columns{site}/mean", count, 3),
            read(f"{model}/columns{site}/covariance", count, 3, 3),
            read(f"{model}/columns{site}/draws", None, count, 3),
        )
        for site, count in enumerate(counts)
    )
    return Posterior(model, draws, covariance, pulls, read(f"{model}/pull_covariance", counts[A], 4, 4), (a, b), odds)
