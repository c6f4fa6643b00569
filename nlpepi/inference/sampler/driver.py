"""The sampler's loop: draw hyperparameters and perturbations, solve for each, and weigh them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from nlpepi.arrays import Floats
from nlpepi.inference.estimate import Sampling
from nlpepi.inference.intervals.laplace import Laplace
from nlpepi.inference.latent.process_noise import LinearNoiseModel
from nlpepi.inference.posterior.sampled import SampledPosterior, Solutions
from nlpepi.inference.posterior.sensitivities import link_of
from nlpepi.inference.posterior.weights import effective_size, pareto_smoothed, tempered
from nlpepi.inference.sampler.centring import centred, first_proposal
from nlpepi.inference.sampler.conditions import Conditions, HyperparameterProposal
from nlpepi.inference.sampler.coordinates import Coordinates
from nlpepi.inference.sampler.proposal import Proposal
from nlpepi.model.language.references import reached


class Jobs(Protocol):
    """Where the random streams come from, and where independent jobs run."""

    def rng(self, *job: int) -> np.random.Generator: ...
    def map(self, function: Callable[..., Any], jobs: Mapping[str, Any], label: str) -> Any: ...


@dataclass(frozen=True)
class SamplerOptions:
    """How much is solved, and when the result is trusted.

    Attributes:
        job: the draws of one job. It is fixed, so that no result depends on the number of workers.
        entries_at_once: limits the size of a batch's Jacobians.
        pilot: the number of draws on which the Gaussian approximation is checked.
        least_relative_sd: there, a compartment's sd counts as at least this share of its size.
        start_weight: that of a constant which only sets the start, and seldom matters itself.
        least_effective, most_pareto_k, most_unsolved: the limits of a reliable result. Weights
            that are worth fewer draws are tempered.
        light_weight: a heavy tail does no harm while no draw has more than this weight.
    """

    job: int = 125
    entries_at_once: int = 1_000_000
    pilot: int = 24
    least_relative_sd: float = 0.01
    start_weight: float = 0.5
    least_effective: float = 100.0
    most_pareto_k: float = 0.7
    most_unsolved: float = 0.1
    light_weight: float = 0.005


OPTIONS = SamplerOptions()
# The first number of the sampler's random streams. Starts and replicates have the lower ones.
_STREAM = 3


class Pilot(NamedTuple):
    """What a few draws show.

    Attributes:
        nonlinearity: how far the worst quantity's Gaussian draws are from the solutions for the
            same perturbations, in its own sds. A curve is judged by the median over its times.
            The share of draws that have no solution is added.
        share_solved: that of the draws which have a solution.
        factorizations: how many a draw takes, on average.
    """

    nonlinearity: float
    share_solved: float
    factorizations: float


class _Batch(NamedTuple):
    """The draws that have a weight, and how many had no solution."""

    solutions: Solutions | None
    log_weights: Floats
    unsolved: int


class _Remainder(NamedTuple):
    """The process noise beyond its leading components, which is added to first order.

    These are the changes in every variable for each whitened residual, and for standard normals.
    """

    explaining: Floats
    unexplained: Floats


class Sampler:
    """For the posterior that ``laplace`` linearizes. ``held`` unknowns stay near the estimate."""

    def __init__(self, laplace: Laplace, held: Collection[str] = ()) -> None:
        self._laplace, self._held = laplace, held
        self._hyperparameters = HyperparameterProposal(laplace)
        point, model = laplace.point, laplace.model
        coordinates = Coordinates.of(point, held, self._hyperparameters.held_scales)
        self._noise, components = None, np.zeros(0)
        if isinstance(model, LinearNoiseModel):
            self._noise, smoother = model.noise.given(model.noise.leading()), model.noise.smoother
            components = smoother.errors(smoother.unexplained) @ self._noise.known
        first = first_proposal(laplace, coordinates, self._noise)
        self._gaussian_mode = _mode(laplace, first, components)
        self._proposal = centred(first, self._hyperparameters.fitted(1))

    def pilot(self, *, persist: bool) -> Pilot:
        """A few draws at the fitted hyperparameters. ``persist`` is as in ``Proposal.solve``."""
        proposal, count = self._proposal, OPTIONS.pilot
        standard = np.random.default_rng(0).standard_normal((count, len(proposal.centre.z)))
        systems = proposal.systems(self._hyperparameters.fitted(count), standard)
        points, solved, steps = proposal.solve(systems, persist=persist)
        nonlinearity = np.inf
        if solved.mean() > 0.5:
            distance = self._distance(proposal.linear(systems)[:, solved], points.x[:, solved])
            nonlinearity = distance + (1 - solved.mean())
        return Pilot(nonlinearity, float(solved.mean()), 1 + steps / count)

    def sample(
        self, count: int, rounds: int, jobs: Jobs
    ) -> tuple[SampledPosterior | None, Sampling]:
        """Rounds of ``count`` draws are solved until the weights are good.

        There is no posterior if no draw has a weight.
        """
        batches = list[_Batch]()
        for round_ in range(rounds):
            batches += self._round(round_, count, jobs)
            posterior, sampling = self._weighed(batches, count * (round_ + 1))
            within_reach = sampling.effective * rounds / (round_ + 1) >= OPTIONS.least_effective
            if sampling.reliable or not within_reach:
                break
        return posterior, sampling

    @np.errstate(all="ignore")
    def _distance(self, changes: Floats, x: Floats) -> float:
        """Between the Gaussian draws that have these changes, and the solutions ``x``."""
        point, p = self._laplace.point, self._proposal.point.solution.p
        linear = self._gaussian_mode[:, None] + changes
        both, worst = point.problem.trajectory(np.hstack([linear, x]), p), 0.0
        estimates, model = point.trajectory.quantities(), point.discretization.model
        lasting = reached(model, [*model.processes, *point.terms])
        for name, values in both.quantities().items():
            link = link_of(point.trajectory, name, estimates[name][0])
            gaussian, exact = np.split(link.internal(values), 2)
            distances, sds = np.sqrt(np.mean((gaussian - exact) ** 2, axis=0)), exact.std(axis=0)
            if name not in self._held and (moving := sds > 1e-9).any():
                least = OPTIONS.least_relative_sd * (name in model.people)
                distance = np.median(distances[moving] / np.maximum(sds[moving], least))
                only_starts = name in point.discretization.constants and name not in lasting
                worst = max(worst, distance * (OPTIONS.start_weight if only_starts else 1))
        return float(worst)

    @cached_property
    def _remainder(self) -> _Remainder | None:
        if not (noise := self._noise):
            return None
        return _Remainder(noise.explaining(np.eye(len(noise.decorrelation))), noise.unexplained)

    def _round(self, number: int, count: int, jobs: Jobs) -> list[_Batch]:
        rng = jobs.rng(_STREAM, number)
        conditions = self._hyperparameters.draw(count, rng)
        standard = _evenly_normal(count, len(self._proposal.centre.z), rng)
        arguments = {
            f"{number}.{first}": (
                self._proposal,
                conditions[first : first + OPTIONS.job],
                standard[first : first + OPTIONS.job],
                self._remainder,
                jobs.rng(_STREAM, number, first),
            )
            for first in range(0, count, OPTIONS.job)
        }
        done = jobs.map(_solve_job, arguments, f"batches of {OPTIONS.job} posterior draws")
        return [batch for key in arguments for batch in done[key]]

    def _weighed(
        self, batches: list[_Batch], count: int
    ) -> tuple[SampledPosterior | None, Sampling]:
        if not (parts := [batch.solutions for batch in batches if batch.solutions]):
            return None, Sampling(count, 0.0, count, np.inf, reliable=False)
        weights, pareto_k = pareto_smoothed(np.concatenate([each.log_weights for each in batches]))
        effective = effective_size(weights)
        reliable = bool(
            effective >= OPTIONS.least_effective
            and (pareto_k <= OPTIONS.most_pareto_k or weights.max() <= OPTIONS.light_weight)
            and sum(batch.unsolved for batch in batches) <= OPTIONS.most_unsolved * count
        )
        path = self._laplace.point.trajectory
        posterior = SampledPosterior(
            np.r_[0.0, path.discretization.times],
            path.joint()[0],
            Solutions.joined(parts),
            tempered(weights, min(OPTIONS.least_effective, len(weights) / 2)),
            **self._laplace.description(),
        )
        return posterior, Sampling(count, effective, count - len(weights), pareto_k, reliable)


def _mode(laplace: Laplace, first: Proposal, components: Floats) -> Floats:
    """That of the latent model, in the proposal's variables. ``components`` are at their own."""
    point, problem, forced = laplace.point, laplace.point.problem, first.point
    mode = point.solution.x + point.tangent @ laplace.model.mode
    mode = problem.transcription.same_path(
        problem.program, mode, point.solution.p, forced.solution.p
    )
    pushed = forced.tangent[:, point.tangent.shape[1] :] @ components
    return np.r_[mode, 0 * components] + pushed


def _evenly_normal(count: int, size: int, rng: np.random.Generator) -> Floats:
    """Standard normal rows from a scrambled Sobol sequence, which lessens the Monte Carlo error."""
    from scipy.stats import qmc

    uniform = qmc.Sobol(size, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))


def _solve_job(
    proposal: Proposal,
    conditions: Conditions,
    standard: Floats,
    noise: _Remainder | None,
    rng: np.random.Generator,
) -> list[_Batch]:
    unknowns = len(proposal.centre.z)
    entries = (len(proposal.residuals.columns) + unknowns) * unknowns
    size = max(OPTIONS.entries_at_once // entries, 1)
    batches = (slice(first, first + size) for first in range(0, len(conditions), size))
    return [_solve_batch(proposal, conditions[at], standard[at], noise, rng) for at in batches]


def _solve_batch(
    proposal: Proposal,
    conditions: Conditions,
    standard: Floats,
    noise: _Remainder | None,
    rng: np.random.Generator,
) -> _Batch:
    systems = proposal.systems(conditions, standard)
    points, solved, _ = proposal.solve(systems)
    log_weights = np.full(len(conditions), -np.inf)
    if solved.any():
        log_weights[solved] = proposal.log_weights(points.only(solved), systems[solved])
    kept, unsolved = np.isfinite(log_weights), int((~solved).sum())
    if not kept.any():
        return _Batch(None, log_weights[kept], unsolved)
    x, z = points.only(kept)
    if noise:
        # These residuals are the expectation less the report.
        residuals = proposal.residuals.of_reports(proposal.residuals.values(x, z, conditions[kept]))
        innovations = rng.standard_normal((noise.unexplained.shape[1], x.shape[1]))
        change = noise.unexplained @ innovations - noise.explaining @ residuals.T
        x = x[: len(change)] + change
    paths = proposal.point.problem.trajectory(x, proposal.point.solution.p).nonnegative()
    with np.errstate(all="ignore"):
        return _Batch(Solutions.along(paths), log_weights[kept], unsolved)
