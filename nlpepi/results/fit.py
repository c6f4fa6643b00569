"""The result of a fit, over one region or many."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nlpepi.model.spec import Model
from nlpepi.results.region import RegionFit


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates and curves with their intervals, and all that is needed to repeat them."""

    model: Model
    method: str
    regions: tuple[RegionFit, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    command: str = ""
