"""The next-generation matrix F V⁻¹ of van den Driessche and Watmough (2002)."""

import math
from typing import Any

import casadi
import numpy as np
from scipy.sparse.csgraph import shortest_path

from nlpepi.arrays import Floats
from nlpepi.model.scope import Scope
from nlpepi.model.spec import Model

# A smaller share of all infected people than this is the solver's rounding.
_NEGLIGIBLE = 1e-8


def next_generation(
    model: Model, scope: Scope, strain: str | None = None, discount: Any = 0
) -> Any:
    """The matrix whose spectral radius is one strain's Re, or else that of all that circulate.

    An infection at age τ counts as exp(-discount · τ).
    """
    new, transitions = linearize(model, scope, strain)
    if strain is None and model.infected:
        new = casadi.mtimes(casadi.diag(_circulating(model, scope, new, transitions)), new)
    return small_domain(new, transitions + discount * casadi.SX.eye(new.size1()))


def _circulating(model: Model, scope: Scope, new: Any, transitions: Any) -> Any:
    """For each infected compartment, 1 if the present infections can lead to it, and otherwise 0.

    A strain or a place that has no infections, and can get none from the others, thus stays out of
    Re. If nobody at all is infected, every compartment counts.
    """
    links = np.array(casadi.DM.ones(new.sparsity() + transitions.sparsity()))
    leads_to = np.isfinite(shortest_path(links, unweighted=True))
    people = casadi.fabs(casadi.vertcat(*(scope[name] for name in model.infected)))
    least = _NEGLIGIBLE * casadi.sum1(people)
    flags = [
        1 if row.all() else least <= casadi.sum1(people[np.flatnonzero(row).tolist()])
        for row in leads_to
    ]
    return casadi.vertcat(*map(casadi.SX, flags))


def linearize(model: Model, scope: Scope, strain: str | None = None) -> tuple[Any, Any]:
    """F (new infections) and V (all other changes) at zero infection, as CasADi expressions."""
    if not model.infected:
        return casadi.SX(1, 1), casadi.SX(1, 1)
    infections = [flow for flow in model.flows.values() if flow.infects]
    infections = [flow for flow in infections if strain in (None, flow.strain)]
    infected = casadi.vertcat(*(scope[name] for name in model.infected))

    def at_zero(rates: list[Any]) -> Any:
        jacobian = casadi.jacobian(casadi.vertcat(*map(casadi.SX, rates)), infected)
        return casadi.sparsify(casadi.substitute(jacobian, infected, casadi.SX.zeros(len(rates))))

    new, lost = [], []
    for name in model.infected:
        others = [flow for flow in model.flows.values() if not flow.infects]
        new.append(sum(scope[flow.name] for flow in infections if flow.target == name))
        lost.append(
            sum(scope[flow.name] for flow in model.flows.values() if flow.source == name)
            - sum(scope[flow.name] for flow in others if flow.target == name)
        )
    return at_zero(new), at_zero(lost)


def small_domain(new: Any, transitions: Any) -> Any:
    """F V⁻¹ on the states that infections enter, which keeps its non-zero eigenvalues."""
    size, entered = new.size1(), sorted(set(new.sparsity().row()))
    if not entered or casadi.sprank(transitions.sparsity()) < size:
        return casadi.SX(math.nan)
    time_spent = casadi.solve(transitions, casadi.SX.eye(size)[:, entered])
    return casadi.mtimes(new[entered, :], time_spent)


@np.errstate(all="ignore")
def spectral_radius(matrices: Floats) -> Floats:
    """Of each of a stack of matrices; NaN where one is not finite."""
    if matrices.shape[1] == 1:
        return np.where(np.isfinite(matrices), np.abs(matrices), np.nan).ravel()
    finite = np.isfinite(matrices).all(axis=(1, 2))
    radius, matrices = np.full(len(matrices), np.nan), matrices[finite]
    if matrices.shape[1] == 2:
        a, b, c, d = matrices.reshape(-1, 4).T
        discriminant = (a - d) ** 2 + 4 * b * c
        real = (np.abs(a + d) + np.sqrt(discriminant)) / 2
        radius[finite] = np.where(discriminant >= 0, real, np.sqrt(a * d - b * c))
    else:
        found = _perron_root(matrices)
        found[np.isnan(found)] = np.abs(np.linalg.eigvals(matrices[np.isnan(found)])).max(axis=1)
        radius[finite] = found
    return radius


def _perron_root(matrices: Floats) -> Floats:
    """Several times quicker than all the eigenvalues; NaN where it is not certain.

    With no negative entry, the radius lies between the least and the greatest of (Av)/v for any
    positive v (Collatz and Wielandt), and those meet at the vector that A's powers tend to.
    """
    power = matrices / matrices.sum(axis=(1, 2), keepdims=True) * matrices.shape[1]
    for _ in range(6):
        power = power @ power
    vectors = power @ power.sum(axis=2, keepdims=True)
    ratios = (matrices @ vectors / vectors)[..., 0]
    most = ratios.max(axis=1)
    certain = (most - ratios.min(axis=1) < 1e-14 * most) & (matrices.min(axis=(1, 2)) >= 0)
    return np.where(certain, most, np.nan)


@np.errstate(all="ignore")
def generation_moments(new: Floats, transitions: Floats) -> tuple[float, float]:
    """The mean and sd of the kernel F exp(-V τ), whose k-th moment is k! F V^-(k+1).

    Types of infection are weighted by the dominant left and right eigenvectors of F V⁻¹.
    """
    try:
        time_spent = np.linalg.inv(transitions)
        matrix = new @ time_spent
        left, right = _dominant(matrix.T), _dominant(matrix)
    except np.linalg.LinAlgError:
        return math.nan, math.nan
    weights = left @ matrix / (left @ matrix @ right)
    mean = weights @ time_spent @ right
    second = 2 * weights @ time_spent @ time_spent @ right
    return float(mean), float(np.sqrt(second - mean**2))


def _dominant(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eig(matrix)
    return np.abs(vectors[:, np.argmax(values.real)])
