"""The result of a study: a comparison, a profile, a design, a forecast, a backtest, a scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from nlpepi.model.spec import Model
from nlpepi.results.exhibit import Exhibit
from nlpepi.results.fit import Fit


@dataclass(frozen=True, eq=False)
class Study:
    """Findings in sentences, and the tables behind them. The first exhibit is the main one.

    ``fit`` is the fit that the study rests on, if there is one; it is saved in the same folder.
    ``failures`` names the parts that did not converge, each with its cause.
    """

    kind: str
    model: Model
    exhibits: tuple[Exhibit, ...]
    findings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    failures: Mapping[str, str] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    sources: Mapping[str, str] = field(default_factory=dict)
    seed: int = 0
    command: str = ""
    fit: Fit | None = None
