"""Any number of sites, grains and faults, vacancies, faint columns, and a user's corrections to them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

import stemcore
from stemcore import Image, InputError, locate_columns
from stemcore.data.columns import B, Status
from stemcore.data.render import render_columns
from stemcore.locate import matching
from stemcore.locate.edits import add_site, double_cell, remove_columns, remove_site, swap_sites
from stemcore.locate.given import columns_at
from stemcore.runtime.files import csv_bytes
from tests.conftest import QUICK
from tests.crystals import turning
from tests.locate.random_crystals import Drawn, faults_in, outcome
from tests.seeds import known_fault, seeded

pytestmark = pytest.mark.statistical

SIDE = 360
PEROVSKITE = [(0, 0, 1.0), (0.5, 0.5, 0.45)]
WITH_OXYGEN = [*PEROVSKITE, (0.5, 0, 0.3)]


def made(motif=PEROVSKITE, beyond=None, cell=26.0, width=2.8, noise=0.02, absent=(), radius=np.inf, number=0):
    """Draw a `motif` of rows (fractions, height). `beyond` moves the points for the right half, from the middle."""
    cells = np.indices((30, 30)).reshape(2, -1).T - 14.7
    motif = np.array(motif)
    points = (cells[:, None] + motif[:, :2]).reshape(-1, 2) @ (cell * turning(0.2))
    site = np.tile(np.arange(len(motif)), len(cells))
    if beyond:
        other = beyond(points)
        here = points[:, 0] < 0
        there = (other[:, 0] >= 0) & (KDTree(points[here]).query(other)[0] > 0.55 * cell)
        points = np.vstack([points[here], other[there]])
        site = np.append(site[here], site[there])
    kept = (np.abs(points).max(axis=1) < SIDE / 2 + cell) & (np.linalg.norm(points, axis=1) < radius)
    kept[KDTree(points).query(np.reshape(absent, (-1, 2)) - SIDE / 2)[1]] = False
    points = points[kept] + SIDE / 2
    site = site[kept]
    rng = np.random.default_rng(seeded(number))
    columns = np.column_stack([points, motif[site, 2] * rng.normal(1, 0.04, len(site))])
    intensity = render_columns((SIDE, SIDE), columns, np.full(len(site), width))
    interior = np.abs(points - SIDE / 2).max(axis=1) < SIDE / 2 - cell
    return Drawn(Image(intensity + rng.normal(0.1, noise, intensity.shape)), site, points, interior, 0.5 * cell, "")


def located(drawn):
    columns = locate_columns(drawn.image)
    assert faults_in(drawn, columns) == ""
    return columns


def said(columns, words):
    return any(words in note for note in columns.notes)


def antiphase(points):
    return points + 13 * turning(0.2).sum(axis=0)


def twin(points):
    return points * (-1, 1)


def test_random_crystals_are_located_rightly_or_with_a_note():
    # About 2% of such crystals are not right, so a sample of 30 breaks this bound in fewer than 1 run of 200.
    counts = Counter(outcome(seeded(number))[0] for number in range(1000, 1030))
    assert counts["right"] >= 27
    known_fault(counts["silently wrong"] == 0, "about one crystal in a thousand is located wrongly without a note")


@pytest.mark.parametrize(
    ("beyond", "name"),
    [
        (antiphase, "antiphase boundary or rock-salt fault"),
        (lambda points: points + np.array([9, 2]), "a planar fault"),
        (twin, "mirror twin"),
        (lambda points: points @ turning(0.5), "grain boundary of 29°"),
    ],
    ids=["antiphase", "fault", "twin", "grain"],
)
def test_a_boundary_is_named_and_nothing_crosses_it(beyond, name):
    columns = located(made(beyond=beyond))
    assert columns.grain_count == 2 and said(columns, name)
    assert not np.any(columns.status == Status.VACANCY)
    a, b = columns.rows
    assert np.all(columns.grain[b][columns.neighbours] == columns.grain[a, None])
    assert (
        np.linalg.norm(columns.positions[b][columns.neighbours].mean(axis=1) - columns.positions[a], axis=1).max() < 1
    )
    assert np.linalg.norm(columns.ideal_positions(0) - columns.positions[a], axis=1).max() < 1
    assert swap_sites(swap_sites(columns)).table().equals(columns.table())


@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["upright", "level"])
def test_an_antiphase_boundary_is_found_across_either_lattice_vector_in_any_noise(turn):
    for number in range(8):
        drawn = made(beyond=antiphase, number=number)
        assert locate_columns(Image(turn(drawn.image.pixels))).grain_count == 2


def test_twins_are_mapped_and_fitted_each_on_its_own_lattice(tmp_path):
    drawn = made(beyond=twin)
    columns = located(drawn)
    analysis = stemcore.fit(stemcore.place_windows(drawn.image, columns), QUICK)
    assert analysis.draws("sigma_A").mean() < 0.2
    columns = analysis.windows.columns
    assert np.std(columns.positions[columns.rows[B]] - columns.ideal_positions(B)) < 0.2
    analysis.save(tmp_path / "a.stemcore")
    table = stemcore.load_analysis(tmp_path / "a.stemcore").maps.table()
    assert set(table["grain"]) == {0, 1}
    assert table["strain_xy"].abs().max() < 0.01 and table["rotation_deg"].abs().max() < 0.6
    assert table["displacement"].max() < 0.5


def test_a_grain_that_loses_its_b_columns_keeps_its_lattice():
    columns = located(made(beyond=twin))
    fewer = columns.leave_out((columns.grain == 1) & (columns.site == 1), Status.EDGE)
    # The two fits differ by a few columns at the frame. They are compared within the grain, since its cells count
    # from far outside it. One column's position has an sd of about 0.04 px.
    rows = columns.rows[B]
    places = (columns.cells[rows], columns.grain[rows])
    assert fewer.on_lattice(*places) == pytest.approx(columns.on_lattice(*places), abs=0.05)


def test_a_particle_of_one_site_ends_where_its_columns_end(tmp_path):
    drawn = made([(0, 0, 1.0)], cell=18.0, radius=120)
    columns = located(drawn)
    assert columns.measured.sum() == len(drawn.points)
    maps = stemcore.map_crystal(drawn.image, columns)
    assert maps.finding().startswith("A's spacing is uniform")
    assert maps.mean("spacing_1").value == pytest.approx(18, abs=0.05)
    assert maps.table()["displacement_x"].isna().all() and maps.domains().empty
    maps.save(tmp_path / "a.stemcore")
    assert stemcore.load_analysis(tmp_path / "a.stemcore").table().equals(maps.table())


def test_a_third_site_is_measured_and_can_be_chosen():
    drawn = made(WITH_OXYGEN, cell=30.0)
    columns = located(drawn)
    maps = stemcore.map_crystal(drawn.image, columns)
    assert maps.mean("height", site="C").value == pytest.approx(0.3, rel=0.03)
    # Were C's intensity not in the model, it would pull on its neighbours.
    assert abs(maps.mean("displacement_x").value) + abs(maps.mean("displacement_y").value) < 0.03
    assert set(stemcore.fit(stemcore.place_windows(drawn.image, columns), QUICK).column_table()["site"]) == {"A", "B"}
    chosen = stemcore.choose_sites(columns, "A", "C")
    assert len(chosen.neighbour_steps) == 2
    assert chosen.table().query("site == 'B'")["amplitude"].median() == pytest.approx(0.3, rel=0.1)
    with pytest.raises(InputError, match="different ones of A, B, C"):
        stemcore.choose_sites(columns, "A", "D")


def test_barely_split_dumbbells_are_two_alike_sites():
    drawn = made([(0, 0, 1.0), (0.24, 0, 1.0)], cell=28.0, width=3.2)._replace(nearest=6.7)
    columns = located(drawn)
    assert said(columns, "alike") and said(columns, "close pairs")


def test_drift_in_a_stack_makes_no_sites():
    def stack(frames):
        return Image(np.mean([np.roll(made().image.pixels, (2 * k, k), (0, 1)) for k in range(frames)], axis=0))

    assert locate_columns(stack(4)).site_count == 2
    for frames in (8, 11):
        with pytest.raises(InputError, match="drift"):
            locate_columns(stack(frames))


def test_a_spike_makes_no_vacancy():
    drawn = made()
    pixels = drawn.image.pixels.copy()
    x, y = np.rint(drawn.points[drawn.interior][::9].T + 3).astype(int)
    pixels[y, x] = 50
    assert not said(located(drawn._replace(image=Image(pixels))), "Vacancies")


def test_an_elliptical_column_is_no_dumbbell():
    image, _ = stemcore.simulate_image(
        stemcore.Scene(generator="realistic", side=10, gain=9.0, ellipticity=1.5, lag=1.5, skirt=0.3), seed=seeded(0)
    )
    assert locate_columns(image).site_count == 2


def test_vacancies_and_columns_without_neighbours_are_exported():
    whole = made()
    gone = whole.points[whole.interior][[60, 141]]
    columns = located(made(absent=gone))
    table = columns.table(every=True)
    vacant = table.query("status == 'vacancy'")
    assert KDTree(gone).query(vacant[["x", "y"]])[0] == pytest.approx([0, 0], abs=1)
    assert vacant["amplitude"].isna().all() and said(columns, "Vacancies")
    assert table.query("status == 'no_neighbours'")["amplitude"].notna().all()
    assert table[: columns.used.sum()].drop(columns=["status", "grain"]).equals(columns.table())


def test_faint_columns_are_found_with_the_lattices_help():
    drawn = made(noise=0.9)
    columns = locate_columns(drawn.image)
    assert np.mean(KDTree(columns.positions[columns.measured]).query(drawn.points[drawn.interior])[0] < 3.5) > 0.9
    assert said(columns, "dose is too low")


def test_corrections_to_the_cell():
    drawn = made(WITH_OXYGEN, twin, cell=30.0)
    columns = located(drawn)
    fewer = remove_site(columns, 2)
    assert (fewer.site_count, fewer.n_a) == (2, columns.n_a)
    step = columns.fractions[2] @ columns.lattice_vectors_px
    assert faults_in(drawn, add_site(drawn.image, fewer, step + 0.7)) == ""
    with pytest.raises(InputError, match="already a site"):
        add_site(drawn.image, columns, step)
    with pytest.raises(InputError, match="no columns there"):
        add_site(drawn.image, columns, columns.fractions[2, ::-1] @ columns.lattice_vectors_px)
    assert remove_columns(columns, columns.measured_rows[-1:]).counts["C"] == columns.counts["C"] - 1

    one = located(made([(0, 0, 1.0)], cell=18.0))
    doubled = double_cell(one, 0)
    assert abs(np.linalg.det(doubled.lattice_vectors_px)) == pytest.approx(2 * 18**2, rel=0.01)
    assert len(doubled.neighbour_steps) == 4 and said(doubled, "alike")
    assert doubled.measured.sum() == one.measured.sum()


def test_the_table_of_all_columns_reads_back(tmp_path):
    drawn = made(WITH_OXYGEN, twin, cell=30.0, absent=[(100, 100)])
    columns = located(drawn)
    (tmp_path / "all.csv").write_bytes(csv_bytes(columns.table(every=True)))
    again = stemcore.read_columns(tmp_path / "all.csv", drawn.image)
    assert (again.counts, again.grain_count) == (columns.counts, 2)
    assert np.allclose(np.sort(again.positions[again.used], axis=0), np.sort(columns.positions[columns.used], axis=0))


def test_other_units_and_origins_are_converted_or_named():
    drawn = made()
    site = drawn.site[drawn.interior]
    points = drawn.points[drawn.interior]
    sized = replace(drawn.image, pixel_size_nm=0.016)
    for listed, words in (
        (points + 1, "count from one"),
        (0.16 * points, "ångströms"),
        (0.16 * (points + 1), "from one"),
    ):
        columns = columns_at(sized, site, listed)
        assert np.allclose(columns.positions, points) and said(columns, words)
    assert said(columns_at(sized, site, points + 0.5), "-0.5 px in x")
    assert not said(columns_at(sized, site, points), "listed")
    with pytest.raises(InputError, match=r"multiplied by about 6\.2.*0\.016"):
        columns_at(drawn.image, site, 0.16 * points)


def test_columns_depend_neither_on_the_jobs_nor_on_the_tiles_of_the_matching(monkeypatch):
    image = made().image
    whole = locate_columns(image, jobs=1)
    monkeypatch.setattr(matching, "_TILE", 130)
    one, two = (locate_columns(image, jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(one.fits, two.fits, equal_nan=True)
    assert one.positions[one.measured] == pytest.approx(whole.positions[whole.measured], abs=1e-3)
