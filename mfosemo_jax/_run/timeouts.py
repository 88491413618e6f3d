"""Time-outs on the user's executor, which cannot stop a call.

The clock starts with the call, so time in a queue does not count. A call that has timed out keeps its worker until it
returns, because the size of a pool is often the number of licences.
"""

import concurrent.futures as futures
import contextlib
import logging
import os
import queue
import threading
import uuid
from typing import Any

from mfosemo_jax._external.outcome import Outcome
from mfosemo_jax._run.jobs import Job, timed_out

logger = logging.getLogger("mfosemo_jax")

# A call finds its clock here if it runs in the process that submitted it.
_clocks: dict[tuple[int, str], threading.Timer] = {}
_worker = threading.local()


class TimedCall:
    """A job on an executor, whose `future` ends at the time-out at the latest."""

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
