"""Trials and fronts as tables."""

import csv
import io
import math
import os
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfosemo_jax import _checks
from mfosemo_jax._problem import Output, Problem, levels
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._sheets import cells
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.axis import Axis
from mfosemo_jax._space.text import fold
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Any]  # by name: a NumPy array, a list of text, an ObjectColumn or a MixedColumn


class MixedColumn(list[Any]):
    """Numbers and text, which a file holds as they are."""

    @property
    def cells(self) -> list[Any]:
        return list(self)


class ObjectColumn(list[Any]):
    """The values of a choice or of a conditional input, which is `None` where it is inactive.

    Attributes:
        cells: What stands for each value in a file: a number, text, or `None` for a blank.
    """

    def __init__(self, axis: Axis, chosen: Sequence[Any], active: Sequence[bool]) -> None:
        super().__init__(value if used else None for value, used in zip(chosen, active, strict=True))
        self.cells = [
            None if not used else value if type(value) in (int, float) else axis.text(value)
            for value, used in zip(chosen, active, strict=True)
        ]


def trial_names(problem: Problem) -> dict[str, str]:
    """The name of each column that is not an input or output. Users' names come first: `cost` may be an objective."""
    own = [f"{kind}_{output.name}" for kind in ("fidelity", "noise") for output in problem.outputs]
    return _free_names(problem, ["id", "status", "cost", "message", "reason", "earlier", "fidelity", *own], "trial")


def front_namer(problem: Problem) -> Callable[[str], str]:
    """Like `trial_names`, for any column of a front."""
    return lambda name: _free_names(problem, [name], "front")[name]


def front_names(problem: Problem) -> dict[str, str]:
    """The columns by which a predicted front is known."""
    deviations = [f"{objective.name}_std" for objective in problem.objectives]
    return _free_names(problem, ["measured", "feasibility", *deviations], "front")


def trial_columns(problem: Problem, trials: Sequence[Trial]) -> Columns:
    """The table of trials."""
    names, shape = trial_names(problem), (len(trials), len(problem.outputs))
    x = layout_of(problem.space).stack([trial.x for trial in trials])
    y = np.array([trial.y for trial in trials], dtype=np.float64).reshape(shape)
    fidelity = levels.fidelity_numbers(problem, [trial.fidelity for trial in trials])
    noise = np.array([values.no_values(problem) if t.noise is None else t.noise for t in trials]).reshape(shape)
    stated = [(index, output) for index, output in enumerate(problem.outputs) if not np.isnan(noise[:, index]).all()]
    return {
        names["id"]: np.array([trial.id for trial in trials], dtype=np.int64),
        names["status"]: [trial.status for trial in trials],
        **input_columns(problem, x),
        **{output.name: y[:, index] for index, output in enumerate(problem.outputs)},
        **{
            names[f"fidelity_{output.name}"]: _fidelity_column(problem, output, column)
            for output, column in zip(problem.outputs, fidelity.T, strict=True)
        },
        **{names[f"noise_{output.name}"]: noise[:, index] for index, output in stated},
        names["cost"]: np.array([trial.cost for trial in trials], dtype=np.float64),
        names["message"]: [trial.message for trial in trials],
        names["reason"]: [trial.reason.name.lower() if trial.reason else "" for trial in trials],
        **({names["earlier"]: MixedColumn(trial.earlier for trial in trials)} if any(resumable(problem)) else {}),
    }


def to_dataframe(columns: Columns) -> "pd.DataFrame":
    """A table for pandas, in which choices stay the very objects that they are."""
    import pandas as pd

    return pd.DataFrame(
        {
            name: pd.Series(column, dtype=object if isinstance(column, ObjectColumn | MixedColumn) else None)
            for name, column in columns.items()
        }
    )


def to_text(columns: Columns) -> str:
    """A table as CSV. Floats get the shortest digits that read back exactly."""
    stream = io.StringIO()
    rows = ([cells.escape(cell) if isinstance(cell, str) else cell for cell in row] for row in _rows(columns))
    csv.writer(stream).writerows(rows)
    return stream.getvalue()


def write_table(columns: Columns, path: str | os.PathLike[str]) -> None:
    """Write a workbook if the path ends in .xlsx, and otherwise CSV."""
    (write_workbook if Path(path).suffix.lower() == ".xlsx" else write_csv)(columns, path)


def write_csv(columns: Columns, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV."""
    text = to_text(columns)
    encoding = "ascii" if text.isascii() else "utf-8-sig"  # Excel needs the mark to recognise UTF-8
    replace_file(path, text.encode(encoding))


def write_workbook(columns: Columns, path: str | os.PathLike[str]) -> None:
    """Write a table as an Excel workbook. Numbers are exact, and text is never a formula."""
    book, stream = _checks.require("openpyxl", "xlsx").Workbook(), io.BytesIO()
    for number, row in enumerate(_rows(columns), 1):
        for position, value in enumerate(row, 1):
            cell = book.active.cell(number, position)
            if value is None or isinstance(value, bool):
                cell.value = value
            elif isinstance(value, int | float) and math.isfinite(value):
                cell.value, cell.data_type = repr(value), "n"  # openpyxl's own digits lose the last of a float
            else:
                cell.value, cell.data_type = cells.escape_controls(str(value), also="\r"), "s"
                cell.quotePrefix = cells.escape(str(value)).startswith("'")  # it stays text when it is edited
            if number == 1:
                book.active.column_dimensions[cell.column_letter].width = min(40, max(12, len(str(value)) + 2))
    book.active.freeze_panes = "A2"
    book.save(stream)
    replace_file(path, stream.getvalue())


def replace_file(path: str | os.PathLike[str], data: bytes) -> None:
    """An older file is replaced only once the new one is whole."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        target.write_bytes(data)
        return
    target = target.resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no directory {target.parent} to hold {target.name}.")
    if target.exists():
        with target.open("rb") as old:
            if old.read(16) == b"SQLite format 3\0":
                raise FileExistsError(f"{target} is a study or another database and was not overwritten.")
    draft = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        draft.write_bytes(data)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _free_names(problem: Problem, wanted: list[str], prefix: str) -> dict[str, str]:
    """Prefix the name of each of our columns until it differs from every name of the user's."""
    taken, names = {*map(fold, problem.space.names), *(fold(output.name) for output in problem.outputs)}, {}
    for name in wanted:
        names[name] = name
        while fold(names[name]) in taken:
            names[name] = f"{prefix}_{names[name]}"
    return names


def _fidelity_column(problem: Problem, output: Output, numbers: Any) -> Any:
    shown = [levels.written(output, number, problem.decoupled) for number in numbers.tolist()]
    if output.levels:
        return shown
    if levels.SKIP_WORD in shown:
        return MixedColumn(shown)
    return numbers.astype(np.float64 if output.fidelity_range and not output.fidelity_range.integer else np.int64)


def input_columns(problem: Problem, xs: Any) -> Columns:
    """The columns of a batch of designs."""
    layout = layout_of(problem.space)
    columns: Columns = layout.columns(xs)
    numbers = [axis.numbers(name, columns[name]).tolist() for name, axis in layout.axes.items()]
    designs = [layout.active(dict(zip(columns, design, strict=True))) for design in zip(*numbers, strict=True)]
    for name, axis in layout.axes.items():
        active = [design[name] for design in designs]
        if name in layout.conditions and axis.dtype is np.float64:
            columns[name] = np.where(active, columns[name], np.nan)
        elif name in layout.conditions or axis.labels:
            columns[name] = ObjectColumn(axis, columns[name].tolist(), active)
    return columns


def _rows(columns: Columns) -> list[Sequence[Any]]:
    """The header and the rows, as numbers, text, and `None` for a blank."""
    return [list(columns), *zip(*map(_cells, columns.values()), strict=True)]


def _cells(column: Any) -> list[Any]:
    if isinstance(column, np.ndarray):
        return [None if math.isnan(value) else value for value in column.tolist()]
    return column.cells if isinstance(column, ObjectColumn | MixedColumn) else [text or None for text in column]
