"""The time of every row of a table, and which rows are not data at all."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nlpepi.arrays import Flags, Floats, Integers
from nlpepi.data.cells import Cell, Coded, fold, text_of
from nlpepi.data.dates import readings
from nlpepi.data.numbers import is_number
from nlpepi.data.shape import TIME_NAME, usual_width
from nlpepi.data.sources import FRAME_INDEX
from nlpepi.data.table import Column, Table
from nlpepi.data.times import WEEK_NAME, Times, read_times
from nlpepi.errors import InputError

TOTAL = re.compile(r"(?i)\W*(?:grand )?(?:totals?|totale|sum|summe|gesamt|insgesamt|all|overall)\b")
_YEAR = r"(?:(?:mmwr|iso|epi)[ _.-]?)?(?:year|yr|jahr)"
_SPLIT_DATES = (
    (_YEAR, "month|monat", "day|tag"),
    (_YEAR, r"(?:(?:mmwr|iso|epi)[ _.-]?)?(?:week|wk|woche|kw)(?:[ _]?(?:no|number))?"),
    (_YEAR, "month|monat"),
)


@dataclass(frozen=True, eq=False)
class Timeline:
    """``days`` has a time for each row of the table; ``rows`` are those that hold data.

    A row of data whose time is NaN is an error, but only for a user who selects it.
    """

    columns: list[Column]
    times: Times
    days: Floats
    rows: Integers
    notes: list[str]
    warnings: list[str]

    def error(self, row: int) -> InputError:
        text = "-".join(text_of(column.coded[row]) for column in self.columns)
        cause = f"'{text[:60]}' cannot be read as a time" if text else "The time is blank"
        remedy = "Correct it or remove the row, or give the form with --date-format."
        return self.columns[0].error(row, f"{cause}; the others are {self.times.form}.", remedy)


def time_columns(table: Table, date: str | int | None, form: str | None = None) -> list[Column]:
    """The column that holds the time, or the year, month, week and day columns that do."""
    if table.wide:
        return [table.columns[-2]]
    if date is not None:
        if table.find(date) is None and "," in str(date):
            return [table.column(part) for part in str(date).split(",")]
        return [table.column(date)]
    named = [c for c in table.columns if TIME_NAME.search(c.name)]
    dated = [
        c for c in table.columns if 2 * sum(bool(readings(x)) for x in c.sample) > len(c.sample)
    ]
    if dated:
        return [
            max(dated, key=lambda c: (fold(c.name) in ("date", "time"), _is_end(c), c in named))
        ]
    for patterns in _SPLIT_DATES:
        parts = [[c for c in table.columns if re.fullmatch(p, fold(c.name))] for p in patterns]
        if all(parts) and all(len(text_of(cell)) <= 4 for cell in parts[1][0].sample[:1]):
            return [found[0] for found in parts]
    numbered = [c for c in named if c.numeric or (form and c.sample)]
    if numbered:
        return [max(numbered, key=lambda c: fold(c.name) in ("date", "time", "t", "day"))]
    first = table.columns[0]
    if (
        first.numeric
        and len(table.columns) > 1 + table.grid.headed
        and _counts_evenly(table, first)
    ):
        return [first]
    written = [c for c in named if any(re.search(r"\d", text_of(cell)) for cell in c.sample)]
    if written or form:
        return [(written or [first])[0]]
    if table.grid.headed and table.columns[-1].name == FRAME_INDEX and table.columns[-1].numeric:
        return [table.columns[-1]]
    names = ", ".join(column.name for column in table.columns[:20])
    remedy = f"Name the column of dates or day numbers with --date. The columns are: {names}."
    raise InputError("No time column was found.", remedy, table.grid.name)


def _is_end(column: Column) -> bool:
    return bool(re.search(r"(?<![a-z])end|weekend", column.name.casefold()))


def _counts_evenly(table: Table, column: Column) -> bool:
    """Whether numbers advance as times do. Running totals rise too, but never evenly."""
    values = table.numbers(column, np.arange(len(table))).values
    values = values[~np.isnan(values)]
    steps = np.diff(np.unique(values))
    if not len(steps):
        return False
    order = np.sign(np.diff(values))
    shuffled = len(steps) + 1 == len(values) >= 6
    sorted_or_unique = abs(order.sum()) >= 0.9 * len(order) or shuffled
    even = np.mean(np.isclose(steps, np.median(steps), rtol=0.05)) >= 0.75
    return bool(sorted_or_unique and (even or not table.headed))


def read_timeline(
    table: Table, *, date: str | int | None, form: str | None, decimal: str | None
) -> Timeline:
    columns = time_columns(table, date, form)
    name = ", ".join(column.name for column in columns)
    coded = columns[0].coded if len(columns) == 1 else _joined(columns)
    if len(columns) == 2 and not WEEK_NAME.search(name.casefold()):
        form = form or "month"
    try:
        mark = decimal or columns[0].decimal or ("." if table.grid.delimiter != ";" else ",")
        if not decimal and not any(mark in str(cell) for cell in coded.distinct):
            mark = "."
        times = read_times(coded.distinct, name=name, form=form, decimal=mark)
    except InputError as error:
        raise InputError(error.cause, error.remedy, f"{table.grid.name}, column '{name}'") from None
    days = times.days[coded.codes]
    notes, warnings = [f"Time is column '{name}': {times.form}."], []
    if times.warning:
        warnings.append(times.warning)
    if date is None and not times.dated and _is_a_guess(table, columns[0], days):
        what = "The rows' numbers were" if name == FRAME_INDEX else f"Column '{name}' was"
        warnings.append(f"{what} taken as days, for want of a time column. Name one with --date.")
    if np.isnan(days).all():
        row = next((r for r in range(len(days)) if coded[r] != ""), 0)
        cause = f"'{text_of(coded[row])[:60]}' cannot be read as a time, nor can any other here."
        remedy = "Name the time column with --date, or give its form, as in --date-format %d/%m/%Y."
        raise columns[0].error(row, cause, remedy)
    data = np.ones(len(days), dtype=bool)
    if not table.wide:
        data = _rows_of_data(table, coded, days, columns[0], notes, warnings)
        warnings += check_widths(table, columns[0].rows[~np.isnan(days)])
    return Timeline(columns, times, days, np.flatnonzero(data), notes, warnings)


def _is_a_guess(table: Table, column: Column, days: Floats) -> bool:
    """Without a header, time comes first by custom, and is doubted only if it is uneven."""
    if table.headed:
        return not (TIME_NAME.search(column.name) or table.wide)
    steps = np.diff(np.unique(days[~np.isnan(days)]))
    return len(steps) > 1 and bool(np.mean(np.isclose(steps, steps.min())) < 0.75)


def _joined(columns: list[Column]) -> Coded:
    parts = [
        np.array([*map(text_of, c.coded.distinct)], dtype=object)[c.coded.codes] for c in columns
    ]
    codes, distinct = pd.factorize(sum(("-" + part for part in parts[1:]), start=parts[0]))
    return Coded(codes, [re.sub(r"\.0\b", "", text).strip("-") for text in distinct])


def _rows_of_data(
    table: Table, coded: Coded, days: Floats, column: Column, notes: list[str], warnings: list[str]
) -> Flags:
    """Leave out empty rows, footnotes, repeated headers and totals, but never a damaged row."""
    data = ~np.isnan(days)
    first, last = np.flatnonzero(data)[[0, -1]]
    untimed = np.flatnonzero(~data)
    others = [c.take(untimed) for c in table.columns if c is not column]
    header = [fold(c.name) for c in table.columns if c is not column]
    remarks = []
    for index, row in enumerate(untimed.tolist()):
        time, cells = text_of(coded[row]), [other[index] for other in others]
        if fold(time) == fold(column.name) and row > first:
            if [fold(text_of(cell)) for cell in cells] != header and any(map(bool, cells)):
                cause = "A second table starts here, with other columns."
                raise column.error(row, cause, "Put each table in a file of its own.")
        elif not any(map(is_number, cells)) or _is_total([time, *cells]):
            remarks += [row] * bool(time or any(cell != "" for cell in cells))
        elif first < row < last or sum(map(str.isdigit, time)) >= max(
            1, sum(map(str.isalpha, time))
        ):
            data[row] = True
        else:
            line = table.grid.line(int(column.rows[row]))
            warnings.append(f"{table.grid.name}, {line} has numbers but no time, and was left out.")
    if remarks:
        line = table.grid.line(int(column.rows[remarks[0]]))
        notes.append(f"Rows of remarks or totals were left out: {len(remarks)}, from {line}.")
    return data


def _is_total(cells: list[Cell]) -> bool:
    """A row of totals says so in place of its time, or else in its first cell."""
    label = next((cell for cell in cells if cell != ""), "")
    return bool(TOTAL.match(text_of(label)))


def check_widths(table: Table, rows: Integers) -> list[str]:
    """Stop at a row whose cells may have slipped sideways. Warn of one that was cut short."""
    grid = table.grid
    if not grid.delimiter:
        return []
    named, usual = int(np.max(table.columns[-1].position)) + 1, usual_width(grid, rows)
    widths = grid.widths[rows]
    suspects = rows[widths > max(named, usual)].tolist()
    for position in range(named, usual):
        beyond = grid.at(rows, position)
        suspects += rows[np.array([*map(is_number, beyond.distinct)])[beyond.codes]][:1].tolist()
    for row in sorted(suspects):
        cells = grid.row(row)
        digits = "".join("d" if str(cell).isdigit() else " " for cell in cells[max(named - 2, 0) :])
        split_number = grid.delimiter == "," and digits.startswith("dd")
        if any(map(is_number, cells[named:])) or (split_number and not table.columns[-1].numeric):
            cause = f"This row has {len(cells)} cells, but the table has {named} columns."
            remedy = "Put quotation marks around any number or name that contains the delimiter."
            raise grid.error(row, cause, remedy)
    short = rows[widths < min(named, usual)] if grid.delimiter != " " else rows[widths < named]
    if not len(short):
        return []
    if grid.delimiter == " ":
        cause = f"This row has {grid.widths[short[0]]} cells, but the table has {named} columns."
        raise grid.error(int(short[0]), cause, "Write NA for each value that is missing.")
    line = grid.line(int(short[0]))
    return [f"{grid.name}, {line} has too few cells; its last columns were read as missing."]
