"""The result of a fit, over one region or many."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from nlpepi.model.spec import Model
from nlpepi.results.region import COLUMNS, RegionFit
from nlpepi.results.summary import summarize_fit
from nlpepi.results.tables import stack
from nlpepi.results.wording import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nlpepi.results.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates and curves with their intervals, and all that is needed to repeat them."""

    model: Model
    method: str
    regions: tuple[RegionFit, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    command: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "regions", tuple(region.vetted() for region in self.regions))

    @property
    def estimates(self) -> pd.DataFrame:
        """Every estimated constant: region, name, estimate, lower, upper."""
        return self._table("estimates")

    @property
    def curves(self) -> pd.DataFrame:
        """Compartments, varying parameters, Re and fitted series at each data period."""
        return self._table("curves")

    @property
    def replicates(self) -> pd.DataFrame:
        """The constants and basis coefficients of each bootstrap replicate or annealing path."""
        return self._table("replicates")

    @property
    def observations(self) -> pd.DataFrame:
        """Each reporting period as it was fitted, with its predictive band and its residual."""
        return self._table("observations")

    @property
    def usable(self) -> bool:
        """Whether every region has an answer."""
        return all(region.status.usable for region in self.regions)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Each warning once, after the names of its regions unless it holds for them all."""
        concerned = defaultdict(list)
        for region in self.regions:
            for warning in region.all_warnings:
                concerned[warning].append(region.region)
        return tuple(
            warning if len(names) == len(self.regions) else f"{listing(names, 8)}: {warning}"
            for warning, names in concerned.items()
        )

    def summary(self) -> str:
        """The findings, estimates and warnings in a few lines of plain text."""
        return summarize_fit(self)

    def plot(self, region: str | None = None) -> Figure:
        """The fit to each series, Re and the varying parameters; or Re in each of many regions."""
        from nlpepi.results.showing import plot_fit

        return plot_fit(self, region)

    def forecast(
        self,
        horizon: int = 28,
        *,
        draws: int = 2000,
        seed: int | None = None,
        hub: Literal["flusight"] | None = None,
        target: str | Mapping[str, str] | None = None,
    ) -> Study:
        """Quantiles of the reports to come, in the forecast hubs' format, and their fan charts.

        Args:
            horizon: how many days past the last row.
            draws: the number of paths.
            seed: by default, the fit's.
            hub: "flusight" gives that hub's target name, reference date and numbering of weeks.
            target: the name of the series in the table; by series, if there are several.
        """
        from nlpepi.studies.forecast import forecast

        return forecast(self, horizon, draws=draws, seed=seed, hub=hub, target=target)

    def scenario(
        self,
        changes: Mapping[str, float | str],
        *,
        at: Any = None,
        horizon: int = 90,
        draws: int = 1000,
        seed: int | None = None,
    ) -> Study:
        """Totals, peaks and peak dates with and without a change, and their differences.

        Args:
            changes: for each parameter a signed percentage, a value or an expression, as in
                ``{"beta": "-30%", "p": "2 * p"}``.
            at: the date or time from which they hold, past or future. By default, the data's end.
            horizon: how many days past the last row to run.
            draws: the number of pairs of paths.
            seed: by default, the fit's.
        """
        from nlpepi.studies.scenario import scenario

        return scenario(self, changes, at=at, horizon=horizon, draws=draws, seed=seed)

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> Path:
        """Write the result folder. ``report=False`` leaves out report.html and the figures."""
        from nlpepi.results.folder import save

        return save(self, folder, report=report)

    def __repr__(self) -> str:
        usable = sum(region.status.usable for region in self.regions)
        if len(self.regions) == 1:
            state = "usable" if usable else "not usable"
        else:
            state = f"{usable} of {len(self.regions)} regions usable"
        return f"<Fit of {self.model.name} by {self.method}: {state}>"

    def _repr_html_(self) -> str:
        from nlpepi.results.report import notebook_view

        return notebook_view(self)

    def _table(self, name: str) -> pd.DataFrame:
        parts = [(region.region, getattr(region, name)) for region in self.regions]
        return stack(parts, COLUMNS[name])

    def _inputs(self) -> dict[str, str]:
        """The checksum of each file that was read."""
        sources = (region.data.sources for region in self.regions if region.data)
        return {name: checksum for source in sources for name, checksum in source.items()}

    def _all_warnings(self) -> tuple[str, ...]:
        return self.warnings
