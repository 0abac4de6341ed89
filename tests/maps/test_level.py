"""The columns' whole intensities, and the error of the level that all of them share."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import stemcore
from stemcore.checks.reliability import reliability_of
from stemcore.infer.variables import variables_of
from stemcore.maps.averages import relative_change_of
from stemcore.present.maps.pictures import MapView, _unsigned_shading
from stemcore.present.maps.tables import map_table, regions_table
from tests.maps import scenes, tailed
from tests.maps.scenes import mapped
from tests.seeds import seeded

LEFT = (0, 0, 130, 310)
RIGHT = (180, 0, 310, 310)


@cache
def step():
    """A step of 15% in a frame whose level is as unsure as any, and whose pixels are a quarter of an ångström."""
    specimen = tailed.crystal(seeded(0), background=150.0, offset=-500.0, brighter=1.15)
    return specimen, mapped(stemcore.Image(specimen.image.pixels, 0.025))


@pytest.mark.statistical
@pytest.mark.parametrize(("support", "tolerance"), [("vacuum", 0.02), ("sloping", 0.15)])  # four sds of 40 frames
def test_a_particles_columns_hold_all_of_its_signal(support, tolerance):
    specimen = tailed.particle(seeded(0), support)
    mean, _ = tailed.mean_intensity(specimen, mapped(specimen.image))
    assert mean.value == pytest.approx(1, abs=tolerance)
    assert mean.sd < tolerance


@pytest.mark.statistical
def test_vacuum_beside_an_edge_shows_the_background():
    specimen = tailed.crystal(seeded(0), "vacuum", offset=2000.0)
    assert tailed.mean_intensity(specimen, mapped(specimen.image))[0].value == pytest.approx(1, abs=0.05)


@pytest.mark.statistical
@pytest.mark.parametrize("beside", ["glue", "phase", "grain"])
def test_another_material_is_not_vacuum(beside):
    specimen = tailed.crystal(seeded(0), beside)
    assert tailed.mean_intensity(specimen, mapped(specimen.image))[1]


@pytest.mark.statistical
@pytest.mark.parametrize("case", ["Gaussians on a background", "tails"])
def test_a_full_frames_interval_holds_any_share_of_tails(case):
    specimen = tailed.crystal(seeded(0), **tailed.FULL_FRAMES[case])
    mean, is_covered = tailed.mean_intensity(specimen, mapped(specimen.image))
    assert is_covered
    assert mean.low > 0


@pytest.mark.statistical
def test_a_thick_particle_whose_peaks_level_off_keeps_its_thickness():
    specimen = tailed.particle(seeded(0), tails=0.0, thickest_peak=4)
    table = mapped(specimen.image).table()
    true = specimen.at(table, "intensity")
    is_thick = true > np.quantile(true, 0.75)
    assert np.median((table["intensity"] / true)[is_thick]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("transposed", "crop"), [(False, 0), (True, 7)])
def test_intensities_are_statstems_cross_sections(shared_data, transposed, crop):
    ratios = tailed.over_statstems(shared_data / "crystals/Example2.mat", transposed, crop)
    assert np.median(ratios) == pytest.approx(1, abs=0.1)


def test_intensities_are_also_in_square_angstroms():
    _, maps = step()
    table = maps.table()
    assert np.allclose(table["intensity_A2"], table["intensity"] / 16)
    assert np.allclose(table["intensity_A2_sd"], table["intensity_sd"] / 16)
    profile = maps.profile("intensity", 1)
    assert np.allclose(profile["value_A2"], profile["value"] / 16)
    assert set(profile["unit"]) == {"counts × px²"}
    shown = map_table(maps.crystal, "intensity", 0)
    assert set(shown["unit"]) == {"counts × Å²"}
    assert np.allclose(shown["intensity"], table.query("site == 'A'")["intensity_A2"])


@pytest.mark.statistical
def test_the_levels_error_hides_no_step_in_intensity():
    _, maps = step()
    assert maps.mean("intensity").sd > 0.3 * maps.mean("intensity").value
    assert maps.difference("intensity", LEFT, RIGHT).low > 0 > maps.difference("intensity", RIGHT, LEFT).high
    marked = maps.with_settings(stemcore.MapSettings(regions=(LEFT, RIGHT)))
    assert " to " in regions_table(marked.crystal, ("intensity",), 0)["2 less 1"][0]
    crystal = maps.crystal
    change = relative_change_of(crystal.averaged("intensity", 0), crystal.inside(LEFT, 0), crystal.inside(RIGHT, 0))
    assert change.value == pytest.approx(0.15, abs=0.03)
    assert change.sd < 0.015
    profile = maps.profile("intensity", 1)
    assert (profile["unshared_sd"] / profile["value"]).median() < 0.02
    without_tails = replace(crystal, survey=replace(crystal.survey, image=None))
    defined = crystal.field("intensity", 0).defined
    ends = [_unsigned_shading(own, MapView("intensity"), defined).limits for own in (crystal, without_tails)]
    assert np.divide(*ends[0]) == pytest.approx(np.divide(*ends[1]), rel=0.1)


def test_an_error_that_all_heights_share_changes_no_comparison():
    scene = scenes.small_scene()
    places, is_a = scenes.lattice(scene)
    factors = np.where(places.real > 0, 1.12, 1.0)
    factors[np.argmin(np.where(is_a, abs(places + 60), np.inf))] = 0.7
    maps = mapped(scenes.recorded(scene, places, is_a, factors))
    doubted = tailed.with_shared_error(maps)
    assert "brighter" in maps.finding() and len(maps.defects()) == 1
    assert doubted.mean("height").sd > 0.08 * doubted.mean("height").value
    assert scenes.numbers_in(doubted.finding()) == pytest.approx(scenes.numbers_in(maps.finding()), rel=0.1)
    assert np.allclose(doubted.defects()["relative_height_sd"], maps.defects()["relative_height_sd"], rtol=0.05)
    assert [check.code for check in doubted.checklist()] == [check.code for check in maps.checklist()]

    smooth = stemcore.MapSettings(smooth=True)
    before, after = (own.with_settings(smooth).crystal.estimates("height", 0) for own in (maps, doubted))
    assert np.std(after.values - before.values) < 0.05 * np.median(maps.crystal.field("height", 0).unshared.sds)
    assert np.median(after.sds / after.values) > 0.08
    ends = [own.correlation("height").share for own in (maps, doubted)]
    assert ends[1] == pytest.approx(ends[0], abs=0.01)


def test_an_error_that_all_heights_share_leaves_a_slope_as_it_was():
    _, maps = step()
    question = stemcore.Question("height", "neighbour_height")
    before, after = (variables_of(own.crystal, question) for own in (maps, tailed.with_shared_error(maps)))
    assert len(after.rows) == pytest.approx(len(before.rows), abs=2)
    assert reliability_of(after).share == pytest.approx(reliability_of(before).share, abs=0.02)
