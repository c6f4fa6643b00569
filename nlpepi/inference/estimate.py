"""What every method returns: the point, its uncertainty, and the solver's history."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.data.quality.right_truncation import RightTruncation
from nlpepi.data.series import Data
from nlpepi.formulation.linearization import Hyperparameters
from nlpepi.formulation.trajectory import Trajectory
from nlpepi.inference.posterior.base import NoiseModel, Posterior
from nlpepi.inference.posterior.replicates import Bootstrap, Replicates
from nlpepi.inference.residuals import Misfit

EQUAL_OBJECTIVES = 0.02
"""Objectives that differ by less are those of one optimum, as far as the solver can tell."""


@dataclass(frozen=True)
class Status:
    """Why the solver stopped, kept apart from whether its point is an answer.

    ``misfit`` is the root mean square, over the series, of the relative L2 residual. ``ode_error``
    is the largest relative distance from an adaptive integration of the fitted model. ``solver``
    counts ``ipopt_iterations``, ``newton_steps`` and ``solves`` over the whole fit. ``seconds`` is
    the elapsed time of all of it; ``solve_seconds`` is the CPU time of finding the estimate, and
    ``build_seconds`` that of building and differentiating its programs.
    """

    usable: bool
    stopped: str
    iterations: int = 0
    seconds: float = 0.0
    variables: int = 0
    constraints: int = 0
    misfit: float | None = None
    ode_error: float | None = None
    solver: Mapping[str, int] = field(default_factory=dict)
    solve_seconds: float = 0.0
    build_seconds: float = 0.0


class Band(NamedTuple):
    """Values with their 95 % limits, which are NaN where there are none."""

    estimate: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def bare(cls, estimate: Floats) -> Band:
        return cls(estimate, estimate * np.nan, estimate * np.nan)


@dataclass(frozen=True, eq=False)
class SeriesFit:
    """At each period that has a total: the expected report with its predictive band, the
    expectation without weekday effects, and the standardized residual."""

    noise: NoiseModel
    fitted: Band
    trend: Floats
    residual: Floats


@dataclass(frozen=True)
class Diagnostics:
    """What the numbers must be read with.

    ``undetermined`` names get no interval. Some are in ``confounded`` groups, of which the data fix
    only a combination, and some ``on_bound``, with its side and value. ``misfit`` names the series
    that the model cannot follow. ``elasticities`` are each reporting rate's relative change with
    each assumed value. From ``uncertain_from`` on, the data say little about Re.

    Others are ``smoothed``: only a curve's roughness penalty limits them. Where the objective is no
    parabola, a constant is ``profiled``, or failing that ``unchecked``. Its profile may be
    ``one_sided``, with NaN on each side that the data leave open, or find a ``better`` value.
    ``carried`` are the curves and derived constants that mostly move with something undetermined.
    ``nonlinear`` says that the posterior is Gaussian although that approximation is known to fail.
    ``envelope`` holds limits that each band must reach, and NaN where it is to have none.
    ``first_case`` is the model time that ends a long run of leading zeros, and ``tails`` are the
    last reports of each series in which they seem incomplete.
    """

    undetermined: tuple[str, ...] = ()
    confounded: tuple[tuple[str, ...], ...] = ()
    on_bound: Mapping[str, tuple[Literal["lower", "upper"], float]] = field(default_factory=dict)
    misfit: Mapping[str, Misfit] = field(default_factory=dict)
    elasticities: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    uncertain_from: float | None = None
    hyperparameters_settled: bool = True
    common_settled: bool = True
    nonlinear: bool = False
    smoothed: tuple[str, ...] = ()
    profiled: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()
    one_sided: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    better: Mapping[str, float] = field(default_factory=dict)
    carried: tuple[str, ...] = ()
    envelope: Mapping[str, Floats] = field(default_factory=dict)
    first_case: float | None = None
    tails: Mapping[str, RightTruncation] = field(default_factory=dict)


class Spread(NamedTuple):
    """The sd of one kind of departure from a common value, on its link: in a ``typical`` region
    and in this one. ``freedom`` is the degrees of freedom that it leaves a region, on average."""

    typical: float
    own: float
    freedom: float


@dataclass(frozen=True, eq=False)
class Pooling:
    """A parameter that this many ``regions`` share or pool, with its ``common`` value or curve.

    A pooled one has the ``spreads`` of its "level" and of any "shape". ``walk`` is the common
    curve's random-walk sd, and ``agreement`` the p-value of the test that a shared one is alike.
    ``conflict`` is how far the regions take it from its prior, in sds of that distance.
    """

    regions: int
    common: Band
    spreads: Mapping[str, Spread]
    walk: float | None
    agreement: float
    conflict: float


class LocalOptimum(NamedTuple):
    """Where one start converged: its objective, its constants and each curve's average."""

    objective: float
    values: Mapping[str, float]


@dataclass(frozen=True)
class MultistartResult:
    """The ``ends`` of those ``starts`` that converged. The first is the estimate's own."""

    starts: int
    ends: tuple[LocalOptimum, ...]

    def optima(self, ignored: Collection[str] = ()) -> list[list[LocalOptimum]]:
        """The ends by optimum. Unknowns that the data leave free tell none apart: ignore them."""
        groups: list[list[LocalOptimum]] = []
        names = [name for name in self.ends[0].values if name not in ignored]

        def same(one: LocalOptimum, other: LocalOptimum) -> bool:
            close = (math.isclose(one.values[n], other.values[n], rel_tol=0.02) for n in names)
            return abs(one.objective - other.objective) < EQUAL_OBJECTIVES and all(close)

        for end in [self.ends[0], *sorted(self.ends[1:], key=lambda end: end.objective)]:
            if group := next((group for group in groups if same(group[0], end)), None):
                group.append(end)
            else:
                groups.append([end])
        return groups


@dataclass(frozen=True)
class Changepoint:
    """A sudden change in the curve ``name``, at the model's times.

    It is half done at ``time``, and 95 % of it lies between ``first`` and ``last``, counting
    both its length and the uncertainty of its date. ``size`` and ``error`` are on the curve's link.
    """

    name: str
    time: float
    first: float
    last: float
    size: float
    error: float


@dataclass(frozen=True)
class ProcessNoise:
    """The ``flows`` that are random in forecasts, and also ``in_intervals`` if that is so.

    ``widening`` is the factor by which that widens the interval of each rate.
    """

    flows: tuple[str, ...]
    widening: Mapping[str, float] = field(default_factory=dict)
    in_intervals: bool = False


@dataclass(frozen=True)
class Sampling:
    """How well the weighted draws stand for the posterior.

    Attributes:
        samples: how many programs were solved.
        effective: the number of independent, equally weighted draws that they are worth.
        failed: how many had no solution within the model's bounds.
        pareto_k: the shape of the weights' upper tail. Above 0.7, their averages are unreliable.
        reliable: whether the limits can be taken at face value.
    """

    samples: int
    effective: float
    failed: int
    pareto_k: float
    reliable: bool


class SolverHistory:
    """How one method's driver got there. Its subclasses are frozen dataclasses."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """``curves`` are at ``times``, on the data's axis, and a constant is a band of one value.

    A method that fits no model has no ``path``, nor anything that rests on it. The limits are
    those of the ``posterior``. That comes from a ``covariance``, from ``sampling``, or from the
    ``replicates`` of a ``bootstrap``; annealing's paths are replicates too.
    ``edits`` lists what a user changed in the Pyomo model, by kind.

    Where the method has a likelihood, ``log_likelihood`` is that of the data at the estimate, with
    its constants and without priors or penalties, and ``aic`` counts effective degrees of freedom.
    """

    status: Status
    data: Data
    times: Floats
    curves: Mapping[str, Band]
    constants: Mapping[str, Band] = field(default_factory=dict)
    path: Trajectory | None = None
    series: Mapping[str, SeriesFit] = field(default_factory=dict)
    objective: float | None = None
    log_likelihood: float | None = None
    aic: float | None = None
    search: MultistartResult | None = None
    hyperparameters: Hyperparameters | None = None
    generation_interval: tuple[float, float] | None = None
    covariance: Literal["laplace", "sandwich"] | None = None
    bootstrap: Bootstrap | None = None
    replicates: Replicates | None = None
    posterior: Posterior | None = None
    sampling: Sampling | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    solver_history: SolverHistory | None = None
    pooling: Mapping[str, Pooling] = field(default_factory=dict)
    changepoints: tuple[Changepoint, ...] = ()
    process_noise: ProcessNoise | None = None
    edits: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def enveloped(self) -> Estimate:
        """With bands that reach the envelope of the diagnostics, and no draws where it is NaN."""
        envelope = self.diagnostics.envelope

        def widened(bands: Mapping[str, Band]) -> dict[str, Band]:
            return {
                name: Band(value, np.minimum(lower, ends[0]), np.maximum(upper, ends[1]))
                for name, (value, lower, upper) in bands.items()
                for ends in [envelope.get(name, (lower, upper))]
            }

        unknown = {name: np.isnan(ends).any(axis=0) for name, ends in envelope.items()}
        return replace(
            self,
            constants=widened(self.constants),
            curves=widened(self.curves),
            posterior=self.posterior and self.posterior.withholding(unknown),
        )
