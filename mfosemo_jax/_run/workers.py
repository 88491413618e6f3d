"""Where evaluations run: in this process, in processes of our own, or on the user's executor."""

import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import uuid
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from mfosemo_jax import _checks
from mfosemo_jax._external import ending
from mfosemo_jax._external.outcome import Outcome
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._problem.problem import keywords
from mfosemo_jax._run.jobs import Job, TimedCall, check_portable
from mfosemo_jax._run.processes import Guard, Processes
from mfosemo_jax._trials.trial import Trial


class Workers:
    """Runs jobs, up to `size` at a time. No program that they start outlives a `with` block or a killed process."""

    def __init__(
        self,
        function: Callable[..., Any],
        executor: Any,
        workers: int | None,
        timeout: float | None,
        args: Any = None,
        grace: float = ending.GRACE,
    ) -> None:
        self._executor = _check_executor(executor)
        self.size = _size(executor) if workers is None else _checks.integer("workers", workers, 1)
        self._guard, self.closing = Guard(grace), False
        if isinstance(function, Simulator):  # it ends its own programs in time, wherever it runs
            function = dataclasses.replace(function, timeout=timeout, grace=grace, mark=self._guard.mark)
            timeout = None
        self.function: Any = function
        self._timeout, self._args = timeout, keywords(False, None, args)
        self._processes: Processes | None = None
        is_pool = isinstance(executor, futures.ProcessPoolExecutor)
        if is_pool or (executor is None and (self.size > 1 or timeout is not None)):
            check_portable("evaluate", function)
            check_portable("args", args)
            if not is_pool:
                self._processes = Processes(function, self.size, timeout, self._guard)
            elif executor._mp_context.get_start_method() == "fork":
                self._replace_pool("forks, which can deadlock JAX")

    def __enter__(self) -> "Workers":
        apart = self._processes is not None or isinstance(self.function, Simulator)
        self._guard.start(self._on_signal if apart else None)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        try:
            self.close(interrupted=kind is not None and not issubclass(kind, Exception))
        finally:
            self._guard.stop()

    def serve(self, owner: str, others: bool) -> None:
        """Let a problem file's programs work for the study with this mark, which `others` may be running too."""
        if isinstance(self.function, Simulator):
            self.function = dataclasses.replace(self.function, owner=owner, apart=others or self.size > 1)

    def submit(self, trial: Trial, study: Path | None, named: Mapping[str, Any] = {}) -> "futures.Future[Outcome]":
        """Start one evaluation, with these keywords too. With no executor and one worker, it has ended on return."""
        call = (self.function.evaluate, trial.id, study) if isinstance(self.function, Simulator) else (self.function,)
        job = Job(*call, trial.x.copy(), trial.fidelity.copy(), **named, **self._args)
        if self._processes is not None:
            return self._processes.submit(job)
        if self._executor is None:
            future: futures.Future[Outcome] = futures.Future()
            future.set_result(job())
            return future
        try:
            if self._timeout is not None:
                return TimedCall(self._executor, job, self._timeout, trial.id).future
            return self._executor.submit(evaluate_trial, job, uuid.uuid4().hex)
        except futures.BrokenExecutor:
            if not isinstance(self._executor, futures.ProcessPoolExecutor):
                raise
            self._replace_pool("lost a worker and cannot be used again")
            return self.submit(trial, study, named)

    def own_fault(self, error: BaseException) -> str | None:
        """Why an evaluation was lost, if the cause lies with the workers and says nothing about its design."""
        client, worker = getattr(self._executor, "_client", None), getattr(error, "last_worker", None)
        if client is None or worker is None:  # it is not Dask's KilledWorker
            return None
        for _, event in client.get_events("scheduler"):
            if event.get("action") == "worker-ttl-timed-out" and worker.address in event["workers"]:
                return (
                    f"Dask ended its worker, which sent no heartbeat for {event['ttl']:g} s. Compiled code that holds "
                    "Python's global lock does that. Start the scheduler with distributed.scheduler.worker-ttl "
                    "longer or None, or run the simulator as a subprocess."
                )
        return None

    def close(self, *, interrupted: bool = False) -> None:
        """End the processes that were started here.

        The user's executor stays open. So does what a function in this process has started, such as a server that it
        will use again, unless it was interrupted.
        """
        self.closing = True
        if self._processes is not None:
            self._processes.close()
        elif isinstance(self.function, Simulator) or (interrupted and self._executor is None):
            ending.end([self._guard.mark], self._guard.grace)

    def _on_signal(self) -> None:
        """This interrupts the main thread anywhere, so it takes none of our locks."""
        self.closing = True
        if self._processes is not None:
            self._processes.end_for_good()
        else:
            ending.end([self._guard.mark], self._guard.grace)

    def _replace_pool(self, reason: str) -> None:
        warnings.warn(
            f"This ProcessPoolExecutor {reason}, so the run uses fresh processes instead. "
            "To get those directly, give workers= and no executor.",
            RuntimeWarning,
            stacklevel=4,
        )
        pool = self._executor
        setup = functools.partial(pool._initializer, *pool._initargs) if pool._initializer else None
        self._processes = Processes(self.function, min(self.size, pool._max_workers), self._timeout, self._guard, setup)


def evaluate_trial(job: Job, token: str) -> Outcome:
    """Dask takes calls with equal arguments for one call, so each gets a token of its own."""
    return job()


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
