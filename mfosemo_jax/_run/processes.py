"""Worker processes of our own, and the guard which sees that a run's programs end when its process does."""

import concurrent.futures as futures
import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import psutil

from mfosemo_jax._external import ending
from mfosemo_jax._external.outcome import Outcome
from mfosemo_jax._run import gpu
from mfosemo_jax._run.jobs import Job, load, pack, timed_out

# The shell reads a line if the run ends well, and the end of the pipe if its process is gone.
_WATCH = 'trap "" HUP INT TERM; read -r line || exec "$@"'
_GRACE_AFTER_KILL = 1.0  # whoever sends KILL wants an end now
_pipes: set[int] = set()
_POLL_SECONDS = 0.25


class Guard:
    """A waiting shell, which ends every process with the run's `mark` if the run's process ends first."""

    def __init__(self, grace: float) -> None:
        self.grace, self.mark = grace, ending.new_mark()
        self._undo = contextlib.ExitStack()

    def start(self, end_programs: Callable[[], None] | None) -> None:
        """Begin to watch.

        Args:
            end_programs: Called on TERM and HUP before this process ends, so that its end means the programs' too.
                `None` if the user's function runs in this process. That may be in compiled code for hours, where no
                handler would run, so the shell does it all, and everything that this process starts gets the mark.
        """
        handled = end_programs is not None and self._handle_signals(end_programs)
        if os.name == "posix":
            self._watch(min(self.grace, _GRACE_AFTER_KILL) if handled else self.grace)
        if end_programs is None:
            os.environ[self.mark] = "1"
            self._undo.callback(os.environ.pop, self.mark, None)

    def stop(self) -> None:
        """Stop watching, and end nothing."""
        self._undo.close()

    def _handle_signals(self, end_programs: Callable[[], None]) -> bool:
        """A signal that is ignored, as under nohup, or that has the user's own handler, stays as it is."""
        if os.name != "posix" or threading.current_thread() is not threading.main_thread():
            return False
        numbers = [number for number in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(number) == signal.SIG_DFL]
        ours = os.getpid()

        def handle(number: int, _: Any) -> None:
            for each in numbers:  # a closing terminal sends HUP twice
                signal.signal(each, signal.SIG_IGN)
            try:
                if os.getpid() == ours:  # a forked child has this handler too
                    end_programs()
            finally:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
                os._exit(128 + number)  # a container's first process is deaf to its own signal

        for number in numbers:
            signal.signal(number, handle)
            self._undo.callback(signal.signal, number, signal.SIG_DFL)
        return signal.SIGTERM in numbers

    def _watch(self, grace: float) -> None:
        read, write = os.pipe()
        _pipes.add(write)
        with open(read, "rb") as pipe:
            command = ["/bin/sh", "-c", _WATCH, "sh", sys.executable, "-P", ending.__file__, self.mark, str(grace)]
            quiet = subprocess.DEVNULL
            shell = subprocess.Popen(command, stdin=pipe, stdout=quiet, stderr=quiet, start_new_session=True)
        self._undo.callback(_dismiss, shell, write)


def _dismiss(shell: "subprocess.Popen[bytes]", pipe: int) -> None:
    if pipe in _pipes:
        _pipes.remove(pipe)
        with contextlib.suppress(OSError):  # somebody has killed it
            os.write(pipe, b"\n")
        os.close(pipe)
        shell.wait()


def _close_in_child() -> None:
    """A forked child would hold the pipe open when its parent is gone."""
    while _pipes:
        os.close(_pipes.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)


class Processes:
    """Fresh, unforked processes. Each is a pool of its own, so that a crash or a time-out costs one trial only."""

    def __init__(
        self, function: Any, size: int, timeout: float | None, guard: Guard, setup: Callable[[], Any] | None = None
    ) -> None:
        self._function, self._timeout, self._setup, self._grace = pack(function), timeout, setup, guard.grace
        self._threads = futures.ThreadPoolExecutor(size, "mfosemo")
        self._idle: list[_Worker] = []
        self._started: set[_Worker] = set()
        self._lock = threading.Lock()
        self._closed = False
        self._environment = {**_environment(), guard.mark: "1"}

    def submit(self, job: Job) -> "futures.Future[Outcome]":
        """Start a job as soon as a process is free."""
        return self._threads.submit(self._run, job)

    def close(self) -> None:
        """End every process, and whatever it started."""
        with self._lock:
            self._closed, started = True, list(self._started)
        self._kill(*started)
        self._threads.shutdown(cancel_futures=True)

    def end_for_good(self) -> None:
        """End every process without waiting for any thread, because this process is about to end."""
        self._closed = True
        _end(list(self._started), self._grace)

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
                    self._started.add(worker := _Worker(self._environment, self._setup, self._grace))
                    return worker
                worker = self._idle.pop()
            if not worker.has_died():  # a death between two trials is the fault of neither
                return worker
            self._kill(worker)

    def _kill(self, *workers: "_Worker") -> None:
        with self._lock:
            mine = [worker for worker in workers if worker in self._started]
            self._started.difference_update(mine)
        try:
            _end(mine, self._grace)
        finally:
            for worker in mine:
                worker.pool.shutdown(kill_workers=True)


class _Worker:
    """One process, which leads a session of its own where the system has sessions."""

    def __init__(self, environment: dict[str, str], setup: Callable[[], Any] | None, grace: float) -> None:
        from loky import ProcessPoolExecutor

        self.mark, self._setup, self._grace = ending.new_mark(), setup, grace
        self.pool = ProcessPoolExecutor(1, initializer=_start, env={**environment, self.mark: "1"})
        self._pid = self.pool.submit(os.getpid)
        self.process: psutil.Process | None = None

    def prepare(self, function: bytes) -> None:
        """No code of the user's runs before the process is known, so that nothing it starts can be missed."""
        if self.process is None:
            self.process = psutil.Process(self._pid.result())
            loaded = self.pool.submit(_prepare, self._setup, function)
            self.wait(loaded, math.inf)
            loaded.result()

    def wait(self, running: "futures.Future[Any]", timeout: float) -> bool:
        """Whether a call ended in time."""
        deadline = time.monotonic() + timeout
        while not futures.wait([running], min(_POLL_SECONDS, max(0.0, deadline - time.monotonic()))).done:
            if self.process and self.has_died():  # the pool learns of it only once no program holds the worker's pipes
                ending.end([self.mark], self._grace, [self.process.pid])
            if time.monotonic() >= deadline:
                return False
        return True

    def has_died(self) -> bool:
        """Whether the process was there and is gone."""
        return self.process is not None and not ending.is_alive(self.process)


def _end(workers: list[_Worker], grace: float) -> None:
    """End the programs of some workers, and then the workers."""
    known = [worker.process for worker in workers if worker.process is not None]
    # A session's number is not given to another process while the session has a member.
    sessions = [process.pid for process in known if process.is_running() or not psutil.pid_exists(process.pid)]
    marks = [worker.mark for worker in workers]
    # A worker that is only stopped starts nothing new, and still holds the pipes that a wrapper writes to.
    for process in known:
        with contextlib.suppress(psutil.Error):
            process.suspend()
    ending.end(marks, grace, sessions, spare=sessions)
    ending.end(marks, grace, sessions)


def _environment() -> dict[str, str]:
    # loky takes a worker that has grown by 300 MB for a leak and restarts it, but a simulator's mesh is no leak.
    environment = {"LOKY_MAX_MEMORY_LEAK_SIZE": os.environ.get("LOKY_MAX_MEMORY_LEAK_SIZE", "1e18"), **gpu.defaults()}
    if jax := sys.modules.get("jax"):  # a function written in JAX must compute in the same precision there as here
        environment["JAX_ENABLE_X64"] = str(int(jax.config.jax_enable_x64))
    return environment


def _start() -> None:
    """A session of its own keeps the terminal's Ctrl-C from turning into a failed trial."""
    if hasattr(os, "setsid"):
        os.setsid()


def _prepare(setup: Callable[[], Any] | None, function: bytes) -> None:
    if setup is not None:
        setup()
    load(function)
