"""One way to run many independent jobs."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Result = TypeVar("Result")


class Executor:
    """Runs jobs one after another in this process."""

    def map(
        self, function: Callable[..., Result], jobs: Mapping[str, tuple[Any, ...]], label: str = ""
    ) -> dict[str, Result]:
        """``function(*arguments)`` for each job, by key and in the order given."""
        return {key: function(*arguments) for key, arguments in jobs.items()}
