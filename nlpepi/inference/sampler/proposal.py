"""Randomize-then-optimize (Bardsley and others, 2014; Bardsley and Cui, 2021).

Let r be the residuals, and Q the thin QR factor of their Jacobian J at a central point. For each
standard normal ξ, a draw solves Qᵀr = ξ together with the model's constraints. Its density is then
N(ξ) · |det QᵀJ|, and its importance weight is the posterior's density over that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlpepi.arrays import Flags, Floats
from nlpepi.formulation.linearization import Hyperparameters
from nlpepi.formulation.problem import Problem
from nlpepi.inference.sampler.conditions import Conditions
from nlpepi.inference.sampler.coordinates import Coordinates
from nlpepi.inference.sampler.factors import Factors
from nlpepi.inference.sampler.forcing import ForcedLinearization
from nlpepi.inference.sampler.residuals import Residuals
from nlpepi.inference.sampler.square_system import SquareSystem
from nlpepi.solver.effort import Effort, record
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import anderson


@dataclass(frozen=True)
class IterationOptions:
    """How a draw is solved.

    Attributes:
        chord_steps: the most steps on the central point's factorization, which all draws share.
        memory: the number of earlier steps that Anderson's acceleration mixes.
        newton_steps: the most steps on a draw's own factorization, where chord steps fail.
        longest_step: that of any variable in a Newton step. States are in logarithms.
        hopeless_step: a longer chord step ends the chord iteration.
        tolerance: of the length of Qᵀr - ξ before the last step. The weight is that of the point
            which was reached, and its logarithm is within about 0.01 of the exact solution's.
    """

    chord_steps: int = 20
    memory: int = 3
    newton_steps: int = 20
    longest_step: float = 1.5
    hopeless_step: float = 50.0
    tolerance: float = 0.2


class Points(NamedTuple):
    """Variables ``x`` and coordinates ``z``, with a column for each draw."""

    x: Floats
    z: Floats

    def only(self, draws: Flags) -> Points:
        return Points(self.x[:, draws], self.z[:, draws])


class Solved(NamedTuple):
    """Which ``points`` are solutions, and the ``steps`` that each took a factorization."""

    points: Points
    solved: Flags
    steps: int


@dataclass(frozen=True, eq=False)
class Systems:
    """One square system for each draw.

    ``projection`` is Qᵀ, and ``inverse`` that of QᵀJ at the centre. ``p`` holds the program's
    parameters, with a column for each draw or one for all.
    """

    conditions: Conditions
    projection: Floats
    inverse: Floats
    standard: Floats
    p: Floats

    def __getitem__(self, rows: Any) -> Systems:
        p = self.p if self.p.shape[1] == 1 else self.p[:, rows]
        arrays = self.projection[rows], self.inverse[rows], self.standard[rows]
        return Systems(self.conditions[rows], *arrays, p)

    def gap(self, residuals: Floats) -> Floats:
        """ξ - Qᵀr."""
        return self.standard - (self.projection @ residuals[..., None])[..., 0]


class Proposal:
    """The draws around a central ``point``. It can be sent to a worker, which rebuilds it."""

    options = IterationOptions()

    def __init__(
        self,
        point: ForcedLinearization,
        coordinates: Coordinates,
        z: Floats,
        decorrelation: Floats | None,
    ) -> None:
        self.point, self.coordinates, self.decorrelation = point, coordinates, decorrelation
        self.centre = Points(point.solution.x[:, None], z[:, None])
        self.residuals = Residuals(point, coordinates, decorrelation)
        self._slopes = coordinates.slopes(self.centre.z)

    def __reduce__(self) -> tuple[Any, ...]:
        problem = self.point.problem
        state = problem.reopen, problem.hyperparameters, self.point.solution, self.point.forces
        return _reopened, (*state, self.coordinates, self.centre.z[:, 0], self.decorrelation)

    def moved_to(self, x: Floats, z: Floats) -> Proposal:
        return Proposal(self.point.moved_to(x), self.coordinates, z, self.decorrelation)

    def systems(self, conditions: Conditions, standard: Floats) -> Systems:
        """``standard`` holds each draw's ξ in a row."""
        tangent = self.point.tangent[self.residuals.columns]
        transposed = self.residuals.jacobian(*self.centre, conditions, tangent).transpose(0, 2, 1)
        inverse = _inverse_factors(transposed @ transposed.transpose(0, 2, 1))
        p, problem = self.point.solution.p[:, None], self.point.problem
        for name, added in conditions.changepoints.items():
            if added.any():
                p = np.array(np.broadcast_to(p, (len(p), len(conditions))))
                times = self.point.discretization.mesh.t.tolist()
                p[problem.program.places(problem.pyomo.sudden[name, t] for t in times)] += added.T
        return Systems(conditions, inverse @ transposed, inverse.transpose(0, 2, 1), standard, p)

    def linear(self, systems: Systems) -> Floats:
        """(variable, draw): the change from the centre that each ξ makes, to first order."""
        steps = (systems.inverse @ systems.standard[..., None])[..., 0].T
        return self.point.tangent @ (self._slopes * steps)

    @np.errstate(all="ignore")
    def solve(self, systems: Systems, *, persist: bool = True) -> Solved:
        """With ``persist``, a draw that chord steps do not solve is given Newton steps."""
        start, options = self._start(systems), self.options
        record(Effort(solves=len(systems.conditions)))
        if not self.point.problem.solver.tries_newton(nearby=True):
            return self._by_ipopt(systems, start)
        points, solved, _ = self._iterate(self._chord_step, systems, start, options.chord_steps)
        if not (persist and (left := ~solved).any()):
            return Solved(points, solved, 0)
        again = self._iterate(
            self._newton_step, systems[left], start.only(left), options.newton_steps
        )
        points.x[:, left], points.z[:, left] = again.points
        solved[left] = again.solved
        return Solved(points, solved, again.steps)

    @np.errstate(all="ignore")
    def log_weights(self, points: Points, systems: Systems) -> Floats:
        """Up to a constant. A draw that breaks a bound of the model has the weight 0."""
        conditions, bounds = systems.conditions, self.point.solution.bounds
        tangent = Factors(self.point, points.x, systems.p).tangent(self.residuals.columns)
        jacobian = self.residuals.jacobian(*points, conditions, tangent)
        log_determinant = np.linalg.slogdet(np.nan_to_num(systems.projection @ jacobian))[1]
        reached = systems.standard - systems.gap(self.residuals.values(*points, conditions))
        log_proposal = log_determinant - (reached**2).sum(axis=1) / 2
        log_weights = self.residuals.log_posterior(*points, conditions) - log_proposal
        inside = (bounds.lower[:, None] <= points.x) & (points.x <= bounds.upper[:, None])
        valid = inside.all(axis=0) & np.isfinite(log_weights)
        return np.where(valid, log_weights + conditions.log_ratio, -np.inf)

    def _start(self, systems: Systems) -> Points:
        """The centre, with coefficients that make up for each draw's changepoints."""
        x, z = (np.repeat(each, len(systems.conditions), axis=1) for each in self.centre)
        problem = self.point.problem
        for name, followed in systems.conditions.followed.items():
            columns = problem.program.columns(problem.unknowns.coefficients[name])
            x[columns] -= followed.T
            z[np.searchsorted(self.coordinates.free, columns)] -= followed.T
        return Points(x, z)

    def _by_ipopt(self, systems: Systems, start: Points) -> Solved:
        found, shared = [], (self.point, self.coordinates, self.residuals)
        for draw in range(len(systems.conditions)):
            one = systems[[draw]]
            system = SquareSystem(*shared, one.conditions, one.projection[0], one.standard[0])
            found.append(system.solve(start.x[:, draw], start.z[:, draw], one.p[:, 0]))
        x, z, solved = map(np.array, zip(*found, strict=True))
        return Solved(Points(x.T, z.T), solved, 0)

    def _iterate(
        self,
        step: Callable[..., tuple[Points, Floats]],
        systems: Systems,
        start: Points,
        limit: int,
    ) -> Solved:
        """Take steps until each draw's error is within the tolerance, or is not a number."""
        found = Points(start.x.copy(), start.z.copy())
        solved, unsolved = np.zeros(start.x.shape[1], dtype=bool), np.arange(start.x.shape[1])
        points, history, steps = start, list[tuple[Floats, Floats]](), 0
        for _ in range(limit):
            points, error = step(points, systems, history)
            record(Effort(newton_steps=len(unsolved)))
            steps += len(unsolved)
            done = error < self.options.tolerance
            found.x[:, unsolved[done]], found.z[:, unsolved[done]] = (a[:, done] for a in points)
            solved[unsolved[done]] = True
            going = ~done & np.isfinite(error)
            if not going.any():
                break
            if not going.all():
                points, systems = points.only(going), systems[going]
                history[:] = [(image[:, going], move[:, going]) for image, move in history]
                unsolved = unsolved[going]
        return Solved(found, solved, steps)

    def _chord_step(
        self, points: Points, systems: Systems, history: list[tuple[Floats, Floats]]
    ) -> tuple[Points, Floats]:
        """First back to the constraints, and then along them."""
        correction = self.point.definitions.response(-self._violation(points.x, systems))
        gap = systems.gap(
            self.residuals.values(points.x + correction, points.z, systems.conditions)
        )
        error = _error(gap, correction)
        steps = (systems.inverse @ gap[..., None])[..., 0].T
        free = self.coordinates.free
        moves = self._slopes * steps
        change = np.vstack([correction + self.point.tangent @ moves, steps])
        hopeless = ~(np.abs(change).max(axis=0) < self.options.hopeless_step)
        change[:, hopeless] = 0
        history[:] = [*history[-self.options.memory :], (np.vstack(points) + change, change)]
        mixed = np.where(error < self.options.tolerance, history[-1][0], anderson(history))
        x, z = np.split(mixed, [len(points.x)])
        x[free] = self.coordinates.variables(z)
        return Points(x, z), np.where(hopeless, np.nan, error)

    def _newton_step(self, points: Points, systems: Systems, _: Any) -> tuple[Points, Floats]:
        """One step in the states and the coordinates together, as in multiple shooting.

        Where the dynamics are unstable, each part alone is far longer than their sum.
        """
        factors, residuals = Factors(self.point, points.x, systems.p), self.residuals
        correction = factors.response(-self._violation(points.x, systems))
        gap = systems.gap(residuals.values(*points, systems.conditions))
        error = _error(gap, correction)
        moved = residuals.of_columns(
            points.x, systems.conditions, correction[residuals.columns].T[..., None]
        )
        gap -= (systems.projection[..., : moved.shape[1]] @ moved)[..., 0]
        jacobian = residuals.jacobian(
            *points, systems.conditions, factors.tangent(residuals.columns)
        )
        steps = _solved(systems.projection @ jacobian, gap).T
        change = correction + factors.following(self.coordinates.slopes(points.z) * steps)
        length = np.abs(np.vstack([change, steps])).max(axis=0)
        share = np.minimum(1, self.options.longest_step / length)
        x, z = points.x + share * change, points.z + share * steps
        x[self.coordinates.free] = self.coordinates.variables(z)
        return Points(x, z), np.where(np.isfinite(x).all(axis=0), error, np.nan)

    def _violation(self, x: Floats, systems: Systems) -> Floats:
        return self.point.functions.values(x, systems.p)[1:]


def _error(gap: Floats, correction: Floats) -> Floats:
    """How far each draw is from its solution. A tenth of a state counts as one sd."""
    return np.maximum(np.linalg.norm(gap, axis=1), 10 * np.abs(correction).max(axis=0))


def _reopened(
    reopen: Callable[[], Problem],
    chosen: Hyperparameters,
    solution: Solution,
    forces: Floats,
    *others: Any,
) -> Proposal:
    problem = reopen()
    problem.weigh(chosen)
    return Proposal(ForcedLinearization(problem, solution, forces), *others)


def _inverse_factors(matrices: Floats) -> Floats:
    """The inverse of each one's Cholesky factor."""
    diagonal = np.einsum("dii->di", matrices)
    diagonal *= 1 + 1e-12
    return np.linalg.inv(np.linalg.cholesky(matrices))


def _solved(matrices: Floats, right: Floats) -> Floats:
    """NaN for a matrix that is singular or not finite."""
    usable = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    usable[usable] = np.linalg.slogdet(matrices[usable])[0] != 0
    solutions = np.full(right.shape, np.nan)
    solutions[usable] = np.linalg.solve(matrices[usable], right[usable, :, None])[..., 0]
    return solutions
