"""How each output changes when one input of a design moves."""

from typing import Any

import numpy as np

from mfosemo_jax._results import picking
from mfosemo_jax._results.findings import intervals
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import Axis, layout_of
from mfosemo_jax.plotting._page.designs import Design, numbers_of

_POINTS = 21


def anchors(result: Result, designs: list[Design]) -> dict[int, str]:
    """The balanced design and each objective's best, as positions in `designs`. They are measured if any is."""
    problem = result.problem
    kind = "measured" if len(result.measured.mean) else "predicted"
    if not (rows := [row for row, design in enumerate(designs) if design["kind"] == kind]):
        return {}
    y = np.array([designs[row]["y"] for row in rows])
    found = {rows[picking.best_row(problem, y, None)]: "the balanced design"}
    for column, objective in enumerate(problem.objectives):
        found.setdefault(rows[picking.best_row(problem, y, column)], f"the design with the best {objective.name}")
    return found


def effects(result: Result, designs: list[Design], titles: dict[int, str]) -> list[dict[str, Any]]:
    """For each of these designs, a curve per input that can move in it."""
    axes, found = list(layout_of(result.problem.space).axes.values()), []
    for row, title in titles.items():
        x, curves = designs[row]["x"], []
        grids = {at: _grid(axis, x[at]) for at, axis in enumerate(axes) if x[at] is not None and axis.first < axis.last}
        moved = [{"x": [*x[:at], number, *x[at + 1 :]]} for at, grid in grids.items() for number in grid]
        rest = intervals(result, numbers_of(result.problem, moved))
        for at, grid in grids.items():
            own, rest = np.split(rest, [len(grid)], axis=1)
            lower, median, upper = own.transpose(0, 2, 1).tolist()
            curves.append({"input": at, "x": grid, "lower": lower, "median": median, "upper": upper})
        found.append({"title": title, "design": row, "curves": curves})
    return [effect for effect in found if effect["curves"]]


def _grid(axis: Axis, own: Any) -> list[Any]:
    """Values across an input's range, with the design's own among them."""
    unit = (np.arange(axis.count) + 0.5) / axis.count if axis.labels else np.linspace(0, 1, _POINTS)
    return sorted({*axis.decode(unit, np).tolist(), own})
