"""One column's reports as the file gave them, and the steps from there to a series."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlpepi.arrays import Flags, Floats
from nlpepi.data.dates import date_of
from nlpepi.errors import InputError

Window = tuple[float, float]
EVERYTHING: Window = (-np.inf, np.inf)
_LONGEST_MONTH = 31.0
_ARRAYS = ("rows", "times", "values")


def label_of(time: float, dated: bool) -> str:
    return date_of(time).isoformat() if dated else f"{time:.10g}"


def within(times: Floats, window: Window) -> Flags:
    return (times >= window[0] - 1e-9) & (times <= window[1] + 1e-9)


def usual_spacing(times: Floats, default: float) -> float:
    """The commonest gap between increasing times, and the shortest such in a tie."""
    if len(times) < 2:
        return default
    if _are_month_ends(times) or _are_month_ends(times - 1):
        return _LONGEST_MONTH
    gaps, counts = np.unique(np.round(np.diff(times), 9), return_counts=True)
    return float(gaps[counts.argmax()])


def _are_month_ends(times: Floats) -> bool:
    """Whether times are the last days of months, some of which follow each other."""
    if len(times) < 2 or not 28 <= np.diff(times).min() <= 31 or np.abs(times).max() > 1e7:
        return False
    return bool(np.all(_month_start(times + 1) == times + 1))


def _month_start(times: Floats) -> Floats:
    days = times.astype("int64").astype("datetime64[D]")
    return days.astype("datetime64[M]").astype("datetime64[D]").astype(float)


def period_ends(times: Floats, period: float, dated: bool) -> Floats:
    """The last days of the periods that have these first days."""
    if dated and period >= 28:
        days = times.astype("int64").astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        if np.all(days == months):
            following = months + np.timedelta64(round(period / 30.44), "M")
            return following.astype("datetime64[D]").astype(float) - 1
    return times + max(period - 1, 0)


def as_list(values: Floats) -> list[float | None]:
    return [None if value != value else value for value in np.asarray(values, float).tolist()]


def as_array(values: Sequence[float | None]) -> Floats:
    return np.array(values, dtype=float)


@dataclass(frozen=True, eq=False)
class Reports:
    """The values that are not missing, after filtering and adding up but before all else.

    Keeping them lets a series be made again for another window. ``rows`` has the times of the
    blank rows too. Each of the ``warnings`` is the time from which it holds and a sentence whose
    subject is whatever name the series is given. ``fault`` is why the column could not be read.
    """

    column: str
    rows: Floats
    times: Floats
    values: Floats
    cumulative: bool = False
    smoothing: int = 0
    level: bool = False
    warnings: tuple[tuple[float, str], ...] = ()
    fault: InputError | None = None

    def check(self) -> None:
        """A column that nobody named may be unreadable, until it is used."""
        if self.fault:
            raise self.fault

    def as_level(self) -> Reports:
        return replace(self, cumulative=False, level=True)

    def until(self, time: float) -> Reports:
        kept, rows = (within(times, (-np.inf, time)) for times in (self.times, self.rows))
        return replace(
            self,
            rows=self.rows[rows],
            times=self.times[kept],
            values=self.values[kept],
            warnings=tuple(warning for warning in self.warnings if warning[0] <= time),
        )

    def to_dict(self) -> dict[str, Any]:
        arrays = {name: as_list(getattr(self, name)) for name in _ARRAYS}
        warnings = [list(warning) for warning in self.warnings]
        return (
            vars(self) | arrays | {"warnings": warnings, "fault": self.fault and [*self.fault.args]}
        )

    @classmethod
    def from_dict(cls, record: Mapping[str, Any]) -> Reports:
        return replace(
            cls(**{**record, **{name: as_array(record[name]) for name in _ARRAYS}}),
            warnings=tuple((time, text) for time, text in record["warnings"]),
            fault=record["fault"] and InputError(*record["fault"]),
        )

    def period(self, window: Window = EVERYTHING) -> float:
        """The usual spacing in the window, since agencies move from daily to weekly reports.

        Values at even steps have their own, as a weekly column of a daily table does. Values
        that are merely scattered among blanks have the spacing of the rows.
        """
        times, rows = (
            inside if len(inside := every[within(every, window)]) > 2 else every
            for every in (self.times, self.rows)
        )
        of_rows = usual_spacing(rows, 1.0)
        own = usual_spacing(times, of_rows)
        even = np.sum(np.abs(np.diff(times) - own) <= 0.12 * own)
        return own if even >= max(2, (len(times) - 1) / 2) else of_rows

    def totals(self, period: float) -> tuple[Floats, Floats]:
        """Each report's value, differenced and smoothed, and the start of what it covers."""
        if not len(self.times):
            return self.values, self.times
        previous = np.concatenate([[self.times[0] - period], self.times[:-1]])
        if self.cumulative:
            values, starts = np.diff(self.values, prepend=np.nan), previous
        elif _are_month_ends(self.times):
            values, starts = self.values, _month_start(self.times) - 1
        else:
            # Periods never overlap, and years follow each other though their lengths differ.
            adjoining = self.times - previous <= 1.12 * period
            values, starts = self.values, np.where(adjoining, previous, self.times - period)
        if self.smoothing:
            lengths = self.times - starts if self.cumulative else np.ones(len(values))
            values = _moving_average(self.times, values, lengths, self.smoothing, period)
        return values, starts

    def notes(self, name: str) -> list[str]:
        """What was done to make the series of this name."""
        notes = [f"'{name}' is column '{self.column}'."] * (name != self.column)
        if self.cumulative:
            notes.append(f"'{name}' is a running total, and was differenced.")
        if self.smoothing:
            notes.append(f"'{name}' is a centred moving average over {self.smoothing} periods.")
        return notes

    def doubts(self, name: str, window: Window, period: float, dated: bool) -> list[str]:
        """The warnings for the series of this name."""
        if self.fault:
            return [f"'{name}' cannot be used. {self.fault.where}: {self.fault.cause}"]
        warnings = [text for _, text in self.warnings]
        steps = np.diff(self.values)
        zeroed = (self.values == 0) & (np.maximum.accumulate(self.values) > 0)
        collapse = int(zeroed.argmax()) if zeroed.any() else len(self.values)
        discontinued = zeroed.any() and not self.values[collapse:].any()
        rising = _is_running_total(self.values[: collapse if discontinued else None], self.column)
        if rising and not (self.cumulative or self.level):
            warnings.append(f"only ever rises. If it is a running total, give --cumulative {name}.")
        if self.cumulative and np.sum(steps < 0) > max(2, 0.25 * np.sum(steps != 0)):
            warnings.append("often falls, so it may not be a running total. Check --cumulative.")
        elif (self.cumulative or rising) and (zeroed & within(self.times, window)).any():
            when = label_of(self.times[collapse], dated)
            warnings.append(
                f"is a running total that collapses to zero at {when}. "
                "If it was discontinued, end the data before that with --to."
            )
        if not (self.cumulative or self.level) and (change := self._slows(window, period)):
            warnings.append(
                f"is reported every {change[1]:g} days from {label_of(change[0], dated)}, but each "
                f"value is taken to cover {period:g}. Give running totals, or use --from and --to."
            )
        return [f"'{name}' {warning}" for warning in warnings]

    def _slows(self, window: Window, period: float) -> tuple[float, float] | None:
        """The start and the spacing of the first run of four equal gaps longer than the period."""
        times = self.times[within(self.times, window)]
        gaps = np.diff(times)
        long = (gaps[3:] > 1.5 * period) & (gaps[3:] == gaps[2:-1])
        long &= (gaps[3:] == gaps[1:-2]) & (gaps[3:] == gaps[:-3])
        return (times[long.argmax()], gaps[long.argmax()]) if long.any() else None


def _is_running_total(values: Floats, column: str) -> bool:
    steps = np.diff(values)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    # Real running totals have the odd downward correction.
    if rises < 4 or falls > 0.04 * rises:
        return False
    if re.search("cum|kum|tot", column.casefold()):
        return True
    # A young outbreak's expected counts rise every day too, ever faster, but are not whole.
    half = len(steps) // 2
    accelerating = steps[-half:].sum() > 2 * steps[:half].sum()
    return not (accelerating and bool(np.any(values % 1)))


def _moving_average(
    times: Floats, values: Floats, lengths: Floats, width: int, period: float
) -> Floats:
    """Average the values present within ``width`` periods, each weighted by its length.

    An even width takes half of each outermost value, which keeps it centred.
    """
    present = ~np.isnan(values)
    amounts = np.concatenate([[0], np.cumsum(np.where(present, values, 0))])
    weights = np.concatenate([[0], np.cumsum(np.where(present, lengths, 0))])
    amount, weight = np.zeros(len(times)), np.zeros(len(times))
    for reach in ((width - 1) // 2, width // 2):
        first = np.searchsorted(times, times - (reach + 0.4) * period)
        last = np.searchsorted(times, times + (reach + 0.4) * period)
        amount += amounts[last] - amounts[first]
        weight += weights[last] - weights[first]
    return np.divide(amount * lengths, weight, out=np.full(len(times), np.nan), where=present)
