"""How every variable moves when the independent ones do, with the constraints kept."""

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from nlpepi.arrays import Floats, Integers
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import active_rows


def tangent(
    functions: Functions, solution: Solution, dependent: Integers, defining: Integers
) -> Floats:
    """A basis (variable, direction) of the changes that keep the active constraints.

    The ``defining`` constraints determine the ``dependent`` variables, one for one. Every other
    variable that is not fixed gives one direction, in order. Any further active constraint then
    narrows these to an orthonormal combination of them. Bounds on variables are left out.
    """
    bounds = solution.bounds
    jacobian = functions.jacobian(solution.x, solution.p)[1:] * bounds.row_scale[:, None]
    jacobian = jacobian.tocsr()
    fixed = bounds.lower == bounds.upper
    independent = np.setdiff1d(np.flatnonzero(~fixed), dependent)

    basis = np.zeros((len(solution.x), len(independent)))
    basis[independent, np.arange(len(independent))] = 1.0
    square = jacobian[defining].tocsc()
    factor = splu(square[:, dependent])
    # In blocks, so that a long series does not hold several dense copies at once.
    for first in range(0, len(independent), 64):
        block = slice(first, first + 64)
        basis[dependent, block] = -factor.solve(square[:, independent[block]].toarray())

    further = np.setdiff1d(np.flatnonzero(active_rows(functions, solution)), defining)
    held = np.concatenate([jacobian[further] @ basis, basis[dependent[fixed[dependent]]]])
    return basis @ linalg.null_space(held, rcond=1e-10) if len(held) else basis
