"""Where designs lie, and how such a set is searched: by breeding points, or by visiting all of them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax import _meshes
from mfosemo_jax._space import Linear, layout_of
from mfosemo_jax._space.encoding import Encoding, Held, encoding_of
from mfosemo_jax._space.spaces import AnySpace, nominal
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import Archive, Region
from mfosemo_jax.pareto._solvers import Solution, Solver, Task

# Finite spaces up to this size, and tables of any size, are scored in full.
_MOST_LISTED, _BATCH = 2048, 128
_FAR = 1e3
Points = Float[Array, "c d"]
# Designs, and which of them the predicate admits.
Batch = tuple[Points, Bool[Array, " c"]]
# From a batch to its points, their losses and their violations, as `Task.evaluate` returns them.
Judge = Callable[..., tuple[Array, Array, Array]]


@dataclasses.dataclass(frozen=True)
class Domain:
    """A space with too many designs to list, as the unit cube. `feasible` is the problem's known predicate."""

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

    def snapped(self, points: Points, held: Held | None = None) -> Batch:
        """Points rounded to designs, which as far as that can be have the `held` inputs."""
        points = self.encoding.snap(points, held=held)
        return points, self.admits(points)

    @property
    def spaced(self) -> NDArray[np.bool_]:
        """The inputs in which a design near a known one counts as a repeat."""
        return layout_of(self.space).gather("count") == 0

    def search(
        self, search: Any, score: Callable[..., Any], start: Array, mates: Array, levels: int, key: Array
    ) -> Any:
        """What `score` keeps of each batch of queries that it is given, stacked."""
        return search(score, start, mates, key)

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
class Listed(Domain):
    """A table, or a small finite space. Every search visits every design."""

    @property
    def spaced(self) -> NDArray[np.bool_]:
        return np.zeros(self.encoding.dimension, bool)

    def _numbered(self, index: Int[Array, " c"]) -> Batch:
        """Designs by their numbers, going round at the end."""
        points = self.encoding.listed(index := index % (self.encoding.size or 1), jnp.result_type(float))
        return points, self.admits(points, index)

    def _batches(self, size: int, copies: int = 1) -> Int[Array, "batches size"]:
        return jnp.arange(math.ceil((self.encoding.size or 0) * copies / size) * size, dtype=jnp.int32).reshape(
            -1, size
        )

    def search(
        self, search: Any, score: Callable[..., Any], start: Array, mates: Array, levels: int, key: Array
    ) -> Any:
        """Each design is scored several times, with a first gene that runs from the cheapest vector to the full one."""
        genes = start.shape[1] - self.encoding.dimension
        copies = 1 if genes == 0 else levels if genes == 1 else 2 * levels

        def visit(index: Array) -> Any:
            points, admitted = self._numbered(index // copies)
            drawn = jax.random.uniform(jax.random.fold_in(key, index[0]), (len(index), genes), points.dtype)
            drawn = drawn.at[:, :1].set((index % copies).astype(points.dtype)[:, None] / max(copies - 1, 1))
            return score(jnp.concatenate([points, drawn], axis=1), admitted)[2]

        return jax.lax.map(visit, self._batches(_BATCH, copies))

    def _visit(self, task: Task, judge: Judge, size: int) -> tuple[Solution, Archive]:
        def advance(solution: Solution, index: Array) -> tuple[Solution, Archive]:
            batch = _archive.shared(*judge(*self._numbered(index)))
            return _solvers.improved(task, solution, batch), batch

        return _meshes.scan(advance, _solvers.unsolved(task), self._batches(size))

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
    listed = encoding.is_table or (encoding.size or math.inf) <= _MOST_LISTED
    return (Listed if listed else Domain)(space, linear, None)


def within_reach(points: Any, xp: Any = jnp) -> Any:
    """Points as a state holds them. One that is not finite, or absurdly far from the cube, is merely far from it."""
    return xp.clip(xp.where(xp.isfinite(points), points, -_FAR), -_FAR, _FAR)
