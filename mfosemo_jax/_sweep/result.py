"""What a sweep found: a `Result` for each seed, built from its final state on first use."""

import operator
from collections import Counter
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np
from numpy.typing import NDArray

from mfosemo_jax._core.state import Evaluations, State
from mfosemo_jax._host import conversion
from mfosemo_jax._host.engine import Engine
from mfosemo_jax._host.states import named_arrays
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._problem import SKIP, Problem
from mfosemo_jax._problem.levels import at_levels, shown_fidelity
from mfosemo_jax._results.result import Result
from mfosemo_jax._status import Status
from mfosemo_jax._trials import values
from mfosemo_jax._trials.trial import Trial


class SweepResult(Sequence[Result]):
    """The outcome of `sweep`: a `Result` for each seed. Index by position; a slice is a `SweepResult` too.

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
            trials = _trials(self.problem, engine.setup, state.rows)
            self._built[position] = Result(engine, trials, named_arrays(state.warm), self.statuses[position])
        return self._built[position]

    def __repr__(self) -> str:
        name = f" of {self.problem.name!r}" if self.problem.name else ""
        title = f"SweepResult{name}: {len(self)} seed{'' if len(self) == 1 else 's'}"
        if not self.seeds:
            return title
        rows, setup = self._states.rows, self._engine.setup
        endings = Counter(status.name.lower().replace("_", " ") for status in self.statuses)
        failed = int(failures(rows).sum())
        lines = [
            title,
            f"  ended: {', '.join(f'{ending} ({count})' for ending, count in endings.most_common())}",
            f"  trials per seed: {_spread(rows.used.sum(axis=1))}" + (f"; {failed} failed in all" if failed else ""),
            f"  cost per seed: {_spread(spent(setup, rows))}",
        ]
        return "\n".join(lines)


def take(batch: Any, index: Any) -> Any:
    """Index every array of a pytree along its first axis."""
    return jax.tree.map(lambda leaf: leaf[index, ...], batch)


def spent(setup: Setup, rows: Evaluations) -> NDArray[np.float64]:
    """Each seed's cost, in float64."""
    return np.asarray(np.sum(setup.spec.buying.declared(rows.fidelity) * rows.used, axis=-1))


def failures(rows: Evaluations) -> NDArray[np.int64]:
    """How many of each seed's evaluations gave NaN or infinity."""
    return np.asarray(np.sum(rows.used & ~(np.isfinite(rows.y) | (rows.fidelity == SKIP)).all(axis=-1), axis=-1))


def _trials(problem: Problem, setup: Setup, rows: Evaluations) -> list[Trial]:
    rows = take(rows, rows.used)
    if setup.spec.domain.encoding.is_table:  # the table's own row, not its rounding to float32
        xs = conversion.designs(setup, np.asarray(rows.point))
    else:
        exact = jax.tree.map(lambda leaf: leaf.astype(np.float64) if leaf.dtype.kind == "f" else leaf, rows.x)
        xs = conversion.with_values(setup, exact)
    trials = []
    fidelities, results = (
        [at_levels(problem, row) for row in rows.fidelity.tolist()],
        np.where(rows.fidelity == SKIP, np.nan, rows.y.astype(np.float64)),
    )
    for number, (levels, y) in enumerate(zip(fidelities, results, strict=True)):
        x = values.check_design(problem, conversion.first(take(xs, slice(number, number + 1))))
        message = values.not_finite_message(problem, y, levels)
        trials.append(
            Trial(
                number,
                x,
                shown_fidelity(problem, levels),
                problem.cost(levels),
                "failed" if message else "complete",
                y,
                message,
            )
        )
    return trials


def _spread(numbers: Any) -> str:
    low, high = f"{numbers.min():.6g}", f"{numbers.max():.6g}"
    return low if low == high else f"{low} to {high}, median {np.median(numbers):.6g}"
