"""A posterior from the program's linearization: a Gaussian, or a mixture of Gaussians."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from nlpepi.arrays import Flags, Floats, column_blocks
from nlpepi.formulation.grid.links import Link
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.inference.posterior.base import LEVELS, Posterior, resample
from nlpepi.inference.posterior.sensitivities import Sensitivities

# On a log or a logit scale, a longer move would overflow.
_LONGEST_MOVE = 300.0
# Draws or times that are taken together, so that long series need no large temporary arrays.
_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class LinearQuantity:
    """On the scale of its ``link``, it is ``centre`` plus a combination of the rows of ``spread``.

    These are (time,) and (direction, time) for a curve, and have no time for a constant.
    """

    link: Link
    centre: Floats
    spread: Floats

    @np.errstate(all="ignore")
    def natural(self, moves: Floats) -> Floats:
        """In its own units and within its bounds, after these moves on the link's scale."""
        link = self.link
        if link.scale != "linear":
            moves = np.clip(moves, -_LONGEST_MOVE, _LONGEST_MOVE)
        return np.clip(link.natural(self.centre + moves), link.lower, link.upper)

    def at(self, coordinates: Floats) -> Floats:
        """A row of values for each row of coordinates."""
        values = np.empty((len(coordinates), *np.shape(self.centre)))
        coordinates = coordinates.astype(self.spread.dtype)
        for first in range(0, len(values), _AT_ONCE):
            block = slice(first, first + _AT_ONCE)
            values[block] = self.natural(coordinates[block] @ self.spread)
        return values


@dataclass(frozen=True, eq=False)
class GaussianPosterior(Posterior):
    """Every quantity is linear in a few dozen standardized coordinates, on a scale of its own.

    Attributes:
        centre: (time, quantity), for the compartments and then the model's inputs.
        spread: (direction, time, quantity), a square root of their covariance.
        logged: the quantities for which those two are in logarithms.
        named: the constants and curves of the result's tables.
        coordinates: (draw, direction) of a mixture, with mean 0 and covariance I. Without them,
            the coordinates are standard normal.
        freedom: the degrees of freedom with which the observation noise is known, which give the
            named quantities Student's tails.
    """

    centre: Floats
    spread: Floats
    logged: Flags
    named: Mapping[str, LinearQuantity] = field(default_factory=dict)
    coordinates: Floats | None = None
    freedom: float = np.inf

    @classmethod
    def of(cls, linear: Sensitivities, **attributes: Any) -> Self:
        path, named = linear.centre, {}
        for name, values in path.quantities().items():
            link, slopes = linear.links[name], linear.slopes[name]
            column = 0 if name in path.values else slice(None)
            named[name] = LinearQuantity(link, link.internal(values[0])[column], slopes[:, column])
        joint = path.joint()[0]
        centre = np.where(linear.logged, np.log(np.maximum(joint, 1e-300)), joint)
        t = np.r_[0.0, path.discretization.times]
        return cls(t, centre, linear.joint_slopes, linear.logged, named, **attributes)

    @property
    def path(self) -> Floats:
        return np.exp(self.centre, where=self.logged, out=self.centre.copy())

    @property
    def names(self) -> Collection[str]:
        return self.named.keys()

    def draw(self, count: int, rng: np.random.Generator, since: int = 0) -> Floats:
        coordinates = self._coordinates(count, len(self.spread), rng).astype(self.spread.dtype)
        paths = np.empty((len(self.logged), count, len(self.centre[since:])))
        for place, (column, logged) in enumerate(zip(paths, self.logged, strict=True)):
            spread = self.spread[:, since:, place]
            column[:] = self.centre[since:, place]
            if spread.any():
                column += coordinates @ np.ascontiguousarray(spread)
            if logged:
                np.exp(np.minimum(column, _LONGEST_MOVE, out=column), out=column)
        return paths.transpose(1, 2, 0)

    def quantities(
        self, count: int, rng: np.random.Generator, names: Collection[str]
    ) -> dict[str, Floats]:
        chosen = {name: self.named[name] for name in names}
        directions = max((len(each.spread) for each in chosen.values()), default=0)
        coordinates = self._coordinates(count, directions, rng)
        if np.isfinite(self.freedom):
            coordinates *= np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return {name: each.at(coordinates) for name, each in chosen.items()}

    def interval(self, name: str) -> Floats:
        quantity = self.named[name]
        return quantity.natural(self.limits(quantity.spread))

    def median(self, name: str) -> Floats:
        quantity = self.named[name]
        moves = (
            0.0 if self.coordinates is None else np.median(self.coordinates @ quantity.spread, 0)
        )
        return np.atleast_1d(quantity.natural(np.asarray(moves, dtype=float)))

    def limits(self, spread: Floats) -> Floats:
        """(limit, time): the central 95 % of the coordinates times ``spread``."""
        spread = spread if spread.ndim == 2 else spread[:, None]
        if self.coordinates is None:
            sd = np.sqrt(np.einsum("dt,dt->t", spread, spread, dtype=float))
            return np.outer([-1, 1], student_quantile(self.freedom) * sd)
        ranks = np.round(np.multiply(LEVELS, len(self.coordinates) + 1)).astype(int) - 1
        ends = []
        for block in column_blocks(spread, _AT_ONCE):
            moves = block.T @ self.coordinates.T
            moves.sort(axis=1)
            ends.append(moves[:, ranks].T)
        return np.hstack(ends) * np.float64(student_quantile(self.freedom) / student_quantile())

    def withholding(self, masks: Mapping[str, Flags | np.bool_]) -> Self:
        named = dict(self.named)
        for name in masks.keys() & named.keys():
            centre = named[name].centre
            centre = np.where(masks[name], np.nan, centre).reshape(np.shape(centre))
            named[name] = replace(named[name], centre=centre)
        return replace(self, named=named)

    def _coordinates(self, count: int, directions: int, rng: np.random.Generator) -> Floats:
        # A learned forecast has other directions than the mixture that it was made from.
        if self.coordinates is None or self.coordinates.shape[1] != directions:
            return rng.standard_normal((count, directions))
        return self.coordinates[resample(np.ones(len(self.coordinates)), count, rng)].astype(float)


def student_quantile(freedom: float = np.inf) -> float:
    """The number of standard errors that an interval reaches on each side."""
    return float(stdtrit(freedom, LEVELS[1])) if np.isfinite(freedom) else 1.96


def weekday_factors(path: Trajectory) -> dict[str, tuple[float, ...]]:
    """Indexed by the data's time modulo 7."""
    shift = round(path.discretization.data.origin)
    return {n: tuple(np.roll(f[0], shift).tolist()) for n, f in path.paths.weekday.items()}
