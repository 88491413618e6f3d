"""What a policy is told, and what it decides."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._arrays import where
from mfosemo_jax.acquisition import Belief

Flag = Bool[Array, ""] | bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Situation:
    """The run so far, once the fronts are sampled. Tables of fidelities are padded where an output has fewer.

    Attributes:
        costs: What each output adds to the declared cost at each level. It is traced if the problem's costs are.
        top: Each output's top level.
        coupled: All outputs are bought at one level.
        budget: The whole budget, which may be infinite.
        remaining: What is left of it after the told and pending evaluations.
        fidelity: The levels of each row of the state. A range's levels are its rungs.
        bought: The values that were paid for: told, failed or pending.
        asked: The rows that the optimiser chose, and that are not old data.
        measured: How many designs have every output at its top fidelity, pending ones included.
        correlation: How each level correlates with the top one, by the model.
        unverified: The values that look too good to be true, and have not been tried again.
        unpaired: The rows with every output at its top level whose design has no cheap value.
        prices: The cost model's prices, averaged over the sampled Pareto sets.
        belief: Returns the `Belief` at the points of the sampled Pareto sets. It is computed only if called.
        improvement: Returns the hypervolume that measuring each of those points is expected to add, as a share of
            that of the measured designs.
        decoupled: A query may skip outputs. `fidelity` is −1 where one did.
        unfinished: The last query began to measure a design, and some of its outputs are still missing.
        evidence: The odds that each level follows the top one, against their being unrelated, by the designs that
            have both values and with no model. It is 1 until there are three such pairs.
        saved: The declared cost that each row saved by continuing another, or `None` if no output can be continued.
    """

    costs: NDArray[np.float64]
    top: NDArray[np.int32]
    coupled: bool
    budget: Float[Array, ""]
    remaining: Float[Array, ""]
    fidelity: Int[Array, "n outputs"]
    bought: Bool[Array, "n outputs"]
    asked: Bool[Array, " n"]
    measured: Int[Array, ""]
    correlation: Float[Array, "outputs levels"]
    unverified: Bool[Array, "n outputs"]
    unpaired: Bool[Array, " n"]
    prices: Float[Array, "outputs levels"]
    belief: Callable[[], Belief]
    improvement: Callable[[], Float[Array, " targets"]]
    decoupled: bool = False
    unfinished: Flag = False
    evidence: Float[Array, "outputs levels"] | float = 1.0
    saved: Float[Array, " n"] | None = None

    @property
    def is_top(self) -> NDArray[np.bool_]:
        """Marks each output's top level."""
        return np.arange(self.costs.shape[1])[None] == self.top[:, None]

    @property
    def full_cost(self) -> float:
        """The declared cost of every output at its top level."""
        total = (self.costs * self.is_top.astype(self.costs.dtype)).sum()
        return total if _checks.is_traced(total) else float(total)

    @property
    def counts(self) -> Int[Array, "outputs levels"]:
        """How many values of each output were bought at each level."""
        at_level = self.fidelity[:, :, None] == np.arange(self.costs.shape[1], dtype=np.int32)[None, None]
        return jnp.sum(at_level & self.bought[:, :, None], axis=0, dtype=jnp.int32)

    def cheapest(self, allowed: Bool[Array, "outputs levels"]) -> Float[Array, ""]:
        """The least that a query of allowed levels costs."""
        each = jnp.min(where(allowed, self.costs.astype(self.budget.dtype), jnp.inf), axis=1)
        return each.min() if self.decoupled else each.sum()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Decision:
    """What to buy next. With no flag set, it is the query with the most gain per cost by the acquisition rule.

    A flag that no policy touches stays Python's `False`, and the code behind it is never compiled.

    Attributes:
        allowed: The levels that the query may use.
        limit: The most that it may cost.
        measure: Buy the design that `Method.measurement` values most.
        explore: Buy the design furthest from all others.
        retry: The row whose design is tried again a hair's breadth away, at the lowest allowed levels, or −1.
        stop: Buy nothing, and end the run with `Status.CONVERGED`.
        spacing: Without noise, no value is bought within this share of each input's range of a known one.
        least_gain: When measuring, explore if no design is expected to add this share of the measured hypervolume.
        hedge: When measuring, a design is worth at least this share of what the top fidelity's values alone promise.
        aim: Which front the run is for, so that later policies can judge its progress.
    """

    allowed: Bool[Array, "outputs levels"]
    limit: Float[Array, ""]
    measure: Flag = False
    explore: Flag = False
    retry: Int[Array, ""] | None = None
    stop: Flag = False
    spacing: float = 0.0
    least_gain: float = 0.0
    hedge: float = 0.0
    aim: Literal["predicted", "measured"] = "predicted"

    def replace(self, **fields: Any) -> "Decision":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **fields)


class Policy(Protocol):
    """One link of a chain. It is traced, so it chooses with `jnp.where` and not with `if`."""

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        """Amend what the earlier policies decided."""
