"""Policies that guard against a model that is confidently wrong."""

import jax
import jax.numpy as jnp
import numpy as np

from mfosemo_jax import _checks
from mfosemo_jax._arrays import first, take, where
from mfosemo_jax._part import check_tallies, part, tally
from mfosemo_jax.policy._decision import Decision, Situation


@part()
class Explore:
    """Now and then, fill the space at the cheap fidelities, unless a design is being measured.

    Attributes:
        period: Every so many queries explore if the lowest fidelities are free, and half as many if they cost as much
            as the top ones.
    """

    period: int = tally(10)

    def __post_init__(self) -> None:
        check_tallies(self, period=1)

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        period = jnp.round(self.period * (1 + situation.costs[:, 0].sum() / situation.full_cost))
        count = situation.bought.any(axis=1).sum(dtype=situation.budget.dtype)
        lowest_allowed = (decision.allowed & ~(situation.is_top & (situation.top > 0)[:, None])).any(axis=1).all()
        due = (jax.lax.rem(count, period.astype(count.dtype)) == 0) & lowest_allowed
        return decision.replace(explore=decision.explore | (due & jnp.logical_not(decision.measure)))


@part()
class Verify:
    """Try a design again, at the same fidelities, if one of its values looks too good to be true.

    A true narrow optimum is then believed, and a solver's mishap stays out of the model.
    """

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        row = first(situation.unverified.any(axis=1))
        fidelity, unverified = (take(table, row)[:, None] for table in (situation.fidelity, situation.unverified))
        levels = fidelity == np.arange(situation.costs.shape[1], dtype=np.int32)[None]
        levels = levels & unverified if situation.decoupled else levels
        due = unverified.any() & (situation.cheapest(levels) <= situation.remaining)
        return decision.replace(
            retry=where(due, row, -1 if decision.retry is None else decision.retry),
            allowed=where(due, levels, decision.allowed),
            limit=where(due, situation.remaining, decision.limit),
        )


@part()
class Escalate:
    """Send an output to its top fidelity once it has stayed below for too long. Only the top exposes a wrong model.

    Attributes:
        cost: The most that its lower fidelities take in a row, in top costs.
        queries: The most queries that they take in a row.
    """

    cost: float = 2.0
    queries: int = tally(24)

    def __post_init__(self) -> None:
        _checks.traceable("cost", self.cost)
        check_tallies(self, queries=1)

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        fidelity, bought = situation.fidelity, situation.bought
        position = jnp.arange(len(fidelity))[:, None]
        last_top = jnp.max(where(bought & (fidelity == situation.top[None]), position, -1), axis=0)
        since = bought & situation.asked[:, None] & (position > last_top[None])
        shares = jnp.asarray(situation.costs / situation.costs[:, -1:], situation.budget.dtype)
        spent = jnp.sum(where(since, shares[np.arange(len(shares))[None], fidelity], 0), axis=0)
        overdue = (spent > self.cost - 1e-3) | (since.sum(axis=0, dtype=spent.dtype) >= self.queries)
        overdue = overdue.any(keepdims=True) if situation.coupled else overdue
        return decision.replace(allowed=where(overdue[:, None], situation.is_top, decision.allowed))
