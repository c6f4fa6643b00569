"""The Pyomo block of what is known apart from the data: priors and roughness penalties."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.unknowns import Unknowns, combinations
from nlpepi.model.spec import Distribution
from nlpepi.solver.program import assign

# These keep an undetermined unknown from drifting without end, and move no determined one.
_VAGUE_SD = {"log": 100.0, "logit": 100.0, "linear": 1e4}
# Events before the window: how far their number and their growth may be from a continuation.
_EARLIER_SHARE_SD, _EARLIER_GROWTH_SD = 0.5, 0.05


@dataclass(frozen=True, eq=False)
class Penalty:
    """weight · |matrix @ variables|² / 2. One over the weight's root is the penalty's sd."""

    variables: list[Any]
    matrix: sparse.csr_array
    weight: Any


def prior_loss(family: str, value: Any, centre: Any, strength: Any) -> Any:
    """The negative log density on the prior's own scale, where its mode is ``centre``."""
    if family == "normal":
        return strength * (value - centre) ** 2 / 2
    if family == "lognormal":
        return strength * pyo.log(value / centre) ** 2 / 2
    if family == "gamma":
        return strength * (value / centre - pyo.log(value / centre))
    return -strength * (centre * pyo.log(value) + (1 - centre) * pyo.log(1 - value))


def prior_strength(prior: Distribution) -> float:
    first, second = prior.natural
    return {"gamma": first, "beta": first + second}.get(prior.family, second**-2)


def earlier_growth(layout: Layout, name: str) -> float:
    """The growth per day with which a delayed series opens, within reason."""
    window = min(max(14.0, 3 * layout.periods[name].spacing), layout.mesh.end)
    return float(np.clip(layout.trends[name].growth(0, window), -0.1, 0.3))


class Priors:
    """Adds three sums to ``m``, with their mutable centres and weights.

    - ``priors``: those of the model file, and those on events before the window. A varying
      parameter's prior holds ``level``, its average over time on the scale of its link.
    - ``vague``: a slight pull of every unknown towards its guess.
    - ``roughness``: the ``penalties`` on curves, and on weekday effects under their series' names.
    """

    def __init__(self, m: Any, layout: Layout, unknowns: Unknowns) -> None:
        self._m, self._unknowns = m, unknowns
        links, parameters = layout.links, layout.model.parameters
        self._averages = {
            name: sparse.csr_array(matrix.mean(axis=0)[None])
            for name, matrix in layout.node_bases.items()
        }
        m.level = pyo.Var(list(layout.bases))
        m.level_definition = pyo.Constraint(m.level.index_set())
        for name, average in self._averages.items():
            [mean] = combinations(average, unknowns.coefficients[name])
            m.level_definition[name] = m.level[name] == mean
        self.internal = {**m.constant, **m.level}

        self._held = {name: prior for name in links if (prior := parameters[name].prior)}
        self._delayed = [name for name, each in layout.reporting.items() if each.earlier]
        m.prior_centre, m.prior_strength = (_mutable(self._held) for _ in range(2))
        m.guess, m.vague_weight, m.usual_growth = map(_mutable, (links, links, self._delayed))
        terms = [
            prior_loss(
                prior.family,
                links[name].natural(self.internal[name], pyo),
                m.prior_centre[name],
                m.prior_strength[name],
            )
            for name, prior in self._held.items()
        ]
        for name in self._delayed:
            b = m.series[name]
            terms.append(((b.earlier_share - 1) / _EARLIER_SHARE_SD) ** 2 / 2)
            terms.append(((b.earlier_growth - m.usual_growth[name]) / _EARLIER_GROWTH_SD) ** 2 / 2)
        m.priors = pyo.Expression(expr=pyo.quicksum(terms))

        terms = [m.vague_weight[n] * (u - m.guess[n]) ** 2 / 2 for n, u in self.internal.items()]
        for name, basis in layout.bases.items():
            if basis.roughness is None:
                sd = _VAGUE_SD[links[name].scale]
                terms += [(each / sd) ** 2 / 2 for each in unknowns.coefficients[name]]
        m.vague = pyo.Expression(expr=pyo.quicksum(terms))
        self.penalties = self._add_penalties(layout)

    def load(self, layout: Layout, level_sd: Mapping[str, float]) -> None:
        """``level_sd`` holds the levels of some curves nearer to their guesses than is vague."""
        m, links, parameters = self._m, layout.links, layout.model.parameters
        priors = [prior for name in self._held if (prior := parameters[name].prior)]
        assign(m.prior_centre.values(), [prior.centre for prior in priors])
        assign(m.prior_strength.values(), [prior_strength(prior) for prior in priors])
        assign(m.guess.values(), [k.internal(parameters[n].nominal) for n, k in links.items()])
        sds = np.array([level_sd.get(n, _VAGUE_SD[link.scale]) for n, link in links.items()])
        assign(m.vague_weight.values(), sds**-2.0)
        assign(m.usual_growth.values(), [earlier_growth(layout, name) for name in self._delayed])

    def start(self, coefficients: Mapping[str, Floats]) -> None:
        levels = [(average @ coefficients[name][0])[0] for name, average in self._averages.items()]
        assign(self._m.level.values(), levels)

    def _add_penalties(self, layout: Layout) -> dict[str, Penalty]:
        m = self._m
        parts = {
            name: (self._unknowns.coefficients[name], basis.roughness)
            for name, basis in layout.bases.items()
            if basis.roughness is not None
        }
        for name in layout.weekdays:
            parts[name] = list(m.series[name].weekday.values()), sparse.eye_array(7, format="csr")
        m.penalty_weight = _mutable(parts)
        m.roughness = pyo.Expression(
            expr=pyo.quicksum(
                m.penalty_weight[name] * difference**2 / 2
                for name, (variables, matrix) in parts.items()
                for difference in combinations(matrix, variables)
            )
        )
        return {name: Penalty(*part, m.penalty_weight[name]) for name, part in parts.items()}


def _mutable(names: Any) -> Any:
    return pyo.Param(list(names), mutable=True, initialize=1.0)
