"""Between trials, in the user's own numbers, and the optimiser's arrays. Everything here is NumPy in float64."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._campaign.trial import Trial
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.state import Frame, Rows, frame
from mfosemo_jax._problem.levels import fidelity_indices
from mfosemo_jax._space import layout_of


def with_indices(plan: Plan, xs: Any) -> Any:
    """A batch of the host's designs as arrays, with each choice as its index."""
    return layout_of(plan.problem.space).with_numbers(xs)


def with_values(plan: Plan, xs: Any) -> Any:
    """The inverse of `with_indices`."""
    return layout_of(plan.problem.space).with_values(xs)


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
    kept = [trial for trial in trials if trial.status != "cancelled"]
    x = with_indices(plan, layout_of(plan.problem.space).stack([trial.x for trial in kept]))
    y = np.array([trial.y for trial in kept], np.float64).reshape(-1, plan.outputs)
    fields: tuple[Any, ...] = (
        x,
        plan.encoding.encode(x, np.float64, np),
        fidelity_indices(plan.problem, [trial.fidelity for trial in kept]).astype(np.int32),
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
