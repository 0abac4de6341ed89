"""Calibration on a known crystal, the crystal's names, and figures and files that leave stemcore."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
import tifffile
from matplotlib.figure import Figure

import stemcore
from stemcore.cli import main
from stemcore.maps.zones import projection_like
from stemcore.read.cif import parse_cell
from tests.maps import specimens
from tests.maps.scenes import mapped, small_scene
from tests.seeds import seeded

pytestmark = pytest.mark.statistical
SCENE = small_scene(side=18)
SUBSTRATE, FILM = specimens.substrate_and_film(SCENE)
CIF = """data_x
_cell_length_a {0}\n_cell_length_b {0}\n_cell_length_c {0}
_cell_angle_alpha 90\n_cell_angle_beta 90\n_cell_angle_gamma 90
_symmetry_space_group_name_H-M '{1}'
"""


@pytest.fixture(scope="module")
def maps():
    return mapped(
        specimens.miscalibrated(seeded(0), SCENE), reference=SUBSTRATE, lattice_constant=390.5, elements=("Sr", "Ti")
    )


def changed(maps, **settings):
    return maps.with_settings(replace(maps.settings, **settings))


def shear_deg(maps, region):
    _, top, _, bottom = region
    table = maps.table().query("site == 'A'")
    table = table[table["y"].between(top, bottom)]
    cells = np.column_stack([table[["cell_i", "cell_j"]], np.ones(len(table))])
    first, second, _ = np.linalg.lstsq(cells, table[["specimen_x", "specimen_y"]])[0] @ (1, 1j)
    return abs(np.angle(second / first, deg=True) - 90)


def errors_of_mean_spacing(maps, region):
    field = maps.crystal.field("spacing_1", 1).unflagged
    return field.errors[:, field.defined & maps.crystal.inside(region, 1)].mean(axis=1)


def test_a_known_substrate_gives_the_films_cell_in_pm(maps):
    assert maps.pixel_size_nm == pytest.approx(0.3905 / SCENE.spacing, rel=0.005)
    for name, true in (("spacing_1", 390.5), ("spacing_2", 402.2)):
        found = maps.mean(name, FILM, pm=True)
        assert found.unit == "pm" and abs(found.value - true) < 4 * found.sd < 20
    plain = changed(maps, lattice_constant=None)
    assert abs(plain.mean("spacing_1", FILM, pm=True).value - 390.5) > 8
    # The scan wanders by 0.4 px, which shears a line through the frame, or through the reference's own cells, by 0.1°.
    assert shear_deg(plain, (0, 0, SCENE.size, SCENE.size)) == pytest.approx(1, abs=0.4)
    assert shear_deg(maps, SUBSTRATE) == pytest.approx(0, abs=0.4)
    # The reference's own error is now the film's too.
    of_reference = errors_of_mean_spacing(plain, SUBSTRATE)
    expected = errors_of_mean_spacing(plain, FILM) - of_reference
    assert np.std(errors_of_mean_spacing(maps, FILM) - expected) < 0.7 * np.std(of_reference)


def test_a_cell_of_another_shape_is_refused(maps):
    with pytest.raises(stemcore.InputError, match="not the cell that was given"):
        changed(maps, lattice_constant=(276.1, 390.5, 90))


@pytest.mark.parametrize(
    ("edge", "group", "seen", "directions"),
    [
        (3.905, "P m -3 m", (390.5, 390.5), {"[100]", "[010]", "[001]"}),
        (3.905, "P m -3 m", (276.13, 390.5), {"[110]", "[011]", "[101]", "[100]", "[010]", "[001]"}),
        (4.21, "F m -3 m", (210.5, 210.5), {"[100]", "[010]", "[001]"}),
    ],
)
def test_a_cif_gives_the_projection_that_is_seen(edge, group, seen, directions):
    cell = parse_cell(CIF.format(edge, group).encode(), "x.cif")
    found = projection_like(*cell, np.diag(seen) / 20 * (1.02, 1.0), 0.02, None)
    assert found.constants == pytest.approx((*seen, 90), abs=0.01)
    assert {name.replace("-", "") for name in found.directions} <= directions


@pytest.mark.parametrize("content", ["a, b", "data_x\n_cell_length_a 3", CIF.format(0, "P 1"), CIF.format(9.1, "P 1")])
def test_a_cif_that_is_broken_or_of_another_crystal_is_refused(maps, tmp_path, content):
    (tmp_path / "x.cif").write_text(content)
    with pytest.raises(stemcore.InputError, match=r"not a CIF|No low-index"):
        maps.calibrated_on(tmp_path / "x.cif")


def test_the_command_calibrates_on_a_cif_names_the_sites_and_exports(maps, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", maps.image.pixels)
    (tmp_path / "x.cif").write_text(CIF.format(3.905, "P m -3 m"))
    flags = ["--reference", ",".join(map(str, SUBSTRATE)), "--cif", "x.cif", "--zone", "0,0,1", "--elements", "Sr,Ti"]
    assert main(["map", "a.npy", *flags, "--export", "xyz,tiff,atomap", "--out", "out"]) == 0
    assert "Sr" in capsys.readouterr().out
    saved = stemcore.load_analysis("out/analysis.stemcore")
    assert saved.settings.directions == ("[100]", "[010]") and saved.pixel_size_nm == pytest.approx(maps.pixel_size_nm)
    assert "[100]" in saved.figure("displacement_1").layout.title.text
    atoms = ase.io.read("out/columns.xyz")
    table = maps.table()
    assert atoms.get_chemical_symbols() == table["element"].tolist()
    assert atoms.positions[:, :2] == pytest.approx(
        10 * maps.pixel_size_nm * table[["specimen_x", "specimen_y"]], abs=1e-3
    )


def test_atomap_opens_the_same_positions(maps, tmp_path):
    atomap = pytest.importorskip("atomap.api")
    maps.export(tmp_path / "columns.hdf5")
    found = atomap.load_atom_lattice_from_hdf5(str(tmp_path / "columns.hdf5"), construct_zone_axes=False)
    positions = np.vstack([own.atom_positions for own in found.sublattice_list])
    assert positions == pytest.approx(maps.table()[["specimen_x", "specimen_y"]].to_numpy(), abs=1e-4)
    assert [own.name for own in found.sublattice_list] == ["Sr", "Ti"]


def test_the_tiffs_layers_are_calibrated_and_hold_each_columns_value(maps, tmp_path):
    maps.export(path := tmp_path / "layers.tif")
    with tifffile.TiffFile(path) as file:
        layers = dict(zip(file.imagej_metadata["Labels"], file.asarray(), strict=True))
    table = maps.table().query("site == 'A'").dropna(subset="spacing_2")
    shown = layers["Sr spacing_2 (pm)"][table["y"].round().astype(int), table["x"].round().astype(int)]
    assert shown == pytest.approx(table["spacing_2_pm"].to_numpy(), rel=1e-5)
    assert stemcore.read_image(path).pixel_size_nm == pytest.approx(maps.pixel_size_nm, rel=1e-4)


def test_displacements_along_the_crystals_axes_are_the_turned_ones():
    scene = small_scene(rotation=25.0, polar=1.0, polar_angle=25.0, side=10)
    maps = mapped(stemcore.simulate_image(scene, seed=seeded(0))[0])
    assert [maps.mean(f"displacement_{k}").value for k in "12"] == pytest.approx([1, 0], abs=0.1)
    assert "reversed" in maps.figure(reverse=True).layout.title.text


def test_a_figure_has_the_users_limits_and_title_and_goes_into_their_axes(maps, tmp_path):
    look = {"limits": (380, 410), "title": "<b>$c^{ & a", "over_image": True}
    maps.save_figure(tmp_path / "c.svg", "spacing_2", **look)
    drawn = (tmp_path / "c.svg").read_text(encoding="utf-8")
    assert "&lt;b&gt;$c^{ &amp; a" in drawn and ">380<" in drawn and ">410<" in drawn and "<image" in drawn
    assert "Difference" not in drawn
    left, right = Figure().subplots(1, 2)
    maps.save_figure(left, arrow_scale=50)
    maps.save_figure(right, "spacing_2", along=2, limits=(380, 410))
    assert left.collections and right.get_ylim() == (380, 410)
    with pytest.raises(stemcore.InputError, match="lower one first"):
        maps.figure("spacing_2", limits=(2, 1))
