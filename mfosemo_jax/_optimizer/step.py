"""One step: update the model, propose a query, evaluate it, and record the result."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import either, where
from mfosemo_jax._optimizer import resuming, tell
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.propose import propose
from mfosemo_jax._optimizer.records import Info, Query, missing
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import Choice, State
from mfosemo_jax._optimizer.update import update
from mfosemo_jax._problem import SKIP
from mfosemo_jax._reason import Reason
from mfosemo_jax._space.encoding import Held
from mfosemo_jax._status import Status

# The values at a query, given a key and the user's arguments. They mean nothing if there is no query.
# For a resumable problem it is also given the `Info` that the query continues, and returns a `tell.Passed` too.
Evaluate = Callable[..., Any]


def step(method: Method, spec: Spec, evaluate: Evaluate, state: State, key: Array, args: Any) -> tuple[State, Info]:
    """Ask, evaluate and tell."""
    noise_key = simulator_key(key)
    state, choice = choose(method, spec, state, key)
    query = _query(spec, state, choice)
    if any(spec.resumable):
        return _resumed(spec, state, query, choice, lambda earlier: evaluate(query, noise_key, args, earlier))
    y = evaluate(query, noise_key, args)
    return tell.append(spec, state, query, choice, y), _info(query, choice, y)


def ask(method: Method, spec: Spec, state: State, key: Array, held: Held) -> tuple[State, Query]:
    """Choose a query, and record it as pending."""
    state, choice = choose(method, spec, state, key, held)
    query = _query(spec, state, choice)
    return tell.append(spec, state, query, choice, None), query


def ask_batch(method: Method, spec: Spec, size: int, state: State, key: Array, held: Held) -> tuple[State, Query]:
    """Each query is chosen with the earlier ones pending."""
    return _meshes.scan(lambda state, key: ask(method, spec, state, key, held), state, jax.random.split(key, size))


def choose(method: Method, spec: Spec, state: State, key: Array, held: Held | None = None) -> tuple[State, Choice]:
    """Take the fit on and search. A query of the initial design, or none at all, leaves both where they were."""
    updated, fitted = (state, None) if method.acquisition is None else update(method, spec, state)
    updated, choice = propose(method, spec, updated, fitted, key, held)
    idle = (choice.reason == Reason.DESIGN.value) | (choice.status >= Status.FULL.value)
    return updated._replace(warm=either(idle, state.warm, updated.warm)), choice


def simulator_key(key: Array) -> Array:
    """The simulator's key for a step's."""
    return jax.random.fold_in(key, 2**31 - 1)


def _query(spec: Spec, state: State, choice: Choice) -> Query:
    """A choice in the user's terms."""
    real, dtype = choice.status < Status.FULL.value, choice.point.dtype
    x = jax.tree.map(lambda leaf: leaf[0], spec.domain.encoding.decode(choice.point[None]))
    cost = spec.scheme.cost(choice.fidelity)
    if any(spec.resumable):
        cost = jnp.maximum(cost - resuming.saving(spec, state.rows, resuming.continued(spec, state, *choice[:2])), 0)
    cost = where(real, cost, 0).astype(dtype)
    return Query(x, spec.ladders.stated(choice.fidelity, dtype), cost, choice.status, where(real, state.next_id, -1))


def _resumed(spec: Spec, state: State, query: Query, choice: Choice, evaluate: Evaluate) -> tuple[State, Info]:
    """The rest of a resumable problem's step. If the query starts afresh, the earlier status is `EXHAUSTED`."""
    rows, row = state.rows, resuming.continued(spec, state, *choice[:2])
    status = where(row >= 0, Status.OK.value, Status.EXHAUSTED.value).astype(jnp.int32)
    y, passed = evaluate(Info(query.x, rows.stated[row], state.scale * rows.y[row], rows.cost[row], status))
    state = tell.append(spec, state, query, choice, y)
    if passed is not None:
        state = tell.add_passed(spec, state, query, choice, where(row >= 0, rows.fidelity[row], -1), passed)
    return state, _info(query, choice, y)


def _info(query: Query, choice: Choice, y: Array) -> Info:
    bought = (choice.status < Status.FULL.value) & (choice.fidelity != SKIP)
    status = where(jnp.any(bought & ~jnp.isfinite(y)), Status.FAILED.value, choice.status)
    return Info(query.x, query.fidelity, where(bought, y, missing()), query.cost, status)
