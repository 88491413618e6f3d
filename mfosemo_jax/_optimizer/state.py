"""The optimiser's state: a pytree of arrays whose shapes depend only on the setup and the capacity."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from mfosemo_jax import _limits
from mfosemo_jax._optimizer.setup import Setup
from mfosemo_jax.models import GP, SparseGP


class Evaluations(NamedTuple):
    """The evaluations, packed at the front of buffers. The host fills the same record with NumPy arrays.

    Attributes:
        point: The design in the unit cube.
        fidelity: Each output's level, which in a range is the nearest rung, or `SKIP`.
        y: The values, in the units of `Units`.
        remainder: What rounding took from `y`. It keeps the digits of values with a large offset.
        noise: A result's own standard errors, or NaN.
        skipped: Values that a query skipped or old data never measured, or whose design has no point in the cube.
        suspect: Values that the model takes for penalties or mistakes. They count as failures.
        unverified: The suspects that look too good, and that no nearby value has yet confirmed or refuted.
        setting: The fidelity as users state it. `None` without a range, where that is `fidelity`.
    """

    x: Any
    point: Float[Any, "n d"]
    fidelity: Int[Any, "n outputs"]
    y: Float[Any, "n outputs"]
    remainder: Float[Any, "n outputs"]
    noise: Float[Any, "n outputs"]
    cost: Float[Any, " n"]
    id: Int[Any, " n"]
    used: Bool[Any, " n"]
    told: Bool[Any, " n"]
    skipped: Bool[Any, "n outputs"]
    suspect: Bool[Any, "n outputs"]
    unverified: Bool[Any, "n outputs"]
    setting: Any = None

    @property
    def stated(self) -> Any:
        """Each output's level, its value in a range, or `SKIP`."""
        return self.fidelity if self.setting is None else self.setting

    @property
    def bought(self) -> Bool[Any, "n outputs"]:
        """Values that were paid for: pending, finite or failed."""
        return self.used[:, None] & ~self.skipped

    @property
    def finite(self) -> Bool[Any, "n outputs"]:
        """Values that came back as numbers."""
        return self.bought & self.told[:, None] & (abs(self.y) < np.inf)

    @property
    def usable(self) -> Bool[Any, "n outputs"]:
        """Values that the model learns from."""
        return self.finite & ~self.suspect

    @property
    def failed(self) -> Bool[Any, "n outputs"]:
        """Values that came back, and are of no use."""
        return self.bought & self.told[:, None] & ~self.usable

    def counts(self, which: Bool[Any, "n outputs"], levels: int) -> Int[Any, "outputs levels"]:
        """How many of the marked values each output has at each level."""
        at_level = self.fidelity[:, :, None] == np.arange(levels)[None, None]
        return (at_level & which[:, :, None]).sum(axis=0, dtype=np.int32)

    def padded(self, capacity: int, xp: ModuleType = jnp) -> "Evaluations":
        """With unused rows added. Leading axes, as of a batch of seeds, are kept."""
        axis, extra = self.used.ndim - 1, capacity - self.used.shape[-1]
        return jax.tree.map(lambda leaf: xp.pad(leaf, [(0, extra * (i == axis)) for i in range(leaf.ndim)]), self)


class Units(NamedTuple):
    """The user's value is `scale` times the stored one. The problem's own numbers are kept here in stored units.

    The pure functions have a scale of 1. The host picks a power of two, so that float32 holds values of any size.

    Attributes:
        bounds: The least and most value of interest, once an objective's sign makes larger better.
    """

    scale: Float[Any, " outputs"]
    bounds: Float[Any, "2 outputs"]
    bounds_remainder: Float[Any, "2 outputs"]
    noise: Float[Any, "outputs levels"]


class WarmStart(NamedTuple):
    """What one query leaves for the next to start from. None of it depends on the units or the capacity.

    Attributes:
        warp: The warp's parameters, stacked over the outputs.
        model: The model's, likewise.
        fitted: How many values were usable at the last fit.
        pool: Points of the last sampled Pareto sets.
        gain: The score of the last query.
    """

    warp: Any
    model: Any
    fitted: Int[Array, "outputs levels"]
    pool: Float[Array, "pool d"]
    gain: Float[Array, ""]


class State(NamedTuple):
    """Private: use the optimiser's methods to read it."""

    rows: Evaluations
    units: Units
    warm: WarmStart
    design: Float[Array, "initial d"]
    tolerance: Float[Array, " d"]
    budget: Float[Array, ""]
    next_id: Int[Array, ""]
    refused: Int[Array, ""]

    @property
    def remaining(self) -> Float[Array, ""]:
        """The budget left after told and pending costs, plus the rounding error of their sum."""
        return self.budget * (1 + 8 * jnp.finfo(self.budget.dtype).eps) - jnp.sum(self.rows.cost)

    def recent(self, count: int) -> Float[Array, "count d"]:
        """The latest points evaluated or asked for, repeated if there are too few."""
        used = jnp.maximum(jnp.sum(self.rows.used), 1)
        return jnp.nan_to_num(self.rows.point[used - 1 - jnp.arange(count) % used])


def check_capacity(setup: Setup, capacity: int) -> None:
    """Refuse a capacity that is past the limit, or at which a GP's kernel matrices would not fit in memory."""
    _limits.check("evaluations (capacity)", capacity, _limits.CAPACITY)
    if isinstance(model := setup.method.model, GP):
        exact = min(capacity, model.inducing) if isinstance(model, SparseGP) else capacity
        matrices = setup.outputs * setup.fidelities.levels + setup.encoding.feature_count
        if matrices * exact**2 > _limits.KERNEL_ENTRIES:
            raise ValueError(
                f"Too many kernel entries: the model would treat {exact:,} evaluations exactly, and for this problem "
                f"the limit is {math.isqrt(_limits.KERNEL_ENTRIES // matrices):,}. The default model, "
                f"models.SparseGP(), holds {_limits.CAPACITY:,}."
            )
