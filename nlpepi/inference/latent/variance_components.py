"""Variance components, and the one routine that estimates them by marginal likelihood.

A variance component is a set of effects that are independent and normal around zero, with one sd:
the steps of a curve, the weekday effects, or the regions' departures from a common value. In a
linear Gaussian model, the slope of the log marginal likelihood in the logarithm of that sd is

    Σ (posterior mean / sd)²  -  Σ (1 - posterior variance / sd²),

the effects' *squares* less their degrees of *freedom*. So a model only has to give those two sums.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

Name = TypeVar("Name", bound=Hashable)


class Effects(NamedTuple):
    """The two sums of a component's posterior."""

    squares: float
    freedom: float


@dataclass(frozen=True)
class HalfNormal:
    """A prior on an sd. Its density is taken on the log scale, so no estimate collapses to zero."""

    scale: float

    def sums(self, sd: float) -> Effects:
        """The slope of the log density in log sd, as what it adds to each of the effects' sums."""
        return Effects(1.0, (sd / self.scale) ** 2)


@dataclass(frozen=True)
class InverseChiSquared:
    """A prior on a variance near 1, which makes normal effects follow Student's t."""

    freedom: float

    def sums(self, sd: float) -> Effects:
        return Effects(self.freedom / sd**2, self.freedom)


@dataclass(frozen=True)
class NoPrior:
    """For restricted maximum likelihood, whose estimate may be zero."""

    def sums(self, sd: float) -> Effects:
        # Equal amounts move no optimum, but end the updates once the effects have vanished.
        return Effects(1e-6, 1e-6)


@dataclass(frozen=True)
class VarianceComponent:
    """The ``sd`` of some effects, and the ``prior`` under which it is estimated; None if known."""

    sd: float
    prior: HalfNormal | InverseChiSquared | NoPrior | None = None


@dataclass(frozen=True)
class UpdateOptions:
    """When the updates end.

    Attributes:
        most: the limit on their number.
        tolerance: they have converged when no log variance changes by this much.
        longest: no log variance changes by more in one update.
    """

    most: int = 60
    tolerance: float = 0.005
    longest: float = 1.5


def maximize_marginal_likelihood(
    components: Mapping[Name, VarianceComponent],
    posterior: Callable[[Mapping[Name, float]], tuple[Mapping[Name, Effects], float]],
    options: UpdateOptions = UpdateOptions(),
) -> tuple[dict[Name, VarianceComponent], Mapping[Name, Effects]]:
    """The components at the mode of their sds' posterior, and the effects of the last update.

    It is the fixed-point iteration of Wood and Fasiolo (2017): each variance is multiplied by the
    ratio of its squares to its freedom. ``posterior`` gives those sums at some sds. It may also
    update variances of its own, as of the noise, and gives the largest change in their logarithms.
    """
    sds = {name: component.sd for name, component in components.items()}
    priors = {name: component.prior for name, component in components.items() if component.prior}
    for _ in range(options.most):
        effects, largest = posterior(sds)
        for name, prior in priors.items():
            squares, freedom = np.add(effects[name], prior.sums(sds[name]))
            change = float(np.clip(np.log(squares / freedom), -options.longest, options.longest))
            sds[name] *= float(np.exp(change / 2))
            largest = max(largest, abs(change))
        if largest < options.tolerance:
            break
    return {name: replace(each, sd=sds[name]) for name, each in components.items()}, effects


def half_normal(sd: float, scale: float | None) -> VarianceComponent:
    """A component whose sd has a half-normal prior of this scale, or is known without one."""
    return VarianceComponent(sd, HalfNormal(scale) if scale else None)
