"""Events at known times, as exact discontinuities of the states.

The mesh gives each such instant an element of its own, a millionth of a day long. Its first node
holds the state before the events, and its other nodes the state after them. An event at an
estimated time never gets here: ``smoothed`` has made it a brief flow.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from nlpepi.formulation.blocks.unknowns import Unknowns
from nlpepi.formulation.grid.discretization import Discretization
from nlpepi.model.dynamics.events import changes
from nlpepi.model.scope import Scope
from nlpepi.model.spec import Event

State = Mapping[str, Any]


def after_events(
    events: Iterable[Event], state: State, scope_of: Callable[[State], Scope]
) -> State:
    """The compartments after these events have happened in turn, in any arithmetic."""
    for event in events:
        added = changes(event, scope_of(state))
        state = {name: people + added.get(name, 0) for name, people in state.items()}
    return state


def states_after_events(
    discretization: Discretization, unknowns: Unknowns, state_at: Callable[[int], State]
) -> dict[int, State]:
    """For each node that follows an event, its compartments as Pyomo expressions."""
    found: dict[int, State] = {}
    for element, events in discretization.events.items():
        first, *later = discretization.mesh.elements[element].tolist()
        state = after_events(events, state_at(first), partial(unknowns.scope_in, first))
        found |= dict.fromkeys(later, state)
    return found
