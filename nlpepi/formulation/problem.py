"""The one Pyomo program of every method: built once from blocks, then loaded and solved often."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo

from nlpepi.arrays import Floats, Integers
from nlpepi.execution.progress import note
from nlpepi.formulation.blocks.observations import Lifting, Observations
from nlpepi.formulation.blocks.pooling import PoolingTerms
from nlpepi.formulation.blocks.priors import Priors
from nlpepi.formulation.blocks.unknowns import Unknowns
from nlpepi.formulation.edits import Edits
from nlpepi.formulation.grid.discretization import Discretization, TranscriptionName
from nlpepi.formulation.linearization import Hyperparameters, Linearization
from nlpepi.formulation.size import is_wide, require_memory
from nlpepi.formulation.trajectory import Paths, Trajectory
from nlpepi.formulation.transcription.base import Transcription
from nlpepi.formulation.transcription.collocation import Collocation
from nlpepi.formulation.transcription.shooting import MultipleShooting, SingleShooting
from nlpepi.solver.elimination import Elimination
from nlpepi.solver.expressions.templates import Each, repeat, spell_out
from nlpepi.solver.factorization import Reduced
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Solution, Watch
from nlpepi.solver.options import Solver
from nlpepi.solver.program import Program, assign
from nlpepi.solver.tangent import Split

# With more free unknowns, their dense curvature costs more than Ipopt's sparse factorization.
_MOST_FOR_NEWTON = 600
# Ipopt's usual barrier would push a start that is nearly optimal far along any flat direction.
_SMALL_BARRIER: dict[str, Any] = {
    "mu_init": 1e-5,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
    "bound_mult_init_method": "mu-based",
}

Transcriber = Callable[[Any, Discretization], Transcription]
TRANSCRIPTIONS: dict[TranscriptionName, Transcriber] = {
    "collocation": Collocation,
    "multiple-shooting": MultipleShooting,
    "single-shooting": SingleShooting,
}


class Problem:
    """The blocks ``unknowns``, ``transcription``, ``series[name]`` and ``priors`` on one model.

    The transcription is the one that the discretization names, unless a method brings its own.
    ``lifting`` and ``cumulative`` are as in ``Observations``, and ``bending`` as in ``Priors``.
    A method adds what else it needs to ``pyomo``, and then calls ``minimize``.

    ``reopen`` gives the same program in any process. ``edits`` are what a user has added.
    """

    hyperparameters: Hyperparameters
    origin = "the values that were set"
    solver = Solver()
    _near_optimum = False

    def __init__(
        self,
        discretization: Discretization,
        transcribe: Transcriber | None = None,
        *,
        lifting: Lifting = "log",
        cumulative: bool = False,
        bending: bool = False,
    ) -> None:
        require_memory(discretization)
        self.discretization, self.edits = discretization, Edits()
        self.reopen: Callable[[], Problem] = lambda: self
        self.pyomo = m = pyo.ConcreteModel(name=discretization.model.name)
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.unknowns = Unknowns(m, discretization)
        transcribe = transcribe or TRANSCRIPTIONS[discretization.transcription]
        self.transcription = transcribe(m, discretization)
        self._scope = self.unknowns.scope(self.transcription.states)
        self.transcription.constrain(self._scope, self.unknowns)
        start = self.unknowns.scope_in(0, self.transcription.state_at(0))
        m.series, self.series = pyo.Block(list(discretization.periods)), dict[str, Observations]()
        for name, b in m.series.items():
            running = cumulative and discretization.has_totals(name)
            rates = self.at_nodes(name)
            self.series[name] = Observations(
                b, discretization, name, rates, start, lifting, running
            )
        self.priors = Priors(m, discretization, self.unknowns, bending)
        if discretization.tied:
            self.pooling = PoolingTerms(m, discretization, self.unknowns, self.priors.internal)

        self.parameters = [*m.constant.values(), *m.coefficient.values()]
        self.parameters += [v for series in self.series.values() for v in series.independent]
        free = set(map(id, [*self.parameters, *self.transcription.independent]))
        self._dependent = [v for v in m.component_data_objects(pyo.Var) if id(v) not in free]
        self._defining = list(m.component_data_objects(pyo.Constraint))
        self._compiled: dict[tuple[int, ...], Functions] = {}

    def at_nodes(self, name: str) -> Each:
        """Any name of the model, at all nodes."""
        return repeat(self._scope[name], len(self.discretization.mesh.t))

    def spell_out(self) -> None:
        """Make ``pyomo`` a plain Pyomo model, with every entry of every component, for a user."""
        self.unknowns.name_all()
        spell_out(self.pyomo)

    @cached_property
    def misfit(self) -> Any:
        """The negative log likelihood of all series."""
        return sum(b.misfit for b in self.pyomo.series.values())

    @cached_property
    def penalty(self) -> Any:
        """The priors, the roughness of curves and of weekday effects, and any pooling."""
        own = self.pyomo.priors + self.pyomo.vague + self.pyomo.roughness
        return own + self.pyomo.pooling if self.discretization.tied else own

    def minimize(self, expression: Any) -> None:
        self.pyomo.objective = pyo.Objective(expr=expression)

    def eliminate(self, variable: Any, constraint: Any) -> None:
        """Let a method's own constraint determine a parameter, which is then no longer free."""
        self._dependent.append(variable)
        self._defining.append(constraint)

    def use(self, solver: Solver) -> None:
        """Choose the solver, and Ipopt's options, for every solve of this problem."""
        self.solver = solver
        if "program" in vars(self):
            self.program.solver = solver

    def load(self, discretization: Discretization) -> None:
        """Take the data, fixed values and priors of a discretization of the same structure."""
        self.discretization = discretization
        self.unknowns.load(discretization)
        self.priors.load(discretization)
        if discretization.tied:
            self.pooling.load()
        for name, series in self.series.items():
            series.load(discretization.periods[name])

    def weigh(self, hyperparameters: Hyperparameters) -> None:
        self.hyperparameters = hyperparameters
        for name, scale in hyperparameters.scales.items():
            self.series[name].set_scale(self.discretization.periods[name], scale)
        for name, series in self.series.items():
            series.set_leverage(
                self.discretization.periods[name], hyperparameters.leverage.get(name)
            )
        for name, sd in hyperparameters.sds.items():
            self.priors.penalties[name].weight.set_value(sd**-2.0)

    def start(self, paths: Paths, least_scales: Floats | float = 0.0) -> None:
        """Set every variable from one path. ``least_scales`` are as in ``Transcription``."""
        trajectory = Trajectory(self.discretization, paths)
        self.origin = paths.origin or "an earlier solution"
        self._near_optimum = False
        self.unknowns.start(self.discretization, paths.values, paths.coefficients, paths.shifts)
        self.transcription.start(trajectory, least_scales)
        self.priors.start(paths.coefficients)
        for series in self.series.values():
            series.start(trajectory)

    def start_from(self, optimum: Linearization) -> None:
        """Set every variable and weight from the solution of a similar program, on any mesh."""
        self.weigh(optimum.problem.hyperparameters)
        self.start(optimum.trajectory.on(self.discretization))
        self._near_optimum = True

    def solve(
        self, warm: Solution | None = None, *, watch: Watch | None = None, **options: Any
    ) -> Solution:
        """Solve from the current values, and from the multipliers of ``warm`` if given.

        ``options`` are as in ``Program.solve``. The variables move only if it converges.
        """

        def watching(iteration: int, objective: float, infeasibility: float) -> str | None:
            where = f"iteration {iteration} from {'the last solution' if warm else self.origin}"
            note(f"{where}, objective {objective:.6g}, infeasibility {infeasibility:.1g}")
            return watch(iteration, objective, infeasibility) if watch else None

        if self._near_optimum and not warm:
            options = _SMALL_BARRIER | options
        self._near_optimum = False
        self._rescale()
        return self.program.solve(warm, watch=watching, **options)

    def here(self) -> Solution:
        """The current values, as a point without multipliers."""
        self._rescale()
        return Solution.at(self.program.point(), self.program.parameters(), self.program.bounds())

    def move_to(self, point: Solution) -> None:
        """Set the variables and the Params to those of a point."""
        self.program.move_to(point.x, point.p)

    def values(self, *expressions: Any, at: Solution) -> Floats:
        """Of expressions that the problem holds."""
        return self.compile(*expressions).values(at.x, at.p)

    def linearize(self, solution: Solution) -> Linearization:
        own = Linearization(self, solution)
        return self.pooling.border(own) if self.discretization.tied else own

    @cached_property
    def program(self) -> Program:
        note(f"differentiating the program on {len(self.discretization.mesh.t):,} nodes")
        program = Program(self.pyomo)
        program.solver = self.solver
        dependent, defining = program.columns(self._dependent), program.rows(self._defining)
        whole = len(dependent) == len(defining) == len(program.constraints)
        few = program.functions.shape[1] - len(dependent) <= _MOST_FOR_NEWTON
        wide = is_wide(self.discretization)
        if whole and (few or wide) and self.transcription.reduction is Reduced:
            program.split = dependent, defining
        program.elimination = self.transcription.elimination(program, self.trajectory)
        if wide and program.split and not program.elimination:
            program.elimination = Elimination.implicit(program.functions, program.split)
        return program

    def recompile(self) -> None:
        for name in ("program", "split", "_columns"):
            vars(self).pop(name, None)
        self._compiled.clear()

    def compile(self, *expressions: Any) -> Functions:
        """Expressions that the problem holds, as functions of the program's variables."""
        if (key := tuple(map(id, expressions))) not in self._compiled:
            self._compiled[key] = self.program.compile(expressions)
        return self._compiled[key]

    @cached_property
    def split(self) -> Split:
        """The dependent variables, and the constraints that define them."""
        return self.program.columns(self._dependent), self.program.rows(self._defining)

    def column(self, name: str) -> int:
        """The place among the variables of a constant, or of a curve's level."""
        return int(self.program.columns([self.priors.internal[name]])[0])

    def set_proximal(self, sds: Floats | float) -> None:
        """Let a proximal term take the place of the pull towards the guesses.

        It holds each constant and each curve's level within ``sds`` of its sizes from where it is.
        """
        m, sizes = self.pyomo, self.discretization.sizes
        assign(m.guess.values(), [self.priors.internal[name].value for name in sizes])
        assign(m.vague_weight.values(), (sds * np.array(list(sizes.values()))) ** -2.0)

    @np.errstate(over="ignore")
    def trajectory(self, x: Floats, p: Floats) -> Trajectory:
        """The paths at a point of the program, or at several given as columns."""
        discretization, at = self.discretization, self._columns
        bases = discretization.node_bases
        x, p = np.atleast_2d(x.T), np.atleast_2d(p.T)
        # Each compartment lies together in memory, as the model's functions read it.
        columns = at["states"].reshape(len(discretization.model.compartments), -1)
        states = np.stack([x.take(each, axis=1) for each in columns]).transpose(1, 2, 0)
        values = dict(zip(discretization.fixed, p[:, at["fixed"]].T, strict=True))
        for name, internal in zip(discretization.constants, x[:, at["constants"]].T, strict=True):
            values[name] = discretization.links[name].natural(internal)
        factors = {name: np.exp(x[:, at["weekday", name]]) for name in discretization.weekdays}
        coefficients = {name: x[:, at["coefficients", name]] for name in discretization.bases}
        # Read from the variables and not the Params, so that a direction can move a shift too.
        shifts = {
            name: x[:, at["curve", name]] - (bases[name] @ coefficients[name].T).T
            for name in discretization.changepoint_curves
        }
        paths = Paths(
            states=self.transcription.people(states, p[:, None, at["scales"]]),
            values=values,
            coefficients=coefficients,
            shifts=shifts,
            history={
                name: tuple(x[:, at["history", name]].T) for name in discretization.usual_growth
            },
            weekday={name: f / f.mean(axis=1, keepdims=True) for name, f in factors.items()},
            revisions={name: x[:, at["revision", name]] for name in discretization.revised},
        )
        return Trajectory(discretization, paths)

    def _rescale(self) -> None:
        for series in self.series.values():
            series.rescale(self.pyomo.scaling_factor)

    @cached_property
    def _columns(self) -> dict[Any, Integers]:
        m, columns, places = self.pyomo, self.program.columns, self.program.places
        found: dict[Any, Integers] = {
            "states": columns(self.transcription.variables.values()),
            "constants": columns(m.constant.values()),
            "fixed": places(m.fixed.values()),
            "scales": places(self.transcription.scales.values()),
        }
        for name, variables in self.unknowns.coefficients.items():
            found["coefficients", name] = columns(variables)
        for name in self.discretization.changepoint_curves:
            found["curve", name] = columns(
                m.curve[name, t] for t in self.discretization.mesh.t.tolist()
            )
        for name, b in m.series.items():
            if name in self.discretization.weekdays:
                found["weekday", name] = columns(b.weekday.values())
            if name in self.discretization.revised:
                found["revision", name] = columns(b.revision.values())
            if name in self.discretization.usual_growth:
                found["history", name] = columns([b.earlier_share, b.earlier_growth])
        return found
