"""What the rows say without a model: which are measured, and whether a point is new or remote."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax._arrays import first, running_count, take
from mfosemo_jax._core.domain import Domain
from mfosemo_jax._core.state import State
from mfosemo_jax._reason import Reason
from mfosemo_jax.models import _rows
from mfosemo_jax.models._outliers import NEARBY

Points = Float[Array, "c d"]


@dataclasses.dataclass(frozen=True)
class Facts:
    """The rows of a state, as the search reads them.

    Attributes:
        count: How many rows are in use. They come first.
        in_space: The rows that are designs of the problem. Old data may lie outside the bounds or break the predicate.
        asked: The rows that the optimiser chose.
        top_usable: The usable values at the top fidelity.
        top_held: Those, and the ones that are on their way.
        cheap: The rows that bought a value below the top.
        spent: The values that are not worth buying again: all that were bought, or with noise those that failed.
    """

    domain: Domain
    point: Float[Array, "n d"]
    tolerance: Float[Array, " d"]
    count: Int[Array, ""]
    in_space: Bool[Array, " n"]
    told: Bool[Array, " n"]
    asked: Bool[Array, " n"]
    cheap: Bool[Array, " n"]
    level: Int[Array, "outputs n"]
    bought: Bool[Array, "outputs n"]
    usable: Bool[Array, "outputs n"]
    failed: Bool[Array, "outputs n"]
    unverified: Bool[Array, "n outputs"]
    top_usable: Bool[Array, "outputs n"]
    top_held: Bool[Array, "outputs n"]
    at_level: Bool[Array, "outputs levels n"]
    spent: Bool[Array, "outputs levels n"]
    top: NDArray[np.int32]

    def matches(self, points: Points, spacing: ArrayLike = 0.0) -> Float[Array, "n c"]:
        """One where a row is the same design as a point, or lies within `spacing` of it in every input."""
        return _matches(self.point, points, jnp.maximum(self.tolerance, spacing))

    def has_near(
        self, marked: Bool[Array, "*sets n"], points: Points, spacing: ArrayLike = 0.0
    ) -> Bool[Array, "*sets c"]:
        """Whether any marked row `matches` each point."""
        return marked.astype(points.dtype) @ self.matches(points, spacing) > 0

    def at_same_design(self, table: Float[Array, "k n"], points: Points) -> Float[Array, "k c"]:
        """The sums of a table over the rows that are the same design as each point."""
        table, count = table.astype(points.dtype), len(self.point)
        if not (_rows.is_long(self.point) and _rows.is_long(points)):
            return table @ self.matches(points)
        number = _rows.classes(jnp.concatenate([self.point, points]), self.tolerance)
        return jnp.zeros((len(table), len(number)), points.dtype).at[:, number[:count]].add(table)[:, number[count:]]

    def is_measured(self, points: Points) -> Bool[Array, " c"]:
        """Whether every output of each design is known at the top fidelity, from one evaluation or several."""
        return jnp.all(self.at_same_design(self.top_usable, points) > 0, axis=0)

    def is_first(self) -> Bool[Array, " n"]:
        """The rows in use whose design no earlier row has."""
        position = jnp.arange(len(self.point), dtype=jnp.int32)
        if not _rows.is_long(self.point):
            earliest = first(self.matches(self.point) > 0)
        else:
            number = _rows.classes(self.point, self.tolerance)
            earliest = jnp.full_like(position, len(position)).at[number].min(position)[number]
        return (position < self.count) & (earliest == position)

    def unpaired(self) -> Bool[Array, " n"]:
        """Of the first 512 full evaluations, those that have no cheap one a hair's breadth away."""
        full = self.top_held.all(axis=0)

        def alone(index: Any) -> Array:
            return ~self.has_near(self.cheap, self.point[index], NEARBY)

        if _rows.is_long(full):
            return self.in_space & _rows.for_marked(alone, full & (running_count(full) <= _rows.BLOCK))
        return self.in_space & full & alone(...)

    def novel(self, points: Points, spacing: ArrayLike = 0.0) -> Bool[Array, "outputs levels c"]:
        """The values that have not been bought yet, or that noise makes worth buying again."""
        exists = np.arange(self.at_level.shape[1])[None] <= self.top[:, None]
        return ~self.has_near(self.spent, points, spacing) & exists[:, :, None]

    def recent(self, count: int) -> Float[Array, "count d"]:
        """The latest points evaluated or asked for, repeated if there are too few."""
        used = jnp.maximum(self.count, 1)
        return take(self.point, used - 1 - jax.lax.rem(np.arange(count, dtype=np.int32), used))

    def squared_distances(self, points: Points) -> Float[Array, "n c"]:
        """From each row to each point, in the model's features."""
        return _squared_distances(self.domain.features(self.point), self.domain.features(points))


@jax.jit
def _matches(known: Points, points: Points, tolerance: Float[Array, " d"]) -> Float[Array, "n c"]:
    def compare(block: Array) -> Array:
        return jnp.all(jnp.abs(_rows.differences(block, points)) <= tolerance[:, None, None], axis=0)

    return _rows.in_blocks(compare, known).astype(points.dtype)


@jax.jit
def _squared_distances(known: Points, points: Points) -> Float[Array, "n c"]:
    return _rows.in_blocks(lambda block: jnp.sum(_rows.differences(block, points) ** 2, axis=0), known)


def facts_of(state: State, domain: Domain, top: NDArray[np.int32], noisy: Bool[Array, "outputs levels"]) -> Facts:
    """Work the facts out. `noisy` marks the outputs and levels that are worth evaluating twice."""
    rows = state.rows
    level, bought, usable = rows.fidelity.T, rows.bought.T, rows.usable.T
    failed = bought & rows.told[None] & ~usable
    at_level, at_top = level[:, None] == np.arange(noisy.shape[1], dtype=np.int32)[None, :, None], level == top[:, None]
    return Facts(
        domain=domain,
        point=rows.point,
        tolerance=state.tolerance,
        count=rows.count,
        in_space=rows.used & domain.encoding.contains(rows.point) & domain.admits(rows.point),
        told=rows.told,
        # The host numbers old data too, and an older study's queries have no reason.
        asked=rows.evaluated & (rows.id >= 0) & ((rows.reason != Reason.NONE.value) | (rows.cost > 0)),
        cheap=jnp.any(bought & ~at_top, axis=0),
        level=level,
        bought=bought,
        usable=usable,
        failed=failed,
        unverified=rows.unverified,
        top_usable=usable & at_top,
        top_held=bought & ~failed & at_top,
        at_level=at_level,
        spent=at_level & (failed[:, None] | (bought[:, None] & ~noisy[:, :, None])),
        top=top,
    )
