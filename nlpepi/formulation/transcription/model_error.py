"""The Pyomo blocks of a path whose errors against the model and the data are both penalized."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo

from nlpepi.arrays import Floats
from nlpepi.formulation.blocks.unknowns import Unknowns, entries_by_name
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.formulation.transcription.base import Transcription, initial_values, steady_start
from nlpepi.formulation.transcription.collocation import defects
from nlpepi.formulation.transcription.events import states_after_events
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.scope import Scope
from nlpepi.solver.expressions.templates import repeat
from nlpepi.solver.program import assign


class Errors:
    """Fills the block ``b`` with ``cost`` = Σ weight · (residual / sd)² / 2.

    ``sd`` is an Expression, which the method defines in terms of its own Params.

    Lifted, each residual has a variable ``error``, with residual = sd · error / √weight, and the
    cost is Σ error² / 2. The minimum is the same, but a huge weight then makes a constraint exact
    instead of making the objective steep. ``weights`` go by the first part of each key.
    """

    def __init__(
        self,
        b: Any,
        residuals: Mapping[tuple[str, float], Any],
        weights: Mapping[str, float],
        lifted: bool,
    ) -> None:
        self.block, self.lifted = b, lifted
        self.slack = {name: weight**-0.5 for name, weight in weights.items()}
        b.sd = pyo.Expression(expr=1.0)
        if lifted:
            b.error = pyo.Var(list(residuals), initialize=0.0)
            b.definition = pyo.Constraint(b.error.index_set())
            for key, residual in residuals.items():
                b.definition[key] = residual == self.slack[key[0]] * (b.sd * b.error[key])
            errors = list(b.error.values())
        else:
            errors = [each / self.slack[key[0]] / b.sd for key, each in residuals.items()]
        b.cost = pyo.Expression(expr=pyo.quicksum(error**2 / 2 for error in errors))


@dataclass(frozen=True)
class ModelError:
    """Dynamics as a penalty on the defects of the collocation.

    ``unit`` is the people in one unit of the variables, and ``weights`` are those of the
    compartments, relative to the largest. ``lifted`` is as in ``Errors``.
    """

    unit: float
    weights: tuple[tuple[str, float], ...]
    conserved: bool
    lifted: bool

    def __call__(self, m: Any, discretization: Discretization) -> LooseStates:
        return LooseStates(m, discretization, self)


class LooseStates(Transcription):
    """Adds ``scaled_state[name, t]`` to ``m``: each compartment at each node, in ``unit`` people.

    They are not logarithms, since model error is counted in people and may empty a compartment.
    """

    reduction = None

    def __init__(self, m: Any, discretization: Discretization, form: ModelError) -> None:
        self._m, self._discretization, self._form = m, discretization, form
        self._model, self._mesh = discretization.model, discretization.mesh
        self._unit, self._emptied = form.unit, list[Any]()
        names, times = list(discretization.model.compartments), discretization.mesh.t.tolist()
        m.t = pyo.Set(initialize=times)
        # A bound on a value that an equation already holds at zero would leave no interior.
        m.scaled_state = pyo.Var(
            names,
            m.t,
            bounds=lambda _, n, t: (
                0 if t or discretization.model.initial[n] == "rest" else None,
                None,
            ),
        )
        self._scaled = entries_by_name(m.scaled_state)
        self.states = {name: repeat(form.unit * x, x.size) for name, x in self._scaled.items()}
        self.variables, self.scales = m.scaled_state, {}

    def people(self, values: Floats, scales: Floats) -> Floats:
        return values * self._unit

    def constrain(self, scope: Scope, unknowns: Unknowns) -> None:
        """Add ``initial[name]``, which holds exactly, and the block ``model_error``."""
        m, times, residuals = self._m, self._mesh.t.tolist(), {}
        m.initial = pyo.Constraint(list(self._model.compartments))
        start = unknowns.scope_in(0, self.state_at(0))
        steady = steady_start(self._model, start, lambda n: start[n] + 1e-6 * self._unit)
        after_event = states_after_events(self._discretization, unknowns, self.state_at)
        for name, initial in initial_values(self._model, start).items():
            values = self._scaled[name]
            slopes = repeat(scope.derivative(name) / self._unit, len(times))
            m.initial[name] = steady.get(name, values.at(0) == initial / self._unit)
            for t, defect in zip(times[1:], defects(self._mesh, values, slopes), strict=True):
                residuals[name, t] = defect
            for node, after in after_event.items():
                residuals[name, times[node]] = values.at(node) - after[name] / self._unit
        m.model_error = pyo.Block()
        errors = Errors(m.model_error, residuals, dict(self._form.weights), self._form.lifted)
        if self._form.conserved:
            self._conserve(errors)

    def _conserve(self, errors: Errors) -> None:
        """Add ``conservation[t]``: the compartments keep the total with which they start.

        The flows already keep it, so it is enough that the errors cancel. Summing the states
        instead would all but repeat the lifted constraints once the errors are small.
        """
        m, names, times = self._m, list(self._model.compartments), self._mesh.t.tolist()
        m.conservation = pyo.Constraint(times[1:])
        for before, t in pairwise(times):
            gains = (
                errors.slack[n] * errors.block.error[n, t]
                if errors.lifted
                else m.scaled_state[n, t] - m.scaled_state[n, before]
                for n in names
            )
            m.conservation[t] = pyo.quicksum(gains) == 0

    def start(self, trajectory: Trajectory, least_scales: Floats | float = 0.0) -> None:
        """A compartment that starts empty and that nothing enters is held at zero."""
        states, inputs = trajectory.paths.states[0], trajectory.inputs[0]
        m, t, dynamics = self._m, self._mesh.t, dynamics_of(self._model)
        entered = {move.target for event in self._model.events.values() for move in event.moves}
        empty = dynamics.initial_state(inputs[0]) == 0
        empty &= [name not in entered for name in self._model.compartments]
        for _ in self._model.compartments:
            slopes = dynamics.evaluate(t, np.where(empty, 0.0, states), inputs)[0]
            if not slopes[:, empty].any():
                break
            empty &= ~slopes.any(axis=0)
        for variable in self._emptied:
            variable.unfix()
        assign(m.scaled_state.values(), np.where(empty, 0.0, states).T.ravel() / self._unit)
        names = compress(self._model.compartments, empty)
        self._emptied = [m.scaled_state[name, time] for name in names for time in t[1:].tolist()]
        for variable in self._emptied:
            variable.fix()
