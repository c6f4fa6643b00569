"""How complete the latest reports are, estimated from how earlier ones were revised."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from nlpepi.data.reports import Reports
from nlpepi.data.revisions import Completeness
from nlpepi.data.series import Data, Series

# A ratio of counts below this is too noisy for a chain ladder.
_SPARSE_COUNT = 10


def with_completeness(regions: Mapping[str, Data]) -> dict[str, Data]:
    """With an estimate for each series that has revisions. The regions help each other."""
    found = dict(regions)
    for name in dict.fromkeys(name for data in regions.values() for name in data.series):
        by_period: dict[float, dict[str, Reports]] = {}
        for region, data in regions.items():
            if (series := data.series.get(name)) and series.reports and series.reports.revisions:
                by_period.setdefault(series.period, {})[region] = series.reports
        for period, alike in by_period.items():
            for region, estimate in zip(alike, _estimate([*alike.values()], period), strict=True):
                data, reports = found[region], replace(alike[region], completeness=estimate)
                series = Series.of(reports, data.times)
                found[region] = replace(data, series={**data.series, name: series})
    return found


def completeness_of(data: Data, name: str) -> Completeness | None:
    """That from ``with_completeness``, or else from this series alone. None without revisions."""
    series = data.series[name]
    if series.reports is None or series.reports.revisions is None:
        return None
    return series.reports.completeness or _estimate([series.reports], series.period)[0]


def _estimate(regions: list[Reports], period: float) -> Sequence[Completeness]:
    """Line lists, and sparse archives that amount to one, get the model of the triangle."""
    from nlpepi.data.nowcast.chain_ladder import chain_ladder
    from nlpepi.data.nowcast.line_list import nowcast_line_lists

    listed = all(reports.absent == "zero" for reports in regions)
    if all(map(_only_adds_cases, regions)) and (listed or _is_sparse(regions)):
        return nowcast_line_lists(regions, period)
    return chain_ladder(regions, period)


def _only_adds_cases(reports: Reports) -> bool:
    revisions = reports.revisions
    assert revisions
    if reports.level or reports.cumulative or reports.smoothing or reports.absent == "merged":
        return False
    values, same_time = revisions.values, np.diff(revisions.times) == 0
    whole = np.all((values >= 0) & (values % 1 == 0))
    return bool(whole and np.all(np.diff(values)[same_time] >= 0))


def _is_sparse(regions: list[Reports]) -> bool:
    """Whether most periods were followed from their first value on, and that is usually small."""
    values, followed = [], []
    for revisions in filter(None, (reports.revisions for reports in regions)):
        first = np.diff(revisions.times, prepend=-np.inf) > 0
        values += revisions.values[first].tolist()
        followed += (revisions.published[first] > revisions.published.min(initial=np.inf)).tolist()
    return bool(values and np.mean(followed) > 0.5 and np.median(values) < _SPARSE_COUNT)
