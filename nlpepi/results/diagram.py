"""The geometry of a model's flow diagram. templates/blocks.html turns it into SVG."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

from nlpepi.model.spec import Flow, Model
from nlpepi.results.layout import Slot, arrange, components
from nlpepi.results.wording import shortened

_MOST_COMPARTMENTS = 60
_MOST_LABELLED_WIDTH = 1150
_BOX = 34.0
_STUB = 24.0
_BEND = 30.0
_MARGIN = 8.0


@dataclass(frozen=True)
class Box:
    name: str
    about: str
    x: float
    y: float
    width: float
    infected: bool
    height: float = _BOX


@dataclass(frozen=True)
class Arrow:
    """``label`` is shown at (x, y), and is empty where there is no room for it."""

    flow: Flow
    path: str
    label: str
    x: float
    y: float


@dataclass
class Diagram:
    """``omitted`` counts the compartments that are left out of a very large model."""

    boxes: list[Box] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)
    width: float = 0.0
    height: float = _MARGIN
    omitted: int = 0


def flow_diagram(model: Model) -> Diagram:
    """Separate parts, such as hosts and vectors or age groups, stand one below another."""
    inner = [flow for flow in model.flows.values() if flow.source and flow.target]
    inner = [flow for flow in inner if flow.source != flow.target]
    diagram = Diagram()
    for names in components(list(model.compartments), _ends(inner)):
        if len(diagram.boxes) + len(names) > _MOST_COMPARTMENTS:
            diagram.omitted += len(names)
        else:
            _add_part(diagram, model, names, [flow for flow in inner if flow.source in names])
    return diagram


def _ends(flows: Sequence[Flow]) -> list[tuple[str, str]]:
    return [(str(flow.source), str(flow.target)) for flow in flows]


def _add_part(diagram: Diagram, model: Model, names: list[str], flows: list[Flow]) -> None:
    births = {n: [f for f in model.flows.values() if not f.source and f.target == n] for n in names}
    exits = {n: [f for f in model.flows.values() if not f.target and f.source == n] for n in names}
    heights = {n: _BOX + 14 + 2 * (_STUB + 12) * bool(births[n] or exits[n]) for n in names}
    columns, routes = arrange(heights, _ends(flows), waypoint_height=26)

    widths = [
        max([0.0, *(max(46, 18 + 8.2 * len(shortened(s.name, 24))) for s in column if s.name)])
        for column in columns
    ]
    # An edge's label sits on its middle waypoint, which is in an odd column or else beside one.
    seats = [route[len(route) // 2 - 1 + len(route) // 2 % 2] for route in routes]
    roomy = list(widths)
    for flow, seat in zip(flows, seats, strict=True):
        roomy[seat.column] = max(roomy[seat.column], 6.2 * len(flow.name) - 10)
    labelled = sum(roomy) + _BEND * (len(columns) - 1) <= _MOST_LABELLED_WIDTH
    widths = roomy if labelled else widths
    stubs = any(births.values()) or any(exits.values())
    margin = _MARGIN + 30 * stubs
    lefts = list(accumulate((width + _BEND for width in widths), initial=margin))
    top = diagram.height

    for slot in (slot for column in columns for slot in column if slot.name):
        name, x, width = slot.name, lefts[slot.column], widths[slot.column]
        y = top + slot.y - _BOX / 2
        diagram.boxes.append(
            Box(name, model.compartments[name], x, y, width, name in model.infected)
        )
        middle = x + width / 2
        for group, start, label_y in (
            (births[name], y - _STUB, y - _STUB - 4),
            (exits[name], y + _BOX, y + _BOX + _STUB + 11),
        ):
            if group:  # Several exits from one compartment share an arrow.
                label = shortened(", ".join(flow.name for flow in group), 20) if labelled else ""
                flow = max(group, key=lambda flow: flow.infects)
                path = f"M{middle:.1f},{start:.1f} v{_STUB}"
                diagram.arrows.append(Arrow(flow, path, label, middle, label_y))

    for flow, route, seat in zip(flows, routes, seats, strict=True):
        points = [(lefts[route[0].column] + widths[route[0].column], _port(route[0], route[1]))]
        for slot in route[1:-1]:
            points += [(lefts[slot.column] + end, slot.y) for end in (0, widths[slot.column])]
        points.append((lefts[route[-1].column], _port(route[-1], route[-2])))
        points = [(x, top + y) for x, y in points][:: 1 if route[0].name == flow.source else -1]
        x = lefts[seat.column] + widths[seat.column] / 2
        label = flow.name if labelled else ""
        diagram.arrows.append(Arrow(flow, _path(points), label, x, top + seat.y - 5))

    diagram.width = max(diagram.width, lefts[-1] - _BEND + margin)
    diagram.height += _MARGIN + max(s.y + s.height / 2 for column in columns for s in column)


def _port(node: Slot, neighbour: Slot) -> float:
    """Where an edge meets a box. The edges on one side are spread out, in their own order."""
    side = node.after if neighbour.column > node.column else node.before
    place = sorted(side, key=lambda slot: slot.y).index(neighbour)
    return node.y + _BOX * ((place + 0.5) / len(side) - 0.5) * 0.9


def _path(points: Sequence[tuple[float, float]]) -> str:
    """A curve that is level at each point, and straight where it meets its arrowhead."""
    (x, y), last = points[-1], points[-2][0]
    points = [*points[:-1], (x + (7 if last > x else -7), y)]
    steps = [
        f"C{(x0 + x1) / 2:.1f},{y0:.1f} {(x0 + x1) / 2:.1f},{y1:.1f} {x1:.1f},{y1:.1f}"
        for (x0, y0), (x1, y1) in pairwise(points)
    ]
    return f"M{points[0][0]:.1f},{points[0][1]:.1f} {' '.join(steps)} H{x:.1f}"
