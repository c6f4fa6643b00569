"""Posteriors and a study's draws as named arrays, and back. They are kept in .npz files."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile

import numpy as np

from nlpepi.formulation.grid.links import Link
from nlpepi.inference.posterior.base import Common, CurveLikelihood, NoiseModel, Posterior
from nlpepi.inference.posterior.gaussian import GaussianPosterior, LinearQuantity
from nlpepi.inference.posterior.sampled import SampledPosterior, Solutions
from nlpepi.inference.posterior.sensitivities import stacked_columns
from nlpepi.results.draws import JointDraws
from nlpepi.results.files.saved_files import SavedFiles
from nlpepi.results.files.staging import Stage

Arrays = dict[str, Any]

# Each key of run.json, with the attribute that it holds.
_DESCRIPTION = {
    "noise": "noise",
    "weekday": "weekday",
    "wander": "random_walk",
    "history": "history",
    "jumps": "jumps",
    "random_flows": "random_flows",
}


def write_arrays(arrays: Arrays, path: Path) -> None:
    """As NumPy's savez. Only an array that is largely zeros is worth the time to compress."""
    with ZipFile(path, "w", compresslevel=1) as archive:
        for name, array in arrays.items():
            sparse = np.count_nonzero(array) < 0.75 * np.size(array)
            archive.compression = ZIP_DEFLATED if sparse else ZIP_STORED
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def read_arrays(path: Path) -> Arrays:
    with path.open("rb") as file:
        return dict(np.load(file, allow_pickle=False))


def store_posterior(posterior: Posterior, region: int, arrays: Arrays) -> dict[str, Any]:
    """Add its arrays, under names that hold the region's number, and give its part of run.json."""
    entry = {key: getattr(posterior, name) for key, name in _DESCRIPTION.items()}
    arrays[f"t_{region}"] = np.asarray(posterior.t, dtype=float)
    for j, (name, (centre, spread, *walks)) in enumerate(posterior.common.items()):
        arrays[f"common_{region}_{j}"] = np.vstack([centre, spread])
        entry.setdefault("common", {})[name] = np.ravel(walks).tolist()
    for j, (name, (t, *rest)) in enumerate(posterior.evidence.items()):
        arrays[f"evidence_{region}_{j}"] = np.vstack(rest)
        entry.setdefault("evidence", {})[name] = t.tolist()
    if isinstance(posterior, SampledPosterior):
        return entry | _store_sampled(posterior, region, arrays)
    assert isinstance(posterior, GaussianPosterior)
    return entry | _store_gaussian(posterior, region, arrays)


def restore_posterior(entry: Mapping[str, Any], region: int, arrays: Arrays) -> Posterior:
    def by_name(key: str) -> dict[str, Any]:
        return {
            name: tuple(np.nan if value is None else value for value in values)
            for name, values in entry.get(key, {}).items()
        }

    evidence, common = {}, {}
    for j, (name, t) in enumerate(by_name("evidence").items()):
        rows = arrays[f"evidence_{region}_{j}"]
        evidence[name] = CurveLikelihood(np.array(t), rows[0], rows[1:])
    for j, (name, walks) in enumerate(by_name("common").items()):
        rows = arrays[f"common_{region}_{j}"]
        common[name] = Common(rows[0], rows[1:], walks[:2], walks[2:])
    shared: dict[str, Any] = {
        "t": arrays[f"t_{region}"],
        "centre": arrays[f"centre_{region}"],
        "noise": {name: NoiseModel(*each) for name, each in by_name("noise").items()},
        "weekday": by_name("weekday"),
        "random_walk": by_name("wander"),
        "history": by_name("history"),
        "evidence": evidence,
        "common": common,
        "jumps": by_name("jumps"),
        "random_flows": tuple(entry.get("random_flows", ())),
    }
    if "sampled" in entry:
        named = {name: arrays[f"named_{region}_{j}"] for j, name in enumerate(entry["sampled"])}
        columns = [arrays[f"column_{region}_{j}"] for j in range(shared["centre"].shape[1])]
        weights = arrays[f"weights_{region}"]
        return SampledPosterior(solutions=Solutions(named, columns), weights=weights, **shared)
    linear = {}
    for j, (name, scale) in enumerate(entry.get("named", {}).items()):
        link = Link(scale, *arrays[f"links_{region}"][j].tolist())
        centre, spread = (arrays[f"named_{part}_{region}_{j}"] for part in ("centre", "spread"))
        linear[name] = LinearQuantity(link, centre, spread)
    coordinates = arrays.get(f"coordinates_{region}")
    return GaussianPosterior(
        spread=_restored_spread(region, shared["centre"].shape, arrays),
        logged=arrays[f"logged_{region}"],
        named=linear,
        coordinates=None if coordinates is None else coordinates.astype(np.float32),
        freedom=entry.get("freedom", np.inf),
        **shared,
    )


def _restored_spread(region: int, shape: tuple[int, int], arrays: Arrays) -> Any:
    if (whole := arrays.get(f"spread_{region}")) is not None:
        return whole.astype(float)
    columns = [arrays[f"spread_{region}_{j}"] for j in range(shape[1])]
    return stacked_columns(columns, (len(columns[0]), *shape))


def _store_sampled(posterior: SampledPosterior, region: int, arrays: Arrays) -> dict[str, Any]:
    arrays[f"centre_{region}"], arrays[f"weights_{region}"] = posterior.centre, posterior.weights
    for j, column in enumerate(posterior.solutions.columns):
        arrays[f"column_{region}_{j}"] = column
    for j, values in enumerate(posterior.solutions.named.values()):
        arrays[f"named_{region}_{j}"] = values
    return {"sampled": list(posterior.names)}


def _store_gaussian(posterior: GaussianPosterior, region: int, arrays: Arrays) -> dict[str, Any]:
    arrays[f"centre_{region}"] = np.asarray(posterior.centre, dtype=float)
    spread = np.asarray(posterior.spread, np.float32)  # It needs no more than seven digits.
    arrays[f"logged_{region}"] = np.asarray(posterior.logged, dtype=bool)
    if posterior.coordinates is not None:
        arrays[f"coordinates_{region}"] = posterior.coordinates.astype(np.float16)
    if not posterior.named:  # It is from an older folder, and keeps that layout.
        arrays[f"spread_{region}"] = spread
        return {}
    for j, column in enumerate(spread.transpose(2, 0, 1)):
        constant = (column == column[:, :1]).all()
        arrays[f"spread_{region}_{j}"] = column[:, :1] if constant else column
    quantities = posterior.named.values()
    arrays[f"links_{region}"] = np.array([astuple(each.link)[1:] for each in quantities], float)
    for j, quantity in enumerate(quantities):
        arrays[f"named_centre_{region}_{j}"] = quantity.centre
        arrays[f"named_spread_{region}_{j}"] = quantity.spread
    entry: dict[str, Any] = {"named": {n: each.link.scale for n, each in posterior.named.items()}}
    return entry | ({"freedom": posterior.freedom} if np.isfinite(posterior.freedom) else {})


def write_draws(parts: Sequence[JointDraws], stage: Stage) -> dict[str, Any] | None:
    """Write the draws of a forecast or a scenario, and give their part of run.json."""
    if not parts:
        return None
    arrays: Arrays = {}
    for i, part in enumerate(parts):
        arrays[f"times_{i}"] = np.asarray(part.times)
        for j, values in enumerate(part.values.values()):
            arrays[f"values_{i}_{j}"] = values
    write_arrays(arrays, path := stage.path("projections", ".npz"))
    entries = [{"region": part.region, "run": part.run, "names": [*part.values]} for part in parts]
    return {"file": path.name, "parts": entries}


def read_draws(record: Mapping[str, Any] | None, files: SavedFiles) -> tuple[JointDraws, ...]:
    if not record:
        return ()
    arrays = read_arrays(files.path(record["file"]))
    return tuple(
        JointDraws(
            arrays[f"times_{i}"],
            {name: arrays[f"values_{i}_{j}"] for j, name in enumerate(entry["names"])},
            entry["region"],
            entry["run"],
        )
        for i, entry in enumerate(record["parts"])
    )
