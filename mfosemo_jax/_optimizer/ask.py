"""Choosing the next design and its fidelities."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from mfosemo_jax._optimizer import batches, design, filling, fronts, ledger, scoring, surrogate
from mfosemo_jax._optimizer.filling import Choice
from mfosemo_jax._optimizer.plan import Plan, compiled
from mfosemo_jax._optimizer.records import Query
from mfosemo_jax._optimizer.state import Memory, State
from mfosemo_jax._status import Status

_BATCH, _ROUNDS, _ELITES = 128, 2, 4
_FINEST_STEP = 0.01
# An output must go to its top fidelity once its lower ones have taken this many top costs, or this many queries.
_PATIENCE_COST, _PATIENCE_QUERIES = 2.0, 24


def _overdue(plan: Plan, state: State) -> Bool[Array, " outputs"]:
    """The outputs that have stayed below their top fidelity too long. Only that fidelity exposes a wrong model."""
    rows, menu = state.rows, plan.menu
    asked = rows.attempted & (rows.id >= 0)[:, None]
    position = jnp.arange(len(rows.used))[:, None]
    last_top = jnp.max(jnp.where(rows.attempted & (rows.fidelity == menu.top[None]), position, -1), axis=0)
    since = asked & (position > last_top[None])
    share = jnp.asarray(menu.costs / menu.costs[:, -1:], rows.cost.dtype)[jnp.arange(plan.outputs)[None], rows.fidelity]
    overdue = (jnp.sum(since * share, axis=0) > _PATIENCE_COST - 1e-3) | (since.sum(axis=0) >= _PATIENCE_QUERIES)
    return jnp.broadcast_to(overdue.any(), overdue.shape) if menu.coupled else overdue


def _exploring(plan: Plan, state: State, allowed: Bool[Array, "outputs levels"]) -> Bool[Array, ""]:
    """Every 10th to 20th query, the rarer the dearer, fills the space at the lowest fidelities.

    A model that is confidently wrong about a region would otherwise never be sent there.
    """
    if plan.paper:
        return jnp.bool_(False)
    period = round(10 + 10 * plan.menu.costs[:, 0].sum() / plan.problem.full_cost)
    return (state.rows.used.sum() % period == 0) & allowed[:, 0].all()


def _spending(plan: Plan, state: State) -> tuple[Array, Bool[Array, "outputs levels"], Bool[Array, ""]]:
    """The most that the next query may cost, the fidelities it may use, and whether it confirms the front."""
    menu, dtype = plan.menu, state.budget.dtype
    limit = ledger.remaining(state)
    allowed = jnp.asarray(menu.exists)
    if not plan.paper:
        allowed = jnp.where(_overdue(plan, state)[:, None], menu.is_top, allowed)
    if not plan.confirm:
        return limit, allowed, jnp.bool_(False)
    full = plan.problem.full_cost
    reserve = full * jnp.maximum(1, jnp.floor(plan.confirm * state.budget / full + 1e-4))
    spare = limit - jnp.where(jnp.isfinite(reserve), reserve, 0)
    confirming = (spare < menu.cheapest(allowed, dtype)) & (limit >= full)
    return jnp.where(confirming | (limit < full), limit, spare), jnp.where(confirming, menu.is_top, allowed), confirming


def _maximise(
    plan: Plan, score: Callable[..., Any], seeds: Array, key: Array, *, allowed: Array, limit: Array
) -> tuple[Choice, Bool[Array, ""]]:
    """Score candidates, then refine around the best few. Also says whether the result is worth buying."""
    dtype = seeds.dtype
    draws = batches.draws(plan, key, batches.rounds(plan, _BATCH, _ROUNDS), _BATCH, dtype)

    def advance(number: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        *elites, informative = carry
        batch = batches.batch(plan, number, draws[number], seeds, elites[0], _FINEST_STEP)
        gain, varies = score(batch.unit)
        ratio, vectors = plan.menu.best(gain, allowed, limit)
        new = (batch.unit, vectors, jnp.where(batch.admitted, ratio, 0))
        merged = [jnp.concatenate(pair) for pair in zip(elites, new, strict=True)]
        best = jax.lax.top_k(merged[2], _ELITES)[1]
        return *(column[best] for column in merged), informative | varies

    first = (
        seeds[:_ELITES],
        jnp.zeros((_ELITES, plan.outputs), jnp.int32),
        jnp.zeros(_ELITES, dtype),
        jnp.bool_(False),
    )
    unit, vectors, ratio, informative = jax.lax.fori_loop(0, len(draws), advance, first)
    return Choice(unit[0], vectors[0], jnp.int32(Status.OK)), informative & (ratio[0] > 0)


def _prepare(plan: Plan, state: State, keys: Array, wanted: Array | bool) -> tuple[State, Any, fronts.Targets]:
    state = state._replace(memory=surrogate.refit(plan, state, wanted))
    model = surrogate.build(plan, state, searching=True)
    return state, model, fronts.sample(plan, state, model, keys[0], keys[1])


@compiled()
def choose(plan: Plan, state: State, key: Array) -> tuple[Choice, Memory]:
    """The next query in the unit cube, and the memory to keep."""
    rows, menu, keys = state.rows, plan.menu, jax.random.split(key, 4)
    levels = jnp.arange(menu.levels)
    unmet = design.unmet(plan, rows)
    starting, row = unmet.any(), jnp.argmax(unmet)
    modelled = ~starting & jnp.all(rows.finite.sum(axis=0) >= min(2, len(unmet)))
    limit, allowed, confirming = _spending(plan, state)
    allowed = jnp.where(starting, jnp.asarray(plan.design[1])[row][:, None] == levels[None], allowed)
    limit = jnp.where(starting, ledger.remaining(state), limit)
    affordable = menu.cheapest(allowed, limit.dtype) <= limit
    status = jnp.select([~affordable, rows.used.all()], [Status.BUDGET_SPENT.value, Status.FULL.value], Status.OK.value)
    active = status == Status.OK.value

    fitted, model, targets = _prepare(plan, state, keys, modelled & active)
    score = scoring.scorer(plan, fitted, model, targets, confirming)
    best, useful = _maximise(plan, score, targets.pool, keys[2], allowed=allowed, limit=limit)
    trusted = modelled & ~(_exploring(plan, state, allowed) & ~confirming)
    useful &= trusted
    first = (state.design[row], starting)
    filled = filling.fill(plan, state, keys[3], wanted=active & ~useful, first=first, allowed=allowed, limit=limit)
    filled = filled._replace(status=jnp.maximum(filled.status, trusted * Status.FALLBACK.value))

    choice = jax.tree.map(lambda a, b: jnp.where(useful, a, b), best, filled)
    pool = jnp.where(modelled & active, targets.pool, state.memory.pool)
    status = jnp.where(active, choice.status, status).astype(jnp.int32)
    return choice._replace(status=status), fitted.memory._replace(pool=pool)


@compiled()
def ask(plan: Plan, state: State, key: Array) -> tuple[State, Query]:
    """Choose a query and record it as pending."""
    choice, memory = choose(plan, state, key)
    real = choice.status < Status.FULL.value
    x = jax.tree.map(lambda leaf: leaf[0], plan.encoding.decode(choice.unit[None]))
    cost = jnp.where(real, plan.menu.cost(choice.fidelity, state.budget.dtype), 0)
    query = Query(x, choice.fidelity, cost, choice.status, jnp.where(real, state.next_id, -1))
    return ledger.reserve(state._replace(memory=memory), query, choice.unit), query


@compiled(1)
def ask_batch(plan: Plan, size: int, state: State, key: Array) -> tuple[State, Query]:
    """Each query is chosen with the earlier ones pending."""
    return jax.lax.scan(lambda state, key: ask(plan, state, key), state, jax.random.split(key, size))


@compiled()
def score(plan: Plan, state: State, designs: Any, key: Array) -> Float[Array, "n vectors"]:
    """Gain per unit cost, for the sampled fronts that `ask` would use with this key."""
    fitted, model, targets = _prepare(plan, state, jax.random.split(key, 4), True)
    gain, _ = scoring.scorer(plan, fitted, model, targets)(plan.encoding.encode(designs, state.budget.dtype))
    return plan.menu.ratios(gain).T
