"""The optimiser's records, which are all pytrees: its private state, and what it hands to users in their own units.

The shapes of a state depend only on the spec, the method and the capacity.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from mfosemo_jax._status import Reason

# A state holds no NaN but a simulator's own, so that `jax.debug_nans` finds only those. This stands in for it.
UNSTATED = -1.0
POOL = 16  # the rays along which the search keeps the predicted Pareto set, besides each objective's own


class Runs(NamedTuple):
    """How the rows of a resumable problem continue each other.

    Attributes:
        earlier: The id of the row that this one continues, or −1.
        saved: The declared cost that this has saved it.
        open: It has a checkpoint, which no row continues yet.
    """

    earlier: Int[Any, " n"]
    saved: Float[Any, " n"]
    open: Bool[Any, " n"]


class Evaluations(NamedTuple):
    """The evaluations, packed at the front of buffers. The host fills the same record with NumPy arrays.

    Attributes:
        point: The design in the unit cube.
        fidelity: Each output's level, which in a range is the nearest rung, or `SKIP`.
        y: The values, divided by the state's scale. They are 0 where there is none yet, or none was asked for.
        remainder: What rounding took from `y`. It keeps the digits of values with a large offset.
        noise: A result's own standard errors, or `UNSTATED`.
        reason: The `Reason` for which the row was evaluated.
        observed: The result has come back. A row that is `used` and not this is pending.
        skipped: Values that a query skipped or old data never measured, or whose design has no point in the cube.
        suspect: Values that the screen takes for penalties or mistakes. They count as failures.
        setting: The fidelity as users state it. `None` without a range, where that is `fidelity`.
        runs: `None` unless the problem is resumable.
    """

    x: Any
    point: Float[Any, "n d"]
    fidelity: Int[Any, "n outputs"]
    y: Float[Any, "n outputs"]
    remainder: Float[Any, "n outputs"]
    noise: Float[Any, "n outputs"]
    cost: Float[Any, " n"]
    id: Int[Any, " n"]
    reason: Int[Any, " n"]
    used: Bool[Any, " n"]
    observed: Bool[Any, " n"]
    skipped: Bool[Any, "n outputs"]
    suspect: Bool[Any, "n outputs"]
    setting: Any = None
    runs: Any = None

    @property
    def stated(self) -> Any:
        """Each output's level, its value in a range, or `SKIP`."""
        return self.fidelity if self.setting is None else self.setting

    @property
    def count(self) -> Int[Any, ""]:
        """How many rows are in use."""
        return self.used.sum(dtype=np.int32)

    @property
    def evaluated(self) -> Bool[Any, " n"]:
        """The rows in use, but for the values that another row passed on its way."""
        return self.used if self.runs is None else self.used & (self.reason != Reason.PASSED.value)

    @property
    def requested(self) -> Bool[Any, "n outputs"]:
        """Values that were paid for: pending, finite or failed."""
        return self.used[:, None] & ~self.skipped

    @property
    def finite(self) -> Bool[Any, "n outputs"]:
        """Values that came back as numbers."""
        return self.observed[:, None] & ~self.skipped & (abs(self.y) < np.inf)

    @property
    def usable(self) -> Bool[Any, "n outputs"]:
        """Values that the model learns from."""
        return self.finite & ~self.suspect

    def padded(self, capacity: int, xp: ModuleType = jnp) -> "Evaluations":
        """With unused rows added. Leading axes, as of a batch of seeds, are kept."""
        axis, extra = self.used.ndim - 1, capacity - self.used.shape[-1]
        return jax.tree.map(lambda leaf: xp.pad(leaf, [(0, extra * (i == axis)) for i in range(leaf.ndim)]), self)


class Choice(NamedTuple):
    """A point of the cube and a vector of levels to evaluate, unless `status` says that there is none."""

    point: Float[Any, " d"]
    fidelity: Int[Any, " outputs"]
    status: Int[Any, ""]
    reason: Int[Any, ""]


class WarmStart(NamedTuple):
    """What one query leaves for the next to start from. None of it depends on the units or the capacity.

    Attributes:
        params: Those of the warps and the models, stacked over the outputs.
        optimizer: The state of their fit, likewise.
        fitted: How many values there were at the last fit, besides the initial design's.
        settled: How many there were in all when `Optimizer.fit` last made a full one.
        pool: The predicted Pareto set, of which the `pooled` points count.
        gain: The gain per cost of the last query, or `UNSTATED`.
    """

    params: Any
    optimizer: Any
    fitted: Int[Any, ""]
    settled: Int[Any, ""]
    pool: Float[Any, "pool d"]
    pooled: Bool[Any, " pool"]
    gain: Float[Any, ""]


class Correction(NamedTuple):
    """The logarithm of a cost over the declared one: a term for each output and level, and a slope in each feature."""

    levels: Float[Array, "outputs levels"]
    slopes: Float[Array, " features"]


class State(NamedTuple):
    """Private: use the optimiser's methods to read it.

    Attributes:
        scale: The user's value is this times the stored one. The pure functions have a scale of 1. The host picks a
            power of two, so that float32 holds values of any size.
        correction: What the observed costs say of the declared ones.
        design: The point of each query of the initial design, or of all the queries of one that never ends.
        tolerance: How close two points must be in each input to be one design.
    """

    rows: Evaluations
    scale: Float[Any, " outputs"]
    warm: WarmStart
    correction: Correction
    design: Float[Any, "points d"]
    tolerance: Float[Any, " d"]
    budget: Float[Any, ""]
    next_id: Int[Any, ""]
    refused: Int[Any, ""]

    @property
    def remaining(self) -> Float[Array, ""]:
        """The budget left after observed and pending costs, plus the rounding error of their sum."""
        return self.budget * (1 + 8 * float(jnp.finfo(self.budget.dtype).eps)) - self.rows.cost.sum()


def missing() -> float:
    """What stands for a value that there is none of: NaN, but infinity while `jax.debug_nans` would stop at that."""
    return math.inf if jax.debug_nans.value else math.nan


class Query(NamedTuple):
    """An evaluation to run. There is none if `status >= Status.FULL`; telling such a query changes nothing.

    Each output's `fidelity` is a level's index, a value of its range, or `SKIP`. A real range makes them all floats.
    """

    x: Any
    fidelity: Real[Array, " outputs"]
    cost: Float[Array, ""]
    status: Int[Array, ""]
    id: Int[Array, ""]


class Info(NamedTuple):
    """What a step evaluated. If `status >= Status.FULL` it evaluated nothing: `y` is NaN and `cost` is 0."""

    x: Any
    fidelity: Real[Array, " outputs"]
    y: Float[Array, " outputs"]
    cost: Float[Array, ""]
    status: Int[Array, ""]


class Prediction(NamedTuple):
    """The posterior of each output, without observation noise.

    Under a warp it is skewed. `mean` is then its median, and `std` is half the distance between its quantiles at 16%
    and 84%. Without a warp these are its mean and standard deviation.
    """

    mean: Float[Array, "n outputs"]
    std: Float[Array, "n outputs"]


class Front(NamedTuple):
    """A Pareto set, best first in the first objective. Only the rows marked `valid` count, and they come first.

    Attributes:
        measured: The design was evaluated with every output at its top fidelity. Other rows are only predicted.
        feasibility: The probability that the design meets every black-box constraint, and that its evaluation succeeds.
        reference: The problem's reference point, or the inferred one.
    """

    x: Any
    mean: Float[Array, "n objectives"]
    std: Float[Array, "n objectives"]
    valid: Bool[Array, " n"]
    measured: Bool[Array, " n"]
    feasibility: Float[Array, " n"]
    reference: Float[Array, " objectives"]


class Diagnostics(NamedTuple):
    """What a state has learned.

    Attributes:
        params: The model's fitted parameters, with a first axis of outputs.
        warp: Each output's warp, likewise, with its `power` and its `offset`.
        loss: For each output, what the model's fit minimises, on the present data.
        gain: The last query's gain per cost. It is NaN if that query came from the initial design or filled the space.
        reason: The `policy.Reason` for which the last query was made.
        suspect: The values of `History` that are taken for penalties or mistakes, and left out of the model.
    """

    params: Any
    warp: Any
    loss: Float[Array, " outputs"]
    gain: Float[Array, ""]
    suspect: Bool[Array, "n outputs"]
    reason: Int[Array, ""]


class History(NamedTuple):
    """Evaluations in the order they were asked for or observed. `valid` marks the rows that are not pending."""

    x: Any
    fidelity: Real[Array, "n outputs"]
    y: Float[Array, "n outputs"]
    cost: Float[Array, " n"]
    valid: Bool[Array, " n"]
