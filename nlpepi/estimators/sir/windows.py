"""Re from the first integrals of SIR, over windows of rows (Marinov et al. 2023, section 3).

With constant rates, S + I - (γ/β) ln S and ln S + (β/γ) R do not change: equations (6) and (8).
Taking differences from a window's last row k, and as S + I = N - R, both say

    S_k ln(S_k / S_l) = Re_k (R_k - R_l),    where Re_k = (β/γ) S_k.

The left side is called ``infected`` here: it is the number of new cases since row l, corrected for
the depletion of S. Working in these differences keeps every digit when S is close to N, where the
paper's sums (30), (31), (37) and (38) cancel.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nlpepi.arrays import Floats

Form = Literal["si", "sr"]

# Times are in days, and those read from decimal years are not exact.
_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Levels:
    """The rows at which everyone ever infected, and those infectious now, are both known."""

    times: Floats
    total: Floats
    active: Floats
    population: float


@dataclass(frozen=True, eq=False)
class Window:
    """The people infected and removed between each of its rows and the last, which is ``row``."""

    row: int
    infected: Floats
    removed: Floats
    weights: Floats

    def regression(self, form: Form) -> tuple[Floats, Floats]:
        """The regressor and the response of (28) or (35), less their weighted means."""
        infected, removed = (
            values - np.average(values, weights=self.weights)
            for values in (self.infected, self.removed)
        )
        return (infected, removed) if form == "si" else (removed, infected)

    @property
    def degenerate_re(self) -> float | None:
        """Undefined if nobody was removed, 0 if nobody was infected, and otherwise None."""
        if len(self.weights) < 2 or np.ptp(self.removed) == 0:
            return math.nan
        return 0.0 if np.ptp(self.infected) == 0 else None

    def re(self, form: Form) -> float:
        """Equation (34) or (41). With two rows these are (23) and (27)."""
        if (degenerate := self.degenerate_re) is not None:
            return degenerate
        x, y = self.regression(form)
        return re_from_slope(float(self.weights @ (x * y) / (self.weights @ x**2)), form)


def re_from_slope(slope: float, form: Form) -> float:
    """Form si estimates γ/β, and form sr its inverse."""
    if form == "sr":
        return slope
    return 1 / slope if abs(slope) > 1e-12 else math.nan


def pairs(levels: Levels) -> Iterator[Window]:
    """Each row with the one before it, however long the gap."""
    for row in range(1, len(levels.times)):
        yield _window(levels, row, np.array([row - 1, row]), np.ones(2))


def windows(levels: Levels, days: int, weights: Floats) -> Iterator[Window]:
    """The rows of the ``days`` up to each row. ``weights`` has one for each day, oldest first."""
    times = levels.times
    for row in np.flatnonzero(times - times[0] >= days - _SLACK):
        start = times[row] - days
        rows = np.arange(np.searchsorted(times, start - _SLACK), row + 1)
        by_row = np.interp(times[rows] - start, np.arange(days + 1), weights)
        yield _window(levels, int(row), rows[by_row > 0], by_row[by_row > 0])


def _window(levels: Levels, row: int, rows: np.ndarray, weights: Floats) -> Window:
    susceptible = levels.population - levels.total[row]
    new_cases = levels.total[row] - levels.total[rows]
    removed = new_cases - (levels.active[row] - levels.active[rows])
    # Smoothed counts are not whole, and what is left of their rounding is nobody's removal.
    removed[np.abs(removed) <= 8 * np.spacing(levels.total[row])] = 0
    return Window(row, susceptible * np.log1p(new_cases / susceptible), removed, weights)
