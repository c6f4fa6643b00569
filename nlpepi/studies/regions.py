"""The same work in each region, where one bad region does not stop the rest.

A driver calls ``prepare_regions`` and then ``map_regions`` with its own work for one region.
"""

import hashlib
import os
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from nlpepi.data.reading import read_settings
from nlpepi.data.series import Data
from nlpepi.errors import InputError, NlpepiError, suggest
from nlpepi.estimators.method import Context
from nlpepi.execution.executor import Executor
from nlpepi.execution.threads import one_thread
from nlpepi.model.spec import Model
from nlpepi.model.values import unset
from nlpepi.studies.inputs import DataLike, RegionsLike, Table, as_data

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Region:
    """One problem to solve. ``settings`` are the parameters that a regions table set in ``model``.

    A single fit has one region, whose name is blank.
    """

    name: str
    model: Model
    data: Data
    settings: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


Regions = Mapping[str, Region | NlpepiError]


def prepare_regions(model: Model, data: RegionsLike, table: Table | None = None) -> Regions:
    """Each region's problem, or the reason why it has none. Raises if that is all there is."""
    if not isinstance(data, Mapping):
        if table is not None:
            raise InputError(
                "A regions table was given, but the data are not split into regions.",
                "Name the column that holds the regions: --by COLUMN, or read_regions(by=...).",
            )
        model.require_values()
        return {"": Region("", model, as_data(model, data))}
    by_name = {str(name): each for name, each in data.items()}
    if table is None:
        model.require_values()
    listed = {name: {} for name in by_name} if table is None else read_settings(table)
    warnings = _unused_columns(model, listed)
    _require_columns(model, listed)
    spelt = {name.strip().casefold(): name for name in by_name}
    regions: dict[str, Region | NlpepiError] = {}
    for name, row in listed.items():
        name = name if name in by_name else spelt.get(name.strip().casefold(), name)
        try:
            if name not in by_name:
                raise InputError(f"The data have no rows for '{name}'.", suggest(name, by_name))
            regions[name] = replace(_region(name, model, by_name[name], row), warnings=warnings)
        except InputError as error:
            regions[name] = error
    if not regions:
        raise InputError("There are no regions to fit.", "Check the regions table and the filters.")
    _raise_if_all_bad_input(regions)
    return regions


def map_regions(
    work: Callable[..., Result],
    regions: Regions,
    *arguments: Any,
    seed: int,
    executor: Executor,
) -> dict[str, Result | NlpepiError]:
    """``work(region, context, *arguments)`` in each region, or the error that it ended in.

    Several regions share out the executor and work serially inside; a single one has it to itself.
    Bad input in every region is raised, since the fault is then the command's.
    """
    ready = {name: region for name, region in regions.items() if isinstance(region, Region)}
    outcomes: dict[str, Any] = dict(regions)
    if len(ready) == 1:
        [(name, region)] = ready.items()
        attempt = _attempt if len(regions) > 1 else _attempt_alone
        with one_thread():
            outcomes[name] = attempt(work, region, region_context(seed, name, executor), *arguments)
    else:
        jobs = {
            name: (work, region, region_context(seed, name), *arguments)
            for name, region in ready.items()
        }
        outcomes |= executor.map(_attempt, jobs, "regions", lost=lambda _, why: NlpepiError(why))
    _raise_if_all_bad_input(outcomes)
    return outcomes


def region_context(seed: int, name: str, executor: Executor | None = None) -> Context:
    """Draws that depend on the seed and the region's name, and on nothing else in the run."""
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).digest()
    entropy = (seed, int.from_bytes(digest[:8])) if name else (seed,)
    return Context(entropy, executor or Executor())


def region_inputs(model: Model, regions: Regions) -> dict[str, Any]:
    """The model and the data, as ``open_executor`` needs them to notice a change."""
    ready = {name: region for name, region in regions.items() if isinstance(region, Region)}
    return {
        "model": [model.to_dict(), model.equations],
        "data": {name: region.data.to_dict() for name, region in ready.items()},
        "regions table": {name: each.settings for name, each in ready.items() if each.settings},
    }


def in_one_line(error: NlpepiError) -> str:
    return " ".join(filter(None, [error.where and f"{error.where}:", error.cause, error.remedy]))


def _region(name: str, model: Model, data: DataLike | InputError, row: Mapping[str, Any]) -> Region:
    if isinstance(data, InputError):
        raise data
    settings = {column: value for column, value in row.items() if column in model.parameters}
    model = model.set(settings) if settings else model
    model.require_values()
    return Region(name, model, as_data(model, data), settings)


def _require_columns(model: Model, rows: Mapping[str, Mapping[str, Any]]) -> None:
    """A parameter that no region sets is most likely under another heading."""
    columns = dict.fromkeys(column for row in rows.values() for column in row)
    if rows and (missing := [name for name in unset(model) if name not in columns]):
        raise InputError(
            f"No value is given for '{missing[0]}', in the model or in the regions table, which "
            f"sets {', '.join(columns) or 'nothing'}.",
            f"Head a column of the table '{missing[0]}', or add --set {missing[0]}=VALUE.",
        )


def _unused_columns(model: Model, rows: Mapping[str, Mapping[str, Any]]) -> tuple[str, ...]:
    columns = dict.fromkeys(column for row in rows.values() for column in row)
    unused = [column for column in columns if column not in model.parameters]
    if not unused:
        return ()
    return (
        f"These columns of the regions table name no parameter, and are ignored: "
        f"{', '.join(unused)}. The parameters are {', '.join(model.parameters)}.",
    )


def _attempt_alone(work: Callable[..., Result], *arguments: Any) -> Result | NlpepiError:
    try:
        return work(*arguments)
    except NlpepiError as error:
        return error


def _attempt(work: Callable[..., Result], *arguments: Any) -> Result | NlpepiError:
    try:
        return _attempt_alone(work, *arguments)
    except Exception as error:
        if os.environ.get("NLPEPI_DEBUG"):
            traceback.print_exc()
        cause = f"A fault in nlpepi ({type(error).__name__}: {error})."
        return NlpepiError(cause, "Set NLPEPI_DEBUG=1 to see where.")


def _raise_if_all_bad_input(outcomes: Mapping[str, Any]) -> None:
    if not all(isinstance(outcome, InputError) for outcome in outcomes.values()):
        return
    name, first = next(iter(outcomes.items()))
    if not name or (len(outcomes) > 1 and len(set(map(str, outcomes.values()))) == 1):
        raise first
    cause = f"No region can be fitted. {name}: {first.cause}"
    raise InputError(cause, first.remedy, first.where, first.excerpt)
