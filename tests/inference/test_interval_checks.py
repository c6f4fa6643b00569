"""A fit gives no narrow wrong interval without a warning that says what to do."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import nlpepi
from experiments.calibration import outbreaks
from experiments.calibration.determination import SOUND, WEAK
from nlpepi import InputError, Likelihood, load_model

SAMPLES = Path(__file__).parents[1] / "samples" / "models"
POSITIVE = [0, float("inf")]
TAIL = (0.95, 0.9, 0.8, 0.65, 0.4)


def sample(name, *series):
    return (
        pd.read_csv(SAMPLES / f"{name}.csv")
        .iloc[:, :1]
        .join(pd.read_csv(SAMPLES / f"{name}.csv")[list(series)])
    )


def table(**series):
    return pd.DataFrame(series).assign(time=lambda rows: rows.index + 1)


def limits(fit, name):
    return fit.estimates.set_index("name").loc[name, ["lower", "upper"]].astype(float).tolist()


def warned(fit, *words):
    return any(all(word in warning for word in words) for warning in fit.warnings)


@cache
def waves():
    beta = lambda t: 0.3 + 0.1 * np.cos(2 * np.pi * t / 60)  # noqa: E731
    return outbreaks.seir(beta, 70, 5e6, 400, 400)


def test_seasons_keep_their_zeros_and_the_reporting_rate_is_profiled():
    fit = nlpepi.fit(SAMPLES / "seasonal.yaml", SAMPLES / "seasonal.csv")
    lower, upper = limits(fit, "rho")
    assert 0.01 < lower < 0.02 < upper < 0.03
    assert len(fit.observations) == 312
    assert "rho" in fit.regions[0].facts["profiled"]
    assert "profile likelihood" in fit.summary()


def test_draws_are_found_where_the_seasonal_dynamics_are_unstable():
    method = Likelihood(intervals="sample", samples=40, process_noise=False)
    fit = nlpepi.fit(SAMPLES / "seasonal.yaml", SAMPLES / "seasonal.csv", method)
    lower, upper = limits(fit, "rho")
    assert fit.regions[0].facts["sampling"]["failed"] <= 2
    assert lower < 0.02 < upper


@pytest.mark.parametrize("method", ["likelihood", "least-squares", "predictor-corrector"])
def test_wastewater_alone_gives_no_scale(method, curve):
    fit = nlpepi.fit(SAMPLES / "wastewater.yaml", sample("wastewater", "ww"), method)
    assert np.isnan(limits(fit, "shed")).all()
    assert warned(fit, "shed", "smoothness of beta")
    assert curve(fit, "I")["lower"].isna().all()
    assert curve(fit, "Re")["lower"].iloc[20:].notna().all()


def test_wastewater_beside_cases_gives_its_scale():
    fit = nlpepi.fit(SAMPLES / "wastewater.yaml", SAMPLES / "wastewater.csv")
    lower, upper = limits(fit, "shed")
    assert 2e7 < lower < 3e7 < upper < 4e7
    assert not warned(fit, "shed")


@pytest.mark.parametrize("bootstrap", [None, 5])
def test_cases_alone_give_no_reporting_rate(bootstrap, curve):
    svird = load_model("svird").set(N=1e6)
    fit = nlpepi.fit(svird, sample("cases_only", "cases"), bootstrap=bootstrap)
    assert np.isnan(limits(fit, "rho")).all()
    assert warned(fit, "rho", "smoothness of beta")
    assert curve(fit, "infections")["upper"].isna().all()
    assert "The reporting rate rho is" not in fit.summary()


def test_a_profile_does_not_take_smoothness_for_data():
    svird = load_model("svird").set(N=1e6)
    study = nlpepi.profile(svird, sample("cases_only", "cases").iloc[:70], parameters="rho")
    [row] = study.tables["verdicts"].itertuples()
    assert row.verdict == "not determined"
    assert np.isnan([row.lower, row.upper]).all()


def test_nothing_is_claimed_of_re_before_the_first_case():
    fit = nlpepi.fit(load_model("seir").set(N=1e6), SAMPLES / "leading_zeros.csv")
    assert (fit.re["lower"].iloc[:31] == 0).all()
    assert (fit.re["upper"].iloc[:31] > 5).all()
    assert fit.re["estimate"].iloc[42:60].to_numpy() == pytest.approx(1.6, abs=0.15)
    assert warned(fit, "--from", "1 March 2023")


@pytest.mark.parametrize("kind", SOUND)
def test_what_the_data_determine_is_left_alone(kind):
    case = SOUND[kind](np.random.default_rng(0))
    fit = nlpepi.fit(case.model, case.table)
    assert not fit.regions[0].facts["undetermined"] + fit.regions[0].facts["profiled"]
    assert fit.curves["lower"].notna().all()


def test_growth_alone_bounds_a_reporting_rate_on_one_side():
    mean = 0.3 * outbreaks.sir(lambda t: 0.3 + 0 * t, 30, 1e7, 50).events["cases"]
    # A slight bend, as chance would give it, looks like the susceptibles running out.
    cases = np.round(mean * np.exp(-0.17 * (np.arange(30) / 29) ** 6))
    model = WEAK["rate from growth alone"](np.random.default_rng(0)).model
    plain, fit = (
        nlpepi.fit(model, table(cases=cases), Likelihood(noise="poisson", intervals=intervals))
        for intervals in ("laplace", "auto")
    )
    assert limits(plain, "rho")[1] < 0.3
    assert limits(fit, "rho")[1] == 1
    assert warned(fit, "rho", "one side only")


def test_profiled_limits_and_what_is_derived_from_them_are_those_of_scipy():
    days = np.arange(13.0)

    def mean(beta, first):
        slope = lambda y, _: [-beta * y[0] * y[1] / 1e4, (beta * y[0] / 1e4 - 1 / 7) * y[1]]  # noqa: E731
        return -np.diff(integrate.odeint(slope, [1e4 - first, first], days, rtol=1e-10)[:, 0])

    def loss(beta):
        def at(log_first):
            return -stats.poisson.logpmf(cases, mean(beta, np.exp(log_first))).sum()

        return optimize.minimize_scalar(at, bounds=(-6, 5), method="bounded").fun

    cases = np.array([0, 1, 0, 0, 1, 0, 2, 0, 1, 1, 3, 1])
    best = optimize.minimize_scalar(loss, bounds=(0.05, 1), method="bounded")
    expected = [
        optimize.brentq(lambda beta: loss(beta) - best.fun - 1.92, best.x, end) for end in (0.01, 1)
    ]
    stated = load_model("sir").set(N=1e4, beta={"guess": 0.4, "bounds": POSITIVE}).to_dict()
    model = load_model(stated | {"derive": {"R0": "7 * beta"}})
    exact = {"noise": "poisson", "process_noise": False}
    plain, fit = (
        nlpepi.fit(model, table(cases=cases), Likelihood(intervals=intervals, **exact))
        for intervals in ("laplace", "profile")
    )
    assert limits(plain, "beta") != pytest.approx(expected, rel=0.1)
    assert limits(fit, "beta") == pytest.approx(expected, rel=0.02)
    assert limits(fit, "R0")[0] == pytest.approx(7 * expected[0], rel=0.06)


def test_a_method_that_cannot_profile_refuses_to():
    method = nlpepi.PredictorCorrector(intervals="profile")
    with pytest.raises(InputError, match="no likelihood to profile"):
        nlpepi.fit(load_model("seir").set(N=5e6), table(cases=waves().events["cases"]), method)


@pytest.mark.parametrize("method", ["likelihood", "least-squares"])
def test_an_incomplete_tail_is_named_and_the_headline_comes_before_it(method):
    mean, model = 0.3 * waves().events["cases"], load_model("seir").set(N=5e6, rho=0.3)
    whole = outbreaks.noisy(mean, 100, np.random.default_rng(0))
    cut = table(cases=np.round(whole * np.r_[np.ones(65), TAIL]))
    complete, fit = (nlpepi.fit(model, each, method) for each in (table(cases=whole), cut))
    assert not warned(complete, "completeness")
    assert warned(fit, "cases", "--option completeness")
    assert int(re.search(r"On day (\d+), Re", fit.summary())[1]) < 63
    assert not warned(nlpepi.fit(model, cut, Likelihood(completeness=TAIL)), "completeness")


def test_the_terminal_counts_what_was_merged_or_left_out():
    cases = np.round(0.3 * waves().events["cases"])
    model = load_model("seir").set(N=5e6, rho=0.3)
    assert "Before the fit" not in nlpepi.fit(model, table(cases=cases)).summary()
    cases[20:23], cases[40] = (0, 0, cases[20:23].sum()), 20 * cases[40]
    text = " ".join(nlpepi.fit(model, table(cases=cases)).summary().split())
    assert "cases, 3 rows merged with their neighbours and 1 row left out" in text


@cache
def delta():
    beta = lambda t: 0.12 + 0.2 / (1 + np.exp((t - 35) / 6))  # noqa: E731
    return outbreaks.svird(beta, 100, 3e7, 8e4, 0.0027).events


@pytest.mark.parametrize(
    ("fault", "setting"),
    [
        (
            lambda deaths: outbreaks.delayed(deaths, 10, 5),
            r"later .* --set death_delay=([6-9]|1[0-2])",
        ),
        (lambda deaths: deaths * np.geomspace(0.5, 2, 100), "rise .* --set 'death_reporting="),
        (lambda deaths: deaths * np.resize([1.4] * 5 + [0.2] * 2, 100), "weekday=true"),
    ],
    ids=["lag", "trend", "weekdays"],
)
def test_a_misfit_is_read_for_the_setting_to_try(fault, setting):
    rng = np.random.default_rng(0)
    rows = table(
        cases=rng.poisson(0.3 * delta()["cases"]), deaths=rng.poisson(fault(delta()["deaths"]))
    )
    method = Likelihood(noise="poisson", weekday=False, gaps=False)
    fit = nlpepi.fit(load_model("svird").set(N=3e7), rows, method)
    [warning] = [each for each in fit.warnings if "cannot follow deaths" in each]
    assert re.search(setting, warning)


def test_a_series_of_zeros_under_a_fit_is_a_misfit_without_a_pattern():
    rows = table(cases=np.round(0.3 * delta()["cases"]), deaths=np.zeros(100))
    model = load_model("svird").set(N=3e7, rho=0.3)
    fit = nlpepi.fit(model, rows, nlpepi.LeastSquares(weights={"cases": 1, "deaths": 1e-6}))
    [warning] = [each for each in fit.warnings if "cannot follow deaths" in each]
    assert not re.search("later|earlier|rise|fall|week", warning)


def test_a_misfit_in_one_stratum_names_a_setting_that_can_be_made():
    model = load_model("age").set(N=1e7, I0=2000, beta=0.3, rho=[0.5] * 5)
    rows = nlpepi.simulate(model, 60, seed=1).filter(regex="^(time|cases_.*)$")
    rows["cases_70plus"] = (rows["cases_70plus"] * np.geomspace(0.4, 2.5, 60)).round()
    fit = nlpepi.fit(model.set(beta={"guess": 0.3}), rows, Likelihood(process_noise=False))
    assert warned(fit, "cannot follow cases_70plus", "rise", "--set 'rho_70plus={guess: 0.5")


def test_a_constant_rate_that_misfits_is_named():
    model = load_model("seir").set(N=5e6, rho=0.3, beta={"guess": 0.3, "bounds": POSITIVE})
    fit = nlpepi.fit(model, table(cases=np.round(0.3 * waves().events["cases"])))
    assert warned(fit, "cannot follow cases", "--set beta.varies=spline")


def test_the_finding_on_a_shorter_generation_interval_is_what_a_refit_gives():
    rows = table(cases=np.round(200 * np.exp(0.06 * np.arange(40))))
    usual, shorter = (
        nlpepi.fit(load_model("seir").set(N=1e9, latent=days, infectious=days), rows)
        for days in (4, 3)
    )
    said = re.search(r"the Re of [\d.]+ would be (\d\.\d+)", " ".join(usual.summary().split()))
    assert float(said[1]) == pytest.approx(shorter.re["estimate"].iloc[25], abs=0.01)
