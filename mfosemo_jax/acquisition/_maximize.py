"""The search for the design with the most gain per cost."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax import _checks
from mfosemo_jax._arrays import take, zeros_like_result
from mfosemo_jax._part import part
from mfosemo_jax.pareto import _variation

# Points, their scores, and any pytree of further arrays with a row per point.
Scored = tuple[Float[Array, "c d"], Float[Array, " c"], Any]


def keep_best(score: Callable[[Array, Array], Scored], start: Array, rounds: int, count: int) -> Scored:
    """The best `count` points of some batches. `score(number, best points so far)` makes and scores each batch."""
    score = jax.jit(score)  # so that finding its shapes and running it share one trace
    parents = jnp.zeros((count, start.shape[1]), start.dtype)
    nothing = zeros_like_result(
        lambda: jax.tree.map(lambda leaf: jnp.resize(leaf, (count, *leaf.shape[1:])), score(jnp.int32(0), parents)[1:])
    )

    def advance(best: Scored, number: Array) -> tuple[Scored, None]:
        merged = jax.tree.map(lambda old, new: jnp.concatenate([old, new]), best, score(number, best[0]))
        chosen = jax.lax.top_k(merged[1], count)[1]
        return jax.tree.map(lambda leaf: take(leaf, chosen), merged), None

    first: Scored = (parents, nothing[0] - 1, nothing[1])  # any real point beats these
    return jax.lax.scan(advance, first, jnp.arange(rounds, dtype=jnp.int32))[0]


@part()
class Maximizer:
    """Scores the sampled Pareto sets and uniform points, and then offspring of the best few.

    Attributes:
        population: The points scored in each round.
        rounds: The rounds in up to five inputs. Each doubling of the inputs adds one.
        elites: How many of the best points breed.
        finest_step: The shortest mutation, as a share of an input's range.
    """

    population: int = 128
    rounds: int = 2
    elites: int = 4
    finest_step: float = 0.01

    def __post_init__(self) -> None:
        for name in ("population", "rounds", "elites"):
            _checks.integer(name, getattr(self, name), 1)

    def __call__(self, score: Callable[[Array], Scored], start: Float[Array, "m d"], key: PRNGKeyArray) -> Scored:
        """The best points of the unit cube, best first. `score` may move its points, and no score is negative."""

        def batch(number: Array, parents: Array) -> Scored:
            own, first = jax.random.fold_in(key, number), number == 0
            return score(_variation.generation(own, self.population, first, start, parents, self.finest_step))

        return keep_best(batch, start, _variation.rounds_for(self.rounds, start.shape[1]), self.elites)
