"""Many refits to redrawn data, on the factorization of one optimum."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nlpepi.arrays import Flags, Floats
from nlpepi.estimators.tables import coefficients
from nlpepi.formulation.collocation import Collocation
from nlpepi.formulation.readout import Readout
from nlpepi.results.region import RegionFit
from nlpepi.solver.ipopt import Solution
from nlpepi.solver.kkt import Kkt

_WARM_PATIENCE = 50


@dataclass(frozen=True, eq=False)
class Draws:
    """The inputs of ``count`` replicates, one a row.

    ``totals`` replace each series' used periods, ``fixed`` the values of fixed parameters, and
    ``centres`` those of the priors of estimated ones.
    """

    count: int
    totals: Mapping[str, Floats]
    fixed: Mapping[str, Floats]
    centres: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Replicates:
    """Constants and coefficients, and curves, with a row for each replicate that ``converged``."""

    converged: Flags
    values: Mapping[str, Floats]
    curves: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Refittable:
    """A fit, and a quick way to repeat it. A method offers one through ``refittable``."""

    fit: RegionFit
    refit: Callable[[Draws], Replicates]


def drawn_parameters(collocation: Collocation, p: Floats, draws: Draws) -> Floats:
    """The program's parameters ``p`` with each replicate's inputs, as columns."""
    m, places = collocation.pyomo, collocation.program.places
    columns = np.repeat(p[:, None], draws.count, axis=1)
    for name, series in collocation.series.items():
        periods = collocation.layout.periods[name]
        totals = np.zeros((draws.count, len(periods.ends)))
        totals[:, periods.used] = draws.totals[name]
        columns[places(series.block.observed.values())] = series.targets(periods, totals).T
    for table, drawn in ((m.fixed, draws.fixed), (m.prior_centre, draws.centres)):
        for name, values in drawn.items():
            columns[places([table[name]])] = values
    return columns


def follow(
    collocation: Collocation,
    solution: Solution,
    kkt: Kkt | None,
    p: Floats,
    ipopt: Mapping[str, Any],
) -> tuple[Floats, Flags]:
    """The optimum for each column of ``p``: by chord iterations, or where they fail by Ipopt."""
    x = np.repeat(solution.x[:, None], p.shape[1], axis=1)
    x, reached = (x, np.zeros(p.shape[1], dtype=bool)) if kkt is None else kkt.follow(p)
    # A full Newton step can leave the model's equations far behind, and the way back is slow.
    cautious = {**ipopt, "theta_max_fact": 1.0, "max_iter": min(ipopt["max_iter"], _WARM_PATIENCE)}
    for column in np.flatnonzero(~reached):
        for warm, options in ((True, cautious), (False, ipopt)):
            found = collocation.program.solve_near(solution, p[:, column], warm=warm, **options)
            if found.converged:
                x[:, column], reached[column] = found.x, True
                break
    return x, reached


def replicates_at(collocation: Collocation, x: Floats, p: Floats, converged: Flags) -> Replicates:
    """What the columns of ``x`` and ``p`` imply."""
    if not converged.any():
        return Replicates(converged, {}, {})
    layout, paths = collocation.layout, collocation.paths(x[:, converged], p[:, converged])
    values = {name: paths.values[name] for name in layout.constants} | coefficients(layout, paths)
    return Replicates(converged, values, Readout(layout, paths).curves())
