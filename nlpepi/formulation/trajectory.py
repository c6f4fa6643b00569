"""What a solved path implies: its curves, its expected reports, its distance from the ODE."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nlpepi.arrays import Flags, Floats, Integers
from nlpepi.errors import SolveError
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.grid.reporting import Reporting
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.dynamics.events import schedule
from nlpepi.model.dynamics.smoothing import PULSE_SD, STEP_WIDTH
from nlpepi.model.dynamics.switches import is_known, step_times, timing
from nlpepi.model.observation.delay import delay_shares
from nlpepi.model.reproduction.incidence import NEW_INFECTIONS, SHARE_INFECTED, uses
from nlpepi.model.scope import Scope
from nlpepi.model.spec import Model
from nlpepi.simulation.integrators import precise
from nlpepi.simulation.simulator import Simulator

# Over years, an integration drifts off any path by amplifying rounding, so it starts afresh.
_RESTART_DAYS = 200


@dataclass(frozen=True, eq=False)
class Paths:
    """Values of the unknowns, as numbers. The first axis of every array counts the draws.

    ``states`` is (draw, node, compartment), in people. ``values`` holds constants in their own
    units; a fixed one that is left out has the model's value. ``coefficients`` are on the scale of
    each link. ``history`` is as in ``Delay``, and ``weekday`` holds seven factors, indexed by the
    model's time modulo 7. ``revisions`` are as in ``Observations``. ``shifts`` (draw, node) are
    what changepoints add to a curve, on the scale of its link. A start says where it came from,
    as its ``origin``.
    """

    states: Floats
    values: Mapping[str, Floats]
    coefficients: Mapping[str, Floats]
    history: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)
    weekday: Mapping[str, Floats] = field(default_factory=dict)
    revisions: Mapping[str, Floats] = field(default_factory=dict)
    origin: str = ""
    shifts: Mapping[str, Floats] = field(default_factory=dict)


class Trajectory:
    """The model evaluated along paths. Every result has a row for each draw."""

    def __init__(self, discretization: Discretization, paths: Paths) -> None:
        self.discretization, self.paths = discretization, paths
        model, (draws, nodes, _) = discretization.model, paths.states.shape
        self._dynamics = dynamics_of(model)
        # Each input lies together in memory, as the model's functions read it.
        self.inputs = np.empty((len(model.inputs), draws, nodes)).transpose(1, 2, 0)
        for place, (name, nominal) in enumerate(zip(model.inputs, model.nominal, strict=True)):
            if name in discretization.bases:
                curve = (discretization.node_bases[name] @ paths.coefficients[name].T).T
                curve = curve + paths.shifts.get(name, 0)
                self.inputs[..., place] = discretization.links[name].natural(curve)
            elif name in model.columns:
                self.inputs[..., place] = discretization.node_inputs[:, place]
            else:
                self.inputs[..., place] = np.reshape(paths.values.get(name, nominal), (-1, 1))

    @cached_property
    def constants(self) -> Scope:
        """Whatever does not change with time, with a value for each draw."""
        model = self.discretization.model
        return Scope(model, dict(zip(model.inputs, self.inputs[:, 0].T, strict=True)), np)

    @cached_property
    def rates(self) -> dict[str, Floats]:
        """Each observable at the nodes, before any delay."""
        values = self._dynamics.observe(
            *_flat(self.discretization.mesh.t, self.paths.states, self.inputs)
        )
        by_name = values.reshape(*self.inputs.shape[:2], -1).transpose(2, 0, 1)
        return dict(zip(self.discretization.model.observables, by_name, strict=True))

    @cached_property
    def _at_times(self) -> tuple[Floats, Floats]:
        """The states and the inputs, as (draw, time, quantity), at t = 0 and the curves' times."""
        discretization, paths = self.discretization, self.paths
        sampling, model = discretization.at_times, discretization.model
        if sampling.nnz == sampling.shape[0]:
            return _at(paths.states, sampling.indices), _at(self.inputs, sampling.indices)

        states = np.stack([sampling @ path for path in paths.states])
        # Next to an empty compartment, a polynomial may dip below zero.
        states = np.maximum(states, np.minimum(paths.states.min(axis=1, keepdims=True), 0))
        inputs = np.repeat(self.inputs[:, :1], sampling.shape[0], axis=1)
        columns = [model.inputs.index(name) for name in model.columns]
        inputs[..., columns] = model.nominal_at(np.r_[0.0, discretization.times])[:, columns]
        for name, basis in discretization.time_bases.items():
            curve = paths.coefficients[name] @ basis.T
            if name in paths.shifts:
                curve = curve + paths.shifts[name] @ sampling.T
            inputs[..., model.inputs.index(name)] = discretization.links[name].natural(curve)
        return states, inputs

    @cached_property
    def curves(self) -> dict[str, Floats]:
        """Compartments, varying parameters, Re, observables and what the model derives."""
        discretization, model = self.discretization, self.discretization.model
        times = discretization.times
        states, inputs = (each[:, 1:] for each in self._at_times)
        found: dict[str, Floats] = {}
        for place, whole in enumerate(model.whole_compartments.values()):
            found[whole] = found.get(whole, 0) + states[..., place]
        found |= {name: inputs[..., model.inputs.index(name)] for name in discretization.bases}
        # These take no part in the program, so they have the model's own sharp switches.
        exact = dynamics_of(discretization.stated)
        point = _flat(times, states, inputs[..., : len(discretization.stated.inputs)])
        for name, strain in model.reproduction_numbers.items():
            found[name] = exact.reproduction_number(*point, strain).reshape(-1, len(times))
        for name, reporting in discretization.curve_reporting.items():
            found[name] = self._totals(name, reporting) * self._weekday(name, discretization.times)
        if derived := discretization.derived[1]:
            values = exact.values_of(derived, *point).T.reshape(len(derived), -1, len(times))
            found |= dict(zip(derived, values, strict=True))
        if NEW_INFECTIONS in found:
            growth = exact.growth_rate(*point, found["Re"].ravel()).reshape(-1, len(times))
            found |= self._incidence(found.pop(NEW_INFECTIONS), growth)
        return found

    def _incidence(self, infections: Floats, growth: Floats) -> dict[str, Floats]:
        discretization = self.discretization
        totals = (discretization.between_times @ self.rates[NEW_INFECTIONS].T).T
        found = {"infections": infections, "growth_rate": growth}
        if discretization.model.population is not None:
            people = np.reshape(self.constants.of(discretization.model.population), (-1, 1))
            found[SHARE_INFECTED] = totals.cumsum(axis=1) / people
        return {
            name: values for name, values in found.items() if not uses(discretization.stated, name)
        }

    @cached_property
    @np.errstate(all="ignore")
    def values(self) -> dict[str, Floats]:
        """The estimated constants, and those that the model derives."""
        names, zero = (
            (*self.discretization.constants, *self.discretization.derived[0]),
            np.zeros(len(self.inputs)),
        )
        exact = Scope(
            self.discretization.stated,
            {n: self.constants[n] for n in self.discretization.model.inputs},
            np,
        )
        return {name: exact[name] + zero for name in names}

    @cached_property
    def generation_interval(self) -> tuple[float, float] | None:
        """Its mean and sd in days, on the first path's last day."""
        if not self.discretization.model.infected:
            return None
        last = self.discretization.mesh.end, self.paths.states[0, -1], self.inputs[0, -1]
        moments = self._dynamics.generation_interval(*last)
        return moments if np.isfinite(moments).all() else None

    def nonnegative(self) -> Trajectory:
        """With empty compartments in place of any that a linear change has overdrawn."""
        paths = replace(self.paths, states=np.maximum(self.paths.states, 0))
        return Trajectory(self.discretization, paths) if (self.paths.states < 0).any() else self

    def quantities(self) -> dict[str, Floats]:
        """The constants, as (draw, 1), and then the curves."""
        return {name: values[:, None] for name, values in self.values.items()} | self.curves

    def with_values(self, values: Mapping[str, Floats]) -> Trajectory:
        """With other constants, and the same states."""
        return Trajectory(
            self.discretization, replace(self.paths, values={**self.paths.values, **values})
        )

    def coefficients(self) -> dict[str, Floats]:
        """Each basis coefficient, under a name such as beta[0]."""
        return {
            f"{name}[{j}]": values * self.discretization.links[name].unit
            for name in self.discretization.bases
            for j, values in enumerate(self.paths.coefficients[name].T)
        }

    def joint(self) -> Floats:
        """(draw, time, quantity): the compartments and the stated inputs, from t = 0 on."""
        states, inputs = self._at_times
        stated = inputs[..., : len(self.discretization.stated.inputs)]
        return np.concatenate([states, stated], axis=2)

    def joint_columns(self) -> list[Floats]:
        """Those of ``joint``, as (draw, time). A constant has only the first time."""
        discretization, (states, inputs) = self.discretization, self._at_times
        varying = {*discretization.bases, *discretization.model.columns}
        return [
            *states.transpose(2, 0, 1),
            *(
                inputs[:, :, place] if name in varying else inputs[:, :1, place]
                for place, name in enumerate(discretization.stated.inputs)
            ),
        ]

    def on(self, finer: Discretization) -> Paths:
        """The first path, carried over to another mesh."""
        if finer is self.discretization:
            return self.paths
        t, logs = finer.mesh.t, np.log(np.maximum(self.paths.states[0], 1e-300))
        states = np.exp([np.interp(t, self.discretization.mesh.t, column) for column in logs.T]).T
        coefficients = {
            name: values
            if (basis := finer.bases[name]) == self.discretization.bases[name]
            else basis.project(t, self.discretization.bases[name].curve(values[0])(t))[None]
            for name, values in self.paths.coefficients.items()
        }
        before = self.discretization.mesh.t
        shifts = {n: np.interp(t, before, each[0])[None] for n, each in self.paths.shifts.items()}
        return replace(self.paths, states=states[None], coefficients=coefficients, shifts=shifts)

    def expected(self, name: str, *, weekday: bool = True) -> Floats:
        """The expected report at each cell of a series, added up within its merged periods."""
        periods = self.discretization.periods[name]
        totals = self._totals(name, self.discretization.reporting[name])
        factors = self._weekday(name, periods.ends) if weekday else 1.0
        if name in self.paths.revisions:
            logs = self.paths.revisions[name] @ self.discretization.revised[name].T
            totals = totals * np.exp(np.pad(logs, ((0, 0), (totals.shape[1] - logs.shape[1], 0))))
        return periods.accumulate(totals * factors * periods.completeness)

    @cached_property
    @np.errstate(invalid="ignore")
    def ode_error(self) -> float:
        """The first path's largest relative distance from an adaptive integration of the model.

        Where a compartment is below a hundredth of its peak, the distance is relative to that.
        """
        mesh, model = self.discretization.mesh, self.discretization.stated
        states, inputs = self.paths.states[0, mesh.node_at(mesh.edges)], self._inputs_over(model)
        simulator, judged = self._simulator(model), self._clear_of_smoothing()[:, None]
        floor = np.maximum(0.01 * np.abs(states).max(axis=0), 1e-6 * min(1, np.abs(states).max()))
        days = max(_RESTART_DAYS, 50 * self.discretization.step)
        restarts = np.flatnonzero(judged)
        restarts = np.union1d(0, restarts[1:][np.diff(mesh.edges[restarts] // days) > 0])
        error = 0.0
        for first, last in zip(restarts, [*restarts[1:], len(states) - 1], strict=True):
            span = slice(first, last + 1)
            try:
                exact, _ = simulator.solve(np.maximum(states[first], 0), mesh.edges[span], inputs)
            except SolveError:
                return np.inf
            distance = np.abs(exact - states[span]) / np.maximum(np.abs(states[span]), floor)
            error = max(error, float(np.nan_to_num(distance * judged[span], nan=np.inf).max()))
        return error

    def integrated(self) -> Floats:
        """The states at the nodes by adaptive integration, from the first path's initial values."""
        initial, t = np.maximum(self.paths.states[0, 0], 0), self.discretization.mesh.t
        model = self.discretization.model
        return self._simulator(model).solve(initial, t, self._inputs_over(model))[0]

    def _simulator(self, model: Model) -> Simulator:
        end, known = self.discretization.mesh.end, self.discretization.discontinuities
        # A step that the user chose may be one of a convergence study, whose errors are tiny.
        options = precise(1e-11 if self.discretization.exact_step else 1e-7)
        return Simulator(self._timed(model), end, options=options, discontinuities=known)

    def _timed(self, model: Model) -> Model:
        """With the first path's estimates in place of the guesses that time a step or an event."""
        estimates = {
            name: replace(model.parameters[name], guess=float(self.constants[name][0]))
            for name in timing(model) & {*self.discretization.constants}
        }
        return replace(model, parameters={**model.parameters, **estimates})

    def _clear_of_smoothing(self) -> Flags:
        """The edges that are away from every step and event at an estimated time.

        Those are smoothed, so near them the path must differ from the exact model's.
        """
        mesh, smoothed = self.discretization.mesh, self.discretization.model
        if STEP_WIDTH not in smoothed.parameters:
            return np.ones(len(mesh.edges), dtype=bool)
        model = self._timed(self.discretization.stated)
        width = self.constants[STEP_WIDTH][0] * model.unit_days
        steps = [time for step, time in step_times(model).items() if not is_known(model, step)]
        pulses = [time for time, name in schedule(model, mesh.end) if name not in smoothed.events]
        near_step = np.abs(mesh.edges[:, None] - steps) < 3 * width
        near_pulse = np.abs(mesh.edges[:, None] - pulses) < 4 * PULSE_SD * width
        return np.asarray(~(near_step.any(axis=1) | near_pulse.any(axis=1)))

    def _totals(self, name: str, reporting: Reporting) -> Floats:
        shares = delay_shares(self.discretization.model.observables[name], self.constants)
        return reporting.totals(self.rates[name], self.paths.history.get(name), shares)

    def _inputs_over(self, model: Model) -> Callable[[float], Floats]:
        """The first path's inputs of the discretization's model or the stated one, at any time."""
        discretization, values = self.discretization, self.inputs[0, 0, : len(model.inputs)].copy()
        curves = [
            (
                discretization.model.inputs.index(name),
                discretization.links[name].natural,
                self._curve(name),
            )
            for name in discretization.bases
        ]

        def inputs(t: float) -> Floats:
            for place, natural, curve in curves:
                values[place] = natural(curve(t))
            return values

        return inputs

    def _curve(self, name: str) -> Callable[[float], Floats]:
        smooth = self.discretization.bases[name].curve(self.paths.coefficients[name][0])
        if name not in self.paths.shifts or np.abs(self.paths.shifts[name][0]).max() < 1e-9:
            return smooth
        return lambda t: (
            smooth(t) + np.interp(t, self.discretization.mesh.t, self.paths.shifts[name][0])
        )

    def _weekday(self, name: str, times: Floats) -> Floats | float:
        factors = self.paths.weekday.get(name)
        return 1.0 if factors is None else factors[:, np.round(times).astype(int) % 7]


def _at(values: Floats, places: Integers) -> Floats:
    """``values[:, places]`` of (draw, time, quantity), with each quantity together in memory."""
    return values.transpose(2, 0, 1).take(places, axis=2).transpose(1, 2, 0)


def _flat(times: Floats, states: Floats, inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """From (draw, time, quantity) to one row for each point."""
    t = np.tile(times, len(states))
    return t, states.reshape(len(t), -1), inputs.reshape(len(t), -1)
