"""The driver of ``predictor-corrector``: iterate, solve jointly, and grow the state basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.errors import SolveError
from nlpepi.estimators.local import Local
from nlpepi.estimators.optimum import ODE_TOLERANCE, Optimum, Recipe, optimize, refined
from nlpepi.estimators.predictor_corrector.sweeps import Sweep, Sweeps
from nlpepi.estimators.tuning import Freedom, retune
from nlpepi.formulation.collocation import reuse
from nlpepi.formulation.expanded_states import Form
from nlpepi.formulation.layout import Layout, lay_out
from nlpepi.formulation.mesh import SchemeName
from nlpepi.formulation.readout import Paths, Readout
from nlpepi.formulation.spectral import Spectral
from nlpepi.formulation.start import starts
from nlpepi.model.dynamics import dynamics_of
from nlpepi.model.spec import Model
from nlpepi.solver.ipopt import Solution

SETTLED = 0.01
"""The change in a curve, relative to its peak, that one would not see in a figure."""

# The ODE's tolerance, as a share of each compartment's flows. Under a tight one, neither θ nor u
# can move while the other is held, and a basis that is slightly too small distorts the fit. So the
# sweeps take a loose one, and the joint solve the loosest that keeps it to the model's solution.
_LOOSE = 0.1
_TOLERANCES = (0.01, 0.004, 0.0015)
_REFINEMENTS, _MOST_REFINED_VARIABLES = 3, 50_000
_STRAINED = 0.05


class Size(NamedTuple):
    """One state basis that was tried, and how far its curves are from those of the one before."""

    pieces: int
    terms: int
    model_error: float
    change: float
    ode_error: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Plan(Recipe):
    """``error`` is the ODE's tolerance where the user set it: a share, or if ``in_people`` that.

    With ``finish`` the sweeps are followed by the joint solve, at the τ of ``last_tau`` and by
    default the tolerance ``tight``. The program's objective is ``unit`` times the user's.
    """

    form: Form
    sweeps: Sweeps
    finish: bool
    last_tau: float
    error: float | None
    in_people: bool
    from_guess: bool
    unit: float
    tight: float = _TOLERANCES[0]

    def load(self, *, shared: bool = True) -> Spectral:
        kind, layout = _Stepped if self.sweeps.gauss_newton else Spectral, self.layout
        spectral = (
            reuse(layout, (kind, self.form), lambda: kind(layout, self.form))
            if shared
            else kind(layout, self.form)
        )
        if isinstance(spectral, _Stepped):
            spectral.line_search = self.sweeps.line_search
        spectral.load(layout)
        self.tuning.apply(spectral)
        spectral.states.resize(spectral.states.basis.sizes[-1])
        spectral.pyomo.tau.set_value(self.last_tau)
        self.allow(spectral, self.tight)
        return spectral

    def allow(self, spectral: Spectral, usual: float) -> None:
        spectral.states.allow(self.error or usual, in_people=self.in_people)


class _Stepped(Spectral):
    """The same program, solved by Gauss-Newton steps."""

    line_search = True

    def solve(self, warm: Solution | None = None, **options: Any) -> Solution:
        program, limits = self.program, (options["max_iter"], options["max_wall_time"])
        found = self.lifted.minimize(
            program.point(),
            program.parameters(),
            program.bounds(),
            *limits,
            search=self.line_search,
        )
        if found.converged:
            program.move_to(found.x)
        return found


@dataclass(eq=False)
class Driver:
    """One fit. After ``run``, ``sweeps`` and ``sizes`` tell how it went.

    ``origin`` is the point from which the last sweeps set out. ``gave_up`` says that the result is
    the last that converged, and not the last that was tried.
    """

    plan: Plan
    sweeps: list[Sweep] = field(default_factory=list)
    sizes: list[Size] = field(default_factory=list)
    origin: Floats = field(default_factory=lambda: np.empty(0))
    gave_up: bool = False
    _last: Readout | None = None
    _spent: int = 0

    def run(self, model: Model, scheme: SchemeName, *, refine: bool) -> Optimum:
        """Grow the basis until the curves settle, and tighten the ODE until the states solve it.

        With ``refine``, the mesh and its pieces are halved if the largest basis is too small.
        """
        spectral = self.plan.load()
        sizes, tolerances = list(spectral.states.basis.sizes), list(_TOLERANCES[1:])
        spectral.states.resize(sizes.pop(0))
        optimum, halvings = self._first(spectral), _REFINEMENTS * refine
        while True:
            self._record(optimum)
            if len(optimum.solution.x) > _MOST_REFINED_VARIABLES:
                halvings = 0
            settled = self.sizes[-1].change < SETTLED or not (sizes or halvings)
            astray = not self.plan.loose and optimum.ode_error > ODE_TOLERANCE
            try:
                if astray and tolerances and settled:
                    self.plan = replace(self.plan, tight=tolerances.pop(0))
                elif settled and not (astray and (sizes or halvings)):
                    break
                elif sizes:
                    spectral.states.resize(sizes.pop(0))
                else:
                    optimum, halvings = self._finer(optimum, model, scheme), halvings - 1
                    spectral = cast(Spectral, optimum.collocation)
                    continue
                optimum = self._again(spectral, optimum)
            except SolveError:
                if not self.plan.finish:
                    raise
                spectral.states.resize(self.sizes[-1].terms)
                self.gave_up = True
                break
        return replace(optimum, iterations=self._spent)

    def _first(self, spectral: Spectral) -> Optimum:
        if not self.plan.finish:
            return self._alternated(spectral)
        return self._tuned(optimize(self._held, spectral, self._predicted(spectral)))

    def _again(self, spectral: Spectral, last: Optimum) -> Optimum:
        """The fit in the basis and at the tolerance that are now set."""
        if not self.plan.finish:
            return self._alternated(spectral)
        self.plan.allow(spectral, self.plan.tight)
        return self._tuned(optimize(self._held, spectral, [None, last.readout.paths]))

    def _finer(self, optimum: Optimum, model: Model, scheme: SchemeName) -> Optimum:
        coarse = optimum.recipe.layout
        step = coarse.mesh.lengths.max() / 2
        layout = lay_out(model, coarse.data, coarse.periods, scheme=scheme, step=step)
        return self._tuned(refined(replace(optimum, recipe=self._held, iterations=0), layout))

    @property
    def _held(self) -> Plan:
        return replace(self.plan, freedom=Freedom())

    def _tuned(self, optimum: Optimum) -> Optimum:
        """Choose the noise and the smoothness, unless the ODE penalty has a say in the fit.

        The tuning takes the states for a solution of the model, and runs away where they are not.
        """
        self.plan = replace(self.plan, layout=optimum.recipe.layout)
        settled = self._last and _change(self._last, optimum.readout) < SETTLED
        if self.plan.loose or (strained(optimum) and not settled):
            return optimum
        tuned = optimize(self.plan, optimum.collocation, [None])
        self.plan = replace(self.plan, tuning=tuned.tuning)
        return replace(tuned, iterations=optimum.iterations + tuned.iterations)

    def _record(self, optimum: Optimum) -> None:
        states, plan = cast(Spectral, optimum.collocation).states, self.plan
        change = _change(self._last, optimum.readout) if self._last else np.nan
        error = np.nan if plan.in_people else plan.error or (plan.tight if plan.finish else _LOOSE)
        self.sizes.append(Size(states.basis.pieces, states.terms, error, change, optimum.ode_error))
        self._last, self._spent = optimum.readout, self._spent + optimum.iterations

    def _starts(self) -> Iterator[Paths]:
        layout = self.plan.layout
        return iter([_simulated(layout)]) if self.plan.from_guess else starts(layout)

    def _swept(self, spectral: Spectral, start: Paths) -> Solution:
        self.plan.allow(spectral, _LOOSE)
        spectral.start(start)
        spectral.refer_to_start()
        self.origin, p = spectral.program.point(), spectral.program.parameters()
        solution, self.sweeps = self.plan.sweeps.run(spectral, self.origin, p)
        return solution

    def _predicted(self, spectral: Spectral) -> Iterator[Paths]:
        """Starts for the joint solve: where the sweeps lead, and failing that where they began."""
        for start in self._starts():
            tries = [start]
            try:
                solution = self._swept(spectral, start)
            except SolveError:
                self.sweeps = []
            else:
                self._spent += solution.iterations
                if self.sweeps:
                    tries.insert(0, spectral.paths(solution.x, solution.p))
            self.plan.allow(spectral, self.plan.tight)
            yield from tries

    def _alternated(self, spectral: Spectral) -> Optimum:
        """Where the sweeps alone lead. Nothing is tuned, since that point is no optimum."""
        solution = self._swept(spectral, next(self._starts()))
        local = Local(spectral, solution)
        retuned = retune(local, self.plan.tuning, Freedom())
        return Optimum(self.plan, local, retuned, solution.iterations)


def strained(optimum: Optimum) -> bool:
    """Whether the ODE penalty is a notable part of the objective, as in too small a basis."""
    solution = optimum.solution
    penalty, misfit = cast(Spectral, optimum.collocation).parts.values(solution.x, solution.p)
    return bool(penalty > _STRAINED * (misfit + 1))


def _simulated(layout: Layout) -> Paths:
    """The paper's start: the model's solution for its guesses."""
    model, dynamics = layout.model, dynamics_of(layout.model)
    inputs, guesses = model.nominal, {n: model.parameters[n].nominal for n in layout.links}
    states, _ = dynamics.integrate(dynamics.initial_state(inputs), layout.mesh.t, lambda _: inputs)
    return Paths(
        states[None],
        {name: np.array([guesses[name]]) for name in layout.constants},
        {
            n: b.constant(layout.links[n].internal(guesses[n]))[None]
            for n, b in layout.bases.items()
        },
        {n: (np.ones(1), np.zeros(1)) for n, each in layout.reporting.items() if each.earlier},
    )


def _change(before: Readout, after: Readout) -> float:
    """The largest change in a compartment or a varying parameter, relative to its peak."""
    old, new = before.curves(), after.curves()
    names = [*after.layout.model.compartments, *after.layout.bases]
    least = {name: 1e-12 * after.paths.states.max() for name in after.layout.model.compartments}
    return max(
        float(np.abs(new[n] - old[n]).max() / max(np.abs(new[n]).max(), least.get(n, 0), 1e-300))
        for n in names
    )
