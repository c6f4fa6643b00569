"""Smirnova and Baroonian's synthetic study: a reporting rate of 0.3, from two noisy waves.

Twenty seeds for each target and kind of step, and 100 replicates of the first seed.
--quick takes two seeds and 25 replicates.
"""

from __future__ import annotations

import sys
from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.polynomial import Legendre, Polynomial

import nlpepi
from experiments import delta_wave
from experiments.common import COLOURS, Run, main

RATE, NOISE, DAYS = 0.3, 0.1, delta_wave.DAYS
TARGETS, STEPS = ("incidence", "cumulative"), ("ipopt", "gauss-newton")
# Table 3 of the Delta paper.
SETTINGS = {"N": 4e6, "vaccinated": 0.5, "p": 0.00086, "I0": 2500}
# The paper prints no β. This one has the shape that it describes: measures that work, then lapse.
_T = np.arange(1, DAYS + 1)
BETA = Legendre.fit(_T, 0.2 + 0.14 * np.cos(2 * np.pi * (_T - 15) / 85), 9)


def truth() -> pd.DataFrame:
    """The outbreak without noise."""
    powers = Legendre(BETA.coef).convert(kind=Polynomial).coef.tolist()
    x = f"((2 * t - {DAYS + 1}) / {DAYS - 1})"
    beta = " + ".join([repr(powers[0]), *(f"({c!r}) * {x}^{n}" for n, c in enumerate(powers) if n)])
    table = nlpepi.simulate(delta_wave.model().set(SETTINGS, rho=RATE, beta=beta), DAYS)
    return table.assign(beta=BETA(table["time"].to_numpy()))


def noisy(clean: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Gaussian noise. As in the papers, a negative value gives way to a uniform draw."""
    rng, table = np.random.default_rng(seed), clean[["time"]].copy()
    for name in ("cases", "deaths"):
        drawn = rng.normal(clean[name], NOISE * clean[name].mean())
        table[name] = np.where(drawn < 0, rng.uniform(0, 2 * clean[name]), drawn)
    return table


def accuracy(clean: pd.DataFrame, seeds: int, workers: int) -> pd.DataFrame:
    model, rows = delta_wave.model().set(SETTINGS), []
    data = {str(seed): noisy(clean, seed) for seed in range(seeds)}
    for target, step in product(TARGETS, STEPS):
        fit = nlpepi.fit(model, data, nlpepi.Irpgn(target=target, step=step), workers=workers)
        for region in (each for each in fit.regions if each.status.usable):
            beta = region.curves.loc[region.curves["name"] == "beta", "estimate"].to_numpy()
            error = np.linalg.norm(beta - clean["beta"]) / np.linalg.norm(clean["beta"])
            rate, steps = region.estimates["estimate"].item(), len(region.facts["tau"])
            rows.append((target, step, region.region, rate, error, steps))
    return pd.DataFrame(rows, columns=["target", "step", "seed", "rate", "beta_error", "steps"])


def draw_fits(clean: pd.DataFrame, data: pd.DataFrame, fits: dict[str, nlpepi.Fit]) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True).flat
    for axes, name in zip(panels, ("cases", "deaths", "beta", "Re"), strict=True):
        if name in data:
            axes.plot(data["time"], data[name], ".", ms=3, color="0.6", label="data")
        for (target, fit), colour in zip(fits.items(), COLOURS, strict=False):
            curve = fit.curves[fit.curves["name"] == name]
            band = curve["time"], curve["lower"], curve["upper"]
            axes.fill_between(*band, color=colour, alpha=0.2, lw=0)
            axes.plot(curve["time"], curve["estimate"], color=colour, label=target)
        axes.plot(clean["time"], clean[name], "k--", lw=1, label="truth")
        axes.set_title(name)
    figure.axes[0].legend(frameon=False)
    figure.supxlabel("day", fontsize="medium")
    return figure


def draw_histograms(fits: dict[str, nlpepi.Fit], true: dict[str, float]) -> Figure:
    across = min(len(true), 5)
    figure = Figure(figsize=(11, 5) if len(true) > 1 else (6, 3.5), layout="constrained")
    panels = figure.subplots(len(true) // across, across, squeeze=False, sharey=True).flat
    for axes, (name, value) in zip(panels, true.items(), strict=True):
        drawn = [
            fit.replicates.query("name == @name", local_dict={"name": name})
            for fit in fits.values()
        ]
        edges = np.histogram_bin_edges(pd.concat(drawn)["value"], 20)
        for target, each, colour in zip(fits, drawn, COLOURS, strict=False):
            axes.hist(each["value"], edges.tolist(), color=colour, alpha=0.6, label=target)
        axes.axvline(value, color="black", ls="--", lw=1, label="truth")
        axes.set_title(name)
        axes.locator_params(nbins=3 if len(true) > 1 else 6)
    keys = figure.axes[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=3, frameon=False)
    figure.supylabel("replicates", fontsize="medium")
    return figure


def study(run: Run) -> None:
    clean = truth()
    seeds = accuracy(clean, 2 if run.quick else 20, run.workers)
    summary = seeds.groupby(["target", "step"], sort=False).agg(
        converged=("rate", "size"),
        median_rate=("rate", "median"),
        lowest=("rate", "min"),
        highest=("rate", "max"),
        median_beta_error=("beta_error", "median"),
        median_steps=("steps", "median"),
    )
    run.table("summary", summary.reset_index())
    run.table("seeds", seeds, show=False)

    model, data = delta_wave.model().set(SETTINGS), noisy(clean, 0)
    bootstrap = nlpepi.Bootstrap(replicates=25 if run.quick else 100, draws="poisson")
    fits = {
        target: nlpepi.fit(model, data, nlpepi.Irpgn(target=target), bootstrap=bootstrap)
        for target in TARGETS
    }
    intervals = pd.concat(fit.estimates.assign(region=target) for target, fit in fits.items())
    run.table("intervals", intervals.rename(columns={"region": "target"}))
    run.figure("fits", draw_fits(clean, data, fits))
    run.figure("rate", draw_histograms(fits, {"rho": RATE}))
    coefficients = {f"beta[{j}]": value for j, value in enumerate(BETA.coef)}
    run.figure("coefficients", draw_histograms(fits, coefficients))


if __name__ == "__main__":
    sys.exit(main(study))
