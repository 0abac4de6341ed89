import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import stemcore
from stemcore.cli import main
from stemcore.paper.parameters import PARAMETERS
from stemcore.present.text import result_lines
from tests.crystals import crystal
from tests.seeds import seeded

SHORT = f"--chains 2 --draws 40 --warmup 30 --seed {seeded(0)}"
PAPER_PARAMETERS = (
    "alpha0 alpha1 sigma_A r rho sigma_B beta0 psi_A psi_B sigma r_pix rho_pix mu_beta_A mu_beta_B "
    "sigma_beta_A sigma_beta_B"
)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds image.tif and truth.csv."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr()
        return capsys.readouterr()

    scene = "--side 8 --sigma 100 --r-pix 0.5 --alpha1 -0.3"
    run(f"simulate {scene} --seed {seeded(3)} --out image.tif --truth truth.csv")
    return run


@pytest.mark.statistical
def test_simulate_info_and_locate(shell):
    image, truth = stemcore.simulate_image(stemcore.Scene(side=8, sigma=100, r_pix=0.5, alpha1=-0.3), seed=seeded(3))
    info = json.loads(shell("info image.tif --json").out)
    assert (info["shape"], info["pixel_size_nm"], info["notes"]) == (list(image.shape), None, [])
    assert info["pixel_sum"] == pytest.approx(image.pixels.sum(dtype=float))
    found = json.loads(shell("locate image.tif --out columns.csv --json").out)
    assert (found["n_a"], found["n_b"]) == (49, 64)
    assert np.allclose(found["lattice_vectors_px"], 40 * np.eye(2), atol=0.1)
    columns = pd.read_csv("columns.csv")
    assert list(columns)[:5] == ["site", "x", "y", "amplitude", "background"]
    assert np.allclose(columns[["x", "y"]], pd.read_csv("truth.csv")[["x", "y"]], atol=1)
    assert pd.read_csv("truth.csv")["amplitude"].to_numpy() == pytest.approx(truth.columns[:, 2])


@pytest.mark.statistical
def test_positions_in_a_region_are_those_of_the_whole_image(shell):
    shell("locate image.tif --roi 50,10,341,300 --out part.csv")
    part = pd.read_csv("part.csv")
    truth = pd.read_csv("truth.csv")
    assert part["x"].min() > 50
    assert all(np.hypot(truth["x"] - x, truth["y"] - y).min() < 1 for x, y in zip(part["x"], part["y"], strict=True))


def test_fit_writes_everything_and_reopens(shell, tmp_path):
    printed = shell(f"fit image.tif --columns truth.csv --half-widths 5,4 --preset paper --out out {SHORT}")
    assert "exact (dense) covariance" in printed.out
    assert printed.err.startswith("Warning: The chains have 40 draws, and have not converged")
    summary = pd.read_csv("out/summary.csv")
    assert ",".join(summary) == "model,parameter,mean,sd,hpd_low,hpd_high,ess_bulk,ess_tail,r_hat"
    assert list(summary.loc[summary["model"] == "hierarchical", "parameter"]) == PAPER_PARAMETERS.split()
    assert len(list((tmp_path / "out").iterdir())) == 8
    assert shell("open out/analysis.stemcore --out again").out.splitlines()[:-1] == printed.out.splitlines()[:-1]
    assert (tmp_path / "again/summary.csv").read_bytes() == (tmp_path / "out/summary.csv").read_bytes()

    shell(f"fit image.tif --models simple --no-report --out out {SHORT}")
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "summary.csv",
        "columns.csv",
        "analysis.stemcore",
        "chains_simple.nc",
        "result.json",
    }


def test_the_shown_command_and_python_reproduce_a_result(shell, tmp_path):
    (tmp_path / "image.tif").rename(tmp_path / "it's $x.tif")
    shell(f"""fit "it's $x.tif" --roi 0,0,300,341 --ssvs --no-report --out out {SHORT} --seed {seeded(5)}""")
    analysis = stemcore.load_analysis("out/analysis.stemcore")
    assert set(analysis.posteriors["hierarchical"].draws) == set(PARAMETERS) - {"alpha0", "sigma", "r_pix", "rho_pix"}
    shell(analysis.result.recipe.command(analysis.settings).removeprefix("stemcore") + " --no-report")
    assert (tmp_path / "results/summary.csv").read_bytes() == (tmp_path / "out/summary.csv").read_bytes()
    names = {}
    exec(analysis.result.recipe.python(analysis.settings), names)
    assert names["analysis"].summary().equals(analysis.summary())


def test_in_a_batch_one_bad_image_is_reported_and_the_rest_finish(shell, tmp_path):
    shell(f"simulate --side 7 --seed {seeded(0)} --out other/image.npy")
    np.save("=blank.npy", np.zeros((99, 99)))
    printed = shell(f"fit image.tif =blank.npy other/image.npy --no-report --out out {SHORT}", status=2)
    assert "stemcore: =blank.npy: The image is blank" in printed.err
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "batch.csv",
        "contact_sheet.png",
        "image",
        "image-2",
    }
    assert list(pd.read_csv("out/batch.csv").dropna(subset="error")["image"]) == ["'=blank.npy"]
    shell(f"fit image.tif --no-report --out alone {SHORT}")
    assert (tmp_path / "alone/summary.csv").read_bytes() == (tmp_path / "out/image/summary.csv").read_bytes()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit blank.npy --out out", "blank"),
        ("fit noise.npy --out out", "No crystal lattice"),
        ("fit few.npy --out out", "unit cells"),
        ("fit letter.tif --out out", "not a TIF file"),
        ("locate noise.npy --out out", "No crystal lattice"),
        ("info truth.csv", "not a matrix"),
        ("fit image.tif --half-widths 15,15 --out out", "pairs of windows overlap"),
        ("fit image.tif --half-widths 5 --out out", "A,B"),
        ("fit image.tif --roi 0,0,999,999 --out out", "leaves the image"),
        ("fit image.tif --omit scan_rows --out out", "unrecognized arguments"),
        ("fit image.tif --models best --out out", "choose from hierarchical"),
        ("fit image.tif --chains 64 --draws 1000000 --out out", "the limit is"),
        ("fit image.tif --jobs 0 --out out", "number of jobs"),
        ("fit image.tif --out image.tif", "a file, not a folder"),
        ("fit image.tif", "--out"),
        ("map noise.npy --out out", "No crystal lattice"),
        ("map image.tif --reference 0,0,40,40 --out out", "too few columns"),
        ("map image.tif --reference 90,0,40,40 --out out", "is empty"),
        ("map image.tif --less reference --out out", "no reference region"),
        ("map image.tif --line 5,5,6,6 --out out", "longer one"),
        ("map image.tif --region 900,900,950,950 --out out", "within the crystal"),
        ("map image.tif --columns out/maps.csv --out out", "would be overwritten"),
        ("locate image.tif --out image.tif", "would be overwritten"),
        ("simulate --out out.png", ".tif or .npy"),
        ("simulate --out out.tif --r-pix 2", "r_pix is 2"),
        ("simulate --out out.tif --side 400", "the limit is 8,192"),
        ("study --out out --settings table9", "choose from"),
        ("study --out out --settings tighter-prior", "paper preset"),
        ("compare --group a image.tif --out out", "--quantity or --question"),
        ("compare --group a image.tif --quantity height --question height --out out", "give one of them"),
        ("open image.tif", "not a saved"),
        ("--port 0", "port"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(shell, tmp_path, line, words):
    np.save("blank.npy", np.ones((200, 200)))
    np.save("noise.npy", np.random.default_rng(seeded(0)).poisson(50, (300, 300)))
    np.save("few.npy", crystal(cells=(4, 4)).pixels)
    (tmp_path / "letter.tif").write_text("Dear reader")
    before = set(tmp_path.iterdir())
    printed = shell(line, status=2)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert words in printed.err
    assert set(tmp_path.iterdir()) == before


def test_help_imports_nothing_heavy():
    script = "import sys; from stemcore.cli.parser import make_parser; make_parser().format_help(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "stemcore.cli.parser" in loaded
    assert not {"numpy", "numba", "pandas", "streamlit"} & set(loaded)


@pytest.mark.parametrize("spoiled", [["b"], ["a", "b"]])
def test_a_batch_rerun_leaves_nothing_old_looking_current(shell, tmp_path, spoiled):
    pixels = stemcore.read_image("image.tif").pixels
    line = f"fit a.npy b.npy --models simple --seed {seeded(0)} --no-report --out out"
    for name in "ab":
        np.save(name, pixels)
    shell(line)
    earlier = (tmp_path / "out/b/summary.csv").read_bytes()
    (tmp_path / "out/b/mine.txt").touch()
    for name in spoiled:
        np.save(name, 0 * pixels)
    assert "now end in .outdated" in shell(line, status=2).err
    assert list(pd.read_csv("out/batch.csv").dropna(subset="error")["image"]) == [f"{name}.npy" for name in spoiled]
    assert {path.suffix for path in (tmp_path / "out/b").iterdir()} == {".outdated", ".txt"}
    assert (tmp_path / "out/b/summary.csv.outdated").read_bytes() == earlier
    for name in spoiled:
        np.save(name, pixels)
    shell(line)
    assert not list(tmp_path.rglob("*.outdated"))


@pytest.mark.statistical
def test_map_writes_its_files_and_they_can_be_made_again(shell, tmp_path):
    shell(f"simulate --example wall --side 10 --seed {seeded(0)} --out wall.tif")
    shell("locate wall.tif --out out/columns.csv")
    flags = "--reference 0,0,120,120 --smooth --axes crystal --line 20,20,200,220"
    flags += " --region 0,0,99,99 --region 150,150,250,250"
    printed = shell(f"map wall.tif --pixel-size-nm 0.016 {flags} --out out")
    written = {"maps.csv", "result.json", "report.html", "analysis.stemcore"}
    assert {path.name for path in (tmp_path / "out").iterdir()} == written | {"columns.csv"}
    result = json.loads((tmp_path / "out/result.json").read_text())
    table = pd.read_csv("out/maps.csv")
    assert printed.out.splitlines()[0] == result["finding"]
    assert (result["finding"].split(" meet")[0], len(result["domains"])) == ("Two domains", 2)
    assert {check["severity"] for check in result["checks"]} == {"note"}
    assert list(table)[:8] == ["site", "x", "y", "cell_i", "cell_j", "grain", "displacement_x", "displacement_x_sd"]
    assert np.allclose(table["spacing_1_pm"], 16 * table["spacing_1"], equal_nan=True)
    assert "2 less 1" in (tmp_path / "out/report.html").read_text(encoding="utf-8")

    maps = stemcore.load_analysis("out/analysis.stemcore")
    names = {}
    shell("open out/analysis.stemcore --no-report --out again")
    shell(maps.crystal.recipe.command(maps.settings, "map").removeprefix("stemcore") + " --no-report")
    for folder in ("again", "results"):
        assert (tmp_path / folder / "maps.csv").read_bytes() == (tmp_path / "out/maps.csv").read_bytes()
    exec(maps.crystal.recipe.python(maps.settings, "map"), names)
    assert names["maps"].settings == maps.settings
    assert names["maps"].table().equals(maps.table())


def test_maps_of_a_batch_and_beside_a_fit(shell, tmp_path):
    shell(f"simulate --example clean --side 8 --seed {seeded(0)} --out clean.tif")
    np.save("blank.npy", np.zeros((99, 99)))
    assert "cannot be trusted" in shell("map clean.tif image.tif blank.npy --no-report --out out", status=2).err
    assert pd.read_csv("out/batch.csv")["domains"].fillna(0).tolist() == [1, 1, 0]
    shell(f"fit clean.tif --models simple --no-report --out fitted {SHORT}")
    assert (tmp_path / "fitted/maps.csv").read_bytes() == (tmp_path / "out/clean/maps.csv").read_bytes()
    assert "holds a fit" in shell("map clean.tif --out fitted", status=2).err
    assert "holds a fit" in shell("open out/clean/analysis.stemcore --out fitted", status=2).err


@pytest.mark.statistical
def test_one_site_is_located_and_mapped_and_fit_points_to_map(shell, tmp_path):
    np.save("metal.npy", crystal(b_height=0, missing=0.02).pixels)
    assert json.loads(shell("locate metal.npy --all --out all.csv --json").out)["sites"] == 1
    assert {"used", "vacancy"} <= set(pd.read_csv("all.csv")["status"])
    assert "stemcore map" in shell("fit metal.npy --out out", status=2).err
    assert shell("map metal.npy --columns all.csv --smooth --out out").out.startswith("A's spacing is uniform")
    assert "Spacing and strain" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_sites_are_chosen_by_name(shell):
    shell(f"fit image.tif --sites B,A --models simple --no-report --out out {SHORT}")
    analysis = stemcore.load_analysis("out/analysis.stemcore")
    names = {}
    assert analysis.windows.columns.n_b == 49
    assert "--sites B,A" in analysis.result.recipe.command(analysis.settings)
    exec(analysis.result.recipe.python(analysis.settings), names)
    assert names["analysis"].summary().equals(analysis.summary())
    assert "different ones of A, B" in shell("locate image.tif --sites A,C", status=2).err


def test_what_is_printed_fits_a_western_windows_console(small_analysis):
    maps = small_analysis.maps
    checks = [check.text for check in (*small_analysis.checklist(), *maps.checklist())]
    lines = [*result_lines(small_analysis.result), maps.finding(), *checks]
    text = "\n".join([*lines, repr(small_analysis), repr(maps), small_analysis.summary().to_string()])
    assert "alpha1 = -0." in text.encode("cp1252").decode("cp1252")
