"""A problem at one point: its paths, its KKT matrix, and how all moves with the free unknowns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from nlpepi.arrays import Flags, Floats, column_blocks
from nlpepi.errors import SolveError
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.model.observation.noise import Noise
from nlpepi.solver.active import active_set
from nlpepi.solver.factorization import Whole
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import Kkt, active_bounds
from nlpepi.solver.tangent import Definitions, narrowed

_NUDGE, _NODES_AT_ONCE = 1e-6, 36_000
# In sizes of its own: the sd of a variable that a user added, if nothing else holds it.
_VAGUE_SD = 100.0
# A full Newton step can leave the model's equations far behind, and the way back is slow.
_CAUTIOUS_WARM_START: dict[str, Any] = {"theta_max_fact": 1.0, "max_iter": 50}


@dataclass(frozen=True)
class Hyperparameters:
    """The noise scale of each series, and the standard deviation behind each penalty.

    A series whose scale is one of the model's parameters has the ``leverage`` of its cells.
    """

    scales: Mapping[str, float]
    sds: Mapping[str, float]
    leverage: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Term:
    """The fitted targets of one series. ``slopes`` are those of the logarithm of ``mean``.

    A ``censored`` one has ``limits`` in place of its y. It carries a ``share`` of the usual weight,
    and the ``residual`` that then gives its score.
    """

    noise: Noise
    y: Floats
    mean: Floats
    slopes: Floats
    spans: Floats
    censored: Flags
    limits: Floats
    share: Floats
    residual: Floats

    def weight(self, scale: float) -> Floats:
        return self.share * self.noise.weight(self.mean, scale, self.spans)

    def log_likelihood(self, scale: float, mean: Floats | None = None) -> float:
        """With its constants, at this mean or else the term's own."""
        mean, within, seen = self.mean if mean is None else mean, self.censored, ~self.censored
        exact = self.noise.log_density(self.y[seen], mean[seen], scale, self.spans[seen])
        limited = self.noise.log_censored(self.limits, mean[within], scale, self.spans[within])
        return float(exact.sum() + limited.sum())

    def better_scale(self, mean: Floats, scale: float, leverage: Floats) -> float:
        if not self.censored.any():
            return self.noise.better_scale(self.y, mean, scale, self.spans, leverage)
        likelihood = partial(self.log_likelihood, mean=mean)
        return self.noise.newton_scale(likelihood, mean, scale, self.spans, leverage)

    def information(self, scale: float) -> Floats:
        weighted = self.slopes * np.sqrt(self.weight(scale))[:, None]
        return weighted.T @ weighted


class Linearization:
    """Every variable is ``solution.x + tangent @ δ``, and each matrix here is a curvature in δ.

    Make one with ``Problem.linearize``. It holds until its problem is loaded with other numbers.
    """

    def __init__(self, problem: Any, solution: Solution) -> None:
        self.problem, self.solution = problem, solution
        self.discretization: Discretization = problem.discretization

    @property
    def changepoint_curves(self) -> list[str]:
        """The curves that may have changepoints. One that is tied waits for the common curve."""
        return [
            name
            for name in self.discretization.changepoint_curves
            if name not in self.discretization.tied
        ]

    @cached_property
    def trajectory(self) -> Trajectory:
        return self.problem.trajectory(self.solution.x, self.solution.p)

    @cached_property
    def definitions(self) -> Definitions:
        return Definitions(self.problem.program.functions, self.solution, *self.problem.split)

    @cached_property
    def kkt(self) -> Kkt | None:
        """None if the matrix is singular."""
        functions, reduction = self.problem.program.functions, self.problem.transcription.reduction
        try:
            return Kkt(functions, self.solution, self.definitions, reduction)
        except RuntimeError:
            return None

    @cached_property
    def tangent(self) -> Floats:
        """(variable, direction), keeping the constraints that bind and a user's bounds that do."""
        problem, program = self.problem, self.problem.program
        try:
            basis = problem.transcription.tangent(program, self.definitions)
        except RuntimeError:
            remedy = "Check that every fitted series is above zero at the model's guesses."
            raise SolveError("The model's sensitivities do not exist here.", remedy) from None
        return self.within_edits(basis)

    def changes(self, steps: Floats) -> Floats:
        """(variable, column): ``tangent @ steps``, in linear time where it can be."""
        return self.definitions.combined(self.tangent, steps)

    @cached_property
    def _on_bounds(self) -> Floats:
        """The rows of ``tangent`` of the model's constants and coefficients on a bound."""
        at_lower, at_upper = active_bounds(self.solution)
        m = self.problem.pyomo
        columns = self.problem.program.columns([*m.constant.values(), *m.coefficient.values()])
        return self.tangent[columns[(at_lower != at_upper)[columns]]]

    def response(self, covariance: Floats, force: Floats) -> Floats:
        """The change in δ that a force causes, while whatever rests on a bound stays there."""
        move, rows = covariance @ force, self._on_bounds
        if not len(rows):
            return move
        pulls = covariance @ rows.T
        sds = np.sqrt(np.maximum(np.einsum("ij,ji->i", rows, pulls), 1e-300))
        correlations = rows @ pulls / sds / sds[:, None]
        return move - pulls @ (np.linalg.lstsq(correlations, rows @ move / sds, 1e-12)[0] / sds)

    def follow(self, p: Floats) -> Floats:
        """(variable, column): the optimum for each column of parameters, or NaN if none is found.

        Chord iterations on this point's KKT matrix solve all columns at once. Any that they do not
        reach is solved alone: from this point's multipliers, and failing that without them.
        """
        program = self.problem.program
        x: Floats = np.empty((len(self.solution.x), p.shape[1]))
        reached = np.zeros(p.shape[1], dtype=bool)
        if program.solver.tries_newton(nearby=True) and self.kkt:
            x, reached = self.kkt.follow(p)
        for column in np.flatnonzero(~reached):
            found = program.solve_near(self.solution, p[:, column], **_CAUTIOUS_WARM_START)
            if not found.converged:
                found = program.solve_near(self.solution, p[:, column], warm=False)
            x[:, column] = found.x if found.converged else np.nan
        return x

    def within_edits(self, changes: Floats) -> Floats:
        """The combinations of these changes that keep whatever binds besides the model itself."""
        problem, program = self.problem, self.problem.program
        held = program.columns(problem.edits.bounded)
        return narrowed(changes, program.functions, self.solution, problem.split[1], held)

    @cached_property
    def report_gradients(self) -> sparse.csr_array:
        """(report, variable): times ``tangent``, it is the ``slopes`` of all ``terms`` in turn."""
        parts, identity = [], sparse.eye_array(len(self.solution.x), format="csr")
        for name, series in self.problem.series.items():
            periods = self.discretization.periods[name]
            at = self.problem.program.columns(series.target.values())
            slope, kept = (
                series.means(periods, self.solution.x[at])[1],
                periods.used | periods.censored,
            )
            parts.append(identity[at[kept]] * slope[kept, None])
        return sparse.vstack(parts, format="csr")

    def slopes(self, variables: Any) -> Floats:
        return self.tangent[self.problem.program.columns(variables)]

    @cached_property
    def terms(self) -> dict[str, Term]:
        found = {}
        for name, series in self.problem.series.items():
            periods = self.discretization.periods[name]
            at, noise = self.problem.program.columns(series.target.values()), series.noise
            mean, slope = series.means(periods, self.solution.x[at])
            y, spans = series.targets(periods, periods.totals), series.spans(periods)
            share, residual = np.ones(len(y)), noise.residual(y, mean)
            if (within := periods.censored).any():
                scale = (self.problem.hyperparameters.scales | self.scales)[name]
                working = noise.working(periods.limits, mean[within], scale, spans[within])
                share[within], residual[within] = working
            kept = periods.used | within
            slopes = slope[kept, None] * self.tangent[at[kept]]
            cells = y[kept], mean[kept], slopes, spans[kept], within[kept], periods.limits
            found[name] = Term(noise, *cells, share[kept], residual[kept])
        return found

    @cached_property
    def scales(self) -> dict[str, float]:
        """The noise scales that are estimated in the program, as the model's parameters."""
        return {name: float(np.exp(self.solution.x[at])) for name, at in self.log_scales.items()}

    @cached_property
    def scale_information(self) -> Floats:
        """On those. It is exact for the normal families, and that of a normal for the others."""
        total = 0 * self.prior
        for name, column in self.log_scales.items():
            term, scale, row = self.terms[name], self.scales[name], self.tangent[column]
            slopes = np.log(term.weight(scale * np.exp(1e-4)) / term.weight(scale)) / 1e-4
            spare = term.share - self.problem.hyperparameters.leverage.get(name, 0)
            total += np.maximum(spare, 0) @ slopes**2 / 2 * np.outer(row, row)
        return total

    @cached_property
    def log_scales(self) -> dict[str, int]:
        """The column of the logarithm of each of the ``scales``."""
        blocks = ((n, b.component("log_scale")) for n, b in self.problem.pyomo.series.items())
        return {n: int(self.problem.program.columns([v])[0]) for n, v in blocks if v is not None}

    @cached_property
    def differences(self) -> dict[str, tuple[Floats, Floats]]:
        """For each penalty, what it squares and the slopes of that."""
        found = {}
        for name, penalty in self.problem.priors.penalties.items():
            at = self.problem.program.columns(penalty.variables)
            found[name] = penalty.matrix @ self.solution.x[at], penalty.matrix @ self.tangent[at]
        return found

    @cached_property
    def roughness(self) -> dict[str, Floats]:
        return {name: slopes.T @ slopes for name, (_, slopes) in self.differences.items()}

    @cached_property
    def prior(self) -> Floats:
        """Of the priors, and of whatever a user added to the objective."""
        problem, (x, p) = self.problem, (self.solution.x, self.solution.p)
        stated, edits = self._separable(np.array([1.0, 0.0])), problem.edits
        if not (edits.terms or edits.variables):
            return stated
        hessian = problem.compile(*edits.terms).hessian(x, p, np.ones(len(edits.terms)))
        values, vectors = np.linalg.eigh(self.tangent.T @ (hessian @ self.tangent))
        new = problem.program.columns(edits.variables)
        loose = self.tangent[new] / (_VAGUE_SD * np.maximum(np.abs(x[new, None]), 1))
        return stated + vectors * np.maximum(values, 0) @ vectors.T + loose.T @ loose

    @cached_property
    def prior_pull(self) -> Floats:
        """The slope of the log prior density. At an optimum, it is minus that of the likelihood.

        That holds under the noise with which the program was solved, and not under the noise that
        was chosen afterwards. So it is read from the objective's gradient in the expected reports.
        """
        program, series = self.problem.program, self.problem.series.values()
        objective = np.eye(program.functions.shape[0], 1)
        at = self.solution.x[:, None], self.solution.p[:, None]
        gradient = program.functions.values_and_gradient(*at, objective)[1][:, 0]
        reports = program.columns(v for each in series for v in each.target.values())
        return gradient[reports] @ self.tangent[reports]

    def vague(self, most: float = np.inf) -> Floats:
        """Of the pull towards the guesses, with each unknown's cut off at ``most``."""
        return self._separable(np.array([0.0, 1.0]), most)

    def penalty(self, sds: Mapping[str, float]) -> Floats:
        return sum((each / sds[name] ** 2 for name, each in self.roughness.items()), 0 * self.prior)

    def loosened(self, sds: Mapping[str, float], walk: float) -> Floats:
        """All but the data, if each curve may move by ``walk`` sizes a day and no guess holds."""
        looser = {
            n: max(sds[n], walk * self.discretization.sizes[n])
            for n in self.discretization.penalized
        }
        return self.penalty({**sds, **looser}) + self.prior + self.vague(most=1e-4)

    def information(self, scales: Mapping[str, float]) -> Floats:
        """Fisher's, of all the data."""
        each = (term.information(scales[name]) for name, term in self.terms.items())
        return sum(each, self.scale_information)

    def along(
        self, directions: Floats, *, free: bool = True
    ) -> Iterator[tuple[Trajectory, Floats]]:
        """The paths a small step along each column, a few at a time, and the sizes of the steps.

        The columns are changes in δ, or if not ``free`` in every variable.
        """
        count = max(_NODES_AT_ONCE // len(self.discretization.mesh.t), 8)
        for columns in column_blocks(directions, 4 * count):
            for moves in column_blocks(self.changes(columns) if free else columns, count):
                x = moves.T.copy()
                steps = _NUDGE / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)
                x *= steps
                x += self.solution.x
                yield self.problem.trajectory(x.T, self.solution.p), steps

    def random_root(self, count: int, added: Floats) -> Floats:
        """(variable, count): a random square root of the covariance, without forming ``tangent``.

        It is for a program with thousands of free unknowns, whose objective has one variable in
        each term but the penalties. Each column is the response to a random force whose covariance
        is the curvature, with ``added`` on its diagonal. Raises RuntimeError if that is singular.
        """
        program, rng, solution = self.problem.program, np.random.default_rng(0), self.solution
        functions, x, p = program.functions, solution.x, solution.p
        hessian = functions.hessian(x, p, np.eye(1, functions.shape[0])[0])
        hessian = sparse.csr_array(hessian + sparse.diags_array(added))
        own, forces = hessian.diagonal(), np.zeros((len(x), count))
        for penalty in self.problem.priors.penalties.values():
            columns = program.columns(penalty.variables)
            root = penalty.matrix * p[program.places([penalty.weight])[0]] ** 0.5
            own[columns] -= (root * root).sum(axis=0)
            forces[columns] += root.T @ rng.normal(size=(root.shape[0], count))
        forces += np.sqrt(np.maximum(own, 0))[:, None] * rng.normal(size=forces.shape)
        free = np.flatnonzero(solution.bounds.lower < solution.bounds.upper)
        rows = np.flatnonzero(active_set(functions, solution).rows)
        factor = Whole(hessian[free][:, free], functions.jacobian(x, p)[rows + 1][:, free])
        changes = np.zeros_like(forces)
        changes[free] = factor.solve(np.vstack([forces[free], np.zeros((len(rows), count))]))[
            : len(free)
        ]
        return changes / np.sqrt(count)

    def _separable(self, weights: Floats, most: float = np.inf) -> Floats:
        functions = self.problem.compile(*self.problem.priors.sums)
        diagonal = functions.hessian_entries(self.solution.x, self.solution.p, weights)
        rows = self.tangent[functions.hessian_pattern[0]]
        return rows.T @ (np.clip(diagonal, 0, most)[:, None] * rows)


def inverse_root(matrix: Floats) -> Floats:
    """R with R R' the inverse of a symmetric matrix that should be positive definite."""
    if not len(matrix):
        return matrix
    scale = 1 / np.sqrt(np.maximum(np.diag(matrix), 1e-300))
    scaled = matrix * scale * scale[:, None]
    factor, failed = linalg.lapack.dpotrf(scaled, clean=True)
    if not failed:
        return scale[:, None] * linalg.lapack.dtrtri(factor)[0]
    values, vectors = np.linalg.eigh(scaled)
    return scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-15 * values[-1]))


def symmetric_inverse(matrix: Floats) -> Floats:
    root = inverse_root(matrix)
    return root @ root.T


def symmetric_root(matrix: Floats, least: float = 0.0) -> Floats:
    """Of a symmetric matrix, with its eigenvalues raised to ``least``."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, least)) @ vectors.T
