"""The program of Smirnova and Baroonian, in which a projection eliminates the reporting rate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo

from nlpepi.arrays import Floats
from nlpepi.formulation.collocation import Collocation, reuse
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.readout import Paths, Readout
from nlpepi.solver.functions import Functions
from nlpepi.solver.program import assign


@dataclass(frozen=True)
class Factor:
    """The unknown constant ``rate``, and the ``series`` that are proportional to it."""

    rate: str
    series: tuple[str, ...]


class Projection(Collocation):
    """Equations (2.2) and (2.3) of the theory paper, with the penalty of (2.10):

        minimize    λ₁/2 |Φ - η/Ψ|² + λ₂/2 |Ω - σ|² + τ/2 |L (θ - reference)|² + priors
        subject to  Ψ (η, Φ) = |η|², and the collocated model.

    The constraint ``projection`` makes Ψ a function of θ, and the first residual equal to PΦ.
    θ is every basis coefficient and then every other constant, each on the scale of its link.
    ``gram`` is LᵀL.
    """

    def __init__(self, layout: Layout, factor: Factor, gram: Floats, cumulative: bool) -> None:
        super().__init__(layout, dict.fromkeys(layout.periods, "normal"), cumulative)
        self.factor, m = factor, self.pyomo
        m.residual, overlap = pyo.Expression(pyo.Any), []
        for name, b in m.series.items():
            for t in b.cells:
                mean = b.unit * b.running[t] if self.series[name].cumulative else b.expected[t]
                root_weight = b.used[t] * pyo.sqrt(b.strength[t])
                residual = root_weight * (mean - b.observed[t])
                if name in factor.series:
                    # The mean is ΨΦ.
                    overlap.append(root_weight * b.observed[t] * residual)
                    residual = residual / m.parameter[factor.rate]
                m.residual[name, t] = residual
        m.projection = pyo.Constraint(expr=pyo.quicksum(overlap) == 0)
        self._dependent.append(m.constant[factor.rate])
        self._defining.append(m.projection)

        theta = [*m.coefficient.values(), *(v for n, v in m.constant.items() if n != factor.rate)]
        m.tau = pyo.Param(mutable=True, initialize=1.0)
        m.reference = pyo.Param(range(len(theta)), mutable=True, initialize=0.0)
        away = [each - m.reference[i] for i, each in enumerate(theta)]
        m.tikhonov = pyo.Expression(
            expr=pyo.quicksum(
                float(gram[i, j] / (1 + (i == j))) * (m.tau * away[i] * away[j])
                for i, j in np.argwhere(np.tril(gram)).tolist()
            )
        )
        misfit = pyo.quicksum(residual**2 / 2 for residual in m.residual.values())
        m.objective.set_value(misfit + m.tikhonov + m.priors + m.vague)

    @classmethod
    def kept(cls, layout: Layout, factor: Factor, gram: Floats, cumulative: bool) -> Projection:
        """The one that this thread keeps for the structure. Call ``load`` and ``weigh`` next."""
        variant = cls, factor, gram.tobytes(), cumulative
        return reuse(layout, variant, lambda: cls(layout, factor, gram, cumulative))

    def notice_edits(self) -> None:
        super().notice_edits()
        for name in ("residuals", "penalties") if "program" not in vars(self) else ():
            vars(self).pop(name, None)

    @property
    def rate_column(self) -> int:
        """The place of log Ψ among the variables."""
        return int(self.program.columns([self.pyomo.constant[self.factor.rate]])[0])

    @cached_property
    def residuals(self) -> Functions:
        """√λ₁ PΦ and √λ₂ (Ω - σ), at every cell of one series after another."""
        return self.program.compile(list(self.pyomo.residual.values()))

    @cached_property
    def penalties(self) -> Functions:
        """The priors, and the Tikhonov term."""
        m = self.pyomo
        return self.program.compile([m.priors + m.vague, m.tikhonov])

    def weigh(self, weights: Mapping[str, float], reference: Floats) -> None:
        """Set each series' λ, and the reference value of θ."""
        for name, series in self.series.items():
            series.set_scale(self.layout.periods[name], weights[name] ** -0.5)
        assign(self.pyomo.reference.values(), reference)
        size = sum(weights[name] * np.sum(self.targets(name) ** 2) for name in self.factor.series)
        self.pyomo.scaling_factor[self.pyomo.projection] = 1 / size

    def start(self, paths: Paths) -> None:
        """Set every variable from one path, with the Ψ that the projection gives along it."""
        readout, overlap, size = Readout(self.layout, paths), 0.0, 0.0
        for name in self.factor.series:
            y = self.targets(name)
            overlap += float(y @ self.targets(name, readout.expected(name)[0]))
            size += float(y @ y)
        rate = paths.values[self.factor.rate] * (size / overlap if overlap > 0 else 1.0)
        super().start(replace(paths, values={**paths.values, self.factor.rate: rate}))

    def start_afar(self, paths: Paths) -> None:
        """Move from a start near the data to another, keeping the offsets that the data need."""
        m = self.pyomo
        needed = [offset.value for offset in m.offset.values()]
        self.start(paths)
        offsets = np.maximum(needed, [offset.value for offset in m.offset.values()])
        assign(m.offset.values(), offsets)
        assign(m.log_state.values(), np.log(np.maximum(paths.states[0], 0) + offsets).T.ravel())

    def targets(self, name: str, totals: Any = None) -> Floats:
        """η or σ: the reports that are used, or their running totals. Likewise for ``totals``."""
        periods = self.layout.periods[name]
        totals = periods.totals if totals is None else totals
        return self.series[name].targets(periods, totals)[periods.used]
