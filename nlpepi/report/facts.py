"""What run.json records about one region's fit: its ``facts``, and what its intervals are."""

from __future__ import annotations

from typing import Any

from nlpepi.formulation.trajectory import Trajectory
from nlpepi.inference.estimate import Estimate
from nlpepi.inference.posterior.sampled import SampledPosterior
from nlpepi.model.reproduction.incidence import SHARE_INFECTED
from nlpepi.report.text.changepoints import changepoint_facts
from nlpepi.report.text.screening import screened_counts
from nlpepi.report.text.warnings import failed_replicates
from nlpepi.wording import counted, listing

_COVARIANCES = {"laplace": "the Laplace approximation", "sandwich": "the sandwich covariance"}


def interval_phrase(estimate: Estimate) -> str:
    """Empty if the fit has no intervals."""
    profiled = estimate.diagnostics.profiled
    if estimate.sampling and isinstance(estimate.posterior, SampledPosterior):
        samples, effective = estimate.sampling.samples, round(estimate.sampling.effective)
        return f"95 % intervals from {samples:,} posterior draws ({effective:,} effective)"
    if not (estimate.bootstrap and estimate.replicates):
        source = _COVARIANCES.get(estimate.covariance or "")
        if source and profiled:
            source += f", and for {listing(profiled, 8)} from the profile likelihood"
        if source and estimate.pooling:
            source += ", which a joint fit does not check by sampling"
        return f"95 % intervals from {source}" if source else ""
    poisson = estimate.bootstrap.draws == "poisson"
    return (
        f"95 % of {counted(len(estimate.replicates.numbers), 'bootstrap replicate')}, drawn from "
        + ("Poisson noise around the data" if poisson else "the fitted noise")
        + f", and for {listing(profiled, 8)} from the profile likelihood too" * bool(profiled)
    )


def fit_facts(estimate: Estimate, path: Trajectory) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "noise": {name: series.noise._asdict() for name, series in estimate.series.items()},
        "coefficients": {name: float(values[0]) for name, values in path.coefficients().items()},
        "step": path.discretization.step,
        "undetermined": list(estimate.diagnostics.undetermined),
        "profiled": list(estimate.diagnostics.profiled),
        "screened": screened_counts(path.discretization),
        "elasticities": estimate.diagnostics.elasticities,
    }
    if chosen := estimate.hyperparameters:
        facts["objective"] = estimate.objective
        facts["wander"] = {name: chosen.sds[name] for name in path.discretization.penalized}
    if noise := estimate.process_noise:
        facts["process_noise"] = {"intervals": noise.in_intervals, "widening": {**noise.widening}}
    if changepoints := changepoint_facts(estimate, path.discretization):
        facts["jumps"] = changepoints
    if moments := estimate.generation_interval:
        facts["generation_interval"] = dict(zip(("mean", "sd"), moments, strict=True))
    if bootstrap := estimate.bootstrap:
        facts["replicates"] = {
            "asked": bootstrap.replicates,
            "failed": failed_replicates(estimate),
        }
    if sampling := estimate.sampling:
        facts["sampling"] = {
            key: getattr(sampling, key) for key in ("samples", "effective", "failed", "pareto_k")
        }
    if share := estimate.curves.get(SHARE_INFECTED):
        facts["share_infected"] = [float(each[-1]) for each in share]
    if estimate.edits:
        facts["edits"] = {kind: list(edits) for kind, edits in estimate.edits.items()}
    return facts
