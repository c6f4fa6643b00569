"""The regularization sequence of ``irpgn``: from a start, step by step, until a rule stops it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from nlpepi.errors import SolveError
from nlpepi.estimators.irpgn.choices import Weights
from nlpepi.estimators.irpgn.steps import GaussNewtonSteps, IpoptSteps, Linearized, current_point
from nlpepi.formulation.layout import Layout
from nlpepi.formulation.projection import Projection
from nlpepi.formulation.readout import Paths
from nlpepi.formulation.start import flat_start
from nlpepi.model.dynamics import dynamics_of

if TYPE_CHECKING:
    from nlpepi.estimators.irpgn.method import Irpgn

MOST_STEPS = 60
# Data without noise are fitted to this share of their size.
_EXACT = 1e-4
# By default τ falls to this share of the data's size in so many steps. One Gauss-Newton step takes
# only about a factor of e off an epidemic that is too large, so it is given more.
_SMALL, _STEPS_TO_SMALL = 1e-4, {"ipopt": 8, "gauss-newton": 20}


@dataclass(frozen=True)
class Step:
    """After one step: its τ, Ψ, and the weighted norms of each series' residual and noise."""

    tau: float
    rate: float
    residuals: Mapping[str, float]
    noise: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Run:
    """A whole sequence. ``met`` says whether it ended by its rule, and not for want of steps."""

    end: Linearized
    steps: tuple[Step, ...]
    decay: float | None
    iterations: int
    met: bool

    @property
    def misfit(self) -> float:
        return float(self.end.residual @ self.end.residual)


def at_the_guesses(layout: Layout) -> Paths:
    """The model's own path from its guesses, or flat states if it has none."""
    flat, dynamics, inputs = flat_start(layout), dynamics_of(layout.model), layout.model.nominal
    try:
        states, _ = dynamics.integrate(
            flat.states[0, 0], layout.mesh.t, lambda _: inputs, accuracy=1e-7
        )
    except SolveError:
        return flat
    return replace(flat, states=states[None])


@dataclass(frozen=True, eq=False)
class Iteration:
    """A loaded program and its settings. ``doubling`` is ``Theta.cost_of_doubling``."""

    method: Irpgn
    projection: Projection
    weights: Weights
    doubling: float

    def run(self) -> Run:
        """From the Pyomo model's current values."""
        method, history = self.method, list[Step]()
        taus, decay = self._taus()
        steps = self._steps()
        column = self.projection.rate_column
        for tau in taus:
            here = steps.take(tau)
            noise = {
                name: max(norm, _EXACT * math.sqrt(self.weights.sizes[name]))
                for name, norm in here.noise().items()
            }
            history.append(Step(tau, math.exp(here.point.x[column]), here.norms(), noise))
            if met := len(history) == method.stop or self._rule_holds(history[-1]):
                break
        return Run(here, tuple(history), decay, steps.iterations, met)

    def repeat(self, taus: Iterable[float]) -> Linearized:
        """The same steps again, after the data or the fixed values have changed."""
        steps = self._steps()
        return [steps.take(tau) for tau in taus][-1]

    def _steps(self) -> IpoptSteps | GaussNewtonSteps:
        if self.method.step == "ipopt":
            return IpoptSteps(self.projection, self.method._ipopt)
        return GaussNewtonSteps(self.projection)

    def _taus(self) -> tuple[Sequence[float], float | None]:
        """The user's list, or τ₀ / (k + 1)^q and its q."""
        method, unit = self.method, self.weights.unit
        if isinstance(method.tau, tuple):
            return [tau / unit for tau in method.tau], None
        size = sum(self.weights.sizes.values()) / self.doubling
        if method.tau is None:
            # The worse the guesses, the heavier the penalty that keeps the first problem convex.
            residual = Linearized(self.projection, current_point(self.projection)).residual
            first = size + float(np.nan_to_num(residual @ residual, posinf=0)) / self.doubling
        else:
            first = method.tau / unit
        decay = method.decay or max(
            math.log(first / (_SMALL * size), _STEPS_TO_SMALL[method.step]), 1.0
        )
        count = method.stop if isinstance(method.stop, int) else MOST_STEPS
        return [first * (k + 1.0) ** -decay for k in range(count)], decay

    def _rule_holds(self, step: Step) -> bool:
        method, weights = self.method, self.weights
        if method.stop == "noise":
            return all(step.residuals[name] <= noise for name, noise in step.noise.items())
        if method.stop != "bound":
            return False
        # Rule (2.13), in people. |Φ|² = |PΦ|² + |η/Ψ|² stands in for that of the true solution.
        assert method.noise_bound is not None
        squares = {name: norm**2 / weights.of[name] for name, norm in step.residuals.items()}
        phi_squared = sum(
            squares[name] + np.sum(self.projection.targets(name) ** 2) / step.rate**2
            for name in self.projection.factor.series
        )
        margin = method.margin or max(1.0, 4 * float(phi_squared))
        return max(squares.values()) < margin * method.noise_bound
