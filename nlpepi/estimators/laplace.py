"""A Gaussian around the optimum, carried to every quantity that a fit reports."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.estimators.optimum import Optimum
from nlpepi.formulation.readout import Readout

_NUDGE = 1e-6
_NODES_AT_ONCE = 20_000
_MOST_DIRECTIONS = 256


def standard_errors(optimum: Optimum, root: Floats) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Of each constant and curve, and of each series' expected reports, in their own units.

    ``root`` is a square root of the covariance of the independent unknowns.
    """

    def quantities(readout: Readout) -> dict[tuple[bool, str], Floats]:
        layout = readout.layout
        named = {
            **{n: readout.paths.values[n][:, None] for n in layout.constants},
            **readout.curves(),
        }
        reports = {(True, name): readout.expected(name) for name in layout.periods}
        return {**{(False, name): values for name, values in named.items()}, **reports}

    centre = quantities(optimum.readout)
    variances = {key: 0 * values[0] for key, values in centre.items()}
    for readout, steps in _nudged(optimum, root):
        for key, values in quantities(readout).items():
            variances[key] = variances[key] + (((values - centre[key]) / steps) ** 2).sum(axis=0)
    named, reports = (
        {name: np.sqrt(variances[kind, name]) for kind, name in centre if kind == wanted}
        for wanted in (False, True)
    )
    return named, reports


def joint_spread(optimum: Optimum, root: Floats, inputs: int) -> tuple[Floats, ...]:
    """The times, centre, spread and logged flags of an ``Ensemble``, for the first ``inputs``."""
    layout = optimum.recipe.layout
    t = np.r_[0.0, layout.times]
    nodes = layout.mesh.node_at(t)
    if root.shape[1] > _MOST_DIRECTIONS:
        mixture = np.random.default_rng(0).standard_normal((root.shape[1], _MOST_DIRECTIONS))
        root = root @ mixture / np.sqrt(_MOST_DIRECTIONS)

    def stacked(readout: Readout) -> Floats:
        return np.concatenate(
            [readout.paths.states[:, nodes], readout.inputs[:, nodes, :inputs]], 2
        )

    centre = stacked(optimum.readout)[0]
    links = [layout.links.get(name) for name in layout.model.inputs[:inputs]]
    positive = [link is not None and link.scale != "linear" and link.lower >= 0 for link in links]
    logged = np.r_[np.ones(len(layout.model.compartments), dtype=bool), positive].astype(bool)
    # An empty compartment has no logarithm, and no uncertainty to speak of.
    empty = logged & (centre <= 1e-9 * np.abs(centre).max(axis=0))
    divisor = np.where(empty, np.inf, np.where(logged, centre, 1.0))
    spread = [
        ((stacked(readout) - centre) / divisor / steps[..., None]).astype(np.float32)
        for readout, steps in _nudged(optimum, root)
    ]
    centre = np.where(logged, np.log(np.maximum(centre, 1e-300)), centre)
    return t, centre, np.concatenate([np.empty((0, *centre.shape), np.float32), *spread]), logged


def _nudged(optimum: Optimum, root: Floats) -> Iterator[tuple[Readout, Floats]]:
    """The paths a small step along each direction, a few at a time, and the sizes of the steps."""
    layout, solution = optimum.recipe.layout, optimum.solution
    count = max(_NODES_AT_ONCE // len(layout.mesh.t), 8)
    for first in range(0, root.shape[1], count):
        directions = optimum.local.tangent @ root[:, first : first + count]
        steps = _NUDGE / np.maximum(np.abs(directions).max(axis=0), 1e-300)
        paths = optimum.collocation.paths(solution.x[:, None] + directions * steps, solution.p)
        yield Readout(layout, paths), steps[:, None]
