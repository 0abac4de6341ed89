"""Each quantity's definition, sign and axes, and whether its intervals hold."""

import re
from dataclasses import replace

import numpy as np
import pytest

import stemcore
from stemcore import Image, InputError, MapSettings
from stemcore.data.render import render_columns
from tests.crystals import crystal
from tests.maps.truths import mapped, true_table
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical
RELAXOR = {"sigma_A": 0.4, "sigma_B": 0.25, "sigma_beta_A": 150.0, "sigma_beta_B": 150.0}
LEFT = (0, 0, 135, 320)
RIGHT = (190, 0, 320, 320)


def drawn(turn=0.0, deform=lambda points: points, shift=(0, 0), checkerboard=0.0, side=320, **settings):
    """Twelve cells of 24 px about the middle, with next to no noise. `deform` acts on places from that centre."""
    cells = np.indices((13, 13)).reshape(2, -1).T
    vectors = 24 * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    b = deform((cells - 6) @ vectors)
    a = deform((cells[cells.max(axis=1) < 12] - 5.5) @ vectors) + shift
    heights = np.append(np.ones(len(a)), 0.5 * (1 + checkerboard * (-1) ** cells.sum(axis=1)))
    columns = np.column_stack([np.vstack([a, b]) + side / 2, heights])
    signal = render_columns((side, side), columns, np.full(len(heights), 3.0))
    image = Image(0.1 + signal + np.random.default_rng(seeded(0)).normal(0, 0.003, signal.shape))
    return stemcore.map_crystal(image, stemcore.locate_columns(image), MapSettings(**settings), jobs=1)


def assert_mean(maps, name, expected, region=None, site="A"):
    found = maps.mean(name, region, site=site)
    assert abs(found.value - expected) < 4 * found.sd
    assert found.sd < (abs(expected) or 0.01) / 20


def test_a_displacement_points_from_the_neighbours_centre_to_the_column():
    maps = drawn(shift=(0.6, -0.8))  # to the right, and up the screen
    for site, sign in (("A", 1), ("B", -1)):
        assert_mean(maps, "displacement_x", 0.6 * sign, site=site)
        assert_mean(maps, "displacement_y", -0.8 * sign, site=site)
    assert "towards 307° (up and right)" in maps.finding()
    assert maps.table()["displacement"].mean() == pytest.approx(1, abs=0.01)
    rest = maps.with_settings(MapSettings(less="reference", reference=LEFT))
    assert rest.mean("displacement_x", LEFT).value == pytest.approx(0, abs=1e-9)
    assert "mistilt" in maps.finding() and "mistilt" not in rest.finding()


def test_stretching_is_positive_and_rotation_is_from_x_towards_y():
    # The right half is stretched along x, and slides down the screen: F = [[1.02, 0], [0.01, 1]].
    maps = drawn(deform=lambda points: points + np.maximum(points[:, :1], 0) * (0.02, 0.01), reference=LEFT)
    expected = {
        "strain_xx": 0.02,
        "strain_yy": 0,
        "strain_xy": 0.005,
        "rotation_deg": np.degrees(np.arctan(0.01 / 2.02)),
    }
    expected |= {"spacing_1": 24 * np.hypot(1.02, 0.01), "spacing_2": 24, "ratio": np.hypot(1.02, 0.01)}
    for name, value in expected.items():
        assert_mean(maps, name, value, RIGHT)
    assert maps.difference("strain_xx", LEFT, RIGHT).value == pytest.approx(0.02, abs=2e-4)
    assert float(re.search(r"columns is ([\d.]+) ± [\d.]+% larger", maps.finding())[1]) == pytest.approx(2, abs=0.02)


def test_the_crystals_x_is_its_first_lattice_vector():
    along = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    maps = drawn(
        np.pi / 6,
        lambda points: points + 0.02 * np.maximum(points @ along, 0)[:, None] * along,
        reference=(30, 40, 130, 170),
    )
    film = (205, 160, 290, 270)
    in_crystal = maps.with_settings(replace(maps.settings, axes="crystal"))
    for name, in_image in {"strain_xx": 0.015, "strain_yy": 0.005, "strain_xy": 0.02 * along.prod()}.items():
        assert_mean(maps, name, in_image, film)
        assert_mean(in_crystal, name, 0.02 if name == "strain_xx" else 0, film)


def test_heights_their_integrals_and_order():
    # Turned, so that the columns fall all over their pixels; and with room round them, which shows the background.
    maps = drawn(0.1, checkerboard=0.08, side=440)
    assert_mean(maps, "height", 1)
    assert_mean(maps, "intensity", 2 * np.pi * 3**2)
    assert_mean(maps, "neighbour_height", 0.5)
    table = maps.table()
    b = table.query("site == 'B'")
    even_are_brighter = np.sign(b["height"][(b["cell_i"] + b["cell_j"]) % 2 == 0].mean() - 0.5)
    assert_mean(maps, "order", 0.08 * even_are_brighter)
    assert_mean(maps, "order", 0, site="B")


def test_the_formulas_agree_with_plain_ones():
    maps, truth = mapped(**RELAXOR)
    expected = true_table(maps, truth)
    known = replace(maps.crystal, truth=truth)
    for name in expected.columns[5:].drop(["height", "neighbour_height"]):
        assert np.allclose(
            np.append(known.true_values(name, 0), known.true_values(name, 1)), expected[name], equal_nan=True
        )


@pytest.mark.parametrize("changes", [{}, RELAXOR], ids=["pure", "relaxor"])
@pytest.mark.parametrize("smooth", [False, True])
def test_intervals_hold_with_every_fault(changes, smooth):
    scores = []
    for seed in range(4):
        maps, truth = mapped(seeded(seed), **changes)
        table = maps.with_settings(MapSettings(smooth=smooth)).table()
        true = true_table(maps, truth)
        scores.append([((table[name] - true[name]) / table[f"{name}_sd"]).dropna() for name in true.columns[5:-2]])
    # At worst a whole row of cells shares one error: 4 frames of 12 rows, and three standard errors.
    # Smoothing joins at least three rows.
    tolerance = np.exp(3 / np.sqrt(2 * 4 * 12 / (3 if smooth else 1)))
    sizes = [np.sqrt(np.mean(np.concatenate(own) ** 2)) for own in zip(*scores, strict=True)]
    assert max(sizes) < tolerance
    if smooth and not changes and min(sizes) <= 1 / tolerance:
        pytest.xfail("a pure compound's smoothed strain across the rows has intervals up to twice too wide")
    known_fault(min(sizes) > 1 / tolerance, "the intervals of differences across the rows are too wide")


def test_a_planes_mean_allows_for_what_its_row_shares():
    scores = []
    naive = []
    for seed in range(4):
        maps, truth = mapped(seeded(seed), **RELAXOR)
        true, own = (table.query("site == 'A'").groupby("cell_j") for table in (true_table(maps, truth), maps.table()))
        profile = maps.profile("spacing_2", 2)
        errors = profile["value"] - true["spacing_2"].mean().dropna().to_numpy()
        scores += list(errors / profile["sd"])
        naive += list(errors / (own["spacing_2_sd"].mean().dropna().to_numpy() / np.sqrt(profile["columns"])))
    tolerance = 3 / np.sqrt(2 * len(scores))
    assert abs(np.log(np.std(scores))) < tolerance < np.log(np.std(naive))


def test_a_line_gives_the_planes_that_it_crosses_from_its_start():
    maps = drawn(deform=lambda points: points + 0.02 * np.maximum(points[:, :1], 0) * (1, 0), reference=LEFT)
    profile = maps.profile("strain_xx", (290, 148, 30, 148))
    assert set(profile["columns"]) == {3}
    assert np.allclose(np.diff(profile["distance"]), 24.2, atol=0.4)
    assert np.allclose(profile["value"].iloc[[0, -1]], [0.02, 0], atol=1e-3)


@pytest.mark.parametrize("structure", ["perovskite 110", "honeycomb"])
def test_other_lattices_are_mapped(structure):
    image = Image(crystal(structure=structure, rotation=10.0, spacing=30.0, cells=(9, 9), width=0.1).pixels)
    maps = stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1)
    # Each column was moved at random by 1% of the cell, which is all the strain that there is.
    # That strains a cell of four corners by 1%, and one of six neighbours by 0.6%; noise adds to both.
    assert 0.006 / 1.5 < maps.table()["strain_xx"].std() < 0.01 * 1.5
    assert len(maps.domains()) == 1
    assert maps.table()["order"].isna().all() == (structure == "honeycomb")


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda maps: maps.mean("polarity"), "choose from displacement_x"),
        (lambda maps: maps.mean("displacement"), "displacement_x and displacement_y"),
        (lambda maps: maps.mean("height", site="C"), "choose from A, B"),
        (lambda maps: maps.mean("height", (900, 900, 950, 950)), "within the crystal"),
        (lambda maps: maps.mean("height", (0, 0, np.nan, 9)), "give a number"),
        (lambda maps: maps.profile("height", 3), "give 1, 2, or a line"),
        (lambda maps: maps.profile("height", "x"), "four numbers"),
        (lambda maps: maps.save_figure("map.bmp"), ".svg, .pdf or .png"),
        (lambda maps: maps.with_settings(MapSettings(reference=(0, 30, 300, 55))), "three cells across"),
    ],
)
def test_a_bad_question_gets_a_clear_answer(ask, words):
    with pytest.raises(InputError, match=words):
        ask(mapped()[0])
