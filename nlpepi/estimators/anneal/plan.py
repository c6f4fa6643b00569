"""What all annealing paths share: the program, the ladder of weights and the scale of the cost.

The cost is divided by a variance, 2 · cost / (number of values), which each path estimates as it
goes. That moves no minimum of the cost alone. It keeps the objective of one size at every level and
in any population, and it gives priors and roughness their weight beside the data.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlpepi.arrays import Floats
from nlpepi.estimators.rank import typical_size
from nlpepi.formulation.action import Action, Form
from nlpepi.formulation.layout import Layout

# Data without noise are taken to have this much, relative to their size.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Plan:
    """The weights are R_m of the heaviest series, and R_f of the heaviest state at each level.

    ``sds`` are those of the roughness penalties. A ``rung`` is a place in ``levels``.
    """

    layout: Layout
    form: Form
    levels: tuple[int, ...]
    measurement_weight: float
    model_weights: tuple[float, ...]
    sds: Mapping[str, float]
    ipopt: Mapping[str, Any]

    def load(self) -> Action:
        action = Action.shared(self.layout, self.form)
        action.load(self.layout, self.sds)
        return action

    @property
    def top(self) -> int:
        return len(self.levels) - 1

    @cached_property
    def values(self) -> Floats:
        """Every value that is fitted."""
        return np.concatenate([each.totals[each.used] for each in self.layout.periods.values()])

    @cached_property
    def size(self) -> float:
        return float(np.sqrt(np.mean(self.values**2)))

    @property
    def least_noise(self) -> float:
        return _LEAST_NOISE * self.size

    @cached_property
    def typical_sizes(self) -> Floats:
        """For each unknown, the change on its link that is about as large as itself."""
        return np.array([typical_size(self.layout, name) for name in self.layout.links])

    def weights(self, rung: int) -> Floats:
        return np.array([self.measurement_weight, self.model_weights[rung]])

    def noise(self, costs: Floats, rung: int) -> float:
        """The sd, in people, of a measurement's and a model's error together, given these costs."""
        return math.sqrt(2 * costs.sum() / len(self.values) * (1 / self.weights(rung)).sum())

    def error_sds(self, noise: float, rung: int) -> Floats:
        """That sd shared between the measurements and the model, in the program's unit."""
        variances = 1 / self.weights(rung)
        return noise / self.form.unit * np.sqrt(variances / variances.sum())
