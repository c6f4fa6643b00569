"""The model's equations at one instant, in any kind of arithmetic."""

from collections.abc import Callable, Mapping
from typing import Any

from nlpepi.model.expression import Expression, evaluate
from nlpepi.model.spec import Model


class Scope:
    """Every name of a model, worked out on demand from ``t``, the compartments and the inputs.

    ``share`` sees each value that is worked out, and returns what stands for it from then on.
    """

    def __init__(
        self,
        model: Model,
        given: Mapping[str, Any],
        library: Any,
        share: Callable[[str, Any], Any] = lambda name, value: value,
    ) -> None:
        self._model, self._values, self._library, self._share = model, dict(given), library, share

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            self._values[name] = self._share(name, self._work_out(name))
        return self._values[name]

    def of(self, expression: Expression) -> Any:
        return evaluate(expression, self.__getitem__, self._library)

    def derivative(self, compartment: str) -> Any:
        """Inflows less outflows, in people per day."""
        flows = self._model.flows.values()
        inflow = sum(self[flow.name] for flow in flows if flow.target == compartment)
        return inflow - sum(self[flow.name] for flow in flows if flow.source == compartment)

    def _work_out(self, name: str) -> Any:
        model = self._model
        if name in model.flows:
            return self.of(model.flows[name].total)
        if name in model.definitions:
            return self.of(model.definitions[name])
        if name in model.observables:
            observable = model.observables[name]
            value = self.of(observable.expression)
            return value if observable.reporting is None else self.of(observable.reporting) * value
        formula = model.parameters[name].value
        assert formula is not None, f"{name} is an input, and must be given"
        return self.of(formula)
