"""Both sources of Ipopt, through the one function that chooses between them."""

import sys
from types import SimpleNamespace

import numpy as np
import pyomo.core as pyo
import pytest

from nlpepi.errors import NlpepiError
from nlpepi.solver import ipopt_library
from nlpepi.solver.program import Program


@pytest.fixture
def choose_again():
    ipopt_library._problem_class.cache_clear()
    yield
    ipopt_library._problem_class.cache_clear()


@pytest.fixture(params=["cyipopt", "cyipopt's own class", "casadi"])
def route(request, monkeypatch, choose_again):
    if request.param == "casadi":
        monkeypatch.setitem(sys.modules, "cyipopt", None)
    else:
        cyipopt = pytest.importorskip("cyipopt")
    if request.param == "cyipopt's own class":  # As on Windows.
        monkeypatch.setattr(ipopt_library, "_declared", lambda library: library.no_such_function)
        assert ipopt_library._problem_class() is cyipopt.Problem
    assert uses_casadi() == (request.param == "casadi")


def uses_casadi():
    return any(
        "casadi" in repr(each) for each in getattr(ipopt_library._problem_class(), "args", ())
    )


def hock_schittkowski_71():
    m = pyo.ConcreteModel()
    x = m.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    m.cost = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
    m.product = pyo.Constraint(expr=x[0] * x[1] * x[2] * x[3] >= 25)
    m.sphere = pyo.Constraint(expr=sum(v**2 for v in x.values()) == 40)
    return Program(m)


@pytest.mark.usefixtures("route")
class TestEachRoute:
    def test_a_published_optimum_is_found_with_stationary_multipliers(self):
        program = hock_schittkowski_71()
        found = program.solve()
        assert found.objective == pytest.approx(17.0140173, abs=1e-6)
        assert found.x == pytest.approx([1, 4.7429994, 3.8211503, 1.3794082])
        slopes = np.r_[1, found.multipliers] @ program.functions.jacobian(found.x, found.p)
        assert slopes == pytest.approx(found.lower_multipliers - found.upper_multipliers, abs=1e-6)

    def test_a_warm_start_from_the_optimum_has_little_to_do(self):
        program = hock_schittkowski_71()
        cold = program.solve()
        assert program.solve(cold).iterations <= 2 < cold.iterations

    def test_a_program_may_have_no_constraints(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=0)
        m.cost = pyo.Objective(expr=(m.x - 3) ** 2)
        assert Program(m).solve().x == pytest.approx([3])

    def test_options_of_each_type_reach_ipopt(self):
        found = hock_schittkowski_71().solve(max_iter=2, tol=1e-9, mu_strategy="adaptive")
        assert (found.code, found.iterations) == (-1, 2)

    @pytest.mark.parametrize("option", [{"no_such": 1}, {"tol": -1.0}, {"mu_strategy": "none"}])
    def test_a_bad_option_is_rejected(self, option):
        with pytest.raises((TypeError, NlpepiError)):
            hock_schittkowski_71().solve(**option)

    def test_the_log_can_be_shown(self, capfd):
        hock_schittkowski_71().solve(print_level=5)
        assert "Optimal Solution Found" in "".join(capfd.readouterr())

    def test_the_callback_sees_each_iteration_and_can_stop_the_solve(self):
        seen = []

        def watch(iteration, objective, infeasibility):
            seen.append((iteration, objective))
            return "it was enough" if iteration == 3 else None

        found = hock_schittkowski_71().solve(watch=watch)
        assert [iteration for iteration, _ in seen] == [0, 1, 2, 3]
        assert seen[-1][1] == pytest.approx(found.objective)
        assert not found.converged

    def test_an_exception_in_the_callback_reaches_the_caller(self):
        with pytest.raises(ZeroDivisionError):
            hock_schittkowski_71().solve(watch=lambda *_: 1 / 0)


def test_an_old_system_ipopt_is_passed_over(monkeypatch, choose_again):
    old = SimpleNamespace(IPOPT_VERSION=(3, 11, 9), Problem=object)
    monkeypatch.setitem(sys.modules, "cyipopt", old)
    assert uses_casadi()


def test_having_no_ipopt_is_explained(monkeypatch):
    monkeypatch.setattr(ipopt_library, "_FILE_NAMES", ())
    with pytest.raises(NlpepiError, match="No Ipopt was found"):
        ipopt_library._bundled_library.__wrapped__()
