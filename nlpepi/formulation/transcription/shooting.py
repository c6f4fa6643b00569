"""Single and multiple shooting, by the classical Runge-Kutta method.

The Pyomo model states each step as a constraint, so that users, intervals and profiles see the
same components as under collocation. Ipopt does not see them: the states inside a segment are
eliminated, and integrated afresh from the segment's start at every point that it tries. What it
does see are the parameters, the states that start each segment, and the expected reports.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from nlpepi.arrays import Flags, Floats
from nlpepi.formulation.blocks.unknowns import Unknowns
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.formulation.transcription.events import State
from nlpepi.formulation.transcription.log_states import LogStates
from nlpepi.formulation.transcription.runge_kutta import Shooter, runge_kutta, slopes_of
from nlpepi.model.scope import Scope
from nlpepi.solver.elimination import Elimination
from nlpepi.solver.program import Program


class SingleShooting(LogStates):
    """One segment: the whole path is integrated from the initial values."""

    def segment_length(self) -> int:
        """In elements."""
        return len(self._mesh.lengths)

    def steps(self, scope: Scope, unknowns: Unknowns) -> dict[str, list[Any]]:
        mesh, times = self._mesh, self._mesh.t.tolist()
        rows: dict[str, list[Any]] = {name: [] for name in self._model.compartments}
        for length, (first, *later) in zip(
            mesh.lengths.tolist(), mesh.elements.tolist(), strict=True
        ):
            start, slopes_at = self.state_at(first), partial(_slopes_at, unknowns, first)
            states = runge_kutta(start, slopes_at(0, start), length, slopes_at)
            for node, state in zip(later, states, strict=True):
                for name, people in state.items():
                    rows[name].append(self.equals(name, times[node], people))
        return rows

    def elimination(
        self, program: Program, paths_at: Callable[[Floats, Floats], Trajectory]
    ) -> Elimination:
        """The curves at the nodes, and then in order of time the states that start no segment."""
        m, mesh, shooter = self._m, self._mesh, Shooter(self._discretization)
        curves = program.columns(m.curve.values())
        curve_rows = program.rows(m.curve_definition.values())
        definitions = program.compile([row.expr.args[1] for row in m.curve_definition.values()])
        states, offsets = self.columns(program).T, program.places(m.offset.values())
        state_rows = program.rows(m.dynamics.values()).reshape(-1, len(mesh.t)).T
        inside = np.ones(len(mesh.t), dtype=bool)
        inside[mesh.elements[:: self.segment_length(), 0]] = False

        @np.errstate(all="ignore")
        def complete(x: Floats, p: Floats, eliminated: Flags) -> Floats:
            x = x.copy()
            x[curves] = np.where(eliminated[curves], definitions.values(x, p), x[curves])
            path = paths_at(x, p)
            people = shooter.path(path.paths.states[0], path.inputs[0], eliminated[states])
            x[states] = np.where(eliminated[states], np.log(people + p[offsets]), x[states])
            return x

        variables = np.r_[curves, states[inside].ravel()]
        return Elimination(variables, np.r_[curve_rows, state_rows[inside].ravel()], complete)


class MultipleShooting(SingleShooting):
    """About √n segments of √n elements each, which Ipopt must join."""

    def segment_length(self) -> int:
        return math.ceil(math.sqrt(len(self._mesh.lengths)))


def _slopes_at(unknowns: Unknowns, first: int, node: int, state: State) -> State:
    return slopes_of(unknowns.scope_in(first + node, state), state)
