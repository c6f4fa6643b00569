"""One region of a joint fit: solved with the common values held, and linearized with them free."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import SolveError
from nlpepi.formulation.blocks.pooling import departures
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.linearization import Hyperparameters, Linearization, inverse_root
from nlpepi.formulation.problem import Problem
from nlpepi.inference.diagnostics.identifiability import FREE_SD, LOOSE_SD
from nlpepi.inference.joint.messages import Cavity, RegionPrior, RegionQuadratic, VarianceComponent
from nlpepi.inference.latent.changepoint_prior import datable, day_of
from nlpepi.inference.optimize.changepoints import with_changepoints
from nlpepi.inference.optimize.hyperparameters import EstimatedHyperparameters
from nlpepi.inference.optimize.optimum import Optimum, optimize
from nlpepi.solver.ipopt import Solution, Watch
from nlpepi.solver.program import assign


@dataclass(frozen=True, eq=False)
class RegionProblem:
    """All that a region carries from one round to the next, on whichever worker.

    ``rise`` is the change that the last step of the common values made in its objective.
    """

    discretization: Discretization
    solution: Solution
    hyperparameters: Hyperparameters
    quadratic: RegionQuadratic
    iterations: int
    rise: float = 0.0


def first_region_problem(
    alone: Optimum, free: EstimatedHyperparameters, inflations: Mapping[str, float]
) -> RegionProblem:
    """From the region's separate fit, whose variances process noise raises by these factors."""
    problem, discretization = alone.point.problem, alone.point.discretization
    m, chosen = problem.pyomo, problem.hyperparameters
    problem.priors.release({n: discretization.links[n] for n in discretization.held_at_first})
    region_priors = {
        name: RegionPrior(
            link=discretization.links[name],
            size=discretization.sizes[name],
            prior=discretization.model.parameters[name].prior,
            guess=m.guess[name].value,
            vague=m.vague_weight[name].value,
            walk=chosen.sds[name] if name in discretization.penalized else None,
            usual_walk=free.sds.get(name),
            datable=datable(discretization) if name in discretization.changepoint_curves else None,
            day=day_of(discretization),
            inflation=inflations.get(name, 1.0),
        )
        for name in discretization.tied
    }
    for table in (m.prior_precision, m.vague_weight):
        assign([table[name] for name in discretization.tied if name in table], 0.0)
    solution = replace(alone.point.solution, p=problem.program.parameters())
    quadratic = _quadratic(
        problem.linearize(solution), chosen, _frame(discretization, region_priors)
    )
    return RegionProblem(discretization, solution, chosen, quadratic, alone.iterations)


def advance(
    problem: Problem,
    local: RegionProblem,
    cavity: Cavity,
    free: EstimatedHyperparameters,
    *,
    final: bool,
) -> tuple[RegionProblem, Optimum]:
    """Fit the region at the common values, with its own hyperparameters and changepoints."""
    discretization, program, m = local.discretization, problem.program, problem.pyomo
    quadratic, last = local.quadratic, local.solution
    program.move_to(last.x, last.p)
    # The penalty of a tied curve is now on its departure from the common one, if it has any.
    walks = {
        name: float(cavity.sds[rows.start])
        for name, rows in _walking(discretization, quadratic).items()
    }
    sds = {
        n: np.inf if n in discretization.tied else sd for n, sd in local.hyperparameters.sds.items()
    }
    problem.weigh(replace(local.hyperparameters, sds=sds | walks))
    assign(m.tie_weight.values(), cavity.sds**-2.0)
    assign(m.tie_centre.values(), quadratic.rows @ cavity.before)
    before = program.functions.values(last.x, program.parameters())[0]
    assign(m.tie_centre.values(), quadratic.rows @ cavity.centre)
    for name in (name for name in discretization.changepoint_curves if name in discretization.tied):
        sharp = cavity.sharp[name].at(discretization.mesh.t)[0] if name in cavity.sharp else 0.0
        assign([m.common_sudden[name, t] for t in discretization.mesh.t.tolist()], sharp)
    problem.pooling.border = lambda own: JointLinearization(own, quadratic, cavity)

    solve = _SolveWithSharedHeld(
        problem, last, np.flatnonzero(~quadratic.moves.any(axis=1)), cavity.centre, final
    )
    own = {name: usual for name, usual in free.sds.items() if name not in discretization.tied}
    optimum = optimize(problem, solve, (), replace(free, sds=own), warm=last)
    # The amount of pooling is the scale of the prior, where the smoothness is averaged over.
    optimum = with_changepoints(optimum, solve, replace(free, sds=own | walks))
    point, chosen = optimum.point, problem.hyperparameters
    assert isinstance(point, JointLinearization)
    iterations, rise = local.iterations + optimum.iterations, solve.objectives[0] - before
    local = RegionProblem(
        discretization,
        point.solution,
        chosen,
        _quadratic(point.own, chosen, quadratic),
        iterations,
        rise,
    )
    return local, replace(optimum, iterations=iterations)


def with_common_changepoints(optimum: Optimum, cavity: Cavity) -> tuple[Optimum, Floats]:
    """With those named among the region's own; and (variable, direction) a square root of the
    covariance that their sharp part causes."""
    point, named = optimum.point, list(optimum.changepoints)
    problem, mesh = point.problem, point.discretization.mesh
    spreads: list[Floats] = [np.empty((len(point.solution.x), 0))]
    for name, sharp in cavity.sharp.items():
        named += [each for each in sharp.changepoints if 0 < each.time < mesh.end]
        definitions = (problem.pyomo.curve_definition[name, t] for t in mesh.t.tolist())
        forces = np.zeros((len(point.solution.multipliers), sharp.root.shape[1]))
        forces[problem.program.rows(definitions)] = sharp.at(mesh.t)[1]
        spreads.append(point.definitions.response(forces))
    named.sort(key=lambda each: each.time)
    return replace(optimum, changepoints=tuple(named)), np.hstack(spreads)


class _SolveWithSharedHeld:
    """A ``Solve`` with the ``shared`` unknowns held. In what it gives, they are free again."""

    def __init__(
        self,
        problem: Problem,
        last: Solution,
        shared: Integers,
        at: Floats,
        final: bool,
    ) -> None:
        self._program, self._last, self._final = problem.program, last, final
        self._held, self._values = _columns(problem)[shared], at[shared]
        self.objectives: list[float] = []

    def __call__(self, warm: Solution | None, /, *, watch: Watch | None = None) -> Solution:
        program, bounds, held = self._program, self._last.bounds, self._held
        x, lower, upper = program.point(), bounds.lower.copy(), bounds.upper.copy()
        x[held] = lower[held] = upper[held] = self._values
        near = replace(warm or self._last, x=x, bounds=replace(bounds, lower=lower, upper=upper))
        found = program.solve_near(
            near, program.parameters(), warm=bool(warm), final=self._final, watch=watch
        )
        if warm and not found.converged and not self.objectives:
            return self(None)
        if found.converged:
            program.move_to(found.x)
            self.objectives.append(found.objective)
        found.lower_multipliers[held] = found.upper_multipliers[held] = 0.0
        return replace(found, bounds=bounds)


class JointLinearization(Linearization):
    """A region's linearization in which the common values are uncertain too.

    δ has the region's own directions, and then one for each common value that it is pooled with.
    The other regions are a prior on the common values.
    """

    def __init__(self, own: Linearization, quadratic: RegionQuadratic, cavity: Cavity) -> None:
        super().__init__(own.problem, own.solution)
        self.own, self._quadratic, self._cavity = own, quadratic, cavity
        pooled, count = np.flatnonzero(quadratic.moves.any(axis=1)), own.tangent.shape[1]
        self.tangent = np.pad(own.tangent, ((0, 0), (0, len(pooled))))
        # The region's KKT matrix alone would take the common values as known.
        self.kkt = None
        slopes = self.tangent[_columns(own.problem)]
        self._common = slopes.copy()
        self._common[pooled] = np.eye(len(pooled), count + len(pooled), count)
        self._departures = quadratic.rows @ (slopes - self._common)

    @property
    def changepoint_curves(self) -> list[str]:
        return [
            name
            for name in self.discretization.changepoint_curves
            if self.discretization.tied.get(name) != "shared"
        ]

    @cached_property
    def differences(self) -> dict[str, tuple[Floats, Floats]]:
        found = dict(super().differences)
        values = self._quadratic.rows @ (
            self.solution.x[_columns(self.problem)] - self._cavity.centre
        )
        for name, rows in _walking(self.discretization, self._quadratic).items():
            found[name] = values[rows], self._departures[rows]
        return found

    @cached_property
    def prior(self) -> Floats:
        rows = self._departures / self._cavity.sds[:, None]
        for walk in _walking(self.discretization, self._quadratic).values():
            rows[walk] = 0
        return (
            super().prior + rows.T @ rows + self._common.T @ self._cavity.precision @ self._common
        )

    def loosened(self, sds: Mapping[str, float], walk: float) -> Floats:
        lost = self._cavity.precision - self._cavity.loose[walk]
        return super().loosened(sds, walk) - self._common.T @ lost @ self._common


def _columns(problem: Problem) -> Any:
    return problem.program.columns(v for each in problem.pooling.variables.values() for v in each)


def _walking(discretization: Discretization, quadratic: RegionQuadratic) -> dict[str, slice]:
    """The departures that are the steps of a random walk."""
    shapes = {
        component.name: rows
        for component, rows in quadratic.components.items()
        if component.of == "shape"
    }
    return {name: rows for name, rows in shapes.items() if name in discretization.penalized}


def _frame(
    discretization: Discretization, region_priors: Mapping[str, RegionPrior]
) -> RegionQuadratic:
    """A quadratic with only what is the same in every round."""
    places, components, rows, moves, first, row = {}, {}, [], [], 0, 0
    for name, sharing in discretization.tied.items():
        matrix = departures(discretization, name).toarray()
        places[name] = slice(first, first := first + len(matrix))
        count = len(matrix) if sharing == "pooled" else 0
        rows.append(matrix[:count])
        moves.append(np.linalg.inv(matrix)[:, :count])
        if count:
            components[VarianceComponent(name, "level")] = slice(row, row + 1)
        if count > 1:
            components[VarianceComponent(name, "shape")] = slice(row + 1, row + count)
        row += count
    none = np.empty((0, 0))
    matrices = linalg.block_diag(none, *rows), linalg.block_diag(none, *moves)
    return RegionQuadratic(none, none, none, {}, places, *matrices, components, region_priors)


def _quadratic(
    point: Linearization, chosen: Hyperparameters, frame: RegionQuadratic
) -> RegionQuadratic:
    """The Schur complement of the region's reduced curvature, onto its tied unknowns."""
    discretization, solution, columns = (
        point.discretization,
        point.solution,
        _columns(point.problem),
    )
    m, program = point.problem.pyomo, point.problem.program
    p, penalties = (
        program.parameters(),
        (n for n in discretization.tied if n in discretization.penalized),
    )
    p[program.places([*m.tie_weight.values(), *(m.penalty_weight[n] for n in penalties)])] = 0
    functions = program.functions
    columns_of = solution.x[:, None], p[:, None], np.eye(functions.shape[0], 1)
    objective = functions.values_and_gradient(*columns_of)[1][:, 0]
    # A bound that binds takes up its part of the gradient.
    gradient = (objective - solution.lower_multipliers + solution.upper_multipliers) @ point.tangent
    tied = point.tangent[columns].argmax(axis=1)
    rest = np.setdiff1d(np.arange(len(gradient)), tied)
    sds = {**chosen.sds, **dict.fromkeys(discretization.tied, np.inf)}
    information = point.information(chosen.scales)

    def eliminated(curvature: Floats) -> tuple[Floats, Floats]:
        root = inverse_root(curvature[np.ix_(rest, rest)])
        across = curvature[np.ix_(tied, rest)] @ root
        schur = curvature[np.ix_(tied, tied)] - across @ across.T
        return gradient[tied] - across @ (gradient[rest] @ root), schur

    slope, curvature = eliminated(information + point.penalty(sds) + point.prior + point.vague())
    if not np.isfinite(slope).all() or not np.isfinite(curvature).all():
        raise SolveError("The model's sensitivities are not numbers here.", "Fit it alone.")
    looser = {
        sd: eliminated(information + point.loosened(sds, sd))[1] for sd in (LOOSE_SD, FREE_SD)
    }
    return replace(
        frame, values=solution.x[columns], gradient=slope, curvature=curvature, loose=looser
    )
