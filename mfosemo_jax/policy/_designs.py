"""Initial designs: the first queries, which need no model."""

import functools
import math
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import NDArray

from mfosemo_jax import _checks
from mfosemo_jax._part import part
from mfosemo_jax.pareto._archive import lattice

_BITS = 24  # what float32 holds exactly
Schedule = tuple[NDArray[np.int32], NDArray[np.int32]]


@runtime_checkable
class Design(Protocol):
    """Where the first queries lie, and at which fidelities."""

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        """For each query, the number of its point [queries] and its fidelity vector [queries, outputs]."""

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        """Points of the unit cube, such that the first few are spread well too. Infeasible ones are passed over."""


def _all_at(levels: NDArray[np.int32], count: int) -> Schedule:
    return np.arange(count, dtype=np.int32), np.tile(levels, (count, 1))


@part()
class Lattice:
    """Points of a shifted lattice, at the lowest fidelities. Costly points are worth more once a model places them.

    Attributes:
        count: How many. By default 1.3 inputs + 2, or without a cheap fidelity inputs + 2, but then at most 8.
    """

    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None:
            _checks.integer("count", self.count, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        return _all_at(0 * top, self.count or (math.ceil(1.3 * inputs + 2) if top.any() else min(inputs + 2, 8)))

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return lattice(count, inputs, jax.random.uniform(key, (inputs,)))


@functools.cache
def _sobol(inputs: int, count: int) -> NDArray[np.uint32]:
    from scipy.stats import qmc  # slow to import, and needed only here

    sequence = qmc.Sobol(inputs, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())
    return (sequence[:count] * 2**_BITS).astype(np.uint32)


@part()
class TopSobol(Lattice):
    """Sobol points at the top fidelity, as the baselines have. By default there are 2 (inputs + 1)."""

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        return _all_at(top, self.count or 2 * (inputs + 1))

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        """They are under a random digital shift, which keeps their balance and works on a traced key."""
        shift = jax.random.bits(key, (1, inputs), jnp.uint32) >> (32 - _BITS)
        return (_sobol(inputs, count) ^ shift).astype(float) / 2**_BITS


@part()
class Random(TopSobol):
    """Independent uniform points at the top fidelity."""

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return jax.random.uniform(key, (count, inputs))


@part()
class Sobol:
    """Sobol points, as in the paper: each output gets `lower` at each lower fidelity and `top` at the top one.

    Every query buys every output. So while one output works through more fidelities than another has, the queries
    return to the same points, and the other sees no new ones. An output without a cheap fidelity sees them all.
    """

    lower: int = 5
    top: int = 1

    def __post_init__(self) -> None:
        _checks.integer("lower", self.lower, 0)
        _checks.integer("top", self.top, 1)

    def schedule(self, top: NDArray[np.int32], inputs: int) -> Schedule:
        each = [[*np.repeat(np.arange(level), self.lower), *[level] * self.top] for level in top]
        fidelity = np.array([[0] * (max(map(len, each)) - len(levels)) + levels for levels in each], np.int32).T
        returns = self.lower * (top.max() - min(top[top > 0], default=0))
        number = [query % self.lower if query < returns else query - returns for query in range(len(fidelity))]
        return np.array(number, np.int32), fidelity

    def points(self, key: PRNGKeyArray, count: int, inputs: int) -> Float[Array, "count inputs"]:
        return TopSobol().points(key, count, inputs)
