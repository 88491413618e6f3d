"""The inputs and measurements in a file or a DataFrame, as the arrays that `from_table` works on."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _limits
from mfosemo_jax._problem import levels
from mfosemo_jax._problem.outputs import Output
from mfosemo_jax._sheets import cells, sheets
from mfosemo_jax._space.text import fold

_Floats = NDArray[np.float64]
# What an export has beside inputs and outputs, and what pandas calls an index that it has read back.
_BOOKKEEPING = ("id", "status", "cost", "message", "unnamed:0", "")


def is_table(rows: Any) -> bool:
    """Whether `rows` needs reading: it is a file or a DataFrame, or its rows are of one length and hold text."""
    if sheets.is_file(rows) or sheets.is_dataframe(rows):
        return True
    try:
        np.asarray(rows, dtype=np.float64)
    except (TypeError, ValueError):
        return np.asarray(rows, dtype=object).ndim == 2
    return False


def read(
    table: Any,
    outputs: Sequence[Output],
    values: Sequence[Any],
    names: Sequence[str] | None,
    decimal: str | None,
    encoding: str | None,
) -> tuple[_Floats, list[str], list[Any]]:
    """The designs, the names of their columns, and each output's measurements."""
    columns = _Columns(_sheet(table, outputs, values, names, encoding), decimal)
    measured = [columns.measurements(output, given) for output, given in zip(outputs, values, strict=True)]
    return *columns.inputs(names, renames=not columns.used and not sheets.is_file(table)), measured


def _sheet(
    table: Any, outputs: Sequence[Output], values: Sequence[Any], names: Sequence[str] | None, encoding: str | None
) -> sheets.Sheet:
    if not sheets.is_file(table) and not sheets.is_dataframe(table):
        rows = np.asarray(table, dtype=object).tolist()
        header = [f"x{index}" for index in range(len(rows[0]))]
        return sheets.Sheet(header, [(f"row {index}", row) for index, row in enumerate(rows)])
    if sheets.is_dataframe(table) and not set(names or ()) & set(table.index.names):
        table = table.rename_axis(index=[None] * table.index.nlevels)  # an index is an input only if it is named as one
    wanted = list(names or ())
    for output, given in zip(outputs, values, strict=True):
        wanted += [output.name, *_per_level(output)] if given is None else _headers(given) or []
    return sheets.read(table, wanted, _limits.CANDIDATES, encoding)


class _Columns:
    """One sheet, and which of its columns hold measurements."""

    def __init__(self, sheet: sheets.Sheet, decimal: str | None) -> None:
        self._sheet, self.used = sheet, set[int]()
        self._format = sheet.number_format(range(len(sheet.header)), decimal, None)

    def measurements(self, output: Output, given: Any) -> Any:
        """An output's values: those given, or a column per level, or one column and one that names each row's level."""
        if given is None:
            wide = all(self._find(header) is not None for header in _per_level(output))
            given = _per_level(output) if wide else output.name
        elif _headers(given) is None:
            return given
        columns = [
            self._numbers(self._use(name), failures=True) for name in ([given] if isinstance(given, str) else given)
        ]
        beside = (self._find(name) for name in ("fidelity", f"fidelity_{output.name}", f"noise_{output.name}"))
        self.used |= {position for position in beside if position is not None}
        if len(columns) > 1 or len(output.costs) == 1:
            return np.column_stack(columns)
        stated = [header for header in (f"fidelity_{output.name}", "fidelity") if self._find(header) is not None]
        if not stated:
            raise ValueError(
                f"{output.name!r} has {len(output.costs)} fidelities, so it needs the columns {_per_level(output)}, or "
                "a column 'fidelity' that gives each row's level."
            )
        table = np.full((len(columns[0]), len(output.costs)), np.nan)
        for index, cell in enumerate(self._sheet.column(self._use(stated[0]))):
            if not math.isnan(columns[0][index]):
                try:
                    table[index, int(levels.read_level(output, self._sheet.text(cell)))] = columns[0][index]
                except ValueError as error:
                    raise ValueError(f"{self._sheet.rows[index][0]}: {error}") from None
        return table

    def inputs(self, names: Sequence[str] | None, *, renames: bool) -> tuple[_Floats, list[str]]:
        """The named columns, or all that are left. One of text becomes a column of 0 and 1 for each of its values."""
        header = self._sheet.header
        for where, row in self._sheet.rows:
            try:
                self._sheet.check_length(row, len(header) - (not header[-1].strip()), even=False)
            except ValueError as error:
                raise ValueError(f"{where}: {error}") from None
        if names is None:
            skipped = _BOOKKEEPING if self.used else ("",)
            chosen = {
                at: text.strip() for at, text in enumerate(header) if at not in self.used and fold(text) not in skipped
            }
            if all(text.isdigit() for text in chosen.values()):  # a DataFrame that was never given names
                chosen = {position: f"x{index}" for index, position in enumerate(chosen)}
        elif renames and len(names) == len(header):
            chosen = dict(enumerate(names))
        else:
            chosen = {self._use(name): name for name in names}
        if not chosen or not self._sheet.rows:
            raise ValueError(f"the table has no {'rows' if chosen else 'column for an input'}.")
        columns: dict[str, _Floats] = {}
        for position, name in chosen.items():
            if twice := columns.keys() & (new := self._input(position, name)):
                raise ValueError(f"two columns are called {twice.pop()!r}.")
            columns |= new
        return np.column_stack(list(columns.values())), list(columns)

    def _input(self, position: int, name: str) -> dict[str, _Floats]:
        column = self._sheet.column(position)
        present = [cell for cell in column if not cells.is_missing(cell)]
        numeric = sum(
            bool(cells.numerals(cell)) if isinstance(cell, str) else hasattr(cell, "__float__") for cell in present
        )
        if 2 * numeric <= len(present):  # otherwise, text among the numbers is a slip, and is refused
            texts = np.array([self._sheet.text(cell).strip() for cell in column])
            _limits.check(
                f"different texts in the column {name!r}", len(kinds := dict.fromkeys(texts.tolist())), _limits.CHOICES
            )
            return {f"{name}={kind}": 1.0 * (texts == kind) for kind in kinds}
        numbers = self._numbers(position)
        if len(bad := np.flatnonzero(~np.isfinite(numbers))):
            raise ValueError(f"{self._sheet.rows[bad[0]][0]}: the input {name!r} needs a finite number.")
        return {name: numbers}

    def _numbers(self, position: int, *, failures: bool = False) -> _Floats:
        numbers = []
        for (where, _), cell in zip(self._sheet.rows, self._sheet.column(position), strict=True):
            try:
                numbers.append(math.nan if failures and cells.is_failure(cell) else self._format.read(cell))
            except ValueError as error:
                raise ValueError(f"{where}: column {self._sheet.header[position]!r}: {error}") from None
        return np.array(numbers)

    def _find(self, name: str) -> int | None:
        for same, wanted in ((str, name), (fold, fold(name)), (cells.key, cells.key(name))):
            found = [position for position, text in enumerate(self._sheet.header) if same(text) == wanted]
            if len(found) > 1:
                raise ValueError(f"two columns could be {name!r}. Rename or delete one.")
            if found:
                return found[0]
        return None

    def _use(self, name: str) -> int:
        if (position := self._find(name)) is None:
            raise ValueError(f"there is no column {name!r}. The header has {self._sheet.header!r:.500}.")
        self.used.add(position)
        return position


def _per_level(output: Output) -> list[str]:
    return [f"{output.name}_{levels.shown_level(output, index)}" for index in range(len(output.costs))]


def _headers(given: Any) -> list[str] | None:
    """The columns that an entry of `values` names, or `None` if it holds the values themselves."""
    if isinstance(given, str):
        return [given]
    named = (
        isinstance(given, list | tuple)
        and given
        and all(isinstance(item, str) and not cells.numerals(item) for item in given)
    )
    return list(given) if named else None
