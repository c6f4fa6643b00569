"""Draw a table as its Chart says. Margins are fixed in inches, as automatic layout is slow."""

import math
import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from nlpepi.report.plots import panels
from nlpepi.report.plots.axes import COLOURS, FILLS, GREY, STYLE, put_ticks
from nlpepi.report.plots.panels import Group, Marks, is_dated, numbers
from nlpepi.report.plots.sheets import Sheets
from nlpepi.results.exhibit import Chart
from nlpepi.wording import cell, shortened

NARROW = 4.6
MOST_PANELS = 60
MOST_CATEGORIES = 80
MOST_KEYS = 24
_SLANTED: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_ROW_LETTERS = 36
_LETTER = 0.068  # The width of an average letter, in inches.


@dataclass(frozen=True, eq=False)
class Plot:
    table: pd.DataFrame
    chart: Chart
    marks: Marks = field(default_factory=Marks)
    width: float = 9.0

    def draw(self, sheets: Sheets | None = None) -> Figure:
        with rc_context(STYLE):
            return _Drawing(self.table, self.chart, self.marks).figure(
                sheets or Sheets(), self.width
            )

    def narrow(self) -> "Plot | None":
        """For a phone: a few panels of lines one under another, or the first of any others."""
        table, panel = self.table, self.chart.panel
        if panel and self.chart.kind != "lines":
            table = table[table[panel] == table[panel].iloc[0]]
        elif panel and table[panel].nunique() > 4:
            return None
        return Plot(table, self.chart, replace(self.marks, columns=1), NARROW)

    def draw_on(self, ax: Axes) -> None:
        """The first panel, on axes of the caller's."""
        with rc_context(STYLE):
            drawing = _Drawing(self.table, self.chart, self.marks)
            width, height = (side / ax.figure.dpi for side in ax.get_window_extent().size)
            drawing.fill(ax, 0, width, height, shared=False)
            ax.set_ylabel(self.chart.y_label or cell(drawing.panels[0]))
            ax.set_xlabel(self.chart.x_label)


class _Drawing:
    def __init__(self, table: pd.DataFrame, chart: Chart, marks: Marks) -> None:
        self.table, self.chart, self.marks = table, chart, marks
        self.omitted: list[str] = []
        self.shown = np.ones(len(table), bool)
        self.panel, self.panels = self._categories(chart.panel, MOST_PANELS)
        self.colour, self.colours = self._categories(chart.colour)
        self.columns: dict[str, Any] = {}
        named = [chart.x, chart.y, chart.points, marks.unused, *sum(chart.bands, ())]
        self.columns.update({name: numbers(table[name]) for name in named if name})
        self.rows: list[str] = []
        self.xs: list[str] = []
        if chart.kind in ("intervals", "grid"):
            labels = self._positions(chart.y, 3 * _ROW_LETTERS)
            self.rows = [textwrap.fill(label, _ROW_LETTERS) for label in labels]
        if chart.kind == "grid" or (chart.kind == "lines" and _is_text(table[chart.x])):
            self.xs = self._positions(chart.x, 28)
        if chart.group:
            self.columns[chart.group] = self._categories(chart.group)[0]
        if chart.text:
            self.columns["text"] = table[chart.text].to_numpy(object)
        self.dated = not self.xs and is_dated(table[chart.x])

    def _categories(self, name: str, most: int | None = None) -> tuple[Any, list[Any]]:
        """Each row's position among the column's values, in their own order or as they come."""
        if not name:
            return np.zeros(len(self.table), int), [None]
        column = self.table[name]
        codes, values = pd.factorize(column, sort=column.dtype == "category", use_na_sentinel=False)
        if most and len(values) > most:
            self.omitted.append(f"the first {most} of {len(values):,} values of {name}")
            self.shown &= codes < most
        return codes, list(values)[:most] or [None]

    def _positions(self, name: str, letters: int) -> list[str]:
        self.columns[name], values = self._categories(name, MOST_CATEGORIES)
        return [shortened(cell(value), letters) for value in values]

    def _look(self, index: int) -> tuple[Any, str]:
        palette, count = FILLS if self.chart.kind == "grid" else COLOURS, len(self.colours)
        if self.chart.colour and (column := self.table[self.chart.colour]).dtype == "category":
            # A category keeps its colour from chart to chart, whichever others occur.
            known = [*column.cat.categories]
            value = self.colours[index]
            index, count = known.index(value) if value in known else len(known), len(known)
        if count > (2 if self.chart.kind == "lines" else 1) * len(palette):
            return colormaps["viridis"](0.9 * index / (count + 1)), "-"
        # Dashes tell lines apart where they coincide, and in a grey print.
        dashes = ("-", "--", "-.", ":")[index % 4] if not self.chart.group else "-"
        return palette[index % len(palette)], dashes

    def _groups(self, chosen: Any) -> list[Group]:
        groups, count = [], len(self.colours)
        for index in np.unique(self.colour[chosen]):
            rows = np.flatnonzero(chosen & (self.colour == index))
            columns = {name: values[rows] for name, values in self.columns.items()}
            shared = count > 1 and self.chart.colour != self.chart.y and self._rows_shared()
            offset = 0.7 * ((index + 0.5) / count - 0.5) if shared else 0.0
            groups.append(Group(columns, *self._look(index), offset))
        return groups

    def _rows_shared(self) -> bool:
        """Whether two intervals fall on one row of a panel, so that they must stand apart."""
        if self.chart.kind != "intervals":
            return False
        return len(set(zip(self.panel, self.columns[self.chart.y], strict=True))) < len(self.panel)

    def _key(self) -> list[tuple[Any, str]]:
        samples = {
            "points": lambda: Line2D([], [], **panels.POINT),
            "unused": lambda: Line2D([], [], **panels.HOLLOW),
            "line": lambda: Line2D([], [], color=COLOURS[0], lw=1.6),
            "band": lambda: Patch(color=COLOURS[0], alpha=panels.BAND_OPACITY, lw=0),
            "shaded": lambda: Patch(color=panels.SHADE, lw=0),
        }
        key: list[tuple[Any, str]] = [(samples[k](), label) for k, label in self.marks.key.items()]
        if self.chart.colour and len(self.colours) <= MOST_KEYS:
            for index, value in enumerate(self.colours):
                colour, dashes = self._look(index)
                line = self.chart.kind == "lines"
                sample = Line2D([], [], color=colour, ls=dashes) if line else Patch(color=colour)
                key.append((sample, cell(value)))
        return [(sample, shortened(label, 60)) for sample, label in key]

    def _shape(self) -> tuple[int, float]:
        """The number of columns of panels, and a panel's height."""
        count, kind = len(self.panels), self.chart.kind
        text = 0.15 * max((label.count("\n") + 1 for label in self.rows), default=0) + 0.01
        if kind == "grid":
            return (2 if count > 1 and len(self.xs) <= 5 else 1), max(text, 0.27) * len(self.rows)
        if kind == "intervals":
            dodged = min(len(self.colours), 5) if self._rows_shared() else 1
            row = max(text, (0.26 if len(self.rows) < 25 else 0.16) * max(1, dodged / 2))
            return min(count, 2 if count == 4 else 3), max(row * len(self.rows), 0.6)
        across = 1 if count == 1 else 2 if count in (2, 4) else 3 if count <= 12 else 4
        across = min(count, self.marks.columns or (across if count <= 24 else 5))
        heights = {1: 2.8 if count == 1 else 1.7, 2: 2.0, 3: 1.35, 4: 0.95}
        return across, heights.get(across, 0.6 if count > 40 else 0.75)

    def figure(self, sheets: Sheets, page: float) -> Figure:
        chart, key = self.chart, self._key()
        across, height = self._shape()
        height = min(height, 0.36 * page) if chart.kind == "lines" else height
        down = math.ceil(len(self.panels) / across)
        letters = max(map(len, "\n".join(self.rows).split("\n")))
        left = (0.3 + _LETTER * letters if self.rows else 0.62) + 0.2
        gap = 0.3 if self.rows or self.marks.share_y else 0.6
        width = (page - left - 0.3 - gap * (across - 1)) / across
        x_labels, slanted, below = self._x_labels(width)
        # Panels on one axis of time show it once, under each column.
        shared = chart.kind == "lines" and (self.dated or self._same_x())
        title = 0.32 if chart.panel else 0.12
        step = height + title + (0.1 if shared else below)
        key_width = 0.65 + _LETTER * max((len(label) for _, label in key), default=0)
        key_columns = max(1, int((page - 0.6) / key_width))
        if sum(0.65 + _LETTER * len(label) for _, label in key) < page - 0.6:
            key_columns = max(1, len(key))
        top = title + (0.1 + 0.2 * math.ceil(len(key) / key_columns) if key else 0)
        foot = 0.2 * bool(self.omitted)
        total = top + (down - 1) * step + height + below + 0.22 * bool(chart.x_label) + foot + 0.05
        places = [
            (left + column * (width + gap), total - top - height - row * step, width, height)
            for row, column in (divmod(index, across) for index in range(len(self.panels)))
        ]
        # Plain lines over numbers or dates set all else that their axes have.
        plain = chart.kind == "lines" and not (self.xs or self.marks.logged)
        figure = sheets.blank((page, total), places, (chart.log_x, chart.log_y) if plain else None)
        for index, (value, ax) in enumerate(zip(self.panels, figure.axes, strict=True)):
            column = index % across
            self.fill(ax, index, width, height, shared)
            room = width + (gap - 0.1 if column + 1 < across else 0.2)
            ax.set_title(shortened(cell(value), int(room / 0.085)) if chart.panel else "")
            if self.xs:
                look = _SLANTED if slanted else {}
                ax.set_xticks(range(len(self.xs)), x_labels, parse_math=False, **look)
            if self.rows:
                ax.set_yticks(range(0 if column else len(self.rows)))
                ax.set_yticklabels([] if column else self.rows, parse_math=False)
                ax.set_ylim(len(self.rows) - 0.5, -0.5)
            ax.xaxis.set_tick_params(labelbottom=not (shared and index + across < len(self.panels)))
            ax.yaxis.set_tick_params(labelleft=not (self.marks.share_y and column))
            for axis in (ax.xaxis, ax.yaxis):  # Placing an empty label would measure every tick.
                axis.set_label_coords(0.5, 0.5)
        if chart.x_label:
            middle = (left + page - 0.3) / 2 / page
            figure.text(middle, (foot + 0.08) / total, cell(chart.x_label), ha="center")
        if chart.y_label:
            middle = 1 - (top + ((down - 1) * step + height) / 2) / total
            figure.text(0.06 / page, middle, cell(chart.y_label), rotation=90, va="center")
        if self.omitted:
            figure.text(0.01, 0.05 / total, f"Only {' and '.join(self.omitted)}.", color=GREY)
        if key:
            legend = figure.legend(
                [sample for sample, _ in key],
                ["."] * len(key),  # Matplotlib would drop a label that starts with "_".
                loc="upper center",
                ncols=key_columns,
                frameon=False,
                borderaxespad=0.2,
            )
            for text, (_, label) in zip(legend.get_texts(), key, strict=True):
                text.set_text(label)
        return figure

    def _x_labels(self, width: float) -> tuple[list[str], bool, float]:
        """The labels of categories, whether they must slant, and the room below the axes."""
        if not self.xs:
            return [], False, 0.42 if self.dated else 0.28
        room = max(1, int(width / len(self.xs) / _LETTER) - 1)
        wrapped = [textwrap.wrap(label, room, break_long_words=False) for label in self.xs]
        depth = max(map(len, wrapped))
        if depth <= 3 and all(len(line) <= room for lines in wrapped for line in lines):
            return ["\n".join(lines) for lines in wrapped], False, 0.14 + 0.15 * depth
        return self.xs, True, 0.25 + 0.68 * _LETTER * max(map(len, self.xs))

    def _same_x(self) -> bool:
        x = pd.Series(self.columns[self.chart.x]).groupby(self.panel)
        return bool(len(x) and (x.max() - x.min()).min() >= 0.7 * (x.max().max() - x.min().min()))

    def fill(self, ax: Axes, index: int, width: float, height: float, shared: bool) -> None:
        chart, marks, value = self.chart, self.marks, self.panels[index]
        chart = replace(chart, log_x=True) if value in marks.logged else chart
        chosen = self.shown & (self.panel == index)
        groups = self._groups(chosen)
        reference = marks.rules.get(value, chart.reference)
        if reference is None and (value, chart.kind, chart.y) == ("Re", "lines", "estimate"):
            reference = 1.0
        if chart.log_x:
            ax.set_xscale("log")
        if chart.log_y:
            ax.set_yscale("log")
        if chart.kind == "lines":
            scaled = self._groups(self.shown) if marks.share_y else groups
            spiky = not chart.log_y and (value in ("Re", "R0") or chart.y_label == "Re")
            ax.set_ylim(panels.line_limits(chart, scaled, marks, reference, spiky=spiky))
            if chart.y == "use":  # A lever's whole range shows how hard it is pulled.
                ax.set_ylim(-0.03, 1.05)
            x = self.columns[chart.x][self.shown if shared else chosen]
            right = ax.set_xlim(_span(x, chart.log_x))[1]
            if marks.shaded.get(value) is not None:
                since = numbers(pd.Series([marks.shaded[value]]))[0]
                start = (since + np.max(x[x < since])) / 2 if (x < since).any() else since
                ax.axvspan(min(start, right), right, color=panels.SHADE, lw=0, zorder=0)
            panels.lines(ax, chart, groups, marks, width)
        elif chart.kind == "intervals":
            panels.row_guides(ax, len(self.rows))
            panels.intervals(ax, chart, groups, reference)
        elif chart.kind == "histogram" and groups:
            panels.histogram(ax, chart, groups)
        elif chart.kind == "grid":
            letters = max([1, *(len(cell(text)) for text in self.columns.get("text", ()))])
            panels.grid(ax, chart, groups, min(8, 108 * width / len(self.xs) / letters))
            ax.set_xlim(-0.5, len(self.xs) - 0.5)
            ax.spines[:].set_visible(False)
            ax.tick_params(length=0)
        if reference is not None and chart.kind != "grid":
            panels.rule(ax, reference, vertical=chart.kind != "lines")
        if not self.xs:
            whole = self.table[chart.x].dtype.kind in "iu"
            most = int(np.clip(width * 1.7 + (1 if self.dated else 1.6), 3, 9))
            put_ticks(ax.xaxis, most, dated=self.dated, whole=whole)
        if not self.rows:
            put_ticks(ax.yaxis, 5 if height > 1.2 else 3, whole=chart.kind == "histogram")
            ax.yaxis.grid(True)


def _is_text(column: pd.Series) -> bool:
    filled = column.dtype.kind == "O" and column.notna().any()
    return bool(filled and np.isnan(numbers(column)).all())


def _span(x: Any, log: bool) -> tuple[float, float]:
    x = x[np.isfinite(x)]
    if log or not len(x):
        return panels.limits([x], [], log)
    pad = 0.012 * np.ptp(x) or 1.0
    return x.min() - pad, x.max() + pad
