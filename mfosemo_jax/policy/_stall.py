"""Ending a run that has little left to gain."""

import dataclasses

from mfosemo_jax import _checks
from mfosemo_jax.policy._decision import Decision, Situation
from mfosemo_jax.policy._measure import uncertainty


@dataclasses.dataclass(frozen=True)
class Stall:
    """Stop once more spending is unlikely to add a share of the hypervolume.

    For a measured front, that is when `horizon` further designs would together add less, even if each added as much as
    the most promising one is expected to. For a predicted front, it is when the uncertainty along it, summed over the
    outputs, is a smaller share of its extent.

    Attributes:
        share: The share of hypervolume that is not worth more spending.
        horizon: How many further designs are considered.
        least_values: Each output needs this many top-fidelity values first, since a model of fewer is overconfident.
    """

    share: float = 0.01
    horizon: int = 10
    least_values: int = 5

    def __post_init__(self) -> None:
        if not 0 < _checks.number("share", self.share) < 1:
            raise ValueError(f"share is a share of the hypervolume, above 0 and below 1, not {self.share}.")
        _checks.integer("horizon", self.horizon, 1)
        _checks.integer("least_values", self.least_values, 0)

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        if decision.aim == "measured":
            left = self.horizon * situation.improvement().max()
        else:
            left = uncertainty(situation.belief()).sum()
        known = (situation.counts[situation.is_top].min() >= self.least_values) & ~situation.unverified.any()
        return decision.replace(stop=decision.stop | (known & (left < self.share)))
