"""Redrawn inputs, the refits to them, and a quick way there on one optimum's factorization."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from nlpepi.arrays import Floats, Integers, stacked
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.linearization import Linearization
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.model.expression import Number
from nlpepi.settings import Settings

MAX_REPLICATES = 100_000


class Bootstrap(Settings):
    """How to resample.

    Attributes:
        replicates: how many, up to 100,000.
        draws: from the fitted noise model, or Poisson counts around the data as in the papers.
        redraw: also draw each fixed parameter that has a prior from it.
    """

    name = "bootstrap"

    replicates: int = Field(100, ge=1, le=MAX_REPLICATES)
    draws: Literal["model", "poisson"] = "model"
    redraw: bool = False


@dataclass(frozen=True, eq=False)
class Draws:
    """The inputs of the replicates that have these ``numbers``, one a row.

    ``totals`` replace each series' used periods, ``fixed`` the values of fixed parameters, and
    ``centres`` those of the priors of estimated ones. ``revisions`` are the centres of the priors
    on each estimated completeness, and ``steps`` those of each roughness penalty. All are drawn
    ``around_the_fit``, or else around the data and the priors.
    """

    numbers: Integers
    totals: Mapping[str, Floats]
    fixed: Mapping[str, Floats]
    centres: Mapping[str, Floats]
    revisions: Mapping[str, Floats]
    steps: Mapping[str, Floats]
    around_the_fit: bool

    def discretization(self, discretization: Discretization, row: int) -> Discretization:
        """With one replicate's inputs."""
        periods, parameters = dict(discretization.periods), dict(discretization.model.parameters)
        for name, totals in self.totals.items():
            periods[name] = replace(periods[name], totals=periods[name].totals.copy())
            periods[name].totals[periods[name].used] = totals[row]
        for name, values in self.fixed.items():
            parameters[name] = replace(parameters[name], value=Number(float(values[row])))
        for name, centres in self.centres.items():
            if prior := parameters[name].prior:
                moved = prior.centred(float(centres[row]))
                parameters[name] = replace(parameters[name], prior=moved)
        return replace(
            discretization,
            periods=periods,
            model=replace(discretization.model, parameters=parameters),
            penalty_centres={name: centres[row] for name, centres in self.steps.items()},
        )

    def parameters(self, point: Linearization) -> Floats:
        """The point's parameters with each replicate's inputs, as columns."""
        m, places = point.problem.pyomo, point.problem.program.places
        columns = np.repeat(point.solution.p[:, None], len(self.numbers), axis=1)
        for name, series in point.problem.series.items():
            periods = point.discretization.periods[name]
            totals = np.zeros((len(self.numbers), len(periods.ends)))
            totals[:, periods.used] = self.totals[name]
            columns[places(series.block.observed.values())] = series.targets(periods, totals).T
        for name, centres in self.revisions.items():
            columns[places(m.series[name].revision_centre.values())] = centres.T
        for name, centres in self.steps.items():
            columns[places(point.problem.priors.penalties[name].centres)] = centres.T
        for table, drawn in ((m.fixed, self.fixed), (m.prior_centre, self.centres)):
            for name in drawn.keys() & table.keys():
                columns[places([table[name]])] = drawn[name]
        return columns


@dataclass(frozen=True, eq=False)
class Replicates:
    """A row for each replicate that converged: its number, its constants and basis coefficients,
    its curves, and its ``joint`` values as in ``Trajectory``."""

    numbers: Integers
    values: Mapping[str, Floats]
    curves: Mapping[str, Floats]
    joint: Floats

    @classmethod
    def of(cls, paths: Trajectory, numbers: Any) -> Replicates:
        return cls(
            np.array(numbers), paths.values | paths.coefficients(), paths.curves, paths.joint()
        )

    @classmethod
    def at(cls, point: Linearization, x: Floats, p: Floats, numbers: Any) -> Replicates | None:
        """Of the columns of ``x`` that are numbers; None if none is."""
        if not (kept := np.isfinite(x).all(axis=0)).any():
            return None
        return cls.of(point.problem.trajectory(x[:, kept], p[:, kept]).nonnegative(), numbers[kept])

    @classmethod
    def joined(cls, batches: Sequence[Replicates]) -> Replicates | None:
        return cls(**stacked([vars(batch) for batch in batches])) if batches else None
