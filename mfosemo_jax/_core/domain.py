"""Where designs lie, and how such a set is searched: by breeding points, or by visiting all of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import where
from mfosemo_jax._space import AnySpace, Linear, nominal
from mfosemo_jax._space.encoding import Encoding, encoding_of
from mfosemo_jax.acquisition._maximize import Maximizer, Scored, keep_best
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import Archive, Region
from mfosemo_jax.pareto._solvers import Solution, Solver, Task

# Finite spaces up to this size, and tables of any size, are scored in full.
_MOST_LISTED, _BATCH = 2048, 128
_MOST_TRIED = 2**20  # points, before a predicate is declared unsatisfiable
_FAR = 1e3

Points = Float[Array, "c d"]
# Designs, and which of them the predicate admits.
Batch = tuple[Points, Bool[Array, " c"]]
# From a batch to its points, their losses and their violations, as `Task.evaluate` returns them.
Judge = Callable[[Points, Bool[Array, " c"]], tuple[Array, Array, Array]]


@dataclasses.dataclass(frozen=True)
class Domain:
    """A space with no end of designs, as the unit cube. `feasible` is the problem's known predicate."""

    space: AnySpace
    linear: tuple[Linear, ...]
    feasible: Callable[[Any], Array] | None

    @functools.cached_property
    def encoding(self) -> Encoding:
        return encoding_of(self.space, self.linear)

    def example_design(self) -> Any:
        """The shapes and types of one design under `jit`."""
        with np.errstate(over="ignore", invalid="ignore"):
            design = self.encoding.decode(np.full((1, self.encoding.dimension), 0.5, jnp.result_type(float)), np)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf.dtype)), design)

    def features(self, points: Points) -> Float[Array, "c features"]:
        """What a model sees of points: the cube itself, but for choices, which are one-hot."""
        return self.encoding.features(points) + 0.5

    def admits(self, points: Points, rows: Int[Array, " c"] | None = None) -> Bool[Array, " c"]:
        """Whether the predicate holds at each point."""
        if self.feasible is None:
            return np.ones(len(points), bool)  # type: ignore[return-value]
        return jax.vmap(self.feasible)(self.encoding.decode(points, rows=rows))

    def snapped(self, points: Points) -> Batch:
        """Points rounded to designs."""
        points = self.encoding.snap(points)
        return points, self.admits(points)

    def spacing(self, wanted: ArrayLike) -> ArrayLike:
        """The share of each input's range within which a design counts as a repeat."""
        return wanted

    def batches(self, size: int) -> int:
        """How many calls of `scattered` make a search for any design at all."""
        return _MOST_TRIED // size

    def scattered(self, uniform: Points, number: Array, recent: Points) -> Batch:
        """The `number`-th batch of designs from all over the space, made from the same uniform points."""
        turns = _archive.even_steps(uniform.shape[1]).astype(uniform.dtype) * number.astype(uniform.dtype)
        points = uniform + turns[None] - jnp.floor(uniform + turns[None])
        if self.feasible is not None:
            # Where uniform points keep missing a small feasible region, look ever closer to the designs in hand.
            near = recent + (2 * points - 1) * 0.5 ** (number % 24 // 2).astype(uniform.dtype)
            points = where(number % 2 == 1, near, points)
        return self.snapped(points)

    def maximize(self, maximizer: Maximizer, score: Callable[..., Scored], start: Points, key: Array) -> Scored:
        """The best designs by `score`, which takes a batch, best first."""
        return maximizer(lambda points: score(*self.snapped(points)), start, key)

    def solve(self, solver: Solver, task: Task, judge: Judge, key: Array) -> Solution:
        """The Pareto fronts of a task, which `judge` evaluates for a batch."""
        solution = solver(task, key)
        if not isinstance(solution, Solution):
            raise TypeError(f"The solver must return what task.select does, not a {type(solution).__name__}.")
        return solution

    def survey(self, solver: Solver, task: Task, judge: Judge, key: Array) -> tuple[Archive, Region]:
        """Points among which lies the whole front of a task with one function, and where that lies."""
        return self.solve(solver, task, judge, key)


@dataclasses.dataclass(frozen=True)
class Finite(Domain):
    """A space whose designs can be counted, so that it can be exhausted, but that are too many to score."""

    def numbered(self, first: Array, count: int) -> Batch:
        """Consecutive designs, going round at the end."""
        index = (first.astype(jnp.int32) + jnp.arange(count, dtype=jnp.int32)) % (self.encoding.size or 1)
        points = self.encoding.listed(index, jnp.result_type(float))
        return points, self.admits(points, index)

    def batches(self, size: int) -> int:
        return math.ceil((self.encoding.size or 0) / size)

    def scattered(self, uniform: Points, number: Array, recent: Points) -> Batch:
        first = (uniform[0, 0] * (self.encoding.size or 0)).astype(jnp.int32)
        return self.numbered(first + number * len(uniform), len(uniform))


@dataclasses.dataclass(frozen=True)
class Listed(Finite):
    """A table, or a small finite space. Every search visits every design."""

    def spacing(self, wanted: ArrayLike) -> ArrayLike:
        return 0.0

    def maximize(self, maximizer: Maximizer, score: Callable[..., Scored], start: Points, key: Array) -> Scored:
        return keep_best(
            lambda number, _: score(*self.numbered(number * _BATCH, _BATCH)), start, self.batches(_BATCH), 1
        )

    def _visit(self, task: Task, judge: Judge, size: int) -> tuple[Solution, Archive]:
        def advance(solution: Solution, number: Array) -> tuple[Solution, Archive]:
            batch = _archive.shared(*judge(*self.numbered(number * size, size)))
            return _solvers.improved(task, solution, batch), batch

        return jax.lax.scan(advance, _solvers.unsolved(task), jnp.arange(self.batches(size)))

    def solve(self, solver: Solver, task: Task, judge: Judge, key: Array) -> Solution:
        return self._visit(task, judge, _BATCH)[0]

    def survey(self, solver: Solver, task: Task, judge: Judge, key: Array) -> tuple[Archive, Region]:
        solution, seen = self._visit(task, judge, 4 * _BATCH)
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), seen
        ), solution.region


def domain_of(space: AnySpace, linear: tuple[Linear, ...]) -> Domain:
    """The domain of a space, as yet without a predicate."""
    space = nominal(space)
    encoding = encoding_of(space, linear)
    if encoding.size is None:
        return Domain(space, linear, None)
    return (Listed if encoding.is_table or encoding.size <= _MOST_LISTED else Finite)(space, linear, None)


def within_reach(points: Any, xp: Any = jnp) -> Any:
    """Points as a state holds them. One that is not finite, or absurdly far from the cube, is merely far from it."""
    return xp.clip(xp.where(xp.isfinite(points), points, -_FAR), -_FAR, _FAR)
