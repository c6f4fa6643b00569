"""Intervals for any method that fits a model, from refits to redrawn data."""

from __future__ import annotations

import threading
import uuid
from collections.abc import Sequence
from dataclasses import replace

from nlpepi.data.series import Data
from nlpepi.errors import InputError
from nlpepi.estimators.method import Context, Discretized, Feature, Method, Penalized
from nlpepi.inference.estimate import Estimate
from nlpepi.inference.intervals.assembly import description
from nlpepi.inference.intervals.bootstrap import draw, with_replicates
from nlpepi.inference.optimize.optimum import Optimum
from nlpepi.inference.posterior.replicates import Bootstrap, Replicates
from nlpepi.model.spec import Model
from nlpepi.solver.effort import uncounted

# Replicates are refitted in fixed batches, so that no result depends on the number of workers.
_BATCH = 25
_latest = threading.local()


def estimate(
    model: Model, data: Data, method: Method, bootstrap: Bootstrap | None, context: Context
) -> Estimate:
    """The method's estimate, with the intervals of its replicates if there is a bootstrap."""
    if bootstrap is None:
        return method.estimate(model, data, context)
    method.require(Feature.BOOTSTRAP)
    assert isinstance(method, Discretized)
    if bootstrap.redraw and not any(p.prior and p.value for p in model.parameters.values()):
        raise InputError(
            "No fixed parameter has a prior to be redrawn from.",
            "Give one both, as in --set 'ifr={value: 0.0027, prior: \"lognormal(median=0.0027, "
            "sigma=0.3)\"}'.",
        )
    intervals = method.intervals if isinstance(method, Penalized) else None
    if intervals == "sample" or getattr(method, "samples", None):
        cause = "The intervals cannot come both from posterior draws and from a bootstrap."
        raise InputError(cause, "Leave out either the bootstrap, or intervals=sample and samples.")
    if bootstrap.draws == "poisson" and intervals == "auto":
        # This is the papers' procedure, whose intervals are the replicates' and no profile's.
        method = method.model_copy(update={"intervals": "laplace"})
    problem = uuid.uuid4().hex, model, data, method
    size = 1 if type(method).refit is Discretized.refit else _BATCH
    numbers, serial = range(1, bootstrap.replicates + 1), Context(context.seed)
    jobs = {
        str(k): (*problem, serial, bootstrap, numbers[k : k + size])
        for k in range(0, len(numbers), size)
    }
    label = "replicates" if size == 1 else f"batches of {size} replicates"
    try:
        optimum, found = _fitted(*problem, context)
        batches = context.map(_batch, jobs, label).values()
    finally:
        vars(_latest).clear()
    replicates = Replicates.joined([batch for batch in batches if batch])
    noise = {name: series.noise for name, series in found.series.items()}
    flows = found.process_noise.flows if found.process_noise else ()
    return with_replicates(found, replicates, bootstrap, description(optimum, noise, flows))


def _fitted(
    token: str, model: Model, data: Data, method: Discretized, context: Context
) -> tuple[Optimum, Estimate]:
    """The fit itself, which each worker finds once for itself."""
    if getattr(_latest, "token", None) != token:
        optimum = method.solve(model, data, context)
        found = method.infer(optimum, replace(context, intervals=False))
        _latest.fitted, _latest.token = (optimum, found), token
    return _latest.fitted


def _batch(
    token: str,
    model: Model,
    data: Data,
    method: Discretized,
    context: Context,
    bootstrap: Bootstrap,
    numbers: Sequence[int],
) -> Replicates | None:
    with uncounted():
        optimum, found = _fitted(token, model, data, method, context)
    streams = {number: context.rng(1, number - 1) for number in numbers}
    return method.refit(optimum, draw(optimum.point, found, bootstrap, streams), context)
