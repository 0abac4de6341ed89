"""Point defects, dislocations, overlays and a crystal's own geometry; and what the cell is measured against."""

import json

import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from scipy.spatial import KDTree

import stemcore
from stemcore import MapSettings
from stemcore.cli import main
from stemcore.locate.given import columns_at
from stemcore.present.maps.finding import statements
from stemcore.present.maps.pictures import MapView, map_sheet
from tests.crystals import STRUCTURES, crystal
from tests.maps.scenes import lattice, mapped, numbers_in, recorded, small_scene
from tests.maps.test_patterns import CELL, IS_A, MIDDLE, PLACES, SCENE
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical


@pytest.fixture(scope="module")
def polar():
    return recorded(SCENE, PLACES + 0.8 * IS_A, IS_A)


def test_a_relaxed_film_has_dislocations_and_no_vacancies():
    scene = small_scene(side=25, jitter=0.1, wander=0.1)
    places, is_a = lattice(scene)
    sides = places.real < 0, places.real > 0
    image = recorded(
        scene, np.append(1.08 * places[sides[0]], places[sides[1]]), np.append(*(is_a[at] for at in sides))
    )
    maps = mapped(image)
    middle = (scene.size - 1) / 2
    layer, cores, *_ = (statement.text for statement in statements(maps.crystal))
    along_x, _, along_y, _, edge, _ = numbers_in(layer)
    assert "larger along x" in layer and "for x <" in layer and abs(edge - middle) < CELL
    assert [along_x, along_y] == pytest.approx([8, 8], abs=0.3)
    assert cores.startswith("Two misfit dislocations lie in the interface") and "19 px along y" in cores
    # The two lattices are half a cell out of step at 0.5 / 0.08 cells of the film from the middle.
    for core, side in zip(maps.crystal.dislocation_cores(), (-1, 1), strict=True):
        assert np.hypot(core.x - middle, core.y - middle - side * 6.5 * CELL) < 1.5 * CELL
        assert np.abs(core.burgers_cells).tolist() == [0, 1]
    for defect in maps.defects().itertuples():
        distances = [np.hypot(defect.x - core.x, defect.y - core.y) for core in maps.crystal.dislocation_cores()]
        assert defect.kind == "vacancy" and min(distances) < 3 * CELL  # the reach of one core
    known_fault(maps.defects().empty, "a dislocation's core is taken for a vacancy")


def test_point_defects_are_listed_marked_and_a_region(tmp_path, capsys):
    def at(*cells):
        return np.isclose(PLACES[:, None], CELL * np.array(cells)).any(axis=1)

    dim = at(-3.25 - 2.25j, 2.75 - 4.25j, 0.75 + 3.75j)
    vacant = at(3.25 + 1.25j)
    tifffile.imwrite(tmp_path / "frame.tif", recorded(SCENE, PLACES, IS_A, 1 - 0.5 * dim - vacant).pixels)
    regions = ["--region", "0,0,90,300", "--region", "defects"]
    assert main(["map", str(tmp_path / "frame.tif"), *regions, "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    result = json.loads((tmp_path / "out/result.json").read_text())
    maps = stemcore.load_analysis(tmp_path / "out/analysis.stemcore")
    found = maps.defects()
    table = pd.read_csv(tmp_path / "out/maps.csv")
    assert sorted(zip(found["site"], found["kind"], strict=True)) == [("A", "dim")] * 3 + [("B", "vacancy")]
    true = PLACES[dim | vacant] + MIDDLE * (1 + 1j)
    assert np.abs((found["x"] + 1j * found["y"]).to_numpy()[:, None] - true).min(axis=1).max() < 2
    assert (table["defect"] == "dim").sum() == 3 and len(result["defects"]) == 4
    count = (table["site"] == "A").sum()
    assert result["finding"].startswith(f"Point defects: 3 of {count} A columns ({300 / count:.2g}%) are about")
    means = {own["region"]: own for own in result["means"] if (own["quantity"], own["site"]) == ("height", "A")}
    assert means["2"]["columns"] == 3 and means["2"]["value"] / means["1"]["value"] == pytest.approx(0.5, abs=0.03)
    assert means["difference"]["value"] == pytest.approx(maps.difference("height", (0, 0, 90, 300), "defects").value)
    assert "2 less 1" in printed and "Mean over B columns" in printed and "lacking" not in printed
    assert "mislabelled" not in printed
    assert any(lines.paths.shape[:2] == (4, 17) for lines in map_sheet(maps.crystal, MapView("height")).pane.lines)


@pytest.mark.parametrize("name", ["dumbbells", "honeycomb"])
def test_geometry_is_no_displacement(name, monkeypatch):
    basis = {"dumbbells": [[1, 0], [1 / 3, 8**0.5 / 3]], "honeycomb": [[1, 0], [1 / 2, 3**0.5 / 2]]}[name]
    offset = {"dumbbells": (1 / 4, 1 / 4), "honeycomb": (0.36, 0.30)}[name]
    monkeypatch.setitem(STRUCTURES, name, (basis, offset, 3))
    maps = mapped(stemcore.Image(crystal(structure=name, spacing=30.0, b_height=0.7, width=0.1).pixels))
    assert maps.table()["displacement"].median() < 2 * 0.01 * 30  # the crystal's own disorder
    assert "mistilt" not in maps.finding() and len(maps.domains()) == 1
    assert "crystal_geometry" in [check.code for check in maps.checklist()]
    assert not maps.crystal.has("ratio", 0)
    known_fault("A's displacement is uniform" in maps.finding(), "disorder is named as a gradient")


@pytest.fixture(scope="module")
def bowed():
    stretched = PLACES + 0.04j * np.maximum(PLACES.imag, 0)
    return mapped(recorded(SCENE, stretched + 0.5j * CELL * np.cos(PLACES.real / 70), IS_A))


def test_a_reference_is_unstrained_however_planes_bow(bowed):
    rng = np.random.default_rng(seeded(0))
    for _ in range(6):
        corner = rng.uniform(10, 90, 2)
        sides = rng.permutation([rng.uniform(4, 7), 10.5]) * CELL
        reference = (*corner, *corner + sides)
        maps = bowed.with_settings(MapSettings(reference=reference))
        for name in ("strain_xx", "strain_yy", "strain_xy"):
            assert max(abs(maps.mean(name, reference, site=site).value) for site in "AB") < 1e-9
        assert maps.crystal.unstrained("ratio", 0) == pytest.approx(maps.mean("ratio", reference).value)


def test_the_finding_agrees_with_its_sites_profile(bowed):
    sentence = statements(bowed.crystal)[0].text
    assert sentence.startswith("The spacing of B columns is")
    a, b = (bowed.profile("spacing_2", 2, site=site) for site in "AB")
    assert numbers_in(sentence)[0] / 100 == pytest.approx(
        b["value"][9:14].mean() / b["value"][1:6].mean() - 1, abs=0.004
    )
    # A's planes lie half-way between B's, on one axis.
    apart = a.set_index("plane")["distance"] - b.set_index("plane")["distance"]
    assert np.nanmedian(apart / CELL) == pytest.approx(0.5, abs=0.06)
    table = bowed.table().query("site == 'A' and flags == ''")
    scatter = bowed.profile("height", 2).set_index("plane")["scatter"]
    assert np.nanmax(np.abs(scatter / table.groupby("cell_j")["height"].std() - 1)) < 1e-6


@pytest.mark.parametrize("shifted", [IS_A, ~IS_A], ids="AB")
def test_an_antipolar_shift_leaves_the_cell_alone(shifted):
    sense = np.sign(np.sin(np.pi * (np.floor(PLACES.real / CELL) + np.floor(PLACES.imag / CELL) + 0.5) / 2))
    table = mapped(recorded(SCENE, PLACES + shifted * sense * (0.7 - 0.7j), IS_A)).table()
    assert table.groupby("site")["spacing_1"].std().max() > 0.04 * CELL
    for name, level in (("ratio", 1), ("strain_xx", 0)):
        assert np.sqrt(np.nanmean(((table[name] - level) / table[f"{name}_sd"]) ** 2)) < 1.3


def test_rough_guesses_give_what_locating_gives(polar):
    located = stemcore.locate_columns(polar)
    rows = located.measured & (np.abs(located.positions - MIDDLE) < MIDDLE - 8).all(axis=1)
    guesses = located.positions[rows] + np.random.default_rng(seeded(0)).normal(0, 1.1, (rows.sum(), 2))
    given = columns_at(polar, located.site[rows], guesses)
    assert "were moved onto them" in given.notes[0] and given.measured.all()
    ours, theirs = (stemcore.map_crystal(polar, columns).table() for columns in (given, located))
    distances, nearest = KDTree(theirs[["x", "y"]]).query(ours[["x", "y"]])
    assert np.quantile(distances, 0.95) < 0.1
    assert (
        np.nanmax(
            np.abs(ours["displacement_x"] - theirs["displacement_x"][nearest].to_numpy()) / ours["displacement_x_sd"]
        )
        < 1
    )
    exact = columns_at(polar, located.site[rows], located.positions[rows])
    assert np.array_equal(exact.positions, located.positions[rows])


@pytest.mark.parametrize("ink", [255, 0])
def test_a_burnt_in_scale_bar_is_masked_and_named(polar, ink, tmp_path):
    picture = Picture.fromarray((30 + 200 * polar.pixels / polar.pixels.max()).astype(np.uint8))
    pen = ImageDraw.Draw(picture)
    pen.rectangle((20, 240, 110, 246), ink)
    pen.text((40, 212), "2 nm", ink, ImageFont.load_default(22))
    picture.save(tmp_path / "frame.png")
    image = stemcore.read_image(tmp_path / "frame.png")
    assert any(note.startswith("A scale bar is burnt in") for note in image.notes)
    assert image.overlay[np.asarray(picture) == ink].all() and not polar.overlay.any()
    maps = mapped(image)
    table = maps.table().query("site == 'A'")
    assert np.nanmax(np.abs(table["displacement_x"] - 0.8) / table["displacement_x_sd"]) < 4.5
    assert not [check for check in maps.checklist() if check.code == "saturated"]


def test_another_images_columns_are_refused_or_named(polar):
    columns = stemcore.locate_columns(polar)
    for other in (polar.pixels[:200], np.roll(polar.pixels, 9, axis=0), crystal(cells=(13, 13)).pixels):
        for use in (stemcore.map_crystal, stemcore.place_windows):
            with pytest.raises(stemcore.InputError, match="another image's"):
                use(stemcore.Image(other), columns)
    again = stemcore.map_crystal(recorded(SCENE, PLACES + 0.8 * IS_A, IS_A, seed=seeded(1)), columns)
    assert "other_image" in [check.code for check in again.checklist()]
    assert "other_image" not in [check.code for check in mapped(polar).checklist()]
