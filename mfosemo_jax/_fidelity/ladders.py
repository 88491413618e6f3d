"""Between the levels that the search chooses among, and fidelities as users state them.

The two differ only for a range, whose levels are its rungs.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Real

from mfosemo_jax._problem import SKIP, Problem, levels, output_costs

Stated = Real[Any, "*batch outputs"]


def _padded(rows: list[Any], width: int, fill: float | None = None) -> Any:
    return np.array([[*row, *[row[-1] if fill is None else fill] * (width - len(row))] for row in rows], np.float64)


def _spread(table: Any, like: Any) -> Any:
    """A table by output, with the leading axes of fidelity vectors."""
    return table[(None,) * (like.ndim - 1)]


class Ladders:
    """Every output's levels. Tables are [outputs, levels].

    Attributes:
        any: Whether some output has a range.
        rungs: Where each rung lies in its range, from 0 to 1. NaN for an output with plain levels.
        inner: Marks the rungs between the two ends.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._ranges = problem, [output.fidelity_range for output in problem.outputs]
        top = np.array(levels.top_levels(problem))
        count = int(top.max()) + 1
        self.is_range = np.array([span is not None for span in self._ranges])
        self.any = bool(self.is_range.any())
        self._numbers = _padded([levels.level_numbers(output) for output in problem.outputs], count)
        self._starts = _padded([levels.level_starts(output) for output in problem.outputs], count - 1, np.inf)
        each = zip(self._ranges, self._numbers, strict=True)
        self.rungs = np.array([span._position(row) if span else np.nan * row for span, row in each])
        self.inner = self.is_range[:, None] & (np.arange(count) > 0) & (np.arange(count) < top[:, None])

    def dtype(self, floats: DTypeLike) -> np.dtype:
        """The type of stated fidelities."""
        return np.dtype(floats if levels.has_real_range(self._problem) else np.int32)

    def stated(self, chosen: Int[Any, "*batch outputs"], floats: DTypeLike, xp: Any = jnp) -> Stated:
        """Vectors of levels as users state them."""
        if not self.any:
            return chosen
        table = _spread(self._numbers.astype(self.dtype(floats)), chosen)
        found = xp.take_along_axis(table, xp.maximum(chosen, 0)[..., None], axis=-1)[..., 0]
        return xp.where(chosen == SKIP, SKIP, found)

    def levels(self, stated: Stated) -> Int[Array, "*batch outputs"]:
        """The level that each stated fidelity counts for."""
        if not self.any:
            return stated
        starts = _spread(self._starts.astype(jnp.result_type(stated, float)), stated)
        found = jnp.sum(stated[..., None] >= starts, axis=-1, dtype=jnp.int32)
        return jnp.where(stated == SKIP, SKIP, found) if self._problem.decoupled else found

    def exist(self, stated: Stated) -> Bool[Array, "*batch"]:
        """Whether the problem has these fidelity vectors."""
        lowest, top = (_spread(self._numbers[:, end].astype(stated.dtype), stated) for end in (0, -1))
        within = (stated >= lowest) & (stated <= top)
        if not self._problem.decoupled:
            return within.all(axis=-1)
        return (within | (stated == SKIP)).all(axis=-1) & within.any(axis=-1)

    def positions(self, stated: Stated, dtype: DTypeLike) -> Float[Array, "*batch outputs"]:
        """Where each value lies in its range. It is 0 for plain levels."""
        columns = [
            span._position(values, jnp) if span else jnp.zeros_like(values)
            for span, values in zip(self._ranges, self._columns(stated, dtype), strict=True)
        ]
        return jnp.stack(columns, axis=-1)

    def cost(self, stated: Stated, dtype: DTypeLike) -> Float[Array, "*batch"]:
        """The declared cost, also between the rungs."""
        each, parts = zip(self._ranges, output_costs(self._problem), self._columns(stated, dtype), strict=True), []
        for span, costs, values in each:
            if span:
                parts.append(costs[-1] / span.costs[1] * span._cost(values, jnp))
            else:
                parts.append(jnp.asarray(costs, dtype)[values.astype(jnp.int32)])
        return jnp.sum(jnp.where(self.levels(stated) == SKIP, 0, jnp.stack(parts, axis=-1)), axis=-1)

    def _columns(self, stated: Stated, dtype: DTypeLike) -> list[Array]:
        """Each output's values within its bounds, which unused rows and `SKIP` are not."""
        values = jnp.asarray(stated, dtype)
        return [jnp.clip(values[..., at], *row[[0, -1]].tolist()) for at, row in enumerate(self._numbers)]
