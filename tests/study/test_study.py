import subprocess
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from scipy import stats

from stemcore import FitSettings, InputError, Scene, Setting, Study, named_settings, run_study, simulate_image
from stemcore.cli import main
from stemcore.study.dataset import simulate_windows
from stemcore.study.folder import describe, open_study, precomputed
from stemcore.study.published import with_published
from stemcore.study.results import tabulate
from stemcore.study.settings import GROUPS, STUDY_FIT
from stemcore.study.tables import readable_table
from tests.seeds import seeded

FLAGS = f"study --side 6 --sigma 100 --draws 40 --warmup 30 --datasets 12 --seed {seeded(0)}".split()
TINY = FitSettings(chains=2, draws=20, warmup=10, seed=seeded(0))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    assert main([*FLAGS, "--out", str(folder)]) == 0
    return folder


def records(folder):
    return list((folder / "datasets").glob("*.json"))


def same_tables(first, second):
    return all((first / name).read_bytes() == (second / name).read_bytes() for name in ("study.csv", "alpha1.csv"))


@pytest.mark.statistical
def test_the_papers_generator():
    scene = Scene(side=30)
    image, truth = simulate_image(scene, seed=seeded(0))
    a, b = (truth.columns[truth.site == site] for site in (0, 1))
    grid = np.rint((b[:, :2] - b[0, :2]) / 40) * 40
    for values, mean, sd in ((a[:, 2], 3060, 150), (b[:, 2], 1425, 150), ((b[:, :2] - grid).ravel(), 30, 0.25)):
        assert stats.kstest(values, stats.norm(mean, sd).cdf).pvalue > 1e-3
    steps = np.arange(-8, 9)
    x, y = np.floor(a[:, :2] + 0.5).astype(int).T[:, :, None, None]
    squares = (x + steps - a[:, :1, None]) ** 2 + (y + steps[:, None] - a[:, 1:2, None]) ** 2
    noise = image.pixels[y + steps[:, None], x + steps] - 87 - a[:, 2:, None] * np.exp(-squares / (2 * 4.3**2))
    for lag, correlation in ((0, 1), (1, 0.57 * np.exp(-1 / 5.5)), (6, 0.57 * np.exp(-6 / 5.5))):
        products = np.mean(noise[:, :, lag:] * noise[:, :, : 17 - lag], axis=(1, 2))
        assert abs(products.mean() - 140**2 * correlation) < 4 * stats.sem(products)
    assert stats.kstest(image.pixels[:15].ravel(), stats.norm(87, 5).cdf).pvalue > 1e-3


@pytest.mark.statistical
def test_the_realistic_generator():
    scene = Scene(
        generator="realistic", side=8, spacing=24.6, rotation=30.0, gain=9.0, offset=1e4, background_slope=700.0
    )
    counts = (simulate_image(scene, seed=seeded(0))[0].pixels - 1e4) / 9
    assert np.array_equal(counts, np.rint(counts))
    for edge, mean in ((counts[:40, 0], 87 / 9), (counts[:40, -1], 787 / 9)):
        assert abs(edge.mean() - mean) < 4 * np.sqrt(mean / 40)


@pytest.mark.statistical
def test_models_never_see_the_true_positions():
    windows, truth = simulate_windows(Setting(name="", scene=Scene(side=8)), np.random.default_rng(seeded(0)))
    assert np.abs(windows.columns.positions - truth.columns[:, :2]).min() > 0
    assert 0.1 < np.std(windows.fits[1][:, :2] - truth.columns[truth.site == 1, :2]) < 0.6


def test_statistics_and_their_errors():
    def record(index, mean, r_hat=1.0):
        estimate = {
            "mean": mean,
            "sd": 0.1 + index,
            "hpd_low": mean - 1,
            "hpd_high": mean + 1,
            "ess_bulk": 500,
            "r_hat": r_hat,
        }
        return {
            "setting": "s",
            "index": index,
            "error": "",
            "estimates": [{"model": "simple", "parameter": "alpha1", "truth": 1, **estimate}],
        }

    failed = {"setting": "s", "index": 4, "error": "too few cells", "estimates": []}
    result = tabulate(
        [record(0, 1), record(1, 1.5), record(2, 0.5), record(3, 4, 1.2), failed], {"settings": [{"name": "s"}]}
    )
    row = result.table.iloc[0]
    assert row[["bias", "mean_sd", "coverage", "mse", "datasets", "failed", "unconverged"]].tolist() == pytest.approx(
        [0.75, 1.6, 75, 2.375, 4, 1, 1]
    )
    assert row[["bias_se", "coverage_se"]].tolist() == pytest.approx(
        [stats.sem([0, 0.5, -0.5, 3]), 100 * np.sqrt(0.75 * 0.25 / 4)]
    )
    assert result.failures["error"].tolist() == ["too few cells"]


def test_a_data_set_that_fails_is_counted():
    hopeless = Setting(name="hopeless", scene=Scene(side=5, sigma=5000.0))
    result = run_study(Study(settings=(hopeless,), datasets=2, fit=TINY))
    assert len(result.failures) == 2


def test_a_result_depends_only_on_seed_setting_and_index():
    first, second = (Setting(name=str(sigma), scene=Scene(side=6, sigma=sigma)) for sigma in (100.0, 150.0))
    alone = run_study(Study(settings=(second,), datasets=2, fit=TINY), jobs=1).alpha1
    among = run_study(Study(settings=(first, second), datasets=3, fit=TINY), jobs=3).alpha1
    assert among.query("setting == '150.0' and dataset < 2")["mean"].tolist() == alone["mean"].tolist()
    assert (
        run_study(Study(settings=(second,), datasets=2, fit=replace(TINY, seed=seeded(1)))).alpha1["mean"].tolist()
        != alone["mean"].tolist()
    )


def test_the_folder_holds_the_promised_table(finished):
    table = pd.read_csv(finished / "study.csv")
    statistics = [name + suffix for name in ("bias", "mean_sd", "coverage", "mse") for suffix in ("", "_se")]
    assert list(table)[:12] == ["setting", "model", "parameter", "truth", *statistics]
    assert len(table) == 30
    assert set(table["datasets"]) == {12}
    assert len(readable_table(open_study(finished))) == 3


def test_a_killed_study_resumes_to_identical_tables(finished, tmp_path):
    process = subprocess.Popen([sys.executable, "-m", "stemcore", *FLAGS, "--jobs", "1", "--out", tmp_path])
    while len(records(tmp_path)) < 2 and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    kept = {path: path.stat().st_mtime_ns for path in records(tmp_path)}
    assert 2 <= len(kept) < 12
    assert main([*FLAGS, "--out", str(tmp_path)]) == 0
    assert same_tables(tmp_path, finished)
    assert kept == {path: path.stat().st_mtime_ns for path in kept}


def test_a_folder_with_other_settings_is_refused(finished, capsys):
    assert main([*FLAGS, "--seed", str(seeded(1)), "--out", str(finished)]) == 2
    assert "other settings" in capsys.readouterr().err


def test_dask_gives_the_same_tables_though_a_worker_is_killed(finished, tmp_path):
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        done_at_kill = []

        def kill_one():
            while not records(tmp_path):
                time.sleep(0.005)
            psutil.Process(next(iter(cluster.workers.values())).pid).kill()
            done_at_kill.append(len(records(tmp_path)))

        threading.Thread(target=kill_one, daemon=True).start()
        assert main([*FLAGS, "--out", str(tmp_path), "--scheduler", cluster.scheduler_address]) == 0
        assert done_at_kill[0] < 12
        assert same_tables(tmp_path, finished)

        np.save(tmp_path / "good.npy", simulate_image(Scene(side=7), seed=seeded(0))[0].pixels)
        np.save(tmp_path / "bad.npy", np.zeros((99, 99)))
        images = [str(tmp_path / name) for name in ("bad.npy", "good.npy")]
        flags = ["--draws", "20", "--seed", str(seeded(0)), "--no-report", "--out", str(tmp_path / "fits")]
        flags += ["--scheduler", cluster.scheduler_address]
        assert main(["fit", *images, *flags]) == 2
        assert (tmp_path / "fits/good/summary.csv").exists()


def test_a_folder_without_a_study_is_named(tmp_path):
    with pytest.raises(InputError, match=r"study\.json cannot be read"):
        open_study(tmp_path)


@pytest.mark.parametrize(
    ("preset", "groups"), [("paper", ["table2", "tableS1", "crowded"]), ("default", ["faults", "crowded", "table2"])]
)
def test_the_shipped_study_is_of_the_present_settings(preset, groups):
    result = precomputed(preset)
    assert result.description == describe(
        Study(settings=named_settings(*groups), fit=replace(STUDY_FIT, preset=preset), automatic=preset == "default")
    )
    slopes = with_published(result).query("parameter == 'alpha1'")
    assert set(slopes["datasets"] + slopes["failed"]) == {100}
    assert slopes.loc[slopes["setting"].isin(GROUPS["table2"]), "paper_bias"].notna().all()
    assert slopes.loc[slopes["setting"].isin(GROUPS["crowded"]), "paper_bias"].isna().all()


def distance_from_shipped(preset, names, **changes):
    """Refit the first data set of each setting: the largest change in any model's alpha1, in Monte Carlo errors.

    The seed is the shipped study's own, since it also draws the images.
    """
    study = Study(
        named_settings(*names), 1, replace(STUDY_FIT, preset=preset, **changes), automatic=preset == "default"
    )
    both = run_study(study).alpha1.merge(precomputed(preset).alpha1, on=["setting", "dataset", "model"])
    assert len(both) == 3 * len(names)
    errors = both["sd_y"] * np.sqrt(1 / both["ess_bulk_x"] + 1 / both["ess_bulk_y"])
    return ((both["mean_x"] - both["mean_y"]).abs() / errors).max()


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_shipped_study_is_of_the_present_model(preset):
    assert distance_from_shipped(preset, ["sigma220", "crowded-gain40"]) < 4, "run make study"


def test_a_changed_model_shows_the_shipped_study_to_be_stale():
    # This prior shrinks alpha1 by about 5%.
    assert distance_from_shipped("paper", ["crowded-gain40"], alpha1_sd=0.05) > 4


@pytest.mark.parametrize("name", ["tighter-prior", "looser-prior"])
def test_another_amplitude_prior_needs_the_paper_preset(name):
    settings = named_settings("sigma140", name)
    with pytest.raises(InputError, match=f"{name} changes a prior of the paper preset"):
        Study(settings)
    study = Study(settings, fit=replace(STUDY_FIT, preset="paper"))
    usual, changed = (setting.fit_settings(study.fit).amplitude_prior_scale for setting in settings)
    assert usual == 1
    assert changed == {"tighter-prior": 0.5, "looser-prior": 1.5}[name]
