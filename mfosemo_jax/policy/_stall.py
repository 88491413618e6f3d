"""Ending a run that has little left to gain."""

from mfosemo_jax._part import check, check_tallies, part, tally
from mfosemo_jax.policy._decision import Decision, Situation
from mfosemo_jax.policy._measure import uncertainty


@part()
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
    horizon: int = tally(10)
    least_values: int = tally(5)

    def __post_init__(self) -> None:
        check(self, lambda share: 0 < share < 1, "is a share of the hypervolume, above 0 and below 1", "share")
        check_tallies(self, horizon=1, least_values=0)

    def __call__(self, situation: Situation, decision: Decision) -> Decision:
        if decision.aim == "measured":
            left = self.horizon * situation.improvement().max()
        else:
            left = uncertainty(situation.belief()).sum()
        known = (
            situation.counts[situation.is_top].min().astype(left.dtype) >= self.least_values
        ) & ~situation.unverified.any()
        return decision.replace(stop=decision.stop | (known & (left < self.share)))
