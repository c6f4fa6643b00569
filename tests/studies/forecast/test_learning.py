import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import nlpepi
from nlpepi.cli import main
from nlpepi.studies.forecast.learned import learning
from nlpepi.studies.forecast.learned.hierarchy import DiagonalLikelihood, SeasonalHierarchy
from nlpepi.studies.forecast.settings import fitted_regions

WEEKS, NOISE = 7.0 * np.arange(27), 0.05


def records(changes, start=0.0):
    """Of changes (region, week) that were each seen with a known error."""
    curvature = np.eye(len(WEEKS) - 1) / NOISE**2
    return [DiagonalLikelihood.of(WEEKS + start, each, 0 * each, curvature) for each in changes]


def test_the_hierarchy_is_the_gaussian_that_it_states():
    """Against plain conditioning on all the observations at once."""
    rng = np.random.default_rng(0)
    seen = 0.1 * rng.standard_normal(26) + 0.08 * rng.standard_normal((3, 26))
    found = SeasonalHierarchy(records(seen))
    _, common, season = found.sds
    shared = 7 * (common**2 + season**2) * np.eye(26)
    shared -= season**2 * 49 / 365.25
    own = [7 * found.own_sd(k) ** 2 * np.eye(26) for k in range(3)]
    prior = np.kron(np.ones((3, 3)), shared) + linalg.block_diag(*own)
    gain = prior @ np.linalg.inv(prior + NOISE**2 * np.eye(78))
    mean, covariance = found.changes(1)
    assert mean == pytest.approx((gain @ seen.ravel())[26:52])
    assert covariance == pytest.approx((prior - gain @ prior)[26:52, 26:52])


@pytest.mark.parametrize("repeats", [True, False])
def test_a_season_is_learned_only_if_it_repeats(repeats):
    rng = np.random.default_rng(1)
    courses = 0.1 * rng.standard_normal((3, 30))
    courses = np.tile(courses[0], (3, 1)) if repeats else courses
    seen = courses[:, None] + 0.06 * rng.standard_normal((3, 10, 30))
    earlier = [r for k in (1, 2) for r in records(seen[k, :, 4:], 28 - 365.25 * k)]
    found = SeasonalHierarchy(records(seen[0, :, :26]) + earlier)
    change, sd = found.course(found.end, found.end + 7 * np.arange(1, 5))
    assert (np.abs(change - np.cumsum(courses[0, 26:])) < 2.5 * sd).all()
    assert sd[-1] < 0.1 if repeats else sd[-1] > 0.15


def test_an_erratic_region_widens_only_its_own_walk():
    seen = 0.07 * np.random.default_rng(2).standard_normal((12, 26))
    calm = SeasonalHierarchy(records(seen))
    seen[0] *= 8
    found = SeasonalHierarchy(records(seen))
    assert found.own_sd(0) > 5 * calm.own_sd(0)
    assert found.own_sd(1) < 1.3 * calm.own_sd(1)


@pytest.fixture(scope="module")
def years():
    """Three regions, in which transmission falls by a fifth every 19 March."""
    drop = " + ".join(f"after({day}) - after({day + 42})" for day in (77, 442, 807))
    truth = nlpepi.load_model("flu").set(beta=f"0.6 * (1 - 0.2 * ({drop}))", N=2e7, immune0=0.3)
    parts = []
    for k in range(3):
        days = nlpepi.simulate(truth, 833, seed=k, start="2021-01-03")
        weeks = days.resample("W-SAT", on="time")["admissions"].sum().reset_index()
        parts.append(weeks.assign(area=f"0{k + 4}"))
    return pd.concat(parts)


def test_the_command_foresees_what_happened_in_earlier_years(years, tmp_path, capsys):
    years.to_csv(tmp_path / "weeks.csv", index=False)
    truth = years[years["time"] == "2023-04-15"]["admissions"].to_numpy()
    errors = {}
    for way, regions in (("learned", "separate"), ("learned", "pooled"), ("walk", "separate")):
        out = tmp_path / f"{way}-{regions}"
        words = f"forecast flu {tmp_path}/weeks.csv --set N=2e7 --by area --to 2023-03-18"
        words += f" --hub flusight --draws 200 --set beta.forecast={way} --out {out}"
        words += f" --set beta.regions={regions}"
        assert main([*words.split(), "--no-report", "--option", "intervals=laplace"]) == 0
        table = nlpepi.load(out).table.query("horizon == 3 and output_type_id == 0.5")
        errors[way, regions] = np.abs(np.log(table["value"].to_numpy() / truth)).mean()
    printed = " ".join(capsys.readouterr().out.split())
    assert printed.count("from 3 regions and from 2 earlier years") == 2
    assert errors["learned", "separate"] < errors["walk", "separate"] / 2
    assert errors["learned", "pooled"] < errors["walk", "separate"] / 2


@pytest.fixture(scope="module")
def short(years):
    """One region, and half a year."""
    table = years.query("area == '04'")[["time", "admissions"]][:26]
    plain = nlpepi.Likelihood(jumps=False, process_noise=False)
    return nlpepi.fit(nlpepi.load_model("flu").set(N=2e7), table, plain), table


def test_the_fits_own_prior_gives_the_fit_back(short):
    """The evidence is what is left of the posterior when the walk is taken out, and no more."""
    [fitted] = fitted_regions(short[0])
    t, slope, curvature = fitted.posterior.evidence["beta"]
    changes, spread = learning._changes(fitted, "beta")
    # The weekly changes of a cubic spline are its coefficients' steps, blurred by (1, 4, 1) / 6.
    blur = linalg.toeplitz(np.r_[18, 8, 1, np.zeros(len(t) - 4)]) / 36
    prior = np.linalg.inv(7 * fitted.posterior.random_walk["beta"][0] ** 2 * blur)
    assert np.linalg.inv(curvature + prior) == pytest.approx(spread.T @ spread, abs=1e-5)
    assert slope == pytest.approx(prior @ changes, abs=0.02)


def test_one_region_with_a_short_history_is_forecast_alike_after_saving(short, tmp_path):
    fit, _ = short
    fit.save(tmp_path / "fit", report=False)
    one, other = (each.forecast(draws=200) for each in (fit, nlpepi.load(tmp_path / "fit")))
    assert "from 1 region with no earlier year" in " ".join(one.findings)
    pd.testing.assert_frame_equal(one.table, other.table, rtol=0.02)
    assert not any("random walk" in each for each in fit.scenario({"beta": "-10%"}).warnings)


def test_pooling_leaves_each_region_its_own_likelihood(years):
    """Otherwise the hierarchy would count every region's data once for each region."""
    data = nlpepi.read_regions(years.query("time < '2021-07-01'"), by="area", date="time")
    plain, found = nlpepi.Likelihood(jumps=False, process_noise=False), {}
    for way in ("separate", "pooled", "shared"):
        fit = nlpepi.fit(nlpepi.load_model("flu").set({"N": 2e7, "beta.regions": way}), data, plain)
        found[way] = fitted_regions(fit)[0]
    alone, pooled = (learning._likelihood(found[way], "beta") for way in ("separate", "pooled"))
    assert pooled.curvatures == pytest.approx(alone.curvatures, rel=1e-3, abs=1e-3)
    assert pooled.axes @ pooled.scores == pytest.approx(alone.axes @ alone.scores, abs=0.05)
    assert "beta goes on as a plain random walk" in " ".join(fit.forecast(draws=200).warnings)


def test_a_fit_that_leaves_no_evidence_says_so(short):
    fit = nlpepi.fit(short[0].model, short[1], "least-squares")
    assert "beta goes on as a plain random walk" in " ".join(fit.forecast(draws=200).warnings)


def test_a_later_revision_of_an_earlier_year_cannot_change_a_forecast(years):
    table = years[years["area"] != "06"].assign(as_of=lambda t: t["time"] + pd.Timedelta(days=4))

    def run(day):
        old = table.query("'2021-03-01' < time < '2021-04-01' and area == '05'")
        rows = pd.concat([table, old.assign(as_of=pd.Timestamp(day), admissions=9000)])
        data = nlpepi.read_regions(rows, by="area", date="time", as_of="as_of")
        cut = {"first": "2022-03-16", "last": "2022-03-16", "draws": 200}
        found = nlpepi.backtest(nlpepi.load_model("flu").set(N=2e7), data, **cut)
        return found.tables["forecast"].query("location == '04'")

    never = run("2023-04-19")
    pd.testing.assert_frame_equal(run("2022-03-17"), never, check_exact=True)
    assert not run("2022-03-16").equals(never)
