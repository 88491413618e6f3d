"""A problem as the core reads it: a pytree whose leaves are its numbers. All else about it fixes the program."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax import _checks, _meshes
from mfosemo_jax._optimizer.fidelities import Ladders, Scheme, ladders_of
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._problem import Output, Problem, output_costs
from mfosemo_jax._problem.levels import top_levels
from mfosemo_jax._problem.outputs import by_cost
from mfosemo_jax._problem.resuming import resumable
from mfosemo_jax._space import Linear, layout_of
from mfosemo_jax._space.encoding import Encoding, Held, encoding_of
from mfosemo_jax._space.spaces import AnySpace, nominal
from mfosemo_jax.models._data import ROUGHNESS
from mfosemo_jax.pareto import _archive, _solvers
from mfosemo_jax.pareto._archive import Archive, Region
from mfosemo_jax.pareto._solvers import Solution, Solver, Task
from mfosemo_jax.policy import Design

# Finite spaces up to this size, and tables of any size, are scored in full.
_MOST_LISTED, _BATCH = 2048, 128
_FAR = 1e3
Points = Float[Array, "c d"]
# Designs, and which of them the predicate admits.
Batch = tuple[Points, Bool[Array, " c"]]
# From a batch to its points, their losses and their violations, as `Task.evaluate` returns them.
Judge = Callable[..., tuple[Array, Array, Array]]
_LEARNED_NOISE = 0.3  # the typical size of noise that is declared but unknown, as a share of the values' spread
_ENDLESS = 4096  # the points of a design that never ends. After them, the most remote designs are taken.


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
        batches = math.ceil((self.encoding.size or 0) * copies / size)
        return jnp.arange(batches * size, dtype=jnp.int32).reshape(-1, size)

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
        joined = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -2).reshape(*leaf.shape[1:-1], -1), seen)
        return joined, solution.region


def domain_of(space: AnySpace, linear: tuple[Linear, ...]) -> Domain:
    """The domain of a space, as yet without a predicate."""
    space = nominal(space)
    encoding = encoding_of(space, linear)
    listed = encoding.is_table or (encoding.size or math.inf) <= _MOST_LISTED
    return (Listed if listed else Domain)(space, linear, None)


def within_reach(points: Any, xp: Any = jnp) -> Any:
    """Points as a state holds them. One that is not finite, or absurdly far from the cube, is merely far from it."""
    return xp.clip(xp.where(xp.isfinite(points), points, -_FAR), -_FAR, _FAR)


class Hints(struct.PyTreeNode):
    """The values of like problems, as so many more `levels` of each output, which cannot be evaluated."""

    levels: int = struct.field(pytree_node=False)
    points: Float[Any, "m d"]
    level: Float[Any, "m outputs"]
    y: Float[Any, "m outputs"]
    mask: Bool[Any, "m outputs"]


class Spec(struct.PyTreeNode):
    """The leaves are NumPy arrays on the host, and may be traced. Tables are padded where an output has fewer levels.

    Attributes:
        maximize: Whether larger is better, for each objective. Below a target it is.
        aimed: Whether each objective has a target.
        warps: Each output's `warp=`.
        queries: The initial design: for each query, the number of its point and then its levels.
        endless: The design goes on after those, with new points at the last one's levels, and no model is asked.
        resumable: Whether each output can be continued.
        limits: The least and most value of interest, once an objective's sign makes larger better: its reference, and
            a constraint's bounds.
        bounds: The limits in the unit that the values arrive in, rounded.
        bounds_remainder: What that rounding took away.
        noise: The stated standard deviations, in that unit too.
        noisy: The outputs and levels that are worth evaluating twice.
        learned_noise: The typical size of the unknown noise, as in `Data`.
        goals: Each objective's target, or infinity. It is `None` if no objective has one.
        targets: The same in the unit of `bounds`: rounded, and what that took away.
    """

    domain: Domain = struct.field(pytree_node=False)
    ladders: Ladders = struct.field(pytree_node=False)
    maximize: tuple[bool, ...] = struct.field(pytree_node=False)
    aimed: tuple[bool, ...] = struct.field(pytree_node=False)
    has_reference: bool = struct.field(pytree_node=False)
    warps: tuple[str, ...] = struct.field(pytree_node=False)
    queries: tuple[tuple[int, ...], ...] = struct.field(pytree_node=False)
    endless: bool = struct.field(pytree_node=False)
    resumable: tuple[bool, ...] = struct.field(pytree_node=False)
    scheme: Scheme
    limits: Float[Any, "2 outputs"]
    bounds: Float[Any, "2 outputs"]
    bounds_remainder: Float[Any, "2 outputs"]
    noise: Float[Any, "outputs levels"]
    noisy: Bool[Any, "outputs levels"]
    learned_noise: Float[Any, " outputs"]
    hints: Hints | None = None
    goals: Float[Any, " objectives"] = None
    targets: Float[Any, "2 objectives"] = None

    @property
    def objectives(self) -> int:
        return len(self.maximize)

    @property
    def outputs(self) -> int:
        return len(self.warps)

    @property
    def signs(self) -> NDArray[np.int8]:
        """Turns the user's values into ones to maximise, and back. Constraints keep their sign."""
        return np.array([2 * larger - 1 for larger in self.maximize] + [1] * (self.outputs - self.objectives), np.int8)

    @property
    def schedule(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """`queries`, as the numbers of their points and their vectors of levels."""
        table = np.array(self.queries, np.int32)
        return table[:, 0], table[:, 1:]

    @property
    def design_numbers(self) -> NDArray[np.int32]:
        """The number of the design's point for each query that takes one."""
        return np.arange(_ENDLESS, dtype=np.int32) if self.endless else self.schedule[0]

    def declared_cost(self, stated: Array) -> Float[Array, "*batch"]:
        """The cost of fidelity vectors as users state them."""
        scheme = self.scheme.replace(costs=jnp.asarray(self.scheme.costs))
        return self.ladders.cost(stated, scheme.costs) if self.ladders.any else scheme.cost(stated)

    @np.errstate(over="ignore")  # a bound too far from tiny values to scale is as good as infinite
    def in_units(self, scale: NDArray[np.float64], dtype: DTypeLike) -> "Spec":
        """The spec of a problem, for values that are divided by `scale` and held in `dtype`."""
        if _checks.is_traced([self.limits, self.noise, self.goals]):  # only the host scales, and it traces no numbers
            return self
        bounds, remainder = split(self.limits / scale[None], dtype)
        hints = self.hints and self.hints.replace(y=split(self.hints.y / scale[None], dtype)[0])
        noise = (self.noise / scale[:, None]).astype(dtype)
        targets = None if self.goals is None else np.stack(split(self.goals / scale[: self.objectives], dtype))
        return self.replace(bounds=bounds, bounds_remainder=remainder, noise=noise, hints=hints, targets=targets)


def split(values: NDArray[np.float64], dtype: DTypeLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Values rounded to `dtype`, and what that took away. A finite value stays finite, and so do its differences."""
    finite, largest = np.isfinite(values), float(np.finfo(dtype).max) / 4
    values = np.where(finite, np.clip(values, -largest, largest), values)
    rounded = values.astype(dtype)
    return rounded, (np.where(finite, values, 0) - np.where(finite, rounded, 0)).astype(dtype)


def _table(rows: Any) -> Any:
    return jnp.array(rows, float) if _checks.is_traced(rows) else np.array(rows, np.float64)


def _padded(rows: list[list[Any]]) -> Any:
    return _table([row + row[-1:] * (max(map(len, rows)) - len(row)) for row in rows])


def _noise(output: Output, rungs: NDArray[np.float64]) -> list[Any]:
    noise: Any = 0.0 if output.noise is None or isinstance(output.noise, str) else output.noise
    if not isinstance(noise, tuple):
        return [noise] * len(output.costs)
    between = rungs[: len(output.costs)].tolist()
    return [noise[0] * (1 - share) + noise[1] * share for share in between] if output.fidelity_range else list(noise)


def _limits(problem: Problem) -> Any:
    worst, best = ([end] * len(problem.objectives) for end in (-math.inf, math.inf))
    for at, (objective, value) in enumerate(zip(problem.objectives, problem.reference or (), strict=False)):
        worst[at] = value if objective.maximize else -value
        if objective.target is not None:
            worst[at], best[at] = objective.target - value, objective.target + value
    lower = [-math.inf if constraint.lower is None else constraint.lower for constraint in problem.constraints]
    upper = [math.inf if constraint.upper is None else constraint.upper for constraint in problem.constraints]
    return _table([worst + lower, best + upper])


def _queries(design: Design, scheme: Scheme, ladders: Ladders, inputs: int) -> tuple[tuple[int, ...], ...]:
    """A design sees a range as two levels, its ends."""
    top, is_range = scheme.top, ladders.is_range
    schedule = design.schedule(np.where(is_range, np.int32(1), top), inputs)
    number, levels = (np.asarray(table, np.int32) for table in schedule)
    if number.ndim != 1 or not len(number) or levels.shape != (len(number), len(top)):
        raise ValueError(
            f"The design's schedule must have the shapes (queries,) and (queries, {len(top)}), "
            f"not {number.shape} and {levels.shape}."
        )
    return tuple(map(tuple, np.column_stack([number, np.where(is_range, top * levels, levels)]).tolist()))


def _knobs(problem: Problem, scheme: Scheme) -> NDArray[np.float64]:
    """Each level's place along each knob. Plain levels count as one knob, and one that an output lacks stays at 1."""
    if _checks.is_traced(scheme.costs):
        raise TypeError("A problem with a FidelityGrid cannot have traced costs, since they order its settings.")
    places = [
        output.fidelity_grid.places if output.fidelity_grid else by_cost(output.costs)[:, None]
        for output in problem.outputs
    ]
    width = max(own.shape[1] for own in places)
    padding = ([(0, scheme.levels - len(own)), (0, width - own.shape[1])] for own in places)
    return np.array([np.pad(own, pads, constant_values=1) for own, pads in zip(places, padding, strict=True)])


def spec_of(problem: Problem, domain: Domain, method: Method, hints: Hints | None) -> Spec:
    """A problem's spec, in the user's own unit."""
    kind: Any = "coupled" if problem.coupled else "decoupled" if problem.decoupled else "independent"
    grids = tuple(output.fidelity_grid is not None for output in problem.outputs)
    scheme = Scheme(top_levels(problem), kind, method.thrifty, grids, _padded(output_costs(problem)))
    scheme = scheme.replace(knobs=_knobs(problem, scheme)) if any(grids) else scheme
    ladders, limits = ladders_of(problem), _limits(problem)
    noise = _padded([_noise(output, rungs) for output, rungs in zip(problem.outputs, ladders.rungs, strict=True)])
    unstated = np.array([output.noise is None for output in problem.outputs])
    learned = np.array([isinstance(output.noise, str) for output in problem.outputs])
    goals = [math.inf if each.target is None else each.target for each in problem.objectives]
    return Spec(
        domain=domain,
        ladders=ladders,
        maximize=tuple(each.maximize or each.target is not None for each in problem.objectives),
        aimed=(aimed := tuple(each.target is not None for each in problem.objectives)),
        has_reference=problem.reference is not None,
        warps=tuple(output.warp for output in problem.outputs),
        queries=_queries(method.design, scheme, ladders, domain.encoding.dimension),
        endless=method.acquisition is None,
        resumable=resumable(problem),
        scheme=scheme,
        limits=limits,
        bounds=limits,
        bounds_remainder=np.zeros(limits.shape),
        noise=noise,
        noisy=learned[:, None] | (noise > 0),
        learned_noise=ROUGHNESS * unstated + _LEARNED_NOISE * learned,
        hints=hints,
        goals=_table(goals) if any(aimed) else None,
        targets=_table([goals, [0.0] * len(goals)]) if any(aimed) else None,
    )
