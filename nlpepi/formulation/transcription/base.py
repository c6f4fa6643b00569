"""The seam between a ``Problem`` and the way in which the model's ODE enters it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.blocks.unknowns import Unknowns
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.model.dynamics.equilibrium import balances
from nlpepi.model.scope import Scope
from nlpepi.model.spec import Model
from nlpepi.solver.elimination import Elimination
from nlpepi.solver.expressions.templates import Each
from nlpepi.solver.factorization import Reduced
from nlpepi.solver.program import Program
from nlpepi.solver.tangent import Definitions

# A steady state is judged by its drift over this many days, since births and deaths are slow.
_STEADY_DAYS = 365.0


class Transcription:
    """The Pyomo block of the compartments. Code outside this package uses only what is listed here.

    A subclass is made from the Pyomo model and the ``Discretization``. It gives the ``states``,
    and must implement ``people``, ``constrain`` and ``start``.

    Attributes:
        variables: ``[name, t]``, which stand for the states together with ``scales``.
        scales: a Param for each compartment, or none. They are chosen to suit the start.
        states: each compartment at all nodes, in people.
        reduction: the factorization of the KKT matrix that suits it, or None if its constraints
            do not determine the states.
        exact: whether the ODE is a constraint, so that the parameters determine the path.
    """

    variables: Any
    scales: Any
    states: dict[str, Each]
    reduction: Any = Reduced
    exact = False

    def people(self, values: Floats, scales: Floats) -> Floats:
        """The states that these values of ``variables`` and of ``scales`` stand for."""
        raise NotImplementedError

    def constrain(self, scope: Scope, unknowns: Unknowns) -> None:
        """Tie the states to the model's equations, which ``scope`` gives at all nodes."""
        raise NotImplementedError

    def start(self, trajectory: Trajectory, least_scales: Floats | float = 0.0) -> None:
        """Set the scales, to at least ``least_scales``, and the variables from the first path."""
        raise NotImplementedError

    def state_at(self, node: int) -> dict[str, Any]:
        return {name: people.at(node) for name, people in self.states.items()}

    @property
    def independent(self) -> list[Any]:
        """Its variables that no constraint determines."""
        return []

    def tangent(self, program: Program, definitions: Definitions) -> Floats:
        """How every variable moves with each independent one."""
        return definitions.basis

    def elimination(
        self, program: Program, paths_at: Callable[[Floats, Floats], Trajectory]
    ) -> Elimination | None:
        """The variables that Ipopt is not to see. ``paths_at`` is ``Problem.trajectory``."""
        return None

    def current_scales(self) -> Floats:
        return np.array([scale.value for scale in self.scales.values()])

    def columns(self, program: Program) -> Integers:
        """(compartment, node): the places of the states among the program's variables.

        Where the transcription is ``exact``, a small change in one is a relative change in people.
        """
        return program.columns(self.variables.values()).reshape(len(self.states), -1)

    # Only an exact transcription has the three below.

    def arrival_forces(self, program: Program, x: Floats) -> tuple[Integers, Floats]:
        """Rows, and the forces on them of one person who arrives evenly over an element.

        Both are (compartment, element, node after the element's first).
        """
        raise NotImplementedError

    def rescaled(self, program: Program, states: Floats, p: Floats) -> Floats:
        """``p``, with new scales for those compartments whose path no longer suits the old ones."""
        raise NotImplementedError

    def same_path(self, program: Program, x: Floats, p: Floats, new_p: Floats) -> Floats:
        """The variables that stand for the states of (x, p) under the scales in ``new_p``."""
        raise NotImplementedError


def initial_values(model: Model, scope: Scope) -> dict[str, Any]:
    """Each compartment's initial value, in the scope of the first node.

    At an equilibrium, that is the 0 of those which only fill: see ``steady_start``.
    """
    if model.at_equilibrium:
        return dict.fromkeys(model.compartments, 0.0)
    given = {n: scope.of(start) for n, start in model.initial.items() if not isinstance(start, str)}
    total = 0.0 if model.population is None else scope.of(model.population)
    return {name: given.get(name, total - sum(given.values())) for name in model.compartments}


def steady_start(model: Model, scope: Scope, divisor: Callable[[str], Any]) -> dict[str, Any]:
    """For ``initial: equilibrium``, the constraints that take the place of initial values.

    ``divisor`` gives a compartment's people at the first node, kept above zero.
    """
    if not model.at_equilibrium:
        return {}
    found = balances(model, scope, lambda n: _STEADY_DAYS * scope.derivative(n) / divisor(n))
    return {name: balance == 0 for name, balance in found.items()}
