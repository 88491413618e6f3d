"""Worker processes of our own, which end together with the programs that they started."""

import concurrent.futures as futures
import contextlib
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from mfosemo_jax._run import gpu
from mfosemo_jax._run.jobs import Job, Outcome, load, pack, timed_out

_POLL_SECONDS = 0.25


class Processes:
    """Fresh, unforked processes. Each is a pool of its own, so that a crash or a time-out costs one trial only."""

    def __init__(self, function: Any, size: int, timeout: float | None, setup: Callable[[], Any] | None = None) -> None:
        self._function, self._timeout, self._setup = pack(function), timeout, setup
        self._threads = futures.ThreadPoolExecutor(size, "mfosemo")
        self._idle: list[_Worker] = []
        self._started: set[_Worker] = set()
        self._lock = threading.Lock()
        self._closed = False
        self._environment = _environment()

    def submit(self, job: Job) -> "futures.Future[Outcome]":
        """Start a job as soon as a process is free."""
        return self._threads.submit(self._run, job)

    def close(self) -> None:
        """End every process, and whatever it started."""
        with self._lock:
            self._closed, started = True, list(self._started)
        for worker in started:
            self._kill(worker)
        self._threads.shutdown(cancel_futures=True)

    def _run(self, job: Job) -> Outcome:
        worker = self._take()
        try:
            worker.prepare(self._function)  # starting Python and importing the function are not timed
            running = worker.pool.submit(job)
            if not worker.wait(running, self._timeout or math.inf):
                self._kill(worker)
                return timed_out(self._timeout)
            outcome = running.result()
        except BaseException:
            self._kill(worker)
            raise
        with self._lock:
            self._idle.append(worker)
        return outcome

    def _take(self) -> "_Worker":
        while True:
            with self._lock:
                if self._closed:
                    raise futures.CancelledError
                if not self._idle:
                    self._started.add(worker := _Worker(self._environment, self._setup))
                    return worker
                worker = self._idle.pop()
            if not worker.has_died():  # a death between two trials is the fault of neither
                return worker
            self._kill(worker)

    def _kill(self, worker: "_Worker") -> None:
        with self._lock:
            if worker not in self._started:
                return
            self._started.remove(worker)
        worker.kill()


class _Worker:
    """One process, which leads a session of its own where the system has sessions."""

    def __init__(self, environment: dict[str, str], setup: Callable[[], Any] | None) -> None:
        from loky import ProcessPoolExecutor

        self.pool = ProcessPoolExecutor(1, initializer=_start, initargs=(os.getpid(),), env=environment)
        self._setup = setup
        self._pid = self.pool.submit(os.getpid)
        self._process: psutil.Process | None = None

    def prepare(self, function: bytes) -> None:
        """No code of the user's runs before the process is known, so that nothing it starts can be missed."""
        if self._process is None:
            self._process = psutil.Process(self._pid.result())
            loaded = self.pool.submit(_prepare, self._setup, function)
            self.wait(loaded, math.inf)
            loaded.result()

    def wait(self, running: "futures.Future[Any]", timeout: float) -> bool:
        """Whether a call ended in time."""
        deadline = time.monotonic() + timeout
        while not futures.wait([running], min(_POLL_SECONDS, max(0.0, deadline - time.monotonic()))).done:
            if self.has_died():  # the pool learns of it only once no program holds the worker's pipes
                self._end_programs()
            if time.monotonic() >= deadline:
                return False
        return True

    def has_died(self) -> bool:
        """Whether the process was there and is gone."""
        try:
            process = self._process
            return process is not None and (not process.is_running() or process.status() == psutil.STATUS_ZOMBIE)
        except psutil.NoSuchProcess:
            return True

    def kill(self) -> None:
        """End the process, its descendants, and the programs that they left in the background."""
        self.pool.shutdown(kill_workers=True)
        self._end_programs()

    def _end_programs(self) -> None:
        process = self._process
        # A session's number is not given to another process while the session has a member.
        if (
            process is not None
            and hasattr(os, "getsid")
            and (process.is_running() or not psutil.pid_exists(process.pid))
        ):
            _end_session(process.pid)


def _environment() -> dict[str, str]:
    # loky takes a worker that has grown by 300 MB for a leak and restarts it, but a simulator's mesh is no leak.
    environment = {"LOKY_MAX_MEMORY_LEAK_SIZE": os.environ.get("LOKY_MAX_MEMORY_LEAK_SIZE", "1e18"), **gpu.defaults()}
    if jax := sys.modules.get("jax"):  # a function written in JAX must compute in the same precision there as here
        environment["JAX_ENABLE_X64"] = str(int(jax.config.jax_enable_x64))
    return environment


def _start(parent: int) -> None:
    """Make a worker end, with the programs it started, when the run that wants its results is killed."""
    if hasattr(os, "setsid"):
        os.setsid()  # also keeps the terminal's Ctrl-C from turning into a failed trial

        def watch() -> None:
            while os.getppid() == parent:
                time.sleep(2 * _POLL_SECONDS)
            _end_session(os.getpid())

        threading.Thread(target=watch, daemon=True).start()


def _prepare(setup: Callable[[], Any] | None, function: bytes) -> None:
    if setup is not None:
        setup()
    load(function)


def _end_session(leader: int) -> None:
    """Kill a worker's process group, and those that programs such as `timeout` and `mpirun` formed in its session."""
    groups = set()
    for pid in psutil.pids():
        with contextlib.suppress(OSError):
            if pid and os.getsid(pid) == leader:
                groups.add(os.getpgid(pid))
    for group in [*groups - {leader}, leader]:  # the caller may be in the last
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)
