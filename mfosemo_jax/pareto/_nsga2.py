"""NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002) as an evosax algorithm, and a loop that runs it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms.population_based import base
from flax import struct
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from mfosemo_jax import _checks, _limits
from mfosemo_jax.pareto import _operators

# Survival compares all pairs of parents and children, once per objective.
_LARGEST_POPULATION = 4096
# Drawing a short run's random numbers in one call halves the code that compiles for them.
_DRAWS_AT_ONCE = 2**17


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


@struct.dataclass
class Params(base.Params):
    """Flat bounds, and the settings of the operators. A larger eta keeps children nearer to their parents."""

    lower: Float[Array, " d"]
    upper: Float[Array, " d"]
    crossover_rate: float  # per child
    crossover_eta: float
    mutation_rate: float  # per variable
    mutation_eta: float


def _metrics(key: PRNGKeyArray, population: Array, fitness: Array, state: State, params: Params) -> dict[str, Array]:
    return {
        "generation_counter": state.generation_counter,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "front_size": state.valid.sum(),
    }


def _check_bounds(lower: Any, upper: Any) -> None:
    """Refuse infinite or reversed bounds. Traced ones have no values to check."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((lower, upper))):
        return
    low, high = np.asarray(lower, float), np.asarray(upper, float)
    if not (np.isfinite(low).all() and np.isfinite(high).all()):
        raise ValueError(f"lower and upper must be finite, not {low} and {high}.")
    if (low > high).any():
        raise ValueError(f"lower must not exceed upper, but they are {low} and {high}.")


class NSGA2(base.PopulationBasedAlgorithm):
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

    def __init__(
        self,
        population_size: int,
        solution: PyTree,
        lower: PyTree = 0.0,
        upper: PyTree = 1.0,
        metrics_fn: Callable[..., Any] = _metrics,
    ) -> None:
        population_size = _checks.integer("population_size", population_size, 2)
        _limits.check("members (population_size)", population_size, _LARGEST_POPULATION)
        super().__init__(population_size, solution, metrics_fn=metrics_fn)
        if self.num_dims == 0 or not jnp.issubdtype(self.solution_flat.dtype, jnp.floating):
            raise ValueError(f"solution must hold floating-point numbers, not {solution!r}.")
        self._lower, self._upper = self._flat_bound("lower", lower), self._flat_bound("upper", upper)
        _check_bounds(self._lower, self._upper)

    def _flat_bound(self, name: str, bound: PyTree) -> np.ndarray:
        flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(bound)])
        if flat.size not in (1, self.num_dims):
            raise ValueError(f"{name} must hold 1 number, or {self.num_dims} as solution does, not {flat.size}.")
        return np.broadcast_to(flat.astype(self.solution_flat.dtype), self.num_dims)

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
        designs = self._checked(population, fitness, violation)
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

    def _checked(self, population: PyTree, fitness: Array, violation: Array | None) -> Array:
        designs = jax.vmap(self._ravel_solution)(population)
        count = len(designs)
        if designs.shape[1] != self.num_dims:
            raise ValueError(f"Members must have {self.num_dims} variables as solution does, not {designs.shape[1]}.")
        if jnp.ndim(fitness) != 2 or len(fitness) != count or fitness.size == 0:
            raise ValueError(f"fitness must have shape ({count}, objectives), not {jnp.shape(fitness)}.")
        if violation is not None and jnp.shape(violation)[:1] != (count,):
            raise ValueError(f"violation must have shape ({count},) or ({count}, m), not {jnp.shape(violation)}.")
        return designs

    def _empty(self, objectives: int, dtype: jnp.dtype) -> State:
        """Return a state whose members are all NaN: they lose to any other, and their children are random."""
        return State(
            population=jnp.full((self.population_size, self.num_dims), jnp.nan, self.solution_flat.dtype),
            fitness=jnp.full((self.population_size, objectives), jnp.nan, dtype),
            violation=jnp.full(self.population_size, jnp.inf, dtype),
            valid=jnp.zeros(self.population_size, bool),
            best_solution=jnp.full((objectives, self.num_dims), jnp.nan, self.solution_flat.dtype),
            best_fitness=jnp.full(objectives, jnp.inf, dtype),
            generation_counter=jnp.zeros((), jnp.int32),
        )

    def _with_best(self, state: State) -> State:
        eligible = jnp.where((state.violation == state.violation[0])[:, None], state.fitness, jnp.inf)
        best = jnp.argmin(eligible, axis=0)
        return state.replace(best_solution=state.population[best], best_fitness=jnp.diagonal(state.fitness[best]))

    @property
    def _draws(self) -> int:
        """Count a generation's random words. They stay flat: a short last axis is slow to compile and to run."""
        return self.population_size * (self.num_dims + 2)

    def _ask(self, key: PRNGKeyArray, state: State, params: Params) -> tuple[Array, State]:
        return self._breed(jax.random.bits(key, (self._draws,), jnp.uint32), state, params), state

    def _breed(self, bits: Array, state: State, params: Params) -> Array:
        size, dtype = self.population_size, state.population.dtype
        for_parents, for_pairs = _operators.uniform_pairs(bits[: 2 * size], dtype)
        for_crossover, for_mutation = _operators.uniform_pairs(bits[2 * size :], dtype)
        first, second = state.population[_operators.tournament(for_parents, size)].reshape(2, size, -1)
        share = _operators.crossover(for_crossover, params.crossover_eta).reshape(size, -1)
        share = jnp.where(for_pairs[:size, None] < params.crossover_rate, share, 0)
        step = _operators.mutation(for_mutation, params.mutation_rate, params.mutation_eta).reshape(size, -1)
        lower, upper = params.lower[None], params.upper[None]
        children = first + share * (second - first) + step * (upper - lower)
        # A child that leaves the box lands halfway between its parent and the wall. Clipping instead piles members up
        # on the walls, which costs 6% of the hypervolume on DTLZ2.
        inside = jnp.clip(children, lower, upper)
        children = jnp.where(children == inside, children, (first + inside) / 2)
        # If even the best member failed, the population says nothing about where to look.
        lost = jnp.isinf(state.violation[0]) | jnp.isnan(children)
        anywhere = lower + for_crossover.reshape(size, -1) * (upper - lower)
        return jnp.clip(jnp.where(lost, anywhere, children), lower, upper).astype(dtype)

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
        return state.replace(population=x[kept], fitness=y[kept], violation=total[kept], valid=valid)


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
    _check_bounds(lower, upper)
    dtype = jnp.result_type(low, high, float)
    algorithm = NSGA2(population_size, jnp.zeros(low.shape, dtype))
    params = algorithm.default_params.replace(lower=low.astype(dtype), upper=high.astype(dtype))
    start = None if initial is None else _starting_population(initial, population_size, params)

    # Under `jit`, finding the shape and running the loop share one trace of the function.
    evaluate = jax.jit(jax.vmap(lambda x: jnp.atleast_1d(jnp.asarray(function(x)))))
    output = jax.eval_shape(evaluate, jax.ShapeDtypeStruct((population_size, low.size), dtype))
    if output.ndim != 2 or output.size == 0:
        raise ValueError(f"function must return a vector of objectives, not an array of shape {output.shape[1:]}.")

    turns = generations + 1
    at_once = turns * algorithm._draws <= _DRAWS_AT_ONCE
    if at_once:
        sources = jax.random.bits(key, (turns * algorithm._draws,), jnp.uint32).reshape(turns, -1)
    else:
        sources = jax.random.split(key, turns)

    def breed(state: State, source: Array) -> Array:
        return algorithm._breed(source, state, params) if at_once else algorithm._ask(source, state, params)[0]

    # Children wait in the carry for their turn. Bred and evaluated in one turn, XLA fuses the breeding into the
    # function and repeats it for each term there, which makes a kernel sum seven times slower.
    def generation(carry: tuple[State, Array], source: Array) -> tuple[tuple[State, Array], None]:
        state, x = carry
        violations = None if violation is None else jax.vmap(lambda design: jnp.asarray(violation(design)))(x)
        state = algorithm._tell(key, x, evaluate(x), state, params, violations)
        return (state, breed(state, source)), None

    # Starting empty makes the first population one more turn of the loop, so the function is compiled once.
    empty = algorithm._empty(output.shape[1], jnp.result_type(output.dtype, float))
    first = breed(empty, sources[0])
    if start is not None:
        first = jnp.where(jnp.isnan(start), first, start)
    (state, _), _ = jax.lax.scan(generation, (empty, first), jnp.roll(sources, -1, axis=0))
    return Population(state.population, state.fitness, state.valid)


def _starting_population(initial: ArrayLike, size: int, params: Params) -> Array:
    """Clip `initial` to the bounds and pad it with NaN to `size` rows."""
    rows = jnp.asarray(initial, params.lower.dtype)
    if rows.shape[1:] != params.lower.shape or len(rows) > size:
        raise ValueError(
            f"initial must have at most population_size = {size} rows of {params.lower.size} variables, "
            f"not shape {rows.shape}."
        )
    rows = jnp.clip(rows, params.lower[None], params.upper[None])
    return jnp.pad(rows, ((0, size - len(rows)), (0, 0)), constant_values=jnp.nan)
