import numpy as np
import pytest

import nlpepi
from experiments.armstrong_setup import EXPERIMENTS, TRUTH
from nlpepi import InputError, design, load_model
from nlpepi.cli import main

POSITIVE = [0, float("inf")]


def decay(noise="lognormal", **parameters):
    """x(t) = x0 exp(-k t), seen as a level and as the count of those who leave."""
    return load_model(
        {
            "format": 1,
            "compartments": ["X"],
            "parameters": {
                "x0": {"guess": 1000, "bounds": POSITIVE},
                "k": {"guess": 0.1, "bounds": POSITIVE},
                "share": 1,
                **parameters,
            },
            "flows": {"leaving": {"from": "X", "rate": "k"}},
            "initial": {"X": "x0"},
            "observe": {
                "seen": {"level": "X", "reporting": "share", "noise": noise},
                "left": {"count": "leaving", "noise": noise},
            },
        }
    )


def sir(**changes):
    beta = {"guess": 0.3, "bounds": POSITIVE}
    return load_model("sir").set({"N": 1e5, "beta": beta, **changes})


def recovery(study, **where):
    table = study.tables["recovery"]
    for column, value in where.items():
        table = table[table[column] == value]
    return table.set_index("name")


def test_errors_are_those_of_a_straight_line_fitted_to_the_logarithms():
    study = design(decay(), measure="seen", days=[10, 40], noise=0.05)
    for days in (10, 40):
        t = np.arange(1.0, days + 1)
        spread = ((t - t.mean()) ** 2).sum()
        line = 1.96 * 0.05 * np.sqrt(1 / days + (np.r_[0, t] - t.mean()) ** 2 / spread)
        errors = recovery(study, days=days)["error"]
        assert errors["x0"] == pytest.approx(line[0], rel=1e-3)
        assert errors["k"] == pytest.approx(1.96 * 0.05 / spread**0.5 / 0.1, rel=1e-3)
    assert study.tables["daily"]["error"].to_numpy() == pytest.approx(line[1:], rel=1e-3)


def test_the_days_are_those_on_which_the_closed_form_meets_the_tolerance():
    t = np.arange(1.0, 41)
    line = 1.96 * 0.05 * np.sqrt(1 / 40 + (t - t.mean()) ** 2 / ((t - t.mean()) ** 2).sum())
    first, *_, last = t[line <= 0.02]
    study = design(decay(), measure="seen", days=40, noise=0.05, tolerance=0.02)
    assert recovery(study).loc["X", "days_recovered"] == f"{first:g} to {last:g}"


@pytest.mark.parametrize("every", [1, 7])
def test_poisson_counts_give_a_size_to_one_over_the_root_of_their_total(every):
    study = design(decay("poisson", k=0.1), measure="left", days=28, noise=0.1, every=every)
    total = 1000 * (1 - np.exp(-2.8))
    assert recovery(study).loc["x0", "error"] == pytest.approx(1.96 / total**0.5, rel=1e-3)


def test_errors_match_differences_of_simulations_with_a_delay_and_steps():
    content = load_model("seir").to_dict()
    content["observe"]["cases"]["delay"] = "gamma(mean=3, sd=2)"
    model = load_model(content).set(N=1e5, E0_ratio=1, latent={"guess": 4, "bounds": POSITIVE})
    truth = {"I0": 20.0, "latent": 3.0, "before": 0.6, "after": 0.3}
    # The step is steep enough for a simulation and the basis to agree on it.
    step = "{before} + ({after} - {before}) * (1 + tanh(1e4 * (t - 20))) / 2"

    def cases(**changes):
        values = truth | changes
        true = model.set(I0=values["I0"], latent=values["latent"], beta=step.format(**values))
        return nlpepi.simulate(true, 50)["cases"].to_numpy()

    mean = cases()
    slopes = [(cases(**{n: v * 1.001}) - cases(**{n: v * 0.999})) / 0.002 for n, v in truth.items()]
    weighted = np.array(slopes) / np.sqrt(mean + (0.05 * mean) ** 2)
    expected = 1.96 * np.sqrt(np.diag(np.linalg.inv(weighted @ weighted.T)))

    stepped = model.set(beta={"guess": 0.4, "bounds": POSITIVE, "varies": "steps(2021-01-21)"})
    true = {"I0": 20, "latent": 3, "beta": step.format(**truth)}
    study = design(stepped, true, days=50, noise=0.05, average=1, start="2021-01-01")
    beta = study.tables["daily"].query("name == 'beta'")["error"].to_numpy()
    found = [*recovery(study).loc[["I0", "latent"], "error"], beta[5], beta[40]]
    assert found == pytest.approx(expected, rel=0.01)


def test_a_product_is_not_determined_until_a_series_sees_one_factor():
    model = decay(share={"guess": 0.5, "bounds": [0, 1]})
    study = design(model, days=30, noise=[0, 0.1])
    for noise in (0, 0.1):
        alone = recovery(study, measured="seen", noise=noise)["verdict"]
        assert set(alone[["x0", "share", "X"]]) == {"not determined"}
        assert alone["k"] == "recovered"
    assert list(study.table["smallest"]) == ["seen + left"] * 2
    assert study.table["sufficient"].all()
    ranks = study.tables["rank"].set_index("measured")["rank"]
    assert ranks.to_dict() == {"seen + left": 3, "seen": 2, "left": 2}
    assert "Without left, even exact data do not determine x0, share and X." in study.findings


def test_the_scaling_symmetry_of_sir_survives_the_numerics():
    """Cases fix rho * N and rho * I0, however exact they are."""
    model = sir(N={"guess": 1e5, "bounds": POSITIVE}, rho={"guess": 0.5, "bounds": [0, 1]})
    verdicts = recovery(design(model, measure="cases", days=150, noise=0))["verdict"]
    assert set(verdicts[["N", "rho", "I0", "S", "I"]]) == {"not determined"}
    assert set(verdicts[["beta", "Re"]]) == {"recovered"}


def test_the_reporting_rate_needs_a_window_that_sees_susceptibles_run_out():
    model = sir(N=1e7, rho={"guess": 0.5, "bounds": [0, 1]})
    study = design(model, measure="cases", days=[25, 120], noise=0.1)
    early, late = (recovery(study, days=days)["verdict"] for days in (25, 120))
    assert set(early[["rho", "I0"]]) == {"not determined"}
    assert set(late) == {"recovered"}


def test_noise_alone_makes_a_quantity_imprecise():
    study = design(decay(), measure="seen", days=10, noise=[0.01, 0.3], tolerance=0.1)
    assert list(recovery(study).loc["k", "verdict"]) == ["recovered", "imprecise"]


def test_a_prior_passes_its_width_on_to_the_other_factor():
    model = decay(share={"prior": "lognormal(median=0.5, sigma=0.05)"})
    study = design(model, measure="seen", days=30, noise=0)
    assert recovery(study).loc["x0", "error"] == pytest.approx(1.96 * 0.05, rel=1e-3)


def test_the_smallest_sets_have_nothing_to_spare_and_follow_the_targets():
    assert design(decay(), days=30, noise=0.1).table["smallest"][0] == "seen or left"
    model = decay(share={"guess": 0.5, "bounds": [0, 1]})
    assert design(model, days=30, noise=0.1, targets="x0").table["smallest"][0] == "left"


def test_a_free_start_is_recovered_only_if_something_sees_it():
    content = decay(x0=0).to_dict() | {"compartments": ["X", "Y"], "initial": "free"}
    content["flows"]["leaving"]["to"] = "Y"
    true = {"X(0)": 1000, "Y(0)": 200}
    study = design(load_model(content), true, sets=["seen", "seen+Y"], days=30, noise=0.01)
    alone = recovery(study, measured="seen")["verdict"]
    assert list(alone[["X(0)", "Y(0)"]]) == ["recovered", "not determined"]
    assert study.table["smallest"][0] == "seen + Y"
    with pytest.raises(InputError, match="no guess"):
        design(load_model(content))


def test_the_scatter_of_refits_is_what_the_screening_says():
    model = sir(rho={"prior": "lognormal(median=0.5, sigma=0.03)"})
    method = nlpepi.Likelihood(weekday=False)
    study = design(model, sets=["cases"], days=40, noise=0.1, confirm=60, method=method)
    errors = study.tables["confirmation"].pivot(index="name", columns="source", values="error")
    assert set(errors.index) == {"I0", "rho", "beta", "Re", "S", "I", "R"}
    # Sixty refits know an sd to 9 %.
    assert errors["refits"].to_numpy() == pytest.approx(errors["screening"].to_numpy(), rel=0.27)


def test_refits_do_not_start_at_the_truth():
    model = decay(share={"guess": 0.5, "bounds": [0, 1]})
    study = design(model, sets=["seen"], days=20, noise=0.01, confirm=8)
    errors = study.tables["confirmation"].query("source == 'refits'").set_index("name")["error"]
    assert errors["share"] > 0.2 > errors["k"]


def test_armstrong_experiments_i_and_ii():
    sets = [EXPERIMENTS[name].measured for name in ("i", "ii")]
    study = design("hospital", TRUTH, sets=sets, days=201, noise=0, tolerance=0.05)
    first, second = (recovery(study, measured=" + ".join(each)) for each in sets)
    assert set(first["verdict"]) == {"recovered"}
    assert (first.loc[["f_sympt", "f_severe"], "error"] < 0.002).all()
    assert (study.tables["daily"].query("name == 'K' and 10 <= day <= 190")["error"] < 0.05).all()
    assert set(second.loc[["f_sympt", "f_severe", "K", "S"], "verdict"]) == {"not determined"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"true": {"bta": 1}}, "Did you mean 'beta'"),
        ({"true": {"N": 1}}, "It is fixed"),
        ({"true": {"beta": "0.3 + t"}}, "is a constant"),
        ({"true": {"beta": "I0"}}, "uses 'I0'"),
        ({"true": {"beta": -1}}, "not inside its bounds"),
        ({"true": {"I0": 1e9}}, "starts below zero"),
        ({"measure": ["case"]}, "Did you mean 'cases'"),
        ({"measure": "I", "sets": ["I"]}, "Both"),
        ({"targets": "gamma"}, "neither an unknown"),
        ({"noise": 10}, "noise"),
        ({"days": []}, "days"),
        ({"days": 10, "every": 7}, "fewer than two reports"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        design(sir(), **arguments)


def test_the_command_saves_a_study_that_reopens(tmp_path, capsys):
    words = "design seir --set N=1e6 --measure cases,I --days 30,60 --noise 0,10% --no-report"
    assert main([*words.split(), "--true", "beta=0.5 - t / 300", "--out", str(tmp_path)]) == 0
    assert "the smallest sufficient set is I." in " ".join(capsys.readouterr().out.split())
    saved = nlpepi.load(tmp_path)
    assert len(saved.tables["grid"]) == 3 * 2 * 2
    assert saved.plot().axes


def test_a_study_file_gives_true_values_and_sets(tmp_path):
    lines = ["format: 1", "command: design", "model: sir", "set: {N: 1e5}", "days: [30, 40]"]
    lines += ["true: {beta: 0.4 - t / 500}", "sets: [cases+active, total]", "no-report: true"]
    (tmp_path / "study.yaml").write_text("\n".join([*lines, "out: out"]))
    assert main(["run", str(tmp_path / "study.yaml")]) == 0
    tables = nlpepi.load(tmp_path / "out").tables
    assert set(tables["recovery"]["measured"]) == {"cases + active", "total"}
    beta = tables["daily"].query("name == 'beta' and day == 20")["true"]
    assert beta.to_numpy() == pytest.approx(0.4 - 20 / 500)
