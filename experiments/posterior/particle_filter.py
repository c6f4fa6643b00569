"""The exact posterior of β in a small random SEIR outbreak, written apart from nlpepi.

β is the only unknown, so a bootstrap particle filter can give its likelihood on a grid.
"""

import sys

import numpy as np
import pandas as pd
from numpy import ndarray
from scipy.special import softmax
from scipy.stats import binom

import nlpepi
from experiments.common import Run, main
from experiments.process_noise import FIRST, INFECTIOUS, LATENT, gillespie

BETA, REPORTED, PARTICLES, STEPS_A_DAY = 0.5, 0.3, 1500, 8
SIZES = (500, 2_000, 10_000)


def log_likelihood(beta: float, n: int, cases: ndarray, rng: np.random.Generator) -> float:
    s, e, i = (np.full(PARTICLES, size) for size in (n - 2 * FIRST, FIRST, FIRST))
    total = 0.0
    for count in cases:
        onsets = np.zeros(PARTICLES, dtype=int)
        for _ in range(STEPS_A_DAY):
            # These probabilities give each stay its exact mean.
            rates = beta * i / n, 1 / LATENT, 1 / INFECTIOUS
            infected, ill, removed = (
                rng.binomial(people, rate / STEPS_A_DAY)
                for people, rate in zip((s, e, i), rates, strict=True)
            )
            s, e, i, onsets = s - infected, e + infected - ill, i + ill - removed, onsets + ill
        weights = binom.pmf(count, onsets, REPORTED) + 1e-300
        total += np.log(weights.mean())
        kept = rng.choice(PARTICLES, PARTICLES, p=weights / weights.sum())
        s, e, i = s[kept], e[kept], i[kept]
    return total


def share_held(n: int, number: int, intervals: str) -> float:
    """Of the exact posterior, between nlpepi's limits. The data end when half have fallen ill."""
    rng = np.random.default_rng([n, number])
    while (onsets := gillespie(n, BETA, rng)).sum() < n / 10:
        pass
    days = int(np.searchsorted(np.cumsum(onsets), onsets.sum() / 2))
    cases = rng.binomial(onsets[:days], REPORTED)
    model = nlpepi.load_model("seir").set(
        N=n,
        latent=LATENT,
        infectious=INFECTIOUS,
        rho=REPORTED,
        I0=FIRST,
        E0_ratio=1,
        beta={"guess": BETA, "bounds": [0, np.inf]},
    )
    data = pd.DataFrame({"time": np.arange(1, days + 1), "cases": cases})
    fit = nlpepi.fit(model, data, nlpepi.Likelihood(intervals=intervals, noise="poisson"))
    lower, upper = np.log(fit.estimates.set_index("name").loc["beta", ["lower", "upper"]].tolist())

    # The prior is flat in log β. A cubic smooths away the filter's Monte Carlo error.
    grid = (lower + upper) / 2 + (upper - lower) * np.linspace(-1, 1, 13)
    logs = [log_likelihood(beta, n, cases, rng) for beta in np.exp(grid)]
    fine = np.linspace(grid[0], grid[-1], 1000)
    posterior = softmax(np.polynomial.Polynomial.fit(grid, logs, 3)(fine))
    return float(posterior[(lower < fine) & (fine < upper)].sum())


def study(run: Run) -> None:
    jobs = {(n, k): (n, k, "auto") for n in SIZES for k in range(1 if run.quick else 8)}
    shares = pd.Series(run.map(share_held, jobs, "outbreaks")).rename_axis(["N", "outbreak"])
    run.table("outbreaks", shares.rename("share_held").reset_index())
    run.table("summary", shares.describe().reset_index(name="share_held"))


if __name__ == "__main__":
    sys.exit(main(study))
