"""The default method: a penalized likelihood on untouched counts, and its posterior."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from nlpepi.data.series import Data
from nlpepi.errors import InputError
from nlpepi.estimators.method import Context, Feature, Penalized
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.formulation.grid.preparation import ScreeningOptions, prepare
from nlpepi.formulation.linearization import Hyperparameters
from nlpepi.formulation.problem import Problem
from nlpepi.formulation.trajectory import Paths
from nlpepi.inference.estimate import Estimate
from nlpepi.inference.intervals.laplace import Laplace
from nlpepi.inference.intervals.process_noise import with_process_noise
from nlpepi.inference.optimize.changepoints import with_changepoints
from nlpepi.inference.optimize.hyperparameters import (
    EstimatedHyperparameters,
    first_scales,
    penalty_sds,
)
from nlpepi.inference.optimize.optimum import Optimum
from nlpepi.inference.sampler.choice import MAX_SAMPLES, with_intervals
from nlpepi.model.observation.noise import FAMILIES
from nlpepi.model.spec import Model

# Unless it has a prior, the log of a transmission curve's average is within about this of its
# guess. Any real outbreak overrules that; a handful of cases does not, and so gives no absurd Re.
_TRANSMISSION_SD = 1.0
Fractions = Annotated[
    tuple[Annotated[float, Field(gt=0, le=1)], ...],
    BeforeValidator(lambda given: (given,) if isinstance(given, int | float) else given),
]


def _require_family(name: str) -> str:
    known = [name for name, family in FAMILIES.items() if not family.needs_trials]
    if name not in known:
        raise ValueError(f"Give one of {', '.join(map(repr, known))}")
    return name


class Likelihood(Penalized):
    """Maximize the likelihood, with the smoothness and the dispersions chosen from the data.

    Attributes:
        noise: one noise family for every series, in place of the model file's.
        weekday: day-of-week effects on or off for every series, in place of the model file's.
        gaps: merge runs of unreported days with their catch-up.
        corrections: merge negative counts with the days before.
        backlogs: leave out backlog dumps.
        completeness: the share reported so far in each of the last periods, ending with the
            last; for all counts, or by name. By default it is estimated from any revisions.
        jumps: look for changepoints in the curves, and put the uncertainty of those and of the
            smoothness into the intervals.
        process_noise: allow for randomness in transmission itself, in intervals and forecasts. With
            ``auto``, wherever it matters.
        reml: estimate the noise by restricted likelihood, which allows for the degrees of freedom
            that the fit takes. Without it, the noise is that of plain maximum likelihood.
        samples: how many programs are solved where the posterior is sampled. By default that is
            250 to 2,000, by the program's size, and up to three times as many for poor weights.
    """

    name = "likelihood"
    _remedies = {"process_noise": "Give auto, true or false."}  # noqa: RUF012

    noise: Annotated[str, AfterValidator(_require_family)] | None = None
    weekday: bool | None = None
    gaps: bool = True
    corrections: bool = True
    backlogs: bool = True
    completeness: Fractions | Mapping[str, Fractions] = ()
    jumps: bool = True
    process_noise: bool | Literal["auto"] = "auto"
    reml: bool = True
    samples: Annotated[int, Field(ge=10, le=MAX_SAMPLES)] | None = None

    @model_validator(mode="after")
    def _samples_are_used(self) -> Self:
        if self.samples and self.intervals not in ("auto", "sample"):
            cause = f"samples has no effect with intervals={self.intervals}."
            raise InputError(cause, "Leave it out, or give intervals=sample.")
        return self

    @property
    def features(self) -> set[Feature]:
        own = {Feature.REGIONS, Feature.SAMPLE}
        return super().features | own | (set() if self.noise else {Feature.NOISE})

    def discretize(self, model: Model, data: Data) -> Discretization:
        screening = self.gaps, self.corrections, self.backlogs, self.completeness
        rules = ScreeningOptions(
            *screening, self.weekday, usual_weekdays=True, censoring=True, revisions=True
        )
        discretization = prepare(model, data, self.noise, rules, self.scheme, self.step)
        return replace(
            discretization, changepoint_curves=discretization.random_walks if self.jumps else ()
        )

    def build(self, discretization: Discretization) -> Problem:
        """minimize -log likelihood + priors + roughness, subject to the collocated model."""
        problem = Problem(discretization)
        problem.minimize(problem.misfit + problem.penalty)
        return problem

    def structure(self, discretization: Discretization) -> Hashable:
        return ()

    def first_hyperparameters(self, discretization: Discretization) -> Hyperparameters:
        scales = first_scales(discretization) | _stated_scales(discretization)
        return Hyperparameters(scales, penalty_sds(discretization, self.wander)[0])

    def free(self, discretization: Discretization) -> EstimatedHyperparameters:
        stated = _stated_scales(discretization)
        scales = tuple(
            n for n, noise in discretization.noise.items() if noise.scale_name and n not in stated
        )
        return EstimatedHyperparameters(
            scales=scales, sds=penalty_sds(discretization, self.wander)[1], reml=self.reml
        )

    def initialize(self, problem: Problem, coarse: Optimum | None) -> Any:
        discretization = problem.discretization
        for name in discretization.transmission_curves:
            if (
                discretization.links[name].scale != "linear"
                and not discretization.model.parameters[name].prior
            ):
                problem.pyomo.vague_weight[name] = _TRANSMISSION_SD**-2
        problem.priors.hold(discretization.held_at_first)
        return super().initialize(problem, coarse)

    def drive(self, problem: Problem, start: Iterable[Paths], context: Context) -> Optimum:
        smooth = super().drive(problem, start, context)
        return with_changepoints(smooth, problem.solve, self.free(problem.discretization))

    def linearized(self, optimum: Optimum) -> Laplace:
        return with_process_noise(optimum, self.process_noise)

    def infer(self, optimum: Optimum, context: Context) -> Estimate:
        if not context.intervals:
            return super().infer(optimum, context)
        return with_intervals(self.linearized(optimum), self.intervals, self.samples, context)


def _stated_scales(discretization: Discretization) -> dict[str, float]:
    """Those that the model file gives, for the series that are fitted under its own noise."""
    observables = {name: discretization.model.observables[name] for name in discretization.noise}
    return {
        name: each.noise_scale
        for name, each in observables.items()
        if each.noise_scale and each.noise == discretization.noise[name].name
    }
