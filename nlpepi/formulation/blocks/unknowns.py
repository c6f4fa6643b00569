"""The Pyomo block of a model's parameters: fixed, estimated, and varying in a basis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise, product
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy import sparse

from nlpepi.arrays import Floats
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.model.language.references import changing
from nlpepi.model.scope import Scope
from nlpepi.solver.expressions.templates import Each, combination, repeat
from nlpepi.solver.program import assign


def combinations(matrix: sparse.csr_array, terms: Sequence[Any]) -> Iterator[Any]:
    """Each row of ``matrix @ terms`` as a Pyomo expression."""
    weights, columns, edges = matrix.data.tolist(), matrix.indices.tolist(), matrix.indptr.tolist()
    for first, after in pairwise(edges):
        yield pyo.quicksum(weights[k] * terms[columns[k]] for k in range(first, after))


def entries_by_name(component: Any) -> dict[str, Each]:
    """The entries of a Var or a Param that is indexed by a name and a node's time."""
    entries: dict[str, list[Any]] = {}
    for (name, _), entry in component.items():
        entries.setdefault(name, []).append(entry)
    return {name: Each(each) for name, each in entries.items()}


def constraints(index: Any, relations: Mapping[Any, Any]) -> Any:
    """One for each index. Pyomo takes them several times as fast from a rule as one by one."""
    return pyo.Constraint(index, rule=relations or None)


class Unknowns:
    """Adds to ``m``:

    - ``fixed[name]``: a mutable Param for each fixed parameter.
    - ``column[name, t]``: a mutable Param for each input column at each node.
    - ``constant[name]``: a Var on the scale of its link; ``parameter[name]`` is in its own units.
    - ``coefficient[name, j]``: a Var, with curve(t) = Σⱼ coefficient[j] Bⱼ(t) on the link's scale;
      ``varying[name, t]`` is that curve at a node, in its own units.
    - ``sudden[name, t]``: a mutable Param, for what changepoints add to a curve, on that scale.
      ``common_sudden`` is the same for the changepoints that all regions of a joint fit share.
    - ``state[name, t]``: each compartment at a node, in people, once ``scope`` is given them.
    - ``value[name, t]``: each definition, flow and observable of that scope that has been used.
    - ``intermediate[k]``: the same in other states, once ``scope_in`` asks.
    """

    def __init__(self, m: Any, discretization: Discretization) -> None:
        self._m, self._model = m, discretization.model
        links, bases = discretization.links, discretization.bases
        self._times = times = discretization.mesh.t.tolist()
        m.fixed = pyo.Param(discretization.fixed, mutable=True, initialize=0.0)
        m.column = pyo.Param(discretization.model.columns, times, mutable=True, initialize=0.0)
        m.constant = pyo.Var(discretization.constants, bounds=lambda _, name: links[name].bounds)
        self._lifted = [
            n
            for n, basis in bases.items()
            if basis.lifted or n in discretization.changepoint_curves
        ]
        m.coefficient = pyo.Var(
            [(name, j) for name, basis in bases.items() for j in range(basis.size)],
            bounds=lambda _, name, j: (None, None) if name in self._lifted else links[name].bounds,
        )
        lifted = [(name, t) for name in self._lifted for t in times]
        m.sudden = pyo.Param(discretization.changepoint_curves, times, mutable=True, initialize=0.0)
        tied = [name for name in discretization.changepoint_curves if name in discretization.tied]
        m.common_sudden = pyo.Param(tied, times, mutable=True, initialize=0.0)
        m.curve = pyo.Var(lifted, bounds=lambda _, name, t: links[name].bounds)
        m.parameter, m.intermediate = pyo.Expression(pyo.Any), pyo.Expression(pyo.Any)
        for name in discretization.constants:
            m.parameter[name] = links[name].natural(m.constant[name], pyo)

        self.coefficients = {
            name: [m.coefficient[name, j] for j in range(basis.size)]
            for name, basis in bases.items()
        }
        curves, definitions = dict[str, Each](), dict[Any, Any]()
        sudden, common, lifted_curves = map(entries_by_name, (m.sudden, m.common_sudden, m.curve))
        for name in bases:
            curve = combination(discretization.node_bases[name], Each(self.coefficients[name]))
            if name in lifted_curves:
                shifted = repeat(curve + sudden.get(name, 0) + common.get(name, 0), len(times))
                curve = lifted_curves[name]
                pairs = zip(times, curve.entries(), shifted.entries(), strict=True)
                definitions |= {(name, t): own == value for t, own, value in pairs}
            curves[name] = repeat(links[name].natural(curve, pyo), len(times))
        m.curve_definition = constraints(m.curve.index_set(), definitions)
        self._inputs = {"t": Each(discretization.mesh.t), **curves, **entries_by_name(m.column)}
        self._named: dict[str, dict[str, Each]] = {"varying": curves}

    def scope(self, states: Mapping[str, Each]) -> Scope:
        """The model's equations at all nodes at once, given the compartments there in people."""
        m, values = self._m, dict[str, Each]()

        def share(name: str, expression: Any) -> Each:
            return values.setdefault(name, repeat(expression, len(self._times)))

        nodes = {t: node for node, t in enumerate(self._times)}
        self._named |= {"state": dict(states), "value": values}
        for label in self._named:
            rule = partial(_named_entry, self._named[label], nodes)
            m.add_component(label, pyo.Expression(pyo.Any, rule=rule))
        return Scope(self._model, {**self._constants, **self._inputs, **states}, pyo, share)

    def name_all(self) -> None:
        """Fill ``state``, ``varying`` and ``value``, whose entries are otherwise made on demand."""
        for label, formulas in self._named.items():
            table = self._m.component(label)
            for key in product(formulas, self._times):
                table[key]

    def scope_in(self, node: int, state: Mapping[str, Any]) -> Scope:
        """The equations at one node's time in any state, such as a Runge-Kutta stage."""
        table = self._m.intermediate

        def share(name: str, expression: Any) -> Any:
            key = len(table)
            table[key] = expression
            return table[key]

        shared = {name: share(name, people) for name, people in state.items()}
        inputs = {name: each.at(node) for name, each in self._inputs.items()}
        return Scope(self._model, {**self._constants, **inputs, **shared}, pyo, share)

    @cached_property
    def _constants(self) -> dict[str, Any]:
        """The parameters and definitions that do not change with time, each worked out once."""
        model, given = self._model, {**self._m.fixed, **self._m.parameter}

        def share(name: str, expression: Any) -> Any:
            self._m.parameter[name] = expression
            return self._m.parameter[name]

        steady = Scope(model, given, pyo, share)
        formulas = [*(n for n, p in model.parameters.items() if p.derived), *model.definitions]
        return given | {name: steady[name] for name in formulas if not changing(model, [name])}

    def load(self, discretization: Discretization) -> None:
        assign(
            self._m.fixed.values(),
            [discretization.model.parameters[n].nominal for n in discretization.fixed],
        )
        places = [discretization.model.inputs.index(name) for name in discretization.model.columns]
        assign(self._m.column.values(), discretization.node_inputs[:, places].T.ravel())

    def start(
        self,
        discretization: Discretization,
        values: Mapping[str, Floats],
        coefficients: Mapping[str, Floats],
        shifts: Mapping[str, Floats] | None = None,
    ) -> None:
        """Set the variables from the first draw of constants, of coefficients and of shifts."""
        m, shifts, none = self._m, shifts or {}, np.zeros((1, len(self._times)))
        assign(
            m.sudden.values(),
            np.ravel([shifts.get(name, none)[0] for name in discretization.changepoint_curves]),
        )
        constants = [
            discretization.links[name].internal(values[name][0])
            for name in discretization.constants
        ]
        assign(m.constant.values(), constants)
        for name, variables in self.coefficients.items():
            assign(variables, coefficients[name][0])
        curves = [
            discretization.node_bases[name] @ coefficients[name][0] + shifts.get(name, none)[0]
            for name in self._lifted
        ]
        assign(m.curve.values(), np.ravel(curves))


def _named_entry(
    formulas: Mapping[str, Each], nodes: Mapping[float, int], _: Any, name: str, t: float
) -> Any:
    if name not in formulas or t not in nodes:
        raise KeyError(f"The program has no '{name}' at t = {t}.")
    return formulas[name].at(nodes[t])
