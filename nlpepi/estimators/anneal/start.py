"""Where an annealing path starts: at random, from only bounds, priors and orders of magnitude."""

from __future__ import annotations

import numpy as np

from nlpepi.formulation.layout import Layout
from nlpepi.formulation.priors import earlier_growth
from nlpepi.formulation.readout import Paths
from nlpepi.model.dynamics import dynamics_of
from nlpepi.model.spec import Parameter

# Bounds that are this many times wider than the guess say nothing of where the value is.
_VAGUE_BOUNDS = 100.0
# An unknown without telling bounds starts within this factor of its guess.
_FACTOR = 5.0


def random_start(layout: Layout, unit: float, rng: np.random.Generator) -> Paths:
    """Each parameter at one random level, and each state at random from node to node.

    States lie between zero and ``unit``, except that those which start higher stay about there.
    """
    model = layout.model
    values = {name: _random_value(model.parameters[name], rng) for name in layout.links}
    inputs = np.array([values.get(n, model.parameters[n].nominal) for n in model.inputs])
    initial = np.maximum(dynamics_of(model).initial_state(inputs), 0)
    states = initial + unit * rng.uniform(size=(len(layout.mesh.t), len(initial))) / len(initial)
    if model.population is not None:
        states *= initial.sum() / states.sum(axis=1, keepdims=True)
    states[0] = initial
    return Paths(
        states[None],
        {name: np.array([values[name]]) for name in layout.constants},
        {
            name: basis.constant(layout.links[name].internal(values[name]))[None]
            for name, basis in layout.bases.items()
        },
        {
            name: (np.ones(1), np.array([earlier_growth(layout, name)]))
            for name, reporting in layout.reporting.items()
            if reporting.earlier
        },
    )


def _random_value(parameter: Parameter, rng: np.random.Generator) -> float:
    (lower, upper), guess, share = parameter.bounds, parameter.nominal, rng.uniform(0.05, 0.95)
    if prior := parameter.prior:
        lower, upper = max(lower, prior.mean - 2 * prior.sd), min(upper, prior.mean + 2 * prior.sd)
        lower, upper = min(lower, guess), max(upper, guess)
    elif upper - lower > _VAGUE_BOUNDS * (abs(guess) or 1.0):
        if guess > 0 and lower >= 0:
            lower, upper = max(lower, guess / _FACTOR), min(upper, guess * _FACTOR)
            return lower * (upper / lower) ** share
        reach = abs(guess) or 1.0
        lower, upper = max(lower, guess - reach), min(upper, guess + reach)
    return lower + share * (upper - lower)
