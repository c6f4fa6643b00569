"""The warnings of a fit, the gravest first. Each names what it is about, and what to try."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.inference.estimate import Diagnostics, Estimate
from nlpepi.model.checks.feasibility import value_warnings
from nlpepi.model.language.references import reached
from nlpepi.model.observation.delay import delay_shares
from nlpepi.report.histories import Remarks
from nlpepi.report.labels import day_label
from nlpepi.report.text.identifiability import identifiability_warnings
from nlpepi.report.text.misfit import misfit_warnings
from nlpepi.report.text.pooling import pooling_warnings
from nlpepi.report.text.prior_conflict import conflict_warnings
from nlpepi.report.text.screening import data_warnings
from nlpepi.results.region import WarningKind
from nlpepi.wording import counted, listing, number

# Scatter, as a multiple of Poisson noise's, above which Poisson replicates understate the noise.
_OVERDISPERSED = 1.5
_ENOUGH_REPLICATES = 40
# The most of an estimated delay's probability that may lie in the last tenth of its allowed days.
_TRUNCATED_DELAY = 0.003


def fit_warnings(
    estimate: Estimate, discretization: Discretization, remarks: Remarks, *, has_intervals: bool
) -> dict[str, WarningKind]:
    """Each warning with its kind, in the order of the kinds."""
    found = estimate.diagnostics
    misfits = misfit_warnings(found.misfit, discretization, has_intervals=has_intervals)
    by_kind: dict[WarningKind, Iterable[str]] = {
        WarningKind.SOLUTION: [
            *_ode_error(estimate, discretization, remarks),
            *_better_optimum(found),
            *_truncated_delays(estimate, discretization),
        ],
        WarningKind.INCOMPLETE: _right_truncation(found, discretization),
        WarningKind.OTHER: [
            *data_warnings(discretization),
            *remarks.warnings,
            *value_warnings(discretization.stated),
        ],
        WarningKind.MISFIT: [
            *conflict_warnings(estimate),
            *(warning + remarks.misfit_advice for warning in misfits),
        ],
        WarningKind.INTERVALS: [
            *_poor_sample(estimate),
            *_unsettled(found),
            *pooling_warnings(estimate),
            *_bootstrap(estimate, discretization),
        ],
        WarningKind.UNDETERMINED: [
            *identifiability_warnings(found, discretization),
            *_leading_zeros(found, discretization),
        ],
    }
    return {warning: kind for kind in WarningKind for warning in by_kind[kind]}


def _ode_error(
    estimate: Estimate, discretization: Discretization, remarks: Remarks
) -> Iterator[str]:
    if (error := estimate.status.ode_error or 0) > remarks.ode_tolerance:
        distance = f"up to {100 * error:.1f} %" if error < 1 else "far"
        advice = f"Try --option step={discretization.step / 2:.3g} or --option scheme=radau."
        yield (
            f"The fitted path is {distance} from the model's exact solution. "
            f"{remarks.ode_advice or advice}"
        )


def _poor_sample(estimate: Estimate) -> Iterator[str]:
    sampling, quality = estimate.sampling, ""
    if sampling and (estimate.diagnostics.nonlinear or not sampling.reliable):
        quality = (
            f"{sampling.samples:,} posterior draws are worth {sampling.effective:,.0f} independent "
            f"ones (Pareto's k is {sampling.pareto_k:.2f})"
        ) + f", and {sampling.failed:,} of them failed" * bool(sampling.failed)
    if estimate.diagnostics.nonlinear:
        reason = f"so does sampling: {quality}" if quality else "sampling would be slow or fail"
        remedy = "Narrow the widest priors" if quality else "Try --option intervals=sample"
        yield (
            f"The intervals are approximate. The Gaussian approximation fails here, and {reason}. "
            "Constants were checked by profile likelihood, but probabilities and forecasts remain "
            f"Gaussian. {remedy}, or fix an unknown."
        )
    elif quality:
        yield (
            f"The intervals are approximate, and may be too narrow: {quality}. Raise --option "
            "samples, or narrow the widest priors."
        )


def _better_optimum(found: Diagnostics) -> Iterator[str]:
    if found.better:
        places = listing([f"{name} = {number(value)}" for name, value in found.better.items()], 8)
        name, value = next(iter(found.better.items()))
        yield (
            f"This fit is only a local optimum: a profile found a better one near {places}. Fit "
            f"again with --set {name}.guess={value:.3g}."
        )


def _truncated_delays(estimate: Estimate, discretization: Discretization) -> Iterator[str]:
    assert estimate.path
    for name in discretization.periods:
        observable = discretization.model.observables[name]
        shares = delay_shares(observable, estimate.path.constants)
        if not (shares and observable.delay_formula):
            continue
        if np.sum(shares[-len(shares) // 10 :]) > _TRUNCATED_DELAY:
            parameters = sorted(reached(discretization.model, observable.delay_formula.mean.names))
            yield (
                f"The delay of {name} is cut off at {len(shares)} days, so "
                f"{listing(parameters, 3)} and the intervals are wrong. That length comes from the "
                "guess of the delay: raise the guess."
            )


def _day(time: float, discretization: Discretization) -> str:
    data = discretization.data
    return day_label(data, time + data.origin)


def _right_truncation(found: Diagnostics, discretization: Discretization) -> Iterator[str]:
    for name, tail in found.tails.items():
        yield (
            f"After {_day(tail.start, discretization)}, {name} falls faster than the earlier data "
            f"make plausible: the last report is about {100 * tail.share:.0f} % of what they "
            "suggest. If reports are still coming in, the latest estimates and any forecast are "
            "too low. Give the share reported so far to the method likelihood, as in --option "
            "completeness=0.9,0.7,0.4, or end the window earlier with --to."
        )


def _leading_zeros(found: Diagnostics, discretization: Discretization) -> Iterator[str]:
    if found.first_case is not None:
        yield (
            f"Nothing was reported before {_day(found.first_case, discretization)}, so the data "
            "say nothing about Re until a generation later, and there are no bands until then. "
            "Start the window at the first case, with --from."
        )


def _unsettled(found: Diagnostics) -> Iterator[str]:
    if not found.hyperparameters_settled:
        yield "The smoothness and the dispersions did not converge, so the intervals are rough."


def failed_replicates(estimate: Estimate) -> int:
    kept = len(estimate.replicates.numbers) if estimate.replicates else 0
    return estimate.bootstrap.replicates - kept if estimate.bootstrap else 0


def _bootstrap(estimate: Estimate, discretization: Discretization) -> Iterator[str]:
    if not (bootstrap := estimate.bootstrap):
        return
    if bootstrap.draws == "poisson":
        yield from _overdispersion(estimate, discretization)
    if censored := [n for n, cells in discretization.periods.items() if cells.censored.any()]:
        yield (
            f"The censored values of {listing(censored, 8)} are the same in every replicate, so "
            "the intervals are too narrow where they depend on those values. Without --bootstrap, "
            "the intervals allow for them."
        )
    if failed := failed_replicates(estimate):
        yield f"{failed} of {counted(bootstrap.replicates, 'replicate')} failed, and were left out."
    if (kept := bootstrap.replicates - failed) < _ENOUGH_REPLICATES:
        yield f"Intervals from {counted(kept, 'replicate')} are rough: use 100 or more."


def _overdispersion(estimate: Estimate, discretization: Discretization) -> Iterator[str]:
    """For counts that scatter about the fit far more than their Poisson replicates do."""
    for name, cells in discretization.periods.items():
        y = cells.totals[cells.used]
        fitted = estimate.series[name].fitted.estimate[cells.used[cells.last]]
        ratio = float(np.sqrt(np.sum((y - fitted) ** 2) / max(np.abs(y).sum(), 1)))
        if ratio > _OVERDISPERSED:
            yield (
                f"{name} scatters {number(ratio, 2)} times as far from the fit as Poisson counts "
                "would, so the intervals are too narrow. Leave out --bootstrap-draws poisson."
            )
