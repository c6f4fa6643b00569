"""The program of variational annealing: equation (1) of Armstrong, Runge and Gerardin (2020)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.bases import Pointwise
from nlpepi.formulation.collocation import reuse
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.model_error import Errors, LooseStates, misfits
from nlpepi.formulation.priors import Penalty, Priors
from nlpepi.formulation.readout import Paths, Readout
from nlpepi.formulation.unknowns import Unknowns, combinations
from nlpepi.solver.program import Program, assign


@dataclass(frozen=True)
class Form:
    """All that shapes the program besides its layout.

    ``unit`` is the people in one unit of the variables. The weights are relative to the largest.
    """

    unit: float
    series_weights: tuple[tuple[str, float], ...]
    state_weights: tuple[tuple[str, float], ...]
    conserved: bool
    lifted: bool


class Action:
    """minimize measurement error + model error + priors + roughness.

    The first two are the ``Errors`` in ``errors``, whose ``sd`` set the level of the annealing.
    A pointwise parameter is penalized for bending, not for changing: that is enough to remove the
    sawtooth which trapezoid defects cannot see, and it leaves trends to the data.
    """

    def __init__(self, layout: Layout, form: Form) -> None:
        self.layout, self.form = layout, form
        self.pyomo = m = pyo.ConcreteModel(name=layout.model.name)
        self.unknowns, self.states = Unknowns(m, layout), LooseStates(m, layout, form.unit)
        scopes = self.unknowns.scopes(self.states.at_nodes)
        model_error = self.states.loosen(scopes, dict(form.state_weights), form.lifted)
        if form.conserved:
            self.states.conserve(model_error)

        m.series, m.measurement_error = pyo.Block(list(layout.periods)), pyo.Block()
        residuals = {
            (name, t): misfit / form.unit
            for name, b in m.series.items()
            for t, misfit in misfits(b, layout, name, [scope[name] for scope in scopes]).items()
        }
        weights = dict(form.series_weights)
        self.errors = Errors(m.measurement_error, residuals, weights, form.lifted), model_error

        self.priors = Priors(m, layout, self.unknowns)
        self.penalties = self.priors.penalties | self._add_bending()
        beliefs = m.priors + m.vague + m.roughness + m.bending
        m.objective = pyo.Objective(expr=m.measurement_error.cost + m.model_error.cost + beliefs)
        self.program = Program(m)

    @classmethod
    def shared(cls, layout: Layout, form: Form) -> Action:
        """The one that this thread keeps for the structure. Call ``load`` and ``start`` next."""
        used = tuple(periods.used.tobytes() for periods in layout.periods.values())
        return reuse(layout, (cls, form, used), lambda: cls(layout, form))

    def load(self, layout: Layout, sds: Mapping[str, float]) -> None:
        """Take the numbers of a layout of the same structure, and the sd of each penalty."""
        self.layout = layout
        self.unknowns.load(layout)
        self.priors.load(layout, {})
        assign(self.pyomo.penalty_weight.values(), 0.0)
        for name, penalty in self.penalties.items():
            penalty.weight.set_value(sds[name] ** -2.0)
        for name, periods in layout.periods.items():
            assign(self.pyomo.series[name].observed.values(), periods.totals[periods.used])

    def start(self, paths: Paths) -> None:
        """Set every variable from one path."""
        m = self.pyomo
        self.unknowns.start(self.layout, paths.values, paths.coefficients)
        self.states.start(paths.states[0], Readout(self.layout, paths).inputs[0])
        self.priors.start(paths.coefficients)
        for name, history in paths.history.items():
            assign([m.series[name].earlier_share, m.series[name].earlier_growth], np.ravel(history))
        for errors in self.errors:
            if errors.lifted:
                assign(errors.block.error.values(), 0.0)

    def tether(self, x: Floats, p: Floats, sds: Floats) -> None:
        """Change ``p`` to hold each constant and each curve's level near its value in ``x``.

        ``sds`` follow the layout's links. This takes the place of the pull towards the guesses.
        """
        m, program, names = self.pyomo, self.program, self.layout.links
        levels = program.columns(self.priors.internal[name] for name in names)
        p[program.places(m.guess[name] for name in names)] = x[levels]
        p[program.places(m.vague_weight[name] for name in names)] = sds**-2.0

    def costs(self, x: Floats, p: Floats) -> Floats:
        """Σ weight · residual² / 2 of the measurements and of the model, in people squared."""
        return self._costs.values(x, p) * (p[self.sd_places] * self.form.unit) ** 2

    def paths(self, x: Floats) -> Paths:
        """The paths at a point of the program, or at several given as rows."""
        layout, m, columns, x = self.layout, self.pyomo, self.program.columns, np.atleast_2d(x)
        states = x[:, columns(m.scaled_state.values())] * self.form.unit
        return Paths(
            states.reshape(len(x), len(layout.model.compartments), -1).transpose(0, 2, 1),
            {
                name: layout.links[name].natural(x[:, columns([variable])[0]])
                for name, variable in m.constant.items()
            },
            {name: x[:, columns(each)] for name, each in self.unknowns.coefficients.items()},
            {
                name: tuple(x[:, columns([b.earlier_share, b.earlier_growth])].T)
                for name, b in m.series.items()
                if layout.reporting[name].earlier
            },
        )

    @cached_property
    def sd_places(self) -> Integers:
        """Where the sds of the measurements and of the model are among the parameters."""
        return self.program.places(errors.block.sd for errors in self.errors)

    @cached_property
    def error_columns(self) -> list[Integers]:
        """Where the lifted errors of the measurements and of the model are among the variables."""
        return [
            self.program.columns(errors.block.error.values() if errors.lifted else ())
            for errors in self.errors
        ]

    @cached_property
    def _costs(self) -> Any:
        return self.program.compile([errors.block.cost for errors in self.errors])

    def _add_bending(self) -> dict[str, Penalty]:
        m, bases = self.pyomo, self.layout.bases
        matrices = {n: _bending(b) for n, b in bases.items() if isinstance(b, Pointwise)}
        m.bending_weight = pyo.Param(list(matrices), mutable=True, initialize=1.0)
        penalties = {
            name: Penalty(self.unknowns.coefficients[name], matrix, m.bending_weight[name])
            for name, matrix in matrices.items()
        }
        m.bending = pyo.Expression(
            expr=pyo.quicksum(
                penalty.weight * bend**2 / 2
                for penalty in penalties.values()
                for bend in combinations(penalty.matrix, penalty.variables)
            )
        )
        return penalties


def _bending(basis: Pointwise) -> sparse.csr_array:
    """D, where |D θ|² is about ∫ (d²θ/dt²)² dt."""
    times = np.array(basis.times)
    slopes = sparse.diags_array(np.diff(times) ** -0.5) @ basis.roughness
    middles = Pointwise(tuple((times[1:] + times[:-1]) / 2))
    return sparse.csr_array(middles.roughness @ slopes)
