import re

import numpy as np
import pandas as pd
import pytest

import nlpepi
from experiments.calibration import outbreaks
from nlpepi.estimators.method import Context, Discretized
from nlpepi.inference.intervals.bootstrap import draw
from nlpepi.solver.kkt import Kkt
from nlpepi.solver.program import Program

METHOD = nlpepi.LeastSquares(weights={"cases": 1, "deaths": 100})
PRIOR = "lognormal(median=0.0027, sigma=0.2)"


@pytest.fixture(scope="module")
def model():
    beta = {"guess": 0.5, "bounds": [0, float("inf")], "varies": "legendre(3)"}
    return nlpepi.load_model("svird").set(N=2e7, I0=1e5, ifr=0.0027, beta=beta)


@pytest.fixture(scope="module")
def data():
    events = outbreaks.svird(lambda t: 0.25 - 0.002 * t, 40, 2e7, 1e5, 0.0027).events
    rng = np.random.default_rng(0)
    counts = {"cases": outbreaks.noisy(events["cases"] / 4, 100, rng)}
    counts["deaths"] = outbreaks.noisy(events["deaths"], 100, rng)
    return nlpepi.read_data(pd.DataFrame({"time": range(1, 41), **counts}))


def log_width(fit):
    rho = fit.estimates.set_index("name").loc["rho"]
    return np.log(rho["upper"] / rho["lower"])


def test_chord_iterations_agree_with_fitting_each_replicate_afresh(model, data, monkeypatch):
    optimum = METHOD.solve(model, data, Context())
    streams = {k: np.random.default_rng(k) for k in range(3)}
    draws = draw(optimum.point, METHOD.infer(optimum, Context()), nlpepi.Bootstrap(), streams)
    with monkeypatch.context() as patch:
        patch.delattr(Program, "solve_near")
        quick = METHOD.refit(optimum, draws, Context())
    slow = Discretized.refit(METHOD, optimum, draws, Context())
    assert quick.numbers.tolist() == slow.numbers.tolist() == [0, 1, 2]
    assert np.ptp(quick.values["rho"]) > 1e-3
    for name, values in slow.values.items():
        assert quick.values[name] == pytest.approx(values, abs=2e-5)
    assert quick.curves["Re"] == pytest.approx(slow.curves["Re"], rel=1e-4)


@pytest.mark.parametrize("method", [METHOD, nlpepi.LeastSquares(target="cumulative"), "likelihood"])
def test_the_bootstrap_and_the_curvature_agree(model, data, method):
    resampled = nlpepi.fit(model, data, method, bootstrap=200)
    assert log_width(resampled) == pytest.approx(
        log_width(nlpepi.fit(model, data, method)), rel=0.25
    )
    assert resampled.curves[["lower", "upper"]].notna().all(axis=None)
    names = ["rho", "beta[0]", "beta[1]", "beta[2]"]
    assert resampled.replicates["name"].tolist() == 200 * names


def test_poisson_draws_are_too_narrow_and_a_prior_widens_them(model, data):
    def width(model, **options):
        bootstrap = nlpepi.Bootstrap(replicates=100, **options)
        return log_width(nlpepi.fit(model, data, METHOD, bootstrap=bootstrap))

    assert width(model, draws="poisson") < width(model)
    expected = pytest.approx(2 * 1.96 * 0.2, rel=0.3)
    assert width(model.set(ifr={"value": 0.0027, "prior": PRIOR}), redraw=True) == expected
    with pytest.raises(nlpepi.InputError, match="No fixed parameter has a prior"):
        width(model, redraw=True)


@pytest.mark.parametrize("size", [None, 100])
def test_poisson_draws_give_their_own_percentiles_and_warn_of_noisier_counts(model, size):
    events = outbreaks.svird(lambda t: 0.25 - 0.002 * t, 40, 2e7, 1e5, 0.0027).events
    rng = np.random.default_rng(1)
    cases = outbreaks.noisy(events["cases"] / 4, size, rng)
    table = {"time": range(1, 41), "cases": cases, "deaths": rng.poisson(events["deaths"])}
    bootstrap = nlpepi.Bootstrap(replicates=100, draws="poisson")
    fit = nlpepi.fit(model, pd.DataFrame(table), METHOD, bootstrap=bootstrap)
    samples = fit.replicates.query("name == 'rho'")["value"]
    percentiles = np.quantile(samples, [0.025, 0.975], method="weibull")
    assert log_width(fit) == pytest.approx(np.log(percentiles[1] / percentiles[0]))
    warned = [each.split()[0] for each in fit.warnings if "--bootstrap-draws" in each]
    assert warned == (["cases"] if size else [])


def waves(number):
    rng = np.random.default_rng(number)
    phase = rng.uniform(0, 6)
    truth = outbreaks.svird(lambda t: 0.16 + 0.06 * np.cos(t / 10 + phase), 70, 2e7, 5e4, 0.0027)
    counts = {"cases": outbreaks.noisy(truth.events["cases"] / 4, 50, rng)}
    counts["deaths"] = rng.poisson(truth.events["deaths"])
    model = nlpepi.load_model("svird").set(N=2e7, I0=5e4, ifr=0.0027)
    return truth.re, model, pd.DataFrame({"time": range(1, 71), **counts})


def test_replicates_of_a_penalized_curve_match_its_gaussian_posterior():
    """With its centre held at zero, the penalty would flatten each replicate a second time."""
    _, model, rows = waves(0)
    method = nlpepi.Likelihood(intervals="laplace", jumps=False, process_noise=False)
    gaussian, resampled = (nlpepi.fit(model, rows, method, bootstrap=n).re for n in (None, 400))
    sd = (gaussian["upper"] - gaussian["lower"]) / 3.92
    for limit in ("lower", "upper"):
        # The Monte Carlo error of a limit is 0.13 sd.
        assert np.mean(np.abs(resampled[limit] - gaussian[limit]) / sd) < 0.2


def test_the_headline_of_a_bootstrap_is_not_for_the_last_day():
    _, model, rows = waves(0)
    summary = nlpepi.fit(model, rows, "least-squares", bootstrap=50).summary()
    assert 55 < int(re.search(r"On day (\d+), Re was", summary)[1]) < 70


def test_the_bootstrap_allows_for_the_bias_of_the_projected_rate():
    covered, rates = [], []
    for number in range(6):
        truth, model, rows = waves(number)
        fit = nlpepi.fit(model, rows, "irpgn", bootstrap=50)
        covered.append(np.mean((fit.re["lower"] <= truth) & (truth <= fit.re["upper"])))
        rho = fit.estimates.set_index("name").loc["rho", "estimate"]
        rates.append([rho, fit.replicates.query("name == 'rho'")["value"].median()])
    estimate, replicates = np.mean(rates, axis=0) - 0.25
    assert abs(replicates) < estimate / 2
    assert np.mean(covered) > 0.92


def test_failed_replicates_are_counted_and_left_out(model, data, monkeypatch):
    chord, ipopt = Kkt.follow, Program.solve_near
    monkeypatch.setattr(Kkt, "follow", lambda *given: (chord(*given)[0], np.arange(10) >= 2))
    rescued = nlpepi.fit(model, data, METHOD, bootstrap=10)
    assert rescued.regions[0].facts["replicates"]["failed"] == 0

    def only_the_estimate(*given, **options):
        return ipopt(*given, **options | ({} if options.get("final") else {"max_iter": 0}))

    monkeypatch.setattr(Program, "solve_near", only_the_estimate)
    fit = nlpepi.fit(model, data, METHOD, bootstrap=10)
    assert "2 of 10 replicates failed, and were left out." in fit.warnings
    assert sorted(set(fit.replicates["replicate"])) == list(range(3, 11))


def test_one_seed_gives_one_result_on_any_number_of_workers(model, data):
    one, two = (nlpepi.fit(model, data, METHOD, bootstrap=30, seed=5, workers=k) for k in (1, 2))
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)
    other = nlpepi.fit(model, data, METHOD, bootstrap=30, seed=6)
    assert not other.replicates["value"].equals(one.replicates["value"])


def test_the_sir_formulas_have_nothing_to_resample():
    model = nlpepi.load_model("sir").set(N=1e6)
    levels = nlpepi.simulate(model, 40)[["time", "total", "active"]]
    with pytest.raises(nlpepi.InputError, match="bootstrap"):
        nlpepi.fit(model, levels, "sir-lsm", bootstrap=10)
