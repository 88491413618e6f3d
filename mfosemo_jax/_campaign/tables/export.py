"""Trials and fronts as tables."""

import csv
import io
import math
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._campaign import values
from mfosemo_jax._campaign.tables import cells
from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._space import Choice, Integer, Space

if TYPE_CHECKING:
    import pandas as pd

    from mfosemo_jax._optimizer.records import Front

Columns = dict[str, Any]  # by name: a NumPy array, a list of text, or a ChoiceColumn


class ChoiceColumn(list[Any]):
    """The values of a choice, with the text that stands for each in a file."""

    def __init__(self, choice: Choice, chosen: Sequence[Any]) -> None:
        indices = [choice.values.index(value) for value in chosen]
        super().__init__(choice.values[index] for index in indices)
        labels = cells.choice_labels(choice)
        self.labels = [labels[index] for index in indices]


def trial_names(problem: Problem) -> dict[str, str]:
    """The name of each column that is not an input or output. Users' names come first: `cost` may be an objective."""
    own = [f"{kind}_{output.name}" for kind in ("fidelity", "noise") for output in problem.outputs]
    return _free_names(problem, ["id", "status", "cost", "message", "fidelity", *own], "trial")


def front_names(problem: Problem) -> dict[str, str]:
    """Like `trial_names`, for the predicted front."""
    deviations = [f"{objective.name}_std" for objective in problem.objectives]
    return _free_names(problem, ["measured", "feasibility", *deviations], "front")


def trial_columns(problem: Problem, trials: Sequence[Trial]) -> Columns:
    """The table of trials."""
    names, shape = trial_names(problem), (len(trials), len(problem.outputs))
    if isinstance(problem.space, Space):
        x: Any = {name: [trial.x[name] for trial in trials] for name in problem.space.names}
    else:
        x = [trial.x for trial in trials]
    y = np.array([trial.y for trial in trials], dtype=np.float64).reshape(shape)
    fidelity = levels.fidelity_indices(problem, [trial.fidelity for trial in trials])
    noise = np.array([values.no_values(problem) if t.noise is None else t.noise for t in trials]).reshape(shape)
    stated = [(index, output) for index, output in enumerate(problem.outputs) if not np.isnan(noise[:, index]).all()]
    return {
        names["id"]: np.array([trial.id for trial in trials], dtype=np.int64),
        names["status"]: [trial.status for trial in trials],
        **_input_columns(problem, x),
        **{output.name: y[:, index] for index, output in enumerate(problem.outputs)},
        **{names[f"fidelity_{output.name}"]: fidelity[:, index] for index, output in enumerate(problem.outputs)},
        **{names[f"noise_{output.name}"]: noise[:, index] for index, output in stated},
        names["cost"]: np.array([trial.cost for trial in trials], dtype=np.float64),
        names["message"]: [trial.message for trial in trials],
    }


def front_columns(problem: Problem, front: "Front", *, predicted: bool) -> Columns:
    """The table of a front. A predicted one also says how far each row can be trusted."""
    names, columns = front_names(problem), _input_columns(problem, front.x)
    for index, objective in enumerate(problem.objectives):
        columns[objective.name] = np.asarray(front.mean)[:, index]
        if predicted:
            columns[names[f"{objective.name}_std"]] = np.asarray(front.std)[:, index]
    if predicted:
        columns[names["measured"]] = np.asarray(front.measured)
        columns[names["feasibility"]] = np.asarray(front.feasibility)
    return columns


def to_dataframe(columns: Columns) -> "pd.DataFrame":
    """A table for pandas, in which choices stay the very objects that they are."""
    import pandas as pd

    return pd.DataFrame(
        {
            name: pd.Series(column, dtype=object if isinstance(column, ChoiceColumn) else None)
            for name, column in columns.items()
        }
    )


def to_text(columns: Columns) -> str:
    """A table as CSV. Floats get the shortest digits that read back exactly."""
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerow(map(cells.escape, columns))
    writer.writerows(zip(*map(_texts, columns.values()), strict=True))
    return stream.getvalue()


def write_csv(columns: Columns, path: str | os.PathLike[str]) -> None:
    """Write a table, replacing an older file only once the new one is whole."""
    target = Path(path).expanduser()
    text = to_text(columns)
    data = text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to recognise UTF-8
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
    draft = target.with_name(f".{uuid.uuid4().hex}.csv")
    try:
        draft.write_bytes(data)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _free_names(problem: Problem, wanted: list[str], prefix: str) -> dict[str, str]:
    taken = [*problem.space.names, *(output.name for output in problem.outputs)]
    return {name: cells.free_name(name, prefix, taken) for name in wanted}


def _input_columns(problem: Problem, x: Any) -> Columns:
    if not isinstance(problem.space, Space):
        rows: NDArray[np.float64] = np.asarray(x, dtype=np.float64).reshape(-1, len(problem.space.names))
        return dict(zip(problem.space.names, rows.T, strict=True))
    return {
        name: ChoiceColumn(parameter, x[name])
        if isinstance(parameter, Choice)
        else np.asarray(x[name], dtype=np.int64 if isinstance(parameter, Integer) else np.float64)
        for name, parameter in values.inputs(problem).items()
    }


def _texts(column: Any) -> list[str]:
    if isinstance(column, np.ndarray):
        return ["" if math.isnan(value) else repr(value) for value in column.tolist()]
    if isinstance(column, ChoiceColumn):
        pairs = zip(column, column.labels, strict=True)
        return [text if type(value) in (int, float) else cells.escape(text) for value, text in pairs]
    return [cells.escape(text) for text in column]
