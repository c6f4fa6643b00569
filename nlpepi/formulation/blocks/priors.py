"""The Pyomo block of the priors and the roughness penalties."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.blocks.unknowns import Unknowns, combinations
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.grid.links import Link
from nlpepi.solver.program import assign

# These keep an undetermined unknown from drifting without end, and move no determined one.
_VAGUE_SD = {"log": 100.0, "logit": 100.0, "linear": 1e4}
_HELD_SD = 1e-4
# Events before the window: how far their number and their growth may be from a continuation.
_EARLIER_SHARE_SD, _EARLIER_GROWTH_SD = 0.5, 0.05


@dataclass(frozen=True, eq=False)
class Penalty:
    """weight · |matrix @ variables - centres|² / 2. One over the weight's root is its sd.

    The centres are zero, except in a bootstrap replicate.
    """

    variables: list[Any]
    matrix: sparse.csr_array
    weight: Any
    centres: list[Any]


class Priors:
    """Adds three sums to ``m``, with their mutable centres and weights.

    - ``priors``: those of the model file, and those on events before the window and on an
      estimated completeness. A varying parameter's prior holds ``level``, its average over
      time on the scale of its link.
    - ``vague``: a very weak normal prior on every unknown, centred on its guess.
    - ``roughness``: the ``penalties`` on curves, and on weekday effects under their series' names.
      With ``bending``, a pointwise curve is penalized by its second derivative, not its first.
    """

    def __init__(
        self, m: Any, discretization: Discretization, unknowns: Unknowns, bending: bool
    ) -> None:
        self._m, self._unknowns = m, unknowns
        links, parameters = discretization.links, discretization.model.parameters
        self._averages = {
            name: sparse.csr_array(matrix.mean(axis=0)[None])
            for name, matrix in discretization.node_bases.items()
        }
        m.level = pyo.Var(list(discretization.bases))
        m.level_definition = pyo.Constraint(m.level.index_set())
        for name, average in self._averages.items():
            [mean] = combinations(average, unknowns.coefficients[name])
            m.level_definition[name] = m.level[name] == mean
        self.internal = {**m.constant, **m.level}

        self._held = {name: prior for name in links if (prior := parameters[name].prior)}
        self._delayed = list(discretization.usual_growth)
        m.prior_centre, m.prior_precision = (_mutable(self._held) for _ in range(2))
        m.guess, m.vague_weight, m.usual_growth = map(_mutable, (links, links, self._delayed))
        terms = [
            prior.penalty(
                links[name].natural(self.internal[name], pyo),
                m.prior_centre[name],
                m.prior_precision[name],
                pyo,
            )
            for name, prior in self._held.items()
        ]
        for name in self._delayed:
            b = m.series[name]
            terms.append(((b.earlier_share - 1) / _EARLIER_SHARE_SD) ** 2 / 2)
            terms.append(((b.earlier_growth - m.usual_growth[name]) / _EARLIER_GROWTH_SD) ** 2 / 2)
        for b in (m.series[name] for name in discretization.revised):
            terms += [(b.revision[k] - b.revision_centre[k]) ** 2 / 2 for k in b.revision]
        m.priors = pyo.Expression(expr=pyo.quicksum(terms))

        terms = [m.vague_weight[n] * (u - m.guess[n]) ** 2 / 2 for n, u in self.internal.items()]
        for name, basis in discretization.bases.items():
            if basis.roughness is None:
                sd = _VAGUE_SD[links[name].scale]
                terms += [(each / sd) ** 2 / 2 for each in unknowns.coefficients[name]]
        m.vague = pyo.Expression(expr=pyo.quicksum(terms))
        self.sums = m.priors.expr, m.vague.expr
        self.penalties = self._add_penalties(discretization, bending)

    def load(self, discretization: Discretization) -> None:
        m, links, parameters = self._m, discretization.links, discretization.model.parameters
        priors = [prior for name in self._held if (prior := parameters[name].prior)]
        assign(m.prior_centre.values(), [prior.centre for prior in priors])
        assign(m.prior_precision.values(), [prior.precision for prior in priors])
        assign(m.guess.values(), [k.internal(parameters[n].nominal) for n, k in links.items()])
        self.release(links)
        for name, penalty in self.penalties.items():
            assign(penalty.centres, discretization.penalty_centres.get(name, 0.0))
        assign(m.usual_growth.values(), list(discretization.usual_growth.values()))

    def hold(self, names: Sequence[str]) -> None:
        """Keep these unknowns at their guesses, by making their vague priors very narrow."""
        assign([self._m.vague_weight[name] for name in names], _HELD_SD**-2)

    def release(self, links: Mapping[str, Link]) -> None:
        """Give these unknowns their vague priors again."""
        weights = [_VAGUE_SD[link.scale] ** -2 for link in links.values()]
        assign([self._m.vague_weight[name] for name in links], weights)

    def start(self, coefficients: Mapping[str, Floats]) -> None:
        levels = [(average @ coefficients[name][0])[0] for name, average in self._averages.items()]
        assign(self._m.level.values(), levels)

    def _add_penalties(self, discretization: Discretization, bending: bool) -> dict[str, Penalty]:
        m = self._m
        parts = {
            name: (self._unknowns.coefficients[name], basis.roughness)
            for name, basis in discretization.bases.items()
            if basis.roughness is not None
        }
        for name, basis in discretization.bases.items():
            if bending and (matrix := basis.bending) is not None:
                parts[name] = parts[name][0], matrix
        for name in discretization.weekdays:
            parts[name] = list(m.series[name].weekday.values()), sparse.eye_array(7, format="csr")
        m.penalty_weight = _mutable(parts)
        rows = [
            (name, row) for name, (_, matrix) in parts.items() for row in range(matrix.shape[0])
        ]
        m.penalty_centre = pyo.Param(rows, mutable=True, initialize=0.0)
        penalties = {
            name: Penalty(*part, m.penalty_weight[name], list(m.penalty_centre[name, :]))
            for name, part in parts.items()
        }
        m.roughness = pyo.Expression(
            expr=pyo.quicksum(
                each.weight * (difference - centre) ** 2 / 2
                for each in penalties.values()
                for difference, centre in zip(
                    combinations(each.matrix, each.variables), each.centres, strict=True
                )
            )
        )
        return penalties


def _mutable(names: Any) -> Any:
    return pyo.Param(list(names), mutable=True, initialize=1.0)
