"""A whole analysis in one file: a ZIP of `analysis.json` and NPY arrays. Nothing in it is pickled."""

import io
import json
import zipfile
from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np

from stemcore.data.columns import A, B
from stemcore.data.image import Image
from stemcore.data.located import Located
from stemcore.data.pixels import as_given
from stemcore.data.recipe import Recipe
from stemcore.data.truth import Truth
from stemcore.infer.result import Result
from stemcore.maps.crystal import CrystalMaps
from stemcore.maps.settings import MapSettings
from stemcore.runtime.errors import InputError
from stemcore.runtime.limits import Limits
from stemcore.simulate.scene import EXAMPLES
from stemcore.store.arrays import Arrays
from stemcore.store.columns import unpack_columns
from stemcore.store.fit import pack_fit, unpack_fit
from stemcore.store.measurement import Packed, pack_calibration, pack_survey, unpack_survey, with_calibration
from stemcore.store.migrations import ANALYSIS_FORMAT, upgrade_analysis
from stemcore.store.relation import pack_relation, unpack_relation
from stemcore.store.stack import pack_stack, unpack_stack

SUFFIX = ".stemcore"
HEADER = "analysis.json"
Saved = Result | CrystalMaps


def analysis_bytes(saved: Saved | Located) -> bytes:
    header: dict[str, Any] = {}
    arrays: dict[str, Any] = {}
    for own_header, own_arrays in _parts(saved):
        header |= own_header
        arrays |= own_arrays
    buffer = io.BytesIO()
    # Noise hardly compresses, so storing it as it is saves time and costs little.
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(header, indent=1, default=lambda number: number.item()))
        for name, values in arrays.items():
            if values is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, values, allow_pickle=False)
    return buffer.getvalue()


def _parts(saved: Saved | Located) -> list[Packed]:
    if isinstance(saved, Located):
        return [_pack_image(saved), pack_survey(saved.columns, None)]
    if isinstance(saved, CrystalMaps):
        return [_pack_image(saved), pack_survey(saved.survey.columns, saved.survey.measurement), _pack_choices(saved)]
    if saved.given is None:
        assert saved.maps is not None
        return [*_parts(saved.maps), pack_relation(saved)]
    parts = [_pack_image(saved), pack_fit(saved, saved.given)]
    return [*parts, _pack_choices(saved.maps)] if saved.maps else parts


def _pack_image(saved: Saved | Located) -> Packed:
    image = saved.image
    size = image.pixel_size_nm and as_given(image.pixel_size_nm)
    header: dict[str, Any] = {
        "format": ANALYSIS_FORMAT,
        "stemcore": saved.version,
        "positions": "zero-based (x, y) in pixels of the whole image, pixel centres at whole numbers",
        "image": {"name": image.name, "pixel_size_nm": size, "notes": image.notes},
        "stack": image.stack is not None,
        "recipe": asdict(saved.recipe) if saved.recipe else None,
        "truth": saved.truth.parameters if saved.truth else None,
    }
    arrays: dict[str, Any] = {"pixels": image.pixels}
    if saved.truth:
        arrays |= {"truth/site": saved.truth.site, "truth/columns": saved.truth.columns}
    if image.second:
        header["second"] = image.second.name
        arrays["second/pixels"] = image.second.pixels
    if image.stack:
        arrays |= pack_stack(image.stack)
    return header, arrays


def _pack_choices(maps: CrystalMaps) -> Packed:
    """Pack what the user chose for the maps: their settings, and any calibration of the scan."""
    header: dict[str, Any] = {"map_settings": asdict(maps.settings)}
    if maps.survey.calibration is None:
        return header, {}
    header["calibration"], arrays = pack_calibration(maps.survey.calibration)
    return header, arrays


def most_bytes(limits: Limits) -> int:
    """Give the largest size of a saved analysis. Whatever could be fitted within the limits must reopen within them."""
    return 20 * limits.pixels + 6000 * limits.columns + 300 * limits.draws


def read_saved(file: BinaryIO, name: str, limits: Limits) -> Saved | Located:
    """Read a saved analysis of this or any earlier format."""
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > most_bytes(limits):
                refusal = f"unpacks to {size / 1e6:,.0f} MB, more than the limits allow; {limits.way_round('pixels')}"
            elif (header := json.loads(archive.read(HEADER)))["format"] > ANALYSIS_FORMAT:
                refusal = "was saved by a newer stemcore; upgrade to open it"
            elif header["format"] < 1:
                refusal = "has an unknown format; save it again"
            else:
                arrays = Arrays(archive)
                upgrade_analysis(header, arrays)
                return _unpack(header, arrays)
    except InputError as error:
        raise InputError(f"{name} is damaged, or was edited: {error}") from error
    except Exception as error:  # zipfile, json and numpy each have many ways to fail on a damaged file
        raise InputError(f"{name} is damaged or is not a saved stemcore analysis; save or copy it again.") from error
    raise InputError(f"{name} {refusal}.")


def _unpack(header: dict[str, Any], read: Arrays) -> Saved | Located:
    image = _unpack_image(header, read)
    located = Located(
        image,
        unpack_columns(header, read, image),
        _unpack_truth(header["truth"], read) if header["truth"] else None,
        _unpack_recipe(header["recipe"], image) if header["recipe"] else None,
        str(header["stemcore"]),
    )
    if "settings" in header:
        return unpack_fit(header, read, located)
    if "measurement" not in header:
        return located
    survey = with_calibration(unpack_survey(header, read, image, located.columns), header, read)
    settings = MapSettings(**header["map_settings"])
    maps = CrystalMaps(image, survey, settings, located.truth, located.recipe, located.version)
    return unpack_relation(header["relation"], read, maps) if "relation" in header else maps


def _unpack_image(header: dict[str, Any], read: Arrays) -> Image:
    described = header["image"]
    pixels = read("pixels", None, None)
    return Image(
        pixels,
        described["pixel_size_nm"],
        str(described["name"]),
        tuple(map(str, described["notes"])),
        stack=unpack_stack(read, pixels.shape) if header["stack"] else None,
        second=Image(read("second/pixels", *pixels.shape), name=str(header["second"])) if "second" in header else None,
    )


def _unpack_truth(plain: dict[str, Any], read: Arrays) -> Truth:
    site = read("truth/site", None, kind="i")
    values = {name: float(value) for name, value in plain.items()}
    truth = Truth(values, site, read("truth/columns", len(site), 3))
    if "alpha1" not in values or set(site) != {A, B} or not np.isfinite(truth.columns).all():
        raise ValueError("truth")
    return truth


def _unpack_recipe(plain: dict[str, Any], image: Image) -> Recipe:
    recipe = Recipe.from_plain(plain, image)
    if recipe.example is not None and recipe.example not in EXAMPLES:
        raise InputError(f"There is no example {recipe.example[:30]!r}; choose from {', '.join(EXAMPLES)}.")
    return recipe
