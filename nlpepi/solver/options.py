"""Which solver solves a program, and with which of Ipopt's options."""

from __future__ import annotations

import ctypes
import os
import re
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any, Literal

import numpy as np
import pyomo.core as pyo

from nlpepi.errors import InputError
from nlpepi.solver.expressions.tracing import Symbols
from nlpepi.solver.functions import Functions
from nlpepi.solver.ipopt import INVALID_OPTION, Bounds, minimize

SolverName = Literal["auto", "ipopt", "newton"]
IpoptValue = bool | int | float | str

_MANUAL = "Ipopt's options are listed at https://coin-or.github.io/Ipopt/OPTIONS.html."


@dataclass(frozen=True)
class Solver:
    """The choice of solver for one program.

    Attributes:
        name: with ``auto``, Ipopt solves the program from its start, and reduced Newton steps serve
            only nearby re-solves. With ``ipopt``, Ipopt does every solve. With ``newton``, the
            steps do every solve that they can, and Ipopt is the fallback.
        defaults: a method's own options for Ipopt.
        overrides: the user's options for Ipopt, which take precedence over all others.
    """

    name: SolverName = "auto"
    defaults: Mapping[str, Any] = field(default_factory=dict)
    overrides: Mapping[str, Any] = field(default_factory=dict)

    def tries_newton(self, *, nearby: bool) -> bool:
        """Whether Newton steps come first, from a ``nearby`` solution or from a mere start."""
        return self.name == "newton" or (self.name == "auto" and nearby)

    def options(self, **adjustments: Any) -> dict[str, Any]:
        """Ipopt's options for one solve. Its ``max_iter`` can only lower the usual limit."""
        usual = {**self.defaults, **self.overrides}
        options = {**self.defaults, **adjustments, **self.overrides}
        if "max_iter" in usual and "max_iter" in adjustments:
            options["max_iter"] = min(usual["max_iter"], adjustments["max_iter"])
        return options


def accepted_options(options: Mapping[str, IpoptValue]) -> dict[str, IpoptValue]:
    """A user's options, each in the type that Ipopt takes. Raises InputError for a bad one."""
    return {name: _accepted(name, value) for name, value in options.items()}


@cache
def _accepted(name: str, value: IpoptValue) -> IpoptValue:
    cause = f"Ipopt rejects the option ipopt.{name}={value}."
    if name in ("hsllib", "pardisolib") and os.path.basename(str(value)) != str(value):
        # Otherwise a study file could make Ipopt run a library that came with it.
        remedy = "Give the library's name alone, and put its folder on the system's library path."
        raise InputError(f"ipopt.{name} cannot be a path.", remedy)
    complaints = []
    for spelling in _spellings(value):
        with tempfile.TemporaryFile() as output:
            with _standard_output_in(output):
                taken = _takes(name, spelling)
            output.seek(0)
            complaints.append(output.read().decode(errors="replace"))
        if taken:
            return spelling
    raise InputError(cause, f"{_explanation(name, complaints)} {_MANUAL}")


def _spellings(value: IpoptValue) -> list[IpoptValue]:
    """YAML reads ``yes`` as true, and does not know whether Ipopt takes a number as an integer."""
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    if isinstance(value, str):
        return [value]
    return [int(value), float(value)] if float(value).is_integer() else [value]


def _takes(name: str, value: IpoptValue) -> bool:
    """Ipopt checks some options, such as its linear solver, only when it starts a solve."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    functions = Functions.of([(m.x - 1) ** 2], Symbols(m))
    bounds = Bounds(np.array([-2.0]), np.array([2.0]), *np.empty((3, 0)))
    # These two only select a log, which must not show this trial.
    quiet: dict[str, dict[str, IpoptValue]] = {
        "print_level": {"output_file": os.devnull},
        "output_file": {"file_print_level": 0},
    }
    options = {name: value, **quiet.get(name, {})}
    try:
        solution = minimize(functions, np.zeros(1), np.empty(0), bounds, None, options)
    except InputError:
        return False
    return solution.code != INVALID_OPTION


def _explanation(name: str, complaints: list[str]) -> str:
    said = " ".join(complaints)
    if "not a valid option" in said:
        return f"Ipopt has no option '{name}'."
    if not said.strip():
        return "This build of Ipopt cannot use that value."
    values = dict.fromkeys(re.findall(r"^\t(\S+) \(", said, re.MULTILINE))
    if values:
        return f"Give one of {', '.join(values)}."
    return "The value is out of range, or of the wrong type."


@contextmanager
def _standard_output_in(file: IO[bytes]) -> Iterator[None]:
    """Capture what compiled code prints, which bypasses ``sys.stdout``."""

    def flush() -> None:
        sys.stdout.flush()
        with suppress(OSError, TypeError, AttributeError):
            ctypes.CDLL(None).fflush(None)

    flush()
    original = os.dup(1)
    os.dup2(file.fileno(), 1)
    try:
        yield
    finally:
        flush()
        os.dup2(original, 1)
        os.close(original)
