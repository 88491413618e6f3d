"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) as an evosax algorithm, and a loop that runs it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from evosax.algorithms.population_based import base
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from mfosemo_jax import _checks
from mfosemo_jax._arrays import where
from mfosemo_jax.pareto import _operators
from mfosemo_jax.pareto._algorithm import BoundedAlgorithm, check_bounds
from mfosemo_jax.pareto._evolution import evolve


class Population(NamedTuple):
    """The last generation of `nsga2`, best first."""

    x: Float[Array, "n d"]
    y: Float[Array, "n k"]
    valid: Bool[Array, " n"]  # Feasible, finite and non-dominated. Of members with equal `y`, only one is marked.


@struct.dataclass
class State(base.State):
    """The population, best first. `best_solution` and `best_fitness` hold its best member in each objective."""

    violation: Float[Array, " n"]
    valid: Bool[Array, " n"]
    untold: Bool[Array, ""] | bool = False  # nothing is evaluated yet, and `population` holds the designs to start with


@struct.dataclass
class Params(base.Params):
    """Flat bounds, and the settings of the operators. A larger eta keeps children nearer to their parents."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    crossover_rate: float  # per child
    crossover_eta: float
    mutation_rate: float  # per variable
    mutation_eta: float


class NSGA2(BoundedAlgorithm):
    """NSGA-II, driven through evosax's `init`, `ask` and `tell`.

    Fitness has a row per member and a column per objective, all minimised. A row that is not finite ranks last.
    `state.valid` marks the feasible, non-dominated members of `get_population(state)`.

    Args:
        population_size: How many members survive, and how many children `ask` returns.
        solution: An example design: an array, or a pytree of arrays.
        lower: One bound for all variables, or bounds shaped like `solution`. Children stay within the bounds.
        upper: Likewise.
        metrics_fn: Makes `tell`'s second result from (key, population, fitness, updated state, params).
    """

    @property
    def _default_params(self) -> Params:
        return Params(
            lower=jnp.asarray(self._lower),
            upper=jnp.asarray(self._upper),
            crossover_rate=0.9,
            crossover_eta=15.0,
            mutation_rate=min(0.5, 1 / self.num_dims),
            mutation_eta=20.0,
        )

    @functools.partial(jax.jit, static_argnames="self")
    def init(
        self, key: PRNGKeyArray, population: PyTree, fitness: Array, params: Params, violation: Array | None = None
    ) -> State:
        """Start from an evaluated population. The arguments are as for `tell`."""
        designs = self._checked(population, fitness, violation, (2,))
        if len(designs) < self.population_size:
            raise ValueError(f"population must have at least {self.population_size} members, not {len(designs)}.")
        state = self._empty(fitness.shape[1], jnp.result_type(fitness, float))
        return self._with_best(self._tell(key, designs, fitness, state, params, violation))

    @functools.partial(jax.jit, static_argnames="self")
    def tell(
        self,
        key: PRNGKeyArray,
        population: PyTree,
        fitness: Array,
        state: State,
        params: Params,
        violation: Array | None = None,
    ) -> tuple[State, Any]:
        """Keep the best of the old and the new members; return the state and the metrics.

        `violation` has a number, or a row of numbers, per member, and is feasible where none is above 0. Feasible
        members beat all others, among which the smaller sum of positive violations wins.
        """
        designs = self._checked(population, fitness, violation, (2,))
        if fitness.shape[1] != state.fitness.shape[1]:
            raise ValueError(
                f"fitness must have {state.fitness.shape[1]} objectives as before, not {fitness.shape[1]}."
            )
        state = self._with_best(self._tell(key, designs, fitness, state, params, violation))
        metrics = self.metrics_fn(key, designs, fitness, state, params)
        return state.replace(generation_counter=state.generation_counter + 1), metrics

    def get_best_solution(self, state: State) -> PyTree:
        """Return the best member in each objective, stacked along a first axis."""
        return jax.vmap(self._unravel_solution)(state.best_solution)

    def empty(self, objectives: int, params: Params, start: PyTree | None = None) -> State:
        """A state before any evaluation. Its first `ask` returns `start`, where that is not NaN, or uniform designs."""
        return self._empty(objectives, self._dtype, None if start is None else self._designs(start))

    def _empty(self, objectives: int, dtype: jnp.dtype, start: Array | None = None) -> State:
        """Members that were never evaluated lose to any other."""
        population, largest = jnp.full((self.population_size, self.num_dims), jnp.inf, self._dtype), 1e30
        return State(
            population=population
            if start is None
            else population.at[: len(start)].set(jnp.clip(start, -largest, largest)),
            fitness=jnp.full((self.population_size, objectives), jnp.inf, dtype),
            violation=jnp.full(self.population_size, jnp.inf, dtype),
            valid=jnp.zeros(self.population_size, bool),
            best_solution=jnp.full((objectives, self.num_dims), jnp.inf, self._dtype),
            best_fitness=jnp.full(objectives, jnp.inf, dtype),
            generation_counter=jnp.zeros((), jnp.int32),
            untold=jnp.bool_(True),
        )

    def _with_best(self, state: State) -> State:
        eligible = where((state.violation == state.violation[0])[:, None], state.fitness, jnp.inf)
        best = jnp.argmin(eligible, axis=0)
        return state.replace(best_solution=state.population[best], best_fitness=jnp.diagonal(state.fitness[best]))

    def _ask(self, key: PRNGKeyArray, state: State, params: Params) -> tuple[Array, State]:
        size, dtype = self.population_size, state.population.dtype
        # The random words stay flat: a short last axis is slow to compile and to run.
        bits = jax.random.bits(key, (size * (self.num_dims + 2),), jnp.uint32)
        for_parents, for_pairs = _operators.uniform_pairs(bits[: 2 * size], dtype)
        for_crossover, for_mutation = _operators.uniform_pairs(bits[2 * size :], dtype)
        parents = state.population[_operators.tournament(for_parents, size)].reshape(2, size, -1)
        first, second = where(jnp.isfinite(parents), parents, 0)
        share = _operators.crossover(for_crossover, params.crossover_eta).reshape(size, -1)
        share = where(for_pairs[:size, None] < params.crossover_rate, share, 0)
        step = _operators.mutation(for_mutation, params.mutation_rate, params.mutation_eta).reshape(size, -1)
        lower, upper = params.lower[None], params.upper[None]
        children = first + share * (second - first) + step * (upper - lower)
        # A child that leaves the box lands halfway between its parent and the wall. Clipping instead piles members up
        # on the walls, which costs 6% of the hypervolume on DTLZ2.
        inside = jnp.clip(children, lower, upper)
        children = where(children == inside, children, (first + inside) / 2)
        # If even the best member failed, the population says nothing about where to look.
        lost = jnp.isinf(state.violation[0]) | ~jnp.isfinite(parents).all(axis=0)
        anywhere = lower + for_crossover.reshape(size, -1) * (upper - lower)
        waiting = state.untold & jnp.isfinite(state.population)
        children = where(waiting, state.population, where(lost, anywhere, children))
        return jnp.clip(children, lower, upper).astype(dtype), state

    def _tell(
        self,
        key: PRNGKeyArray,
        population: Array,
        fitness: Array,
        state: State,
        params: Params,
        violation: Array | None = None,
    ) -> State:
        # New members come first, so they win ties: a population can drift across a plateau.
        fitness = fitness.astype(state.fitness.dtype)
        x = jnp.concatenate([population.astype(state.population.dtype), state.population])
        y = jnp.concatenate([fitness, state.fitness])
        total = jnp.concatenate([_operators.total_violation(fitness, violation), state.violation])
        kept, valid = _operators.survivors(y, total, self.population_size)
        return state.replace(
            population=x[kept], fitness=y[kept], violation=total[kept], valid=valid, untold=jnp.bool_(False)
        )


def nsga2(
    function: Callable[[Float[Array, " d"]], Float[ArrayLike, " k"]],
    key: PRNGKeyArray,
    lower: Float[ArrayLike, " d"],
    upper: Float[ArrayLike, " d"],
    *,
    population_size: int = 100,
    generations: int = 100,
    initial: Float[ArrayLike, "m d"] | None = None,
    violation: Callable[[Float[Array, " d"]], Float[ArrayLike, "..."]] | None = None,
) -> Population:
    """Minimise every output of a JAX function over a box, in `population_size * (generations + 1)` evaluations.

    Args:
        function: Maps one design to a vector of objectives. A design whose values are not finite ranks last.
        key: The same key gives the same run.
        lower: The smallest value of each variable. Designs take the floating-point type of the bounds.
        upper: The largest value of each variable.
        population_size: How many designs are kept, and how many children each generation has.
        generations: How many generations follow the starting population.
        initial: Up to `population_size` starting designs, clipped to the box. Missing rows and NaN entries are random.
        violation: Maps one design to a number or a vector, and is feasible where none is above 0. If no feasible
            design is found, none is valid and the least violating comes first.
    """
    generations = _checks.integer("generations", generations, 0)
    low, high = jnp.asarray(lower), jnp.asarray(upper)
    if low.ndim != 1 or low.size == 0 or low.shape != high.shape:
        raise ValueError(f"lower and upper must be vectors of one length, not of shapes {low.shape} and {high.shape}.")
    check_bounds(lower, upper)
    dtype = jnp.result_type(low, high, float)
    algorithm = NSGA2(population_size, jnp.zeros(low.shape, dtype))
    params = algorithm.default_params.replace(lower=low.astype(dtype), upper=high.astype(dtype))
    start = None if initial is None else _starting_population(initial, population_size, params)

    # Under `jit`, finding the shape and running the loop share one trace of the function.
    evaluate = jax.jit(jax.vmap(lambda x: jnp.atleast_1d(jnp.asarray(function(x)))))
    output = jax.eval_shape(evaluate, jax.ShapeDtypeStruct((population_size, low.size), dtype))
    if output.ndim != 2 or output.size == 0:
        raise ValueError(f"function must return a vector of objectives, not an array of shape {output.shape[1:]}.")

    def evaluated(x: Array) -> tuple[Array, Array, Array | None]:
        return x, evaluate(x), None if violation is None else jax.vmap(lambda one: jnp.asarray(violation(one)))(x)

    # Starting empty makes the first population one more turn of the loop, so the function is compiled once.
    empty = algorithm._empty(output.shape[1], jnp.result_type(output.dtype, float), start)
    state = evolve(algorithm, empty, params, evaluated, key, generations + 1, ahead=True)
    return Population(state.population, state.fitness, state.valid)


def _starting_population(initial: ArrayLike, size: int, params: Params) -> Array:
    """Check that `initial` fits into a population."""
    rows = jnp.asarray(initial, params.lower.dtype)
    if rows.shape[1:] != params.lower.shape or len(rows) > size:
        raise ValueError(
            f"initial must have at most population_size = {size} rows of {params.lower.size} variables, "
            f"not shape {rows.shape}."
        )
    return rows
