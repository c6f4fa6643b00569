"""Changepoints and process noise, against simulations written apart from nlpepi."""

import numpy as np
import pandas as pd
import pytest

import nlpepi
from experiments import changepoints
from experiments.calibration import outbreaks
from experiments.model_types.__main__ import METHOD, problem
from experiments.posterior import particle_filter
from experiments.process_noise import INFECTIOUS, LATENT, gillespie

SEIR = nlpepi.load_model("seir").set(N=1e7, rho=0.3)
CONSTANT = {"guess": 0.5, "bounds": [0, np.inf]}


def table(cases):
    return pd.DataFrame({"time": np.arange(1, len(cases) + 1), "cases": cases})


def outbreak(beta):
    truth = outbreaks.seir(beta, 84, 1e7, 200, 200)
    return truth.re, table(
        outbreaks.noisy(0.3 * truth.events["cases"], 50, np.random.default_rng(0))
    )


def band(fit, name):
    rows = pd.concat([fit.curves, fit.estimates]).query("name == @name")
    return rows[["estimate", "lower", "upper"]].to_numpy().T


@pytest.fixture(scope="module")
def lockdown():
    re, data = outbreak(lambda t: np.where(t < 40.4, 0.5, 0.18))
    return re, data, nlpepi.fit(SEIR, data)


def test_a_lockdown_is_dated_sized_and_covered(lockdown):
    re, data, fit = lockdown
    [jump] = fit.regions[0].facts["jumps"]
    assert jump["first"] <= 40.4 <= jump["last"]
    assert jump["size"] == pytest.approx(np.log(0.18 / 0.5), abs=3 * jump["sd"])
    assert any("beta changed suddenly: it fell" in each for each in fit.regions[0].findings)
    assert fit.regions[0].status.ode_error < 0.005
    estimate, lower, upper = band(fit, "Re")
    blurred = band(
        nlpepi.fit(SEIR, data, nlpepi.Likelihood(jumps=False, intervals="laplace")), "Re"
    )[0]
    # Within a week of the lockdown, the ratio of the errors is 0.16 to 0.68 over 24 seeds.
    assert np.abs(estimate - re)[33:47].mean() < np.abs(blurred - re)[33:47].mean()
    assert np.mean((lower <= re) & (re <= upper)) >= 0.92


def test_formulate_and_the_bootstrap_keep_a_jump(lockdown):
    _, data, fit = lockdown
    assert band(nlpepi.formulate(SEIR, data).solve(), "Re") == pytest.approx(band(fit, "Re"), 1e-3)
    _, lower, upper = band(nlpepi.fit(SEIR, data, bootstrap=nlpepi.Bootstrap(replicates=25)), "Re")
    assert upper[45] < lower[34] / 2
    # The uncertainty of the date is in the replicates too.
    assert (upper - lower)[37:43].max() > 2 * (upper - lower)[60]


def test_a_saved_fit_forecasts_as_it_did_after_a_jump(lockdown, tmp_path):
    fit = lockdown[2]
    fit.save(tmp_path / "fit")
    before, after = (
        each.forecast(7, draws=100, seed=0).tables["forecast"]["value"].to_numpy()
        for each in (fit, nlpepi.load(tmp_path / "fit"))
    )
    assert after == pytest.approx(before, rel=0.05, abs=2)


def test_precise_counts_do_not_make_a_certainty_of_straight_ramps():
    covered = []
    for rng in map(np.random.default_rng, range(8)):
        truth = changepoints.random_outbreak(changepoints.uneven_ramps(rng)[0], rng)
        fit = nlpepi.fit(SEIR.set(N=changepoints.N, rho=1), table(truth.events["cases"]))
        _, lower, upper = band(fit, "Re")
        covered.append((lower <= truth.re) & (truth.re <= upper))
    assert np.mean(covered) >= 0.95


def test_a_smooth_curve_is_left_as_it_was():
    _, data = outbreak(lambda t: 0.3 + 0.1 * np.cos(t / 10))
    fit, plain = (
        nlpepi.fit(SEIR, data, nlpepi.Likelihood(jumps=each, intervals="laplace"))
        for each in (True, False)
    )
    assert not {"jumps", "process_noise"} & fit.regions[0].facts.keys()
    assert band(fit, "Re")[0] == pytest.approx(band(plain, "Re")[0], rel=1e-6)


def test_the_interval_of_beta_is_as_wide_as_random_outbreaks_scatter():
    model = SEIR.set(N=3000, rho=1, latent=LATENT, infectious=INFECTIOUS, beta=CONSTANT)
    model, rng, errors = model.set(I0=5, E0_ratio=1), np.random.default_rng(0), []
    while len(errors) < 12:
        if len(cases := gillespie(3000, 0.6, rng)) > 50:
            fit = nlpepi.fit(model, table(cases[:50]), nlpepi.Likelihood(intervals="laplace"))
            estimate, lower, upper = np.log(band(fit, "beta"))[:, 0]
            # The interval need not be symmetric, so the side towards the truth counts.
            reach = upper - estimate if estimate < np.log(0.6) else estimate - lower
            errors.append((estimate - np.log(0.6)) / reach * 1.96)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.5
    assert any("chance in transmission" in each for each in fit.regions[0].findings)


def test_process_noise_is_refused_where_compartments_are_shares():
    shares = outbreaks.sir(lambda t: 0.4 + 0 * t, 40, 1, 1e-3).events["cases"]
    model = nlpepi.load_model("sir").set(N=1, I0=1e-3, beta=CONSTANT)
    with pytest.raises(nlpepi.InputError, match="count people"):
        nlpepi.fit(model, table(shares), nlpepi.Likelihood(noise="normal", process_noise=True))


@pytest.mark.parametrize("option", ["jumps", "process_noise"])
def test_other_methods_refuse_the_options(option):
    with pytest.raises(nlpepi.InputError, match=option):
        nlpepi.LeastSquares(**{option: False})


def test_process_noise_leaves_every_estimate_as_it_is():
    """Here the posterior of two constants lies wholly to one side of the deterministic fit."""
    model, rows = problem("coupled regions", 35)
    plain, noisy = (
        nlpepi.fit(model, rows, METHOD.model_copy(update={"process_noise": setting}))
        for setting in (False, True)
    )
    assert noisy.estimates["estimate"].tolist() == pytest.approx(plain.estimates["estimate"])
    assert "posterior median is" in " ".join(noisy.regions[0].findings)


@pytest.mark.parametrize("number", [0, 1])
def test_draws_with_process_noise_match_a_particle_filter(number):
    """The start is known, so only the noise of the first cases can offset a wrong β."""
    assert 0.91 < particle_filter.share_held(2000, number, "sample") < 0.985
