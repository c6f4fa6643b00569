"""Which posterior a fit gets: the linearized one where that holds, and weighted draws elsewhere."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.errors import InputError, SolveError
from nlpepi.inference.diagnostics.identifiability import FreeCurves
from nlpepi.inference.diagnostics.sensitivity import with_open_start
from nlpepi.inference.estimate import Diagnostics, Estimate, Sampling
from nlpepi.inference.intervals.assembly import limits_of
from nlpepi.inference.intervals.checking import Intervals, checked, has_open_profile
from nlpepi.inference.intervals.laplace import Laplace
from nlpepi.inference.posterior.sampled import SampledPosterior
from nlpepi.inference.sampler.driver import Jobs, Sampler
from nlpepi.model.dynamics.switches import timing

MAX_SAMPLES = 100_000


@dataclass(frozen=True)
class SamplingBudget:
    """When ``auto`` samples, and how much.

    The work of one factorization is taken as the variables, times the free unknowns plus 30.

    Attributes:
        nonlinearity: the Gaussian stands if it is this close to the true draws, in sds.
        dear, rough: where each draw takes more work, it stands up to this distance.
        work: that which is spent by default, on between ``fewest`` and ``most`` draws.
        most_rounds: as many are drawn again while the weights are poor, up to this many times
            and within ``most_work``.
        dearest, least_solved: ``auto`` does not sample if each draw takes more work, or if a
            smaller share has a solution. The constants are then profiled, and the result warns.
        pressed: the data contradict a bound if they would take an unknown this many sds past it.
        most_values: the limit on the draws times the values that each one keeps.
    """

    nonlinearity: float = 0.2
    dear: float = 1.2e6
    rough: float = 0.5
    work: float = 7e7
    fewest: int = 250
    most: int = 2000
    most_rounds: int = 3
    most_work: float = 5e8
    dearest: float = 4e6
    least_solved: float = 0.5
    pressed: float = 2.0
    most_values: float = 4e8


BUDGET = SamplingBudget()


def with_intervals(
    laplace: Laplace, intervals: Intervals, samples: int | None, jobs: Jobs
) -> Estimate:
    """The estimate of a method whose objective is its negative log posterior."""
    estimate = laplace.estimate()
    if intervals in ("laplace", "profile"):
        return checked(estimate, laplace, intervals)
    gaussian = checked(estimate, laplace, "laplace")
    flat, sampling = _flat(gaussian.diagnostics, laplace), None
    if intervals == "sample":
        _require_possible(laplace, samples or BUDGET.most)
    elif not _may_sample(gaussian, laplace, flat):
        return checked(estimate, laplace, "auto")

    # The sampler's linear algebra fails where the model's sensitivities do.
    with suppress(SolveError, RuntimeError, np.linalg.LinAlgError):
        sampler, count, rounds = Sampler(laplace, flat), BUDGET.most, BUDGET.most_rounds
        if intervals == "auto":
            variables, unknowns = laplace.point.tangent.shape
            work = variables * (unknowns + 30.0)
            pilot = sampler.pilot(persist=work <= BUDGET.dear)
            work *= pilot.factorizations
            cheap = bool(samples) or work <= BUDGET.dear
            tolerance = BUDGET.nonlinearity if cheap else BUDGET.rough
            if pilot.nonlinearity < tolerance and not (
                cheap and _has_edges(gaussian, laplace, flat)
            ):
                return gaussian
            count, rounds = _affordable(work, pilot.share_solved)
        if samples or count:
            _require_possible(laplace, samples or count)
            posterior, sampling = sampler.sample(samples or count, 1 if samples else rounds, jobs)
            if posterior and 1 - sampling.failed / sampling.samples >= BUDGET.least_solved:
                suspects = _may_level_off(laplace, posterior, sampling)
                if not (suspects and has_open_profile(laplace, suspects, flat)):
                    return _with_draws(gaussian, laplace, posterior, sampling)
                # The data leave a side open, so no posterior is proper. The profiles say which.
                asked = sampling if intervals == "sample" else None
                return replace(checked(estimate, laplace, "auto"), sampling=asked)
    found = checked(estimate, laplace, "auto")
    return replace(found, sampling=sampling, diagnostics=replace(found.diagnostics, nonlinear=True))


def _may_sample(gaussian: Estimate, laplace: Laplace, flat: list[str]) -> bool:
    # A learned forecast replaces the curve's prior, which only a Gaussian allows.
    learned = gaussian.posterior and gaussian.posterior.evidence
    contradicted = _pressed(gaussian.diagnostics, laplace).keys() - set(flat)
    return not (learned or contradicted or laplace.point.problem.edits.record)


def _pressed(found: Diagnostics, laplace: Laplace) -> dict[str, Any]:
    """Those on a bound that the data contradict. Their posterior is narrow, and probably wrong."""
    point, pressed = laplace.point, {}
    for name, place in found.on_bound.items():
        column, solution = point.problem.column(name), point.solution
        force = max(solution.lower_multipliers[column], solution.upper_multipliers[column])
        # Without the bound, the optimum would be this many sds beyond it.
        if force * np.linalg.norm(point.tangent[column] @ laplace.curvature_root) > BUDGET.pressed:
            pressed[name] = place
    return pressed


def _has_edges(gaussian: Estimate, laplace: Laplace, flat: list[str]) -> bool:
    """Whether there is what no Gaussian knows: a bound that binds, or a step of unknown time."""
    discretization = laplace.point.discretization
    steps = timing(discretization.stated).intersection(discretization.constants)
    return bool(steps or gaussian.diagnostics.on_bound.keys() - set(flat))


def _affordable(work: float, share_solved: float) -> tuple[int, int]:
    """The draws in a round, which are none if they cost too much or mostly fail, and the rounds."""
    if work > BUDGET.dearest or share_solved < BUDGET.least_solved:
        return 0, 0
    count = BUDGET.most
    while count > BUDGET.fewest and count * work > BUDGET.work:
        count = max(count // 2, BUDGET.fewest)
    return count, int(np.clip(BUDGET.most_work / (count * work), 1, BUDGET.most_rounds))


def _require_possible(laplace: Laplace, count: int) -> None:
    if laplace.point.problem.edits.record:
        cause = "intervals=sample cannot draw from a Pyomo model that was edited."
        raise InputError(cause, "State the change in the model file, or use intervals=profile.")
    path = laplace.point.trajectory
    values = path.joint().size + sum(each.size for each in path.quantities().values())
    if count * values > BUDGET.most_values:
        most = int(BUDGET.most_values / values)
        cause = f"{count:,} draws of this fit would not fit in memory."
        raise InputError(cause, f"Give samples={most} or fewer.")


def _flat(found: Diagnostics, laplace: Laplace) -> list[str]:
    """The unknowns that have no proper posterior: neither the data nor a prior limit them."""
    discretization = laplace.point.discretization
    loose = {*found.smoothed, *(name for group in found.confounded for name in group)}
    # On a log scale, a lower bound of zero is infinitely far away.
    loose |= {
        name
        for name, (_, bound) in found.on_bound.items()
        if discretization.links[name].scale == "log" and bound == discretization.links[name].origin
        if not discretization.model.parameters[name].prior
    }
    return [name for name in discretization.links if name in loose]


def _with_draws(
    gaussian: Estimate, laplace: Laplace, posterior: SampledPosterior, sampling: Sampling
) -> Estimate:
    """With the limits of the draws, except for whatever moves with an unknown that has no limit."""
    point, found = laplace.point, gaussian.diagnostics
    discretization, flat = point.discretization, _flat(found, laplace)
    envelope = FreeCurves(point, laplace.chosen, laplace.information).carried(flat)
    carried, pressed = _mostly_unknown(envelope), _pressed(found, laplace)
    undetermined = (*flat, *(name for name in carried if name in discretization.derived[0]))
    envelope |= {name: np.full((2, 1), np.nan) for name in undetermined}
    diagnostics = replace(
        found,
        undetermined=undetermined,
        on_bound={n: each for n, each in found.on_bound.items() if n in flat or n in pressed},
        carried=tuple(name for name in carried if name not in discretization.links),
        envelope=envelope,
    )
    constants, curves = laplace.bands(posterior, limits_of(posterior))
    estimate = replace(
        gaussian,
        constants=constants,
        curves=curves,
        diagnostics=diagnostics,
        posterior=posterior,
        sampling=sampling,
    )
    return with_open_start(estimate, discretization)


def _mostly_unknown(envelope: Mapping[str, Floats]) -> list[str]:
    return [name for name, ends in envelope.items() if np.isnan(ends).mean() > 0.5]


def _may_level_off(laplace: Laplace, posterior: SampledPosterior, sampling: Sampling) -> list[str]:
    """The constants without a prior whose likelihood may have a plateau.

    Draws seldom land on one. They fail or run far past it, which is the sign that is sought here.
    """
    discretization, suspects = laplace.point.discretization, []
    for name in discretization.constants:
        link, values = discretization.links[name], posterior.solutions.named[name]
        lower, upper = link.internal(posterior.interval(name)[:, 0])
        lowest, highest = link.internal(np.array([values.min(), values.max()], dtype=float))
        width = upper - lower
        strays = sampling.failed or lowest < lower - width or highest > upper + width
        # Where its bounds limit it as much as the data do, the draws cover all between them.
        room = np.nan_to_num(np.ptp(np.array(link.bounds, dtype=float)), nan=np.inf)
        if (
            strays
            and discretization.sizes[name] / 2 < width < room / 2
            and not discretization.model.parameters[name].prior
        ):
            suspects.append(name)
    return suspects
