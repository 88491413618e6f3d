"""Where evaluations run: in this process, in processes of our own, or on the user's executor."""

import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import os
import queue
import signal
import sys
import threading
import time
import traceback
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from mfosemo_jax import _checks
from mfosemo_jax._campaign.trial import Trial


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a function returned, or why it did not: one line, then the traceback."""

    value: Any = None
    error: str = ""


class Job:
    """One call of a user's function. It can be sent to any worker, even if the function is a lambda.

    A simulator that needs to know which trial it serves has a method `for_trial(id, study_path)`, which returns the
    function to call. The path is `None` for a run without a file.
    """

    def __init__(self, function: Any, trial_id: int, study: Path | None, x: Any, fidelity: Any) -> None:
        self._function, self._arguments = function, (trial_id, study, x, fidelity)

    def __call__(self) -> Outcome:
        function, (trial_id, study, x, fidelity) = self._function, self._arguments
        try:
            value = (function.for_trial(trial_id, study) if hasattr(type(function), "for_trial") else function)(
                x, fidelity
            )
            # A JAX array is still being computed when it is returned, and may yet raise.
            return Outcome(np.asarray(value) if hasattr(value, "block_until_ready") else value)
        except (Exception, SystemExit) as error:
            return Outcome(error=explain(error))

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (_pack(self._function), _pack(self._arguments))


def explain(error: BaseException) -> str:
    """An exception as the message of a failed trial."""
    text = f"{type(error).__name__}: {error}\n\n{''.join(traceback.format_exception(error))}"
    if stderr := getattr(error, "stderr", None):  # a program that was run has usually said what went wrong
        text += f"\nStandard error:\n{stderr.decode(errors='replace') if isinstance(stderr, bytes) else stderr}"
    return text.rstrip()


class Workers:
    """Runs jobs, up to `size` at a time."""

    def __init__(self, function: Callable[..., Any], executor: Any, workers: int | None, timeout: float | None) -> None:
        self._executor = _check_executor(executor)
        self.size = _size(executor) if workers is None else _checks.integer("workers", workers, 1)
        self._function, self._timeout = function, timeout
        self._processes: _Processes | None = None
        is_pool = isinstance(executor, futures.ProcessPoolExecutor)
        if is_pool or (executor is None and (self.size > 1 or timeout is not None)):
            _check_portable(function)
            if not is_pool:
                self._processes = _Processes(function, self.size, timeout)
            elif executor._mp_context.get_start_method() == "fork":
                self._replace_pool("forks, which can deadlock JAX")

    def submit(self, trial: Trial, study: Path | None) -> "futures.Future[Outcome]":
        """Start one evaluation. With no executor and one worker, it has ended when this returns."""
        job = Job(self._function, trial.id, study, trial.x.copy(), trial.fidelity.copy())
        if self._processes is not None:
            return self._processes.submit(job)
        if self._executor is None:
            future: futures.Future[Outcome] = futures.Future()
            future.set_result(job())
            return future
        try:
            # Dask takes calls with equal arguments for one call, so each gets an argument of its own.
            return self._executor.submit(evaluate_trial, job, self._timeout, uuid.uuid4().hex)
        except futures.BrokenExecutor:
            if not isinstance(self._executor, futures.ProcessPoolExecutor):
                raise
            self._replace_pool("lost a worker and cannot be used again")
            return self.submit(trial, study)

    def close(self) -> None:
        """End the processes that were started here. The user's executor stays open."""
        if self._processes is not None:
            self._processes.close()

    def _replace_pool(self, reason: str) -> None:
        warnings.warn(
            f"This ProcessPoolExecutor {reason}, so the run uses fresh processes instead. "
            "To get those directly, give workers= and no executor.",
            RuntimeWarning,
            stacklevel=4,
        )
        pool = self._executor
        setup = functools.partial(pool._initializer, *pool._initargs) if pool._initializer else None
        self._processes = _Processes(self._function, min(self.size, pool._max_workers), self._timeout, setup)


def evaluate_trial(job: Job, timeout: float | None, token: str) -> Outcome:
    """Run a job on the user's executor. Its clock starts here, so that time in a queue does not count."""
    if timeout is None:
        return job()
    outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    threading.Thread(target=lambda: outcomes.put(job()), name=f"evaluation-{token}", daemon=True).start()
    try:
        return outcomes.get(timeout=timeout)
    except queue.Empty:
        return _timed_out(timeout)


class _Processes:
    """Fresh, unforked processes. Each is a pool of its own, so that a crash or a time-out costs one trial only."""

    def __init__(self, function: Any, size: int, timeout: float | None, setup: Callable[[], Any] | None = None) -> None:
        self._function, self._timeout, self._setup = _pack(function), timeout, setup
        self._threads = futures.ThreadPoolExecutor(size, "mfosemo")
        self._idle: list[Any] = []
        self._started: set[Any] = set()
        self._lock = threading.Lock()
        self._closed = False
        # A function written in JAX must compute in the same precision there as here.
        jax = sys.modules.get("jax")
        self._environment = {"JAX_ENABLE_X64": str(int(jax.config.jax_enable_x64))} if jax else {}

    def submit(self, job: Job) -> "futures.Future[Outcome]":
        return self._threads.submit(self._run, job)

    def close(self) -> None:
        with self._lock:
            self._closed, started = True, list(self._started)
        for pool in started:
            self._kill(pool)
        self._threads.shutdown(cancel_futures=True)

    def _run(self, job: Job) -> Outcome:
        from loky import ProcessPoolExecutor

        with self._lock:
            if self._closed:
                raise futures.CancelledError
            if not self._idle:
                arguments = (os.getpid(), self._setup)
                self._idle.append(ProcessPoolExecutor(1, initializer=_start, initargs=arguments, env=self._environment))
            self._started.add(pool := self._idle.pop())
            loaded = pool.submit(_preload, self._function)
        try:
            loaded.result()  # starting Python and importing the function do not count against the time-out
            running = pool.submit(job)
            if not futures.wait([running], self._timeout).done:
                self._kill(pool)
                return _timed_out(self._timeout)
            outcome = running.result()
        except BaseException:
            self._kill(pool)
            raise
        with self._lock:
            self._idle.append(pool)
        return outcome

    def _kill(self, pool: Any) -> None:
        with self._lock:
            if pool not in self._started:
                return
            self._started.remove(pool)
        pool.shutdown(kill_workers=True)


def _start(parent: int, setup: Callable[[], Any] | None) -> None:
    """Make a worker end, with the programs it started, when the run that wants its results is killed."""
    if hasattr(os, "setsid"):
        os.setsid()  # also keeps the terminal's Ctrl-C from turning into a failed trial

        def watch() -> None:
            while os.getppid() == parent:
                time.sleep(0.5)
            os.killpg(0, signal.SIGKILL)

        threading.Thread(target=watch, daemon=True).start()
    if setup is not None:
        setup()


def _timed_out(timeout: float | None) -> Outcome:
    return Outcome(error=f"TimeoutError: the evaluation timed out after {timeout:g} s.")


def _pack(value: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


@functools.lru_cache(maxsize=4)
def _load(packed: bytes) -> Any:
    """A worker keeps one copy of a function, and with it whatever JAX has compiled for it."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _preload(packed: bytes) -> None:
    _load(packed)


def _unpack(function: bytes, arguments: bytes) -> Job:
    import cloudpickle

    return Job(_load(function), *cloudpickle.loads(arguments))


def _check_portable(function: Callable[..., Any]) -> None:
    try:
        _pack(function)
    except Exception as error:
        raise TypeError(
            f"evaluate cannot be sent to another process ({error}). Open files and connections inside it, "
            "or give a ThreadPoolExecutor as executor."
        ) from None


def _check_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r:.80}.")
    return executor


def _size(executor: Any) -> int:
    if executor is None:
        return 1
    with contextlib.suppress(AttributeError):
        return executor._max_workers
    raise ValueError("This executor does not say how many workers it has. Give workers=, the evaluations in flight.")
