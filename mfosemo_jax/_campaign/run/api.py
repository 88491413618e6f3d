"""A whole campaign in one call, for any Python function."""

import contextlib
import dataclasses
import os
import queue
import tempfile
import warnings
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from mfosemo_jax import _checks
from mfosemo_jax._campaign import outcomes, summary, values
from mfosemo_jax._campaign.progress import open_bar, show_spent
from mfosemo_jax._campaign.result import Result
from mfosemo_jax._campaign.run.workers import Outcome, Workers, explain
from mfosemo_jax._campaign.study import leases
from mfosemo_jax._campaign.study.api import Study
from mfosemo_jax._campaign.study.log import ConflictError
from mfosemo_jax._campaign.study.store import locate
from mfosemo_jax._campaign.tables import importing
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem
from mfosemo_jax._status import Status

if TYPE_CHECKING:
    import pandas as pd


class RunError(RuntimeError):
    """The evaluations cannot go on."""


def run(
    problem: Problem,
    budget: float,
    seed: int | None = None,
    *,
    study: str | os.PathLike[str] | Study | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    data: "pd.DataFrame | str | os.PathLike[str] | None" = None,
    max_failures: int = 10,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Optimise `problem.evaluate`, which may be any Python function, without spending more than `budget`.

    Args:
        budget: The most to spend in all, counting what the study has spent before and what is in flight.
        seed: 0 unless given, or the study's own when one is resumed.
        study: A file that keeps every trial. Calling `run` again with it resumes.
        executor: Any `concurrent.futures` executor, or a Dask client.
        workers: The number of evaluations in flight. Without an executor, more than one get a process each.
        timeout: The seconds after which an evaluation counts as failed.
        data: Earlier measurements, as a DataFrame or a CSV file. They are not charged.
        max_failures: Stop with the last traceback after this many evaluations in a row gave no value.
        progress: Show a bar. By default, only in a terminal or a notebook.
        **options: The optimiser's options, such as `acquisition`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {problem!r:.80}.")
    if problem.evaluate is None:
        raise ValueError("run needs a problem with an evaluate function. Without one, use Study's ask and tell.")
    budget = values.check_positive("budget", budget)
    max_failures = _checks.integer("max_failures", max_failures, 1)
    timeout = None if timeout is None else values.check_positive("timeout", timeout)
    old = [] if data is None else importing.read_trials(problem, data)
    old = [dataclasses.replace(row, cost=0.0) for row in old if row.status in ("complete", "failed")]
    with contextlib.closing(Workers(problem.evaluate, executor, workers, timeout)) as pool:
        opened = _open(problem, budget, seed, study, old, options)
        with leases.lease(opened._log.store) as runner, open_bar(budget, progress) as bar:
            loop = _Loop(opened, budget, pool, runner, max_failures, bar)
            try:
                status = loop.finish()
                result = Result(opened._engine, *opened._log.snapshot(), status)
                loop.report(result)
            except BaseException as error:
                loop.abandon()
                _say_how_to_resume(error, opened)
                raise
    return result


@dataclasses.dataclass
class _Loop:
    """Keeps the workers busy, and records each evaluation as soon as it ends."""

    study: Study
    budget: float
    pool: Workers
    runner: str
    max_failures: int
    bar: tqdm
    in_flight: dict[Future[Outcome], Trial] = dataclasses.field(default_factory=dict)
    ended: queue.SimpleQueue[Future[Outcome]] = dataclasses.field(default_factory=queue.SimpleQueue)
    told: list[Trial] = dataclasses.field(default_factory=list)
    failures_in_a_row: int = 0
    fell_back: bool = False
    may_adopt: bool = True

    def finish(self) -> Status:
        """Go on until there is nothing to ask and nothing to wait for."""
        self._show()
        try:
            while True:
                status = self._fill()
                if not self.in_flight and status >= Status.FULL:
                    return status
                if self.in_flight:
                    self._record(self.ended.get())
                self._check_failures()
        except Exception:
            # Whatever went wrong, the evaluations in flight are being paid for.
            while self.in_flight:
                with contextlib.suppress(Exception):
                    self._record(self.ended.get())
            raise

    def abandon(self) -> None:
        """Keep the values that have arrived. A failure now may come from Ctrl-C itself, so it stays pending."""
        for future in list(self.in_flight):
            with contextlib.suppress(Exception):
                if future.done() and not future.result().error:
                    self._record(future)
            future.cancel()

    def report(self, result: Result) -> None:
        """Turn what went wrong along the way into an error or warnings."""
        measured = any(map(values.has_values, result.trials))
        if self.told and not measured:
            raise self._failure(f"All {len(self.told)} evaluations failed")
        if result.status == Status.INFEASIBLE and not measured:
            raise ValueError(result.status.message)
        notes = [] if result.status == Status.BUDGET_SPENT else [f"The run ended early. {result.status.message}"]
        if self.fell_back:
            notes.append(f"At least once: {Status.FALLBACK.message}")
        if failed := [trial for trial in self.told if trial.status == "failed"]:
            first = f"trial {failed[0].id}: {summary.headline(failed[0].message)}"
            notes.append(
                f"{len(failed)} of {len(self.told)} evaluations failed and were charged. The first was {first}"
            )
        with self.study._log.store.transaction() as tables:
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
        while len(self.in_flight) < self.pool.size and self.ended.empty():
            trial, status = self._next()
            if trial is None:
                return status
            self.fell_back |= status == Status.FALLBACK
            future = self.pool.submit(trial, self.study._log.store.path)
            self.in_flight[future] = trial
            future.add_done_callback(self.ended.put)
        return Status.OK

    def _next(self) -> tuple[Trial | None, Status]:
        """What a dead run left in flight comes first, and is looked for again before giving up."""
        log = self.study._log
        if self.may_adopt and (trial := log.adopt(self.runner, self.budget)):
            return trial, Status.OK
        self.may_adopt = False
        trial, status = self.study._ask(self.budget, self.runner)
        return trial or log.adopt(self.runner, self.budget), status

    def _record(self, future: Future[Outcome]) -> None:
        log, trial = self.study._log, self.in_flight[future]
        try:
            y, message = self._read(future, trial)
            try:
                told = log.tell(trial.id, y, message=message)
            except ConflictError as conflict:  # somebody told or cancelled it meanwhile, but it has been paid for
                told = outcomes.told(log.problem, trial, y, None, message or f"{conflict}".partition(",")[0] + ".")
                told = log.add(told) if values.has_values(told) else told
        except Exception:
            del self.in_flight[future]
            raise
        del self.in_flight[future]  # not on Ctrl-C, so that `abandon` can try again
        self.told.append(told)
        self.failures_in_a_row = 0 if values.has_values(told) else self.failures_in_a_row + 1
        self._show()

    def _read(self, future: Future[Outcome], trial: Trial) -> tuple[Any, str]:
        problem = self.study.problem
        if future.cancelled():
            raise RunError(f"The executor cancelled trial {trial.id}, which stays pending. Was it shut down?")
        error = future.exception()
        if isinstance(error, KeyboardInterrupt):
            raise error
        outcome = future.result() if error is None else Outcome(error=explain(error))
        if outcome.error or outcome.value is None:
            return values.no_values(problem), outcome.error or "evaluate returned None."
        try:
            return values.check_values(problem, outcome.value), ""
        except (TypeError, ValueError) as mistake:
            raise ValueError(
                f"evaluate gave a bad result for trial {trial.id}, which stays pending. {mistake}"
            ) from None

    def _check_failures(self) -> None:
        if self.failures_in_a_row >= self.max_failures:
            raise self._failure(f"{self.failures_in_a_row} evaluations in a row failed (see max_failures)")

    def _failure(self, what: str) -> RunError:
        last = self.told[-1]
        return RunError(f"{what}. The last was trial {last.id}, at x = {last.x!r}:\n{last.message}")

    def _show(self) -> None:
        if not self.bar.disable:
            trials = self.study.trials
            show_spent(self.bar, values.total_cost(trials, "complete", "failed"), f"{len(trials)} trials")


def _open(
    problem: Problem, budget: float, seed: int | None, study: Any, old: list[Trial], options: dict[str, Any]
) -> Study:
    """Open the study and add the old data. A run that is refused creates no file."""
    if isinstance(study, Study):
        study, options = study.path, {**study._functions, **options}
    if study is None or not locate(study).exists():
        draft = Study._in_memory(problem, seed, options)
        draft._log.merge(old)
        draft._set_budget(budget)
        if study is None:
            return draft
    opened = Study(study, problem, seed, **options)
    opened._check_functions()
    opened._log.merge(old)
    opened._set_budget(budget)
    return opened


def _say_how_to_resume(error: BaseException, study: Study) -> None:
    """A run without a file must not take its evaluations with it."""
    store = study._log.store
    if store.path is not None:
        error.add_note(f"The trials so far are in {store.path}. Run again to resume.")
    elif any(map(values.has_values, study.trials)):
        with contextlib.suppress(OSError):
            handle, path = tempfile.mkstemp(prefix="mfosemo-", suffix=".db")
            os.close(handle)
            store.copy_to(path)
            error.add_note(f"The trials so far were saved in {path}. To resume, give that file as the study.")
