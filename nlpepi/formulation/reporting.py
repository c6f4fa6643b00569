"""From an observable's value at the nodes to what is reported in each cell of time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.mesh import Mesh, ranges
from nlpepi.model.spec import Observable


@dataclass(frozen=True, eq=False)
class Reporting:
    """A linear map. Without a delay, ``sample`` takes the nodes straight to the cells.

    With one, it takes them to the events of days 1, 2..., and ``spread`` takes those to the cells.
    The first ``earlier`` columns of ``spread`` are the days up to day 0, whose events are
    share · (the events of day 1) · exp(growth · (day - 1)).
    """

    sample: sparse.csr_array
    spread: sparse.csr_array | None = None
    earlier: int = 0

    @classmethod
    def of(cls, observable: Observable, mesh: Mesh, starts: Floats, ends: Floats) -> Reporting:
        level = observable.kind == "level"
        if not observable.delay:
            return cls(mesh.sampling(ends) if level else mesh.quadrature(starts, ends))
        days, earlier = np.arange(1.0, np.ceil(mesh.end - 1e-9) + 1), len(observable.delay)
        sample = mesh.sampling(days) if level else mesh.quadrature(days - 1, days)
        # Row d of the convolution is the reports of day d, from day 0 on.
        convolution = sparse.diags_array(
            observable.delay[::-1],
            offsets=range(earlier),
            shape=(len(days) + 1, earlier + len(days)),
        )
        overlap = _overlap(ends - 1 if level else starts, ends, len(days))
        spread = sparse.csr_array(overlap @ convolution)
        spread.eliminate_zeros()
        return cls(sample, spread, earlier)

    @property
    def earlier_days(self) -> Floats:
        """How many days each earlier day lies before day 1, as negative numbers."""
        return np.arange(-self.earlier, 0.0)

    def totals(self, values: Floats, history: tuple[Floats, Floats] | None = None) -> Floats:
        """(draw, node) to (draw, cell). ``history`` holds the share and the growth of each draw."""
        events = values @ self.sample.T
        if self.spread is None:
            return events
        share, growth = (np.reshape(part, (-1, 1)) for part in history or (1.0, 0.0))
        before = share * events[:, :1] * np.exp(growth * self.earlier_days)
        return np.hstack([before, events]) @ self.spread.T


def _overlap(starts: Floats, ends: Floats, last_day: int) -> sparse.csr_array:
    """How much of each day, from day 0 on, lies in each cell. Day d runs from d - 1 to d."""
    cells, days = ranges(np.floor(starts).astype(int) + 1, np.ceil(ends).astype(int) + 1)
    shares = np.minimum(ends[cells], days) - np.maximum(starts[cells], days - 1)
    return sparse.csr_array((shares, (cells, days)), shape=(len(ends), last_day + 1))
