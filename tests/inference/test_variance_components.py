"""The routine for variance components, on a one-way layout whose answers are known."""

import numpy as np
import pytest
from scipy import optimize, stats

from nlpepi.inference.latent.variance_components import (
    Effects,
    InverseChiSquared,
    NoPrior,
    UpdateOptions,
    VarianceComponent,
    half_normal,
    maximize_marginal_likelihood,
)

EXACT = UpdateOptions(most=2000, tolerance=1e-9)


def estimated(y, errors, component):
    """The sd of the effects u in y = mean + u + errors, from the joint posterior of both."""
    design = np.c_[np.ones(len(y)), np.eye(len(y))] / errors[:, None]

    def posterior(sds):
        sd = sds["groups"]
        covariance = np.linalg.inv(design.T @ design + np.diag([0, *[sd**-2] * len(y)]))
        effects = (covariance @ design.T @ (y / errors))[1:]
        freedom = len(y) - np.trace(covariance[1:, 1:]) / sd**2
        return {"groups": Effects(effects @ effects / sd**2, freedom)}, 0.0

    return maximize_marginal_likelihood({"groups": component}, posterior, EXACT)[0]["groups"].sd


@pytest.mark.parametrize("sd", [0.0, 1.0, 30.0])
def test_without_a_prior_it_is_the_analysis_of_variance(sd):
    y = 5 + np.hypot(sd, 0.8) * stats.zscore(np.random.default_rng(0).normal(size=12), ddof=1)
    expected = max(y.var(ddof=1) - 1, 0) ** 0.5
    found = estimated(y, np.ones(12), VarianceComponent(1.0, NoPrior()))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-3)


@pytest.mark.parametrize(
    ("component", "log_prior"),
    [
        (half_normal(0.1, 0.7), lambda sd: stats.halfnorm.logpdf(sd, scale=0.7) + np.log(sd)),
        (
            VarianceComponent(1.0, InverseChiSquared(4)),
            lambda sd: stats.invgamma.logpdf(sd**2, 2, scale=2) + np.log(sd**2),
        ),
    ],
)
def test_with_a_prior_it_is_the_mode_of_the_log_sd(component, log_prior):
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.2, 3, 8)
    y = rng.normal(5, np.hypot(2, errors))

    def loss(log_sd):
        # The differences between groups are free of the mean.
        differences = np.diff(np.eye(8), axis=0)
        covariance = differences * (np.exp(2 * log_sd) + errors**2) @ differences.T
        density = stats.multivariate_normal.logpdf(differences @ y, cov=covariance)
        return -density - log_prior(np.exp(log_sd))

    best = optimize.minimize_scalar(loss, bounds=(-5, 3), options={"xatol": 1e-8})
    assert estimated(y, errors, component) == pytest.approx(np.exp(best.x), rel=1e-5)


def test_a_known_sd_stays():
    assert estimated(np.arange(5.0), np.ones(5), half_normal(0.3, None)) == 0.3
