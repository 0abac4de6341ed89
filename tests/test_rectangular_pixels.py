"""Pixels with two sizes, from the file to the exports."""

import pickle
import re
import struct
from dataclasses import replace
from types import SimpleNamespace

import ase.io
import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure

import stemcore
from stemcore import InputError
from stemcore.data.pixels import sizes_of, typed_pixel_size
from stemcore.infer.variables import variables_of
from stemcore.locate.edits import add_site, remove_site
from stemcore.present.plots.microscope import microscope_views
from tests.crystals import turning
from tests.read.writers import WORDS, save_berkeley, save_mrc, save_signal
from tests.rectangular import CELL, SHIFT, WIDTHS, cubic, mapped, perovskite, scanned, transposed
from tests.seeds import seeded

SIZES = (16.0, 24.0)  # pm
IN_NM = (0.016, 0.024)
ELLIPSE = np.diag([1.1, 1 / 1.1]) @ turning(np.radians(30))


@pytest.fixture(scope="module")
def maps():
    return mapped(cubic(SIZES, np.random.default_rng(seeded(0)), ellipse=ELLIPSE))


def assert_holds(mean, true):
    assert mean.value == pytest.approx(true, abs=4.5 * mean.sd)


def test_every_reader_keeps_both_sizes(tmp_path):
    tifffile.imwrite(tmp_path / "imagej.tif", WORDS, imagej=True, resolution=(62.5, 1 / 0.024), metadata={"unit": "nm"})
    tags = [(65003, "s", 0, "pm"), (65004, "s", 0, "pm"), (65009, "d", 1, 16.0), (65010, "d", 1, 24.0)]
    tifffile.imwrite(tmp_path / "dm.tif", WORDS, extratags=tags)
    tifffile.imwrite(tmp_path / "a.ome.tif", WORDS, metadata={"PhysicalSizeX": 16e-6, "PhysicalSizeY": 24e-6})
    save_signal(tmp_path / "a.hspy", WORDS, scales=(0.024, 0.016))
    save_signal(tmp_path / "x_first.hspy", WORDS, scales=IN_NM, names="xy")
    save_berkeley(tmp_path / "a.emd", WORDS, (("y", 0.024, "[n_m]"), ("x", 0.016, "[n_m]")))
    save_mrc(tmp_path / "a.mrc", WORDS, angstroms=0.16)
    content = bytearray((tmp_path / "a.mrc").read_bytes())
    struct.pack_into("<f", content, 44, 0.24 * len(WORDS))
    (tmp_path / "a.mrc").write_bytes(content)
    for path in tmp_path.iterdir():
        assert sizes_of(stemcore.read_image(path).pixel_size_nm) == pytest.approx(IN_NM), path.name

    save_signal(tmp_path / "b.hspy", WORDS, scales=IN_NM)
    with pytest.raises(InputError, match="not frames of one stack"):
        stemcore.read_image([tmp_path / "a.hspy", tmp_path / "b.hspy"])


def test_a_size_is_one_number_or_two():
    image = stemcore.Image(WORDS, IN_NM)
    for copy in (stemcore.Image(WORDS[:9], image.pixel_size_nm), image.inverted(), pickle.loads(pickle.dumps(image))):
        assert sizes_of(copy.pixel_size_nm) == IN_NM
    assert image.pixel_size_nm != transposed(image).pixel_size_nm
    assert sizes_of(stemcore.Image(WORDS, (0.02, 0.020004)).pixel_size_nm) == (0.02, 0.02)
    assert [typed_pixel_size(text) for text in ("0.02", "0.016, 0.024", "0.016 × 0.024")] == [0.02, IN_NM, IN_NM]
    for text in ("0,016", "1,2,3", "small", "nan"):
        with pytest.raises(InputError, match="pixel size"):
            typed_pixel_size(text)


def test_pixels_of_the_wrong_shape_are_refused(maps):
    with pytest.raises(InputError, match="another shape"):
        stemcore.map_crystal(replace(maps.image, pixel_size_nm=0.02), maps.crystal.survey.columns)
    with pytest.raises(InputError, match="over twice as long"):
        stemcore.locate_columns(replace(maps.image, pixel_size_nm=(0.01, 0.03)))
    with pytest.raises(InputError, match="at right angles"):
        stemcore.locate_columns(replace(maps.image, stack=SimpleNamespace(turns=np.array([0, 1]))))


@pytest.mark.statistical
def test_a_cubic_crystal_is_seen_as_one(maps):
    assert maps.crystal.survey.columns.has_cage
    lengths = {"spacing_1": CELL, "spacing_2": CELL, "displacement_x": SHIFT[0], "displacement_y": SHIFT[1]}
    lengths["displacement_1"] = SHIFT @ turning(np.radians(20))[0]
    for name, true in lengths.items():
        assert_holds(maps.mean(name, pm=True), true)
    assert_holds(maps.mean("ratio"), 1)
    assert_holds(maps.mean("angle_deg"), 30)
    assert_holds(maps.mean("ellipticity"), 1.21)
    assert_holds(maps.mean("width", pm=True), WIDTHS[0])
    assert np.diff(maps.profile("height", 2)["distance_nm"]) == pytest.approx(CELL / 1000, rel=0.01)
    length = np.hypot(150 * SIZES[0], 100 * SIZES[1]) / 1000
    last = maps.profile("height", (50, 30, 200, 130))["distance_nm"].max()
    assert length - CELL / 1000 < last < length


@pytest.mark.statistical
def test_positions_stay_in_the_images_pixels_and_exports_have_both_sizes(maps, tmp_path):
    _, places = perovskite(4000)
    table = maps.table().query("flags == ''")
    maps.export(tmp_path / "a.xyz")
    in_pm = [table[[f"{kind}x", f"{kind}y"]].to_numpy() * SIZES for kind in ("", "specimen_")]
    for points in (*in_pm, 100 * ase.io.read(tmp_path / "a.xyz").positions[:, :2]):
        assert np.linalg.norm(points[:, None] - places, axis=2).min(axis=1).mean() < 3
    maps.export(tmp_path / "a.tif")
    assert sizes_of(stemcore.read_image(tmp_path / "a.tif").pixel_size_nm) == pytest.approx(IN_NM)


@pytest.mark.statistical
def test_a_transposed_copy_gives_the_same_crystal(maps):
    other = mapped(transposed(maps.image))
    exchanged = {"displacement_x": "displacement_y", "spacing_1": "spacing_2", "width": "width"}
    for name, other_name in exchanged.items():
        mean = maps.mean(name, pm=True)
        assert other.mean(other_name, pm=True).value == pytest.approx(mean.value, abs=2 * mean.sd)


@pytest.mark.statistical
def test_a_known_cell_scales_both_sizes_and_is_saved(maps, tmp_path):
    maps.with_settings(stemcore.MapSettings(lattice_constant=1.1 * CELL)).save(tmp_path / "a.stemcore")
    saved = stemcore.load_analysis(tmp_path / "a.stemcore")
    assert sizes_of(saved.image.pixel_size_nm) == IN_NM
    assert sizes_of(saved.pixel_size_nm) == pytest.approx(1.1 * np.array(IN_NM), rel=1e-3)
    assert_holds(saved.mean("displacement_y", pm=True), 1.1 * SHIFT[1])


@pytest.mark.statistical
def test_listed_and_edited_columns_keep_the_cell(maps, tmp_path):
    columns = maps.crystal.survey.columns
    table = columns.table(every=True)
    table[["x", "y"]] *= 10 * np.array(IN_NM)
    table.to_csv(tmp_path / "angstroms.csv")
    to_a_column = columns.fractions[0] @ columns.lattice_vectors_px
    for changed in (
        stemcore.read_columns(tmp_path / "angstroms.csv", maps.image),
        stemcore.choose_sites(columns, "B", "A"),
        add_site(maps.image, remove_site(columns, 0), to_a_column),
    ):
        lengths = 1000 * maps.pixel_size_nm * np.linalg.norm(changed.square_vectors, axis=1)
        assert lengths == pytest.approx(CELL, rel=0.002)
        assert changed.has_cage and changed.site_count == 2


@pytest.mark.statistical
def test_a_turned_grain_has_its_angle_and_no_strain():
    side = 6500
    site, left = perovskite(side, 10, shift=0)
    _, right = perovskite(side, 38, shift=0)
    kept = np.concatenate([left[:, 0] < side / 2 - 120, right[:, 0] > side / 2 + 120])
    image = scanned(
        np.tile(site, 2)[kept], np.vstack([left, right])[kept], side, SIZES, np.random.default_rng(seeded(1))
    )
    maps = mapped(image)
    assert "a grain boundary of 28°" in maps.finding()
    strains = maps.table().groupby("grain")[["strain_xx", "strain_yy", "strain_xy"]].mean()
    assert strains.shape == (2, 3) and np.abs(strains.to_numpy()).max() < 0.002


@pytest.mark.statistical
def test_a_slanted_film_has_its_direction_and_strain():
    side = 6500
    site, places = perovskite(side, 30, shift=0)
    normal, _ = turning(np.radians(30))
    places += 0.04 * np.maximum((places - side / 2) @ normal, 0)[:, None] * normal
    maps = mapped(scanned(site, places, side, SIZES, np.random.default_rng(seeded(2))))
    assert "larger along 30° towards 30°" in maps.finding()
    assert_holds(maps.mean("ratio", (300, 180, 400, 260)), 1.04)


@pytest.mark.statistical
def test_figures_and_the_learned_shapes_are_undistorted(maps):
    axes = Figure().add_subplot()
    maps.save_figure(axes, "height")
    assert axes.get_aspect() == maps.figure("height").layout.yaxis.scaleratio == pytest.approx(1.5)
    bar = axes.lines[-1].get_xdata()
    assert axes.texts[-1].get_text() == "1 nm" and (bar[1] - bar[0]) * IN_NM[0] == pytest.approx(1)
    sentence = microscope_views(maps.crystal.survey.measurement, maps.image)["Learned shapes"].sentence
    percent, degrees = re.search(r"(\d+)% longer along (\d+)°", sentence).groups()
    assert (int(percent), int(degrees)) == pytest.approx((21, 30), abs=2)


def test_distances_from_a_line_are_the_specimens(maps):
    lined = maps.with_settings(stemcore.MapSettings(line=(0, 0, 150, 100)))  # at 45° in the specimen
    found = variables_of(lined.crystal, stemcore.Question(response="height", covariate="line_distance"))
    x, y = (found.points * IN_NM).T
    assert found.pairs[:, 0] * maps.pixel_size_nm == pytest.approx(np.abs(x - y) / np.sqrt(2))


@pytest.mark.statistical
def test_the_shared_frame_is_cubic(shared_data):
    assert_holds(mapped(stemcore.read_image(shared_data / "cases/rectangular_pixels.tif")).mean("ratio"), 1)
