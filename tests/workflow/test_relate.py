"""A user's own question, from an image to its files."""

import json
import shlex
import shutil
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

import stemcore
from stemcore import InputError, MapSettings, Question
from stemcore.checks.reliability import scatter_of
from stemcore.cli import main
from stemcore.infer.variables import variables_of
from stemcore.present.text import reproduction
from stemcore.simulate.scene import CROWDED, RELATED
from stemcore.store.exports import exports
from stemcore.study.figures import bias_and_coverage_figure, intervals_figure
from stemcore.study.folder import open_study
from stemcore.study.tables import describe_study, readable_table
from tests.checks.results import codes_of, warnings_of, with_draws
from tests.conftest import FIXTURES, SMALL_SCENE
from tests.maps.truths import mapped
from tests.measure.frames import in_patches_of_thickness
from tests.paper.fitting import fit_on_windows
from tests.seeds import seeded

HEIGHT = Question("height", "neighbour_height")
relate = partial(stemcore.relate, seed=seeded(0))


@cache
def related(**changes):
    image, truth = stemcore.simulate_image(replace(RELATED, **changes), seed=seeded(0))
    return stemcore.map_crystal(image, stemcore.locate_columns(image), jobs=1), truth


def slope(maps, question, model="corrected", **options):
    return relate(maps, question, chains=2, draws=150, **options).posteriors[model].slope


def assert_near(found, true):
    assert abs(found.mean - true) < 3 * found.sd


@pytest.mark.parametrize(
    ("question", "true"),
    [
        (HEIGHT, RELATED.height_slope),
        (Question("spacing_1", "neighbour_height"), RELATED.spacing_slope),
        (Question("displacement", "ratio"), RELATED.polar_slope),
    ],
)
@pytest.mark.statistical
def test_the_corrected_slope_is_true_where_regression_shrinks_it(question, true):
    relation = relate(related(side=30)[0], question, chains=2, draws=200)
    corrected, simple = (relation.posteriors[model].slope for model in ("corrected", "simple"))
    assert_near(corrected, true)
    assert simple.hpd_high < true


@pytest.mark.statistical
@pytest.mark.parametrize("scene", [SMALL_SCENE, stemcore.Scene(side=8)], ids=["whole frame", "the paper's boxes"])
def test_the_fit_is_the_question_of_displacement_on_offset(scene):
    image, _ = stemcore.simulate_image(scene, seed=seeded(0))
    columns = stemcore.locate_columns(image)
    analysis = stemcore.fit(stemcore.place_windows(image, columns), stemcore.FitSettings(seed=seeded(5)))
    relation = relate(stemcore.map_crystal(image, columns), Question("displacement", "offset"), seed=seeded(5))
    for ours, theirs in zip(analysis.posteriors, relation.posteriors, strict=True):
        assert np.array_equal(analysis.draws("alpha1", ours), relation.draws("slope", theirs))
        assert np.array_equal(analysis.draws("sigma_A", ours), relation.draws("sigma", theirs))
    assert scatter_of(analysis.result).reliability == scatter_of(relation.result).reliability
    assert analysis.finding().replace("alpha1 should", "the slope should") == relation.finding()


@pytest.mark.statistical
def test_the_papers_question_agrees_with_the_papers_sampler(small_windows):
    settings = stemcore.FitSettings(models="hierarchical", draws=300, seed=seeded(0))
    ours = stemcore.fit(small_windows, settings).result.best
    theirs = fit_on_windows(small_windows, settings).result.best
    for name in ("alpha1", "alpha0_x", "alpha0_y", "sigma_A"):
        # The two models let the residual decay differently, and sigma_A's long tail, so its mean, depends on that.
        assert abs(np.median(ours.draws[name]) - np.median(theirs.draws[name])) < theirs.summaries[name].sd, name


@pytest.mark.statistical
def test_thickness_that_both_quantities_follow_makes_no_slope():
    image, _ = in_patches_of_thickness(replace(RELATED, side=30, gain=20.0, height_slope=0.0), seed=seeded(0))
    relation = relate(stemcore.map_crystal(image, stemcore.locate_columns(image)), HEIGHT, chains=2)
    corrected, spatial, simple = (posterior.slope for posterior in relation.posteriors.values())
    assert simple.hpd_low > spatial.mean > corrected.mean
    assert relation.verdict() == "not_found" and "broad_patches" in [check.code for check in relation.checklist()]


@pytest.mark.statistical
def test_order_counts_alike_in_antiphase_regions():
    maps = mapped(sigma_beta_B=200.0)[0]
    signed = maps.table().query("site == 'A'").set_index(["cell_i", "cell_j"])["order"]
    relation = relate(maps, Question("height", "order"), chains=1, draws=20)
    used = relation.table().set_index(["cell_i", "cell_j"])["covariate"]
    assert signed.min() < 0 < signed.max() and used.to_numpy() == pytest.approx(signed[used.index].abs())
    assert "Rock-salt order cannot be seen along <100>" in exports(relation.result)["result.json"]().decode()


@pytest.mark.parametrize("heading", ["ratio", "intensity"])
@pytest.mark.statistical
def test_a_heading_comes_before_a_quantity_of_its_name(tmp_path, monkeypatch, heading):
    monkeypatch.chdir(tmp_path)
    maps, truth = related(side=11, gain=20.0)
    np.save("a.npy", maps.image.pixels)
    write_values("own.csv", maps, truth, "B", **{heading: lambda true: true + 5000})
    line = f"relate a.npy --response height --covariate {heading} --values own.csv --draws 20 --no-report --out out"
    assert main(line.split()) == 0
    saved = stemcore.load_analysis("out/analysis.stemcore")
    asked = relate(maps, Question("displacement_x", heading), values="own.csv", draws=20)
    for relation in (saved, asked):
        assert relation.table()["covariate"].mean() == pytest.approx(5000 + RELATED.mu_beta_B, rel=0.01)


@pytest.mark.statistical
def test_random_displacements_make_no_slope_against_the_cell():
    maps, _ = mapped(sigma_A=0.4, sigma_B=0.2)
    plain = maps.table().query("site == 'A'")[["spacing_2", "displacement_y"]].corr().iloc[0, 1]
    assert plain < -0.3  # a column that moves down is nearer to the next
    for covariate in ("spacing_2", "ratio"):
        assert_near(slope(maps, Question("displacement_y", covariate)), 0)


def write_values(path, maps, truth, site, **make):
    own = maps.table().query("site == @site")[["x", "y"]]
    heights = truth.nearest(own.to_numpy())[:, 2]
    own.assign(**{name: values(heights) for name, values in make.items()}).sample(
        frac=1, random_state=seeded(0)
    ).to_csv(path)
    return path


@pytest.mark.statistical
def test_own_values_are_corrected_for_their_own_errors(tmp_path):
    maps, truth = related(side=30)
    rng = np.random.default_rng(seeded(0))
    made = {
        "Nb": lambda true: (true + rng.normal(0, 90, len(true))) / 100,
        "Nb_sd": lambda _: 0.9,
        "exact": lambda true: true,
    }
    path = write_values(tmp_path / "eds.csv", maps, truth, "B", **made)
    relation = relate(maps, Question("height", "Nb"), values=path, chains=2, draws=200)
    assert_near(relation.posteriors["corrected"].slope, 200)
    assert relation.posteriors["simple"].slope.hpd_high < 160
    assert_near(slope(maps, Question("height", "exact"), values=path), 2)
    relation.save(tmp_path / "a.stemcore")
    path.unlink()
    again = stemcore.load_analysis(tmp_path / "a.stemcore")
    pd.testing.assert_frame_equal(again.table(), relation.table())
    assert again.finding() == relation.finding() and "neighbours" in exports(again.result)["result.json"]().decode()


@pytest.mark.statistical
def test_own_positions_are_checked_against_the_columns(tmp_path):
    maps, truth = related(side=30)
    path = write_values(tmp_path / "eds.csv", maps, truth, "B", Nb=lambda true: true)
    table = pd.read_csv(path)

    def asked(changed):
        changed.to_csv(path)
        return relate(maps, Question("height", "Nb"), values=path, chains=1, draws=20)

    relation = asked(table)
    assert "mixed_up_axes" not in codes_of(relation)
    assert "eds.csv is read as 900 rows" in exports(relation.result)["result.json"]().decode()
    with pytest.raises(InputError, match="x and y exchanged"):
        asked(table.assign(x=table["y"], y=table["x"]))
    with pytest.raises(InputError, match="y counted from the bottom"):
        asked(table.assign(y=maps.image.shape[0] - 1 - table["y"]))
    first = table["x"].min()
    step = RELATED.spacing
    on_a_grid = first + step * np.rint((table[["x", "y"]] - first) / step)
    assert "mixed_up_axes" in codes_of(asked(table.assign(**on_a_grid)))


@pytest.mark.statistical
def test_holding_the_common_cause_fixed_removes_a_slope():
    """A's height and its spacing both follow the neighbours' height, and nothing else joins them."""
    maps, _ = related(side=30)
    assert slope(maps, Question("spacing_1", "height"), "spatial").hpd_low > 0
    # With two noisy covariates the chains mix slowly: 200 draws are worth 4 to 30, too few to judge an sd by.
    relation = relate(maps, Question("spacing_1", "height", "neighbour_height"), chains=4, draws=1000)
    assert_near(relation.posteriors["corrected"].slope, 0)
    assert_near(relation.posteriors["corrected"].summaries["held_slope"], RELATED.spacing_slope)


@pytest.mark.statistical
def test_distances_from_a_wall_and_from_a_line():
    maps, _ = mapped(polar=1.0, wall=180.0, boundary=0.0)
    middle = (maps.image.shape[1] - 1) / 2
    lined = maps.with_settings(MapSettings(line=(middle, 0, middle, 50)))
    wall, line = (
        relate(lined, Question("height", name), chains=1, draws=20).table()
        for name in ("wall_distance", "line_distance")
    )
    assert line["covariate"].to_numpy() == pytest.approx(np.abs(line["x"] - middle)) and not line["covariate_sd"].any()
    assert np.abs(wall["covariate"] - line["covariate"]).max() < CROWDED.spacing
    for question, remedy in (
        (Question("height", "line_distance"), "--line"),
        (Question("height", "wall_distance"), "No domain"),
    ):
        with pytest.raises(InputError, match=remedy):
            relate(mapped()[0], question)


@pytest.mark.parametrize(
    "names",
    [
        ("height", "height"),
        ("height", "intensity"),
        ("ratio", "spacing_2"),
        ("strain_xx", "spacing_1"),
        ("displacement", "displacement_x"),
        ("order", "ratio", "spacing_1"),
    ],
)
def test_a_pair_that_is_related_by_construction_is_refused(names):
    with pytest.raises(InputError, match="by construction"):
        Question(*names)


def test_so_is_one_that_only_this_lattice_ties_together():
    maps, _ = mapped(rotation=40.0)
    with pytest.raises(InputError, match="moving one column changes both"):
        relate(maps, Question("spacing_1", "strain_xy", site="B"))
    # An A column's strain is that of its cage of B columns, which its own spacing does not share.
    assert len(variables_of(maps.crystal, Question("spacing_1", "strain_xy")).cells) > 80


@pytest.mark.statistical
def test_displacements_that_point_every_way_are_not_taken_for_that():
    maps = mapped(sigma_A=0.4, sigma_B=0.2)[0]
    for name in ("ratio", "spacing_1", "spacing_2", "rotation_deg", "strain_xy"):
        assert len(variables_of(maps.crystal, Question("displacement", name)).cells) > 80


@pytest.mark.statistical
def test_noise_gets_no_slope():
    maps, _ = mapped(sigma_beta_A=200.0, sigma_beta_B=0.0, sigma_A=0.0, sigma_B=0.0)
    for question, reason in (
        (Question("height", "order"), "from noise"),
        (Question("displacement", "height"), "too small"),
    ):
        relation = relate(maps, question, chains=2, draws=50)
        assert relation.verdict() == "not_measurable" and reason in relation.finding()


@pytest.mark.parametrize(
    ("sds", "spatial_share", "warned"), [(2.5, 0.8, True), (2.5, 0.2, False), (4.0, 0.8, False), (1.0, 0.8, False)]
)
@pytest.mark.statistical
def test_a_narrow_finding_among_patches_brings_a_caution(sds, spatial_share, warned):
    relation = relate(related(side=30)[0], Question("displacement", "ratio"), chains=1, draws=20)
    rng = np.random.default_rng(seeded(0))
    draws = {"slope": rng.normal(4 * sds, 4, (4, 1000)), "r": rng.normal(spatial_share, 0.01, (4, 1000))}
    assert ("broad_patches" in codes_of(with_draws(relation, "corrected", **draws))) == warned


def test_many_questions_bring_a_caution():
    crystal = related(side=30)[0].crystal
    # Questions are counted for each image, so this is a new one.
    maps = stemcore.Maps(replace(crystal, image=stemcore.Image(crystal.image.pixels)))
    said = [
        " ".join(warnings_of(relate(maps, Question("height", name), chains=1, draws=20)))
        for name in ("neighbour_height", "order", "order", "offset_x")
    ]
    assert ["3 questions" in text for text in said] == [False, False, False, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,Ti\n1,2,0.5\n", "Only 0 of the 1"),
        ("x,y,Sr\n1,2,0.5\n", "those that it has are: Sr"),
        ("x,y,Ti,Ti_sd\n1,2,0.5,-1\n", "Line 2"),
        ("x,y,Ti,TI (sd)\n1,2,0.5,-1\n", "Line 2"),
        ("x,y,Ti,Ti sd\n1,2,0.5,-1\n", "Line 2"),
        ("x,y,Ti\n1,2,high\n", "not a number"),
        ("x,y,Ti\n1,2,3\n1,2,4\n", "same position"),
        ("Ti\n1\n", "x and y"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        relate(mapped()[0], Question("height", "Ti"), values=tmp_path / "a.csv")


@pytest.mark.statistical
def test_the_shell_the_library_and_a_batch_agree(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(f"simulate --example related --side 11 --gain 20 --seed {seeded(0)} --out a.tif")) == 0
    flags = f"--response spacing_1 --covariate neighbour_height --pixel-size-nm 0.016 --seed {seeded(3)}"
    assert main(shlex.split(f"relate a.tif {flags} --out out")) == 0
    said = json.loads((tmp_path / "out/result.json").read_text())
    summary = pd.read_csv("out/summary.csv")
    assert said["verdict"] == "found" and "pm per count" in said["finding"] and said["slope_unit"] == "px per count"
    assert "association" in capsys.readouterr().out and "spacing 1" in (tmp_path / "out/report.html").read_text("utf-8")
    assert list(summary.query("parameter == 'slope'")["model"]) == ["corrected", "spatial", "simple"]
    command, python = reproduction(stemcore.load_analysis("out/analysis.stemcore").result)
    scope = {}
    exec(python, scope)
    pd.testing.assert_frame_equal(scope["relation"].summary(), summary)
    assert main([*shlex.split(command)[1:], "--no-report"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("results/summary.csv"), summary)
    assert main(shlex.split(f"relate a.tif absent.tif {flags} --no-report --out batch")) == 2
    assert pd.read_csv("batch/batch.csv")["mean"][0] == pytest.approx(summary["mean"][0], rel=0.02)
    for line in ("--response height", "--response height --covariate Ti", "--question height --site Q", ""):
        assert main(shlex.split(f"relate a.tif {line} --out never")) == 2
    assert not (tmp_path / "never").exists()


@pytest.mark.parametrize(
    ("flags", "is_known"), [("--question spacing", True), ("--response spacing_1 --covariate height", False)]
)
@pytest.mark.statistical
def test_a_study_of_another_question(tmp_path, flags, is_known):
    line = f"study {flags} --side 9 --gain 20 --datasets 2 --draws 40 --seed {seeded(0)} --out"
    assert main([*shlex.split(line), str(tmp_path)]) == 0
    result = open_study(tmp_path)
    assert list(result.slopes["model"]) == ["corrected", "spatial", "simple"]
    assert (result.alpha1["truth"] == RELATED.spacing_slope).all() == is_known and (result.alpha1["truth"] > 0).all()
    assert "spacing 1" in describe_study(result) and len(readable_table(result)) == 3
    for figure in (intervals_figure(result, result.slopes["setting"][0]), bias_and_coverage_figure({"": result})):
        assert "px per count" in figure.to_json() and "Corrected" in figure.to_json()


def test_a_study_folder_of_format_3_opens_but_takes_no_data_sets_of_todays_model(tmp_path, capsys):
    folder = shutil.copytree(FIXTURES / "study3", tmp_path / "study")
    assert open_study(folder).question == HEIGHT
    line = "study --question height --side 8 --gain 20 --datasets 2 --draws 30 --out"
    assert main([*shlex.split(line), str(folder)]) == 2
    assert "no longer offered" in capsys.readouterr().err
    assert open_study(folder).alpha1.equals(open_study(FIXTURES / "study3").alpha1)
