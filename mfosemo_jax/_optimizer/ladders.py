"""Between the levels that the search chooses among, and fidelities as users state them.

The two differ only for a range, whose levels are its rungs.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Real
from numpy.typing import NDArray

from mfosemo_jax._arrays import where
from mfosemo_jax._problem import SKIP, Problem, levels
from mfosemo_jax._problem.outputs import position

Stated = Real[Any, "*batch outputs"]


class _Ladder(NamedTuple):
    """One output's levels: their numbers, and the least number that counts for each but the lowest."""

    numbers: tuple[float, ...]
    starts: tuple[float, ...]
    is_range: bool
    log: bool

    def position(self, values: Any, xp: Any) -> Any:
        return position(values, self.numbers[0], self.numbers[-1], self.log, xp) if self.is_range else 0 * values - 1


def _padded(rows: list[Any], width: int, fill: float | None = None) -> Any:
    return np.array([[*row, *[row[-1] if fill is None else fill] * (width - len(row))] for row in rows], np.float64)


def _spread(table: Any, like: Any) -> Any:
    """A table by output, with the leading axes of fidelity vectors."""
    return table[(None,) * (like.ndim - 1)]


@dataclasses.dataclass(frozen=True)
class Ladders:
    """Every output's levels. Tables are [outputs, levels].

    Attributes:
        real: Some range is not of whole numbers.
        skippable: A stated fidelity may be `SKIP`, which otherwise may be a value of a range.
    """

    each: tuple[_Ladder, ...]
    real: bool
    skippable: bool

    @property
    def is_range(self) -> NDArray[np.bool_]:
        return np.array([ladder.is_range for ladder in self.each])

    @property
    def any(self) -> bool:
        """Whether some output has a range."""
        return bool(self.is_range.any())

    @functools.cached_property
    def _numbers(self) -> NDArray[np.float64]:
        return _padded([ladder.numbers for ladder in self.each], max(len(ladder.numbers) for ladder in self.each))

    @property
    def rungs(self) -> NDArray[np.float64]:
        """Where each rung lies in its range, from 0 to 1. It is −1 for an output with plain levels."""
        return np.array([ladder.position(row, np) for ladder, row in zip(self.each, self._numbers, strict=True)])

    def dtype(self, floats: DTypeLike) -> np.dtype:
        """The type of stated fidelities."""
        return np.dtype(floats if self.real else np.int32)

    def stated(self, chosen: Int[Any, "*batch outputs"], floats: DTypeLike, xp: Any = jnp) -> Stated:
        """Vectors of levels as users state them."""
        if not self.any:
            return chosen
        table = _spread(self._numbers.astype(self.dtype(floats)), chosen)
        found = xp.take_along_axis(table, xp.maximum(chosen, 0)[..., None], axis=-1)[..., 0]
        return xp.where(chosen == SKIP, SKIP, found)

    def skips(self, stated: Stated) -> Bool[Any, "*batch outputs"]:
        """Which outputs stated fidelities skip."""
        return (stated == SKIP) & self.skippable

    def levels(self, stated: Stated) -> Int[Array, "*batch outputs"]:
        """The level that each stated fidelity counts for."""
        if not self.any:
            return stated
        starts = _padded([ladder.starts for ladder in self.each], self._numbers.shape[1] - 1, np.inf)
        values = jnp.asarray(stated, float)
        found = jnp.sum(values[..., None] >= _spread(starts.astype(values.dtype), stated), axis=-1, dtype=jnp.int32)
        return where(self.skips(stated), SKIP, found)

    def exist(self, stated: Stated) -> Bool[Array, "*batch"]:
        """Whether the problem has these fidelity vectors."""
        lowest, top = (_spread(self._numbers[:, end].astype(stated.dtype), stated) for end in (0, -1))
        within = (stated >= lowest) & (stated <= top)
        return (within | self.skips(stated)).all(axis=-1) & within.any(axis=-1)

    def positions(self, stated: Stated, dtype: DTypeLike) -> Float[Array, "*batch outputs"]:
        """Where each value lies in its range. It is 0 for plain levels. Unused rows and `SKIP` count as an end."""
        values = jnp.asarray(stated, dtype)
        inside = (jnp.clip(values[..., at], each.numbers[0], each.numbers[-1]) for at, each in enumerate(self.each))
        return jnp.maximum(jnp.stack([each.position(x, jnp) for each, x in zip(self.each, inside, strict=True)], -1), 0)

    def between(self, stated: Stated, dtype: DTypeLike) -> Float[Array, "n outputs"]:
        """The level of each stated fidelity as a real number, which in a range may lie between two rungs."""
        each = zip(self.each, self.positions(stated, dtype).T, self.rungs.astype(dtype), stated.T, strict=True)
        columns = [
            jnp.interp(at, rungs[: len(ladder.numbers)], np.arange(len(ladder.numbers), dtype=dtype))
            if ladder.is_range
            else jnp.maximum(own, 0).astype(dtype)
            for ladder, at, rungs, own in each
        ]
        return jnp.stack(columns, axis=-1)

    def cost(self, stated: Stated, costs: Float[Any, "outputs levels"]) -> Float[Array, "*batch"]:
        """The declared cost, given that of each level. Between the ends of a range it is interpolated geometrically."""
        costs, level = jnp.asarray(costs, float), self.levels(stated)
        share, low, high = (
            self.positions(stated, costs.dtype),
            _spread(costs[:, 0], level),
            _spread(costs[:, -1], level),
        )
        between = where(
            level == _spread(np.array([len(each.starts) for each in self.each], np.int32), level),
            high,
            low ** (1 - share) * high**share,
        )
        plain = costs[_spread(np.arange(len(costs)), level), level]
        return jnp.sum(where(level == SKIP, 0, where(_spread(self.is_range, level), between, plain)), axis=-1)


def ladders_of(problem: Problem) -> Ladders:
    """A problem's levels, without their costs."""
    each = (
        _Ladder(
            levels.level_numbers(output), tuple(levels.level_starts(output)), span is not None, bool(span and span.log)
        )
        for output in problem.outputs
        for span in [output.fidelity_range]
    )
    return Ladders(tuple(each), levels.has_real_range(problem), problem.decoupled)
