"""Newton's method on a program whose only constraints are definitions.

The linear algebra is that of ``Reduced``, which follows the states through time, and one
factorization serves for as long as its steps shrink quickly. A step costs a small share of one of
Ipopt's. There is nothing like its restoration phase, so whatever is hard is left to Ipopt.
"""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.solver.active import forces_within
from nlpepi.solver.effort import Effort, record
from nlpepi.solver.factorization import Reduced
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import OPTIONS, Solution
from nlpepi.solver.tangent import Definitions, Split

NAME = "Newton's method"


@dataclass(frozen=True)
class NewtonOptions:
    """The controls of the steps.

    Attributes:
        max_steps: after these the program is left to Ipopt.
        contraction: an old factorization's step is taken if it is below this share of the last.
        longest_move: of any variable, in the line search's first trial.
        shortest_share: of the step, below which the line search fails.
        sufficient_decrease: Armijo's constant.
        stiffening: the factor on a variable's curvature while it presses on a bound.
    """

    max_steps: int = 60
    contraction: float = 0.3
    longest_move: float = 3.0
    shortest_share: float = 1e-3
    sufficient_decrease: float = 1e-4
    stiffening: float = 1000.0


NEWTON = NewtonOptions()


@np.errstate(all="ignore")
def newton(
    functions: Functions,
    start: Solution,
    split: Split,
    options: Mapping[str, Any],
    shortest: float = 1e-10,
) -> Solution | None:
    """A minimum, if it is reached from ``start`` within the limits among Ipopt's ``options``.

    It ends where Ipopt's own test would pass, or after a step that is below ``shortest``.
    """
    options = {**OPTIONS, **options}
    deadline = time.monotonic() + options.get("max_wall_time", np.inf)
    at, bounds, last = start, start.bounds, 0.0
    weights: Floats = np.zeros(len(at.multipliers))
    forces: Floats = np.zeros(len(at.x))
    # It is kept only if it is positive definite, and its step was taken in full and left no bound.
    factor: Reduced | None = None
    for count in range(min(options["max_iter"], NEWTON.max_steps) + 1):
        points = at.x[:, None], at.p[:, None], np.r_[1.0, at.multipliers][:, None]
        values, gradient = (each[:, 0] for each in functions.values_and_gradient(*points))
        pushes = np.where(bounds.lower == bounds.upper, gradient, forces)
        error = np.abs(np.r_[gradient - pushes, values[1:] * bounds.row_scale]).max()
        if not np.isfinite(error) or time.monotonic() > deadline:
            return None
        if factor and (error < options["tol"] / 2 or last < shortest):
            sides = np.maximum(pushes, 0), np.maximum(-pushes, 0)
            point = at.x, at.p, bounds, at.multipliers, *sides
            return Solution(*point, values[0], count, code=0, solver=NAME)
        try:
            step, share = factor and _step(factor, at, gradient, values[1:]), 1.0
            if not (step and np.abs(step.move).max() < NEWTON.contraction * last):
                definitions, hessian = Definitions(functions, at, *split), functions.hessian
                factor = _factorize(hessian(at.x, at.p, points[2][:, 0]), definitions, forces)
                step = _step(factor, at, gradient, values[1:])
                needed = 1.1 * np.abs(at.multipliers + step.multipliers)
                weights = np.maximum(needed, (weights + needed) / 2)
                slope = float(gradient @ step.move + at.multipliers @ values[1:])
                move, share = _search(functions, definitions, at, step.move, values, slope, weights)
                step = step._replace(move=move)
        except RuntimeError:
            return None
        record(Effort(newton_steps=1))
        released = forces[step.forces == 0].any()
        factor = factor if factor and factor.positive and share == 1 and not released else None
        last, forces = np.abs(step.move).max(), step.forces
        x = np.clip(at.x + step.move, bounds.lower, bounds.upper)
        at = replace(at, x=x, multipliers=at.multipliers + share * step.multipliers)
    return None


class _Step(NamedTuple):
    """The changes in the variables and in the multipliers, and the forces of the bounds after."""

    move: Floats
    multipliers: Floats
    forces: Floats


def _factorize(hessian: sparse.csr_array, definitions: Definitions, forces: Floats) -> Reduced:
    """A minimum on a bound need not curve upwards across it, so there curvature is added."""
    nothing = np.zeros(len(forces), bool), np.zeros(len(definitions.defining), bool)
    factor = Reduced(hessian, definitions, *nothing, convex=True)
    if factor.positive or not (pressing := (forces != 0) & factor.basis.any(axis=1)).any():
        return factor
    rows, stiffness = factor.basis[pressing], np.zeros(len(forces))
    stiffness[pressing] = NEWTON.stiffening / (rows @ factor.inverse * rows).sum(axis=1)
    return Reduced(hessian + sparse.diags_array(stiffness), definitions, *nothing, convex=True)


def _step(factor: Reduced, at: Solution, gradient: Floats, defects: Floats) -> _Step:
    move, change = factor.solve(-gradient[:, None], -defects[:, None])
    lower, upper, forces = at.bounds.lower - at.x, at.bounds.upper - at.x, np.zeros(len(at.x))
    if not np.isfinite(move).all():
        raise RuntimeError("The step is not finite.")
    if ((move[:, 0] < lower) | (move[:, 0] > upper)).any():
        bounded = np.isfinite(lower) | np.isfinite(upper)
        basis = factor.basis[bounded]
        forces[bounded] = forces_within(
            move[bounded, 0], lower[bounded], upper[bounded],
            lambda pushes: basis @ (factor.inverse @ (basis.T @ pushes)),
        )  # fmt: skip
        move, change = factor.solve((forces - gradient)[:, None], -defects[:, None])
    return _Step(move[:, 0], change[:, 0], forces)


def _search(
    functions: Functions,
    definitions: Definitions,
    at: Solution,
    step: Floats,
    values: Floats,
    slope: float,
    weights: Floats,
) -> tuple[Floats, float]:
    """A move that lowers objective + Σ weight · |defect|, and the share of the step that it is."""

    def merit(values: Floats) -> float:
        return values[0] + weights @ np.abs(values[1:])

    slope = min(slope - float(weights @ np.abs(values[1:])), 0.0)
    here = merit(values) + 1e-10 * (abs(values[0]) + 1)
    share = min(1.0, NEWTON.longest_move / np.abs(step).max())
    while share >= NEWTON.shortest_share:
        move = share * step
        for _ in range(2):
            there = functions.values(at.x + move, at.p)
            if merit(there) <= here + NEWTON.sufficient_decrease * share * slope:
                return move, share
            # The second-order correction, without which the rows' curvature rejects good steps.
            move = move - definitions.response((there - (1 - share) * values)[1:, None])[:, 0]
        share /= 2
    raise RuntimeError("No step makes progress.")
