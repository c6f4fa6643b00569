"""Jobs on the workers of a Dask scheduler."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from nlpepi.errors import InputError, NlpepiError
from nlpepi.execution.backend import Jobs, Lost, Outcomes
from nlpepi.execution.progress import say, silenced
from nlpepi.execution.threads import one_thread

CONNECT_SECONDS = 10

# Neither MUMPS nor a cached compiled problem may be used by two of a worker's threads at once.
_solving = threading.Lock()


class Cluster:
    """A connection to a scheduler, which itself reruns the jobs of a worker that dies."""

    def __init__(self, address: str) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask, which is not installed.",
                'Install it with: python -m pip install "dask[distributed]"',
            ) from None
        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at '{address}': {error}",
                "Give the address that the scheduler printed, in the form tcp://HOST:PORT.",
            ) from None

    def run(self, function: Callable[..., Any], jobs: Jobs) -> Outcomes:
        from distributed import KilledWorker, as_completed

        if jobs and not self._client.nthreads():
            say(f"The scheduler at {self._address} has no workers yet. Waiting for them.")
        keys = {
            self._client.submit(_work, _Sealed(function, arguments), pure=False): key
            for key, arguments in jobs.items()
        }
        try:
            for future in as_completed(list(keys), loop=self._client.loop):
                try:
                    outcome = future.result()
                except KilledWorker:
                    outcome = Lost()
                except CancelledError:
                    raise NlpepiError(
                        f"The connection to the scheduler at {self._address} was lost.",
                        "Start the cluster again, and repeat the command to resume.",
                    ) from None
                yield keys.pop(future), outcome
                future.release()
        finally:
            for future in keys:
                future.release()

    def close(self) -> None:
        self._client.close()


class _Sealed:
    """A call that Dask passes on as it is. It would search tuples and dataclasses for tasks."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.function, self.arguments = function, arguments


def _work(call: _Sealed) -> Any:
    with _solving, one_thread(), silenced():
        return call.function(*call.arguments)
