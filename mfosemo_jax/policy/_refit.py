"""When the model is fitted again, and for how long."""

import dataclasses
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfosemo_jax import _checks

Counts = Int[Array, "outputs levels"]


class Refit(Protocol):
    """A schedule of fits."""

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        """The share of a full fit to make now, which is 0 if none is due.

        `told` counts the values at each level, and `fitted` those at the last fit. With `eager`, a user is about to
        read the model.
        """


def _evaluations(counts: Counts) -> Int[Array, ""]:
    return counts.sum(axis=1).max()


@dataclasses.dataclass(frozen=True)
class OnGrowth:
    """Fit whenever the data have grown by a share: at every step early on, when each value matters.

    Attributes:
        growth: The share. Before a user reads the model, any new value is enough.
        warm_effort: The share of a full fit that is made, unless the data have grown by a quarter.
    """

    growth: float = 1 / 12
    warm_effort: float = 0.28

    def __post_init__(self) -> None:
        for name in ("growth", "warm_effort"):
            if _checks.number(name, getattr(self, name)) <= 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}.")

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        now, before = _evaluations(told), _evaluations(fitted)
        due = now - before >= (1 if eager else jnp.maximum(1, jnp.floor(self.growth * before + 1e-3)))
        return jnp.where(due, jnp.where(4 * now > 5 * before, 1.0, self.warm_effort), 0.0)


@dataclasses.dataclass(frozen=True)
class Periodic:
    """A full fit at the start and then after every `period` evaluations, as in the paper."""

    period: int = 5

    def __post_init__(self) -> None:
        _checks.integer("period", self.period, 1)

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        now, before = _evaluations(told), _evaluations(fitted)
        return jnp.where(now >= jnp.where(before == 0, 1, before + self.period), 1.0, 0.0)
