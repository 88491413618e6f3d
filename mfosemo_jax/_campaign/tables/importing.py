"""Turns a table into trials, or says which row stands in the way."""

import dataclasses
import difflib
import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mfosemo_jax import _checks
from mfosemo_jax._campaign import outcomes, values
from mfosemo_jax._campaign.tables import cells, export, sheets
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem, check_fidelity
from mfosemo_jax._problem.levels import shown_fidelity
from mfosemo_jax._space import Choice

_STATUSES = ("pending", "complete", "failed", "cancelled")


def read_trials(problem: Problem, table: Any, decimal: str | None = None, encoding: str | None = None) -> list[Trial]:
    """Read a DataFrame or a CSV file. The trials have no ids yet."""
    if decimal is not None:
        _checks.option("decimal mark", decimal, (".", ","))
    is_file = isinstance(table, str | os.PathLike)
    if not is_file and not (hasattr(table, "columns") and hasattr(table, "notna")):
        raise TypeError(f"The table must be a pandas DataFrame or the path of a CSV file, not {table!r:.80}.")
    try:
        if is_file:
            reader, trials = _read_file(problem, Path(table).expanduser().read_bytes(), decimal, encoding)
        else:
            reader = _Reader(problem, sheets.from_dataframe(table), decimal)
            trials = reader.trials()
    except ValueError as error:
        raise ValueError(f"Nothing was imported from {table if is_file else 'the DataFrame'}: {error}") from None
    if reader.absent and reader.unused:
        warnings.warn(
            f"The table has no column {reader.absent}, and its columns {reader.unused} were ignored. An output without "
            "a column counts as not measured, and values without a fidelity as top fidelity.",
            UserWarning,
            stacklevel=3,
        )
    return trials


def _read_file(
    problem: Problem, data: bytes, decimal: str | None, encoding: str | None
) -> tuple["_Reader", list[Trial]]:
    """Let the problem's names and choices settle the code page, and refuse if what is left disagrees."""
    names = [*problem.space.names, *(output.name for output in problem.outputs)]
    readers, readings, header_errors, row_errors = {}, {}, [], []
    for name, text in sheets.decodings(data, encoding).items():
        try:
            readers[name] = _Reader(problem, sheets.from_text(text, names), decimal)
        except ValueError as error:
            header_errors.append(error)
    for name, reader in readers.items():
        if len(reader.columns) == max(len(other.columns) for other in readers.values()):
            try:
                readings[name] = reader.trials()
            except ValueError as error:
                row_errors.append(error)
    if not readings:
        raise (row_errors or header_errors)[0]
    first, *others = readings
    for other in others:
        for (where, _), one, two in zip(readers[first].sheet.rows, readings[first], readings[other], strict=False):
            if values.flatten(problem, one.x) != values.flatten(problem, two.x) or one.message != two.message:
                raise sheets.ambiguous_encoding(where, first, other)
    return readers[first], readings[first]


class _Reader:
    """One sheet, matched to one problem.

    Attributes:
        columns: The position of each column that was found, by its proper name.
        absent: Outputs and fidelities that have no column.
        unused: Headers that mean nothing to the problem.
    """

    def __init__(self, problem: Problem, sheet: sheets.Sheet, decimal: str | None) -> None:
        self.problem, self.sheet = problem, sheet
        self.names = export.trial_names(problem)
        self.inputs = values.inputs(problem)
        outputs = [output.name for output in problem.outputs]
        self.columns = _match(sheet.header, [*self.inputs, *outputs, *self.names.values()])
        self.unused = [name for at, name in enumerate(sheet.header) if at not in self.columns.values() and name.strip()]
        self.absent = [name for name in outputs if name not in self.columns]
        self._check_columns(outputs)
        text = {self.names["status"], self.names["message"]}
        text |= {name for name, parameter in self.inputs.items() if isinstance(parameter, Choice)}
        self._numeric = [position for name, position in self.columns.items() if name not in text]
        numbers = (row[at] for _, row in sheet.rows for at in self._numeric if at < len(row))
        self._format = (
            cells.NumberFormat(decimal, grouped=True)
            if decimal
            else cells.NumberFormat.infer(
                (cell for cell in numbers if isinstance(cell, str)), "." if sheet.delimiter in (",", None) else None
            )
        )

    def trials(self) -> list[Trial]:
        """Every row as a trial."""
        for where, row in self.sheet.above:
            found = [row[at] for at in self._numeric if at < len(row) and not cells.is_missing(row[at])]
            if len(found) > len(self._numeric) / 2 and all(map(cells.readings, found)):
                raise ValueError(f"{where} looks like data but lies above the header. Move it below, or delete it.")
        even = len({len(row) for _, row in self.sheet.rows}) == 1
        trials = []
        for where, row in self.sheet.rows:
            try:
                self._check_length(row, even)
                trials.append(self._trial(row))
            except (ValueError, TypeError) as error:
                raise ValueError(f"{where}: {error}") from None
        return trials

    def _check_columns(self, outputs: list[str]) -> None:
        header = [name for name in self.sheet.header if name.strip()]
        if missing := [name for name in self.inputs if name not in self.columns]:
            raise ValueError(f"there is no column for the input {missing[0]!r}. The header has {header!r:.500}.")
        if self.absent == outputs:
            raise ValueError(f"there is no column for any of the outputs {outputs}. The header has {header!r:.500}.")
        if set(export.front_names(self.problem).values()) <= set(self.unused):
            raise ValueError("this is a predicted front, not measurements. Export the trials instead.")
        fidelities = [
            self.names[f"fidelity_{output.name}"]
            for output in self.problem.outputs
            if len(output.costs) > 1 and output.name in self.columns and self.names["fidelity"] not in self.columns
        ]
        lacking = [name for name in fidelities if name not in self.columns]
        if lacking and lacking != fidelities:
            raise ValueError(f"there are fidelity columns for some outputs, but no column {lacking[0]!r}.")
        for name in self.unused:
            if lacking and "fidel" in cells.fold(name):
                raise ValueError(f"the column {name!r} is not understood. Name the fidelity columns {lacking}.")
            for output in self.absent:
                if _resembles(name, output):
                    raise ValueError(
                        f"there is no column {output!r}, but there is {name!r}. Rename it if it is meant, or add an "
                        f"empty column {output!r}."
                    )
        self.absent += lacking

    def _check_length(self, row: list[Any], even: bool) -> None:
        """A row of the wrong length has shifted or lost cells, unless only optional ones at its end differ."""
        header = self.sheet.header
        named = max(position for position, name in enumerate(header) if name.strip()) + 1
        needed = max(position for name, position in self.columns.items() if name != self.names["message"]) + 1
        if len(row) < needed or not all(map(sheets.is_blank, row[named:])) or (len(row) > len(header) and not even):
            advice = " Decimal commas need quotes, or semicolons between cells." if len(row) > named else ""
            raise ValueError(f"it has {len(row)} cells and the header has {named}.{advice}")

    def _trial(self, row: list[Any]) -> Trial:
        def read(name: str, convert: Callable[[Any], Any]) -> Any:
            position = self.columns.get(name, len(row))
            try:
                return convert(row[position] if position < len(row) else None)
            except (ValueError, TypeError) as error:
                raise ValueError(f"column {name!r}: {error}") from None

        problem = self.problem
        x = [read(name, lambda cell, name=name: self._input(name, cell)) for name in self.inputs]  # type: ignore[misc]
        y = np.array([read(output.name, self._number) for output in problem.outputs])
        shared = read(self.names["fidelity"], self._number)
        own = [read(self.names[f"fidelity_{output.name}"], self._number) for output in problem.outputs]
        fidelity = self._fidelity(own, shared, y)
        status = read(self.names["status"], _status)
        cost = read(self.names["cost"], self._cost)
        message = read(self.names["message"], self._message)
        errors = [read(self.names[f"noise_{output.name}"], self._number) for output in problem.outputs]
        noise = outcomes.check_noise(problem, errors)
        trial = Trial(
            -1, values.unflatten(problem, x), shown_fidelity(problem, fidelity), cost, status, y, message, noise
        )
        if status in ("pending", "cancelled") and not np.isnan(y).all():
            raise ValueError(f"it is {status} but has values. Set its status to complete, or clear them.")
        if status == "cancelled":
            return dataclasses.replace(trial, cost=0.0)
        if status == "pending":
            return dataclasses.replace(trial, cost=cost or problem.cost(fidelity))
        return outcomes.observed(problem, trial)

    def _fidelity(self, own: list[float], shared: float, y: Any) -> tuple[int, ...]:
        """An output's own column, else the shared `fidelity` column, else the top."""
        levels: list[float] = []
        for output, level, value in zip(self.problem.outputs, own, y, strict=True):
            if math.isnan(level) and len(output.costs) > 1:
                level = shared
                stated = {self.names["fidelity"], self.names[f"fidelity_{output.name}"]} & self.columns.keys()
                if math.isnan(level) and stated and not math.isnan(value):
                    raise ValueError(f"{output.name!r} has a value, but its fidelity is empty.")
            levels.append(level)
        known = [level for level in levels if not math.isnan(level)]
        defaults = known[:1] * len(levels) if self.problem.coupled and known else self.problem.top_fidelity
        filled = [default if math.isnan(level) else level for level, default in zip(levels, defaults, strict=True)]
        return check_fidelity(self.problem, filled)

    def _input(self, name: str, cell: Any) -> float | int:
        parameter = self.inputs[name]
        if isinstance(parameter, Choice):
            return self._choice(parameter, cell)
        if math.isnan(number := self._number(cell)):
            raise ValueError("the cell is empty, but every input needs a value.")
        return values.check_input(name, parameter, number)

    def _choice(self, choice: Choice, cell: Any) -> int:
        if self.sheet.delimiter is None and cell in choice.values:
            return choice.values.index(cell)
        text, labels = self._text(cell), cells.choice_labels(choice)
        for same in (str, str.strip, cells.fold):
            if len(found := [index for index, label in enumerate(labels) if same(label) == same(text)]) == 1:
                return found[0]
        if sheets.is_blank(text) and None in choice.values:
            return choice.values.index(None)
        if cells.readings(text) and (number := self._format.read(text)) in choice.values:
            return choice.values.index(number)
        raise ValueError(f"{text!r:.80} is not one of {labels!r:.500}.")

    def _number(self, cell: Any) -> float:
        if isinstance(cell, str):
            return self._format.read(cell)
        if cell is not None and (isinstance(cell, complex) or not hasattr(cell, "__float__")):
            raise ValueError(f"{cell!r:.80} is not a number.")
        return math.nan if cell is None else float(cell)

    def _cost(self, cell: Any) -> float:
        return 0.0 if math.isnan(cost := self._number(cell)) else values.check_cost(cost)

    def _text(self, cell: Any) -> str:
        text = "" if cell is None else str(cell)
        return text if self.sheet.delimiter is None else cells.unescape(text)

    def _message(self, cell: Any) -> str:
        return values.check_message(self._text(cell))


def _status(cell: Any) -> Any:
    return "complete" if sheets.is_blank(cell) else _checks.option("status", cells.fold(str(cell)), _STATUSES)


def _match(header: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """Match headers to names exactly where possible, because `T` and `t` may both be inputs, and then loosely."""
    columns: dict[str, int] = {}
    for same in (str, str.strip, cells.fold):
        free = {position: same(text) for position, text in enumerate(header) if position not in columns.values()}
        left = [name for name in names if name not in columns]
        for name in left:
            found = [position for position, text in free.items() if text == same(name)]
            if found and (rivals := [other for other in left if other != name and same(other) == same(name)]):
                raise ValueError(f"the column {header[found[0]]!r} could be {name!r} or {rivals[0]!r}. Rename it.")
            if found:
                columns[name] = found[0]
    taken = {cells.fold(name): name for name in columns}
    for position, text in enumerate(header):
        if position not in columns.values() and cells.fold(text) in taken:
            raise ValueError(f"two columns could be {taken[cells.fold(text)]!r}. Rename or delete one.")
    return columns


def _resembles(header: str, name: str) -> bool:
    """Whether a header looks like a name misspelt, or with a unit after it."""
    one, two = cells.fold(header), cells.fold(name)
    with_unit = one.startswith(two) and not one[len(two) :][:1].isalnum()
    return with_unit or difflib.SequenceMatcher(None, one, two).ratio() >= 0.8
