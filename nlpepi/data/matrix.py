"""A square table of numbers, such as a contact matrix."""

import numpy as np
import pandas as pd

from nlpepi.data.cells import Cell, Grid, fold, text_of
from nlpepi.data.numbers import is_number
from nlpepi.data.sources import Source, open_source
from nlpepi.data.table import Column, Table
from nlpepi.errors import InputError

MAX_SIZE = 1000


def read_matrix(path: Source, *, decimal: str | None = None) -> pd.DataFrame:
    """The matrix, with its groups' names as index and columns, or a RangeIndex if it has none.

    Names may stand above the columns, before the rows, or both. If the two name the same groups
    in different orders, the rows are put in the order of the columns.
    """
    grid = open_source(path).first
    if len(grid) > 10 * MAX_SIZE or grid.widths.max() > 10 * MAX_SIZE:
        cause = f"The matrix is larger than the limit of {MAX_SIZE:,} groups."
        raise InputError(cause, "Check that this is the right file.", grid.name)
    filled = {
        row: {j: cell for j, cell in enumerate(grid.row(row)) if cell != ""}
        for row in range(len(grid))
    }
    # A title or a footnote fills one cell, and a row of a matrix of two groups or more fills two.
    rows = [row for row, cells in filled.items() if len(cells) > 1 and not _is_comment(cells)]
    body = [row for row in rows if is_number([*filled[row].values()][-1])]
    if not body:
        remedy = "Give a row and a column of numbers for each group."
        raise InputError("There is no matrix of numbers here.", remedy, grid.name)
    rows = [row for row in rows if row <= body[-1]]
    header = max((row for row in rows if row < body[0]), default=None)
    body = [row for row in rows if row >= body[0]]
    places = sorted({j for row in body[1:] or body for j in filled[row]})
    if header is None and _is_header(filled, body, places):
        header, *body = body
    labelled = len(places) == len(body) + 1 and header is not None
    labelled |= not any(is_number(filled[row].get(places[0], "")) for row in body)
    down = [text_of(filled[row].get(places[0], "")) for row in body] if labelled else []
    places = places[labelled:]
    across = [] if header is None else [*map(text_of, filled[header].values())][-len(places) :]
    values = _values(grid, body, places, decimal)
    if len(places) != len(body) or any(max(filled[row]) > places[-1] for row in body):
        widest = max(len(filled[row]) - labelled for row in body)
        cause = f"The matrix is not square: it has {len(body)} rows and {widest} columns."
        raise InputError(cause, "Give one row and one column for each group.", grid.name)
    if len(across) != len(places):
        across = []
    if (
        across
        and len({*map(fold, down)}) == len(down)
        and {*map(fold, across)} == {*map(fold, down)}
    ):
        values = values[[[*map(fold, down)].index(fold(name)) for name in across]]
        down = across
    names = down or across or None
    return pd.DataFrame(values, index=names, columns=names)


def _is_comment(cells: dict[int, Cell]) -> bool:
    return str(next(iter(cells.values()))).startswith("#")


def _is_header(filled: dict[int, dict[int, Cell]], body: list[int], places: list[int]) -> bool:
    """Whether a first row that ends in a number names the groups, as in 0, 5, 10."""
    first = filled[body[0]]
    if len(first) < len(places) and len(body) == len(places):
        return places[0] not in first or places[-1] not in first
    named_rows = not any(is_number(filled[row].get(places[0], "")) for row in body)
    if len(body) != len(places) - named_rows + 1:
        return len(body) == len(places) and not is_number(first.get(places[0], ""))
    # Without names before the rows, a row too many is a header only if it counts the columns.
    numbers = [text_of(cell) for cell in first.values()]
    return named_rows or numbers in ([str(n + k) for n in range(len(places))] for k in (0, 1))


def _values(grid: Grid, body: list[int], places: list[int], decimal: str | None) -> np.ndarray:
    """All the cells as one column, since one decimal mark must serve for all of them."""
    rows, positions = np.repeat(body, len(places)), np.tile(places, len(body))
    column = Column("", grid, rows, positions)
    numbers = Table(grid, [column]).numbers(column, np.arange(len(rows)), decimal)
    if numbers.unread.any():
        raise numbers.error(int(numbers.unread.argmax()))
    if (blank := np.isnan(numbers.values)).any():
        remedy = "Give every row a number for each group, with 0 for none."
        raise column.error(int(blank.argmax()), "An entry of the matrix is missing.", remedy)
    return numbers.values.reshape(len(body), len(places))
