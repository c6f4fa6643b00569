"""The sampler's coordinates: the free unknowns, with no bounds left.

An unknown that has a stated prior or a bound is replaced by the normal score of its prior, cut off
at its bounds. That score is standard normal before the data are seen.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from nlpepi.arrays import Floats, Integers
from nlpepi.formulation.grid.links import Link
from nlpepi.formulation.linearization import Linearization
from nlpepi.model.priors import NormalPrior, Prior

# On its link: the sd of a bounded unknown that has no prior at all, which is as good as flat.
_FLAT_SD = 100.0
# An optimum on a bound has an infinite score. The search for a centre starts at this one.
_NEAR_A_BOUND = 2.5
_NUDGE = 1e-5


@dataclass(frozen=True)
class PriorScore:
    """Between a variable within ``bounds``, on its ``link``, and its prior's normal score."""

    prior: Prior
    link: Link
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def score(self, variable: Floats) -> Floats:
        uncut = self.prior.normal_score(self.link.natural(variable))
        if not self._is_cut:
            return uncut
        lowest, highest = self._ends
        below = (ndtr(uncut) - ndtr(lowest)) / self._mass
        above = (ndtr(-uncut) - ndtr(-highest)) / self._mass
        return np.where(below < above, ndtri(np.maximum(below, 0)), -ndtri(np.maximum(above, 0)))

    def variable(self, score: Floats) -> Floats:
        if self._is_cut:
            (lowest, highest), tail = self._ends, ndtr(-np.abs(score)) * self._mass
            score = np.where(score < 0, ndtri(ndtr(lowest) + tail), -ndtri(ndtr(-highest) + tail))
        return np.clip(self.link.internal(self.prior.from_normal_score(score)), *self.bounds)

    @cached_property
    def _ends(self) -> Floats:
        return self.prior.normal_score(self.link.natural(np.array(self.bounds)))

    @cached_property
    def _is_cut(self) -> bool:
        return bool(np.isfinite(self._ends).any())

    @cached_property
    def _mass(self) -> float:
        lowest, highest = self._ends if self._ends[0] < 0 else -self._ends[::-1]
        return float(ndtr(highest) - ndtr(lowest))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The program's priors, sorted by how the sampler treats them.

    Attributes:
        free: the columns of the free unknowns, one for each coordinate.
        scored: by its place among the coordinates, each unknown that is replaced by a score.
        levels: by its column, the stated prior on each curve's average.
        columns, centres, sds: the normal priors on all other variables.
    """

    free: Integers
    scored: Mapping[int, PriorScore]
    levels: Mapping[int, PriorScore]
    columns: Integers
    centres: Floats
    sds: Floats

    @classmethod
    def of(cls, point: Linearization, held: Collection[str], more: Mapping[int, float]) -> Self:
        """The ``held`` unknowns get a normal prior around the point, with their size as its sd.

        ``more`` gives the sd of such a prior for other variables, by column.
        """
        problem, discretization, solution = point.problem, point.discretization, point.solution
        lower, upper = solution.bounds.lower, solution.bounds.upper
        free = np.setdiff1d(np.flatnonzero(lower < upper), problem.split[0])
        precisions, centres = _normal_priors(point)
        anchors = {problem.column(name): discretization.sizes[name] for name in held}
        for column, sd in (anchors | dict(more)).items():
            precisions[column], centres[column] = sd**-2, solution.x[column]

        stated = {
            problem.column(name): (prior, link)
            for name, link in discretization.links.items()
            if (prior := discretization.model.parameters[name].prior)
        }
        scored = {}
        for place, column in enumerate(free.tolist()):
            bounds = lower[column], upper[column]
            if column in stated:
                scored[place] = PriorScore(*stated.pop(column), bounds)
            elif np.isfinite(bounds).any():
                prior = NormalPrior("normal", centres[column], precisions[column] or _FLAT_SD**-2)
                scored[place] = PriorScore(prior, Link("linear"), bounds)
        precisions[free[list(scored)]] = 0
        levels = {column: PriorScore(*each) for column, each in stated.items()}
        columns = np.flatnonzero(precisions)
        return cls(free, scored, levels, columns, centres[columns], precisions[columns] ** -0.5)

    def with_standard_normals(self, columns: Integers) -> Self:
        """With these further variables, which come after all others."""
        return replace(
            self,
            free=np.r_[self.free, columns],
            columns=np.r_[self.columns, columns],
            centres=np.r_[self.centres, np.zeros(len(columns))],
            sds=np.r_[self.sds, np.ones(len(columns))],
        )

    def at(self, x: Floats) -> Floats:
        """The coordinates of one point, moved off any bound."""
        coordinates = x[self.free]
        for place, scored in self.scored.items():
            variable, score = coordinates[place], float(scored.score(coordinates[place]))
            if np.isclose(variable, scored.bounds, atol=1e-4).any() or not np.isfinite(score):
                score = np.clip(score, -_NEAR_A_BOUND, _NEAR_A_BOUND)
            coordinates[place] = score
        return coordinates

    def variables(self, coordinates: Floats) -> Floats:
        """The free unknowns, for coordinates that are (coordinate, draw)."""
        variables = coordinates.copy()
        for place, scored in self.scored.items():
            variables[place] = scored.variable(coordinates[place])
        return variables

    def slopes(self, coordinates: Floats) -> Floats:
        """The derivative of each free unknown by its coordinate."""
        slopes = np.ones_like(coordinates)
        for place, scored in self.scored.items():
            less, more = scored.variable(coordinates[place] + np.array([[-_NUDGE], [_NUDGE]]))
            slopes[place] = (more - less) / (2 * _NUDGE)
        return slopes


def _normal_priors(point: Linearization) -> tuple[Floats, Floats]:
    """For every variable, the precision and the centre of the priors that no model file states.

    Each of those is a parabola in one variable, so its derivatives give both.
    """
    problem, x, p = point.problem, point.solution.x, point.solution.p.copy()
    p[problem.program.places(problem.pyomo.prior_precision.values())] = 0
    functions, both = problem.compile(*problem.priors.sums), np.ones(2)
    precisions = np.nan_to_num(functions.hessian(x, p, both).diagonal())
    gradient = functions.values_and_gradient(x[:, None], p[:, None], both[:, None])[1][:, 0]
    return precisions, x - np.nan_to_num(gradient) / np.where(precisions > 0, precisions, np.inf)
