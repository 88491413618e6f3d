"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) as an evosax algorithm, and a loop that runs it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from evosax.algorithms.population_based import base
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree, UInt32

from mfosemo_jax import _checks
from mfosemo_jax._arrays import where
from mfosemo_jax.pareto._algorithms import BoundedAlgorithm, check_bounds
from mfosemo_jax.pareto._dominance import argsort, compare, crowding, peel
from mfosemo_jax.pareto._solvers import evolve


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
        designs = self._checked(population, fitness, violation)
        if len(designs) < self.population_size:
            raise ValueError(f"population must have at least {self.population_size} members, not {len(designs)}.")
        state = self._empty(fitness.shape[1], jnp.result_type(fitness, float))
        return self._tell(key, designs, fitness, state, params, violation)

    def empty(self, objectives: int, params: Params, start: PyTree | None = None) -> State:
        """A state before any evaluation. Its first `ask` returns `start`, where that is not NaN, or uniform designs."""
        return self._empty(objectives, self._dtype, None if start is None else self._designs(start))

    def _empty(self, objectives: int, dtype: jnp.dtype, start: Array | None = None) -> State:
        """Members that were never evaluated lose to any other."""
        population, largest = jnp.full((self.population_size, self.num_dims), jnp.inf, self._dtype), 1e30
        if start is not None:
            population = population.at[: len(start)].set(jnp.clip(start, -largest, largest))
        return State(
            population=population,
            fitness=jnp.full((self.population_size, objectives), jnp.inf, dtype),
            violation=jnp.full(self.population_size, jnp.inf, dtype),
            valid=jnp.zeros(self.population_size, bool),
            best_solution=jnp.full((objectives, self.num_dims), jnp.inf, self._dtype),
            best_fitness=jnp.full(objectives, jnp.inf, dtype),
            generation_counter=jnp.zeros((), jnp.int32),
            untold=jnp.bool_(True),
        )

    def _ask(self, key: PRNGKeyArray, state: State, params: Params) -> tuple[Array, State]:
        size, dtype = self.population_size, state.population.dtype
        # The random words stay flat: a short last axis is slow to compile and to run.
        bits = jax.random.bits(key, (size * (self.num_dims + 2),), jnp.uint32)
        for_parents, for_pairs = _uniform_pairs(bits[: 2 * size], dtype)
        for_crossover, for_mutation = _uniform_pairs(bits[2 * size :], dtype)
        parents = state.population[_tournament(for_parents, size)].reshape(2, size, -1)
        first, second = where(jnp.isfinite(parents), parents, 0)
        share = _crossover(for_crossover, params.crossover_eta).reshape(size, -1)
        share = where(for_pairs[:size, None] < params.crossover_rate, share, 0)
        step = _mutation(for_mutation, params.mutation_rate, params.mutation_eta).reshape(size, -1)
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
        self, key: PRNGKeyArray, population: Array, fitness: Array, state: State, params: Params, violation: Any
    ) -> State:
        # New members come first, so they win ties: a population can drift across a plateau.
        fitness = fitness.astype(state.fitness.dtype)
        x = jnp.concatenate([population.astype(state.population.dtype), state.population])
        y = jnp.concatenate([fitness, state.fitness])
        total = jnp.concatenate([_total_violation(fitness, violation), state.violation])
        kept, valid = _survivors(y, total, self.population_size)
        x, y, total, untold = x[kept], y[kept], total[kept], jnp.bool_(False)
        best = jnp.argmin(where((total == total[0])[:, None], y, jnp.inf), axis=0)
        state = state.replace(population=x, fitness=y, violation=total, valid=valid, untold=untold)
        return state.replace(best_solution=x[best], best_fitness=jnp.diagonal(y[best]))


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
    start = None if initial is None else jnp.asarray(initial, dtype)
    if start is not None and (start.shape[1:] != low.shape or len(start) > population_size):
        raise ValueError(
            f"initial must have at most population_size = {population_size} rows of {low.size} variables, "
            f"not shape {start.shape}."
        )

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


def _uniform_pairs(bits: UInt32[Array, "..."], dtype: jnp.dtype) -> tuple[Array, Array]:
    """Make two uniform draws from (0, 1) of every 32 random bits, which are costly."""
    return ((bits >> 16).astype(dtype) + 0.5) / 2**16, ((bits & 0xFFFF).astype(dtype) + 0.5) / 2**16


def _tournament(draw: Float[Array, " n"], size: int) -> UInt32[Array, " n"]:
    """Return winners of binary tournaments in a population sorted best first: the smaller of two random indices."""
    return (size * (1 - jnp.sqrt(draw))).astype(jnp.uint32)


def _crossover(draw: Float[Array, " n"], eta: ArrayLike) -> Float[Array, " n"]:
    """Return simulated binary crossover steps, as shares of the way from the first parent to the second.

    Half the variables stay as they are; the rest land near the value of either parent.
    """
    quarter = jnp.floor(4 * draw)
    draw = 4 * draw - quarter
    spread = jnp.exp(jnp.log(where(draw < 0.5, 2 * draw, 0.5 / (1 - draw))) / (eta + 1))
    offset = where(quarter == 0, spread, -spread)
    return where(quarter < 2, (1 + offset) / 2, 0)


def _mutation(draw: Float[Array, " n"], rate: ArrayLike, eta: ArrayLike) -> Float[Array, " n"]:
    """Return polynomial mutation steps as shares of each variable's range: zero but for a share `rate` of them."""
    signed = 2 * draw / rate - 1
    step = jnp.sign(signed) * (1 - jnp.exp(jnp.log1p(-jnp.abs(signed)) / (eta + 1)))
    return where(draw < rate, step, 0)


def _total_violation(y: Float[Array, "n k"], violation: Float[ArrayLike, "n ..."] | None) -> Float[Array, " n"]:
    """Return 0 for a feasible member, the sum of its positive violations otherwise, and infinity for a failure."""
    total = jnp.zeros(len(y), y.dtype)
    if violation is not None:
        total = jnp.maximum(jnp.asarray(violation, y.dtype), 0).reshape(len(y), -1).sum(axis=1)
    return where(jnp.isfinite(y).all(axis=1) & ~jnp.isnan(total), total, jnp.inf)


def _survivors(y: Float[Array, "n k"], violation: Float[Array, " n"], count: int) -> tuple[Array, Array]:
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
