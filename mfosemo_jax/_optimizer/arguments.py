"""Checks of what users pass to the pure functions. Shapes are always checked, and values when they are not traced."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfosemo_jax import _checks, _limits
from mfosemo_jax._optimizer import tell
from mfosemo_jax._optimizer.setup import Setup, output_table, traced
from mfosemo_jax._optimizer.spec import split
from mfosemo_jax._optimizer.state import UNSTATED, Query, State
from mfosemo_jax._optimizer.tell import Values
from mfosemo_jax._problem import check_fidelity, resuming
from mfosemo_jax._status import Reason, Status
from mfosemo_jax.models import GP


def capacity(setup: Setup, rows: int) -> None:
    """Refuse a capacity that is past the limit, or at which a GP's kernel matrices would not fit in memory."""
    _limits.check("evaluations (capacity)", rows, _limits.CAPACITY)
    if isinstance(model := setup.method.model, GP):
        exact, spec = min(rows, model.exact_rows), setup.spec
        matrices = spec.outputs * spec.scheme.levels + spec.domain.encoding.feature_count
        if matrices * exact**2 > _limits.KERNEL_ENTRIES:
            raise ValueError(
                f"Too many kernel entries: the model would treat {exact:,} evaluations exactly, and for this problem "
                f"the limit is {math.isqrt(_limits.KERNEL_ENTRIES // matrices):,}. The default model, "
                f"models.SparseGP(), holds {_limits.CAPACITY:,}."
            )


def shapes(key: Any, args: Any) -> tuple[Any, Any]:
    """The shapes and types of what `step` passes on to the simulator."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        try:
            found = jax.typeof(leaf)
        except TypeError:
            raise TypeError(
                f"args is compiled, so it must be a pytree of numbers and arrays, and {leaf!r:.80} is neither. "
                "Let evaluate close over anything else."
            ) from None
        return jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type)

    return jax.tree.map(shape, (key, args))


def key(value: Any) -> Array:
    """One random key, typed or raw."""
    dtype, shape = getattr(value, "dtype", None), getattr(value, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape is not None and len(shape) == 1):
        raise TypeError(f"key must be one random key, such as jax.random.key(0), not {value!r}. Use vmap for several.")
    return value


def state(setup: Setup, value: Any) -> State:
    """One state of this problem."""
    if not isinstance(value, State):
        raise TypeError(f"state must come from the optimiser's init, not be a {type(value).__name__}.")
    if value.rows.used.ndim != 1:
        raise ValueError("state is a batch of states. Use jax.vmap, or take one out with jax.tree.map.")
    if (
        value.design.shape[1:] != (setup.spec.domain.encoding.dimension,)
        or value.correction.levels.shape != setup.spec.noise.shape
    ):
        raise ValueError("state belongs to a problem with other inputs, outputs or fidelities.")
    return value


def budget(value: Any, needed: float) -> float:
    """A budget that pays for what is `needed`: one full evaluation, or for a study under way nothing."""
    amount = math.inf if np.ndim(value) == 0 and value == math.inf else _checks.number("budget", value)
    if amount <= 0 or amount < needed * (1 - 1e-9):
        raise ValueError(
            f"budget must be positive and pay for a full evaluation, which costs {needed:g}, not {amount:g}."
        )
    return amount


def scored(setup: Setup, state: State, y: Any, reference: Any) -> tuple[Any, Any]:
    """Other values for a state's rows, and a reference point, each as an array or `None`."""
    spec, dtype, rows = setup.spec, state.budget.dtype, len(state.rows.used)
    if reference is None and not spec.has_reference:
        raise ValueError("The problem has no reference point, so give reference=, the worst values of interest.")
    if reference is not None:
        reference = jnp.asarray(reference if traced(reference) else _checks.vector("reference", reference), dtype)
        if reference.shape != (spec.objectives,):
            raise ValueError(f"reference must have shape ({spec.objectives},), not {reference.shape}.")
    if y is not None and (y := jnp.asarray(y, dtype)).shape not in ((rows, spec.objectives), (rows, spec.outputs)):
        raise ValueError(
            f"y must have a row for each row of history: shape ({rows}, {spec.objectives}), not {y.shape}."
        )
    return y, reference


def reason(value: Any) -> Any:
    """A `Reason` as a number, or `None`."""
    if value is None or traced(value):
        return value
    if np.ndim(value) or value not in list(Reason):
        raise ValueError(f"reason must be one policy.Reason, such as diagnostics(state).reason, not {value!r:.80}.")
    return np.int32(value)


def probability(value: Any) -> Any:
    """A probability below 1."""
    if not traced(value) and not 0 <= _checks.number("probability", value) < 1:
        raise ValueError(f"probability must be at least 0 and below 1, not {value}.")
    return value


def probabilities(value: Any) -> Any:
    """A list of probabilities strictly between 0 and 1."""
    if not traced(value) and not all(0 < each < 1 for each in _checks.vector("probabilities", value)):
        raise ValueError(f"probabilities must lie between 0 and 1, not {value}.")
    return value


def fidelities(setup: Setup, given: Any, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Fidelity vectors as numbers. One vector may stand for all."""
    found = jnp.asarray(given) if traced(given) else np.asarray(given, object)
    if found.shape not in (shape, shape[-1:]):
        raise ValueError(f"fidelity must have shape {shape}, one per objective and constraint, not {found.shape}.")
    if traced(given):
        return jnp.broadcast_to(found.astype(setup.spec.ladders.dtype(dtype)), shape)
    numbers = np.array([check_fidelity(setup.problem, vector) for vector in found.reshape(-1, setup.spec.outputs)])
    return np.broadcast_to(numbers.reshape(found.shape).astype(setup.spec.ladders.dtype(dtype)), shape)


def levels(setup: Setup, given: Any, dtype: np.dtype) -> Any:
    """One fidelity vector to predict at, by default the top one. That also stands in for `SKIP`."""
    top = np.array(setup.problem.top_fidelity, setup.spec.ladders.dtype(dtype))
    found = top if given is None else fidelities(setup, given, top.shape, dtype)
    return (jnp if traced(found) else np).where(setup.spec.ladders.skips(found), top, found)


def _values(y: Any, noise: Any, shape: tuple[int, ...], dtype: np.dtype) -> Values:
    y = output_table("y", y, shape, dtype)
    rounded, remainder = (y, jnp.zeros_like(y)) if traced(y) else split(y, dtype)
    noise = np.full(shape, np.nan) if noise is None else output_table("noise", noise, shape, dtype)
    if not traced(noise) and np.any((noise < 0) | np.isinf(noise)):
        raise ValueError(f"noise holds standard errors, which are finite and not negative, or NaN for none: {noise}.")
    xp: Any = jnp if traced(noise) else np
    return Values(rounded, remainder, xp.where(xp.isnan(noise), UNSTATED, noise).astype(dtype))  # type: ignore[arg-type]


def _costs(given: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if np.shape(given) not in ((), shape):
        raise ValueError(f"cost must be a number or have shape {shape}, not {np.shape(given)}.")
    if not traced(given) and not np.all(np.isfinite(given) & (np.asarray(given) >= 0)):
        raise ValueError(f"cost must be finite and not negative, not {given}.")
    return jnp.broadcast_to(jnp.asarray(given, dtype), shape)


def of_tell(
    setup: Setup, current: State, query: Any, y: Any, cost: Any, noise: Any, fidelity: Any, x: Any
) -> tuple[Query, Values, Array]:
    """The arguments of `tell`."""
    if not isinstance(query, Query):
        raise TypeError(f"query must come from ask, not be a {type(query).__name__}. Use observe for other data.")
    dtype, batch = current.budget.dtype, jnp.shape(query.id)
    if x is not None:
        made = _finite(setup.spec.domain.encoding.as_design("x", x, dtype, batched=bool(batch)))
        if batch and (count := len(jax.tree.leaves(made)[0])) != batch[0]:
            raise ValueError(f"x must have a design for each of the {batch[0]} queries, not {count}.")
        query = query._replace(x=jax.tree.map(lambda new, old: new.reshape(old.shape), made, query.x))
    if fidelity is not None:
        used = jnp.asarray(fidelities(setup, fidelity, (*batch, setup.spec.outputs), dtype))
        query = query._replace(fidelity=used, cost=setup.spec.declared_cost(used))
        if current.rows.runs is not None:
            _check_goes_on(setup, current, query)
            query = query._replace(cost=jnp.full_like(query.cost, UNSTATED))  # the state knows what it has saved
    cost = query.cost if cost is None else _costs(cost, batch, dtype)
    return query, _values(y, noise, (*batch, setup.spec.outputs), dtype), cost


def _finite(designs: Any) -> Any:
    if not traced(designs) and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(designs)):
        raise ValueError("x must be finite.")
    return designs


def _check_goes_on(setup: Setup, current: State, query: Query) -> None:
    if traced((current, query, setup.spec)):
        return
    rows, earlier = jax.device_get((current.rows, tell.earlier(current, query.id)))
    for number, used in zip(earlier.reshape(-1), np.reshape(query.fidelity, (-1, setup.spec.outputs)), strict=True):
        if number >= 0:
            resuming.remaining_cost(setup.problem, used, rows.stated[np.argmax(rows.used & (rows.id == number))])


def of_observe(
    setup: Setup, current: State, x: Any, fidelity: Any, y: Any, cost: Any, noise: Any
) -> tuple[Any, Array, Values, Array]:
    """The arguments of `observe`, as a batch. One fidelity vector may stand for all rows."""
    dtype = current.budget.dtype
    batched = np.ndim(next(iter(x.values()), 0)) > 0 if isinstance(x, dict) else jnp.asarray(x).ndim > 1
    designs = _finite(setup.spec.domain.encoding.as_design("x", x, dtype, batched))
    count = len(jax.tree.leaves(designs)[0])
    shape = (count, setup.spec.outputs) if batched else (setup.spec.outputs,)
    rows = jnp.asarray(fidelities(setup, fidelity, shape, dtype)).reshape(count, setup.spec.outputs)
    values = Values(*(each.reshape(rows.shape) for each in _values(y, noise, shape, dtype)))
    return designs, rows, values, _costs(cost, (count,), dtype)


def stored(before: State, after: State) -> State:
    """Raise, where that is possible, if the state had no room for a row."""
    if not traced(after.refused) and int(after.refused) > int(before.refused):
        raise ValueError(f"Nothing was added. {Status.FULL.message}")
    return after
