"""The inputs of bootstrap replicates, and the intervals that their refits give."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlpepi.formulation.linearization import Linearization
from nlpepi.inference.diagnostics.sensitivity import uncertain_from, with_edges
from nlpepi.inference.estimate import Band, Estimate
from nlpepi.inference.intervals.assembly import bands_of, limits_of
from nlpepi.inference.posterior.replicates import Bootstrap, Draws, Replicates
from nlpepi.inference.posterior.sampled import SampledPosterior, Solutions
from nlpepi.model.observation.noise import FAMILIES


def draw(
    point: Linearization,
    estimate: Estimate,
    bootstrap: Bootstrap,
    streams: Mapping[int, np.random.Generator],
) -> Draws:
    """One replicate from each numbered stream.

    A prior or a roughness penalty is one more observation, so its centre is redrawn too. Otherwise
    every replicate would agree on whatever only the prior knows. Where the data are drawn around
    the fit, so are those centres: otherwise they would pull each replicate a second time.
    """
    discretization, poisson, totals = point.discretization, bootstrap.draws == "poisson", {}
    for name, cells in discretization.periods.items():
        family, scale = estimate.series[name].noise
        spans = cells.spans[cells.used]
        fitted = estimate.series[name].fitted.estimate[cells.used[cells.last]]
        mean, family = (cells.totals[cells.used], "poisson") if poisson else (fitted, family)
        # Poisson draws could give more positives than were tested.
        family = "binomial" if poisson and cells.tested else family
        totals[name] = np.array(
            [FAMILIES[family].draw(mean, scale, r, spans) for r in streams.values()]
        )

    fixed, centres = {}, {}
    stated = [(name, p) for name, p in discretization.stated.parameters.items() if not p.derived]
    for name, p in stated:
        if p.prior and bootstrap.redraw and not p.estimated:
            fixed[name] = np.clip([p.prior.draw(rng) for rng in streams.values()], *p.bounds)
    for name, p in stated:
        if p.prior and p.estimated:
            value = discretization.links[name].natural(point.solution.x[point.problem.column(name)])
            prior = p.prior if poisson else p.prior.centred(float(value))
            centres[name] = np.array([prior.draw(rng) for rng in streams.values()])
    revisions = {
        name: np.array([rng.standard_normal(root.shape[1]) for rng in streams.values()])
        for name, root in discretization.revised.items()
    }
    steps = {}
    for name, penalty in () if poisson else point.problem.priors.penalties.items():
        fitted = penalty.matrix @ point.solution.x[point.problem.program.columns(penalty.variables)]
        weight = point.solution.p[point.problem.program.places([penalty.weight])]
        steps[name] = np.array([rng.normal(fitted, weight**-0.5) for rng in streams.values()])
    numbers = np.array(list(streams))
    return Draws(numbers, totals, fixed, centres, revisions, steps, around_the_fit=not poisson)


def with_replicates(
    estimate: Estimate,
    replicates: Replicates | None,
    bootstrap: Bootstrap,
    description: Mapping[str, Any],
) -> Estimate:
    """With the replicates as its posterior, and their percentile intervals.

    ``description`` holds the other attributes of the ``Posterior``.
    """
    if replicates is None or estimate.path is None:
        return replace(estimate, bootstrap=bootstrap, replicates=None, posterior=None)
    drawn = {name: replicates.values[name] for name in estimate.constants}
    posterior = SampledPosterior(
        np.r_[0.0, estimate.path.discretization.times],
        estimate.path.joint()[0],
        Solutions.of(drawn, replicates.curves, replicates.joint),
        np.ones(len(replicates.numbers)),
        **description,
    ).withholding(dict.fromkeys(estimate.diagnostics.undetermined, np.True_))
    limits = limits_of(posterior)
    constants, curves = bands_of(estimate.path, limits, None)
    if bootstrap.draws == "poisson":
        # The papers' percentiles need not reach to the estimate.
        constants, curves = (
            {name: Band(band.estimate, *limits[name]) for name, band in bands.items()}
            for bands in (constants, curves)
        )

    discretization, since = estimate.path.discretization, None
    if "Re" in estimate.curves and len(replicates.numbers) > 1:
        sd = replicates.curves["Re"].std(axis=0)
        since = uncertain_from(discretization, estimate.curves["Re"].estimate, sd)
    estimate = replace(
        estimate,
        constants=constants,
        curves=curves,
        diagnostics=replace(estimate.diagnostics, uncertain_from=since),
        bootstrap=bootstrap,
        replicates=replicates,
        posterior=posterior,
    )
    return with_edges(estimate, discretization)
