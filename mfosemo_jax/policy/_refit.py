"""When the model is fitted again, and for how long."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfosemo_jax._arrays import clip, where
from mfosemo_jax._part import check, check_tallies, part, tally

Counts = Int[Array, "outputs levels"]

# A fit that is due waits for at most so many evaluations, and every so many turns are thorough ones.
_LONGEST_PERIOD, _THOROUGH_TURNS = 4, 4


class Refit(Protocol):
    """A schedule of fits."""

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        """The share of a full fit to make now, which is 0 if none is due.

        `told` counts the usable values at each level, and `fitted` those at the last fit. With `eager`, a user is
        about to read the model. If this also takes `evaluations`, it is told how many have come back, failures
        included: a number that the seeds of a sweep share.
        """


def _evaluations(counts: Counts) -> Float[Array, ""]:
    return counts.sum(axis=1).max().astype(float)


@part()
class OnGrowth:
    """Fit whenever any fidelity's values have grown by a share: at every step early on, when each value matters.

    Seeds in a batch all pay for a fit that any of them makes. So a fit that is due waits its turn, which comes after
    that same share of all the evaluations, and how thorough it is depends on their number alone.

    Attributes:
        growth: The share. Before a user reads the model, any new value is enough.
        warm_effort: The share of a full fit that is usually made.
        thorough_growth: A longer fit, which also starts afresh, is made whenever the evaluations pass a power of
            this, and at every fourth turn.
        thorough_effort: Its share of a full fit. The first fit is a full one.
    """

    growth: float = 1 / 12
    warm_effort: float = 0.2
    thorough_growth: float = 1.5
    thorough_effort: float = 0.5

    def __post_init__(self) -> None:
        check(self, lambda value: value > 0, "must be above 0", "growth", "warm_effort", "thorough_effort")
        check(self, lambda value: value > 1, "must be above 1", "thorough_growth")

    def __call__(self, told: Counts, fitted: Counts, eager: bool, evaluations: Array | None = None) -> Float[Array, ""]:
        now, before = _evaluations(told), _evaluations(fitted)
        count = now if evaluations is None else evaluations.astype(float)
        period = clip(jnp.floor(self.growth * count + 1e-3), 1, 1 if evaluations is None else _LONGEST_PERIOD)
        # Values that come in bulk may miss a turn, and then they do not wait for the next.
        waiting = where(jax.lax.rem(count, period) == 0, 0, period - 1)
        needed = 1 if eager else jnp.maximum(1, jnp.floor(self.growth * fitted.astype(float) + 1e-3)) + waiting
        powers = jnp.floor(
            jnp.log(jnp.stack([count, count - jnp.minimum(now - before, count)]) + 0.5) / jnp.log(self.thorough_growth)
        )
        thorough = (powers[0] != powers[1]) | (jax.lax.rem(count, _THOROUGH_TURNS * period) == 0)
        effort = where(now > 2 * before, 1.0, where(thorough, self.thorough_effort, self.warm_effort))
        return where(jnp.any(jnp.abs(told - fitted).astype(float) >= needed), effort, 0.0)


@part()
class Periodic:
    """A full fit at the start and then after every `period` evaluations, as in the paper."""

    period: int = tally(5)

    def __post_init__(self) -> None:
        check_tallies(self, period=1)

    def __call__(self, told: Counts, fitted: Counts, eager: bool, evaluations: Array | None = None) -> Float[Array, ""]:
        now, before = _evaluations(told), _evaluations(fitted)
        return where(now >= where(before == 0, 1, before + self.period), 1.0, 0.0)
