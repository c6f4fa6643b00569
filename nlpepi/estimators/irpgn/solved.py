"""A finished ``irpgn`` sequence: what its rate depends on, and how to repeat it on other data."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nlpepi.arrays import Flags, Floats, Integers
from nlpepi.errors import SolveError
from nlpepi.estimators import remarks
from nlpepi.estimators.irpgn.sequence import Iteration, Run
from nlpepi.estimators.optimum import factorized
from nlpepi.estimators.preparation import Prepared
from nlpepi.estimators.replicates import Draws, drawn_parameters
from nlpepi.formulation.readout import Readout
from nlpepi.solver.kkt import Kkt


@dataclass(frozen=True, eq=False)
class Solved:
    """A sequence that ran from the point ``first``, which came from the guesses or the data.

    It is valid until its program is loaded with another problem.
    """

    iteration: Iteration
    run: Run
    start: str
    first: Floats
    prepared: Prepared

    @cached_property
    def readout(self) -> Readout:
        projection, end = self.iteration.projection, self.run.end.point
        return Readout(projection.layout, projection.paths(end.x, end.p))

    @cached_property
    def ode_error(self) -> float:
        return self.readout.ode_error()

    @cached_property
    def kkt(self) -> Kkt | None:
        return factorized(self.iteration.projection, self.run.end.point)

    @cached_property
    def elasticities(self) -> dict[str, dict[str, float]]:
        """As in ``remarks``, but allowing for the default λ₁, which moves as Ψ² does."""
        projection, end = self.iteration.projection, self.run.end.point
        found = remarks.elasticities(projection, end, self.kkt)
        if self.kkt is None or self.iteration.method.weights is not None:
            return found
        nudge, p = 1e-5, end.p.copy()
        p[self._first_weights] *= (1 + nudge) ** 2
        feedback = min(self.kkt.first_order(p[:, None])[projection.rate_column, 0] / nudge, 0.9)
        return {
            rate: {name: round(float(slope / (1 - feedback)), 3) for name, slope in slopes.items()}
            for rate, slopes in found.items()
        }

    def parameters(self, draws: Draws) -> Floats:
        """Each replicate's parameters. The default λ₁ follows the Ψ that redrawn values imply."""
        projection = self.iteration.projection
        rate, parameters = projection.factor.rate, projection.layout.model.parameters
        centres = {name: each for name, each in draws.centres.items() if name != rate}
        p = drawn_parameters(projection, self.run.end.point.p, replace(draws, centres=centres))
        for name, values in draws.fixed.items() if self.iteration.method.weights is None else ():
            if slope := self.elasticities.get(rate, {}).get(name):
                ratios = np.clip(values / parameters[name].nominal, 0.01, 100)
                p[self._first_weights] *= ratios ** (2 * slope)
        return p

    @property
    def _first_weights(self) -> Integers:
        projection = self.iteration.projection
        blocks = (projection.series[name].block for name in projection.factor.series)
        return projection.program.places(each for b in blocks for each in b.strength.values())

    def repeat(self, p: Floats) -> tuple[Floats, Flags]:
        """The end of the same steps for each column of parameters, and whether it was reached."""
        x, reached = np.tile(self.first[:, None], p.shape[1]), np.ones(p.shape[1], dtype=bool)
        for column in range(p.shape[1]):
            self.iteration.projection.program.move_to(self.first, p[:, column])
            try:
                x[:, column] = self.iteration.repeat(step.tau for step in self.run.steps).point.x
            except SolveError:
                reached[column] = False
        return x, reached
