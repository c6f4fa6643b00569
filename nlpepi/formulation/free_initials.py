"""Initial values marked ``free``, turned into ordinary estimated parameters."""

import math
from dataclasses import replace

from nlpepi.model.dynamics import dynamics_of
from nlpepi.model.expression import Name
from nlpepi.model.spec import Model, Parameter

_INFECTED_GUESS = 10.0


def with_free_initials(model: Model, total_reported: float) -> Model:
    """The same model with a parameter "X(0)" for each free compartment X, after its own inputs.

    Where a population is declared and nothing is its ``rest``, one free compartment becomes that.
    """
    free = [name for name, start in model.initial.items() if start == "free"]
    if not free:
        return model
    susceptible = {flow.source for flow in model.flows.values() if flow.infects}
    initial, parameters = dict(model.initial), dict(model.parameters)
    population = dynamics_of(model).population(model.nominal)
    if not math.isfinite(population):
        population = 10 * total_reported
    elif "rest" not in initial.values():
        rest = next((name for name in free if name in susceptible), free[0])
        initial[rest] = "rest"
        free.remove(rest)
    for name in free:
        share = 0.5 / len(susceptible) if name in susceptible else 1e-3 / len(free)
        guess = share * population
        parameters[f"{name}(0)"] = Parameter(
            f"{name}(0)",
            about=f"{name} at the start",
            guess=min(guess, _INFECTED_GUESS) if name in model.infected else guess,
            bounds=(0.0, math.inf if model.population is None else population),
        )
        initial[name] = Name(f"{name}(0)")
    return replace(model, initial=initial, parameters=parameters)
