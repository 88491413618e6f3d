"""Queries that need no model: the initial design's point if it can be bought, or else the most remote one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from mfosemo_jax._arrays import either, first, reduced, take, where
from mfosemo_jax._core.outlook import Outlook
from mfosemo_jax._core.start import Plan
from mfosemo_jax._core.state import Choice
from mfosemo_jax._reason import Reason
from mfosemo_jax._status import Status
from mfosemo_jax.pareto import _variation

# Batches of the searches' default size share their code.
_BATCH, _LEAST_BATCHES = 128, 2
_WHY = np.tile(np.array([Reason.DESIGN] + [Reason.EXPLORE] * (_BATCH - 1), np.int32), 2)


def known_at(outlook: Outlook, allowed: Array) -> Array:
    """The rows that the `allowed` fidelities know of. A place is not known just because a lower one was there."""
    facts = outlook.facts
    return facts.bought.any(axis=0) & ~jnp.any(facts.bought & (facts.level < first(allowed, 1)[:, None]), axis=0)


def remoteness(outlook: Outlook, points: Array, known: Array) -> Array:
    """A merit below 1, which grows with the distance from the `known` rows and with the chance of success."""
    distance = jnp.sqrt(jnp.min(where(known[:, None], outlook.facts.squared_distances(points), 1e12), axis=0))
    return distance / (1 + distance) * (0.05 + 0.9 * outlook.failures.success(points))


def fill(outlook: Outlook, plan: Plan, allowed: Array, limit: Array, key: Array, *, wanted: Array) -> Choice:
    """Find a new, feasible and affordable query, at `allowed` fidelities if possible.

    The plan's point comes first if it is due. A finite space is searched to its end before it is called exhausted.
    Nothing is searched unless `wanted`.
    """
    facts, domain, buying, dtype = outlook.facts, outlook.spec.domain, outlook.spec.buying, plan.point.dtype
    uniform = _variation.draws(key, _BATCH, len(plan.point), dtype)[1:, : len(plan.point)]
    known, tiers = known_at(outlook, allowed), jnp.stack([allowed, buying.exists])

    def attempt(carry: tuple[Array, Array, Choice]) -> tuple[Array, Array, Choice]:
        number, most, last = carry
        points, admitted = domain.scattered(uniform, number, facts.recent(len(uniform)))
        points = jnp.concatenate([plan.point[None], points])
        admitted = jnp.concatenate([plan.due & domain.admits(plan.point[None]), admitted])
        novel = facts.novel(points) & admitted[None, None]
        ratio, vectors = jax.vmap(lambda tier: buying.any_of(novel, tier, limit))(tiers)
        merit = where(np.arange(_BATCH) == 0, 1, remoteness(outlook, points, known))[None] + np.array([[2], [0]], dtype)
        merit = where(ratio > 0, merit, -1)
        # Of several points and batches the mildest reason stands: the codes are in that order.
        status = where(admitted, Status.EXHAUSTED.value, last.status)
        status = where(novel.any(axis=(0, 1)), Status.BUDGET_SPENT.value, status)
        status, best = reduced(0, minima=[status], maxima=[merit.max(axis=0)])
        status = where(best >= 0, Status.OK.value, jnp.minimum(status, last.status))
        index, tables = jnp.argmax(merit), (jnp.concatenate([points, points]), vectors.reshape(2 * _BATCH, -1), _WHY)
        kept = last.point, last.fidelity, last.reason
        point, fidelity, reason = either(best > most, tuple(take(table, index) for table in tables), kept)
        return number + 1, jnp.maximum(best, most), Choice(point, fidelity, status, reason)

    def unfinished(carry: tuple[Array, Array, Choice]) -> Array:
        return wanted & (carry[0] < domain.batches(len(uniform))) & ((carry[1] < 0) | (carry[0] < _LEAST_BATCHES))

    nothing = Choice(plan.point, np.zeros(len(allowed), np.int32), np.int32(Status.INFEASIBLE), _WHY[-1])
    start: tuple[Any, Any, Choice] = np.int32(0), np.array(-1, dtype), nothing
    return jax.lax.while_loop(unfinished, attempt, start)[2]
