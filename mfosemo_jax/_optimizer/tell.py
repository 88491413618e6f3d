"""Writing evaluations into the state: pending, told, observed and cancelled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax._optimizer.records import History, Query
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, State
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax._problem import SKIP
from mfosemo_jax._status import Status


class Values(NamedTuple):
    """Results in the user's units: rounded, what the rounding took away, and their own standard errors or NaN."""

    y: Float[Array, "*batch outputs"]
    remainder: Float[Array, "*batch outputs"]
    noise: Float[Array, "*batch outputs"]

    @classmethod
    def exact(cls, y: Array) -> "Values":
        return cls(y, jnp.zeros_like(y), jnp.full_like(y, jnp.nan))


def _one(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _write(
    setup: Setup, state: State, told: bool, slots: Int[Array, " m"], query: Query, point: Array, values: Values
) -> State:
    """Write a batch. Slots past the end are not written."""
    yes, none = jnp.ones(len(slots), bool), jnp.zeros(values.y.shape, bool)
    levels = setup.ladders.levels(query.fidelity)
    if setup.problem.decoupled:
        values = values._replace(y=jnp.where(levels == SKIP, jnp.nan, values.y))
    # In old data, NaN beside a finite value was never measured. A row with no finite value is a failure.
    skipped = (query.id < 0)[:, None] & jnp.isnan(values.y) & jnp.isfinite(values.y).any(axis=1, keepdims=True)
    if setup.problem.decoupled:
        skipped |= levels == SKIP
    new = Evaluations(
        x=query.x,
        point=point,
        fidelity=levels,
        **{name: table / state.units.scale[None] for name, table in values._asdict().items()},
        cost=query.cost,
        id=query.id,
        used=yes,
        told=yes & told,
        skipped=skipped | ~jnp.isfinite(point).all(axis=1, keepdims=True),
        suspect=none,
        unverified=none,
        setting=query.fidelity if setup.ladders.any else None,
    )
    return state._replace(rows=jax.tree.map(lambda old, rows: old.at[slots].set(rows, mode="drop"), state.rows, new))


def _same_design(rows: Evaluations, x: Any) -> Bool[Array, " n"]:
    equal = jax.tree.map(lambda column, value: (column == value[None]).reshape(len(column), -1).all(axis=1), rows.x, x)
    return jnp.all(jnp.stack(jax.tree.leaves(equal)), axis=0)


def declared_cost(setup: Setup, stated: Array, dtype: Any) -> Float[Array, "*batch"]:
    """The cost of fidelity vectors as users state them."""
    return setup.ladders.cost(stated, dtype) if setup.ladders.any else setup.fidelities.cost(stated, dtype)


def reserve(setup: Setup, state: State, query: Query, point: Float[Array, " d"]) -> State:
    """Record a query as pending."""
    rows, real = state.rows, query.status < Status.FULL.value
    slot = jnp.where(real, rows.used.sum(), len(rows.used))
    state = _write(setup, state, False, *_one((slot, query, point, Values.exact(jnp.full_like(rows.y[0], jnp.nan)))))
    return state._replace(next_id=state.next_id + real)


@compiled()
def tell(setup: Setup, state: State, query: Query, values: Values, cost: Array) -> State:
    """Complete a pending query. One that this state does not hold is added, and a second tell changes nothing."""
    rows, capacity, dtype = state.rows, len(state.rows.used), state.budget.dtype
    own, same = rows.used & (rows.id == query.id), _same_design(rows, query.x)
    pending = own & ~rows.told
    repeated = jnp.any(own & rows.told & same & jnp.all(rows.stated == query.fidelity[None], axis=1))
    real = (query.status < Status.FULL.value) & ~repeated
    slot = jnp.where(pending.any(), jnp.argmax(pending), rows.used.sum())
    if setup.ladders.any:  # a traced fidelity that is off its range is refused, as a row without room is
        slot = jnp.where(setup.ladders.exist(query.fidelity), slot, capacity)
    point = jnp.where(jnp.any(pending & same), rows.point[slot], setup.encoding.locate(_one(query.x), dtype)[0])
    cost = jnp.where(jnp.isfinite(cost) & (cost >= 0), cost, declared_cost(setup, query.fidelity, dtype))
    told = _write(
        setup, state, True, *_one((jnp.where(real, slot, capacity), query._replace(cost=cost), point, values))
    )
    return told._replace(
        next_id=jnp.maximum(state.next_id, query.id + 1), refused=state.refused + (real & (slot == capacity))
    )


@compiled()
def tell_batch(setup: Setup, state: State, queries: Query, values: Values, costs: Array) -> State:
    """`tell` for each query in turn."""
    return jax.lax.scan(lambda state, told: (tell(setup, state, *told), None), state, (queries, values, costs))[0]


@compiled()
def observe(setup: Setup, state: State, designs: Any, fidelity: Array, values: Values, cost: Array) -> State:
    """Append evaluations. Those that do not fit, or whose fidelity does not exist, are counted as refused."""
    capacity, unasked = len(state.rows.used), jnp.full(len(cost), -1, jnp.int32)
    exists = setup.ladders.exist(fidelity)
    slots = jnp.where(exists, state.rows.used.sum() + jnp.cumsum(exists) - 1, capacity)
    query = Query(designs, fidelity, cost, jnp.zeros_like(unasked), unasked)
    state = _write(setup, state, True, slots, query, setup.encoding.locate(designs, cost.dtype), values)
    return state._replace(refused=state.refused + jnp.sum(slots >= capacity, dtype=jnp.int32))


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
    rows = state.rows
    y = jnp.where(rows.told[:, None], state.units.scale[None] * rows.y, jnp.nan)
    return History(rows.x, rows.stated, y, rows.cost * rows.told, rows.told)
