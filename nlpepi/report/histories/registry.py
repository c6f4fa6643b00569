"""All that a method adds to the description of a fit, found by the type of its history."""

from __future__ import annotations

from dataclasses import replace
from functools import singledispatch
from importlib import import_module

from nlpepi.inference.estimate import Estimate, SolverHistory
from nlpepi.report.histories import Remarks, mesh, optima

# For each shipped history, the module here with its ``remarks``, which is loaded when needed.
_MODULES = {
    "nlpepi.estimators.anneal.paths": "anneal",
    "nlpepi.estimators.irpgn.discrepancy": "irpgn",
    "nlpepi.estimators.predictor_corrector.history": "predictor_corrector",
    "nlpepi.estimators.sir.estimator": "sir",
}


@singledispatch
def history_remarks(history: SolverHistory, estimate: Estimate) -> Remarks:
    """Each type of history has a function here, so that none is dropped in silence."""
    for kind in type(history).__mro__:
        if name := _MODULES.get(kind.__module__):
            return import_module(f"{__package__}.{name}").remarks(history, estimate)
    raise NotImplementedError(
        f"Nothing describes a {type(history).__name__}: see history_remarks.register in "
        "docs/architecture.md."
    )


def method_remarks(estimate: Estimate) -> Remarks:
    """Those on the driver's own history, on any search from several starts, and on the mesh."""
    own = (
        history_remarks(estimate.solver_history, estimate) if estimate.solver_history else Remarks()
    )
    if estimate.search:
        own = _joined(own, optima.remarks(estimate.search, estimate))
    if estimate.path:
        own = _joined(own, mesh.remarks(estimate.path.discretization))
    return own


def _joined(own: Remarks, more: Remarks) -> Remarks:
    return replace(
        own,
        findings=(*own.findings, *more.findings),
        warnings=(*own.warnings, *more.warnings),
        facts={**own.facts, **more.facts},
        exhibits=(*own.exhibits, *more.exhibits),
    )
