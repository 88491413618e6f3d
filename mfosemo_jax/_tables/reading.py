"""Reads what each row of a table says about a problem, before it is compared with a study."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax import _limits, _units
from mfosemo_jax._problem import Output, Problem, levels
from mfosemo_jax._sheets import cells, sheets
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.linear import as_matrix
from mfosemo_jax._space.text import fold
from mfosemo_jax._tables.columns import Columns
from mfosemo_jax._trials import outcomes, values

# A "planned" row counts once it has values. An "unfinished" one never does: its values are intermediate.
_STATUSES = {
    **dict.fromkeys(("", "complete", "completed", "done", "finished", "ok", "success", "succeeded"), "complete"),
    **dict.fromkeys(cells.FAILURES, "failed"),
    **dict.fromkeys(("cancelled", "canceled"), "cancelled"),
    "pending": "pending",
    **dict.fromkeys(("planned", "todo", "new", "open", "waiting", "queued", "candidate", "staged"), "planned"),
    **dict.fromkeys(("running", "dispatched", "submitted", "started", "inprogress"), "unfinished"),
    **dict.fromkeys(("pruned", "earlystopped", "stopped", "abandoned", "aborted", "stale", "skipped"), "unfinished"),
}


class Row(NamedTuple):
    """What a row says. Each number is a pair: its value, and how far rounding to the digits written may have moved it.

    Attributes:
        x, y: A pair for each input, with a choice as its index, and for each output. NaN is an empty cell.
        fidelity: `None` if the row states none.
        unfinished: Why it holds no result, if so.
    """

    where: str
    id: int | None
    status: Any
    x: NDArray[np.float64]
    y: NDArray[np.float64]
    fidelity: tuple[float, ...] | None = None
    cost: tuple[float, float] = (math.nan, 0.0)
    message: str = ""
    noise: NDArray[np.float64] | None = None
    unfinished: str = ""


class Table(NamedTuple):
    """A table that has been read. `source` is what a message calls it."""

    source: str
    columns: Columns
    rows: list[Row]


def read_table(
    problem: Problem,
    table: Any,
    units: Mapping[str, str] = {},
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    percent: str | None = None,
    sheet: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    fidelity: Any = None,
) -> Table:
    """Read a DataFrame or a file, in the `units` that outputs state. The keywords are those of `Study.import_table`."""
    given = {} if columns is None else columns
    if not isinstance(given, Mapping) or not all(isinstance(header, str) for header in given):
        raise TypeError(f"columns must be a dict from headers to names, such as {{'mesh': 'fidelity'}}, not {given!r}.")
    with refusing(source := str(table) if sheets.is_file(table) else "the DataFrame"):
        found = Columns(problem, read_sheet(problem, table, given, encoding, sheet), given, units)
        rows = list(_Reader(found, decimal, percent).rows())
    if isinstance(fidelity, str | int | float | Mapping):
        fidelity = [fidelity if len(output.costs) > 1 else 0 for output in problem.outputs]
    stated = None if fidelity is None else levels.check_fidelity(problem, fidelity)
    rows = [row._replace(fidelity=row.fidelity or stated) for row in _onto_linear_rules(problem, _padded(rows))]
    return Table(source, found, rows)


def read_sheet(problem: Problem, table: Any, given: Any = (), encoding: Any = None, sheet: Any = None) -> sheets.Sheet:
    """The cells of a table whose header has some of a problem's names."""
    optunas = [f"params_{name}" for name in problem.space.names]
    names = [*problem.space.names, *values.wanted_names(problem), "id", *given, *optunas]
    return sheets.read(table, names, _limits.TABLE_ROWS, encoding, sheet)


@contextlib.contextmanager
def refusing(source: str) -> Iterator[None]:
    """Say in an error that the import changed nothing."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"Nothing was imported from {source}: {error}") from None


def warn_of_far_inputs(problem: Problem, table: Table) -> None:
    """Warn of an input whose values lie as far outside its bounds as millimetres do when metres are expected."""
    for at, (name, axis) in enumerate(layout_of(problem.space).axes.items()):
        numbers = np.array([row.x[at, 0] for row in table.rows if not math.isnan(row.x[at, 0])])
        bound = np.clip(numbers, axis.first - 4 * axis.scatter, axis.last + 4 * axis.scatter)
        by_factor = (numbers * bound > 0) & ((abs(numbers) > 2 * abs(bound)) | (2 * abs(numbers) < abs(bound)))
        if 2 * len(far := numbers[by_factor | (abs(numbers - bound) > axis.last - axis.first)]) > len(numbers):
            warnings.warn(
                f"Most values of {name!r} ({len(far)} of {len(numbers)}, from {far.min():g} to {far.max():g}) in "
                f"{table.source} lie far outside its bounds, {axis.first:g} to {axis.last:g}. Is it in another unit?",
                stacklevel=4,
            )


class _Reader:
    """The rows of one sheet."""

    def __init__(self, columns: Columns, decimal: str | None, percent: str | None) -> None:
        self._problem, self._sheet, self._columns, self._names = columns.problem, columns.sheet, columns, columns.names
        self._axes = layout_of(self._problem.space).axes
        text = {self._names[name] for name in ("id", "status", "message")}
        text |= {name for name, axis in self._axes.items() if axis.labels}
        self._numeric = [position for name, position in columns.positions.items() if name not in text]
        self._format = self._sheet.number_format(self._numeric, decimal, percent)

    def rows(self) -> Iterator[Row]:
        """Every row, or an error that names the first one that cannot be read."""
        sheet, positions = self._sheet, self._columns.positions
        for where, row in sheet.above:
            found = [row[at] for at in self._numeric if at < len(row) and not cells.is_missing(row[at])]
            if len(found) > len(self._numeric) / 2 and all(cells.numerals(str(cell)) for cell in found):
                raise ValueError(f"{where} looks like data but lies above the header. Move it below, or delete it.")
        needed = max(at for name, at in positions.items() if name != self._names["message"]) + 1
        even = len({len(row) for _, row in sheet.rows}) == 1
        for where, row in sheet.rows:
            named = {name: row[at] if at < len(row) else None for name, at in positions.items()}
            empty = all(cells.is_missing(named.get(output.name)) for output in self._problem.outputs)
            try:
                sheet.check_length(row, 0 if empty else needed, even)
                yield self._row(where, named, empty)
            except (ValueError, TypeError, OverflowError) as error:
                raise ValueError(f"{where}: {error}") from None

    def _row(self, where: str, named: Mapping[str, Any], empty: bool) -> Row:
        def read(name: str, convert: Callable[[str, Any], Any] = self._number) -> Any:
            try:
                return convert(name, named.get(name)) if name in named else (math.nan, 0.0)
            except (ValueError, TypeError) as error:
                raise ValueError(f"column {name!r}: {error}") from None

        problem, names, trial_id = self._problem, self._names, None
        with contextlib.suppress(ValueError):  # ids of the user's own, such as "A-12", name no trial
            trial_id = int(number) if (number := read(names["id"])[0]).is_integer() else None
        word = "" if cells.is_missing(named.get(names["status"])) else self._sheet.text(named[names["status"]]).strip()
        if (status := _STATUSES.get(cells.key(word))) is None:
            raise ValueError(f"{word!r:.80} is not a status. Write complete, failed, pending or cancelled.")
        message = values.check_message(self._sheet.text(named.get(names["message"])))
        if status == "unfinished" or (empty and status in ("planned", "complete") and message != outcomes.WITHDRAWN):
            x, y = np.full((len(self._axes), 2), np.nan), np.full((len(problem.outputs), 2), np.nan)
            why = "no values" if status == "complete" else f"status {word!r}"
            return Row(where, trial_id if empty else None, status, x, y, unfinished=why)
        y = np.array([read(output.name, self._result) for output in problem.outputs])
        if status == "cancelled" and not np.isnan(y[:, 0]).all():
            raise ValueError("it is cancelled but has values. Set its status to complete, or clear them.")
        if failures := [
            str(cell).strip() for output in problem.outputs if cells.is_failure(cell := named.get(output.name))
        ]:
            status, message = "failed", message or f"The table says {failures[0]!r}."
        elif status in ("pending", "planned") and not empty:
            status = "complete"
        x, cost = np.array([read(name, self._input) for name in self._axes], float), read(names["cost"])
        values.check_cost(0 if math.isnan(cost[0]) else cost[0])
        errors = [read(names[f"noise_{output.name}"])[0] for output in problem.outputs]
        noise = None if all(map(math.isnan, errors)) else outcomes.check_noise(problem, errors)
        return Row(where, trial_id, status, x, y, self._fidelity(named, y[:, 0]), cost, message, noise)

    def _number(self, name: str, cell: Any) -> tuple[float, float]:
        (number, rounding), power = self._format.read_rounded(cell), self._columns.power(name)
        return _units.scaled(number, power), _units.scaled(rounding, power)

    def _result(self, name: str, cell: Any) -> tuple[float, float]:
        return self._number(name, None if cells.is_failure(cell) else cell)

    def _input(self, name: str, cell: Any) -> tuple[float, float]:
        if not (axis := self._axes[name]).labels:
            number, rounding = self._number(name, cell)
            return number if math.isnan(number) else axis.number(name, number), rounding * (axis.dtype is np.float64)
        with contextlib.suppress(ValueError):
            if self._sheet.delimiter is None:
                return axis.number(name, cell), 0.0
        try:
            return axis.read(name, text := self._sheet.text(cell), self._format.read), 0.0
        except ValueError as error:
            if cells.is_missing(cell):
                return math.nan, 0.0
            raise ValueError(f"{error}{f' {sheets.ENCODING_ADVICE}' * (not text.isascii())}") from None

    def _fidelity(self, named: Mapping[str, Any], y: NDArray[np.float64]) -> tuple[float, ...] | None:
        """An output's own column, else the shared one, else its knobs'. An output without a value needs none."""
        problem, found = self._problem, list[float | None]()
        for output in problem.outputs:
            names = [self._names[f"fidelity_{output.name}"], self._names["fidelity"]][: len(output.costs)]
            stated = [*(self._level(output, named.get(name)) for name in names), self._setting(output, named)]
            found.append(next((level for level in stated if level is not None), None))
        if not (known := [level for level in found if level is not None]):
            return None
        for output, level, value in zip(problem.outputs, found, y, strict=True):
            if level is None and len(output.costs) > 1 and not math.isnan(value) and not problem.coupled:
                raise ValueError(f"{output.name!r} has a value, but no fidelity.")
        defaults = known[:1] * len(found) if problem.coupled else problem.top_fidelity
        filled = [default if level is None else level for level, default in zip(found, defaults, strict=True)]
        return levels.check_fidelity(problem, filled)

    def _level(self, output: Output, cell: Any) -> float | None:
        text = self._sheet.text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
        if fold(text) not in map(fold, output.levels or ()):
            if cells.is_missing(cell):
                return None
            text = repr(self._format.read(cell)) if cells.numerals(text) else text  # 1.000 may be a thousand
        return levels.read_level(output, text, self._problem.decoupled)

    def _setting(self, output: Output, named: Mapping[str, Any]) -> float | None:
        knobs = dict(output.fidelity_grid.knobs) if output.fidelity_grid else {}
        if not knobs or any(cells.is_missing(named.get(knob)) for knob in knobs):
            return None
        given = {
            knob: self._sheet.text(named[knob]).strip() if isinstance(own[0], str) else self._format.read(named[knob])
            for knob, own in knobs.items()
        }
        return levels.level_number(output, given)


def _padded(rows: list[Row]) -> list[Row]:
    """Give inputs back the zeros that were dropped at their ends: 0.5 among 0.17 and 0.33 is 0.50.

    A column may have a fixed number of decimals or of digits, so a number is taken to have the fewer of the two.
    """
    if not rows:
        return rows
    x, rounding = np.transpose([row.x for row in rows], (2, 0, 1))
    written = np.ma.masked_where(~(rounding > 0) | (x == 0), rounding)
    size = 10 ** np.floor(np.ma.log10(abs(x)))
    usual = np.ma.maximum(np.ma.median(written, axis=0), size * np.ma.median(written / size, axis=0))
    rounding = np.minimum(rounding, usual.filled(np.inf))
    return [row._replace(x=own) for row, own in zip(rows, np.stack([x, rounding], axis=-1), strict=True)]


def _onto_linear_rules(problem: Problem, rows: list[Row]) -> Iterator[Row]:
    """Move each design that misses a linear rule only by its rounding onto the rule, by as little as will do."""
    if not problem.linear:
        yield from rows
        return
    from scipy.optimize import LinearConstraint, minimize

    layout = layout_of(problem.space)
    weights, sides = as_matrix(layout, problem.linear)
    lower, upper = sides.T
    for row in rows:
        x, room = np.nan_to_num(row.x[:, 0]), row.x[:, 1] * weights.any(axis=0)
        miss = np.maximum(lower - weights @ x, weights @ x - upper)
        if np.isnan(row.x[weights.any(axis=0), 0]).any() or (miss <= 1e-12 * (abs(weights) @ abs(x))).all():
            yield row
            continue
        size = np.maximum(abs(weights) @ room, np.finfo(float).tiny)
        rules = LinearConstraint(
            weights * room / size[:, None], *((side - weights @ x) / size for side in (lower, upper))
        )
        bounds = np.transpose([-1.0 * (x > layout.gather("first")), 1.0 * (x < layout.gather("last"))])
        found = minimize(lambda move: (move @ move, 2 * move), 0 * x, jac=True, bounds=bounds, constraints=rules)
        move = room * found.x * found.success
        yield row._replace(x=row.x + np.transpose([move, abs(move)]))
