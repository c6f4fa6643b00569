"""Jobs in local worker processes.

loky starts them without importing the caller's script again, so a script needs no main guard and
a notebook works. Each worker is a pool of its own: a pool breaks whole when a process dies, and
this way a death costs one job and says which.
"""

import os
import signal
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from typing import Any

from loky import BrokenProcessPool, ProcessPoolExecutor
from loky.process_executor import TerminatedWorkerError

from nlpepi.execution.backend import Jobs, Lost, Outcomes, Serial
from nlpepi.execution.progress import silenced
from nlpepi.execution.threads import ONE_THREAD

ATTEMPTS = 3
IDLE_SECONDS = 300

# Workers outlive a run, with their imports and their compiled problems, until they idle too long.
_idle: list[ProcessPoolExecutor] = []


class Processes:
    """Up to ``workers`` processes, started when there is a job for them."""

    def __init__(self, workers: int) -> None:
        self._workers = workers

    def run(self, function: Callable[..., Any], jobs: Jobs) -> Outcomes:
        waiting, deaths = deque(jobs), Counter[str]()
        running: dict[Future[Any], tuple[str, ProcessPoolExecutor]] = {}
        if len(jobs) == 1:
            yield from Serial().run(function, jobs)
            return
        try:
            while waiting or running:
                while waiting and len(running) < self._workers:
                    key = waiting.popleft()
                    future, worker = _submit(function, jobs[key])
                    running[future] = key, worker
                # Windows cannot interrupt a wait that has no timeout.
                for future in wait(running, timeout=0.5, return_when=FIRST_COMPLETED).done:
                    key, worker = running.pop(future)
                    if not isinstance(future.exception(), TerminatedWorkerError):
                        _idle.append(worker)
                        yield key, future.result()
                        continue
                    worker.shutdown()
                    deaths[key] += 1
                    if deaths[key] < ATTEMPTS:
                        waiting.append(key)
                    else:
                        yield key, Lost()
        finally:
            for _, worker in running.values():
                worker.shutdown(kill_workers=True)

    def close(self) -> None:
        pass


def _submit(
    function: Callable[..., Any], arguments: tuple[Any, ...]
) -> tuple[Future[Any], ProcessPoolExecutor]:
    while True:
        worker = _idle.pop() if _idle else _new_worker()
        try:
            with _interrupt_deferred():
                return worker.submit(_work, function, arguments), worker
        except BrokenProcessPool:  # It died while idle.
            worker.shutdown()


def _new_worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        1, timeout=IDLE_SECONDS, env=ONE_THREAD, initializer=_prepare, initargs=(os.getpid(),)
    )


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """A process started inside inherits the block, so Ctrl-C cannot catch it in its imports."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare(parent: int) -> None:
    """Ctrl-C is the parent's to handle, and a worker must not outlast a parent that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_exit_when_orphaned, args=(parent,), daemon=True).start()


def _exit_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _work(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with silenced():
        return function(*arguments)
