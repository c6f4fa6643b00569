"""From one table, the reports of any column in any set of rows."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.data.cells import fold
from nlpepi.data.options import ReadOptions
from nlpepi.data.reports import Reports, Window, label_of, period_ends, usual_spacing, within
from nlpepi.data.selection import Parts, keep_rows
from nlpepi.data.shape import find_table
from nlpepi.data.sources import FRAME_INDEX, Source, open_source
from nlpepi.data.span import MAX_YEARS, STRAY_YEARS, YEAR, strays
from nlpepi.data.table import Column, Numbers, Table
from nlpepi.data.timeline import Timeline, read_timeline, time_columns
from nlpepi.errors import InputError

_CODE = re.compile(r"0\d+")
_START = re.compile(r"(?i)start|begin|commenc")


@dataclass(eq=False)
class TimedTable:
    """A table with its times, and the ``rows`` that ``--where`` keeps."""

    name: str
    stem: str
    checksum: str
    table: Table
    timeline: Timeline
    options: ReadOptions
    rows: Integers
    filters: list[Column] = field(default_factory=list)
    _numbers: dict[Column, Numbers] = field(default_factory=dict)

    @classmethod
    def open(cls, source: Source, options: ReadOptions, *, alone: bool) -> TimedTable:
        """Among several tables, one that lacks the column ``options.date`` has its own detected."""
        opened = open_source(source, encoding=options.encoding, sheet=options.sheet)
        if len(opened.grids) == 1:
            table = find_table(opened.first, opened.stem)
        else:
            tables = {}
            for title, grid in opened.grids.items():
                with suppress(InputError):
                    candidate = find_table(grid, opened.stem)
                    time_columns(candidate, options.date, options.date_format)
                    tables[title] = candidate
            table = _only_sheet(tables, options, opened.name, list(opened.grids))
        date = options.date
        if not (alone or all(map(table.find, str(date).split(",")))):
            date = None
        timeline = read_timeline(
            table, date=date, form=options.date_format, decimal=options.decimal
        )
        timed = cls(
            opened.name, opened.stem, opened.checksum, table, timeline, options, timeline.rows
        )
        for name, labels in options.where.items():
            if column := table.find(name):
                timed.rows = keep_rows(column, timed.rows, labels)
                timed.filters.append(column)
        return timed

    @cached_property
    def candidates(self) -> list[Column]:
        """The columns that could be series: those with numbers, other than times and filters."""
        if self.table.wide:
            return self.table.columns[-1:]
        taken = [*self.timeline.columns, *self.filters]
        if self.table.grid.headed and self.table.columns[-1].name == FRAME_INDEX:
            taken.append(self.table.columns[-1])
        return [
            column
            for column in self.table.columns
            if column not in taken and column.name != "time"
            if any(re.search(r"\d", str(cell)) for cell in column.sample)
        ]

    @cached_property
    def measures(self) -> list[Column]:
        """The candidates that look like series, and not like codes or remarks, or else all."""
        return [
            column
            for column in self.candidates
            if column.numeric
            if not any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in column.sample)
        ] or self.candidates

    def find(self, key: str | int) -> Column | None:
        """A column by name or position, as STEM:COLUMN, or as STEM if the file has just one."""
        stem, _, rest = str(key).partition(":")
        if (column := self.table.find(key)) or fold(stem) not in (fold(self.stem), fold(self.name)):
            return column
        if rest:
            return self.table.find(rest)
        return self.measures[0] if len(self.measures) == 1 else None

    def values(self, column: Column, places: Integers) -> Floats:
        """The numbers at these places in ``rows``. All of ``rows`` are parsed, once."""
        if column not in self._numbers:
            self._numbers[column] = self.table.numbers(column, self.rows, self.options.decimal)
        numbers = self._numbers[column]
        if (unread := numbers.unread[places]).any():
            raise numbers.error(int(places[unread.argmax()]))
        return numbers.values[places]


def _only_sheet(
    tables: dict[str, Table], options: ReadOptions, name: str, titles: list[str]
) -> Table:
    """The one sheet that has times, or the one of those that has the columns asked for."""
    wanted = [*options.series.values(), *options.where]
    fitting = {t: table for t, table in tables.items() if all(map(table.find, wanted))} or tables
    if len(fitting) == 1:
        [(title, table)] = fitting.items()
        return replace(table, notes=[f"Sheet '{title}' was read.", *table.notes])
    if not titles:
        raise InputError("There is no table here: it is empty.", "Check the file.", name)
    cause = "Several sheets hold" if fitting else "No sheet was found to hold"
    remedy = f"Choose one with --sheet: {', '.join(repr(t) for t in fitting or titles)}."
    raise InputError(f"{cause} a table with a time column.", remedy, name)


class Extract:
    """The rows of one table that belong to one fit, in order of time."""

    def __init__(
        self, source: TimedTable, places: Integers, window: Window, named: list[Column]
    ) -> None:
        """``places`` index ``source.rows``. The ``named`` columns hold values, not labels."""
        self.source, self.window = source, window
        timeline = source.timeline
        self.dated = timeline.times.dated
        self.notes = [*source.table.notes, *timeline.notes]
        self.warnings = list(timeline.warnings)
        days = timeline.days[source.rows[places]]
        if (untimed := np.isnan(days)).any():
            raise timeline.error(int(source.rows[places[untimed.argmax()]]))
        self.places = self._without_strays(places, days)
        rows = source.rows[self.places]
        self.times, self.dates = np.unique(timeline.days[rows], return_inverse=True)
        self.parts = None
        if len(self.times) < len(rows):
            values = [*timeline.columns, *named, *source.table.columns[-1:] * source.table.wide]
            labels = [c for c in source.table.columns if c not in values]
            self.parts = Parts.of(labels, rows, self.dates)
            if not source.options.sum:
                raise self.parts.error(timeline.columns[0], rows, self._label)
            notes, warnings = self.parts.remarks(self._label)
            self.notes += notes
            self.warnings += warnings
        self.by_start = source.options.dated_by == "first" and not timeline.times.ends
        self._remark_on_dating()

    def reports(self, column: Column) -> Reports:
        values = self.source.values(column, self.places)
        warnings: list[tuple[int, str]] = []
        if self.parts:
            totals, warnings = self.parts.add_up(
                values, self._label, within(self.times, self.window)
            )
        else:
            totals = np.empty(len(values))
            totals[self.dates] = values
        known = ~np.isnan(totals)
        timed = tuple((float(self.times[date]), text) for date, text in warnings)
        reports = Reports(column.name, self.times, self.times[known], totals[known], warnings=timed)
        if not self.by_start:
            return reports
        times = period_ends(reports.times, reports.period(), self.dated)
        rows = period_ends(self.times, usual_spacing(self.times, 1.0), self.dated)
        return replace(reports, rows=np.union1d(rows, times), times=times)

    def _label(self, date: int) -> str:
        return label_of(self.times[date], self.dated)

    def _remark_on_dating(self) -> None:
        name = self.source.timeline.columns[0].name
        if usual_spacing(self.times, 1.0) <= 1 or self.source.timeline.times.ends:
            return
        if self.by_start:
            self.notes.append("Rows were dated by their first day, and were moved to their last.")
        elif self.source.options.dated_by is None and _START.search(name):
            self.warnings.append(
                f"Each row was taken to end at its '{name}'. "
                "If that is its first day, give --dated-by first."
            )

    def _without_strays(self, places: Integers, days: Floats) -> Integers:
        """Stop at a mistyped year in the window, and leave out one that lies outside it."""
        times = np.unique(days)
        inside, far = within(times, self.window), strays(times, STRAY_YEARS * YEAR)
        column = self.source.timeline.columns[0]
        remedy = "Correct it if it is mistyped, or leave it out with --from or --to."

        def row_at(time: float) -> int:
            return int(self.source.rows[places[np.argmax(days == time)]])

        def distance(time: float, others: Floats) -> str:
            years = np.abs(others - time).min() / YEAR
            return f"{label_of(time, self.dated)} lies {years:,.1f} years from the other rows."

        if len(stray := times[far & inside]):
            raise column.error(
                row_at(stray[0]), f"The time {distance(stray[0], times[~far])}", remedy
            )
        used = times[inside]
        if len(used) and used[-1] - used[0] > MAX_YEARS * YEAR:
            first, last = (label_of(time, self.dated) for time in used[[0, -1]])
            cause = f"The rows run from {first} to {last}, beyond the limit of {MAX_YEARS} years."
            raise column.error(row_at(used[np.abs(used - np.median(used)).argmax()]), cause, remedy)
        near = strays(times, 0.5 * YEAR)
        if len(stray := times[near & inside]):
            line = column.grid.line(int(column.rows[row_at(stray[0])]))
            where = f"{column.grid.name}, {line}"
            self.warnings.append(f"{where}: the time {distance(stray[0], times[~near])} {remedy}")
        return places[~np.isin(days, times[far])]
