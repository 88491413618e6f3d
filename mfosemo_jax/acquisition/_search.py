"""Searches for the best query: by an algorithm with evosax's interface, or among fixed points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from mfosemo_jax import _checks, _meshes
from mfosemo_jax._part import part
from mfosemo_jax.pareto._solvers import Strategies, StrategySolver, algorithm_of

# From members of the unit cube to those members as designs, their fitness, which is minimised, and what to keep.
Score = Callable[[Float[Array, "c genes"]], tuple[Float[Array, "c genes"], Float[Array, " c"], Any]]
# From a score, the members to start from, those to breed with, and a key, to what the score keeps of each batch.
Searcher = Callable[[Score, Array, Array, PRNGKeyArray], Any]


@part()
class Search:
    """Evolves pairs of a design and a fidelity vector by `pareto.Elitist`.

    Attributes:
        population: The queries that are scored in each generation.
        generations: How many there are.
    """

    population: int = 128
    generations: int = 4

    def __post_init__(self) -> None:
        _checks.integer("population", self.population, 8)
        _checks.integer("generations", self.generations, 1)

    def __call__(self, score: Score, start: Float[Array, "m genes"], mates: Array, key: PRNGKeyArray) -> Any:
        """What `score` keeps of each generation, stacked. The first has the `start`, and offspring of the `mates`."""
        algorithm = algorithm_of("Elitist", self.population, start.shape[1], start.dtype)
        params = algorithm.default_params

        def generation(state: Any, number: Array) -> tuple[Any, Any]:
            members, state = algorithm.ask(jax.random.fold_in(key, number), state, params)
            members, fitness, kept = score(members)
            return algorithm.tell(key, members, fitness, state, params)[0], kept

        return _meshes.scan(generation, algorithm.empty(start, mates), jnp.arange(self.generations, dtype=jnp.int32))[1]


@part()
class FixedPoints:
    """Scores the same Sobol points at every step, as the code of the paper's authors does.

    A known value is not evaluated again, so an acquisition function that never tires of one design must move on.

    Attributes:
        population: How many points there are.
    """

    population: int = 1000

    def __post_init__(self) -> None:
        _checks.integer("population", self.population, 1)

    def __call__(self, score: Score, start: Array, mates: Array, key: PRNGKeyArray) -> Any:
        from scipy.stats import qmc  # slow to import, and needed only here

        members = qmc.Sobol(start.shape[1], rng=0).random_base2((self.population - 1).bit_length())[: self.population]
        # As in a loop's body, what `score` draws on demand comes before the members in the program.
        kept = jax.jit(lambda: score(jnp.asarray(members, start.dtype))[2], inline=True)()
        return jax.tree.map(lambda leaf: leaf[None], kept)


@part()
class StrategySearch(StrategySolver):
    """Searches with any strategy of evosax, from the best of a first generation of `Search`.

    It has the fields of `pareto.StrategySolver`.
    """

    population: int = 32

    def __call__(self, score: Score, start: Array, mates: Array, key: PRNGKeyArray) -> Any:  # type: ignore[override]
        def whole(members: Array) -> tuple[Array, Array, Any]:
            members, fitness, kept = score(members)
            return members, fitness, (members[jnp.argmin(fitness)], kept)

        def evaluate(steps: Float[Array, "1 1 population genes"]) -> tuple[Array, Any]:
            wanted = centre + self.spread * steps[0, 0]
            _, fitness, kept = score(members := jnp.clip(jnp.nan_to_num(wanted), 0, 1))
            return (fitness + jnp.sum((wanted - members) ** 2, axis=1))[None, None], kept

        survey_key, own_key = jax.random.split(key)
        centre, first = Search(generations=1)(whole, start, mates, survey_key)
        later = Strategies(self, start.shape[1], start.dtype).run((1, 1), evaluate, own_key, self.generations)
        return jax.tree.map(lambda *each: jnp.concatenate(each), first, later)
