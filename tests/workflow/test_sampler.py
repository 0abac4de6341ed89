"""Whole fits: reproducibility, stopping and continuing, and agreement with exact answers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import stemcore
from stemcore import FitSettings, InputError, Sampler, Scene, fit
from stemcore.data.columns import Status
from stemcore.infer.convergence import ess_bulk
from stemcore.infer.density import Density
from stemcore.infer.posterior import Posterior
from stemcore.infer.settings import CHECKPOINTS
from stemcore.paper.kernels import records, sweeps
from stemcore.paper.markov import MOST_COLUMN_DRAWS
from stemcore.runtime.threads import single_threaded_blas
from stemcore.study.dataset import simulate_windows
from stemcore.study.settings import Setting
from stemcore.workflow.rounds import Rounds
from tests.checks.results import warnings_of, with_draws
from tests.conftest import QUICK, SMALL_SCENE
from tests.paper.fitting import fit_on_windows
from tests.reference import exponential
from tests.seeds import seeded

SEEDED = FitSettings(seed=seeded(0))


def assert_same_draws(first, second):
    assert first.posteriors.keys() == second.posteriors.keys()
    for model, posterior in first.posteriors.items():
        for name, draws in posterior.draws.items():
            assert np.array_equal(draws, second.draws(name, model)), (model, name)
    assert first.column_table().equals(second.column_table())


def assert_mean_is(draws, expected):
    assert abs(draws.mean() - expected) < 4 * draws.std() / np.sqrt(ess_bulk(draws))


@pytest.mark.parametrize("jobs", [1, 3])
def test_draws_do_not_depend_on_threads(small_windows, small_analysis, jobs):
    assert_same_draws(fit(small_windows, QUICK, jobs=jobs), small_analysis)


def test_draws_depend_on_the_seed_and_differ_between_chains(small_windows, small_analysis):
    draws = small_analysis.draws()
    assert not np.isin(draws[0], draws[1]).any()
    assert not np.isin(draws, fit(small_windows, replace(QUICK, seed=QUICK.seed + 1)).draws()).any()


def test_a_models_draws_do_not_depend_on_the_others(small_windows, small_analysis):
    for model in QUICK.models:
        alone = fit(small_windows, replace(QUICK, models=model))
        assert np.array_equal(alone.draws(model=model), small_analysis.draws(model=model))


def test_stopping_and_continuing_gives_the_same_draws(small_windows, small_analysis):
    sampler = Sampler(small_windows, replace(QUICK, draws=125))
    fractions = []
    while progress := next(sampler.run(), None):
        fractions.append(progress.fraction)
    assert len(fractions) > 3
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    assert sampler.analysis().draws().shape == (2, 125)
    list(sampler.run(draws=QUICK.draws))
    assert_same_draws(sampler.analysis(), small_analysis)


def test_draws_do_not_depend_on_stops_where_rounding_depends_on_a_batchs_size(small_windows, monkeypatch):
    exact = Density._products
    monkeypatch.setattr(
        Density, "_products", lambda self, points: [part + 1e-12 * len(points) for part in exact(self, points)]
    )
    settings = replace(QUICK, models="spatial")
    stopped = Sampler(small_windows, settings)
    for draws in (13, 14, 101, QUICK.draws):
        list(stopped.run(draws))
        assert stopped.alpha1_traces()["spatial"].shape == (QUICK.chains, draws)
    assert_same_draws(stopped.analysis(), fit(small_windows, settings))


def test_proposals_are_frozen_after_warm_up(small_windows):
    sampler = Sampler(small_windows, replace(QUICK, preset="paper", models="hierarchical", draws=10))
    list(sampler.run())
    chain = sampler._rounds.chains["hierarchical"].chains[0]

    def tuned():
        fields = [chain.proposals[name].tobytes() for name in ("origin", "gain", "scale", "angle")]
        return fields + [site.anchors.tobytes() for site in chain.state.sites]

    before = tuned()
    list(sampler.run(draws=100))
    assert tuned() == before


@pytest.mark.statistical
def test_by_default_it_samples_until_converged(small_windows):
    analysis = fit(small_windows, SEEDED)
    summary = analysis.summary()
    assert summary["r_hat"].max() <= 1.01
    assert summary[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert summary.groupby("model", sort=False).size().to_dict() == {"hierarchical": 6, "spatial": 6, "simple": 4}
    assert warnings_of(analysis) == []


class StuckChains:
    """Four chains of independent draws, which lie far apart in one parameter."""

    warmup = 0
    steps_at_once = 100

    def __init__(self, stuck):
        rng = np.random.default_rng(seeded(0))
        self.steps = 0
        self._draws = {name: rng.standard_normal((4, CHECKPOINTS[-1])) for name in ("alpha1", "rho_pix")}
        self._draws[stuck] += 10 * np.arange(4)[:, None]

    def advance_to(self, steps):
        self.steps = steps

    def posterior(self):
        draws = {name: values[:, : self.steps] for name, values in self._draws.items()}
        return Posterior("hierarchical", draws, "none", np.empty((0, 4)))


def run_until_enough(stuck):
    rounds = Rounds(("hierarchical",), lambda model: StuckChains(stuck))
    list(rounds.run(None))
    return rounds.posteriors()["hierarchical"]


@pytest.mark.statistical
def test_it_stops_early_where_convergence_is_out_of_reach():
    posterior = run_until_enough(stuck="rho_pix")
    assert posterior.draw_count < CHECKPOINTS[-1]
    assert posterior.unconverged == ["rho_pix"]


@pytest.mark.statistical
def test_it_does_not_stop_early_while_the_slope_has_not_converged():
    assert run_until_enough(stuck="alpha1").draw_count == CHECKPOINTS[-1]


@pytest.mark.statistical
def test_spatial_regression_converges_where_neighbours_move_oppositely(small_windows):
    signs = 1 - 2 * (small_windows.columns.cells[small_windows.columns.rows[0], 0] % 2)
    a_fits = small_windows.fits[0].copy()
    a_fits[:, :2] += 2.0 * signs[:, None]
    antipolar = replace(small_windows, fits=(a_fits, small_windows.fits[1]))
    analysis = fit_on_windows(antipolar, replace(SEEDED, models="spatial"))
    assert warnings_of(analysis) == []
    assert np.median(analysis.draws("r", "spatial")) < 0.1


@pytest.mark.statistical
def test_short_chains_get_a_plain_warning(small_analysis):
    assert "have not converged" in warnings_of(small_analysis)[0]


@pytest.mark.statistical
def test_long_chains_that_stay_apart_are_not_told_to_draw_more(small_analysis):
    noise = np.random.default_rng(seeded(0)).normal(size=(2, 1000))

    def warning(draws):
        return warnings_of(with_draws(small_analysis, "simple", alpha1=draws))[0]

    assert "different answers" in warning(noise + np.array([[0], [9]]))
    assert "ask for 2000 draws" in warning(noise + np.array([[0], [0.5]]))


@pytest.mark.statistical
def test_sampled_columns_are_bounded_and_calibrated():
    image, truth = stemcore.simulate_image(SMALL_SCENE, seed=seeded(1))
    windows = stemcore.place_windows(image, stemcore.locate_columns(image))
    analysis = fit_on_windows(windows, replace(SEEDED, models="hierarchical", chains=2, draws=700))
    scores = []
    for site, columns in enumerate(analysis.posteriors["hierarchical"].columns):
        assert MOST_COLUMN_DRAWS <= len(columns.draws) < 2 * MOST_COLUMN_DRAWS
        variance_ratios = np.var(columns.draws, axis=0, ddof=1) / np.einsum("npp->np", columns.covariance)
        assert variance_ratios.mean() == pytest.approx(1, abs=0.1)
        errors = columns.mean - truth.columns[truth.site == site]
        scores += list(np.einsum("np,npq,nq->n", errors, np.linalg.inv(columns.covariance), errors))
    assert stats.kstest(scores, stats.chi2(3).cdf).pvalue > 1e-3


def regression_data(analysis):
    regressors = next(iter(analysis.posteriors.values())).regressors
    return np.column_stack([np.ones(2 * len(regressors)), regressors[:, :2].T.ravel()]), regressors[:, 2:].T.ravel()


def marginal(design, values, correlation, prior_sds):
    """Over a grid of sigma_A: the log density with the coefficients integrated out, and their means."""
    factor = np.linalg.cholesky(correlation)
    design = np.linalg.solve(factor, design)
    values = np.linalg.solve(factor, values)
    log_variances = np.linspace(-6, 5, 300)
    variances = np.exp(log_variances)
    precisions = design.T @ design / variances[:, None, None] + np.diag(np.power(prior_sds, -2.0))
    linear = design.T @ values / variances[:, None]
    means = np.linalg.solve(precisions, linear[..., None])[..., 0]
    density = -np.log(np.diag(factor)).sum() - len(values) / 2 * log_variances - values @ values / (2 * variances)
    density += (np.sum(means * linear, axis=1) - np.linalg.slogdet(precisions)[1]) / 2 - np.log(prior_sds).sum()
    return density - 0.01 * log_variances - 0.01 / variances, means


@pytest.mark.statistical
def test_simple_regressions_bayes_factor_matches_integration(small_windows):
    analysis = fit(small_windows, replace(SEEDED, models="simple", preset="paper", ssvs=True, draws=20_000))
    design, values = regression_data(analysis)
    slab, means = marginal(design, values, np.eye(len(values)), [1000, 10])
    spike, _ = marginal(design[:, :1], values, np.eye(len(values)), [1000])
    log_factor = logsumexp(slab) - logsumexp(spike)
    posterior = analysis.posteriors["simple"]
    assert_mean_is(expit(posterior.slope_log_odds), expit(log_factor))
    assert_mean_is(posterior.draws["alpha1"], expit(log_factor) * np.exp(slab - logsumexp(slab)) @ means[:, 1])
    assert posterior.evidence.bound == ""
    assert posterior.evidence.probability == pytest.approx(expit(posterior.slope_log_odds).mean())
    assert posterior.evidence.bayes_factor == pytest.approx(np.exp(log_factor), rel=0.02)


@pytest.mark.statistical
def test_a_bayes_factor_carried_by_few_draws_is_only_a_bound():
    odds = np.random.default_rng(seeded(0)).normal(40, 8, (4, 500))
    evidence = Posterior("simple", {}, "none", np.empty((0, 4)), slope_log_odds=odds).evidence
    assert evidence.bound == ">"
    assert evidence.probability == pytest.approx(1 - 3 / ess_bulk(odds))


@pytest.mark.statistical
@single_threaded_blas()
def test_spatial_regression_matches_integration(small_windows):
    analysis = fit_on_windows(small_windows, replace(SEEDED, models="spatial", draws=6000))
    design, values = regression_data(analysis)
    intercepts = np.kron(np.eye(2), np.ones((len(values) // 2, 1)))
    design = np.column_stack([intercepts, design[:, 1]])
    ideal = small_windows.columns.ideal_positions(0)
    spacing = np.linalg.norm(small_windows.columns.lattice_vectors_px, axis=1).min()
    rows = []
    for r in (np.arange(40) + 0.5) / 40:
        for score in np.linspace(-5, 5, 31):
            correlation = np.kron(np.eye(2), exponential(ideal, r, 4 * spacing * np.exp(score)))
            density, means = marginal(design, values, correlation, [1000, 1000, 10])
            rows.append(
                (logsumexp(density) - score**2 / 2, np.exp(density - logsumexp(density)) @ means[:, -1], r, score)
            )
    log_weights, *quantities = np.transpose(rows)
    slope, r, score = (np.exp(log_weights - logsumexp(log_weights)) @ values for values in quantities)
    assert_mean_is(analysis.draws("alpha1", "spatial"), slope)
    assert_mean_is(analysis.draws("r", "spatial"), r)
    assert_mean_is(np.log(analysis.draws("rho", "spatial") / (4 * spacing)), score)


@pytest.mark.statistical
def test_the_hierarchical_model_recovers_a_slope_that_regression_shrinks():
    windows, _ = simulate_windows(
        Setting(name="", scene=Scene(sigma=220.0, alpha1=-0.4)), np.random.default_rng(seeded(0))
    )
    analysis = fit(windows, replace(SEEDED, chains=2, draws=250, warmup=120))
    slopes = {model: posterior.summaries["alpha1"] for model, posterior in analysis.posteriors.items()}
    assert abs(slopes["hierarchical"].mean + 0.4) < 3 * slopes["hierarchical"].sd
    assert all(slopes[model].mean + 0.4 > 5 * slopes[model].sd for model in ("spatial", "simple"))
    assert analysis.posteriors["hierarchical"].covariance == "sparse"


@pytest.mark.statistical
def test_sparse_and_dense_forms_agree_with_holes():
    image, _ = stemcore.simulate_image(replace(SMALL_SCENE, side=16), seed=seeded(0))
    columns = stemcore.locate_columns(image)
    columns = columns.leave_out(np.random.default_rng(seeded(0)).random(len(columns.site)) < 0.04, Status.REMOVED)
    windows = stemcore.place_windows(image, columns)
    dense, sparse = (
        fit_on_windows(windows, replace(SEEDED, models="spatial", covariance=form, draws=2500)).draws(model="spatial")
        for form in ("dense", "sparse")
    )
    assert abs(sparse.mean() - dense.mean()) < 0.1 * dense.std()
    assert sparse.std() == pytest.approx(dense.std(), rel=0.05)


@pytest.mark.parametrize(
    "wrong",
    [
        {"models": ()},
        {"models": "linear"},
        {"preset": "best"},
        {"chains": 0},
        {"draws": 1.5},
        {"seed": -1},
        {"covariance": "x"},
        {"alpha1_sd": float("nan")},
        {"amplitude_prior_scale": 2},
    ],
    ids=str,
)
def test_bad_settings(wrong):
    with pytest.raises(InputError, match=";"):
        FitSettings(**wrong)


def test_acceptance_rates_count_the_moves_after_warm_up(monkeypatch, small_windows):
    def only_shape(*_):
        return np.array([(sweeps.JOINT, records.SHAPE, 0)])

    monkeypatch.setattr("stemcore.paper.chains.make_schedule", only_shape)
    analysis = fit_on_windows(small_windows, replace(QUICK, models="hierarchical", draws=300))
    (rate,) = analysis.posteriors["hierarchical"].acceptance.values()
    # Whether each chain's first step moved cannot be seen in its draws.
    assert rate == pytest.approx(np.mean(np.diff(analysis.draws("beta0")) != 0), abs=1 / 300)


def test_maps_hand_their_measurement_to_a_fit(small_windows, small_analysis):
    maps = stemcore.map_crystal(small_windows.image, small_windows.located or small_windows.columns)
    analysis = fit(small_windows, QUICK, maps=maps)
    assert analysis.result.survey is maps.crystal.survey
    assert_same_draws(analysis, small_analysis)


def test_maps_of_another_image_are_refused(small_windows, small_analysis):
    other = replace(small_windows, image=stemcore.Image(2 * small_windows.image.pixels))
    with pytest.raises(InputError, match="not of these windows"):
        fit(other, QUICK, maps=small_analysis.maps)
