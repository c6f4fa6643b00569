"""By how many days the peaks and troughs of Re come before those of active cases."""

import math

import numpy as np
import pandas as pd

from nlpepi.arrays import Floats

# A turn of the active cases counts once they have moved back from it by this factor, on a
# centred mean over a week. Smaller wiggles are the rhythm of reporting, not waves.
REVERSAL = 1.25
HALF_WEEK = 3.0


def leads(times: Floats, active: Floats, re: Floats) -> pd.DataFrame:
    """One row for each turn of the active cases: turn, re_time, active_time, lead_days, Re.

    Re's extreme is sought from the turn before to the turn after, so a lead may be negative. Where
    it falls on the first or last known value, it may lie outside the data, and there is no row.
    """
    turns = _turns(_weekly_mean(times, active))
    edges = [0, *(row for row, _ in turns), len(times) - 1]
    known = np.flatnonzero(np.isfinite(re))
    found = []
    for (row, sign), before, after in zip(turns, edges, edges[2:], strict=False):
        rows = known[(known >= before) & (known <= after)]
        if not len(rows):
            continue
        extreme = rows[np.argmax(sign * re[rows])]
        if extreme not in (known[0], known[-1]):
            turn = "peak" if sign > 0 else "trough"
            lead = times[row] - times[extreme]
            found.append((turn, times[extreme], times[row], lead, re[extreme]))
    return pd.DataFrame(found, columns=["turn", "re_time", "active_time", "lead_days", "Re"])


def lead_finding(table: pd.DataFrame) -> str:
    days = table["lead_days"]
    median = days.median()
    order = f"{abs(median):.0f} days {'before' if median >= 0 else 'after'} the active cases"
    if len(table) == 1:
        return f"Re reached its {table['turn'].iloc[0]} {order} did."
    return (
        f"Over {len(table)} peaks and troughs, Re turned a median of {order} did "
        f"(leads from {days.min():.0f} to {days.max():.0f} days)."
    )


def _weekly_mean(times: Floats, values: Floats) -> Floats:
    first = np.searchsorted(times, times - HALF_WEEK)
    last = np.searchsorted(times, times + HALF_WEEK, side="right")
    sums = np.concatenate([[0], np.cumsum(values)])
    return (sums[last] - sums[first]) / (last - first)


def _turns(active: Floats) -> list[tuple[int, int]]:
    """Each turn's row, with +1 for a peak and -1 for a trough. They alternate."""
    turns: list[tuple[int, int]] = []
    extreme = {1: 0, -1: 0}
    sought = [1, -1]
    for row, value in enumerate(active):
        for sign in sought:
            if sign * value > sign * active[extreme[sign]]:
                extreme[sign] = row
            low, high = sorted((value, active[extreme[sign]]))
            # Among a handful of cases, chance alone moves the count by more than the factor.
            if high > REVERSAL * low and high - low > 3 * math.sqrt(high):
                if len(sought) == 1:  # The first move only shows the direction.
                    turns.append((extreme[sign], sign))
                sought, extreme[-sign] = [-sign], row
                break
    return turns
