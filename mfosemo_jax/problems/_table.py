"""A problem that looks its values up in a table of measurements."""

import hashlib
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfosemo_jax import _ranking
from mfosemo_jax._problem import Constraint, Objective, Problem
from mfosemo_jax._problem.levels import level_number
from mfosemo_jax._sheets import sheets
from mfosemo_jax._space import Box, Candidates
from mfosemo_jax.problems import _table_columns
from mfosemo_jax.problems._formulas import check_shapes

if TYPE_CHECKING:
    import pandas as pd

_Floats = NDArray[np.float64]


class _Lookup:
    """The `evaluate` of a table. Lookups of equal tables are equal, so their problems share compiled code."""

    def __init__(self, rows: _Floats, values: _Floats, outputs: Sequence[Objective | Constraint]) -> None:
        self._outputs = outputs
        self._rows, self._values = rows, values  # values: [row, output, fidelity]
        magnitude = np.abs(rows).max(axis=0, keepdims=True)
        self._scale = np.where(magnitude > 0, magnitude, 1.0)
        self._identity = (
            values.shape,
            tuple(output.levels for output in outputs),
            hashlib.sha256(rows.tobytes() + values.tobytes()).digest(),
        )

    def __call__(self, x: Any, fidelity: Any) -> Any:
        # NumPy arguments stay in NumPy, so that the host gets the measurements exactly, whatever JAX's precision.
        xp: Any = jnp if isinstance(x, jax.Array) or isinstance(fidelity, jax.Array) else np
        if any(output.levels for output in self._outputs) and xp is np and np.shape(fidelity) == (len(self._outputs),):
            each = zip(self._outputs, np.asarray(fidelity, object), strict=True)
            fidelity = [level_number(output, level, skippable=True) for output, level in each]
        x, fidelity = xp.asarray(x), xp.asarray(fidelity)
        outputs = self._values.shape[1]
        check_shapes(x.shape, fidelity.shape, self._rows.shape[1], outputs)
        dtype = xp.result_type(x, float) if xp is jnp else np.float64
        rows, scale, values = (xp.asarray(array, dtype) for array in (self._rows, self._scale, self._values))
        distance = xp.max(xp.abs(rows - x[None]) / scale, axis=1)
        row = xp.argmin(distance)
        return xp.where(distance[row] < 1e-5, values[row, xp.arange(outputs), fidelity], xp.nan)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Lookup) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


def _measurements(output: Objective | Constraint, given: ArrayLike, rows: int) -> _Floats:
    try:
        values = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The values of {output.name!r} must be numbers: {error}") from None
    shape = (rows, len(output.costs))
    if values.shape != shape and not (values.shape == (rows,) and shape[1] == 1):
        raise ValueError(
            f"The values of {output.name!r} must have shape {shape}, a row per design and a column per cost, "
            f"not {values.shape}."
        )
    return values.reshape(shape)


def _merge_repeats(rows: _Floats, values: _Floats) -> tuple[_Floats, _Floats]:
    """One row per design, in order of first appearance, with the mean of its finite measurements."""
    _, first, design = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    totals, counts = np.zeros((2, len(first), *values.shape[1:]))
    np.add.at(totals, design.ravel(), np.where(np.isfinite(values), values, 0))
    np.add.at(counts, design.ravel(), np.isfinite(values))
    means = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
    order = np.argsort(first)
    return rows[first[order]], means[order]


def _reference(truth: _Floats, problem: Problem) -> list[float]:
    """The front's worst values, moved out by a tenth of its extent (or of the table's, where the front has none)."""
    usable = np.isfinite(truth).all(axis=1)
    for column, constraint in zip(truth.T[len(problem.objectives) :], problem.constraints, strict=True):
        usable &= column >= (-np.inf if constraint.lower is None else constraint.lower)
        usable &= column <= (np.inf if constraint.upper is None else constraint.upper)
    if not usable.any():
        raise ValueError("No row is feasible and measured in full at the top fidelity, so give a reference.")
    losses = _ranking.losses(problem, truth[usable])
    front = losses[_ranking.ranks(problem, truth[usable]) == 0]
    extent = np.where(np.ptp(front, axis=0) > 0, np.ptp(front, axis=0), np.ptp(losses, axis=0))
    return ((front.max(axis=0) + 0.1 * np.where(extent > 0, extent, 1.0)) * _ranking.signs(problem)).tolist()


def from_table(
    rows: "ArrayLike | pd.DataFrame | os.PathLike[str]",
    objectives: Sequence[Objective],
    values: Sequence[ArrayLike | Sequence[str] | None] | None = None,
    reference: Sequence[float] | None = None,
    *,
    input_names: Sequence[str] | None = None,
    constraints: Sequence[Constraint] = (),
    coupled: bool = False,
    normalize_costs: bool = True,
    name: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Problem:
    """A problem on `Candidates` whose `evaluate` looks up measurements. A design not in the table gives NaN.

    Args:
        rows: The inputs as `[rows, inputs]`, or a DataFrame, a CSV file or an .xlsx workbook. A column of text becomes
            an input of 0 or 1 for each of its values, such as `material=steel`. Repeated rows become one design with
            the mean of their finite values.
        values: One entry per objective, then per constraint: an array `[rows, fidelities]`, cheapest first, or
            `[rows]` for one fidelity, or the names of such columns. NaN marks a failed or missing measurement. By
            default an output has the columns `NAME_LEVEL`, or the column `NAME` beside a column `fidelity`.
        reference: By default the worst values on the table's true front, moved out by a tenth of its extent.
        input_names: The inputs' columns. By default, all that hold no values, but for id, status, cost and message.
        decimal, encoding: As in `Study.import_table`.

    The other arguments are those of `Problem`.
    """
    any_space = Box([0], [1], ["an input"])  # the outputs must be checked before the table is read for them
    outputs = (checked := Problem(any_space, objectives, constraints=constraints, coupled=coupled)).outputs
    if ranged := [output.name for output in outputs if output.fidelity_range]:
        raise ValueError(f"A table holds a column per level, so {ranged[0]!r} needs a list of costs and not a range.")
    is_table = _table_columns.is_table(rows)
    measured: Any = [None] * len(outputs) if values is None and is_table else values
    if not isinstance(measured, list | tuple) or len(measured) != len(outputs):
        raise ValueError(f"values must be a list of {len(outputs)} arrays, one for each objective and constraint.")
    inputs: Any = rows
    if is_table:
        try:
            inputs, input_names, measured = _table_columns.read(rows, outputs, measured, input_names, decimal, encoding)
        except ValueError as error:
            raise ValueError(f"Cannot read {rows if sheets.is_file(rows) else 'the rows'}: {error}") from None
    space = Candidates(inputs, input_names)
    table = np.full((len(space.rows), len(outputs), max(len(output.costs) for output in outputs)), np.nan)
    for index, (output, given) in enumerate(zip(outputs, measured, strict=True)):
        table[:, index, : len(output.costs)] = _measurements(output, given, len(table))
    designs, table = _merge_repeats(space.rows, table)
    if reference is None:
        truth = np.column_stack([table[:, index, len(output.costs) - 1] for index, output in enumerate(outputs)])
        reference = _reference(truth, checked)
    return Problem(
        Candidates(designs, input_names),
        objectives,
        _Lookup(designs, table, outputs),
        reference,
        constraints=constraints,
        coupled=coupled,
        normalize_costs=normalize_costs,
        name=name,
    )
