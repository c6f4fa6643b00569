"""How much pooling helps small regions that are alike, and how little it harms those that are not.

Each draw has 30 regions, whose daily cases are fitted by `seir`, once alone and once with
`beta.regions=pooled`. The error is the root mean square distance from the true Re, over all regions
and days, and the coverage is that of its 95 % intervals.

A second table has outbreaks of random events with a constant beta, which is shared or pooled. Its
coverage is that of the common value, and of Re in each region.
"""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy import ndarray

import nlpepi
from experiments.calibration.outbreaks import Curve, Outbreak, noisy, seir
from experiments.common import Run, main, positive

DAYS, REGIONS, REPORTED, BETA = 84, 30, 0.3, 0.4
# A joint fit is always Gaussian, so the separate fits are too.
GAUSSIAN = nlpepi.Likelihood(intervals="laplace")
Curves = Callable[[np.random.Generator, int], list[Curve]]


def _walk(rng: np.random.Generator, sd: float) -> Curve:
    walk = np.cumsum(rng.normal(0, sd, DAYS + 1))
    return lambda t: np.exp(np.interp(t, np.arange(DAYS + 1), walk - walk.mean()))


def _wave(rng: np.random.Generator) -> Curve:
    period, phase = rng.uniform(50, 90), rng.uniform(0, 2 * np.pi)
    return lambda t: 0.29 * np.exp(0.3 * np.cos(2 * np.pi * t / period + phase))


def _lockdown(rng: np.random.Generator) -> Curve:
    day = rng.uniform(25, 50)
    return lambda t: np.where(t < day, 0.38, 0.2)


def _near(common: Curve, rng: np.random.Generator) -> Curve:
    level, own = rng.lognormal(0, 0.03), _walk(rng, 0.005)
    return lambda t: level * own(t) * common(t)


def _alike(shape: Callable[[np.random.Generator], Curve]) -> Curves:
    def curves(rng: np.random.Generator, count: int) -> list[Curve]:
        common = shape(rng)
        return [_near(common, rng) for _ in range(count)]

    return curves


def _unrelated(rng: np.random.Generator, count: int) -> list[Curve]:
    def wandering(sd: float) -> Curve:
        level, walk = rng.uniform(0.24, 0.34), _walk(rng, sd)
        return lambda t: level * walk(t)

    kinds = (
        lambda: _wave(rng),
        lambda: wandering(0.03),
        lambda: _lockdown(rng),
        lambda: wandering(0),
    )
    return [kinds[i % len(kinds)]() for i in range(count)]


def _one_apart(rng: np.random.Generator, count: int) -> list[Curve]:
    return [_lockdown(rng), *_alike(_wave)(rng, count - 1)]


CASES: dict[str, Curves] = {
    "one wave": _alike(_wave),
    "one wave, random events": _alike(_wave),
    "one lockdown": _alike(_lockdown),
    "nothing in common": _unrelated,
    "the odd one out": _one_apart,
}


def _constant(sd: float) -> Curves:
    return lambda rng, count: [
        lambda t, rate=rate: rate + 0 * t for rate in BETA * rng.lognormal(0, sd, count)
    ]


CONSTANTS = {"equal, random events": _constant(0.0), "10 % apart, random events": _constant(0.1)}


def _random_outbreak(
    beta: Curve, days: int, people: int, e: float, i: float, rng: np.random.Generator
) -> Outbreak:
    """The same SEIR model in whole people, with binomial steps of a tenth of a day."""
    e, i, onsets, left = round(e), round(i), np.zeros(days), np.zeros(days)
    s = people - e - i
    for step, rate in enumerate(beta((np.arange(10 * days) + 0.5) / 10)):
        new, ill, well = rng.binomial([s, e, i], [rate * i / people / 10, 1 / 40, 1 / 40])
        s, e, i = s - new, e + new - ill, i + ill - well
        onsets[step // 10] += ill
        left[step // 10] = s
    return Outbreak({"cases": onsets}, 4 * beta(np.arange(1.0, days + 1)) * left / people)


def simulated(
    case: str, count: int, seed: int, days: int = DAYS
) -> tuple[dict[str, pd.DataFrame], dict[str, dict[str, float]], ndarray]:
    """Each region's cases and population, and the true Re as (region, day)."""
    rng, tables, settings, truth = np.random.default_rng(seed), {}, {}, []
    for number, beta in enumerate((CASES | CONSTANTS)[case](rng, count)):
        people, infectious = round(rng.uniform(5e4, 2e5)), rng.uniform(20, 80)
        start = beta, days, people, infectious * rng.lognormal(0, 0.3), infectious
        outbreak = _random_outbreak(*start, rng) if case.endswith("random events") else seir(*start)
        cases = noisy(REPORTED * outbreak.events["cases"], 20, rng)
        tables[f"r{number}"] = pd.DataFrame({"time": np.arange(1, days + 1), "cases": cases})
        settings[f"r{number}"] = {"N": people}
        truth.append(outbreak.re)
    return tables, settings, np.array(truth)


def model(regions: str) -> nlpepi.Model:
    return nlpepi.load_model("seir").set({"rho": REPORTED, "beta.regions": regions})


def _draw(case: str, count: int, seed: int) -> dict[str, float]:
    tables, settings, truth = simulated(case, count, seed)
    # Only the region that is unlike the others is scored there.
    scored = slice(1 if case == "the odd one out" else None)
    found = {"cases a day": np.median([table["cases"].mean() for table in tables.values()])}
    for way in ("separate", "pooled"):
        names = list(tables)[scored if way == "separate" else slice(None)]
        fit = nlpepi.fit(
            model(way), tables, GAUSSIAN, regions={name: settings[name] for name in names}
        )
        re = fit.curves.query("name == 'Re'").set_index(["region", "time"])
        re = re.reindex(pd.MultiIndex.from_product([names[scored], range(1, DAYS + 1)]))
        true = truth[scored].ravel()
        found[f"{way} error"] = ((re["estimate"] - true) ** 2).mean()
        found[f"{way} coverage"] = ((re["lower"] <= true) & (true <= re["upper"])).mean()
        found[f"{way} failed"] = sum(not region.status.usable for region in fit.regions)
    return found


def _draw_constant(case: str, way: str, count: int, seed: int) -> dict[str, float]:
    tables, settings, truth = simulated(case, count, seed, DAYS // 2)
    constant = model(way).set(beta={"guess": 0.3, "bounds": [0, np.inf], "regions": way})
    fit = nlpepi.fit(constant, tables, regions=settings)
    common, re = fit.regions[0].facts["common"]["beta"], fit.curves.query("name == 'Re'")
    return {
        "common coverage": common["lower"] <= BETA <= common["upper"],
        "relative width": (common["upper"] - common["lower"]) / BETA,
        "relative error": common["estimate"] / BETA - 1,
        "Re coverage": ((re["lower"] <= truth.ravel()) & (truth.ravel() <= re["upper"])).mean(),
        "warned": any("disagree" in warning for warning in fit.warnings),
    }


def constants(run: Run, draws: int) -> None:
    equal, apart = CONSTANTS
    jobs = {
        (*case, count, seed): (*case, count, seed)
        for case in ((equal, "shared"), (apart, "shared"), (apart, "pooled"))
        for count in (4, 12)[: 1 if run.quick else None]
        for seed in range(1 if run.quick else 5 * draws)
    }
    keys = ["case", "beta", "regions"]
    each = pd.DataFrame(run.map(_draw_constant, jobs, "constants")).T.rename_axis([*keys, "draw"])
    run.table("constants", each.astype(float).groupby(keys, sort=False).mean().reset_index())


def study(run: Run, draws: int) -> None:
    count, draws = (4, 1) if run.quick else (REGIONS, draws)
    jobs = {(case, seed): (case, count, seed) for case in CASES for seed in range(draws)}
    each = pd.DataFrame(run.map(_draw, jobs, "draws")).T.rename_axis(["case", "draw"])
    table = each.groupby("case", sort=False).mean()
    for rows in (each, table):
        rows[["separate error", "pooled error"]] **= 0.5
        rows["ratio"] = rows["pooled error"] / rows["separate error"]
    run.table("draws", each.reset_index(), show=False)
    run.table("pooling", table.reset_index())
    constants(run, draws)


def _options(parser) -> None:
    parser.add_argument(
        "--draws",
        type=positive,
        default=3,
        help="of each case, and five times that for a constant (default: 3)",
    )


if __name__ == "__main__":
    sys.exit(main(study, options=_options))
