"""Checks of what users pass to the pure functions. Shapes are always checked, and values when they are not traced."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfosemo_jax import _checks
from mfosemo_jax._optimizer.plan import Plan
from mfosemo_jax._optimizer.records import Query
from mfosemo_jax._optimizer.state import State
from mfosemo_jax._problem import Problem, check_fidelity
from mfosemo_jax._status import Status

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def traced(value: Any) -> bool:
    """Whether a value is unknown until run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def key(value: Any) -> Array:
    """One random key, typed or raw."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape is not None and len(shape) == 1):
        raise TypeError(f"key must be one random key, such as jax.random.key(0), not {value!r}. Use vmap for several.")
    return value


def state(plan: Plan, value: Any) -> State:
    """One state of this problem."""
    if not isinstance(value, State):
        raise TypeError(f"state must come from the optimiser's init, not be a {type(value).__name__}.")
    if value.rows.used.ndim != 1:
        raise ValueError("state is a batch of states. Use jax.vmap, or take one out with jax.tree.map.")
    if value.design.shape[1:] != (plan.encoding.dimension,) or value.memory.ratio.shape != plan.menu.costs.shape:
        raise ValueError("state belongs to a problem with other inputs, outputs or fidelities.")
    return value


def budget(value: Any, needed: float) -> float:
    """A budget that pays for the initial design."""
    amount = math.inf if np.ndim(value) == 0 and value == math.inf else _checks.number("budget", value)
    if amount <= 0 or amount < needed * (1 - 1e-9):
        raise ValueError(
            f"budget must be positive and cover the initial design, which costs {needed:g}: not {amount:g}."
        )
    return amount


def probability(value: Any) -> Any:
    """A probability below 1."""
    if not traced(value) and not 0 <= _checks.number("probability", value) < 1:
        raise ValueError(f"probability must be at least 0 and below 1, not {value}.")
    return value


def _values(name: str, given: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    try:
        values = jnp.asarray(given, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers, one for each objective and constraint: {error}") from None
    if values.shape == shape[:-1] and shape[-1] == 1:
        return values[..., None]
    if values.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, a value per objective and constraint, not {values.shape}.")
    return values


def _costs(given: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if np.shape(given) not in ((), shape):
        raise ValueError(f"cost must be a number or have shape {shape}, not {np.shape(given)}.")
    if not traced(given) and not np.all(np.isfinite(given) & (np.asarray(given) >= 0)):
        raise ValueError(f"cost must be finite and not negative, not {given}.")
    return jnp.broadcast_to(jnp.asarray(given, dtype), shape)


def told(plan: Plan, current: State, query: Any, y: Any, cost: Any) -> tuple[Query, Array, Array]:
    """The arguments of `tell`."""
    if not isinstance(query, Query):
        raise TypeError(f"query must come from ask, not be a {type(query).__name__}. Use observe for other data.")
    dtype, batch = current.budget.dtype, jnp.shape(query.id)
    cost = query.cost if cost is None else _costs(cost, batch, dtype)
    return query, _values("y", y, (*batch, plan.outputs), dtype), cost


def observed(plan: Plan, current: State, x: Any, fidelity: Any, y: Any, cost: Any) -> tuple[Any, Array, Array, Array]:
    """The arguments of `observe`, as a batch. One fidelity vector may stand for all rows."""
    dtype = current.budget.dtype
    batched = np.ndim(next(iter(x.values()), 0)) > 0 if isinstance(x, dict) else jnp.asarray(x).ndim > 1
    designs = plan.encoding.as_design("x", x, dtype, batched)
    count = len(jax.tree.leaves(designs)[0])
    if not traced(designs) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(designs)):
        raise ValueError("x must be finite.")
    shape = (count, plan.outputs) if batched else (plan.outputs,)
    levels = jnp.asarray(fidelity) if traced(fidelity) else np.asarray(fidelity)
    if levels.shape not in (shape, shape[-1:]):
        raise ValueError(f"fidelity must have shape {shape}, one per objective and constraint, not {levels.shape}.")
    if not traced(levels):
        for vector in np.unique(levels.reshape(-1, plan.outputs), axis=0):
            check_fidelity(plan.problem, vector)
    rows = jnp.broadcast_to(jnp.asarray(levels, jnp.int32), (count, plan.outputs))
    return designs, rows, _values("y", y, shape, dtype).reshape(rows.shape), _costs(cost, (count,), dtype)


def stored(before: State, after: State) -> State:
    """Raise, where that is possible, if the state had no room for a row."""
    if not traced(after.refused) and int(after.refused) > int(before.refused):
        raise ValueError(f"Nothing was added. {Status.FULL.message}")
    return after


def evaluated(problem: Problem, query: Query) -> Array:
    """The problem's values at a traced query."""
    assert problem.evaluate is not None
    try:
        values = problem.evaluate(query.x, query.fidelity)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "step and sweep compile evaluate, so it must be written with jax.numpy and without `if` on its arguments. "
            "For any other function use run, or ask and tell."
        ) from error
    return _values("The result of evaluate", values, query.fidelity.shape, query.cost.dtype)


def check_predicate(plan: Plan) -> None:
    """Trace the known predicate once, so that a mistake in it is named before any work is done."""
    if plan.problem.feasible is None:
        return
    try:
        result = jax.eval_shape(plan.admits, jax.ShapeDtypeStruct((1, plan.encoding.dimension), jnp.result_type(float)))
    except _NOT_TRACEABLE as error:
        raise TypeError(
            "feasible is compiled, so it must be written with jax.numpy: use &, | and jnp.where, not `and`, `or` and "
            "`if`. It sees a Choice as an index."
        ) from error
    if getattr(result, "shape", None) != (1,) or result.dtype != bool:
        raise TypeError("feasible must return one boolean. Join several conditions with & or jnp.all.")
