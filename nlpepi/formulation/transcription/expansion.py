"""The Pyomo block of compartments that are expanded in a basis, with the ODE as a penalty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.errors import InputError, suggest
from nlpepi.formulation.blocks.unknowns import Unknowns, combinations, entries_by_name
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.formulation.transcription.base import Transcription, initial_values, steady_start
from nlpepi.formulation.transcription.events import states_after_events
from nlpepi.formulation.transcription.log_states import LogStates
from nlpepi.formulation.transcription.state_basis import state_basis
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.scope import Scope
from nlpepi.solver.expressions.templates import repeat
from nlpepi.solver.factorization import Condensed
from nlpepi.solver.program import Program, assign
from nlpepi.solver.tangent import Definitions

# No compartment is held more tightly than this share of the loosest one's tolerance.
_SLOWEST = 0.01
# This keeps a free initial value that nothing depends on from drifting, and moves no other.
_VAGUE_SD = 100.0
# The share of the population that the model's error may create or lose.
_IMBALANCE = 1e-4


@dataclass(frozen=True)
class Expansion:
    """Dynamics as a penalty on expanded states. The fields are as in ``PredictorCorrector``."""

    states: Literal["log", "linear"]
    terms: int | None
    pieces: int | None
    imposed: tuple[str, ...]
    remainder: str | None
    nonnegative: bool

    def __call__(self, m: Any, discretization: Discretization) -> ExpandedStates:
        names = tuple(discretization.model.compartments)
        for option, given in {"initial": self.imposed, "remainder": [self.remainder]}.items():
            for name in (name for name in given if name is not None and name not in names):
                cause = f"{option} names '{name}', which is not a compartment."
                raise InputError(cause, suggest(name, names))
        if self.remainder and discretization.model.population is None:
            raise InputError(
                f"{self.remainder} cannot be the remainder of a model that has no population.",
                "Declare one in the model file, or leave out the option remainder.",
            )
        return ExpandedStates(m, discretization, self)


class _Logarithms(LogStates):
    """z = log(x + offset)."""

    def internal(self, name: str, people: Any) -> Any:
        return pyo.log(people + self._m.offset[name])

    def divisor(self, name: str) -> Any:
        """dx/dz, at all nodes."""
        return pyo.exp(self.logs[name])

    def divisors(self, states: Floats) -> Floats:
        return np.maximum(states, 0) + [offset.value for offset in self.scales.values()]

    def empty(self, name: str) -> float | None:
        """The z of a compartment with nobody in it."""
        offset = self.scales[name].value
        return float(np.log(offset)) if offset > 0 else None

    def people(self, values: Floats, scales: Floats) -> Floats:
        # Next to an empty start, the expansion's error may dip below the offset.
        return np.maximum(super().people(values, scales), 0)


class _Shares:
    """z = x / peak. Adds ``share[name, t]`` and ``peak[name]`` to ``m``."""

    def __init__(self, m: Any, discretization: Discretization) -> None:
        names, times = list(discretization.model.compartments), discretization.mesh.t.tolist()
        m.t = pyo.Set(initialize=times)
        m.peak, m.share = pyo.Param(names, mutable=True, initialize=1.0), pyo.Var(names, m.t)
        self.variables, self.scales = m.share, m.peak
        self.states = {
            n: repeat(m.peak[n] * z, z.size) for n, z in entries_by_name(m.share).items()
        }

    def internal(self, name: str, people: Any) -> Any:
        return people / self.scales[name]

    def divisor(self, name: str) -> Any:
        return self.scales[name]

    def divisors(self, states: Floats) -> Floats:
        return np.array([peak.value for peak in self.scales.values()])

    def empty(self, name: str) -> float:
        return 0.0

    def people(self, values: Floats, scales: Floats) -> Floats:
        return values * scales

    def start(self, trajectory: Trajectory) -> None:
        states = trajectory.paths.states[0]
        peaks = np.abs(states).max(axis=0)
        peaks = np.maximum(peaks, 1e-9 * peaks.max())
        assign(self.scales.values(), peaks)
        assign(self.variables.values(), (states / peaks).T.ravel())


class ExpandedStates(Transcription):
    """Equation (3.8) of Luo et al., and their operator G. With z a compartment's logarithm or its
    share of its peak, and u its ``state_coefficient``, this adds to ``m``:

    - ``expansion[name, t]``: z(t) = Σⱼ uⱼ Bⱼ(t), or for the remainder, the population's balance.
    - ``dynamics[name, i]``: G = Σⱼ uⱼ B'ⱼ - dz/dt of the model = tolerance · ``defect`` / √days at
      each point. Half the sum of the squared defects is then ½ ∫ (G / tolerance)² dt, and the
      program stays well conditioned however small the ``tolerance`` is.
    - ``conservation[t]``: the same for the population's ``imbalance`` at the end of each piece,
      unless a remainder keeps it exactly. ``ode_penalty`` adds up both kinds of square.
    - ``start[name]``: the initial values that are imposed.
    - ``event[name, j]``: the same for the value with which a piece begins after an event.
    """

    reduction = Condensed

    def __init__(self, m: Any, discretization: Discretization, form: Expansion) -> None:
        self._m, self._model, self._form = m, discretization.model, form
        self._times = discretization.mesh.t.tolist()
        self._nodal = (_Logarithms if form.states == "log" else _Shares)(m, discretization)
        self.states = self._nodal.states
        self.variables, self.scales = self._nodal.variables, self._nodal.scales
        self._discretization, mesh = discretization, discretization.mesh
        # An event's element is a piece of its own, across which the states are discontinuous.
        cuts = [
            *discretization.discontinuities,
            *(mesh.edges[k + 1] for k in discretization.events),
        ]
        self.basis = state_basis(mesh, cuts, form.terms, form.pieces)
        self.terms = self.basis.sizes[-1]

        self._names = names = [n for n in discretization.model.compartments if n != form.remainder]
        self._places = [list(discretization.model.compartments).index(name) for name in names]
        m.state_coefficient = pyo.Var(names, range(len(self.basis.degrees)), initialize=0.0)
        m.defect = pyo.Var(names, range(len(self.basis.nodes)), initialize=0.0)
        m.tolerance = pyo.Param(names, mutable=True, initialize=1.0)
        self._turnover: Floats = np.ones(len(names))
        self._divisors: Floats = np.ones(len(names))
        self._allowed = 1.0, False

    def constrain(self, scope: Scope, unknowns: Unknowns) -> None:
        m, basis, times, z = self._m, self.basis, self._times, self.variables
        m.expansion, m.dynamics = (
            pyo.Constraint(z.index_set()),
            pyo.Constraint(m.defect.index_set()),
        )
        points = list(zip(basis.nodes.tolist(), (basis.days**-0.5).tolist(), strict=True))
        for name in self._names:
            u = [m.state_coefficient[name, j] for j in range(len(basis.degrees))]
            for t, value in zip(times, combinations(basis.values, u), strict=True):
                m.expansion[name, t] = z[name, t] == value
            rates = repeat(scope.derivative(name) / self._nodal.divisor(name), len(times)).entries()
            for i, slope in enumerate(combinations(basis.slopes, u)):
                node, factor = points[i]
                allowed = m.tolerance[name] * m.defect[name, i]
                m.dynamics[name, i] = slope - rates[node] == factor * allowed
        if rest := self._form.remainder:
            balances = repeat(self._balance(rest, scope), len(times)).entries()
            for t, balance in zip(times, balances, strict=True):
                m.expansion[rest, t] = z[rest, t] == balance
        self._add_conservation(scope)
        self._add_start(unknowns.scope_in(0, self.state_at(0)))
        self._add_events(unknowns)
        vague = ((u - m.first_start[n]) ** 2 / 2 for n, u in self.free_starts.items())
        squares = pyo.quicksum(defect**2 / 2 for defect in self.defects)
        m.ode_penalty = pyo.Expression(expr=squares + pyo.quicksum(vague) / _VAGUE_SD**2)

    @property
    def independent(self) -> list[Any]:
        m = self._m
        given = {*((name, 0) for name in m.start), *m.event}
        return [u for key, u in m.state_coefficient.items() if key not in given]

    def people(self, values: Floats, scales: Floats) -> Floats:
        return self._nodal.people(values, scales)

    def tangent(self, program: Program, definitions: Definitions) -> Floats:
        """How every variable moves with θ and the free initial values, if u then keeps to the ODE.

        The states' own freedom is left out, as befits a small tolerance.
        """
        dependent, defining, bounds = (
            definitions.dependent,
            definitions.defining,
            definitions.bounds,
        )
        movable = np.flatnonzero(bounds.lower < bounds.upper)
        u = np.setdiff1d(
            program.columns(self.independent), program.columns(self.free_starts.values())
        )
        following = np.union1d(dependent, np.intersect1d(u, movable))
        given = np.setdiff1d(movable, following)
        rows = (definitions.jacobian[defining] * bounds.row_scale[defining, None]).tocsr()
        curvature = np.isin(following, program.columns(self.defects)).astype(float)
        places = np.searchsorted(following, dependent), np.arange(len(defining))
        factor = Condensed(sparse.diags_array(curvature, format="csr"), rows[:, following], *places)
        right = np.vstack([np.zeros((len(following), len(given))), -rows[:, given].toarray()])
        basis = np.zeros((len(bounds.lower), len(given)))
        basis[following] = factor.solve(right)[: len(following)] if len(given) else 0.0
        basis[given, np.arange(len(given))] = 1.0
        return basis

    def resize(self, terms: int) -> None:
        """Use this many terms on each piece, and hold the others at zero."""
        self.terms, spare = terms, (self.basis.degrees >= terms).tolist()
        for (_, j), u in self._m.state_coefficient.items():
            if spare[j]:
                u.fix(0.0)
            else:
                u.unfix()

    def start(self, trajectory: Trajectory, least_scales: Floats | float = 0.0) -> None:
        """Fit the expansions to the first path, and take each compartment's scales from it."""
        m, states, nodal = self._m, trajectory.paths.states[0], self._nodal
        nodal.start(trajectory)
        nodes = np.array([z.value for z in self.variables.values()]).reshape(states.T.shape)
        coefficients = self.basis.project(nodes[self._places].T, self.terms)
        assign(m.state_coefficient.values(), coefficients.T.ravel())
        assign(m.first_start.values(), [u.value for u in self.free_starts.values()])
        assign(self.defects, 0.0)
        if self._form.nonnegative:
            self._keep_nonnegative()

        flows = dynamics_of(self._model).evaluate(self._times, states, trajectory.inputs[0])[1]
        touches = [
            [name in (flow.source, flow.target) for name in self._model.compartments]
            for flow in self._model.flows.values()
        ]
        divisors = np.broadcast_to(nodal.divisors(states), states.shape)
        turnover = np.nan_to_num(np.sqrt(np.mean((np.abs(flows) @ touches / divisors) ** 2, 0)))
        self._turnover = np.maximum(turnover, _SLOWEST * (turnover.max() or 1.0))[self._places]
        self._divisors = divisors[0, self._places]
        self.allow(self._allowed[0], in_people=self._allowed[1])

    def allow(self, error: float, *, in_people: bool = False) -> None:
        """Let each ODE be out by this share of the usual flow through its compartment.

        For linear states, the error may be a number of people a day instead.
        """
        self._allowed = error, in_people
        scales = 1 / self._divisors if in_people else self._turnover
        assign(self._m.tolerance.values(), error * scales)

    def _balance(self, name: str, scope: Scope) -> Any:
        """The z at which the compartments add up to the population."""
        assert self._model.population is not None
        others = sum(scope[other] for other in self._model.compartments if other != name)
        return self._nodal.internal(name, scope.of(self._model.population) - others)

    def _add_conservation(self, scope: Scope) -> None:
        m, population = self._m, self._model.population
        ends = [] if population is None or self._form.remainder else self.basis.ends.tolist()
        m.imbalance = pyo.Var([self._times[node] for node in ends], initialize=0.0)
        m.conservation = pyo.Constraint(m.imbalance.index_set())
        for node, (t, imbalance) in zip(ends, m.imbalance.items(), strict=True):
            assert population is not None
            share = repeat(sum(self.states.values()) / scope.of(population), len(self._times))
            m.conservation[t] = share.at(node) == 1 + _IMBALANCE * imbalance
        self.defects = [*m.defect.values(), *m.imbalance.values()]

    def _add_start(self, scope: Scope) -> None:
        m, model, form = self._m, self._model, self._form
        given = initial_values(model, scope)
        values = {n: self._nodal.internal(n, given[n]) for n in self._names if n in form.imposed}
        free = [name for name in self._names if name not in values]
        if free and model.population is not None and not form.remainder:
            rest = next((name for name in free if model.initial[name] == "rest"), free[0])
            values[rest] = self._balance(rest, scope)
        steady = steady_start(model, scope, lambda n: scope[n] + 1e-6)
        rows = {n: steady.get(n, m.state_coefficient[n, 0] == values[n]) for n in values}
        if steady and free:
            cause = "An equilibrium ties all the initial values together, so none can be left free."
            raise InputError(cause, "Leave out the option initial.")
        m.start = pyo.Constraint(list(values), rule=lambda _, name: rows[name])
        self.free_starts = {n: m.state_coefficient[n, 0] for n in free if n not in values}
        m.first_start = pyo.Param(list(self.free_starts), mutable=True, initialize=0.0)

    def _add_events(self, unknowns: Unknowns) -> None:
        m = self._m
        m.event = pyo.Constraint(pyo.Any)
        after_event = states_after_events(self._discretization, unknowns, self.state_at)
        for j, node in enumerate(self.basis.ends.tolist(), 1):
            for name in self._names if node in after_event else ():
                after = self._nodal.internal(name, after_event[node][name])
                m.event[name, j] = m.state_coefficient[name, j] == after

    def _keep_nonnegative(self) -> None:
        """A logarithm needs a bound only if its offset can be spent on a negative start."""
        form = self._form
        for (name, t), z in self.variables.items():
            if name not in form.imposed or name == form.remainder or (form.states != "log" and t):
                z.setlb(self._nodal.empty(name))
