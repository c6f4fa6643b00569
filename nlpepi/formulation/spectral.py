"""The program of Luo et al.: expanded states and parameters, with the ODE as a penalty."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import linalg, sparse

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.collocation import Collocation
from nlpepi.formulation.expanded_states import ExpandedStates, Form
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.linear_observations import LinearObservations
from nlpepi.formulation.priors import Priors
from nlpepi.formulation.readout import Paths, Readout
from nlpepi.formulation.unknowns import Unknowns
from nlpepi.solver.condensed import Condensed
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import active_rows
from nlpepi.solver.lifted import Lifted
from nlpepi.solver.program import assign


class Spectral(Collocation):
    """minimize ½|G(θ, u)|² + ½|B(θ, u) - d|² + ½τ|θ - θ̄|² + priors + roughness: their (3.14).

    θ is the constants, the coefficients of the varying parameters and the events before the
    window, and u the coefficients of the states. Every other variable follows from those two.
    Before a solve, give ``states`` its tolerance.
    """

    reduction = Condensed

    def __init__(self, layout: Layout, form: Form) -> None:
        self.layout = layout
        self._latest: Solution | None = None
        self.pyomo = m = pyo.ConcreteModel(name=layout.model.name)
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        self.unknowns = Unknowns(m, layout)
        self.states: Any = ExpandedStates(m, layout, form)
        scopes = self.unknowns.scopes(self.states.at_nodes)
        self.states.penalize(scopes)
        m.series = pyo.Block(list(layout.periods))
        self.series = {
            name: LinearObservations(b, layout, name, [scope[name] for scope in scopes])
            for name, b in m.series.items()
        }
        self.priors = Priors(m, layout, self.unknowns)

        self._regularized = [*m.constant.values(), *m.coefficient.values()]
        m.tau = pyo.Param(mutable=True, initialize=0.0)
        m.reference = pyo.Param(range(len(self._regularized)), mutable=True, initialize=0.0)
        pulls = (m.tau * (v - m.reference[i]) ** 2 / 2 for i, v in enumerate(self._regularized))
        m.regularization = pyo.Expression(expr=pyo.quicksum(pulls))
        m.misfit = pyo.Expression(expr=sum(b.misfit for b in m.series.values()))
        beliefs = m.regularization + m.priors + m.vague + m.roughness
        m.objective = pyo.Objective(expr=m.ode_penalty + m.misfit + beliefs)

        delayed = (b for name, b in m.series.items() if layout.reporting[name].earlier)
        earlier = [v for b in delayed for v in (b.earlier_share, b.earlier_growth)]
        self._theta = [*self._regularized, *earlier]
        independent = {id(v) for v in [*self._theta, *self.states.independent]}
        self._dependent = [v for v in m.component_data_objects(pyo.Var) if id(v) not in independent]
        self._defining = list(m.component_data_objects(pyo.Constraint))

    def start(self, paths: Paths) -> None:
        self._latest = None
        self.unknowns.start(self.layout, paths.values, paths.coefficients)
        self.priors.start(paths.coefficients)
        readout = Readout(self.layout, paths)
        self.states.start(readout)
        for series in self.series.values():
            series.start(readout)
            series.rescale(self.pyomo.scaling_factor)

    def solve(self, warm: Solution | None = None, **options: Any) -> Solution:
        """Until the next ``start``, a solve sets out from the multipliers of the one before."""
        solution = self.program.solve(warm or self._latest, **options)
        self._latest = solution if solution.converged else None
        return solution

    def notice_edits(self) -> None:
        self._latest = None
        super().notice_edits()

    def refer_to_start(self) -> None:
        """Make the current θ the reference θ̄."""
        assign(self.pyomo.reference.values(), [v.value for v in self._regularized])

    @property
    def lifted(self) -> Lifted:
        return Lifted(self.program.functions, *self.split)

    def blocks(self) -> tuple[tuple[Integers, Integers], tuple[Integers, Integers]]:
        """For θ and for u: their columns, and those of the curves that they alone make up."""
        columns, states = self.program.columns, self.states
        return (
            (columns(self._theta), columns(self.pyomo.curve.values())),
            (columns(states.independent), columns(states.variables.values())),
        )

    @cached_property
    def parts(self) -> Any:
        """The ODE penalty and the misfit, compiled."""
        return self.program.compile([self.pyomo.ode_penalty, self.pyomo.misfit])

    def tangent(self, solution: Solution) -> Floats:
        """How every variable moves with θ and the free initial values, if u then keeps to the ODE.

        The states' own freedom is left out, as befits a small tolerance.
        """
        program, (x, p), bounds = self.program, (solution.x, solution.p), solution.bounds
        movable, defining = bounds.lower < bounds.upper, self.split[1]
        given = program.columns([*self._theta, *self.states.free_starts.values()])
        given = given[movable[given]]
        following = np.setdiff1d(np.r_[self.split[0], self.blocks()[1][0]], given)
        following = following[movable[following] | np.isin(following, self.split[0])]

        jacobian = (program.functions.jacobian(x, p)[1:] * bounds.row_scale[:, None]).tocsr()
        curvature = np.isin(following, program.columns(self.states.defects)).astype(float)
        hessian, rows = sparse.diags_array(curvature, format="csr"), jacobian[defining]
        factor = self.lifted.factorize(hessian, rows[:, following], following)
        right = np.vstack([np.zeros((len(following), len(given))), -rows[:, given].toarray()])
        basis = np.zeros((len(x), len(given)))
        basis[following] = factor.solve(right)[: len(following)] if len(given) else 0.0
        basis[given, np.arange(len(given))] = 1.0

        further = np.setdiff1d(np.flatnonzero(active_rows(program.functions, solution)), defining)
        pinned = self.split[0][~movable[self.split[0]]]
        held = np.concatenate([jacobian[further] @ basis, basis[pinned]])
        return basis @ linalg.null_space(held, rcond=1e-10) if len(held) else basis
