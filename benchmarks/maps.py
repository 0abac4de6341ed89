"""How near the maps come to the truth, and how often their intervals hold it."""

import itertools
import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import stemcore
from benchmarks.common import has_layers, public_data
from stemcore import Image, Maps, MapSettings, Scene
from stemcore.data.truth import Truth
from stemcore.present.maps.tables import pattern_records
from stemcore.simulate.scene import ALL_FAULTS, EXAMPLES, PURE
from tests.maps import scenes
from tests.maps.truths import true_table, wall_misses

_GROUPS = {
    "displacement": ("displacement_x", "displacement_y"),
    "spacing": ("spacing_1", "spacing_2"),
    "strain": ("strain_xx", "strain_yy", "strain_xy"),
}
_FEW = 20  # frames
_FIRST_SCENE = 6000  # the tests use the first few, and thresholds were set on the first 240


def _frames(scene: Scene, count: int) -> Iterator[tuple[Maps, Truth]]:
    for seed in range(count):
        image, truth = stemcore.simulate_image(scene, seed=seed)
        yield stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1), truth


def _score_columns(maps: Maps, true: pd.DataFrame, scores: dict[tuple[str, str], list[float]]) -> None:
    tables = {"columns": maps.table(), "smoothed": maps.with_settings(MapSettings(smooth=True)).table()}
    for (kind, table), (group, names) in itertools.product(tables.items(), _GROUPS.items()):
        errors = (table[list(names)] - true[list(names)]).to_numpy()
        sds = table[[f"{n}_sd" for n in names]].to_numpy()
        known = np.isfinite(errors)
        scores[group, f"{kind} %"].append(100 * np.mean(np.abs(errors[known]) < 1.96 * sds[known]))
        scores[group, f"{kind} sd"].append(np.mean(sds[known]))
        scores[group, f"{kind} rms"].append(np.sqrt(np.mean(errors[known] ** 2)))


def _score_means(maps: Maps, true: pd.DataFrame, scores: dict[tuple[str, str], list[float]]) -> None:
    true = true[true["site"] == "A"]
    edges = np.linspace(0, maps.image.shape[0], 4)
    for group, names in _GROUPS.items():
        planes = []
        regions = []
        widths = []
        for name in names:
            known = true[maps.crystal.averaged(name, 0).defined]
            for vector, index in ((1, "cell_i"), (2, "cell_j")):
                profile = maps.profile(name, vector)
                means = known.groupby(index)[name].mean().to_numpy()
                planes += list((profile["low"] < means) & (means < profile["high"]))
            for (x0, x1), (y0, y1) in itertools.product(itertools.pairwise(edges), repeat=2):
                inside = known[known["x"].between(x0 - 0.5, x1 - 0.5) & known["y"].between(y0 - 0.5, y1 - 0.5)]
                found = maps.mean(name, (x0, y0, x1, y1))
                regions.append(found.low < inside[name].mean() < found.high)
                widths.append(found.sd)
        scores[group, "planes %"].append(100 * float(np.mean(planes)))
        scores[group, "regions sd"].append(float(np.mean(widths)))
        scores[group, "regions %"].append(100 * float(np.mean(regions)))


def coverage() -> Iterator[str]:
    crystals = {"relaxor": (ALL_FAULTS, 100), "pure": (PURE, 100), "wall": (EXAMPLES["wall"], _FEW)}
    for label, (scene, count) in crystals.items():
        scores: dict[tuple[str, str], list[float]] = defaultdict(list)
        split = 0
        banded = 0
        for maps, truth in _frames(scene, count):
            true = true_table(maps, truth)
            _score_columns(maps, true, scores)
            _score_means(maps, true, scores)
            split += len(maps.domains()) > 1
            banded += has_layers(maps)
        yield f"{label}: of {count} frames, {split} have more than one domain and {banded} a layer or an odd plane"
        for group in _GROUPS:
            yield f"  {group}: " + ", ".join(
                f"{kind} {np.mean(found):.3g} ({np.std(found) / np.sqrt(count):.1g})"
                for (of, kind), found in scores.items()
                if of == group
            )


def walls() -> Iterator[str]:
    wall = EXAMPLES["wall"]
    crystals = {
        "180°, along the rows": replace(wall, wall=180.0, boundary=90.0),
        "180°, across the rows": replace(wall, wall=180.0, polar_angle=90.0, boundary=0.0),
        "90°": wall,
        "90°, of 0.25 px": replace(wall, polar=0.25),
        "180°, in the relaxor": replace(ALL_FAULTS, polar=1.0, wall=180.0, boundary=70.0),
        "90°, in the relaxor": replace(ALL_FAULTS, polar=1.0, wall=90.0, boundary=45.0),
    }
    for label, scene in crystals.items():
        worst = [wall_misses(maps, scene).max() for maps, _ in _frames(scene, _FEW // 2) if len(maps.domains()) == 2]
        yield (
            f"{label}: two domains in {len(worst)} of {_FEW // 2}; the whole wall is within a cell in "
            f"{np.sum(np.less_equal(worst, 1))}, and at worst {max(worst, default=np.nan):.1f} cells out"
        )


def descriptions() -> Iterator[str]:
    right: dict[str, list[bool]] = defaultdict(list)
    for seed in range(_FIRST_SCENE, _FIRST_SCENE + 300):
        drawn = scenes.random_scene(seed)
        pattern = pattern_records(scenes.mapped(drawn.image).crystal)
        right[drawn.kind].append(scenes.is_named_rightly(drawn, pattern))
        if not right[drawn.kind][-1]:
            named = [" ".join(found.values()) for found in pattern if found["kind"] != "uniform"]
            yield f"scene {seed}, {drawn.subject} {drawn.kind} ({drawn.how}): {', '.join(named) or 'uniform'}"
    yield ", ".join(f"{kind} {sum(own)} of {len(own)}" for kind, own in right.items())
    yield f"{np.mean(np.concatenate(list(right.values()))):.1%} are named rightly"


def references() -> Iterator[str]:
    """Check that a reference's mean strain is zero, on planes that bow by a cell and a half."""
    scene = scenes.small_scene(side=31)
    rng = np.random.default_rng(0)
    places, is_a = scenes.lattice(scene)
    maps = scenes.mapped(scenes.recorded(scene, places + 0.75j * scene.spacing * np.cos(places.real / 110), is_a))
    worst: list[float] = []
    while len(worst) < 100:
        x0, y0, x1, y1 = np.sort(rng.uniform(0, scene.size, (2, 2)), axis=0).ravel().tolist()
        region = x0, y0, x1, y1
        if (
            min(own.inside(region).sum() for own in maps.crystal.survey.sites) >= 30
            and min(np.subtract(region[2:], region[:2])) > 2 * scene.spacing
        ):
            referred = maps.with_settings(MapSettings(reference=region))
            means = [referred.mean(name, region, site=site) for name in _GROUPS["strain"] for site in "AB"]
            worst.append(max(abs(mean.value) for mean in means))
    yield f"of {len(worst)} references, the largest mean strain is {100 * max(worst):.1g}%"


def findings() -> Iterator[str]:
    for path in sorted(path for folder in ("images", "crystals") for path in (public_data() / folder).iterdir()):
        try:
            image = stemcore.read_image(path, invert="ABF" in path.name)
            yield f"{path.name}: {stemcore.map_crystal(image, stemcore.locate_columns(image)).finding()}"
        except stemcore.InputError as error:
            yield f"{path.name}: refused: {error}"


def multislice() -> Iterator[str]:
    pixels = np.load(public_data() / "frames/multislice_pmn.npy")
    for dose in (None, 300, 30):
        noisy = pixels if dose is None else np.random.default_rng(0).poisson(dose * pixels)
        image = Image(noisy, 0.0162)
        domains = stemcore.map_crystal(image, stemcore.locate_columns(image)).domains()
        found = ", ".join(
            f"{16.2 * row.displacement_y:+.2f} (sd {16.2 * row.displacement_y_sd:.2f})" for row in domains.itertuples()
        )
        yield f"{f'{dose} electrons a pixel' if dose else 'no noise'}: y displacements of {found} pm"


def public_images() -> Iterator[str]:
    entries = json.loads((public_data() / "manifest.json").read_text())
    for entry in [entry for entry in entries if entry["kind"].startswith("perovskite")]:
        image = stemcore.read_image(public_data() / entry["file"], invert=entry["kind"].endswith("abf"))
        maps = stemcore.map_crystal(image, stemcore.locate_columns(image, roi=entry["roi"]))
        table = maps.with_settings(MapSettings(less="mean")).table().query("site == 'A'")
        x, y = (np.mean(table[name].abs() > 1.96 * table[f"{name}_sd"]) for name in _GROUPS["displacement"])
        yield (
            f"{entry['file']}: {maps!r}; outside their interval about the mean: {x:.1%} in x, {y:.1%} in y; "
            f"{sum(check.severity != 'note' for check in maps.checklist())} warnings"
        )
