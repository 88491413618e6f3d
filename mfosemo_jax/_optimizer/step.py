"""One step: update the model, propose a query, evaluate it, and record the result.

The model's part is in `update`, the merit of a query in `scoring`, and the recording in `tell`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from mfosemo_jax import _meshes
from mfosemo_jax._arrays import either, first, reduced, take, where
from mfosemo_jax._optimizer import start, tell
from mfosemo_jax._optimizer.facts import Facts, continuable, continued, saving
from mfosemo_jax._optimizer.method import Method
from mfosemo_jax._optimizer.scoring import (
    INADMISSIBLE,
    NO_GAIN,
    REPEATED,
    UNAFFORDABLE,
    Scored,
    Scorer,
    jitter,
    scorer_of,
)
from mfosemo_jax._optimizer.spec import Spec
from mfosemo_jax._optimizer.state import POOL, UNSTATED, Choice, Info, Query, State, WarmStart, missing
from mfosemo_jax._optimizer.update import Fitted, update
from mfosemo_jax._problem import SKIP
from mfosemo_jax._space.encoding import Held
from mfosemo_jax._status import Reason, Status
from mfosemo_jax.models._transforms import NEARBY

# The values at a query, given a key and the user's arguments. They mean nothing if there is no query.
# For a resumable problem it is also given the `Info` that the query continues, and returns a `tell.Passed` too.
Evaluate = Callable[..., Any]
_TIERS = np.array([UNAFFORDABLE, REPEATED, INADMISSIBLE])  # in the order of their statuses, from `BUDGET_SPENT` on


def step(method: Method, spec: Spec, evaluate: Evaluate, state: State, key: Array, args: Any) -> tuple[State, Info]:
    """Ask, evaluate and tell."""
    noise_key = simulator_key(key)
    state, choice = choose(method, spec, state, key)
    query = _query(spec, state, choice)
    if any(spec.resumable):
        return _resumed(spec, state, query, choice, lambda earlier: evaluate(query, noise_key, args, earlier))
    y = evaluate(query, noise_key, args)
    return tell.append(spec, state, query, choice, y), _info(query, choice, y)


def ask(method: Method, spec: Spec, state: State, key: Array, held: Held) -> tuple[State, Query]:
    """Choose a query, and record it as pending."""
    state, choice = choose(method, spec, state, key, held)
    query = _query(spec, state, choice)
    return tell.append(spec, state, query, choice, None), query


def ask_batch(method: Method, spec: Spec, size: int, state: State, key: Array, held: Held) -> tuple[State, Query]:
    """Each query is chosen with the earlier ones pending."""
    return _meshes.scan(lambda state, key: ask(method, spec, state, key, held), state, jax.random.split(key, size))


def choose(method: Method, spec: Spec, state: State, key: Array, held: Held | None = None) -> tuple[State, Choice]:
    """Take the fit on and search. A query of the initial design, or none at all, leaves both where they were."""
    updated, fitted = (state, None) if method.acquisition is None else update(method, spec, state)
    updated, choice = propose(method, spec, updated, fitted, key, held)
    idle = (choice.reason == Reason.DESIGN.value) | (choice.status >= Status.FULL.value)
    return updated._replace(warm=either(idle, state.warm, updated.warm)), choice


def propose(
    method: Method, spec: Spec, state: State, fitted: Fitted | None, key: Array, held: Held | None
) -> tuple[State, Choice]:
    """The next query of an updated state, in the unit cube, and the state with what the one after it starts from."""
    facts = Facts(spec, state)
    scorer, claims = scorer_of(method, facts, fitted, key)  # the fronts to beat, and the policies' weights
    best, warm = _search(method, scorer, claims, key, held)  # the most gain per cost, and the predicted Pareto set
    gained = best.merit > NO_GAIN / 2
    choice = _explained(scorer, best, gained)
    warm = warm._replace(gain=where(gained | jnp.isnan(best.gain), best.gain, UNSTATED))

    # A second look at a value that is too good, and before that the initial design, need no search.
    if fitted is not None and method.screen is not None:
        choice = either(*_second_look(facts, fitted, held), choice)
    choice = either(*start.planned(method, spec, state, held), choice)
    no_room = state.rows.used[-1] & (choice.status != Status.BUDGET_SPENT.value)
    return state._replace(warm=warm), choice._replace(status=where(no_room, Status.FULL.value, choice.status))


def _search(
    method: Method, scorer: Scorer, claims: Float[Array, "n leaders"], key: Array, held: Held | None
) -> tuple[Scored, WarmStart]:
    """A member is a point followed by the genes of its fidelity vector. The best along each ray is kept too."""
    spec, state = scorer.facts.spec, scorer.facts.state

    @jax.jit
    def score(members: Array, admitted: Array | None = None) -> tuple[Array, Array, Any]:
        points, genes = jnp.split(members, [state.rows.point.shape[1]], axis=1)
        points, admitted = spec.domain.snapped(points, held) if admitted is None else (points, admitted)
        admitted = admitted if held is None else admitted & held.matches(points)
        scored, success, mean = scorer(points, admitted, spec.scheme.decode(genes))
        reach = jnp.full((len(points), POOL + spec.objectives), -jnp.inf, state.budget.dtype)
        if scorer.acquisition is not None:
            counts = (admitted & (success > 0.5) & jnp.isfinite(mean).all(axis=0))[:, None]
            reach = where(counts, scorer.acquisition.predicted_reach(mean), reach)
        return jnp.concatenate([points, genes], axis=1), -scored.merit, _winners(scored, points[:, None], reach)

    def with_genes(points: Array, first: float | None = None) -> Array:
        genes = jitter(state, len(points), spec.scheme.genes)
        return jnp.concatenate([points, genes if first is None else genes.at[:, :1].set(first)], axis=1)

    mates = with_genes(jnp.concatenate([take(state.rows.point, jnp.argmax(claims, axis=0)), state.warm.pool]))
    seeds = with_genes(state.warm.pool)
    if any(spec.resumable) or spec.scheme.kind == "decoupled":  # no mutation would hit a begun design exactly
        begun = continuable(spec, state.rows) if any(spec.resumable) else ~scorer.facts.complete
        points = take(state.rows.point, jnp.argmax(where(begun[:, None], jnp.maximum(claims, -1e9), -jnp.inf), axis=0))
        seeds = jnp.concatenate([seeds, with_genes(points, 1.0), with_genes(points)])

    best, points, reach = _winners(*spec.domain.search(method.search, score, seeds, mates, spec.scheme.levels, key))
    return best, state.warm._replace(pool=points, pooled=reach > -jnp.inf)


def _winners(scored: Scored, points: Float[Array, "c #rays d"], reach: Float[Array, "c rays"]) -> tuple[Any, ...]:
    """The query with the most merit, and the point that reaches furthest along each ray, with that reach."""
    best = jnp.argmax(jnp.concatenate([scored.merit[:, None], reach], axis=1), axis=0)
    furthest = take(points[:, 0], best[1:]) if points.shape[1] == 1 else jax.vmap(take, (1, 0))(points, best[1:])
    return jax.tree.map(lambda leaf: take(leaf, best[0]), scored), furthest, reduced(0, maxima=[reach])[0]


def _explained(scorer: Scorer, best: Scored, gained: Array) -> Choice:
    """The search's winner, with the status and the reason that its merit stands for."""
    fell_back = ~gained & ~best.informative & scorer.informed
    reason = where(best.full & scorer.weights.measuring, Reason.MEASURE.value, Reason.LEARN.value)
    reason = where(gained, reason, where(fell_back, Reason.FALLBACK.value, Reason.EXPLORE.value))
    refusals = jnp.sum(best.merit <= _TIERS.astype(best.merit.dtype), dtype=jnp.int32)
    status = where(refusals > 0, Status.FULL.value + refusals, fell_back.astype(jnp.int32))
    status = where(jnp.logical_and(scorer.weights.stop, scorer.informed), Status.CONVERGED.value, status)
    return Choice(best.point, best.level, status, reason.astype(jnp.int32))


def _second_look(facts: Facts, fitted: Fitted, held: Held | None) -> tuple[Array, Choice]:
    """Whether a value looks too good, and its design a hair's breadth away. An optimum holds there, a mishap seldom."""
    spec, state, unverified = facts.spec, facts.state, fitted.unverified & facts.in_space[:, None]
    unverified = unverified if held is None else unverified & held.matches(state.rows.point)[:, None]
    row = first(unverified.any(axis=1))
    point, level, which = (take(table, row) for table in (state.rows.point, state.rows.fidelity, unverified))
    level = where(which, level, SKIP) if spec.scheme.kind == "decoupled" else level
    if not spec.domain.encoding.is_table:
        near, admitted = spec.domain.snapped(
            (point + where(point < 0.5, 0.5, -0.5) * NEARBY / len(point) ** 0.5)[None], held
        )
        point = where(admitted[0] & (jnp.sum((near[0] - point) ** 2) < NEARBY**2), near[0], point)
    due = which.any() & (spec.scheme.cost(level) <= state.remaining)
    return due, Choice(point, level, np.int32(Status.OK), np.int32(Reason.VERIFY))


def simulator_key(key: Array) -> Array:
    """The simulator's key for a step's."""
    return jax.random.fold_in(key, 2**31 - 1)


def _query(spec: Spec, state: State, choice: Choice) -> Query:
    """A choice in the user's terms."""
    real, dtype = choice.status < Status.FULL.value, choice.point.dtype
    x = jax.tree.map(lambda leaf: leaf[0], spec.domain.encoding.decode(choice.point[None]))
    cost = spec.scheme.cost(choice.fidelity)
    if any(spec.resumable):
        cost = jnp.maximum(cost - saving(spec, state.rows, continued(spec, state, *choice[:2])), 0)
    cost = where(real, cost, 0).astype(dtype)
    return Query(x, spec.ladders.stated(choice.fidelity, dtype), cost, choice.status, where(real, state.next_id, -1))


def _resumed(spec: Spec, state: State, query: Query, choice: Choice, evaluate: Evaluate) -> tuple[State, Info]:
    """The rest of a resumable problem's step. If the query starts afresh, the earlier status is `EXHAUSTED`."""
    rows, row = state.rows, continued(spec, state, *choice[:2])
    status = where(row >= 0, Status.OK.value, Status.EXHAUSTED.value).astype(jnp.int32)
    y, passed = evaluate(Info(query.x, rows.stated[row], state.scale * rows.y[row], rows.cost[row], status))
    state = tell.append(spec, state, query, choice, y)
    if passed is not None:
        state = tell.add_passed(spec, state, query, choice, where(row >= 0, rows.fidelity[row], -1), passed)
    return state, _info(query, choice, y)


def _info(query: Query, choice: Choice, y: Array) -> Info:
    requested = (choice.status < Status.FULL.value) & (choice.fidelity != SKIP)
    status = where(jnp.any(requested & ~jnp.isfinite(y)), Status.FAILED.value, choice.status)
    return Info(query.x, query.fidelity, where(requested, y, missing()), query.cost, status)
