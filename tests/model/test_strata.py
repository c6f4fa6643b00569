import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from nlpepi import InputError, load_model, simulate

GROUPS = """\
strata: {age: [young, 65+]}
matrices: {contact: [[3, 1], [2, 0.5]]}
compartments: [S, I, R]
population: size
parameters:
  size: [800, 200]
  beta: 0.1
  gamma: [0.25, 0.1]
flows:
  infection: {from: S, to: I, rate: beta * contact(I / size), infects: true}
  recovery: {from: I, to: R, rate: gamma}
initial: {S: rest, I_young: 5}
observe:
  cases: {count: infection}
  all_cases: {count: sum(infection)}
"""


def total(run, name):
    return run.filter(regex=f"^{name}_").sum(axis=1)


def test_identical_groups_equal_the_plain_model():
    values = {"N": 1e6, "beta": "0.5 + 0.2 * sin(t / 15)", "rho": 0.4}
    groups = simulate(load_model("age").set(values, activity=1), 200)
    plain = simulate(load_model("seir").set(values), 200)
    for name in ("S", "E", "I", "R", "cases"):
        assert_allclose(total(groups, name), plain[name], rtol=1e-6)
    assert_allclose(groups.all_cases, plain.cases, rtol=1e-6)
    assert_allclose(groups.I_70plus, 0.1 * plain.I, rtol=1e-6)
    assert_allclose(groups.Re, plain.Re, rtol=1e-7)


def test_unlike_groups_against_the_equations_in_matrix_form(from_text):
    contact, size = np.array([[3, 1], [2, 0.5]]), np.array([800, 200])
    gamma = np.array([0.25, 0.1])

    def slope(t, y):
        infection = 0.1 * y[:2] * (contact @ (y[2:] / size))
        return np.r_[-infection, infection - gamma * y[2:]]

    path = solve_ivp(slope, (0, 60), [795, 200, 5, 0], "DOP853", range(61), rtol=1e-12, atol=1e-12)
    susceptible, run = path.y[:2].T, simulate(from_text(GROUPS), 60)
    assert_allclose(run[["S_young", "S_65plus", "I_young", "I_65plus"]], path.y.T[1:], rtol=1e-7)
    assert_allclose(run[["cases_young", "cases_65plus"]], -np.diff(susceptible, axis=0), rtol=1e-6)
    next_generation = 0.1 * susceptible[1:, :, None] * contact / (size * gamma)
    assert_allclose(run.Re, np.abs(np.linalg.eigvals(next_generation)).max(axis=1), rtol=1e-7)


def test_people_move_across_strata(from_text):
    model = from_text("""
strata: {town: [a, b, c]}
matrices: {travel: [[9, 0.1, 0], [0, 0, 0.2], [0.05, 0.3, 0]]}
compartments: [X]
flows: {move: {from: X, to: X, across: travel, rate: 0.5}}
initial: {X: [100, 10, 0]}
""")
    generator = 0.5 * np.array([[-0.1, 0.1, 0], [0, -0.2, 0.2], [0.05, 0.3, -0.35]])
    assert list(model.flows) == ["move_a_to_b", "move_b_to_c", "move_c_to_a", "move_c_to_b"]
    last = simulate(model, 10)[["X_a", "X_b", "X_c"]].iloc[-1]
    assert_allclose(last, [100, 10, 0] @ expm(10 * generator), rtol=1e-8)


def test_strata_share_an_unstratified_compartment(from_text):
    model = from_text("""
strata: {age: [a, b]}
unstratified: [W]
compartments: [S, I, W]
parameters: {shed: [1, 3]}
flows:
  infection: {from: S, to: I, rate: 1e-4 * W, infects: true}
  recovery: {from: I, to: S, rate: 0.2}
  shedding: {to: W, total: shed * I}
  decay: {from: W, rate: 0.5}
initial: {S: [300, 700], W: 10}
""")
    run = simulate(model, 10)
    assert_allclose(run.Re, 1e-4 * (run.S_a + 3 * run.S_b) / (0.2 * 0.5))


def test_a_delay_by_stratum(from_text):
    text = GROUPS.replace("  beta", "  lag: [2, 9]\n  beta")
    model = from_text(text.replace("infection}", 'infection, delay: "gamma(mean=lag, sd=1)"}'))
    delays = [o.delay for o in model.set(lag_young=4).observables.values() if o.delay]
    assert_allclose([np.arange(len(d)) @ d for d in delays], [4, 9], rtol=1e-3)


def test_set_reaches_one_stratum_or_all(from_text):
    model = from_text(GROUPS)

    def gammas(model):
        assert load_model(model.to_dict()) == model
        return [model.parameters[f"gamma_{age}"].nominal for age in ("young", "65plus")]

    assert gammas(model.set(gamma_65plus=0.5)) == [0.25, 0.5]
    assert gammas(model.set(gamma_65plus=0.5).set(beta=[1, 2])) == [0.25, 0.5]
    assert gammas(model.set(gamma_65plus=0.5).set(gamma=1)) == [1, 1]
    assert gammas(model.set(gamma_65plus=0.5, gamma=1)) == [1, 0.5]
    assert gammas(model.set(gamma=np.array([1, 2]))) == [1, 2]
    assert gammas(model.set(gamma={"value": {"65+": 2, "young": 1}})) == [1, 2]
    mixed = model.set(gamma={"guess": 0.3}, gamma_young=0.2, beta={"by": "age", "guess": 0.1})
    estimated = [name for name, parameter in mixed.parameters.items() if parameter.estimated]
    assert estimated == ["beta_young", "beta_65plus", "gamma_65plus"]


def test_a_matrix_file_is_matched_by_label_and_kept_in_the_model(from_text, tmp_path):
    (tmp_path / "contacts.csv").write_text("age,65+,young\n65+,0.5,2\nyoung,1,3\n")
    model = from_text(GROUPS.replace("[[3, 1], [2, 0.5]]", "contacts.csv"))
    (tmp_path / "contacts.csv").unlink()
    assert model == from_text(GROUPS)
    assert load_model(json.loads(json.dumps(model.set(gamma=1).to_dict()))) == model.set(gamma=1)


def test_a_matrix_file_has_the_strata_or_no_names(from_text, tmp_path):
    def load(content):
        (tmp_path / "contacts.csv").write_text(content)
        return from_text(GROUPS.replace("[[3, 1], [2, 0.5]]", "contacts.csv"))

    assert load("3,1\n2,0.5\n") == from_text(GROUPS)
    with pytest.raises(InputError, match=r"(?s)contacts\.csv.*65\+"):
        load("old,young\n3,1\n2,0.5\n")
    with pytest.raises(InputError, match="3 rows, but there are 2"):
        load("1,0,0\n0,1,0\n0,0,1\n")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.25, 0.1]", "[0,25, 0.1]", "line 8: The list has 3 entries for 2 strata"),
        ("[0.25, 0.1]", "{value: {young: 1}}", "line 8: There is no value for '65\\+'"),
        ("[0.25, 0.1]", "{by: sex, value: 1}", "line 8: Unknown kind of stratum"),
        ("[2, 0.5]", "[2, -1]", "line 2: The matrix has a negative entry"),
        ("[[3, 1], [2, 0.5]]", "[3, 1]", "line 2: This is not a matrix"),
        ("[[3, 1], [2, 0.5]]", "absent.csv", "line 2: There is no matrix file"),
        ("contact(", "contacts(", "(?s)line 10: Unknown function.*mean 'contact'"),
        ("rate: gamma", "rate: gama", "(?s)line 11: Unknown name.*mean 'gamma'"),
        ("[young, 65+]", "[a-b, a b]", "line 1: .* would have the same names"),
        ("{age: [young, 65+]}", "[young, old]", "line 1: 'strata' must name one kind"),
        ("population: size", "population: 1000", "line 4: .* the size of each one"),
        ("I_young: 5", "I_young: 900", "line 12: 'S_young' starts at -100"),
        ("I_young: 5", "I_young: size", "line 12: .* differs by stratum"),
        ("I_young: 5", "I: free", "line 12: .* cannot be 'free'"),
        ("I_young: 5", "I_old: 5", "line 12: Unknown compartment 'I_old'"),
        ("all_cases", "cases_young", "line 15: .* two entries are named 'cases_young'"),
        ("sum(infection)", "sum(" * 40 + "I" + ")" * 40, "line 15: .* more than 500,000 terms"),
    ],
)
def test_faults(from_text, old, new, message):
    with pytest.raises(InputError, match=message):
        from_text(GROUPS.replace(old, new, 1)).require_values()
