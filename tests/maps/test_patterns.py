"""The descriptions: on many fields with known errors, and on frames with one pattern each."""

import json

import numpy as np
import pytest

from stemcore import MapSettings
from stemcore.maps.antipolar import find_slip
from stemcore.maps.patterns.compare import describe
from stemcore.present.maps.finding import statements
from stemcore.present.maps.pictures import MISTILT_KEY, MapView, map_sheet
from stemcore.present.maps.tables import pattern_records
from stemcore.store.exports import exports
from tests.maps import scenes
from tests.maps.scenes import lattice, mapped, numbers_in, recorded, small_scene
from tests.maps.test_domains import ACROSS, CELLS, DOWN, OWN, SMOOTH, noisy
from tests.measure import scans
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical
SCENE = small_scene()
PLACES, IS_A = lattice(SCENE)
MIDDLE = (SCENE.size - 1) / 2
CELL = SCENE.spacing
ABOUT = ACROSS - 8.5 + 1j * (DOWN - 8.5)


def described(subject, true, rng, by_row=0.0):
    parts = {"displacement": (np.real(true), np.imag(true)), "spacing": (24 + true, 24), "height": (5 + true,)}
    return describe(subject, 0, OWN, [noisy(part, rng, by_row) for part in parts[subject]])


@pytest.mark.parametrize("subject", ["displacement", "spacing", "height"])
@pytest.mark.parametrize("by_row", [0.0, 0.3])
def test_errors_and_disorder_alone_are_uniform(subject, by_row):
    rng = np.random.default_rng(seeded(0))
    found = [described(subject, 0.3 * rng.standard_normal(len(CELLS)), rng, by_row).kind for _ in range(20)]
    assert found.count("uniform") >= 19


@pytest.mark.parametrize("subject", ["displacement", "spacing", "height"])
def test_random_patches_have_no_walls_planes_or_vortices(subject):
    rng = np.random.default_rng(seeded(0))
    fields = (SMOOTH @ rng.standard_normal((len(CELLS), 2)) @ (0.5, 0.5j) for _ in range(20))
    found = [described(subject, field if subject == "displacement" else field.real, rng).kind for field in fields]
    assert sum(kind not in ("none", "gradient") for kind in found) <= 4  # at one in twenty, more has a chance of 0.3%


@pytest.mark.parametrize(
    ("subject", "true", "kind"),
    [
        ("height", ABOUT.real / 10, "gradient"),
        ("height", 2 * np.exp(-(abs(ABOUT) ** 2) / 40), "gradient"),
        ("height", np.tanh(ABOUT.real / 4), "gradient"),
        ("height", 1.0 * (DOWN == 6), "plane"),
        ("height", ABOUT.real / 10 + (DOWN > 10), "layer"),
        ("height", 0.5 * np.cos(2 * np.pi * ACROSS / 3.4), "modulation"),
        ("spacing", 0.6 * ((ABOUT * np.exp(0.4j)).real > 1), "layer"),
        ("spacing", -0.6 * (abs(DOWN - 7) < 3), "layer"),
        ("displacement", (1 + 1j) * ABOUT.imag / 10, "gradient"),
        ("displacement", np.exp(1j * ACROSS / 3), "texture"),
        ("displacement", np.tanh(ABOUT.real / 1.5), "domains"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_description_is_named(subject, true, kind):
    assert described(subject, true, np.random.default_rng(seeded(0))).kind == kind


@pytest.mark.parametrize(
    ("field", "winding", "curl", "divergence"),
    [(1j * ABOUT, 1, 1, 0), (-1j * ABOUT, 1, -1, 0), (-ABOUT, 1, 0, -1), (ABOUT.conj(), -1, 0, 0)],
    ids=["clockwise", "anticlockwise", "sink", "antivortex"],
)
def test_a_core_has_its_place_and_its_winding(field, winding, curl, divergence):
    found = described("displacement", field / abs(ABOUT), np.random.default_rng(seeded(0)))
    assert found.kind == "texture"
    (core,) = found.cores
    assert np.hypot(core.x - 8.5 * 24, core.y - 8.5 * 24) < 24 / 4
    assert core.winding == winding
    assert np.round(np.array([core.curl, core.divergence]) * 24).tolist() == [curl, divergence]


def test_an_antipolar_pattern_that_slips_has_a_translation_boundary():
    rng = np.random.default_rng(seeded(0))

    def slip(planes):
        return find_slip(OWN, np.sin(np.pi * (planes + 0.5) / 2) + 0.1 * rng.standard_normal(len(planes)))

    found = slip(DOWN - (DOWN > 9))
    assert abs(found.y / 24 - 9.5) <= 1 and found.along_deg % 180 == pytest.approx(0)
    assert found.share == pytest.approx(0.25, abs=0.02)
    assert slip(DOWN) is None and slip(DOWN * 4 / 4.6) is None


@pytest.mark.parametrize("kind", scenes.KINDS)
def test_a_random_scene_of_each_kind(kind):
    drawn = scenes.random_scene(len(scenes.KINDS) * seeded(0) + scenes.KINDS.index(kind))
    maps = mapped(drawn.image)
    assert maps.finding().count(". ") <= 2
    pattern = json.loads(exports(maps.crystal)["result.json"]())["pattern"]
    known_fault(scenes.is_named_rightly(drawn, pattern), "some scenes are misnamed")


def test_a_uniform_displacement_is_first_of_all_a_mistilt():
    maps = mapped(recorded(SCENE, PLACES + 0.3j * IS_A, IS_A, 1 + PLACES.real / 1000))
    first, second, *_ = (statement.text for statement in statements(maps.crystal))
    assert (
        first.startswith("A uniform displacement cannot be told from a mistilt") and "(down), uniform within" in first
    )
    assert abs(numbers_in(first)[0] - 0.3) < 2 * numbers_in(first)[1]
    assert "rises steadily" in second and "going right, as with thickness" in second
    sheet = map_sheet(maps.crystal, MapView())
    assert sheet.key.labels[0].text == MISTILT_KEY
    assert all(np.ptp(patches.colours) == 0 for patches in sheet.pane.patches)
    assert "mistilt" not in maps.with_settings(MapSettings(less="mean")).finding()


def test_one_wide_gap_and_one_dim_plane():
    dim = np.abs(PLACES.imag + 3.25 * CELL) < 1
    maps = mapped(recorded(SCENE, PLACES + 0.1j * CELL * (PLACES.imag > 2 * CELL), IS_A, 1 - 0.3 * dim))
    gap, plane, *_ = (statement.text for statement in statements(maps.crystal))
    assert gap.startswith("One gap between B planes, at y =") and "wider" in gap
    assert plane.startswith("One plane of A columns, at y =") and "dimmer" in plane
    for sentence, y, size in ((gap, 1.8, 10), (plane, -3.25, 30)):
        where, found, reach = numbers_in(sentence)
        assert abs(where - MIDDLE - y * CELL) < CELL / 4 and abs(found - size) < 2 * reach


def test_a_vortex_is_no_three_domains():
    about = PLACES - CELL
    maps = mapped(recorded(SCENE, PLACES + IS_A * 1j * about / np.maximum(abs(about), 3 * CELL), IS_A))
    first = statements(maps.crystal)[0].text
    assert "form a vortex about" in first and "), clockwise on the screen, with winding number +1" in first
    assert np.abs(np.subtract(numbers_in(first)[1:3], (MIDDLE + CELL, MIDDLE))).max() < CELL / 3
    assert len(maps.domains()) == 1
    core = (MIDDLE - 0.5 * CELL, MIDDLE - 1.5 * CELL, MIDDLE + 2.5 * CELL, MIDDLE + 1.5 * CELL)
    for name, true in (("curl", 2 / (3 * CELL)), ("divergence", 0)):
        assert abs(maps.mean(name, core).value - true) < 4 * maps.mean(name, core).sd


def test_a_particle_has_a_thickness_and_no_vacancy():
    scene = small_scene(side=21, contamination=0.0)
    places, is_a = lattice(scene)
    inside = is_a & (abs(places) < 9 * CELL)
    maps = mapped(recorded(scene, places[inside], is_a[inside], np.sqrt(1 - (abs(places[inside]) / 9.1 / CELL) ** 2)))
    assert {record["kind"] for record in pattern_records(maps.crystal) if record["quantity"] == "height"} == {
        "gradient"
    }
    assert "as with thickness" in maps.finding()
    for defect in maps.defects().itertuples():
        from_middle = np.hypot(defect.x - (scene.size - 1) / 2, defect.y - (scene.size - 1) / 2)
        assert defect.kind == "dim" and from_middle > 8 * CELL
    known_fault(maps.defects().empty, "the faint columns of a particle's rim are called dim")


def test_a_scan_that_stretches_a_band_is_no_layer():
    drawn = recorded(
        small_scene(side=19, creep=0.6, wave=0.4, settling=1.0, vibration=0.2), *lattice(small_scene(side=19))
    )
    maps = mapped(drawn)
    assert {record["kind"] for record in pattern_records(maps.crystal)} == {"uniform"}
    assert "which the scan's distortion can give" in maps.finding()


@pytest.mark.parametrize(("boundary", "axis"), [(0.0, "x"), (90.0, "y")])
def test_a_film_along_a_raw_scan_s_axis_is_a_layer_and_c_is_its_growth_direction(boundary, axis):
    scene = scans.raw_scene(seeded(0), film=0.04, boundary=boundary)
    maps = scans.mapped(scene, seeded(0))[0]
    (sentence,) = [own.text for own in statements(maps.crystal) if "spacing" in own.text]
    known_fault(f"larger along {axis} for {axis} >" in sentence, "a raw scan's own strain hides a film of 4%")
    size, reach, place = numbers_in(sentence)[:3]
    assert abs(size - 4) < 2 * reach and abs(place - scene.size / 2) < 1.5 * scene.spacing
    assert ("unless the drift" in sentence) == (axis == "y")
    substrate, film, _, _ = scans.film_regions(scene)
    assert maps.difference("ratio", substrate, film).low > 0
