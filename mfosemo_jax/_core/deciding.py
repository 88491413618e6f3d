"""Telling the policies the situation, and taking their decision."""

import jax.numpy as jnp
from jaxtyping import Array

from mfosemo_jax._core import pairs
from mfosemo_jax._core.outlook import Outlook
from mfosemo_jax._core.state import State
from mfosemo_jax.acquisition import expected_hypervolume
from mfosemo_jax.policy import Decision, Situation


def _situation(outlook: Outlook, state: State) -> Situation:
    """Only the fields that some policy reads are compiled."""
    facts, targets, buying = outlook.facts, outlook.targets, outlook.spec.buying
    belief = outlook.told(targets.moments)

    def improvement() -> Array:
        held = outlook.measured.holding(targets.region)
        return expected_hypervolume(belief, outlook.context(targets.points, held)) / (held.total + 1e-12)

    return Situation(
        costs=buying.costs,
        top=buying.top,
        budget=state.budget,
        remaining=state.remaining,
        fidelity=state.rows.fidelity,
        bought=state.rows.bought,
        asked=facts.asked,
        measured=jnp.sum(facts.is_first() & outlook.measured.complete, dtype=jnp.int32),
        correlation=outlook.surrogate.correlation(),
        evidence=pairs.evidence(facts, outlook.surrogate),
        unverified=facts.unverified & facts.in_space[:, None],
        prices=outlook.prices(targets.points).mean(axis=2),
        belief=lambda: belief,
        improvement=improvement,
        saved=None if state.rows.runs is None else state.rows.runs.saved,
        **buying.described(facts),
    )


def decide(outlook: Outlook, state: State) -> Decision:
    """What the chain of policies decides, within what exists and what is left of the budget."""
    situation, exists = _situation(outlook, state), outlook.spec.buying.exists
    decision = Decision(allowed=jnp.asarray(exists), limit=situation.remaining)
    for policy in outlook.method.policy:
        decision = policy(situation, decision)
        if not isinstance(decision, Decision):
            raise TypeError(f"A policy must return a Decision, such as decision.replace(...), not {decision!r:.80}.")
    if jnp.shape(decision.allowed) != exists.shape:
        raise ValueError(f"allowed must have shape {exists.shape}, not {jnp.shape(decision.allowed)}.")
    return decision.replace(allowed=decision.allowed & exists, limit=jnp.minimum(decision.limit, situation.remaining))
