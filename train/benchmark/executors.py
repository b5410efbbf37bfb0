"""Where jobs run: in local processes, or on a Dask cluster. Both yield outcomes as they finish."""

import os
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from delaypower.common.errors import InputError
from delaypower.common.extras import require
from delaypower.eval.records.jobs import Job, Outcome
from delaypower.train.benchmark.worker import Worker, run_apart

CONNECT_SECONDS = 10

Finished = Generator[tuple[Job, Outcome], None, None]


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_locally(jobs: Sequence[Job], count: int) -> Finished:
    workers: dict[int, Worker] = {}
    lock, closed = threading.Lock(), threading.Event()

    def run(job: Job) -> Outcome:
        thread = threading.get_ident()
        with lock:
            if closed.is_set():
                return Outcome("stopped")
            if thread in workers and not workers[thread].alive:
                workers.pop(thread).close()
            if thread not in workers:
                workers[thread] = Worker()
        return workers[thread].run(job)

    with ThreadPoolExecutor(count) as threads:
        try:
            futures = {threads.submit(run, job): job for job in jobs}
            for future in as_completed(futures):
                yield futures[future], future.result()
        finally:
            with lock:
                closed.set()
            for worker in workers.values():
                worker.close()


def run_on_cluster(jobs: Sequence[Job], address: str) -> Finished:
    """If a whole Dask worker is lost, Dask first tries its job on another."""
    require("cluster", "scheduler")
    import distributed

    try:
        client: Any = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        futures = {client.submit(run_apart, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:  # whatever the cluster lost or raised
                outcome = Outcome(f"{type(error).__name__}: {error}")
            yield futures[future], outcome
