"""Writing evaluations into the state: pending, told, observed and cancelled."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._optimizer.plan import Plan, compiled
from mfosemo_jax._optimizer.records import History, Query
from mfosemo_jax._optimizer.state import Rows, State
from mfosemo_jax._space import Candidates
from mfosemo_jax._status import Status


def remaining(state: State) -> Float[Array, ""]:
    """The budget left after told and pending costs, plus the rounding error of their sum."""
    return state.budget * (1 + 8 * jnp.finfo(state.budget.dtype).eps) - jnp.sum(state.rows.cost)


def _write(rows: Rows, slots: Int[Array, " m"], new: Rows) -> Rows:
    """Slots past the end are not written."""
    return jax.tree.map(lambda buffer, values: buffer.at[slots].set(values, mode="drop"), rows, new)


def _one(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _same_design(rows: Rows, x: Any) -> Bool[Array, " n"]:
    equal = jax.tree.map(lambda column, value: (column == value[None]).reshape(len(column), -1).all(axis=1), rows.x, x)
    return jnp.all(jnp.stack(jax.tree.leaves(equal)), axis=0)


def _encode(plan: Plan, designs: Any, dtype: jnp.dtype) -> Float[Array, "m d"]:
    """A design that equals a candidate gets that candidate's exact point, whatever the rounding."""
    encoding = plan.encoding
    unit = encoding.encode(designs, dtype)
    if not isinstance(encoding.space, Candidates):
        return unit
    row = encoding.nearest_row(unit)
    equal = jnp.all(encoding.decode(unit, rows=row) == designs, axis=1, keepdims=True)
    return jnp.where(equal, encoding.listed(row, dtype), unit)


def _stored(state: State, fidelity: Int[Array, "m outputs"], y: Float[Array, "m outputs"]) -> Array:
    origin = state.frame.origin[jnp.arange(y.shape[1])[None], fidelity]
    return (y - origin) / state.frame.scale[None]


def reserve(state: State, query: Query, unit: Float[Array, " d"]) -> State:
    """Record a query as pending."""
    rows, real = state.rows, query.status < Status.FULL.value
    yes, none = jnp.bool_(True), jnp.zeros_like(rows.skipped[0])
    row = Rows(query.x, unit, query.fidelity, jnp.full_like(rows.y[0], jnp.nan), query.cost, query.id, yes, ~yes, none)
    slot = jnp.where(real, rows.used.sum(), len(rows.used))
    return state._replace(rows=_write(rows, slot[None], _one(row)), next_id=state.next_id + real)


@compiled()
def tell(plan: Plan, state: State, query: Query, y: Array, cost: Array) -> State:
    """Complete a pending query. One that this state does not hold is added, and a second tell changes nothing."""
    rows, capacity = state.rows, len(state.rows.used)
    own, same = rows.used & (rows.id == query.id), _same_design(rows, query.x)
    pending = own & ~rows.told
    repeated = jnp.any(own & rows.told & same & jnp.all(rows.fidelity == query.fidelity[None], axis=1))
    real = (query.status < Status.FULL.value) & ~repeated
    slot = jnp.where(pending.any(), jnp.argmax(pending), rows.used.sum())
    unit = jnp.where(jnp.any(pending & same), rows.unit[slot], _encode(plan, _one(query.x), y.dtype)[0])
    cost = jnp.where(jnp.isfinite(cost) & (cost >= 0), cost, plan.menu.cost(query.fidelity, y.dtype))
    yes, stored = jnp.bool_(True), _stored(state, query.fidelity[None], y[None])[0]
    row = Rows(query.x, unit, query.fidelity, stored, cost, query.id, yes, yes, jnp.zeros_like(rows.skipped[0]))
    return state._replace(
        rows=_write(rows, jnp.where(real, slot, capacity)[None], _one(row)),
        next_id=jnp.maximum(state.next_id, query.id + 1),
        refused=state.refused + (real & (slot == capacity)),
    )


def unmeasured(y: Any) -> Any:
    """In old data, NaN beside a finite value was never measured. A row with no finite value is a failure."""
    return (y != y) & (abs(y) < float("inf")).any(axis=1, keepdims=True)


@compiled()
def observe(plan: Plan, state: State, designs: Any, fidelity: Array, y: Array, cost: Array) -> State:
    """Append evaluations. Those that do not fit, or whose fidelity does not exist, are counted as refused."""
    rows = state.rows
    exists = jnp.all((fidelity >= 0) & (fidelity <= plan.menu.top[None]), axis=1)
    slots = jnp.where(exists, rows.used.sum() + jnp.cumsum(exists) - 1, len(rows.used))
    yes, unasked = jnp.ones(len(y), bool), jnp.full(len(y), -1, jnp.int32)
    unit = _encode(plan, designs, y.dtype)
    new = Rows(designs, unit, fidelity, _stored(state, fidelity, y), cost, unasked, yes, yes, unmeasured(y))
    refused = jnp.sum(slots >= len(rows.used), dtype=jnp.int32)
    return state._replace(rows=_write(rows, slots, new), refused=state.refused + refused)


@jax.jit
def cancel(state: State, query_id: Array) -> State:
    """Remove a pending query, closing the gap."""
    rows = state.rows
    gone = jnp.cumsum(rows.used & ~rows.told & (rows.id == query_id))
    source = jnp.arange(len(gone)) + gone
    return state._replace(rows=jax.tree.map(lambda leaf: jnp.take(leaf, source, axis=0, fill_value=0), rows))


@jax.jit
def history(state: State) -> History:
    """The rows in the user's units."""
    rows, frame = state.rows, state.frame
    y = frame.origin[jnp.arange(rows.y.shape[1])[None], rows.fidelity] + frame.scale[None] * rows.y
    return History(rows.x, rows.fidelity, jnp.where(rows.told[:, None], y, jnp.nan), rows.cost * rows.told, rows.told)
