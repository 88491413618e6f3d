"""Making a state: an empty one with its initial design, or one from evaluations that the host has kept."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import NDArray

from mfosemo_jax._optimizer import fitting, units
from mfosemo_jax._optimizer.filling import Proposal
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax._optimizer.state import Evaluations, State, Units, WarmStart
from mfosemo_jax._optimizer.tracing import compiled
from mfosemo_jax._problem import SKIP
from mfosemo_jax._status import Status

POOL = 64
# With a known predicate, the design is the first feasible points among this many.
_SCREENED = 4096


@compiled()
def design_points(setup: Setup, key: Array) -> Float[Array, "initial d"]:
    """The point of each query of the initial design."""
    encoding, number, screened = setup.encoding, setup.schedule[0], setup.problem.feasible is not None
    count = int(number.max()) + 1
    if screened:
        count = 4 * count if encoding.is_table else max(count, _SCREENED)
    drawn = jnp.asarray(setup.method.design.points(key, count, encoding.dimension), float)
    if drawn.shape != (count, encoding.dimension):
        raise ValueError(f"The design's points must have shape {(count, encoding.dimension)}, not {drawn.shape}.")
    points = encoding.nearest_designs(drawn)
    return (points[jnp.argsort(~setup.admits(points), stable=True)] if screened else points)[number]


def lacking(setup: Setup, rows: Evaluations) -> Bool[Any, "initial outputs levels"]:
    """What each of the design's queries is still needed for, given each output's values at each level.

    So data from elsewhere stands in for the design as far as it goes. `rows` may hold NumPy arrays.
    """
    chosen = setup.schedule[1][:, :, None] == np.arange(setup.fidelities.levels)[None, None]
    counts = rows.counts(rows.bought, setup.fidelities.levels)
    if setup.ladders.any:  # any value below the top of a range stands in for one at its cheap end
        counts = counts + (np.arange(counts.shape[1]) == 0)[None] * (counts * setup.ladders.inner).sum(axis=1)[:, None]
    return counts[None] < np.cumsum(chosen, axis=0) * chosen


def unmet(setup: Setup, rows: Evaluations) -> Bool[Any, " initial"]:
    """The design's queries that are still needed."""
    return lacking(setup, rows).any(axis=(1, 2))


def scheduled(setup: Setup, state: State) -> Proposal | None:
    """The initial design's next query for a state of NumPy arrays, if that is new and affordable.

    The problem must have no predicate.
    """
    rows, wanted = state.rows, unmet(setup, state.rows)
    if not wanted.any() or rows.used.all():
        return None
    point, levels = state.design[np.argmax(wanted)], setup.schedule[1][np.argmax(wanted)]
    same = np.all(np.abs(rows.point - point[None]) <= state.tolerance[None], axis=1)
    known = np.any(same[:, None] & rows.bought & (rows.fidelity == levels[None]), axis=0)
    if setup.problem.decoupled:
        known |= ~lacking(setup, rows)[np.argmax(wanted)].any(axis=1)
        levels = np.where(known, np.int32(SKIP), levels)
    if known.all() or setup.fidelities.declared(levels) + rows.cost.sum() > state.budget:
        return None
    return Proposal(point, jnp.asarray(levels), jnp.asarray(np.int32(Status.OK)))


def _blank(setup: Setup, capacity: int, dtype: DTypeLike) -> State:
    """A state in NumPy arrays, without a design or parameters."""
    dimension, table = setup.encoding.dimension, (capacity, setup.outputs)
    rows = Evaluations(
        x=jax.tree.map(lambda leaf: np.zeros((capacity, *leaf.shape), leaf.dtype), setup.example_design()),
        point=np.zeros((capacity, dimension), dtype),
        fidelity=np.zeros(table, np.int32),
        cost=np.zeros(capacity, dtype),
        id=np.zeros(capacity, np.int32),
        **{name: np.zeros(table, dtype) for name in ("y", "remainder", "noise")},
        **{name: np.zeros(capacity, bool) for name in ("used", "told")},
        **{name: np.zeros(table, bool) for name in ("skipped", "suspect", "unverified")},
        setting=np.zeros(table, setup.ladders.dtype(dtype)) if setup.ladders.any else None,
    )
    warm: dict[str, Any] = {
        "fitted": np.zeros(setup.fidelities.costs.shape, np.int32),
        "pool": np.full((POOL, dimension), 0.5, dtype),
        "gain": np.full((), np.nan, dtype),
    }
    fields: dict[str, Any] = {
        "units": units.units_for(setup, np.ones(setup.outputs, dtype), dtype),
        "design": np.zeros((len(setup.schedule[0]), dimension), dtype),
        "tolerance": setup.encoding.tolerance(np.dtype(dtype)).astype(dtype),
        "budget": np.full((), np.inf, dtype),
        "next_id": np.int32(0),
        "refused": np.int32(0),
    }
    return State(rows=rows, warm=WarmStart(warp=None, model=None, **warm), **fields)


@compiled()
def _first_warm_start(setup: Setup) -> WarmStart:
    state = jax.tree.map(jnp.asarray, _blank(setup, len(setup.schedule[0]), jnp.result_type(float)))
    warp, model = fitting.first_parameters(setup, state)
    return state.warm._replace(warp=warp, model=model)


@compiled(1)
def init(setup: Setup, capacity: int, key: Array, budget: ArrayLike) -> State:
    """A state with no evaluations."""
    design = design_points(setup, key)
    state = _blank(setup, capacity, design.dtype)
    return state._replace(warm=_first_warm_start(setup), design=design, budget=jnp.asarray(budget, design.dtype))


def named_arrays(warm: WarmStart) -> dict[str, NDArray[Any]]:
    """A warm start in the form that a study stores."""
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(warm)}


def restore(
    setup: Setup,
    rows: Evaluations,
    arrays: Mapping[str, NDArray[Any]] | None,
    *,
    capacity: int,
    key: Array,
    budget: float,
    next_id: int,
    call: Callable[..., Any],
) -> tuple[State, Units]:
    """A state for float64 `rows` in the user's units, and the float64 units that lead back to them.

    `arrays` are `named_arrays` of an earlier state. They only save time, so ones that do not fit are left unused.
    `key` is the initial design's, and `call(function, setup, ...)` runs a compiled function.
    """
    dtype = jnp.result_type(float)
    # The host keeps designs in float64, so it tells them apart more finely.
    tolerance: Any = setup.encoding.tolerance(np.float64)
    state = _blank(setup, 0, dtype)._replace(warm=call(_first_warm_start, setup), tolerance=tolerance)
    first, warm = named_arrays(state.warm), state.warm
    if arrays is not None and all(name in arrays and arrays[name].shape == like.shape for name, like in first.items()):
        warm = jax.tree.unflatten(
            jax.tree.structure(warm), [arrays[name].astype(like.dtype) for name, like in first.items()]
        )
    scaled, scales = units.stored(setup, rows, dtype)
    fields: dict[str, Any] = {
        "design": call(design_points, setup, key) if unmet(setup, rows).any() else state.design,
        "budget": np.float64(budget),
        "next_id": np.int32(next_id),
    }
    state = state._replace(rows=scaled.padded(capacity, np), units=scales, warm=warm, **fields)
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: np.asarray(a, dtype if a.dtype.kind == "f" else None), state), scales
