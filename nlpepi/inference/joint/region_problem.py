"""One region of a joint fit: solved with the common values held, and linearized with them free."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from nlpepi.inference.joint.messages import (
    Cavity,
    ComponentName,
    Departures,
    RegionPrior,
    RegionQuadratic,
)
from nlpepi.inference.latent.changepoint_prior import datable, day_of
from nlpepi.inference.latent.model import LatentGaussianModel
from nlpepi.inference.latent.variance_components import half_normal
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


def first_region_problem(alone: Optimum, free: EstimatedHyperparameters) -> RegionProblem:
    """From the region's separate fit."""
    problem, discretization = alone.point.problem, alone.point.discretization
    m, chosen = problem.pyomo, problem.hyperparameters
    problem.priors.release({n: discretization.links[n] for n in discretization.held_at_first})
    walks = {n: half_normal(chosen.sds[n], free.sds.get(n)) for n in discretization.penalized}
    priors = {
        name: RegionPrior(
            link=discretization.links[name],
            size=discretization.sizes[name],
            prior=discretization.model.parameters[name].prior,
            guess=m.guess[name].value,
            vague=m.vague_weight[name].value,
            walk=walks.get(name),
            datable=datable(discretization) if name in discretization.changepoint_curves else None,
            day=day_of(discretization),
        )
        for name in discretization.tied
    }
    for table in (m.prior_precision, m.vague_weight):
        assign([table[name] for name in discretization.tied if name in table], 0.0)
    solution = replace(alone.point.solution, p=problem.program.parameters())
    quadratic = _quadratic(problem.linearize(solution), chosen, _frame(discretization, priors))
    return RegionProblem(discretization, solution, chosen, quadratic, alone.iterations)


def advance(
    problem: Problem,
    local: RegionProblem,
    cavity: Cavity,
    free: EstimatedHyperparameters,
    latent: Callable[[Optimum], LatentGaussianModel] | None,
    *,
    final: bool,
) -> tuple[RegionProblem, Optimum]:
    """Fit the region at the common values, with its own hyperparameters and changepoints.

    ``latent`` gives a model with process noise, for the changepoints and for the new quadratic.
    """
    discretization, program, m = local.discretization, problem.program, problem.pyomo
    last = local.solution
    program.move_to(last.x, last.p)
    # The penalty of a tied curve is now on its departure from the common one, if it has any.
    walks = {name: float(cavity.sds[at.start]) for name, at in _walking(local.quadratic).items()}
    tied, (rows, moves, _) = discretization.tied, local.quadratic.departures
    sds = {name: np.inf if name in tied else sd for name, sd in local.hyperparameters.sds.items()}
    problem.weigh(replace(local.hyperparameters, sds=sds | walks))
    assign(m.tie_weight.values(), cavity.sds**-2.0)
    assign(m.tie_centre.values(), rows @ cavity.before)
    before = program.functions.values(last.x, program.parameters())[0]
    assign(m.tie_centre.values(), rows @ cavity.centre)
    for name in (name for name in discretization.changepoint_curves if name in tied):
        sharp = cavity.sharp[name].at(discretization.mesh.t)[0] if name in cavity.sharp else 0.0
        assign([m.common_sudden[name, t] for t in discretization.mesh.t.tolist()], sharp)
    problem.pooling.border = lambda own: JointLinearization(own, local.quadratic, cavity)

    shared = np.flatnonzero(~moves.any(axis=1))
    solve = _SolveWithSharedHeld(problem, last, shared, cavity.centre, final)
    own = {name: usual for name, usual in free.sds.items() if name not in tied}
    optimum = optimize(problem, solve, (), replace(free, sds=own), warm=last)
    # The amount of pooling is the scale of the prior, where the smoothness is averaged over.
    optimum = with_changepoints(optimum, solve, replace(free, sds=own | walks), latent)
    point, chosen = optimum.point, problem.hyperparameters
    assert isinstance(point, JointLinearization)
    iterations, rise = local.iterations + optimum.iterations, solve.objectives[0] - before
    quadratic = point.quadratic(latent(optimum) if latent and not final else None)
    moved = RegionProblem(discretization, point.solution, chosen, quadratic, iterations, rise)
    return moved, replace(optimum, iterations=iterations)


def with_common_changepoints(optimum: Optimum, cavity: Cavity) -> Optimum:
    """With those that fall within the region's data named among its own."""
    common = (each for sharp in cavity.sharp.values() for each in sharp.changepoints)
    within = (each for each in common if 0 < each.time < optimum.point.discretization.mesh.end)
    named = sorted([*optimum.changepoints, *within], key=lambda each: each.time)
    return replace(optimum, changepoints=tuple(named))


class _SolveWithSharedHeld:
    """A ``Solve`` with the ``shared`` unknowns held. In what it gives, they are free again."""

    def __init__(
        self, problem: Problem, last: Solution, shared: Integers, at: Floats, final: bool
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
        rows, moves, _ = quadratic.departures
        pooled, count = np.flatnonzero(moves.any(axis=1)), own.tangent.shape[1]
        self.tangent = np.pad(own.tangent, ((0, 0), (0, len(pooled))))
        # The region's KKT matrix alone would take the common values as known.
        self.kkt = None
        slopes = self.tangent[_columns(own.problem)]
        self._common = slopes.copy()
        self._common[pooled] = np.eye(len(pooled), count + len(pooled), count)
        self._departures = rows @ (slopes - self._common)

    def quadratic(self, model: LatentGaussianModel | None = None) -> RegionQuadratic:
        """The region's own, with the reports as independent or as in this latent model."""
        return _quadratic(self.own, self.problem.hyperparameters, self._quadratic, model)

    def common_spread(self, model: LatentGaussianModel) -> Floats:
        """(variable, direction): a square root of the covariance that the cavity's Gaussian leaves
        out. It is from the sharp part of common changepoints, and from disagreeing regions."""
        variances, axes = np.linalg.eigh(self._cavity.from_deviations)
        kept = variances > 1e-12 * variances.max(initial=0)
        shifts = axes[:, kept] * np.sqrt(variances[kept])
        # All else follows the common values by its regression on them.
        moves = np.linalg.lstsq(self._common @ model.root, shifts)[0]
        spreads = [model.random_changes(self.tangent @ (model.root @ moves))] if moves.size else []
        t, problem = self.discretization.mesh.t, self.problem
        for name, sharp in self._cavity.sharp.items():
            rows = problem.program.rows(problem.pyomo.curve_definition[name, each] for each in t)
            forces = np.zeros((len(self.solution.multipliers), sharp.root.shape[1]))
            forces[rows] = sharp.at(t)[1]
            spreads.append(self.definitions.response(forces))
        return np.hstack([self.tangent[:, :0], *spreads])

    @cached_property
    def prior_pull(self) -> Floats:
        """After the step that allows for process noise, the point is no optimum in the common
        values. There the cavity's slope differs from the region's gradient."""
        excess = self.quadratic().gradient - self._cavity.slope
        return super().prior_pull - excess @ self._common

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
        tied = self.solution.x[_columns(self.problem)]
        values = self._quadratic.departures.rows @ (tied - self._cavity.centre)
        for name, rows in _walking(self._quadratic).items():
            found[name] = values[rows], self._departures[rows]
        return found

    @cached_property
    def prior(self) -> Floats:
        rows = self._departures / self._cavity.sds[:, None]
        for walk in _walking(self._quadratic).values():
            rows[walk] = 0
        others = self._common.T @ self._cavity.precision @ self._common
        return super().prior + rows.T @ rows + others

    def loosened(self, sds: Mapping[str, float], walk: float) -> Floats:
        lost = self._cavity.precision - self._cavity.loose[walk]
        return super().loosened(sds, walk) - self._common.T @ lost @ self._common


def _columns(problem: Problem) -> Any:
    return problem.program.columns(v for each in problem.pooling.variables.values() for v in each)


def _walking(quadratic: RegionQuadratic) -> dict[str, slice]:
    """The departures that are the steps of a random walk."""
    return {
        name.parameter: rows
        for name, rows in quadratic.departures.components.items()
        if name.of == "shape" and quadratic.priors[name.parameter].walk
    }


def _frame(discretization: Discretization, priors: Mapping[str, RegionPrior]) -> RegionQuadratic:
    """A quadratic with only what is the same in every round."""
    matrices = {name: departures(discretization, name).toarray() for name in discretization.tied}
    ends = np.cumsum([0, *map(len, matrices.values())]).tolist()
    places = {name: slice(*ends[i : i + 2]) for i, name in enumerate(matrices)}
    none = np.empty((0, 0))
    rows = linalg.block_diag(none, *matrices.values())

    def of(sharing: str) -> Departures:
        kept: list[int] = []
        components = {}
        for name in (name for name in places if discretization.tied[name] == sharing):
            level = len(kept)
            kept += range(places[name].start, places[name].stop)
            components[ComponentName(name, "level")] = slice(level, level + 1)
            if len(kept) > level + 1:
                components[ComponentName(name, "shape")] = slice(level + 1, len(kept))
        return Departures(rows[kept], np.linalg.inv(rows)[:, kept], components)

    return RegionQuadratic(none, none, none, {}, places, of("pooled"), of("shared"), priors)


def _quadratic(
    point: Linearization,
    chosen: Hyperparameters,
    frame: RegionQuadratic,
    model: LatentGaussianModel | None = None,
) -> RegionQuadratic:
    """The Schur complement of the region's reduced curvature, onto its tied unknowns."""
    discretization, solution = point.discretization, point.solution
    m, program, columns = point.problem.pyomo, point.problem.program, _columns(point.problem)
    penalties = (m.penalty_weight[name] for name, prior in frame.priors.items() if prior.walk)
    p, functions = program.parameters(), program.functions
    p[program.places([*m.tie_weight.values(), *penalties])] = 0
    columns_of = solution.x[:, None], p[:, None], np.eye(functions.shape[0], 1)
    objective = functions.values_and_gradient(*columns_of)[1][:, 0]
    # A bound that binds takes up its part of the gradient.
    gradient = (objective - solution.lower_multipliers + solution.upper_multipliers) @ point.tangent
    information = point.information(chosen.scales)
    if model:
        # The model's likelihood replaces the program's, whose gradient here is ``prior_pull``.
        slopes = model.slopes[:, : len(gradient)]
        residual = model.residual + model.slopes @ model.mode
        gradient = gradient - point.prior_pull - residual @ slopes
        information = slopes.T @ slopes + point.scale_information
    tied = point.tangent[columns].argmax(axis=1)
    rest = np.setdiff1d(np.arange(len(gradient)), tied)
    sds = {**chosen.sds, **dict.fromkeys(discretization.tied, np.inf)}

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
