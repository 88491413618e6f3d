"""The levels that the search chooses among, what they cost, and how users state them.

A level and a stated fidelity differ only for a range, whose levels are its rungs.
"""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, Real, Shaped
from numpy.typing import NDArray

from mfosemo_jax import _limits
from mfosemo_jax._arrays import clip, where
from mfosemo_jax._problem import SKIP, Output, Problem, levels
from mfosemo_jax._problem.levels import outdone
from mfosemo_jax._problem.outputs import position

Stated = Real[Any, "*batch outputs"]


class Scheme(struct.PyTreeNode):
    """Tables are [outputs, levels], padded with the top level's entry where an output has fewer levels.

    But for `decode`, the methods work on the host's NumPy arrays too.

    Attributes:
        kind: Each output has a level of its own, or all share one, or a query may `SKIP` some.
        thrifty: The levels that are `outdone` are not used.
        grids: Whether each output's levels are the settings of a grid, which are in the order of their costs.
        knobs: Then each level's place from 0 to 1 along each knob. It is `None` if no output has a grid.
    """

    tops: tuple[int, ...] = struct.field(pytree_node=False)
    kind: Literal["independent", "coupled", "decoupled"] = struct.field(pytree_node=False)
    thrifty: bool = struct.field(pytree_node=False)
    grids: tuple[bool, ...] = struct.field(pytree_node=False)
    costs: Float[Any, "outputs levels"]
    knobs: Float[Any, "outputs levels knobs"] = None

    @property
    def is_grid(self) -> NDArray[np.bool_]:
        return np.array(self.grids)

    @property
    def top(self) -> NDArray[np.int32]:
        return np.array(self.tops, np.int32)

    @property
    def levels(self) -> int:
        return max(self.tops) + 1

    @property
    def exists(self) -> NDArray[np.bool_]:
        return np.arange(self.levels)[None] <= self.top[:, None]

    @property
    def lowest(self) -> Int[Any, " outputs"]:
        """Each output's lowest level in use."""
        if self.thrifty and self.knobs is not None:
            return outdone(self.costs, self.knobs).argmin(axis=1).astype(np.int32)
        return outdone(self.costs).sum(axis=1, dtype=np.int32) if self.thrifty and self.levels > 2 else 0 * self.top

    def roughest(self) -> Bool[Any, "outputs levels"]:
        """On a grid, the settings that are not `outdone`, and have no other such one below them."""
        usable = ~outdone(self.costs, self.knobs) & self.exists
        earlier = np.tri(self.levels, k=-1, dtype=bool)[None]
        below = (self.knobs[:, None] <= self.knobs[:, :, None]).all(axis=3) & earlier
        return usable & ~(below & usable[:, None]).any(axis=2)

    @property
    def full_cost(self) -> Float[Any, ""]:
        return self.costs[:, -1].sum()

    @property
    def cheapest(self) -> Float[Any, ""]:
        """The least that a query costs."""
        each = self.look_up(self.costs, self.lowest)
        return each.min() if self.kind == "decoupled" else each.sum()

    @property
    def size(self) -> int:
        """The number of fidelity vectors."""
        skips = int(self.kind == "decoupled")
        return self.levels if self.kind == "coupled" else math.prod(top + 1 + skips for top in self.tops) - skips

    @property
    def vectors(self) -> NDArray[np.int32]:
        """Every fidelity vector, the last output counting fastest."""
        _limits.check("fidelity vectors to list", self.size, _limits.LISTED_VECTORS)
        if self.kind == "coupled":
            return np.repeat(np.arange(self.levels, dtype=np.int32)[:, None], len(self.tops), axis=1)
        skips = np.int32(self.kind == "decoupled")
        return np.indices(tuple(self.top + 1 + skips), np.int32).reshape(len(self.tops), -1).T[skips:] - skips

    def look_up(self, table: Float[Any, "*batch outputs levels"], level: Any) -> Float[Any, "*batch outputs"]:
        """Each output's entry at its level, or 0 for `SKIP`."""
        chosen = level[..., None] == np.arange(self.levels, dtype=np.int32)[(None,) * level.ndim]
        return (chosen.astype(table.dtype) * table[(None,) * (chosen.ndim - table.ndim)]).sum(axis=-1)

    def cost(self, level: Int[Any, "*batch outputs"]) -> Float[Any, "*batch"]:
        """The declared cost of fidelity vectors."""
        return self.look_up(self.costs, level).sum(axis=-1)

    def at_top(self, table: Shaped[Any, "outputs levels *rest"]) -> Shaped[Any, "outputs *rest"]:
        """Each output's entry at its top fidelity."""
        return table[:, -1] if len(set(self.tops)) == 1 else table[np.arange(len(self.tops)), self.top]

    def in_use(self, level: Int[Array, "*batch outputs"]) -> Bool[Array, "*batch"]:
        """Whether each output is skipped or at a level in use."""
        return jnp.all((level == SKIP) | (level >= self.lowest), axis=-1)

    def rungs(self) -> Float[Array, "outputs levels"]:
        """Each level as a fidelity t, by the logarithm of its cost: 0 at the lowest in use, and 1 at the top."""
        depth = jnp.log(self.costs[:, -1:] / self.costs)
        depth += 0.01 * np.maximum(self.top[:, None] - np.arange(self.levels), 0).astype(depth.dtype)  # of equal costs
        return 1 - depth / jnp.maximum(self.look_up(depth, self.lowest), 0.01)[:, None]

    @property
    def genes(self) -> int:
        """How many numbers from 0 to 1 stand for a vector: one for all outputs, and unless they share it, one each."""
        return 0 if self.size == 1 else 1 if self.kind == "coupled" else 1 + len(self.tops)

    def decode(self, genes: Float[Array, "c genes"]) -> Int[Array, "c outputs"]:
        """The vectors that genes stand for. A first gene near 0 is the cheapest vector, and near 1 the full one."""
        if not self.genes:
            return jnp.zeros((len(genes), len(self.tops)), jnp.int32)
        share, own = genes[:, :1], genes[:, 1:]
        share = share + 0.5 * (own - 0.5) if self.kind == "independent" else share
        share = 1.5 * share if self.kind == "decoupled" else share
        count = (self.top + 1 - self.lowest).astype(genes.dtype)
        share = share if self.knobs is None else 1.5 * share  # or the top would be one of very many
        level = self.lowest + clip(jnp.floor(share * count), 0, count - 1).astype(jnp.int32)
        if self.kind != "decoupled":
            return level
        # A ratio of sums never exceeds the largest ratio of its terms, so a query that is not full has one output.
        return where((share >= 1) | (own == own.max(axis=1, keepdims=True)), level, SKIP)


class _Ladder(NamedTuple):
    """One output's levels: their numbers, and the least number that counts for each but the lowest."""

    numbers: tuple[float, ...]
    starts: tuple[float, ...]
    is_range: bool
    log: bool

    def position(self, values: Any, xp: Any) -> Any:
        return position(values, self.numbers[0], self.numbers[-1], self.log, xp) if self.is_range else 0 * values - 1


def _ragged(rows: list[Any], width: int, fill: float | None = None) -> Any:
    return np.array([[*row, *[row[-1] if fill is None else fill] * (width - len(row))] for row in rows], np.float64)


def _spread(table: Any, like: Any) -> Any:
    """A table by output, with the leading axes of fidelity vectors."""
    return table[(None,) * (like.ndim - 1)]


class Ladders(NamedTuple):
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

    @property
    def _numbers(self) -> NDArray[np.float64]:
        return _ragged([ladder.numbers for ladder in self.each], max(len(ladder.numbers) for ladder in self.each))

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
        starts = _ragged([ladder.starts for ladder in self.each], self._numbers.shape[1] - 1, np.inf)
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
        share = self.positions(stated, costs.dtype)
        low, high = _spread(costs[:, 0], level), _spread(costs[:, -1], level)
        at_top = level == _spread(np.array([len(each.starts) for each in self.each], np.int32), level)
        between = where(at_top, high, low ** (1 - share) * high**share)
        plain = costs[_spread(np.arange(len(costs)), level), level]
        return jnp.sum(where(level == SKIP, 0, where(_spread(self.is_range, level), between, plain)), axis=-1)


def ladders_of(problem: Problem) -> Ladders:
    """A problem's levels, without their costs."""

    def ladder(output: Output) -> _Ladder:
        span, starts = output.fidelity_range, tuple(levels.level_starts(output))
        return _Ladder(levels.level_numbers(output), starts, span is not None, bool(span and span.log))

    return Ladders(tuple(map(ladder, problem.outputs)), levels.has_real_range(problem), problem.decoupled)
