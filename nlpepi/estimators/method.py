"""What every method is: frozen, checked settings that know how to estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from nlpepi.data.series import Data
from nlpepi.errors import InputError, suggest
from nlpepi.execution.executor import Executor
from nlpepi.model.spec import Model
from nlpepi.results.region import RegionFit


@dataclass(frozen=True)
class Context:
    """Where a method takes its random draws and runs its independent jobs."""

    seed: tuple[int, ...] = (0,)
    executor: Executor = field(default_factory=Executor)

    def rng(self, *job: int) -> np.random.Generator:
        """The stream of one job: the same on any worker, and in any order."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=job))


class Settings(BaseModel):
    """Frozen options, whose mistakes are reported as InputError.

    ``_remedies`` are for options with several forms, of which pydantic would name only the first.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    name: ClassVar[str]
    _remedies: ClassVar[Mapping[str, str]] = {}

    def __init__(self, /, **options: Any) -> None:
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise self._explain(error) from None

    @classmethod
    def _explain(cls, error: ValidationError) -> InputError:
        first = error.errors()[0]
        option = str(first["loc"][0]) if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            cause = f"{cls.name} has no option '{option}'."
            return InputError(cause, suggest(option, cls.model_fields))
        message = cls._remedies.get(option, first["msg"])
        remedy = message.removeprefix("Value error, ").rstrip(".") + "."
        if not option:
            return InputError(f"The options of {cls.name} do not go together.", remedy)
        return InputError(f"{cls.name} cannot take {option}={first['input']!r}.", remedy)


class Method(Settings):
    """The settings of an estimator. ``name`` is its name on the command line."""

    def estimate(self, model: Model, data: Data, context: Context) -> RegionFit:
        """Fit one region. Raises InputError, or SolveError if there is no answer."""
        raise NotImplementedError
