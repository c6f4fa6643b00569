"""The methods by their names on the command line. None is imported until it is asked for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import nlpepi
from nlpepi.errors import InputError, suggest

if TYPE_CHECKING:
    from nlpepi.estimators.method import Method

METHODS = {
    "likelihood": "Likelihood",
    "least-squares": "LeastSquares",
    "irpgn": "Irpgn",
    "predictor-corrector": "PredictorCorrector",
    "anneal": "Anneal",
    "sir-bvp": "SirBvp",
    "sir-lsm": "SirLsm",
}
DEFAULT_METHOD = "likelihood"


def method_class(name: str) -> type[Method]:
    if name not in METHODS:
        raise InputError(f"There is no method '{name}'.", suggest(name, METHODS))
    return getattr(nlpepi, METHODS[name])


def make_method(name: str, options: Mapping[str, Any] | None = None) -> Method:
    return method_class(name)(**(options or {}))
