"""The paper's hierarchical model in NumPyro, for NUTS: the same data, priors and starting point as stemcore's."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.infer import NUTS, init_to_value
from scipy.spatial.distance import cdist

from stemcore.data.columns import A, B
from stemcore.data.windows import Windows
from stemcore.infer.settings import FitSettings
from stemcore.paper.kernels import records
from stemcore.paper.problem import Problem, make_problem
from stemcore.runtime.arrays import Floats

numpyro.enable_x64()
_SITES = {"A": A, "B": B}
_CORRELATED = (  # each gets a dense mass matrix
    ("beta0", "mu_beta_A", "mu_beta_B", "psi_A", "psi_B"),
    ("r_pix", "rho_pix", "sigma_squared"),
    ("r", "rho", "sigma_A_squared"),
)


def _field_log_density(rows: Any, distances: Floats, sd: Any, share: Any, length: Any) -> Any:
    """Give the log density of independent rows with one exponential covariance, which is factored once."""
    factor = jnp.linalg.cholesky(share * jnp.exp(-distances / length) + (1 - share) * jnp.eye(len(distances)))
    squares = jnp.sum(solve_triangular(factor, rows.T, lower=True) ** 2)
    return -0.5 * squares / sd**2 - len(rows) * jnp.log(jnp.diag(factor)).sum() - rows.size * jnp.log(sd)


def _sd(name: str, prior: tuple[float, float]) -> Any:
    return numpyro.deterministic(name, jnp.sqrt(numpyro.sample(f"{name}_squared", dist.InverseGamma(*prior))))


def _model(windows: Windows, problem: Problem) -> None:
    priors = problem.priors
    links = problem.links
    alpha0 = numpyro.sample("alpha0", dist.Normal(0, priors.alpha0_sd))
    alpha1 = numpyro.sample("alpha1", dist.Normal(0, priors.alpha1_sd))
    beta0 = numpyro.sample("beta0", dist.Normal(*priors.beta0))
    r, r_pix = (numpyro.sample(name, dist.Uniform(0, 1)) for name in ("r", "r_pix"))
    rho, rho_pix = (numpyro.sample(name, dist.LogNormal(*priors.rho)) for name in ("rho", "rho_pix"))
    sigma_a, sigma_b = (_sd(name, priors.position_variance) for name in ("sigma_A", "sigma_B"))
    sigma = _sd("sigma", priors.pixel_variance)

    positions = {}
    amplitudes = {}
    for name, site in _SITES.items():
        count = len(windows.centres[site])
        half = windows.half_widths[site]
        psi = numpyro.sample(f"psi_{name}", dist.LogNormal(*priors.psi))
        mean = numpyro.sample(f"mu_beta_{name}", dist.Normal(*priors.mu_beta[site]))
        spread = _sd(f"sigma_beta_{name}", priors.beta_variance[site])
        # Measured from their mean, all amplitudes can follow beta0 and psi in one step.
        amplitudes[site] = mean + numpyro.sample(f"beta_{name}", dist.Normal(0, spread).expand([count]))
        positions[site] = numpyro.sample(f"s_{name}", dist.ImproperUniform(dist.constraints.real, (), (count, 2)))
        steps = np.arange(-half, half + 1)
        along = jnp.exp(-0.5 * ((steps - (positions[site] - windows.centres[site])[..., None]) / psi) ** 2)
        expected = beta0 + (amplitudes[site][:, None] * along[:, 1])[:, :, None] * along[:, 0, None]
        grid = np.indices((len(steps), len(steps))).reshape(2, -1).T
        residuals = (windows.pixels(site) - expected).reshape(count, -1)
        numpyro.factor(f"pixels_{name}", _field_log_density(residuals, cdist(grid, grid), sigma, r_pix, rho_pix))

    numpyro.factor("b_positions", dist.Normal(links.b_grid, sigma_b).log_prob(positions[B]).sum())
    around = positions[B][links.b_of_a]
    weights = amplitudes[B][links.b_of_a][..., None]
    centre = around.mean(axis=1)
    offsets = (weights * around).sum(axis=1) / weights.sum(axis=1) - centre
    residuals = positions[A] - centre - alpha0 - alpha1 * offsets
    ideal = windows.columns.ideal_positions(A)
    numpyro.factor("a_positions", _field_log_density(residuals.T, cdist(ideal, ideal), sigma_a, r, rho))


def _starting_values(problem: Problem) -> dict[str, Any]:
    theta = problem.theta
    start = {"alpha0": 0.0, "alpha1": theta[records.ALPHA1], "beta0": theta[records.BETA0], "r": 0.8, "rho": 150.0}
    start |= {"r_pix": theta[records.R_PIX], "rho_pix": theta[records.RHO_PIX]}
    for name, place in {"sigma": records.SIGMA, "sigma_A": records.SIGMA_A, "sigma_B": records.SIGMA_B}.items():
        start[f"{name}_squared"] = theta[place] ** 2
    for name, site in _SITES.items():
        columns = problem.sites[site].columns
        mean = theta[records.MU_BETA + site]
        start |= {f"s_{name}": columns[:, :2], f"beta_{name}": columns[:, 2] - mean, f"mu_beta_{name}": mean}
        start |= {
            f"psi_{name}": theta[records.PSI + site],
            f"sigma_beta_{name}_squared": theta[records.SIGMA_BETA + site] ** 2,
        }
    return start


def sample_with_nuts(windows: Windows, warmup: int, draws: int) -> tuple[dict[str, Floats], float]:
    """Give one chain's draws of the global parameters, and the CPU seconds that they took after warm-up."""
    problem = make_problem(windows, FitSettings(preset="paper"))
    start = _starting_values(problem)
    # Rough posterior sds as the first mass matrix, without which warm-up spends most of its time at full tree depth.
    rough = {"s_A": 0.1, "s_B": 0.2, "beta_A": 80, "beta_B": 70, "mu_beta_A": 5, "mu_beta_B": 5, "beta0": 5}
    rough |= {"psi_A": 0.002, "psi_B": 0.003, "sigma_squared": 0.01, "r_pix": 0.02, "rho_pix": 0.03, "alpha1": 0.02}
    rest = tuple(sorted(start.keys() - {name for block in _CORRELATED for name in block}))
    masses = {}
    for block in (*_CORRELATED, rest):
        variances = np.concatenate([np.full(np.size(start[name]), rough.get(name, 0.1) ** 2) for name in block])
        masses[block] = jnp.array(variances if block is rest else np.diag(variances))
    nuts = NUTS(
        _model, init_strategy=init_to_value(values=start), dense_mass=list(_CORRELATED), inverse_mass_matrix=masses
    )
    arguments = windows, problem
    state = nuts.init(jax.random.key(0), warmup, model_args=arguments, model_kwargs={})
    step = jax.jit(lambda state: nuts.sample(state, arguments, {}))
    for _ in range(warmup):
        state = jax.block_until_ready(step(state))
    began = time.process_time()
    visited = []
    for _ in range(draws):
        state = jax.block_until_ready(step(state))
        visited.append(state.z)
    seconds = time.process_time() - began
    samples = list(map(jax.jit(nuts.postprocess_fn(arguments, {})), visited))
    scalars = [name for name, value in samples[0].items() if value.ndim == 0 and not name.endswith("_squared")]
    return {name: np.array([[sample[name] for sample in samples]]) for name in scalars}, seconds
