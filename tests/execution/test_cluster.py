"""A real Dask scheduler and two worker processes, all on the loopback address."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from nlpepi.errors import InputError
from nlpepi.execution import cluster
from nlpepi.execution.executor import open_executor
from tests.execution import jobs

distributed = pytest.importorskip("distributed")

LOOPBACK = "127.0.0.1"


@pytest.fixture
def dask(tmp_path):
    """The scheduler's address, and the workers by their process ids."""
    with ExitStack() as stack:
        scheduler = distributed.LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
        )
        stack.enter_context(scheduler)
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--host", LOOPBACK, "--nthreads", "1", "--no-nanny", "--no-dashboard"]
        command += ["--dashboard-address", f"{LOOPBACK}:0", "--local-directory", str(tmp_path)]
        environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
        workers = {}
        for _ in range(2):
            worker = stack.enter_context(subprocess.Popen(command, env=environment))
            stack.callback(worker.kill)
            workers[worker.pid] = worker
        scheduler.wait_for_workers(2, timeout=120)
        yield scheduler.scheduler_address, workers


def test_a_run_survives_a_worker_that_is_killed_in_mid_job(dask, tmp_path):
    address, workers = dask

    def kill_one():
        try:
            jobs.wait_until(lambda: len(jobs.waiting_workers(tmp_path)) == 2)
            victim = workers[jobs.waiting_workers(tmp_path)[0]]
            victim.kill()
            victim.wait()
        finally:
            (tmp_path / "go").touch()

    work = {str(x): (x, tmp_path) for x in range(8)}
    with open_executor(scheduler=address) as executor, ThreadPoolExecutor() as thread:
        killing = thread.submit(kill_one)
        results = executor.map(jobs.square_when_released, work, "regions")
        killing.result()
        assert list(results.items()) == [(str(x), x * x) for x in range(8)]
        [survivor] = [pid for pid, worker in workers.items() if worker.poll() is None]
        assert executor.map(jobs.process_id, {"a": ()}) == {"a": survivor}
        with pytest.raises(InputError, match="Cannot take 1"):
            executor.map(jobs.refuse, {"a": (1,)})


def test_an_address_where_nothing_listens_is_bad_input(monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind((LOOPBACK, 0))
        address = f"tcp://{LOOPBACK}:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match="Cannot reach"), open_executor(scheduler=address):
            pass


def test_without_dask_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match="pip install"), open_executor(scheduler="unused"):
        pass
