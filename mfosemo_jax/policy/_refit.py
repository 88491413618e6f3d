"""When the model is fitted again, and for how long."""

import dataclasses
import math
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from mfosemo_jax import _checks

Counts = Int[Array, "outputs levels"]


class Refit(Protocol):
    """A schedule of fits."""

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        """The share of a full fit to make now, which is 0 if none is due.

        `told` counts the usable values at each level, and `fitted` those at the last fit. With `eager`, a user is
        about to read the model.
        """


def _evaluations(counts: Counts) -> Int[Array, ""]:
    return counts.sum(axis=1).max()


@dataclasses.dataclass(frozen=True)
class OnGrowth:
    """Fit whenever any fidelity's values have grown by a share: at every step early on, when each value matters.

    Attributes:
        growth: The share. Before a user reads the model, any new value is enough.
        warm_effort: The share of a full fit that is usually made.
        thorough_growth: A longer fit, which also starts afresh, is made whenever a count passes a power of this.
        thorough_effort: Its share of a full fit. The first fit is a full one.
    """

    growth: float = 1 / 12
    warm_effort: float = 0.2
    thorough_growth: float = 1.5
    thorough_effort: float = 0.5

    def __post_init__(self) -> None:
        for name, least in (("growth", 0), ("warm_effort", 0), ("thorough_growth", 1), ("thorough_effort", 0)):
            if _checks.number(name, getattr(self, name)) <= least:
                raise ValueError(f"{name} must be above {least}, not {getattr(self, name)}.")

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        now, before = (jnp.floor(jnp.log(counts + 0.5) / math.log(self.thorough_growth)) for counts in (told, fitted))
        effort = jnp.where(jnp.any(now != before), self.thorough_effort, self.warm_effort)
        due = jnp.any(
            jnp.abs(told - fitted) >= (1 if eager else jnp.maximum(1, jnp.floor(self.growth * fitted + 1e-3)))
        )
        return jnp.where(due, jnp.where(_evaluations(told) > 2 * _evaluations(fitted), 1.0, effort), 0.0)


@dataclasses.dataclass(frozen=True)
class Periodic:
    """A full fit at the start and then after every `period` evaluations, as in the paper."""

    period: int = 5

    def __post_init__(self) -> None:
        _checks.integer("period", self.period, 1)

    def __call__(self, told: Counts, fitted: Counts, eager: bool) -> Float[Array, ""]:
        now, before = _evaluations(told), _evaluations(fitted)
        return jnp.where(now >= jnp.where(before == 0, 1, before + self.period), 1.0, 0.0)
