"""Initial designs: the first queries, which need no model."""

import functools
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._part import part

_BITS = 24  # what float32 holds exactly

Schedule = tuple[NDArray[np.int32], NDArray[np.int32]]


class Design(Protocol):
    """Where the first queries lie, and at which fidelities."""

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        """For each query, the number of its point [queries] and its fidelity vector [queries, outputs]."""

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        """Points of the unit cube, such that the first few are spread well too. Infeasible ones are passed over."""


@functools.cache
def _sobol(inputs: int, count: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc  # slow to import, and needed only here

    sequence = qmc.Sobol(inputs, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())
    return (sequence[:count] * 2**_BITS).astype(np.uint32)


class _SobolPoints:
    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        """Sobol points under a random digital shift, which keeps their balance and works on a traced key."""
        shift = jax.random.bits(key, (1, inputs), jnp.uint32) >> (32 - _BITS)
        return (_sobol(inputs, count) ^ shift).astype(float) / 2**_BITS


def _aligned(each: list[list[int]]) -> NDArray[np.int32]:
    """Every output's levels as columns that end together. An output with fewer starts at its lowest."""
    longest = max(map(len, each))
    return np.array([[0] * (longest - len(levels)) + levels for levels in each], np.int32).T


@part()
class NestedSobol(_SobolPoints):
    """Sobol points at the lowest fidelities, and the most central of them again at each higher one.

    That one says the most about a cheap source's error elsewhere. Further costly points are worth more once the
    model can place them. Levels below one that costs at most a seventh of the top are passed over, if the budget is
    twice what the design then costs.

    Attributes:
        lowest: The points at the lowest fidelities. By default 5, or two more than the inputs if that is more.
    """

    lowest: int | None = None

    _passes_over_levels = True

    def __post_init__(self) -> None:
        if self.lowest is not None:
            _checks.integer("lowest", self.lowest, 1)

    def _lowest(self, inputs: int) -> int:
        return self.lowest or max(5, inputs + 2)

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        points = super().points(key, count, inputs)
        central = jnp.argmin(jnp.sum((points[: self._lowest(inputs)] - 0.5) ** 2, axis=1))
        return points.at[0].set(points[central]).at[central].set(points[0])

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        lowest = self._lowest(inputs)
        fidelity = _aligned([[0] * lowest + list(range(1, level + 1)) for level in top])
        number = np.arange(len(fidelity), dtype=np.int32)
        return np.where(number < lowest, number, 0), fidelity
