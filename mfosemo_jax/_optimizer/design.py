"""The initial design, and the first state."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from numpy.typing import NDArray

from mfosemo_jax._optimizer.plan import Plan, compiled
from mfosemo_jax._optimizer.state import Rows, State, empty_rows, first_memory, frame
from mfosemo_jax._space import Candidates

_BITS = 24  # what float32 holds exactly
# With a known predicate, the design is the first feasible points among 2**12.
_SCREENED_POWER = 12


@functools.cache
def _sobol(dimension: int, power: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc  # slow to import, and needed only here

    return (qmc.Sobol(dimension, scramble=False, bits=_BITS).random_base2(power) * 2**_BITS).astype(np.uint32)


@compiled()
def design_points(plan: Plan, key: Array) -> Float[Array, "initial d"]:
    """Sobol points under a random digital shift, which keeps their balance and works on a traced key."""
    encoding, point, dtype = plan.encoding, plan.design[0], jnp.result_type(float)
    power = _SCREENED_POWER if plan.problem.feasible is not None else int(point.max()).bit_length()
    shift = jax.random.bits(key, (1, encoding.dimension), jnp.uint32) >> (32 - _BITS)
    unit, rows = encoding.snap((_sobol(encoding.dimension, power) ^ shift).astype(dtype) / 2**_BITS), None
    if isinstance(encoding.space, Candidates):
        rows = encoding.nearest_row(unit[: 4 * len(point)])
        unit = encoding.listed(rows, dtype)
    if plan.problem.feasible is not None:
        unit = unit[jnp.argsort(~plan.admits(unit, rows), stable=True)]
    return unit[point]


@compiled(1)
def init(plan: Plan, capacity: int, key: Array, budget: ArrayLike) -> State:
    """A state with no evaluations."""
    design = design_points(plan, key)
    dtype = design.dtype
    fields: tuple[Any, ...] = (
        empty_rows(plan, capacity, dtype),
        jax.tree.map(lambda leaf: leaf.astype(dtype), frame(plan)),
        first_memory(plan, dtype),
        design,
        plan.encoding.tolerance(dtype).astype(dtype),
        jnp.asarray(budget, dtype),
        np.int32(0),
        np.int32(0),
    )
    return State(*fields)


def unmet(plan: Plan, rows: Rows) -> Bool[Any, " initial"]:
    """The design's queries that are still needed, given how many values each output has at each fidelity.

    So data from elsewhere stands in for the design as far as it goes. `rows` may hold NumPy arrays.
    """
    levels = np.arange(plan.menu.levels)[None, None]
    counts = ((rows.fidelity[:, :, None] == levels) & rows.attempted[:, :, None]).sum(axis=0)
    chosen = plan.design[1][:, :, None] == levels
    return (counts[None] < np.cumsum(chosen, axis=0) * chosen).any(axis=(1, 2))
