"""The process noise of each flow, as forces on the rows of a linearized program."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.linearization import Linearization
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.dynamics.process_noise import stoichiometry, variance_factors
from nlpepi.model.language.references import reached
from nlpepi.model.scope import Scope

_AT_ONCE = 48


class FlowErrors:
    """One standard normal error for each of the ``flows`` in each element of the mesh.

    Over a short time, a flow's count has a variance equal to its mean. The error moves the
    compartments that it joins, and so all that follows. A series that counts the flow also has the
    error *directly*.
    """

    def __init__(self, point: Linearization, flows: Sequence[str]) -> None:
        self._point, self.flows, path = point, flows, point.trajectory
        model, mesh = point.discretization.model, point.discretization.mesh
        rates = dynamics_of(model).evaluate(mesh.t, path.paths.states[0], path.inputs[0])[1]
        self._rates = dict(zip(model.flows, rates.T, strict=True))
        counts = [self._averages(np.abs(self._rates[name])) * mesh.lengths for name in flows]
        self._sds = np.sqrt(counts)
        self.count = self._sds.size
        self.log_states = point.problem.transcription.columns(point.problem.program).ravel()
        self._on_states, self._direct = self._state_forces(), self._report_forces()

    def effects(self, gradients: Floats | sparse.csc_array) -> tuple[Floats, Floats]:
        """(function, error): the whole effect on functions of the variables, and the direct one."""
        whole, direct = np.empty((2, self.count, gradients.shape[1]))
        for first in range(0, gradients.shape[1], _AT_ONCE):
            block = slice(first, first + _AT_ONCE)
            influence = self._point.definitions.influence(gradients[:, block])
            direct[:, block] = own = self._direct.T @ influence
            whole[:, block] = self._on_states.T @ influence + own
        return whole.T, direct.T

    def response(self, errors: Floats) -> Floats:
        """(variable, column): of the states, and of the reports that are expected from them."""
        return self._point.definitions.response(self._on_states, errors)

    def forces(self, errors: Floats) -> Floats:
        """(constraint, column): on the states."""
        return self._on_states @ errors

    def _averages(self, values: Floats) -> Floats:
        mesh = self._point.discretization.mesh
        return values[mesh.elements] @ mesh.scheme.weights[-1]

    def _state_forces(self) -> sparse.csr_array:
        """An error is spread evenly over its element, and collocated as the flow is."""
        point, discretization = self._point, self._point.discretization
        problem = point.problem
        rows, forces = problem.transcription.arrival_forces(problem.program, point.solution.x)
        # Superspreading makes the states vary more, but not the reports given the states.
        factors = np.sqrt(variance_factors(discretization.model, self.flows))
        changes = stoichiometry(discretization.model, self.flows) * factors[:, None]
        flow, compartment = np.nonzero(changes)
        forces = (
            forces[compartment] * (changes[flow, compartment, None] * self._sds[flow])[..., None]
        )
        errors = np.arange(self.count).reshape(self._sds.shape)[flow, :, None]
        return self._matrix(forces, rows[compartment], errors)

    def _report_forces(self) -> sparse.csr_array:
        point, discretization, path = (
            self._point,
            self._point.discretization,
            self._point.trajectory,
        )
        model, mesh, rows_of = discretization.model, discretization.mesh, point.problem.program.rows
        given = {"t": mesh.t, **self._rates} | dict(
            zip(model.inputs, path.inputs[0].T, strict=True)
        )
        given |= dict(zip(model.compartments, path.paths.states[0].T, strict=True))
        total = self._matrix(np.zeros(0), np.zeros(0, int), np.zeros(0, int))
        for name, cells in discretization.periods.items():
            if cells.level or cells.tested:
                continue
            block = point.problem.series[name].block
            if discretization.reporting[name].delay:
                rows = rows_of(block.events.values())
                overlap = mesh.shares(np.arange(0.0, len(rows)), np.arange(len(rows)) + 1.0).tocoo()
            else:
                rows = rows_of(block.reporting.values())
                overlap = mesh.shares(cells.starts, cells.ends).tocoo()
            # Only the flows that the series names: one flow's formula may be written in another.
            for flow in reached(model, [name], not_into=model.flows) & set(self.flows):
                step, place = 1e-6 * (np.abs(self._rates[flow]) + 1), self.flows.index(flow)
                more = Scope(model, given | {flow: given[flow] + step}, np)[name]
                sizes = self._averages((more - path.rates[name][0]) / step) * self._sds[place]
                errors = place * len(mesh.lengths) + overlap.col
                total += self._matrix(overlap.data * sizes[overlap.col], rows[overlap.row], errors)
        return total

    def _matrix(self, *entries: Floats | Integers) -> sparse.csr_array:
        """From forces, their rows and their errors."""
        forces, *places = (each.ravel() for each in np.broadcast_arrays(*entries))
        shape = len(self._point.solution.multipliers), self.count
        return sparse.csr_array((forces, tuple(places)), shape=shape)
