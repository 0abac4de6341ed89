"""A whole analysis in one file: a ZIP of `analysis.json` and NPY arrays. Nothing in it is pickled."""

import io
import json
import zipfile
from dataclasses import asdict, replace
from typing import Any, BinaryIO

import numpy as np

from stemcore.data.columns import FIT_FIELDS, A, B, Columns
from stemcore.data.image import Image, Region
from stemcore.data.located import Located
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.data.windows import Windows, checked_half_widths
from stemcore.infer.posterior import ColumnPosterior, Posterior
from stemcore.infer.result import Result
from stemcore.infer.selection import FitInput
from stemcore.infer.settings import FEWEST_DRAWS, FitSettings, saved_settings
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.maps.survey import Survey, require_on_crystal
from stemcore.measure.measurement import Measurement
from stemcore.paper.parameters import parameter_names
from stemcore.read.images import PLAIN_MEAN
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits
from stemcore.simulate.scene import EXAMPLES
from stemcore.store.arrays import Arrays
from stemcore.store.columns import pack_columns, unpack_columns
from stemcore.store.measurement import pack_calibration, pack_measurement, unpack_calibration, unpack_measurement
from stemcore.store.relation import pack_relation, unpack_relation
from stemcore.store.stack import pack_stack, unpack_stack

FORMAT_VERSION = 5  # 2 added the measurement; 3 the maps; 4 stacks, relations and bare columns; 5 flags and the scan
SUFFIX = ".stemcore"
HEADER = "analysis.json"
Saved = Result | CrystalMaps
Packed = tuple[dict[str, Any], dict[str, Any]]  # a part of the header, and arrays


def analysis_bytes(whole: Saved | Located) -> bytes:
    relation = whole if isinstance(whole, Result) and whole.asked_of else None
    saved = (relation and relation.asked_of) or whole
    image, truth = saved.image, saved.truth
    header: dict[str, Any] = {
        "format": FORMAT_VERSION,
        "stemcore": saved.version,
        "positions": "zero-based (x, y) in pixels of the whole image, pixel centres at whole numbers",
        "image": {"name": image.name, "pixel_size_nm": image.pixel_size_nm, "notes": image.notes},
        "stack": image.stack is not None,
        "recipe": asdict(saved.recipe) if saved.recipe else None,
        "truth": truth.parameters if truth else None,
    }
    arrays = {"pixels": image.pixels} | ({"truth/site": truth.site, "truth/columns": truth.columns} if truth else {})
    if image.second:
        header["second"], arrays["second/pixels"] = image.second.name, image.second.pixels
    arrays |= pack_stack(image.stack) if image.stack else {}
    if isinstance(saved, Result):
        described, more = _pack_fit(saved)
    elif isinstance(saved, Located):
        described, more = _pack_survey(saved.columns, None)
    else:
        described, more = _pack_survey(saved.survey.columns, saved.survey.measurement)
        described |= {"models": {}, "map_settings": asdict(saved.settings)}
    if not isinstance(saved, Located) and saved.survey and saved.survey.calibration:
        described["calibration"], shifts = pack_calibration(saved.survey.calibration)
        more |= shifts
    if relation:
        described["relation"], related = pack_relation(relation)
        more |= related
    buffer = io.BytesIO()
    # Noise hardly compresses, so storing it as it is saves time and costs little.
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps(header | described, indent=1, default=lambda number: number.item())
        archive.writestr(zipfile.ZipInfo(HEADER), text)
        for name, values in (arrays | more).items():
            if values is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
    return buffer.getvalue()


def _pack_survey(columns: Columns, measurement: Measurement | None) -> Packed:
    header, arrays = pack_columns(columns)
    if measurement:
        header["measurement"], measured = pack_measurement(measurement)
        arrays |= measured
    return header, arrays


def _pack_fit(result: Result) -> Packed:
    (windows, measurement), survey = result.given, result.survey
    header, arrays = _pack_survey(windows.columns, measurement)
    if result.uncut:
        header["poorly_measured"] = np.flatnonzero(result.poorly_measured).tolist()
    header |= {
        "half_widths": windows.half_widths,
        "settings": asdict(result.settings),
        "mends": result.settings.mends,
        "models": {
            model: {"covariance": posterior.covariance, "acceptance": posterior.acceptance}
            for model, posterior in result.posteriors.items()
        },
        "map_settings": asdict(result.map_settings),
    }
    arrays |= {f"windows/fits{site}": windows.fits[site] for site in (A, B)}
    if survey and survey.measurement is not measurement:
        header["on_located"] = windows.located is not None and np.array_equal(
            windows.located.status, survey.columns.status
        )
        header["maps"], own = _pack_survey(survey.columns, survey.measurement)
        arrays |= {f"maps/{name}": values for name, values in own.items()}
    for model, posterior in result.posteriors.items():
        arrays |= {f"{model}/draws/{name}": draws for name, draws in posterior.draws.items()}
        arrays |= {
            f"{model}/pulls": posterior.regressors,
            f"{model}/pull_covariance": posterior.regressor_covariance,
            f"{model}/slope_log_odds": posterior.slope_log_odds,
        }
        for site, part in enumerate(posterior.columns or ()):
            arrays |= {f"{model}/columns{site}/{name}": values for name, values in vars(part).items()}
    return header, arrays


def most_bytes(limits: Limits) -> int:
    """Whatever could be fitted within the limits must reopen within them."""
    return 20 * limits.pixels + 6000 * limits.columns + 300 * limits.draws


def read_result(file: BinaryIO, name: str, limits: Limits) -> Saved | Located:
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            header = json.loads(archive.read(HEADER)) if size <= most_bytes(limits) else None
            if header and header["format"] in range(1, FORMAT_VERSION + 1):
                return _unpack(header, Arrays(archive))
            newer = header and header["format"] > FORMAT_VERSION
    except InputError as error:
        raise InputError(f"{name} is damaged, or was edited: {error}") from error
    except Exception as error:  # zipfile, json and numpy each have many ways to fail on a damaged file
        raise InputError(f"{name} is damaged or is not a saved stemcore analysis; save or copy it again.") from error
    if header is None:
        raise InputError(
            f"{name} unpacks to {size / 1e6:,.0f} MB, more than the limits allow; {limits.way_round('pixels')}."
        )
    cause = "was saved by a newer stemcore; upgrade to open it" if newer else "has an unknown format; save it again"
    raise InputError(f"{name} {cause}.")


def _unpack(header: dict[str, Any], read: Arrays) -> Saved | Located:
    described, pixels = header["image"], read("pixels", None, None)
    image = Image(
        pixels,
        described["pixel_size_nm"],
        str(described["name"]),
        tuple(map(str, described["notes"])),
        stack=unpack_stack(read, pixels.shape) if header.get("stack") else None,
        second=Image(read("second/pixels", *pixels.shape), name=str(header["second"])) if "second" in header else None,
    )
    recipe = _unpack_recipe(header["recipe"], image) if header["recipe"] else None
    truth, version = _unpack_truth(header["truth"], read) if header["truth"] else None, str(header["stemcore"])
    columns, map_settings = unpack_columns(header, read, image, recipe), MapSettings(**header.get("map_settings", {}))
    measurement = unpack_measurement(header["measurement"], read, image, columns) if "measurement" in header else None
    if "models" not in header:
        return Located(image, columns, truth, recipe, version)

    def surveyed(columns: Columns, measurement: Measurement) -> Survey:
        given = header.get("calibration")
        return Survey(
            columns,
            measurement,
            image.stack,
            unpack_calibration(given, read, len(measurement.errors)) if given else None,
        )

    if measurement and "settings" not in header:
        maps = CrystalMaps(image, surveyed(columns, measurement), map_settings, truth, recipe, version)
        return unpack_relation(header["relation"], read, maps, header["format"]) if "relation" in header else maps
    survey = surveyed(columns, measurement) if measurement and "calibration" in header else None
    if own := header.get("maps"):
        mapped = unpack_columns(own, read.under("maps"), image, recipe)
        survey = surveyed(mapped, unpack_measurement(own["measurement"], read.under("maps"), image, mapped))
    require_on_crystal(survey.columns if survey else columns, map_settings)
    placed = _unpack_windows(header, read, image, columns)
    if own and header.get("on_located") and survey:
        if len(survey.columns.site) != len(columns.site) or (columns.measured & ~survey.columns.measured).any():
            raise ValueError("maps")
        placed = replace(placed, located=survey.columns)
    given = FitInput(placed, measurement)
    fitted = given.without(np.isin(np.arange(len(columns.site)), header.get("poorly_measured", ())))
    (windows, measurement), settings = fitted, saved_settings(header["settings"], header.get("mends"))
    counts, uncut = (windows.columns.n_a, windows.columns.n_b), None if fitted is given else given
    posteriors = {
        model: _unpack_posterior(model, header["models"][model], settings, counts, read)
        for model in settings.models
        if model in header["models"]
    }
    if not posteriors:
        raise ValueError("models")
    return Result(windows, settings, posteriors, truth, recipe, version, measurement, survey, map_settings, uncut)


def _unpack_truth(plain: dict[str, Any], read: Arrays) -> Truth:
    site, values = read("truth/site", None, kind="i"), {name: float(x) for name, x in plain.items()}
    truth = Truth(values, site, read("truth/columns", len(site), 3))
    if "alpha1" not in values or set(site) != {A, B} or not np.isfinite(truth.columns).all():
        raise ValueError("truth")
    return truth


def _unpack_recipe(plain: dict[str, Any], image: Image) -> Recipe:
    # Before format 4, a stack's frames were averaged as they lay.
    recipe = Recipe.from_plain({"no_align": any(PLAIN_MEAN in note for note in image.notes)} | plain, image)
    if recipe.example is not None and recipe.example not in EXAMPLES:
        raise InputError(f"There is no example {recipe.example[:30]!r}; choose from {', '.join(EXAMPLES)}.")
    return recipe


def _unpack_windows(header: dict[str, Any], read: Arrays, image: Image, columns: Columns) -> Windows:
    if columns.n_b == 0:
        raise ValueError("windows")
    a_fits, b_fits = (read(f"windows/fits{kind}", len(columns.rows[kind]), len(FIT_FIELDS)) for kind in (A, B))
    windows = Windows(image, columns, checked_half_widths(header["half_widths"]), (a_fits, b_fits))
    inside = all(
        Region.within(image, None).holds(*pair).all() for pair in zip(windows.centres, windows.half_widths, strict=True)
    )
    if not inside:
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
