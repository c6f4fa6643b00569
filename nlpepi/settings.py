"""Options that are frozen and checked, and whose mistakes come with a remedy."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, ValidationError

from nlpepi.errors import InputError, suggest

ALIASES = {"random_walk_sd": "wander"}
"""Other names for options, with the name under which each is recorded."""


class Settings(BaseModel):
    """Frozen options, whose mistakes are reported as InputError.

    ``_remedies`` are for options with several forms, of which pydantic would name only the first,
    and for those of other methods that someone may look for here.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    name: ClassVar[str]
    _remedies: ClassVar[Mapping[str, str]] = {}

    def __init__(self, /, **options: Any) -> None:
        for alias, name in ALIASES.items():
            if alias in options and name in type(self).model_fields:
                options[name] = options.pop(alias)
        try:
            super().__init__(**options)
        except ValidationError as error:
            raise self._explain(error) from None

    @classmethod
    def _explain(cls, error: ValidationError) -> InputError:
        first = error.errors()[0]
        if isinstance(explained := first.get("ctx", {}).get("error"), InputError):
            return explained
        option = str(first["loc"][0]) if first["loc"] else ""
        if first["type"] == "extra_forbidden":
            cause = f"{cls.name} has no option '{option}'."
            return InputError(cause, cls._remedies.get(option) or suggest(option, cls.model_fields))
        message = cls._remedies.get(option, first["msg"])
        remedy = message.removeprefix("Value error, ").rstrip(".") + "."
        if not option:
            return InputError(f"The options of {cls.name} do not go together.", remedy)
        return InputError(f"{cls.name} cannot take {option}={first['input']!r}.", remedy)


def by_name(
    option: str, given: float | Mapping[str, Any] | None, names: Collection[str], what: str
) -> dict[str, Any]:
    """An option that is one value for all of the names, or a value for some of them."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(names, given)
    for name in sorted(given.keys() - set(names)):
        cause = f"{option} is given for '{name}', which is not {what}."
        raise InputError(cause, suggest(name, names))
    return dict(given)
