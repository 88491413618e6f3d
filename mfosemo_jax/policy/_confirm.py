"""Keeping the end of a budget for measurements."""

import jax.numpy as jnp

from mfosemo_jax._arrays import where
from mfosemo_jax._part import check, part
from mfosemo_jax.policy._decision import Decision, Situation


@part()
class Confirm:
    """Spend the end of a finite budget on measuring the designs that add the most hypervolume.

    Attributes:
        share: The share of the budget, rounded down to whole full evaluations, of which there is at least one.
    """

    share: float

    def __post_init__(self) -> None:
        check(self, lambda share: 0 < share < 1, "is a share of the budget, above 0 and below 1", "share")

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        full, left = situation.full_cost, situation.remaining
        reserve = full * jnp.maximum(1, jnp.floor(jnp.maximum(self.share, 1e-9) * situation.budget / full + 1e-4))
        spare = left - where(jnp.isfinite(reserve) & (self.share > 0), reserve, 0)
        due = (spare < situation.cheapest(decision.allowed)) & (left >= full)
        due |= situation.unfinished & (spare < 0)
        return decision.replace(
            measure=decision.measure | due,
            retry=None if decision.retry is None else where(due, -1, decision.retry),
            allowed=where(due, situation.is_top, decision.allowed),
            limit=where(due | (left < full), left, jnp.minimum(spare, decision.limit)),
        )
