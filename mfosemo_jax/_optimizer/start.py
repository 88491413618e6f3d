"""A new state, and its initial design."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax import _meshes
from mfosemo_jax._optimizer import update
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.spec import Spec, split, within_reach
from mfosemo_jax._optimizer.state import POOL, UNSTATED, Choice, Correction, Evaluations, Runs, State, WarmStart
from mfosemo_jax._problem import SKIP
from mfosemo_jax._space.encoding import Held
from mfosemo_jax._status import Reason, Status

_COSTLY, _MOST_SPENT = 0.3, 0.4  # as `Method.thrifty` says
_SCREENED, _MOST_SCREENED = 4096, 2**20  # points at once and in all, among which a predicate must admit the design's


def levels(spec: Spec) -> Int[Any, "queries outputs"]:
    """The fidelity vector of each query of the initial design."""
    scheme, scheduled = spec.scheme, spec.schedule[1]
    if not scheme.thrifty:
        return scheduled
    costly = scheme.cost(scheme.lowest) >= _COSTLY * scheme.full_cost
    if scheme.knobs is not None:  # nobody knows yet which knob matters, so the roughest settings take turns
        rank, turn = scheme.roughest().cumsum(axis=1, dtype=np.int32), np.arange(len(scheduled), dtype=np.int32)
        own = (rank[None] <= turn[:, None, None] % rank[None, :, -1:]).sum(axis=2, dtype=np.int32)
        scheduled = scheduled + (own - scheduled).clip(0)
    least = scheme.lowest + costly.astype(np.int32) * (scheme.top - scheme.lowest)
    return scheduled + (least[None] - scheduled).clip(0)


def lacking(spec: Spec, rows: Evaluations) -> Bool[Any, "queries outputs"]:
    """What each of the design's queries is still needed for, given each output's values at its level or above.

    So data from elsewhere stands in for the design as far as it goes. `rows` may hold NumPy arrays.
    """
    scheduled = spec.schedule[1]
    so_far = np.sum((scheduled[None] >= scheduled[:, None]) & np.tri(len(scheduled), dtype=bool)[:, :, None], axis=1)
    have = (rows.requested[None] & (rows.fidelity[None] >= scheduled[:, None])).sum(axis=1, dtype=np.int32)
    return have < so_far.astype(np.int32)


def planned(method: Method, spec: Spec, state: State, held: Held | None = None) -> tuple[Bool[Any, ""], Choice]:
    """Whether the initial design has a query that is new and affordable, and that query.

    The state may hold NumPy arrays, if the problem has no predicate. So the host's first queries need no program.
    """
    rows, scheme, xp = state.rows, spec.scheme, jnp if isinstance(state.budget, jax.Array) else np
    needed = lacking(spec, rows)
    due, number = needed.any(), needed.any(axis=1).argmax()
    level, point = xp.asarray(levels(spec))[number], state.design[number]
    if method.acquisition is None:
        due, point = rows.count < len(state.design), state.design[rows.count % len(state.design)]
    if held is not None:
        moved = point if spec.domain.encoding.is_table else spec.domain.encoding.snap(point[None], xp, held)[0]
        point = xp.where(held.mask.any(), moved, point)
        due &= held.matches(point[None])[0]

    same = (abs(rows.point - point[None]) <= state.tolerance[None]).all(axis=1, keepdims=True)
    known = (same & rows.requested & (rows.fidelity >= level[None])).any(axis=0)
    level = xp.where(known, np.int32(SKIP), level) if scheme.kind == "decoupled" else level
    cost, left = scheme.cost(level), state.remaining
    if scheme.thrifty:  # and a cheap design leaves enough to measure something
        reserve = (level != scheme.top).any().astype(left.dtype) * scheme.full_cost
        left = xp.minimum(left - reserve, _MOST_SPENT * state.budget * (1 + 1e-5) - rows.cost.sum())
    due &= ~known.all() & (cost <= left) & spec.domain.admits(point[None])[0]
    return due, Choice(point, level, np.int32(Status.OK), np.int32(Reason.DESIGN))


def design_points(method: Method, spec: Spec, key: Array) -> Float[Array, "queries d"]:
    """The point of each query of the initial design: with a predicate, the first that it admits."""
    domain, number, inputs = spec.domain, spec.design_numbers, spec.domain.encoding.dimension
    wanted = count = int(number.max()) + 1
    if domain.feasible is not None:
        count = 4 * wanted if domain.encoding.is_table else max(4 * wanted, _SCREENED)

    def drawn(key: Array) -> Array:
        points = jnp.asarray(method.design.points(key, count, inputs), float)
        if points.shape != (count, inputs):
            raise ValueError(f"The design's points must have shape {(count, inputs)}, not {points.shape}.")
        return domain.encoding.nearest_designs(points)

    def screen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        batch, kept, admitted = carry
        points = jnp.concatenate([kept, new := drawn(jax.random.fold_in(key, batch))])
        admitted = jnp.concatenate([admitted, domain.admits(new)])
        order = jnp.argsort(~admitted, stable=True)[:wanted]
        return batch + 1, points[order], admitted[order]

    if domain.feasible is None:
        return drawn(key)[number]
    batches = 1 if domain.encoding.is_table else _MOST_SCREENED // count
    first = jnp.int32(0), jnp.full((wanted, inputs), 0.5, float), jnp.zeros(wanted, bool)
    return _meshes.while_loop(lambda carry: (carry[0] < batches) & ~carry[2].all(), screen, first)[1][number]


def blank(spec: Spec, capacity: int, dtype: DTypeLike) -> State:
    """A state in NumPy arrays, without a design or parameters."""
    encoding, table, pool = spec.domain.encoding, (capacity, spec.outputs), POOL + spec.objectives
    rows = Evaluations(
        x=jax.tree.map(lambda leaf: np.zeros((capacity, *leaf.shape), leaf.dtype), spec.domain.example_design()),
        point=np.zeros((capacity, encoding.dimension), dtype),
        fidelity=np.zeros(table, np.int32),
        cost=np.zeros(capacity, dtype),
        **{name: np.zeros(capacity, np.int32) for name in ("id", "reason")},
        **{name: np.zeros(table, dtype) for name in ("y", "remainder", "noise")},
        **{name: np.zeros(capacity, bool) for name in ("used", "observed")},
        **{name: np.zeros(table, bool) for name in ("skipped", "suspect")},
        setting=np.zeros(table, spec.ladders.dtype(dtype)) if spec.ladders.any else None,
        runs=Runs(*(np.zeros(capacity, kind) for kind in (np.int32, dtype, bool))) if any(spec.resumable) else None,
    )
    pooled = np.full((pool, encoding.dimension), 0.5, dtype), np.zeros(pool, bool)
    return State(
        rows=rows,
        scale=np.ones(spec.outputs, dtype),
        warm=WarmStart((), (), np.int32(0), np.int32(0), *pooled, np.full((), UNSTATED, dtype)),
        correction=Correction(np.zeros(spec.noise.shape, dtype), np.zeros(encoding.feature_count, dtype)),  # type: ignore[arg-type]
        design=np.zeros((len(spec.design_numbers), encoding.dimension), dtype),
        tolerance=encoding.tolerance(np.dtype(dtype)).astype(dtype),
        budget=np.full((), np.inf, dtype),
        next_id=np.int32(0),
        refused=np.int32(0),
    )


@np.errstate(over="ignore")
def in_stored_units(rows: Evaluations, dtype: DTypeLike) -> tuple[Evaluations, NDArray[np.float64]]:
    """The host's float64 evaluations in stored units, and the scale. A penalty, however common, does not set that."""
    scale = np.ones(rows.y.shape[1])
    for output, y in enumerate(np.abs(rows.y).T):
        if len(sizes := np.unique(y[np.isfinite(y) & (y > 0)])):
            scale[output] = 2.0 ** np.floor(np.log2(sizes[(len(sizes) - 1) // 2]))
    y, remainder = split(np.where(np.isfinite(rows.y), np.nan_to_num(rows.y / scale[None]), rows.y), dtype)
    noise = np.where(np.isnan(rows.noise), UNSTATED, rows.noise / scale[None])
    return rows._replace(point=within_reach(rows.point, np), y=y, remainder=remainder, noise=noise), scale


def first_warm_start(method: Method, spec: Spec) -> WarmStart:
    """That of a state without values."""
    state = jax.tree.map(jnp.asarray, blank(spec, 2, jnp.result_type(float)))
    params, optimizer = update.first_fit(method, spec, state)
    return state.warm._replace(params=params, optimizer=optimizer)


def init(method: Method, spec: Spec, capacity: int, key: Array, budget: ArrayLike) -> State:
    """A state with no evaluations."""
    design = design_points(method, spec, key)
    state, budget = blank(spec, capacity, design.dtype), jnp.asarray(budget).astype(design.dtype)
    return state._replace(warm=first_warm_start(method, spec), design=design, budget=budget)
