"""The vibration within a row, and the distortion of a whole frame."""

import json
import shlex
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats

import stemcore
from stemcore import InputError, MapSettings
from stemcore.checks.microscope import microscope_of
from stemcore.cli import main
from stemcore.measure.distortion.correction import ScanEvidence, find_distortion
from stemcore.measure.distortion.profiles import Lattice
from stemcore.measure.distortion.slanted import find_slanted
from stemcore.measure.model import vibration_at
from stemcore.measure.shapes import ELLIPSE
from stemcore.present.maps.scan_words import distortion_sentence
from stemcore.simulate import faults
from stemcore.simulate.scene import CROWDED, PURE, RAW
from tests.maps import scenes
from tests.measure import scans
from tests.measure.frames import SMALL, assert_calibrated, frame, measured, rms
from tests.measure.scans import BLOCK_QUANTITIES, blocks_differing, film_regions
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical

SCENE = replace(RAW, side=16)


@cache
def mapped(**changes):
    return scans.mapped(replace(SCENE, **changes), seed=seeded(0))[0]


def film_strain(maps, **changes):
    """Return the maps referred to the substrate, the film's mean strain in them, and the true strain."""
    substrate, film, name, true = film_regions(replace(SCENE, **changes))
    referred = maps.with_settings(MapSettings(reference=substrate))
    return referred, referred.mean(name, film), true


def test_vibration_is_learned_only_where_there_is_some(monkeypatch):
    drawn = []

    def recorded(scene, rng, draw=faults._vibration):
        drawn.append(draw(scene, rng))
        return drawn[-1]

    monkeypatch.setattr(faults, "_vibration", recorded)
    image, truth = stemcore.simulate_image(replace(SMALL, jitter=0.3, vibration=0.3, side=16), seed=seeded(0))
    measurement, columns = measured(image)
    (strip,) = measurement.strips
    length = strip.model.row_length
    in_scan = vibration_at(strip.model.vibration, np.arange(length), length)
    found = np.array([sign * measurement.oriented(own) for sign, own in zip(measurement.signs, in_scan, strict=True)])
    true_y, true_x = drawn[0][:, *measurement.region.slices]
    # The estimate is a posterior mean. It lacks what the pixels cannot show, which is from 30 to 70% of the rms, by the
    # resonances' frequencies; but the truth's slope on it is 1. Over 16 frames, that slope's sd was 0.045.
    assert np.sum(found * (true_x, true_y)) / np.sum(found**2) == pytest.approx(1, abs=4 * 0.045)
    assert microscope_of(measurement, image).vibration == pytest.approx(rms(found), rel=0.01)
    assert_calibrated(measurement, columns, truth.columns, 0.1)
    assert not frame()[2].strips[0].model.vibration.size


def test_a_distorted_perfect_crystal_shows_no_strain():
    maps = mapped()
    assert "spacing within" in maps.finding() and "puts the scan's distortion at about" in distortion_sentence(
        maps.crystal
    )
    assert np.mean([blocks_differing(maps, quantity)[0] for quantity in BLOCK_QUANTITIES]) <= 0.15
    as_scanned = replace(maps, crystal=replace(maps.crystal, survey=replace(maps.crystal.survey, as_scanned=True)))
    assert blocks_differing(as_scanned, "strain_xx")[0] > 0.3


def test_a_steady_scan_widens_nothing():
    maps = scans.mapped(replace(CROWDED, side=12), seed=seeded(0))[0]
    assert maps.crystal.distortion.changes is None and "no distortion by the scan" in distortion_sentence(maps.crystal)


@pytest.mark.parametrize(("boundary", "source"), [(0.0, "reference"), (90.0, "reference"), (45.0, "slanted")])
def test_a_film_is_covered_whichever_way_it_lies(boundary, source):
    maps, found, true = film_strain(mapped(film=0.03, boundary=boundary), film=0.03, boundary=boundary)
    assert maps.crystal.distortion.source == source
    assert abs(found.value - true) < 3 * found.sd
    assert found.sd < (0.001 if source == "slanted" else 0.01)
    assert source in distortion_sentence(maps.crystal)


@pytest.mark.parametrize(("layer", "is_slanted"), [(0.0, True), (0.03, False)])
def test_a_slanted_interface_does_not_show_the_scan_beside_one_along_an_axis(layer, is_slanted):
    rng = np.random.default_rng(seeded(0))
    cells = np.argwhere(np.ones((20, 20)))
    points = 25.0 * cells + 0.015 * np.maximum(25 * cells.sum(axis=1, keepdims=True) - 475, 0)
    points[:, 1] += layer * np.maximum(25 * cells[:, 1] - 300, 0)
    cases = rng.normal(0, 0.04, (*points.shape, 65))
    cases[..., 0] += points
    found = find_distortion(Lattice(cells, np.zeros(len(cells), int), cases, 25.0), points, ScanEvidence())
    assert (found.source == "slanted") == is_slanted


def slanted_in(moves, seed):
    """`moves` gives the shift along the diagonal, from the depth along it."""
    rng = np.random.default_rng(seeded(seed))
    cells = np.argwhere(np.ones((24, 24)))
    cells = cells[cells.sum(axis=1) < 36]
    cases = rng.normal(0, 0.3, (*cells.shape, 65))
    cases[..., 0] += 25.0 * cells + moves(25 * cells.sum(axis=1, keepdims=True) / np.sqrt(2)) / np.sqrt(2)
    return find_slanted(Lattice(cells, np.zeros(len(cells), int), cases, 25.0))


@pytest.mark.parametrize("seed", range(3))
def test_slanted_interfaces_are_found_in_their_places_and_a_relaxed_facet_is_none(seed):
    found = slanted_in(lambda depths: 0.05 * np.clip(depths - 250, 0, 270), seed)
    assert np.sort(found.places) == pytest.approx([250, 520 + 0.05 * 270], abs=25 / 4)
    assert slanted_in(lambda depths: -10 * np.exp((depths - depths.max()) / 25), seed) is None


@pytest.fixture(scope="module")
def perfect():
    return replace(stemcore.simulate_image(replace(SCENE, film=0.03, boundary=90.0), seed=seeded(1))[0], name="perfect")


def test_a_calibration_takes_out_the_distortion_along_the_rows_and_is_saved(perfect, tmp_path):
    plain = mapped(film=0.03, boundary=0.0)
    maps = stemcore.map_crystal(plain.image, plain.crystal.survey.columns, calibration=perfect)
    (_, before, _), (_, found, true) = (film_strain(one, film=0.03) for one in (plain, maps))
    assert abs(found.value - true) < 3 * found.sd and found.sd < before.sd
    assert "taken out as perfect shows it" in distortion_sentence(maps.crystal)
    maps.save(tmp_path / "a.stemcore")
    assert stemcore.load_analysis(tmp_path / "a.stemcore").table().equals(maps.table())
    known_fault(3 * found.sd < before.sd, "a calibration can narrow the interval by less than three times")


def test_the_calibration_of_another_scan_is_not_used():
    plain = mapped()
    other = stemcore.simulate_image(replace(SCENE, wave=0.6, wave_phase=180.0), seed=seeded(1))[0]
    maps = stemcore.map_crystal(plain.image, plain.crystal.survey.columns, calibration=other)
    assert maps.mean("strain_xx", (0, 0, 100, 400)) == plain.mean("strain_xx", (0, 0, 100, 400))
    assert any("calibration was not used" in check.text for check in maps.checklist())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda pixels: pixels, "is the image itself"),
        (lambda pixels: pixels[:300], "not of one scan"),
        (lambda pixels: np.random.default_rng(seeded(0)).random(pixels.shape), "cannot be used. No crystal"),
        (lambda pixels: np.where(np.arange(len(pixels)) < 220, pixels, np.nan), "does not span"),
    ],
)
def test_a_frame_that_cannot_calibrate_is_refused(change, words):
    plain = mapped()
    with pytest.raises(InputError, match=words):
        stemcore.map_crystal(
            plain.image, plain.crystal.survey.columns, calibration=stemcore.Image(change(plain.image.pixels))
        )


def test_the_command_takes_a_calibration(perfect, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("film.npy", mapped(film=0.03, boundary=0.0).image.pixels)
    np.save("perfect.npy", perfect.pixels)
    assert main(shlex.split("map film.npy --calibration perfect.npy --out out")) == 0
    checks = json.loads((tmp_path / "out/result.json").read_text(encoding="utf-8"))["checks"]
    assert any("as perfect.npy shows it" in check["text"] for check in checks)
    assert "--calibration perfect.npy" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_a_pair_at_right_angles_tells_a_film_from_the_scan(tmp_path):
    changes = {"film": 0.03, "boundary": 90.0, "sigma_beta_B": 100.0}
    sds_by_pairs = []
    for seed in range(3):
        frames, _ = scans.right_angled_pair(replace(SCENE, **changes), seed=seeded(seed))
        np.save(tmp_path / f"{seed}.npy", frames)
        image = stemcore.read_image(tmp_path / f"{seed}.npy")
        maps, found, true = film_strain(stemcore.map_crystal(image, stemcore.locate_columns(image)), **changes)
        assert abs(found.value - true) < 3 * found.sd
        if maps.crystal.distortion.source == "pair":
            sds_by_pairs.append(found.sd)
    # By chance, one pair in twenty fails the test that its axes share a distortion. It then has the wider error bar.
    assert len(sds_by_pairs) >= 2
    assert 3 * np.median(sds_by_pairs) < 0.01


def test_plain_gaussians_are_pulled_at_an_interface_and_ours_are_not():
    # Straying rows would hide a pull in their noise.
    images = [scans.unlike_interface(seed=seeded(number), jitter=0.0, wander=0.0)[0] for number in range(4)]
    maps = [stemcore.map_crystal(image, stemcore.locate_columns(image)) for image in images]
    ours, sds, plain = np.transpose([scans.interface_displacements(own) for own in maps])
    assert abs(ours.mean()) < abs(plain.mean()) / 2
    is_covered = np.sum((ours / sds) ** 2) < stats.chi2.isf(1e-3, len(maps))
    known_fault(is_covered, "beside broad columns of unlike heights, a plane can be pulled by 0.2 px")


def test_the_vibration_does_not_take_up_a_misfit_of_the_shapes():
    # Planes at 3° to the rows repeat like waves along them, which can stretch every column alike.
    places, is_a = scenes.lattice(replace(PURE, rotation=3.0), np.random.default_rng(seeded(0)))
    film = places + 0.03j * np.minimum(places.imag, 0)
    measurement, _ = measured(scenes.recorded(PURE, film, is_a, seed=seeded(0)))
    (strip,) = measurement.strips
    ellipses = np.linalg.norm(strip.model.shapes[:, ELLIPSE], axis=1)
    assert (1 + ellipses) / (1 - ellipses) == pytest.approx(PURE.ellipticity, abs=0.03)
