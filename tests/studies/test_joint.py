"""Regions fitted together, against one program for all of them that SciPy solves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

import nlpepi
from nlpepi.studies.regions import joint

DAYS, SD = 24, 0.05
PEOPLE = {"a": 4e4, "b": 9e4, "c": 2e4}
TABLE = {name: {"N": people} for name, people in PEOPLE.items()}
SMOOTH = nlpepi.Likelihood(weekday=False, jumps=False, process_noise=False)


def sir(**beta):
    entries = {"beta": {"guess": 0.3, "bounds": [0, np.inf], **beta}}
    model = nlpepi.load_model("sir").set(entries).to_dict()
    model["observe"] = {"cases": {"count": "infection", "noise": f"lognormal(sigma={SD})"}}
    return nlpepi.load_model(model)


def onsets(beta, people, infectious, days=DAYS):
    """Each day's infections, by Runge and Kutta's method in half days."""
    rates, y, left = (
        beta(np.arange(4 * days + 1) / 4),
        np.array([people - infectious, infectious]),
        [],
    )

    def slope(k, y):
        new = rates[k] * y[0] * y[1] / people
        return np.array([-new, new - y[1] / 7])

    for k in range(0, 4 * days, 2):
        left.append(y[0])
        a = slope(k, y)
        b = slope(k + 1, y + a / 4)
        c = slope(k + 1, y + b / 4)
        y = y + (a + 2 * b + 2 * c + slope(k + 2, y + c / 2)) / 12
    return -np.diff([*left[::2], y[0]])


def steady(rate):
    return lambda t: rate + 0 * t


def reports(betas, starts=None, *, same_noise=False):
    rng, tables = np.random.default_rng(0), {}
    for (name, people), beta in zip(PEOPLE.items(), betas, strict=True):
        start = (starts or {}).get(name, 0)
        mean = onsets(lambda t, beta=beta, start=start: beta(t + start), people, 60.0)
        rng = np.random.default_rng(0) if same_noise else rng
        cases = mean * rng.lognormal(0, SD, DAYS)
        tables[name] = pd.DataFrame({"time": start + np.arange(1, DAYS + 1), "cases": cases})
    return tables


def misfit(table, beta, people, log_infectious):
    mean = onsets(beta, people, np.exp(log_infectious))
    return np.log(table["cases"].to_numpy() / mean)[table["cases"].notna()] / SD


def solved(residuals, start):
    found = least_squares(residuals, start, xtol=1e-10, ftol=1e-10)
    return found.x, np.linalg.inv(found.jac.T @ found.jac)


def agrees(band, centre, sd):
    """On the log scale, to a twentieth of a standard error and to 3 % of the width."""
    estimate, lower, upper = np.log(band[["estimate", "lower", "upper"]].to_numpy(float).T)
    assert (estimate - centre) / sd == pytest.approx(0, abs=0.05)
    assert (upper - lower) / 3.92 == pytest.approx(sd, rel=0.03)


def rows(table, name):
    return table[table["name"] == name]


def test_a_shared_constant_is_the_joint_optimum_and_its_prior_counts_once():
    """With the same noise the regions agree exactly, so their deviations add nothing."""
    tables = reports([steady(0.3)] * 3, same_noise=True)
    model = sir(regions="shared", prior="lognormal(median=0.302, sigma=0.004)")
    fit = nlpepi.fit(model, tables, SMOOTH, regions=TABLE)

    def residuals(x):
        beta = steady(np.exp(x[0]))
        parts = [misfit(tables[n], beta, PEOPLE[n], x[1 + i]) for i, n in enumerate(PEOPLE)]
        return np.concatenate([*parts, [(x[0] - np.log(0.302)) / 0.004]])

    x, covariance = solved(residuals, np.log([0.3, 60, 60, 60]))
    sds, beta = np.sqrt(np.diag(covariance)), rows(fit.estimates, "beta")
    agrees(beta, x[0], sds[0])
    agrees(rows(fit.estimates, "I0"), x[1:], sds[1:])
    assert len(beta) == 3
    assert len(beta.drop(columns="region").drop_duplicates()) == 1
    assert "beta is shared by 3 regions" in fit.summary()
    assert not fit.warnings


def test_a_pooled_constant_is_the_joint_optimum_at_the_amounts_that_it_reports():
    tables = reports([steady(0.297), steady(0.3), steady(0.304)])
    fit = nlpepi.fit(sir(regions="pooled"), tables, SMOOTH, regions=TABLE)
    facts = [region.facts["common"]["beta"] for region in fit.regions]
    spreads = np.array([each["level"]["own_sd"] for each in facts])

    def residuals(x):
        own = zip(PEOPLE, np.exp(x[1:4]), x[4:], strict=True)
        parts = [misfit(tables[n], steady(beta), PEOPLE[n], first) for n, beta, first in own]
        return np.concatenate([*parts, (x[1:4] - x[0]) / spreads])

    x, covariance = solved(residuals, np.log([0.3] * 4 + [60] * 3))
    sds = np.sqrt(np.diag(covariance))
    # The common value's variance is nearly all from the estimated sd, so it has Student's tails.
    lower, estimate, upper = np.log([facts[0][key] for key in ("lower", "estimate", "upper")])
    assert estimate == pytest.approx(x[0], abs=0.05 * sds[0])
    assert stats.t.ppf(0.975, 6) < (upper - lower) / 2 / sds[0] < stats.t.ppf(0.975, 3)
    agrees(rows(fit.estimates, "beta"), x[1:4], sds[1:4])
    assert 0.005 < facts[0]["level"]["sd"] < 0.05


def wave(t):
    return 0.3 * np.exp(0.3 * np.sin(t / 6))


STARTS = {"a": 0, "b": 8, "c": 4}


def with_gaps(factor):
    tables = reports([wave, lambda t: factor * wave(t), wave], STARTS)
    tables["b"].loc[[5, 6, 11], "cases"] = np.nan
    return tables


@pytest.fixture(scope="module")
def staggered():
    return with_gaps(1.05)


@pytest.fixture(scope="module")
def pooled(staggered):
    return nlpepi.fit(sir(varies="spline", regions="pooled"), staggered, SMOOTH, regions=TABLE)


@pytest.mark.parametrize("sharing", ["shared", "pooled"])
def test_a_common_curve_is_the_joint_optimum_over_different_dates(staggered, pooled, sharing):
    fit, tables = pooled, staggered
    if sharing == "shared":
        tables = with_gaps(1.0)
        fit = nlpepi.fit(sir(varies="spline", regions=sharing), tables, SMOOTH, regions=TABLE)
    facts = [region.facts["common"]["beta"] for region in fit.regions]
    # Knots every 4 days over 32 give 11 coefficients, of which each region's 24 days touch 9.
    basis = BSpline(4.0 * np.arange(-3, 12), np.eye(11), 3)
    windows = [slice(start // 4, start // 4 + 9) for start in STARTS.values()]
    count = 11 + 3 + 27 * (sharing == "pooled")

    def coefficients(x, i):
        own = x[:11].copy()
        own[windows[i]] += x[14 + 9 * i : 23 + 9 * i] if sharing == "pooled" else 0
        return own

    def residuals(x):
        level = basis(np.arange(65) / 2).mean(axis=0) @ x[:11] - np.log(0.3)
        parts = [np.diff(x[:11]) / 2 / facts[0]["wander"], [level]]
        for i, (name, start) in enumerate(STARTS.items()):
            own = coefficients(x, i)
            curve = lambda t, own=own, start=start: np.exp(basis(t + start) @ own)  # noqa: E731
            parts.append(misfit(tables[name], curve, PEOPLE[name], x[11 + i]))
            if sharing == "pooled":
                level = np.mean(basis(start + np.arange(49) / 2) @ (own - x[:11]))
                parts.append([level / facts[i]["level"]["own_sd"]])
                parts.append(np.diff((own - x[:11])[windows[i]]) / 2 / facts[i]["shape"]["own_sd"])
        return np.concatenate(parts)

    x, covariance = solved(residuals, np.r_[np.log([0.3] * 11 + [60] * 3), np.zeros(count - 14)])
    for i, region in enumerate(fit.regions):
        days = basis(STARTS[region.region] + np.arange(1.0, DAYS + 1))
        slopes = days @ np.transpose([coefficients(each, i) for each in np.eye(count)])
        sd = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
        agrees(rows(region.curves, "beta"), slopes @ x, sd)
        drawn = np.linalg.norm(region.posterior.spread[:, 1:], axis=0)
        assert drawn[:, 3 + fit.model.inputs.index("beta")] == pytest.approx(sd, rel=0.03)
        common, sd = region.posterior.common["beta"], np.diag(days @ covariance[:11, :11] @ days.T)
        assert common.centre[1:] == pytest.approx(days @ x[:11], abs=2e-3)
        assert (common.spread[:, 1:] ** 2).sum(axis=0) == pytest.approx(sd, rel=0.05)


@pytest.mark.parametrize("varies", ["legendre(4)", "steps(12)", "pointwise"])
@pytest.mark.parametrize("sharing", ["shared", "pooled"])
def test_every_basis_can_be_common(varies, sharing):
    stepped = varies == "steps(12)"
    truth = (lambda t: np.where(t <= 12, 0.33, 0.22)) if stepped else wave
    tables = reports([truth] * 3, None if stepped else STARTS)
    del tables["c"]
    table = {name: TABLE[name] for name in tables}
    fit = nlpepi.fit(sir(varies=varies, regions=sharing), tables, SMOOTH, regions=table)
    beta = rows(fit.curves, "beta")
    assert np.abs(beta["estimate"] / truth(beta["time"]) - 1).median() < 0.04
    if sharing == "shared":
        assert beta.groupby("time")["estimate"].std().max() < 1e-8


def test_regions_that_disagree_about_a_shared_value_get_the_interval_of_a_t_test():
    """Each region knows its own value well, so the three are a sample of known values."""
    truth = np.array([0.27, 0.3, 0.33])
    tables = reports(map(steady, truth))
    fit = nlpepi.fit(sir(regions="shared"), tables, SMOOTH, regions=TABLE)
    assert any("disagree about beta" in warning for warning in fit.warnings)
    lower, upper = np.log(rows(fit.estimates, "beta").iloc[0][["lower", "upper"]].to_numpy(float))
    expected = stats.ttest_1samp(np.log(truth), 0).confidence_interval()
    assert (lower, upper) == pytest.approx(expected, abs=0.1 * np.ptp(expected))
    # What follows from it is as uncertain: on the first day, Re is proportional to beta.
    re = rows(fit.curves, "Re").query("time == 1")
    assert np.log(re["upper"] / re["lower"]).to_numpy() == pytest.approx(upper - lower, rel=0.05)


def random_onsets(beta, people, infectious, rng, steps=50):
    """(day, outbreak): infections in whole people, by binomial steps."""
    susceptible, found = people - infectious, np.zeros((DAYS, len(infectious)))
    for step in range(DAYS * steps):
        new = rng.binomial(susceptible, beta * infectious / people / steps)
        infectious = infectious + new - rng.binomial(infectious, 1 / 7 / steps)
        susceptible = susceptible - new
        found[step // steps] += new
    return found


def test_a_shared_value_allows_for_process_noise():
    """Its error, in its own standard errors, is standard normal over repeated outbreaks."""
    rng, errors = np.random.default_rng(0), []
    beta = {"guess": 0.3, "bounds": [0, np.inf], "regions": "shared"}
    model = nlpepi.load_model("sir").set(beta=beta, rho=1.0, N=10**6)
    for _ in range(10):
        cases = random_onsets(0.3, 10**6, np.full(3, 60), rng)
        tables = {
            name: pd.DataFrame({"time": np.arange(1, DAYS + 1), "cases": each})
            for name, each in zip(PEOPLE, cases.T, strict=True)
        }
        fit = nlpepi.fit(model, tables, nlpepi.Likelihood(weekday=False))
        assert not any("disagree" in warning for warning in fit.warnings)
        found = np.log(rows(fit.estimates, "beta").iloc[0][["estimate", "lower", "upper"]].tolist())
        errors.append((found[0] - np.log(0.3)) / (found[2] - found[1]) * 3.92)
        # Observed in full, each infection tells of beta as one Poisson event does.
        assert (found[2] - found[1]) / 3.92 > cases.sum() ** -0.5
    assert np.mean(np.abs(errors) < 1.96) >= 0.8
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.5


@pytest.mark.parametrize("sharing", ["shared", "pooled"])
def test_smoothness_in_many_regions_determines_no_reporting_rate(sharing):
    falling = lambda t: 0.4 * np.exp(-t / 30)  # noqa: E731
    rho = {"guess": 0.5, "bounds": [0, 1], "regions": sharing}
    model = sir(varies="spline", regions="pooled").set(rho=rho).to_dict()
    model["observe"]["cases"]["reporting"] = "rho"
    fit = nlpepi.fit(nlpepi.load_model(model), reports([falling] * 3), SMOOTH, regions=TABLE)
    assert rows(fit.estimates, "rho")["lower"].isna().all()
    assert any("do not determine rho" in warning for warning in fit.warnings)


def test_a_lockdown_in_all_regions_is_sharp_and_dated():
    lockdown, days = (lambda t: np.where(t < 20, 0.3, 0.15)), 44
    rng, table = np.random.default_rng(0), {f"r{i}": {"N": 1e6} for i in range(4)}
    mean, time = onsets(lockdown, 1e6, 300.0, days), np.arange(1, days + 1)
    tables = {
        name: pd.DataFrame({"time": time, "cases": mean * rng.lognormal(0, SD, days)})
        for name in table
    }
    method = nlpepi.Likelihood(weekday=False)
    fit = nlpepi.fit(sir(varies="spline", regions="pooled"), tables, method, regions=table)
    for region in fit.regions:
        [jump] = region.facts["jumps"]
        assert jump["first"] <= 20 <= jump["last"]
        assert jump["size"] == pytest.approx(np.log(0.5), abs=0.1)
        beta = rows(region.curves, "beta").query("time < 19 or time > 21")
        assert beta["estimate"].to_numpy() == pytest.approx(lockdown(beta["time"]), rel=0.08)


def test_a_region_with_bad_data_is_named_and_changes_nothing(staggered, pooled):
    tables = {**staggered, "empty": staggered["a"].assign(cases=0.0, time=lambda t: t.time + 500)}
    fit = nlpepi.fit(pooled.model, tables, SMOOTH, regions=TABLE | {"empty": {"N": 1e4}})
    assert [region.region for region in fit.regions if not region.status.usable] == ["empty"]
    assert "No answer for empty" in fit.summary()
    pd.testing.assert_frame_equal(fit.curves, pooled.curves)


def test_a_region_that_fails_in_a_later_round_is_left_out(staggered, pooled, monkeypatch):
    def advance(problem, local, *arguments, **options):
        if local.discretization.data.origin == STARTS["b"]:
            raise nlpepi.SolveError("It did not converge.")
        return original(problem, local, *arguments, **options)

    original = joint.advance
    monkeypatch.setattr(joint, "advance", advance)
    fit = nlpepi.fit(pooled.model, staggered, SMOOTH, regions=TABLE)
    assert [region.region for region in fit.regions if not region.status.usable] == ["b"]
    assert "beta is pooled over 2 regions" in fit.summary()


def test_workers_and_resuming_change_nothing(staggered, pooled, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    options = {"regions": TABLE, "resume": tmp_path / "kept"}
    first = nlpepi.fit(pooled.model, staggered, SMOOTH, workers=2, **options)
    for file in sorted((tmp_path / "kept").glob("????????????????????????????????.*"))[::2]:
        file.unlink()
    again = nlpepi.fit(pooled.model, staggered, SMOOTH, **options)
    assert "Resuming regions" in capsys.readouterr().err
    for fit in (first, again):
        pd.testing.assert_frame_equal(fit.curves, pooled.curves, check_exact=True)


def test_a_saved_joint_fit_forecasts_and_reports_as_before(pooled, tmp_path):
    pooled.save(tmp_path / "fit")
    loaded = nlpepi.load(tmp_path / "fit")
    before, after = (fit.regions[1].posterior.common["beta"] for fit in (pooled, loaded))
    assert after.spread == pytest.approx(before.spread)
    assert after[2:] == before[2:]
    assert loaded.summary() == pooled.summary()
    assert set(loaded.forecast(7, draws=100).table["location"]) == set(PEOPLE)
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert page.count("beta is pooled over 3 regions") == 1
    assert "The common curves" in page


def test_one_region_is_fitted_alone(staggered):
    ways = (sir(varies="spline", regions=way).set(N=4e4) for way in ("separate", "pooled"))
    alone, tied = (nlpepi.fit(model, {"a": staggered["a"]}, SMOOTH).curves for model in ways)
    pd.testing.assert_frame_equal(alone, tied)


@pytest.mark.parametrize(
    ("work", "options", "words"),
    [
        (nlpepi.fit, {"method": "least-squares"}, "least-squares cannot fit regions together"),
        (nlpepi.backtest, {"method": "least-squares"}, "cannot fit regions together"),
        (nlpepi.fit, {"bootstrap": 10}, "The bootstrap takes one region at a time"),
        (nlpepi.fit, {"method": nlpepi.Likelihood(intervals="profile")}, "intervals=profile takes"),
        (nlpepi.profile, {}, "A profile takes one region at a time"),
    ],
)
def test_what_cannot_fit_regions_together_says_so(staggered, work, options, words):
    with pytest.raises(nlpepi.InputError, match=words):
        work(sir(regions="shared"), staggered, regions=TABLE, **options)
