"""Over half of a short command is imports, so each must load only what it uses."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

EXTRAS = ["arviz", "dask", "libsbml", "petab", "sympy", "xarray"]
NEVER = [*EXTRAS, "loky", "matplotlib.pyplot", "pyomo.environ", "scipy.signal", "scipy.stats"]
# Libraries would load these by themselves.
NEVER += ["mpl_toolkits.mplot3d.axes3d", "numpy.f2py.crackfortran", "numpy.testing._private"]
NEVER += ["scipy.fft", "scipy.interpolate", "scipy.spatial"]
OTHER_METHODS = [
    f"nlpepi.estimators.{name}" for name in ("anneal", "irpgn", "predictor_corrector", "sir")
]
OTHER_METHODS += ["nlpepi.data.nowcast", "nlpepi.studies.regions.joint"]
OTHER_STUDIES = [
    f"nlpepi.studies.{name}"
    for name in ("backtest.study", "compare", "control", "design", "forecast", "profile")
]
PROGRAMS = ["pyomo.core", "nlpepi.formulation", "nlpepi.studies.fitting"]
REPORTS = ["matplotlib", "jinja2"]
RT = ["rt", "cases.csv", "--generation", "gamma(mean=5, sd=2)", "--out", "result"]
# A fit that samples does use scipy.stats.
RT += ["--option", "intervals=laplace"]


def printed_by(script, *arguments):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.check_output(command, env=environment, text=True)


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        (RT, [*OTHER_STUDIES, *OTHER_METHODS]),
        ([*RT, "--no-report"], REPORTS),
        (["data", "cases.csv"], [*PROGRAMS, *REPORTS, "casadi"]),
        (["check", "seir"], [*PROGRAMS, *REPORTS]),
    ],
    ids=["rt", "no report", "data", "check"],
)
def test_a_command_imports_only_what_it_uses(tmp_path, command, unused):
    rows = [f"{day},{200 + 3 * day + 17 * day % 23}\n" for day in range(1, 31)]
    (tmp_path / "cases.csv").write_text("".join(["day,cases\n", *rows]))
    # The interpreter's own log would miss whatever importlib loads.
    script = "import sys; from nlpepi.cli import main; assert main() == 0; print(*sys.modules)"
    imported = set(printed_by(script, *command).splitlines()[-1].split())
    assert "nlpepi.cli.parser" in imported
    assert not imported & {*NEVER, *unused}


def test_a_deferred_module_still_works_when_it_is_called():
    script = (
        "from nlpepi.cli.start_up import start_quickly; start_quickly(); "
        "from scipy.optimize import linprog; "
        "print(linprog([1], bounds=(2, 3)).x[0], linprog([-1], bounds=(2, 3)).x[0])"
    )
    assert printed_by(script).split() == ["2.0", "3.0"]
