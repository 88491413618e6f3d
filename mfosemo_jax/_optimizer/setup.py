"""Everything about an optimiser that is fixed before tracing. Equal setups share compiled code."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax._fidelity.ladders import Ladders
from mfosemo_jax._fidelity.vectors import Fidelities
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.tracing import NOT_TRACEABLE, Snapshot, is_built_in
from mfosemo_jax._precision import precise
from mfosemo_jax._problem import SKIP, Problem
from mfosemo_jax._problem.encoding import encoding_of
from mfosemo_jax._problem.levels import at_levels
from mfosemo_jax._space.encoding import Encoding

# Finite spaces up to this size, and tables of any size, are scored in full.
_MOST_LISTED = 2048


@dataclasses.dataclass(frozen=True)
class Setup:
    """A problem without its simulator, and a method. `identity` stands for the method when setups are compared."""

    problem: Problem
    identity: object
    method: Method = dataclasses.field(compare=False)

    @functools.cached_property
    def encoding(self) -> Encoding:
        return encoding_of(self.problem)

    @functools.cached_property
    def fidelities(self) -> Fidelities:
        return Fidelities(self.problem)

    @functools.cached_property
    def ladders(self) -> Ladders:
        return Ladders(self.problem)

    @property
    def objectives(self) -> int:
        return len(self.problem.objectives)

    @property
    def outputs(self) -> int:
        return len(self.problem.outputs)

    @property
    def noisy(self) -> NDArray[np.bool_]:
        """The outputs and levels that are worth evaluating twice."""
        return np.array([output.noise == "learn" for output in self.problem.outputs])[:, None] | (self.noise > 0)

    @property
    def noise(self) -> Float[NDArray, "outputs levels"]:
        """The stated standard deviations, in the user's units."""
        table = np.zeros(self.fidelities.costs.shape)
        for row, output, rungs in zip(table, self.problem.outputs, self.ladders.rungs, strict=True):
            noise: Any = 0 if output.noise in (None, "learn") else output.noise
            if output.fidelity_range and np.ndim(noise):
                noise = np.interp(rungs[: len(output.costs)], [0, 1], noise)
            row[: len(output.costs)] = noise
        return table

    @property
    def listed(self) -> bool:
        """Whether searches visit every design."""
        return self.encoding.is_table or (self.encoding.size or math.inf) <= _MOST_LISTED

    @functools.cached_property
    def schedule(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """The initial design: for each query, the number of its point and its vector of levels.

        A design sees a range as two levels, its ends.
        """
        top, is_range = self.fidelities.top, self.ladders.is_range
        found = self.method.design.schedule(np.where(is_range, np.int32(1), top), self.encoding.dimension)
        number, fidelity = (np.asarray(table, np.int32) for table in found)
        if number.ndim != 1 or not len(number) or fidelity.shape != (len(number), self.outputs):
            raise ValueError(
                f"The design's schedule must have the shapes (queries,) and (queries, {self.outputs}), "
                f"not {number.shape} and {fidelity.shape}."
            )
        fidelity = np.where(is_range, top * fidelity, fidelity)
        if not self.problem.decoupled:
            return number, fidelity
        same = (number[:, None] == number[None])[:, :, None] & (fidelity[:, None] == fidelity[None])
        repeated = (same & np.tri(len(number), k=-1, dtype=bool)[:, :, None]).any(axis=1)
        return number[~repeated.all(axis=1)], np.where(repeated, np.int32(SKIP), fidelity)[~repeated.all(axis=1)]

    def initial_cost(self, queries: Any = slice(None)) -> float:
        """The declared cost of some of the initial design's queries."""
        return math.fsum(self.problem.cost(at_levels(self.problem, levels)) for levels in self.schedule[1][queries])

    def features(self, points: Float[Array, "c d"]) -> Float[Array, "c features"]:
        """What a model sees of points: the cube itself, but for choices, which are one-hot."""
        return self.encoding.features(points) + 0.5

    def admits(self, points: Float[Array, "c d"], rows: Int[Array, " c"] | None = None) -> Bool[Array, " c"]:
        """Whether the problem's known predicate holds at each point."""
        if self.problem.feasible is None:
            return jnp.ones(len(points), bool)
        return jax.vmap(self.problem.feasible)(self.encoding.decode(points, rows=rows))

    def snapped(self, points: Float[Array, "c d"]) -> tuple[Float[Array, "c d"], Bool[Array, " c"]]:
        """Points rounded to designs, and which of them the predicate admits."""
        points = self.encoding.snap(points)
        return points, self.admits(points)

    def numbered(self, first: Array, count: int, dtype: jnp.dtype) -> tuple[Float[Array, "c d"], Bool[Array, " c"]]:
        """Consecutive designs of a finite space, going round at its end, and which of them the predicate admits."""
        index = (first + jnp.arange(count, dtype=jnp.int32)) % (self.encoding.size or 1)
        points = self.encoding.listed(index, dtype)
        return points, self.admits(points, index)

    def batches(self, count: int) -> int:
        """How many batches of `count` designs cover a finite space."""
        return math.ceil((self.encoding.size or 0) / count)

    def example_design(self) -> Any:
        """The shapes and types of one design under `jit`."""
        with np.errstate(over="ignore", invalid="ignore"):
            design = self.encoding.decode(np.full((1, self.encoding.dimension), 0.5, jnp.result_type(float)), np)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jnp.result_type(leaf.dtype)), design)


def setup_for(problem: Problem, method: Method) -> Setup:
    """Only `step` needs the simulator, so all else is compiled once for problems that differ in it alone.

    A method with a user's part is traced anew for each optimiser, since what that part reads cannot be known.
    """
    problem = dataclasses.replace(problem, evaluate=None, name=None)
    if problem.feasible is not None:
        problem = dataclasses.replace(problem, feasible=_predicate(Setup(problem, None, method)))
    return _shared(Setup(problem, method, method)) if is_built_in(method) else Setup(problem, object(), method)


@functools.lru_cache(maxsize=64)
def _shared(setup: Setup) -> Setup:
    return setup


@precise
def _predicate(setup: Setup) -> Snapshot:
    """Tracing the predicate now also names a mistake in it before any work is done."""
    assert setup.problem.feasible is not None
    try:
        predicate = Snapshot(setup.problem.feasible, setup.example_design())
    except NOT_TRACEABLE as error:
        raise TypeError(
            "feasible is compiled, so it must be written with jax.numpy: use &, | and jnp.where, not `and`, `or` and "
            "`if`. It sees a Choice as an index."
        ) from error
    if getattr(predicate.result, "shape", None) != () or predicate.result.dtype != bool:
        raise TypeError("feasible must return one boolean. Join several conditions with & or jnp.all.")
    return predicate
