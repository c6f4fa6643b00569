"""What a place that runs jobs must do, and the simplest one."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from nlpepi.execution.threads import one_thread

Jobs = Mapping[str, tuple[Any, ...]]
Outcomes = Generator[tuple[str, Any], None, None]


@dataclass(frozen=True)
class Lost:
    """The outcome of a job that took down every worker that tried it."""

    cause: str = "The worker process died each time that it ran this job, perhaps out of memory."


class Backend(Protocol):
    def run(self, function: Callable[..., Any], jobs: Jobs) -> Outcomes:
        """Each job's key and result as it finishes. Closing the generator abandons the rest."""

    def close(self) -> None:
        """Give up the workers."""


class Serial:
    """This process, one job after another."""

    def run(self, function: Callable[..., Any], jobs: Jobs) -> Outcomes:
        with one_thread():
            for key, arguments in jobs.items():
                yield key, function(*arguments)

    def close(self) -> None:
        pass
