"""The iteratively regularized projected Gauss-Newton method of Smirnova and Baroonian.

Equation numbers are those of their theory paper.
"""

from __future__ import annotations

import math
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pyomo.core as pyo
from pydantic import Field, PositiveFloat, StrictInt, field_validator, model_validator

from nlpepi.arrays import Floats, Integers
from nlpepi.data.files.matrix import read_matrix
from nlpepi.data.series import Data
from nlpepi.errors import NlpepiError, SolveError
from nlpepi.estimators.irpgn import discrepancy
from nlpepi.estimators.irpgn.discrepancy import Regularization, SequenceSetup, SequenceStep
from nlpepi.estimators.irpgn.replicates import bias_corrected, redrawn_references
from nlpepi.estimators.irpgn.variable_projection import (
    VariableProjection,
    find_factor,
    projected,
    targets,
    unbounded,
)
from nlpepi.estimators.method import Context, Feature
from nlpepi.estimators.subproblem import TakesGaussNewtonSteps
from nlpepi.formulation.blocks.tikhonov import Theta, add_tikhonov
from nlpepi.formulation.damped_steps import DampedSteps
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.initialization.start import forced_start, simulated_start
from nlpepi.formulation.linearization import Hyperparameters, Linearization
from nlpepi.formulation.problem import Problem
from nlpepi.inference.diagnostics.sensitivity import elasticities
from nlpepi.inference.estimate import Diagnostics, Estimate
from nlpepi.inference.intervals.assembly import assemble, residual_noise
from nlpepi.inference.optimize.optimum import Optimum
from nlpepi.inference.posterior.replicates import Draws, Replicates
from nlpepi.model.spec import Model
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.program import assign


@dataclass(frozen=True)
class SequenceOptions:
    """The default sequence of τ, and the effort that is spent at each.

    Attributes:
        max_steps: unless the user gives their number.
        small_tau: the share of the data's size to which τ falls in ``ipopt_steps`` steps. One
            Gauss-Newton step shrinks an epidemic that is too large only by about a factor of e, so
            those get ``gauss_newton_steps``.
        warm_iterations: after these, Ipopt starts again from where Gauss-Newton steps lead.
        near: a Gauss-Newton step that moves no variable further has come near enough for Ipopt.
    """

    max_steps: int = 60
    small_tau: float = 1e-4
    ipopt_steps: int = 8
    gauss_newton_steps: int = 20
    warm_iterations: int = 15
    near: float = 0.02


OPTIONS = SequenceOptions()
_REMEDIES = {
    "starts": "It stops short of any optimum, so there are none to compare: use likelihood.",
    "tau": "Give a number above zero, or a list of them that never rises",
    "stop": "Give noise, bound, or a number of steps from 1 to 10,000",
    "penalty": "Give smooth, identity, curve, a matrix's file, or rows as in [[1, 0], [0, 2]]",
    "reference": "Give a number, or by name a number or a curve's coefficients",
}


class Irpgn(TakesGaussNewtonSteps):
    """Fit two series, with the reporting rate of one eliminated by projection.

    Attributes:
        target: fit the reports of each period, or their running totals.
        step: at each τ, let Ipopt solve the program, or take the papers' one Gauss-Newton step.
            A number is taken as ``mesh_step``, as the other methods take it.
        mesh_step: the length of the mesh's elements, in days.
        weights: λ by series, on squared residuals in people. By default relative errors count
            alike.
        tau, decay: τ₀ and q of τ₀ / (k + 1)^q, or ``tau`` as a list. By default from the data.
        reference: what the penalty pulls towards: one value for every curve, or by name a value or
            a curve's coefficients. By default the guesses, where the iteration starts in any case.
        penalty: the operator L: "identity", "curve" (from coefficients to the curve), a matrix, or
            a file that holds a square one. "smooth" is the identity on Legendre terms and steps,
            and on a spline penalizes the slope as well.
        stop: "noise", once each series' residual is down to its estimated noise; "bound", by rule
            (2.13) of the theory paper; or a number of steps.
        noise_bound, margin: δ and ρ of rule (2.13). By default ρ is the least that it allows.
    """

    name = "irpgn"
    _remedies = _REMEDIES
    # With zero multipliers, the first step is Gauss-Newton's. Second-order corrections can send
    # the logarithm of a report far astray, which running totals hardly notice.
    ipopt_defaults = {"constr_mult_init_max": 0.0, "max_soc": 0, "tol": 1e-7}  # noqa: RUF012

    target: Literal["incidence", "cumulative"] = "incidence"
    weights: Mapping[str, PositiveFloat] | None = None
    tau: PositiveFloat | Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] | None = None
    decay: PositiveFloat | None = None
    reference: float | Mapping[str, float | tuple[float, ...]] | None = None
    penalty: Literal["smooth", "identity", "curve"] | tuple[tuple[float, ...], ...] = "smooth"
    stop: Literal["noise", "bound"] | Annotated[StrictInt, Field(gt=0, le=10_000)] = "noise"
    noise_bound: PositiveFloat | None = None
    margin: PositiveFloat | None = None

    def __init__(self, **options: Any) -> None:
        penalty = options.get("penalty")
        if isinstance(penalty, os.PathLike) or (isinstance(penalty, str) and "." in penalty):
            penalty = read_matrix(penalty)
        if hasattr(penalty, "shape"):
            options["penalty"] = np.asarray(penalty).tolist()
        super().__init__(**options)

    @field_validator("tau", "penalty")
    @classmethod
    def _well_formed(cls, value: Any, info: Any) -> Any:
        if isinstance(value, tuple):
            rises = info.field_name == "tau" and (np.diff(value) > 0).any()
            ragged = info.field_name == "penalty" and len(set(map(len, value))) != 1
            if rises or ragged:
                raise ValueError(_REMEDIES[info.field_name])
        return value

    @model_validator(mode="after")
    def _go_together(self) -> Irpgn:
        if isinstance(self.tau, tuple) and self.decay:
            raise ValueError("Leave out decay where tau is a list")
        if isinstance(self.tau, tuple) and isinstance(self.stop, int) and self.stop > len(self.tau):
            raise ValueError(f"List a tau for each of the {self.stop} steps")
        if self.stop == "bound" and self.noise_bound is None:
            raise ValueError("Give stop=bound its noise_bound")
        if self.stop != "bound" and (self.noise_bound or self.margin):
            raise ValueError("noise_bound and margin are for stop=bound")
        return self

    @property
    def features(self) -> set[Feature]:
        return super().features - {Feature.POSTERIOR}

    def discretize(self, model: Model, data: Data) -> Discretization:
        discretization = super().discretize(model, data)
        return replace(
            discretization,
            model=unbounded(discretization.model, find_factor(model, discretization.periods)),
        )

    def build(self, discretization: Discretization) -> Problem:
        """Equations (2.2) and (2.3), with the penalty of (2.10):

            minimize    λ₁/2 |Φ - η/Ψ|² + λ₂/2 |Ω - σ|² + τ/2 |L (θ - θ̄)|² + priors
            subject to  Ψ (η, Φ) = |η|², and the collocated model.

        The constraint makes Ψ a function of θ, and the first residual equal to PΦ.
        """
        problem = Problem(discretization, cumulative=self.target == "cumulative")
        m, factor = problem.pyomo, find_factor(discretization.stated, discretization.periods)
        m.residual, overlap = pyo.Expression(pyo.Any), []
        for name, b in m.series.items():
            for t, mean in problem.series[name].mean.items():
                root_weight = b.used[t] * pyo.sqrt(b.precision[t])
                residual = root_weight * (mean - b.observed[t])
                if name in factor.series:
                    # The mean is ΨΦ.
                    overlap.append(root_weight * b.observed[t] * residual)
                    residual = residual / m.parameter[factor.rate]
                m.residual[name, t] = residual
        gram = Theta(discretization, factor.rate).gram(self.penalty)
        tikhonov = add_tikhonov(m, _theta(m, factor.rate), gram)
        misfit = pyo.quicksum(residual**2 / 2 for residual in m.residual.values())
        problem.minimize(misfit + tikhonov + m.priors + m.vague)
        m.projection = pyo.Constraint(expr=pyo.quicksum(overlap) == 0)
        problem.eliminate(m.constant[factor.rate], m.projection)
        return problem

    def structure(self, discretization: Discretization) -> Hashable:
        rate = find_factor(discretization.stated, discretization.periods).rate
        return self.target, Theta(discretization, rate).gram(self.penalty).tobytes()

    def initialize(self, problem: Problem, coarse: Optimum | None) -> SequenceSetup:
        """Weigh the series along a pilot path near the data, and then go to the guesses."""
        discretization, m = problem.discretization, problem.pyomo
        factor = find_factor(discretization.stated, discretization.periods)
        pilot = forced_start(discretization)
        theta = Theta(discretization, factor.rate)
        assign(m.reference.values(), theta.reference(self.reference))
        weights = discrepancy.choose_weights(problem, factor, pilot, self.weights)
        problem.weigh(Hyperparameters({n: each**-0.5 for n, each in weights.of.items()}, {}))
        size = sum(weights.of[n] * np.sum(targets(problem, n) ** 2) for n in factor.series)
        m.scaling_factor[m.projection] = 1 / size
        problem.start(pilot := projected(problem, factor, pilot))
        discrepancy.require_known_scale(near := problem.linearize(problem.here()), factor, weights)
        # The far start keeps the scales that the data need.
        guesses = projected(problem, factor, simulated_start(discretization))
        problem.start(guesses, least_scales=problem.transcription.current_scales())
        doubling = theta.cost_of_doubling(theta.gram(self.penalty))
        return SequenceSetup(
            factor, weights, doubling, pilot, discrepancy.squares(problem, near.solution)
        )

    def drive(self, problem: Problem, start: SequenceSetup, context: Context) -> Optimum:
        """From the guesses; and from the pilot path if that fails, or fits worse than it."""
        found, failures = list[tuple[float, Optimum]](), []
        for origin in ("guesses", "data"):
            if origin == "data":
                problem.start(start.pilot)
            try:
                optimum = self._regularize(problem, start, origin)
            except SolveError as error:
                failures.append(error)
                continue
            found.append((discrepancy.squares(problem, optimum.point.solution), optimum))
            if self.stop != "noise" or found[-1][0] < start.pilot_misfit:
                break
        if not found:
            raise failures[0]
        # The second start must be clearly better: both stop short of the minimum.
        _, best = found[-1] if found[-1][0] < 0.8 * found[0][0] else found[0]
        problem.move_to(best.point.solution)
        return best

    def _regularize(self, problem: Problem, setup: SequenceSetup, origin: str) -> Optimum:
        """One step at each τ, until the stopping rule holds."""
        first, (taus, decay) = problem.program.point(), self._taus(problem, setup)
        steps, iterations = list[SequenceStep](), 0
        for tau, solution in zip(taus, self._steps(problem, taus), strict=True):
            point, iterations = problem.linearize(solution), iterations + solution.iterations
            steps.append(discrepancy.measure(point, setup, tau))
            if met := len(steps) == self.stop or self._rule_holds(problem, setup, steps[-1]):
                break
        by_default = self.stop == "noise" and self.tau is None and self.decay is None
        far = any(steps[-1].residuals[name] > 2 * noise for name, noise in steps[-1].noise.items())
        if by_default and far:
            raise SolveError(
                f"The fit did not converge: {len(steps)} steps left it far from the data.",
                "Try other guesses, or the other kind of step (step=ipopt, step=gauss-newton).",
            )
        excess = discrepancy.projection_excess(point, setup)
        run = setup, origin, first, tuple(steps), decay, self.stop, met, self.target, excess
        return Optimum(point, iterations, solver_history=Regularization(*run))

    def _taus(self, problem: Problem, setup: SequenceSetup) -> tuple[Sequence[float], float | None]:
        """The user's list, or τ₀ / (k + 1)^q and its q."""
        if isinstance(self.tau, tuple):
            return [tau / setup.weights.unit for tau in self.tau], None
        size = sum(setup.weights.sizes.values()) / setup.doubling
        # The worse the guesses, the heavier the penalty that keeps the first problem convex.
        first = size + discrepancy.squares(problem, problem.here()) / setup.doubling
        first = first if self.tau is None else self.tau / setup.weights.unit
        steps = OPTIONS.ipopt_steps if self.subproblem == "ipopt" else OPTIONS.gauss_newton_steps
        decay = self.decay or max(math.log(first / (OPTIONS.small_tau * size), steps), 1)
        count = self.stop if isinstance(self.stop, int) else OPTIONS.max_steps
        return [first * (k + 1.0) ** -decay for k in range(count)], float(decay)

    def _rule_holds(self, problem: Problem, setup: SequenceSetup, step: SequenceStep) -> bool:
        if self.stop == "noise":
            return all(step.residuals[name] <= noise for name, noise in step.noise.items())
        if self.noise_bound is None:
            return False
        # Rule (2.13), in people. |Φ|² = |PΦ|² + |η/Ψ|² stands in for that of the true solution.
        squares = {name: norm**2 / setup.weights.of[name] for name, norm in step.residuals.items()}
        phi = (
            squares[n] + np.sum(targets(problem, n) ** 2) / step.rate**2
            for n in setup.factor.series
        )
        return (
            max(squares.values())
            < (self.margin or max(1.0, 4 * float(sum(phi)))) * self.noise_bound
        )

    def _steps(self, problem: Problem, taus: Iterable[float]) -> Iterator[Solution]:
        """The papers' loop: at each τ, one Gauss-Newton step, or Ipopt's optimum."""
        steps = _gauss_newton_steps(problem) if self.subproblem == "gauss-newton" else None
        last = None
        for tau in taus:
            problem.pyomo.tau.set_value(tau)
            last = replace(steps.take(), iterations=1) if steps else self._solve(problem, last)
            yield last

    def _solve(self, problem: Problem, warm: Solution | None) -> Solution:
        """From the last solution and its multipliers, and failing that from a nearer point."""
        patience, before = min(OPTIONS.warm_iterations, self.max_iterations), 0
        if warm is None and self.target == "cumulative":
            before = _approach(problem, patience)
        found = problem.solve(warm, max_iter=patience)
        if not (found.converged or found.out_of_time):
            before += found.iterations + _approach(problem, patience)
            found = problem.solve(mu_init=1e-4)
        if not found.converged:
            raise SolveError(f"The fit did not converge: {found.stopped}.", found.likely_cause)
        return replace(found, iterations=before + found.iterations)

    def infer(self, optimum: Optimum, context: Context) -> Estimate:
        """The papers' intervals are those of a bootstrap."""
        point = optimum.point
        noise = residual_noise(
            point.trajectory, point.tangent.shape[1] / len(point.discretization.periods)
        )
        return assemble(optimum, noise, Diagnostics(elasticities=self._elasticities(optimum)))

    def refit(self, optimum: Optimum, draws: Draws, context: Context) -> Replicates | None:
        """Replicates keep the fit's weights and its sequence, as in the papers."""
        point, run, p = optimum.point, optimum.solver_history, draws.parameters(optimum.point)
        assert isinstance(run, Regularization)
        # The default λ₁ follows the Ψ that redrawn values imply.
        for name, values in draws.fixed.items() if self.weights is None else ():
            if slope := self._elasticities(optimum).get(run.setup.factor.rate, {}).get(name):
                ratios = np.clip(
                    values / point.discretization.model.parameters[name].nominal, 0.01, 100
                )
                p[_first_weights(point.problem, run.setup.factor)] *= ratios ** (2 * slope)
        if not draws.around_the_fit:
            return Replicates.at(point, self._follow(point, run, p), p, draws.numbers)
        m, program, rate = point.problem.pyomo, point.problem.program, run.setup.factor.rate
        gram = Theta(point.discretization, rate).gram(self.penalty)
        fitted = point.solution.x[program.columns(_theta(m, rate))]
        places, rng = program.places(m.reference.values()), context.rng(2, int(draws.numbers[0]))
        p[places] = redrawn_references(fitted, point.solution.p[places], gram, p.shape[1], rng)
        x = bias_corrected(point, self._follow(point, run, p))
        return Replicates.at(point, x, p, draws.numbers)

    def _follow(self, point: Linearization, run: Regularization, p: Floats) -> Floats:
        """As ``Linearization.follow``. Gauss-Newton steps run the whole sequence again."""
        if self.subproblem == "ipopt":
            return point.follow(p)
        x = np.full((len(run.first), p.shape[1]), np.nan)
        for column in range(p.shape[1]):
            point.problem.program.move_to(run.first, p[:, column])
            with suppress(SolveError):
                x[:, column] = [*self._steps(point.problem, (s.tau for s in run.steps))][-1].x
        return x

    def _elasticities(self, optimum: Optimum) -> dict[str, dict[str, float]]:
        """Allowing for the default λ₁, which moves as Ψ² does."""
        point, run, found = optimum.point, optimum.solver_history, elasticities(optimum.point)
        if point.kkt is None or self.weights is not None or not isinstance(run, Regularization):
            return found
        nudge, p, factor = 1e-5, point.solution.p.copy(), run.setup.factor
        p[_first_weights(point.problem, factor)] *= (1 + nudge) ** 2
        change = point.kkt.first_order(p[:, None])[point.problem.column(factor.rate), 0]
        gain = 1 / (1 - min(change / nudge, 0.9))
        return {r: {n: round(float(gain * s), 3) for n, s in e.items()} for r, e in found.items()}


def _gauss_newton_steps(problem: Problem) -> DampedSteps:
    """Each is (2.10), shortened by backtracking and kept within the model's bounds.

    Where the papers integrate the model for each θ, this solves the program's constraints.
    """
    steps = DampedSteps(problem, curvature=partial(discrepancy.curvature, problem))
    if steps.diverged:
        remedy = "Check the guesses with 'nlpepi simulate', or use step=ipopt."
        raise SolveError("The model has no solution at its guesses.", remedy)
    return steps


def _approach(problem: Problem, most: int) -> int:
    """Bring a distant start nearer by Gauss-Newton steps, and return how many were taken.

    Ipopt's iterates may leave the model far behind, while these never leave it.
    """
    if problem.solver.name == "ipopt":
        return 0
    taken = 0
    with suppress(NlpepiError):
        steps = _gauss_newton_steps(problem)
        while taken < most and (taken < 2 or steps.last_move >= OPTIONS.near):
            taken = steps.take().iterations
    return taken


def _theta(m: Any, rate: str) -> list[Any]:
    """The variables of ``Theta``."""
    return [*m.coefficient.values(), *(each for name, each in m.constant.items() if name != rate)]


def _first_weights(problem: Problem, factor: VariableProjection) -> Integers:
    blocks = (problem.series[name].block for name in factor.series)
    return problem.program.places(each for b in blocks for each in b.precision.values())
