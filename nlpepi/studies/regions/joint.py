"""Regions in one program, for the parameters that are ``shared`` or ``pooled``.

The joint KKT matrix has a block for each region and a narrow border. Each round solves every block
as a job of its own, at the common values, and then takes Newton's step on the border. In a last
round the regions' process noise is integrated out, so that the common values allow for it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.errors import InputError, NlpepiError
from nlpepi.estimators.likelihood import Likelihood
from nlpepi.estimators.method import Context, Method
from nlpepi.execution.executor import Executor
from nlpepi.execution.threads import one_thread
from nlpepi.formulation.blocks.pooling import aligned
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.inference.diagnostics.sensitivity import elasticities
from nlpepi.inference.estimate import Estimate
from nlpepi.inference.intervals.checking import checked, smoothed_in
from nlpepi.inference.intervals.laplace import Laplace
from nlpepi.inference.intervals.process_noise import with_process_noise
from nlpepi.inference.joint.common_values import CommonValues
from nlpepi.inference.joint.messages import Cavity, RegionQuadratic
from nlpepi.inference.joint.pooling import Share, shares, with_common
from nlpepi.inference.joint.region_problem import (
    JointLinearization,
    RegionProblem,
    advance,
    first_region_problem,
    with_common_changepoints,
)
from nlpepi.inference.latent.curve_likelihood import evidence_of, recentred
from nlpepi.inference.optimize.optimum import Optimum
from nlpepi.inference.posterior.base import CurveLikelihood
from nlpepi.model.dynamics.process_noise import flows_of_people
from nlpepi.results.region import RegionFit
from nlpepi.solver.effort import Effort, spent, timing
from nlpepi.studies.regions.calendar import on_one_calendar
from nlpepi.studies.regions.separate import Region, Regions, attempt, region_context

Describe = Callable[[Estimate, Effort, Region], RegionFit]

_MOST_ROUNDS, _MOST_RETREATS = 20, 4
# This many rounds look for the common curves' changepoints, and wait for each region to settle.
_FIRST_ROUNDS = 2
# In squared standard errors: a step that needs no check, for each common value and for a region.
_COMMON_STEP, _OWN_STEP = 0.02, 0.5
# A rise of the joint objective that is only the solver's tolerance.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True, eq=False)
class _Separate:
    """What is kept of a region's separate fit. ``evidence`` is that at its ``path``."""

    smoothed: Sequence[str]
    elasticities: Mapping[str, Mapping[str, float]]
    evidence: Mapping[str, CurveLikelihood]
    path: Floats
    counts_people: bool


@dataclass(frozen=True, eq=False)
class _State:
    """``noisy`` says whether the region's latent model has process noise yet."""

    local: RegionProblem
    effort: Effort
    alone: _Separate
    quantile: float = 1.96
    noisy: bool = False


@dataclass(frozen=True, eq=False)
class _Ending:
    """What the last round is told in every region alike."""

    settled: bool
    quantile: float
    smoothed: Sequence[str]
    describe: Describe


class _Jobs:
    """Runs work in the regions that are left, and keeps the ``outcomes`` of all."""

    def __init__(self, regions: Regions, method: Likelihood, executor: Executor) -> None:
        self.outcomes: dict[str, Any] = dict(regions)
        self._method, self._executor = method, executor

    def run(self, work: Callable[..., Any], jobs: Mapping[str, Any], label: str) -> dict[str, Any]:
        jobs = {name: (work, self._method, *arguments) for name, arguments in jobs.items()}
        return self._executor.map(attempt, jobs, label, lost=lambda _, why: NlpepiError(why))

    def kept(self, found: Mapping[str, Any]) -> dict[str, Any]:
        self.outcomes.update(found)
        return {name: each for name, each in found.items() if not isinstance(each, NlpepiError)}


def fit_together(
    regions: Regions,
    names: Sequence[str],
    method: Method,
    describe: Describe,
    *,
    seed: int,
    executor: Executor,
) -> dict[str, RegionFit | NlpepiError]:
    """Each region's fit with these parameters tied, or the reason why it was left out."""
    assert isinstance(method, Likelihood)
    if method.intervals == "sample" or method.samples:
        raise InputError(
            "Regions that are fitted together cannot be sampled: their intervals are Gaussian.",
            "Leave out intervals=sample and samples, or add --set NAME.regions=separate.",
        )
    regions = on_one_calendar(regions)
    jobs = _Jobs(regions, method, executor)
    discretizations = jobs.kept(
        {n: attempt(_lay_out, method, r) for n, r in jobs.kept(regions).items()}
    )
    _require_alike(discretizations, names)
    discretizations, spans = aligned(discretizations, names)
    # Regions of one structure follow each other, so that they find their program compiled.
    alike: dict[Any, list[str]] = {}
    for name, discretization in discretizations.items():
        alike.setdefault(discretization.structure, []).append(name)
    firsts = {
        n: (discretizations[n], region_context(seed, n)) for group in alike.values() for n in group
    }
    if not (states := jobs.kept(jobs.run(_alone, firsts, "regions, each alone"))):
        return jobs.outcomes

    with one_thread():
        common = CommonValues(spans, _quadratics(states))
        states, settled = _rounds(common, states, jobs)
        if states and method.process_noise:
            states = {n: replace(s, noisy=s.alone.counts_people) for n, s in states.items()}
            cavities = {n: (states[n], cavity) for n, cavity in common.cavities().items()}
            states = jobs.kept(jobs.run(_round, cavities, "regions together, process noise"))
        if not states:
            return jobs.outcomes
        if method.process_noise or method.jumps:
            common.step(_quadratics(states), changepoints=True)
        common.integrate()
        seen, last = shares(common), common.cavities()
        # Many regions' smoothness determines a common value no more than one's does.
        alone = {name for state in states.values() for name in state.alone.smoothed}
        smoothed = [name for name in common.smoothed() if name in alone]
    quantile = float(np.median([state.quantile for state in states.values()]))
    ending = _Ending(settled, quantile, smoothed, describe)
    lasts = {n: (state, last[n], seen[n], regions[n], ending) for n, state in states.items()}
    return jobs.outcomes | jobs.run(_finish, lasts, "regions together, intervals")


def _quadratics(states: Mapping[str, _State]) -> dict[str, RegionQuadratic]:
    return {name: state.local.quadratic for name, state in states.items()}


def _rounds(
    common: CommonValues, states: dict[str, _State], jobs: _Jobs
) -> tuple[dict[str, _State], bool]:
    """Until the common values have taken a last, short step. Says whether it came to that."""
    for done in range(_MOST_ROUNDS + 1):
        early = done < _FIRST_ROUNDS
        distance, own = common.step(_quadratics(states), changepoints=early)
        short = distance < _COMMON_STEP and (own < _OWN_STEP or not early)
        if (done and short) or done == _MOST_ROUNDS:
            break
        # The separate fits are no point of the joint program, nor is one with other changepoints.
        separate = not any(state.local.discretization.held_at_first for state in states.values())
        has_changepoints = early and any(walk.sharp for walk in common.walks.values())
        anew = (separate and not done) or has_changepoints
        for retreats in range(_MOST_RETREATS + 1):
            if retreats:
                common.retreat()
            cavities = {name: (states[name], cavity) for name, cavity in common.cavities().items()}
            found = jobs.run(_round, cavities, f"regions together, round {done + 1}")
            rises = [each.local.rise for each in found.values() if isinstance(each, _State)]
            if len(rises) == len(found) and (anew or sum(rises) + common.rise() < _NEGLIGIBLE):
                break
        if not (states := jobs.kept(found)):
            break
    return states, distance < 1


def _lay_out(method: Likelihood, region: Region) -> Discretization:
    method.check(region.model, region.data)
    return method.discretize(region.model, region.data)


def _require_alike(discretizations: Mapping[str, Discretization], names: Sequence[str]) -> None:
    for name in names:
        kinds = {
            (discretization.links[name], entry.varies, entry.regions, entry.prior): region
            for region, discretization in discretizations.items()
            if name in discretization.links
            and (entry := discretization.model.parameters[name]).regions != "separate"
        }
        if len(kinds) > 1:
            first, second, *_ = kinds.values()
            raise InputError(
                f"The regions table makes {name} another kind of unknown in {first} than in "
                f"{second}, so they cannot have it in common.",
                f"Give its bounds, its prior and how it varies in the model, or add --set "
                f"{name}.regions=separate.",
            )


def _alone(method: Likelihood, discretization: Discretization, context: Context) -> _State:
    began, optimum = spent(), method.refine(discretization, context)
    shared = {name for name, sharing in discretization.tied.items() if sharing == "shared"}
    # A shared curve may pin down what each region's own leaves open.
    ties_constants = not discretization.tied.keys().isdisjoint(discretization.constants)
    judged = ties_constants and shared.isdisjoint(discretization.penalized)
    point, laplace = optimum.point, Laplace(optimum)
    smoothed = [n for n in smoothed_in(laplace) if n in discretization.constants] if judged else []
    slopes = {
        rate: {name: slope for name, slope in each.items() if name not in discretization.tied}
        for rate, each in elasticities(point).items()
    }
    curvature = laplace.information + laplace.prior_precision + point.vague()
    evidence = evidence_of(point, laplace.chosen.sds, curvature, point.trajectory)
    pooled = {name: each for name, each in evidence.items() if name in discretization.tied}
    flows = flows_of_people(discretization.model, point.trajectory.paths.states[0])
    separate = _Separate(smoothed, slopes, pooled, point.trajectory.joint()[0], bool(flows))
    local = first_region_problem(optimum, method.free(discretization))
    return _State(local, spent() - began, separate)


def _advance(
    method: Likelihood, state: _State, cavity: Cavity, *, final: bool = False
) -> tuple[RegionProblem, Optimum]:
    discretization = state.local.discretization
    latent = (lambda optimum: with_process_noise(optimum, True).model) if state.noisy else None
    with timing("solve"):
        problem, free = method.problem(discretization), method.free(discretization)
        return advance(problem, state.local, cavity, free, latent, final=final)


def _round(method: Likelihood, state: _State, cavity: Cavity) -> _State:
    began = spent() - state.effort
    local, optimum = _advance(method, state, cavity)
    quantile = Laplace(optimum).quantile
    return replace(state, local=local, effort=spent() - began, quantile=quantile)


def _finish(
    method: Likelihood,
    state: _State,
    cavity: Cavity,
    seen: Mapping[str, Share],
    region: Region,
    ending: _Ending,
) -> RegionFit:
    began = spent() - state.effort
    optimum = _advance(method, state, cavity, final=True)[1]
    optimum = with_common_changepoints(optimum, cavity)
    laplace = with_process_noise(optimum, state.noisy or method.process_noise)
    assert isinstance(optimum.point, JointLinearization)
    laplace.common = optimum.point.common_spread(laplace.model)
    smoothed = [name for name in ending.smoothed if name in seen]
    found = checked(laplace.estimate(), laplace, "laplace", smoothed)
    found = with_common(found, seen, cavity.sharp, ending.quantile).enveloped()
    lost = found.diagnostics.undetermined
    slopes = {rate: each for rate, each in state.alone.elasticities.items() if rate not in lost}
    diagnostics = replace(found.diagnostics, elasticities=slopes, common_settled=ending.settled)
    posterior = found.posterior
    assert posterior
    # A learned forecast needs the likelihood of a pooled curve from this region's data alone.
    own = recentred(
        state.alone.evidence, state.local.discretization, state.alone.path, posterior.path
    )
    posterior = replace(posterior, evidence={**posterior.evidence, **own})
    found = replace(found, diagnostics=diagnostics, posterior=posterior)
    return ending.describe(found, began, region)
