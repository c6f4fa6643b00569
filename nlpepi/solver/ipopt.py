"""One call of Ipopt on compiled functions."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from nlpepi.arrays import Floats, Integers
from nlpepi.errors import InputError
from nlpepi.solver import ipopt_library
from nlpepi.solver.effort import Effort, record

Watch = Callable[[int, float, float], str | None]
"""Sees an iteration's number, objective and infeasibility, from iteration 0 to the last.

To stop the solve it returns the reason, worded to follow "Ipopt was stopped because".
"""

_LARGEST_INTEGER = 2**31 - 1
# As a share of the variables.
_FEW_LIMITS = 0.002
OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",
    "tol": 1e-8,
    "acceptable_iter": 5,
    "max_iter": 300,
    "nlp_scaling_method": "none",
    "honor_original_bounds": "yes",
    "check_derivatives_for_naninf": "yes",
    # Approximate minimum fill: as quick as AMD on small models, and much quicker on large ones.
    "mumps_pivot_order": 2,
    "mumps_mem_percent": 100,
    # Refine a step only where its residual calls for that.
    "min_refinement_steps": 0,
}
_WARM_OPTIONS = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-8,
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-10,
}

# Ipopt's return codes: why it stopped, and the likely cause.
OFF_THE_EQUATIONS, INVALID_OPTION = -2, -12
_STUCK = "The guesses may be far from the data, or the model unable to follow them."
_LOOSE = "An unknown may be undetermined: give it bounds, a prior or a fixed value."
_REASONS = {
    0: ("converged", ""),
    1: ("converged to a looser tolerance", ""),
    2: ("found no point that meets the constraints", "Constraints or bounds may conflict."),
    3: ("could take no further step", _LOOSE),
    4: ("diverged", _LOOSE),
    5: ("was stopped", ""),
    -1: ("reached its limit of iterations", f"{_STUCK} Or raise the option max_iterations."),
    OFF_THE_EQUATIONS: ("could not return to the model's equations", _STUCK),
    -3: ("could not compute a step", _LOOSE),
    -4: ("reached its limit of CPU time", "Raise the option ipopt.max_cpu_time."),
    -5: ("reached its time limit", "Raise the option time_limit."),
    -10: ("had more constraints than unknowns", "Remove a constraint, or free a parameter."),
    -11: ("was given limits that contradict each other", "Look for a lower bound above its upper."),
    INVALID_OPTION: ("could not use its options", "Check the options that begin with ipopt."),
    -13: ("met a value that is not a number", "Look for a division by zero or a log of zero."),
}


class Differentiable(Protocol):
    """What Ipopt needs of ``Functions``. The first row is the objective."""

    @property
    def jacobian_pattern(self) -> tuple[Integers, Integers]: ...
    @property
    def hessian_pattern(self) -> tuple[Integers, Integers]: ...
    def values(self, x: Floats, p: Floats) -> Floats: ...
    def jacobian_entries(self, x: Floats, p: Floats) -> Floats: ...
    def hessian_entries(self, x: Floats, p: Floats, weights: Floats) -> Floats: ...


@dataclass(frozen=True, eq=False)
class Bounds:
    """Limits of the variables and of the constraints, and a scale factor for each constraint."""

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    row_scale: Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a ``solver`` stopped and why. The multipliers are those of the unscaled constraints.

    Every solver uses Ipopt's return codes. ``reason`` is why a ``Watch`` stopped the solve.
    """

    x: Floats
    p: Floats
    bounds: Bounds
    multipliers: Floats
    lower_multipliers: Floats
    upper_multipliers: Floats
    objective: float
    iterations: int
    code: int
    reason: str = ""
    solver: str = "Ipopt"

    @classmethod
    def at(
        cls,
        x: Floats,
        p: Floats,
        bounds: Bounds,
        objective: float = np.nan,
        iterations: int = 0,
        code: int = 0,
        solver: str = "Ipopt",
    ) -> "Solution":
        """A point without multipliers."""
        rows, columns = np.zeros(len(bounds.row_scale)), np.zeros(len(x))
        return cls(x, p, bounds, rows, columns, columns, objective, iterations, code, "", solver)

    @property
    def converged(self) -> bool:
        return self.code in (0, 1)

    @property
    def stuck(self) -> bool:
        """Whether it failed by itself, and not by a limit on its iterations or its time."""
        return not self.converged and self.code not in (5, -1, -4, -5)

    @property
    def out_of_time(self) -> bool:
        return self.code in (-4, -5)

    @property
    def stopped(self) -> str:
        outcome = _REASONS.get(self.code, (f"failed with code {self.code}",))[0]
        text = f"{self.solver} {outcome}"
        return f"{text} because {self.reason}" if self.reason else text

    @property
    def likely_cause(self) -> str:
        return _REASONS.get(self.code, ("", _STUCK))[1]


class _Callbacks:
    """Ipopt's view of the functions, whose first row is the objective."""

    def __init__(
        self, functions: Differentiable, p: Floats, row_scale: Floats, watch: Watch | None
    ) -> None:
        self._functions, self._p, self._watch = functions, p, watch
        self._scale = np.r_[1.0, row_scale]
        self._rows, self._columns = functions.jacobian_pattern
        self._hessian_pattern = functions.hessian_pattern
        self._split = int(np.searchsorted(self._rows, 1))
        self._last: dict[str, tuple[Floats, Floats]] = {}
        self.iterations = 0
        self.interrupted = False
        self.reason = ""
        self.error: BaseException | None = None

    def _guarded(self, size: int, function: Callable[..., Floats], *arguments: Floats) -> Floats:
        """Keep an exception, and give Ipopt zeros until it stops at the end of the iteration.

        Raised here, one from the Hessian is lost, and one from the Jacobian can crash Ipopt.
        """
        if self.error is None:
            try:
                return function(*arguments)
            except BaseException as error:
                self.error = error
        return np.zeros(size)

    def _cached(self, kind: str, x: Floats) -> Floats:
        if kind not in self._last or not np.array_equal(self._last[kind][0], x):
            if kind == "values":
                function, scale = self._functions.values, self._scale
            else:
                function, scale = self._functions.jacobian_entries, self._scale[self._rows]
            self._last[kind] = x.copy(), self._guarded(len(scale), function, x, self._p) * scale
        return self._last[kind][1]

    def objective(self, x: Floats) -> float:
        return self._cached("values", x)[0]

    def constraints(self, x: Floats) -> Floats:
        return self._cached("values", x)[1:]

    def gradient(self, x: Floats) -> Floats:
        gradient = np.zeros(len(x))
        gradient[self._columns[: self._split]] = self._cached("slopes", x)[: self._split]
        return gradient

    def jacobian(self, x: Floats) -> Floats:
        return self._cached("slopes", x)[self._split :]

    def jacobianstructure(self) -> tuple[Integers, Integers]:
        return self._rows[self._split :] - 1, self._columns[self._split :]

    def hessian(self, x: Floats, multipliers: Floats, objective_weight: float) -> Floats:
        weights = np.r_[objective_weight, multipliers] * self._scale
        size = len(self._hessian_pattern[0])
        return self._guarded(size, self._functions.hessian_entries, x, self._p, weights)

    def hessianstructure(self) -> tuple[Integers, Integers]:
        return self._hessian_pattern

    def intermediate(
        self, mode: int, iteration: int, objective: float, infeasibility: float, *others: float
    ) -> bool:
        self.iterations = iteration
        if self._watch and self.error is None:
            try:
                self.reason = self._watch(iteration, objective, infeasibility) or ""
            except BaseException as error:
                self.error = error
        return self.error is None and not (self.interrupted or self.reason)


@contextmanager
def _interruptible(callbacks: _Callbacks) -> Iterator[None]:
    """Hold Ctrl-C until Ipopt has stopped: an exception inside a callback can be lost."""
    ours = threading.current_thread() is threading.main_thread()
    previous = signal.getsignal(signal.SIGINT)
    if not (ours and callable(previous)):
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: setattr(callbacks, "interrupted", True))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
    if callbacks.interrupted:
        previous(signal.SIGINT, None)


def _logging_to_stderr(options: Mapping[str, Any]) -> dict[str, Any]:
    """Ipopt prints to stdout, which is for results. It takes "stderr" as the name of a log file."""
    if not options["print_level"]:
        return dict(options)
    log = {"output_file": "stderr", "file_print_level": options["print_level"]}
    return {**log, **options, "print_level": 0}


def _barrier_options(bounds: Bounds) -> dict[str, Any]:
    """With next to no inequalities, lowering the barrier in small steps only adds iterations."""
    limited = (np.isfinite(bounds.lower) | np.isfinite(bounds.upper)) & (
        bounds.lower < bounds.upper
    )
    count = limited.sum() + (bounds.row_lower < bounds.row_upper).sum()
    return {"mu_linear_decrease_factor": 1e-4} if count < _FEW_LIMITS * len(limited) else {}


def minimize(
    functions: Differentiable,
    x: Floats,
    p: Floats,
    bounds: Bounds,
    warm: Solution | None,
    options: Mapping[str, Any],
    watch: Watch | None = None,
) -> Solution:
    """Minimize the first row subject to the others, from ``x`` and the multipliers of ``warm``."""
    scale = bounds.row_scale
    callbacks = _Callbacks(functions, p, scale, watch)
    problem = ipopt_library.create_problem(
        n=len(x),
        m=len(scale),
        problem_obj=callbacks,
        lb=bounds.lower,
        ub=bounds.upper,
        cl=bounds.row_lower * scale,
        cu=bounds.row_upper * scale,
    )
    # Ipopt pulls a variable towards its only bound by so much a unit, which adds up over millions.
    damping = {"kappa_d": min(1e-5, 1e-2 / float(np.nanmax(np.abs(x), initial=1.0)))}
    settings = {
        **OPTIONS,
        **damping,
        **_barrier_options(bounds),
        **(_WARM_OPTIONS if warm else {}),
        **options,
    }
    settings["max_iter"] = min(settings["max_iter"], _LARGEST_INTEGER)
    for option, setting in _logging_to_stderr(settings).items():
        try:
            problem.add_option(option, setting)
        except (TypeError, OverflowError):
            raise InputError(f"Ipopt rejects the option {option}={setting}.") from None
    duals = {}
    if warm:
        duals = {
            "lagrange": warm.multipliers / scale,
            "zl": warm.lower_multipliers,
            "zu": warm.upper_multipliers,
        }
    with _interruptible(callbacks), np.errstate(all="ignore"):
        x, report = problem.solve(x, **duals)
    problem.close()
    record(Effort(ipopt_iterations=callbacks.iterations))
    if callbacks.error is not None:
        raise callbacks.error
    return Solution(
        x=x,
        p=p,
        bounds=bounds,
        multipliers=report["mult_g"] * scale,
        lower_multipliers=report["mult_x_L"],
        upper_multipliers=report["mult_x_U"],
        objective=report["obj_val"],
        iterations=callbacks.iterations,
        code=report["status"],
        reason=callbacks.reason,
    )
