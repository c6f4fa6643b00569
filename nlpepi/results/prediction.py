"""What a forecast found, as plain records."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.data.series import Data
from nlpepi.model.spec import Model

LEVELS = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
"""The forecast hubs' 23 quantile levels."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """One series' ``quantiles`` (period, level), for the periods that end at ``times``.

    Those, and ``reference`` for the last row, are on the data's time axis. ``weekly`` has the
    totals of each whole week of a daily count. ``trajectories`` (draw, period) are the equally
    weighted draws of the reports that the quantiles summarize.
    """

    name: str
    reference: float
    times: Floats
    quantiles: Floats
    weekly: Prediction | None = None
    trajectories: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def horizons(self) -> Integers:
        return np.arange(1, len(self.times) + 1)


def quantile_at(quantiles: Floats, level: float) -> Floats:
    """The quantiles at one of the ``LEVELS``, which run along the last axis."""
    return quantiles[..., np.abs(LEVELS - level).argmin()]


@dataclass(frozen=True, eq=False)
class RegionForecast:
    """One region's predictions, with the model and the data that they were made from."""

    name: str
    model: Model
    data: Data
    predictions: Sequence[Prediction]


@dataclass(frozen=True, eq=False)
class SeasonalPattern:
    """The course of one curve that was learned from several ``regions`` and earlier ``years``.

    ``change`` is the change that all regions share, on the curve's scale, from the last day of
    data (``end``) to each of the ``times``. ``sd`` is its standard deviation.
    """

    regions: int
    years: int
    end: float
    times: Floats
    change: Floats
    sd: Floats


@dataclass(frozen=True)
class SubmissionNotes:
    """What a user should know about the file that was made for a hub.

    Attributes:
        final_horizon: the hub's last horizon, if the forecast goes on beyond it.
        assumed_horizon: a horizon and the end of its period, if the hub's files do not settle it.
        carried: the regions whose data end early, and that were forecast further.
        lost: the regions whose data end too early for that.
        independent_samples: whether the hub asks for samples that are joint over the regions.
    """

    hub: str
    round_id: str
    targets: Sequence[str]
    output_types: Sequence[str]
    file_formats: Sequence[str]
    final_horizon: Any
    assumed_horizon: tuple[Any, date] | None
    carried: Sequence[str]
    lost: Sequence[str]
    independent_samples: bool


def quantiles(draws: Floats, levels: Any = LEVELS) -> Floats:
    """(level, time). Each is one of the draws, so those of counts are whole numbers."""
    return np.quantile(draws, np.array(levels, float), axis=0, method="inverted_cdf")
