"""Direct collocation: every state at every node is a variable, tied by an implicit scheme."""

from __future__ import annotations

from typing import Any

import pyomo.core as pyo

from nlpepi.formulation.blocks.unknowns import Unknowns
from nlpepi.formulation.grid.mesh import Mesh
from nlpepi.formulation.transcription.log_states import LogStates
from nlpepi.model.scope import Scope
from nlpepi.solver.expressions.templates import Each, repeat


class Collocation(LogStates):
    """The logarithms of the compartments have a zero defect at each node after the first."""

    def steps(self, scope: Scope, unknowns: Unknowns) -> dict[str, list[Any]]:
        steps = {}
        for name, logs in self.logs.items():
            slopes = repeat(scope.derivative(name) / pyo.exp(logs), logs.size)
            steps[name] = [defect == 0 for defect in defects(self._mesh, logs, slopes)]
        return steps


def defects(mesh: Mesh, values: Each, slopes: Each) -> list[Any]:
    """x(tᵢ) - x(t₀) - h Σⱼ aᵢⱼ f(tⱼ) at each node after the first, t₀ starting its element."""
    nodes, by_position = mesh.elements.T, []
    for own, weights in zip(nodes[1:], mesh.scheme.weights, strict=True):
        pairs = zip(weights, nodes, strict=True)
        rise = sum(Each(mesh.lengths * a) * slopes.take(other) for a, other in pairs if a)
        defect = repeat(values.take(own) - values.take(nodes[0]) - rise, len(own))
        by_position.append(defect.entries())
    return [defect for element in zip(*by_position, strict=True) for defect in element]
