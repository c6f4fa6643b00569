"""Figures to draw on, and their pictures as PNG."""

import struct
import warnings
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.ticker import FixedLocator

from nlpepi.report.plots.axes import STYLE

DPI = 130

Size = tuple[float, float]
Place = tuple[float, float, float, float]


class Sheets:
    """Makes figures with empty axes. ``new_figure=pyplot.figure`` gives ones that can be shown.

    Making axes and ticks costs as much as all the drawing, so one figure is wiped and handed out
    again, with any earlier axes that suit. Those keep their limits, their titles and their tick
    settings until new ones are set. Render each figure before asking for another.
    """

    def __init__(self, new_figure: Callable[..., Figure] = Figure) -> None:
        self._new_figure = new_figure
        self._figure: Figure | None = None
        self._axes: dict[Hashable, list[Axes]] = {}

    def blank(self, size: Size, places: Sequence[Place], style: Hashable | None) -> Figure:
        """``places`` are in inches. Axes serve again for the same ``style``, unless it is None."""
        if self._figure is None:
            self._figure = self._new_figure(figsize=size, facecolor="white", layout="none")
        figure, known = self._figure, [] if style is None else self._axes.setdefault(style, [])
        drawn: list[Artist] = [*figure.texts, *figure.legends]
        for ax in figure.axes:
            drawn += [*ax.lines, *ax.collections, *ax.texts, *ax.patches]
            figure.delaxes(ax)
        for artist in drawn:
            artist.remove()
        figure.set_size_inches(size)
        for index, place in enumerate(places):
            position = tuple(np.divide(place, size * 2))
            if index < len(known):
                figure.add_axes(known[index]).set_position(position)
            else:
                known.append(figure.add_axes(position))
        return figure


class Drawable(Protocol):
    """What the report can show as a picture."""

    def draw(self, sheets: Sheets | None = None) -> Figure: ...

    def narrow(self) -> "Drawable | None":
        """Its version for a phone, if it has one."""


def undrawable(figure: Figure) -> list[str]:
    """The texts, in order, that have a letter which none of the fonts has."""
    texts = [text for ax in figure.axes for text in (ax.get_title("left"), *_row_labels(ax))]
    texts += [text.get_text() for legend in figure.legends for text in legend.get_texts()]
    texts = [text for text in dict.fromkeys(texts) if not text.isascii()]
    fonts = [get_font(findfont(family)) for family in STYLE["font.family"]] if texts else []
    return [
        text
        for text in texts
        if not all(c.isspace() or any(font.get_char_index(ord(c)) for font in fonts) for c in text)
    ]


def _row_labels(ax: Axes) -> list[str]:
    named = isinstance(ax.yaxis.get_major_locator(), FixedLocator)
    return [label.get_text() for label in ax.get_yticklabels()] if named else []


def png(figure: Figure) -> bytes:
    """Render once, and compress lightly."""
    figure.set_dpi(DPI)
    canvas = FigureCanvasAgg(figure)
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        canvas.draw()
    return _encoded(np.asarray(canvas.buffer_rgba()))


def _encoded(pixels: Any) -> bytes:
    """Pillow would try each of PNG's filters on each row, at twice the time and the same size."""
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 3 * width), np.uint8)  # Each begins with its filter, none.
    for channel in range(3):
        rows[:, 1 + channel :: 3] = pixels[..., channel]
    per_metre = round(DPI / 0.0254)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),  # 8-bit RGB
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT" + zlib.compress(rows.tobytes(), 1),
        b"IEND",
    ]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)
