"""Writing evaluations into the state: pending, observed and cancelled ones, and what they really cost."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Real

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import either, precise, where
from mfosemo_jax._optimizer.facts import continued, saving
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Spec, within_reach
from mfosemo_jax._optimizer.state import UNSTATED, Choice, Correction, Evaluations, History, Query, Runs, State, missing
from mfosemo_jax._problem import SKIP
from mfosemo_jax._problem.levels import outdone
from mfosemo_jax._status import Reason, Status
from mfosemo_jax.models._exact import whiten

_SCATTER = 0.2  # of the logarithm of an observed cost, against a prior deviation of 1 for each term of the correction
_ITERATIONS = 8


class Values(NamedTuple):
    """Results in the user's units: rounded, what rounding took away, and their own standard errors or `UNSTATED`."""

    y: Float[Array, "*batch outputs"]
    remainder: Float[Array, "*batch outputs"]
    noise: Float[Array, "*batch outputs"]


class Passed(NamedTuple):
    """For each level below the top, the values that an evaluation reports from near it, if any are `given`."""

    given: Bool[Any, "levels outputs"]
    fidelity: Real[Any, "levels outputs"]
    y: Float[Any, "levels outputs"]


def _row(
    spec: Spec, scale: Array, query: Query, point: Array, values: Values, reason: Any, observed: bool
) -> Evaluations:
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
        observed=np.bool_(observed),
        skipped=unmeasured | (levels == SKIP) | ~jnp.isfinite(point).all(),
        suspect=none,
        setting=query.fidelity if spec.ladders.any else None,
        runs=Runs(np.int32(-1), jnp.zeros_like(query.cost), np.False_) if any(spec.resumable) else None,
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
    if rows.runs is not None:
        at = where(real, continued(spec, state, *choice[:2]), -1)
        row = row._replace(runs=Runs(where(at >= 0, rows.id[at], -1), saving(spec, rows, at), np.True_))
        rows = _with_open(rows, rows.runs.open & (np.arange(len(rows.used), dtype=np.int32) != at))
    return state._replace(rows=_written(rows, slot, row), next_id=state.next_id + real.astype(jnp.int32))


def _with_open(rows: Evaluations, marks: Array) -> Evaluations:
    return rows._replace(runs=rows.runs._replace(open=marks))


def add_passed(spec: Spec, state: State, query: Query, choice: Choice, reached: Array, passed: Passed) -> State:
    """Add the values that a query passed after the levels that it had `reached`, as far as there is room.

    Those of a level that is `outdone` would mislead the model even when they are free.
    """
    levels, zeros = np.arange(len(passed.y), dtype=np.int32)[:, None], jnp.zeros_like(state.scale)
    between = (reached[None] < levels) & (levels < choice.fidelity[None]) & (query.status < Status.FULL.value)
    between &= ~outdone(spec.scheme.costs).T[:-1]

    def add(rows: Evaluations, level: tuple[Array, Passed]) -> tuple[Evaluations, None]:
        applies, (given, fidelity, y) = level
        kept = applies & given & jnp.isfinite(y)
        free = Query(
            query.x, where(applies & given, fidelity, query.fidelity), 0 * query.cost, query.status, jnp.int32(-1)
        )
        row = _row(spec, state.scale, free, choice.point, Values(where(kept, y, 0), zeros, zeros + UNSTATED), 0, True)
        row = row._replace(skipped=~kept, reason=Reason.PASSED.value)
        return _written(rows, where(kept.any(), rows.count, len(rows.used)), row), None

    return state._replace(rows=_meshes.scan(add, state.rows, (between, passed))[0])


def _same_design(rows: Evaluations, x: Any) -> Bool[Array, " n"]:
    equal = jax.tree.map(lambda column, value: (column == value[None]).reshape(len(column), -1).all(axis=1), rows.x, x)
    return jnp.all(jnp.stack(jax.tree.leaves(equal)), axis=0)


def tell(_: Method, spec: Spec, state: State, query: Query, values: Values, cost: Array) -> State:
    """Complete a pending query. One that this state does not hold is added, and a second tell changes nothing."""
    rows, capacity, dtype = state.rows, len(state.rows.used), state.budget.dtype
    own, same = rows.used & (rows.id == query.id), _same_design(rows, query.x)
    pending = own & ~rows.observed
    repeated = jnp.any(own & rows.observed & same & jnp.all(rows.stated == query.fidelity[None], axis=1))
    real = (query.status < Status.FULL.value) & ~repeated
    slot = where(pending.any(), jnp.argmax(pending).astype(jnp.int32), rows.count)
    if spec.ladders.any:  # a traced fidelity that is off its range is refused, as a row without room is
        slot = where(spec.ladders.exist(query.fidelity), slot, capacity)
    located = spec.domain.encoding.locate(jax.tree.map(lambda leaf: leaf[None], query.x), dtype)[0]
    point = where(jnp.any(pending & same), rows.point[slot], located)
    nominal = spec.declared_cost(query.fidelity)
    if (runs := rows.runs) is not None:
        fresh = Runs(np.int32(-1), jnp.zeros_like(cost), np.False_)
        runs = either(pending.any(), jax.tree.map(lambda leaf: leaf[slot], runs), fresh)
        nominal = jnp.maximum(nominal - runs.saved, 0)
    cost = where(jnp.isfinite(cost) & (cost >= 0), cost, nominal)
    reason = where(pending.any(), rows.reason[slot], Reason.NONE.value)
    row = _row(spec, state.scale, query._replace(cost=cost), point, values, reason, True)._replace(runs=runs)
    return state._replace(
        rows=_written(rows, where(real, slot, capacity), row),
        next_id=jnp.maximum(state.next_id, query.id + 1),
        refused=state.refused + (real & (slot == capacity)).astype(jnp.int32),
    )


def tell_batch(method: Method, spec: Spec, state: State, queries: Query, values: Values, costs: Array) -> State:
    """`tell` for each query in turn."""
    results = queries, values, costs
    return _meshes.scan(lambda state, result: (tell(method, spec, state, *result), None), state, results)[0]


def observe(_: Method, spec: Spec, state: State, designs: Any, fidelity: Array, values: Values, cost: Array) -> State:
    """Append evaluations. Those that do not fit, or whose fidelity does not exist, are counted as refused."""
    capacity, unasked = len(state.rows.used), jnp.full(len(cost), -1, jnp.int32)
    exists, points = spec.ladders.exist(fidelity), spec.domain.encoding.locate(designs, cost.dtype)
    slots = where(exists, state.rows.count + jnp.cumsum(exists, dtype=jnp.int32) - 1, capacity)
    queries = Query(designs, fidelity, cost, jnp.zeros_like(unasked), unasked)
    row = functools.partial(_row, spec, state.scale, reason=Reason.NONE.value, observed=True)
    new = jax.vmap(row)(queries, points, values)
    rows = jax.tree.map(lambda old, rows: old.at[slots].set(rows, mode="drop"), state.rows, new)
    return state._replace(rows=rows, refused=state.refused + jnp.sum(slots >= capacity, dtype=jnp.int32))


def correct_costs(_: Method, spec: Spec, state: State) -> State:
    """The state with its correction fitted to the observed costs. `step` observes none, and never pays for this."""
    rows, scheme = state.rows, spec.scheme
    nominal = spec.declared_cost(rows.stated) - (0 if rows.runs is None else rows.runs.saved)
    mask = jnp.all(rows.finite | (rows.fidelity == SKIP), axis=1) & (rows.cost > 0) & (nominal > 0)
    cost = rows.cost * scheme.cost(rows.fidelity) / where(mask, nominal, 1)  # at its rungs, and from the start
    parts = where(rows.fidelity[:, :, None] == np.arange(scheme.levels, dtype=np.int32), scheme.costs, 0)
    return state._replace(correction=correction(parts, spec.domain.features(rows.point), cost, mask))


def earlier(state: State, query_id: Array, among: ArrayLike = True) -> Int[Array, "*batch"]:
    """The id of the query that each of these continues, or −1."""
    rows, ids = state.rows, jnp.asarray(query_id)
    if rows.runs is None:
        return jnp.full_like(ids, -1)
    own = (rows.used & among)[None] & (rows.id[None] == ids.reshape(-1, 1))
    return jnp.max(where(own, rows.runs.earlier[None], -1), axis=1).reshape(ids.shape)


@jax.jit
def cancel(state: State, query_id: Array) -> State:
    """Remove a pending query, closing the gap."""
    rows = state.rows
    pending = rows.used & ~rows.observed & (rows.id == query_id)
    if rows.runs is not None:
        freed = rows.used & (rows.id >= 0) & (rows.id == earlier(state, query_id, pending))
        rows = _with_open(rows, rows.runs.open | freed)
    gone = jnp.cumsum(pending)
    source = jnp.arange(len(gone)) + gone
    return state._replace(rows=jax.tree.map(lambda leaf: jnp.take(leaf, source, axis=0, fill_value=0), rows))


def history(_: Method, spec: Spec, state: State) -> History:
    """The rows in the user's units."""
    rows = state.rows
    y = where(rows.observed[:, None] & (rows.fidelity != SKIP), state.scale[None] * rows.y, missing())
    return History(rows.x, rows.stated, y, where(rows.observed, rows.cost, 0), rows.observed)


@precise
def correction(
    declared: Float[Array, "n outputs levels"], x: Float[Array, "n features"], cost: Array, mask: Bool[Array, " n"]
) -> Correction:
    """Fit the observed costs, given the parts of their declared ones, by Gauss-Newton steps under normal priors."""
    parts, log_cost = declared.reshape(len(x), -1), jnp.log(where(mask, cost, 1))
    cells, linear = parts.shape[1], jnp.concatenate([jnp.ones_like(x[:, :1]), x - 0.5], axis=1)
    identity = jnp.eye(cells + linear.shape[1], dtype=x.dtype)

    def improve(_: Array, weights: Array) -> Array:
        each = parts * jnp.exp(weights[:cells])
        total = where(mask, each.sum(axis=1), 1)
        rows = where(mask[:, None], jnp.concatenate([each / total[:, None], linear], axis=1), 0)
        target = log_cost - jnp.log(total) - linear @ weights[cells:] + rows @ weights
        whitener = whiten(rows.T @ rows + _SCATTER**2 * identity)
        return (whitener @ (target @ rows)) @ whitener

    weights = _meshes.fori_loop(_ITERATIONS, improve, 0 * identity[0])
    return Correction(weights[:cells].reshape(declared.shape[1:]) + weights[cells], weights[cells + 1 :])
