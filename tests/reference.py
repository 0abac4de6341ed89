"""The model written out plainly, with dense matrices and SciPy's densities, for the samplers to be tested against.

It shares no arithmetic with the package. `Toy` is a small lattice with proper priors that can also be simulated.
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from stemcore.paper import correlation, tuning
from stemcore.paper.chains import new_state
from stemcore.paper.kernels import sweeps
from stemcore.paper.kernels.records import (
    ALPHA0,
    ALPHA1,
    BETA0,
    MU_BETA,
    PSI,
    R_PIX,
    RHO,
    RHO_PIX,
    SIGMA,
    SIGMA_A,
    SIGMA_B,
    SIGMA_BETA,
    THETA_SIZE,
    Priors,
    R,
)
from stemcore.paper.modes import set_noise
from stemcore.paper.pixels import WindowPixels
from stemcore.paper.problem import Problem

SQUARE = ((0, 0), (1, 0), (0, 1), (1, 1))
PRIORS = Priors(
    shared_intercept=True,
    shared_noise=True,
    alpha0_sd=0.2,
    alpha1_sd=0.5,
    alpha1_inclusion=1.0,
    beta0=(2.0, 0.7),
    psi=(0.5, 0.12),
    rho=(3.6, 0.6),
    rho_pix=(0.5, 0.5),
    position_variance=(5.0, 0.4),
    pixel_variance=(8.0, 16.0),
    mu_beta=((14.0, 1.0), (10.0, 0.8)),
    beta_variance=((7.0, 9.0), (9.0, 16.0)),
)


def exponential(points, share, length):
    return share * np.exp(-cdist(points, points) / length) + (1 - share) * np.eye(len(points))


def normal_rows(rows, covariance):
    factor = np.linalg.cholesky(covariance)
    standard = np.linalg.solve(factor, rows.T)
    return -0.5 * np.sum(standard**2) - len(rows) * np.log(np.diag(factor)).sum()


@dataclass
class State:
    theta: np.ndarray
    columns: list

    def copy(self):
        return State(self.theta.copy(), [columns.copy() for columns in self.columns])

    def with_theta(self, **changes):
        new = self.copy()
        for places, value in changes.values():
            new.theta[places] = value
        return new


@dataclass(frozen=True)
class Toy:
    priors: Priors = PRIORS
    side: int = 4
    dense: bool = True
    pitch: int = 1
    steps: tuple = SQUARE
    half_widths: tuple = (2, 1)
    trend: float = 0.0

    vectors = np.array([[9.0, 1.0], [-0.5, 10.0]])

    @functools.cached_property
    def cells(self):
        """One A column is missing, so that the lattice has a hole."""
        a, b = ([(i, j) for j in range(count) for i in range(count)] for count in (self.side - 1, self.side))
        return np.array([cell for cell in a if cell != (1, 1)]), np.array(b)

    @functools.cached_property
    def neighbours(self):
        return np.array([[(j + dj) * self.side + i + di for di, dj in self.steps] for i, j in self.cells[0]])

    @functools.cached_property
    def ideal(self):
        grid = 20.3 + self.cells[1] @ self.vectors
        return grid[self.neighbours].mean(axis=1), grid

    def trends(self, site):
        x = self.ideal[site][:, 0]
        return self.trend * (x - x.mean())

    def grid(self, site):
        steps = self.pitch * np.arange(-self.half_widths[site], self.half_widths[site] + 1)
        return np.array([(x, y) for y in steps for x in steps])

    def window_means(self, state, site):
        pixels = np.rint(self.ideal[site])[:, None] + self.grid(site)
        squares = ((pixels - state.columns[site][:, None, :2]) ** 2).sum(axis=2)
        return state.theta[BETA0] + state.columns[site][:, 2:] * np.exp(-squares / (2 * state.theta[PSI + site] ** 2))

    def pixel_covariance(self, theta, site):
        return theta[SIGMA + site] ** 2 * exponential(self.grid(site), theta[R_PIX + site], theta[RHO_PIX + site])

    def process_covariance(self, theta):
        full = theta[SIGMA_A] ** 2 * exponential(self.ideal[0], theta[R], theta[RHO])
        return full if self.dense else self.as_vecchias(full)

    @functools.cached_property
    def earlier_neighbours(self):
        parents = correlation.lay_out(self.cells[0], self.vectors, dense=False).parents
        assert all(k <= i for i, reached in enumerate(parents) for k in reached)
        return [np.array(sorted(set(reached) - {i}), int) for i, reached in enumerate(parents)]

    def as_vecchias(self, full):
        """Each column regressed on the earlier ones that the stencil reaches."""
        rows = np.zeros_like(full)
        for i, earlier in enumerate(self.earlier_neighbours):
            weights = np.linalg.solve(full[earlier[:, None], earlier], full[earlier, i])
            rows[i, earlier] = -weights
            rows[i, i] = 1
            rows[i] /= np.sqrt(full[i, i] - weights @ full[earlier, i])
        return np.linalg.inv(rows.T @ rows)

    def expected_a(self, theta, b_columns):
        around = b_columns[self.neighbours]
        plain = around[..., :2].mean(axis=1)
        weighted = (around[..., :2] * around[..., 2:]).sum(axis=1) / around[..., 2:].sum(axis=1)
        return plain + theta[ALPHA0 : ALPHA0 + 2] + theta[ALPHA1] * (weighted - plain)

    def log_posterior(self, state, data):
        """As a density of the variances, and of everything else on its natural scale."""
        theta = state.theta
        priors = self.priors
        noisy, axes = ([0] if shared else [0, 1] for shared in (priors.shared_noise, priors.shared_intercept))

        # SciPy's own densities spend ten times as long on checking their arguments.
        def normal(value, mean, sd):
            return -(((value - mean) / sd) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sd)

        def inverse_gamma(sd, prior):
            shape, scale = prior
            return shape * np.log(scale) - special.gammaln(shape) - (shape + 1) * np.log(sd**2) - scale / sd**2

        def log_normal(value, prior):
            return normal(np.log(value), *prior) - np.log(value)

        total = normal(theta[axes], 0, priors.alpha0_sd).sum() + normal(theta[BETA0], *priors.beta0)
        if theta[ALPHA1] == 0:
            total += np.log(1 - priors.alpha1_inclusion)
        else:
            total += np.log(priors.alpha1_inclusion) + normal(theta[ALPHA1], 0, priors.alpha1_sd)
        total += inverse_gamma(theta[[SIGMA_A, SIGMA_B]], priors.position_variance).sum()
        total += log_normal(theta[RHO], priors.rho)
        for site in noisy:
            total += inverse_gamma(theta[SIGMA + site], priors.pixel_variance)
            total += log_normal(theta[RHO_PIX + site], priors.rho_pix)
        for site in (0, 1):
            total += log_normal(theta[PSI + site], priors.psi)
            total += normal(theta[MU_BETA + site], *priors.mu_beta[site])
            total += inverse_gamma(theta[SIGMA_BETA + site], priors.beta_variance[site])
            means = theta[MU_BETA + site] + self.trends(site)
            total += normal(state.columns[site][:, 2], means, theta[SIGMA_BETA + site]).sum()
            total += normal_rows(data[site] - self.window_means(state, site), self.pixel_covariance(theta, site))
        total += normal(state.columns[1][:, :2], self.ideal[1], theta[SIGMA_B]).sum()
        residuals = state.columns[0][:, :2] - self.expected_a(theta, state.columns[1])
        return total + normal_rows(residuals.T, self.process_covariance(theta))

    def draw_prior(self, rng):
        theta = np.zeros(THETA_SIZE)
        priors = self.priors

        def sd(prior):
            return np.sqrt(prior[1] / rng.gamma(prior[0]))

        theta[ALPHA0 : ALPHA0 + 2] = rng.normal(0, priors.alpha0_sd, 1 if priors.shared_intercept else 2)
        theta[ALPHA1] = rng.normal(0, priors.alpha1_sd) if rng.random() < priors.alpha1_inclusion else 0
        theta[[SIGMA_A, SIGMA_B]] = sd(priors.position_variance), sd(priors.position_variance)
        theta[[R, RHO, BETA0]] = rng.random(), rng.lognormal(*priors.rho), rng.normal(*priors.beta0)
        for site in (0, 1):
            if site == 0 or not priors.shared_noise:
                noise = sd(priors.pixel_variance), rng.random(), rng.lognormal(*priors.rho_pix)
            theta[[SIGMA + site, R_PIX + site, RHO_PIX + site]] = noise
            theta[[PSI + site, MU_BETA + site]] = rng.lognormal(*priors.psi), rng.normal(*priors.mu_beta[site])
            theta[SIGMA_BETA + site] = sd(priors.beta_variance[site])
        a, b = (rng.normal(theta[MU_BETA + site] + self.trends(site), theta[SIGMA_BETA + site]) for site in (0, 1))
        b_columns = np.column_stack([rng.normal(self.ideal[1], theta[SIGMA_B]), b])
        residuals = np.linalg.cholesky(self.process_covariance(theta)) @ rng.standard_normal((len(a), 2))
        return State(theta, [np.column_stack([self.expected_a(theta, b_columns) + residuals, a]), b_columns])

    def draw_data(self, state, rng):
        means = [self.window_means(state, site) for site in (0, 1)]
        factors = [np.linalg.cholesky(self.pixel_covariance(state.theta, site)) for site in (0, 1)]
        return [mean + rng.standard_normal(mean.shape) @ factor.T for mean, factor in zip(means, factors, strict=True)]

    @functools.cached_property
    def layout(self):
        links = correlation.make_links(self.neighbours, self.ideal[1])
        return links, correlation.lay_out(self.cells[0], self.vectors, self.dense)

    @functools.cached_property
    def proposals(self):
        """Arbitrary but fixed, with gains that make the predictors matter."""
        noise = ([0.0, 0.5], [1.2, 0.5], 0.9)
        shape = ([2.0, 0.5, 0.5, 14.0, 10.0], [0.5, 0.08, 0.08, 0.8, 0.6], 0.5)
        scalings = [([centre], [0.25], 1.9) for centre in (1.2, 1.4, 0.3, -1.2)]
        blocks = [([1.5, 3.6], [0.7, 0.6], 1.9), noise, noise, shape, *scalings, ([1.5, -1.4], [0.7, 0.3], 0.9)]
        proposals = tuning.new_proposals(
            {block: (np.array(centre), np.diag(sds) ** 2) for block, (centre, sds, _) in enumerate(blocks)}
        )
        proposals["tuning_rate"] = 0
        proposals["angle"] = [angle for _, _, angle in blocks]
        proposals["gain"][:, 1:, :2] = [[0.1, -0.05], [0.05, 0.1]]
        proposals["scale"][:4, 1, 0] = 0.02
        return proposals

    def chain(self, state, data):
        """The package's chain at this state. Its anchors depend on the data and the priors alone."""
        sites = []
        for site, half in enumerate(self.half_widths):
            pixels = WindowPixels(
                data[site].reshape(-1, 2 * half + 1, 2 * half + 1), np.rint(self.ideal[site]), self.pitch
            )
            new = pixels.as_site(state.columns[site])._replace(trend=self.trends(site))
            set_noise(new, 0.6, 1.6, 1.65)
            points = np.column_stack([self.ideal[site], np.full(len(new.columns), self.priors.mu_beta[site][0])])
            tuning.set_anchors(new, points, 2.0, 1.65, 1.5)
            sites.append(new)
        problem = Problem(tuple(sites), *self.layout, self.priors, state.theta, {}, np.empty(0))
        return new_state(problem, state.theta, self.proposals.copy())


def run(chain, schedule, rng, draws=1):
    """Run updates through the package's own loop. Returns theta after each pass."""
    a, b = (len(site.columns) for site in chain.sites)
    origins = np.zeros((a, 3)), np.zeros((b, 3)), np.zeros((a, 4))
    moments = np.zeros((a, 4, 3)), np.zeros((b, 4, 3)), np.zeros((a, 5, 4))
    out = np.empty((draws, THETA_SIZE))
    sweeps.run_hierarchical(rng, chain, np.array(schedule, np.int64), out, origins, moments)
    return out


def state_of(chain):
    return State(chain.theta, [site.columns for site in chain.sites]).copy()


UNSHARED = PRIORS._replace(shared_intercept=False, shared_noise=False)
TOYS = {
    "paper": Toy(),
    "default, sparse, binned": Toy(UNSHARED, side=7, dense=False, pitch=2, trend=0.03),
    "slab and spike, honeycomb": Toy(PRIORS._replace(alpha1_inclusion=0.5), steps=SQUARE[:3], half_widths=(1, 2)),
    "two neighbours": Toy(UNSHARED, steps=SQUARE[:2]),
}
