"""The geometry and the units of what is drawn."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import stemcore
from stemcore.present.plots import posterior
from stemcore.present.plots.columns import displacements_figure, ellipses, positions_figure
from stemcore.present.tables import acceptance_table, comparison_table
from tests.conftest import QUICK
from tests.seeds import seeded


@pytest.fixture(scope="module")
def on_windows():
    """A default fit of the paper's boxes, which samples the windows."""
    image, _ = stemcore.simulate_image(stemcore.Scene(side=7), seed=seeded(0))
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    return stemcore.fit(windows, QUICK).result


@pytest.fixture(params=["measured", "sampled"])
def result(request, small_analysis, on_windows):
    return small_analysis.result if request.param == "measured" else on_windows


def shapes_in(figure, name, points):
    """The first trace whose name starts so, as (n, points, 2)."""
    trace = next(trace for trace in figure.data if (trace.name or "").startswith(name))
    return np.column_stack([trace.x, trace.y]).astype(float).reshape(-1, points + 1, 2)[:, :-1], trace.name


def assert_are_95_percent_regions(outlines, centres, covariances):
    steps = outlines - centres[:, None]
    squares = np.einsum("nkp,npq,nkq->nk", steps, np.linalg.inv(covariances), steps)
    assert squares == pytest.approx(stats.chi2(2).ppf(0.95), rel=2e-3)
    x, y = steps.transpose(2, 0, 1)
    areas = np.abs(np.sum(x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1], axis=1)) / 2
    assert areas == pytest.approx(np.pi * stats.chi2(2).ppf(0.95) * np.sqrt(np.linalg.det(covariances)), rel=0.02)


def test_a_tilted_ellipse():
    centres = np.array([[3.0, -2.0]])
    covariances = np.array([[[4.0, -1.5], [-1.5, 1.0]]])
    assert_are_95_percent_regions(ellipses(centres, covariances), centres, covariances)


def test_position_ellipses_are_the_estimates(result):
    figure = positions_figure(result)
    for name, columns in zip("AB", result.column_estimates.sites, strict=True):
        outlines, _ = shapes_in(figure, f"{name}: 95% region", 25)
        assert_are_95_percent_regions(outlines, columns.mean[:, :2], columns.covariance[:, :2, :2])


def test_arrows_run_from_the_neighbours_centre_towards_the_column(result):
    found = result.column_estimates
    figure = displacements_figure(result)
    arrows, name = shapes_in(figure, "Displacement ×", 5)
    gain = int(name.split()[-1])
    a, b = (columns.mean[:, :2] for columns in found.sites)
    centres = b[result.columns.neighbours].mean(axis=1)
    start, tip, left, _, right = arrows.transpose(1, 0, 2)
    assert start == pytest.approx(centres, abs=1e-3)
    assert tip == pytest.approx(centres + gain * (a - centres), abs=1e-3)
    along = (tip - start) / np.linalg.norm(tip - start, axis=1, keepdims=True)
    assert (np.sum((left - tip) * along, axis=1) < 0).all()
    assert np.sum((left - right) * along, axis=1) == pytest.approx(0, abs=1e-3)
    outlines, _ = shapes_in(figure, "95% region of the tip", 25)
    assert_are_95_percent_regions(outlines, tip, gain**2 * found.regressor_covariance[:, 2:, 2:])
    assert figure.layout.yaxis.range[0] > figure.layout.yaxis.range[1]


def test_a_range_is_in_nm_and_ticks_have_no_prefixes(small_analysis):
    given = small_analysis.result.given
    placed = replace(given.placed, image=replace(given.placed.image, pixel_size_nm=0.02))
    result = replace(small_analysis.result, given=replace(given, placed=placed))
    shown = comparison_table(result).set_index("Parameter")["Hierarchical"]["rho (nm)"].split()[0]
    last_digit = 10.0 ** -len(shown.partition(".")[2])
    assert float(shown.replace(",", "")) == pytest.approx(0.02 * result.draws("rho").mean(), abs=last_digit / 2)
    layout = posterior.densities_figure(result).to_dict()["layout"]
    assert {axis["exponentformat"] for name, axis in layout.items() if "axis" in name} == {"power"}


def test_every_move_has_its_acceptance_rate(small_analysis, on_windows):
    assert [len(acceptance_table(small_analysis.result, model)) for model in small_analysis.posteriors] == [2, 2, 2]
    assert len(acceptance_table(on_windows, "hierarchical")) == 11
