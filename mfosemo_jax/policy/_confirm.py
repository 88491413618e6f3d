"""Keeping the end of a budget for measurements."""

import dataclasses

import jax.numpy as jnp

from mfosemo_jax import _checks
from mfosemo_jax.policy._decision import Decision, Situation


@dataclasses.dataclass(frozen=True)
class Confirm:
    """Spend the end of a finite budget on measuring the designs that add the most hypervolume.

    Attributes:
        share: The share of the budget, rounded down to whole full evaluations, of which there is at least one.
    """

    share: float

    def __post_init__(self) -> None:
        if not 0 < _checks.number("share", self.share) < 1:
            raise ValueError(f"share is a share of the budget, above 0 and below 1, not {self.share}.")

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        full, left = situation.full_cost, situation.remaining
        reserve = full * jnp.maximum(1, jnp.floor(self.share * situation.budget / full + 1e-4))
        spare = left - jnp.where(jnp.isfinite(reserve), reserve, 0)
        due = (spare < situation.cheapest(decision.allowed)) & (left >= full)
        if situation.decoupled:
            due |= situation.unfinished & (spare < 0)
        return decision.replace(
            measure=decision.measure | due,
            retry=None if decision.retry is None else jnp.where(due, -1, decision.retry),
            allowed=jnp.where(due, situation.is_top, decision.allowed),
            limit=jnp.where(due | (left < full), left, jnp.minimum(spare, decision.limit)),
        )
