"""The model, the scenarios and the settings of Luo et al., shared by their studies.

The true transmission rates, the noise and the weight of the ODE are not in the paper. They come
from the authors' repository, github.com/donajialej/WIMB2022team5.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Legendre
from scipy.integrate import solve_ivp

import nlpepi
from experiments.datasets import path

DAYS = np.arange(1, 141)
FIRST_DAY = pd.Timestamp("2021-07-09")


@dataclass(frozen=True)
class Place:
    """Their Table 1."""

    population: int
    vaccinated: int
    infectious: int
    infectious_vaccinated: int


PLACES = {
    "Georgia": Place(10_799_566, 3_942_002, 2_849, 731),
    "California": Place(39_237_836, 20_086_693, 19_923, 5_116),
}


@dataclass(frozen=True)
class Scenario:
    """β in Legendre terms over days 1 to 140, and the sd of the noise in cases and in deaths."""

    place: Place
    theta: tuple[float, ...]
    noise: tuple[float, float]
    guess: float

    @property
    def beta(self) -> Legendre:
        return Legendre(self.theta, domain=DAYS[[0, -1]])


SCENARIOS = {
    "Scenario 1": Scenario(
        PLACES["California"],
        (0.557219, 0.094857, 0.218798, -0.042368, -0.350681,
         -0.103744, 0.088725, 0.022076, -0.003680, -0.008292),
        noise=(30_000, 50),
        guess=0.5,
    ),
    "Scenario 2": Scenario(
        PLACES["Georgia"],
        (0.26, -0.13, 0.093, -0.036, 0.05, -0.12, 0.14, -0.098, 0.031, 0.023),
        noise=(9_400, 12.6),
        guess=0.3,
    ),
}  # fmt: skip

_PROCEDURES: dict[str, dict[str, Any]] = {
    "Scenario 1": {"terms": 40, "ode_weight": 0.1**2, "tau": 1e10, "decay": 15, "iterations": 43},
    "Scenario 2": {"terms": 40, "ode_weight": 1.0, "tau": 1e10, "decay": 15, "iterations": 19},
    "Georgia": {"terms": 6, "ode_weight": 0.05**2, "tau": 1, "decay": 10, "iterations": 130},
    "California": {"terms": 12, "ode_weight": 0.1**2, "tau": 1e3, "decay": 7, "iterations": 58},
}


def procedure(study: str, **changes: Any) -> nlpepi.PredictorCorrector:
    """The paper's own iteration for a scenario or a state. Their weights are squared here."""
    settings = {
        "updates": "alternating",
        "step": "gauss-newton",
        "line_search": False,
        "start": "guess",
        "scheme": "trapezoid",
        "states": "linear",
        "nonnegative": False,
        "remainder": "R",
        "initial": "D",
        "weights": {"deaths": 1000**2},
        "damping": 0.1 if study in PLACES else 1.0,
    }
    return nlpepi.PredictorCorrector(**settings | _PROCEDURES[study] | changes)


def model(place: Place, guess: float = 0.5, *, bounded: bool = True) -> nlpepi.Model:
    """The shipped SVIRD as the paper has it: complete reports of the flows at an instant."""
    file = nlpepi.load_model("svird").to_dict()
    infectious = {"Is": place.infectious, "Iv": place.infectious_vaccinated}
    total = sum(infectious.values())
    shares = {name: f"I0 * {people / total}" for name, people in infectious.items()}
    file["initial"] = {"S": "rest", "V": place.vaccinated, **shares}
    file["observe"] = {
        "cases": {"level": "infection_s + infection_v", "reporting": "rho", "noise": "normal"},
        "deaths": {"level": "death_s + death_v", "reporting": "death_reporting", "noise": "normal"},
    }
    beta = {"guess": guess, "varies": "legendre(10)"} | ({"bounds": [0, np.inf]} if bounded else {})
    return nlpepi.load_model(file).set(N=place.population, I0=total, rho=1, beta=beta)


def truth(scenario: Scenario) -> pd.DataFrame:
    """Equations (2.1)-(2.7) with their Table 2, integrated by SciPy without the package."""
    place, beta = scenario.place, scenario.beta
    p, leak, waning = 0.00086, 0.2, 0.011
    recovery, death = np.array([0.0995, 0.09996]), np.array([0.00027, 0.000021])

    def per_infectious(t: float, y: np.ndarray) -> np.ndarray:
        return beta(t) * np.array([y[0], leak * y[1]]) / (place.population - y[5])

    def slopes(t: float, y: np.ndarray) -> list[float]:
        new, ill = per_infectious(t, y) * y[2:4].sum(), y[2:4]
        susceptible = [-new[0] - p * y[0] + waning * y[4], p * y[0] - new[1]]
        removed = [recovery @ ill - waning * y[4], death @ ill]
        return [*susceptible, *(new - (recovery + death) * ill), *removed]

    others = [place.vaccinated, place.infectious, place.infectious_vaccinated, 0, 0]
    first = [place.population - sum(others), *others]
    y = solve_ivp(slopes, (0, DAYS[-1]), first, "DOP853", DAYS, rtol=1e-10, atol=1e-6).y
    table = pd.DataFrame(y.T, index=DAYS, columns=["S", "V", "Is", "Iv", "R", "D"])
    return table.assign(
        beta=beta(DAYS),
        Re=(1 / (recovery + death)) @ per_infectious(DAYS, y),
        cases=per_infectious(DAYS, y).sum(axis=0) * y[2:4].sum(axis=0),
        deaths=death @ y[2:4],
    )


def noisy(scenario: Scenario, seed: int) -> pd.DataFrame:
    """Gaussian noise. A negative value is replaced by a uniform draw up to twice the clean one."""
    rng, clean = np.random.default_rng(seed), truth(scenario)[["cases", "deaths"]]
    drawn = clean + rng.normal(0, scenario.noise, clean.shape)
    return drawn.where(drawn >= 0, rng.uniform(0, 2 * clean)).reset_index(names="time")


def reported(state: str) -> pd.DataFrame:
    """The authors' own copy of the CDC's series, from 9 July to 25 November 2021."""
    names = ["day", "cases", "deaths"]
    table = pd.read_csv(path(f"luo_{state.lower()}.txt"), sep=r"\s+", names=names)
    return table.assign(time=FIRST_DAY + pd.to_timedelta(table.pop("day") - 1, unit="D"))


def curves(fit: nlpepi.Fit, column: str = "estimate") -> pd.DataFrame:
    """A row for each time and a column for each name."""
    return fit.curves.pivot(index="time", columns="name", values=column)


def distance(estimate: Any, reference: Any) -> float:
    """The relative L2 error."""
    return float(np.linalg.norm(np.subtract([*estimate], [*reference])) / np.linalg.norm(reference))


def falls_through_one(re: pd.Series) -> Any:
    """The first time at which Re is below 1 after the longest run above it. NaT if none is."""
    above = re >= 1
    runs = (above != above.shift()).cumsum()
    after = runs[runs == runs[above].mode().max() + 1]
    return after.index[0] if len(after) else pd.NaT
