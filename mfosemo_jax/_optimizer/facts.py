"""What the rows say without a model: what is measured, and if a query is new, likely to fail, or continues another."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from mfosemo_jax._arrays import reduced, some, total, where
from mfosemo_jax._optimizer.spec import Points, Spec
from mfosemo_jax._optimizer.state import Evaluations, State
from mfosemo_jax._status import Reason
from mfosemo_jax.models._prior import squared_distances

_SPACING = 4e-3  # without noise, no value is evaluated this near a known one in the unit cube
_FAILURE_RADIUS = 0.07  # one failure speaks for designs this near in each input, and n failures √n times as far
_MOST_FAILURES = 64  # whose neighbours are looked at
_TRANSFER = 0.3  # the most that failures below the top take off the chance of a full evaluation, until one is tried


@dataclasses.dataclass(frozen=True)
class Facts:
    """The rows of a state, as the search reads them. Nothing is traced until it is read."""

    spec: Spec
    state: State

    def __post_init__(self) -> None:
        # These are read inside the search's loop, and must not be traced there first.
        _ = self.failed, self.at_top, self.features, self._spent, self._witnesses

    @functools.cached_property
    def features(self) -> Float[Array, "n features"]:
        return self.spec.domain.features(self.state.rows.point)

    @functools.cached_property
    def at_top(self) -> Bool[Array, "n outputs"]:
        return self.state.rows.fidelity == self.spec.scheme.top

    @functools.cached_property
    def usable(self) -> Bool[Array, "n outputs"]:
        return self.state.rows.usable

    @functools.cached_property
    def failed(self) -> Bool[Array, "n outputs"]:
        """The values that came back as NaN or infinity, or are suspect."""
        rows = self.state.rows
        return rows.requested & rows.observed[:, None] & ~self.usable

    @functools.cached_property
    def in_space(self) -> Bool[Array, " n"]:
        """The rows that are designs of the problem. Old data may lie outside the bounds or break the predicate."""
        rows, domain = self.state.rows, self.spec.domain
        return rows.used & domain.encoding.contains(rows.point) & domain.admits(rows.point)

    @property
    def asked(self) -> Bool[Array, " n"]:
        """The rows that the optimiser chose. The host numbers old data too, and old queries have no reason."""
        rows = self.state.rows
        return rows.evaluated & (rows.id >= 0) & ((rows.reason != Reason.NONE.value) | (rows.cost > 0))

    @functools.cached_property
    def _design(self) -> Int[Array, " n"]:
        points = self.state.rows.point
        return jnp.unique(points, axis=0, return_inverse=True, size=len(points))[1].reshape(-1)

    def by_design(self, table: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """For each row, the sums of a table over the rows of its design."""
        return jnp.zeros_like(table).at[self._design].add(table)[self._design]

    @functools.cached_property
    def complete(self) -> Bool[Array, " n"]:
        """The rows whose design has every output at the top fidelity, or will have."""
        has = self.state.rows.requested & self.at_top & ~self.failed
        if self.spec.scheme.kind == "decoupled":
            return has.any(axis=1) & jnp.all(self.by_design(has.astype(jnp.int32)) > 0, axis=1)
        return has.all(axis=1)

    @functools.cached_property
    def _spent(self) -> Bool[Array, "n outputs levels"]:
        """The values not worth evaluating again: those that failed, and without noise all up to a known one."""
        rows, levels = self.state.rows, np.arange(self.spec.scheme.levels, dtype=np.int32)
        level, known = rows.fidelity[..., None], (rows.requested & ~self.failed)[..., None] & ~self.spec.noisy
        return (self.failed[..., None] & (level == levels)) | (known & (level >= levels))

    def spent(self, points: Points) -> Bool[Array, "c outputs levels"]:
        """The same at some points, by the rows that are as good as the same design."""
        radius = jnp.maximum(self.state.tolerance, _SPACING * self.spec.domain.spaced.astype(points.dtype))
        return self._any(squared_distances(points / radius, self.state.rows.point / radius) <= 1, self._spent)

    def has_top(self, points: Points, marked: Bool[Array, "n outputs"]) -> Bool[Array, "c outputs"]:
        """The outputs of which each design has a marked value at the top fidelity."""
        rows, tolerance = self.state.rows, self.state.tolerance
        same = squared_distances(points / tolerance, rows.point / tolerance) <= 1
        return self._any(same, marked & self.at_top)

    def _any(self, near: Bool[Array, "c n"], marked: Bool[Array, "n *rest"]) -> Bool[Array, "c *rest"]:
        return jnp.tensordot(near.astype(jnp.float32), marked.astype(jnp.float32), 1) > 0

    @functools.cached_property
    def _witnesses(self) -> Bool[Array, "n 4"]:
        """The failures below the top and at it, and the successes that speak for each of the two.

        A row speaks for the outputs that it has. Where one of the two alone fails, the other's successes say nothing.
        """
        kinds = jnp.stack([~self.at_top, self.at_top], axis=1)
        failed, usable = self.failed[:, None] & kinds, self.usable[:, None]
        prone = some(failed, 0)
        telling = jnp.all((usable & (kinds | prone[::-1])) | ~prone, axis=2) & usable.any(axis=2)
        return jnp.concatenate([failed.any(axis=2), telling], axis=1)

    def success(self, points: Points, weight: ArrayLike = 1.0) -> tuple[Float[Array, " c"], Float[Array, " c"]]:
        """The chance that a cheap query is of use, and that a full evaluation returns every value.

        Rows vote with weights that fall as the sixth power of their distance, so a chance falls from 1 to 0 about
        halfway from a success to a failure. Far from both, a design is presumed to work. Failures have this `weight`.
        """
        witnesses = self._witnesses.astype(points.dtype)
        reach = _FAILURE_RADIUS**2 * points.shape[1] * (total(witnesses[:, 0] + witnesses[:, 1]) + 1e-3)
        votes = (self._squares(points) / reach + 1e-6) ** -3 @ witnesses
        low, top, for_low, for_top = weight * votes.T[0], weight * votes.T[1], *votes.T[2:]
        full = 1 - top / (top + for_top + 1)
        return full * (1 - low / (low + for_low + 1)), full * (1 - _TRANSFER * low / (low + for_low + for_top + 1))

    def clustering(self) -> Float[Array, ""]:
        """A weight for failures: great if they lie beside each other, as in a region, and little for mishaps."""
        failed, any_witness = self._witnesses[:, :2].any(axis=1), self._witnesses.any(axis=1)
        counts, rows = jax.lax.top_k(failed.astype(self.features.dtype), min(len(failed), _MOST_FAILURES))
        others = any_witness & (rows[:, None] != np.arange(len(failed), dtype=np.int32))
        nearest = jax.lax.top_k(where(others, -squared_distances(self.features[rows], self.features), -jnp.inf), 2)[1]
        share = counts @ (failed[nearest].any(axis=1) & others.any(axis=1)).astype(counts.dtype) / (counts.sum() + 1e-9)
        return jnp.maximum(4 * share, 0.1) ** 3

    def remoteness(self, points: Points) -> Float[Array, " c"]:
        """A number below 1 that grows with the distance from every row."""
        distance = jnp.sqrt(reduced(1, minima=[where(self.state.rows.used, self._squares(points), 1e6)])[0])
        return distance / (1 + distance)

    def _squares(self, points: Points) -> Float[Array, "c n"]:
        return squared_distances(self.spec.domain.features(points), self.features)


def continuable(spec: Spec, rows: Evaluations) -> Bool[Any, " n"]:
    """The rows that have a checkpoint, and further to go."""
    flags = np.array(spec.resumable)[None]
    unfinished = (flags & (rows.fidelity < spec.scheme.top[None])).any(axis=1)
    return rows.runs.open & unfinished & (rows.finite | ~flags).all(axis=1)


def continued(spec: Spec, state: State, point: Float[Any, "*batch d"], level: Any) -> Int[Any, "*batch"]:
    """The row that each query continues, or −1: the furthest of its design. The arrays may be NumPy's."""
    rows, level = state.rows, level[..., None, :]
    same = (abs(rows.point - point[..., None, :]) <= state.tolerance).all(axis=-1)
    goes_on = ((level > rows.fidelity) | (level == spec.scheme.top) | ~np.array(spec.resumable)).all(axis=-1)
    progress = (same & goes_on & continuable(spec, rows)).astype(np.int32) * (1 + rows.fidelity.sum(1, dtype=np.int32))
    return (progress.argmax(axis=-1).astype(np.int32) + 1) * (progress.max(axis=-1) > 0).astype(np.int32) - 1


def saving(spec: Spec, rows: Evaluations, row: Int[Array, "*batch"]) -> Float[Array, "*batch"]:
    """The declared cost that continuing a row saves, or 0 for −1."""
    costs = spec.scheme.costs * np.array(spec.resumable, rows.cost.dtype)[:, None]
    return where(row >= 0, spec.replace(scheme=spec.scheme.replace(costs=costs)).declared_cost(rows.stated[row]), 0)
