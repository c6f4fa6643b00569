"""The Ipopt library that this installation has: cyipopt's, or else the one in CasADi's wheel.

cyipopt has no wheel for some platforms and Python versions, whereas every wheel of CasADi holds
Ipopt. Both are called through Ipopt's C interface, so options, log and return codes are the same.
``casadi.nlpsol`` would not do: it has no callback for iterations of the restoration phase, and
merges the multipliers of a variable's two bounds.
"""

import ctypes
import sys
from collections.abc import Callable
from ctypes import CFUNCTYPE, POINTER, c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache, partial
from pathlib import Path
from typing import Any

import casadi
import numpy as np
from numpy.ctypeslib import as_array

from nlpepi.arrays import Floats
from nlpepi.errors import NlpepiError

# Earlier versions lack the option max_wall_time.
_OLDEST_IPOPT = (3, 14)
# The library's name on Linux, macOS and Windows.
_FILE_NAMES = ("libipopt.so.3", "libipopt.3.dylib", "libipopt-3.dll")

# The callbacks' signatures, from IpStdCInterface.h.
_Numbers, _Indices = POINTER(c_double), POINTER(c_int)
_POINT = c_int, _Numbers, c_bool
_TRIPLETS = c_int, _Indices, _Indices, _Numbers
_Objective = CFUNCTYPE(c_bool, *_POINT, _Numbers, c_void_p)
_Constraints = CFUNCTYPE(c_bool, *_POINT, c_int, _Numbers, c_void_p)
_Jacobian = CFUNCTYPE(c_bool, *_POINT, c_int, *_TRIPLETS, c_void_p)
_Hessian = CFUNCTYPE(c_bool, *_POINT, c_double, c_int, _Numbers, c_bool, *_TRIPLETS, c_void_p)
_Intermediate = CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)


def create_problem(**arguments: Any) -> Any:
    """A ``cyipopt.Problem`` with these arguments, or its equivalent."""
    return _problem_class()(**arguments)


@cache
def _problem_class() -> Callable[..., Any]:
    try:
        import cyipopt
    except ImportError:
        return partial(IpoptProblem, _bundled_library())
    if getattr(cyipopt, "IPOPT_VERSION", ()) < _OLDEST_IPOPT:
        return partial(IpoptProblem, _bundled_library())
    # cyipopt's own class copies derivatives entry by entry, which is a quarter of a long solve.
    # Except on Windows, its extension module also gives the functions of the Ipopt that it links.
    try:
        linked = ctypes.CDLL(sys.modules[cyipopt.Problem.__module__].__file__)
        return partial(IpoptProblem, _declared(linked))
    except (AttributeError, OSError):
        return cyipopt.Problem


class IpoptProblem:
    """The part of ``cyipopt.Problem`` that nlpepi uses, on any Ipopt ``library``.

    The methods of ``problem_obj`` must not raise, since an exception cannot pass through C.
    """

    def __init__(
        self,
        library: ctypes.CDLL,
        n: int,
        m: int,
        problem_obj: Any,
        lb: Floats,
        ub: Floats,
        cl: Floats,
        cu: Floats,
    ) -> None:
        self._handle = None
        self._library = library
        self._n, self._m = n, m
        lb, ub, cl, cu = (np.array(limits, dtype=float) for limits in (lb, ub, cl, cu))
        # The callbacks refer to the functions alone. A reference to self would be a cycle, and
        # Ipopt's memory would then wait for the garbage collector.
        *evaluations, intermediate = self._callbacks = _c_callbacks(problem_obj)
        self._handle = self._library.CreateIpoptProblem(
            *(n, _pointer(lb), _pointer(ub)),
            *(m, _pointer(cl), _pointer(cu)),
            len(problem_obj.jacobianstructure()[0]),
            len(problem_obj.hessianstructure()[0]),
            0,  # Indices count from zero.
            *evaluations,
        )
        if not self._handle:
            raise RuntimeError("Ipopt could not create the problem.")
        self._library.SetIntermediateCallback(self._handle, intermediate)

    def add_option(self, name: str, value: str | int | float) -> None:
        """Set an option. Like cyipopt, raise TypeError if Ipopt rejects it."""
        library, key = self._library, name.encode()
        if isinstance(value, str):
            accepted = library.AddIpoptStrOption(self._handle, key, value.encode())
        elif isinstance(value, float):
            accepted = library.AddIpoptNumOption(self._handle, key, value)
        elif isinstance(value, int):
            if c_int(value).value != value:
                raise OverflowError(f"The value of {name} is too large for an integer of C.")
            accepted = library.AddIpoptIntOption(self._handle, key, value)
        else:
            accepted = False
        if not accepted:
            raise TypeError(f"Ipopt rejects the option {name} = {value!r}.")

    def solve(
        self,
        x: Floats,
        lagrange: Floats | None = None,
        zl: Floats | None = None,
        zu: Floats | None = None,
    ) -> tuple[Floats, dict[str, Any]]:
        """Solve from ``x``, and from the multipliers of the constraints and of the two bounds."""
        # Ipopt writes its results over these arrays.
        x = np.array(x, dtype=float)
        constraints, objective = np.zeros(self._m), np.zeros(1)
        lagrange = np.zeros(self._m) if lagrange is None else np.array(lagrange, dtype=float)
        zl = np.zeros(self._n) if zl is None else np.array(zl, dtype=float)
        zu = np.zeros(self._n) if zu is None else np.array(zu, dtype=float)
        arrays = x, constraints, objective, lagrange, zl, zu
        status = self._library.IpoptSolve(self._handle, *map(_pointer, arrays), None)
        return x, {
            "g": constraints,
            "obj_val": float(objective[0]),
            "mult_g": lagrange,
            "mult_x_L": zl,
            "mult_x_U": zu,
            "status": status,
        }

    def close(self) -> None:
        """Free Ipopt's memory, and close any file that it writes."""
        if self._handle:
            self._library.FreeIpoptProblem(self._handle)
            self._handle = None

    def __del__(self) -> None:
        self.close()


def _c_callbacks(functions: Any) -> tuple[Any, ...]:
    """The five evaluations, in the order that Ipopt takes them, and the iteration callback."""

    def objective(n: int, x: Any, new_x: bool, value: Any, data: Any) -> bool:
        value[0] = functions.objective(_read(x, n))
        return True

    def constraints(n: int, x: Any, new_x: bool, m: int, values: Any, data: Any) -> bool:
        _write(values, functions.constraints(_read(x, n)))
        return True

    def gradient(n: int, x: Any, new_x: bool, values: Any, data: Any) -> bool:
        _write(values, functions.gradient(_read(x, n)))
        return True

    def jacobian(n: int, x: Any, new_x: bool, m: int, *triplets: Any) -> bool:
        _, rows, columns, values, _ = triplets
        if values:
            _write(values, functions.jacobian(_read(x, n)))
        else:
            _write_pattern(rows, columns, functions.jacobianstructure())
        return True

    def hessian(
        n: int, x: Any, new_x: bool, weight: float, m: int, multipliers: Any, *triplets: Any
    ) -> bool:
        _, _, rows, columns, values, _ = triplets
        if values:
            _write(values, functions.hessian(_read(x, n), _read(multipliers, m), weight))
        else:
            _write_pattern(rows, columns, functions.hessianstructure())
        return True

    def intermediate(*arguments: Any) -> bool:
        *statistics, _ = arguments
        return bool(functions.intermediate(*statistics))

    return (
        _Objective(objective),
        _Constraints(constraints),
        _Objective(gradient),
        _Jacobian(jacobian),
        _Hessian(hessian),
        _Intermediate(intermediate),
    )


def _pointer(array: Floats) -> Any:
    return array.ctypes.data_as(_Numbers)


def _read(pointer: Any, size: int) -> Floats:
    return as_array(pointer, (size,)).copy() if size else np.zeros(0)


def _write(pointer: Any, values: Any) -> None:
    if len(values):
        as_array(pointer, (len(values),))[:] = values


def _write_pattern(rows: Any, columns: Any, pattern: tuple[Any, Any]) -> None:
    _write(rows, pattern[0])
    _write(columns, pattern[1])


@cache
def _bundled_library() -> ctypes.CDLL:
    folder = Path(casadi.__file__).parent
    files = [folder / name for name in _FILE_NAMES if (folder / name).is_file()]
    if not files:
        raise NlpepiError(
            "No Ipopt was found: this CasADi holds none, and cyipopt is missing or has an Ipopt "
            "older than 3.14.",
            "Install CasADi from its wheel, with pip, or install cyipopt from conda-forge.",
        )
    # CasADi knows where to find the libraries on which its Ipopt depends.
    casadi.has_nlpsol("ipopt")
    library = ctypes.CDLL(str(files[0]))
    # threadpoolctl does not recognize CasADi's own OpenBLAS, so it cannot limit its threads.
    if hasattr(library, "openblas_set_num_threads"):
        library.openblas_set_num_threads(1)
    return _declared(library)


def _declared(library: ctypes.CDLL) -> ctypes.CDLL:
    """With the signatures of Ipopt's functions. Raises AttributeError if it lacks one."""
    limits = c_int, _Numbers, _Numbers
    evaluations = _Objective, _Constraints, _Objective, _Jacobian, _Hessian
    signatures = {
        "CreateIpoptProblem": (c_void_p, [*limits, *limits, c_int, c_int, c_int, *evaluations]),
        "SetIntermediateCallback": (c_bool, [c_void_p, _Intermediate]),
        "AddIpoptStrOption": (c_bool, [c_void_p, c_char_p, c_char_p]),
        "AddIpoptNumOption": (c_bool, [c_void_p, c_char_p, c_double]),
        "AddIpoptIntOption": (c_bool, [c_void_p, c_char_p, c_int]),
        "IpoptSolve": (c_int, [c_void_p, *[_Numbers] * 6, c_void_p]),
        "FreeIpoptProblem": (None, [c_void_p]),
    }
    for name, (result, arguments) in signatures.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library
