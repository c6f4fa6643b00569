"""Surveillance series as they were understood, before any model is involved."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from nlpepi.arrays import Floats


@dataclass(frozen=True, eq=False)
class Series:
    """One value for each row of the table, NaN where it is missing.

    Read as a count, ``values[i]`` covers the days from ``starts[i]`` to the row's time: one
    ``period``, or the whole gap for a difference of running totals.
    """

    values: Floats
    starts: Floats
    period: float
    cumulative: bool = False
    smoothing: int = 0


@dataclass(frozen=True, eq=False)
class Data:
    """Series on one increasing time axis. Make it with ``nlpepi.read_data``.

    ``times`` is in days: since 1970-01-01 if ``dated``, and otherwise the file's own numbers.
    ``notes`` say what was done in reading, and ``sources`` maps each file's name to its SHA-256.
    """

    times: Floats
    series: Mapping[str, Series]
    period: float
    dated: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sources: Mapping[str, str] = field(default_factory=dict)

    @property
    def origin(self) -> float:
        """The time at which t = 0: one period before the first row."""
        return float(self.times[0] - self.period)

    def labels(self, times: Floats) -> Any:
        """Times as users see them: dates, whole numbers or decimals."""
        if self.dated:
            return pd.to_datetime(np.round(times).astype("int64"), unit="D")
        whole = np.round(times)
        return whole.astype("int64") if np.allclose(times, whole, rtol=0, atol=1e-9) else times
