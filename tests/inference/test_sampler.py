"""The sampler against quadrature, where one or two unknowns allow an exact posterior."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import nlpepi
from nlpepi import InputError, Likelihood
from nlpepi.inference.posterior.weights import pareto_smoothed, tempered

SAMPLES = Path(__file__).parents[1] / "samples" / "models"
DAYS = np.arange(1, 9)
COUNTS = np.array([9, 3, 5, 6, 1, 2, 0, 2])
RATES = np.geomspace(1e-3, 5, 1500)[:, None]
LEVELS = 10 * np.exp(-RATES * DAYS)
PRIORS = {
    "lognormal(median=0.3, sigma=1)": stats.lognorm(1, scale=0.3),
    "gamma(shape=2, rate=4)": stats.gamma(2, scale=1 / 4),
    "halfnormal(sd=0.3)": stats.halfnorm(scale=0.3),
    "uniform(lower=0.1, upper=0.25)": stats.uniform(0.1, 0.15),
    "beta(a=1, b=3)": stats.beta(1, 3),
}
WIDE = next(iter(PRIORS))


def decay(rate, observable, **parameters):
    """Ten units decay at the rate k."""
    return {
        "compartments": ["X"],
        "parameters": {"k": rate, **parameters},
        "flows": {"loss": {"from": "X", "rate": "k"}},
        "initial": {"X": 10},
        "observe": {"y": {"level": "X"} | observable},
    }


def sampled(model, values=COUNTS, samples=3000, workers=1, columns=(), **options):
    method = Likelihood(intervals="sample", samples=samples, process_noise=False, **options)
    table = pd.DataFrame({"time": DAYS, "y": values, **dict(columns)})
    return nlpepi.fit(model, table, method, workers=workers)


def limits(fit, name="k"):
    return fit.estimates.set_index("name").loc[name, ["lower", "upper"]].to_numpy(float)


def assert_tails(fit, log_likelihood, prior=PRIORS[WIDE]):
    """``log_likelihood`` is at each of RATES. Those are evenly spaced in their logarithms."""
    rates = RATES[:, 0]
    mass = np.exp(log_likelihood - log_likelihood.max()) * prior.pdf(rates) * rates
    cumulative = (np.cumsum(mass) - mass / 2) / mass.sum()
    below, within = np.interp(limits(fit), rates, cumulative)
    assert 0.015 < below < 0.04
    assert 0.015 < 1 - within < 0.04


@pytest.mark.parametrize("prior", PRIORS)
def test_each_prior(prior):
    fit = sampled(decay({"prior": prior}, {"noise": "poisson"}))
    assert_tails(fit, stats.poisson.logpmf(COUNTS, LEVELS).sum(axis=1), PRIORS[prior])


def test_a_bound_that_binds_cuts_a_flat_prior_off():
    fit = sampled(decay({"guess": 0.4, "bounds": [0.3, 0.9]}, {"noise": "poisson"}))
    assert_tails(fit, stats.poisson.logpmf(COUNTS, LEVELS).sum(axis=1), stats.loguniform(0.3, 0.9))
    assert not fit.regions[0].facts["undetermined"]


@pytest.mark.parametrize(
    ("noise", "density"),
    [
        ("normal(sd=3)", stats.norm(LEVELS, 3).logpdf(COUNTS + 1)),
        ("lognormal(sigma=0.8)", stats.lognorm(0.8, scale=LEVELS).logpdf(COUNTS + 1)),
        ("negbin(size=2)", stats.nbinom(2, 2 / (2 + LEVELS)).logpmf(COUNTS + 1)),
    ],
    ids=["normal", "lognormal", "negbin"],
)
def test_each_noise_family(noise, density):
    fit = sampled(decay({"prior": WIDE}, {"noise": noise}), COUNTS + 1)
    assert_tails(fit, density.sum(axis=1))


@pytest.mark.parametrize(
    ("noise", "distribution"),
    [
        ("binomial", stats.binom(12, LEVELS / 12)),
        ("betabinomial(size=5)", stats.betabinom(12, 5 * LEVELS / 12, 5 * (1 - LEVELS / 12))),
    ],
    ids=["binomial", "betabinomial"],
)
def test_positives_among_those_tested(noise, distribution):
    model = decay({"prior": WIDE}, {"level": "X / 12", "noise": noise, "of": "tested"})
    fit = sampled(model, columns={"tested": 12})
    assert_tails(fit, distribution.logpmf(COUNTS).sum(axis=1))


def test_censored_values():
    fit = sampled(decay({"prior": WIDE}, {"noise": "poisson"}), [9, 3, 5, 6, 4, "<3", "<3", "<3"])
    seen = stats.poisson.logpmf([9, 3, 5, 6, 4], LEVELS[:, :5]).sum(axis=1)
    assert_tails(fit, seen + stats.poisson.logcdf(2, LEVELS[:, 5:]).sum(axis=1))


def test_an_estimated_dispersion_is_integrated_out():
    # One over the root of the size is half-normal.
    sizes = stats.halfnorm.ppf((np.arange(100) + 0.5) / 100)[:, None, None] ** -2
    joint = stats.nbinom.logpmf(COUNTS, sizes, sizes / (sizes + LEVELS)).sum(axis=2)
    fit = sampled(decay({"prior": WIDE}, {"noise": "negbin"}))
    assert_tails(fit, np.log(np.exp(joint).mean(axis=0) + 1e-300))


@pytest.mark.parametrize(
    "options",
    [{"solver": "ipopt"}, {"transcription": "multiple-shooting"}, {"workers": 2}],
    ids=str,
)
def test_the_draws_do_not_depend_on_how_they_are_solved(options):
    model = decay({"prior": WIDE}, {"noise": "poisson"})
    usual, other = sampled(model, samples=150), sampled(model, samples=150, **options)
    assert limits(other) == pytest.approx(limits(usual), rel=0 if "workers" in options else 0.01)
    if "solver" in options:
        assert other.regions[0].status.solver["newton_steps"] == 0


def test_too_few_draws_are_called_approximate():
    fit = sampled(decay({"prior": WIDE}, {"noise": "poisson"}), samples=40)
    assert fit.regions[0].facts["sampling"].keys() == {"samples", "effective", "failed", "pareto_k"}
    assert any("intervals are approximate" in warning for warning in fit.warnings)


def test_a_flat_direction_gets_no_interval_and_no_draws():
    positive = {"guess": 1, "bounds": [0, np.inf]}
    model = decay(
        {"prior": WIDE}, {"level": "a * b * X", "noise": "poisson"}, a=positive, b=positive
    )
    fit = sampled(model, samples=300)
    assert fit.regions[0].facts["undetermined"] == ["a", "b"]
    assert np.isnan(limits(fit, "a")).all()
    assert np.isfinite(limits(fit)).all()
    assert not np.isfinite(fit.draws(10).query("name == 'a'")["value"]).any()


@pytest.mark.parametrize(
    "attempt",
    [
        lambda model, table: Likelihood(intervals="laplace", samples=100),
        lambda model, table: Likelihood(samples=10**9),
        lambda model, table: nlpepi.fit(model, table, nlpepi.LeastSquares(intervals="sample")),
        lambda model, table: nlpepi.fit(model, table, Likelihood(intervals="sample"), bootstrap=9),
    ],
    ids=["unused", "too many", "least squares", "bootstrap"],
)
def test_what_cannot_be_sampled_is_refused(attempt):
    with pytest.raises(InputError, match=r"sample|posterior"):
        attempt(decay({"prior": WIDE}, {}), pd.DataFrame({"time": DAYS, "y": COUNTS}))


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_weights_tail(shape):
    weights = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_smoothed(np.log(weights))[1] == pytest.approx(shape, abs=0.03)


def test_weights_are_tempered_only_as_far_as_needed():
    """Lognormal weights of log-variance v are worth a share exp(-v) of their number."""
    logs = 3 * np.random.default_rng(0).standard_normal(20_000)
    flatter = tempered(np.exp(logs), 20_000 * np.exp(-1))
    assert np.std(np.log(flatter)) == pytest.approx(1, abs=0.1)
    assert tempered(np.exp(logs / 9), 100) == pytest.approx(special.softmax(logs / 9))


def test_a_bootstrap_band_holds_no_negative_people():
    fit = nlpepi.fit(SAMPLES / "two_places.yaml", SAMPLES / "two_places.csv", bootstrap=100)
    assert fit.curves.query("name != 'growth_rate'")["lower"].min() >= 0
