"""Reads what each row of a table says, before it is compared with a study."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.outputs import Output
from mfosemo_jax._sheets import cells
from mfosemo_jax._sheets.sheets import Sheet
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import fold
from mfosemo_jax._tables import vocabulary
from mfosemo_jax._tables.columns import Columns
from mfosemo_jax._trials import outcomes, values


class Written(NamedTuple):
    """A number, and how far rounding it to the digits written may have moved it."""

    number: float
    rounding: float


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """What a row says.

    Attributes:
        inputs: Those that have a cell, with a choice as its index.
        y: A row for each output, as in `Written`. NaN where there is no value.
        fidelity: `None` if the row states none.
        cost: NaN if the row states none.
    """

    where: str
    id: int | None
    status: Any
    inputs: dict[str, Written]
    y: NDArray[np.float64]
    fidelity: tuple[float, ...] | None
    cost: Written
    message: str
    noise: NDArray[np.float64] | None


class Unfinished(NamedTuple):
    """A row that holds no result, and why."""

    where: str
    id: int | None
    reason: str
    empty: bool


class RowReader:
    """The rows of one sheet, for one problem."""

    def __init__(
        self, problem: Problem, sheet: Sheet, columns: Columns, decimal: str | None, percent: str | None
    ) -> None:
        self._problem, self._sheet, self._axes = problem, sheet, layout_of(problem.space).axes
        self._names, self._positions = columns.names, columns.positions
        text = {self._names[name] for name in ("id", "status", "message")}
        text |= {name for name, axis in self._axes.items() if axis.labels}
        self._numeric = [position for name, position in self._positions.items() if name not in text]
        self._format = sheet.number_format(self._numeric, decimal, percent)
        self._needed = max(at for name, at in self._positions.items() if name != self._names["message"]) + 1
        self._even = len({len(row) for _, row in sheet.rows}) == 1

    def rows(self) -> list[Row | Unfinished]:
        """Every row, or an error that names the first one that cannot be read."""
        for where, row in self._sheet.above:
            found = [row[at] for at in self._numeric if at < len(row) and not cells.is_missing(row[at])]
            if len(found) > len(self._numeric) / 2 and all(cells.numerals(str(cell)) for cell in found):
                raise ValueError(f"{where} looks like data but lies above the header. Move it below, or delete it.")
        rows = []
        for where, row in self._sheet.rows:
            try:
                rows.append(self._row(where, row))
            except (ValueError, TypeError, OverflowError) as error:
                raise ValueError(f"{where}: {error}") from None
        return rows

    def _cell(self, row: list[Any], name: str) -> Any:
        position = self._positions.get(name, len(row))
        return row[position] if position < len(row) else None

    def _read(self, row: list[Any], name: str, convert: Callable[[Any], Any]) -> Any:
        try:
            return convert(self._cell(row, name))
        except (ValueError, TypeError) as error:
            raise ValueError(f"column {name!r}: {error}") from None

    def _row(self, where: str, row: list[Any]) -> Row | Unfinished:
        problem, names, read = self._problem, self._names, functools.partial(self._read, row)
        results = [self._cell(row, output.name) for output in problem.outputs]
        empty = all(map(cells.is_missing, results))
        self._sheet.check_length(row, 0 if empty else self._needed, self._even)
        trial_id, word = self._id(self._cell(row, names["id"])), self._sheet.text(self._cell(row, names["status"]))
        status, message = read(names["status"], _status), read(names["message"], self._message)
        if status == "unfinished" or (status == "planned" and empty):
            return Unfinished(where, trial_id, f"status {word.strip()!r}", empty)
        if status == "complete" and empty and message != outcomes.WITHDRAWN:
            return Unfinished(where, trial_id, "no values", empty)
        y = np.array([read(output.name, self._result) for output in problem.outputs])
        if status == "cancelled" and not np.isnan(y[:, 0]).all():
            raise ValueError("it is cancelled but has values. Set its status to complete, or clear them.")
        if failures := [cell.strip() for cell in results if cells.is_failure(cell)]:
            status, message = "failed", message or f"The table says {failures[0]!r}."
        elif status in ("pending", "planned") and not empty:
            status = "complete"
        inputs = {name: read(name, functools.partial(self._input, name)) for name in self._axes}
        errors = [read(names[f"noise_{output.name}"], self._format.read) for output in problem.outputs]
        return Row(
            where,
            trial_id,
            status,
            {name: written for name, written in inputs.items() if written is not None},
            y,
            self._fidelity(row, y[:, 0]),
            read(names["cost"], self._cost),
            message,
            None if all(map(math.isnan, errors)) else outcomes.check_noise(problem, errors),
        )

    def _id(self, cell: Any) -> int | None:
        """Ids of the user's own, such as "A-12", name no trial."""
        try:
            number = self._format.read(cell)
        except ValueError:
            return None
        return int(number) if number.is_integer() else None

    def _fidelity(self, row: list[Any], y: NDArray[np.float64]) -> tuple[float, ...] | None:
        """An output's own column, else the shared one. An output without a value needs none."""
        found: list[float | None] = []
        for output, value in zip(self._problem.outputs, y, strict=True):
            names = [self._names[f"fidelity_{output.name}"], self._names["fidelity"]][: len(output.costs)]
            stated = (self._level(output, self._cell(row, name)) for name in names)
            found.append(next((level for level in stated if level is not None), None))
            if found[-1] is None and len(names) > 1 and self._positions.keys() & names and not math.isnan(value):
                raise ValueError(f"{output.name!r} has a value, but its fidelity is empty.")
        known = [level for level in found if level is not None]
        if not known:
            return None
        defaults = known[:1] * len(found) if self._problem.coupled else self._problem.top_fidelity
        filled = [default if level is None else level for level, default in zip(found, defaults, strict=True)]
        return levels.check_fidelity(self._problem, filled)

    def _level(self, output: Output, cell: Any) -> float | None:
        text = self._sheet.text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        if output.fidelity_range and cells.numerals(text) and not cells.is_missing(cell):  # 1.000 may be a thousand
            return levels.level_number(output, self._format.read(cell), self._problem.decoupled)
        try:
            return levels.read_level(output, text, self._problem.decoupled)
        except ValueError as error:
            if cells.is_missing(cell):
                return None
            if cells.numerals(text):
                number = self._format.read(text)
                return levels.read_level(output, f"{number:.15g}", self._problem.decoupled)
            if output.levels or output.fidelity_range:
                raise
            raise ValueError(
                f"{error} To use such names, give them in the problem, as in costs={{'coarse': 1, 'fine': 10}}."
            ) from None

    def _input(self, name: str, cell: Any) -> Written | None:
        axis = self._axes[name]
        if name not in self._positions:
            return None
        if not axis.labels:
            number, rounding = self._format.read_rounded(cell)
            exact = axis.dtype is not np.float64
            return None if math.isnan(number) else Written(axis.number(name, number), 0.0 if exact else rounding)
        if self._sheet.delimiter is None:
            with contextlib.suppress(ValueError):
                return Written(axis.number(name, cell), 0.0)
        try:
            return Written(axis.read(name, self._sheet.text(cell), self._format.read), 0.0)
        except ValueError:
            if cells.is_missing(cell):
                return None
            raise

    def _result(self, cell: Any) -> tuple[float, float]:
        return self._format.read_rounded(None if cells.is_failure(cell) else cell)

    def _cost(self, cell: Any) -> Written:
        number, rounding = self._format.read_rounded(cell)
        return Written(number if math.isnan(number) else values.check_cost(number), rounding)

    def _message(self, cell: Any) -> str:
        return values.check_message(self._sheet.text(cell))


def _status(cell: Any) -> str:
    if cells.is_missing(cell):
        return "complete"
    if (word := fold(str(cell)).replace("-", "")) not in vocabulary.STATUSES:
        raise ValueError(f"{cell!r:.80} is not a status. Write complete, failed, pending or cancelled.")
    return vocabulary.STATUSES[word]
