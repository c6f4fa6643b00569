"""Which bounds and constraints bind at a solution, in whatever units they were written."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from nlpepi.arrays import Flags, Floats
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Solution

# A limit is met, or else idle, if it is within or beyond such a share of the variables' sizes.
_MET, _FAR = 1e-9, 1e-3
# Ipopt widens each limit by this share, which its true slack includes.
_RELAXED = 1e-8
_MOST_CUTS = 20


class ActiveSet(NamedTuple):
    """Fixed variables are on both their bounds, and equalities are among the ``rows``."""

    at_lower: Flags
    at_upper: Flags
    rows: Flags


def active_set(functions: Functions, solution: Solution) -> ActiveSet:
    """The limits that are met, and those from which only Ipopt's barrier keeps the solution.

    The barrier leaves slack × multiplier the same for every limit, so which of the two is the
    smaller depends on units. What does not is which of them falls when the barrier is taken away,
    and one Newton step shows that.
    """
    x, p, bounds, size = solution.x, solution.p, solution.bounds, len(solution.x)
    # Each variable and each row is taken as one quantity between two limits.
    lower, upper = np.r_[bounds.lower, bounds.row_lower], np.r_[bounds.upper, bounds.row_upper]
    values, held = np.r_[x, functions.values(x, p)[1:]], lower == upper
    below = values - lower <= upper - values
    slack = np.where(below, values - lower, upper - values)
    on_bounds = np.where(below[:size], solution.lower_multipliers, solution.upper_multipliers)
    force = np.r_[on_bounds, np.where(below[size:], -1.0, 1.0) * solution.multipliers]
    gradients = sparse.vstack([sparse.eye_array(size), functions.jacobian(x, p)[1:]], format="csr")
    scale = abs(gradients) @ np.maximum(np.abs(x), 1.0)

    active = held | (slack <= _MET * scale)
    doubtful = ~active & (slack <= _FAR * scale) & (force > 0)
    if doubtful.any():
        near = (active | doubtful) & ~held & (force > 0)
        gaps = np.maximum(slack[near], 0) + _RELAXED * np.abs(values[near])
        hessian = functions.hessian(x, p, np.r_[1.0, solution.multipliers])
        inward = gradients[near] * np.where(below[near], 1.0, -1.0)[:, None]
        try:
            falls = _multipliers_fall(hessian, gradients[held], inward, gaps, force[near])
        except RuntimeError:
            falls = gaps > force[near] * scale[near] ** 2
        active[near] |= ~falls
    at_lower, at_upper = (held | (active & side) for side in (below, ~below))
    return ActiveSet(at_lower[:size], at_upper[:size], active[size:])


def _multipliers_fall(
    hessian: sparse.csr_array,
    equalities: sparse.csr_array,
    inequalities: sparse.csr_array,
    slack: Floats,
    force: Floats,
) -> Flags:
    """Whether each loses over half its value in a Newton step towards slack × multiplier = 0."""
    blocks = [
        [hessian, equalities.T, inequalities.T],
        [equalities, None, None],
        [inequalities, None, sparse.diags_array(-slack / force)],
    ]
    matrix = sparse.block_array(blocks, format="csc")
    right = np.r_[np.zeros(matrix.shape[0] - len(slack)), -slack]
    return splu(matrix).solve(right)[-len(slack) :] > force / 2


def forces_within(
    step: Floats, lower: Floats, upper: Floats, response: Callable[[Floats], Floats]
) -> Floats:
    """The forces that take a convex quadratic's free minimum ``step`` to its bounded one.

    ``response`` gives the move that each column of forces causes. The bounds that are crossed are
    collected round by round, and their forces found from the dual problem.
    """
    places, signs = np.empty(0, dtype=int), np.empty(0)
    moves, bounded, pushes = np.empty((len(step), 0)), step, np.empty(0)
    for _ in range(_MOST_CUTS):
        excess = np.maximum(lower - bounded, bounded - upper)
        excess[places] = 0
        crossed = np.flatnonzero(excess > 1e-9)
        if not len(crossed):
            break
        # Neighbouring nodes cross together, and holding a few of them holds the rest.
        crossed = np.union1d(crossed[:: len(crossed) // 40 + 1], [excess.argmax()])
        side = np.where(bounded[crossed] < lower[crossed], 1.0, -1.0)
        forces = np.zeros((len(step), len(crossed)))
        forces[crossed, np.arange(len(crossed))] = side
        places, signs = np.r_[places, crossed], np.r_[signs, side]
        moves = np.column_stack([moves, response(forces)])

        gram = signs[:, None] * moves[places]
        short = signs * (np.where(signs > 0, lower[places], upper[places]) - step[places])
        scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-30))
        values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
        roots = np.sqrt(np.maximum(values, 1e-12))
        target = vectors.T @ (scale * short) / roots
        pushes = scale * nnls(roots[:, None] * vectors.T, target, maxiter=100 * len(places))[0]
        bounded = step + moves @ pushes
    return np.bincount(places, signs * pushes, len(step)).astype(float)
