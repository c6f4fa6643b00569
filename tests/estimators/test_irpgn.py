"""The references here are a model written out by hand, integrated and fitted by SciPy."""

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest
from numpy.polynomial.legendre import legval, legvander
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import nlpepi
from nlpepi import InputError, Irpgn

DAYS, N, RATE = 36, 1e6, 0.3
T = np.arange(1, DAYS + 1)
TRUE, GUESS = np.array([0.3, -0.1, 0.04]), np.array([0.35, 0.0, 0.0])
WEIGHTS = {"cases": 1e-6, "deaths": 0.05}
FREE = {"guess": 0.5, "bounds": [0, 1]}
CONTENT = {
    "format": 1,
    "compartments": ["S", "I", "R"],
    "population": "N",
    "parameters": {
        "N": N,
        "ifr": 0.01,
        "counted": 1,
        "I0": 2000,
        "rho": FREE,
        "beta": {"guess": 0.35, "varies": "legendre(3)"},
    },
    "flows": {
        "infection": {"from": "S", "to": "I", "rate": "beta * I / N", "infects": True},
        "removal": {"from": "I", "to": "R", "rate": 0.2},
    },
    "initial": {"S": "rest", "I": "I0"},
    "observe": {
        "cases": {"level": "infection", "reporting": "rho", "noise": "normal"},
        "deaths": {"level": "ifr * removal", "reporting": "counted", "noise": "normal"},
    },
}
MODEL = nlpepi.load_model(CONTENT)


def mapped(t):
    return (2 * t - DAYS - 1) / (DAYS - 1)


def operators(theta):
    """Φ and Ω."""

    def slope(t, x):
        infections = legval(mapped(t), theta) * x[0] * x[1] / N
        return [-infections, infections - 0.2 * x[1]]

    s, i = solve_ivp(slope, (0, DAYS), [N - 2000, 2000], "DOP853", T, rtol=1e-11, atol=1e-8).y
    return legval(mapped(T), theta) * s * i / N, 0.01 * 0.2 * i


def outbreak(noise):
    rng, (phi, omega) = np.random.default_rng(1), operators(TRUE)
    clean = {"cases": RATE * phi, "deaths": omega}
    return pd.DataFrame(
        {"time": T, **{n: rng.normal(y, noise * y.mean()) for n, y in clean.items()}}
    )


CLEAN, NOISY = outbreak(0.0), outbreak(0.08)


def residuals(theta, total=np.asarray):
    """√λ₁ PΦ and √λ₂ (Ω - σ), and Ψ."""
    phi, omega = map(total, operators(theta))
    eta, sigma = total(NOISY["cases"].to_numpy()), total(NOISY["deaths"].to_numpy())
    psi = eta @ phi / (eta @ eta)
    parts = [
        WEIGHTS["cases"] ** 0.5 * (phi - psi * eta),
        WEIGHTS["deaths"] ** 0.5 * (omega - sigma),
    ]
    return np.concatenate(parts), 1 / psi


def fitted(data=NOISY, model=MODEL, bootstrap=None, **options):
    return nlpepi.fit(model, data, Irpgn(**options), bootstrap=bootstrap).regions[0]


def theta_of(fit):
    return np.array(list(fit.facts["coefficients"].values()))


def rate_of(fit):
    return fit.estimates.set_index("name").at["rho", "estimate"]


@pytest.mark.parametrize(
    ("target", "penalty", "operator"),
    [
        ("incidence", "identity", np.eye(3)),
        ("cumulative", "curve", legvander(mapped(T), 2)),
        ("incidence", [[1, -1, 0], [0, 2, 3]], np.array([[1, -1, 0], [0, 2, 3]])),
    ],
)
def test_ipopt_finds_the_minimum_of_the_projected_problem(target, penalty, operator):
    total, reference = np.cumsum if target == "cumulative" else np.asarray, [0.2, 0.1, 0.0]
    expected = least_squares(
        lambda theta: np.r_[residuals(theta, total)[0], 300**0.5 * operator @ (theta - reference)],
        TRUE,
        xtol=1e-12,
    ).x
    given = {"weights": WEIGHTS, "tau": [1e4, 300], "stop": 2, "reference": {"beta": reference}}
    fit = fitted(target=target, penalty=penalty, **given)
    assert theta_of(fit) == pytest.approx(expected, abs=2e-5)
    assert rate_of(fit) == pytest.approx(residuals(expected, total)[1], rel=2e-4)


def test_gauss_newton_takes_the_papers_steps():
    theta, taus = GUESS, [1e4, 1e4 / 8]
    for tau in taus:
        moves = 1e-5 * np.eye(3)
        slopes = np.array([residuals(theta + h)[0] - residuals(theta - h)[0] for h in moves]) / 2e-5
        gradient = slopes @ residuals(theta)[0] + tau * (theta - GUESS)
        theta = theta - np.linalg.solve(slopes @ slopes.T + tau * np.eye(3), gradient)
    fit = fitted(step="gauss-newton", weights=WEIGHTS, tau=1e4, decay=3, stop=2)
    assert fit.facts["tau"] == pytest.approx(taus)
    assert theta_of(fit) == pytest.approx(theta, abs=2e-5)


@pytest.mark.parametrize("step", ["ipopt", "gauss-newton"])
@pytest.mark.parametrize("target", ["incidence", "cumulative"])
def test_exact_data_give_the_truth_from_a_far_guess(target, step):
    model = MODEL.set(beta={"guess": 0.9, "varies": "legendre(3)"})
    fit = fitted(CLEAN, model, target=target, step=step)
    assert rate_of(fit) == pytest.approx(RATE, rel=1e-3)
    assert theta_of(fit) == pytest.approx(TRUE, abs=2e-3)
    assert fit.facts["start"] == "guesses"
    assert not fit.warnings


def test_the_default_rule_stops_at_the_first_step_within_the_noise():
    fit = fitted()
    table = fit.exhibits[0].table.pivot_table("value", ["k", "name"], "kind").dropna()
    within = (table["value"] <= table["noise"]).groupby("k").all().tolist()
    assert len(within) > 1
    assert within == [False] * (len(within) - 1) + [True]
    added = np.linalg.norm(NOISY["deaths"] - CLEAN["deaths"]) / np.linalg.norm(NOISY["deaths"])
    assert table["noise"].iloc[-1] == pytest.approx(added, rel=0.1)
    assert "it is proportional to ifr" in fit.findings[0]


def test_the_printed_rule_compares_the_larger_squared_residual_with_its_bound():
    given = {"weights": WEIGHTS, "tau": 1e7, "decay": 6}
    squares = [
        np.sum(residuals(theta_of(fitted(**given, stop=k)))[0][:DAYS] ** 2) / WEIGHTS["cases"]
        for k in (2, 3)
    ]
    fit = fitted(**given, stop="bound", margin=4, noise_bound=np.mean(squares) / 4)
    assert len(fit.facts["tau"]) == 3
    assert "(2.13)" in fit.status.stopped
    assert len(fitted(**given, stop="bound", noise_bound=1).facts["tau"]) == 1


def test_a_list_that_ends_too_soon_is_warned_of():
    assert any("rule was not met" in text for text in fitted(tau=[1e9, 1e8]).warnings)


def test_noise_in_the_cases_biases_the_incidence_estimate_only():
    zigzag = CLEAN.assign(cases=CLEAN["cases"] * (1 + 0.5 * (-1) ** T))
    fit = fitted(zigzag, weights={"cases": 1e-9, "deaths": 1}, stop=12)
    assert rate_of(fit) == pytest.approx(RATE * (1 + 0.5**2), rel=0.01)
    assert any("raises the projected rho by 25" in text for text in fit.warnings)
    assert rate_of(fitted(zigzag, target="cumulative")) == pytest.approx(RATE, rel=0.03)


@pytest.mark.parametrize("step", ["ipopt", "gauss-newton"])
def test_both_steps_keep_a_bound(step):
    model = MODEL.set(beta={"guess": 0.35, "bounds": [0.26, 1], "varies": "legendre(3)"})
    curves = fitted(CLEAN, model, step=step, stop=20).curves
    assert curves.loc[curves["name"] == "beta", "estimate"].min() == pytest.approx(0.26, abs=2e-4)


@pytest.mark.parametrize("basis", ["spline", "pointwise", "steps(12, 24)"])
def test_any_basis_with_estimated_initial_infections(basis):
    beta = {"guess": 0.5, "bounds": [0, 5], "varies": basis}
    fit = fitted(model=MODEL.set(beta=beta, I0={"guess": 100, "bounds": [0, 1e5]}))
    assert rate_of(fit) == pytest.approx(RATE, abs=0.015)


def test_weekly_counts_with_a_delay_and_a_gap():
    observe = {
        "cases": {"count": "infection", "reporting": "0.5 * rho"},
        "deaths": {"count": "ifr * removal", "delay": [0.5, 0.3, 0.2]},
    }
    model = nlpepi.load_model({**CONTENT, "observe": observe}).set(beta={"guess": 0.5})
    days = nlpepi.simulate(model.set(beta=0.27, rho=0.6), 84)[["time", "cases", "deaths"]]
    weeks = days.groupby((days["time"] + 6) // 7).agg(
        {"time": "max", "cases": "sum", "deaths": "sum"}
    )
    weeks.loc[5, "cases"] = np.nan
    estimates = fitted(weeks.reset_index(drop=True), model).estimates.set_index("name")["estimate"]
    assert estimates.to_dict() == pytest.approx({"rho": 0.6, "beta": 0.27}, rel=0.01)


@pytest.mark.parametrize("step", ["ipopt", "gauss-newton"])
def test_quick_replicates_equal_fresh_fits(step, monkeypatch):
    papers = nlpepi.Bootstrap(replicates=3, draws="poisson")
    options = {"step": step, "weights": WEIGHTS, "tau": [1e3, 10], "stop": 2, "bootstrap": papers}
    quick = fitted(**options).replicates
    monkeypatch.delattr(Irpgn, "refit")
    assert quick["value"].to_numpy() == pytest.approx(
        fitted(**options).replicates["value"], abs=1e-4
    )


def test_a_redrawn_fatality_ratio_carries_over_to_the_rate():
    model = MODEL.set(ifr={"value": 0.01, "prior": "lognormal(median=0.01, sigma=0.3)"})
    drawn = fitted(CLEAN, model, nlpepi.Bootstrap(replicates=50, redraw=True)).replicates
    assert np.log(drawn.loc[drawn["name"] == "rho", "value"]).std() == pytest.approx(0.3, rel=0.25)


def test_a_rate_beyond_its_bounds_is_given_with_a_warning():
    fit = fitted(CLEAN.assign(cases=4 * CLEAN["cases"]))
    assert rate_of(fit) == pytest.approx(4 * RATE, rel=1e-3)
    assert any("outside its bounds" in text for text in fit.warnings)


def test_a_constraint_can_be_added_to_the_program():
    problem = nlpepi.formulate(MODEL, NOISY, Irpgn(stop=4))
    m = problem.pyomo
    m.no_bend = pyo.Constraint(expr=m.coefficient["beta", 2] == 0.01)
    assert theta_of(problem.solve().regions[0])[2] == pytest.approx(0.01)


def test_the_matrix_may_be_a_file(tmp_path):
    (tmp_path / "L.csv").write_text("1,0,0\n0,2,0\n0,0,4\n")
    assert Irpgn(penalty=str(tmp_path / "L.csv")) == Irpgn(penalty=np.diag([1, 2, 4]))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rho": 0.3}, "no reporting factor"),
        ({"counted": FREE}, "counted and rho are each estimated"),
        ({"counted": "rho"}, "is scaled by rho"),
        ({"rho": {**FREE, "varies": "spline"}}, "rho varies with time"),
        ({"I0": "600 / rho"}, "rho does more than multiply cases"),
        ({"rho": "1 - counted", "counted": FREE}, "is scaled by counted"),
        ({"ifr": {"prior": "lognormal(median=0.01, sigma=0.3)"}}, "deaths rests on ifr"),
        ({"beta": 0.3}, "only rho is estimated"),
    ],
)
def test_a_model_that_cannot_be_projected_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        fitted(model=MODEL.set(changes))


def test_an_unknown_fatality_ratio_is_refused_however_noisy_the_cases():
    with pytest.raises(InputError, match="deaths rests on ifr"):
        fitted(outbreak(0.5).abs(), MODEL.set(ifr={"guess": 0.01, "bounds": [0, 1]}))


def test_a_second_series_is_needed():
    with pytest.raises(InputError, match="also observes deaths"):
        fitted(NOISY[["time", "cases"]])
    with pytest.raises(InputError, match="deaths, which is zero throughout"):
        fitted(NOISY.assign(deaths=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step": "newton"}, "ipopt or gauss-newton"),
        ({"tau": [1, 2]}, "never rises"),
        ({"tau": [2, 1], "stop": 3}, "each of the 3 steps"),
        ({"stop": "bound"}, "noise_bound"),
        ({"stop": 0}, "number of steps"),
        ({"penalty": [[1, 2], [3]]}, "rows as in"),
        ({"penalty": [[1, 2]]}, "3 coefficients of beta"),
        ({"reference": {"rho": 0.3}}, "not one that irpgn penalizes"),
        ({"reference": {"beta": [1, 2]}}, "its 3 coefficients"),
        ({"weights": {"case": 1}}, "Did you mean 'cases'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        fitted(**options)


def test_maryland_has_the_published_rates(public_data):
    from experiments import delta_wave

    model, data = delta_wave.problem("MD")
    assert rate_of(fitted(data, model)) == pytest.approx(0.182, abs=0.01)
    assert rate_of(fitted(data, model, target="cumulative")) == pytest.approx(0.173, abs=0.005)
