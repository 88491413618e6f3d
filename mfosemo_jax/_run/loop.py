"""The loop of a run: ask, evaluate, try again, record."""

import contextlib
import dataclasses
import functools
import logging
import math
import queue
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from mfosemo_jax import _ranking
from mfosemo_jax._external.outcome import Outcome
from mfosemo_jax._problem.problem import keywords
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._progress import show_spent
from mfosemo_jax._results import findings
from mfosemo_jax._results.result import Result
from mfosemo_jax._run.jobs import explain
from mfosemo_jax._run.workers import Workers
from mfosemo_jax._status import Status
from mfosemo_jax._study import runners
from mfosemo_jax._study.api import Study
from mfosemo_jax._study.log import TrialLog
from mfosemo_jax._trials import outcomes, values, wording
from mfosemo_jax._trials.trial import Trial

FIRST_WAIT, LONGEST_WAIT = 1.0, 600.0
_RETRY_SECONDS = (0.05, 0.25, 1.0)
logger = logging.getLogger("mfosemo_jax")


class Retries:
    """Each failed attempt at a trial doubles its wait.

    Attributes:
        waiting: Each trial by its id, with the time at which it is due.
        attempts: How many attempts at each trial have failed since an evaluation last ended in another way.
    """

    def __init__(self) -> None:
        self.waiting: dict[int, tuple[float, Trial]] = {}
        self.attempts: Counter[int] = Counter()

    @staticmethod
    def wait(attempts: int) -> float:
        """The seconds to wait after this many attempts."""
        return min(FIRST_WAIT * 2.0 ** min(attempts - 1, 64), LONGEST_WAIT)

    def add(self, trial: Trial) -> None:
        """Count a failed attempt, and let the trial wait."""
        self.attempts[trial.id] += 1
        self.waiting[trial.id] = (time.monotonic() + self.wait(self.attempts[trial.id]), trial)

    def succeeded(self) -> None:
        """An evaluation got through, so the outage may be over, or a licence free. No trial waits long for that."""
        self.attempts.clear()
        soon = time.monotonic() + FIRST_WAIT
        self.waiting = {trial_id: (min(due, soon), trial) for trial_id, (due, trial) in self.waiting.items()}

    def due(self) -> Trial | None:
        """Take a trial whose wait is over."""
        over = [trial_id for trial_id, (due, _) in self.waiting.items() if due <= time.monotonic()]
        return self.waiting.pop(min(over))[1] if over else None

    def seconds_left(self) -> float:
        """Until the next trial is due."""
        return max(0.0, min((due for due, _ in self.waiting.values()), default=math.inf) - time.monotonic())


class Recorder:
    """The results of one run that its study does not hold yet."""

    def __init__(self, log: TrialLog, runner: str) -> None:
        self._log, self._runner = log, runner
        self._unsaved: dict[int, tuple[Trial, Path | None]] = {}
        self._saved: set[int] = set()
        self._lock = threading.Lock()

    def keep(self, told: Trial) -> None:
        """Put a result in a file of its own. Any thread may call this, and it waits for no lock on the study."""
        study = self._log.store.path
        with self._lock:
            if told.id not in self._saved and told.id not in self._unsaved:
                path = None if study is None else runners.keep_result(study, self._runner, told)
                self._unsaved[told.id] = told, path

    def save(self, told: Trial, *, retry: bool = True) -> Trial:
        """Write a result to the study, and return the trial that holds it."""
        self.keep(told)
        for pause in (*_RETRY_SECONDS, None) if retry else (None,):
            try:
                recorded = self._log.record(told)
                break
            except OSError as error:
                if pause is None or isinstance(error, TimeoutError):
                    raise
                time.sleep(pause)
        with self._lock:
            self._saved.add(told.id)
            _, path = self._unsaved.pop(told.id, (told, None))
        if path is not None:
            runners.discard_result(path)
        return recorded

    def unsaved(self) -> list[Trial]:
        """The results that the study lacks."""
        with self._lock:
            return [told for told, _ in self._unsaved.values()]

    def notes(self) -> list[str]:
        """A line for each result that the study lacks: its values, and where they are."""
        with self._lock:
            unsaved = list(self._unsaved.values())
        lines = []
        for told, path in unsaved:
            failure = f" ({wording.headline(told.message)})" if told.message else ""
            lines.append(
                f"Trial {told.id} gave {told.y.tolist()}{failure}, which is not in the study yet. "
                + (
                    f"It is kept in {path}, and the study takes it in when it is next opened."
                    if path
                    else "No other file could be written either: tell the study these values before you run again."
                )
            )
        return lines


class RunError(RuntimeError):
    """The evaluations cannot go on."""


def _outcome(future: Future[Outcome]) -> Outcome | None:
    return None if future.cancelled() or future.exception() is not None else future.result()


@dataclasses.dataclass
class Loop:
    """Keeps the workers busy, and records each evaluation as soon as it ends."""

    study: Study
    budget: float
    pool: Workers
    runner: str
    recorder: Recorder
    max_failures: int
    bar: tqdm
    callback: Callable[[Result], Any] | None
    timed: bool = False
    in_flight: dict[Future[Outcome], Trial] = dataclasses.field(default_factory=dict)
    ended: queue.SimpleQueue[Future[Outcome]] = dataclasses.field(default_factory=queue.SimpleQueue)
    told: list[Trial] = dataclasses.field(default_factory=list)
    retries: Retries = dataclasses.field(default_factory=Retries)
    failures_in_a_row: int = 0
    fell_back: bool = False
    may_adopt: bool = True
    stopped: bool = False

    def finish(self) -> Status:
        """Go on until there is nothing to ask and nothing to wait for."""
        self._show()
        try:
            while True:
                status = Status.STOPPED if self.stopped else self._fill()
                if not self.in_flight and status >= Status.FULL and (self.stopped or not self.retries.waiting):
                    return status
                if (self.in_flight or self.retries.waiting) and (future := self._wait(retrying=not self.stopped)):
                    self._take(future)
        except Exception as error:
            # Whatever went wrong, the evaluations in flight are being paid for.
            if running := sum(not future.done() for future in self.in_flight):
                logger.warning(
                    "The run is stopping (%s), and waits for the evaluations in flight: %d.",
                    wording.headline(str(error)),
                    running,
                )
            while self.in_flight:
                try:
                    if (future := self._wait()) and not self._postponed(future):
                        self._record(future, retry=False)
                except Exception as other:
                    if not isinstance(other, OSError):  # the recorder accounts for those
                        error.add_note(str(other))
            raise

    def abandon(self, error: BaseException) -> None:
        """Keep the values that have arrived, and show in the error those that the study could not take."""
        try:
            for future, trial in self.in_flight.items():
                if not future.cancel() and future.done():
                    self._keep(trial, future)
            for told in self.recorder.unsaved():
                with contextlib.suppress(Exception):
                    self.recorder.save(told, retry=False)
        finally:
            for note in self.recorder.notes():
                error.add_note(note)

    def report(self, result: Result) -> None:
        """Turn what went wrong along the way into an error or warnings."""
        measured = any(map(values.has_values, result.trials))
        if self.told and not measured:
            raise self._failure(f"All {len(self.told)} evaluations failed")
        if result.status == Status.INFEASIBLE and not measured:
            raise ValueError(result.status.message)
        intended = result.status in (Status.BUDGET_SPENT, Status.CONVERGED, Status.STOPPED)
        notes = [] if intended else [f"The run ended early. {result.status.message}"]
        if self.fell_back:
            notes.append(f"At least once: {Status.FALLBACK.message}")
        if self.stopped and self.retries.waiting:
            notes.append(f"Trials {sorted(self.retries.waiting)} were waiting for another attempt, and stay pending.")
        if failed := [trial for trial in self.told if trial.status == "failed"]:
            first = f"trial {failed[0].id}: {wording.headline(failed[0].message)}"
            notes.append(
                f"{len(failed)} of {len(self.told)} evaluations failed and were charged. The first was {first}"
            )
        with self.study._log.transaction() as tables:
            running = tables.runners()
        if by_hand := [trial.id for trial in result.trials if trial.status == "pending" and trial.id not in running]:
            notes.append(
                f"Trials {by_hand} were asked for outside run and are still pending. They count against the budget "
                "until you tell or cancel them."
            )
        for note in notes:
            warnings.warn(note, RuntimeWarning, stacklevel=3)

    def _fill(self) -> Status:
        """Start evaluations while a worker is free and no result is waiting."""
        while self.ended.empty() and (trial := self.retries.due()):
            self._start(trial)
        # A trial that waits keeps its worker, so that an outage does not pile up new ones.
        while len(self.in_flight) + len(self.retries.waiting) < self.pool.size and self.ended.empty():
            trial, status = self._next()
            if trial is None:
                return status
            self.fell_back |= status == Status.FALLBACK
            self._start(trial)
        return Status.OK

    def _start(self, trial: Trial) -> None:
        problem, log = self.study.problem, self.study._log
        key = self.study._engine.simulator_key(trial.id) if problem.stochastic else None
        named = keywords(problem.stochastic, key, None, any(resumable(problem)), log.earlier(trial))
        future = self.pool.submit(trial, log.store.path, named)
        self.in_flight[future] = trial
        future.add_done_callback(functools.partial(self._keep, trial))
        future.add_done_callback(self.ended.put)

    def _take(self, future: Future[Outcome]) -> None:
        """Record an evaluation that has ended, or let its trial wait for another attempt."""
        if (outcome := _outcome(future)) and outcome.gone:
            return self._start_afresh(self.in_flight.pop(future), outcome.error)
        if not (trial := self._postponed(future)):
            self.retries.succeeded()
            self._after_result(self._record(future))
            return
        attempts, cause = self.retries.attempts[trial.id], future.result().error
        if attempts >= self.max_failures and not self.in_flight:  # another evaluation may yet return its licence
            raise RunError(
                f"Trial {trial.id} could not be evaluated in {attempts} attempts (see max_failures). It stays pending "
                f"and was not charged. The last attempt said:\n{cause}"
            )
        wait = self.retries.wait(attempts)
        logger.warning(
            "Trial %d is not charged, and is tried again in %g s: %s", trial.id, wait, wording.headline(cause)
        )

    def _start_afresh(self, trial: Trial, cause: str) -> None:
        logger.warning("Trial %d cannot continue trial %d: %s", trial.id, trial.earlier, wording.headline(cause))
        if fresh := self.study._log.start_afresh(trial, self.runner, self.budget):
            self._start(fresh)

    def _postponed(self, future: Future[Outcome]) -> Trial | None:
        """The trial of an evaluation that is to be tried again."""
        if not (outcome := _outcome(future)) or not (outcome.retry or outcome.gone):
            return None
        self.retries.add(trial := self.in_flight.pop(future))
        return trial

    def _next(self) -> tuple[Trial | None, Status]:
        """What a dead run left in flight comes first, and is looked for again before giving up."""
        log = self.study._log
        if self.may_adopt and (trial := log.adopt(self.runner, self.budget)):
            return trial, Status.OK
        self.may_adopt = False
        trial, status = self.study._ask(self.budget, self.runner)
        return trial or log.adopt(self.runner, self.budget), status

    def _wait(self, *, retrying: bool = False) -> Future[Outcome] | None:
        """The next evaluation to end, or if `retrying`, `None` once a trial is due to be tried again."""
        while (seconds := self.retries.seconds_left() if retrying else math.inf) > 0 or not self.ended.empty():
            with contextlib.suppress(queue.Empty):
                return self.ended.get(timeout=min(seconds, 0.25))  # on Windows, Ctrl-C cannot interrupt an endless wait
        return None

    def _keep(self, trial: Trial, future: Future[Outcome]) -> None:
        """Make values safe as they arrive, since the loop may be busy. A failure may come from Ctrl-C, so it waits."""
        # A program that is being ended may still print the values that it has got to.
        if not self.pool.closing and _outcome(future):
            with contextlib.suppress(ValueError, RunError):
                if values.has_values(told := self._read(future, trial)):
                    self.recorder.keep(told)

    def _record(self, future: Future[Outcome], *, retry: bool = True) -> Trial:
        told = self.recorder.save(self._read(future, self.in_flight.pop(future)), retry=retry)
        self.told.append(told)
        if (outcome := _outcome(future)) and outcome.passed:
            self.study._log.add_passed(told, outcome.passed)
        self._show()
        return told

    def _read(self, future: Future[Outcome], trial: Trial) -> Trial:
        """The trial with the outcome of its evaluation."""
        problem = self.study.problem
        if future.cancelled():
            raise RunError(f"The executor cancelled trial {trial.id}, which stays pending. Was it shut down?")
        error = future.exception()
        if isinstance(error, KeyboardInterrupt):
            raise error
        if error is not None and (cause := self.pool.own_fault(error)):
            raise RunError(f"Trial {trial.id} stays pending and was not charged. {cause}")
        outcome = future.result() if error is None else Outcome(error=explain(error))
        if outcome.halt:
            raise RunError(f"Trial {trial.id} stays pending and was not charged. {outcome.error}")
        cost = outcome.seconds if self.timed else None
        if outcome.value is None:
            message = outcome.error or "evaluate returned None."
            return outcomes.told(problem, trial, values.no_values(problem), cost, message)
        try:
            y = values.check_values(problem, outcome.value, trial.fidelity)
            return outcomes.told(problem, trial, y, cost, outcome.error)
        except (TypeError, ValueError) as mistake:
            raise ValueError(
                f"evaluate gave a bad result for trial {trial.id}, which stays pending. {mistake}"
            ) from None

    def _after_result(self, told: Trial) -> None:
        """Decide, once a result is safely in the study, whether the run goes on."""
        self.failures_in_a_row = 0 if values.has_values(told) else self.failures_in_a_row + 1
        if self.failures_in_a_row >= self.max_failures:
            raise self._failure(f"{self.failures_in_a_row} evaluations in a row failed (see max_failures)")
        if self.callback is not None:
            answer = self.callback(self.study.result())
            self.stopped |= isinstance(answer, bool | np.bool_) and bool(answer)

    def _failure(self, what: str) -> RunError:
        last = self.told[-1]
        return RunError(f"{what}. The last was trial {last.id}, at x = {last.x!r}:\n{last.message}")

    def _show(self) -> None:
        if not self.bar.disable:
            problem, trials = self.study.problem, self.study.trials
            found = findings.measurements(problem, trials, ())  # raw values, since a bar must not wait for a model
            offer = findings.feasible(self.study._engine, findings.Offer.exact(found.numbers, found.means()))
            size = np.sum(_ranking.ranks(problem, offer.y) == 0)
            note = f"{len(trials)} trials, {size} on the measured front"
            show_spent(self.bar, values.total_cost(trials, "complete", "failed"), note)
