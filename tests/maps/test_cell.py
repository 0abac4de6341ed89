"""The cell behind strain and c/a: which edge is c, and which site is at the corners."""

from dataclasses import replace

import numpy as np
import pytest

import stemcore
from stemcore import Image, InputError, MapSettings, Question
from stemcore.infer.question import COMMON_QUESTIONS
from stemcore.present.maps.pictures import title_of
from stemcore.present.maps.words import map_methods
from stemcore.simulate.relations import patches
from tests.crystals import crystal
from tests.maps.scenes import lattice, mapped, recorded, small_scene
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical
SCENE = small_scene(side=21)
PLACES, IS_A = lattice(SCENE)
MIDDLE = (SCENE.size - 1) / 2
POLAR_SLOPE = 20.0  # px for a unit of c/a
either_way = pytest.mark.parametrize("transposed", [False, True], ids=["c along y", "c along x"])


def imaged(places, transposed=False):
    pixels = recorded(SCENE, places, IS_A, seed=seeded(0)).pixels
    return Image(pixels.T if transposed else pixels)


def polar_crystal(mean_ratio):
    """c is along y and varies in patches, and each A column's displacement rises with its cage's c/a."""
    side = 2 * SCENE.side + 1
    strains = patches((side, side), np.random.default_rng(seeded(1)))
    in_frame = slice(side // 4, -side // 4)
    strains = 0.012 * (strains - strains[in_frame, in_frame].mean()) + mean_ratio - 1
    moves = SCENE.spacing * (np.cumsum(strains, axis=0) - strains)
    b = PLACES[~IS_A].reshape(side, side) + 1j * (moves - moves[SCENE.side])
    c_edges = (b[1:, 1:] - b[:-1, 1:] + b[1:, :-1] - b[:-1, :-1]) / 2
    a_edges = (b[1:, 1:] - b[1:, :-1] + b[:-1, 1:] - b[:-1, :-1]) / 2
    centres = (b[1:, 1:] + b[1:, :-1] + b[:-1, 1:] + b[:-1, :-1]) / 4
    a = PLACES[IS_A].reshape(side, side).copy()
    a[:-1, :-1] = centres + 1j * (1.2 + POLAR_SLOPE * (np.abs(c_edges / a_edges) - mean_ratio))
    return np.append(a, b)


def slope_of(maps, question):
    return stemcore.relate(maps, question, chains=2, draws=200, seed=seeded(0)).posteriors["corrected"].slope


@either_way
@pytest.mark.parametrize(("mean_ratio", "reason"), [(1.04, "longer"), (1.0, "polar")])
def test_displacement_rises_with_c_over_a_however_the_image_lies(mean_ratio, reason, transposed):
    maps = mapped(imaged(polar_crystal(mean_ratio), transposed))
    assert maps.crystal.survey.c_axis(MapSettings()) == (0 if transposed else 1, reason)
    slope = slope_of(maps, COMMON_QUESTIONS["tetragonality"].question)
    assert abs(slope.mean - POLAR_SLOPE) < 4 * slope.sd < POLAR_SLOPE  # near the truth, and of a sure sign


@either_way
@pytest.mark.parametrize(("at_the_line", "reason"), [(0.05, "longer"), (0.015, "stretched")])
def test_c_over_a_falls_away_from_a_line_however_the_image_lies(at_the_line, reason, transposed):
    # A strain that changed along c itself would have the form of a scan's distortion.
    fall = 0.03 / SCENE.size
    stretched = PLACES + 1j * PLACES.imag * (at_the_line - fall * (PLACES.real + MIDDLE))
    line = (0, 0, SCENE.size, 0) if transposed else (0, 0, 0, SCENE.size)
    maps = mapped(imaged(stretched, transposed), line=line)
    assert maps.crystal.survey.c_axis(MapSettings()) == (0 if transposed else 1, reason)
    slope = slope_of(maps, COMMON_QUESTIONS["line"].question)
    assert abs(slope.mean + fall) < 4 * slope.sd < fall  # near the truth, and of a sure sign


@either_way
def test_c_is_a_films_growth_direction_even_where_it_is_the_shorter(transposed):
    maps = mapped(imaged(PLACES - 0.03j * np.maximum(PLACES.imag, 0), transposed))
    start = MIDDLE + 2 * SCENE.spacing
    film = (start, 0, SCENE.size, SCENE.size) if transposed else (0, start, SCENE.size, SCENE.size)
    ratio = maps.mean("ratio", film)
    known_fault(ratio.value < 1, "one film along the rows in twenty is not named, and its longer edge is taken for c")
    assert abs(ratio.value - 0.97) < 4 * ratio.sd < 0.03  # near the truth, and surely under 1
    degrees = 0 if transposed else 90
    assert f"with c towards {degrees}°" in title_of(maps.crystal, "ratio", 0)
    assert f"at {degrees}° from +x towards +y: that is the film's growth direction" in map_methods(maps.crystal)


def test_a_known_cell_overrules_a_drift_that_made_the_other_edge_longer():
    maps = mapped(imaged(PLACES + 0.02 * PLACES.real), lattice_constant=(390, 398, 90))
    assert maps.crystal.survey.c_axis(MapSettings()).vector == 0
    ratio = maps.mean("ratio")
    assert abs(ratio.value - 398 / 390) < 4 * ratio.sd < 0.02


def test_the_user_chooses_the_corners():
    # Only A is strained, so the two sites' cells differ by just that.
    automatic = mapped(imaged(PLACES + 0.008 * IS_A * PLACES.real)).crystal
    for corners, strain in ((None, 0), ("A", 0.008), ("B", 0)):
        maps = replace(automatic, settings=MapSettings(corners=corners))
        for site in (0, 1):
            field = maps.field("strain_xx", site)
            sd_of_mean = field.errors[:, field.defined].mean(axis=1).std()
            assert abs(np.nanmean(field.values) - strain) < 4 * sd_of_mean < 0.002
        assert f"fitted to the nearest {corners or 'B'} columns" in map_methods(maps)
        assert ("chosen as its corners" in map_methods(maps)) == (corners is not None)
    with pytest.raises(InputError, match="no site C for the cell's corners; choose from A, B"):
        replace(automatic, settings=MapSettings(corners="C"))


@pytest.mark.parametrize("corners", ["", "AB", "a", 0, ["A"]])
def test_corners_are_a_sites_letter(corners):
    with pytest.raises(InputError, match="for the cell's corners"):
        MapSettings(corners=corners)


@pytest.mark.parametrize("corners", ["A", "B"])
def test_a_columns_own_displacement_makes_no_slope_against_its_c_over_a(corners):
    rng = np.random.default_rng(seeded(2))
    moves = np.where(IS_A, 0.4, 0.2) * (rng.standard_normal((len(PLACES), 2)) @ (1, 1j))
    maps = mapped(imaged(PLACES + moves), corners=corners)
    table = maps.table().query("site == 'A'")
    assert table["spacing_2"].corr(table["displacement_y"]) < -0.4  # a column that moves down is nearer to the next
    slope = slope_of(maps, Question("displacement_y", "ratio"))
    assert abs(slope.mean) < 4 * slope.sd


def test_a_cell_that_is_not_square_has_no_c_over_a():
    made = crystal(structure="honeycomb", spacing=30.0, cells=(9, 9), width=0.1, seed=seeded(0))
    with pytest.raises(InputError, match="Only a nearly square cell has a c/a"):
        stemcore.relate(mapped(Image(made.pixels)), Question("displacement", "ratio"))
