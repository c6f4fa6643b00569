"""How every reported quantity moves along some directions, each on the scale that suits it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from nlpepi.arrays import Flags, Floats
from nlpepi.formulation.grid.links import Link
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.model.checks.ceiling import signed

Nearby = Iterable[tuple[Trajectory, Floats]]
"""Paths a small step along each direction, a few at a time, with the sizes of the steps."""

# On a log or a logit scale, a steeper slope says no more and would overflow single precision.
_STEEPEST = 1e6


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The directions are a square root of a covariance. They are the first axis of each slope.

    Attributes:
        centre: the path at which the slopes are taken.
        links: the scale of each constant and curve.
        slopes: those of each constant and curve, on that scale.
        errors: their standard errors, in their own units.
        report_errors: those of the expected reports of each series.
        joint_slopes: those of ``Trajectory.joint``, in logarithms where ``logged``.
    """

    centre: Trajectory
    links: Mapping[str, Link]
    slopes: Mapping[str, Floats]
    errors: Mapping[str, Floats]
    report_errors: Mapping[str, Floats]
    joint_slopes: Floats
    logged: Flags

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, centre: Trajectory, nearby: Nearby) -> Self:
        values = centre.quantities()
        reports = {name: centre.expected(name) for name in centre.discretization.periods}
        links = {name: link_of(centre, name, each[0]) for name, each in values.items()}
        per_unit = {name: 1 / _slope(links[name], each[0]) for name, each in values.items()}
        columns = _JointSlopes(centre)

        slopes = {name: [each[:0].astype(np.float32)] for name, each in values.items()}
        variances = {name: 0 * each[0] for name, each in values.items()}
        report_variances = {name: 0 * each[0] for name, each in reports.items()}
        for path, steps in nearby:
            for name, there in path.quantities().items():
                change = there - values[name]
                change *= 1 / steps
                variances[name] += np.einsum("dt,dt->t", change, change)
                change *= per_unit[name]
                if links[name].scale != "linear":
                    np.clip(change, -_STEEPEST, _STEEPEST, out=change)
                slopes[name].append(change.astype(np.float32))
            for name, here in reports.items():
                report_variances[name] += (((path.expected(name) - here) / steps) ** 2).sum(axis=0)
            columns.add(path, steps)
        return cls(
            centre,
            links,
            {name: np.concatenate(slopes.pop(name)) for name in values},
            {name: np.sqrt(each) for name, each in variances.items()},
            {name: np.sqrt(each) for name, each in report_variances.items()},
            columns.stacked(),
            columns.logged,
        )


class _JointSlopes:
    """Collects those of ``Trajectory.joint``, quantity by quantity."""

    def __init__(self, centre: Trajectory) -> None:
        discretization, self._centre = centre.discretization, centre.joint()[0].T
        links = [discretization.links.get(name) for name in discretization.stated.inputs]
        positive = [bool(link and link.scale != "linear" and link.lower >= 0) for link in links]
        self.logged = np.array([True] * len(discretization.model.compartments) + positive)
        self._parts: list[list[Floats]] = [[] for _ in self._centre]

    @np.errstate(divide="ignore")
    def add(self, path: Trajectory, steps: Floats) -> None:
        columns = zip(self._parts, self._centre, path.joint_columns(), self.logged, strict=True)
        for parts, here, there, logged in columns:
            here = here[: there.shape[1]]
            if logged:
                distance = np.log(np.clip(there / here, 1e-3, 1e3))
                # An empty compartment has no logarithm, and no uncertainty to speak of.
                distance[:, ~(here > 1e-9 * np.abs(here).max())] = 0
            else:
                distance = there - here
            parts.append((distance / steps).astype(np.float32))

    def stacked(self) -> Floats:
        columns = (np.concatenate(parts or [np.empty((0, 1))]) for parts in self._parts)
        directions = sum(map(len, self._parts[0]))
        return stacked_columns(columns, (directions, *self._centre.T.shape))


def stacked_columns(columns: Iterable[Floats], shape: tuple[int, ...]) -> Floats:
    """(direction, time, quantity), from each quantity's column. A constant's may have one time.

    Each quantity lies together in memory, where one that is fixed then takes no room.
    """
    stacked = np.zeros((shape[2], *shape[:2]), np.float32)
    for target, column in zip(stacked, columns, strict=True):
        if column.any():
            target[:] = column
    return stacked.transpose(1, 2, 0)


def link_of(path: Trajectory, name: str, value: Floats) -> Link:
    """The scale on which a quantity is most nearly normal, with the limits that it cannot pass."""
    discretization, model = path.discretization, path.discretization.model
    if link := discretization.links.get(name):
        return link
    if name in model.observables and model.observables[name].of:
        return Link("logit", 0, 1)
    if name == "growth_rate" and name not in model.reported and path.generation_interval:
        # For a gamma generation interval, this is a multiple of log Re, so the two bands agree.
        mean, sd = path.generation_interval
        least = float(np.fmin(-mean / sd**2, 1.5 * np.nanmin(value, initial=0)))
        return Link("log", least, origin=least)
    if name in discretization.signed or (name in model.reported and signed(model, name)):
        return Link("linear")
    if name == "growth_rate" or value.min() < -1e-6 * np.abs(value).max():
        return Link("linear")
    closed = name in model.people and model.population is not None
    return Link("log", 0, path.paths.states[0, 0].sum() if closed else np.inf)


def _slope(link: Link, value: Floats) -> Floats:
    """That of a quantity in its own units, for a change on its link."""
    internal = link.internal(value)
    slope = (link.natural(internal + 1e-4) - link.natural(internal - 1e-4)) / 2e-4
    return np.maximum(slope, 1e-300)
