"""What a sweep found: a `Result` for each seed, built from its final state on first use."""

import math
import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._host import conversion
from mfosemo_jax._host.engine import Engine
from mfosemo_jax._host.states import named_arrays
from mfosemo_jax._optimizer import arguments
from mfosemo_jax._optimizer.setup import Setup, traced
from mfosemo_jax._optimizer.state import Evaluations, State
from mfosemo_jax._problem import SKIP, Problem
from mfosemo_jax._problem.levels import at_levels, shown_fidelity
from mfosemo_jax._results.result import Result
from mfosemo_jax._space import layout_of
from mfosemo_jax._status import Reason, Status
from mfosemo_jax._trials import outcomes, values
from mfosemo_jax._trials.trial import Trial


class SweepResult(Sequence[Result]):
    """A `Result` for each seed of a `sweep`, or state of a batch. Index by position; a slice is a `SweepResult` too.

    Attributes:
        problem: The problem that was optimised.
        seeds: The seed of each result.
        statuses: Why each seed ended.
    """

    def __init__(self, engine: Engine, seeds: Sequence[int], states: State, statuses: Any) -> None:
        self.problem = engine.problem
        self.seeds = tuple(seeds)
        self.statuses = tuple(Status(int(status)) for status in statuses)
        self._engine = engine
        self._states = states
        self._built: dict[int, Result] = {}

    def __len__(self) -> int:
        return len(self.seeds)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> "SweepResult": ...

    def __getitem__(self, index: int | slice) -> "Result | SweepResult":
        if isinstance(index, slice):
            states = take(self._states, index)
            return SweepResult(self._engine, self.seeds[index], states, self.statuses[index])
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"There is no result {index}: the sweep has {len(self)}, indexed by position.")
        position = operator.index(index) % len(self)
        if position not in self._built:
            engine, state = self._engine.with_seed(self.seeds[position]), take(self._states, position)
            trials = _trials(self.problem, engine.setup, state)
            self._built[position] = Result(engine, trials, named_arrays(state.warm), self.statuses[position])
        return self._built[position]

    def __repr__(self) -> str:
        name = f" of {self.problem.name!r}" if self.problem.name else ""
        title = f"SweepResult{name}: {len(self)} seed{'' if len(self) == 1 else 's'}"
        if not self.seeds:
            return title
        rows = self._states.rows
        endings = Counter(status.name.lower().replace("_", " ") for status in self.statuses)
        failed = int(failures(rows).sum())
        lines = [
            title,
            f"  ended: {', '.join(f'{ending} ({count})' for ending, count in endings.most_common())}",
            f"  trials per seed: {_spread(rows.used.sum(axis=1))}" + (f"; {failed} failed in all" if failed else ""),
            f"  cost per seed: {_spread(rows.cost.sum(axis=1, dtype=np.float64))}",
        ]
        return "\n".join(lines)


def take(batch: Any, index: Any) -> Any:
    """Index every array of a pytree along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index, ...], batch)


def spent(setup: Setup, rows: Evaluations) -> NDArray[np.float64]:
    """Each seed's cost, in float64."""
    costs = setup.spec.scheme.cost(rows.fidelity)
    if rows.runs is not None:  # a row that is continued is paid for by the one that continues it
        continued = ~rows.runs.open[..., None] & np.array(setup.spec.resumable)
        costs = setup.spec.scheme.cost(np.where(continued, SKIP, rows.fidelity))
    return np.asarray(np.sum(costs * rows.evaluated, axis=-1))


def failures(rows: Evaluations) -> NDArray[np.int64]:
    """How many of each seed's evaluations gave NaN or infinity."""
    return np.asarray(np.sum(rows.observed & ~(np.isfinite(rows.y) | rows.skipped).all(axis=-1), axis=-1))


def result_of(optimizer: Any, state: State) -> Result | SweepResult:
    """The result of a state, or the results of a batch with any number of axes, in row-major order."""
    if traced((state, optimizer._setup.numbers())):
        raise TypeError("result works on the host. Return the state from jit, vmap or scan, and then call it.")
    batch = state.rows.used.shape[:-1] if isinstance(state, State) else ()
    arguments.state(optimizer._setup, jax.tree.map(lambda leaf: leaf[(0,) * len(batch)], state) if batch else state)
    states = jax.tree.map(lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), jax.device_get(state))
    scheme, last = optimizer._setup.spec.scheme, states.rows.used[:, -1]
    poor = states.budget * (1 + 1e-6) - states.rows.cost.sum(axis=1) < float(scheme.cheapest)
    statuses = np.where(poor, Status.BUDGET_SPENT, np.where(last, Status.FULL, Status.OK))
    results = SweepResult(Engine(optimizer, 0), range(len(last)), states, statuses)
    return results if batch else results[0]


def _trials(problem: Problem, setup: Setup, state: State) -> list[Trial]:
    rows, scale = take(state.rows, state.rows.used), state.scale.astype(np.float64)[None]
    if setup.spec.domain.encoding.is_table:  # the table's own row, not its rounding to float32
        xs = conversion.designs(setup, np.asarray(rows.point))
    else:
        exact = jax.tree.map(lambda leaf: leaf.astype(np.float64) if leaf.dtype.kind == "f" else leaf, rows.x)
        xs = layout_of(problem.space).with_values(exact)
    results = np.where(rows.observed[:, None] & ~rows.skipped, scale * rows.y + scale * rows.remainder, np.nan)
    errors, trials = np.where(rows.noise < 0, np.nan, scale * rows.noise), list[Trial]()
    ids = {given: number for number, given in enumerate(rows.id.tolist())}
    for number, y in enumerate(results):
        x = values.check_design(problem, conversion.first(take(xs, slice(number, number + 1))))
        levels, cost = _fidelity(problem, rows, number), float(rows.cost[number])
        earlier = None if rows.runs is None or rows.runs.earlier[number] < 0 else trials[ids[rows.runs.earlier[number]]]
        nominal = outcomes.nominal_cost(problem, levels, earlier)
        cost = nominal if math.isclose(nominal, cost, rel_tol=1e-6 if earlier is None else 1e-4) else cost
        message = values.not_finite_message(problem, np.where(rows.skipped[number], 0, y), levels)
        status: Any = "pending" if not rows.observed[number] else "failed" if message else "complete"
        noise = None if np.isnan(errors[number]).all() else errors[number]
        trials.append(
            Trial(
                number,
                x,
                shown_fidelity(problem, levels),
                cost,
                status,
                y,
                message * (status == "failed"),
                noise,
                Reason(rows.reason[number]),
                None if earlier is None else earlier.id,
            )
        )
    return trials


def _fidelity(problem: Problem, rows: Evaluations, number: int) -> tuple[Any, ...]:
    """A rung's own value, not its rounding to float32, unless another value was told."""
    rungs, stated = at_levels(problem, rows.fidelity[number].tolist()), rows.stated[number].tolist()
    return tuple(
        rung if math.isclose(rung, own, rel_tol=1e-6) else own for rung, own in zip(rungs, stated, strict=True)
    )


def _spread(numbers: Any) -> str:
    low, high = f"{numbers.min():.6g}", f"{numbers.max():.6g}"
    return low if low == high else f"{low} to {high}, median {np.median(numbers):.6g}"
