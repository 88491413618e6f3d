"""NSGA-II's two moves, on flat arrays: breed children from a sorted population, and choose who survives."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, UInt32

from mfosemo_jax._arrays import where
from mfosemo_jax.pareto._dominance import argsort, compare, crowding, peel


def uniform_pairs(bits: UInt32[Array, "..."], dtype: jnp.dtype) -> tuple[Array, Array]:
    """Make two uniform draws from (0, 1) of every 32 random bits, which are costly."""
    return ((bits >> 16).astype(dtype) + 0.5) / 2**16, ((bits & 0xFFFF).astype(dtype) + 0.5) / 2**16


def tournament(draw: Float[Array, " n"], size: int) -> UInt32[Array, " n"]:
    """Return winners of binary tournaments in a population sorted best first: the smaller of two random indices."""
    return (size * (1 - jnp.sqrt(draw))).astype(jnp.uint32)


def crossover(draw: Float[Array, " n"], eta: ArrayLike) -> Float[Array, " n"]:
    """Return simulated binary crossover steps, as shares of the way from the first parent to the second.

    Half the variables stay as they are; the rest land near the value of either parent.
    """
    quarter = jnp.floor(4 * draw)
    draw = 4 * draw - quarter
    spread = jnp.exp(jnp.log(where(draw < 0.5, 2 * draw, 0.5 / (1 - draw))) / (eta + 1))
    offset = where(quarter == 0, spread, -spread)
    return where(quarter < 2, (1 + offset) / 2, 0)


def mutation(draw: Float[Array, " n"], rate: ArrayLike, eta: ArrayLike) -> Float[Array, " n"]:
    """Return polynomial mutation steps as shares of each variable's range: zero but for a share `rate` of them."""
    signed = 2 * draw / rate - 1
    step = jnp.sign(signed) * (1 - jnp.exp(jnp.log1p(-jnp.abs(signed)) / (eta + 1)))
    return where(draw < rate, step, 0)


def total_violation(y: Float[Array, "n k"], violation: Float[ArrayLike, "n ..."] | None) -> Float[Array, " n"]:
    """Return 0 for a feasible member, the sum of its positive violations otherwise, and infinity for a failure."""
    total = jnp.zeros(len(y), y.dtype)
    if violation is not None:
        total = jnp.maximum(jnp.asarray(violation, y.dtype), 0).reshape(len(y), -1).sum(axis=1)
    return where(jnp.isfinite(y).all(axis=1) & ~jnp.isnan(total), total, jnp.inf)


def survivors(y: Float[Array, "n k"], violation: Float[Array, " n"], count: int) -> tuple[Array, Array]:
    """Return the indices of the best `count` members, best first, and whether each is feasible and non-dominated.

    Feasible members go by rank and then crowding, ahead of the others, which go by violation: Deb's constraint
    domination. A repeated row ranks behind its first copy, so that clones do not crowd out a front.
    """
    feasible = violation == 0
    index = jnp.arange(len(y))
    nowhere_worse, somewhere_better = compare(y, y)
    rank = peel(nowhere_worse & (somewhere_better | (index[:, None] < index[None])), feasible, count)
    order = argsort(rank, where(feasible, -crowding(y, rank), violation))[:count]
    return order, (feasible & (rank == 0))[order]
