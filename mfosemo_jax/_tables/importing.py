"""Reads a table for a problem, or says what stands in the way."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from mfosemo_jax import _limits
from mfosemo_jax._problem import Problem
from mfosemo_jax._sheets import sheets
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.axis import Axis
from mfosemo_jax._tables import columns as headers
from mfosemo_jax._tables.columns import Columns
from mfosemo_jax._tables.rows import Row, RowReader, Unfinished
from mfosemo_jax._trials import capacity


@dataclasses.dataclass(frozen=True)
class Table:
    """A table that has been read.

    Attributes:
        source: What to call it in a message.
        doubts: What the user should check, though it is no error.
    """

    source: str
    columns: Columns
    rows: list[Row | Unfinished]
    doubts: list[str]


def read_table(
    problem: Problem,
    table: Any,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    percent: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | None] | None = None,
) -> Table:
    """Read a DataFrame or a file. The arguments are those of `Study.import_table`."""
    given = {} if columns is None else columns
    if not isinstance(given, Mapping) or not all(isinstance(header, str) for header in given):
        raise TypeError(f"columns must be a dict from headers to names, such as {{'mesh': 'fidelity'}}, not {given!r}.")
    source = str(table) if sheets.is_file(table) else "the DataFrame"
    search = sheets.Search(headers.expected(problem, given), headers.key, _limits.TABLE_ROWS)
    with refusing(source):
        try:
            readings = sheets.read(table, search, encoding, sheet)
        except sheets.TooLongError as error:
            raise ValueError(f"{error} {capacity.explanation()}") from None
        found, rows = _one_reading(problem, readings, given, decimal, percent)
    return Table(source, found, rows, list(_far_outside(problem, rows)))


@contextlib.contextmanager
def refusing(source: str) -> Iterator[None]:
    """Say in an error that the import changed nothing."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Nothing was imported from {source}: {error}") from None


def _one_reading(
    problem: Problem,
    readings: list[sheets.Sheet],
    given: Mapping[str, str | None],
    decimal: str | None,
    percent: str | None,
) -> tuple[Columns, list[Row | Unfinished]]:
    """Let the problem's names and choices settle the code page, and refuse if what is left disagrees."""
    matched, read, header_errors, row_errors = [], [], [], []
    for sheet in readings:
        try:
            matched.append((sheet, Columns(problem, sheet, given)))
        except ValueError as error:
            header_errors.append(error)
    most = max((len(found.positions) for _, found in matched), default=0)
    seen = []
    for sheet, found in matched:
        content = [found.positions, *map(sheet.column, found.positions.values())]
        if len(found.positions) == most and content not in seen:
            seen.append(content)
            try:
                read.append((sheet.origin, found, RowReader(problem, sheet, found, decimal, percent).rows()))
            except ValueError as error:
                row_errors.append(error)
    if not read:
        raise (row_errors or header_errors)[0]
    (encoding, found, rows), *others = read
    for other, _, other_rows in others:
        for one, two in zip(rows, other_rows, strict=False):
            if _text_of(one) != _text_of(two):
                raise sheets.ambiguous_encoding(one.where, encoding, other)
    return found, rows


def _text_of(row: Row | Unfinished) -> Any:
    return (row.inputs, row.fidelity, row.message) if isinstance(row, Row) else None


def _far_outside(problem: Problem, rows: list[Row | Unfinished]) -> Iterator[str]:
    for name, axis in layout_of(problem.space).axes.items():
        numbers = [row.inputs[name].number for row in rows if isinstance(row, Row) and name in row.inputs]
        far = [number for number in numbers if _is_far(axis, number)]
        if not axis.labels and 2 * len(far) > len(numbers):
            yield (
                f"Most values of {name!r} ({len(far)} of {len(numbers)}, from {min(far):g} to {max(far):g}) lie far "
                f"outside its bounds, {axis.first:g} to {axis.last:g}. Are they in another unit?"
            )


def _is_far(axis: Axis, number: float) -> bool:
    """Farther out than the range is wide, or by a factor of two, as millimetres are when metres are expected."""
    bound = min(max(number, axis.first), axis.last)
    by_factor = number * bound > 0 and abs(math.log2(abs(number)) - math.log2(abs(bound))) > 1
    return by_factor or abs(number - bound) > axis.last - axis.first
