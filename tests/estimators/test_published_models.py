"""Fits that need inputs, switches, units, equilibria and the rarer noises, against SciPy."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import nlpepi
from nlpepi import InputError, load_model

SAMPLES = Path(__file__).parent.parent / "samples" / "models"
DECAY = {
    "compartments": ["I"],
    "flows": {"clear": {"from": "I", "rate": "g"}},
    "initial": {"I": "I0"},
}


def positive(guess):
    return {"guess": guess, "bounds": [0, ".inf"]}


def seir(parameters, **keys):
    content = load_model("seir").set(N=1e6, rho=0.3).to_dict()
    return load_model(content | {"parameters": content["parameters"] | parameters} | keys)


def decay(observed, **parameters):
    parameters = {"g": positive(0.2), "I0": positive(50)} | parameters
    return load_model(DECAY | {"parameters": parameters, "observe": {"y": observed}})


def constant(fit, name):
    return fit.estimates.set_index("name").loc[name, ["estimate", "lower", "upper"]].tolist()


def covers(fit, **truth):
    return all(constant(fit, n)[1] < value < constant(fit, n)[2] for n, value in truth.items())


def mobility_model():
    parameters = {"b0": positive(0.4), "k": {"guess": 1}, "beta": "b0 * exp(k * mobility)"}
    derive = {"R0": "b0 * infectious", "herd": "1 - 1 / R0", "attack": "1 - S / N"}
    return seir(parameters, inputs={"mobility": "level"}, derive=derive)


def lockdown_model():
    times = {"T": {"guess": 25, "bounds": [0, 100]}, "beta": "b0 + (b1 - b0) * after(T)"}
    return seir({"b0": positive(0.4), "b1": positive(0.2)} | times)


def tuberculosis_model():
    deaths = {f"d{name}": {"from": name, "rate": "mu"} for name in "SLIR"}
    flows = {
        "birth": {"to": "S", "total": "mu * N"},
        "slow": {"from": "S", "to": "L", "rate": "0.9 * beta * I / N", "infects": True},
        "fast": {"from": "S", "to": "I", "rate": "0.1 * beta * I / N", "infects": True},
        "react": {"from": "L", "to": "I", "rate": 0.002},
        "treat": {"from": "I", "to": "R", "rate": "0.5 + slope * t"},
        "fatal": {"from": "I", "rate": 0.15},
    }
    # This guess of beta has no endemic equilibrium.
    parameters = {"N": 1e6, "mu": "1 / 60", "beta": positive(2.7), "slope": positive(0.01)}
    observe = {"cases": {"count": "treat", "reporting": 0.7}}
    content = {"unit": "years", "compartments": [*"SLIR"], "initial": "equilibrium"}
    return load_model(
        content | {"parameters": parameters, "flows": flows | deaths, "observe": observe}
    )


def test_a_level_of_either_sign():
    fit = nlpepi.fit(SAMPLES / "negative_level.yaml", SAMPLES / "negative_level.csv")
    table = pd.read_csv(SAMPLES / "negative_level.csv")
    line = stats.linregress(table.day, table.y)
    reach = stats.t.ppf(0.975, len(table) - 2) * line.stderr
    assert constant(fit, "g") == pytest.approx(-line.slope + np.array([0, -reach, reach]), rel=1e-3)
    assert constant(fit, "I0")[0] == pytest.approx(np.exp(line.intercept), rel=1e-4)
    assert fit.forecast(5).tables["forecast"]["value"].max() < 0


def test_a_covariate_drives_the_fit_and_its_later_rows_the_forecast(curve):
    table = pd.read_csv(SAMPLES / "mobility.csv")
    fit = nlpepi.fit(mobility_model(), table)
    assert covers(fit, b0=0.55, k=1.8, R0=2.2)
    assert constant(fit, "herd") == pytest.approx(
        1 - 1 / (4 * np.array(constant(fit, "b0"))), rel=1e-4
    )
    assert curve(fit, "attack").estimate.to_numpy() == pytest.approx(
        1 - curve(fit, "S").estimate / 1e6
    )

    def median_after(mobility):
        later = pd.DataFrame({"day": np.arange(121, 150), "mobility": mobility})
        found = nlpepi.fit(mobility_model(), pd.concat([table, later]))
        assert found.curves.time.max() == 120
        return (
            found.forecast(28, draws=200)
            .tables["forecast"]
            .query("output_type_id == 0.5")
            .value.iloc[-1]
        )

    assert median_after(-2.0) < table.cases.iloc[-1] / 10 < table.cases.iloc[-1] < median_after(0.0)


@pytest.mark.parametrize("method", ["likelihood", "least-squares"])
@pytest.mark.parametrize("stages", [6, 9, 16])
def test_counts_at_the_end_of_a_long_chain_are_erlangs_from_the_first_day(stages, method):
    """On an even mesh, the first day's count comes out below zero."""
    parameters = {"mean": positive(2 * stages), "I0": positive(500)}
    content = {"compartments": ["I", "E"], "stages": {"E": stages}, "initial": {"I": "I0"}}
    flows = {"enter": {"from": "I", "to": "E", "rate": "stages / mean"}}
    flows["leave"] = {"from": "E", "rate": "1 / mean"}
    content |= {"flows": flows, "observe": {"y": {"count": "leave", "noise": "poisson"}}}
    model = load_model(content | {"parameters": parameters | {"stages": stages}})
    days = np.arange(5 * stages)
    exact = 900 * np.diff(stats.gamma.cdf(days, stages + 1, scale=2.5))
    fit = nlpepi.fit(model, pd.DataFrame({"time": days[1:], "y": exact}), method)
    assert fit.estimates["estimate"].tolist() == pytest.approx([2.5 * stages, 900], rel=2e-3)
    assert fit.observations["fitted"].min() > 0


def test_a_lockdown_of_unknown_date(curve):
    fit = nlpepi.fit(lockdown_model(), SAMPLES / "lockdown.csv")
    gaussian = nlpepi.Likelihood(intervals="laplace")
    limits = constant(nlpepi.fit(lockdown_model(), SAMPLES / "lockdown.csv", gaussian), "T")
    assert limits == pytest.approx([36.8, 35.7, 38.0], abs=0.1)
    # By default the posterior is sampled, with a Monte Carlo error of about 0.1 in each limit.
    assert constant(fit, "T") == pytest.approx(limits, abs=0.3)
    assert covers(fit, b0=0.6, b1=0.15)
    assert not fit.warnings
    # On day 37 the lockdown may or may not have begun.
    assert curve(fit, "Re").lower[37] < 0.6 < 2.3 < curve(fit, "Re").upper[37]


def test_predictor_corrector_grows_its_basis_once_for_a_smoothed_switch(monkeypatch):
    method, drives = nlpepi.PredictorCorrector, []
    drive = method.drive
    monkeypatch.setattr(method, "drive", lambda *given: drives.append(1) or drive(*given))
    fit = nlpepi.fit(lockdown_model(), SAMPLES / "lockdown.csv", method())
    assert constant(fit, "T")[0] == pytest.approx(37.4, abs=2)
    assert len(drives) == 1


@pytest.mark.parametrize(
    ("rate", "exact", "truth"),
    [
        ("g + 0.2 * after(T)", lambda t, i, g, T: g + 0.2 * (t >= T), 11.3),
        ("g + 0.02 * max(0, t - T)", lambda t, i, g, T: g + 0.02 * max(0, t - T), 11.3),
        ("g * min(1, T / I)", lambda t, i, g, T: g * min(1, T / i), 18.0),
        ("g + 0.01 * abs(t - T)", lambda t, i, g, T: g + 0.01 * abs(t - T), 11.3),
        ("g + 0.01 * T * after(7.7)", lambda t, i, g, T: g + 0.01 * T * (t >= 7.7), 11.3),
    ],
)
def test_the_answer_at_a_switch_is_that_of_the_sharp_model(rate, exact, truth):
    days = np.arange(1, 31)

    def path(g, T):
        def slope(t, y):
            return -exact(t, np.exp(y[0]), g, T)

        return solve_ivp(slope, (0, 30), [np.log(50)], t_eval=days, rtol=1e-9, atol=1e-9).y[0]

    y = path(0.15, truth) + 0.03 * np.random.default_rng(0).standard_normal(30)
    best = optimize.least_squares(lambda x: path(*x) - y, [0.15, truth], diff_step=1e-4).x
    content = decay({"level": "I", "noise": "lognormal"}, I0=50, T=positive(7)).to_dict()
    model = load_model(content | {"flows": {"clear": {"from": "I", "rate": rate}}})
    fit = nlpepi.fit(model, pd.DataFrame({"day": days, "y": np.exp(y)}))
    for name, value in zip("gT", best, strict=True):
        estimate, lower, upper = constant(fit, name)
        assert abs(estimate - value) < 0.05 * (upper - lower)


@pytest.mark.parametrize("noise", ["binomial", "betabinomial"])
def test_sequenced_shares(noise, curve):
    flows = {
        "ia": {"from": "S", "to": "A", "rate": "beta * A / N", "infects": True},
        "ib": {"from": "S", "to": "B", "rate": "adv * beta * B / N", "infects": True},
        "ra": {"from": "A", "to": "R", "rate": 0.2},
        "rb": {"from": "B", "to": "R", "rate": 0.2},
    }
    guesses = {"beta": 0.3, "adv": 1.2, "A0": 100, "B0": 10}
    content = {
        "compartments": [*"SABR"],
        "population": "N",
        "parameters": {"N": 1e6} | {name: positive(guess) for name, guess in guesses.items()},
        "flows": flows,
        "initial": {"S": "rest", "A": "A0", "B": "B0"},
        "observe": {
            "cases": {"count": "ia + ib", "reporting": 0.3},
            "variant": {"level": "ib / (ia + ib)", "noise": noise, "of": "sequenced"},
        },
    }
    fit = nlpepi.fit(content, SAMPLES / "variant.csv", bootstrap=50 * (noise == "binomial"))
    assert covers(fit, beta=0.25, adv=1.6, A0=500, B0=1)
    assert curve(fit, "variant").upper.max() <= 1
    assert (
        fit.forecast(14, draws=200).tables["forecast"].query("target == 'variant'").value.min() > 1
    )


def test_years_and_an_equilibrium_give_the_answer_of_the_model_worked_out_by_hand(curve):
    # Sampled limits would differ by their Monte Carlo error.
    method = nlpepi.Likelihood(intervals="laplace")
    by_hand = nlpepi.fit(SAMPLES / "tuberculosis.yaml", SAMPLES / "tuberculosis.csv", method)
    fit = nlpepi.fit(tuberculosis_model(), SAMPLES / "tuberculosis.csv", method)
    assert covers(fit, beta=8, slope=0.03)
    assert constant(fit, "beta") == pytest.approx(constant(by_hand, "beta"), rel=1e-3)
    assert fit.regions[0].status.variables < 1000
    counted = pd.read_csv(SAMPLES / "tuberculosis.csv").assign(year=np.arange(1, 31))
    plain = nlpepi.fit(tuberculosis_model(), counted.rename(columns={"year": "time"}), method)
    assert constant(plain, "beta") == pytest.approx(constant(fit, "beta"), rel=1e-3)
    assert curve(plain, "Re").index.tolist() == list(range(1, 31))
    assert set(plain.forecast(731, draws=100).tables["forecast"].target_end_date) == {31, 32}


def test_r0_of_the_boarding_school(public_data):
    content = load_model("sir").to_dict() | {
        "parameters": {"N": 763, "beta": positive(1), "gamma": positive(0.3), "I0": 1},
        "flows": {
            "infection": {"from": "S", "to": "I", "rate": "beta * I / N", "infects": True},
            "recovery": {"from": "I", "to": "R", "rate": "gamma"},
        },
        "initial": {"S": "rest", "I": "I0"},
        "derive": {"R0": "beta / gamma"},
        "observe": {"in_bed": {"level": "I"}},
    }
    file = public_data / "boarding_school_1978.csv"
    fit = nlpepi.fit(content, file, nlpepi.Likelihood(process_noise=False, intervals="laplace"))
    assert constant(fit, "R0") == pytest.approx([3.18, 2.65, 3.83], abs=0.01)
    noisy = nlpepi.fit(content, file)
    estimate, lower, upper = constant(noisy, "R0")
    assert estimate == pytest.approx(3.18, abs=0.01)
    assert lower <= estimate < 3.83 < upper
    assert any("posterior median is" in each and "R0" in each for each in noisy.regions[0].findings)


def test_a_level_at_the_origin():
    table = pd.DataFrame({"day": np.arange(10, 20), "y": 80 * np.exp(-0.3 * np.arange(10))})
    fit = nlpepi.fit(
        decay({"level": "I", "noise": "lognormal"}), nlpepi.read_data(table, origin=10)
    )
    assert constant(fit, "I0")[0] == pytest.approx(80, rel=1e-3)
    assert fit.observations.time.min() == 10


def test_an_estimated_noise_scale_is_that_of_a_regression():
    days = np.arange(1, 13)
    logs = 4 - 0.3 * days + 0.4 * np.random.default_rng(1).standard_normal(12)
    model = decay({"level": "I", "noise": "lognormal(sigma=spread)"}, spread=positive(0.1))
    table = pd.DataFrame({"day": days, "y": np.exp(logs)})
    fit, line = nlpepi.fit(model, table), stats.linregress(days, logs)
    sd = np.sqrt(np.sum((logs - line.intercept - line.slope * days) ** 2) / 10)
    assert constant(fit, "spread")[0] == pytest.approx(sd, rel=0.01)
    assert np.log(constant(fit, "spread")[2] / sd) == pytest.approx(2.23 / np.sqrt(20), rel=0.03)
    with pytest.raises(InputError, match="least-squares cannot estimate"):
        nlpepi.fit(model, table, "least-squares")


def test_an_estimated_delay_is_recovered_and_forecast():
    observe = {
        "cases": {"count": "onset", "reporting": "rho"},
        "deaths": {"count": "0.02 * onset", "delay": "gamma(mean=lag, sd=lag / 2)"},
    }
    truth = seir({"beta": 0.5, "lag": 12, "I0": 50}, observe=observe)
    table = nlpepi.simulate(truth, 150, seed=1)[["time", "cases", "deaths"]]
    fit = nlpepi.fit(truth.set(beta=positive(0.4), lag=positive(5), I0=positive(10)), table[:120])
    assert covers(fit, lag=12, beta=0.5)
    assert constant(fit, "lag")[2] < 13
    medians = (
        fit.forecast(30, draws=200)
        .tables["forecast"]
        .query("target == 'deaths' and output_type_id == 0.5")
    )
    assert medians.value.sum() == pytest.approx(table.deaths[120:].sum(), rel=0.1)


@pytest.mark.parametrize(
    "noise", ["poisson", "negbin(size=5)", "lognormal(sigma=0.5)", "normal(sd=4)"]
)
def test_censored_values_are_fitted_by_their_probability(noise):
    family, days = noise.partition("(")[0], np.arange(1, 41)
    law = {
        "poisson": stats.poisson,
        "negbin": lambda mean: stats.nbinom(5, 5 / (5 + mean)),
        "lognormal": lambda mean: stats.lognorm(0.5, scale=mean),
        "normal": lambda mean: stats.norm(mean, 4),
    }[family]
    y = law(60 * np.exp(-0.12 * days)).rvs(random_state=1)
    hidden, limit = y < 10, 9 if family in ("poisson", "negbin") else 10

    def loss(x):
        exact = law(np.exp(x[0] - x[1] * days))
        density = exact.logpmf(y) if limit == 9 else exact.logpdf(y)
        return -np.where(hidden, exact.logcdf(limit), density).sum()

    best = optimize.minimize(loss, [4, 0.1], method="Nelder-Mead", tol=1e-8).x
    table = pd.DataFrame({"day": days, "y": np.where(hidden, "<10", y.astype(str))})
    model = decay({"level": "I", "noise": noise, "weekday": False})
    assert constant(nlpepi.fit(model, table), "g")[0] == pytest.approx(best[1], rel=2e-3)
    assert "treated here as missing" in " ".join(nlpepi.fit(model, table, "least-squares").warnings)


def test_a_delay_that_outruns_its_guess_gets_a_warning():
    observed = {"level": "I", "noise": "lognormal"}
    content = decay(observed).to_dict()
    late = observed | {
        "level": "exp(-((t - 15) / 5)^2) + 0.01",
        "delay": "gamma(mean=lag, sd=lag / 2)",
    }
    truth = load_model(
        content
        | {"observe": {"y": observed, "z": late}, "parameters": {"g": 0.1, "I0": 50, "lag": 12}}
    )
    table = nlpepi.simulate(truth, 60, seed=1)[["time", "y", "z"]][20:]
    fit = nlpepi.fit(truth.set(lag=positive(1)), nlpepi.read_data(table, origin=0))
    assert any("lag and the intervals are wrong" in warning for warning in fit.warnings)


def test_a_step_is_dated_and_a_mistaken_one_gets_a_warning():
    table = pd.read_csv(SAMPLES / "lockdown.csv")
    dated = table.assign(day=pd.date_range("2020-03-01", periods=len(table)))
    assert (
        "after(T) switches on 6 April 2020."
        in nlpepi.fit(lockdown_model(), dated).regions[0].findings
    )
    known = nlpepi.fit(lockdown_model().set(beta="b0 + (b1 - b0) * after(2020-04-07)", T=0), dated)
    assert covers(known, b0=0.6, b1=0.15)
    shifted = nlpepi.fit(
        lockdown_model().set(T=537, b1=0.1), table[:30].assign(day=table.day + 510)
    )
    assert any("T is a value of t" in warning for warning in shifted.warnings)


def test_a_derived_quantity_has_no_interval_unless_the_data_fix_it():
    days = np.arange(1, 21)
    y = 50 * np.exp(-0.2 * days + 0.05 * np.random.default_rng(0).standard_normal(20))
    content = decay({"level": "I", "reporting": "rho", "noise": "lognormal"}, rho=positive(0.5))
    model = content.to_dict() | {"derive": {"seen": "rho * I0", "twice": "2 * rho"}}
    fit = nlpepi.fit(model, pd.DataFrame({"day": days, "y": y}))
    assert covers(fit, seen=50)
    assert np.isnan(constant(fit, "twice")[1])


@pytest.mark.parametrize("method", ["least-squares", "predictor-corrector", nlpepi.Anneal(paths=1)])
def test_other_methods_fit_stages_inputs_and_an_equilibrium(method):
    flows = {
        "infection": {"from": "S", "to": "I", "rate": "beta * x * I / N", "infects": True},
        "recovery": {"from": "I", "to": "R", "rate": "0.2 + 0.1 * after(20)"},
        "waning": {"from": "R", "to": "S", "rate": 0.05},
    }
    content = {"compartments": [*"SIR"], "population": "N", "stages": {"I": 2}, "flows": flows}
    content |= {"inputs": {"x": "level"}, "initial": "equilibrium", "derive": {"R0": "5 * beta"}}
    content |= {"parameters": {"N": 1e4, "beta": 0.5}, "observe": {"cases": {"count": "infection"}}}
    truth, days = load_model(content), np.arange(1, 31)
    table = nlpepi.simulate(truth, 30, inputs=pd.DataFrame({"day": days, "x": 1 + days / 50}))
    fit = nlpepi.fit(truth.set(beta=positive(0.3)), table[["time", "cases", "x"]], method)
    assert constant(fit, "R0")[0] == pytest.approx(2.5, rel=0.01)
    assert set(fit.curves.name) >= {"I", "Re"}
    assert not any("[" in name for name in fit.curves.name)


def test_a_design_agrees_with_the_fit_of_the_same_experiment():
    fit = nlpepi.fit(lockdown_model(), SAMPLES / "lockdown.csv")
    truth = {name: constant(fit, name)[0] for name in ("b0", "b1", "T", "I0")}
    study = nlpepi.design(lockdown_model(), truth, days=100, noise=0.2, targets="T")
    estimate, lower, upper = constant(fit, "T")
    error = study.tables["recovery"].set_index("name").error["T"]
    assert error == pytest.approx((upper - lower) / 2 / estimate, rel=0.25)


def test_a_design_takes_its_inputs_as_true_values():
    with pytest.raises(InputError, match="--true 'mobility="):
        nlpepi.design(mobility_model())

    def error_of_k(mobility):
        study = nlpepi.design(mobility_model(), {"mobility": mobility}, days=80, noise=0.1)
        return study.tables["recovery"].set_index("name").error["k"]

    assert error_of_k("-0.5 * after(30)") < 0.5 < 1 < error_of_k(-0.5)


def test_annealing_keeps_an_even_daily_grid_under_weekly_counts_of_a_long_chain():
    rows = pd.DataFrame({"time": np.arange(7, 71, 7), "cases": np.arange(1, 11) ** 2})
    method = nlpepi.Anneal(scheme="hermite-simpson")
    m = nlpepi.formulate(load_model("dengue").set(N=2e5), rows, method).pyomo
    assert list(m.t) == pytest.approx(np.arange(0, 70.1, 0.5))


def test_giordanos_sloppy_model_needs_few_rounds_of_noise_estimates(public_data):
    """Many of its 43 rates rest on a bound, where they must not drive the noise away."""
    model = nlpepi.load_model(SAMPLES / "giordano.yaml")
    series = {name: name for name in model.observables}
    data = nlpepi.read_data(public_data / "giordano_italy.csv", origin=0, series=series)
    [fit] = nlpepi.fit(model, data, nlpepi.Likelihood(step=1, intervals="laplace")).regions
    assert fit.status.solver["solves"] <= 8
    assert fit.status.misfit < 0.025
