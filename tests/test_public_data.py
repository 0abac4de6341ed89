"""The paper's image and other public files. They are other people's, so these tests skip where they are absent."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial import KDTree

import stemcore
from stemcore import InputError
from stemcore.checks.profiles import column_traces, describe_traces
from stemcore.data.pixels import sizes_of
from tests.infer.frames import parts_of
from tests.measure.frames import assert_calibrated, displacements, measured, rms
from tests.measure.scans import BLOCK_QUANTITIES, blocks_differing
from tests.seeds import seeded

# Mean (median for the two long-tailed ones) and sd, from 30,000 draws of a plain dense sampler.
REFERENCE = {
    "alpha1": (-0.242, 0.023),
    "alpha0": (-0.076, 0.22),
    "sigma_A": (0.420, 0.15),
    "r": (0.964, 0.025),
    "rho": (210, 360),
    "sigma_B": (0.376, 0.015),
    "beta0": (121, 10),
    "psi_A": (4.269, 0.013),
    "psi_B": (3.675, 0.024),
    "sigma": (144.8, 1.4),
    "r_pix": (0.575, 0.009),
    "rho_pix": (5.24, 0.24),
    "mu_beta_A": (3000, 13),
    "mu_beta_B": (1410, 12),
    "sigma_beta_A": (158, 6.2),
    "sigma_beta_B": (130, 5.8),
}
LONG_TAILED = ("rho", "sigma_A")
REFUSED = {
    "test_diffraction_pattern.dm3": "diffraction",
    "test-EELS_spectrum.dm3": "spectrum",
    "08_carbon.dm3": "spectrum",
}


@pytest.fixture(scope="module")
def manifest(shared_data):
    return json.loads((shared_data / "manifest.json").read_text())


def test_finds_the_authors_columns(shared_data):
    ours = stemcore.locate_columns(stemcore.read_image(shared_data / "pmn/pmn.npy")).table()
    theirs = pd.read_csv(shared_data / "pmn/columns.csv")
    distances = np.concatenate(
        [
            KDTree(ours[ours["site"] == site][["x", "y"]]).query(group[["x", "y"]])[0]
            for site, group in theirs.groupby("site")
        ]
    )
    assert len(distances) == 685
    assert distances.max() < 1
    assert np.sqrt(np.mean(distances**2)) < 0.12


def test_the_authors_file_opens_as_it_is(shared_data):
    image, expected = (stemcore.read_image(shared_data / "pmn" / name) for name in ("AtomInfo.RData", "pmn.npy"))
    assert np.array_equal(image.pixels.astype(np.float32), expected.pixels)


@pytest.mark.statistical
def test_agrees_with_the_reference_posterior(shared_data):
    image = stemcore.read_image(shared_data / "pmn/pmn.npy")
    windows = stemcore.place_windows(image, stemcore.read_columns(shared_data / "pmn/columns.csv", image), (5, 4))
    analysis = stemcore.fit(windows, stemcore.FitSettings(preset="paper", seed=seeded(0)))
    for name, (centre, sd) in REFERENCE.items():
        draws = analysis.draws(name)
        summary = analysis.posteriors["hierarchical"].summaries[name]
        assert abs((np.median(draws) if name in LONG_TAILED else draws.mean()) - centre) < 0.4 * sd, name
        # The relative error of an sd from 400 effective draws: 3.5% if they are normal, and 11% for alpha0's tails.
        sd_error = np.sqrt((stats.kurtosis(draws, axis=None, fisher=False) - 1) / (4 * 400))
        assert name in LONG_TAILED or summary.sd == pytest.approx(sd, rel=4 * sd_error), name
        assert summary.r_hat <= 1.01, name
        assert summary.ess_bulk >= 400, name
    for model in ("spatial", "simple"):
        assert analysis.draws(model=model).mean() == pytest.approx(-0.19, abs=0.015)


def test_every_format_is_read_or_refused(shared_data, manifest):
    in_nm = {"nm": 1, "µm": 1000, "pm": 0.001}
    for entry in (entry for entry in manifest if entry["kind"] == "format"):
        path = shared_data / entry["file"]
        if path.name in REFUSED:
            with pytest.raises(InputError, match=REFUSED[path.name]):
                stemcore.read_image(path)
            continue
        for number, signal in enumerate(entry["signals"]):
            image = stemcore.read_image(path, signal=number, align=False)
            step, unit = signal["axes"][-1]
            assert list(image.shape) == signal["shape"][-2:], path.name
            assert image.pixels.sum(dtype=float) * np.prod(signal["shape"][:-2]) == pytest.approx(signal["pixel_sum"])
            in_x = image.pixel_size_nm and sizes_of(image.pixel_size_nm)[0]
            assert in_x == pytest.approx(step * in_nm[unit] if unit in in_nm else None), path.name


def test_every_image_gives_its_lattice_or_the_right_refusal(shared_data, manifest):
    refusals = {"single_sublattice": "single sublattice", "non_crystal": "No crystal lattice"}
    for entry in (entry for entry in manifest if entry["kind"] != "format"):
        image = stemcore.read_image(shared_data / entry["file"], invert=entry["kind"].endswith("abf"))
        for roi in (entry["roi"], None):
            if entry["kind"] in refusals:
                with pytest.raises(InputError, match=refusals[entry["kind"]]):
                    stemcore.place_windows(image, stemcore.locate_columns(image, roi=roi))
                continue
            columns = stemcore.locate_columns(image, roi=roi)
            expected = np.array(entry.get("lattice_vectors_px_as_stored", entry["lattice_vectors_px"]))
            errors = np.linalg.norm(columns.lattice_vectors_px - expected, axis=1) / np.linalg.norm(expected, axis=1)
            assert errors.max() < 0.03, entry["file"]
            found_a = columns.n_a + columns.left_out.get("lacking a B neighbour", 0)
            assert min(found_a, columns.n_b) >= 0.9 * entry["whole_cells_in_roi"], entry["file"]


def test_pzo_is_not_called_gaussian(shared_data):
    image = stemcore.read_image(shared_data / "images/PZO.dm3")
    traces = column_traces(stemcore.place_windows(image, stemcore.locate_columns(image)))
    assert "not quite Gaussian" in describe_traces(traces)


def test_layers_along_the_rows_are_not_taken_for_the_scan(shared_data):
    measurement, columns = measured(stemcore.read_image(shared_data / "frames/layers.tif"))
    true_points = pd.read_csv(shared_data / "frames/layers.csv")[["x", "y"]].to_numpy()
    found, expected, _ = displacements(measurement, columns, true_points)
    assert rms(found - expected) <= 0.10
    stripes = np.sign(expected[:, :1] - expected[:, 0].mean())
    assert np.all((stripes * found).mean(axis=0) / (stripes * expected).mean(axis=0) >= 0.95)


def test_a_steep_background_does_not_move_the_columns(shared_data):
    measurement, columns = measured(stemcore.read_image(shared_data / "cases/steep_background.tif"))
    true_points = pd.read_csv(shared_data / "cases/steep_background.csv")[["x", "y"]].to_numpy()
    assert_calibrated(measurement, columns, true_points, 0.2)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("name", "verdict"),
    [("pmn/pmn.npy", "found"), ("images/PZO.dm3", "not_measurable"), ("frames/multislice_pmn.npy", "not_found")],
)
def test_the_verdict_on_a_real_image(shared_data, name, verdict):
    image = stemcore.read_image(shared_data / name)
    if "multislice" in name:  # it comes without noise, and an image that has none is not measurable
        image = stemcore.Image(np.random.default_rng(seeded(0)).poisson(200 * image.pixels))
    draws = 60 if verdict == "not_measurable" else None
    settings = stemcore.FitSettings(models=("hierarchical",), draws=draws, seed=seeded(0))
    analysis = stemcore.fit(stemcore.place_windows(image, stemcore.locate_columns(image)), settings)
    assert analysis.verdict() == verdict
    assert "more draws" not in analysis.finding()
    assert verdict != "found" or not analysis.result.measurement.rows.any()


@pytest.mark.statistical
def test_widths_that_vary_make_no_slope(shared_data):
    image = stemcore.read_image(shared_data / "cases/widths_at_random.tif")
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    analysis = stemcore.fit(windows, stemcore.FitSettings(models=("hierarchical",), seed=seeded(0)))
    assert analysis.verdict() != "found" and "more draws" not in analysis.finding()


def maps_of(path):
    image = stemcore.read_image(path)
    return stemcore.map_crystal(image, stemcore.locate_columns(image))


def test_pzo_has_two_antipolar_domains_at_right_angles(shared_data):
    maps = maps_of(shared_data / "images/PZO.dm3")
    domains = maps.domains()
    assert maps.finding().startswith("Two antipolar domains")
    assert np.ptp(domains["axis_deg"]) == pytest.approx(90, abs=5)
    # PbZrO3 repeats every four {110} planes, 1.18 nm.
    assert list(domains["period"] * maps.image.pixel_size_nm) == pytest.approx([1.18, 1.18], rel=0.08)


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("images/Cropped_PTO-SRO_Aligned.hspy", r"A columns are [56]\d\..* brighter for y > 15", "domains"),
        ("images/Acquisition_18.emd", "^A uniform displacement cannot be told from a mistilt", "layer|interface"),
        ("images/10_dso_8nm_none_none.png", "^One antipolar domain", "layer|interface|spacing along"),
        ("images/MoSe2_80K_samll_region.tif", "^Point defects: 7 of 158 A columns", "displaced"),
        ("images/PZO.dm3", "^Two antipolar domains.* A translation boundary", "mistilt"),
        ("crystals/particle.png", "^A's brightness changes smoothly .* as with thickness", "vacan|larger|smaller"),
        ("specimens/NSMO_upper.tif", "swings by .* with a period of (59|60) px", "brighter|dimmer"),
        ("cases/widths_at_interface.tif", "^A's displacement is uniform.* A's widths differ", "vortex|dimmer|brighter"),
        ("cases/odd_planes.tif", "^One gap .* 10.* wider.* One plane of A .* 30.* dimmer", "defect"),
        ("cases/vortex.hspy", r"a vortex about \(24[5-7], 24[5-7]\), clockwise", "domains"),
        ("cases/relaxed_film.tif", "8.0.* larger along x .* Two misfit dislocations", "vacan"),
    ],
)
def test_findings(shared_data, name, said, unsaid):
    finding = maps_of(shared_data / name).finding()
    assert re.search(said, finding) and not re.search(unsaid, finding)


def test_the_multislice_domains(shared_data):
    table = maps_of(shared_data / "frames/multislice_pmn.npy").table()
    assert sorted(16.2 * table.groupby("domain")["displacement_y"].mean()) == pytest.approx([-15, 15], abs=1)


@pytest.mark.parametrize("name", ["rock_salt_fault", "antiphase", "twin", "vacancies", "low_dose"])
def test_faulted_crystals_keep_their_labels(shared_data, name):
    columns = stemcore.locate_columns(stemcore.read_image(shared_data / f"cases/{name}.tif"))
    true = pd.read_csv(shared_data / f"cases/{name}.csv").query("24 < x < 360 and 24 < y < 360")
    found = columns.table(every=True).dropna(subset="amplitude")
    misses, rows = KDTree(found[["x", "y"]]).query(true[["x", "y"]])
    assert np.mean(misses < 3) >= 0.97
    assert np.mean((found["site"].to_numpy()[rows] != true["site"])[misses < 3]) <= 0.01


@pytest.mark.parametrize(
    ("name", "sites", "grains", "words"),
    [
        ("YBCO_tem.tif", 2, 2, "rock-salt fault"),
        ("Si110_5nmX25us_03_none_none.png", 2, 1, "close pairs"),
        ("Example2.mat", 1, 1, "not made a site"),
        ("PMN_iDPC.tif", 3, 1, ""),
        ("GB_mono_MoSe2.tif", 2, 2, "mirror twin"),
    ],
)
def test_other_real_crystals(shared_data, name, sites, grains, words):
    columns = stemcore.locate_columns(stemcore.read_image(shared_data / "crystals" / name))
    assert (columns.site_count, columns.grain_count) == (sites, grains)
    assert words in " ".join(columns.notes)


@pytest.mark.statistical
@pytest.mark.parametrize("part", ["left 560 px", "bottom right"])
def test_no_part_of_a_raw_frame_of_a_pure_compound_shows_a_slope(shared_data, part):
    image = stemcore.Image(parts_of(stemcore.read_image(shared_data / "images/STO_raw.tif").pixels)[part])
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    analysis = stemcore.fit(windows, stemcore.FitSettings(models=("hierarchical",), seed=seeded(0)))
    assert analysis.verdict() != "found" and "more draws" not in analysis.finding()


@pytest.mark.statistical
@pytest.mark.parametrize(("name", "draws"), [("STO_raw.tif", None), ("Acquisition_18.emd", 60)])
def test_a_raw_frame_of_a_uniform_crystal_shows_no_slope_and_no_strain(shared_data, name, draws):
    image = stemcore.read_image(shared_data / "images" / name)
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    analysis = stemcore.fit(windows, stemcore.FitSettings(models=("hierarchical",), draws=draws, seed=seeded(0)))
    assert analysis.verdict() != "found" and "more draws" not in analysis.finding()
    assert max(blocks_differing(analysis.maps, quantity)[0] for quantity in BLOCK_QUANTITIES) <= 0.15
