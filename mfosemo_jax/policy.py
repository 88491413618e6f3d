"""How a budget is spent: the initial design, and then the policies.

A policy chooses no query. It sets the weights by which the gains of cheap and full queries are compared, and may end
the run.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._arrays import where
from mfosemo_jax._part import check, part
from mfosemo_jax._problem.levels import LEAST_COST
from mfosemo_jax._status import Reason
from mfosemo_jax.pareto._archive import lattice

__all__ = [
    "Confirm",
    "Design",
    "Escalate",
    "Lattice",
    "Measure",
    "Policy",
    "Progress",
    "Random",
    "Reason",
    "Sobol",
    "Stall",
    "TopSobol",
    "Weights",
]


_BITS = 24  # what float32 holds exactly
Schedule = tuple[NDArray[np.int32], NDArray[np.int32]]
_ROUNDING = 1e-4


@runtime_checkable
class Design(Protocol):
    """Where the first queries lie, and at which fidelities."""

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        """For each query, the number of its point [queries] and its fidelity vector [queries, outputs]."""

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        """Points of the unit cube, such that the first few are spread well too. Infeasible ones are passed over."""


def _all_at(levels: NDArray[np.int32], count: int) -> Schedule:
    return np.arange(count, dtype=np.int32), np.tile(levels, (count, 1))


@part()
class Lattice:
    """Points of a shifted lattice, at the lowest fidelities. Costly points are worth more once a model places them.

    Attributes:
        count: How many. By default 1.3 inputs + 2, or without a cheap fidelity inputs + 2, but then at most 8.
    """

    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            _checks.integer("count", self.count, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        return _all_at(0 * top, self.count or (math.ceil(1.3 * inputs + 2) if top.any() else min(inputs + 2, 8)))

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return lattice(count, inputs, jax.random.uniform(key, (inputs,)))


@functools.cache
def _sobol(inputs: int, count: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc  # slow to import, and needed only here

    sequence = qmc.Sobol(inputs, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())
    return (sequence[:count] * 2**_BITS).astype(np.uint32)


@part()
class TopSobol(Lattice):
    """Sobol points at the top fidelity, as the baselines have. By default there are 2 (inputs + 1)."""

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        return _all_at(top, self.count or 2 * (inputs + 1))

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        """They are under a random digital shift, which keeps their balance and works on a traced key."""
        shift = jax.random.bits(key, (1, inputs), jnp.uint32) >> (32 - _BITS)
        return (_sobol(inputs, count) ^ shift).astype(float) / 2**_BITS


@part()
class Random(TopSobol):
    """Independent uniform points at the top fidelity."""

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return jax.random.uniform(key, (count, inputs))


@part()
class Sobol:
    """Sobol points, as in the paper: each output gets `lower` at each lower fidelity and `top` at the top one.

    Every query evaluates every output. So while one output works through more fidelities than another has, the queries
    return to the same points, and the other sees no new ones. An output without a cheap fidelity sees them all.
    """

    lower: int = 5
    top: int = 1

    def __post_init__(self) -> None:
        _checks.integer("lower", self.lower, 0)
        _checks.integer("top", self.top, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        each = [[*np.repeat(np.arange(level), self.lower), *[level] * self.top] for level in top]
        fidelity = np.array([[0] * (max(map(len, each)) - len(levels)) + levels for levels in each], np.int32).T
        returns = self.lower * (top.max() - min(top[top > 0], default=0))
        number = [query % self.lower if query < returns else query - returns for query in range(len(fidelity))]
        return np.array(number, np.int32), fidelity

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return TopSobol().points(key, count, inputs)


class Progress(NamedTuple):
    """The run so far. Costs are in full evaluations.

    Attributes:
        budget: The whole budget, which may be infinite.
        remaining: What is left of it after the observed and the pending evaluations.
        measured: How many designs have every output at its top fidelity, pending ones included.
        cheap: What the run's other queries have cost, each counted as at least a twentieth.
        cheapest: The least that a query costs.
        trust: From 0 to 1, as a mean over the outputs. It is 1 if the cheapest level in use correlates with the top one
            by 0.86 or more, and falls with the eighth power of a lower correlation.
        improvement: Given whether the measured front or the predicted one is meant, returns the largest share that
            one more full evaluation is expected to add to its hypervolume. It is computed only if it is called.
    """

    objectives: int
    budget: Float[Array, ""]
    remaining: Float[Array, ""]
    measured: Float[Array, ""]
    cheap: Float[Array, ""]
    cheapest: Float[Array, ""]
    trust: Float[Array, ""]
    improvement: Callable[[ArrayLike], Float[Array, ""]]


class Weights(NamedTuple):
    """How queries are compared. Without any policy, the one with the most gain per cost is taken, as in the paper.

    Attributes:
        urgency: The factor on the gain of a full evaluation.
        room: The most that any other query may cost, in full evaluations.
        least_cost: A gain is divided by at least this cost.
        measuring: Full evaluations are judged against the measured front, and not against the predicted one.
        stop: The run ends with `Status.CONVERGED`.
    """

    urgency: ArrayLike = 1.0
    room: ArrayLike = jnp.inf
    least_cost: ArrayLike = 1e-6
    measuring: ArrayLike = False
    stop: ArrayLike = False


class Policy(Protocol):
    """One link of a chain. It is traced, so it chooses with `jnp.where` and not with `if`."""

    def __call__(self, progress: Progress, weights: Weights) -> Weights:
        """Amend the weights that the earlier policies set."""


@part()
class Escalate:
    """Make a full evaluation now and then, since only the top fidelity exposes a wrong model.

    Attributes:
        allowance: After n of them, the cheap queries may have cost this times (n + 1)^1.5 times `Progress.trust`. So a
            source must keep agreeing with the truth.
    """

    allowance: float = 1.2

    def __post_init__(self) -> None:
        check(self, lambda allowance: allowance > 0, "must be above 0", "allowance")

    def __call__(self, progress: Progress, weights: Weights) -> Weights:
        allowed = self.allowance * (progress.measured + 1) ** 1.5 * progress.trust
        due = (allowed <= progress.cheap) & (progress.remaining >= 1)
        return weights._replace(room=where(due, 0, weights.room), least_cost=LEAST_COST)


@part(kw_only=True)
class Measure(Escalate):
    """Spend for a front of measured designs. It escalates too.

    A full evaluation can wait, so it counts for what the last affordable one will add: with n of them, the next adds
    about n^−(1 + 1/(objectives − 1)) of the front. That ends the cheap queries once they have little to add.

    Attributes:
        share: The largest share of the budget that goes on cheap queries.
        urgency: What the gain of the last full evaluation counts for, against that of a cheap query.
        horizon: A run without a budget always expects to make so many more full evaluations.
    """

    share: float = 0.5
    urgency: float = 3.0
    horizon: float = 6.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check(self, lambda value: value >= 0, "must not be negative", "share", "urgency", "horizon")

    def __call__(self, progress: Progress, weights: Weights) -> Weights:
        finite, measured, cheap = jnp.isfinite(progress.budget), progress.measured, progress.cheap
        left = where(finite, progress.remaining, self.horizon)
        whole, budget = jnp.floor(left + _ROUNDING), where(finite, progress.budget, measured + cheap + left)
        urgency = ((measured + 1) / jnp.maximum(measured + whole, 1)) ** (1 + 1 / max(progress.objectives - 1, 1))
        allowed = budget - jnp.ceil(budget * (1 - self.share) - _ROUNDING) - cheap

        # What is left over after the whole full evaluations is free, and best spent just before the last two of them.
        free = finite & (whole <= 2) & (left - whole + _ROUNDING >= progress.cheapest) & (allowed > -1)
        room = where(free, left - whole, jnp.minimum(allowed, left - 1)) + _ROUNDING
        weights = super().__call__(progress, weights._replace(room=jnp.minimum(weights.room, room), measuring=True))
        return weights._replace(urgency=where(free, 1e-6, self.urgency * urgency) * weights.urgency)


@part()
class Confirm:
    """Spend the end of a finite budget on measuring the designs that add the most hypervolume.

    Attributes:
        share: The share of the budget, rounded down to whole full evaluations, of which there is at least one.
    """

    share: float

    def __post_init__(self) -> None:
        check(self, lambda share: 0 < share < 1, "is a share of the budget, above 0 and below 1", "share")

    def __call__(self, progress: Progress, weights: Weights) -> Weights:
        applies = jnp.isfinite(progress.budget) & (self.share > 0) & (progress.remaining + _ROUNDING >= 1)
        reserve = jnp.maximum(1, jnp.floor(self.share * where(applies, progress.budget, 0) + _ROUNDING))
        room = where(applies, progress.remaining - reserve + _ROUNDING, jnp.inf)
        measuring = weights.measuring | (room < progress.cheapest)
        return weights._replace(room=jnp.minimum(weights.room, room), measuring=measuring)


@part()
class Stall:
    """Stop once more designs would together add little, even if each added as much as the best is expected to.

    Attributes:
        share: The share of hypervolume that is not worth more spending.
        horizon: How many further designs are considered.
        least_values: So many designs must be measured first, since a model of fewer is overconfident.
    """

    share: float = 0.01
    horizon: float = 10
    least_values: float = 5

    def __post_init__(self) -> None:
        check(self, lambda share: 0 < share < 1, "is a share of the hypervolume, above 0 and below 1", "share")
        check(self, lambda value: value >= 0, "must not be negative", "horizon", "least_values")

    def __call__(self, progress: Progress, weights: Weights) -> Weights:
        little = self.horizon * progress.improvement(weights.measuring) < self.share
        return weights._replace(stop=weights.stop | (little & (progress.measured >= self.least_values)))
