"""A campaign kept in a file."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from mfosemo_jax import _checks
from mfosemo_jax._external import problem_file, recipe
from mfosemo_jax._external.problem_file import ProblemFile, ProblemLike
from mfosemo_jax._host.pacing import Paced
from mfosemo_jax._problem import Problem
from mfosemo_jax._problem.levels import as_shown
from mfosemo_jax._results.result import Result
from mfosemo_jax._status import Status
from mfosemo_jax._study import hints as stored_hints
from mfosemo_jax._study import opening
from mfosemo_jax._study.changes import Answers, recorded_changes
from mfosemo_jax._study.store import Store, locate
from mfosemo_jax._tables import export, importing, reading
from mfosemo_jax._trials import outcomes, values, wording
from mfosemo_jax._trials.trial import Amendment, Change, Trial

if TYPE_CHECKING:
    import pandas as pd

    from mfosemo_jax._host.engine import Engine

ByOutput = ArrayLike | Mapping[str, Any]


class Study:
    """A campaign in one SQLite file, which several processes on one machine can share.

    Every method that changes the study has written to disk when it returns, or has raised and changed nothing.

    Args:
        path: The file. It is created if it does not exist, and resumed if it does.
        problem: A `Problem` or a TOML file, needed to create a study. Without it, the stored description is used.
        seed: 0 for a new study, and the stored seed for an old one, unless given.
        change_space: Accept a problem whose bounds or choices differ from the study's, and keep every trial.
        old_results: `"keep"` or `"set-aside"`, for the results that a changed program or file had made.
        was: The value that each new input had in the trials so far.
        hints: Earlier studies or tables of like problems, which guide the search and are never taken for its results.
            The study keeps a copy. A list takes the place of the hints that it had.
        **options: The optimiser's options, such as `acquisition`. An old study keeps the ones it began with, but
            for `aim` and `confirm`, which may be changed.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: ProblemLike | None = None,
        seed: int | None = None,
        *,
        change_space: bool = False,
        old_results: str | None = None,
        was: Mapping[str, Any] | None = None,
        hints: Sequence[Any] | None = None,
        **options: Any,
    ) -> None:
        self._open(Store(locate(path)), problem, seed, options, Answers(change_space, old_results, was, hints))

    @classmethod
    def _at(cls, path: Any, *arguments: Any) -> "Study":
        """A study as `_open` takes it, in memory if `path` is `None`."""
        study = cls.__new__(cls)
        study._open(Store(None if path is None else locate(path)), *arguments)
        return study

    @classmethod
    def _in_memory(cls, problem: Problem | ProblemFile, seed: int | None, options: Mapping[str, Any]) -> "Study":
        return cls._at(None, problem, seed, options, Answers())

    @property
    def path(self) -> Path:
        """The file's absolute path."""
        return self._log.store.path or Path(":memory:")

    @property
    def problem(self) -> Problem:
        """The problem. If it was rebuilt from the file, it has no functions."""
        return self._log.problem

    @property
    def seed(self) -> int:
        """The seed that the study began with."""
        return self._header["seed"]

    @property
    def options(self) -> dict[str, Any]:
        """Every option of the optimiser, defaults included."""
        return {**opening.with_defaults(self._header["options"]), **self._functions}

    @property
    def trials(self) -> tuple[Trial, ...]:
        """Every trial. Its id is its position."""
        return tuple(self._log.trials())

    @property
    def pending(self) -> tuple[Trial, ...]:
        """The trials that have been asked for and not yet told."""
        return tuple(trial for trial in self.trials if trial.status == "pending")

    @property
    def cost(self) -> float:
        """What the complete and failed trials were charged."""
        return values.total_cost(self.trials, "complete", "failed")

    @property
    def budget(self) -> float | None:
        """The last budget that `ask` or `run` was given, or `None` if there is no limit."""
        return self._log.setting("budget")

    @property
    def amendments(self) -> tuple[Amendment, ...]:
        """The record of `amend`, the oldest first: each has the trial as it was `before`, a `time` and a `reason`."""
        return tuple(self._log.amendments())

    @property
    def changes(self) -> tuple[Change, ...]:
        """The record of the problem's changes, the oldest first: each has a `time` and its `differences` in words."""
        return recorded_changes(self._log)

    def ask(self, budget: float | None = None, *, fixed: Mapping[str, Any] | None = None) -> Trial | None:
        """Choose the next evaluation and record it as pending.

        Returns `None` if the budget, which also counts pending trials, pays for no more, or if the space is exhausted.
        The study remembers `budget` and keeps to it until another is given. `math.inf` lifts the limit.

        Args:
            fixed: Values by name at which some inputs are held for this trial. The search chooses the others.
        """
        if budget is not None:
            self._set_budget(budget)
        trial, status = self._ask(float(budget or self.budget or math.inf), fixed=fixed)
        if status == Status.INFEASIBLE:
            raise ValueError(status.message)
        if status not in (Status.OK, Status.BUDGET_SPENT):
            warnings.warn(status.message, RuntimeWarning, stacklevel=2)
        return trial

    def tell(
        self,
        trial_id: int,
        y: ByOutput,
        *,
        x: Any = None,
        cost: float | None = None,
        noise: ByOutput | None = None,
        fidelity: Any = None,
        passed: Mapping[Any, ByOutput] | None = None,
    ) -> Trial:
        """Record a trial's values, in the order of the outputs or by name.

        NaN, infinity or `None` makes it a failed trial, whose finite values are still used. An output that the trial
        skips may be left out, and its value is ignored.

        Args:
            x: The design as it was really made, or those of its inputs that differ, by name. The model uses it, and
                `amendments` keeps the planned one.
            cost: The measured cost, which is charged instead of the nominal one.
            noise: This result's own standard errors, in order or by name. NaN or `None` states none for an output.
            fidelity: The fidelity that was really used, as when training stopped early. A nominal cost follows it.
            passed: The values that a resumable evaluation had at lower fidelities on its way, by fidelity.
        """
        return self._tell(trial_id, y, x=x, cost=cost, noise=noise, fidelity=fidelity, passed=passed)

    def amend(
        self,
        trial_id: int,
        y: ByOutput | EllipsisType | None = ...,
        *,
        x: Any = None,
        fidelity: Any = None,
        cost: float | None = None,
        noise: ByOutput | None = None,
        reason: str = "",
    ) -> Trial:
        """Correct a trial that was told. What is not given stays, and the old trial is kept in `amendments`.

        Args:
            y: All the values in order, or any of them by name. `None` withdraws all of them, or in one output's
                place that one: the model forgets the value, and the trial is still charged. NaN marks a failure.
            x: The design as it was really made, as in `tell`.
            fidelity: The fidelity that was really used. A nominal cost follows it.
            reason: A note for the record.
        """
        if y is ... and all(given is None for given in (x, fidelity, cost, noise)):
            raise ValueError(
                "amend needs something to correct: y, x, fidelity, cost or noise. y=None withdraws the values."
            )
        levels = None if fidelity is None else as_shown(self.problem, fidelity)
        charged = None if cost is None else values.check_cost(cost)
        correct = functools.partial(
            outcomes.amended, self.problem, y=y, x=x, fidelity=levels, cost=charged, noise=noise
        )
        return self._log.amend(trial_id, correct, values.check_message(reason))

    def fail(self, trial_id: int, message: str = "", *, cost: float | None = None) -> Trial:
        """Record that a trial gave no values. It is charged, and the search avoids its neighbourhood."""
        return self._tell(trial_id, values.no_values(self.problem), cost=cost, message=message)

    def cancel(self, trial_id: int) -> Trial:
        """Withdraw a pending trial, or a failed one without values. It is neither charged nor learned from."""
        return self._log.cancel(trial_id)

    def observe(
        self, x: Any, fidelity: ArrayLike, y: ByOutput, *, cost: float = 0.0, noise: ByOutput | None = None
    ) -> Trial:
        """Add an evaluation that was never asked for. NaN is a value that was not measured."""
        design, levels = values.check_design(self.problem, x), as_shown(self.problem, fidelity)
        measured = values.check_values(self.problem, y, levels)
        errors = outcomes.check_noise(self.problem, noise, levels)
        trial = Trial(-1, design, levels, values.check_cost(cost), "complete", measured, noise=errors)
        return self._log.add(outcomes.observed(self.problem, trial))

    def import_table(
        self,
        table: "pd.DataFrame | str | os.PathLike[str]",
        *,
        decimal: str | None = None,
        encoding: str | None = None,
        percent: str | None = None,
        sheet: str | None = None,
        columns: Mapping[str, str | None] | None = None,
        fidelity: Any = None,
        dry_run: bool = False,
    ) -> importing.Imported:
        """Import all the rows of a DataFrame, a CSV file or an .xlsx workbook, or none.

        A row settles the pending trial that it answers, is skipped if the study already holds it, and is otherwise
        added. A new row is charged only if the table has a `cost` column. The other arguments are needed only where a
        table is ambiguous, and the error then names them.

        Args:
            decimal: The decimal mark, `"."` or `","`.
            encoding: A text file's, such as `"cp1251"`, unless it is Unicode or cp1252.
            percent: Whether 5% is the `"number"` 5 or the `"fraction"` 0.05.
            sheet: The name of a workbook's sheet.
            columns: What some headers mean, as in `{"mesh": "fidelity"}`. `None` ignores a column.
            fidelity: That of the rows which state none: one level for all outputs, or a list with one for each.
            dry_run: Change nothing, and describe how each column and row would be read.

        Returns:
            A tuple of the trials that were settled or added. Print it to see what was skipped and ignored.
        """
        how: Any = {"decimal": decimal, "encoding": encoding, "percent": percent, "sheet": sheet, "columns": columns}
        read = reading.read_table(self.problem, table, recipe.units(self._log.recipe), fidelity=fidelity, **how)
        return importing.report(self.problem, read, self._log.merge(read, dry_run=dry_run), dry_run=dry_run)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row per trial: id, status, inputs, outputs, fidelities, cost and message."""
        return export.to_dataframe(export.trial_columns(self.problem, self.trials))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the trials to a file that a spreadsheet opens safely and `import_table` reads back exactly."""
        export.write_csv(export.trial_columns(self.problem, self.trials), path)

    def to_excel(self, path: str | os.PathLike[str]) -> None:
        """Write the trials to an .xlsx workbook, which `import_table` reads back exactly. Needs the `xlsx` extra."""
        export.write_workbook(export.trial_columns(self.problem, self.trials), path)

    def result(self) -> Result:
        """The fronts, the history and the model as they are now."""
        return Result(self._engine, *self._log.snapshot(), Status.OK)

    def __repr__(self) -> str:
        name = f" of {self.problem.name!r}" if self.problem.name else ""
        title = f"Study {str(self.path)!r}{name}, seed {self.seed}"
        return "\n".join([title, *wording.trial_lines(self.problem, self.trials)])

    def _open(
        self,
        store: Store,
        problem: ProblemLike | ProblemFile | None,
        seed: int | None,
        options: Mapping[str, Any],
        answers: Answers,
    ) -> None:
        given = None if problem is None else problem_file.resolve(problem)
        seed = given.settings.get("seed") if given and seed is None else seed
        seed = None if seed is None else _checks.integer("seed", seed, 0)
        if given and answers.hints is None:
            answers = dataclasses.replace(answers, hints=given.settings.get("hints"))
        self._header, self._log = opening.open_log(store, given, seed, options, answers)
        self._functions = opening.functions(options)

    @functools.cached_property
    def _engine(self) -> "Engine":
        if self._header["problem"]["feasible"] and self.problem.feasible is None:
            raise ValueError(
                f"The problem of {self.path} has a feasible(x) predicate, which a file cannot hold. To ask or to "
                "predict, give the problem too: Study(path, problem), or --problem on the command line."
            )
        engine, hints = opening.new_engine(self.problem, self.seed, self.options), stored_hints.of(self._log)
        return engine.with_hints(hints) if hints else engine

    def _tell(self, trial_id: int, y: Any, **more: Any) -> Trial:
        with self._log.transaction(write=True) as tables:
            return self._log.settle(tables, trial_id, y, **more)

    def _set_budget(self, budget: float) -> None:
        self._check_functions()
        self._log.remember_budget(None if budget == math.inf else self._check_budget(budget))

    def _check_budget(self, budget: float) -> float:
        budget = values.check_positive("budget", budget)
        trials = self._log.trials()
        if not any(trial.cost for trial in trials):  # later on, a budget that pays for nothing is simply spent
            self._engine.check_budget(trials, budget)
        return budget

    def _check_functions(self) -> None:
        opening.check_functions(self.path, self.options)

    def _ask(self, budget: float, runner: str | None = None, fixed: Any = None) -> tuple[Trial | None, Status]:
        self._check_functions()
        engine = Paced(self._engine) if self._log.setting("measure_time") else self._engine
        return self._log.ask(engine, budget, runner, fixed)
