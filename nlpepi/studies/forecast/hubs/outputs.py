"""The hubverse's output types, each computed from trajectories (draw, period)."""

from __future__ import annotations

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.results.prediction import quantiles
from nlpepi.studies.forecast.hubs.config import OutputType, SampleRules, Value

_USUAL_SAMPLES = 100


def can_make(kind: str, rules: OutputType) -> bool:
    """Categories are defined in a hub's prose, so no ``pmf`` can be made from tasks.json."""
    identifiers = rules.output_type_id.values
    if kind == "quantile":
        return bool(identifiers)
    if kind == "cdf":
        return bool(identifiers) and not any(isinstance(each, str) for each in identifiers)
    return kind in ("mean", "median", "sample")


def sample_count(rules: SampleRules) -> int:
    """A hundred, or the nearest number that the hub allows."""
    wanted = max(_USUAL_SAMPLES, rules.min_samples_per_task)
    return min(wanted, rules.max_samples_per_task or wanted)


def summarize(kind: str, rules: OutputType, trajectories: Floats) -> tuple[list[Value], Floats]:
    """The identifiers, and the values (identifier, period). A sample's is its draw's number."""
    identifiers: list[Value]
    if kind == "sample":
        values = trajectories[: sample_count(rules.output_type_id_params)]
        identifiers = list(range(len(values)))
    elif kind == "mean":
        identifiers, values = ["NA"], trajectories.mean(axis=0, keepdims=True)
    elif kind == "median":
        identifiers, values = ["NA"], quantiles(trajectories, [0.5])
    elif kind == "quantile":
        identifiers = sorted(set(rules.output_type_id.values), key=float)
        values = quantiles(trajectories, identifiers)
    else:
        identifiers = sorted(set(rules.output_type_id.values), key=float)
        values = np.array([(trajectories <= float(each)).mean(axis=0) for each in identifiers])
    return identifiers, np.round(values) if rules.value.type == "integer" else values
