"""Decides what each row of a table does to a study: it settles a trial, becomes a new one, or is skipped."""

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._sheets import cells
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import printable
from mfosemo_jax._tables import columns, reading
from mfosemo_jax._tables.reading import Row, Table
from mfosemo_jax._trials import outcomes, values
from mfosemo_jax._trials.trial import Amendment, Trial

# How far a row's inputs may lie from a trial's, as a share of their range, if it has nothing else to show that it is
# that trial; if it has that trial's values; and if it has that trial's id, and tells how the design was made.
_ALONE, _WITH_VALUES, _MADE = 1e-3, 1e-2, 0.1
_STORED_ROUNDING = 5e-4  # a stored value such as 6.9 is taken for rounded to four digits at most
_TOLD = ("complete", "failed")
_HELD, _WAITING = "already in the study", "still pending"


class Decision(NamedTuple):
    """What one row does, and the trial that it changes or that makes it needless."""

    where: str
    action: Literal["settled", "added", "skipped"]
    trial: Trial | None
    reason: str = ""


class Imported(tuple[Trial, ...]):
    """The trials that an import settled or added. Printing it says what became of the table's rows and columns.

    Attributes:
        settled: The study's own trials that got their results.
        added: The new trials.
        skipped: Where each other row is, and why it was skipped.
        ignored: The headers of the columns that were not read.
    """

    settled: tuple[Trial, ...]
    added: tuple[Trial, ...]
    skipped: tuple[tuple[str, str], ...]
    ignored: tuple[str, ...]
    _lines: list[str]

    def __repr__(self) -> str:
        return "\n".join(map(printable, self._lines))


def decide(
    problem: Problem, table: Table, trials: Sequence[Trial], amendments: Sequence[Amendment], *, charge: bool = True
) -> list[Decision]:
    """Compare a table with a study. Without `charge`, only results count, and are free."""
    with reading.refusing(table.source):
        decisions = _Matcher(problem, table, trials, amendments, charge).decide()
        added = [each.trial for each in decisions if each.action == "added"]
        if count := sum(trial is not None and trial.status != "cancelled" for trial in added):
            values.check_room(sum(trial.status != "cancelled" for trial in trials), count)
    return decisions


def _agree(written: Any, rounding: Any, exact: Any) -> Any:
    """Whether rounding can have turned `exact` into `written`. Spreadsheets also cut digits after the 15th."""
    with np.errstate(invalid="ignore", over="ignore"):
        close = np.abs(written - exact) <= rounding + 1e-12 * np.abs(written)
    return (written == exact) | (close & np.isfinite(written) & np.isfinite(exact))


class _Matcher:
    """A row is a trial's if it has that trial's id, or else its inputs and its fidelity.

    Each trial answers for one row only, so equal repeats of a noisy measurement within a table are all data. A table
    from before an amendment holds an old *version* of a trial, which must not come back as a new one.
    """

    def __init__(
        self, problem: Problem, table: Table, trials: Sequence[Trial], amendments: Sequence[Amendment], charge: bool
    ) -> None:
        self._problem, self._layout, self._table, self._charge = problem, layout_of(problem.space), table, charge
        self._trials, self._unused = list(trials), np.ones(len(trials), bool)
        versions = [*trials, *(amendment.before for amendment in amendments)]
        self._ids = np.array([version.id for version in versions], np.intp)
        self._status = np.array([version.status for version in versions], str)
        self._told = np.isin(self._status, _TOLD)
        self._x = np.array(list(map(self._active, versions))).reshape(-1, len(self._layout.axes))
        self._y = np.array([version.y for version in versions]).reshape(-1, len(problem.outputs))
        self._fidelity = levels.fidelity_numbers(problem, [version.fidelity for version in versions])
        # A study may itself hold rounded numbers, from an earlier import.
        roundings = np.vectorize(lambda number: cells.rounding(float(number)), otypes=[float])
        self._x_rounding = roundings(self._x) * [axis.dtype is np.float64 for axis in self._layout.axes.values()]
        self._y_rounding = np.minimum(roundings(self._y), _STORED_ROUNDING * abs(self._y))

    def decide(self) -> list[Decision]:
        """Rows with a trial's id go first, so that no other row takes their trial."""
        rows, decisions, seen = self._table.rows, dict[int, Decision](), set[str]()
        for index, row in enumerate(rows):
            content = repr((row.id, row.status, row.x.tolist(), row.y.tolist(), row.fidelity))
            if row.unfinished:
                waiting = (trial := self._named(row)) and trial.status == "pending"
                decisions[index] = Decision(row.where, "skipped", None, _WAITING if waiting else row.unfinished)
            elif row.id is not None and content in seen:
                decisions[index] = Decision(row.where, "skipped", None, "the same id and cells as an earlier row")
            seen.add(content)
        named = [row for row in rows if (trial := self._named(row)) and trial.status != "pending"]
        self._foreign = 2 * sum(not len(self._versions(row)) for row in named) > len(named)  # another study's ids
        for step in (self._by_id, self._by_inputs):
            for index, row in enumerate(rows):
                try:
                    if index not in decisions and (decision := step(row)):
                        decisions[index] = decision
                except ValueError as error:
                    raise ValueError(f"{row.where}: {error}") from None
        return [decisions[index] for index in range(len(rows))]

    def _by_id(self, row: Row) -> Decision | None:
        if (trial := self._named(row)) is None or (self._foreign and trial.status != "pending"):
            return None
        if not len(versions := self._versions(row)):
            return self._as_made(row, trial)
        if trial.status == "pending" and (row.status in _TOLD or (row.status == "cancelled" and self._charge)):
            return self._settle(row, trial, trial.x)
        if row.status not in _TOLD or (trial.status == "cancelled" and np.isnan(row.y[:, 0]).all()):
            return Decision(row.where, "skipped", trial, _WAITING if trial.status == "pending" else _HELD)
        if len(self._with_result(row, versions)):
            self._unused[trial.id] = False
            dearer = self._charge and trial.cost > 0 and row.cost[0] > 0 and not _agree(*row.cost, trial.cost)
            return Decision(row.where, "skipped", trial, _HELD + " at another cost, which only amend changes" * dearer)
        number, given = row.y[:, 0], ~np.isnan(row.y[:, 0])
        stored = levels.fidelity_numbers(self._problem, trial.fidelity)
        same = _agree(number, row.y[:, 1], trial.y) | ~given
        elsewhere = row.fidelity is not None and ((stored != row.fidelity) & given).any()
        if trial.status == "cancelled" or (elsewhere and not same.all()):  # another evaluation of this design
            x = np.transpose([self._x[trial.id], 0 * row.x[:, 1]])
            return self._by_inputs(row._replace(x=x, fidelity=row.fidelity or tuple(stored.tolist())))
        open_ = np.isnan(trial.y) & ~levels.skipped(self._problem, stored)
        if elsewhere or trial.status != "complete" or not given.any() or not (same | open_).all():
            raise self._conflict(f"trial {trial.id} was already told {trial.y.tolist()} at {trial.fidelity.tolist()}")
        errors = [each for each in (trial.noise, row.noise) if each is not None]
        noise = np.where(np.isnan(errors[0]), errors[-1], errors[0]) if errors else None
        filled = dataclasses.replace(trial, y=np.where(open_, number, trial.y), message=row.message, noise=noise)
        self._trials[trial.id] = outcomes.observed(self._problem, filled)
        return Decision(row.where, "settled", self._trials[trial.id])

    def _as_made(self, row: Row, trial: Trial) -> Decision | None:
        """The row has a trial's id and other inputs. Near a pending trial's, they are the design as it was made."""
        planned, made = self._x[trial.id], row.x[:, 0]
        if trial.status != "pending":
            if values.has_values(trial) and len(self._with_result(row, np.array([trial.id]))):
                raise self._conflict(f"trial {trial.id} was already told these values for other inputs")
            return None
        near = _agree(made, self._share(row, _MADE) * self._layout.gather("ordered"), planned)
        if self._foreign or not (near | np.isnan(made - planned)).all():
            raise ValueError(
                f"it has the id of the pending trial {trial.id}, but quite other inputs. If that is how the trial was "
                f"made, tell it with x= (mfosemo tell --made). If the ids are not this study's, give {self._no_ids()}."
            )
        if row.status not in _TOLD:
            return self._by_id(row._replace(x=row.x * np.nan))
        moved = ~np.isnan(made) & ~_agree(made, row.x[:, 1], planned)
        return self._settle(row, trial, self._design(np.where(moved, made, planned)))

    def _by_inputs(self, row: Row) -> Decision:
        given = {name: x for name, x in zip(self._layout.axes, row.x[:, 0], strict=True) if not math.isnan(x)}
        if lacking := [name for name, used in self._layout.active(given).items() if used and name not in given]:
            if row.status == "failed" and np.isnan(row.y[:, 0]).all():
                return Decision(row.where, "skipped", None, "failed before it had all its inputs")
            if lacking[0] in self._table.columns.positions:
                raise ValueError(f"column {lacking[0]!r}: the cell is empty, but this input needs a value.")
            raise ValueError(f"it names no trial by its id, and there is no column for the input {lacking[0]!r}.")
        among, most = np.flatnonzero(self._unused[self._ids]), self._share(row, _WITH_VALUES)
        for at in np.flatnonzero(~np.isnan(row.x[:, 0])):
            rounding = np.minimum(np.maximum(row.x[at, 1], self._x_rounding[among, at]), most[at])
            among = among[np.isnan(self._x[among, at]) | _agree(row.x[at, 0], rounding, self._x[among, at])]
        among = self._at_fidelity(row, among[np.argsort(np.nansum(abs(self._x[among] - row.x[:, 0]), axis=1))])
        if len(held := self._with_result(row, among) if row.status in _TOLD else among):
            self._unused[self._ids[held[0]]] &= row.status not in _TOLD
            return Decision(row.where, "skipped", self._trials[self._ids[held[0]]], _HELD)
        if row.status not in _TOLD and not self._charge:
            return Decision(row.where, "skipped", None, _WAITING)
        if row.fidelity is None and self._needs_fidelity(row):
            unknown = self._table.columns.unknown
            raise ValueError(
                "it does not say at which fidelity it was evaluated. Add a column 'fidelity', name one with "
                f"{columns.advice('HEADER', 'fidelity')}, or give that of all rows as fidelity= (mfosemo import "
                f"--fidelity).{f' The columns {unknown} were not understood.' * bool(unknown)}"
            )
        near = ~(abs(self._x[among] - row.x[:, 0]) > self._share(row, _ALONE)).any(axis=1)
        for waiting in among[near & (self._status[among] == "pending") & (among < len(self._unused))][:1]:
            return self._settle(row, self._trials[waiting], self._trials[waiting].x)
        fidelity, cost = row.fidelity or self._problem.top_fidelity, row.cost[0] if row.cost[0] > 0 else 0.0
        cost = cost or self._problem.cost(fidelity) if row.status == "pending" else cost * self._charge
        new = Trial(len(self._trials), self._design(row.x[:, 0]), np.array(fidelity), cost, "pending", row.y[:, 0])
        self._trials.append(self._filled(row, new, fidelity))
        return Decision(row.where, "added", self._trials[-1])

    def _settle(self, row: Row, trial: Trial, x: Any) -> Decision:
        stored = tuple(levels.fidelity_numbers(self._problem, trial.fidelity).tolist())
        kept = row.fidelity is None or (np.equal(stored, row.fidelity) | np.isnan(row.y[:, 0])).all()
        fidelity = stored if kept or row.fidelity is None else row.fidelity
        earlier = outcomes.earlier_of(trial, self._trials)
        cost = trial.cost if kept else outcomes.nominal_cost(self._problem, fidelity, earlier)
        if self._charge and row.cost[0] > 0 and not _agree(*row.cost, trial.cost):
            cost = row.cost[0]
        self._unused[trial.id] = False
        self._trials[trial.id] = self._filled(row, dataclasses.replace(trial, x=x, cost=cost), fidelity)
        return Decision(row.where, "settled", self._trials[trial.id])

    def _filled(self, row: Row, trial: Trial, fidelity: Sequence[float]) -> Trial:
        for at in np.flatnonzero(levels.skipped(self._problem, fidelity) & ~np.isnan(row.y[:, 0])):
            name = self._problem.outputs[at].name
            raise ValueError(f"{name!r} has a value, but was to be skipped. Give its fidelity, or clear it.")
        trial = dataclasses.replace(
            trial,
            fidelity=levels.shown_fidelity(self._problem, fidelity),
            cost=0.0 if row.status == "cancelled" else trial.cost,
            status=row.status,
            y=row.y[:, 0].copy(),
            message=row.message,
            noise=row.noise,
        )
        return outcomes.observed(self._problem, trial) if row.status in _TOLD else trial

    def _named(self, row: Row) -> Trial | None:
        return self._trials[row.id] if row.id is not None and 0 <= row.id < len(self._unused) else None

    def _versions(self, row: Row) -> NDArray[np.intp]:
        """Those versions of the trial that a row names whose inputs agree with all that it gives."""
        among = np.flatnonzero(self._ids == row.id)
        stored = np.minimum(self._x_rounding[among], self._share(row, _WITH_VALUES)) * self._told[among, None]
        x, rounding = self._x[among], np.maximum(row.x[:, 1], stored)
        return among[(np.isnan(x - row.x[:, 0]) | _agree(row.x[:, 0], rounding, x)).all(axis=1)]

    def _at_fidelity(self, row: Row, among: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those versions that have the row's fidelity in each output for which it has a value, or in all."""
        empty = np.isnan(row.y[:, 0])
        unstated = (empty & ~empty.all()) | (row.fidelity is None)
        return among[((self._fidelity[among] == (row.fidelity or 0)) | unstated).all(axis=1)]

    def _with_result(self, row: Row, among: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those versions that hold every value of the row. A row without values needs one without."""
        among, empty = self._at_fidelity(row, among[self._told[among]]), np.isnan(row.y[:, 0])
        same = _agree(row.y[:, 0], np.fmax(row.y[:, 1], self._y_rounding[among]), self._y[among])
        return among[(np.isnan(self._y[among]) if empty.all() else same | empty).all(axis=1)]

    def _needs_fidelity(self, row: Row) -> bool:
        empty = np.isnan(row.y[:, 0])
        return bool((np.greater(levels.top_levels(self._problem), 0) & (~empty | empty.all())).any())

    def _share(self, row: Row, share: float) -> NDArray[np.float64]:
        """What a share of each input's range comes to, at the row's design."""
        each = zip(self._layout.axes.values(), row.x[:, 0].tolist(), strict=True)
        return share * np.array(
            [x * math.log(a.last / a.first) if a.log else a.last - a.first or abs(x) for a, x in each]
        )

    def _design(self, numbers: NDArray[np.float64]) -> Any:
        each = zip(self._layout.axes.items(), numbers.tolist(), strict=True)
        given = {name: x if axis.dtype is np.float64 else int(x) for (name, axis), x in each if not math.isnan(x)}
        return self._layout.unflatten(self._layout.complete(given))

    def _active(self, trial: Trial) -> list[float]:
        numbers = values.numbers_by_name(self._problem, trial.x)
        return [numbers[name] if used else math.nan for name, used in self._layout.active(numbers).items()]

    def _conflict(self, what: str) -> ValueError:
        return ValueError(
            f"{what}, which conflicts with this row. To correct the trial, use Study.amend (mfosemo amend). If the row "
            f"is a new evaluation, clear its id or give {self._no_ids()}."
        )

    def _no_ids(self) -> str:
        found = self._table.columns
        return columns.advice(found.sheet.header[found.positions[found.names["id"]]], "")


def report(problem: Problem, table: Table, decisions: Sequence[Decision], *, dry_run: bool = False) -> Imported:
    """Describe an import, and warn of what the user may not have meant."""
    imported = Imported(each.trial for each in decisions if each.trial and each.action != "skipped")
    imported.settled, imported.added = (
        tuple(each.trial for each in decisions if each.trial and each.action == action)
        for action in ("settled", "added")
    )
    imported.skipped = tuple((each.where, each.reason) for each in decisions if each.action == "skipped")
    meanings, reasons = table.columns.meanings(), defaultdict(list)
    imported.ignored = tuple(header for header, name in meanings if name is None)
    for where, reason in imported.skipped:
        reasons[reason].append(where.removeprefix("row "))
    skips = {reason: f"{_some('row', rows)} ({reason})" for reason, rows in reasons.items()}
    done = {"settled": imported.settled, "added": imported.added}
    imported._lines = [
        *(_details(problem, decisions) if dry_run else ()),
        f"{'Would import' if dry_run else 'Imported'} {len(imported)} of {len(decisions)} rows: "
        f"{len(imported.settled)} settled, {len(imported.added)} added, {len(imported.skipped)} skipped.",
        *(f"  {what}: {_some('trial', (each.id for each in trials))}" for what, trials in done.items() if trials),
        *(f"  skipped: {text}" for text in skips.values()),
        *(f"  column {header!r} is {name!r}" for header, name in meanings if name not in (None, header)),
        *[f"  ignored: {_some('column', map(repr, imported.ignored))}"] * bool(imported.ignored),
    ]
    unusual = [text for reason, text in skips.items() if reason not in (_HELD, _WAITING)]
    notes = [f"Skipped {'; '.join(unusual)}."] * bool(unusual)
    if imported.added:
        reading.warn_of_far_inputs(problem, table)
        if (absent := table.columns.absent) and table.columns.unknown:
            notes.append(f"The table has no column {absent}, and its columns {table.columns.unknown} were ignored.")
    for rule in problem.linear:
        if broken := [trial.id for trial in imported if not rule._total(values.numbers_by_name(problem, trial.x))[1]]:
            notes.append(f"The designs of {_some('trial', broken)} break {rule}, so they will be on no front.")
    for note in notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    return imported


def _some(kind: str, items: Iterable[Any], most: int = 10) -> str:
    found = list(map(str, items))
    more = f" and {len(found) - most} more" if len(found) > most else ""
    return f"{kind}{'s' * (len(found) > 1)} {', '.join(found[:most])}{more}"


def _details(problem: Problem, decisions: Sequence[Decision]) -> Iterable[str]:
    for where, action, trial, reason in decisions:
        if action == "skipped" or trial is None:
            yield f"{where}: skipped, {reason}" + (f" (trial {trial.id})" if trial else "")
            continue
        inputs = [f"{name}={text}" for name, text in values.input_texts(problem, trial.x).items()]
        outputs = [
            f"{output.name}={value!r}" + (f" (fidelity {level})" if len(output.costs) > 1 else "")
            for output, value, level in zip(problem.outputs, trial.y.tolist(), trial.fidelity.tolist(), strict=True)
            if output.name in values.wanted_names(problem, trial.fidelity)
        ]
        verb = "settles" if action == "settled" else "adds"
        yield f"{where}: {verb} trial {trial.id}, {trial.status}: {', '.join(inputs + outputs)}, cost {trial.cost:g}"
