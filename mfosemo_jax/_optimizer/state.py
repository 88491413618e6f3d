"""The optimiser's state: a pytree of arrays whose shapes depend only on the plan and the capacity."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import DTypeLike

from mfosemo_jax import _limits
from mfosemo_jax._gp.hyperprior import hyperprior
from mfosemo_jax._optimizer.plan import Plan

POOL = 64


class Rows(NamedTuple):
    """The evaluations, packed at the front of buffers. `skipped` marks values that old data never measured."""

    x: Any
    unit: Float[Array, "n d"]
    fidelity: Int[Array, "n outputs"]
    y: Float[Array, "n outputs"]
    cost: Float[Array, " n"]
    id: Int[Array, " n"]
    used: Bool[Array, " n"]
    told: Bool[Array, " n"]
    skipped: Bool[Array, "n outputs"]

    @property
    def attempted(self) -> Bool[Array, "n outputs"]:
        """Values that were paid for: pending, finite or failed."""
        return (self.used & (abs(self.unit) < np.inf).all(axis=1))[:, None] & ~self.skipped

    @property
    def finite(self) -> Bool[Array, "n outputs"]:
        """Values that the model can use."""
        return self.attempted & self.told[:, None] & jnp.isfinite(self.y)

    @property
    def failed(self) -> Bool[Array, "n outputs"]:
        """Values that came back as NaN or infinity."""
        return self.attempted & self.told[:, None] & ~jnp.isfinite(self.y)


class Frame(NamedTuple):
    """The units of the stored values: the user's value is origin + scale × stored.

    The pure functions store values as they are. The host functions move them near 0 in float64 first, so that float32
    holds their differences. The problem's own numbers are kept here in stored units too.
    """

    origin: Float[Array, "outputs levels"]
    scale: Float[Array, " outputs"]
    reference: Float[Array, " objectives"]
    lower: Float[Array, " constraints"]
    upper: Float[Array, " constraints"]
    noise: Float[Array, " outputs"]


class Memory(NamedTuple):
    """What one query leaves for the next to start from. None of it depends on the frame."""

    parameters: Float[Array, "outputs levels+2 p"]
    ratio: Float[Array, "outputs levels"]
    fitted_rows: Int[Array, ""]
    pool: Float[Array, "pool d"]


class State(NamedTuple):
    """Private: use the optimiser's methods to read it."""

    rows: Rows
    frame: Frame
    memory: Memory
    design: Float[Array, "initial d"]
    tolerance: Float[Array, " d"]
    budget: Float[Array, ""]
    next_id: Int[Array, ""]
    refused: Int[Array, ""]


def check_capacity(plan: Plan, capacity: int) -> None:
    """Refuse a capacity whose kernel matrices would not fit in memory."""
    _limits.check("evaluations (capacity)", capacity, _limits.CAPACITY)
    matrices = plan.outputs * plan.menu.levels + plan.encoding.feature_count
    _limits.check(
        "kernel entries, (outputs × fidelities + features) × capacity²", matrices * capacity**2, _limits.KERNEL_ENTRIES
    )


def frame(plan: Plan, origin: np.ndarray | None = None, scale: np.ndarray | None = None) -> Frame:
    """A frame in float64; by default the user's own."""
    problem, count = plan.problem, plan.objectives
    origin = np.zeros(plan.menu.costs.shape) if origin is None else origin
    scale = np.ones(plan.outputs) if scale is None else scale
    top = origin[plan.menu.is_top]
    lower = [-np.inf if item.lower is None else item.lower for item in problem.constraints]
    upper = [np.inf if item.upper is None else item.upper for item in problem.constraints]
    fields: tuple[Any, ...] = (
        origin,
        scale,
        (np.array(problem.reference or [0.0] * count) - top[:count]) / scale[:count],
        (np.array(lower) - top[count:]) / scale[count:],
        (np.array(upper) - top[count:]) / scale[count:],
        np.array([output.noise if isinstance(output.noise, float) else 0.0 for output in problem.outputs]) / scale,
    )
    return Frame(*fields)


def first_memory(plan: Plan, dtype: DTypeLike) -> Memory:
    """The memory before any fit, in NumPy arrays."""
    mean = hyperprior(plan.menu.levels, plan.encoding.feature_count).mode
    fields: tuple[Any, ...] = (
        np.tile(mean, (plan.outputs, 1, 1)).astype(dtype),
        np.ones(plan.menu.costs.shape, dtype),
        np.zeros((), np.int32),
        np.full((POOL, plan.encoding.dimension), 0.5, dtype),
    )
    return Memory(*fields)


def empty_rows(plan: Plan, capacity: int, dtype: DTypeLike) -> Rows:
    """Unused rows, in NumPy arrays."""
    unit = np.zeros((capacity, plan.encoding.dimension), dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        example = plan.encoding.decode(unit[:1], np)
    fields: tuple[Any, ...] = (
        jax.tree.map(lambda leaf: np.zeros((capacity, *leaf.shape[1:]), leaf.dtype), example),
        unit,
        np.zeros((capacity, plan.outputs), np.int32),
        np.zeros((capacity, plan.outputs), dtype),
        np.zeros(capacity, dtype),
        np.zeros(capacity, np.int32),
        np.zeros(capacity, bool),
        np.zeros(capacity, bool),
        np.zeros((capacity, plan.outputs), bool),
    )
    return Rows(*fields)


def padded(rows: Rows, capacity: int, xp: ModuleType = jnp) -> Rows:
    """Add unused rows. Leading axes, as of a batch of seeds, are kept."""
    axis, extra = rows.used.ndim - 1, capacity - rows.used.shape[-1]
    return jax.tree.map(lambda leaf: xp.pad(leaf, [(0, extra * (i == axis)) for i in range(leaf.ndim)]), rows)
