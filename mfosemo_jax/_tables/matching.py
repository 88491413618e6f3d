"""Decides what each row of a table does to a study: it settles a trial, becomes a new one, or is skipped."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._space import layout_of
from mfosemo_jax._tables import agreement, columns
from mfosemo_jax._tables.importing import Table, refusing
from mfosemo_jax._tables.rows import Row, Unfinished, Written
from mfosemo_jax._trials import capacity, outcomes, runs, values
from mfosemo_jax._trials.trial import Amendment, Trial

# Rounded numbers identify a trial only if unrelated ones would agree so well less often than this.
_COINCIDENCE = 0.02
_TOLD = ("complete", "failed")
HELD = "already in the study"
WAITING = "still pending"


class Decision(NamedTuple):
    """What one row does, and the trial that it changes or that makes it needless."""

    where: str
    action: Literal["settled", "added", "skipped"]
    trial: Trial | None
    reason: str = ""


class Decisions(NamedTuple):
    """A decision for each row, and what the user should check."""

    rows: list[Decision]
    doubts: list[str]


def decide(
    problem: Problem, table: Table, trials: Sequence[Trial], amendments: Sequence[Amendment], *, charge: bool = True
) -> Decisions:
    """Compare a table with a study. Without `charge`, only results count, and are free."""
    with refusing(table.source):
        matcher = _Matcher(problem, table, trials, amendments, charge)
        decisions = matcher.decide()
        added = [decision.trial for decision in decisions if decision.action == "added"]
        if count := sum(trial is not None and trial.status != "cancelled" for trial in added):
            capacity.check_room(sum(trial.status != "cancelled" for trial in trials), count)
    return Decisions(decisions, matcher.doubts)


class _Matcher:
    """Each trial answers for one row only, so equal repeats of a noisy measurement within a table are all data."""

    def __init__(
        self, problem: Problem, table: Table, trials: Sequence[Trial], amendments: Sequence[Amendment], charge: bool
    ) -> None:
        self._problem, self._layout, self._table, self._charge = problem, layout_of(problem.space), table, charge
        self._trials = list(trials)
        # A table from before an amendment holds the old version, which must not come back as a new trial.
        versions = [*trials, *(amendment.before for amendment in amendments)]
        self._known = agreement.Trials(problem, versions)
        self._ids = np.array([version.id for version in versions], np.intp)
        self._told = np.array([version.status in _TOLD for version in versions], bool)
        self._pending = np.array([version.status == "pending" for version in versions], bool)
        self._unused = np.ones(len(trials), bool)
        self._owners = self._by_id([row for row in table.rows if isinstance(row, Row)])
        self._count = len(trials)
        self.doubts: list[str] = []

    def decide(self) -> list[Decision]:
        """The surest kinds of match go first, so that a loose one takes no trial that another row has a claim to."""
        rows, decisions = dict(enumerate(self._table.rows)), {}
        seen: set[str] = set()
        for index, row in rows.items():
            if isinstance(row, Unfinished):
                waiting = row.empty and self._is_pending(row.id)
                decisions[index] = Decision(row.where, "skipped", None, WAITING if waiting else row.reason)
            elif row.id is not None:
                content = repr((row.id, row.status, row.inputs, row.y.tolist(), row.fidelity))
                if content in seen:
                    decisions[index] = Decision(row.where, "skipped", None, "the same id and cells as an earlier row")
                seen.add(content)
        for step in (self._by_owner, self._held_exactly, self._held, self._last):
            for index, row in rows.items():
                if isinstance(row, Row) and index not in decisions:
                    try:
                        if decision := step(row):
                            decisions[index] = decision
                    except ValueError as error:
                        raise ValueError(f"{row.where}: {error}") from None
        return [decisions[index] for index in rows]

    def _by_id(self, rows: list[Row]) -> dict[Row, int]:
        """The trial that each row's id names. The ids are another study's unless most of their inputs agree."""
        claims = {row: row.id for row in rows if row.id is not None and 0 <= row.id < len(self._trials)}
        owners = {row: owner for row, owner in claims.items() if len(self._known.with_inputs(row, np.array([owner])))}
        if 2 * len(owners) <= len(claims):
            return {}
        chances = [self._known.chance(row, owner) for row, owner in owners.items()]
        if not all(chances) or sum(map(math.log, chances)) + math.log(math.comb(len(claims), len(owners))) <= math.log(
            _COINCIDENCE
        ):
            return owners
        header = self._table.columns.header("id")
        raise ValueError(
            "the inputs have too few digits to tell whether the ids are this study's. If they are, write more digits "
            f"or delete the inputs' columns. If not, give {columns.advice(header, '')}."
        )

    def _by_owner(self, row: Row) -> Decision | None:
        if (owner := self._owners.get(row)) is None:
            return None
        trial = self._trials[owner]
        if row.status == "cancelled" and trial.status == "pending" and self._charge:
            return self._settle(row, trial)
        if row.status not in _TOLD or (trial.status == "cancelled" and np.isnan(row.y[:, 0]).all()):
            return Decision(row.where, "skipped", trial, WAITING if trial.status == "pending" else HELD)
        versions = np.flatnonzero(self._ids == owner)
        if row.fidelity is not None:
            versions = self._known.with_fidelity(row, row.fidelity, versions)
        if trial.status == "pending":
            return self._settle(row, trial) if len(versions) else None
        if not len(self._known.with_values(row, versions[self._told[versions]])):
            return None
        self._unused[owner] = False
        costs = np.array([self._known.trials[version].cost for version in versions.tolist()])
        if self._charge and costs.any() and row.cost.number > 0 and not agreement.agree(*row.cost, costs).any():
            return Decision(row.where, "skipped", trial, f"{HELD} at another cost, which only amend changes")
        return Decision(row.where, "skipped", trial, HELD)

    def _held_exactly(self, row: Row) -> Decision | None:
        return self._held(row, 0.0)

    def _held(self, row: Row, coincidence: float = _COINCIDENCE) -> Decision | None:
        if row.status not in _TOLD or not self._is_whole(row := self._completed(row)):
            return None
        among = np.flatnonzero(self._told & self._unused[self._ids])
        among = self._known.with_values(row, self._with_query(row, among, both_rounded=True))
        if (trial := self._best(row, among, coincidence, values=True)) is None:
            return None
        self._unused[trial.id] = False
        return Decision(row.where, "skipped", trial, HELD)

    def _last(self, row: Row) -> Decision:
        """No trial holds what the row says."""
        if (owner := self._owners.get(row)) is not None and (decision := self._change(row, self._trials[owner])):
            return decision
        if not self._is_whole(row := self._completed(row)):
            return self._without_inputs(row)
        if row.status not in _TOLD:
            among = self._with_query(row, np.arange(self._count), both_rounded=True)
            if trial := self._best(row, among, _COINCIDENCE, values=True):
                return Decision(row.where, "skipped", trial, HELD)
            return self._add(row) if self._charge else Decision(row.where, "skipped", None, WAITING)
        waiting = np.flatnonzero(self._pending & self._unused[self._ids])
        if trial := self._best(row, self._with_query(row, waiting), _COINCIDENCE):
            return self._settle(row, trial)
        if self._owners and owner is None and self._is_pending(row.id):
            self.doubts.append(
                f"{row.where.capitalize()} has the id of the pending trial {row.id} but other inputs. It is a new "
                "trial, and that one stays pending."
            )
        elif trial := self._best(row, self._known.with_inputs(row, waiting), _COINCIDENCE):
            self.doubts.append(
                f"{row.where.capitalize()} has the inputs of the pending trial {trial.id} but "
                f"{'no fidelity, so it counts as the top one' if row.fidelity is None else 'another fidelity'}. It is "
                "a new trial, and that one stays pending."
            )
        return self._add(row)

    def _change(self, row: Row, trial: Trial) -> Decision | None:
        """The row's id names a trial, of which it says something new."""
        if trial.status == "pending":
            return self._settle(row, trial)
        if trial.status == "cancelled":
            return None
        number, given = row.y[:, 0], ~np.isnan(row.y[:, 0])
        same_values = agreement.agree(number, row.y[:, 1], trial.y)
        stored = levels.fidelity_numbers(self._problem, trial.fidelity)
        same_fidelity = row.fidelity is None or ((stored == row.fidelity) | ~given).all()
        if not same_fidelity and not same_values[given].all():
            return None  # the same design at another fidelity is another evaluation
        if (
            same_fidelity
            and not (given & levels.skipped(self._problem, stored)).any()
            and given.any()
            and trial.status == "complete"
            and (same_values | ~given | np.isnan(trial.y)).all()
        ):
            errors = (
                row.noise
                if trial.noise is None
                else trial.noise
                if row.noise is None
                else np.where(np.isnan(trial.noise), row.noise, trial.noise)
            )
            filled = dataclasses.replace(
                trial, y=np.where(np.isnan(trial.y), number, trial.y), message=row.message, noise=errors
            )
            self._trials[trial.id] = filled = outcomes.observed(self._problem, filled)
            return Decision(row.where, "settled", filled)
        raise ValueError(
            f"trial {trial.id} was already told {trial.y.tolist()} at the fidelity {trial.fidelity.tolist()}, which "
            "conflicts with this row. To correct the trial, use Study.amend (mfosemo amend on the command line). If "
            f"the row is a new evaluation, clear its id or give {columns.advice(self._table.columns.header('id'), '')}."
        )

    def _without_inputs(self, row: Row) -> Decision:
        if row.status == "failed" and np.isnan(row.y[:, 0]).all():
            return Decision(row.where, "skipped", None, "failed before it had all its inputs")
        active = self._layout.active({name: written.number for name, written in row.inputs.items()})
        name = next(name for name, used in active.items() if used and name not in row.inputs)
        if name in self._table.columns.positions:
            raise ValueError(f"column {name!r}: the cell is empty, but this input needs a value.")
        raise ValueError(f"it names no trial of this study by its id, and there is no column for the input {name!r}.")

    def _settle(self, row: Row, trial: Trial) -> Decision:
        stored = tuple(levels.fidelity_numbers(self._problem, trial.fidelity).tolist())
        given = ~np.isnan(row.y[:, 0])
        fidelity = stored if row.fidelity is None or (np.equal(stored, row.fidelity) | ~given).all() else row.fidelity
        measured = self._charge and row.cost.number > 0 and not agreement.agree(*row.cost, trial.cost)
        earlier = runs.earlier_of(trial, self._trials)
        nominal = trial.cost if fidelity == stored else runs.price(self._problem, fidelity, earlier)
        cost = row.cost.number if measured else nominal
        self._unused[trial.id] = False
        self._trials[trial.id] = self._trial(row, trial.id, trial.x, fidelity, cost)
        return Decision(row.where, "settled", self._trials[trial.id])

    def _add(self, row: Row) -> Decision:
        x = self._layout.complete({name: written.number for name, written in row.inputs.items()})
        fidelity = row.fidelity or self._problem.top_fidelity
        cost = row.cost.number if self._charge and row.cost.number > 0 else 0.0
        cost = cost or self._problem.cost(fidelity) if row.status == "pending" else cost
        self._trials.append(self._trial(row, len(self._trials), self._layout.unflatten(x), fidelity, cost))
        return Decision(row.where, "added", self._trials[-1])

    def _trial(self, row: Row, trial_id: int, x: object, fidelity: Sequence[float], cost: float) -> Trial:
        wanted = values.wanted_names(self._problem, fidelity)
        for output, value in zip(self._problem.outputs, row.y[:, 0], strict=True):
            if output.name not in wanted and not math.isnan(value):
                raise ValueError(f"{output.name!r} has a value, but was to be skipped. Give its fidelity, or clear it.")
        shown, cost = levels.shown_fidelity(self._problem, fidelity), 0.0 if row.status == "cancelled" else cost
        trial = Trial(trial_id, x, shown, cost, row.status, row.y[:, 0].copy(), row.message, row.noise)
        return outcomes.observed(self._problem, trial) if row.status in _TOLD else trial

    def _completed(self, row: Row) -> Row:
        """The row with the exact design of the trial that its id names, and its fidelity if the row states none."""
        if (owner := self._owners.get(row)) is None:
            return row
        numbers = values.flatten(self._problem, self._trials[owner].x)
        inputs = {name: Written(number, 0.0) for name, number in zip(self._layout.axes, numbers, strict=True)}
        fidelity = row.fidelity or tuple(self._known.fidelity[owner].tolist())
        return dataclasses.replace(row, inputs=inputs, fidelity=fidelity)

    def _is_pending(self, trial_id: int | None) -> bool:
        return trial_id is not None and 0 <= trial_id < self._count and self._trials[trial_id].status == "pending"

    def _is_whole(self, row: Row) -> bool:
        active = self._layout.active({name: written.number for name, written in row.inputs.items()})
        return all(name in row.inputs for name, used in active.items() if used)

    def _with_query(self, row: Row, among: np.ndarray, *, both_rounded: bool = False) -> np.ndarray:
        among = self._known.with_inputs(row, among, both_rounded=both_rounded)
        return self._known.with_fidelity(row, row.fidelity or self._problem.top_fidelity, among)

    def _best(self, row: Row, among: np.ndarray, coincidence: float, *, values: bool = False) -> Trial | None:
        """The nearest of the trials that agree with a row too well for chance."""
        # Mistaking a row without values for a trial nearby loses no measurement, so it needs less evidence.
        tries = 1 if values and np.isnan(row.y[:, 0]).all() else len(self._table.rows)
        best, least = None, math.inf
        for index in among.tolist():
            distance = self._known.distance(row, index)
            if distance < least and tries * self._known.chance(row, index, values=values) <= coincidence:
                best, least = self._trials[self._ids[index]], distance
                if not distance:
                    break
        return best
