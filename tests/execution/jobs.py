"""Jobs for the tests, in a module that workers can import."""

import os
import time
from pathlib import Path

from nlpepi.errors import InputError


def square(x):
    return x * x


def process_id():
    return os.getpid()


def blas_threads():
    import numpy  # noqa: F401
    from threadpoolctl import threadpool_info

    return {library["num_threads"] for library in threadpool_info()}


def refuse(x):
    raise InputError(f"Cannot take {x}.", "Try another.", "file.csv")


def square_unless_fatal(x, folder, deaths):
    """Takes its worker down the first ``deaths`` times."""
    if len(list(Path(folder).iterdir())) < deaths:
        (Path(folder) / str(os.getpid())).touch()
        os._exit(1)
    return x * x


def square_when_released(x, folder):
    """Leaves its worker's id in the folder, and waits for the file 'go'."""
    (Path(folder) / f"{os.getpid()}.pid").touch()
    wait_until(lambda: (Path(folder) / "go").exists())
    return x * x


def waiting_workers(folder):
    return [int(path.stem) for path in Path(folder).glob("*.pid")]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
