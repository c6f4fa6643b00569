"""Compartments as logarithms, with one constraint for each at each node."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.core as pyo

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.blocks.unknowns import Unknowns, constraints, entries_by_name
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.formulation.transcription.base import Transcription, initial_values, steady_start
from nlpepi.formulation.transcription.events import states_after_events
from nlpepi.model.scope import Scope
from nlpepi.solver.expressions.templates import repeat
from nlpepi.solver.program import Program, assign

# The factor by which a compartment may rise in one element, for its logarithm to be smooth.
_STEEPEST = 10.0
# An offset suits a path while the first state plus it is within these factors of what is wanted.
_TOO_SMALL, _TOO_LARGE = 0.5, 1000.0


class LogStates(Transcription):
    """Adds ``log_state[name, t]`` = log(state + offset) to ``m``.

    Logarithms make growth a straight line and every compartment equally scaled. The offset is
    zero unless a compartment starts empty or nearly so, where its logarithm would be too steep.
    A subclass supplies the ``steps`` from node to node.
    """

    exact = True

    def __init__(self, m: Any, discretization: Discretization) -> None:
        self._m, self._model, self._mesh = m, discretization.model, discretization.mesh
        self._discretization = discretization
        names, times = list(discretization.model.compartments), discretization.mesh.t.tolist()
        m.t = pyo.Set(initialize=times)
        m.offset = pyo.Param(names, mutable=True, initialize=0.0)
        m.log_state = pyo.Var(names, m.t)
        self.logs = entries_by_name(m.log_state)
        self.states = {n: repeat(pyo.exp(z) - m.offset[n], z.size) for n, z in self.logs.items()}
        self.variables, self.scales = m.log_state, m.offset

    def steps(self, scope: Scope, unknowns: Unknowns) -> dict[str, list[Any]]:
        """For each compartment, the constraint that gives it at each node after the first."""
        raise NotImplementedError

    def constrain(self, scope: Scope, unknowns: Unknowns) -> None:
        """Add ``dynamics[name, t]``: the initial value at t = 0, and then the steps and events."""
        m, times, rows = self._m, self._mesh.t.tolist(), dict[Any, Any]()
        start = unknowns.scope_in(0, self.state_at(0))
        steady = steady_start(self._model, start, lambda n: pyo.exp(self.logs[n].at(0)))
        steps = self.steps(scope, unknowns)
        after_event = states_after_events(self._discretization, unknowns, self.state_at)
        for name, initial in initial_values(self._model, start).items():
            own = [steady.get(name, self.equals(name, times[0], initial)), *steps[name]]
            for node, after in after_event.items():
                own[node] = self.equals(name, times[node], after[name])
            rows |= {(name, t): row for t, row in zip(times, own, strict=True)}
        m.dynamics = constraints(m.log_state.index_set(), rows)

    def equals(self, name: str, t: float, people: Any) -> Any:
        """The constraint that a compartment holds this many people at a node."""
        return self._m.log_state[name, t] == pyo.log(people + self._m.offset[name])

    def people(self, values: Floats, scales: Floats) -> Floats:
        return np.exp(values) - scales

    def offsets(self, states: Floats) -> Floats:
        """Those that suit states (node, compartment) in people."""
        soon = states[self._mesh.t <= max(2.0, self._mesh.edges[1])].max(axis=0)
        peak = states.max(axis=0)
        offsets = np.maximum(2 * soon - 4 * states[0], 0)
        floor = np.where(peak > 0, np.minimum(1e-4 * peak, 1.0), 1.0)
        offsets = np.where(states.min(axis=0) < 1e-6 * floor, np.maximum(offsets, floor), offsets)
        # One that begins to fill later, as when vaccination starts, is just as steep there.
        edges = states[self._mesh.node_at(self._mesh.edges)]
        before, after = edges[:-1], edges[1:]
        steep = after + offsets > _STEEPEST * (before + offsets)
        return np.maximum(offsets, np.where(steep, 4 * after, 0).max(axis=0))

    def start(self, trajectory: Trajectory, least_scales: Floats | float = 0.0) -> None:
        states = np.maximum(trajectory.paths.states[0], 0)
        offsets = np.maximum(self.offsets(states), least_scales)
        assign(self._m.offset.values(), offsets)
        assign(self._m.log_state.values(), np.log(states + offsets).T.ravel())

    def arrival_forces(self, program: Program, x: Floats) -> tuple[Integers, Floats]:
        mesh = self._mesh
        rows = program.rows(self._m.dynamics.values()).reshape(-1, len(mesh.t))
        per_person = np.exp(-x[self.columns(program)])
        forces = per_person[:, mesh.elements] @ np.transpose(mesh.scheme.weights)
        return rows[:, mesh.elements[:, 1:]], forces

    def rescaled(self, program: Program, states: Floats, p: Floats) -> Floats:
        """A compartment that has come to start nearly empty would be integrated so badly under its
        old offset that the error would pass for evidence in the data. An offset that is too large
        only costs digits, and it keeps a flat ridge from leading back to where the error is."""
        states, places = np.maximum(states, 0), program.places(self.scales.values())
        wanted, p = self.offsets(states), p.copy()
        old, new = states[0] + p[places], states[0] + wanted
        unsuited = (old < _TOO_SMALL * new) | (old > _TOO_LARGE * new)
        p[places[unsuited]] = wanted[unsuited]
        return p

    def same_path(self, program: Program, x: Floats, p: Floats, new_p: Floats) -> Floats:
        places, x = program.places(self.scales.values()), x.copy()
        changed = new_p[places] != p[places]
        if changed.any():
            logs, offsets = self.columns(program)[changed], places[changed, None]
            states = np.maximum(np.exp(x[logs]) - p[offsets], 1e-300)
            x[logs] = np.log(states + new_p[offsets])
        return x
