"""A whole campaign in one call, for any Python function."""

import dataclasses
import logging
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from mfosemo_jax import _checks
from mfosemo_jax._external import ending, problem_file, recipe
from mfosemo_jax._external.simulator import Simulator
from mfosemo_jax._host.pacing import check_timed
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.problem import check_signature, keywords
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._progress import open_bar
from mfosemo_jax._results.result import Result
from mfosemo_jax._run.loop import Loop, Recorder
from mfosemo_jax._run.workers import Workers
from mfosemo_jax._study import hints as stored_hints
from mfosemo_jax._study import runners
from mfosemo_jax._study.api import Study
from mfosemo_jax._study.changes import Answers
from mfosemo_jax._study.store import locate
from mfosemo_jax._tables import export, importing, reading
from mfosemo_jax._trials import values

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger("mfosemo_jax")


def run(
    problem: problem_file.ProblemLike,
    budget: float | None = None,
    seed: int | None = None,
    *,
    study: str | os.PathLike[str] | Study | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    data: "pd.DataFrame | str | os.PathLike[str] | None" = None,
    max_failures: int | None = None,
    change_space: bool = False,
    progress: bool | None = None,
    stop: Any = None,
    callback: Callable[[Result], Any] | None = None,
    measure_time: bool | None = None,
    args: Any = None,
    grace: float | None = None,
    old_results: str | None = None,
    was: Mapping[str, Any] | None = None,
    hints: Sequence[Any] | None = None,
    **options: Any,
) -> Result:
    """Optimise `problem.evaluate`, which may be any Python function, without spending more than `budget`.

    Args:
        problem: A `Problem`, or a TOML file, whose settings stand in for the arguments that are left out.
        budget: The most to spend in all, counting what the study has spent before and what is in flight. By default,
            the one that a resumed study was last given.
        seed: 0 unless given, or the study's own when one is resumed.
        study: A file that keeps every trial. Calling `run` again with it resumes.
        executor: Any `concurrent.futures` executor, or a Dask client.
        workers: The number of evaluations in flight. Without an executor, more than one get a process each.
        timeout: The seconds after which an evaluation counts as failed.
        data: Earlier measurements, as a DataFrame or a CSV or .xlsx file. They are not charged.
        max_failures: Stop with the last traceback after this many evaluations in a row gave no value, or after
            this many attempts at a trial raised `TransientError`. By default, 10.
        change_space: Resume a study although the problem's bounds or choices have changed, keeping every trial.
        progress: Show a bar. By default, only in a terminal or a notebook.
        stop: A policy that may end the run before its budget does, such as `policy.Stall()`.
        callback: Called with the `Result` so far after each evaluation. If it returns `True`, the run ends once the
            evaluations in flight have.
        measure_time: Charge each evaluation the seconds that it takes, so that `budget` is in seconds too. The
            problem's costs are then first guesses, and the same seed no longer repeats a run. A study remembers this.
        args: Anything, which `evaluate` gets as `args=`. A study does not store it, so give the same to resume.
        grace: The seconds that a program has between TERM and KILL, at a time-out or when the run ends. By default, 5.
        old_results: `"keep"` or `"set-aside"`, for the results that a changed program or file had made.
        was: The value that each new input had in the study's trials so far.
        hints: Earlier studies or tables of like problems, which guide the search and are never taken for its results.
        **options: The optimiser's options, such as `acquisition`.
    """
    problem, settings, _ = problem_file.resolve(problem)
    answers = Answers(change_space, old_results, was, settings.get("hints") if hints is None else hints)
    if problem.evaluate is None:
        raise ValueError("run needs a problem with an evaluate function. Without one, use Study's ask and tell.")
    check_signature(problem.evaluate, keywords(problem.stochastic, None, args, any(resumable(problem))))
    given: dict[str, Any] = {"budget": budget, "seed": seed, "study": study, "workers": workers, "timeout": timeout}
    budget, seed, study, workers, timeout = (
        settings.get(name) if value is None else value for name, value in given.items()
    )
    max_failures = settings.get("max_failures", 10) if max_failures is None else max_failures
    budget = values.check_positive("budget", _last_budget(study) if budget is None else budget)
    max_failures = _checks.integer("max_failures", max_failures, 1)
    timeout = None if timeout is None else values.check_positive("timeout", timeout)
    grace = values.check_not_negative("grace", settings.get("grace", ending.GRACE) if grace is None else grace)
    if stop is not None and (not callable(stop) or isinstance(stop, type)):
        raise TypeError(f"stop must be a policy, such as policy.Stall(0.01), not {stop!r:.80}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r:.80}.")
    timed = settings.get("measure_time") if measure_time is None else _checks.flag("measure_time", measure_time)
    if timed:
        check_timed(problem)
    if executor is None and isinstance(problem.evaluate, Simulator):
        problem.evaluate.check_programs()
    with Workers(problem.evaluate, executor, workers, timeout, args, grace) as pool:
        opened = _open(problem, budget, seed, study, data, answers, options)
        if stop is not None:
            opened._engine = opened._engine.with_policy(stop)
        with runners.lease(opened._log.store) as runner, open_bar(budget, progress) as bar:
            with opened._log.transaction(write=True) as tables:
                if timed is not None and timed != bool(tables.setting("measure_time")):
                    tables.update(measure_time=timed)
                timed = bool(tables.setting("measure_time"))
                if isinstance(problem.evaluate, Simulator):
                    pool.serve(tables.mark(), bool(tables.path and runners.live_runners(tables.path) - {runner}))
            loop = Loop(opened, budget, pool, runner, Recorder(opened._log, runner), max_failures, bar, callback, timed)
            try:
                status = loop.finish()
                result = Result(opened._engine, *opened._log.snapshot(), status)
                loop.report(result)
            except BaseException as error:
                loop.abandon(error)
                _say_how_to_resume(error, opened)
                raise
    return result


def _last_budget(study: Any) -> float:
    if study is not None and not isinstance(study, Study) and locate(study).exists():
        study = Study(study)
    if not isinstance(study, Study) or (budget := study.budget) is None:
        raise TypeError("run needs a budget, unless it resumes a study that was given one.")
    return budget


def _open(
    problem: Problem,
    budget: float,
    seed: int | None,
    study: Any,
    data: Any,
    answers: Answers,
    options: dict[str, Any],
) -> Study:
    """Open the study and add the old data. A run that is refused creates no file."""
    if isinstance(study, Study):
        study, options = study.path, {**study._functions, **options}
    is_new = study is None or not locate(study).exists()
    if is_new and answers.hints is not None:  # here, since only here is the study's own path known
        read = stored_hints.read(answers.hints, problem, None if study is None else locate(study), None)
        answers = dataclasses.replace(answers, hints=read)
    opened = Study._at(None if is_new else study, problem, seed, options, answers)
    opened._check_functions()
    table = None if data is None else reading.read_table(opened.problem, data, recipe.units(opened._log.recipe))
    if table is not None:
        logger.info("%r", importing.report(opened.problem, table, opened._log.merge(table, charge=False)))
    opened._set_budget(budget)
    if is_new and study is not None:
        opened = Study(study, problem, seed, hints=answers.hints, **options)
        if table is not None:
            opened._log.merge(table, charge=False)
        opened._set_budget(budget)
    return opened


def _say_how_to_resume(error: BaseException, study: Study) -> None:
    """A run without a file must not take its evaluations with it."""
    store = study._log.store
    if store.path is not None:
        error.add_note(f"The trials so far are in {store.path}. Run again to resume.")
    elif any(map(values.has_values, study.trials)):
        try:
            handle, path = tempfile.mkstemp(prefix="mfosemo-", suffix=".db")
            os.close(handle)
            store.copy_to(path)
        except OSError:
            table = export.to_text(export.trial_columns(study.problem, study.trials))
            error.add_note(f"No file could be written. These are the trials so far, as CSV:\n{table}")
        else:
            error.add_note(f"The trials so far were saved in {path}. To resume, give that file as the study.")
