"""The fronts as tables."""

from typing import Any

import numpy as np

from mfosemo_jax._results import designs, noise, scatter
from mfosemo_jax._results.findings import Findings, Floats
from mfosemo_jax._results.limits import Limits, limits_of
from mfosemo_jax._space import layout_of
from mfosemo_jax._tables import export


def front_columns(result: Findings, *, predicted: bool, full: bool = True, most: int | None = None) -> export.Columns:
    """The table of a front, or of `most` designs from along it. Unless `full`, it asks the model nothing more."""
    problem, front = result.problem, result.front if predicted else result.measured
    count, layout, mean = len(problem.objectives), layout_of(problem.space), np.asarray(front.mean)
    rows = np.arange(len(mean))
    if most is not None:
        ranks = np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)
        rows = np.argsort(mean[:, 0], kind="stable")[ranks]
    numbers = designs.matrix(problem, front.x)[rows]
    (y, trials), name = designs.measured_at(result, numbers), export.front_namer(problem)
    columns = export.input_columns(
        problem, {key: x[rows] for key, x in front.x.items()} if layout.named else front.x[rows]
    )

    def add(index: int, values: Floats, std: Floats) -> None:
        output = problem.outputs[index].name
        columns[output] = values[:, index]
        if predicted or result._noisy[index]:
            columns[name(f"{output}_std")] = std[:, index]
        if not predicted and result._noisy[index]:
            columns[name(f"{output}_observed")] = y[:, index]

    for index in range(count):
        add(index, mean[rows], np.asarray(front.std)[rows])
    if predicted:
        columns[name("measured")] = np.asarray(front.measured)[rows]
    if predicted or result._noisy[count:].any():
        columns[name("feasibility")] = np.asarray(front.feasibility)[rows]
    if problem.constraints and (full or not predicted):
        found: Any = (
            result._model.predict(layout.from_matrix(numbers), None)
            if predicted
            else noise.estimates(result, numbers, y)
        )
        for index in range(count, len(problem.outputs)):
            add(index, *found[:2])
    if full and scatter.has_tolerances(problem):
        columns |= yield_columns(result, numbers, limits_of(problem), count)
    columns[name("trials")] = [" ".join(map(str, ids)) for ids in trials]
    return columns


def yield_columns(result: Findings, numbers: Floats, limits: Limits, outputs: int | None = None) -> export.Columns:
    """The yields of some designs, and the spreads of the first few outputs."""
    found, name = scatter.yields(result, numbers, limits), export.front_namer(result.problem)
    spreads = zip(result.problem.outputs[:outputs], found.spread.T, strict=False)
    return {
        name("yield"): found.expected,
        name("yield_lower"): found.lower,
        name("yield_upper"): found.upper,
        **{name(f"{output.name}_spread"): spread for output, spread in spreads},
    }
