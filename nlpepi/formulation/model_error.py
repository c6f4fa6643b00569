"""The Pyomo blocks of a path that may stray from both the model and the data, at a price."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.states import defects, initial_values
from nlpepi.formulation.unknowns import combinations
from nlpepi.model.dynamics import dynamics_of
from nlpepi.model.scope import Scope
from nlpepi.solver.program import assign


class Errors:
    """Fills the block ``b`` with ``cost`` = Σ weight · (residual / sd)² / 2, for a mutable ``sd``.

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
        b.sd = pyo.Param(mutable=True, initialize=1.0)
        if lifted:
            b.error = pyo.Var(list(residuals), initialize=0.0)
            b.definition = pyo.Constraint(b.error.index_set())
            for key, residual in residuals.items():
                b.definition[key] = residual == self.slack[key[0]] * (b.sd * b.error[key])
            errors = list(b.error.values())
        else:
            errors = [each / self.slack[key[0]] / b.sd for key, each in residuals.items()]
        b.cost = pyo.Expression(expr=pyo.quicksum(error**2 / 2 for error in errors))


class LooseStates:
    """Adds ``scaled_state[name, t]`` to ``m``: each compartment at each node, in ``unit`` people.

    They are not logarithms, since model error is counted in people and may empty a compartment.
    """

    def __init__(self, m: Any, layout: Layout, unit: float) -> None:
        self._m, self._model, self._mesh, self._unit = m, layout.model, layout.mesh, unit
        names, times = list(layout.model.compartments), layout.mesh.t.tolist()
        m.t = pyo.Set(initialize=times)
        # A bound on a value that an equation already holds at zero would leave no interior.
        m.scaled_state = pyo.Var(
            names,
            m.t,
            bounds=lambda _, n, t: (0 if t or layout.model.initial[n] == "rest" else None, None),
        )
        self.at_nodes = [{n: unit * m.scaled_state[n, t] for n in names} for t in times]

    def loosen(self, scopes: Sequence[Scope], weights: Mapping[str, float], lifted: bool) -> Errors:
        """Add ``initial[name]``, which holds exactly, and the block ``model_error``."""
        m, times, residuals = self._m, self._mesh.t.tolist(), {}
        m.initial = pyo.Constraint(list(self._model.compartments))
        for name, initial in initial_values(self._model, scopes[0]).items():
            values = [m.scaled_state[name, t] for t in times]
            slopes = [scope.derivative(name) / self._unit for scope in scopes]
            m.initial[name] = values[0] == initial / self._unit
            for t, defect in zip(times[1:], defects(self._mesh, values, slopes), strict=True):
                residuals[name, t] = defect
        m.model_error = pyo.Block()
        return Errors(m.model_error, residuals, weights, lifted)

    def conserve(self, errors: Errors) -> None:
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

    def start(self, states: Floats, inputs: Floats) -> None:
        """Set the variables from states (node, compartment) in people, at these parameters.

        A compartment that starts empty and that nothing enters is held at zero.
        """
        m, t, dynamics = self._m, self._mesh.t, dynamics_of(self._model)
        empty = dynamics.initial_state(inputs[0]) == 0
        for _ in self._model.compartments:
            slopes = dynamics.evaluate(t, np.where(empty, 0.0, states), inputs)[0]
            if not slopes[:, empty].any():
                break
            empty &= ~slopes.any(axis=0)
        m.scaled_state.unfix()
        assign(m.scaled_state.values(), np.where(empty, 0.0, states).T.ravel() / self._unit)
        for name in compress(self._model.compartments, empty):
            for time in t[1:].tolist():
                m.scaled_state[name, time].fix()


def misfits(b: Any, layout: Layout, name: str, rates: Sequence[Any]) -> dict[float, Any]:
    """Expected less ``observed[t]``, at each cell that is used, given the observable at the nodes.

    A delayed series also gets ``earlier_share`` and ``earlier_growth``, as in ``Reporting``.
    """
    periods, reporting = layout.periods[name], layout.reporting[name]
    used, ends = np.flatnonzero(periods.used), periods.ends[periods.used].tolist()
    b.observed = pyo.Param(ends, mutable=True, initialize=0.0)
    matrix, terms = reporting.sample, list(rates)
    if reporting.spread is not None:
        b.earlier_share, b.earlier_growth = pyo.Var(bounds=(0, None)), pyo.Var()
        [first] = combinations(reporting.sample[[0]], rates)
        days = reporting.earlier_days.tolist()
        terms[:0] = [b.earlier_share * pyo.exp(b.earlier_growth * day) * first for day in days]
        matrix = reporting.spread @ sparse.block_diag([sparse.eye_array(len(days)), matrix])
    reports = combinations(sparse.csr_array(matrix)[used], terms)
    return {t: report - b.observed[t] for t, report in zip(ends, reports, strict=True)}
