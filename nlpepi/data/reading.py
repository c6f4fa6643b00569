"""Read surveillance tables as agencies publish them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from nlpepi.data.cells import as_cell, text_of
from nlpepi.data.extract import TimedTable
from nlpepi.data.joining import Join
from nlpepi.data.options import ReadOptions
from nlpepi.data.selection import Labels
from nlpepi.data.series import Data
from nlpepi.data.settings import read_settings
from nlpepi.data.sources import Source
from nlpepi.errors import InputError

__all__ = ["read_data", "read_regions", "read_settings"]


def read_data(
    source: Source | Sequence[Source],
    *,
    series: Mapping[str, str | int] | Iterable[str] | None = None,
    date: str | int | None = None,
    cumulative: str | Iterable[str] | None = None,
    where: Mapping[str, Any] | None = None,
    sum: bool = False,
    start: Any = None,
    end: Any = None,
    smooth: int | Mapping[str, int] | None = None,
    dated_by: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Data:
    """Read a file, a DataFrame, or a list of them joined on time.

    Rows are filtered, added up, differenced, smoothed and cut to the window, in that order.
    A column is given by its name, in any letter case, or by its position from 1.

    Args:
        series: The column for each series, as in ``{"cases": "new_case"}``. By default every
            column of numbers is a series of its own name.
        date: The time column. By default it is detected.
        cumulative: The series that are running totals.
        where: The rows to keep, as in ``{"state": ["NY", "NYC"]}``.
        sum: Add up rows that share a time, which are otherwise an error.
        start: The first date or day number to keep.
        end: The last one.
        smooth: The width in periods of a centred moving average, for all series or by name.
        dated_by: "first" if weekly or monthly rows carry their first day and not their last.
        date_format: "dmy", "mdy", "ymd", "iso-week", "mmwr-week", "month", "years", "serial",
            "days", or a pattern such as "%d/%m/%Y". Needed only if the file is ambiguous.
        decimal: The decimal mark, "." or ",". Likewise.
        encoding: The text encoding, such as "cp1250". Likewise.
        sheet: The name or position of a workbook's sheet. Likewise.

    Raises:
        InputError: With the line at fault, or the option that settles an ambiguity.
    """
    given = {name: value for name, value in locals().items() if name != "source"}
    options = ReadOptions.of(given)
    tables = _open(source, options)
    return Join(tables, options).data({table: np.arange(len(table.rows)) for table in tables})


def read_regions(
    source: Source | Sequence[Source],
    *,
    by: str | int,
    only: Iterable[Any] | None = None,
    **options: Any,
) -> dict[str, Data | InputError]:
    """Read one ``Data`` for each value of the column ``by``, with the options of ``read_data``.

    The regions are those of ``only``, in its order and spelling, or else all, sorted. One that
    cannot be read has its error in place of its data. A table without the column serves them all.
    """
    checked = ReadOptions.of(options)
    tables = _open(source, checked)
    labels = {}
    for table in tables:
        if column := table.table.find(by):
            table.filters.append(column)
            labels[table] = Labels(column, table.rows)
    join = Join(tables, checked)
    if not labels:
        raise tables[0].table.lacks(by)
    if only is None:
        names = _every_label(list(labels.values()))
    else:
        names = [text_of(as_cell(name)) for name in ([only] if isinstance(only, str) else only)]

    regions: dict[str, Data | InputError] = {}
    for name in names:
        try:
            places = {
                table: labels[table].places(name) if table in labels else np.arange(len(table.rows))
                for table in tables
            }
            regions[name] = join.data(places)
        except InputError as error:
            regions[name] = error
    return regions


def _open(source: Source | Sequence[Source], options: ReadOptions) -> list[TimedTable]:
    sources: Any = source if isinstance(source, list | tuple) else [source]
    if not sources:
        raise InputError("No data were given.", "Give a file or a DataFrame.")
    return [TimedTable.open(each, options, alone=len(sources) == 1) for each in sources]


def _every_label(columns: list[Labels]) -> list[str]:
    names = [
        text
        for place, labels in enumerate(columns)
        for text in labels.texts
        if text and all(earlier.find(text) is None for earlier in columns[:place])
    ]
    if not names:
        column = columns[0].column
        cause = f"The column '{column.name}' is blank in every row."
        raise InputError(cause, "Choose another with --by.", column.grid.name)
    return sorted(names, key=lambda name: name.zfill(20) if name.isdecimal() else name.casefold())
