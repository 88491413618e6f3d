"""Between trials, in the user's own numbers, and the optimiser's arrays. Everything here is NumPy in float64."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import Frame, Rows, frame
from mfosemo_jax._space import Choice, Real, Space


def with_indices(plan: Plan, xs: Any) -> Any:
    """A batch of the host's designs as arrays, with each choice as its index."""
    space = plan.problem.space
    if not isinstance(space, Space):
        array = np.asarray(xs, np.float64)
        if array.ndim != 2 or array.shape[1] != len(space.names):
            raise ValueError(f"xs must have shape (n, {len(space.names)}), not {array.shape}.")
        return array
    if not hasattr(xs, "keys") or not set(space.names) <= set(xs.keys()):
        raise ValueError(f"xs must be a dict with a list of values for each of {list(space.names)}.")
    columns = {}
    for name, parameter in space.parameters.items():
        values = xs[name]
        if isinstance(parameter, Choice):
            unknown = [value for value in values if value not in parameter.values]
            if unknown:
                raise ValueError(f"{name!r} must be one of {list(parameter.values)}, not {unknown[0]!r}.")
            values = [parameter.values.index(value) for value in values]
        columns[name] = np.asarray(values, np.float64 if isinstance(parameter, Real) else np.int32)
    return columns


def with_values(plan: Plan, xs: Any) -> Any:
    """The inverse of `with_indices`."""
    space = plan.problem.space
    if not isinstance(space, Space):
        return xs
    return {
        name: np.fromiter(parameter.values, object)[xs[name]] if isinstance(parameter, Choice) else xs[name]
        for name, parameter in space.parameters.items()
    }


def first(xs: Any) -> Any:
    """The first design of a batch, in plain Python values for a `Space`."""
    return {name: column.tolist()[0] for name, column in xs.items()} if isinstance(xs, Mapping) else xs[0]


def designs(plan: Plan, unit: NDArray[Any], trials: Sequence[Trial] = ()) -> Any:
    """The designs at points of the cube. A point that is a trial's gets that trial's exact design."""
    xs = plan.encoding.decode(unit.astype(np.float64), np)
    known, tolerance = rows(plan, trials), np.minimum(plan.encoding.tolerance(np.float64), 2e-7)
    for source, point in enumerate(known.unit):
        same = np.all(np.abs(unit - point) <= tolerance, axis=1)
        for name in xs if isinstance(xs, Mapping) else [...]:
            xs[name][same] = known.x[name][source]
    return with_values(plan, xs)


def rows(plan: Plan, trials: Sequence[Trial]) -> Rows:
    """A row for each trial that was not cancelled."""
    kept, space = [trial for trial in trials if trial.status != "cancelled"], plan.problem.space
    if isinstance(space, Space):
        x = with_indices(plan, {name: [trial.x[name] for trial in kept] for name in space.names})
    else:
        x = np.array([trial.x for trial in kept], np.float64).reshape(-1, len(space.names))
    y = np.array([trial.y for trial in kept], np.float64).reshape(-1, plan.outputs)
    fields: tuple[Any, ...] = (
        x,
        plan.encoding.encode(x, np.float64, np),
        np.array([trial.fidelity for trial in kept], np.int32).reshape(y.shape),
        y,
        np.array([trial.cost for trial in kept], np.float64),
        np.array([trial.id for trial in kept], np.int32),
        np.ones(len(kept), bool),
        np.array([trial.status != "pending" for trial in kept], bool),
        np.isnan(y) & np.array([trial.status == "complete" for trial in kept], bool)[:, None],
    )
    return Rows(*fields)


@np.errstate(over="ignore")  # a bound too far from tiny values to scale is as good as infinite
def framed(plan: Plan, rows: Rows) -> tuple[Rows, Frame]:
    """Move each output's values near 0 and scale them near 1, so that float32 keeps their differences."""
    origin, scale = np.zeros(plan.menu.costs.shape), np.ones(plan.outputs)
    for output, (y, level) in enumerate(zip(np.asarray(rows.y).T, np.asarray(rows.fidelity).T, strict=True)):
        y, level = y[np.isfinite(y)], level[np.isfinite(y)]
        if not len(y):
            continue
        origin[output] = np.median(y[level == np.bincount(level).argmax()])
        if not plan.paper:  # the paper's fidelities share one mean
            for present in np.unique(level):
                origin[output, present] = np.median(y[level == present])
        scale[output] = np.abs(y - origin[output, level]).max() or np.abs(y).max() or 1.0
    stored = (rows.y - origin[np.arange(plan.outputs)[None], rows.fidelity]) / scale
    return rows._replace(y=stored), frame(plan, origin, scale)
