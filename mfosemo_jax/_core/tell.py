"""Writing evaluations into the state: pending, told, observed and cancelled."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from mfosemo_jax._arrays import where
from mfosemo_jax._core.domain import within_reach
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.records import History, Query, missing
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import UNSTATED, Choice, Evaluations, State
from mfosemo_jax._problem import SKIP
from mfosemo_jax._reason import Reason
from mfosemo_jax._status import Status


class Values(NamedTuple):
    """Results in the user's units: rounded, what rounding took away, and their own standard errors or `UNSTATED`."""

    y: Float[Array, "*batch outputs"]
    remainder: Float[Array, "*batch outputs"]
    noise: Float[Array, "*batch outputs"]


def _row(spec: Spec, scale: Array, query: Query, point: Array, values: Values, reason: Any, told: bool) -> Evaluations:
    """One row of the state."""
    levels, none = spec.ladders.levels(query.fidelity), np.zeros(spec.outputs, bool)
    y = where(levels == SKIP, 0, values.y)
    # In old data, NaN beside a finite value was never measured. A row with no finite value is a failure.
    unmeasured = (query.id < 0) & jnp.isnan(y) & jnp.any(jnp.isfinite(y) & (levels != SKIP))
    return Evaluations(
        x=query.x,
        point=within_reach(point),
        fidelity=levels,
        y=y / scale,
        remainder=values.remainder / scale,
        noise=values.noise / scale,
        cost=query.cost,
        id=query.id,
        reason=reason,
        used=np.True_,
        told=np.bool_(told),
        skipped=unmeasured | (levels == SKIP) | ~jnp.isfinite(point).all(),
        suspect=none,
        unverified=none,
        setting=query.fidelity if spec.ladders.any else None,
    )


def _written(rows: Evaluations, slot: Array, row: Evaluations) -> Evaluations:
    """A slot past the end is not written."""
    here = jnp.arange(len(rows.used), dtype=jnp.int32) == slot

    def write(old: Array, new: Any) -> Array:
        new = jax.lax.broadcast(jnp.asarray(new, old.dtype), old.shape[:1])
        return jax.lax.select(jax.lax.broadcast_in_dim(here, old.shape, (0,)), new, old)

    return jax.tree.map(write, rows, row)


def append(spec: Spec, state: State, query: Query, choice: Choice, y: Array | None) -> State:
    """Record a new query with its values, or without them as pending."""
    rows, real, zeros = state.rows, query.status < Status.FULL.value, jnp.zeros_like(state.scale)
    values = Values(zeros if y is None else y, zeros, zeros + UNSTATED)
    row = _row(spec, state.scale, query, choice.point, values, choice.reason, y is not None)
    slot = where(real, rows.count, len(rows.used))
    return state._replace(rows=_written(rows, slot, row), next_id=state.next_id + real.astype(jnp.int32))


def _same_design(rows: Evaluations, x: Any) -> Bool[Array, " n"]:
    equal = jax.tree.map(lambda column, value: (column == value[None]).reshape(len(column), -1).all(axis=1), rows.x, x)
    return jnp.all(jnp.stack(jax.tree.leaves(equal)), axis=0)


def tell(_: Method, spec: Spec, state: State, query: Query, values: Values, cost: Array) -> State:
    """Complete a pending query. One that this state does not hold is added, and a second tell changes nothing."""
    rows, capacity, dtype = state.rows, len(state.rows.used), state.budget.dtype
    own, same = rows.used & (rows.id == query.id), _same_design(rows, query.x)
    pending = own & ~rows.told
    repeated = jnp.any(own & rows.told & same & jnp.all(rows.stated == query.fidelity[None], axis=1))
    real = (query.status < Status.FULL.value) & ~repeated
    slot = where(pending.any(), jnp.argmax(pending).astype(jnp.int32), rows.count)
    if spec.ladders.any:  # a traced fidelity that is off its range is refused, as a row without room is
        slot = where(spec.ladders.exist(query.fidelity), slot, capacity)
    located = spec.domain.encoding.locate(jax.tree.map(lambda leaf: leaf[None], query.x), dtype)[0]
    point = where(jnp.any(pending & same), rows.point[slot], located)
    cost = where(jnp.isfinite(cost) & (cost >= 0), cost, spec.declared_cost(query.fidelity))
    reason = where(pending.any(), rows.reason[slot], Reason.NONE.value)
    row = _row(spec, state.scale, query._replace(cost=cost), point, values, reason, True)
    return state._replace(
        rows=_written(rows, where(real, slot, capacity), row),
        next_id=jnp.maximum(state.next_id, query.id + 1),
        refused=state.refused + (real & (slot == capacity)).astype(jnp.int32),
    )


def tell_batch(method: Method, spec: Spec, state: State, queries: Query, values: Values, costs: Array) -> State:
    """`tell` for each query in turn."""
    return jax.lax.scan(lambda state, told: (tell(method, spec, state, *told), None), state, (queries, values, costs))[
        0
    ]


def observe(_: Method, spec: Spec, state: State, designs: Any, fidelity: Array, values: Values, cost: Array) -> State:
    """Append evaluations. Those that do not fit, or whose fidelity does not exist, are counted as refused."""
    capacity, unasked = len(state.rows.used), jnp.full(len(cost), -1, jnp.int32)
    exists, points = spec.ladders.exist(fidelity), spec.domain.encoding.locate(designs, cost.dtype)
    slots = where(exists, state.rows.count + jnp.cumsum(exists, dtype=jnp.int32) - 1, capacity)
    queries = Query(designs, fidelity, cost, jnp.zeros_like(unasked), unasked)
    new = jax.vmap(functools.partial(_row, spec, state.scale, reason=Reason.NONE.value, told=True))(
        queries, points, values
    )
    rows = jax.tree.map(lambda old, rows: old.at[slots].set(rows, mode="drop"), state.rows, new)
    return state._replace(rows=rows, refused=state.refused + jnp.sum(slots >= capacity, dtype=jnp.int32))


@jax.jit
def cancel(state: State, query_id: Array) -> State:
    """Remove a pending query, closing the gap."""
    rows = state.rows
    gone = jnp.cumsum(rows.used & ~rows.told & (rows.id == query_id))
    source = jnp.arange(len(gone)) + gone
    return state._replace(rows=jax.tree.map(lambda leaf: jnp.take(leaf, source, axis=0, fill_value=0), rows))


def history(_: Method, spec: Spec, state: State) -> History:
    """The rows in the user's units."""
    rows = state.rows
    y = where(rows.told[:, None] & (rows.fidelity != SKIP), state.scale[None] * rows.y, missing())
    return History(rows.x, rows.stated, y, where(rows.told, rows.cost, 0), rows.told)
