"""Policies that guard against a model that is confidently wrong."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from mfosemo_jax import _checks
from mfosemo_jax.policy._decision import Decision, Situation


@dataclasses.dataclass(frozen=True)
class Explore:
    """Now and then, fill the space at the lowest fidelities, unless a design is being measured.

    Attributes:
        period: Every so many queries explore if the lowest fidelities are free, and half as many if they cost as much
            as the top ones.
    """

    period: int = 10

    def __post_init__(self) -> None:
        _checks.integer("period", self.period, 1)

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        period = round(self.period * (1 + situation.costs[:, 0].sum() / situation.full_cost))
        due = (situation.bought.any(axis=1).sum() % period == 0) & decision.allowed[:, 0].all()
        return decision.replace(explore=decision.explore | (due & jnp.logical_not(decision.measure)))


@dataclasses.dataclass(frozen=True)
class Verify:
    """Try a design again, at the same fidelities, if one of its values looks too good to be true.

    A true narrow optimum is then believed, and a solver's mishap stays out of the model.
    """

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        row = jnp.argmax(situation.unverified.any(axis=1)).astype(jnp.int32)
        levels = situation.fidelity[row][:, None] == np.arange(situation.costs.shape[1])[None]
        levels = levels & situation.unverified[row][:, None] if situation.decoupled else levels
        due = situation.unverified.any() & (situation.cheapest(levels) <= situation.remaining)
        return decision.replace(
            retry=jnp.where(due, row, -1 if decision.retry is None else decision.retry),
            allowed=jnp.where(due, levels, decision.allowed),
            limit=jnp.where(due, situation.remaining, decision.limit),
        )


@dataclasses.dataclass(frozen=True)
class Escalate:
    """Send an output to its top fidelity once it has stayed below for too long. Only the top exposes a wrong model.

    Attributes:
        cost: The most that its lower fidelities take in a row, in top costs.
        queries: The most queries that they take in a row.
    """

    cost: float = 2.0
    queries: int = 24

    def __post_init__(self) -> None:
        _checks.number("cost", self.cost)
        _checks.integer("queries", self.queries, 1)

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        fidelity, bought = situation.fidelity, situation.bought
        position = jnp.arange(len(fidelity))[:, None]
        last_top = jnp.max(jnp.where(bought & (fidelity == situation.top[None]), position, -1), axis=0)
        since = bought & situation.asked[:, None] & (position > last_top[None])
        shares = jnp.asarray(situation.costs / situation.costs[:, -1:], situation.budget.dtype)
        spent = jnp.sum(since * shares[np.arange(len(shares))[None], fidelity], axis=0)
        overdue = (spent > self.cost - 1e-3) | (since.sum(axis=0) >= self.queries)
        overdue = overdue.any(keepdims=True) if situation.coupled else overdue
        return decision.replace(allowed=jnp.where(overdue[:, None], situation.is_top, decision.allowed))
