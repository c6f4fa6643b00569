"""The loop that puts likely changepoints into the estimate.

Where changepoints are likely, the program is solved again with their posterior mean. So the
curves, the states and the fitted reports remain one solution of the model.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from nlpepi.errors import SolveError
from nlpepi.inference.latent.curve import CurveModel
from nlpepi.inference.latent.model import LatentGaussianModel
from nlpepi.inference.optimize.attempts import Solve
from nlpepi.inference.optimize.hyperparameters import EstimatedHyperparameters
from nlpepi.inference.optimize.optimum import FALSE_SOLUTION, Optimum, optimize

_MOST_SOLVES = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchedOptimum(Optimum):
    """With the latent ``model`` at this point, and the ``curves`` that were searched on it."""

    model: LatentGaussianModel
    curves: tuple[CurveModel, ...]


def with_changepoints(
    optimum: Optimum,
    solve: Solve,
    free: EstimatedHyperparameters,
    latent: Callable[[Optimum], LatentGaussianModel] | None = None,
) -> Optimum:
    """Search the ``latent`` model at the optimum, and solve again only if that finds something.

    By default, the reports are independent in that model.
    """
    names = optimum.point.changepoint_curves
    if not names or optimum.ode_error >= FALSE_SOLUTION:
        return optimum
    for solves_left in reversed(range(_MOST_SOLVES + len(names))):
        model = latent(optimum) if latent else LatentGaussianModel.at(optimum.point)
        curves = tuple(CurveModel(model, name, free.sds.get(name)) for name in names)
        # Two curves may offer to explain the same change, so only the better one gets it.
        without = [curve for curve in curves if not curve.has_changepoints]
        newest = max(without, key=lambda curve: curve.odds, default=None)
        moving = [c for c in curves if (c.has_changepoints or c is newest) and not c.settled]
        if not (moving and solves_left):
            break
        # With its changepoints held at their mean, a curve would look smoother than it is.
        held = {c.name for c in curves if (c.found if c in moving else c.has_changepoints)}
        rest = replace(free, sds={n: each for n, each in free.sds.items() if n not in held})
        if not (again := _solved(optimum, moving, solve, rest)):
            break
        optimum = again
    named = tuple(each for curve in curves if curve.has_changepoints for each in curve.named())
    searched = SearchedOptimum(**vars(optimum), model=model, curves=curves)
    return replace(searched, changepoints=named)


def _solved(
    optimum: Optimum, moving: Sequence[CurveModel], solve: Solve, free: EstimatedHyperparameters
) -> Optimum | None:
    """With these curves' new changepoints; or None, and the problem as it was, if that fails."""
    problem, solution = optimum.point.problem, optimum.point.solution
    before, p = problem.hyperparameters, problem.program.parameters()
    problem.program.move_to(solution.x + sum(curve.place() for curve in moving))
    with suppress(SolveError):
        again = optimize(problem, solve, (), free, warm=solution)
        if again.ode_error < FALSE_SOLUTION:
            iterations = optimum.iterations + again.iterations
            return replace(
                optimum, point=again.point, selection=again.selection, iterations=iterations
            )
    problem.weigh(before)
    problem.program.move_to(solution.x, p)
    return None
