"""R0(t) and Re(t) from the levels ``total`` and ``active``, by the first integrals of SIR.

Marinov, Marinova, Marinov and Shelby (2023), Viruses 15, 1352. Nothing is fitted: of the model,
only the population and a fixed reporting factor are used.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, model_validator

from nlpepi.data.series import Data
from nlpepi.errors import InputError
from nlpepi.estimators.method import Context, Method
from nlpepi.estimators.sir.data import SirData
from nlpepi.estimators.sir.windows import Form, Levels, Window, pairs, windows
from nlpepi.model.spec import Model
from nlpepi.results.region import RegionFit

if TYPE_CHECKING:
    from nlpepi.estimators.sir.program import SirProblem


class SirBvp(Method):
    """Re between each row and the one before: equation (23), form ``si``, or (27), form ``sr``.

    The two are the same number, because the population is constant.
    """

    name: ClassVar[str] = "sir-bvp"

    form: Form = "si"

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        reading = SirData.of(model, data, self.name)
        return reading.closed_form(list(pairs(reading.levels)), self.form)


class SirLsm(Method):
    """Re by least squares over the ``window`` days up to each row.

    Form ``si`` is equation (34), which regresses the removed on ln S. Form ``sr`` is (41), which
    regresses the other way and is never larger. ``weights`` has one number for each of the
    window's ``window + 1`` days, oldest first.
    """

    name: ClassVar[str] = "sir-lsm"

    form: Form = "si"
    window: Annotated[int, Field(ge=1, le=3650)] = 21
    weights: tuple[NonNegativeFloat, ...] | None = None

    @model_validator(mode="after")
    def _one_weight_a_day(self) -> Self:
        if self.weights is not None and len(self.weights) != self.window + 1:
            raise ValueError(
                f"A window of {self.window} days needs {self.window + 1} weights, oldest first, "
                f"and {len(self.weights)} were given"
            )
        if self.weights is not None and np.count_nonzero(self.weights) < 2:
            raise ValueError("At least two weights must be above zero")
        return self

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        reading, found = self._prepare(model, data)
        return reading.closed_form(found, self.form)

    def formulate(self, model: Model, data: Data) -> SirProblem:
        """The same least squares as a Pyomo program."""
        from nlpepi.estimators.sir.program import SirProblem

        return SirProblem(self, *self._prepare(model, data))

    def _prepare(self, model: Model, data: Data) -> tuple[SirData, list[Window]]:
        reading = SirData.of(model, data, self.name)
        found = self._windows(reading.levels)
        # Form sr over form si is the squared correlation of the regression.
        if loose := sum(0 < 2 * window.re("sr") < window.re("si") for window in found):
            warning = (
                f"In {loose} of {len(found)} windows, Re is poorly determined: form si gives over "
                "twice what form sr does. Counts that come in batches do this, and a longer window "
                "helps."
            )
            reading = replace(reading, warnings=(*reading.warnings, warning))
        return reading, found

    def _windows(self, levels: Levels) -> list[Window]:
        weights = np.ones(self.window + 1) if self.weights is None else np.array(self.weights)
        found = list(windows(levels, self.window, weights / weights.max()))
        if not found:
            raise InputError(
                f"The data span {np.ptp(levels.times):g} days, less than the window of "
                f"{self.window}.",
                "Shorten it with --option window=DAYS, or use sir-bvp.",
            )
        if all(len(window.weights) < 2 for window in found):
            raise InputError(
                f"No window of {self.window} days holds two rows.",
                "Lengthen it with --option window=DAYS, or use sir-bvp.",
            )
        return found
