import numpy as np
import pyomo.core as pyo
import pytest
from pyomo.repn import generate_standard_repn
from scipy import sparse

import nlpepi
from nlpepi.solver.expressions.templates import Each, combination, repeat, spell_out
from nlpepi.solver.program import Program

MATRIX = sparse.csr_array([[1.0, 2, 0, 0], [0, 0, 0, 0], [0, -1, 3, 5], [0, 0, 0, 4]])
TIMES = np.array([0.0, 0.5, 2.0, 3.0])


def model(templates):
    """The same program, written once for all places or once for each."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(4), initialize=lambda _, i: 0.3 * i), pyo.Var(initialize=0.7)
    m.p = pyo.Param(range(4), mutable=True, initialize=lambda _, i: 1.0 + i)
    if templates:
        x, p = Each(list(m.x.values())), Each(list(m.p.values()))
        rate = repeat(p * pyo.exp(x * m.y) + Each(TIMES), 4)
        total = combination(MATRIX, rate)
        rows = repeat(total - pyo.sin(total) * rate.take(slice(None, None, -1)) + p, 4).entries()
        logs = repeat(pyo.log(x) * m.y, 4).entries()
        rate = rate.entries()
    else:
        rate = [m.p[i] * pyo.exp(m.x[i] * m.y) + TIMES[i] for i in range(4)]
        total = [sum(w * r for w, r in zip(row, rate, strict=True)) for row in MATRIX.toarray()]
        rows = [total[i] - pyo.sin(total[i]) * rate[3 - i] + m.p[i] for i in range(4)]
        logs = [pyo.log(m.x[i]) * m.y for i in range(4)]
    m.rows = pyo.Constraint(range(4), rule=lambda _, i: rows[i] == 1)
    # The first logarithm does not exist, and is not used.
    m.objective = pyo.Objective(expr=sum(logs[1:]) + rate[2] ** 2)
    return m


def derivatives(m):
    program = Program(m)
    functions, at = program.functions, (program.point(), program.parameters())
    hessian = functions.hessian(*at, np.arange(1.0, 6))
    return np.r_[
        functions.values(*at), functions.jacobian(*at).toarray().flat, hessian.toarray().flat
    ]


def test_a_template_has_the_derivatives_of_its_members_written_one_by_one():
    expected, m = derivatives(model(templates=False)), model(templates=True)
    assert derivatives(m) == pytest.approx(expected)
    assert pyo.value(m.objective) == pytest.approx(expected[0])
    spell_out(m)
    assert derivatives(m) == pytest.approx(expected)


def test_a_user_gets_a_model_that_pyomo_itself_can_read():
    seir = nlpepi.load_model("seir").set(N=1e6)
    m = nlpepi.formulate(seir, nlpepi.simulate(seir.set(I0=500, beta=0.4), 20, seed=1)).pyomo
    assert len(list(m.state["I", :])) == len(m.t) == len(list(m.value["infection", :]))
    assert pyo.value(m.state["S", 0]) == pytest.approx(1e6, rel=0.01)
    row = generate_standard_repn(m.dynamics["E", 10].body)
    assert "log_state[I,9.5]" in {variable.name for variable in row.nonlinear_vars}
