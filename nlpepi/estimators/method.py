"""What every method is: settings, a program to build, and a driver that solves it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Any, ClassVar, Literal, Self, final

import numpy as np
from pydantic import (
    Field,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from nlpepi.data.series import Data
from nlpepi.errors import InputError, NlpepiError, SolveError
from nlpepi.estimators.features import Feature
from nlpepi.execution.executor import Executor
from nlpepi.execution.progress import note, reassuring
from nlpepi.formulation.edits import Baseline
from nlpepi.formulation.grid.adaptation import adapted
from nlpepi.formulation.grid.discretization import Discretization, TranscriptionName
from nlpepi.formulation.grid.mesh import SchemeName
from nlpepi.formulation.grid.preparation import ScreeningOptions, prepare
from nlpepi.formulation.initialization.start import simulated_start, starts
from nlpepi.formulation.linearization import Hyperparameters
from nlpepi.formulation.problem import Problem
from nlpepi.formulation.program_cache import reuse
from nlpepi.formulation.trajectory import Paths
from nlpepi.inference.estimate import Estimate
from nlpepi.inference.intervals.checking import Intervals, checked
from nlpepi.inference.intervals.laplace import Laplace, Sandwich
from nlpepi.inference.optimize.continuation import (
    NO_CONTINUATION,
    ContinuationOptions,
    ContinuationStage,
    continuation,
)
from nlpepi.inference.optimize.hyperparameters import (
    EstimatedHyperparameters,
    first_scales,
    penalty_sds,
)
from nlpepi.inference.optimize.multistart import best_of
from nlpepi.inference.optimize.optimum import Optimum, optimize
from nlpepi.inference.posterior.replicates import Draws, Replicates
from nlpepi.model.language.references import uncertain
from nlpepi.model.spec import Model
from nlpepi.settings import Settings
from nlpepi.solver.effort import map_counted, timing
from nlpepi.solver.options import IpoptValue, Solver, SolverName, accepted_options

__all__ = ["Context", "Discretized", "Feature", "Method", "Penalized"]

# In the model's fastest time scale: RK4's usual step, and its longest. It is unstable beyond 2.78.
_RK4_USUAL_REACH, _RK4_STABLE_REACH = 1.0, 2.0
_MOST_HALVINGS_FOR_RK4, _MOST_HALVINGS_FOR_TOLERANCE = 6, 5


@dataclass(frozen=True)
class Context:
    """Where a method takes its random draws and runs its independent jobs.

    ``multistart`` is off for the solves that only lead up to the main one, or refine it.
    ``intervals`` is off where a bootstrap will supply them.
    """

    seed: tuple[int, ...] = (0,)
    executor: Executor = field(default_factory=Executor)
    multistart: bool = True
    intervals: bool = True

    def rng(self, *job: int) -> np.random.Generator:
        """The stream of one job: the same on any worker, and in any order."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=job))

    def map(
        self, function: Callable[..., Any], jobs: Mapping[str, Any], label: str
    ) -> dict[str, Any]:
        """``function(*arguments)`` for each job, with its solves counted in the fit's."""
        return map_counted(self.executor, function, jobs, label)


class Method(Settings):
    """The settings of an estimator. ``name`` is its name on the command line."""

    @property
    def features(self) -> set[Feature]:
        """What it can do with these settings."""
        return set()

    def require(self, *features: Feature) -> None:
        for feature in features:
            if feature not in self.features:
                raise InputError(f"{self.name} {feature.value[0]}.", feature.value[1])

    def check(self, model: Model, data: Data) -> None:
        """Refuse, before any solve, what the model asks for and the method cannot do."""
        observed = [each for name, each in model.observables.items() if data.find(name)]
        if any(each.weekday for each in observed):
            self.require(Feature.WEEKDAY)
        if any(each.noise_formula for each in observed):
            self.require(Feature.NOISE)
        if model.events:
            self.require(Feature.EVENTS)
        if any(uncertain(model, event.time.names) for event in model.events.values()):
            self.require(Feature.EVENT_TIMES)

    def estimate(self, model: Model, data: Data, context: Context) -> Estimate:
        """Fit one region. Raises InputError, or SolveError if there is no answer."""
        raise NotImplementedError

    def formulate(self, model: Model, data: Data) -> tuple[Any, Callable[[], Estimate]]:
        """A Pyomo model at its start, and the way to solve it as it then stands."""
        raise NotImplementedError


class Discretized(Method):
    """A method that fits the model by solving a ``Problem``.

    A subclass is its settings, ``build`` and ``drive``. It may also replace a default: how the
    data are laid out (``discretize``), when a program can be reused (``structure``), the first
    point (``initialize``), or the uncertainty (``infer`` and ``refit``).

    Attributes:
        transcription: how the ODE enters the program. Shooting integrates by RK4 at ``step``.
        scheme: the collocation scheme.
        step: the length of the mesh's elements, in days. By default it follows the data, and is
            halved where the path is too far from the ODE's.
        ode_tolerance: adapt the mesh to the solution at the guesses and start there. Then halve
            it, up to five times, until the path is within this relative distance of the ODE's.
        solver: ``auto`` has Ipopt solve the program from its start, and takes reduced Newton steps
            only for nearby re-solves. ``ipopt`` has Ipopt do every solve. ``newton`` takes the
            steps wherever it can, with Ipopt as the fallback.
        ipopt: any of Ipopt's options, over the method's own. Its log goes to stderr.
        max_iterations, time_limit: for each solve; the latter in seconds.
    """

    continuation_options: ClassVar[ContinuationOptions] = ContinuationOptions()
    ipopt_defaults: ClassVar[Mapping[str, Any]] = {}

    transcription: TranscriptionName = "collocation"
    scheme: SchemeName = "hermite-simpson"
    step: PositiveFloat | None = None
    ode_tolerance: PositiveFloat | None = None
    solver: SolverName = "auto"
    ipopt: Mapping[str, IpoptValue] = Field(default_factory=dict)
    max_iterations: PositiveInt = 300
    time_limit: PositiveFloat = 600.0

    @field_validator("ipopt")
    @classmethod
    def _accepted_by_ipopt(cls, options: Mapping[str, IpoptValue]) -> dict[str, IpoptValue]:
        return accepted_options(options)

    @model_validator(mode="after")
    def _can_transcribe(self) -> Self:
        if self.step and self.ode_tolerance:
            cause = "A step that is given is never halved, so ode_tolerance would have no effect."
            raise InputError(cause, "Leave out either option.")
        if self.transcription != "collocation":
            self.require(Feature.SHOOTING)
            # RK4 evaluates the model at Hermite and Simpson's nodes.
            if self.scheme != "hermite-simpson":
                cause = f"{self.transcription} integrates by RK4, and not by scheme={self.scheme}."
                raise InputError(cause, "Leave out either option. Only collocation has a scheme.")
        return self

    @property
    def features(self) -> set[Feature]:
        usual = {Feature.PROGRAM, Feature.BOOTSTRAP, Feature.POSTERIOR}
        return usual | {Feature.SHOOTING, Feature.EVENTS, Feature.EVENT_TIMES}

    @property
    def loose(self) -> bool:
        """Whether its path may leave the model's equations."""
        return False

    def build(self, discretization: Discretization) -> Problem:
        """The objective and the constraints."""
        raise NotImplementedError

    def drive(self, problem: Problem, start: Any, context: Context) -> Optimum:
        """The loop of solves, from the problem's current values."""
        raise NotImplementedError

    def discretize(self, model: Model, data: Data) -> Discretization:
        """By default, the series as they were read, under normal noise."""
        return prepare(model, data, "normal", ScreeningOptions(), self.scheme, self.step)

    def structure(self, discretization: Discretization) -> Hashable:
        """All that shapes the program besides ``discretization.structure``, so that regions and
        cut-offs can share one. With None, each builds its own."""
        return None

    def first_hyperparameters(self, discretization: Discretization) -> Hyperparameters:
        return Hyperparameters(first_scales(discretization), penalty_sds(discretization)[0])

    def start_paths(self, discretization: Discretization) -> Iterator[Paths]:
        """One path after another to start from, best first."""
        return starts(discretization)

    def initialize(self, problem: Problem, coarse: Optimum | None) -> Any:
        """Set the problem at its first point. What this gives goes to ``drive``: other starts."""
        if coarse:
            problem.start_from(coarse.point)
            return self.start_paths(problem.discretization)
        problem.weigh(self.first_hyperparameters(problem.discretization))
        problem.start(next(others := self.start_paths(problem.discretization)))
        return others

    def infer(self, optimum: Optimum, context: Context) -> Estimate:
        """By default with the sandwich covariance, which suits any weighted sum of squares."""
        sandwich = Sandwich(optimum)
        return checked(sandwich.estimate(intervals=context.intervals, loose=self.loose), sandwich)

    def refit(self, optimum: Optimum, draws: Draws, context: Context) -> Replicates | None:
        """The fits to redrawn inputs. By default each is driven afresh."""
        found = []
        for row, number in enumerate(draws.numbers):
            with suppress(NlpepiError):
                again = self.solve_on(
                    draws.discretization(optimum.point.discretization, row), context
                )
                found.append(Replicates.of(again.point.trajectory, [number]))
        return Replicates.joined(found)

    # The rest is the same for every method.

    @final
    def problem(self, discretization: Discretization, *, shared: bool = True) -> Problem:
        """Built, or taken from the program cache, and loaded with this region's numbers."""
        key = self.structure(discretization) if shared else None
        build = timing("build")(partial(self.build, discretization))
        note(f"building the program on {len(discretization.mesh.t):,} nodes")
        problem = build() if key is None else reuse(discretization, (type(self), key), build)
        problem.load(discretization)
        limits = {"max_iter": self.max_iterations, "max_wall_time": float(self.time_limit)}
        problem.use(Solver(self.solver, {**self.ipopt_defaults, **limits}, self.ipopt))
        if shared:
            problem.reopen = partial(self.problem, discretization)
        return problem

    @final
    @timing("solve")
    def solve_on(
        self, discretization: Discretization, context: Context, coarse: Optimum | None = None
    ) -> Optimum:
        """Build, initialize and drive one program, starting from a ``coarse`` optimum if given."""
        problem = self.problem(discretization)
        optimum = self.drive(problem, self.initialize(problem, coarse), context)
        if coarse is None:
            return optimum
        iterations = optimum.iterations + coarse.iterations
        return replace(optimum, iterations=iterations, search=optimum.search or coarse.search)

    @final
    def refine(self, discretization: Discretization, context: Context) -> Optimum:
        """Run the continuation loop. A step that the user gave is never changed."""

        def solve(stage: ContinuationStage, previous: Optimum | None) -> Optimum:
            own = replace(context, multistart=stage.role == "main")
            return self.solve_on(stage.discretization, own, previous)

        options = self.continuation_options
        if self.ode_tolerance and options.refinements:
            refinements = _MOST_HALVINGS_FOR_TOLERANCE
            options = replace(options, ode_tolerance=self.ode_tolerance, refinements=refinements)
            if not self.step and self.transcription == "collocation":
                discretization = adapted(discretization, self.ode_tolerance)
        if self.step:
            options = replace(NO_CONTINUATION, widenings=options.widenings)
        discretization = self._transcribed(discretization)
        try:
            return continuation(discretization, solve, options)
        except SolveError as error:
            if self.transcription == "collocation" or discretization.reach < _RK4_STABLE_REACH:
                raise
            stable = discretization.step * _RK4_STABLE_REACH / discretization.reach
            remedy = f"RK4 is unstable on this model beyond step={stable:.2g}. Take a shorter step"
            raise SolveError(error.cause, f"{remedy}, or use collocation.") from None

    def _transcribed(self, discretization: Discretization) -> Discretization:
        """Unless the step is given, shooting takes one at which RK4 is accurate at the guesses."""
        if self.transcription == "collocation":
            return discretization
        for _ in range(0 if self.step else _MOST_HALVINGS_FOR_RK4):
            if discretization.reach > _RK4_USUAL_REACH:
                discretization = discretization.halved()
        return replace(discretization, transcription=self.transcription)

    @final
    @reassuring("Still fitting.")
    def solve(self, model: Model, data: Data, context: Context) -> Optimum:
        self.check(model, data)
        return self.refine(self.discretize(model, data), context)

    def estimate(self, model: Model, data: Data, context: Context) -> Estimate:
        return self.infer(self.solve(model, data, context), context)

    def formulate(self, model: Model, data: Data) -> tuple[Any, Callable[[], Estimate]]:
        """The mesh is never refined here, since that would take another Pyomo model."""
        self.check(model, data)
        problem = self.problem(self._transcribed(self.discretize(model, data)), shared=False)
        start = self.initialize(problem, None)
        problem.spell_out()
        baseline = Baseline(problem.pyomo, problem.discretization)

        def solve() -> Estimate:
            problem.discretization, problem.edits = baseline.read()
            problem.recompile()
            here = problem.here()
            try:
                with timing("solve"):
                    optimum = self.drive(problem, start, Context())
                return self.infer(optimum, Context())
            except SolveError:
                problem.program.move_to(here.x, here.p)
                raise
            finally:
                baseline.settle()

        return problem.pyomo, solve


class Penalized(Discretized):
    """A method that is one optimum, with the noise and the smoothness chosen from the data.

    Attributes:
        wander: the random-walk sd of a spline: of its change in one day, on its scale; for all,
            or by name. By default it is estimated. It may be given as ``random_walk_sd``.
        start: from a path that is first brought close to the ``data``, or from a simulation of the
            ``guess`` values alone, which shows how well a formulation copes by itself.
        starts: solve from this many starts, all but the first of them random. Keep the best, and
            report the distinct optima.
        intervals: "laplace" is the Gaussian approximation, "profile" profiles every constant, and
            "sample" draws from the posterior. "auto" checks the Gaussian. Where that fails it
            samples, or profiles if it cannot sample.
    """

    # The start is close to the data. With zero multipliers, the first step is Gauss-Newton's.
    ipopt_defaults = {"constr_mult_init_max": 0.0, "tol": 1e-7}  # noqa: RUF012

    wander: PositiveFloat | Mapping[str, PositiveFloat] | None = None
    start: Literal["data", "guess"] = "data"
    starts: Annotated[int, Field(ge=1, le=10_000)] = 1
    intervals: Intervals = "auto"

    @property
    def features(self) -> set[Feature]:
        return super().features | {Feature.PROFILE, Feature.WEEKDAY, Feature.STARTS}

    def check(self, model: Model, data: Data) -> None:
        super().check(model, data)
        if self.starts > 1:
            self.require(Feature.STARTS)
        if self.intervals == "profile":
            self.require(Feature.PROFILE)
        if self.intervals == "sample":
            self.require(Feature.SAMPLE)

    def start_paths(self, discretization: Discretization) -> Iterator[Paths]:
        if self.start == "guess":
            return iter([simulated_start(discretization)])
        return super().start_paths(discretization)

    def free(self, discretization: Discretization) -> EstimatedHyperparameters:
        """Which hyperparameters are estimated."""
        raise NotImplementedError

    def drive(self, problem: Problem, start: Iterable[Paths], context: Context) -> Optimum:
        free = self.free(problem.discretization)
        optimum = optimize(problem, problem.solve, start, free)
        if self.starts == 1 or not context.multistart:
            return optimum
        # Replicates and annealing's paths have the streams of one number.
        return best_of(optimum, problem.solve, free, self.starts, partial(context.rng, 0))

    def linearized(self, optimum: Optimum) -> Laplace:
        """The Gaussian approximation around an optimum."""
        return Sandwich(optimum)

    def infer(self, optimum: Optimum, context: Context) -> Estimate:
        laplace = self.linearized(optimum)
        found = laplace.estimate(intervals=context.intervals, loose=self.loose)
        checkable = Feature.POSTERIOR in self.features
        return checked(found, laplace, self.intervals if checkable else "laplace")

    def refit(self, optimum: Optimum, draws: Draws, context: Context) -> Replicates | None:
        """By chord iterations from the optimum, under its hyperparameters.

        Each is then moved by a draw of what no refit sees: smoothness, changepoints, process noise.
        """
        p, laplace = draws.parameters(optimum.point), self.linearized(optimum)
        x = laplace.carrying(optimum.point.follow(p), context.rng(2, int(draws.numbers[0])))
        return Replicates.at(optimum.point, x, p, draws.numbers)
