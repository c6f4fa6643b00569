"""What a report is made of. templates/blocks.html shows each kind."""

from base64 import b64encode
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal
from warnings import warn

import pandas as pd

from nlpepi.report.plots.charts import Plot
from nlpepi.report.plots.sheets import Drawable, Sheets, png, undrawable
from nlpepi.results.exhibit import Exhibit
from nlpepi.wording import cell

MOST_ROWS = 200
_ACRONYMS = ("aic", "ode", "wis")
_SHEETS = Sheets()

Style = Literal["findings", "warnings", "failures", "changes", "plain", "notes", "legend"]


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    blocks: Sequence[Any]
    anchor: str = ""


@dataclass(frozen=True)
class Sentences:
    sentences: Sequence[str]
    style: Style


@dataclass(frozen=True)
class Folded:
    """Sentences that show when the reader clicks on the title."""

    title: str
    content: Sentences


@dataclass(frozen=True)
class Card:
    label: str
    value: str
    limits: str = ""
    note: str = ""


@dataclass(frozen=True)
class Cards:
    cards: Sequence[Card]
    caption: str = ""


@dataclass(frozen=True)
class Row:
    """Narrow pictures side by side, which stack on a phone."""

    blocks: Sequence[Any]


@dataclass(frozen=True)
class Code:
    lines: Sequence[str]


@dataclass(frozen=True)
class HtmlTable:
    """``numeric`` columns align right, and ``links`` map first cells to sections' anchors."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Collection[int] = ()
    caption: str = ""
    links: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Picture:
    """Also saved as ``name``.png. ``narrow`` is what a phone shows in its place."""

    name: str
    title: str
    content: bytes
    caption: str = ""
    narrow: bytes = b""

    @staticmethod
    def address(content: bytes) -> str:
        return "data:image/png;base64," + b64encode(content).decode("ascii")


def section(title: str, *blocks: Any, anchor: str = "") -> Section | None:
    """A section of the blocks that are there, or None if none is."""
    present = [block for block in blocks if block]
    return Section(title, present, anchor) if present else None


def sentences(texts: Iterable[str], style: Style, most: int = 40) -> Sentences | None:
    listed = list(dict.fromkeys(texts))
    if len(listed) > most:
        listed = [*listed[:most], f"There are {len(listed) - most:,} more in run.json."]
    return Sentences(listed, style) if listed else None


def pairs(values: Mapping[str, Any]) -> HtmlTable | None:
    rows = [(str(name), text) for name, value in values.items() if (text := cell(value))]
    return HtmlTable((), rows) if rows else None


def frame(table: pd.DataFrame, caption: str = "", most: int = MOST_ROWS) -> HtmlTable:
    if len(table) > most:
        caption = f"{caption} The first {most} of {len(table):,} rows are shown.".strip()
    rows = [list(map(cell, row)) for row in table.head(most).itertuples(index=False)]
    numeric = {i for i, dtype in enumerate(table.dtypes) if dtype.kind in "iuf"}
    words = (str(name).split("_") for name in table.columns)
    header = [" ".join(w.upper() if w in _ACRONYMS else w for w in each) for each in words]
    return HtmlTable(header, rows, numeric, caption)


def picture(
    plot: Drawable | None,
    name: str,
    title: str,
    caption: str = "",
    *,
    phone: bool = False,
) -> Picture | str | None:
    if plot is None:
        return None
    try:
        figure = plot.draw(_SHEETS)
        if names := undrawable(figure):
            caption += f" No installed font can draw these names in the figure: {', '.join(names)}."
        content, narrow = png(figure), plot.narrow() if phone else None
        for_phones = png(narrow.draw(_SHEETS)) if narrow else b""
        return Picture(name, title, content, caption.strip(), for_phones)
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        # One figure that cannot be drawn must not cost the result of a long run.
        message = f"The figure '{title}' could not be drawn: {error!r}."
        warn(message, RuntimeWarning, stacklevel=2)
        return message


def exhibited(exhibit: Exhibit, most: int = MOST_ROWS, *, phone: bool = False) -> Any:
    """The exhibit's chart, or its table if it has no chart or no rows."""
    if exhibit.chart is None or exhibit.table.empty:
        table, caption = exhibit.table, exhibit.caption
        blank = [name for name in ("region",) if name in table and (table[name] == "").all()]
        caption += f" All of it is in {exhibit.name}.csv." * (len(table) > most)
        return frame(table.drop(columns=blank), caption, most)
    return picture(
        Plot(exhibit.table, exhibit.chart),
        exhibit.name,
        exhibit.title,
        exhibit.caption,
        phone=phone,
    )
