"""A process that runs jobs one at a time, so that a crash costs one run and no more."""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import closing, suppress
from pathlib import Path

from delaypower.eval.records.jobs import Job, Outcome
from delaypower.train.agents.slot_counter import SlotCounter
from delaypower.train.benchmark.jobs import run_job

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
START = (
    "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "  # Ctrl-C is the caller's to handle
    "from delaypower.common.garbage import spare_the_collector; spare_the_collector(); "
    "from delaypower.train.benchmark.worker import serve; serve()"
)


class Worker:
    """Unlike multiprocessing it does not re-run the caller's script, and may start inside a Dask worker."""

    def __init__(self) -> None:
        search_path = os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path)
        variables = os.environ | ONE_THREAD | {"PYTHONPATH": search_path}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        # The process ends by being killed, so whichever of us outlives the other removes its files.
        self._scratch = tempfile.TemporaryDirectory(prefix="delaypower-worker-", ignore_cleanup_errors=True)
        command = [sys.executable, "-c", START, self._scratch.name]
        self._process = subprocess.Popen(command, env=variables, **pipes)  # type: ignore[call-overload]

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def run(self, job: Job) -> Outcome:
        try:
            pickle.dump(job, self._process.stdin)
            self._process.stdin.flush()
            outcome: Outcome = pickle.load(self._process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            status = self._process.wait()
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            return Outcome(f"the worker process died ({cause})")
        return outcome

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()
        self._scratch.cleanup()


def run_apart(job: Job) -> Outcome:
    with closing(Worker()) as worker:
        return worker.run(job)


def serve() -> None:
    """Jobs come on stdin and outcomes leave on stdout, so what a job prints is sent to stderr."""
    SlotCounter.scratch = scratch = sys.argv.pop()  # an agent may parse the arguments
    incoming, outgoing = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.SimpleQueue[Job] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(incoming))
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            os._exit(1)  # the caller is gone, and nobody would store the result

    threading.Thread(target=listen, daemon=True).start()
    while True:
        outcome = run_job(jobs.get())
        sys.stdout.flush()
        pickle.dump(outcome, outgoing)
        outgoing.flush()
