"""How each objective changes when one input of a design moves."""

from typing import Any

import numpy as np

from mfosemo_jax._results import picking
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import Axis, layout_of
from mfosemo_jax.plotting._page.designs import INTERVAL, Design

_POINTS = 21
_MOST_PREDICTIONS = 2048  # the first design gets its curves however many they take


def anchors(result: Result, designs: list[Design]) -> dict[int, str]:
    """The balanced design and each objective's best, as positions in `designs`. They are measured if any is."""
    problem = result.problem
    kind = "measured" if len(result.measured.mean) else "predicted"
    if not (rows := [row for row, design in enumerate(designs) if design["kind"] == kind]):
        return {}
    y = np.array([designs[row]["y"][: len(problem.objectives)] for row in rows])
    found = {rows[picking.best_row(problem, y, None)]: "the balanced design"}
    for column, objective in enumerate(problem.objectives):
        found.setdefault(rows[picking.best_row(problem, y, column)], f"the design with the best {objective.name}")
    return found


def effects(result: Result, designs: list[Design], titles: dict[int, str]) -> list[dict[str, Any]]:
    """For each of these designs, a curve per input that can move in it, the one with the most effect first."""
    layout, count = layout_of(result.problem.space), len(result.problem.objectives)
    axes = list(layout.axes.values())
    found: list[dict[str, Any]] = []
    xs: list[Any] = []
    for row, title in titles.items():
        x = designs[row]["x"]
        grids = {at: _grid(axis, x[at]) for at, axis in enumerate(axes) if x[at] is not None and axis.first < axis.last}
        if not grids or (found and len(xs) + sum(map(len, grids.values())) > _MOST_PREDICTIONS):
            continue
        base = [axis.first if number is None else number for axis, number in zip(axes, x, strict=True)]
        xs += [layout.unflatten([*base[:at], number, *base[at + 1 :]]) for at, grid in grids.items() for number in grid]
        found.append(
            {"title": title, "design": row, "curves": [{"input": at, "x": grid} for at, grid in grids.items()]}
        )
    if not found:
        return []
    rest = np.asarray(result.quantiles(layout.stack(xs), INTERVAL))[:, :, :count]
    for effect in found:
        for curve in effect["curves"]:
            own, rest = np.split(rest, [len(curve["x"])], axis=1)
            curve["lower"], curve["median"], curve["upper"] = own.transpose(0, 2, 1).tolist()
        swings = np.array([np.ptp(curve["median"], axis=1) for curve in effect["curves"]])
        shares = (swings / np.maximum(swings.sum(axis=0), np.finfo(float).tiny)).sum(axis=1)
        effect["curves"] = [effect["curves"][at] for at in np.argsort(-shares, kind="stable")]
    return found


def _grid(axis: Axis, own: Any) -> list[Any]:
    """Values across an input's range, with the design's own among them."""
    unit = (np.arange(axis.count) + 0.5) / axis.count if axis.labels else np.linspace(0, 1, _POINTS)
    return sorted({*axis.decode(unit, np).tolist(), own})
