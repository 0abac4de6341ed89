"""Shapes, oxygen, order in space and atoms, each against a specimen whose values are known."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import stats

import stemcore
from stemcore import InputError, Question
from stemcore.cli import main
from stemcore.maps.correlation import correlation_of
from stemcore.maps.counting import count_atoms
from stemcore.maps.field import Z_95, Field
from stemcore.maps.spectrum import Gridded
from stemcore.store.exports import exports
from tests.maps import specimens
from tests.maps.scenes import lattice, mapped, small_scene
from tests.maps.test_domains import CELLS, OWN, SMOOTH, noisy
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical
SCENE = small_scene()


def said(maps):
    result = json.loads(exports(maps.crystal)["result.json"]())
    return " ".join([result["finding"], *result["further"], *(check["text"] for check in result["checks"])])


@pytest.mark.parametrize("turned", [False, True])
def test_each_columns_ellipse_is_recovered_whichever_way_the_scan_ran(turned):
    specimen = specimens.shaped(seeded(0), scene=SCENE)
    if turned:
        places = specimen.places.imag + 1j * specimen.places.real
        angles = 90 - specimen.true["angle_deg"]
        specimen = specimens.Specimen(
            stemcore.Image(specimen.image.pixels.T), places, specimen.true | {"angle_deg": angles}
        )
    maps = mapped(specimen.image)
    table = maps.table().query("site == 'A' and flags == ''")
    true = specimen.at(table, "ellipticity")
    assert np.std(table["ellipticity"] - true) < true.std() * 2 / 3
    assert np.mean(abs(table["ellipticity"] - true) < Z_95 * table["ellipticity_sd"]) > 0.85
    turns = (table["angle_deg"] - specimen.at(table, "angle_deg") + 90) % 180 - 90
    assert np.median(abs(turns[true > 1.15])) < 8 and "A's ellipses" in said(maps)
    assert "A's ellipses differ" in said(maps) and "widths" not in said(maps)


def test_an_astigmatic_probe_is_named_and_makes_no_variation():
    maps = mapped(specimens.shaped(seeded(1), 1.0, scene=SCENE).image)
    table = maps.table().query("site == 'A' and flags == ''")
    assert table["ellipticity"].std() < table["ellipticity_sd"].median() and "differ from column" not in said(maps)
    assert abs(table["ellipticity"].iloc[0] - SCENE.ellipticity) < 0.04
    assert "All columns share an ellipticity" in said(maps)


def test_a_wider_column_has_more_intensity(tmp_path):
    specimen = specimens.shaped(seeded(2), 1.0, 1.25, SCENE)
    maps = mapped(specimen.image)
    table = maps.table().query("site == 'A' and flags == ''")
    fits = [stats.linregress(np.log(specimen.at(table, name)), np.log(table[name])) for name in ("width", "intensity")]
    assert all(fit.slope > 10 * fit.stderr for fit in fits)
    maps.save(tmp_path / "a.stemcore")
    pd.testing.assert_frame_equal(stemcore.load_analysis(tmp_path / "a.stemcore").table(), maps.table())
    slope = stemcore.relate(maps, Question("displacement_x", "width"), draws=40, seed=seeded(0)).draws("slope")
    assert abs(slope.mean()) < 4 * slope.std()
    known_fault(all(abs(fit.slope - 1) < 0.25 for fit in fits), "heights stand in for part of the widths' variation")


def test_two_detectors_give_the_tilts_and_the_bond_angles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    specimen = specimens.tilted_pair(seeded(0))
    channels = np.array([specimen.image.pixels, 9000 - specimen.image.second.pixels], np.float32)
    tifffile.imwrite("a.tif", channels, imagej=True, metadata={"axes": "CYX", "Labels": ["HAADF", "ABF"]})
    assert main(["map", "a.tif", "--with", "ABF", "--no-report", "--out", "out"]) == 0
    maps = stemcore.load_analysis("out/analysis.stemcore")
    profile, true = specimens.tilt_profile(specimen, maps)
    assert np.sqrt(np.mean((profile["value"] - true) ** 2)) < 0.5 and "octahedra tilt" in maps.finding()
    table = maps.table().assign(true=specimen.at(maps.table(), "tilt")).query("true == 5")
    # The half degree of a tilt is twice that in the bond angle, and 0.13 px at the end of a bond of 15 px.
    assert table.query("site == 'C'")["bond_angle_deg"].mean() == pytest.approx(170, abs=1)
    assert abs(table.query("site == 'B'")["tilt_deg"].mean()) < 1
    assert table.query("site == 'C'")["displacement"].mean() == pytest.approx(15 * np.tan(np.radians(5)), abs=0.13)
    both = maps.mean("height")
    alone = mapped(replace(specimen.image, second=None)).mean("height")
    assert abs(both.value - alone.value) < 4 * np.hypot(both.sd, alone.sd)  # the heights are the first detector's
    assert "with dark columns" in " ".join(maps.image.notes) and maps.image.second is not None
    names = {}
    exec(maps.crystal.recipe.python(maps.settings, "map").rpartition("columns =")[0], names)
    assert np.array_equal(names["image"].second.pixels, maps.image.second.pixels)
    known_fault(both.value == pytest.approx(alone.value, rel=0.01), "a second detector moves the first's mean height")


def test_another_scan_is_no_second_detector(small):
    image = small[0]
    for other, message in ((image.pixels[:-5], "pixels"), (np.roll(image.pixels, 10, axis=0), "do not lie on")):
        with pytest.raises(InputError, match=message):
            image.with_second(stemcore.Image(other))


def test_dumbbells_have_a_length_and_an_angle():
    scene = replace(SCENE, side=11, spacing=32.0)
    rng = np.random.default_rng(seeded(0))
    places, is_a = lattice(scene, rng)
    centres = places[is_a & specimens.in_view(scene, places)]
    both = np.concatenate([centres, centres + 11 * np.exp(1j * np.radians(20))])
    signal = specimens.rendered(scene, both, np.repeat([3000.0, 2400], len(centres)), np.full(len(both), 2.6))[0]
    maps = mapped(specimens.recorded(scene, signal, rng))
    assert maps.mean("separation").value == pytest.approx(11, abs=0.15) and "dumbbells" in said(maps)
    assert maps.mean("pair_angle_deg").value == pytest.approx(20, abs=1)


def test_a_faint_modulation_is_named_with_its_period():
    maps = mapped(specimens.modulated(seeded(2), 0.1, scene=SCENE).image)
    (mode,) = json.loads(exports(maps.crystal)["result.json"]())["modes"]
    assert (mode["quantity"], mode["site"]) == ("displacement_x", "A") and "with a period of" in maps.finding()
    assert mode["period_cells"] == pytest.approx(3.3, abs=0.1)
    assert abs(mode["amplitude"] - 0.1) < 4 * mode["amplitude_sd"] < 0.05
    table = maps.table().query("site == 'A'")
    steps = table[["cell_i", "cell_j"]].to_numpy() - (mode["cell_i"], mode["cell_j"])
    wave = np.cos(2 * np.pi * steps @ (mode["q_1"], mode["q_2"]) + np.radians(mode["phase_deg"]))
    assert pd.Series(wave, table.index).corr(table["displacement_x"]) > 0.5
    assert maps.modes("height").empty


def test_a_correlation_length_is_found_without_the_errors():
    maps = mapped(specimens.patchy(seeded(0), sd=0.12, scene=SCENE).image)
    found = maps.correlation("displacement_x")
    assert maps.modes("displacement_x").empty
    assert found.measured[1] < found.corrected[1] < 1
    known_fault(found.low < 3 * SCENE.spacing < found.high, "a small frame's correlation length can be too long")


def test_the_interval_of_a_correlation_length_holds():
    rng = np.random.default_rng(seeded(0))
    fields = [noisy(0.2 * SMOOTH @ rng.standard_normal(len(CELLS)), rng) for _ in range(40)]
    found = [correlation_of(Gridded.of(OWN, field)) for field in fields]
    covered = [own.low < 4 * 24 < own.high for own in found]  # four cells of 24 px
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / len(covered))


def test_atoms_are_counted_out_to_a_rim_in_vacuum(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    specimen = specimens.particle(seeded(0), background=0.0)
    np.save("a.npy", specimen.image.pixels)
    assert main(["map", "a.npy", "--count", "--out", "out"]) == 0
    table = pd.read_csv("out/maps.csv")
    maps = stemcore.load_analysis("out/analysis.stemcore")
    assert len(table) > 0.95 * len(specimen.places) and np.mean(table["count"] == specimen.at(table, "count")) > 0.95
    assert table["count_probability"].between(0.3, 1).all() and "1 to 10 atoms" in maps.finding()
    assert maps.with_settings(stemcore.MapSettings(thinnest=3)).table()["count"].min() == 3


def test_no_atoms_are_counted_without_steps():
    rng = np.random.default_rng(seeded(0))
    points = 20.0 * np.indices((12, 12)).reshape(2, -1).T
    for values, cause in ((rng.uniform(1, 10, 144), "no steps"), (points[:, 0] / 20, "smooth thickness")):
        noisy = values + rng.normal(0, 0.1, 144)
        assert cause in count_atoms(Field(noisy, np.zeros((8, 144)), np.ones(144), points), None)


def test_a_border_of_zeros_is_masked_and_a_vacuum_is_not(small):
    y, x = np.indices(small[0].shape)
    assert stemcore.Image(np.where(x + y < 60, 0, small[0].pixels)).masked[0, 0]
    signal = np.floor(500 * np.exp(-((x - 130) ** 2 + (y - 130) ** 2) / 1500))
    assert not stemcore.Image(signal).masked.any()
