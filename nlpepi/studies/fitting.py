"""Fit a model to data: one region or many, with or without a bootstrap."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

from nlpepi.errors import InputError, NlpepiError, SolveError
from nlpepi.estimators.method import Context, Feature, Method
from nlpepi.execution.executor import Executor, open_executor
from nlpepi.inference.estimate import Estimate, Status
from nlpepi.inference.posterior.replicates import Bootstrap
from nlpepi.model.spec import Model
from nlpepi.report.region import describe
from nlpepi.results.records import FitRecord
from nlpepi.results.region import RegionFit
from nlpepi.solver.effort import Effort, spent
from nlpepi.studies.bootstrap import estimate
from nlpepi.studies.inputs import (
    DataLike,
    MethodLike,
    ModelLike,
    RegionsLike,
    RegionsTable,
    as_data,
    as_method,
    as_model,
    as_seed,
)
from nlpepi.studies.regions.separate import (
    Region,
    Regions,
    in_one_line,
    map_regions,
    prepare_regions,
    raise_if_all_bad_input,
    region_inputs,
    require_together,
    tied,
)


class FitFailed(SolveError):
    """A single fit has no answer. ``fit`` records the attempt, so that its cause can be saved."""

    fit: FitRecord


def fit(
    model: ModelLike,
    data: RegionsLike,
    method: MethodLike = None,
    *,
    regions: RegionsTable | None = None,
    bootstrap: int | Bootstrap | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    resume: str | os.PathLike[str] | None = None,
) -> FitRecord:
    """Estimate the model's unknowns from the data.

    Args:
        model: a ``Model``, a model file, or a shipped model's name.
        data: a ``Data``, a DataFrame or a file; or one for each region, as from ``read_regions``.
        method: a method's settings or its name. The default is ``likelihood``.
        regions: a table whose first column lists the regions to fit, and whose others set
            parameters in each; or the same as a mapping, such as ``{"MD": {"N": 6.2e6}}``.
        bootstrap: a number of replicates, or a ``Bootstrap``.
        seed: decides every random draw, on any number of workers.
        workers: the number of local processes.
        scheduler: the address of a Dask scheduler, in place of ``workers``.
        resume: a folder that keeps finished regions, replicates and paths. The same call picks up
            from there. The folder is left for the caller to remove.

    A single fit that does not converge raises ``SolveError``. Over regions, those that fail are
    marked in the result, whose ``usable`` is then false.
    """
    model, method, seed = as_model(model), as_method(method), as_seed(seed)
    resampling = as_bootstrap(bootstrap)
    prepared = prepare_regions(model, data, regions)

    def inputs() -> dict[str, Any]:
        settings = [method.name, fit_settings(method, resampling)]
        return {**region_inputs(model, prepared), "settings": settings, "seed": seed}

    with open_executor(
        workers=workers, scheduler=scheduler, resume=resume, inputs=inputs
    ) as executor:
        return fit_regions(model, prepared, method, resampling, seed=seed, executor=executor)


def formulate(
    model: ModelLike, data: DataLike, method: MethodLike = None
) -> tuple[Any, Callable[[], FitRecord]]:
    """The method's Pyomo model, and the way to solve it as it then stands."""
    stated, chosen = as_model(model), as_method(method)
    chosen.require(Feature.PROGRAM)
    if isinstance(data, Mapping):
        raise InputError("A program is for one region.", "Give that region's data: data[NAME].")
    stated.require_values()
    pyomo, solve = chosen.formulate(stated, as_data(stated, data))

    def record() -> FitRecord:
        began = spent()
        found = solve()
        edited = found.path.discretization.stated if found.path else stated
        return FitRecord(edited, chosen.name, (described(found, began),), chosen.model_dump())

    return pyomo, record


def fit_regions(
    model: Model,
    regions: Regions,
    method: Method,
    bootstrap: Bootstrap | None = None,
    *,
    seed: int,
    executor: Executor,
) -> FitRecord:
    """``fit``, for a driver that has prepared the regions and opened the executor itself."""
    require_together(regions, method, bootstrap)
    if names := tied(regions):
        from nlpepi.studies.regions.joint import fit_together

        outcomes = fit_together(regions, names, method, described, seed=seed, executor=executor)
        raise_if_all_bad_input(outcomes)
    else:
        outcomes = map_regions(fit_region, regions, method, bootstrap, seed=seed, executor=executor)
    fits = tuple(
        failed_region(name, outcome, regions[name]) if isinstance(outcome, NlpepiError) else outcome
        for name, outcome in outcomes.items()
    )
    result = FitRecord(model, method.name, fits, fit_settings(method, bootstrap), seed)
    if list(regions) == [""] and not result.usable:
        outcome = outcomes[""]
        cause = outcome.args if isinstance(outcome, NlpepiError) else [outcome.status.stopped]
        failure = FitFailed(*cause)
        failure.fit = result
        raise failure
    return result


def fit_region(
    region: Region, context: Context, method: Method, bootstrap: Bootstrap | None = None
) -> RegionFit:
    began = spent()
    return described(estimate(region.model, region.data, method, bootstrap, context), began, region)


def described(found: Estimate, began: Effort, region: Region | None = None) -> RegionFit:
    """With the time and the solvers' effort since ``began``, and what the regions table said."""
    own = describe(found)
    own = replace(own, status=replace(own.status, **(spent() - began).as_status()))
    if region is None:
        return own
    warnings = (*region.warnings, *own.warnings)
    return replace(own, region=region.name, settings=region.settings, warnings=warnings)


def failed_region(name: str, error: NlpepiError, region: Region | NlpepiError) -> RegionFit:
    status = Status(usable=False, stopped=in_one_line(error))
    if isinstance(region, NlpepiError):
        return RegionFit(status, name)
    return RegionFit(status, name, region.data, warnings=region.warnings, settings=region.settings)


def fit_settings(method: Method, bootstrap: Bootstrap | None = None) -> dict[str, Any]:
    """The settings as run.json records them."""
    settings = method.model_dump()
    return settings if bootstrap is None else {**settings, "bootstrap": bootstrap.model_dump()}


def as_bootstrap(bootstrap: int | Bootstrap | None) -> Bootstrap | None:
    if bootstrap is None or bootstrap == 0:
        return None
    if isinstance(bootstrap, Bootstrap):
        return bootstrap
    if isinstance(bootstrap, bool) or not isinstance(bootstrap, Integral):
        remedy = "Give a number of replicates, or nlpepi.Bootstrap(replicates=...)."
        raise InputError(f"bootstrap cannot be {bootstrap!r}.", remedy)
    return Bootstrap(replicates=int(bootstrap))
