"""The driver of the collocated methods: start, solve, tune, check against the ODE, refine."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlpepi.errors import SolveError
from nlpepi.estimators.local import Local, Tuning
from nlpepi.estimators.tuning import Freedom, Retuned, retune
from nlpepi.formulation.collocation import Collocation
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.readout import Paths, Readout
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import Kkt

ODE_TOLERANCE, FALSE_SOLUTION = 0.005, 0.9
_MOST_ROUNDS = 12
# In squared standard errors: a new tuning that moves the fit less than this is not worth a solve.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a method decides. ``notes`` and ``warnings`` are about the data.

    A ``loose`` recipe lets the path leave the ODE, so no distance from it marks a false solution.
    """

    layout: Layout
    noise: Mapping[str, str]
    tuning: Tuning
    freedom: Freedom
    ipopt: Mapping[str, Any]
    cumulative: bool = False
    level_sd: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    loose: bool = False

    def load(self, *, shared: bool = True) -> Collocation:
        """The program with this recipe's numbers; ``shared`` reuses one of the same structure."""
        build = Collocation.shared if shared else Collocation
        collocation = build(self.layout, self.noise, self.cumulative)
        collocation.load(self.layout, self.level_sd)
        self.tuning.apply(collocation)
        return collocation


@dataclass(frozen=True, eq=False)
class Optimum:
    """A converged fit. It is valid until its collocation is loaded with another problem."""

    recipe: Recipe
    local: Local
    retuned: Retuned
    iterations: int
    warnings: tuple[str, ...] = ()

    @property
    def collocation(self) -> Collocation:
        return self.local.collocation

    @property
    def solution(self) -> Solution:
        return self.local.solution

    @property
    def tuning(self) -> Tuning:
        return self.retuned.tuning

    @cached_property
    def readout(self) -> Readout:
        with np.errstate(over="ignore"):
            paths = self.collocation.paths(self.solution.x, self.solution.p)
        return Readout(self.recipe.layout, paths)

    @cached_property
    def ode_error(self) -> float:
        return self.readout.ode_error()

    @cached_property
    def kkt(self) -> Kkt | None:
        return factorized(self.collocation, self.solution)


def factorized(collocation: Collocation, solution: Solution) -> Kkt | None:
    try:
        functions = collocation.program.functions
        return Kkt(functions, solution, collocation.split, collocation.reduction)
    except RuntimeError:
        return None


def first_solution(
    collocation: Collocation, starts: Iterable[Paths | None], ipopt: Mapping[str, Any]
) -> Solution:
    """From each start in turn until one converges. None stands for the model's current values."""
    attempts = []
    for paths in starts:
        if paths is not None:
            collocation.start(paths)
        attempts.append(collocation.solve(**ipopt))
        if attempts[-1].converged:
            return replace(attempts[-1], iterations=sum(each.iterations for each in attempts))
        if attempts[-1].out_of_time:
            attempts = attempts[-1:]
            break
    tries = f", and so did {len(attempts) - 1} more from other starts" if attempts[1:] else ""
    cause = f"The fit did not converge: {attempts[0].stopped}{tries}."
    raise SolveError(cause, attempts[0].likely_cause)


def optimize(recipe: Recipe, collocation: Collocation, starts: Iterable[Paths | None]) -> Optimum:
    """The optimum, solved once more if it is one of the collocation's false solutions.

    Those arise where a start far from the answer gave an empty compartment too small an offset.
    """
    optimum = _alternate(recipe, collocation, starts)
    if recipe.loose or optimum.ode_error < FALSE_SOLUTION:
        return optimum
    try:
        start = replace(optimum.readout.paths, states=optimum.readout.integrated()[None])
    except SolveError:
        return optimum
    again = _alternate(replace(recipe, tuning=optimum.tuning), collocation, [start])
    return replace(again, iterations=optimum.iterations + again.iterations)


def _alternate(recipe: Recipe, collocation: Collocation, starts: Iterable[Paths | None]) -> Optimum:
    """Solve and tune by turns, until the tuning no longer moves the fit."""
    solution, tuning = first_solution(collocation, starts, recipe.ipopt), recipe.tuning
    iterations = solution.iterations
    for round_ in range(1, _MOST_ROUNDS + 1):
        local = Local(collocation, solution)
        retuned = retune(local, tuning, recipe.freedom)
        retuned.tuning.apply(collocation)
        if retuned.distance < _NEGLIGIBLE:
            return Optimum(recipe, local, retuned, iterations)
        if round_ == _MOST_ROUNDS:
            break
        if round_ >= _MOST_ROUNDS // 2:
            # By now the tuning is going back and forth.
            retuned = replace(retuned, tuning=_between(tuning, retuned.tuning))
            retuned.tuning.apply(collocation)
        for warm in (solution, None):
            attempt = collocation.solve(warm, **recipe.ipopt)
            iterations += attempt.iterations
            if attempt.converged:
                break
        else:
            break
        solution, tuning = attempt, retuned.tuning
    tuning.apply(collocation)
    warnings = ("The smoothness and the dispersions did not settle: the intervals are rough.",)
    kept = retune(local, tuning, Freedom())
    return Optimum(recipe, local, kept, iterations, warnings if retuned.distance > 1 else ())


def refined(optimum: Optimum, layout: Layout) -> Optimum:
    """The same fit on a finer layout, started from this one."""
    coarse, paths = optimum.recipe.layout, optimum.readout.paths
    t, logs = layout.mesh.t, np.log(np.maximum(paths.states[0], 1e-300))
    states = np.exp([np.interp(t, coarse.mesh.t, column) for column in logs.T]).T
    coefficients = {
        name: values
        if (basis := layout.bases[name]) == coarse.bases[name]
        else basis.project(t, coarse.bases[name].curve(values[0])(t))[None]
        for name, values in paths.coefficients.items()
    }
    recipe = replace(optimum.recipe, layout=layout, tuning=optimum.tuning)
    start = replace(paths, states=states[None], coefficients=coefficients)
    finer = optimize(recipe, recipe.load(), [start])
    return replace(finer, iterations=optimum.iterations + finer.iterations)


def _between(first: Tuning, second: Tuning) -> Tuning:
    return Tuning(
        {name: (scale * second.scales[name]) ** 0.5 for name, scale in first.scales.items()},
        {name: (sd * second.sds[name]) ** 0.5 for name, sd in first.sds.items()},
    )
