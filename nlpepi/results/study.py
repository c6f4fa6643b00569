"""The result of a study: a comparison, a profile, a design, a forecast, a backtest, a scenario."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from nlpepi.model.spec import Model
from nlpepi.results.exhibit import Exhibit
from nlpepi.results.fit import Fit
from nlpepi.results.summary import summarize_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """Findings in sentences, and the tables behind them. The first exhibit is the main one.

    ``fit`` is the fit that the study rests on, if there is one; it is saved in the same folder.
    ``failures`` names the parts that did not converge, each with its cause.
    """

    kind: str
    model: Model
    exhibits: tuple[Exhibit, ...]
    findings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failures: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
    command: str = ""
    fit: Fit | None = None

    @property
    def table(self) -> pd.DataFrame:
        """The main table."""
        return self.exhibits[0].table if self.exhibits else pd.DataFrame()

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its CSV file."""
        return {exhibit.name: exhibit.table for exhibit in self.exhibits}

    @property
    def usable(self) -> bool:
        """Whether every part converged."""
        return not self.failures and (self.fit is None or self.fit.usable)

    def summary(self) -> str:
        """The findings, the main table if it is short, and the warnings, as plain text."""
        return summarize_study(self)

    def plot(self, name: str | None = None) -> Figure:
        """The chart of the table of that name, or else the first chart."""
        from nlpepi.results.showing import plot_study

        return plot_study(self, name)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write the result folder. ``report=False`` leaves out report.html and the figures."""
        from nlpepi.results.folder import save

        return save(self, folder, report=report)

    def __repr__(self) -> str:
        state = "" if self.usable else "; some parts did not converge"
        return f"<Study {self.kind} of {self.model.name}: tables {', '.join(self.tables)}{state}>"

    def _repr_html_(self) -> str:
        from nlpepi.results.report import notebook_view

        return notebook_view(self)

    def _inputs(self) -> dict[str, str]:
        """The checksum of each file that was read."""
        return {**(self.fit._inputs() if self.fit else {}), **self.sources}

    def _all_warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.warnings, *(self.fit.warnings if self.fit else ())]))
