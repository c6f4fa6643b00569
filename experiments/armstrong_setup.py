"""The simulated outbreak of Armstrong, Runge and Gerardin (2020), and their five experiments.

    experiment = EXPERIMENTS["iii"]
    nlpepi.fit("hospital", experiment.data(), "anneal")

The true values are those of their Table 4 and Appendix B, and the noise that of Appendix C.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import nlpepi

DAYS = 201
TRUE_CONSTANTS = {"f_sympt": 0.5, "f_severe": 0.3}
# Only the two detection probabilities are rescaled to [0, 1], over the whole 201 days.
TRUE_CURVES = {
    "K": "1.5 - 1.2 / (exp((25 - t) / 10) + 1)",
    "d_sym": f"t / {DAYS}",
    "d_sys": f"(t / {DAYS})^2",
}
TRUTH = {**TRUE_CONSTANTS, **TRUE_CURVES}
MEASURED = ("asymptomatic", "mild", "severe", "recovered", "dead")
NOISE_SHARE = 0.1
"""The sd of a noisy series' noise, as a share of that series' mean."""


@cache
def outbreak() -> pd.DataFrame:
    """Days 1 to 201: ``time``, the compartments, the observables, ``Re`` and the true curves."""
    curves = {f"{name}_true": {"level": name} for name in TRUE_CURVES}
    model = nlpepi.load_model("hospital").set(TRUTH).to_dict()
    model["observe"] |= curves
    table = nlpepi.simulate(nlpepi.load_model(model), DAYS)
    return table.rename(columns=dict(zip(curves, TRUE_CURVES, strict=True)))


@dataclass(frozen=True)
class Experiment:
    """What is measured, for how many days, and which series are ``noisy``."""

    about: str
    days: int = DAYS
    measured: tuple[str, ...] = MEASURED
    noisy: tuple[str, ...] = ()

    def data(self, *, offset: bool = True, seed: int = 0) -> pd.DataFrame:
        """``time`` and the measured series.

        With ``offset``, the size of a noisy series' lowest value is added to all of it, as in the
        paper. That keeps it from going below zero, and is a bias.
        """
        table = outbreak().loc[: self.days - 1, ["time", *self.measured]].copy()
        rng = np.random.default_rng(seed)
        for name in self.noisy:
            noisy = rng.normal(table[name], NOISE_SHARE * table[name].mean())
            table[name] = noisy + offset * abs(noisy.min())
        return table


EXPERIMENTS = {
    "i": Experiment("five series, 201 days"),
    "ii": Experiment("R unmeasured", measured=("asymptomatic", "mild", "severe", "dead")),
    "iii": Experiment("112 days", days=112),
    "iv": Experiment("noise in R", noisy=("recovered",)),
    "v": Experiment("noise in R, Sym_det and Sys_det", noisy=("recovered", "mild", "severe")),
}

# Their Table 2: the mean and the variance over paths of f_sympt, and then of f_severe. The level
# is 37, except for ii (8) and Italy I (20).
TABLE_2 = {
    "i": (0.5, 5e-9, 0.3, 2e-9),
    "ii": (0.41, 0.005, 0.13, 0.003),
    "iii": (0.5, 4e-8, 0.3, 4e-8),
    "iv": (0.39, 0.0, 0.37, 0.0),
    "v": (0.41, 0.0, 0.36, 0.0),
    "Italy I": (0.39, 0.0, 0.62, 0.0),
    "Italy II": (0.99, 0.0, 0.85, 0.0),
}
