"""The rules by which trials are added and settled. Each method is one transaction."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

from mfosemo_jax import _checks, _limits
from mfosemo_jax._external import placeholders
from mfosemo_jax._external.recipe import Recipe
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._status import Status
from mfosemo_jax._study import runners
from mfosemo_jax._study.layout import Tables, encode
from mfosemo_jax._study.store import Store
from mfosemo_jax._tables import importing
from mfosemo_jax._tables.reading import Table
from mfosemo_jax._trials import outcomes, values
from mfosemo_jax._trials.trial import Amendment, Trial, WarmArrays

if TYPE_CHECKING:
    from mfosemo_jax._host.engine import Engine
    from mfosemo_jax._host.pacing import Paced

logger = logging.getLogger("mfosemo_jax")


class ConflictError(ValueError):
    """A trial has already been settled in another way."""


@dataclasses.dataclass(frozen=True)
class TrialLog:
    """The trials of one problem in one store. `stamp` identifies the stored description of that problem."""

    store: Store
    problem: Problem
    stamp: int
    recipe: Recipe | None = None

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[Tables]:
        """A transaction in which the stored numbers still mean what they did when the study was opened."""
        with self.store.transaction(write=write) as tables:
            if tables.problem_stamp() != self.stamp:
                raise ValueError(f"The problem of {self.store.path} has changed since it was opened. Open it again.")
            yield tables

    def trials(self) -> list[Trial]:
        """Every trial, in the order of their ids."""
        with self.transaction() as tables:
            return tables.trials(self.problem)

    def trial(self, trial_id: int) -> Trial:
        """One trial."""
        with self.transaction() as tables:
            return self._find(tables, trial_id)

    def snapshot(self) -> tuple[list[Trial], WarmArrays]:
        """The trials and the optimiser's warm start at one moment."""
        with self.transaction() as tables:
            return tables.trials(self.problem), tables.warm_start()

    def amendments(self) -> list[Amendment]:
        """Every amendment, the oldest first."""
        with self.transaction() as tables:
            return tables.amendments(self.problem)

    def setting(self, name: str) -> Any:
        """One entry of the header, such as the last budget that was given."""
        with self.transaction() as tables:
            return tables.setting(name)

    def remember_budget(self, budget: float | None) -> None:
        """Store a budget. `None` is no limit."""
        if budget != self.setting("budget"):
            with self.transaction(write=True) as tables:
                tables.update(budget=budget)

    def ask(
        self, engine: "Engine | Paced", budget: float, runner: str | None, fixed: Any
    ) -> tuple[Trial | None, Status]:
        """Add the next trial as pending, if there is one."""
        # Proposing may compile for seconds, so the first try holds no lock and delays nobody's tell.
        trials, warm_start = self.snapshot()
        proposal = engine.propose(trials, warm_start, budget, fixed)
        if proposal.status >= Status.FULL:
            return None, Status(proposal.status)
        with self.transaction(write=True) as tables:
            if tables.count() != len(trials):  # another process was faster, and may have taken this very design
                trials = tables.trials(self.problem)
                proposal = engine.propose(trials, tables.warm_start(), budget, fixed)
                if proposal.status >= Status.FULL:
                    return None, Status(proposal.status)
            fidelity = levels.shown_fidelity(self.problem, proposal.fidelity)
            x, y = self._as_simulated(proposal.x), values.no_values(self.problem)
            trial = Trial(len(trials), x, fidelity, float(proposal.cost), "pending", y, reason=proposal.reason)
            tables.save(self.problem, dataclasses.replace(trial, earlier=proposal.earlier), runner)
            tables.save_warm_start(proposal.warm_start)
            return tables.trial(self.problem, len(trials)), Status(proposal.status)

    def adopt(self, runner: str, budget: float) -> Trial | None:
        """Take over one trial that was in flight when its run ended, if the budget covers it."""
        if self.store.path is None:
            return None
        self.recover()
        with self.transaction(write=True) as tables:
            live = runners.live_runners(self.store.path) | {runner}
            orphans = {
                trial_id
                for trial_id, name in tables.runners().items()
                if name not in live
                and not runners.find_result(self.store.path, name, trial_id)  # its run ended just now
            }
            if not orphans:
                return None
            trials = tables.trials(self.problem)
            others = [trial for trial in trials if trial.id not in orphans]
            committed = values.total_cost(others, "pending", "complete", "failed")
            for trial in (trials[trial_id] for trial_id in sorted(orphans)):
                if committed + trial.cost <= budget * (1 + 1e-9):  # what fitted once must fit again after rounding
                    trial = dataclasses.replace(trial, x=self._as_simulated(trial.x))
                    tables.save(self.problem, trial, runner)
                    return trial
        return None

    def earlier(self, trial: Trial) -> Trial | None:
        """The trial that one continues."""
        return None if trial.earlier is None else self.trial(trial.earlier)

    def start_afresh(self, trial: Trial, runner: str | None, budget: float) -> Trial | None:
        """Cancel a continuation whose checkpoint is gone. Add a trial from the start if the budget covers that."""
        with self.transaction(write=True) as tables:
            if tables.trial(self.problem, trial.id).status != "pending":
                return None
            tables.save(self.problem, outcomes.cancelled(trial, outcomes.GONE))
            fresh = dataclasses.replace(trial, id=tables.count(), cost=self.problem.cost(trial.fidelity), earlier=None)
            if values.total_cost([*tables.trials(self.problem), fresh], "pending", "complete", "failed") > budget:
                return None
            tables.save(self.problem, fresh, runner)
        return fresh

    def add_passed(self, told: Trial, passed: Mapping[Any, Any]) -> None:
        """Add the values that a trial passed on its way, as far as there is room."""
        with self.transaction(write=True) as tables:
            self._add_passed(tables, told, passed)

    def recover(self) -> None:
        """Take in the results that runs received but ended without recording. It writes only if there are any."""
        if (study := self.store.path) is None:
            return
        with self.transaction() as tables:
            if not any(runners.find_result(study, runner, trial_id) for trial_id, runner in tables.runners().items()):
                return
        files, recovered = [], set()
        with self.transaction(write=True) as tables:
            live = runners.live_runners(study)
            for trial_id, runner in tables.runners().items():
                for path in () if runner in live else runners.find_result(study, runner, trial_id):
                    files.append(path)
                    if told := runners.read_result(path, self.problem, tables.trial(self.problem, trial_id)):
                        tables.save(self.problem, told)
                        recovered.add(trial_id)
        for path in files:
            runners.discard_result(path)
        if recovered:
            logger.warning("Took in the results of trials %s, which their run had not recorded.", sorted(recovered))

    def record(self, told: Trial) -> Trial:
        """Store a run's result, once however often this is called, and return the trial that holds it."""
        with self.transaction(write=True) as tables:
            trial = tables.trial(self.problem, told.id)
            if trial.status == "pending":
                tables.save(self.problem, told)
            elif values.has_values(told):  # somebody settled the trial meanwhile, but these values were paid for
                for other in tables.trials(self.problem)[told.id :]:
                    if self._measurement(other) == self._measurement(told):
                        return other
                message = told.message or f"Trial {trial.id} was already {trial.status} when this result arrived."
                told = dataclasses.replace(told, id=tables.count(), message=message)
                tables.save(self.problem, told)
        return told

    def settle(
        self,
        tables: Tables,
        trial_id: int,
        y: Any,
        *,
        x: Any = None,
        fidelity: Any = None,
        cost: float | None = None,
        noise: Any = None,
        message: str = "",
        passed: Mapping[Any, Any] | None = None,
    ) -> Trial:
        """Check a pending trial's outcome and store it, in a transaction. Telling the same again changes nothing."""
        problem, trial = self.problem, self._find(tables, trial_id)
        used = trial.fidelity if fidelity is None else levels.as_shown(problem, fidelity)
        y, noise = values.check_values(problem, y, used), outcomes.check_noise(problem, noise, used)
        cost, made = None if cost is None else values.check_cost(cost), outcomes.as_made(problem, trial, x)
        if trial.status == "cancelled":
            raise ConflictError(
                f"Trial {trial.id} was cancelled, so {y.tolist()} was not recorded. "
                "To keep these values, add them as new data with observe, or import them."
            )
        told = outcomes.at_fidelity(problem, trial, used, self._earlier(tables, trial))
        told = dataclasses.replace(outcomes.told(problem, told, y, cost, message, noise), x=made)
        if trial.status == "pending":
            self._save_told(tables, trial, told)
            if passed is not None:
                self._add_passed(tables, told, passed)
            return told
        again = dataclasses.replace(
            told, status=trial.status, message=trial.message, noise=trial.noise if noise is None else noise
        )
        if encode(problem, again) != encode(problem, trial):
            raise ConflictError(
                f"Trial {trial.id} was already told {_in_words(trial)}, which conflicts with {_in_words(again)}. "
                "Nothing was changed. To correct the trial, use Study.amend (mfosemo amend on the command line)."
            )
        return trial

    def amend(self, trial_id: int, correct: Callable[[Trial, Trial | None], Trial], reason: str) -> Trial:
        """Replace a told trial by its correction, given any that it continues, and keep the old one on record."""
        with self.transaction(write=True) as tables:
            old = self._find(tables, trial_id)
            if old.status in ("pending", "cancelled"):
                way = "Give its values with tell." if old.status == "pending" else "Add its values with observe."
                raise ValueError(f"Trial {old.id} is {old.status}, so it has no result to amend. {way}")
            new = correct(old, self._earlier(tables, old))
            if encode(self.problem, new) != encode(self.problem, old):
                tables.replace(self.problem, old, new, reason)
                tables.save_warm_start(None)  # it was fitted to the wrong value
        return new

    def cancel(self, trial_id: int) -> Trial:
        """Withdraw a trial that has no values, and refund it."""
        with self.transaction(write=True) as tables:
            trial = self._find(tables, trial_id)
            if values.has_values(trial):
                raise ConflictError(
                    f"Trial {trial.id} was already told {trial.y.tolist()} and cannot be cancelled. "
                    "Withdraw its values first, with Study.amend (mfosemo amend --withdraw)."
                )
            tables.save(self.problem, trial := outcomes.cancelled(trial, trial.message))
        return trial

    def add(self, trial: Trial) -> Trial:
        """Add a trial under the next id."""
        with self.transaction(write=True) as tables:
            values.check_room(tables.evaluations(), 1)
            trial = dataclasses.replace(trial, id=tables.count())
            tables.save(self.problem, trial)
        return trial

    def merge(self, table: Table, *, charge: bool = True, dry_run: bool = False) -> list[importing.Decision]:
        """Let the rows of a table settle trials, and add those that the study does not hold yet."""
        with self.transaction(write=not dry_run) as tables:
            trials = tables.trials(self.problem)
            decisions = importing.decide(self.problem, table, trials, tables.amendments(self.problem), charge=charge)
            for _, action, trial, _ in () if dry_run else decisions:
                if action == "skipped" or trial is None:
                    continue
                if action == "added":
                    tables.save(self.problem, trial)
                elif (old := tables.trial(self.problem, trial.id)).status == "pending":
                    self._save_told(tables, old, trial)
                else:
                    tables.replace(self.problem, old, trial, "More of its values were imported.")
        return decisions

    def _save_told(self, tables: Tables, pending: Trial, told: Trial) -> None:
        """If the design was not made as planned, the plan stays on record."""
        if values.flatten(self.problem, told.x) == values.flatten(self.problem, pending.x):
            tables.save(self.problem, told)
        else:
            tables.replace(self.problem, pending, told, outcomes.AS_MADE)

    def _earlier(self, tables: Tables, trial: Trial) -> Trial | None:
        return None if trial.earlier is None else tables.trial(self.problem, trial.earlier)

    def _add_passed(self, tables: Tables, told: Trial, passed: Mapping[Any, Any]) -> None:
        free = outcomes.passed_trials(self.problem, told, self._earlier(tables, told), passed)
        for trial in free[: max(_limits.CAPACITY - tables.evaluations(), 0)]:
            tables.save(self.problem, dataclasses.replace(trial, id=tables.count()))

    def _as_simulated(self, x: Any) -> Any:
        return placeholders.as_simulated(self.problem, self.recipe["formats"], x) if self.recipe else x

    def _find(self, tables: Tables, trial_id: int) -> Trial:
        return tables.trial(self.problem, _checks.integer("The trial id", trial_id, -(2**63)))

    def _measurement(self, trial: Trial) -> tuple[Any, ...]:
        return (*values.flatten(self.problem, trial.x), *trial.fidelity.tolist(), *map(str, trial.y.tolist()))


def _in_words(trial: Trial) -> str:
    errors = "" if trial.noise is None else f" ± {trial.noise.tolist()}"
    query = f"at the fidelity {trial.fidelity.tolist()}, x = {trial.x!r:.300}"
    return f"{trial.y.tolist()}{errors} at cost {trial.cost} ({query})"
