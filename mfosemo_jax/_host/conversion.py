"""Between trials, in the user's own numbers, and arrays. Everything here is NumPy in float64."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, Runs
from mfosemo_jax._problem import SKIP, levels, resuming
from mfosemo_jax._space import layout_of
from mfosemo_jax._trials import outcomes
from mfosemo_jax._trials.trial import Trial


def first(xs: Any) -> Any:
    """The first design of a batch, in plain Python values for a `Space`."""
    return {name: column.tolist()[0] for name, column in xs.items()} if isinstance(xs, Mapping) else xs[0]


def designs(setup: Setup, points: Any, trials: Sequence[Trial] = ()) -> Any:
    """The designs at points of the cube. A point that is a trial's gets that trial's exact design."""
    xs = setup.spec.domain.encoding.decode(points.astype(np.float64), np)
    known, tolerance = evaluations(setup, trials), np.minimum(setup.spec.domain.encoding.tolerance(np.float64), 2e-7)
    for row, point in enumerate(points):
        same = np.flatnonzero(np.all(np.abs(known.point - point) <= tolerance, axis=1))[-1:]
        for name in xs if isinstance(xs, Mapping) else [...]:
            xs[name][[row] * len(same)] = known.x[name][same]
    return layout_of(setup.problem.space).with_values(xs)


def evaluations(setup: Setup, trials: Sequence[Trial]) -> Evaluations:
    """A row for each trial that was not cancelled."""
    kept = [trial for trial in trials if trial.status != "cancelled"]
    layout = layout_of(setup.problem.space)
    x = layout.with_numbers(layout.stack([trial.x for trial in kept]))

    def table(rows: list[Any]) -> NDArray[np.float64]:
        return np.array(rows, np.float64).reshape(-1, setup.spec.outputs)

    y, unstated = table([trial.y for trial in kept]), np.full(setup.spec.outputs, np.nan)
    numbers = levels.fidelity_numbers(setup.problem, [trial.fidelity for trial in kept])
    fidelity = levels.fidelity_indices(setup.problem, numbers) if setup.spec.ladders.any else numbers
    unmeasured = np.isnan(y) & np.array([trial.status == "complete" for trial in kept], bool)[:, None]
    return Evaluations(
        x=x,
        point=setup.spec.domain.encoding.encode(x, np.float64, np),
        fidelity=fidelity.astype(np.int32),
        y=y,
        remainder=np.zeros_like(y),
        noise=table([unstated if trial.noise is None else trial.noise for trial in kept]),
        cost=np.array([trial.cost for trial in kept], np.float64),
        id=np.array([trial.id for trial in kept], np.int32),
        reason=np.array([trial.reason for trial in kept], np.int32),
        used=np.ones(len(kept), bool),
        observed=np.array([trial.status != "pending" for trial in kept], bool),
        skipped=unmeasured | (fidelity == SKIP),
        suspect=np.zeros(y.shape, bool),
        setting=numbers.astype(setup.spec.ladders.dtype(np.float64)) if setup.spec.ladders.any else None,
        runs=_runs(setup, trials, kept) if any(setup.spec.resumable) else None,
    )


def _runs(setup: Setup, trials: Sequence[Trial], kept: Sequence[Trial]) -> Runs:
    saving = {trial.id: resuming.saving(setup.problem, trial.fidelity) for trial in trials}
    earlier, still_open = [-1 if trial.earlier is None else trial.earlier for trial in kept], outcomes.open_ids(trials)
    saved = np.array([saving.get(number, 0) for number in earlier], np.float64)
    return Runs(np.array(earlier, np.int32), saved, np.array([trial.id in still_open for trial in kept], bool))
