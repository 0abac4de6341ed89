"""Real images measured twice: as successive frames of one area, and as one frame that is turned or cropped."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import stemcore
from benchmarks.common import public_data
from stemcore import Image, Maps
from stemcore.locate.geometry import cell_size
from stemcore.runtime.arrays import Floats, Ints
from tests.measure.frames import rms

_REPEATED = ("STO_ABF_repeats.tif", "WSe2_repeats.tif")
_FRAMES = 3
_COMPARED = ("displacement_x", "displacement_y", "spacing_1", "spacing_2", "strain_xx", "strain_yy", "height")
_CROP = (3, 5)  # px from the left and from the top
Change = tuple[Callable[[Floats], Floats], Callable[[Floats, tuple[int, ...]], Floats]]  # of pixels; back, of x and y
_CHANGES: dict[str, Change] = {
    "mirrored": (lambda pixels: pixels[:, ::-1], lambda xy, shape: xy * (-1, 1) + (shape[1] - 1, 0)),
    "transposed": (lambda pixels: pixels.T, lambda xy, _: xy[:, ::-1]),
    "cropped": (lambda pixels: pixels[_CROP[1] :, _CROP[0] :], lambda xy, _: xy + _CROP),
}


def repeated_maps(name: str) -> list[Maps]:
    path = public_data() / "specimens" / name
    images = [stemcore.read_image(path, frame=frame, invert="ABF" in name) for frame in range(_FRAMES)]
    return [stemcore.map_crystal(image, stemcore.locate_columns(image)) for image in images]


def matched(first: pd.DataFrame, second: pd.DataFrame, cell: float) -> tuple[Ints, Ints]:
    """Pair the rows of two frames' tables, following a drift of less than half a cell."""
    points = first[["x", "y"]].to_numpy()
    others = second[["x", "y"]].to_numpy()
    in_a = (first["site"] == "A").to_numpy()
    others_in_a = others[second["site"] == "A"]
    drift = np.median(others_in_a[KDTree(others_in_a).query(points[in_a])[1]] - points[in_a], axis=0)
    distances, nearest = KDTree(others).query(points + drift)
    is_pair = (distances < cell / 4) & (first["site"].to_numpy() == second["site"].to_numpy()[nearest])
    return np.flatnonzero(is_pair), nearest[is_pair]


def _scores(tables: list[pd.DataFrame], quantity: str, cell: float) -> list[float]:
    """Return the differences between successive frames' columns, over their stated errors."""
    scores: list[float] = []
    for first, second in itertools.pairwise(tables):
        rows, other_rows = matched(first, second, cell)
        values, sds = first[[quantity, f"{quantity}_sd"]].to_numpy()[rows].T
        other_values, other_sds = second[[quantity, f"{quantity}_sd"]].to_numpy()[other_rows].T
        pair = (values - other_values) / np.hypot(sds, other_sds)
        scores.extend(pair[np.isfinite(pair)])
    return scores


def _relative_heights(maps: Maps) -> pd.DataFrame:
    """Tabulate A's heights without their common level, which the frames misjudge alike."""
    heights = maps.crystal.field("height", 0).unshared
    x, y = heights.points.T
    median = np.median(heights.values)
    relative = {"height": heights.values / median, "height_sd": heights.sds / median}
    return pd.DataFrame({"site": "A", "x": x, "y": y, **relative})


def repeats() -> Iterator[str]:
    for name in _REPEATED:
        frames = repeated_maps(name)
        cell = float(cell_size(frames[0].crystal.survey.columns.lattice_vectors_px))
        tables = [maps.table() for maps in frames]
        scores = {quantity: _scores(tables, quantity, cell) for quantity in _COMPARED}
        scores["height over the median"] = _scores([_relative_heights(maps) for maps in frames], "height", cell)
        yield f"{name}, difference over stated error: " + ", ".join(f"{q} {rms(z):.2f}" for q, z in scores.items())
        for quantity in _COMPARED:
            means = [maps.mean(quantity) for maps in frames]
            yield f"  mean {quantity}: " + ", ".join(
                f"{mean.value:.4g} ± {mean.high - mean.value:.2g}" for mean in means
            )


def public_images() -> Iterator[tuple[Path, Image]]:
    """Yield every public image of a specimen that can be read."""
    for folder in ("pmn", "images", "crystals", "specimens"):
        for path in sorted((public_data() / folder).iterdir()):
            if path.suffix not in (".json", ".csv", ".RData"):
                frame = 0 if path.name in _REPEATED else None
                yield path, stemcore.read_image(path, frame=frame, invert="ABF" in path.name)


def _measured(pixels: Floats) -> pd.DataFrame:
    image = Image(np.ascontiguousarray(pixels))
    maps = stemcore.map_crystal(image, stemcore.locate_columns(image))
    is_unflagged = maps.crystal.survey.measurement.is_unflagged
    return maps.table()[is_unflagged]


def moves(pixels: Floats, usual: pd.DataFrame, change: Change) -> tuple[float, float]:
    """Return how far a change of the image moves its unflagged columns' positions and heights, in rms sds."""
    changed, back = change
    other = _measured(changed(pixels))
    values = np.column_stack([back(other[["specimen_x", "specimen_y"]].to_numpy(), pixels.shape), other["height"]])
    points = usual[["specimen_x", "specimen_y"]].to_numpy()
    distances, nearest = KDTree(values[:, :2]).query(points)
    scores = (values[nearest] - usual[["specimen_x", "specimen_y", "height"]].to_numpy()) / usual[
        ["specimen_x_sd", "specimen_y_sd", "height_sd"]
    ].to_numpy()
    is_same_column = distances < np.median(KDTree(points).query(points, k=[2])[0]) / 3
    return rms(scores[is_same_column, :2]), rms(scores[is_same_column, 2])


def turned_and_cropped() -> Iterator[str]:
    for path, image in public_images():
        try:
            usual = _measured(image.pixels)
            found = {name: moves(image.pixels, usual, change) for name, change in _CHANGES.items()}
        except stemcore.InputError as error:
            yield f"{path.name}: refused: {error}"
            continue
        yield f"{path.name}, positions and heights: " + "; ".join(
            f"{name} {position:.2f}, {height:.2f}" for name, (position, height) in found.items()
        )
