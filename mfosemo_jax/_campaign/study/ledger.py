"""The rules by which trials are added and settled. Each method is one transaction."""

import dataclasses
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._campaign import values
from mfosemo_jax._campaign.study import leases
from mfosemo_jax._campaign.study.store import Memory, Store, Tables
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem
from mfosemo_jax._status import Status

if TYPE_CHECKING:
    from mfosemo_jax._campaign.engine import Engine


class ConflictError(ValueError):
    """A trial has already been settled in another way."""


@dataclasses.dataclass(frozen=True)
class Ledger:
    """The trials of one problem in one store."""

    store: Store
    problem: Problem

    def trials(self) -> list[Trial]:
        """Every trial, in the order of their ids."""
        with self.store.transaction() as tables:
            return tables.trials(self.problem)

    def snapshot(self) -> tuple[list[Trial], Memory]:
        """The trials and the optimiser's memory at one moment."""
        with self.store.transaction() as tables:
            return tables.trials(self.problem), tables.memory()

    def ask(self, engine: "Engine", budget: float, runner: str | None = None) -> tuple[Trial | None, Status]:
        """Add the next trial as pending, if there is one."""
        # Proposing may compile for seconds, so the first try holds no lock and delays nobody's tell.
        trials, memory = self.snapshot()
        proposal = engine.propose(trials, memory, budget)
        if proposal.status >= Status.FULL:
            return None, Status(proposal.status)
        with self.store.transaction(write=True) as tables:
            if tables.count() != len(trials):  # another process was faster, and may have taken this very design
                trials = tables.trials(self.problem)
                proposal = engine.propose(trials, tables.memory(), budget)
                if proposal.status >= Status.FULL:
                    return None, Status(proposal.status)
            fidelity = np.array(proposal.fidelity, dtype=np.int64)
            y = values.no_values(self.problem)
            tables.save(
                self.problem, Trial(len(trials), proposal.x, fidelity, float(proposal.cost), "pending", y), runner
            )
            tables.save_memory(proposal.memory)
            return tables.trial(self.problem, len(trials)), Status(proposal.status)

    def adopt(self, runner: str, budget: float) -> Trial | None:
        """Take over one trial that was in flight when its run ended, if the budget covers it."""
        if self.store.path is None:
            return None
        with self.store.transaction(write=True) as tables:
            live = leases.live_runners(self.store.path) | {runner}
            orphans = {trial_id for trial_id, name in tables.runners().items() if name not in live}
            if not orphans:
                return None
            trials = tables.trials(self.problem)
            others = [trial for trial in trials if trial.id not in orphans]
            committed = values.total_cost(others, "pending", "complete", "failed")
            for trial in (trials[trial_id] for trial_id in sorted(orphans)):
                if committed + trial.cost <= budget * (1 + 1e-9):  # what fitted once must fit again after rounding
                    tables.save(self.problem, trial, runner)
                    return trial
        return None

    def tell(self, trial_id: int, y: NDArray[np.float64], cost: float | None = None, message: str = "") -> Trial:
        """Settle a pending trial. Telling the same again changes nothing."""
        with self.store.transaction(write=True) as tables:
            trial = self._find(tables, trial_id)
            if trial.status == "pending":
                trial = self.settled(trial, y, trial.cost if cost is None else cost, message)
                tables.save(self.problem, trial)
            elif trial.status == "cancelled":
                raise ConflictError(
                    f"Trial {trial.id} was cancelled, so {y.tolist()} was not recorded. "
                    "To keep these values, add them as new data with observe, or import them."
                )
            elif not np.array_equal(trial.y, y, equal_nan=True) or cost not in (None, trial.cost):
                raise ConflictError(
                    f"Trial {trial.id} was already told {trial.y.tolist()} at cost {trial.cost}, which conflicts with "
                    f"{y.tolist()}{'' if cost is None else f' at cost {cost}'}. Nothing was changed."
                )
        return trial

    def cancel(self, trial_id: int) -> Trial:
        """Withdraw a trial that has no values, and refund it."""
        with self.store.transaction(write=True) as tables:
            trial = self._find(tables, trial_id)
            if values.has_values(trial):
                raise ConflictError(f"Trial {trial.id} was already told {trial.y.tolist()} and cannot be cancelled.")
            trial = dataclasses.replace(trial, status="cancelled", cost=0.0, y=values.no_values(self.problem))
            tables.save(self.problem, trial)
        return trial

    def add(self, trial: Trial) -> Trial:
        """Add a trial under the next id."""
        with self.store.transaction(write=True) as tables:
            trial = dataclasses.replace(trial, id=tables.count())
            tables.save(self.problem, trial)
        return trial

    def merge(self, rows: Sequence[Trial]) -> list[Trial]:
        """Add the rows that the study does not hold yet. One that answers a pending trial settles it."""
        with self.store.transaction(write=True) as tables:
            trials = tables.trials(self.problem)
            queries = {self._query(trial) for trial in trials}
            # A count, not a set: equal repeats of a noisy measurement within one table are all data.
            held = Counter(self._measurement(trial) for trial in trials if trial.status in ("complete", "failed"))
            waiting = {self._query(trial): trial for trial in trials if trial.status == "pending"}
            next_id, changed = len(trials), []
            for row in rows:
                told = row.status in ("complete", "failed")
                if told and held[self._measurement(row)]:
                    held[self._measurement(row)] -= 1
                elif told and (asked := waiting.pop(self._query(row), None)):
                    changed.append(dataclasses.replace(row, id=asked.id, cost=row.cost or asked.cost))
                elif told or self._query(row) not in queries:
                    changed.append(dataclasses.replace(row, id=next_id))
                    next_id += 1
            for trial in changed:
                tables.save(self.problem, trial)
        return changed

    def settled(self, trial: Trial, y: NDArray[np.float64], cost: float, message: str) -> Trial:
        """A trial with its outcome. It has failed if any value is not finite."""
        cause = values.not_finite_message(self.problem, y)
        text = values.check_message(message) or cause
        return dataclasses.replace(trial, status="failed" if cause else "complete", y=y, cost=cost, message=text)

    def _find(self, tables: Tables, trial_id: int) -> Trial:
        return tables.trial(self.problem, _checks.integer("The trial id", trial_id, -(2**63)))

    def _query(self, trial: Trial) -> tuple[Any, ...]:
        return (*values.flatten(self.problem, trial.x), *trial.fidelity.tolist())

    def _measurement(self, trial: Trial) -> tuple[Any, ...]:
        return (*self._query(trial), *map(str, trial.y.tolist()))
