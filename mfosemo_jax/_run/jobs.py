"""One call of a user's function, in a form that can travel to any worker, and its time-out on an executor."""

import concurrent.futures as futures
import contextlib
import functools
import logging
import os
import queue
import threading
import time
import traceback
import uuid
from typing import Any

import numpy as np

from mfosemo_jax._external.outcome import Outcome, TransientError
from mfosemo_jax._problem.resuming import split_passed

logger = logging.getLogger("mfosemo_jax")
# A call finds its clock here if it runs in the process that submitted it.
_clocks: dict[tuple[int, str], threading.Timer] = {}
_worker = threading.local()


class Job:
    """The evaluation of one trial, with any `key`, `args` and `earlier`. It can be pickled even for a lambda."""

    def __init__(self, function: Any, /, *arguments: Any, **named: Any) -> None:
        self._function, self._arguments, self._named = function, arguments, named

    def __call__(self) -> Outcome:
        start = time.perf_counter()
        return self._evaluate()._replace(seconds=time.perf_counter() - start)

    def _evaluate(self) -> Outcome:
        try:
            value = self._function(*self._arguments, **with_typed_key(self._named))
            if isinstance(value, Outcome):
                return value
            value, passed = split_passed(value) if "earlier" in self._named else (value, None)
            # A JAX array is still being computed when it is returned, and may yet raise.
            return Outcome(np.asarray(value) if hasattr(value, "block_until_ready") else value, passed=passed)
        except TransientError as error:
            return Outcome(error=str(error) or type(error).__name__, retry=True)
        except (Exception, SystemExit) as error:
            gone = isinstance(error, FileNotFoundError) and self._named.get("earlier") is not None
            return Outcome(error=explain(error), gone=gone)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (pack(self._function), pack((self._arguments, self._named)))


def with_typed_key(named: dict[str, Any]) -> dict[str, Any]:
    """A key travels as its words, so that only a stochastic problem loads JAX in a worker."""
    if "key" not in named:
        return named
    import jax

    return named | {"key": jax.random.wrap_key_data(named["key"], impl="threefry2x32")}


def explain(error: BaseException) -> str:
    """An exception as the message of a failed trial."""
    text = f"{type(error).__name__}: {error}\n\n{''.join(traceback.format_exception(error))}"
    if stderr := getattr(error, "stderr", None):  # a program that was run has usually said what went wrong
        text += f"\nStandard error:\n{stderr.decode(errors='replace') if isinstance(stderr, bytes) else stderr}"
    return text.rstrip()


def timed_out(timeout: float | None) -> Outcome:
    """The outcome of an evaluation that took too long."""
    return Outcome(error=f"TimeoutError: the evaluation timed out after {timeout:g} s.", seconds=timeout)


def check_portable(name: str, value: Any) -> None:
    """Refuse a function, or its arguments, that cannot be sent to another process."""
    try:
        pack(value)
    except Exception as error:
        raise TypeError(
            f"{name} cannot be sent to another process ({error}). Open files and connections inside evaluate, "
            "or give a ThreadPoolExecutor as executor."
        ) from None


def pack(value: Any) -> bytes:
    """Pickle a value, with the code of functions that cannot be imported."""
    import cloudpickle

    return cloudpickle.dumps(value)


@functools.lru_cache(maxsize=4)
def load(packed: bytes) -> Any:
    """A worker keeps one copy of a function, and with it whatever it has loaded or JAX has compiled for it."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _unpack(function: bytes, arguments: bytes) -> Job:
    import cloudpickle

    given, named = cloudpickle.loads(arguments)
    return Job(load(function), *given, **named)


class TimedCall:
    """A job on an executor, whose `future` ends at the time-out at the latest.

    The clock starts with the call, so time in a queue does not count. An executor cannot stop a call, so one that has
    timed out keeps its worker until it returns: the size of a pool is often the number of licences.
    """

    def __init__(self, executor: Any, job: Job, timeout: float, trial_id: int) -> None:
        self._executor, self._job, self._timeout, self._trial_id = executor, job, timeout, trial_id
        self.future: futures.Future[Outcome] = futures.Future()
        self._submit()
        self.future.add_done_callback(lambda future: future.cancelled() and self._call.cancel())

    def _submit(self) -> None:
        key = (os.getpid(), uuid.uuid4().hex)
        _clocks[key] = threading.Timer(self._timeout, self._expire)
        _clocks[key].daemon = True
        try:
            self._call = self._executor.submit(evaluate_in_time, self._job, self._timeout, key[1])
        except BaseException:
            del _clocks[key]
            raise
        self._call.add_done_callback(lambda call: self._end(call, key))

    def _end(self, call: "futures.Future[Any]", key: tuple[int, str]) -> None:
        _clocks.pop(key).cancel()
        with contextlib.suppress(futures.InvalidStateError):
            if call.cancelled():
                self.future.cancel()
            elif error := call.exception():
                self.future.set_exception(error)
            elif call.result() is None:
                threading.Thread(target=self._resubmit, daemon=True).start()  # an executor's own thread may not submit
            elif call.result().error == timed_out(self._timeout).error:
                self._expire()
            else:
                self.future.set_result(call.result())

    def _resubmit(self) -> None:
        try:
            if not self.future.done():
                self._submit()
        except Exception:
            self.future.cancel()

    def _expire(self) -> None:
        with contextlib.suppress(futures.InvalidStateError):
            self.future.set_result(timed_out(self._timeout))
            logger.warning(
                "Trial %d timed out, but an executor cannot stop a call, so its worker does nothing else until the "
                "call returns. To have such calls killed, give workers= and no executor.",
                self._trial_id,
            )


def evaluate_in_time(job: Job, timeout: float, token: str) -> Outcome | None:
    """Run a job on a worker. `None` asks for another, since this one is busy with a call that has timed out."""
    if clock := _clocks.get((os.getpid(), token)):
        clock.start()
        try:
            return job()
        finally:
            clock.cancel()
    # Another process can report a time-out only by returning, so the call needs a thread of its own.
    if overdue := getattr(_worker, "overdue", None):
        overdue.join(1.0)
        if overdue.is_alive():
            return None
    outcomes: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    thread = threading.Thread(target=lambda: outcomes.put(job()), name=f"evaluation-{token}", daemon=True)
    thread.start()
    try:
        return outcomes.get(timeout=timeout)
    except queue.Empty:
        _worker.overdue = thread
        return timed_out(timeout)
