"""A new state, and its initial design."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from mfosemo_jax import _checks
from mfosemo_jax._core import units
from mfosemo_jax._core.method import Method
from mfosemo_jax._core.spec import Spec
from mfosemo_jax._core.state import NO_GAIN, Evaluations, Runs, State, WarmStart
from mfosemo_jax._problem.rough import outdone

_POOL = 64
# With a known predicate, the design is the first feasible points among this many.
_SCREENED = 4096


class Plan(NamedTuple):
    """The initial design's next query, if one is `due`. The model takes over once it is done and has values."""

    due: Bool[Any, ""]
    point: Float[Any, " d"]
    allowed: Bool[Any, "outputs levels"]
    modelled: Bool[Any, ""]


def lacking(spec: Spec, rows: Evaluations) -> Bool[Any, "initial outputs levels"]:
    """What each of the design's queries is still needed for, given each output's values at each level.

    So data from elsewhere stands in for the design as far as it goes. `rows` may hold NumPy arrays.
    """
    chosen, counts = _chosen(spec), rows.counts(rows.bought, spec.buying.levels)
    if spec.ladders.any or spec.passes_over:  # the values of these levels stand in for those of the lowest
        inner = spec.ladders.inner | (_starting(spec) & (np.arange(spec.buying.levels) > 0)[None])
        pooled = (counts * inner.astype(np.int32)).sum(axis=1, keepdims=True, dtype=np.int32)
        counts, chosen = counts + pooled * np.eye(1, counts.shape[1], dtype=np.int32), chosen & ~inner[None]
    return (counts[None] < np.cumsum(_chosen(spec), axis=0, dtype=np.int32)) & chosen


def _chosen(spec: Spec) -> Bool[Any, "initial outputs levels"]:
    return spec.schedule[1][:, :, None] == np.arange(spec.buying.levels)[None, None]


def _starting(spec: Spec) -> Bool[Any, "outputs levels"]:
    """The levels that the design passes over, and the one above them, at which it starts."""
    passed = outdone(spec.buying.costs).sum(axis=1, keepdims=True, dtype=np.int32) if spec.passes_over else 0
    return np.indices(spec.buying.exists.shape, np.int32)[1] <= passed


def _raised(spec: Spec, chosen: Any) -> Bool[Any, "initial outputs levels"]:
    starting, passed = _starting(spec)[None], outdone(spec.buying.costs)[None]
    return (chosen | (starting & (chosen & starting).any(axis=2, keepdims=True))) & ~passed


def design_cost(spec: Spec) -> Float[Any, ""]:
    """What a design that `passes_over` levels costs from the start."""
    chosen, costs = _chosen(spec), spec.buying.costs
    is_made = (chosen & ~(_starting(spec) & (np.arange(spec.buying.levels) > 0)[None])[None]).any(axis=(1, 2))
    return ((_raised(spec, chosen) & is_made[:, None, None]).astype(costs.dtype) * costs[None]).sum()


def plan(spec: Spec, state: State) -> Plan:
    """Where the initial design stands. The state may hold NumPy arrays, and then the plan does too."""
    needed = lacking(spec, state.rows)
    unmet, xp = needed.any(axis=(1, 2)), jnp if isinstance(needed, jax.Array) else np
    number, enough = unmet.argmax(), (state.rows.finite.sum(axis=0) >= min(2, len(unmet))).all()
    allowed = xp.asarray(spec.buying.still_wanted(_chosen(spec), needed))
    if spec.endless:
        point = state.design[state.rows.count % len(state.design)]
        return Plan(xp.asarray(True), point, _chosen(spec)[-1], xp.asarray(False))
    if spec.passes_over:
        allowed = xp.where(state.budget >= 2 * design_cost(spec), _raised(spec, allowed), allowed)
    return Plan(unmet.any(), state.design[number], allowed[number], ~unmet.any() & enough)


def needs_model(spec: Spec, state: State) -> Bool[Array, ""]:
    """Whether there will be a query, and the model will choose it."""
    return (
        plan(spec, state).modelled
        & (state.remaining >= spec.buying.cheapest(spec.buying.exists))
        & ~state.rows.used[-1]
    )


def design_points(method: Method, spec: Spec, key: Array) -> Float[Array, "initial d"]:
    """The point of each query of the initial design."""
    encoding, number, screened = spec.domain.encoding, spec.design_numbers, spec.domain.feasible is not None
    count = int(number.max()) + 1
    if screened:
        count = 4 * count if encoding.is_table or spec.endless else max(count, _SCREENED)
    drawn = jnp.asarray(method.design.points(key, count, encoding.dimension), float)
    if drawn.shape != (count, encoding.dimension):
        raise ValueError(f"The design's points must have shape {(count, encoding.dimension)}, not {drawn.shape}.")
    if spec.hints is not None and not spec.endless:
        first = min(len(spec.hints.starts), (int(number.max()) + 2) // 2)
        drawn = drawn.at[:first].set(jnp.where(spec.hints.known[:first], spec.hints.starts[:first], drawn[:first]))
    points = encoding.nearest_designs(drawn)
    return (points[jnp.argsort(~spec.domain.admits(points), stable=True)] if screened else points)[number]


def blank(spec: Spec, capacity: int, dtype: DTypeLike) -> State:
    """A state in NumPy arrays, without a design or parameters."""
    encoding, table = spec.domain.encoding, (capacity, spec.outputs)
    rows = Evaluations(
        x=jax.tree.map(lambda leaf: np.zeros((capacity, *leaf.shape), leaf.dtype), spec.domain.example_design()),
        point=np.zeros((capacity, encoding.dimension), dtype),
        fidelity=np.zeros(table, np.int32),
        cost=np.zeros(capacity, dtype),
        **{name: np.zeros(capacity, np.int32) for name in ("id", "reason")},
        **{name: np.zeros(table, dtype) for name in ("y", "remainder", "noise")},
        **{name: np.zeros(capacity, bool) for name in ("used", "told")},
        **{name: np.zeros(table, bool) for name in ("skipped", "suspect", "unverified")},
        setting=np.zeros(table, spec.ladders.dtype(dtype)) if spec.ladders.any else None,
        runs=Runs(*(np.zeros(capacity, kind) for kind in (np.int32, dtype, bool))) if any(spec.resumable) else None,
    )
    warm: dict[str, Any] = {
        "fitted": np.zeros(spec.buying.exists.shape, np.int32),
        "pool": np.full((_POOL, encoding.dimension), 0.5, dtype),
        "gain": np.full((), NO_GAIN, dtype),
    }
    fields: dict[str, Any] = {
        "scale": np.ones(spec.outputs, dtype),
        "design": np.zeros((len(spec.design_numbers), encoding.dimension), dtype),
        "tolerance": encoding.tolerance(np.dtype(dtype)).astype(dtype),
        "budget": np.full((), np.inf, dtype),
        "next_id": np.int32(0),
        "refused": np.int32(0),
    }
    return State(rows=rows, warm=WarmStart(warp=None, model=None, **warm), **fields)


def first_warm_start(method: Method, spec: Spec) -> WarmStart:
    """The parameters of the warps and of the models before any fit, each stacked over the outputs."""
    dtype = jnp.result_type(float)
    state = jax.tree.map(jnp.asarray, blank(spec, len(spec.queries), dtype))
    data = units.model_data(spec, state, state.rows.usable)
    one = jax.tree.map(lambda leaf: leaf if leaf is data.x else jnp.asarray(leaf)[0], data.tree)
    limits = spec.limits.T if _checks.is_traced(spec.limits) else spec.limits.T.tolist()
    warps = [method.warp.init(one, setting, tuple(bounds)) for setting, bounds in zip(spec.warps, limits, strict=True)]
    models = data.map(lambda data: method.model.init(data.replace(standardized=True)))
    params = jax.tree.map(lambda *leaves: jnp.stack(leaves), *warps), models
    warp, model = jax.tree.map(lambda leaf: leaf.astype(dtype if leaf.dtype.kind == "f" else leaf.dtype), params)
    return state.warm._replace(warp=warp, model=model)


def init(method: Method, spec: Spec, capacity: int, key: Array, budget: ArrayLike) -> State:
    """A state with no evaluations."""
    design = design_points(method, spec, key)
    state, budget = blank(spec, capacity, design.dtype), jnp.asarray(budget).astype(design.dtype)
    return state._replace(warm=first_warm_start(method, spec), design=design, budget=budget)
