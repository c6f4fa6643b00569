"""Where everything lies in time: the mesh, the bases and the reporting periods of one problem."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.binding.columns import on_data, tested_at
from nlpepi.data.periods import Periods, periods_of
from nlpepi.data.quality.screening import Adjustment
from nlpepi.data.quality.trend import Trend, trend_of
from nlpepi.data.series import Data
from nlpepi.errors import InputError
from nlpepi.formulation.grid.bases import Basis, Periodic, Steps
from nlpepi.formulation.grid.free_initials import with_free_initials
from nlpepi.formulation.grid.links import Link, link_of
from nlpepi.formulation.grid.mesh import Mesh, SchemeName
from nlpepi.formulation.grid.placement import (
    MeshOptions,
    curve_times,
    known_discontinuities,
    period_starts,
    place,
    usual_step,
)
from nlpepi.formulation.grid.reporting import Reporting
from nlpepi.model.checks.ceiling import signed
from nlpepi.model.dynamics.equations import dynamics_of
from nlpepi.model.dynamics.events import schedule
from nlpepi.model.dynamics.smoothing import WIDTHS, blurred, smoothed
from nlpepi.model.language.references import changing, reached
from nlpepi.model.observation.noise import Noise
from nlpepi.model.reproduction.incidence import with_infections
from nlpepi.model.spec import Event, Model, Sharing
from nlpepi.simulation.simulator import INSTANT
from nlpepi.wording import day

TranscriptionName = Literal["collocation", "multiple-shooting", "single-shooting"]

# A narrower step than this, in elements, would fall between the nodes.
_STEP_WIDTH, _KINK_SHARE = 0.5, 0.002


@dataclass(frozen=True, eq=False)
class Screened:
    """A series after the ``changes`` that screening made, and the ``completeness`` it was given."""

    periods: Periods
    changes: tuple[Adjustment, ...] = ()
    completeness: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Discretization:
    """Make one with ``discretize``. All times are the model's: days since ``data.origin``.

    ``stated`` is the user's model, with its input columns. ``model`` has parameters in place of
    its free initial values, its switches are smoothed, and it observes its new infections.
    ``times`` are those at which curves are given. ``noise`` is the family under which
    each series is fitted, ``weekdays`` names those that have day-of-week effects, and ``clipped``
    the curves that had steps outside the data. A joint fit has ``tied`` some parameters to other
    regions. See ``Paths.shifts`` for ``changepoint_curves``.
    For ``power``, ``exact_step`` and ``forced``, see
    ``MeshOptions`` and ``Placement``. An ``adapted`` mesh suits the solution at the guesses.
    Only a bootstrap replicate has ``penalty_centres``.
    """

    stated: Model
    model: Model
    data: Data
    periods: Mapping[str, Periods]
    mesh: Mesh
    scheme: SchemeName
    step: float
    times: Floats
    bases: Mapping[str, Basis]
    clipped: tuple[str, ...] = ()
    noise: Mapping[str, Noise] = field(default_factory=dict)
    weekdays: tuple[str, ...] = ()
    screened: Mapping[str, Screened] = field(default_factory=dict)
    tied: Mapping[str, Sharing] = field(default_factory=dict)
    changepoint_curves: tuple[str, ...] = ()
    power: int = 0
    exact_step: bool = False
    forced: Mapping[str, int] = field(default_factory=dict)
    transcription: TranscriptionName = "collocation"
    adapted: bool = False
    penalty_centres: Mapping[str, Floats] = field(default_factory=dict)

    def halved(self) -> Discretization:
        """The same on a mesh of half the step, and with its smoothed switches half as wide."""
        if self.adapted:
            return replace(self.blurred(0.5), mesh=self.mesh.split(2), step=self.step / 2)
        return self.blurred(0.5)._placed(self.mesh.lengths.max() / 2)

    def at_most(self, step: float) -> Discretization:
        """The same with no element longer than this, and with smoothed steps to match."""
        finer = self._placed(step)
        ratio = finer.mesh.lengths.max() / self.mesh.lengths.max()
        return replace(finer, model=blurred(self.model, ratio, 1.0))

    def _placed(self, step: float) -> Discretization:
        options = MeshOptions(self.scheme, step, self.exact_step, self.power)
        mesh, bases, _, forced = place(self.model, self.data, self.periods, options)
        bases |= {name: basis for name, basis in self.bases.items() if name in self.tied}
        return replace(self, mesh=mesh, step=step, bases=bases, forced=forced)

    def blurred(self, factor: float) -> Discretization:
        """The same program, with its smoothed switches wider by this factor."""
        return replace(self, model=blurred(self.model, factor, factor)) if self.smooths else self

    @property
    def smooths(self) -> bool:
        return any(name in self.model.parameters for name in WIDTHS)

    @cached_property
    def links(self) -> dict[str, Link]:
        """The scale of every estimated parameter."""
        return {n: link_of(p) for n, p in self.model.parameters.items() if p.estimated}

    @cached_property
    def constants(self) -> tuple[str, ...]:
        """The estimated parameters that do not vary."""
        return tuple(name for name in self.links if name not in self.bases)

    @property
    def held_at_first(self) -> list[str]:
        """The shared constants, if a joint fit starts from their guesses and not from separate
        fits. One region alone may be too little to estimate them, or even its noise."""
        return [n for n in self.constants if self.adapted and self.tied.get(n) == "shared"]

    @cached_property
    def guesses(self) -> dict[str, float]:
        return {name: self.model.parameters[name].nominal for name in self.links}

    @cached_property
    def sizes(self) -> dict[str, float]:
        """For each unknown, the change on its link that is about as large as itself."""
        return {
            name: abs(self.guesses[name]) / link.unit or 1.0 if link.scale == "linear" else 1.0
            for name, link in self.links.items()
        }

    @cached_property
    def penalized(self) -> tuple[str, ...]:
        """The curves that have a roughness penalty."""
        return tuple(name for name, basis in self.bases.items() if basis.roughness is not None)

    @cached_property
    def random_walks(self) -> tuple[str, ...]:
        """The penalized curves that do not repeat, and so can have changepoints."""
        return tuple(name for name in self.penalized if not isinstance(self.bases[name], Periodic))

    @cached_property
    def revised(self) -> dict[str, Floats]:
        """The ``completeness_root`` of each series whose completeness is estimated."""
        return {
            name: p.completeness_root
            for name, p in self.periods.items()
            if p.completeness_root is not None
        }

    @cached_property
    def transmission_curves(self) -> list[str]:
        """The varying parameters that the flows of infection depend on."""
        infections = [name for name, flow in self.model.flows.items() if flow.infects]
        return [name for name in self.bases if name in reached(self.model, infections)]

    @cached_property
    def usual_growth(self) -> dict[str, float]:
        """The growth per day with which each delayed series opens, within reason."""
        found = {}
        for name in (name for name, reporting in self.reporting.items() if reporting.delay):
            window = min(max(14.0, 3 * self.periods[name].spacing), self.mesh.end)
            found[name] = float(np.clip(self.trends[name].growth(0, window), -0.1, 0.3))
        return found

    @cached_property
    def fixed(self) -> tuple[str, ...]:
        return tuple(n for n in self.model.inputs if n not in (*self.links, *self.model.columns))

    @cached_property
    def node_inputs(self) -> Floats:
        """(node, input): the columns, the fixed values and the guesses."""
        return self.model.nominal_at(self.mesh.t)

    @cached_property
    def first_state(self) -> Floats:
        """The initial values at the guesses."""
        return dynamics_of(self.model).initial_state(self.node_inputs[0])

    @cached_property
    @np.errstate(all="ignore")
    def reach(self) -> float:
        """The longest element, in the fastest time scale of the first state."""
        fastest = dynamics_of(self.model).fastest_rate(0.0, self.first_state, self.node_inputs[0])
        return float(self.mesh.lengths.max() * fastest)

    @cached_property
    def derived(self) -> tuple[list[str], list[str]]:
        """The constants, and the curves, under ``derive``."""
        curves = [name for name in self.stated.reported if changing(self.stated, [name])]
        return [name for name in self.stated.reported if name not in curves], curves

    @cached_property
    def signed(self) -> tuple[str, ...]:
        """The fitted series whose expectation may have either sign."""
        normal = (name for name, noise in self.noise.items() if noise.takes_negatives)
        return tuple(n for n in normal if not self.periods[n].tested and signed(self.stated, n))

    @cached_property
    def discontinuities(self) -> tuple[float, ...]:
        steps = [t for b in self.bases.values() if isinstance(b, Steps) for t in b.changes]
        return (*steps, *known_discontinuities(self.model, self.mesh.end))

    @cached_property
    def events(self) -> dict[int, tuple[Event, ...]]:
        """The events at known times, in order, by the element in which they happen."""
        found: dict[int, tuple[Event, ...]] = {}
        for time, name in schedule(self.model, self.mesh.end - INSTANT / 2):
            element = int(np.searchsorted(self.mesh.edges, time + INSTANT / 2)) - 1
            found[element] = (*found.get(element, ()), self.model.events[name])
        return found

    @cached_property
    def node_bases(self) -> dict[str, Any]:
        """Each basis as a matrix (node, coefficient)."""
        return {name: basis.matrix(self.mesh.t) for name, basis in self.bases.items()}

    @cached_property
    def at_times(self) -> Any:
        """The matrix that takes values at the nodes to those at t = 0 and at each of ``times``."""
        return self.mesh.sampling(np.r_[0.0, self.times])

    @cached_property
    def time_bases(self) -> dict[str, Any]:
        """Each basis as a matrix (time, coefficient), at t = 0 and at each of ``times``."""
        return {name: basis.matrix(np.r_[0.0, self.times]) for name, basis in self.bases.items()}

    @cached_property
    def reporting(self) -> dict[str, Reporting]:
        """For each fitted series, the map from the nodes to its cells."""
        return {
            name: Reporting.of(self.model.observables[name], self.mesh, cells.starts, cells.ends)
            for name, cells in self.periods.items()
        }

    @cached_property
    def curve_reporting(self) -> dict[str, Reporting]:
        """For every observable, the map from the nodes to one usual period at each of ``times``."""
        return {
            name: Reporting.of(
                observable,
                self.mesh,
                period_starts(self.times, self.data, self.periods.get(name)),
                self.times,
            )
            for name, observable in self.model.observables.items()
        }

    @cached_property
    def between_times(self) -> Any:
        """The matrix that takes values at the nodes to their integrals up to each of ``times``."""
        return self.mesh.quadrature(np.r_[0.0, self.times[:-1]], self.times)

    @cached_property
    def trends(self) -> dict[str, Trend]:
        return {name: trend_of(cells, self.mesh.end) for name, cells in self.periods.items()}

    def has_totals(self, name: str) -> bool:
        """Whether a series adds up over time: a count, or a flow that is read as a level."""
        flows = reached(self.model, [name]) & self.model.flows.keys()
        return (bool(flows) or not self.periods[name].level) and not self.periods[name].tested

    @property
    def fingerprint(self) -> str:
        """Equal for two discretizations of one fit if and only if they make the same program."""
        text = f"{self.transcription} {self.mesh.scheme} {self.mesh.edges.round(8).tolist()}"
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    @cached_property
    def structure(self) -> tuple[Any, ...]:
        """A key that is equal for problems which differ only in numbers that a program can load."""
        priors = (self.model.parameters[name].prior for name in self.links)
        return (
            self.model.equations,
            tuple(self.links.items()),
            tuple(prior and (prior.family, prior.support) for prior in priors),
            tuple(self.bases.items()),
            (self.transcription, self.mesh.scheme, self.mesh.edges.tobytes()),
            tuple(self.events.items()),
            tuple((n, p.starts.tobytes(), p.ends.tobytes()) for n, p in self.periods.items()),
            tuple(noise.name for noise in self.noise.values()),
            self.weekdays,
            tuple((name, root.shape) for name, root in self.revised.items()),
            self.changepoint_curves,
            self.signed,
            tuple(self.tied.items()),
            tuple((p.censored.tobytes(), p.limits.tobytes()) for p in self.periods.values()),
        )


def discretize(
    model: Model,
    data: Data,
    periods: Mapping[str, Periods] | None = None,
    *,
    scheme: SchemeName = "hermite-simpson",
    step: float | None = None,
    graded: bool = True,
) -> Discretization:
    """``periods`` default to the series as they were read.

    A ``step`` is kept to exactly. Without one, the mesh follows the reports. A ``graded``
    mesh has shorter first elements where a fitted series needs them.
    """
    periods = periods_as_read(model, data) if periods is None else periods
    stated, reported = on_data(model, data), max(np.nansum(abs(p.totals)) for p in periods.values())
    model = with_infections(with_free_initials(stated, float(reported)))
    length = step or usual_step(model, data)
    times = curve_times(data)
    model = smoothed(model, INSTANT, float(times[-1]))
    rising = graded and not model.at_equilibrium
    powers = dynamics_of(model).first_powers(model.nominal_at(0.0)) if rising else {}
    power = max(powers.get(name, 0) for name in periods)
    options = MeshOptions(scheme, length, exact=bool(step), power=power)
    mesh, bases, clipped, forced = place(model, data, periods, options)
    model = blurred(model, _STEP_WIDTH * mesh.lengths.max(), _KINK_SHARE)
    return Discretization(
        stated,
        model,
        data,
        periods,
        mesh,
        scheme,
        length,
        times,
        bases,
        clipped,
        power=power,
        exact_step=options.exact,
        forced=forced,
    )


def periods_as_read(model: Model, data: Data) -> dict[str, Periods]:
    """Each observed series that has any values, with nothing merged."""
    periods = {
        name: periods_of(data, name, level=observable.kind == "level")
        for name, observable in model.observables.items()
        if name in data.series
    }
    periods = {name: cells for name, cells in periods.items() if cells.used.any()}
    for name, cells in periods.items():
        if of := model.observables[name].of:
            periods[name] = _of_tested(name, cells, of, data)
    if not periods:
        raise InputError("The data have no values to fit.", "Check the window and the columns.")
    return periods


def _of_tested(name: str, cells: Periods, of: str, data: Data) -> Periods:
    tested = tested_at(data, of, cells.ends + data.origin)
    positives = np.fmin(cells.totals, cells.lower)
    for cell in np.flatnonzero(np.isfinite(positives) & ~(positives <= tested))[:1]:
        [when] = data.labels(cells.ends[[cell]] + data.origin)
        number = f"only {tested[cell]:g}" if np.isfinite(tested[cell]) else "blank"
        raise InputError(
            f"At {day(when, data.unit)}, {name} is {positives[cell]:g} but {of} is {number}.",
            f"{name} counts the positives among {of}, so each of its values needs that number.",
        )
    some = tested > 0
    totals, lower = (np.where(some, each, np.nan) for each in (cells.totals, cells.lower))
    tested = np.where(some, tested, 1.0)
    return replace(cells, totals=totals, lower=lower, completeness=tested, tested=True)
